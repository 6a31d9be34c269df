//! The anchors of an archive: the [`Log`] as it is stored, the run that adds a round to it, and the
//! outside parties that are shown each round.
//!
//! Those see only a hash, and nothing here holds up archiving. What a round or an answer is worth is
//! for `sealtrail-evidence` to say.
//!
//! This crate's Rust interface is internal to the workspace.

mod authority;
mod http;
mod log;
mod names;
mod party;
mod revoke;
mod run;
mod witness;

pub use log::{Latest, Log, Slot};
pub use names::PartyId;
pub use party::{Party, Refusal};
pub use revoke::revocation;
pub use run::{Anchored, Anchorer, Occasion};
pub use witness::hold_to_witness;
