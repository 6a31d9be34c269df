//! Searches: which segments and row groups can match, then their rows in time order.

mod answer;
mod fields;
mod filter;
mod follow;
mod histogram;
mod merge;
mod notes;
mod plan;
mod reach;
mod refine;
mod rows;
mod scan;
mod source;

use std::collections::BTreeSet;
use std::sync::Arc;

use sealtrail_schemas::Malformed;
use sealtrail_schemas::names::SegmentKey;
use sealtrail_schemas::record::Record;
use sealtrail_storage::{ArchiveError, parallel};

use self::plan::Plan;
use self::source::{Source, Spot};
use crate::Archive;

pub use answer::{Answer, Damage, Found};
pub use fields::Condition;
pub use filter::{Filter, Resolved, Search, Test};
pub use follow::Bookmark;
pub use histogram::Histogram;
pub use notes::Notes;
pub use refine::Unarchived;
pub use rows::Rows;

/// A row's place in a timeline. No two rows share one, and a row keeps it when it is
/// archived, so it serves to page by.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// Its `timeStamp`.
    pub time: i64,
    /// Its trail.
    pub trail: Arc<str>,
    /// Its `origin`.
    pub origin: Arc<str>,
    /// Its `position`.
    pub position: i64,
}

/// A record that was found.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Row {
    /// Where it stands.
    pub place: Place,
    /// Its segment and its leaf in the chain, once it is archived.
    pub leaf: Option<(SegmentKey, u64)>,
    /// Its Avro body.
    pub body: Vec<u8>,
}

impl Row {
    /// `neighbour` lends its origin, if that is the same.
    pub fn new(
        trail: &Arc<str>,
        record: &Record<'_>,
        leaf: Option<(SegmentKey, u64)>,
        neighbour: Option<&Self>,
    ) -> Self {
        let shared =
            neighbour.map(|row| &row.place.origin).filter(|origin| ***origin == *record.origin);
        let origin = shared.cloned().unwrap_or_else(|| record.origin.into());
        Self {
            place: Place {
                time: record.time_stamp,
                trail: trail.clone(),
                origin,
                position: record.position,
            },
            leaf,
            body: record.to_body(),
        }
    }

    /// Its record.
    pub fn record(&self) -> Result<Record<'_>, Malformed> {
        Record::decode(&self.body)
    }
}

/// The direction of a timeline.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Order {
    /// From the past to the present.
    #[default]
    OldestFirst,
    /// From the present to the past.
    NewestFirst,
}

impl Order {
    /// Compares as this direction does.
    pub fn compare<T: Ord>(self, one: &T, other: &T) -> std::cmp::Ordering {
        match self {
            Self::OldestFirst => one.cmp(other),
            Self::NewestFirst => other.cmp(one),
        }
    }
}

/// How much of the archive a search had to look at.
#[derive(Debug, Clone, Copy, Default)]
pub struct Stats {
    /// How many rows the index answered for.
    pub indexed: u64,
    /// The segments whose footers it consulted.
    pub segments: usize,
    /// Their size.
    pub bytes: u64,
    /// Their row groups.
    pub groups: usize,
    /// The row groups that the index, statistics and Bloom filters could not rule out.
    pub candidates: usize,
    /// How many of those have been read.
    pub read: usize,
}

/// How many of these sources to scan at once for their times. Those of the index are fetched whole.
fn threads(archive: &Archive, sources: &[Source]) -> usize {
    let has_whole = sources.iter().any(|source| matches!(source.spot, Spot::Group { .. }));
    archive.store.width().min(if has_whole { 8 } else { usize::MAX })
}

impl Archive {
    /// The segments that have a match.
    pub fn segments_with(
        &self,
        search: Search,
    ) -> Result<Answer<BTreeSet<SegmentKey>>, ArchiveError> {
        let read = |source: &Source| match source.sure_segment() {
            Some(key) => Ok(Ok(vec![key])),
            None => source.scan(self, |scan| {
                Ok(Vec::from_iter(BTreeSet::from_iter(scan.hits()?.iter().map(|hit| hit.seat.key))))
            }),
        };
        Plan::run(self, &[search], |Plan { sources, mut damage, .. }| {
            let mut keys = BTreeSet::new();
            for found in parallel::map(&sources, threads(self, &sources), read)? {
                found.map_or_else(|unread| damage.push(unread), |found| keys.extend(found));
            }
            Ok(Answer::new(keys, damage))
        })
    }

    /// Starts a search of one or more trails, as one timeline.
    pub fn search(&self, searches: Vec<Search>, order: Order) -> Result<Rows, ArchiveError> {
        Rows::new(self.clone(), searches, order)
    }
}
