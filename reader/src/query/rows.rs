//! The matches of a search, read as they are asked for.

use sealtrail_storage::{ArchiveError, parallel};

use super::merge::Merge;
use super::plan::{Failures, PARTS, Plan};
use super::source::{Fault, Source};
use super::{Damage, Found, Order, Place, Row, Search, Stats};
use crate::Archive;

const BATCH_ROWS: usize = 20_000;
const BATCH_BYTES: usize = 16 << 20;
/// The most row groups that are read at once, which bounds memory. A segment's count double.
const MOST_STRIDE: usize = 8;

/// The rows that match, in time order. Memory stays bounded however their times are shuffled.
pub struct Rows {
    archive: Archive,
    searches: Vec<Search>,
    order: Order,
    /// What has not been read yet, the next one last.
    waiting: Vec<Source>,
    merge: Merge,
    /// Rows from outside the archive, the next one last.
    unarchived: Vec<Row>,
    /// How many row groups to read at once. It grows, so that a short page stays cheap.
    stride: usize,
    /// What has been looked at so far.
    pub stats: Stats,
    /// Damage that has not been handed out yet, the next one last.
    damage: Vec<Damage>,
    /// The place of the last row that was handed out, and of the last before the present plan.
    last: Option<Place>,
    resumed_after: Option<Place>,
    failures: Failures,
}

impl Rows {
    pub(super) fn new(
        archive: Archive,
        searches: Vec<Search>,
        order: Order,
    ) -> Result<Self, ArchiveError> {
        let (waiting, unarchived, stats, damage, last, resumed_after, failures) =
            Default::default();
        let merge = Merge::new(order);
        let mut rows = Self {
            archive,
            searches,
            order,
            waiting,
            merge,
            unarchived,
            stride: 1,
            stats,
            damage,
            last,
            resumed_after,
            failures,
        };
        rows.plan().map(|()| rows)
    }

    /// Plans what is left. So a search whose index fails under it goes on without, and loses no row.
    fn plan(&mut self) -> Result<(), ArchiveError> {
        if let Some(last) = &self.last {
            self.searches.iter_mut().for_each(|search| search.resume_at(last.time, self.order));
        }
        let Plan { sources, damage, stats, .. } =
            Plan::new(&self.failures.spare(&self.archive), &self.searches)?;
        (self.merge, self.resumed_after) = (Merge::new(self.order), self.last.clone());
        (self.waiting, self.stats) = (Vec::new(), stats);
        self.damage.extend(damage.into_iter().rev());
        self.wait_for(sources);
        Ok(())
    }

    fn wait_for(&mut self, sources: impl IntoIterator<Item = Source>) {
        let order = self.order;
        self.waiting.extend(sources);
        self.waiting.sort_by(|one, other| order.compare(&other.start(order), &one.start(order)));
    }

    /// Adds rows that were not archived a moment ago. One that is by now comes only once.
    pub fn include(&mut self, mut rows: Vec<Row>) {
        rows.sort_unstable_by(|one, other| self.order.compare(&other.place, &one.place));
        self.unarchived = rows;
    }

    /// The rows, for a caller that can use nothing less than all of them: damage is an error.
    pub fn whole(self) -> impl Iterator<Item = Result<Row, ArchiveError>> {
        self.map(|found| found?.whole())
    }

    /// The next row, for a caller that will pass the damage on.
    pub fn next_noting(&mut self, damage: &mut Vec<Damage>) -> Result<Option<Row>, ArchiveError> {
        loop {
            match self.next().transpose()? {
                Some(Found::Damaged(more)) => damage.push(more),
                Some(Found::Row(row)) => return Ok(Some(row)),
                None => return Ok(None),
            }
        }
    }

    /// The row after this many others.
    pub fn nth_noting(
        &mut self,
        skip: usize,
        damage: &mut Vec<Damage>,
    ) -> Result<Option<Row>, ArchiveError> {
        for _ in 0..skip {
            if self.next_noting(damage)?.is_none() {
                break;
            }
        }
        self.next_noting(damage)
    }

