//! The walk that divides an event into its clear texts and the values to be sealed.

use std::borrow::Cow;

use super::keyed::rough_hash;
use super::path::Path;
use super::rules::{Rules, State, Within};
use super::spec::{Rule, Treatment, Unnamed};
use super::{Pseudonyms, Rejection};
use crate::json::{self, Type, Value};
use crate::limits;
use crate::record::UNNAMED;

/// An event's fields after treatment.
#[derive(Default)]
pub struct Parts {
    /// The record's `actionData`.
    pub action_data: String,
    /// The record's `agentID`.
    pub agent_id: String,
    envelope: String,
    secrets: Secrets,
    scratch: String,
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
        let Self { action_data, agent_id, envelope, secrets, scratch, explanation } = self;
        for text in [&mut *action_data, agent_id, envelope, &mut secrets.text, &mut secrets.unnamed]
        {
            text.clear();
        }
        secrets.ends.clear();
        explanation.iter_mut().for_each(Vec::clear);
        let mut walk = Walk { rules, pseudonyms, secrets, scratch, explanation };
        walk.refuse_repeats(event, rules.root())?;

        if let Some(agent) = agent {
            action_data.push('{');
            agent_id.push('{');
            for member in event.children() {
                let key = member.key();
                let is_agent = agent.iter().any(|agent| *agent == key);
                let out = if is_agent { &mut *agent_id } else { &mut *action_data };
                walk.member(member, rules.root(), &Path::Root, out)?;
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
                let start = walk.member(member, rules.root(), &Path::Root, envelope)?;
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

type Walked<T = ()> = Result<T, Rejection>;

struct Walk<'a> {
    rules: &'a Rules,
    pseudonyms: &'a dyn Pseudonyms,
    secrets: &'a mut Secrets,
    scratch: &'a mut String,
    explanation: &'a mut Option<Vec<(String, &'static str)>>,
}

impl Walk<'_> {
    /// Treats one member of an object that is in clear. If any of it shows, it gives the place in
    /// `out` where its value starts.
    #[inline(always)]
    fn member(
        &mut self,
        value: Value<'_>,
        parent: &State,
        path: &Path<'_>,
        out: &mut String,
    ) -> Walked<Option<usize>> {
        let key = value.key();
        let (state, path) = (self.rules.member(parent, &key), &Path::Member(path, &key));
        if !state.keeps || value.brackets().is_some() {
            return self.treat(value, state, path, out);
        }
        self.explain(path, "keep");
        json::begin(out, "");
        out.push_str(value.raw_member());
        Ok(Some(out.len() - value.raw().len()))
    }

