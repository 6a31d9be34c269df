//! Evidence packages: some records with their proofs, for someone who trusts neither us nor the
//! archive. `docs/format.md` describes the file.
//!
//! Making and checking both stream. Whatever is made has been through the check, which also writes
//! the two entries that are for reading.

mod check;
mod lines;
mod make;
mod page;
mod read;
mod vouching;

use std::io;

use sealtrail_storage::ArchiveError;
use sealtrail_storage::store::StoreError;

pub use self::check::Findings;
pub use self::make::{Made, Order, make};
pub use self::read::check;

const MANIFEST: &str = "manifest.json";
const PROOFS: &str = "proofs.jsonl";
const EVENTS: &str = "events.jsonl";
const PAGE: &str = "index.html";

/// Why a package was not made, or does not hold.
#[derive(Debug, thiserror::Error)]
pub enum PackageError {
    /// It does not hold. The text names no value.
    #[error("{0}")]
    Bad(String),
    /// The search found nothing, and a package cannot show that.
    #[error("no archived record matches")]
    Empty,
    /// It could not be written.
    #[error("cannot write the package: {0}")]
    Output(#[from] io::Error),
    /// The archive or the keys failed.
    #[error(transparent)]
    Archive(#[from] ArchiveError),
}

impl From<StoreError> for PackageError {
    fn from(error: StoreError) -> Self {
        Self::Archive(error.into())
    }
}