    /// The next rows: as many as are wanted, or fewer where that is all or they grow large.
    pub fn batch(
        &mut self,
        most: usize,
        damage: &mut Vec<Damage>,
    ) -> Result<Vec<Row>, ArchiveError> {
        let (mut rows, mut bytes) = (Vec::new(), 0);
        while rows.len() < most.min(BATCH_ROWS) && bytes < BATCH_BYTES {
            let Some(row) = self.next_noting(damage)? else { break };
            bytes += row.body.len();
            rows.push(row);
        }
        Ok(rows)
    }

    /// As many rows as suit memory, until none is left.
    pub fn next_batch(
        &mut self,
        damage: &mut Vec<Damage>,
    ) -> Result<Option<Vec<Row>>, ArchiveError> {
        Ok(Some(self.batch(usize::MAX, damage)?).filter(|rows| !rows.is_empty()))
    }

    fn next_found(&mut self) -> Result<Option<Found>, ArchiveError> {
        while let Err(fault) = self.read_ahead() {
            match fault {
                Fault::Archive(error) => return Err(error),
                Fault::Index => {
                    self.failures.0 += 1;
                    self.plan()?;
                }
            }
        }
        if let Some(damage) = self.damage.pop() {
            return Ok(Some(Found::Damaged(damage)));
        }
        let row = self.next_row()?;
        if let Some(row) = &row {
            self.last = Some(row.place.clone());
        }
        Ok(row.map(Found::Row))
    }

    fn next_row(&mut self) -> Result<Option<Row>, ArchiveError> {
        let (order, archived) = (self.order, self.merge.next_place());
        let first = self.unarchived.pop_if(|row| {
            archived.is_none_or(|archived| order.compare(&row.place, archived).is_le())
        });
        match first.filter(|row| Some(&row.place) != archived) {
            Some(row) => Ok(Some(row)),
            None => self.merge.pop(),
        }
    }

    /// Reads until nothing that is left can hold a row before the merge's next one.
    fn read_ahead(&mut self) -> Result<(), Fault> {
        let order = self.order;
        let may_precede = |source: &&Source, merge: &Merge| {
            merge
                .next_place()
                .is_none_or(|next| order.compare(&source.start(order), &next.time).is_le())
        };
        while let Some(next) = self.waiting.last().filter(|source| may_precede(source, &self.merge))
        {
            if next.is_part() { self.open_parts()? } else { self.read_groups()? }
        }
        Ok(())
    }

    fn open_parts(&mut self) -> Result<(), Fault> {
        let places = self.waiting.iter().enumerate().rev().filter(|(_, source)| source.is_part());
        let first = places.take(PARTS).last().map_or(0, |(place, _)| place);
        let parts: Vec<_> = self.waiting.extract_if(first.., |source| source.is_part()).collect();
        let groups = parallel::map(&parts, PARTS, |part| part.groups(&self.archive))?;
        self.stats.candidates += groups.iter().map(Vec::len).sum::<usize>();
        self.wait_for(groups.into_iter().flatten());
        Ok(())
    }

    fn read_groups(&mut self) -> Result<(), Fault> {
        let (mut groups, mut room) = (Vec::new(), self.stride);
        while let Some(group) = self.waiting.pop_if(|source| room > 0 && !source.is_part()) {
            room = room.saturating_sub(if group.is_in_pack() { 1 } else { 2 });
            groups.push(group);
        }
        self.stride = (4 * self.stride).min(MOST_STRIDE);
        self.stats.read += groups.len();
        let read = |group: &Source| group.scan(&self.archive, |scan| scan.rows());
        for found in parallel::map(&groups, groups.len(), read)? {
            match found {
                Ok(mut rows) => {
                    if let Some(after) = &self.resumed_after {
                        rows.retain(|row| self.order.compare(&row.place, after).is_gt());
                    }
                    self.merge.add(rows)?;
                }
                Err(damage) => self.damage.push(damage),
            }
        }
        Ok(())
    }
}

impl Iterator for Rows {
    type Item = Result<Found, ArchiveError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_found().transpose()
    }
}
