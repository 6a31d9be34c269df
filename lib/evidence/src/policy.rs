//! Whom a verifier believes, and by when they must have spoken.

use std::fmt;

use jiff::{SignedDuration, Timestamp};
use sealtrail_schemas::hash::Hash;
use serde::{Deserialize, Serialize};

use crate::cosignature::WitnessKey;
use crate::note::Checkpoint;
use crate::timestamp::{Roots, Stamp};

/// A witness.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Witness {
    /// Its name and key.
    pub key: WitnessKey,
    /// Where it can be asked.
    pub url: Option<String>,
}

/// A time authority.
#[derive(Debug, Clone)]
pub struct Authority {
    /// What the verifier calls it.
    pub name: String,
    /// Its certificates.
    pub roots: Roots,
}

/// A time in which the verifier accepts that nothing was vouched for.
#[derive(Debug, Clone, Copy)]
pub struct Excused {
    /// Its start.
    pub from: Timestamp,
    /// Its end.
    pub to: Timestamp,
}

/// A verifier's own terms. It must call for a witness or have an authority.
#[derive(Debug, Clone)]
pub struct Policy {
    /// The names of the archive's anchors, oldest first. Any will do if there is none.
    pub origins: Vec<String>,
    /// Witnesses, no two with one key.
    pub witnesses: Vec<Witness>,
    /// How many of them must have cosigned.
    pub quorum: usize,
    /// One of these, if there are any, must have stamped.
    pub authorities: Vec<Authority>,
    /// How long after its own time something must be vouched for.
    pub max_delay: SignedDuration,
    /// In the order of their ends.
    pub excused: Vec<Excused>,
}

/// What outside parties are said to have answered to one checkpoint.
#[derive(Debug, Clone, Default)]
pub struct Answers {
    /// Signature lines.
    pub cosignatures: Vec<String>,
    /// `TimeStampResp`s.
    pub stamps: Vec<Vec<u8>>,
}

/// That a checkpoint existed by some time.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Vouched {
    /// The time.
    pub at: Timestamp,
    /// Who says so.
    pub by: Vec<String>,
}

impl fmt::Display for Vouched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} by {}", self.at, self.by.join(" and "))
    }
}

impl Policy {
    /// Whether it takes this for a name of the archive's anchors.
    fn knows(&self, origin: &str) -> bool {
        self.origins.is_empty() || self.origins.iter().any(|known| known == origin)
    }

    /// What some answers show of a checkpoint, which is given with its signed note.
    pub fn vouch(&self, checkpoint: &Checkpoint, note: &str, answers: &Answers) -> Option<Vouched> {
        let cosigned = self.witnesses.iter().filter_map(|Witness { key, .. }| {
            let times = answers.cosignatures.iter().filter_map(|it| key.cosigned(checkpoint, it));
            Some((times.min()?, key.name()))
        });
        let mut words: Vec<_> = cosigned.collect();
        words.sort();
        if words.len() < self.quorum || !self.knows(&checkpoint.origin) {
            return None;
        }
        words.truncate(self.quorum);
        if !self.authorities.is_empty() {
            words.push(answers.stamps.iter().filter_map(|it| self.stamped(note, it)).min()?);
        }
        let at = words.iter().map(|(at, _)| *at).max()?;
        Some(Vouched { at, by: words.into_iter().map(|(_, name)| name.to_owned()).collect() })
    }

    /// Whether every one of some answers is the word of a party of its own.
    pub fn bears_out(&self, checkpoint: &Checkpoint, note: &str, answers: &Answers) -> bool {
        let is_cosigned = |line: &String| {
            self.witnesses.iter().any(|it| it.key.cosigned(checkpoint, line).is_some())
        };
        answers.cosignatures.iter().all(is_cosigned)
            && answers.stamps.iter().all(|stamp| self.stamped(note, stamp).is_some())
    }

    /// When one of its authorities stamped a note, and which.
    fn stamped(&self, note: &str, response: &[u8]) -> Option<(Timestamp, &str)> {
        let stamp =
            Stamp::parse(response).filter(|it| it.imprint == Hash::of(&[note.as_bytes()]))?;
        let authority = self.authorities.iter().find(|it| stamp.is_by(&it.roots))?;
        Some((stamp.at, &authority.name))
    }

    /// By when something must be vouched for that claims this time.
    pub fn deadline(&self, claim: Timestamp) -> Timestamp {
        let due = |start: Timestamp| start.checked_add(self.max_delay).unwrap_or(Timestamp::MAX);
        let put_off = |start, &Excused { from, to }: &Excused| match due(start) >= from {
            true => to.max(start),
            false => start,
        };
        due(self.excused.iter().fold(claim, put_off))
    }

    /// Whether it excuses what happened at this time.
    pub fn excuses(&self, time: Timestamp) -> bool {
        self.excused.iter().any(|span| (span.from..=span.to).contains(&time))
    }
}
