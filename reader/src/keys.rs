//! The keys with which a reader finds and opens records.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use sealtrail_door::{Door, Entrance};
use sealtrail_keys::{
    KeyError, KeyKind, Keyring, Pseudonymizer, Shelf, Subjects, Vault, is_pseudonym,
    is_subject_token,
};
use sealtrail_profile::{Column, Profile};
use sealtrail_schemas::hash::Hash;
use sealtrail_storage::{ArchiveError, identity};

use crate::Archive;

/// A keyring, the store of subject keys, and what it takes to know a value's stored forms.
#[derive(Clone)]
pub struct ReadingKeys {
    /// The archive that they are for.
    pub archive: Arc<Archive>,
    /// Public keys, and any master and pseudonym keys.
    pub keyring: Arc<Keyring>,
    /// The subject keys of erasable trails.
    pub vault: Arc<dyn Vault>,
    /// The trails that the settings make erasable.
    pub erasable: BTreeSet<String>,
    /// The profiles of the trails that the settings name.
    pub profiles: BTreeMap<String, Arc<Profile>>,
    /// What those take from their raw topics, or why that is not known here.
    pub entrances: BTreeMap<String, Result<Entrance, String>>,
    /// The name of the access trail.
    pub access_trail: String,
    /// Whether a reveal must come with a reason.
    pub needs_reason: bool,
}

fn spellings(profiles: &[Arc<Profile>], column: Column, value: &str) -> Vec<String> {
    let spelled = profiles.iter().flat_map(|profile| profile.spellings(column, value));
    BTreeSet::from_iter(spelled.chain([value.to_owned()])).into_iter().collect()
}

impl ReadingKeys {
    /// A trail's subject keys.
    pub fn subjects(&self, trail: &str) -> Result<Subjects, KeyError> {
        Subjects::new(self.vault.clone(), &self.keyring, trail)
    }

    /// A trail's part of the store of subject keys.
    pub fn shelf(&self, trail: &str) -> Shelf {
        Shelf::new(self.vault.clone(), trail)
    }

    /// What unseals and decodes a trail's messages.
    pub fn door(&self, trail: &str) -> Result<Door, KeyError> {
        let entrance = self.entrances.get(trail).cloned().transpose();
        Door::new(
            &self.keyring,
            trail,
            entrance.map_err(KeyError::Unreachable)?.unwrap_or_default(),
        )
    }

    /// Fails if a trail is known to have subject keys, and they are not there. A store that is not
    /// mounted would otherwise make every subject look erased.
    pub fn require_subjects(&self, trail: &str) -> Result<(), ArchiveError> {
        if self.erasable.contains(trail) || self.archive.was_erasable(trail)? {
            self.shelf(trail).require()?;
        }
        Ok(())
    }

    /// Tells whether a token of a trail has been erased, or is due to be.
    pub fn erasures(&self, trail: &str) -> impl Fn(&str) -> Result<bool, KeyError> {
        let doomed = OnceCell::<HashSet<String>>::new();
        move |token| {
            let mut subjects = self.subjects(trail)?;
            if doomed.get().is_none() {
                let _ = doomed.set(subjects.due()?.into_iter().flat_map(|it| it.tokens).collect());
            }
            let is_due = doomed.get().is_some_and(|doomed| doomed.contains(token));
            Ok(is_due || subjects.by_token(token)?.is_none())
        }
    }

    /// A trail's profile: that of the settings, or else the built-in one of its name.
    pub fn profile(&self, trail: &str) -> Option<Arc<Profile>> {
        let built_in = || Profile::parse(Profile::built_in(trail)?).ok().map(Arc::new);
        self.profiles.get(trail).cloned().or_else(built_in)
    }

    /// The trails of the settings and of the archive.
    pub fn trails(&self) -> Result<BTreeSet<String>, ArchiveError> {
        Ok(self.archive.trails()?.into_iter().chain(self.profiles.keys().cloned()).collect())
    }

