//! Profiles: TOML files that say how one kind of event becomes a record.
//! `docs/profiles.md` describes the language.
//!
//! A profile is compiled once. Reading an event is then one pass that finds the fields which
//! columns and checks ask about, and one that divides it into buffers which serve the next event too.

mod columns;
mod condition;
mod copies;
mod envelope;
mod feed;
mod field;
mod index;
mod intake;
mod keyed;
mod path;
mod rules;
mod search;
mod sentence;
mod shape;
mod spec;
mod split;
mod syntax;
mod term;
mod treatment;
mod unreadable;
mod url;

use std::ops::Range;

use jiff::tz::TimeZone;
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::limits;
use sealtrail_schemas::others::Others;
use sealtrail_schemas::retention::{Period, Retention};

use self::feed::Showing;
use self::index::{Event, Finding, Index};
use self::rules::Rules;
use self::spec::{Check, Layout, Spec};
use self::treatment::Treatment;
use crate::json::{Type, Value};
use crate::time;

pub use self::columns::Column;
pub use self::condition::{Condition, Pattern};
pub use self::field::Field;
pub use self::intake::{Accepted, Batch, Intake};
pub use self::sentence::Words;
pub use self::split::{Explained, Parts};
pub use self::term::{Seen, Term};

macro_rules! built_in {
    ($($name:literal),*) => {
        /// The name and text of each profile that ships with Sealtrail.
        pub const BUILT_IN: &[(&str, &str)] =
            &[$(($name, include_str!(concat!("../../built-in/", $name, ".toml")))),*];
    };
}

built_in!(
    "mule",
    "ebox",
    "uma",
    "zgw",
    "bankid",
    "fhir",
    "kubernetes",
    "cloudtrail",
    "keycloak",
    "spring",
    "otel",
    "access"
);

/// Makes keyed pseudonyms.
pub trait Pseudonyms {
    /// Appends the pseudonym of `value`. It needs no escaping in JSON.
    fn write(&self, value: &str, out: &mut String);
}

/// Stands in for the keys where an event is only checked.
pub struct NoKeys;

impl Pseudonyms for NoKeys {
    fn write(&self, _value: &str, out: &mut String) {
        out.push_str("(pseudonym)");
    }
}

/// A mistake in a profile.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {message}")]
pub struct ProfileError {
    /// The line, from 1.
    pub line: usize,
    /// What is wrong, and what to write instead.
    pub message: String,
}

/// A mistake, with its place in the text.
type Mistake = (Range<usize>, String);

/// Why a message is not an event. It names fields as the profile does, and never a value.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Rejection {
    /// A stable word for the kind of problem.
    pub code: &'static str,
    /// The problem in a sentence.
    pub reason: String,
}

impl Rejection {
    /// A rejection with this code and reason.
    pub fn new(code: &'static str, reason: impl Into<String>) -> Self {
        Self { code, reason: reason.into() }
    }

    /// The rejection of an id that is too long to keep whole.
    pub fn long_id() -> Self {
        Self::new(
            "bad-value",
            format!("the id is longer than {} bytes; send a shorter one", limits::COLUMN_BYTES),
        )
    }

    /// The rejection of a message that holds several events, or none.
    pub fn batch() -> Self {
        let most = limits::BATCH_BYTES >> 20;
        let reason = format!(
            "the message is a batch; send one event a message, or give batches to `sealtrail send` or `sealtrail import`, which take those whose other members come to at most {most} MiB over all items"
        );
        Self::new("batch", reason)
    }

    /// The rejection of a message that is past the size limit.
    pub fn too_large() -> Self {
        let most = limits::EVENT_BYTES >> 20;
        Self::new(
            "too-large",
            format!("the event is larger than {most} MiB; send less in one event"),
        )
    }
}

impl From<crate::json::Error> for Rejection {
    fn from(error: crate::json::Error) -> Self {
        Self::new("malformed", format!("the message is {error}; send one JSON object in UTF-8"))
    }
}

/// What a profile makes of a well-formed event.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// It belongs in the archive.
    Keep,
    /// A selection leaves it out.
    Filter,
}

/// An event as its profile read it. Use one again and again: it keeps its buffers.
#[derive(Default)]
pub struct Reading {
    /// Its fields, divided into clear and secret.
    pub parts: Parts,
    /// When it happened, in UTC microseconds, unless it may and does leave that out.
    pub time_stamp: Option<i64>,
    /// Its further people, which its parts hold too.
    pub others: Others,
    columns: [String; Column::ALL.len()],
    findings: Vec<Finding>,
}

