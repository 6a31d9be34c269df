//! Finding fields in an event, and testing their values.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::syntax::{Expression, FromShort, Many, Short};
use crate::json::{Type, Value};

/// A dotted path to a field. Lists are searched through, and `[key=value]` narrows that search.
#[derive(Clone, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(try_from = "String")]
pub(super) struct Field {
    written: String,
    steps: Vec<Step>,
    /// Whether letter case is ignored.
    pub any_case: bool,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Step {
    path: String,
    having: Option<(Field, String)>,
}

impl TryFrom<String> for Field {
    type Error = String;

    fn try_from(written: String) -> Result<Self, String> {
        let mistake =
            || format!("`{written}` is no field path; write it like a.b or a[key=value].b");
        let (mut steps, mut rest) = (Vec::new(), written.as_str());
        while !rest.is_empty() || steps.is_empty() {
            let (path, bracket) = rest.split_once('[').map_or((rest, None), |(a, b)| (a, Some(b)));
            if path.split('.').any(|key| key.is_empty() || key.contains(['*', ']'])) {
                return Err(mistake());
            }
            let mut step = Step { path: path.to_owned(), having: None };
            rest = "";
            if let Some(bracket) = bracket {
                let (test, after) = bracket.split_once(']').ok_or_else(mistake)?;
                let (key, value) = test.split_once('=').ok_or_else(mistake)?;
                step.having = Some((key.to_owned().try_into()?, value.to_owned()));
                rest = after.strip_prefix('.').unwrap_or(after);
            }
            steps.push(step);
        }
        Ok(Self { written, steps, any_case: false })
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written)
    }
}

/// Is given each value of a field, and says whether the search is over.
type Visit<'v, 'a> = &'v mut dyn FnMut(Value<'a>) -> bool;

impl Field {
    /// The keys on the way to it.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.steps.iter().flat_map(|step| step.path.split('.'))
    }

    /// Whether `visit` says yes to any of its values.
    pub fn any<'a>(&self, event: Value<'a>, visit: Visit<'_, 'a>) -> bool {
        self.search(event, &self.steps[0].path, 0, visit)
    }

    fn search<'a>(&self, value: Value<'a>, path: &str, step: usize, visit: Visit<'_, 'a>) -> bool {
        if value.kind() == Type::Array {
            return value.children().any(|element| self.search(element, path, step, visit));
        }
        if !path.is_empty() {
            // A key may itself hold dots, and so stand for several steps of the path.
            return value.children().filter(|member| member.may_start(path)).any(|member| {
                self.after_key(path, &member.key())
                    .is_some_and(|rest| self.search(member, rest, step, visit))
            });
        }
        let has = |(field, wanted): &(Field, String)| {
            field.any(value, &mut |found| found.text().is_some_and(|text| text == *wanted))
        };
        self.steps[step].having.as_ref().is_none_or(has)
            && match self.steps.get(step + 1) {
                Some(next) => self.search(value, &next.path, step + 1, visit),
                None => visit(value),
            }
    }

    #[inline]
    fn after_key<'p>(&self, path: &'p str, key: &str) -> Option<&'p str> {
        let (start, rest) = path.split_at_checked(key.len())?;
        let rest = if rest.is_empty() { rest } else { rest.strip_prefix('.')? };
        (start == key || (self.any_case && start.eq_ignore_ascii_case(key))).then_some(rest)
    }

    /// Whether it has a value other than null, or a dotted key spells out something below it.
    pub fn is_present(&self, event: Value<'_>) -> bool {
        self.any(event, &mut |value| value.kind() != Type::Null) || is_implied(event, &self.written)
    }

    /// Its first value that is a non-empty string, a number or a boolean.
    pub fn first_text<'a>(&self, event: Value<'a>) -> Option<Cow<'a, str>> {
        let mut found = None;
        self.any(event, &mut |value| {
            found = value.text().filter(|text| !text.is_empty());
            found.is_some()
        });
        found
    }
}

fn is_implied(value: Value<'_>, path: &str) -> bool {
    fn below<'a>(long: &'a str, short: &str) -> Option<&'a str> {
        long.strip_prefix(short)?.strip_prefix('.')
    }
    value.children().any(|member| {
        let key = member.key();
        below(&key, path).is_some()
            || below(path, &key).is_some_and(|rest| is_implied(member, rest))
    })
}

/// A test of a value: a text in which `*` and `?` are wildcards, or `{ match = "regex" }`.
#[derive(Clone)]
pub struct Pattern {
    written: String,
    /// `None` when `written` is matched as it stands.
    expression: Option<Expression>,
}

impl Pattern {
    /// A text in which `*` and `?` are wildcards.
    pub fn wildcard(text: &str) -> Result<Self, String> {
        Self::deserialize(serde::de::value::StrDeserializer::<serde::de::value::Error>::new(text))
            .map_err(|error| error.to_string())
    }

    /// Whether `text` passes.
    #[inline]
    pub fn matches(&self, text: &str) -> bool {
        self.expression
            .as_ref()
            .map_or_else(|| self.written == text, |regex| regex.0.is_match(text))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PatternTable {
    #[serde(skip)]
    written: Option<String>,
    #[serde(rename = "match")]
    expression: Option<Expression>,
}

impl FromShort for PatternTable {
    fn from_short<E: Error>(text: &str) -> Result<Self, E> {
        let wild = text.contains(['*', '?']).then(|| {
            let body = regex::escape(text).replace(r"\*", ".*").replace(r"\?", ".");
            Expression::try_from(format!("(?s)^{body}$")).map_err(E::custom)
        });
        Ok(Self { written: Some(text.to_owned()), expression: wild.transpose()? })
    }
}

impl<'de> Deserialize<'de> for Pattern {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Short(PatternTable { written, expression }) = Short::deserialize(deserializer)?;
        let written = written.or_else(|| Some(format!("a match for {}", expression.as_ref()?.0)));
        Ok(Self { written: written.ok_or(D::Error::missing_field("match"))?, expression })
    }
}

/// Fields and the patterns that each may match. It holds when every field has a value that
/// matches one of its patterns.
#[derive(Deserialize, Default, Clone)]
pub struct Condition(BTreeMap<Field, Many<Pattern>>);

fn passes(value: Value<'_>, patterns: &Many<Pattern>) -> bool {
    value.text().is_some_and(|text| patterns.0.iter().any(|pattern| pattern.matches(&text)))
}

impl Condition {
    /// Whether it holds for an event.
    pub fn holds(&self, event: Value<'_>) -> bool {
        self.0
            .iter()
            .all(|(field, patterns)| field.any(event, &mut |value| passes(value, patterns)))
    }

    /// The first field with a value that is neither null nor allowed, and what is allowed.
    pub(super) fn first_breach(&self, event: Value<'_>) -> Option<(&Field, String)> {
        let (field, patterns) = self.0.iter().find(|(field, patterns)| {
            field.any(event, &mut |value| value.kind() != Type::Null && !passes(value, patterns))
        })?;
        let allowed: Vec<_> = patterns.0.iter().map(|pattern| pattern.written.as_str()).collect();
        Some((field, allowed.join(" or ")))
    }
}
