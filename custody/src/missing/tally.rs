//! Some rows of a trail, and which of them a file's items have been matched to.

use std::collections::{BTreeMap, BTreeSet};

use sealtrail_keys::{Digest, is_pseudonym};
use sealtrail_profile::json::Parser;
use sealtrail_profile::{Column, Reading};
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::record::Record;

/// One thing that a row and its item are both known by.
pub(crate) type Mark = [u8; 16];

/// The mark of a content, whatever the order of its members.
pub(crate) fn of_text(text: &[u8]) -> Mark {
    let canonical = Parser::default().parse(text).ok().map(|value| value.canonical());
    Hash::of(&[canonical.as_ref().map_or(text, String::as_bytes)]).0.as_chunks().0[0]
}

pub(super) fn of_digest(digest: Digest) -> Mark {
    u128::from(u64::from_le_bytes(digest)).to_le_bytes()
}

/// An item as one of the trail's profiles reads it.
pub(super) struct Read<'a> {
    /// The profile's reference.
    pub profile: &'a str,
    pub reading: Reading,
}

/// What is left of an erased event.
struct Erased {
    row: u32,
    profile: String,
    columns: [Option<String>; Erased::COLUMNS.len()],
    /// How many unmatched items of the current file could be it.
    suitors: usize,
}

impl Erased {
    const COLUMNS: [Column; 5] =
        [Column::Id, Column::Type, Column::Action, Column::Outcome, Column::Source];

    /// Whether nothing tells it from an event of the same time. A pseudonym tells nothing, as it changes
    /// with its key. Of another profile's columns, only the id does.
    fn could_be(&self, Read { profile, reading }: &Read<'_>) -> bool {
        let telling = if self.profile == *profile { Self::COLUMNS.len() } else { 1 };
        Self::COLUMNS.iter().zip(&self.columns).take(telling).all(|(&column, ours)| {
            let both = ours.as_deref().zip(reading.column(column));
            both.is_none_or(|(ours, theirs)| {
                ours == theirs || is_pseudonym(ours) || is_pseudonym(theirs)
            })
        })
    }
}

/// What the erased rows say of an item that no row is known to be.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Likeness {
    /// None of them can be it.
    None,
    /// There is one for it, and for each other item that is like it.
    Erased,
    /// More items are like them than there are rows, so some of those items are other events.
    Ambiguous,
}

/// Each row stands for one item of each file, by any of its marks.
#[derive(Default)]
pub(super) struct Tally {
    /// Marks and rows. One moves to `spent` when its row is found to be matched.
    open: BTreeSet<(Mark, u32)>,
    spent: BTreeSet<(Mark, u32)>,
    is_matched: Vec<bool>,
    erased: BTreeMap<i64, Vec<Erased>>,
    /// The file that all this is for.
    file: u32,
}

impl Tally {
    /// Adds a row. One that is `matched` stands for an item of the current file already.
    pub fn add(&mut self, marks: impl IntoIterator<Item = Mark>, matched: bool) {
        let row = self.is_matched.len() as u32;
        self.is_matched.push(matched);
        self.open.extend(marks.into_iter().map(|mark| (mark, row)));
    }

    /// Adds a stored row, with its content unless that is erased.
    pub fn add_record(&mut self, record: &Record<'_>, content: Option<&[u8]>) {
        if content.is_none() {
            let Record { id, event_type, action, outcome, source, .. } = *record;
            self.erased.entry(record.time_stamp).or_default().push(Erased {
                row: self.is_matched.len() as u32,
                profile: record.profile.to_owned(),
                columns: [Some(id), event_type, action, outcome, source]
                    .map(|it| it.map(Into::into)),
                suitors: 0,
            });
        }
        let digest = record.digest.and_then(|digest| digest.try_into().ok());
        self.add(content.map(of_text).into_iter().chain(digest.map(of_digest)), false);
    }

    /// Frees all rows, if this is another file than before.
    pub fn for_file(&mut self, file: u32) -> &mut Self {
        if std::mem::replace(&mut self.file, file) != file {
            self.open.extend(std::mem::take(&mut self.spent));
            self.is_matched.fill(false);
            self.erased.values_mut().flatten().for_each(|erased| erased.suitors = 0);
        }
        self
    }

    /// Matches an item to a row with this mark, and says whether there was one. An item that `is_unique`
    /// is the same event however often it comes.
    pub fn take(&mut self, mark: Mark, is_unique: bool) -> bool {
        let rows = (mark, 0)..=(mark, u32::MAX);
        while let Some(&entry @ (_, row)) = self.open.range(rows.clone()).next() {
            self.spent.extend(self.open.take(&entry));
            if !std::mem::replace(&mut self.is_matched[row as usize], true) {
                return true;
            }
        }
        is_unique && self.spent.range(rows).next().is_some()
    }

    /// The erased rows that could be an event, and are not known to be another. A row is judged by the
    /// reading of its own profile, and by that of the present one if its own is not among `readings`.
    fn lookalikes(&mut self, readings: &[Read<'_>]) -> Vec<&mut Erased> {
        let times = readings.iter().map(|it| it.reading.time_stamp);
        let range = match (times.clone().min().flatten(), times.max().flatten()) {
            (Some(first), Some(last)) => first..=last,
            _ => i64::MIN..=i64::MAX,
        };
        let rows = self
            .erased
            .range_mut(range)
            .flat_map(|(&time, rows)| rows.iter_mut().map(move |it| (time, it)));
        let fits = rows.filter(|(time, erased)| {
            let own = readings.iter().find(|it| it.profile == erased.profile).or(readings.first());
            !self.is_matched[erased.row as usize]
                && own.is_some_and(|it| {
                    it.reading.time_stamp.is_none_or(|theirs| theirs == *time)
                        && erased.could_be(it)
                })
        });
        fits.map(|(_, erased)| erased).collect()
    }

    /// Notes an item that no mark has matched.
    pub fn court(&mut self, readings: &[Read<'_>]) {
        self.lookalikes(readings).into_iter().for_each(|erased| erased.suitors += 1);
    }

    /// Judges such an item, once the others have been noted too.
    pub fn likeness(&mut self, readings: &[Read<'_>]) -> Likeness {
        let rows = self.lookalikes(readings);
        match rows.iter().map(|erased| erased.suitors).max() {
            None => Likeness::None,
            Some(most) if most <= rows.len() => Likeness::Erased,
            Some(_) => Likeness::Ambiguous,
        }
    }
}
