//! What a person can ask about a stored row: a column, or a field of its event.

use std::fmt;
use std::str::FromStr;

use sealtrail_schemas::record::Record;
use serde::Deserialize;

use super::index::Event;
use super::{Column, Field, Profile};
use crate::json::Value;

/// A column by its name, or a field by its path. A dot before a column's name makes it a path.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub enum Term {
    /// A column.
    Column(Column),
    /// A field.
    Field(Field),
}

impl FromStr for Term {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match Column::named(text) {
            Some(column) => Ok(Self::Column(column)),
            None => text.strip_prefix('.').unwrap_or(text).to_owned().try_into().map(Self::Field),
        }
    }
}

impl TryFrom<String> for Term {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Column(column) => f.write_str(column.name()),
            Self::Field(field) if Column::named(&field.to_string()).is_some() => {
                write!(f, ".{field}")
            }
            Self::Field(field) => field.fmt(f),
        }
    }
}

impl fmt::Debug for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Field {
    /// Its texts, numbers and booleans in an event.
    pub fn values(&self, event: Value<'_>) -> Vec<String> {
        let mut values = Vec::new();
        self.any(&Event::unindexed(event), |value| {
            values.extend(value.text().map(Into::into));
            false
        });
        values
    }

    /// Whether it may lie in the sealed value that has this path.
    pub fn lies_within(&self, sealed: &str) -> bool {
        let mut pieces = sealed.split('[');
        let first = pieces.next().unwrap_or_default();
        let rest = pieces.map(|piece| piece.split_once(']').map_or(piece, |(_, rest)| rest));
        let sealed = [first].into_iter().chain(rest).collect::<String>().replace('\\', "") + ".";
        let own: String = self.steps().flat_map(|(path, _)| [path, "."]).collect();
        own.starts_with(&sealed) || (self.any_key && sealed.starts_with(&own))
    }
}

/// A row, as far as someone can see it.
#[derive(Clone, Copy)]
pub struct Seen<'a> {
    /// Its record.
    pub record: &'a Record<'a>,
    /// Its event, where that has been put together.
    pub event: Option<Value<'a>>,
    /// If it is revealed, the profile that tells who its people are.
    pub revealed_by: Option<&'a Profile>,
}

impl Seen<'_> {
    /// A term's values. Those of a revealed row are plain.
    pub fn values(&self, term: &Term) -> Vec<String> {
        match term {
            Term::Field(field) => self.event.map_or(Vec::new(), |event| field.values(event)),
            Term::Column(column) => {
                let shown = column.of(self.record).map(str::to_owned);
                let revealed = self.revealed_by.zip(self.event).filter(|_| column.is_person());
                let plain = revealed.and_then(|(profile, event)| {
                    profile.plain_values(*column, event).into_iter().next()
                });
                plain.or(shown).into_iter().collect()
            }
        }
    }
}
