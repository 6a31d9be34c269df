//! Sealtrail's dealings with Kafka: clients, transactions, topics, and every call into librdkafka's
//! C interface.
//!
//! Nothing here sees inside an event. This crate's Rust interface is internal to the workspace.

mod assignment;
mod broker;
mod checkup;
mod client;
mod connection;
mod context;
mod login;
mod member;
mod message;
mod parting;
mod produce;
mod provision;
mod reread;
mod throttle;
mod topics;
mod transaction;
mod turns;
mod watcher;

pub use assignment::{Assignment, Place, Rebalance};
pub use broker::{Broker, Delivered, Gather, Refusal, Slice};
pub use checkup::check_kafka;
pub use client::{Kafka, KafkaFault, use_system_authorities};
pub use connection::Connection;
pub use context::{Logged, is_unreadable};
pub use login::{Login, Pass, Token};
pub use member::Member;
pub use parting::Parting;
pub use provision::{TopicPlan, provision};
pub use reread::Rereader;
pub use throttle::Throttle;
pub use topics::{TopicFacts, bounds, check_login, describe, describe_each};
pub use transaction::{BATCH_BYTES, Parcel, Transactor};
pub use watcher::Watcher;

/// How long one call to a broker may take.
pub const CALL_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);
