//! Messages that are framed for a schema registry: a zero byte, four bytes of schema id, and the value.
//!
//! A registry that cannot be asked is an error to wait out. Only what it says of a schema, or what a
//! message itself lacks, makes that message unreadable.
//!
//! This crate's Rust interface is internal to the workspace.

mod client;
mod decode;
mod schema;

pub use client::{Registry, Unread};
pub use schema::Schema;
