//! Conditions on the fields of events, and on columns with wildcards.

use std::collections::BTreeSet;
use std::str::FromStr;
use std::sync::atomic::{AtomicBool, Ordering};

use sealtrail_keys::{KeyKind, Pseudonymizer};
use sealtrail_profile::json::{Parser, Value};
use sealtrail_profile::{Field, NoKeys, Pattern, Term, restore};
use sealtrail_schemas::record::{Record, UNNAMED, WHOLE};
use sealtrail_storage::ArchiveError;

use crate::ReadingKeys;

/// `PATH=PATTERN`, as a person writes it.
#[derive(Debug, Clone)]
pub struct Condition {
    /// The column or field.
    pub term: Term,
    /// A plain value, or one with `*` and `?` in it.
    pub pattern: String,
}

impl FromStr for Condition {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // A path may have `[key=value]` in it.
        let is_outside = |at: &usize| text[..*at].rfind('[') <= text[..*at].rfind(']');
        let at = text.match_indices('=').map(|(at, _)| at).find(is_outside);
        let at = at.ok_or("write a condition as PATH=PATTERN, such as data.rp=tax*")?;
        Ok(Self { term: text[..at].parse()?, pattern: text[at + 1..].into() })
    }
}

impl Condition {
    /// Its pattern, if that has wildcards.
    pub(super) fn wildcard(&self) -> Result<Option<Pattern>, ArchiveError> {
        let pattern = self.pattern.contains(['*', '?']).then(|| Pattern::wildcard(&self.pattern));
        let long =
            |_| ArchiveError::Refused(format!("the pattern for `{}` is too long", self.term));
        pattern.transpose().map_err(long)
    }
}

/// What a row's clear part says of a field.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Verdict {
    No,
    /// Only its sealed values can tell.
    Sealed,
    Yes,
}

/// The values that one field may have in one trail, and what a search has met of it.
#[derive(Debug)]
pub struct FieldTest {
    pub(super) field: Field,
    /// Plain values, and what the trail's profiles show of them.
    wanted: BTreeSet<String>,
    patterns: Vec<Pattern>,
    may_be_unnamed: bool,
    pub(super) was_seen: AtomicBool,
    pub(super) was_sealed: AtomicBool,
}

impl FieldTest {
    /// The test that any of these conditions, which are all on `field`, holds.
    pub(super) fn new<'a>(
        field: &Field,
        conditions: impl Iterator<Item = &'a Condition>,
        trail: &str,
        keys: &ReadingKeys,
    ) -> Result<Self, ArchiveError> {
        let (profiles, mut wanted, mut patterns) =
            (keys.every_profile(trail)?, BTreeSet::new(), Vec::new());
        let has_keys = keys.keyring.newest_number(KeyKind::Pseudonym) > 0;
        let pseudonyms = has_keys.then(|| Pseudonymizer::all(&keys.keyring, trail)).transpose()?;
        for condition @ Condition { pattern: value, .. } in conditions {
            let wildcard = condition.wildcard()?;
            // A URL has a `?` of its own, so this is tried as a plain value too.
            for profile in &profiles {
                wanted.extend(profile.field_forms(field, value, &NoKeys));
                for pseudonyms in pseudonyms.iter().flatten() {
                    wanted.extend(profile.field_forms(field, value, pseudonyms));
                }
            }
            wanted.insert(value.clone());
            patterns.extend(wildcard);
        }
        Ok(Self {
            field: field.clone(),
            wanted,
            patterns,
            may_be_unnamed: profiles.is_empty()
                || profiles.iter().any(|profile| profile.may_leave_unnamed(field)),
            was_seen: AtomicBool::new(false),
            was_sealed: AtomicBool::new(false),
        })
    }

    /// Whether an event has one of the values, or `None` if it lacks the field.
    pub(super) fn passes(&self, event: Value<'_>) -> Option<bool> {
        let values = Some(self.field.values(event)).filter(|values| !values.is_empty())?;
        self.was_seen.store(true, Ordering::Relaxed);
        let takes = |value: &String| {
            self.wanted.contains(value) || self.patterns.iter().any(|it| it.matches(value))
        };
        Some(values.iter().any(takes))
    }

    fn judge(&self, record: &Record<'_>, clear: Value<'_>) -> Verdict {
        let in_clear = self.passes(clear);
        let holds_it = |path: &str| match path {
            WHOLE => true,
            UNNAMED => self.may_be_unnamed && in_clear.is_none(),
            _ => self.field.lies_within(path),
        };
        // What shows of a plain value stands for it, but among several, one may be sealed alone.
        let is_settled = in_clear.is_some() && self.patterns.is_empty();
        let is_hidden = |path: &str| holds_it(path) && (!is_settled || path.contains('['));
        match in_clear {
            Some(true) => Verdict::Yes,
            _ if record.secure.iter().any(|(path, _)| is_hidden(path)) => Verdict::Sealed,
            _ => Verdict::No,
        }
    }
}

/// What a row's clear part says of all these tests together. If the caller `passes_over` a row that
/// only its sealed values can tell of, the tests remember that.
pub(super) fn judge(tests: &[FieldTest], record: &Record<'_>, passes_over: bool) -> Verdict {
    let (text, mut parser) = (restore::event(record, &[]).unwrap_or_default(), Parser::default());
    let Ok(clear) = parser.parse(text.as_bytes()) else { return Verdict::No };
    let verdicts: Vec<_> = tests.iter().map(|test| test.judge(record, clear)).collect();
    let verdict = verdicts.iter().copied().min().unwrap_or(Verdict::Yes);
    for (test, own) in tests.iter().zip(verdicts) {
        if passes_over && (own, verdict) == (Verdict::Sealed, Verdict::Sealed) {
            test.was_sealed.store(true, Ordering::Relaxed);
        }
    }
    verdict
}
