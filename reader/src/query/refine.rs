//! The parts of a question that take a search of their own first: sealed fields, and related rows.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use sealtrail_profile::json::Parser;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::segment::Leaf;

use super::fields::{self, Verdict};
use super::filter::Sealed;
use super::{Damage, Order, Resolved, Row, Rows, Search, Test};
use crate::access::Reveal;
use crate::{Archive, View};

/// The most rows that one search opens, in one trail, to see whether they match.
const MOST_OPENED: usize = 100_000;
const BATCH_BYTES: usize = 8 << 20;
const MOST_RELATED: usize = 10_000;

/// Gives the matches that are not archived yet. Ask it before the archive.
pub type Unarchived<'a> = &'a dyn Fn(&Search) -> Vec<Row>;

impl Archive {
    /// The matches, archived or not, each once.
    pub fn search_with(
        &self,
        searches: &[Search],
        unarchived: Unarchived<'_>,
        order: Order,
    ) -> Result<Rows, ArchiveError> {
        let unarchived = searches.iter().flat_map(unarchived).collect();
        let mut rows = self.search(searches.to_vec(), order)?;
        rows.include(unarchived);
        Ok(rows)
    }
}

impl Resolved {
    /// Makes the searches reach sealed fields if there is a reveal, and related rows if those are asked
    /// for. It gives what it could not read on the way.
    pub fn refine(
        &mut self,
        archive: &Archive,
        unarchived: Unarchived<'_>,
        reveal: Option<&mut Reveal<'_>>,
    ) -> Result<Vec<Damage>, ArchiveError> {
        let mut damage = Vec::new();
        if let Some(reveal) = reveal {
            for search in self.searches.iter_mut().filter(|search| !search.fields.is_empty()) {
                search.sealed = Sealed::Any;
                let rows = archive.search_with(
                    std::slice::from_ref(search),
                    unarchived,
                    Order::OldestFirst,
                )?;
                search.sealed = sift(search, rows, reveal, &mut damage)?;
            }
        }
        if self.recordable.related {
            let rows = archive.search_with(&self.searches, unarchived, Order::OldestFirst)?;
            let ids = correlation_ids(rows, &mut damage)?;
            self.searches.iter_mut().for_each(|search| *search = search.related(&ids));
        }
        Ok(damage)
    }
}

/// Opens the rows whose clear parts cannot tell, and keeps those that match. Even a count of those tells
/// something of their values, so their subjects go on record as opened.
fn sift(
    search: &Search,
    mut rows: Rows,
    reveal: &mut Reveal<'_>,
    damage: &mut Vec<Damage>,
) -> Result<Sealed, ArchiveError> {
    let (mut matches, mut opened, mut parser) = (HashSet::new(), 0, Parser::default());
    let mut unrecorded = Vec::new();
    while let Some(mut batch) = rows.next_batch(damage)? {
        batch.retain(|row| {
            let verdict = row.record().map(|it| fields::judge(&search.fields, &it, false));
            verdict.ok().is_none_or(|verdict| verdict == Verdict::Sealed)
        });
        opened += batch.len();
        if opened > MOST_OPENED {
            return Err(ArchiveError::Refused(format!(
                "a search opens at most 100,000 rows of a trail to test their sealed fields, and {} has more; narrow its times, or add a filter",
                search.trail
            )));
        }
        reveal.fetch_keys(&batch)?;
        for row in batch {
            let (clear, whole) = (View::sealed(&row)?.source()?, reveal.peek(&row)?.source()?);
            let mut passes = |test: &fields::FieldTest| {
                [&whole, &clear].iter().any(|text| {
                    parser
                        .parse(text.as_bytes())
                        .is_ok_and(|event| test.passes(event) == Some(true))
                })
            };
            if search.fields.iter().all(&mut passes) {
                matches.insert((row.place.origin.to_string(), row.place.position));
                unrecorded.push(row);
            }
        }
        if unrecorded.iter().map(|row| row.body.len()).sum::<usize>() > BATCH_BYTES {
            reveal.put_on_record(&std::mem::take(&mut unrecorded))?;
        }
    }
    reveal.put_on_record(&unrecorded)?;
    Ok(Sealed::These(Arc::new(matches)))
}

/// The correlation ids of some rows.
fn correlation_ids(
    mut rows: Rows,
    damage: &mut Vec<Damage>,
) -> Result<BTreeSet<String>, ArchiveError> {
    let mut ids = BTreeSet::new();
    while let Some(row) = rows.next_noting(damage)? {
        ids.insert(View::sealed(&row)?.record.correlation_id.to_owned());
        if ids.len() > MOST_RELATED {
            let text = "related events are found for at most 10,000 correlation ids, and the matches have more; narrow the search";
            return Err(ArchiveError::Refused(text.into()));
        }
    }
    Ok(ids)
}

impl Search {
    /// The rows of its trail and kinds that have one of these correlation ids, at any time.
    pub(crate) fn related(&self, ids: &BTreeSet<String>) -> Self {
        let mut search = Self::all(&self.trail).with(Leaf::CorrelationId, ids);
        let is_of_kinds = |test: &&Test| test.leaf == Leaf::Kind;
        search.tests.extend(self.tests.iter().filter(is_of_kinds).cloned());
        search
    }
}
