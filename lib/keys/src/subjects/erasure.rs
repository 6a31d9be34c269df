//! From the request for an erasure to the destruction of its keys.
//!
//! A request is bound to the keys that its subject had when it was first seen, so it acts once
//! however often its event comes by. It retires those keys at once. They are destroyed only when
//! the request is safely on record and they have passed the gate. Each step is safe to repeat.

use std::collections::BTreeSet;
use std::convert::Infallible;

use sealtrail_evidence::gate::{Cleared, Cover, Destructible, Gate, Verdict};
use sealtrail_schemas::hash::Hash;
use serde::{Deserialize, Serialize};

use super::{SubjectKey, Subjects};
use crate::secret::Secret;
use crate::{Digest, KeyError, is_subject_token};

/// Where and when an event was met. Times are UTC microseconds.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    /// The partition or file that it came from.
    pub origin: &'a str,
    /// Its place there.
    pub position: i64,
    /// Whether it came through Kafka.
    pub streamed: bool,
    /// Its own time, if it states one.
    pub time: Option<i64>,
    /// The present.
    pub now: i64,
}

/// The event that asked for an erasure.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Request {
    /// Its origin.
    pub origin: String,
    /// Its position.
    pub position: i64,
    /// Whether it came through Kafka.
    pub streamed: bool,
    /// Its own time.
    pub time: Option<i64>,
    /// Until when earlier events from other origins are erased with it.
    pub open_until: i64,
}

impl Request {
    fn follows(&self, event: &Arrival<'_>) -> bool {
        event.origin == self.origin && event.position <= self.position
    }

    fn is_open_to(&self, event: &Arrival<'_>) -> bool {
        // An assembler would not learn that an import has ended.
        event.now < self.open_until && (self.streamed || !event.streamed)
    }

    /// Whether it may take an event that lies here or further on, whatever that event's time.
    pub(super) fn may_take(&self, first: &Arrival<'_>) -> bool {
        self.follows(first) || self.is_open_to(first)
    }

    /// Whether an event of the same subject comes before this one, and so is erased with it.
    fn takes(&self, event: &Arrival<'_>) -> bool {
        let is_earlier = match event.time.zip(self.time) {
            Some((time, ours)) if time != ours => time < ours,
            _ => event.origin != self.origin,
        };
        self.follows(event) || (self.is_open_to(event) && is_earlier)
    }
}

/// The name of the request that an event or a command makes.
pub(super) fn request_id(identity: &[&[u8]]) -> String {
    hex::encode(&Hash::of(identity).0[..20])
}

/// An erasure that has been asked for and is not complete.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Due {
    /// Its object's name.
    #[serde(skip)]
    pub(super) id: String,
    /// The name of its subject.
    pub(super) name: String,
    /// The keys that go. The first is the one in its `erasure` row.
    pub tokens: Vec<String>,
    /// When it was asked for, in UTC microseconds.
    pub asked: i64,
    /// The event that asked, unless an operator did or that is not known.
    pub event: Option<Request>,
    /// Whether its `erasure` row has been seen in the archive. A hold may outlast that row.
    #[serde(default)]
    pub recorded: bool,
}

impl Due {
    /// An operator's erasure of these keys of a name. Nothing is stored yet.
    pub fn order(name: String, tokens: Vec<String>, now: i64) -> Self {
        let id = request_id(&[b"command", tokens.concat().as_bytes()]);
        Self { id, name, tokens, asked: now, event: None, recorded: false }
    }

    /// Whether it is one of format 1, which says no more than when it was asked for.
    pub fn is_bare(&self) -> bool {
        is_subject_token(&self.id)
    }
}

/// A row that keys have sealed.
#[derive(Clone)]
pub struct SealedRow {
    /// Its `timeStamp`, or the time that a rejected one states inside.
    pub time: i64,
    /// All its subjects, in any of their forms.
    pub subjects: Vec<String>,
}

/// The keys of one erasure, as the gate sees them.
pub struct Victim {
    due: Due,
    rows: Rows,
}

