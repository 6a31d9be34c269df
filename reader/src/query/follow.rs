//! The rows that arrive after some moment, each once, whatever times they claim.

use std::collections::{BTreeMap, BTreeSet};

use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_storage::ArchiveError;
use sealtrail_storage::chain;
use serde::{Deserialize, Serialize};

use super::refine::Unarchived;
use super::{Row, Search};
use crate::Archive;

/// A step reads no more segments once it has found this many rows.
const ENOUGH_ROWS: usize = 1000;

/// How far some trails have been followed.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Bookmark(BTreeMap<String, Marks>);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Marks {
    /// The segment that each chain will have next.
    next: BTreeMap<Chain, SegmentKey>,
    /// For each origin, the position of the last row that was given before it was archived.
    given: BTreeMap<String, i64>,
}

impl Marks {
    fn is_new(&self, row: &Row) -> bool {
        self.given.get(&*row.place.origin).is_none_or(|given| row.place.position > *given)
    }
}

impl Bookmark {
    /// At the present end of the archive.
    pub fn now(archive: &Archive, searches: &[Search]) -> Result<Self, ArchiveError> {
        let mut bookmark = Self::default();
        for Search { trail, .. } in searches {
            let marks = bookmark.0.entry(trail.to_string()).or_default();
            for chain in archive.chains(trail)? {
                marks.next.extend(archive.head(trail, chain)?.map(|it| (chain, it.summary.next)));
            }
        }
        Ok(bookmark)
    }

    /// Whether a row was archived before it.
    pub fn has_passed(&self, row: &Row) -> bool {
        let passed = row.leaf.zip(self.0.get(&*row.place.trail)).map(|((key, _), marks)| {
            marks.next.get(&key.chain).is_some_and(|next| key.sequence < next.sequence)
        });
        passed.unwrap_or(false)
    }

    /// Moves on, and gives the matches on the way. `unarchived` must give all of them or none.
    pub fn step(
        &mut self,
        archive: &Archive,
        searches: &[Search],
        unarchived: Unarchived<'_>,
    ) -> Result<Vec<Row>, ArchiveError> {
        let (mut moved, mut rows) = (self.clone(), Vec::new());
        for search in searches {
            let (marks, mut early) =
                (moved.0.entry(search.trail.to_string()).or_default(), unarchived(search));
            let first = rows.len();
            if !read_on(archive, search, marks, &mut rows)? {
                continue;
            }
            // Some of them may have been archived meanwhile.
            let archived: BTreeSet<_> = rows[first..].iter().map(|it| &it.place).collect();
            early.retain(|row| marks.is_new(row));
            for Row { place, .. } in &early {
                let given = marks.given.entry(place.origin.to_string()).or_insert(place.position);
                *given = place.position.max(*given);
            }
            early.retain(|row| !archived.contains(&row.place));
            rows.extend(early);
        }
        *self = moved;
        rows.sort_by(|one, other| one.place.cmp(&other.place));
        Ok(rows)
    }
}

/// Adds the matches in a trail's new segments, and says whether it has come to their end.
fn read_on(
    archive: &Archive,
    search: &Search,
    marks: &mut Marks,
    rows: &mut Vec<Row>,
) -> Result<bool, ArchiveError> {
    let trail = &search.trail;
    for chain in archive.chains(trail)? {
        let mut key = marks.next.get(&chain).copied().unwrap_or(SegmentKey::first(chain));
        while let Some(object) = archive.store.find(&key.path(trail))? {
            if rows.len() >= ENOUGH_ROWS {
                return Ok(false);
            }
            let segment = chain::read_whole(&*archive.store, object, &archive.trust)?;
            let mut leaf = segment.seal.summary.tree_before.size();
            segment.each_row(|record| {
                let row = search
                    .matches(record)
                    .then(|| Row::new(trail, record, Some((key, leaf)), None));
                rows.extend(row.filter(|row| marks.is_new(row)));
                leaf += 1;
            })?;
            key = segment.seal.summary.next;
            marks.next.insert(chain, key);
        }
    }
    Ok(true)
}
