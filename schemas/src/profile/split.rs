//! The walk that divides an event into its clear texts and the values to be sealed.

use std::borrow::Cow;
use std::fmt::Write;

use super::rules::{Rules, State, Within};
use super::spec::{Rule, Treatment, Unnamed};
use super::{Pseudonyms, Rejection};
use crate::json::{self, Type, Value};
use crate::limits;
use crate::record::UNNAMED;
use crate::restore::push_key;

/// An event's fields after treatment.
#[derive(Default)]
pub struct Parts {
    /// The record's `actionData`.
    pub action_data: String,
    /// The record's `agentID`.
    pub agent_id: String,
    envelope: String,
    secrets: Secrets,
    path: String,
    /// If set, each field's path and treatment is listed here.
    pub explanation: Option<Vec<(String, &'static str)>>,
}

#[derive(Default)]
struct Secrets {
    /// Each path followed by its value.
    text: String,
    /// Where each path ends, and where its value ends.
    ends: Vec<(usize, usize)>,
    /// The object of unnamed fields, if there are any.
    unnamed: String,
}

impl Secrets {
    /// About what they take once sealed.
    #[inline]
    fn size(&self) -> usize {
        self.text.len() + self.unnamed.len() + 32 * self.ends.len()
    }
}

impl Parts {
    /// The record's `envelope`.
    pub fn envelope(&self) -> Option<&str> {
        Some(self.envelope.as_str()).filter(|text| !text.is_empty())
    }

    /// The path and JSON text of each value that must be sealed.
    pub fn secrets(&self) -> impl Iterator<Item = (&str, &str)> {
        let Secrets { text, ends, unnamed } = &self.secrets;
        let named = ends.iter().scan(0, |start, &(path, value)| {
            Some((&text[std::mem::replace(start, value)..path], &text[path..value]))
        });
        named.chain((!unnamed.is_empty()).then_some((UNNAMED, unnamed.as_str())))
    }

    /// `agent` lists the top-level keys that go to `agentID`. Without it the event is in the
    /// canonical shape, and brings both texts itself.
    pub(super) fn fill(
        &mut self,
        event: Value<'_>,
        rules: &Rules,
        agent: Option<&[String]>,
        pseudonyms: &dyn Pseudonyms,
    ) -> Result<(), Rejection> {
        let Self { action_data, agent_id, envelope, secrets, path, explanation } = self;
        for text in
            [&mut *action_data, agent_id, envelope, path, &mut secrets.text, &mut secrets.unnamed]
        {
            text.clear();
        }
        secrets.ends.clear();
        explanation.iter_mut().for_each(Vec::clear);
        let mut walk = Walk { rules, pseudonyms, secrets, path, explanation };
        walk.refuse_repeats(event, rules.root())?;

        if let Some(agent) = agent {
            action_data.push('{');
            agent_id.push('{');
            for member in event.children() {
                let is_agent = agent.iter().any(|key| *key == member.key());
                walk.member(member, rules.root(), if is_agent { agent_id } else { action_data })?;
            }
            action_data.push('}');
            agent_id.push('}');
        } else {
            envelope.push('{');
            for member in event.children() {
                let column = match &*member.key() {
                    "actionData" => Some(&mut *action_data),
                    "agentID" => Some(&mut *agent_id),
                    _ => None,
                };
                let start = walk.member(member, rules.root(), envelope)?;
                if let (Some(column), Some(start)) = (column, start) {
                    column.push_str(&envelope[start..]);
                    envelope.replace_range(start.., "null");
                }
            }
            envelope.push('}');
            for column in [&mut *action_data, agent_id].into_iter().filter(|text| text.is_empty()) {
                column.push_str("{}");
            }
        }
        walk.check_size(action_data.len() + agent_id.len() + envelope.len())?;
        if !secrets.unnamed.is_empty() {
            secrets.unnamed.push('}');
        }
        Ok(())
    }
}

struct Walk<'a> {
    rules: &'a Rules,
    pseudonyms: &'a dyn Pseudonyms,
    secrets: &'a mut Secrets,
    /// The path of the current value; between members, of their parent with its final dot.
    path: &'a mut String,
    explanation: &'a mut Option<Vec<(String, &'static str)>>,
}

