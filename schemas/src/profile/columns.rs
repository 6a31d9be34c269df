//! The record's plain columns. A column never shows more of a field than the field's own rule.

use serde::Deserialize;

use super::condition::Condition;
use super::index::Event;
use super::rules::{Rules, Within, stripped};
use super::spec::{ColumnSources, Rule, Source, Treatment};
use super::{Mistake, Pseudonyms, Rejection};
use crate::json::Value;
use crate::limits::COLUMN_BYTES;

/// A column that a profile fills.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(missing_docs, reason = "the record's own fields")]
pub enum Column {
    Id,
    #[serde(rename = "correlationID")]
    CorrelationId,
    Type,
    Action,
    Outcome,
    Source,
    Resource,
    Actor,
    Subject,
}

impl Column {
    /// Every column, in the record's order.
    pub const ALL: [Self; 9] = [
        Self::Id,
        Self::CorrelationId,
        Self::Type,
        Self::Action,
        Self::Outcome,
        Self::Source,
        Self::Resource,
        Self::Actor,
        Self::Subject,
    ];

    /// Its name in the record.
    pub fn name(self) -> &'static str {
        [
            "id",
            "correlationID",
            "type",
            "action",
            "outcome",
            "source",
            "resource",
            "actor",
            "subject",
        ][self as usize]
    }
}

/// A source, and the rule by which its value shows.
struct Feed {
    source: Source,
    rule: Rule,
}

pub(super) struct Columns([Vec<Feed>; Column::ALL.len()]);

impl Columns {
    pub fn compile(
        sources: ColumnSources,
        rules: &Rules,
        cases: &[(Condition, Rules)],
    ) -> Result<Self, Mistake> {
        let mut columns = Self(Default::default());
        for (column, sources) in sources {
            let place = sources.span();
            for source in sources.into_inner().0 {
                let feed = Feed::new(column, source.0, rules, cases);
                columns.0[column as usize].push(feed.map_err(|message| (place.clone(), message))?);
            }
        }
        Ok(columns)
    }

    pub fn fill(
        &self,
        event: &Event<'_>,
        pseudonyms: &dyn Pseudonyms,
        values: &mut [String; Column::ALL.len()],
    ) -> Result<(), Rejection> {
        for (feeds, out) in self.0.iter().zip(values.iter_mut()) {
            out.clear();
            feeds
                .iter()
                .any(|feed| feed.offer(event, |text| feed.rule.show(text, pseudonyms, out)));
        }
        // Cutting an id short could make two events one.
        if values[Column::Id as usize].len() > COLUMN_BYTES {
            return Err(Rejection::long_id());
        }
        for value in values {
            value.truncate(value.floor_char_boundary(COLUMN_BYTES));
        }
        Ok(())
    }

    pub fn is_fed(&self, column: Column) -> bool {
        !self.0[column as usize].is_empty()
    }

    pub fn plain_value(&self, column: Column, event: Value<'_>) -> Option<String> {
        self.0[column as usize].iter().find_map(|feed| {
            let mut value = None;
            feed.offer(&Event::unindexed(event), |text| {
                value = Some(stripped(text, &feed.rule.strip).into_owned())
            });
            value
        })
    }

    pub fn search_forms(&self, column: Column, value: &str) -> Vec<String> {
        let mut forms = vec![value.to_owned()];
        for feed in &self.0[column as usize] {
            let picked = feed.pick(value).unwrap_or(value);
            forms.push(
                stripped(&stripped(picked, &feed.source.strip), &feed.rule.strip).into_owned(),
            );
            if matches!(feed.rule.treat, Treatment::Hash) {
                let mut hash = String::new();
                feed.rule.show(picked, &super::NoKeys, &mut hash);
                forms.push(hash);
            }
        }
        forms.sort();
        forms.dedup();
        forms
    }
}

impl Feed {
    fn new(
        column: Column,
        mut source: Source,
        rules: &Rules,
        cases: &[(Condition, Rules)],
    ) -> Result<Self, String> {
        let field = match (&mut source.from, &source.value) {
            (Some(field), None) => field,
            (None, Some(_)) => {
                return Ok(Self {
                    source,
                    rule: Rule { treat: Treatment::Keep, ..Rule::default() },
                });
            }
            _ => return Err("a column's source needs either `from` or `value`".into()),
        };
        let rule_in = |rules: &Rules| {
            let state = field.keys().fold(rules.root(), |state, key| rules.member(state, key));
            rules.rule(state).filter(|_| state.within == Within::Clear).cloned().unwrap_or_default()
        };
        let mut rule = rule_in(rules);
        if cases.iter().any(|(_, rules)| rule_in(rules) != rule) {
            return Err(format!(
                "`{field}` feeds a column, so no [[case]] may treat it differently"
            ));
        }
        match (column, rule.treat) {
            (_, Treatment::Keep) | (_, Treatment::Hash | Treatment::Mask)
                if source.only.is_none() => {}
            (_, Treatment::Keep) => {}
            (Column::Actor | Column::Subject, _) => {
                rule = Rule { treat: Treatment::Pseudonym, strip: rule.strip, ..Rule::default() };
            }
            (_, Treatment::Pseudonym)
                if rule.only.is_none() || (source.only.is_none() && source.strip.is_empty()) => {}
            _ => {
                let name = column.name();
                return Err(format!(
                    "column `{name}` would show `{field}` in clear; keep that field in [fields]"
                ));
            }
        }
        field.any_case = rule.treat != Treatment::Keep;
        Ok(Self { source, rule })
    }

    #[inline]
    fn pick<'a>(&self, text: &'a str) -> Option<&'a str> {
        match &self.source.only {
            Some(only) => only.picks(text).next().map(|place| &text[place]),
            None => Some(text),
        }
    }

    /// Gives `take` this source's value, if the event has one.
    #[inline]
    fn offer(&self, event: &Event<'_>, mut take: impl FnMut(&str)) -> bool {
        let Source { from, value, when, strip, ignore, .. } = &self.source;
        if !when.holds_in(event) {
            return false;
        }
        let mut consider = |text: &str| {
            let usable = |text: &&str| {
                !text.is_empty() && !ignore.0.iter().any(|pattern| pattern.matches(text))
            };
            self.pick(text).filter(usable).map(|text| take(&stripped(text, strip))).is_some()
        };
        match from {
            Some(field) => {
                field.any(event, |found| found.text().is_some_and(|text| consider(&text)))
            }
            None => value.as_deref().is_some_and(consider),
        }
    }
}
