//! The record of who looked at what.

use jiff::Timestamp;
use sealtrail_schemas::time;
use serde_json::{Map, Value, json};

use crate::query::Filter;

/// A kind of look into the archive.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Only what is in clear was seen.
    Search,
    /// Sealed values were opened.
    Reveal,
}

/// One look, or one attempt at it.
pub struct Access<'a> {
    /// The user or client.
    pub who: &'a str,
    /// The command or route.
    pub via: &'a str,
    /// What kind of look.
    pub action: Action,
    /// Whether they had the right.
    pub allowed: bool,
    /// Where they looked.
    pub trails: &'a [String],
    /// What for.
    pub filter: &'a Filter,
    /// Why, in their own words.
    pub reason: Option<&'a str>,
}

/// Where accesses are recorded.
pub trait AccessLog: Send + Sync {
    /// Stores an event of the `access` profile. With `wait`, it is durable when this returns.
    fn store(&self, event: &Value, wait: bool) -> Result<(), String>;
}

impl Access<'_> {
    /// Records it. Only a reveal waits for that, and only a reveal fails with it.
    pub fn record(&self, log: &dyn AccessLog) -> Result<(), String> {
        let is_reveal = self.action == Action::Reveal && self.allowed;
        match log.store(&self.event(), is_reveal) {
            Err(reason) if is_reveal => {
                Err(format!("nothing is revealed, because the reveal cannot be recorded: {reason}"))
            }
            stored => {
                stored
                    .unwrap_or_else(|reason| tracing::warn!("a search was not recorded: {reason}"));
                Ok(())
            }
        }
    }

    fn event(&self) -> Value {
        let Filter { kinds, from, to, values } = self.filter;
        let mut filter = Map::new();
        let kinds = kinds.iter().map(|kind| ("kind", kind.name()));
        for (name, value) in
            values.iter().map(|(column, value)| (column.name(), value.as_str())).chain(kinds)
        {
            filter
                .entry(name)
                .or_insert(json!([]))
                .as_array_mut()
                .into_iter()
                .for_each(|list| list.push(value.into()));
        }
        let times = [("from", from), ("to", to)].into_iter();
        filter.extend(
            times.filter_map(|(name, micros)| {
                Some((name.to_owned(), time::format((*micros)?).into()))
            }),
        );
        let mut event = json!({
            "time": Timestamp::now(),
            "action": if self.action == Action::Reveal { "reveal" } else { "search" },
            "outcome": if self.allowed { "allowed" } else { "refused" },
            "who": self.who,
            "via": self.via,
            "trails": self.trails,
            "filter": filter,
        });
        self.reason.into_iter().for_each(|reason| event["reason"] = reason.into());
        event
    }
}
