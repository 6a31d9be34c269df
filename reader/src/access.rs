//! The record of who looked at what, and the one way to show what is sealed.

use std::collections::HashSet;

use jiff::Timestamp;
use sealtrail_keys::{KeyError, Pseudonymizer, is_erasable};
use sealtrail_profile::Profile;
use sealtrail_schemas::record::{Kind, Record};
use sealtrail_schemas::time;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::store::StoreError;
use serde_json::{Map, Value, json};

use crate::query::{Filter, Row};
use crate::revealer::Lid;
use crate::{ReadingKeys, Revealer, View};

/// A reveal that opens more subjects than this takes several events.
const SUBJECTS_AN_EVENT: usize = 2000;
/// Past this, a subject may be put on record a second time.
const MOST_REMEMBERED: usize = 500_000;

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
    /// Where they looked.
    pub trails: &'a [String],
    /// What for.
    pub filter: &'a Filter,
    /// Why, in their own words.
    pub reason: Option<&'a str>,
}

/// Where accesses are recorded.
pub trait AccessLog: Send + Sync {
    /// Stores events of the `access` profile. With `wait`, they are durable when this returns.
    fn store(&self, events: &[Value], wait: bool) -> Result<(), String>;
}

fn try_to_store(log: &dyn AccessLog, event: Value, wait: bool) {
    if let Err(reason) = log.store(&[event], wait) {
        tracing::warn!("a search was not recorded: {reason}");
    }
}

impl Access<'_> {
    /// Records a search, which goes ahead even if that fails.
    pub fn search(&self, log: &dyn AccessLog, wait: bool) {
        try_to_store(log, self.event(Action::Search, "allowed"), wait);
    }

    /// Records that they lacked the right.
    pub fn refuse(&self, log: &dyn AccessLog, action: Action) {
        try_to_store(log, self.event(action, "refused"), false);
    }

    /// Begins a reveal. It is recorded once its first rows are known.
    pub fn reveal<'a>(
        &self,
        log: &'a dyn AccessLog,
        keys: &ReadingKeys,
    ) -> Result<Reveal<'a>, ArchiveError> {
        if keys.needs_reason && self.reason.is_none_or(|reason| reason.trim().is_empty()) {
            self.refuse(log, Action::Reveal);
            let text = "the settings require a reason for every reveal; give one";
            return Err(ArchiveError::Refused(text.into()));
        }
        let mut event = self.event(Action::Reveal, "allowed");
        event["look"] = uuid::Uuid::now_v7().to_string().into();
        let (revealer, named) = (Revealer::unrecorded(keys), HashSet::new());
        let mut reveal = Reveal { event, log, revealer, named, is_recorded: false, unread: None };
        // It will name no subject, so there is nothing to wait for.
        if self.trails.iter().all(|trail| *trail == keys.access_trail) {
            reveal.record(&[])?;
        }
        Ok(reveal)
    }

    fn event(&self, action: Action, outcome: &str) -> Value {
        let Filter { kinds, from, to, values, conditions, related } = self.filter;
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
        if !conditions.is_empty() {
            let written = conditions.iter().map(|it| format!("{}={}", it.term, it.pattern));
            filter.insert("where".into(), written.collect());
        }
        filter.extend(related.then(|| ("related".to_owned(), true.into())));
        let times = [("from", from), ("to", to)].into_iter();
        filter.extend(
            times.filter_map(|(name, micros)| {
                Some((name.to_owned(), time::format((*micros)?).into()))
            }),
        );
        let mut event = json!({
            "time": Timestamp::now(),
            "action": if action == Action::Reveal { "reveal" } else { "search" },
            "outcome": outcome,
            "who": self.who,
            "via": self.via,
            "trails": self.trails,
            "filter": filter,
        });
        self.reason.into_iter().for_each(|reason| event["reason"] = reason.into());
        event
    }
}

/// A reveal under way. It opens no row before that row's subject is on record.
pub struct Reveal<'a> {
    event: Value,
    log: &'a dyn AccessLog,
    revealer: Revealer,
    /// The subjects that are on record.
    named: HashSet<String>,
    is_recorded: bool,
    /// Why it could not tell whom some rejected message is about.
    pub(crate) unread: Option<String>,
}