/// What is known of the rows that a victim has sealed.
enum Rows {
    /// They may be of any time, and if `are_shared`, of any other subject too.
    Unexamined { are_shared: bool },
    /// No hold takes in any but these.
    Examined(Vec<SealedRow>),
}

impl Victim {
    /// Keys that have sealed no row which a hold may cover, except these.
    pub fn with_rows(due: Due, rows: Vec<SealedRow>) -> Self {
        Self { due, rows: Rows::Examined(rows) }
    }
}

impl Destructible for Victim {
    type Error = Infallible;

    fn first_holder<'c>(&self, covers: &'c [Cover]) -> Result<Option<&'c Cover>, Infallible> {
        let Due { name, tokens, .. } = &self.due;
        let is_theirs =
            |held: &BTreeSet<String>| tokens.iter().chain([name]).any(|it| held.contains(it));
        let takes_a_row = |cover: &Cover| match &self.rows {
            Rows::Unexamined { are_shared } => *are_shared || cover.subject.is_none(),
            Rows::Examined(rows) => rows.iter().any(|row| cover.takes_row(row.time, &row.subjects)),
        };
        Ok(covers
            .iter()
            .find(|cover| cover.subject.as_ref().is_some_and(is_theirs) || takes_a_row(cover)))
    }
}

impl Subjects {
    /// The key of a pending erasure that takes this event in.
    pub(super) fn doomed_key(
        &self,
        name: &str,
        arrival: &Arrival<'_>,
    ) -> Result<Option<SubjectKey>, KeyError> {
        let takers = (self.pending.of(name))
            .filter(|due| due.event.as_ref().is_some_and(|request| request.takes(arrival)));
        let first = takers.min_by_key(|due| (due.asked, due.event.as_ref().map(|at| at.position)));
        first.map_or(Ok(None), |due| self.by_token(&due.tokens[0]))
    }

    /// Takes an event's request to erase its subject, and gives the key to seal that event with.
    /// `identity` is the digest of its canonical text, which is the same by whichever way it comes.
    pub fn request_erasure(
        &mut self,
        subject: &str,
        identity: Digest,
        arrival: &Arrival<'_>,
        open_until: i64,
    ) -> Result<SubjectKey, KeyError> {
        let name = self.name(subject);
        let id = request_id(&[&identity, name.as_bytes()]);
        // It is marked as done before it stops being due, so this order misses neither.
        let earlier = self.read_due(&id)?;
        if let Some(token) = self.shelf.text(&self.shelf.path("done", &id))? {
            return self.key_or_lost(token);
        }
        let asked = earlier.as_ref().map_or(arrival.now, |earlier| earlier.asked);
        let recorded = earlier.as_ref().is_some_and(|earlier| earlier.recorded);
        let is_elsewhere = |first: &Request| {
            first.streamed && (&*first.origin, first.position) != (arrival.origin, arrival.position)
        };
        // A copy further on must not take in the events between the two.
        if let Some(earlier) = earlier.as_ref().filter(|due| due.event.iter().any(is_elsewhere)) {
            return self.key_or_lost(earlier.tokens[0].clone());
        }
        let tokens = match (earlier, self.doomed_key(&name, arrival)?) {
            (Some(earlier), _) => earlier.tokens,
            (None, Some(doomed)) => vec![doomed.token],
            (None, None) => {
                let current = self.current_key(name.clone())?.token;
                let older = self.retired(&name)?.into_iter().filter(|token| *token != current);
                std::iter::once(current.clone()).chain(older).collect()
            }
        };
        let Arrival { origin, position, streamed, time, .. } = *arrival;
        let event = Request { origin: origin.to_owned(), position, streamed, time, open_until };
        let due = Due { id, name, tokens, asked, event: Some(event), recorded };
        self.store_due(&due)?;
        self.retire_for(&due.tokens, Some(&due.id))?;
        self.cache.remove(&due.name);
        let token = due.tokens[0].clone();
        self.pending.add(due);
        self.key_or_lost(token)
    }

