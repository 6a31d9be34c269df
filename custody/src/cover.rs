//! From the holds on record to the gate: every form that a held subject has had or will have.
//!
//! Those forms can only be worked out from the subject itself, so a hold carries it sealed. Where
//! the subject has a key, that seals it too, and an erasure after the release takes it along.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD, Engine};
use sealtrail_evidence::gate::{Cover, Gate};
use sealtrail_keys::{KeyError, KeyKind, Pseudonymizer, Sealer, is_pseudonym, is_subject_token};
use sealtrail_profile::{Column, Intake};
use sealtrail_reader::query::{Found, Search};
use sealtrail_reader::{Inside, Revealer, View};
use sealtrail_schemas::record::Record;
use sealtrail_storage::history::History;
use sealtrail_storage::segment::Leaf;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::hold::{self, Hold};
use crate::{Custodian, Result, Rotation};

/// The id and the path that a held subject is sealed for.
const SEALED_AS: (&str, &str) = ("hold", "subject");
/// How many of its rows are opened in search of a subject.
const MOST_ROWS_TRIED: usize = 20;

/// A subject's spellings as a sealed JSON list, in base64.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SealedSubject {
    key_ref: String,
    value: String,
}

fn is_opaque(form: &str) -> bool {
    is_pseudonym(form) || is_subject_token(form)
}

fn texts(value: &Value, out: &mut BTreeSet<String>) {
    match value {
        Value::String(text) => drop(out.insert(text.clone())),
        Value::Number(number) => drop(out.insert(number.to_string())),
        Value::Array(items) => items.iter().for_each(|item| texts(item, out)),
        Value::Object(members) => members.values().for_each(|member| texts(member, out)),
        Value::Null | Value::Bool(_) => {}
    }
}

