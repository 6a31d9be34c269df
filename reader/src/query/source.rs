//! The places where a search may find matches: row groups of segments, and of the index.

use std::sync::Arc;

use sealtrail_index::{
    Bar, Field, Group, GroupRef, Home, Index, IndexError, Root, RowGroup, Table,
};
use sealtrail_schemas::names::SegmentKey;
use sealtrail_schemas::record::Kind;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::chain::{self, StoredSegment, unless_unreadable};
use sealtrail_storage::segment::{ReadError, Seat};
use sealtrail_storage::store::Object;

use super::scan::Scan;
use super::{Damage, Order, Search};
use crate::Archive;

/// Why a search cannot go on as it was planned.
pub(super) enum Fault {
    Archive(ArchiveError),
    /// The index has failed. It has been told so, and a new plan will do without it.
    Index,
}

impl From<ArchiveError> for Fault {
    fn from(error: ArchiveError) -> Self {
        Self::Archive(error)
    }
}

/// A search of one trail through its index.
pub(super) struct Indexed {
    pub search: Arc<Search>,
    pub index: Arc<Index>,
    pub root: Arc<Root>,
    pub kinds: Vec<Kind>,
}

pub(super) struct Source {
    /// No match in it has an earlier or a later time.
    pub times: (i64, i64),
    pub spot: Spot,
}

pub(super) enum Spot {
    /// A row group of a segment, or all of them, each byte authenticated.
    Segment { search: Arc<Search>, object: Object, group: Option<usize> },
    /// A part of the index whose table has not been read.
    Part { of: Arc<Indexed>, number: usize },
    /// A row group that the index names.
    Group { of: Arc<Indexed>, table: Arc<Table>, at: GroupRef },
}

impl Indexed {
    fn fault(&self, error: IndexError) -> Fault {
        error.of_archive().map_or_else(
            |ours| {
                self.index.distrust(&self.search.trail, &self.root, &ours);
                Fault::Index
            },
            Fault::Archive,
        )
    }

    /// The spans of a row group's times that may have matches.
    pub fn bars<'a>(&'a self, group: &'a Group) -> impl Iterator<Item = Bar> + 'a {
        let narrow = |bar: Bar| Bar {
            first: bar.first.max(group.times.0),
            last: bar.last.min(group.times.1),
            ..bar
        };
        group
            .spread
            .bars(&self.kinds)
            .map(narrow)
            .filter(|it| self.search.overlaps((it.first, it.last)))
    }

    /// The row groups of a part that may match.
    fn groups(self: &Arc<Self>, number: usize) -> Result<Vec<Source>, IndexError> {
        let trail = &self.search.trail;
        let table = self.index.table(trail, &self.root.parts[number])?;
        let tests = self.search.tests.iter().filter(|test| test.patterns.is_empty());
        let groups = match tests.filter_map(|it| Some((Field::of(it.leaf)?, &it.wanted))).next() {
            Some((field, wanted)) => self.index.groups_with(trail, &table, field, wanted)?,
            None => table.groups().collect(),
        };
        let source = |at: GroupRef| {
            let bars = self.bars(table.group(at)).map(|bar| (bar.first, bar.last));
            let times = bars.reduce(|(first, _), (_, last)| (first, last))?;
            Some(Source { times, spot: Spot::Group { of: self.clone(), table: table.clone(), at } })
        };
        Ok(groups.into_iter().filter_map(source).collect())
    }
}

impl Source {
    /// The first time that a match in it can have, in this direction.
    pub fn start(&self, order: Order) -> i64 {
        if order == Order::OldestFirst { self.times.0 } else { self.times.1 }
    }

    pub fn is_part(&self) -> bool {
        matches!(self.spot, Spot::Part { .. })
    }

    pub fn is_in_pack(&self) -> bool {
        matches!(&self.spot, Spot::Group { table, at, .. } if matches!(table.files[at.file].home, Home::Pack { .. }))
    }

