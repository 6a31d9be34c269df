//! Rules out what cannot match: by date, by summary, by statistics and by Bloom filter.

use std::collections::BTreeMap;
use std::sync::Arc;

use sealtrail_archiver::ArchiveError;
use sealtrail_archiver::chain::StoredSegment;
use sealtrail_archiver::segment::{ReadError, Selection};
use sealtrail_archiver::store::Object;
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_schemas::time;

use super::{Order, Row, Search, Stats, unless_damaged};
use crate::{Archive, parallel};

/// A row group that may hold matches.
pub(super) struct Group {
    search: Arc<Search>,
    segment: Arc<StoredSegment>,
    number: usize,
}

impl Group {
    /// The first time that it can have, in this direction.
    pub fn start(&self, order: Order) -> i64 {
        let (earliest, latest) = self.segment.footer.time_range(self.number);
        if order == Order::OldestFirst { earliest } else { latest }
    }

    pub fn key(&self) -> SegmentKey {
        self.segment.seal.summary.key
    }

    /// Its matching rows.
    pub fn read(&self) -> Result<Vec<Row>, ArchiveError> {
        self.read_rows().map_err(|error| error.at(&self.segment.object.path))
    }

    /// The times of its matching rows.
    pub fn times(&self) -> Result<Vec<i64>, ArchiveError> {
        let (StoredSegment { footer, source, object, .. }, tests) =
            (&*self.segment, &self.search.tests);
        let read = || {
            let times = footer.times(source, self.number)?;
            let mut passed = vec![0; footer.rows(self.number)];
            for (leaf, wanted) in tests {
                footer
                    .rows_with(source, self.number, *leaf, wanted)?
                    .into_iter()
                    .for_each(|row| passed[row] += 1);
            }
            let matches = times.into_iter().zip(passed).filter(|(time, passed)| {
                *passed == tests.len() && self.search.times.contains(time)
            });
            Ok(matches.map(|(time, _)| time).collect())
        };
        read().map_err(|error: ReadError| error.at(&object.path))
    }

    /// Whether its segment covers the raw offset of a row from a canonical topic.
    pub fn covers(&self, Row { place, .. }: &Row) -> bool {
        let summary = &self.segment.seal.summary;
        (summary.raw.from..summary.raw.to).contains(&(place.position as u64))
            && place.trail == self.search.trail
            && matches!(summary.key.chain, Chain::Partition(number) if *place.origin == summary.raw.topic.origin(number))
    }

    fn read_rows(&self) -> Result<Vec<Row>, ReadError> {
        let StoredSegment { footer, source, seal, .. } = &*self.segment;
        // One narrow column says which rows are worth reading whole.
        let selection = match self.search.tests.first() {
            Some((leaf, wanted)) => {
                Selection::Rows(footer.rows_with(source, self.number, *leaf, wanted)?)
            }
            None => Selection::All,
        };
        let mut rows = Vec::new();
        if selection == Selection::Rows(Vec::new()) {
            return Ok(rows);
        }
        let first = seal.summary.tree_before.size()
            + (0..self.number).map(|group| footer.rows(group) as u64).sum::<u64>();
        footer.read(source, self.number, &selection, |row, record| {
            if self.search.matches(record) {
                rows.push(Row::new(
                    &self.search.trail,
                    record,
                    Some((seal.summary.key, first + row as u64)),
                    rows.last(),
                ));
            }
        })?;
        Ok(rows)
    }
}

pub(super) fn plan(
    archive: &Archive,
    search: Arc<Search>,
    stats: &mut Stats,
    damaged: &mut Vec<ArchiveError>,
) -> Result<Vec<Group>, ArchiveError> {
    let objects = objects_in_reach(archive, &search)?;
    let planned = parallel::map(&objects, parallel::REQUESTS, |object| {
        unless_damaged(groups_of(archive, &search, object))
    })?;
    stats.segments += objects.len();
    stats.bytes += objects.iter().map(|object| object.size).sum::<u64>();
    let mut groups = Vec::new();
    for planned in planned {
        match planned {
            Ok((all, candidates)) => {
                stats.groups += all;
                groups.extend(candidates);
            }
            Err(damage) => damaged.push(damage),
        }
    }
    Ok(groups)
}

/// The segments that can hold a time from the search's start on.
///
/// A late event lies under any later date, so the end of the search rules out no dates. An
/// earlier date can only hold an event that was dated ahead, and each summary says whether its
/// chain has had one.
fn objects_in_reach(archive: &Archive, search: &Search) -> Result<Vec<Object>, ArchiveError> {
    let (trail, from) = (&*search.trail, *search.times.start());
    let first_day = time::day(time::timestamp(from));
    let after =
        if first_day.year() > 1970 { format!("{trail}/date={first_day}") } else { String::new() };
    let listed = archive.store.list(&format!("{trail}/"), &after)?.into_iter();
    let mut objects: BTreeMap<_, _> = listed
        .filter_map(|object| Some((SegmentKey::from_path(trail, &object.path)?, object)))
        .collect();
    if after.is_empty() {
        return Ok(objects.into_values().collect());
    }
    let earlier = parallel::map(&archive.chains(trail)?, parallel::REQUESTS, |&chain| {
        let mut in_chain = objects.iter().filter(|(key, _)| key.chain == chain);
        let mut key = match in_chain.find_map(|(_, object)| archive.segment(object).ok()) {
            Some(oldest) => oldest.seal.summary.previous.map(|link| link.key),
            None => archive.head(trail, chain)?.map(|head| head.summary.key),
        };
        let mut earlier = Vec::new();
        while let Some((at, object)) = key
            .map(|key| archive.store.find(&key.path(trail)).map(|found| Some(key).zip(found)))
            .transpose()?
            .flatten()
        {
            // A damaged one is kept, to be reported with the rest.
            let summary = unless_damaged(archive.segment(&object))?
                .ok()
                .map(|segment| segment.seal.summary.clone());
            if summary.as_ref().is_some_and(|summary| summary.latest_time_stamp < Some(from)) {
                break;
            }
            key = summary.and_then(|summary| summary.previous).map(|link| link.key);
            earlier.push((at, object));
        }
        Ok::<_, ArchiveError>(earlier)
    })?;
    objects.extend(earlier.into_iter().flatten());
    Ok(objects.into_values().collect())
}

/// How many row groups a segment has, and those that may match.
fn groups_of(
    archive: &Archive,
    search: &Arc<Search>,
    object: &Object,
) -> Result<(usize, Vec<Group>), ArchiveError> {
    let segment = archive.segment(object)?;
    let (footer, mut groups) = (&segment.footer, Vec::new());
    'groups: for number in
        (0..footer.groups()).filter(|&number| search.overlaps(footer.time_range(number)))
    {
        if !search
            .tests
            .iter()
            .all(|(leaf, wanted)| wanted.iter().any(|value| footer.may_hold(number, *leaf, value)))
        {
            continue;
        }
        for (leaf, wanted) in &search.tests {
            if archive
                .bloom(&segment, number, *leaf)?
                .is_some_and(|bloom| !wanted.iter().any(|value| bloom.may_hold(value)))
            {
                continue 'groups;
            }
        }
        groups.push(Group { search: search.clone(), segment: segment.clone(), number });
    }
    Ok((footer.groups(), groups))
}
