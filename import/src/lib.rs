//! Reads event files as people have them, and archives them without a broker.
//!
//! [`Items`] cuts a file into events, and one bad line costs only that line. [`import`] takes them
//! through the assembler's and the archiver's cores. It keeps no state of its own: what the
//! archive already holds of a file decides what is added.
//!
//! This crate's Rust interface is internal to the workspace.

mod append;
mod archived;
mod contents;
mod cut;
mod drafts;
mod follow;
mod holdings;
mod items;
mod ledger;
mod opened;
mod pack;
mod parts;
mod pass;
mod pipeline;
mod sink;
mod source;

pub use append::{Appender, Message};
pub use contents::Memory;
pub use cut::Item;
pub use follow::{Chunk, FileFollower};
pub use holdings::{Holdings, Standing};
pub use items::Items;
pub use pipeline::{Clock, Import, ImportError, Report, Target, import};
pub use source::{Source, TextEncoding, decoded, expand};

/// A file that could not be read to its end.
#[derive(Debug, thiserror::Error)]
#[error("{name}: {problem}")]
pub struct InputError {
    /// The file, and the line if one is known.
    pub name: String,
    /// What is wrong, and what to do.
    pub problem: String,
}