impl Reading {
    /// The value of a plain column.
    #[inline]
    pub fn column(&self, column: Column) -> Option<&str> {
        Some(self.columns[column as usize].as_str()).filter(|value| !value.is_empty())
    }
}

/// A compiled profile.
pub struct Profile {
    spec: Spec,
    text: String,
    reference: String,
    zone: TimeZone,
    index: Index,
    /// Those of `[fields]`, and then those of each case.
    rules: Vec<Rules>,
    destroys: bool,
    /// The members that it or its trail says may hold an event, and those that commonly do.
    envelopes: Vec<Field>,
    carriers: Vec<Field>,
    columns: columns::Columns,
    supported: Vec<Pattern>,
    excluded: Vec<Pattern>,
}

impl Profile {
    /// Compiles a profile.
    pub fn parse(text: &str) -> Result<Self, ProfileError> {
        Self::compile(text).map_err(|(place, message)| ProfileError {
            line: text.bytes().take(place.start).filter(|&byte| byte == b'\n').count() + 1,
            message,
        })
    }

    fn compile(text: &str) -> Result<Self, Mistake> {
        let mut spec: Spec = toml::from_str(text)
            .map_err(|error| (error.span().unwrap_or_default(), error.message().to_owned()))?;
        if !sealtrail_schemas::names::is_trail_name(spec.name.get_ref()) {
            return Err((
                spec.name.span(),
                format!("in `name`, {}", sealtrail_schemas::names::TRAIL_NAME_RULE),
            ));
        }
        let mut index = Index::new();
        spec.enrol(&mut index);
        let is_blind = |it: &&toml::Spanned<spec::Filter>| {
            it.get_ref().when.is_empty() && it.get_ref().unless.is_none()
        };
        if let Some(filter) = spec.filter.iter().find(is_blind) {
            return Err((filter.span(), "a [[filter]] needs `when` or `unless`".into()));
        }
        let cases =
            spec.case.iter().map(|case| Rules::compile(&[&spec.fields, &case.fields], &spec));
        let rules = [Rules::compile(&[&spec.fields], &spec)].into_iter().chain(cases);
        let rules: Vec<_> = rules.collect::<Result<_, _>>()?;
        let columns = columns::Columns::compile(std::mem::take(&mut spec.columns), &rules)?;
        let version = hex::encode(&Hash::of(&[text.as_bytes()]).0[..4]);
        Ok(Self {
            reference: format!("{}@{version}", spec.name.get_ref()),
            zone: spec.time.zone.take().map_or(TimeZone::UTC, |zone| zone.0),
            text: text.to_owned(),
            destroys: rules.iter().any(Rules::destroys),
            envelopes: std::mem::take(&mut spec.envelopes),
            carriers: envelope::CARRIERS
                .iter()
                .flat_map(|path| Field::try_from(path.to_string()))
                .collect(),
            spec,
            index,
            rules,
            columns,
            supported: Vec::new(),
            excluded: Vec::new(),
        })
    }

