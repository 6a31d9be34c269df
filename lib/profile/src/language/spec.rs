//! A profile as it is written.

use std::collections::BTreeMap;

use sealtrail_schemas::retention::Period;
use serde::Deserialize;
use serde::de::{Error, IntoDeserializer};
use toml::Spanned;

use super::columns::Slot;
use super::condition::{Condition, Pattern};
use super::field::Field;
use super::index::Index;
use super::search::Search;
use super::sentence::Sentence;
use super::syntax::{Expression, FromShort, Many, Short, Zone};
use super::treatment::Rule;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Spec {
    pub name: Spanned<String>,
    #[serde(default)]
    pub description: String,
    #[serde(default)]
    pub shape: Layout,
    #[serde(default)]
    pub agent: Vec<String>,
    #[serde(default)]
    pub unnamed: Unnamed,
    #[serde(default)]
    pub dotted_keys: bool,
    #[serde(default)]
    pub erasable: bool,
    pub time: Time,
    #[serde(default)]
    pub retention: RetentionRule,
    #[serde(default)]
    pub columns: ColumnSources,
    #[serde(default)]
    pub fields: Fields,
    #[serde(default)]
    pub case: Vec<Case>,
    #[serde(default)]
    pub check: Vec<Check>,
    #[serde(default)]
    pub filter: Vec<Spanned<Filter>>,
    pub erase: Option<Erase>,
    #[serde(default)]
    pub envelopes: Vec<Field>,
    #[serde(default)]
    pub search: Search,
    #[serde(default)]
    pub sentence: Vec<Sentence>,
}

impl Spec {
    /// Has `index` settle all that is asked of every event.
    pub fn enrol(&mut self, index: &mut Index) {
        let mut fields: Vec<_> = self.time.from.0.iter_mut().collect();
        let mut conditions: Vec<_> = self.case.iter_mut().map(|case| &mut case.when).collect();
        for Short(source) in self.columns.values_mut().flat_map(|sources| &mut sources.get_mut().0)
        {
            fields.extend(&mut source.from);
            conditions.push(&mut source.when);
        }
        for check in &mut self.check {
            fields.extend(check.require.iter_mut().flat_map(|choices| &mut choices.0));
            conditions.extend([&mut check.when, &mut check.allow]);
        }
        for filter in self.filter.iter_mut().map(Spanned::get_mut) {
            conditions.push(&mut filter.when);
            conditions.extend(&mut filter.unless);
        }
        fields.into_iter().for_each(|field| field.enrol(index));
        conditions.into_iter().for_each(|condition| condition.enrol(index));
    }
}

pub(super) type Fields = BTreeMap<Spanned<String>, Short<Rule>>;
pub(super) type ColumnSources = BTreeMap<Slot, Spanned<Many<Short<Source>>>>;

/// Whether events bring their own `actionData` and `agentID`.
#[derive(Deserialize, Default, PartialEq)]
#[serde(rename_all = "lowercase")]
pub(super) enum Layout {
    #[default]
    Own,
    Canonical,
}

#[derive(Deserialize, Default, Clone, Copy, PartialEq)]
#[serde(rename_all = "lowercase")]
pub(super) enum Unnamed {
    #[default]
    Seal,
    Drop,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Time {
    pub from: Many<Field>,
    pub zone: Option<Zone>,
    pub format: Option<String>,
    #[serde(default)]
    pub optional: bool,
}

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields)]
pub(super) struct RetentionRule {
    pub at_least: Option<Period>,
    pub from_new_year_in: Option<Zone>,
}

/// One place that a column's value may come from.
#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields)]
pub(super) struct Source {
    pub from: Option<Field>,
    pub value: Option<String>,
    #[serde(default)]
    pub when: Condition,
    #[serde(rename = "match")]
    pub only: Option<Expression>,
    #[serde(default)]
    pub strip: String,
    #[serde(default)]
    pub ignore: Many<Pattern>,
    pub find: Option<Find>,
    /// The keys that a final `*` stands for. Without any, it is all.
    #[serde(default)]
    pub key: Many<Pattern>,
    /// Among `actors` or `subjects`: whether it counts only while nobody has been found.
    #[serde(default)]
    pub fallback: bool,
    /// Whether its value shows as a pseudonym, whatever the field's treatment.
    #[serde(default)]
    pub pseudonym: bool,
    /// Whether an object counts too, by its fingerprint.
    #[serde(default)]
    pub structure: bool,
}

/// What a source can look for in a text.
#[derive(Deserialize, Clone, Copy)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Find {
    NationalNumber,
}

impl FromShort for Source {
    fn from_short<E: Error>(text: &str) -> Result<Self, E> {
        Ok(Self { from: Some(Field::deserialize(text.into_deserializer())?), ..Self::default() })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Case {
    pub when: Condition,
    pub fields: Fields,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Check {
    #[serde(default)]
    pub when: Condition,
    #[serde(default)]
    pub require: Vec<Many<Field>>,
    #[serde(default)]
    pub allow: Condition,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Filter {
    #[serde(default)]
    pub when: Condition,
    pub unless: Option<Condition>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Erase {
    pub when: Condition,
    /// The field that says what was destroyed. It must name the subject itself.
    pub object: Option<Field>,
}