    /// Whether a subject that none of these trails has a key for may have been erased from each.
    /// The access trail stands for any other.
    pub(crate) fn all_can_erase(&self, trails: &BTreeSet<&str>) -> Result<bool, ArchiveError> {
        for &trail in trails {
            let sources =
                if trail == self.access_trail { self.trails()? } else { [trail.into()].into() };
            let mut set_up = sources.iter().map(|trail| self.shelf(trail).is_set_up());
            if set_up.find(|answer| !matches!(answer, Ok(false))).transpose()?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Every profile that a trail is known to have had.
    pub fn every_profile(&self, trail: &str) -> Result<Vec<Arc<Profile>>, ArchiveError> {
        let present = self.profile(trail);
        let earlier = self.archive.profiles(trail, present.as_ref().map(|it| it.reference()))?;
        Ok(present.into_iter().chain(earlier).collect())
    }

    /// The spellings that a trail's profiles may have given a value in a column.
    pub fn spellings(
        &self,
        trail: &str,
        column: Column,
        value: &str,
    ) -> Result<Vec<String>, ArchiveError> {
        Ok(spellings(&self.every_profile(trail)?, column, value))
    }

    /// Every text that a search for a value is to find in a column. It takes in what a short form
    /// may stand for, so it is not for acting on.
    pub(crate) fn search_forms(
        &self,
        trail: &str,
        column: Column,
        value: &str,
    ) -> Result<Vec<String>, ArchiveError> {
        if !column.is_person() {
            return self.shown_forms(trail, column, value);
        }
        let mut values = BTreeSet::from([value.to_owned()]);
        if column == Column::Subject {
            let trails =
                if trail == self.access_trail { self.trails()? } else { [trail.into()].into() };
            for trail in trails {
                values.extend(self.every_profile(&trail)?.iter().flat_map(|it| it.guesses(value)));
            }
        }
        let forms = values.iter().map(|value| self.stored_forms(trail, column, value));
        Ok(forms.collect::<Result<Vec<_>, _>>()?.concat())
    }

    /// The same for a column that names no person. A value there has a pseudonym if it lacked its shape.
    fn shown_forms(
        &self,
        trail: &str,
        column: Column,
        value: &str,
    ) -> Result<Vec<String>, ArchiveError> {
        let profiles = self.every_profile(trail)?;
        let plain = spellings(&profiles, column, value);
        let mut forms = BTreeSet::from_iter(plain.clone());
        if self.keyring.newest_number(KeyKind::Pseudonym) > 0 {
            for plain in &plain {
                forms.extend(Pseudonymizer::every_pseudonym(&self.keyring, trail, plain)?);
            }
            for pseudonyms in Pseudonymizer::all(&self.keyring, trail)? {
                forms.extend(
                    profiles.iter().flat_map(|it| it.shown_forms(column, value, &pseudonyms)),
                );
            }
        }
        Ok(forms.into_iter().collect())
    }

    /// Every text that a value may be stored as in the `actor` or `subject` column.
    pub fn stored_forms(
        &self,
        trail: &str,
        column: Column,
        value: &str,
    ) -> Result<Vec<String>, ArchiveError> {
        let mut forms = self.forms_in(trail, column, value)?;
        if column == Column::Subject && trail == self.access_trail {
            // It names a subject by a pseudonym of the form that the subject has in its own trail.
            let mut theirs = BTreeSet::from([value.to_owned()]);
            for other in self.trails()?.iter().filter(|other| *other != trail) {
                theirs.extend(self.forms_in(other, column, value)?);
            }
            for form in theirs {
                forms.extend(Pseudonymizer::every_pseudonym(&self.keyring, trail, &form)?);
                forms.extend(is_subject_token(&form).then_some(form));
            }
        }
        Ok(forms)
    }

    fn forms_in(
        &self,
        trail: &str,
        column: Column,
        value: &str,
    ) -> Result<Vec<String>, ArchiveError> {
        if is_pseudonym(value) || is_subject_token(value) {
            return Ok(vec![value.to_owned()]);
        }
        let (profiles, subjects) = (self.every_profile(trail)?, self.subjects(trail)?);
        let mut forms = spellings(&profiles, column, value);
        identity::require_newest(&*self.archive.store, &self.keyring, KeyKind::Pseudonym)?;
        let is_erasable = self.erasable.contains(trail) || self.archive.was_erasable(trail)?;
        // A trail that was erasable only in format 1 has left no word of that in the archive.
        let may_have_keys = is_erasable || self.shelf(trail).is_set_up()?;
        for plain in forms.clone() {
            forms.extend(Pseudonymizer::every_pseudonym(&self.keyring, trail, &plain)?);
            if may_have_keys {
                forms.extend(subjects.tokens(&subjects.name(&plain))?);
            }
        }
        for pseudonyms in Pseudonymizer::all(&self.keyring, trail)? {
            forms.extend(profiles.iter().flat_map(|it| it.shown_forms(column, value, &pseudonyms)));
        }
        // A profile that the archive does not know may have hashed it.
        forms.push(hex::encode(Hash::of(&[value.as_bytes()]).0));
        if is_erasable && !forms.iter().any(|form| is_subject_token(form)) {
            self.shelf(trail).require()?;
        }
        Ok(forms)
    }
}
