//! One trail's part of the store, as far as it takes no key to use: `init` has only public ones.
//!
//! The copy of the trail's legal holds lies here. Assemblers cannot read the archive, so this is
//! what their gate is made from.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use sealtrail_evidence::gate::{Cover, Gate};
use zeroize::Zeroizing;

use serde::{Deserialize, Serialize};

use super::erasure::request_id;
use super::{Arrival, MOST_READS, SubjectKey, Vault};
use crate::KeyError;
use crate::secret::Secret;

/// How far an origin is archived.
#[derive(Serialize, Deserialize)]
pub struct Archived {
    /// The position after its last event.
    pub end: u64,
    /// The latest time of any. A later event is another, in a log that has gone back.
    pub latest: Option<i64>,
}

/// One hold, as assemblers learn of it.
pub struct Notice {
    /// Its object's name.
    pub id: String,
    /// The tokens and names that it holds, or `None` for all.
    pub subject: Option<BTreeSet<String>>,
}

/// A trail's objects in the store of subject keys.
pub struct Shelf {
    pub(super) vault: Arc<dyn Vault>,
    trail: String,
}

impl Shelf {
    /// That of this trail.
    pub fn new(vault: Arc<dyn Vault>, trail: &str) -> Self {
        Self { vault, trail: trail.to_owned() }
    }

    pub(super) fn path(&self, kind: &str, name: &str) -> String {
        format!("{}/{kind}/{name}", self.trail)
    }

    pub(super) fn read_width(&self) -> usize {
        self.vault.width().min(MOST_READS)
    }

    pub(super) fn own_path(&self, name: &str) -> String {
        format!("{}/{name}", self.trail)
    }

    pub(super) fn damaged(&self, path: &str) -> KeyError {
        KeyError::Damaged(format!("{}/{path}", self.vault.location()).into())
    }

    pub(super) fn text(&self, path: &str) -> Result<Option<String>, KeyError> {
        Ok(self.vault.get(path)?.map(|text| String::from_utf8_lossy(&text).into_owned()))
    }

    /// The names of the objects of a kind.
    pub(super) fn listed(&self, kind: &str) -> Result<Vec<String>, KeyError> {
        let prefix = self.path(kind, "");
        let paths = self.vault.list(&prefix)?;
        Ok(paths.iter().filter_map(|path| path.strip_prefix(&prefix)).map(str::to_owned).collect())
    }

    /// The key at a path, and the text after it.
    pub(super) fn read(&self, path: &str) -> Result<Option<(SubjectKey, String)>, KeyError> {
        let Some(content) = self.vault.get(path)?.map(Zeroizing::new) else {
            return Ok(None);
        };
        let key = content
            .split_at_checked(32)
            .and_then(|(key, rest)| Some((Secret::from_slice(key)?, rest)));
        let (secret, rest) = key.ok_or_else(|| self.damaged(path))?;
        Ok(Some((SubjectKey::new(secret), String::from_utf8_lossy(rest).into_owned())))
    }

    /// Whether it has been set up.
    pub fn is_set_up(&self) -> Result<bool, KeyError> {
        Ok(self.vault.get(&self.own_path("epoch"))?.is_some())
    }

    /// Without this check, a store that is not mounted would pass for one in which all is erased.
    pub(super) fn epoch(&self) -> Result<Vec<u8>, KeyError> {
        let what = || {
            format!(
                "subject keys of trail {0} (it lacks {0}/epoch; check keys.subjects)",
                self.trail
            )
        };
        self.vault
            .get(&self.own_path("epoch"))?
            .ok_or_else(|| KeyError::Missing { dir: self.vault.location().into(), what: what() })
    }

    /// Fails unless it has been set up.
    pub fn require(&self) -> Result<(), KeyError> {
        self.epoch().map(drop)
    }

    /// The name that a token's key lies under, unless it has been erased.
    pub fn name_of(&self, token: &str) -> Result<Option<String>, KeyError> {
        Ok(self.read(&self.path("tokens", token))?.map(|(_, name)| name))
    }

