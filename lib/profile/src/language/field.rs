//! Finding a field in an event.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;

use super::index::{Event, Finding, Index};
use crate::json::{Type, Value};

/// Parts the values that an item's key may have.
pub(super) const OR: &str = " or ";

/// A dotted path to a field. Lists are searched through, `[key=value]` narrows that search, and a
/// final `*` is each member.
#[derive(Clone, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(try_from = "String")]
pub struct Field {
    written: String,
    steps: Vec<Step>,
    /// Whether letter case is ignored.
    pub(super) any_case: bool,
    /// Whether it ends in `*`.
    pub(super) any_key: bool,
    /// Where the profile's index notes the path of its first step.
    slot: Option<usize>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Step {
    path: String,
    having: Option<(Field, String)>,
    /// The values that pass that test: `User or Group` allows either, and that text itself.
    choices: Vec<String>,
}

impl TryFrom<String> for Field {
    type Error = String;

    fn try_from(written: String) -> Result<Self, String> {
        let mistake =
            || format!("`{written}` is no field path; write it like a.b or a[key=value].b");
        let parent = written.strip_suffix(".*");
        let (mut steps, mut rest, any_key) =
            (Vec::new(), parent.unwrap_or(&written), parent.is_some());
        while !rest.is_empty() || steps.is_empty() {
            let (path, bracket) = rest.split_once('[').map_or((rest, None), |(a, b)| (a, Some(b)));
            if path.split('.').any(|key| key.is_empty() || key.contains(['*', ']'])) {
                return Err(mistake());
            }
            let mut step = Step { path: path.to_owned(), having: None, choices: Vec::new() };
            rest = "";
            if let Some(bracket) = bracket {
                let (test, after) = bracket.split_once(']').ok_or_else(mistake)?;
                let (key, value) = test.split_once('=').ok_or_else(mistake)?;
                step.having = Some((key.to_owned().try_into()?, value.to_owned()));
                step.choices.extend(value.split(OR).map(Into::into));
                step.choices.extend(value.contains(OR).then(|| value.into()));
                rest = after.strip_prefix('.').unwrap_or(after);
            }
            steps.push(step);
        }
        Ok(Self { written, steps, any_case: false, any_key, slot: None })
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written)
    }
}

impl fmt::Debug for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written)
    }
}

/// Is given each value of a field, and says whether the search is over.
type Visit<'v, 'a> = &'v mut dyn FnMut(Value<'a>) -> bool;

impl Field {
    /// The dotted paths on the way to it, each with the test that the items there must pass.
    pub(super) fn steps(&self) -> impl Iterator<Item = (&str, Option<&(Self, String)>)> {
        self.steps.iter().map(|step| (step.path.as_str(), step.having.as_ref()))
    }

    /// Has `index` look for it from now on.
    pub(super) fn enrol(&mut self, index: &mut Index) {
        self.slot = index.add(&self.steps[0].path);
    }

    /// Its slot, if its path leads straight to its value.
    pub(super) fn own_slot(&self) -> Option<usize> {
        self.slot.filter(|_| self.steps[0].having.is_none() && !self.any_key)
    }

    /// Whether `visit` says yes to any of its values.
    #[inline]
    pub(super) fn any<'a>(&self, event: &Event<'a>, visit: impl FnMut(Value<'a>) -> bool) -> bool {
        match self.any_key {
            true => self.any_member(event, |_| true, visit),
            false => self.any_at_path(event, visit),
        }
    }

    /// The same for one that ends in `*`, among the members with some keys.
    pub(super) fn any_member<'a>(
        &self,
        event: &Event<'a>,
        takes: impl Fn(&str) -> bool,
        mut visit: impl FnMut(Value<'a>) -> bool,
    ) -> bool {
        self.any_at_path(event, |parent| {
            parent.children().filter(|member| takes(&member.key())).any(|member| {
                match member.kind() {
                    Type::Array => member.children().any(&mut visit),
                    _ => visit(member),
                }
            })
        })
    }

