//! The record's plain columns, and its further people.

use sealtrail_schemas::limits::COLUMN_BYTES;
use sealtrail_schemas::others::Others;
use serde::Deserialize;

use super::feed::{Feed, Showing};
use super::index::Event;
use super::rules::Rules;
use super::spec::ColumnSources;
use super::{Mistake, Pseudonyms, Rejection};
use crate::json::Value;

/// A column that a profile fills.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs, reason = "the record's own fields")]
pub enum Column {
    Id,
    CorrelationId,
    Type,
    Action,
    Outcome,
    Source,
    Resource,
    Actor,
    Subject,
}

impl Column {
    /// Every column, in the record's order.
    pub const ALL: [Self; 9] = [
        Self::Id,
        Self::CorrelationId,
        Self::Type,
        Self::Action,
        Self::Outcome,
        Self::Source,
        Self::Resource,
        Self::Actor,
        Self::Subject,
    ];

    /// Its name in the record.
    pub fn name(self) -> &'static str {
        [
            "id",
            "correlationID",
            "type",
            "action",
            "outcome",
            "source",
            "resource",
            "actor",
            "subject",
        ][self as usize]
    }

    /// The one with this name.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|column| column.name() == name)
    }

    /// Its value in a record.
    pub fn of<'a>(self, record: &sealtrail_schemas::record::Record<'a>) -> Option<&'a str> {
        match self {
            Self::Id => Some(record.id),
            Self::CorrelationId => Some(record.correlation_id),
            Self::Type => record.event_type,
            Self::Action => record.action,
            Self::Outcome => record.outcome,
            Self::Source => record.source,
            Self::Resource => record.resource,
            Self::Actor => record.actor,
            Self::Subject => record.subject,
        }
    }

    /// Whether it names someone.
    pub fn is_person(self) -> bool {
        matches!(self, Self::Actor | Self::Subject)
    }
}

/// A key of `[columns]`. The first nine are the columns, in their order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Slot {
    Id,
    #[serde(rename = "correlationID")]
    CorrelationId,
    Type,
    Action,
    Outcome,
    Source,
    Resource,
    Actor,
    Subject,
    Actors,
    Subjects,
    Links,
}

impl Slot {
    /// The column whose rules its values follow.
    fn column(self) -> Column {
        match self {
            Self::Actors => Column::Actor,
            Self::Subjects | Self::Links => Column::Subject,
            _ => Column::ALL[self as usize],
        }
    }
}

pub(super) struct Columns([Vec<Feed>; Slot::Links as usize + 1]);

fn cut(value: &mut String) {
    value.truncate(value.floor_char_boundary(COLUMN_BYTES));
}

impl Columns {
    /// `rules` has those of `[fields]`, and then those of each case.
    pub fn compile(sources: ColumnSources, rules: &[Rules]) -> Result<Self, Mistake> {
        let mut columns = Self(Default::default());
        for (slot, sources) in sources {
            let place = sources.span();
            for source in sources.into_inner().0 {
                let feed = Feed::new(slot.column(), source.0, rules);
                columns.0[slot as usize].push(feed.map_err(|message| (place.clone(), message))?);
            }
        }
        Ok(columns)
    }

    /// The feeds of which every value counts.
    fn plural(&self, column: Column) -> &[Feed] {
        match column {
            Column::Actor => &self.0[Slot::Actors as usize],
            Column::Subject => &self.0[Slot::Subjects as usize],
            _ => &[],
        }
    }

    pub fn fill(
        &self,
        event: &Event<'_>,
        showing: Showing<'_>,
        values: &mut [String; Column::ALL.len()],
    ) -> Result<Others, Rejection> {
        for (feeds, out) in self.0.iter().zip(values.iter_mut()) {
            out.clear();
            feeds.iter().any(|feed| feed.first(event, |found| feed.show(found, showing, out)));
        }
        // Cutting an id short could make two events one.
        if values[Column::Id as usize].len() > COLUMN_BYTES {
            return Err(Rejection::long_id());
        }
        values.iter_mut().for_each(cut);
        let mut further = |column: Column| {
            further(self.plural(column), event, showing, &mut values[column as usize])
        };
        let (actors, subjects) = (further(Column::Actor), further(Column::Subject));
        Ok(Others {
            actors,
            subjects,
            links: self.links(event, showing, &values[Column::Subject as usize]),
        })
    }

    #[inline]
    fn links(&self, event: &Event<'_>, showing: Showing<'_>, subject: &str) -> Vec<String> {
        let mut links = Vec::new();
        for feed in &self.0[Slot::Links as usize] {
            feed.each(event, |found| {
                let mut link = String::new();
                // What it points to may be erasable, so this is never in clear.
                showing.pseudonyms.write(&feed.plain(found), &mut link);
                links.extend((link != subject).then_some(link));
            });
        }
        links.sort_unstable();
        links.dedup();
        links
    }

    pub fn is_fed(&self, column: Column) -> bool {
        !(self.0[column as usize].is_empty() && self.plural(column).is_empty())
    }

    /// That of the column comes first.
    pub fn plain_values(&self, column: Column, event: Value<'_>) -> Vec<String> {
        let (event, mut values) = (&Event::unindexed(event), Vec::new());
        let feeds = &self.0[column as usize];
        feeds
            .iter()
            .any(|feed| feed.first(event, |found| values.push(feed.plain(found).into_owned())));
        for feed in self.plural(column) {
            if values.is_empty() || !feed.is_fallback() {
                feed.each(event, |found| values.push(feed.plain(found).into_owned()));
            }
        }
        let mut rest = values.split_off(values.len().min(1));
        rest.sort_unstable();
        rest.dedup();
        rest.retain(|value| *value != values[0]);
        values.append(&mut rest);
        values
    }

    fn feeds(&self, column: Column) -> impl Iterator<Item = &Feed> {
        self.0[column as usize].iter().chain(self.plural(column))
    }

    pub fn spellings(&self, column: Column, value: &str) -> Vec<String> {
        let mut forms = vec![value.to_owned()];
        self.feeds(column).for_each(|feed| feed.spellings(value, &mut forms));
        forms.sort();
        forms.dedup();
        forms
    }

    pub fn shown_forms(
        &self,
        column: Column,
        value: &str,
        pseudonyms: &dyn Pseudonyms,
    ) -> Vec<String> {
        self.feeds(column).flat_map(|feed| feed.shown_forms(value, pseudonyms)).collect()
    }
}

/// Every value of these feeds but that of the column, which the first becomes if it has none.
#[inline]
fn further(
    feeds: &[Feed],
    event: &Event<'_>,
    showing: Showing<'_>,
    column: &mut String,
) -> Vec<String> {
    let mut values = Vec::new();
    for feed in feeds {
        if feed.is_fallback() && !column.is_empty() {
            continue;
        }
        feed.each(event, |found| {
            let mut value = String::new();
            feed.show(found, showing, &mut value);
            cut(&mut value);
            if column.is_empty() { *column = value } else { values.push(value) }
        });
    }
    values.retain(|value| value != column);
    values.sort_unstable();
    values.dedup();
    values
}