    /// States, for each origin, which events are not to ask for an erasure again.
    pub fn set_archived(&self, ends: &BTreeMap<String, Archived>) -> Result<(), KeyError> {
        let text = serde_json::json!(ends).to_string();
        self.vault.replace(&self.own_path("archived"), text.as_bytes())
    }

    fn format_1_path(&self, id: &str) -> String {
        self.path("done", &request_id(&[b"format 1", id.as_bytes()]))
    }

    /// Notes that the event with this id asked for an erasure in format 1, which kept no such note.
    pub fn set_asked_in_format_1(&self, id: &str) -> Result<(), KeyError> {
        self.vault.replace(&self.format_1_path(id), b"")
    }

    /// The same for an event without an id, which is known by its time.
    pub fn set_asked_in_format_1_at(&self, time: i64) -> Result<(), KeyError> {
        self.set_asked_in_format_1(&format!("@{time}"))
    }

    /// Whether one of those has ruled out that this event asks for an erasure.
    pub fn has_had_its_turn(&self, id: &str, arrival: &Arrival<'_>) -> Result<bool, KeyError> {
        // In a copy of its topic, an event without an id has another place, and so another id.
        let time = arrival.time.filter(|_| id.starts_with(arrival.origin));
        let notes = [id.to_owned()].into_iter().chain(time.map(|time| format!("@{time}")));
        let paths = [self.own_path("archived")].into_iter();
        let paths: Vec<_> = paths.chain(notes.map(|note| self.format_1_path(&note))).collect();
        let texts = sealtrail_parallel::map(&paths, self.read_width(), |path| self.text(path))?;
        if let Some(text) = &texts[0] {
            let ends: BTreeMap<String, Archived> =
                serde_json::from_str(text).map_err(|_| self.damaged(&paths[0]))?;
            let holds = |it: &Archived| {
                arrival.position.unsigned_abs() < it.end && arrival.time <= it.latest
            };
            if ends.get(arrival.origin).is_some_and(holds) {
                return Ok(true);
            }
        }
        Ok(texts[1..].iter().any(Option::is_some))
    }

    /// How many rows the system chain had when its holds were last copied, if they ever were.
    pub fn holds_copied(&self) -> Result<Option<u64>, KeyError> {
        let path = self.own_path("holds-copied");
        self.text(&path)?.map(|text| text.parse().map_err(|_| self.damaged(&path))).transpose()
    }

    /// States that each hold in force after this many rows has its notice.
    pub fn set_holds_copied(&self, rows: u64) -> Result<(), KeyError> {
        self.vault.replace(&self.own_path("holds-copied"), rows.to_string().as_bytes())
    }

    /// The ids of the notices.
    pub fn notices(&self) -> Result<Vec<String>, KeyError> {
        self.listed("holds")
    }

    /// Whether there is a notice with this id.
    pub fn has_notice(&self, id: &str) -> Result<bool, KeyError> {
        Ok(self.vault.get(&self.path("holds", id))?.is_some())
    }

    /// Puts off the erasures that a hold covers.
    pub fn post(&self, notice: &Notice) -> Result<(), KeyError> {
        let lines: Vec<_> = notice.subject.iter().flatten().map(String::as_str).collect();
        self.vault.replace(&self.path("holds", &notice.id), lines.join("\n").as_bytes())
    }

    /// The reverse of [`Shelf::post`].
    pub fn withdraw(&self, id: &str) -> Result<(), KeyError> {
        self.vault.delete(&self.path("holds", id))
    }

    /// The gate that the notices make. There is none while nothing shows that they are complete.
    pub fn gate(&self) -> Result<Option<Gate>, KeyError> {
        if self.holds_copied()?.is_none() {
            return Ok(None);
        }
        let read = |name: String| {
            Ok::<_, KeyError>(self.text(&self.path("holds", &name))?.map(|text| Cover {
                subject: (!text.is_empty()).then(|| text.lines().map(str::to_owned).collect()),
                times: i64::MIN..=i64::MAX,
                name,
            }))
        };
        let covers = sealtrail_parallel::map(self.notices()?, self.read_width(), read)?;
        let covers = covers.into_iter().flatten().collect();
        Ok(Some(Gate::new(covers)))
    }
}
