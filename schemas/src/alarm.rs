//! Alarm rules, and the messages that they raise. An alarm holds only what is in clear in a record.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::profile::Condition;
use crate::record::Record;
use crate::retention::Period;
use crate::time;

/// An operator's rule.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AlarmRule {
    /// Its name in alarms.
    pub name: String,
    /// The events that it matches, by their own fields.
    pub when: Condition,
    /// How many matches of one actor it takes.
    pub threshold: Option<NonZeroU32>,
    /// Within how long, by the events' own times.
    pub within: Option<Period>,
}

/// A message on an alarms topic.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Alarm {
    /// The same on every delivery.
    pub id: String,
    /// The rule's name, or the type of an incident.
    pub rule: String,
    /// The trail.
    pub trail: String,
    /// When it happened, in RFC 3339.
    pub time: String,
    /// How many events it took.
    pub count: u32,
    /// The plain columns of the last of them, or the details of the incident.
    pub details: Value,
}

/// A match of a rule with a threshold. Those of all partitions meet on one topic to be counted.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Hit {
    /// What to raise if this is the one that reaches `alarm.count`.
    pub alarm: Alarm,
    /// The event's time, in UTC microseconds.
    pub at: i64,
    /// The length of the window, in microseconds.
    pub within: i64,
}

impl AlarmRule {
    /// Whether its matches must be counted.
    pub fn counts(&self) -> bool {
        self.threshold.is_some_and(|threshold| threshold.get() > 1)
    }

    /// The message for a record that it matched: a [`Hit`] if it counts, and otherwise an [`Alarm`].
    pub fn message(&self, trail: &str, record: &Record<'_>) -> String {
        let alarm = Alarm {
            id: format!("{trail}/{}/{}-{}", self.name, record.origin, record.position),
            rule: self.name.clone(),
            trail: trail.to_owned(),
            time: time::format(record.time_stamp),
            count: self.threshold.map_or(1, NonZeroU32::get),
            details: json!({
                "id": record.id,
                "correlationID": record.correlation_id,
                "type": record.event_type,
                "action": record.action,
                "outcome": record.outcome,
                "source": record.source,
                "resource": record.resource,
                "actor": record.actor,
                "subject": record.subject,
            }),
        };
        let within = self.within.map_or(0, |period| period.length().as_micros() as i64);
        if self.counts() {
            json!(Hit { alarm, at: record.time_stamp, within })
        } else {
            json!(alarm)
        }
        .to_string()
    }
}
