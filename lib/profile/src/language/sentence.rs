//! A row in words: who did what to what.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde::Deserialize;

use super::syntax::Many;
use super::{Column, Pattern, Seen, Term};

static PLAIN: LazyLock<Template> = LazyLock::new(|| {
    Template::try_from("{actor}: {action|type}[ on {resource}][, about {subject}]".to_owned())
        .expect("a test reads it")
});

/// A part of a sentence.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Words {
    /// Its text.
    pub text: String,
    /// Where that comes from, if from the row.
    pub term: Option<Term>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Sentence {
    #[serde(default)]
    when: BTreeMap<Term, Many<Pattern>>,
    say: Template,
}

enum Piece {
    Text(String),
    /// The first of these that has a value.
    Blank(Vec<Term>),
}

struct Clause {
    pieces: Vec<Piece>,
    /// Whether it is left out if a blank has no value.
    is_optional: bool,
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Template(Vec<Clause>);

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let mistake = || "in `say`, write a value as {path}, and an optional part as [ for {path}]";
        let (mut clauses, mut pieces, mut is_optional) = (Vec::new(), Vec::new(), false);
        let mut rest = text.as_str();
        while let Some(at) = rest.find(['{', '}', '[', ']']) {
            pieces.push(Piece::Text(rest[..at].into()));
            let mark = rest.as_bytes()[at];
            rest = &rest[at + 1..];
            match (mark, is_optional) {
                (b'{', _) => {
                    let (terms, after) = rest.split_once('}').ok_or_else(mistake)?;
                    let terms = terms.split('|').map(|term| term.trim().parse());
                    pieces.push(Piece::Blank(terms.collect::<Result<_, _>>()?));
                    rest = after;
                }
                (b'[', false) | (b']', true) => {
                    clauses.push(Clause { pieces: std::mem::take(&mut pieces), is_optional });
                    is_optional = !is_optional;
                }
                _ => return Err(mistake().into()),
            }
        }
        pieces.push(Piece::Text(rest.into()));
        clauses.push(Clause { pieces, is_optional });
        if is_optional { Err(mistake().into()) } else { Ok(Self(clauses)) }
    }
}

impl Clause {
    fn say(&self, row: &Seen<'_>) -> Option<Vec<Words>> {
        let fixed = |text: &str| Words { text: text.into(), term: None };
        let filled = |term: &Term| {
            let text = row.values(term).into_iter().find(|text| !text.is_empty())?;
            Some(Words { text, term: Some(term.clone()) })
        };
        let say = |piece: &Piece| match piece {
            Piece::Text(text) => Some(fixed(text)),
            Piece::Blank(terms) => terms.iter().find_map(filled).or_else(|| {
                let is_actor = terms.contains(&Term::Column(Column::Actor));
                (!self.is_optional).then(|| fixed(if is_actor { "Someone" } else { "(unknown)" }))
            }),
        };
        self.pieces.iter().map(say).collect()
    }
}

/// What the first of these sentences that fits says of a row, or else a plain one.
pub(super) fn say(sentences: &[Sentence], row: &Seen<'_>) -> Vec<Words> {
    let holds = |(term, patterns): (&Term, &Many<Pattern>)| {
        row.values(term).iter().any(|value| patterns.0.iter().any(|it| it.matches(value)))
    };
    let fitting = sentences.iter().find(|sentence| sentence.when.iter().all(holds));
    let Template(clauses) = fitting.map_or(&*PLAIN, |sentence| &sentence.say);
    let words = clauses.iter().filter_map(|clause| clause.say(row)).flatten();
    words.filter(|words| !words.text.is_empty()).collect()
}

impl Seen<'_> {
    /// The row in words. Without a profile they are plain ones.
    pub fn sentence(&self, profile: Option<&super::Profile>) -> Vec<Words> {
        say(profile.map_or(&[], |profile| &profile.spec.sentence), self)
    }
}

#[cfg(test)]
mod tests {
    use sealtrail_schemas::record::Record;

    use super::*;

    fn said(template: &str) -> Result<String, String> {
        let record = Record { action: Some("read"), resource: Some("r"), ..Record::default() };
        let row = Seen { record: &record, event: None, revealed_by: None };
        let own = (!template.is_empty()).then(|| Template::try_from(template.to_owned()));
        let own = own.transpose()?.map(|say| Sentence { when: BTreeMap::new(), say });
        Ok(say(own.as_slice(), &row).into_iter().map(|words| words.text).collect())
    }

    #[test]
    fn a_blank_takes_its_first_value_and_an_optional_part_needs_all_of_its_own() {
        assert_eq!(said("").unwrap(), "Someone: read on r");
        assert_eq!(said("{type | action} {a.b}[ {resource} {type}].").unwrap(), "read (unknown).");
        for wrong in ["{a", "a}", "[a", "a]", "[[a]]", "{}", "{a..b}"] {
            assert!(said(wrong).is_err(), "{wrong}");
        }
    }
}
