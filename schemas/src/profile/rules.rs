//! The `[fields]` table, compiled into a state machine that takes one step for each key.

use std::collections::{BTreeSet, HashMap};

use super::keyed::Keyed;
use super::spec::{Fields, Rule, Treatment, Unnamed};
use super::{Mistake, Pseudonyms};
use crate::merkle::Hash;

const MOST_STATES: usize = 20_000;

#[derive(PartialEq)]
enum Segment {
    Key(String),
    /// `*`: one key.
    Any,
    /// `**`: any number of keys.
    Deep,
}

/// Where a value lies.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Within {
    /// In an object whose member names are in clear.
    Clear,
    /// In a field that a rule seals.
    Sealed,
    /// In a field that no rule names.
    Unnamed,
}

/// All that the keys so far have settled.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Situation {
    /// The rules that can still match, each with the number of its segments that have.
    live: BTreeSet<(usize, usize)>,
    within: Within,
    /// A parent's rule that hashes, masks or drops all below it.
    inherited: Option<usize>,
    /// Whether a rule names this key and goes on below it.
    on_a_path: bool,
}

struct Edge {
    folded: String,
    spelled_so: usize,
    other_case: usize,
}

/// What to do with the value at some path.
pub(super) struct State {
    edges: Keyed<Edge>,
    other: usize,
    rule: Option<usize>,
    pub within: Within,
    /// Whether a string, number, boolean or null here stays in clear.
    pub keeps: bool,
    /// Whether an object here is walked in clear, member by member.
    pub opens: bool,
    /// Whether no rule can treat anything below differently.
    pub uniform: bool,
    /// Whether a rule spells out the key that led here, so that an error may name it.
    pub named: bool,
}

pub(super) struct Rules {
    rules: Vec<Rule>,
    states: Vec<State>,
    pub unnamed: Unnamed,
}

impl Rules {
    pub fn compile(tables: &[&Fields], unnamed: Unnamed) -> Result<Self, Mistake> {
        let mut compiler = Compiler::default();
        for (path, rule) in tables.iter().copied().flatten() {
            let segments = parse_path(path.get_ref())
                .and_then(|segments| rule.0.validate().map(|()| segments));
            compiler.paths.push(segments.map_err(|message| (path.span(), message))?);
            compiler.rules.push(rule.0.clone());
        }
        let live = compiler.with_skips((0..compiler.rules.len()).map(|rule| (rule, 0)).collect());
        compiler.number(Situation {
            live,
            within: Within::Clear,
            inherited: None,
            on_a_path: true,
        });
        let mut states = Vec::new();
        while let Some(situation) = compiler.situations.get(states.len()).cloned() {
            if states.len() == MOST_STATES {
                return Err((
                    0..0,
                    "the wildcards in [fields] overlap in too many ways; use fewer".into(),
                ));
            }
            states.push(compiler.state(&situation, states.is_empty()));
        }
        Ok(Self { rules: compiler.rules, states, unnamed })
    }

    pub fn root(&self) -> &State {
        &self.states[0]
    }

    /// The state of a member. A dotted key takes one step for each of its parts.
    #[inline(always)]
    pub fn member<'a>(&'a self, parent: &'a State, key: &str) -> &'a State {
        match parent.edges.get(key) {
            Some(edge) => &self.states[edge.spelled_so],
            None => self.steps(parent, key),
        }
    }

    fn steps<'a>(&'a self, parent: &'a State, key: &str) -> &'a State {
        key.split('.').fold(parent, |state, part| self.step(state, part))
    }

    fn step(&self, state: &State, key: &str) -> &State {
        let exact = state.edges.get(key).map(|edge| edge.spelled_so);
        let other_case = || {
            let edge = if key.is_ascii() {
                state.edges.values().find(|edge| edge.folded.eq_ignore_ascii_case(key))
            } else {
                let folded = key.to_lowercase();
                state.edges.values().find(|edge| edge.folded == folded)
            };
            edge.map(|edge| edge.other_case)
        };
        &self.states[exact.or_else(other_case).unwrap_or(state.other)]
    }

    /// The rule that decides a state, if any does.
    #[inline]
    pub fn rule(&self, state: &State) -> Option<&Rule> {
        state.rule.map(|rule| &self.rules[rule])
    }
}