    /// The row groups of a part.
    pub fn groups(&self, archive: &Archive) -> Result<Vec<Self>, Fault> {
        archive.go_on()?;
        let Spot::Part { of, number } = &self.spot else { return Ok(Vec::new()) };
        of.groups(*number).map_err(|error| of.fault(error))
    }

    /// The segment that it is part of, where the index alone shows that it has a match.
    pub fn sure_segment(&self) -> Option<SegmentKey> {
        let Spot::Group { of, table, at } = &self.spot else { return None };
        let (Search { times, tests, .. }, (first, last)) = (&*of.search, table.group(*at).times);
        let is_sure = tests.is_empty()
            && of.search.fields.is_empty()
            && (times.contains(&first) || times.contains(&last));
        match table.files[at.file].home {
            Home::Segment { key, .. } if is_sure => Some(key),
            _ => None,
        }
    }

    /// What `read` finds in its row groups, or what keeps them from being read.
    pub fn scan<T>(
        &self,
        archive: &Archive,
        read: impl Fn(&Scan<'_>) -> Result<Vec<T>, ReadError>,
    ) -> Result<Result<Vec<T>, Damage>, Fault> {
        archive.go_on()?;
        let found = match &self.spot {
            Spot::Part { .. } => Ok(Vec::new()),
            Spot::Segment { search, object, group: Some(group) } => archive
                .segment(object)
                .and_then(|it| scan_segment(search, &it, *group..group + 1, read)),
            Spot::Segment { search, object, group: None } => {
                let segment = chain::read_whole(&*archive.store, object.clone(), &archive.trust);
                segment.and_then(|it| scan_segment(search, &it, 0..it.footer.groups(), read))
            }
            Spot::Group { of, table, at } => match scan_indexed(archive, of, table, *at, read) {
                Err(Fault::Index) => return Err(Fault::Index),
                Err(Fault::Archive(error)) => Err(error),
                Ok(found) => Ok(found),
            },
        };
        Ok(unless_unreadable(found)?.map_err(Damage::from))
    }
}

fn scan_segment<T>(
    search: &Search,
    StoredSegment { object, seal, footer, source }: &StoredSegment,
    groups: std::ops::Range<usize>,
    read: impl Fn(&Scan<'_>) -> Result<Vec<T>, ReadError>,
) -> Result<Vec<T>, ArchiveError> {
    let (summary, mut found) = (&seal.summary, Vec::new());
    for group in groups {
        let first =
            summary.tree_before.size() + (0..group).map(|it| footer.rows(it) as u64).sum::<u64>();
        let seat = &|row| Seat { key: summary.key, leaf: first + row as u64 };
        let scan = Scan { search, footer, source, group, has_others: summary.has_others, seat };
        found.extend(read(&scan).map_err(|error| error.at(&object.path))?);
    }
    Ok(found)
}

fn scan_indexed<T>(
    archive: &Archive,
    of: &Indexed,
    table: &Table,
    at: GroupRef,
    read: impl Fn(&Scan<'_>) -> Result<Vec<T>, ReadError>,
) -> Result<Vec<T>, Fault> {
    let (search, file) = (&*of.search, &table.files[at.file]);
    let RowGroup { footer, source, number, seats } =
        match (of.index.open(&*archive.store, &search.trail, file, at.group), &file.home) {
            // It has expired since the search began.
            (Err(IndexError::Archive(ArchiveError::Damaged { .. })), Home::Segment { key, .. })
                if archive.store.find(&key.path(&search.trail)).is_ok_and(|it| it.is_none())
                    && archive.has_expired(&search.trail, *key)? =>
            {
                return Ok(Vec::new());
            }
            (opened, _) => opened.map_err(|error| of.fault(error))?,
        };
    let seat = &|row: usize| seats[row];
    let scan =
        Scan { search, footer: &footer, source: &source, group: number, has_others: true, seat };
    read(&scan).map_err(|_| {
        of.fault(IndexError::Broken {
            place: search.trail.to_string(),
            problem: "a row group cannot be read".into(),
        })
    })
}
