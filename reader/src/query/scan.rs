//! The matches in one row group. It decodes only the columns that it needs.

use std::sync::Arc;

use sealtrail_schemas::others::Others;
use sealtrail_storage::segment::{Fetch, Footer, Leaf, ReadError, Seat, Selection};

use super::{Row, Search, Test};

pub(super) struct Scan<'a> {
    pub search: &'a Search,
    pub footer: &'a Footer,
    pub source: &'a Arc<dyn Fetch>,
    pub group: usize,
    /// Whether a row may have further people.
    pub has_others: bool,
    /// Where a row lies in the archive.
    pub seat: &'a dyn Fn(usize) -> Seat,
}

/// A match, without its content.
pub(super) struct Hit {
    pub time: i64,
    pub seat: Seat,
}

impl Scan<'_> {
    /// The rows that pass one test, in order.
    fn passing(&self, test: &Test) -> Result<Vec<usize>, ReadError> {
        let mut rows = Vec::new();
        let mut scan = |leaf, passes: &dyn Fn(&str) -> bool| {
            self.footer.scan(self.source, self.group, leaf, |row, value| {
                rows.extend(
                    value.and_then(|it| str::from_utf8(it).ok()).is_some_and(passes).then_some(row),
                );
            })
        };
        scan(test.leaf, &|value| test.takes(value))?;
        if test.concerns_people() && self.has_others {
            let has_them =
                |object: &str| Others::within(object).is_some_and(|it| test.takes_any(it));
            [Leaf::ActionData, Leaf::Envelope]
                .into_iter()
                .try_for_each(|leaf| scan(leaf, &has_them))?;
            rows.sort_unstable();
            rows.dedup();
        }
        Ok(rows)
    }

    pub fn hits(&self) -> Result<Vec<Hit>, ReadError> {
        let Search { times, tests, fields, .. } = self.search;
        if !fields.is_empty() {
            let hit = |row: Row| {
                row.leaf.map(|(key, leaf)| Hit { time: row.place.time, seat: Seat { key, leaf } })
            };
            return Ok(self.rows()?.into_iter().filter_map(hit).collect());
        }
        let all = self.footer.times(self.source, self.group)?;
        let mut passed = vec![0; self.footer.rows(self.group)];
        for test in tests {
            self.passing(test)?.into_iter().for_each(|row| passed[row] += 1);
        }
        let rows = all.into_iter().zip(passed).enumerate();
        let matches =
            rows.filter(|(_, (time, passed))| *passed == tests.len() && times.contains(time));
        Ok(matches.map(|(row, (time, _))| Hit { time, seat: (self.seat)(row) }).collect())
    }

    pub fn rows(&self) -> Result<Vec<Row>, ReadError> {
        // One narrow column says which rows are worth reading whole.
        let selection = match self.search.tests.first() {
            Some(test) => Selection::Rows(self.passing(test)?),
            None => Selection::All,
        };
        let mut rows = Vec::new();
        if selection == Selection::Rows(Vec::new()) {
            return Ok(rows);
        }
        self.footer.read(self.source, self.group, &selection, |row, record| {
            if self.search.matches(record) {
                let Seat { key, leaf } = (self.seat)(row);
                rows.push(Row::new(&self.search.trail, record, Some((key, leaf)), rows.last()));
            }
        })?;
        Ok(rows)
    }
}