fn parse_path(path: &str) -> Result<Vec<Segment>, String> {
    let segment = |part: &str| match part {
        "*" => Ok(Segment::Any),
        "**" => Ok(Segment::Deep),
        _ if part.is_empty() || part.contains(['*', '[', ']']) => Err(format!(
            "`{path}` is no field path; join whole keys, * and ** with dots (lists need no brackets)"
        )),
        _ => Ok(Segment::Key(part.to_owned())),
    };
    path.split('.').map(segment).collect()
}

/// Builds the machine by following every situation that can arise.
#[derive(Default)]
struct Compiler {
    paths: Vec<Vec<Segment>>,
    rules: Vec<Rule>,
    situations: Vec<Situation>,
    numbers: HashMap<Situation, usize>,
}

impl Compiler {
    fn number(&mut self, situation: Situation) -> usize {
        *self.numbers.entry(situation).or_insert_with_key(|situation| {
            self.situations.push(situation.clone());
            self.situations.len() - 1
        })
    }

    /// Adds the positions that are reached when `**` stands for no key.
    fn with_skips(&self, mut live: BTreeSet<(usize, usize)>) -> BTreeSet<(usize, usize)> {
        for (rule, mut at) in live.clone() {
            while self.paths[rule].get(at) == Some(&Segment::Deep) {
                at += 1;
                live.insert((rule, at));
            }
        }
        live
    }

    fn is_deep(&self, rule: usize) -> bool {
        self.paths[rule].last() == Some(&Segment::Deep)
    }

    /// Of the rules that match, one that names the field beats one that ends in `**`; then the
    /// one that spells out more keys wins; then the more protective.
    fn winner(&self, situation: &Situation) -> Option<usize> {
        let matched = situation.live.iter().filter(|&&(rule, at)| at == self.paths[rule].len());
        let best = matched.map(|&(rule, _)| rule).max_by_key(|&rule| {
            let keys = self.paths[rule].iter().filter(|part| matches!(part, Segment::Key(_)));
            (!self.is_deep(rule), keys.count(), self.rules[rule].treat)
        });
        situation.inherited.or(best)
    }

    fn state(&mut self, situation: &Situation, is_root: bool) -> State {
        let rule = self.winner(situation).filter(|_| !is_root);
        let treatment = rule.map(|rule| self.rules[rule].treat);
        let opens = situation.within == Within::Clear
            && situation.inherited.is_none()
            && match rule {
                Some(rule) if treatment == Some(Treatment::Keep) => {
                    situation.on_a_path || self.is_deep(rule)
                }
                Some(rule) => situation.on_a_path && self.is_deep(rule),
                None => situation.on_a_path,
            };
        let mut below = Situation { on_a_path: false, ..situation.clone() };
        match treatment {
            _ if opens => {}
            Some(Treatment::Mask | Treatment::Hash | Treatment::Drop) => below.inherited = rule,
            _ if situation.within != Within::Clear => {}
            Some(Treatment::Seal | Treatment::Pseudonym) => below.within = Within::Sealed,
            Some(Treatment::Keep) | None => below.within = Within::Unnamed,
        }
        // Inside a sealed value, only the rules that destroy something still matter.
        below.live.retain(|&(rule, at)| {
            let matters =
                opens || (below.inherited.is_none() && self.rules[rule].treat > Treatment::Seal);
            matters && at < self.paths[rule].len()
        });

        let keys = below.live.iter().filter_map(|&(rule, at)| match &self.paths[rule][at] {
            Segment::Key(key) => Some(key.clone()),
            _ => None,
        });
        let mut edges = Keyed::default();
        for key in keys.collect::<BTreeSet<_>>() {
            let edge = Edge {
                spelled_so: self.advance(&below, Some(&key), true),
                other_case: self.advance(&below, Some(&key), false),
                folded: key.to_lowercase(),
            };
            edges.get_or_insert(&key, edge);
        }
        let only_the_winner = |&(live, at): &(usize, usize)| {
            Some(live) == rule && self.paths[live][at..] == [Segment::Deep]
        };
        let spelled_out = |&(rule, at): &(usize, usize)| {
            at > 0 && self.paths[rule][..at].iter().all(|part| matches!(part, Segment::Key(_)))
        };
        State {
            uniform: below.live.iter().all(only_the_winner) && (!opens || rule.is_some()),
            named: situation.live.iter().any(spelled_out),
            other: self.advance(&below, None, false),
            within: situation.within,
            keeps: situation.within == Within::Clear && treatment == Some(Treatment::Keep),
            edges,
            rule,
            opens,
        }
    }

