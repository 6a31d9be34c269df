//! End-to-end tests of the `sealtrail` binary. Those that need Kafka, S3 or another tool show as
//! ignored under plain `cargo test`; `tests/run` starts the servers and runs them all.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod access;
mod acknowledging;
mod adoption;
mod alarms;
mod anchors;
mod answers;
mod arrivals;
mod brokers;
mod custody;
mod deployment;
mod destruction;
mod engines;
mod evidence;
mod failover;
mod faults;
mod files;
mod identity;
mod import;
mod indexing;
mod ingest;
mod intake;
mod keys;
mod limits;
mod logins;
mod missing;
mod operating;
mod packages;
mod people;
mod pipeline;
mod producer;
mod questions;
mod reading;
mod reimport;
mod revoking;
#[path = "../../src/sample.rs"]
mod sample;
mod serving;
mod settings;
mod standards;
mod stored;
mod support;
mod topics;
mod tutorial;
