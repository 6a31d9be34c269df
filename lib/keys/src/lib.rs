//! Sealtrail's secrets: the keyring, with its master key in a file or in KMS, field sealing,
//! pseudonyms and message MACs.
//!
//! No type here prints a key, and key bytes are wiped when they are dropped. A data key seals
//! only in the process that drew it, which is why a counter is a safe nonce.
//!
//! This crate's Rust interface is internal to the workspace.

mod cipher;
mod hidden;
mod intake;
mod keyring;
mod kms;
mod mac;
mod master;
mod packing;
mod pseudonym;
mod rotation;
mod sealing;
mod secret;
mod subjects;

use std::path::PathBuf;

pub use intake::IntakeKeys;
pub use keyring::{Fingerprint, KeyFile, KeyKind, Keyring, LiveKeyring};
pub use kms::Kms;
pub use mac::{MacError, MacKeys};
pub use master::RemoteMaster;
pub use pseudonym::{Digest, Digester, Pseudonymizer, is_pseudonym, is_subject_token};
pub use rotation::Role;
pub use sealing::{Opened, Opener, RecordKey, Sealer, Sealing, has_own_key, is_erasable};
pub use secret::random_token;
pub use subjects::{
    Archived, Arrival, Due, Notice, Request, SealedRow, Shelf, SubjectKey, Subjects, Vault, Victim,
};

/// Why keys could not be had or used.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    /// The keyring lacks a key that this job needs.
    #[error("{} has no {what}; restore it from your backup, or run `sealtrail init` if this is a new archive", .dir.display())]
    Missing {
        /// The keyring's folder.
        dir: PathBuf,
        /// Which key.
        what: String,
    },
    /// A key file is not what its name says.
    #[error("{} is not a valid key file; restore it from your backup", .0.display())]
    Damaged(PathBuf),
    /// A key file or folder could not be read or written.
    #[error("cannot use {}: {error}; check the path and its permissions", .path.display())]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// The system's error.
        error: std::io::Error,
    },
    /// Something that keys depend on did not answer. Trying again may help.
    #[error("{0}")]
    Unreachable(String),
    /// A rejected message cannot be unsealed or decoded here, so it may be about anyone.
    #[error("cannot tell whom a rejected message is about: {0}")]
    Unread(String),
    /// The keyring does not belong with the archive, or is not shown to.
    #[error("{0}")]
    Foreign(String),
    /// A sealed value or wrapped key did not open.
    #[error("a sealed value does not open: it was altered, or these are another archive's keys")]
    DoesNotOpen,
}
