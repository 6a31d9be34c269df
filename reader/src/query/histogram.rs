//! How matches are spread over time. It reads only the columns that are tested, and the
//! times, and where the index has counts that will do, nothing.

use std::collections::BTreeMap;

use sealtrail_index::Bar;
use sealtrail_schemas::bars;
use sealtrail_storage::segment::Leaf;
use sealtrail_storage::{ArchiveError, parallel};
use serde::Serialize;

use super::plan::Plan;
use super::source::{Fault, Source, Spot};
use super::{Answer, Row, Search, threads};
use crate::Archive;

const MOST_BARS: u64 = 120;

/// Counts for equal spans of time, one after another.
#[derive(Debug, Serialize)]
pub struct Histogram {
    /// The start of the first span, in UTC microseconds.
    pub start: i64,
    /// The length of each, in microseconds.
    pub width: i64,
    /// The number of matches in each.
    pub counts: Vec<u64>,
}

/// Bars that widen as the times that they have met spread out.
struct Bars {
    width: i64,
    counts: BTreeMap<i64, u64>,
}

impl Bars {
    fn ends(&self) -> (i64, i64) {
        let mut bars = self.counts.keys().copied();
        let first = bars.next().unwrap_or(0);
        (first, bars.next_back().unwrap_or(first))
    }

    /// Adds rows, each time with how many have it.
    fn add(&mut self, rows: impl IntoIterator<Item = (i64, u64)>) {
        for (time, count) in rows {
            *self.counts.entry(time.div_euclid(self.width)).or_default() += count;
        }
        while self.ends().0.abs_diff(self.ends().1) >= MOST_BARS {
            let Some(wider) = bars::widths().find(|width| *width > self.width) else { return };
            let factor = wider / std::mem::replace(&mut self.width, wider);
            for (bar, count) in std::mem::take(&mut self.counts) {
                *self.counts.entry(bar.div_euclid(factor)).or_default() += count;
            }
        }
    }

    fn finish(self) -> Histogram {
        let (first, last) = self.ends();
        let counts =
            (first..=last).map(|bar| self.counts.get(&bar).copied().unwrap_or(0)).collect();
        Histogram { start: first.saturating_mul(self.width), width: self.width, counts }
    }
}

impl Archive {
    /// The histogram of the matches, with those of `unarchived` that are not in the archive by now.
    pub fn histogram(
        &self,
        searches: Vec<Search>,
        unarchived: &[Row],
    ) -> Result<Answer<Histogram>, ArchiveError> {
        Plan::run(self, &searches, |plan| self.count(plan, unarchived))
    }

    fn count(&self, mut plan: Plan, unarchived: &[Row]) -> Result<Answer<Histogram>, Fault> {
        let mut bars = Bars { width: bars::NARROWEST, counts: BTreeMap::new() };
        bars.add(unarchived.iter().filter(|row| !plan.has(row)).map(|row| (row.place.time, 1)));
        // The matches reach at least this far, which shows how wide the bars will be at the least.
        let sure = || plan.sources.iter().filter_map(counted).flat_map(|(_, bars)| bars);
        let ends = sure().map(|bar| bar.last).min().zip(sure().map(|bar| bar.first).max());
        bars.add(
            ends.filter(|(one, other)| one < other)
                .into_iter()
                .flat_map(|it| [(it.0, 0), (it.1, 0)]),
        );
        bars.counts.retain(|_, count| *count > 0);
        plan.sources.retain(|source| {
            let counts = counted(source).filter(|(width, _)| *width <= bars.width);
            counts
                .map(|(_, counts)| bars.add(counts.iter().map(|it| (it.first, it.rows))))
                .is_none()
        });
        for stride in plan.sources.chunks(64) {
            let read = |source: &Source| {
                source.scan(self, |scan| Ok(scan.hits()?.into_iter().map(|hit| hit.time).collect()))
            };
            for times in parallel::map(stride, threads(self, stride), read)? {
                match times {
                    Ok(times) => bars.add(times.into_iter().map(|time| (time, 1))),
                    Err(damage) => plan.damage.push(damage),
                }
            }
        }
        Ok(Answer::new(bars.finish(), plan.damage))
    }
}

/// The index's own counts of a source's matches, and their width, if it has counts of just those.
fn counted(source: &Source) -> Option<(i64, Vec<Bar>)> {
    let Spot::Group { of, table, at } = &source.spot else { return None };
    let (Search { times, tests, .. }, group) = (&*of.search, table.group(*at));
    let is_within = |bar: Bar| times.contains(&bar.first) && times.contains(&bar.last);
    let are_exact = of.search.fields.is_empty()
        && tests.iter().all(|test| test.leaf == Leaf::Kind)
        && of.bars(group).all(is_within);
    are_exact.then(|| (group.spread.width, of.bars(group).collect()))
}