    /// The text of a built-in profile.
    pub fn built_in(name: &str) -> Option<&'static str> {
        BUILT_IN.iter().find(|(known, _)| *known == name).map(|(_, text)| *text)
    }

    /// Adds an operator's selection by event type. An empty `supported` stands for every type.
    pub fn select(self, supported: Vec<Pattern>, excluded: Vec<Pattern>) -> Self {
        Self { supported, excluded, ..self }
    }

    /// Adds the members in which an operator's envelopes hold their events.
    pub fn with_envelopes(mut self, members: &[Field]) -> Self {
        self.envelopes.extend_from_slice(members);
        self
    }

    /// Its text.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Its name.
    pub fn name(&self) -> &str {
        self.spec.name.get_ref()
    }

    /// What it is for, in one line.
    pub fn description(&self) -> &str {
        &self.spec.description
    }

    /// Its name and a hash of its text, as records hold them.
    pub fn reference(&self) -> &str {
        &self.reference
    }

    /// Whether its trails are erasable unless their settings say otherwise.
    pub fn erasable(&self) -> bool {
        self.spec.erasable
    }

    /// Whether it looks for a column's value in events.
    pub fn fills(&self, column: Column) -> bool {
        self.columns.is_fed(column)
    }

    /// The shortest retention that its standard allows.
    pub fn least_retention(&self) -> Option<Period> {
        self.spec.retention.at_least
    }

    /// The retention rule for a period.
    pub fn retention(&self, period: Period) -> Retention {
        let from_new_year =
            self.spec.retention.from_new_year_in.as_ref().map(|zone| zone.0.clone());
        Retention { period, from_new_year }
    }

    /// Judges an event and, if it is to be kept, fills `reading` with it.
    pub fn read(
        &self,
        event: Value<'_>,
        pseudonyms: &dyn Pseudonyms,
        reading: &mut Reading,
    ) -> Result<Verdict, Rejection> {
        if event.kind() != Type::Object {
            return Err(Rejection::new(
                "malformed",
                "the message is not a JSON object; send one object",
            ));
        }
        let event = &self.index.locate(event, &mut reading.findings);
        // The walk goes first because it refuses repeated keys, which could mislead a filter.
        let case =
            self.spec.case.iter().position(|case| case.when.holds_in(event)).map_or(0, |it| it + 1);
        let agent = (self.spec.shape == Layout::Own).then_some(self.spec.agent.as_slice());
        reading.parts.fill(event.value, &self.rules[case], &self.index, agent, pseudonyms)?;
        if self.destroys {
            reading.parts.clean_copies(event.value);
        }
        let showing = Showing { pseudonyms, case, doubts: reading.parts.doubts };
        reading.others = self.columns.fill(event, showing, &mut reading.columns)?;
        reading.parts.add(&reading.others)?;

        let event_type = &reading.columns[Column::Type as usize];
        let among =
            |patterns: &[Pattern]| patterns.iter().any(|pattern| pattern.matches(event_type));
        let selected =
            (self.supported.is_empty() || among(&self.supported)) && !among(&self.excluded);
        let filtered = self.spec.filter.iter().map(toml::Spanned::get_ref).any(|filter| {
            filter.when.holds_in(event)
                && !filter.unless.as_ref().is_some_and(|unless| unless.holds_in(event))
        });
        if filtered || !selected {
            return Ok(Verdict::Filter);
        }
        self.spec.check.iter().try_for_each(|check| enforce(check, event))?;
        reading.time_stamp = self.time_stamp(event)?;
        Ok(Verdict::Keep)
    }

    /// Whether an object has what an event must have, whatever else may become of it.
    fn is_sound(&self, object: Value<'_>) -> bool {
        let event = &Event::unindexed(object);
        object.kind() == Type::Object
            && self.time_stamp(event).is_ok()
            && self.spec.check.iter().all(|check| enforce(check, event).is_ok())
    }

    /// Whether an object would be sound, if its time could be read.
    fn lacks_only_time(&self, object: Value<'_>) -> bool {
        let event = &Event::unindexed(object);
        self.time_stamp(event).is_err_and(|rejection| rejection.code == "bad-time")
            && self.spec.check.iter().all(|check| enforce(check, event).is_ok())
    }

    /// How many of an object's keys the profile knows.
    fn likeness(&self, object: Value<'_>) -> usize {
        let rules = &self.rules[0];
        let is_known =
            |key: &str| rules.member(rules.root(), key).named || self.index.starts_with(key);
        object.children().take(256).filter(|member| is_known(&member.key())).count()
    }

    fn time_stamp(&self, event: &Event<'_>) -> Result<Option<i64>, Rejection> {
        let spec = &self.spec.time;
        let read = |field: &Field| match field.first_text(event) {
            // A year alone is no time, so it may be the start of a list.
            Some(text) if text.len() > 4 => {
                Some(time::parse(&text, &self.zone, spec.format.as_deref()))
            }
            text => (field.whole(event).and_then(|value| self.time_in_parts(value)))
                .or_else(|| Some(time::parse(&text?, &self.zone, spec.format.as_deref()))),
        };
        let Some((field, read)) = spec.from.0.iter().find_map(|field| Some((field, read(field)?)))
        else {
            if spec.optional {
                return Ok(None);
            }
            let names: Vec<_> = spec.from.0.iter().map(|field| format!("`{field}`")).collect();
            let reason = format!("the time {} is missing; add it to the event", names.join(" or "));
            return Err(Rejection::new("missing-field", reason));
        };
        read.map(Some)
            .map_err(|error| Rejection::new("bad-time", format!("field `{field}` {error}")))
    }

    /// A time that a library has written as a list or an object.
    fn time_in_parts(&self, value: Value<'_>) -> Option<Result<i64, time::TimeError>> {
        let member = |keys: &[&str]| keys.iter().find_map(|key| value.get(key)?.text());
        let text = match value.kind() {
            Type::Array => {
                let parts: Option<Vec<_>> =
                    value.children().take(8).map(|it| it.raw().parse().ok()).collect();
                return Some(time::from_list(&parts.filter(|it| !it.is_empty())?, &self.zone));
            }
            Type::Object => match member(&["epochSecond", "seconds", "_seconds"]) {
                Some(seconds) => {
                    let nanos = member(&["nano", "nanos", "nanoOfSecond", "_nanoseconds"]);
                    format!("{seconds}.{:0>9}", nanos.unwrap_or_default())
                }
                None => member(&["$date"]).unwrap_or_default().into_owned(),
            },
            _ => return None,
        };
        Some(time::parse(&text, &self.zone, None))
    }

    /// The values that `actor` or `subject` and their others are made from, before any pseudonym.
    /// That of the column comes first.
    pub fn plain_values(&self, column: Column, event: Value<'_>) -> Vec<String> {
        self.columns.plain_values(column, event)
    }

    /// What a value that someone searches for may have become in a column, before any pseudonym.
    pub fn spellings(&self, column: Column, value: &str) -> Vec<String> {
        self.columns.spellings(column, value)
    }

    /// What it may have become where only parts of it are replaced.
    pub fn shown_forms(
        &self,
        column: Column,
        value: &str,
        pseudonyms: &dyn Pseudonyms,
    ) -> Vec<String> {
        self.columns.shown_forms(column, value, pseudonyms)
    }

    /// What a value may have become in a field. A mask is left out, as many values share one.
    pub fn field_forms(
        &self,
        field: &Field,
        value: &str,
        pseudonyms: &dyn Pseudonyms,
    ) -> Vec<String> {
        let rules = self.rules.iter().map(|rules| rules.rule_of(field));
        let shown = rules.filter(|rule| rule.treat != Treatment::Mask).map(|rule| {
            let mut form = String::new();
            rule.show(value, pseudonyms, &mut form);
            form
        });
        shown.filter(|form| !form.is_empty()).collect()
    }

    /// Whether a field may be among those that it seals without their names.
    pub fn may_leave_unnamed(&self, field: &Field) -> bool {
        self.rules.iter().any(|rules| rules.rule_of(field).treat == Treatment::Seal)
    }

    /// The subjects that a short form may stand for. They are good for a search, and not to act on.
    pub fn guesses(&self, subject: &str) -> Vec<String> {
        self.spec.search.guesses(subject)
    }

    /// The outcomes that a word such as `failure` stands for in a search.
    pub fn outcomes(&self, word: &str) -> &[Pattern] {
        self.spec.search.outcome.get(word).map_or(&[], |patterns| &patterns.0)
    }

    /// Whether it says how to tell its events.
    pub fn has_sentences(&self) -> bool {
        !self.spec.sentence.is_empty()
    }

    /// Whether any event can destroy its subject.
    pub fn erases_by_rule(&self) -> bool {
        self.spec.erase.is_some()
    }

    /// Whether this event destroys the subject of its column.
    pub fn erases(&self, event: Value<'_>) -> bool {
        let Some(erase) = self.spec.erase.as_ref().filter(|erase| erase.when.holds(event)) else {
            return false;
        };
        erase.object.as_ref().is_none_or(|field| {
            let (object, subjects) = (
                field.first_text(&Event::unindexed(event)),
                self.plain_values(Column::Subject, event),
            );
            object.zip(subjects.first()).is_some_and(|(object, subject)| {
                self.spellings(Column::Subject, &object).contains(subject)
            })
        })
    }
}

#[inline]
fn enforce(check: &Check, event: &Event<'_>) -> Result<(), Rejection> {
    if check.when.holds_in(event) { require(check, event) } else { Ok(()) }
}

fn require(check: &Check, event: &Event<'_>) -> Result<(), Rejection> {
    for choices in &check.require {
        if !choices.0.iter().any(|field| field.is_present(event)) {
            let names: Vec<_> = choices.0.iter().map(|field| format!("`{field}`")).collect();
            let reason = format!(
                "the required field {} is missing; add it to the event",
                names.join(" or ")
            );
            return Err(Rejection::new("missing-field", reason));
        }
    }
    match check.allow.first_breach(event) {
        Some((field, allowed)) => {
            Err(Rejection::new("bad-value", format!("field `{field}` must be {allowed}")))
        }
        None => Ok(()),
    }
}