impl Custodian<'_> {
    /// The gate of all the holds that are in force after this history.
    pub(crate) fn gate(&self, history: &History) -> Result<Gate> {
        let holds = hold::in_force(history)?;
        if holds.iter().any(|placed| !placed.hold.subjects.is_empty()) {
            Rotation::require_all(history, self.target.keyring)?;
        }
        Ok(Gate::new(holds.iter().map(|placed| self.cover(&placed.hold)).collect::<Result<_>>()?))
    }

    pub(crate) fn cover(&self, hold: &Hold) -> Result<Cover> {
        let mut cover = Cover { name: hold.name.clone(), times: hold.times(), subject: None };
        if hold.subjects.is_empty() {
            return Ok(cover);
        }
        let mut spellings = self.unseal(hold)?;
        if spellings.is_empty() {
            spellings = self.make_out(&hold.subjects)?;
        }
        let (subjects, mut forms) =
            (self.keys.subjects(self.trail())?, BTreeSet::from_iter(hold.subjects.iter().cloned()));
        let has_one_form = || -> Result<bool> {
            Ok(self.target.keyring.newest_number(KeyKind::Pseudonym) == 1
                && self.shelf()?.is_none())
        };
        if spellings.is_empty() && !has_one_form()? {
            cover.name += " (on all subjects, as its own cannot be made out: place it again by the plain value)";
            return Ok(cover);
        }
        for plain in &spellings {
            forms.extend(self.keys.stored_forms(self.trail(), Column::Subject, plain)?);
            let spellings = self.keys.spellings(self.trail(), Column::Subject, plain)?;
            forms.extend(spellings.iter().map(|spelling| subjects.name(spelling)));
        }
        Ok(Cover { subject: Some(forms), ..cover })
    }

    /// Opens a row that may hold more than its columns show.
    pub(crate) fn inside(&self, row: &Record<'_>, revealer: &mut Revealer) -> Result<Inside<'_>> {
        Ok(revealer.inside(self.trail(), self.target.profile, row)?)
    }

    /// The forms of the subjects that a row has inside.
    pub(crate) fn forms_inside(&self, inside: &Inside<'_>) -> Result<Vec<String>> {
        let mut forms = inside.subjects();
        for plain in forms.clone() {
            forms.extend(Pseudonymizer::every_pseudonym(
                self.target.keyring,
                self.trail(),
                &plain,
            )?);
        }
        Ok(forms)
    }

    /// Seals the spellings of a subject that has these stored forms, if it can be made out.
    pub(crate) fn seal_subject(
        &self,
        given: &str,
        forms: &[String],
    ) -> Result<Option<SealedSubject>> {
        let spellings = match is_opaque(given) {
            true => self.make_out(forms)?,
            false => self.keys.spellings(self.trail(), Column::Subject, given)?,
        };
        if spellings.is_empty() {
            return Ok(None);
        }
        let token = forms.iter().find(|form| is_subject_token(form));
        let subjects = self.keys.subjects(self.trail())?;
        let key = token.map(|token| subjects.by_token(token)).transpose()?.flatten();
        let (mut sealer, mut sealed) =
            (Sealer::new(self.target.keyring, self.trail())?, Vec::new());
        let text = Value::from(spellings).to_string();
        sealer.record(key.as_ref(), SEALED_AS.0).seal(SEALED_AS.1, text.as_bytes(), &mut sealed);
        Ok(Some(SealedSubject {
            key_ref: BASE64_STANDARD.encode(sealer.key_ref(key.is_some())),
            value: BASE64_STANDARD.encode(sealed),
        }))
    }

    fn unseal(&self, hold: &Hold) -> Result<Vec<String>> {
        let Some(SealedSubject { key_ref, value }) = &hold.sealed else {
            return Ok(Vec::new());
        };
        let decode = |text| BASE64_STANDARD.decode(text).map_err(|_| KeyError::DoesNotOpen);
        let (key_ref, value) = (decode(key_ref)?, decode(value)?);
        let record = Record {
            id: SEALED_AS.0,
            subject: hold.subjects.first().map(String::as_str),
            key_ref: Some(&key_ref),
            secure: vec![(SEALED_AS.1, &value)],
            ..Record::default()
        };
        let opened = Revealer::unrecorded(self.keys).open(self.trail(), &record)?;
        let text = opened.and_then(|mut values| values.pop());
        Ok(text.and_then(|(_, text)| serde_json::from_slice(&text).ok()).unwrap_or_default())
    }

    /// The plain value behind stored forms, which some row with one of them holds. It gives none
    /// if no such row can be opened.
    fn make_out(&self, forms: &[String]) -> Result<Vec<String>> {
        let plain: Vec<_> = forms.iter().filter(|form| !is_opaque(form)).cloned().collect();
        if !plain.is_empty() {
            return Ok(plain);
        }
        let (trail, subjects) = (self.trail(), self.keys.subjects(self.trail())?);
        let mut known = BTreeSet::from_iter(forms.iter().cloned());
        for token in forms.iter().filter(|form| is_subject_token(form)) {
            known.extend(self.keys.shelf(trail).name_of(token)?);
        }
        let mut revealer = Revealer::unrecorded(self.keys);
        for found in self.rows(Search::all(trail).with(Leaf::Subject, forms))?.take(MOST_ROWS_TRIED)
        {
            // Any one row will do, and with none the hold covers everyone.
            let Found::Row(row) = found? else { continue };
            let mut candidates = BTreeSet::new();
            let event = View::opened(&row, &mut revealer)?.source()?;
            texts(&serde_json::from_str(&event).unwrap_or_default(), &mut candidates);
            let profile = self.target.profile;
            candidates.extend(Intake::default().subjects(profile, event.as_bytes()));
            for plain in candidates.iter().flat_map(|it| profile.spellings(Column::Subject, it)) {
                let mut forms = Pseudonymizer::every_pseudonym(self.target.keyring, trail, &plain)?;
                forms.push(subjects.name(&plain));
                if forms.iter().any(|form| known.contains(form)) {
                    return Ok(vec![plain]);
                }
            }
        }
        Ok(Vec::new())
    }
}
