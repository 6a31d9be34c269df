//! The keys that a process has at hand for sealing.

use std::collections::HashMap;

use super::SubjectKey;

/// The key that seals a subject's new events.
pub(super) struct Current {
    pub key: SubjectKey,
    /// In UTC microseconds. Format 1 did not say, which counts as 0.
    pub made: u64,
}

/// Current keys, by their subjects' names.
#[derive(Default)]
pub(super) struct Cache {
    keys: HashMap<String, Current>,
    /// The name of the one that was made last.
    youngest: Option<String>,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn get(&self, name: &str) -> Option<&SubjectKey> {
        self.keys.get(name).map(|current| &current.key)
    }

    fn made_last(&self) -> Option<&Current> {
        self.keys.get(self.youngest.as_ref()?)
    }

    /// The token of the key that was made last, by whichever process. A backup that lacks any of
    /// the keys lacks this one.
    pub fn youngest(&self) -> Option<&str> {
        self.made_last().map(|current| current.key.token())
    }

    pub fn insert(&mut self, name: String, current: Current) {
        if self.made_last().is_none_or(|last| last.made <= current.made) {
            self.youngest = Some(name.clone());
        }
        self.keys.insert(name, current);
    }

    pub fn remove(&mut self, name: &str) {
        self.keys.remove(name);
        self.keep_youngest();
    }

    /// Removes the keys whose tokens have been retired.
    pub fn forget(&mut self, is_retired: impl Fn(&String) -> bool) {
        self.keys.retain(|_, current| !is_retired(&current.key.token));
        self.keep_youngest();
    }

    fn keep_youngest(&mut self) {
        if self.made_last().is_none() {
            let youngest = self.keys.iter().max_by_key(|(_, current)| current.made);
            self.youngest = youngest.map(|(name, _)| name.clone());
        }
    }
}
