//! The erasures that are due, as one process knows them. A hold may keep thousands waiting.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use sealtrail_parallel as parallel;

use super::{Arrival, Due, Subjects};
use crate::{KeyError, is_subject_token};

/// As many as one request lists.
const FEW: usize = 1000;
/// With more than that, a look at them lists them only this seldom.
const LOOKS_A_LISTING: u32 = 20;

#[derive(Default)]
pub(super) struct Pending {
    by_id: BTreeMap<String, Due>,
    ids_by_name: HashMap<String, BTreeSet<String>>,
    /// How many looks there have been since they were listed.
    looks: u32,
}

impl Pending {
    pub fn add(&mut self, due: Due) {
        self.ids_by_name.entry(due.name.clone()).or_default().insert(due.id.clone());
        self.by_id.insert(due.id.clone(), due);
    }

    pub fn remove(&mut self, id: &str) {
        let Some(Due { name, .. }) = self.by_id.remove(id) else { return };
        let ids = self.ids_by_name.entry(name.clone()).or_default();
        ids.remove(id);
        if ids.is_empty() {
            self.ids_by_name.remove(&name);
        }
    }

    /// Those of one subject.
    pub fn of(&self, name: &str) -> impl Iterator<Item = &Due> {
        self.ids_by_name.get(name).into_iter().flatten().filter_map(|id| self.by_id.get(id))
    }

    /// Whether one of them may take in an event of this subject that lies at `first` or after it.
    pub fn may_take(&self, name: &str, first: &Arrival<'_>) -> bool {
        self.of(name).filter_map(|due| due.event.as_ref()).any(|request| request.may_take(first))
    }
}

impl Subjects {
    pub(super) fn read_due(&self, id: &str) -> Result<Option<Due>, KeyError> {
        let path = self.shelf.path("due", id);
        let Some(text) = self.shelf.text(&path)? else {
            return Ok(None);
        };
        let due = match text.parse() {
            Ok(asked) if is_subject_token(id) => {
                let (name, tokens) =
                    (self.shelf.name_of(id)?.unwrap_or_default(), vec![id.to_owned()]);
                Some(Due { id: String::new(), name, tokens, asked, event: None, recorded: false })
            }
            _ => serde_json::from_str(&text).ok().filter(|due: &Due| !due.tokens.is_empty()),
        };
        Ok(Some(Due { id: id.to_owned(), ..due.ok_or_else(|| self.shelf.damaged(&path))? }))
    }

    /// Makes what is known of these erasures what the store has.
    pub(super) fn read_due_again(&mut self, ids: BTreeSet<String>) -> Result<(), KeyError> {
        let read = parallel::map(&ids, self.shelf.read_width(), |id| self.read_due(id))?;
        ids.iter().for_each(|id| self.pending.remove(id));
        read.into_iter().flatten().for_each(|due| self.pending.add(due));
        Ok(())
    }

    /// Lists them, and fetches only those that are new.
    pub(super) fn read_pending(&mut self) -> Result<(), KeyError> {
        let mut new = BTreeSet::from_iter(self.shelf.listed("due")?);
        let gone: Vec<_> =
            self.pending.by_id.keys().filter(|id| !new.remove(*id)).cloned().collect();
        gone.iter().for_each(|id| self.pending.remove(id));
        self.read_due_again(new)?;
        self.pending.looks = 0;
        Ok(())
    }

    /// The erasures that are due. It asks the store.
    pub fn due(&mut self) -> Result<Vec<Due>, KeyError> {
        self.read_pending()?;
        Ok(self.pending.by_id.values().cloned().collect())
    }

    /// The same for a caller that looks every few seconds. It may be late to see one that was never
    /// announced, or that another has carried out.
    pub fn look_at_due(&mut self) -> Result<impl Iterator<Item = &Due>, KeyError> {
        self.pending.looks += 1;
        self.catch_up()?;
        let Pending { by_id, looks, .. } = &self.pending;
        if *looks >= if by_id.len() < FEW { 1 } else { LOOKS_A_LISTING } {
            self.read_pending()?;
        }
        Ok(self.pending.by_id.values())
    }
}
