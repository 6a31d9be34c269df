//! The archive as it is stored: segments as Parquet, their chains, and the folder and S3 stores.
//!
//! A [`Writer`] cuts records into signed segments. It takes the time as an argument and does no I/O.
//! [`chain`] finds and extends chains in a [`store`], each segment with one conditional PUT.
//!
//! This crate's Rust interface is internal to the workspace.

pub mod census;
pub mod chain;
pub mod checkup;
pub mod dossier;
pub mod download;
pub mod end;
pub mod history;
pub mod identity;
pub mod listing;
pub mod segment;
mod signposts;
pub mod store;
mod writer;

pub use sealtrail_parallel as parallel;
pub use writer::{Policy, Sealed, SystemRow, Writer};

use sealtrail_evidence::summary::SealError;
use sealtrail_keys::KeyError;

use crate::store::StoreError;

/// Why work on an archive failed.
#[derive(Debug, thiserror::Error)]
pub enum ArchiveError {
    /// The store failed. Trying again may help.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A key is missing or out of reach.
    #[error(transparent)]
    Keys(#[from] KeyError),
    /// An object is not the segment that it should be.
    #[error("{path}: {problem}; `sealtrail verify` shows the extent of the damage")]
    Damaged {
        /// The object.
        path: String,
        /// What is wrong with it.
        problem: String,
    },
    /// The request asks for too much, or lacks something. The text says what to change.
    #[error("{0}")]
    Refused(String),
    /// Nobody waits for the answer any more.
    #[error("the request was abandoned")]
    Abandoned,
    /// A segment could not be encoded.
    #[error("cannot encode a segment, which is a bug in Sealtrail: {0}")]
    Encoding(String),
}

impl ArchiveError {
    /// The error for an object that is not what it should be.
    pub fn damaged(path: &str, problem: impl ToString) -> Self {
        Self::Damaged { path: path.to_owned(), problem: problem.to_string() }
    }
}

impl From<parquet::errors::ParquetError> for ArchiveError {
    fn from(error: parquet::errors::ParquetError) -> Self {
        Self::Encoding(error.to_string())
    }
}

impl From<SealError> for ArchiveError {
    fn from(error: SealError) -> Self {
        Self::Encoding(error.to_string())
    }
}
