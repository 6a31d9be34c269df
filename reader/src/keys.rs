//! The keys with which a reader finds and opens records.

use std::collections::BTreeSet;
use std::sync::Arc;

use sealtrail_archiver::segment::Leaf;
use sealtrail_keys::{
    KeyError, Keyring, Pseudonymizer, Subjects, Vault, is_pseudonym, is_subject_token,
};
use sealtrail_schemas::profile::{Column, Profile};

use crate::query::{Filter, Search};

/// A keyring, and the store of subject keys.
#[derive(Clone)]
pub struct ReadingKeys {
    /// Public keys, and any master and pseudonym keys.
    pub keyring: Arc<Keyring>,
    /// The subject keys of erasable trails.
    pub vault: Arc<dyn Vault>,
    /// The trails that the settings make erasable.
    pub erasable: BTreeSet<String>,
}

impl ReadingKeys {
    /// A trail's subject keys.
    pub fn subjects(&self, trail: &str) -> Result<Subjects, KeyError> {
        Subjects::new(self.vault.clone(), &self.keyring, trail)
    }

    /// A filter as it may go on record. An erasable subject is named only by its token, or the
    /// access trail would still show it after its erasure.
    pub fn recordable(&self, filter: &Filter, searches: &[Search]) -> Result<Filter, KeyError> {
        let mut recordable = filter.clone();
        for (column, leaf) in [(Column::Subject, Leaf::Subject), (Column::Actor, Leaf::Actor)] {
            let forms = searches
                .iter()
                .flat_map(|search| &search.tests)
                .filter(|(tested, _)| *tested == leaf)
                .flat_map(|(_, forms)| forms);
            let mut tokens: Vec<_> =
                forms.clone().filter(|form| is_subject_token(form)).cloned().collect();
            for search in searches.iter().filter(|_| {
                column == Column::Subject && forms.clone().any(|form| !is_pseudonym(form))
            }) {
                if tokens.is_empty() && Subjects::is_set_up(&*self.vault, &search.trail)? {
                    tokens.push("(no such subject)".into());
                }
            }
            if !tokens.is_empty() {
                recordable.values.retain(|(named, _)| *named != column);
                recordable.values.extend(tokens.into_iter().map(|token| (column, token)));
            }
        }
        Ok(recordable)
    }

    /// Every text that a value may be stored as in the `actor` or `subject` column. Without a
    /// profile, the built-in one of the trail's name is used.
    pub fn stored_forms(
        &self,
        trail: &str,
        profile: Option<&Profile>,
        column: Column,
        value: &str,
    ) -> Result<Vec<String>, KeyError> {
        let mut forms = vec![value.to_owned()];
        if is_pseudonym(value) || is_subject_token(value) {
            return Ok(forms);
        }
        let built_in = Profile::built_in(trail)
            .filter(|_| profile.is_none())
            .and_then(|text| Profile::parse(text).ok());
        if let Some(profile) = profile.or(built_in.as_ref()) {
            forms = profile.search_forms(column, value);
        }
        let subjects = self.subjects(trail)?;
        for plain in forms.clone() {
            forms.extend(Pseudonymizer::every_pseudonym(&self.keyring, trail, &plain)?);
            forms.extend(subjects.find(&plain)?.map(|key| key.token().to_owned()));
        }
        // Or a store that is not mounted would make every subject look erased.
        if self.erasable.contains(trail) && !forms.iter().any(|form| is_subject_token(form)) {
            subjects.require_store()?;
        }
        Ok(forms)
    }
}
