//! Why a search found nothing, or may have missed something. No note has a value in it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use sealtrail_profile::{Column, Term};

use super::fields::FieldTest;
use super::{Filter, Search};

/// Watches a search, to explain its result.
pub struct Notes {
    /// What may be why nothing was found.
    if_empty: BTreeSet<String>,
    fields: Vec<Arc<[FieldTest]>>,
}

impl Notes {
    pub(super) fn new(filter: &Filter, searches: &[Search], unfilled: &[Column]) -> Self {
        let mut if_empty = BTreeSet::new();
        if filter.from.zip(filter.to).is_some_and(|(from, to)| from >= to) {
            if_empty.insert("The range ends before it starts; swap `from` and `to`.".into());
        }
        for (column, _) in filter.values.iter().filter(|(_, value)| value.contains('*')) {
            let name = column.name();
            if_empty.insert(format!(
                "The filter `{name}` is exact, so its `*` is no wildcard; use `where` with {name}=PATTERN."
            ));
        }
        let texts = filter
            .values
            .iter()
            .map(|it| &it.1)
            .chain(filter.conditions.iter().map(|it| &it.pattern));
        if texts.into_iter().any(|text| text.starts_with("h_") && text.len() > 40) {
            if_empty.insert(
                "A hidden value does not open: its link is cut off, or is another archive's."
                    .into(),
            );
        }
        for condition in &filter.conditions {
            if let Term::Column(column) = condition.term
                && column.is_person()
            {
                if_empty.insert(format!(
                    "A wildcard cannot see through the pseudonyms in `{}`; give the whole value.",
                    column.name()
                ));
            }
        }
        for name in unfilled.iter().map(|column| column.name()) {
            if_empty.insert(format!("The profile gives these events no `{name}`."));
        }
        Self { if_empty, fields: searches.iter().map(|search| search.fields.clone()).collect() }
    }

    /// The notes, once the search has run.
    pub fn after(&self, has_found: bool) -> Vec<String> {
        let tests = || self.fields.iter().flat_map(|tests| tests.iter());
        let mut notes = if has_found { BTreeSet::new() } else { self.if_empty.clone() };
        for test in tests() {
            let same = || tests().filter(|other| other.field == test.field);
            let path = Term::Field(test.field.clone());
            if same().any(|it| it.was_sealed.load(Ordering::Relaxed)) {
                notes.insert(format!(
                    "`{path}` is sealed, or may be, in rows that were passed over; reveal to search those too."
                ));
            } else if !has_found && !same().any(|it| it.was_seen.load(Ordering::Relaxed)) {
                notes.insert(format!(
                    "No event that was searched has the field `{path}`; give its whole path, as the event has it."
                ));
            }
        }
        notes.into_iter().collect()
    }
}
