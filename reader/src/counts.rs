//! How many rows there are with each value of some columns or fields.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use sealtrail_keys::{KeyKind, is_pseudonym};
use sealtrail_profile::{Seen, Term};
use sealtrail_schemas::record::WHOLE;
use sealtrail_storage::ArchiveError;

use crate::View;
use crate::told::Teller;

/// What the values of all groups may take, with what it costs to keep them.
const MOST_BYTES: usize = 64 << 20;
const GROUP_BYTES: usize = 96;

#[derive(Debug, Clone)]
enum Key {
    Trail,
    Kind,
    /// The row's time, in this format.
    Time(&'static str),
    Term(Term),
}

/// What to count by: columns, fields, `trail`, `kind`, `month`, `day` and `hour`, with commas between.
#[derive(Debug, Clone)]
pub struct Grouping {
    /// As they were written.
    pub names: Vec<String>,
    keys: Vec<Key>,
}

impl FromStr for Grouping {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let names: Vec<_> = text.split(',').map(|name| name.trim().to_owned()).collect();
        let key = |(place, name): (usize, &String)| match name.as_str() {
            _ if names[..place].contains(name) => Err(format!("`{name}` is named twice")),
            "count" => Err("write the field `count` as `.count`".into()),
            "trail" => Ok(Key::Trail),
            "kind" => Ok(Key::Kind),
            "month" => Ok(Key::Time("%Y-%m")),
            "day" => Ok(Key::Time("%Y-%m-%d")),
            "hour" => Ok(Key::Time("%Y-%m-%dT%H:00")),
            _ => name.parse().map(Key::Term),
        };
        Ok(Self { keys: names.iter().enumerate().map(key).collect::<Result<_, _>>()?, names })
    }
}

/// The rows that agree in each key.
pub struct Group {
    /// Their value of each, if they have one.
    pub values: Vec<Option<String>>,
    /// How many they are.
    pub count: u64,
}

impl Group {
    /// An object with its value under each of these names, and `count`.
    pub fn json(self, names: &[String]) -> serde_json::Value {
        let values = self.values.into_iter().map(serde_json::Value::from);
        names.iter().cloned().zip(values).chain([("count".into(), self.count.into())]).collect()
    }
}

/// Counts by one grouping.
pub struct Counts {
    /// That grouping.
    pub by: Grouping,
    zone: TimeZone,
    groups: BTreeMap<Vec<Option<String>>, u64>,
    bytes: usize,
    /// What may make its figures mislead.
    cautions: BTreeSet<String>,
}

impl Counts {
    /// Days and hours are those of `zone`.
    pub fn new(by: Grouping, zone: TimeZone) -> Self {
        Self { by, zone, groups: BTreeMap::new(), bytes: 0, cautions: BTreeSet::new() }
    }

    fn value(&self, key: &Key, trail: &str, row: &Seen<'_>) -> Option<String> {
        match key {
            Key::Trail => Some(trail.into()),
            Key::Kind => Some(row.record.kind.name().into()),
            Key::Time(format) => {
                let time = Timestamp::from_microsecond(row.record.time_stamp).ok()?;
                Some(self.zone.to_datetime(time).strftime(*format).to_string())
            }
            // A row counts once, so a list counts as one value.
            Key::Term(term) => {
                Some(row.values(term)).filter(|it| !it.is_empty()).map(|it| it.join(", "))
            }
        }
    }

    /// Counts a row.
    pub fn add(&mut self, view: &View<'_>, teller: &mut Teller<'_>) -> Result<(), ArchiveError> {
        let has_fields = self.by.keys.iter().any(|key| matches!(key, Key::Term(Term::Field(_))));
        let values: Vec<_> = teller.see(view, has_fields, |row, _| {
            self.by.keys.iter().map(|key| self.value(key, view.trail, row)).collect()
        })?;
        self.caution(view, &values, teller.keys.keyring.newest_number(KeyKind::Pseudonym) > 1);
        let size = values.iter().map(|it| GROUP_BYTES + it.as_ref().map_or(0, String::len)).sum();
        *self.groups.entry(values).or_insert_with(|| {
            self.bytes = self.bytes.saturating_add(size);
            0
        }) += 1;
        match self.bytes > MOST_BYTES {
            true => Err(ArchiveError::Refused(
                "there are too many different values to count; narrow the search, or use an SQL engine".into(),
            )),
            false => Ok(()),
        }
    }

    fn caution(&mut self, view: &View<'_>, values: &[Option<String>], has_rotated: bool) {
        for ((key, name), value) in self.by.keys.iter().zip(&self.by.names).zip(values) {
            let is_sealed = matches!(key, Key::Term(Term::Field(field)) if view.opened.is_none()
                && view.record.secure.iter().any(|(path, _)| *path == WHOLE || field.lies_within(path)));
            let caution = match value {
                None if is_sealed => "is sealed in some rows, which count as having no value",
                Some(value) if has_rotated && is_pseudonym(value) => {
                    "has a pseudonym for each key, so one value may count under several"
                }
                _ => continue,
            };
            self.cautions.insert(format!("`{name}` {caution}; reveal to count by its values."));
        }
    }

    /// Why some keys have no value in any row, or why the figures may mislead.
    pub fn notes(&self) -> Vec<String> {
        let is_blank = |place: &usize| self.groups.keys().all(|values| values[*place].is_none());
        let blank = (0..self.by.names.len()).filter(|_| !self.groups.is_empty()).filter(is_blank);
        let note = |place: usize| {
            format!("No row shows `{}`: it is sealed, or the events lack it.", self.by.names[place])
        };
        blank.map(note).chain(self.cautions.iter().cloned()).collect()
    }

    /// The groups, in the order of their times, and within that the largest first.
    pub fn finish(self) -> Vec<Group> {
        let mut groups: Vec<_> =
            self.groups.into_iter().map(|(values, count)| Group { values, count }).collect();
        let time = self.by.keys.iter().position(|key| matches!(key, Key::Time(_)));
        groups.sort_by_cached_key(|it| {
            (time.map(|place| it.values[place].clone()), Reverse(it.count))
        });
        groups
    }
}