    /// The state after a key, or after any key that no rule spells out. Only a `keep` rule minds
    /// letter case, so another spelling never gains exposure and never loses protection.
    fn advance(&mut self, from: &Situation, key: Option<&str>, spelled_so: bool) -> usize {
        let mut next = Situation { live: BTreeSet::new(), ..from.clone() };
        for &(rule, at) in &from.live {
            let consumed = match (&self.paths[rule][at], key) {
                (Segment::Deep, _) => {
                    next.live.insert((rule, at));
                    false
                }
                (Segment::Any, _) => true,
                (Segment::Key(_), None) => false,
                (Segment::Key(wanted), Some(key)) if self.rules[rule].treat == Treatment::Keep => {
                    spelled_so && wanted == key
                }
                (Segment::Key(wanted), Some(key)) => wanted.to_lowercase() == key.to_lowercase(),
            };
            if consumed {
                next.live.insert((rule, at + 1));
                // A rule that only protects must not bring a name into the open through its `*`.
                let vouched = self.paths[rule][at] != Segment::Any
                    || self.rules[rule].treat < Treatment::Seal;
                next.on_a_path |= vouched && at + 1 < self.paths[rule].len();
            }
        }
        next.live = self.with_skips(next.live);
        self.number(next)
    }
}

/// `text` without the given characters.
#[inline]
pub(super) fn stripped<'a>(text: &'a str, characters: &str) -> std::borrow::Cow<'a, str> {
    let unwanted = |character| characters.chars().any(|other| other == character);
    if !characters.is_empty() && text.contains(unwanted) {
        text.replace(unwanted, "").into()
    } else {
        text.into()
    }
}

impl Rule {
    fn validate(&self) -> Result<(), String> {
        let options = [
            (self.only.is_some() || self.url || !self.strip.is_empty(), Treatment::Pseudonym),
            (self.except.is_some(), Treatment::Hash),
            (self.show.is_some(), Treatment::Mask),
        ];
        if options.iter().any(|&(used, treatment)| used && treatment != self.treat) {
            return Err(
                "`match`, `url` and `strip` go with pseudonym, `except` with hash, and `show` \
                        with mask; remove the one that does not fit"
                    .into(),
            );
        }
        Ok(())
    }

    /// Appends what anyone may see of a value under this rule.
    pub fn show(&self, text: &str, pseudonyms: &dyn Pseudonyms, out: &mut String) {
        match (self.treat, &self.only) {
            (Treatment::Keep, _) => out.push_str(text),
            (Treatment::Seal | Treatment::Drop, _) => {}
            (Treatment::Hash, _)
                if self.except.as_ref().is_some_and(|hashed| hashed.0.is_match(text)) =>
            {
                out.push_str(text);
            }
            (Treatment::Hash, _) => out.push_str(&hex::encode(Hash::of(&[text.as_bytes()]).0)),
            (Treatment::Mask, _) => {
                // The tail shows only if at least as much stays hidden.
                let (length, tail) = (text.chars().count(), self.show.unwrap_or(4));
                out.push_str("****");
                out.extend(text.chars().skip(if length / 2 >= tail {
                    length - tail
                } else {
                    length
                }));
            }
            (Treatment::Pseudonym, None) => pseudonyms.write(&stripped(text, &self.strip), out),
            (Treatment::Pseudonym, Some(only)) => {
                // An encoded `&` stays so, or it would seem to end a parameter.
                let decoded = self.url.then(|| {
                    percent_encoding::percent_decode_str(&text.replace("%26", "%2526"))
                        .decode_utf8_lossy()
                        .into_owned()
                });
                let text = decoded.as_deref().unwrap_or(text);
                let mut done = 0;
                for place in only.picks(text) {
                    out.push_str(&text[done..place.start]);
                    done = place.end;
                    pseudonyms.write(&stripped(&text[place], &self.strip), out);
                }
                out.push_str(&text[done..]);
            }
        }
    }
}
