//! What a person asks for, and what that means in one trail's columns.

use std::collections::{BTreeSet, HashSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use sealtrail_keys::{is_pseudonym, is_subject_token};
use sealtrail_profile::{Column, Pattern, Term};
use sealtrail_schemas::others::Others;
use sealtrail_schemas::record::{Kind, Record};
use sealtrail_storage::ArchiveError;
use sealtrail_storage::segment::Leaf;

use super::Notes;
use super::fields::{self, Condition, FieldTest, Verdict};
use crate::ReadingKeys;

/// Goes on record in place of a subject that may have been erased.
const WITHHELD: &str = "(withheld)";

/// The columns that can be tested, the most telling first.
const LEAVES: [(Column, Leaf); 9] = [
    (Column::Id, Leaf::Id),
    (Column::CorrelationId, Leaf::CorrelationId),
    (Column::Subject, Leaf::Subject),
    (Column::Resource, Leaf::Resource),
    (Column::Actor, Leaf::Actor),
    (Column::Type, Leaf::Type),
    (Column::Action, Leaf::Action),
    (Column::Outcome, Leaf::Outcome),
    (Column::Source, Leaf::Source),
];

/// A question. Every part that is set must match.
#[derive(Debug, Clone, Default)]
pub struct Filter {
    /// The kinds of row; all, if empty.
    pub kinds: Vec<Kind>,
    /// The earliest `timeStamp`.
    pub from: Option<i64>,
    /// The first `timeStamp` that is too late.
    pub to: Option<i64>,
    /// Columns and their values. A column that is named twice may have either value.
    pub values: Vec<(Column, String)>,
    /// Conditions on fields and columns. One that is named twice may meet either condition.
    pub conditions: Vec<Condition>,
    /// Whether it also asks for the rows that share a match's correlation id.
    pub related: bool,
}

/// A filter, made exact for some trails.
pub struct Resolved {
    /// One for each trail.
    pub searches: Vec<Search>,
    /// The filter as it may go on record. An erasable subject is named only by its tokens, or the
    /// access trail would still show it after its erasure.
    pub recordable: Filter,
    /// What will explain the result.
    pub notes: Notes,
}

/// A filter, made exact for one trail.
#[derive(Debug, Clone)]
pub struct Search {
    /// The trail.
    pub trail: Arc<str>,
    /// The times.
    pub times: RangeInclusive<i64>,
    /// What a row must pass, the most telling test first.
    pub tests: Vec<Test>,
    /// Whether it trusts only bytes that are signed, and no statistics, as one must who destroys.
    pub is_wary: bool,
    /// What its event must pass too.
    pub fields: Arc<[FieldTest]>,
    /// Which rows pass where those fields are sealed.
    pub sealed: Sealed,
}

/// The rows that match although only their sealed values can tell.
#[derive(Debug, Clone, Default)]
pub enum Sealed {
    #[default]
    None,
    Any,
    /// Those with these origins and positions.
    These(Arc<HashSet<(String, i64)>>),
}

/// A column and the values that it may have.
#[derive(Debug, Clone)]
pub struct Test {
    /// The column.
    pub leaf: Leaf,
    /// The values.
    pub wanted: Vec<String>,
    /// What else it may match.
    pub patterns: Vec<Pattern>,
    /// Whether a row that only links to one of the subjects passes too.
    pub follows_links: bool,
    is_sorted: bool,
}

impl Test {
    /// The test that a column has one of these values. A further actor or subject counts as well.
    pub fn new(leaf: Leaf, wanted: Vec<String>) -> Self {
        let is_sorted = wanted.is_sorted();
        Self { leaf, wanted, patterns: Vec::new(), follows_links: false, is_sorted }
    }

    pub(super) fn takes(&self, value: &str) -> bool {
        let is_wanted = match self.is_sorted {
            true => self.wanted.binary_search_by(|wanted| wanted.as_str().cmp(value)).is_ok(),
            false => self.wanted.iter().any(|wanted| wanted == value),
        };
        is_wanted || self.patterns.iter().any(|it| it.matches(value))
    }

    pub(super) fn concerns_people(&self) -> bool {
        matches!(self.leaf, Leaf::Actor | Leaf::Subject)
    }

    pub(super) fn takes_any(&self, Others { actors, subjects, links }: Others) -> bool {
        let links = links.into_iter().filter(|_| self.follows_links);
        match self.leaf {
            Leaf::Actor => actors.iter().any(|actor| self.takes(actor)),
            _ => subjects.into_iter().chain(links).any(|subject| self.takes(&subject)),
        }
    }

    fn passes(&self, record: &Record<'_>) -> bool {
        let value = match self.leaf {
            Leaf::Id => Some(record.id),
            Leaf::Kind => Some(record.kind.name()),
            Leaf::CorrelationId => Some(record.correlation_id),
            Leaf::Type => record.event_type,
            Leaf::Action => record.action,
            Leaf::Outcome => record.outcome,
            Leaf::Source => record.source,
            Leaf::Resource => record.resource,
            Leaf::Actor => record.actor,
            Leaf::Subject => record.subject,
            Leaf::ReplayOf => record.replay_of,
            _ => None,
        };
        value.is_some_and(|value| self.takes(value))
            || (self.concerns_people() && record.others().is_some_and(|it| self.takes_any(it)))
    }
}

impl Filter {
    /// Adds a condition. One on a column that has no wildcard is a plain filter.
    fn add(&mut self, condition: Condition) {
        match condition.term {
            Term::Column(column) if !condition.pattern.contains(['*', '?']) => {
                self.values.push((column, condition.pattern));
            }
            _ => self.conditions.push(condition),
        }
    }

    /// Makes it exact. A plain value matches both itself and its pseudonyms, and a hidden one stands for its own.
    pub fn resolve(&self, trails: &[String], keys: &ReadingKeys) -> Result<Resolved, ArchiveError> {
        let plain = |text: &String| keys.keyring.unhide(text).unwrap_or_else(|| text.clone());
        let values = self.values.iter().map(|(column, value)| (*column, plain(value))).collect();
        let mut filter = Self { values, conditions: Vec::new(), ..self.clone() };
        for Condition { term, pattern } in &self.conditions {
            filter.add(Condition { term: term.clone(), pattern: plain(pattern) });
        }
        let trails: BTreeSet<_> = trails.iter().map(String::as_str).collect();
        let mut tokens = vec![BTreeSet::new(); filter.values.len()];
        let searches = trails.iter().map(|trail| filter.search(trail, keys, &mut tokens));
        let searches = searches.collect::<Result<Vec<_>, _>>()?;
        let notes = Notes::new(&filter, &searches, &filter.unfilled(&trails, keys));
        let mut recordable = filter.recordable(&trails, keys, tokens)?;
        // The access trail shows these two in clear, which would undo the hiding.
        let hidden: Vec<_> = self
            .values
            .iter()
            .map(|it| &it.1)
            .chain(self.conditions.iter().map(|it| &it.pattern))
            .collect();
        for (column, value) in &mut recordable.values {
            if matches!(column, Column::Type | Column::Outcome)
                && hidden.iter().any(|it| keys.keyring.unhide(it).as_ref() == Some(value))
            {
                *value = WITHHELD.into();
            }
        }
        Ok(Resolved { recordable, searches, notes })
    }

    fn on<'a>(&'a self, term: &'a Term) -> impl Iterator<Item = &'a Condition> {
        self.conditions.iter().filter(move |condition| condition.term == *term)
    }

    /// It in one trail. The subject tokens that each value has there are added to `tokens`.
    fn search(
        &self,
        trail: &str,
        keys: &ReadingKeys,
        tokens: &mut [BTreeSet<String>],
    ) -> Result<Search, ArchiveError> {
        let mut search = Search { times: self.times(), ..Search::all(trail) };
        for (column, leaf) in LEAVES {
            let (mut wanted, mut patterns) = (Vec::new(), Vec::new());
            let values = self.values.iter().zip(&mut *tokens);
            for ((_, value), tokens) in values.filter(|((named, _), _)| *named == column) {
                let forms = keys.search_forms(trail, column, value)?;
                let is_token = |form: &&String| column.is_person() && is_subject_token(form);
                tokens.extend(forms.iter().filter(is_token).cloned());
                wanted.extend(forms);
                if column == Column::Outcome {
                    let profiles = keys.every_profile(trail)?;
                    patterns.extend(profiles.iter().flat_map(|it| it.outcomes(value)).cloned());
                }
            }
            for condition in self.on(&Term::Column(column)) {
                patterns.extend(condition.wildcard()?);
                // A URL has a `?` of its own, and pseudonyms in place of what follows it.
                if !column.is_person() {
                    wanted.extend(keys.search_forms(trail, column, &condition.pattern)?);
                }
            }
            if !(wanted.is_empty() && patterns.is_empty()) {
                search.tests.push(Test { patterns, ..Test::new(leaf, wanted) });
            }
        }
        let kinds: Vec<_> = self.kinds.iter().map(|kind| kind.name().to_owned()).collect();
        search.tests.extend((!kinds.is_empty()).then(|| Test::new(Leaf::Kind, kinds)));
        let terms: BTreeSet<_> = self.conditions.iter().map(|it| &it.term).collect();
        let fields = terms.into_iter().filter_map(|term| match term {
            Term::Field(field) => Some(FieldTest::new(field, self.on(term), trail, keys)),
            Term::Column(_) => None,
        });
        Ok(Search { fields: fields.collect::<Result<_, _>>()?, ..search })
    }

    /// The columns that it asks about, and that no profile of these trails fills.
    fn unfilled(&self, trails: &BTreeSet<&str>, keys: &ReadingKeys) -> Vec<Column> {
        let lacks = |column: &Column| {
            trails.iter().all(|trail| keys.profile(trail).is_some_and(|it| !it.fills(*column)))
        };
        let asked = self.values.iter().map(|(column, _)| *column);
        asked.filter(|it| !matches!(it, Column::Id | Column::CorrelationId)).filter(lacks).collect()
    }

    fn recordable(
        &self,
        trails: &BTreeSet<&str>,
        keys: &ReadingKeys,
        tokens: Vec<BTreeSet<String>>,
    ) -> Result<Self, ArchiveError> {
        let mut recordable = Self { values: Vec::new(), ..self.clone() };
        for ((column, value), mut tokens) in self.values.iter().zip(tokens) {
            if tokens.is_empty() {
                let is_private = *column == Column::Subject
                    && !is_pseudonym(value)
                    && keys.all_can_erase(trails)?;
                tokens.insert(if is_private { WITHHELD } else { value }.to_owned());
            }
            recordable.values.extend(tokens.into_iter().map(|text| (*column, text)));
        }
        // Any field of an erasable event may name its subject.
        for trail in trails.iter().filter(|_| !self.conditions.is_empty()) {
            if keys.all_can_erase(&[*trail].into())? {
                recordable.conditions.iter_mut().for_each(|it| it.pattern = WITHHELD.into());
            }
        }
        Ok(recordable)
    }

    fn times(&self) -> RangeInclusive<i64> {
        self.from.unwrap_or(i64::MIN)..=self.to.map_or(i64::MAX, |to| to.saturating_sub(1))
    }
}

impl Search {
    /// Every row of a trail.
    pub fn all(trail: &str) -> Self {
        let (tests, fields, sealed) = Default::default();
        Self {
            trail: trail.into(),
            times: i64::MIN..=i64::MAX,
            tests,
            is_wary: false,
            fields,
            sealed,
        }
    }

    /// Only the rows that have one of these values in this column.
    #[must_use]
    pub fn with<T: Into<String>>(
        mut self,
        leaf: Leaf,
        wanted: impl IntoIterator<Item = T>,
    ) -> Self {
        self.tests.push(Test::new(leaf, wanted.into_iter().map(Into::into).collect()));
        self
    }

    /// Whether a record matches.
    pub fn matches(&self, record: &Record<'_>) -> bool {
        self.times.contains(&record.time_stamp)
            && self.tests.iter().all(|test| test.passes(record))
            && (self.fields.is_empty() || self.has_fields(record))
    }

    fn has_fields(&self, record: &Record<'_>) -> bool {
        let passes_over = matches!(self.sealed, Sealed::None);
        match (fields::judge(&self.fields, record, passes_over), &self.sealed) {
            (Verdict::Yes, _) | (Verdict::Sealed, Sealed::Any) => true,
            (Verdict::Sealed, Sealed::These(rows)) => {
                rows.contains(&(record.origin.to_owned(), record.position))
            }
            _ => false,
        }
    }

    /// Leaves out the times that come before this one, in this direction.
    pub fn resume_at(&mut self, time: i64, order: super::Order) {
        let (start, end) = (*self.times.start(), *self.times.end());
        self.times = if order == super::Order::OldestFirst {
            start.max(time)..=end
        } else {
            start..=end.min(time)
        };
    }

    /// The kinds of row that can match.
    pub(super) fn kinds(&self) -> Vec<Kind> {
        let tests = self.tests.iter().filter(|test| test.leaf == Leaf::Kind);
        Kind::ALL.into_iter().filter(|kind| tests.clone().all(|it| it.takes(kind.name()))).collect()
    }

    /// Whether any time in this range can match.
    pub(super) fn overlaps(&self, (earliest, latest): (i64, i64)) -> bool {
        earliest <= *self.times.end() && latest >= *self.times.start()
    }
}
