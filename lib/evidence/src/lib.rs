//! What makes an archive evidence: the Merkle tree, signed notes, segments' seals, proofs, anchors,
//! what outside parties say of those, and the rules by which they are verified.
//!
//! Each function takes values and returns values. Nothing here does I/O, reads a clock or draws
//! randomness, so this crate can be read and built apart from the rest.
//!
//! The formats are stable. This crate's Rust interface is internal to the workspace.

mod algorithms;
pub mod anchor;
pub mod attested;
pub mod cosignature;
pub mod gate;
pub mod merkle;
pub mod note;
pub mod policy;
pub mod proof;
pub mod summary;
pub mod timestamp;
pub mod trust;
pub mod verify;
