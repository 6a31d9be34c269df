//! What a person asks for, and what that means in one trail's columns.

use std::ops::RangeInclusive;
use std::sync::Arc;

use sealtrail_archiver::segment::Leaf;
use sealtrail_keys::KeyError;
use sealtrail_schemas::profile::{Column, Profile};
use sealtrail_schemas::record::{Kind, Record};

use crate::ReadingKeys;

/// A question. Every part that is set must match.
#[derive(Debug, Clone, Default)]
pub struct Filter {
    /// The kinds of row; all, if empty.
    pub kinds: Vec<Kind>,
    /// The earliest `timeStamp`.
    pub from: Option<i64>,
    /// The first `timeStamp` that is too late.
    pub to: Option<i64>,
    /// Columns and their values. A column that is named twice may have either value.
    pub values: Vec<(Column, String)>,
}

/// A filter, made exact for one trail.
#[derive(Debug, Clone)]
pub struct Search {
    /// The trail.
    pub trail: Arc<str>,
    /// The times.
    pub times: RangeInclusive<i64>,
    /// Columns and the values that each may have, the most telling column first.
    pub tests: Vec<(Leaf, Vec<String>)>,
}

impl Filter {
    /// Makes it exact. A plain actor or subject matches both itself and its pseudonyms.
    pub fn search(
        &self,
        trail: &str,
        profile: Option<&Profile>,
        keys: &ReadingKeys,
    ) -> Result<Search, KeyError> {
        let mut tests = Vec::new();
        for (column, leaf) in [
            (Column::Id, Leaf::Id),
            (Column::CorrelationId, Leaf::CorrelationId),
            (Column::Subject, Leaf::Subject),
            (Column::Resource, Leaf::Resource),
            (Column::Actor, Leaf::Actor),
            (Column::Type, Leaf::Type),
            (Column::Action, Leaf::Action),
            (Column::Outcome, Leaf::Outcome),
            (Column::Source, Leaf::Source),
        ] {
            let mut wanted = Vec::new();
            for (_, value) in self.values.iter().filter(|(named, _)| *named == column) {
                match column {
                    Column::Actor | Column::Subject => {
                        wanted.extend(keys.stored_forms(trail, profile, column, value)?)
                    }
                    _ => wanted.push(value.clone()),
                }
            }
            tests.extend((!wanted.is_empty()).then_some((leaf, wanted)));
        }
        if !self.kinds.is_empty() {
            tests
                .push((Leaf::Kind, self.kinds.iter().map(|kind| kind.name().to_owned()).collect()));
        }
        let times =
            self.from.unwrap_or(i64::MIN)..=self.to.map_or(i64::MAX, |to| to.saturating_sub(1));
        Ok(Search { trail: trail.into(), times, tests })
    }
}

impl Search {
    /// Whether a record matches.
    pub fn matches(&self, record: &Record<'_>) -> bool {
        let value = |leaf| match leaf {
            Leaf::Id => Some(record.id),
            Leaf::Kind => Some(record.kind.name()),
            Leaf::CorrelationId => Some(record.correlation_id),
            Leaf::Type => record.event_type,
            Leaf::Action => record.action,
            Leaf::Outcome => record.outcome,
            Leaf::Source => record.source,
            Leaf::Resource => record.resource,
            Leaf::Actor => record.actor,
            Leaf::Subject => record.subject,
            Leaf::ReplayOf => record.replay_of,
            _ => None,
        };
        self.times.contains(&record.time_stamp)
            && self
                .tests
                .iter()
                .all(|(leaf, wanted)| wanted.iter().any(|text| Some(text.as_str()) == value(*leaf)))
    }

    /// Leaves out the times that come before this one, in this direction.
    pub fn resume_at(&mut self, time: i64, order: super::Order) {
        let (start, end) = (*self.times.start(), *self.times.end());
        self.times = if order == super::Order::OldestFirst {
            start.max(time)..=end
        } else {
            start..=end.min(time)
        };
    }

    /// Whether any time in this range can match.
    pub(super) fn overlaps(&self, (earliest, latest): (i64, i64)) -> bool {
        earliest <= *self.times.end() && latest >= *self.times.start()
    }
}
