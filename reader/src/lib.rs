//! Reads an archive: verifies it, searches it, and shows what it holds.
//!
//! Verifying needs only public keys. A search trusts a segment's signed summary and reads the
//! rest by range, unverified, unless it comes through the index; [`verify`] is what checks every byte.
//! Nothing sealed is shown except
//! through an [`access::Reveal`].
//!
//! This crate's Rust interface is internal to the workspace.

pub mod access;
mod archive;
pub mod counts;
mod keys;
pub mod output;
pub mod package;
pub mod personal;
mod prove;
pub mod query;
mod revealer;
pub mod sql;
pub mod told;
pub mod verify;
mod view;

pub use archive::Archive;
pub use keys::ReadingKeys;
pub use revealer::{Inside, Revealer, may_hide_subjects};
pub use view::View;