    /// The rest of [`Walk::member`]: all but a simple value that is kept.
    fn treat(
        &mut self,
        value: Value<'_>,
        state: &State,
        path: &Path<'_>,
        out: &mut String,
    ) -> Walked<Option<usize>> {
        let before = out.len();
        json::begin(out, value.raw_key());
        let (start, rule) = (out.len(), self.rules.rule(state));
        match (rule, state.within) {
            (Some(Rule { treat: Treatment::Drop, .. }), _) if !state.opens => {
                self.explain(path, "drop")
            }
            (_, Within::Sealed) => self.seal(value, state, path)?,
            (_, Within::Unnamed) => self.unnamed(value, state, path)?,
            _ if self.can_show(value, state) => self.show(value, state, path, out)?,
            (None | Some(Rule { treat: Treatment::Keep, .. }), _) => {
                self.unnamed(value, state, path)?
            }
            (Some(rule), _) => self.protect(value, state, rule, path, out)?,
        }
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

    fn show(
        &mut self,
        value: Value<'_>,
        state: &State,
        path: &Path<'_>,
        out: &mut String,
    ) -> Walked {
        let verbatim = !state.opens
            || (state.uniform
                && self.rules.rule(state).is_some_and(|rule| rule.treat == Treatment::Keep));
        let Some((open, close)) = value.brackets().filter(|_| !verbatim) else {
            self.explain(path, "keep");
            out.push_str(value.raw());
            return Ok(());
        };
        out.push(open);
        if value.kind() == Type::Object {
            self.refuse_repeats(value, state)?;
            for member in value.children() {
                self.member(member, state, path, out)?;
            }
        } else {
            for (index, item) in value.children().enumerate() {
                json::begin(out, "");
                self.show(item, state, &Path::Element(path, index), out)?;
            }
        }
        out.push(close);
        Ok(())
    }

    fn protect(
        &mut self,
        value: Value<'_>,
        state: &State,
        rule: &Rule,
        path: &Path<'_>,
        out: &mut String,
    ) -> Walked {
        match (rule.treat, value.text()) {
            (Treatment::Drop, _) => self.explain(path, "drop"),
            (Treatment::Hash | Treatment::Mask, _) => {
                self.explain(path, if rule.treat == Treatment::Hash { "hash" } else { "mask" });
                write_destroyed(value, rule, out);
            }
            (Treatment::Pseudonym, Some(text)) => {
                self.explain(path, "pseudonym");
                let shown = &mut *self.scratch;
                shown.clear();
                if !text.is_empty() {
                    rule.show(&text, self.pseudonyms, shown);
                }
                if *shown == text {
                    out.push_str(value.raw());
                } else {
                    json::push_quoted(out, shown);
                    self.add_secret(value, state, path)?;
                }
            }
            _ => self.seal(value, state, path)?,
        }
        Ok(())
    }

    fn seal(&mut self, value: Value<'_>, state: &State, path: &Path<'_>) -> Walked {
        self.explain(path, "seal");
        self.add_secret(value, state, path)
    }

    fn add_secret(&mut self, value: Value<'_>, state: &State, path: &Path<'_>) -> Walked {
        let Secrets { text, ends, .. } = self.secrets;
        text.push_str(path.spell(self.scratch)?);
        let path_end = text.len();
        write_secret(self.rules, value, state, text);
        ends.push((path_end, text.len()));
        Ok(())
    }

    fn unnamed(&mut self, value: Value<'_>, state: &State, path: &Path<'_>) -> Walked {
        if self.rules.unnamed == Unnamed::Drop {
            self.explain(path, "drop (not named)");
            return Ok(());
        }
        self.explain(path, "seal (not named)");
        let out = &mut self.secrets.unnamed;
        out.push(if out.is_empty() { '{' } else { ',' });
        json::push_quoted(out, path.spell(self.scratch)?);
        out.push(':');
        write_secret(self.rules, value, state, out);
        Ok(())
    }

    #[inline]
    fn explain(&mut self, path: &Path<'_>, treatment: &'static str) {
        if let Some(explanation) = self.explanation {
            let mut written = String::new();
            path.write(&mut written);
            explanation.push((written, treatment));
        }
    }

    /// Paths repeat their parents' keys and every sealed value gains a tag, so a small event
    /// can grow into a large record.
    #[inline]
    fn check_size(&self, clear: usize) -> Walked {
        if clear + self.secrets.size() <= limits::RECORD_BYTES {
            return Ok(());
        }
        let most = limits::RECORD_BYTES >> 20;
        let reason =
            format!("the event grows past {most} MiB when sealed; seal larger parts of it whole");
        Err(Rejection::new("too-large", reason))
    }

    /// Readers disagree on which of two members with one key counts, so neither may be trusted.
    fn refuse_repeats(&self, object: Value<'_>, state: &State) -> Walked {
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
    // Most objects are cleared by a filter of 1024 bits over their keys, with nothing allocated.
    let mut seen = [0u64; 16];
    let suspect = object.children().any(|member| {
        let hash = rough_hash(&member.key());
        let (word, bit) = (&mut seen[(hash >> 60) as usize], 1 << (hash % 64));
        let before = *word;
        *word |= bit;
        before == *word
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
    json::push_quoted(out, &shown);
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