impl Walk<'_> {
    /// Treats one member of an object that is in clear. If any of it shows, it gives the place in
    /// `out` where its value starts.
    fn member(
        &mut self,
        value: Value<'_>,
        parent: &State,
        out: &mut String,
    ) -> Result<Option<usize>, Rejection> {
        let (key, parent_path, before) = (value.key(), self.path.len(), out.len());
        let state = self.rules.member(parent, &key);
        push_key(self.path, &key);
        json::begin(out, value.raw_key());
        let (start, secrets_before) = (out.len(), self.secrets.size());

        let rule = self.rules.rule(state);
        match (rule, state.within) {
            (Some(Rule { treat: Treatment::Drop, .. }), _) if !state.opens => self.explain("drop"),
            (_, Within::Sealed) => self.seal(value, state),
            (_, Within::Unnamed) => self.unnamed(value, state),
            _ if self.can_show(value, state) => self.show(value, state, out)?,
            (None | Some(Rule { treat: Treatment::Keep, .. }), _) => self.unnamed(value, state),
            (Some(rule), _) => self.protect(value, state, rule, out),
        }
        if self.path.len() > limits::PATH_BYTES && self.secrets.size() > secrets_before {
            let reason = format!(
                "a sealed field's path is longer than {} bytes; use shorter keys",
                limits::PATH_BYTES
            );
            return Err(Rejection::new("too-large", reason));
        }
        self.path.truncate(parent_path);
        self.check_size(out.len())?;
        // A key that only a wildcard let through goes when all below it was dropped.
        let hollow = self.rules.unnamed == Unnamed::Drop
            && !state.named
            && rule.is_none()
            && matches!(&out[start..], "{}" | "null");
        if out.len() == start || hollow {
            out.truncate(before);
            return Ok(None);
        }
        Ok(Some(start))
    }

    /// Whether a value has the type that its rules expect. One that has changed type is not
    /// what the profile's author looked at, so it does not show.
    fn can_show(&self, value: Value<'_>, state: &State) -> bool {
        let treatment = self.rules.rule(state).map(|rule| rule.treat);
        let kept = treatment == Some(Treatment::Keep);
        match value.kind() {
            Type::Object => state.opens,
            Type::Array => {
                (kept || state.opens) && value.children().all(|item| self.can_show(item, state))
            }
            Type::Null => kept || state.opens,
            _ => kept,
        }
    }

    fn show(&mut self, value: Value<'_>, state: &State, out: &mut String) -> Result<(), Rejection> {
        let verbatim = !state.opens
            || (state.uniform
                && self.rules.rule(state).is_some_and(|rule| rule.treat == Treatment::Keep));
        let Some((open, close)) = value.brackets().filter(|_| !verbatim) else {
            self.explain("keep");
            out.push_str(value.raw());
            return Ok(());
        };
        let length = self.path.len();
        out.push(open);
        if value.kind() == Type::Object {
            self.refuse_repeats(value, state)?;
            self.path.push('.');
            for member in value.children() {
                self.member(member, state, out)?;
            }
        } else {
            for (index, item) in value.children().enumerate() {
                self.path.truncate(length);
                let _ = write!(self.path, "[{index}]");
                json::begin(out, "");
                self.show(item, state, out)?;
            }
        }
        out.push(close);
        self.path.truncate(length);
        Ok(())
    }

    fn protect(&mut self, value: Value<'_>, state: &State, rule: &Rule, out: &mut String) {
        match (rule.treat, value.text()) {
            (Treatment::Drop, _) => self.explain("drop"),
            (Treatment::Hash | Treatment::Mask, _) => {
                self.explain(if rule.treat == Treatment::Hash { "hash" } else { "mask" });
                write_destroyed(value, rule, out);
            }
            (Treatment::Pseudonym, Some(text)) => {
                self.explain("pseudonym");
                let mut shown = String::new();
                if !text.is_empty() {
                    rule.show(&text, self.pseudonyms, &mut shown);
                }
                if shown == text {
                    return out.push_str(value.raw());
                }
                out.push_str(&json::quote(&shown));
                self.add_secret(value, state);
            }
            _ => self.seal(value, state),
        }
    }

    fn seal(&mut self, value: Value<'_>, state: &State) {
        self.explain("seal");
        self.add_secret(value, state);
    }

    fn add_secret(&mut self, value: Value<'_>, state: &State) {
        let Secrets { text, ends, .. } = self.secrets;
        text.push_str(self.path);
        let path_end = text.len();
        write_secret(self.rules, value, state, text);
        ends.push((path_end, text.len()));
    }

    fn unnamed(&mut self, value: Value<'_>, state: &State) {
        if self.rules.unnamed == Unnamed::Drop {
            return self.explain("drop (not named)");
        }
        self.explain("seal (not named)");
        let out = &mut self.secrets.unnamed;
        if out.is_empty() {
            out.push('{');
        }
        json::begin(out, &json::quote(self.path));
        write_secret(self.rules, value, state, out);
    }

    #[inline]
    fn explain(&mut self, treatment: &'static str) {
        if let Some(explanation) = self.explanation {
            explanation.push((self.path.clone(), treatment));
        }
    }

    /// Paths repeat their parents' keys and every sealed value gains a tag, so a small event
    /// can grow into a large record.
    #[inline]
    fn check_size(&self, clear: usize) -> Result<(), Rejection> {
        if clear + self.secrets.size() <= limits::RECORD_BYTES {
            return Ok(());
        }
        let most = limits::RECORD_BYTES >> 20;
        let reason =
            format!("the event grows past {most} MiB when sealed; seal larger parts of it whole");
        Err(Rejection::new("too-large", reason))
    }

    /// Readers disagree on which of two members with one key counts, so neither may be trusted.
    fn refuse_repeats(&self, object: Value<'_>, state: &State) -> Result<(), Rejection> {
        let Some(key) = repeated_key(object) else {
            return Ok(());
        };
        let named = !key.contains('.') && self.rules.member(state, &key).named;
        let field = if named { format!("the key `{key}`") } else { "a key".to_owned() };
        Err(Rejection::new(
            "repeated-key",
            format!("{field} appears twice in one object; send it once"),
        ))
    }
}

