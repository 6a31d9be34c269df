//! Turns raw events into canonical records, exactly once.
//!
//! [`Assembler`] and [`Partition`] are the core: they take the time and their keys as arguments
//! and do no I/O. [`run`] is the service around them: a state machine and its [`Driver`]. Bad
//! input becomes a rejected record and never an error; a failing dependency is an error and never
//! a rejection.
//!
//! This crate's Rust interface is internal to the workspace.

mod assemble;
mod erasable;
mod keys;
mod partition;
mod reject;
mod service;
mod window;

pub use assemble::{Assembler, Input, Outcome, check, read};
pub use keys::TrailKeys;
pub use partition::Partition;
pub use reject::own_subject;
pub use service::{Driver, Sizes, Stall, Trail, run};
pub use window::{Sighting, Window};
