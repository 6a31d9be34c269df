//! Opening records with a reader's keys.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use sealtrail_door::Door;
use sealtrail_keys::{KeyError, Opened, Opener, RecordKey, SubjectKey, is_erasable};
use sealtrail_profile::{Intake, NoKeys, Profile, Reading, restore};
use sealtrail_schemas::raw::Raw;
use sealtrail_schemas::record::{Kind, Record};

use crate::ReadingKeys;
use crate::query::Row;

const MOST_CACHED_SUBJECTS: usize = 100_000;

/// Opens sealed values. It caches subject keys, so make a new one for each request.
pub struct Revealer {
    pub(crate) keys: ReadingKeys,
    openers: HashMap<String, Opener>,
    doors: HashMap<String, Door>,
    /// By token; `None` once erased.
    subjects: HashMap<String, Option<SubjectKey>>,
}

/// What keeps a record closed.
pub(crate) enum Lid {
    /// Nothing in it is sealed.
    None,
    Key(RecordKey),
    /// The key of one of its subjects is gone.
    Erased,
}

/// A row's content, as one profile reads it.
pub struct Inside<'p> {
    profile: &'p Profile,
    /// `None` if it has been erased, or its columns say it all.
    content: Option<Vec<u8>>,
}

impl Inside<'_> {
    /// The plain subjects that can be made out.
    pub fn subjects(&self) -> Vec<String> {
        let subjects = |content| Intake::default().subjects(self.profile, content);
        self.content.as_deref().map_or(Vec::new(), subjects)
    }

    /// The time that it would have, if the profile takes it for an event.
    pub fn time(&self) -> Option<i64> {
        let (mut intake, mut reading) = (Intake::default(), Reading::default());
        let read = intake.read(self.profile, self.content.as_ref()?, &NoKeys, &mut reading);
        reading.time_stamp.filter(|_| matches!(read, Ok(Some(_))))
    }
}

impl Revealer {
    /// One for work that shows nobody an archived value. Anything else takes a [`crate::access::Reveal`].
    pub fn unrecorded(keys: &ReadingKeys) -> Self {
        let (openers, doors, subjects) = Default::default();
        Self { keys: keys.clone(), openers, doors, subjects }
    }

    /// Gets the subject keys of some rows, many at a time. Otherwise each is fetched when it is needed.
    pub fn fetch_keys(&mut self, rows: &[Row]) -> Result<(), KeyError> {
        if self.subjects.len() + rows.len() > MOST_CACHED_SUBJECTS {
            self.subjects.clear();
        }
        for (trail, mut tokens) in tokens(rows) {
            tokens.retain(|token| !self.subjects.contains_key(token));
            let keys = self.keys.subjects(trail)?.by_tokens(&tokens)?;
            self.subjects.extend(tokens.into_iter().zip(keys));
        }
        Ok(())
    }

    /// The keys of an erasable record's subjects, or `None` if any has been erased.
    fn keys_of(
        &mut self,
        trail: &str,
        record: &Record<'_>,
    ) -> Result<Option<Vec<SubjectKey>>, KeyError> {
        let mut keys = Vec::new();
        for token in if is_erasable(record) { record.subjects() } else { Vec::new() } {
            if self.subjects.len() >= MOST_CACHED_SUBJECTS {
                self.subjects.clear();
            }
            let key = match self.subjects.entry(token) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    let key = self.keys.subjects(trail)?.by_token(new.key())?;
                    new.insert(key)
                }
            };
            let Some(key) = key else { return Ok(None) };
            keys.push(key.clone());
        }
        Ok(Some(keys))
    }

    /// Whether one of a record's subjects has been erased.
    pub fn is_erased(&mut self, trail: &str, record: &Record<'_>) -> Result<bool, KeyError> {
        Ok(self.keys_of(trail, record)?.is_none())
    }

    /// Opens a record, unless one of its subjects has been erased.
    pub fn open<'r>(
        &mut self,
        trail: &str,
        record: &Record<'r>,
    ) -> Result<Option<Opened<'r>>, KeyError> {
        match self.lid(trail, record)? {
            Lid::None => Ok(Some(Vec::new())),
            Lid::Key(key) => key.open(trail, record).map(Some),
            Lid::Erased => Ok(None),
        }
    }

    /// What it takes to open a record.
    pub(crate) fn lid(&mut self, trail: &str, record: &Record<'_>) -> Result<Lid, KeyError> {
        let Some(keys) = self.keys_of(trail, record)? else { return Ok(Lid::Erased) };
        let key = keys.split_first().map(|(first, further)| first.joined(further));
        let opener = self.openers.entry(trail.to_owned()).or_insert_with(|| Opener::new(trail));
        Ok(opener.key_of(&self.keys.keyring, key.as_ref(), record)?.map_or(Lid::None, Lid::Key))
    }

    /// The message of a rejected row, without the frame of a raw topic, unless it has been erased.
    fn message(&mut self, trail: &str, record: &Record<'_>) -> Result<Option<Vec<u8>>, KeyError> {
        let message = self.open(trail, record)?.and_then(|mut opened| opened.pop());
        Ok(message.map(|(_, it)| Raw::unframed(&it).to_vec()))
    }

    /// What a row was made from, as far as it was kept: its event, or the message that was rejected.
    /// `None` if it has been erased.
    pub fn content(
        &mut self,
        trail: &str,
        record: &Record<'_>,
    ) -> Result<Option<Vec<u8>>, KeyError> {
        if record.kind == Kind::Rejected {
            return self.message(trail, record);
        }
        let Some(opened) = self.open(trail, record)? else { return Ok(None) };
        let texts =
            opened.iter().map(|(path, text)| (*path, str::from_utf8(text).unwrap_or("null")));
        let event = restore::event(record, &texts.collect::<Vec<_>>());
        Ok(Some(event.map_err(|_| KeyError::DoesNotOpen)?.into_bytes()))
    }

    /// What a row which was rejected, or which another profile made, holds beyond its columns.
    pub fn inside<'p>(
        &mut self,
        trail: &str,
        profile: &'p Profile,
        record: &Record<'_>,
    ) -> Result<Inside<'p>, KeyError> {
        let content = may_hide_subjects(record, profile).then(|| self.content(trail, record));
        let content = match content.transpose()?.flatten() {
            // An assembler stores a message as it came, if it cannot unseal or decode it.
            Some(message) if record.kind == Kind::Rejected && Door::may_unwrap(&message) => {
                let plain = self.through_door(trail, &message);
                Some(plain.map_err(|error| KeyError::Unread(error.to_string()))?)
            }
            content => content,
        };
        Ok(Inside { profile, content })
    }

    fn through_door(&mut self, trail: &str, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let door = match self.doors.entry(trail.to_owned()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(self.keys.door(trail)?),
        };
        Ok(Raw::unframed(door.pass(message)?.0).to_vec())
    }
}

/// The tokens of the keys that some rows are sealed with, for each trail.
fn tokens(rows: &[Row]) -> impl Iterator<Item = (&str, Vec<String>)> {
    let mut tokens = BTreeMap::<_, BTreeSet<_>>::new();
    for row in rows {
        if let Some(record) = row.record().ok().filter(is_erasable) {
            tokens.entry(&*row.place.trail).or_default().extend(record.subjects());
        }
    }
    tokens.into_iter().map(|(trail, tokens)| (trail, Vec::from_iter(tokens)))
}

/// Whether a profile may find subjects in a row that its columns do not name.
pub fn may_hide_subjects(record: &Record<'_>, profile: &Profile) -> bool {
    record.kind == Kind::Rejected
        || (record.kind == Kind::Event && record.profile != profile.reference())
}