fn repeated_key(object: Value<'_>) -> Option<Cow<'_, str>> {
    // Most objects are cleared by a 64-bit filter over their keys, with nothing allocated.
    let mut seen = 0u64;
    let suspect = object.children().any(|member| {
        let key = member.key();
        let ends = key.bytes().next().zip(key.bytes().next_back());
        let mix = ends.map_or(0, |(first, last)| usize::from(first) * 5 + usize::from(last) * 11);
        let bit = 1 << ((key.len() * 7 + mix) % 64);
        let before = seen;
        seen |= bit;
        before == seen
    });
    if !suspect {
        return None;
    }
    let mut keys: Vec<_> = object.children().map(Value::key).collect();
    keys.sort_unstable();
    keys.windows(2).find(|pair| pair[0] == pair[1]).map(|pair| pair[0].clone())
}

fn write_destroyed(value: Value<'_>, rule: &Rule, out: &mut String) {
    let text = match (value.text(), rule.treat) {
        _ if value.kind() == Type::Null => return out.push_str("null"),
        (Some(text), _) => text,
        (None, Treatment::Hash) => value.raw().into(),
        (None, _) => "".into(),
    };
    let mut shown = String::new();
    rule.show(&text, &super::NoKeys, &mut shown);
    out.push_str(&json::quote(&shown));
}

/// Writes a value that is to be sealed. What the profile hashes, masks or drops stays out of
/// the ciphertext too.
fn write_secret(rules: &Rules, value: Value<'_>, state: &State, out: &mut String) {
    if let Some(rule @ Rule { treat: Treatment::Hash | Treatment::Mask, .. }) = rules.rule(state) {
        return write_destroyed(value, rule, out);
    }
    let Some((open, close)) = value.brackets().filter(|_| !state.uniform) else {
        return out.push_str(value.raw());
    };
    out.push(open);
    for child in value.children() {
        let state =
            if value.kind() == Type::Object { rules.member(state, &child.key()) } else { state };
        if rules.rule(state).is_none_or(|rule| rule.treat != Treatment::Drop) {
            json::begin(out, child.raw_key());
            write_secret(rules, child, state, out);
        }
    }
    out.push(close);
}