    /// The value at its path, as a whole even if it is a list. It does not look into lists on the way.
    pub(super) fn whole<'a>(&self, event: &Event<'a>) -> Option<Value<'a>> {
        self.descend(event.value, &self.steps[0].path).filter(|_| self.steps.len() == 1)
    }

    fn descend<'a>(&self, object: Value<'a>, path: &str) -> Option<Value<'a>> {
        let mut members = object.children().filter(|member| member.may_start(path));
        members.find_map(|member| match self.after_key(path, &member.key())? {
            "" => Some(member),
            rest => self.descend(member, rest),
        })
    }

    #[inline]
    fn any_at_path<'a>(&self, event: &Event<'a>, mut visit: impl FnMut(Value<'a>) -> bool) -> bool {
        match event.finding(self.slot) {
            Finding::Absent => false,
            Finding::At(place) => {
                let value = event.value.at(place);
                if value.kind() != Type::Array && self.steps[0].having.is_none() {
                    return visit(value);
                }
                self.search(value, "", 0, &mut visit)
            }
            Finding::Unsettled => self.search(event.value, &self.steps[0].path, 0, &mut visit),
        }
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
        let has = |(field, _): &(Field, String)| {
            let choices = &self.steps[step].choices;
            let mut is_wanted = |found: Value<'_>| {
                found.text().is_some_and(|text| choices.iter().any(|it| *it == text))
            };
            field.search(value, &field.steps[0].path, 0, &mut is_wanted)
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
    #[inline]
    pub(super) fn is_present(&self, event: &Event<'_>) -> bool {
        self.any(event, |value| value.kind() != Type::Null)
            || is_implied(event.value, &self.written)
    }

    /// Its first value that is a non-empty string, a number or a boolean.
    pub(super) fn first_text<'a>(&self, event: &Event<'a>) -> Option<Cow<'a, str>> {
        let mut found = None;
        self.any(event, |value| {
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Condition;
    use crate::json::Parser;

    /// JSON over few keys, so that repeats, dots, other spellings and lists all meet.
    fn json() -> impl Strategy<Value = String> {
        let key = prop::sample::select(vec!["a", "a", "b", "b", "c", "A", "a.b", "b.a", r"\u0061"]);
        "[0-2]|null".prop_recursive(4, 24, 4, move |value| {
            let member = (key.clone(), value.clone()).prop_map(|(k, v)| format!("\"{k}\":{v}"));
            prop_oneof![
                4 => prop::collection::vec(member, 0..4).prop_map(|m| format!("{{{}}}", m.join(","))),
                1 => prop::collection::vec(value, 0..3).prop_map(|e| format!("[{}]", e.join(","))),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(5000))]
        #[test]
        fn the_index_finds_what_a_search_finds(
            text in json(),
            paths in prop::collection::vec((r"[abA](\.[abA]){0,2}(\[b=1\](\.a)?)?", any::<bool>()), 1..6),
        ) {
            let (mut parser, mut index, mut findings) = (Parser::default(), Index::new(), Vec::new());
            let (mut fields, mut conditions) = (Vec::new(), Vec::new());
            for (path, any_case) in paths {
                let mut field = Field { any_case, ..path.try_into().unwrap() };
                field.enrol(&mut index);
                let written = format!(r#"{{"{field}": ["0", "1"], "c": "{}"}}"#, if any_case { "*" } else { "2" });
                for written in [&written, &format!(r#"{{"{field}": "1"}}"#)] {
                    let mut condition: Condition = serde_json::from_str(written).unwrap();
                    condition.enrol(&mut index);
                    conditions.push(condition);
                }
                fields.push(field);
            }
            let value = parser.parse(text.as_bytes()).unwrap();
            let indexed = index.locate(value, &mut findings);
            for condition in &conditions {
                prop_assert_eq!(condition.holds_in(&indexed), condition.holds(value));
            }
            for field in &fields {
                let [found, searched] = [indexed, Event::unindexed(value)].map(|event| {
                    let mut places = Vec::new();
                    field.any(&event, |value| {
                        places.push(value.place());
                        false
                    });
                    places
                });
                prop_assert!(found == searched, "{field}");
            }
        }
    }
}