    /// A row that is sealed with what this gives for a destroyed key is erased from the start.
    fn key_or_lost(&self, token: String) -> Result<SubjectKey, KeyError> {
        match self.by_token(&token)? {
            Some(key) => Ok(key),
            None => Ok(SubjectKey { secret: Secret::random()?, token }),
        }
    }

    /// Stores a request, so that whoever comes next can complete it.
    pub fn store_due(&self, due: &Due) -> Result<(), KeyError> {
        let text = serde_json::json!(due).to_string();
        self.shelf.vault.replace(&self.shelf.path("due", &due.id), text.as_bytes())
    }

    /// Notes that an erasure is on record and has to wait. It takes in no more events.
    pub fn defer(&self, mut due: Due, now: i64) -> Result<(), KeyError> {
        let Some(request) = &mut due.event else { return Ok(()) };
        if due.recorded && request.open_until <= now {
            return Ok(());
        }
        (request.open_until, due.recorded) = (request.open_until.min(now), true);
        self.store_due(&due)
    }

    /// Stops keys from sealing new events. They still open their rows, and are found by their subject.
    pub fn retire(&self, tokens: &[String]) -> Result<(), KeyError> {
        self.retire_for(tokens, None)
    }

    fn retire_for(&self, tokens: &[String], due: Option<&str>) -> Result<(), KeyError> {
        for token in tokens {
            let Some(name) = self.shelf.name_of(token)? else { continue };
            let mut retired = self.retired(&name)?;
            if !retired.contains(token) {
                retired.push(token.clone());
                self.shelf
                    .vault
                    .replace(&self.shelf.path("retired", &name), retired.join("\n").as_bytes())?;
            }
            let by_name = self.shelf.path("names", &name);
            if self.shelf.read(&by_name)?.is_some_and(|(key, _)| key.token == *token) {
                self.shelf.vault.delete(&by_name)?;
            }
        }
        self.shelf.announce(tokens, due)
    }

    /// Destroys the keys. There is no way back.
    pub fn destroy(&self, victim: &Cleared<Victim>) -> Result<(), KeyError> {
        let Due { id, name, tokens, event, .. } = &victim.due;
        // Nobody must start to seal with a key once it is gone.
        self.retire(tokens)?;
        for kind in ["tokens", "shared"] {
            tokens.iter().try_for_each(|it| self.shelf.vault.delete(&self.shelf.path(kind, it)))?;
        }
        if !name.is_empty() {
            let (mut left, path) = (self.retired(name)?, self.shelf.path("retired", name));
            left.retain(|token| !tokens.contains(token));
            match left.is_empty() {
                true => self.shelf.vault.delete(&path)?,
                false => self.shelf.vault.replace(&path, left.join("\n").as_bytes())?,
            }
        }
        if event.is_some() {
            self.shelf.vault.replace(&self.shelf.path("done", id), tokens[0].as_bytes())?;
        }
        self.shelf.vault.delete(&self.shelf.path("due", id))
    }

    /// Carries out an erasure that is on record, and says whether the holds let it.
    pub fn carry_out(&mut self, due: &Due, gate: &Gate) -> Result<bool, KeyError> {
        let passes = |gate: &Gate, are_shared| {
            let Ok(verdict) =
                gate.pass(Victim { due: due.clone(), rows: Rows::Unexamined { are_shared } });
            verdict
        };
        if let Verdict::Held(_) = passes(gate, false) {
            return Ok(false);
        }
        // A hold may have been placed while the erasures before this one were carried out.
        let are_shared = self.is_shared(&due.tokens)?;
        match self.shelf.gate()?.as_ref().map(|gate| passes(gate, are_shared)) {
            Some(Verdict::Clear(victim)) => {
                self.destroy(&victim)?;
                self.pending.remove(&due.id);
                Ok(true)
            }
            Some(Verdict::Held(_)) | None => Ok(false),
        }
    }
}