impl Reveal<'_> {
    /// Opens a row only to see whether it matches. The search is on record by then, and the row's subject is not.
    pub(crate) fn peek<'r>(&mut self, row: &'r Row) -> Result<View<'r>, ArchiveError> {
        self.put_on_record(&[])?;
        View::opened(row, &mut self.revealer)
    }

    /// Gets ready to peek at these rows.
    pub(crate) fn fetch_keys(&mut self, rows: &[Row]) -> Result<(), ArchiveError> {
        Ok(self.revealer.fetch_keys(rows)?)
    }

    /// Like [`Reveal::peek`], for the plain subjects that a rejected row may hide.
    pub(crate) fn peek_at_subjects(
        &mut self,
        row: &Row,
        profile: &Profile,
    ) -> Result<Vec<String>, ArchiveError> {
        self.put_on_record(&[])?;
        Ok(self.subjects_inside(&row.place.trail, profile, &View::sealed(row)?.record)?)
    }

    /// A reader has no intake key and may have no registry, which is no reason to show nothing.
    fn subjects_inside(
        &mut self,
        trail: &str,
        profile: &Profile,
        record: &Record<'_>,
    ) -> Result<Vec<String>, KeyError> {
        match self.revealer.inside(trail, profile, record) {
            Err(KeyError::Unread(why)) => {
                self.unread = Some(why);
                Ok(Vec::new())
            }
            inside => Ok(inside?.subjects()),
        }
    }

    /// What opens each of some rows, once their subjects are on record.
    pub(crate) fn lids(&mut self, rows: &[Row]) -> Result<Vec<Lid>, ArchiveError> {
        self.put_on_record(rows)?;
        let lid =
            |row: &Row| Ok(self.revealer.lid(&row.place.trail, &View::sealed(row)?.record)?);
        rows.iter().map(lid).collect()
    }

    pub(crate) fn put_on_record(&mut self, rows: &[Row]) -> Result<(), ArchiveError> {
        let (mut new, mut seen) = (Vec::new(), HashSet::new());
        self.revealer.fetch_keys(rows)?;
        for row in rows {
            let subjects = self.subjects_of(&row.place.trail, &View::sealed(row)?.record)?;
            new.extend(
                subjects
                    .into_iter()
                    .filter(|it| !self.named.contains(it) && seen.insert(it.clone())),
            );
        }
        if !(new.is_empty() && self.is_recorded) {
            self.record(&new)?;
        }
        if self.named.len() > MOST_REMEMBERED {
            self.named.clear();
        }
        self.named.extend(new);
        Ok(())
    }

    /// The subjects that opening a record would show, in their stored forms.
    fn subjects_of(
        &mut self,
        trail: &str,
        record: &Record<'_>,
    ) -> Result<Vec<String>, ArchiveError> {
        let names_nobody = record.kind == Kind::System || trail == self.revealer.keys.access_trail;
        if names_nobody || self.revealer.is_erased(trail, record)? {
            return Ok(Vec::new());
        }
        let mut subjects = record.subjects();
        let profile =
            (record.kind == Kind::Rejected).then(|| self.revealer.keys.profile(trail)).flatten();
        let Some(profile) = profile else { return Ok(subjects) };
        for plain in self.subjects_inside(trail, &profile, record)? {
            if is_erasable(record) {
                let keys = self.revealer.keys.subjects(trail)?;
                subjects.extend(keys.tokens(&keys.name(&plain))?.pop());
            } else {
                subjects.extend(
                    Pseudonymizer::every_pseudonym(&self.revealer.keys.keyring, trail, &plain)?
                        .pop(),
                );
            }
        }
        Ok(subjects)
    }

    fn record(&mut self, subjects: &[String]) -> Result<(), ArchiveError> {
        let naming = |subjects: &[String]| {
            let mut event = self.event.clone();
            event["opened"] = json!(subjects);
            event
        };
        let mut events: Vec<_> = subjects.chunks(SUBJECTS_AN_EVENT).map(naming).collect();
        events.extend(subjects.is_empty().then(|| self.event.clone()));
        self.is_recorded = true;
        self.log.store(&events, true).map_err(|reason| {
            StoreError::Failed(format!("nothing is revealed that cannot be recorded: {reason}"))
                .into()
        })
    }
}

impl Drop for Reveal<'_> {
    /// One that ended before it opened anything was still an attempt.
    fn drop(&mut self) {
        if !self.is_recorded {
            try_to_store(self.log, self.event.take(), false);
        }
    }
}

/// Gives `visit` the view of each row, opened if there is a reveal.
pub fn show<E: From<ArchiveError>>(
    rows: &[Row],
    reveal: Option<&mut Reveal<'_>>,
    mut visit: impl FnMut(&Row, &View<'_>) -> Result<(), E>,
) -> Result<(), E> {
    match reveal {
        Some(reveal) => {
            reveal.put_on_record(rows)?;
            rows.iter().try_for_each(|row| visit(row, &View::opened(row, &mut reveal.revealer)?))
        }
        None => rows.iter().try_for_each(|row| visit(row, &View::sealed(row)?)),
    }
}
