//! The rules of verifying. Whoever fetches the segments hands them in here.
//!
//! A segment's bytes are held to its [seal](crate::summary::Seal), its rows to its summary by
//! [`Rows`], and each summary to the one before it by [`Walk`].

mod chain;
mod report;
mod rows;

pub use chain::Walk;
pub use report::{AnchorReport, Blemish, ChainReport, Finding, Head, Report};
pub use rows::Rows;
