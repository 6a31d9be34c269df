//! The anchors: one tree over every segment of an archive, which grows in rounds.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use sealtrail_schemas::Malformed;
use sealtrail_schemas::hash::{self, Hash};
use sealtrail_schemas::names::{self, Chain};
use sealtrail_schemas::text::decimal;
use serde::{Deserialize, Serialize};

use crate::merkle::{Frontier, Stretch};
use crate::note::{Checkpoint, NoteError, PublicKey, Signer, Trust, Voucher};
use crate::summary::{Link, LockMode, Seal};

/// How every origin of the anchors starts, and no other.
pub const ORIGIN: &str = "sealtrail-anchors/";

/// The last segment of each chain, by trail.
pub type ChainHeads = BTreeMap<String, BTreeMap<Chain, Link>>;

/// What the anchors say of one segment. Its text is its leaf.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    /// Its trail.
    pub trail: String,
    /// Its key and hash.
    pub link: Link,
    /// The size of its chain's tree.
    pub size: u64,
    /// That tree's root.
    pub root: Hash,
    /// Until when it must be kept, in seconds since 1970.
    pub retain_until: u64,
}

impl Entry {
    /// That of a segment.
    pub fn of(seal: &Seal) -> Self {
        let summary = &seal.summary;
        Self {
            trail: summary.trail.clone(),
            link: seal.link(),
            size: summary.tree.size(),
            root: summary.tree.root(),
            retain_until: summary.retain_until.as_second().try_into().unwrap_or(0),
        }
    }

    /// Its leaf hash.
    pub fn leaf(&self) -> Hash {
        hash::leaf(&[self.to_string().as_bytes()])
    }

    /// Makes it the head of its chain.
    pub fn become_head(&self, heads: &mut ChainHeads) {
        heads.entry(self.trail.clone()).or_default().insert(self.link.key.chain, self.link);
    }

    /// What the segment's own checkpoint states.
    pub fn checkpoint(&self) -> Checkpoint {
        let origin = self.link.key.chain.origin(&self.trail);
        Checkpoint { origin, size: self.size, root: self.root }
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { trail, link: Link { key, hash }, size, root, retain_until } = self;
        write!(f, "segment {trail}/{key} {hash} {size} {root} {retain_until}")
    }
}

impl FromStr for Entry {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let read = || {
            let words: Vec<_> = text.splitn(6, ' ').collect();
            let ["segment", path, hash, size, root, until] = words[..] else { return None };
            let (trail, key) = path.split_once('/').filter(|it| names::is_trail_name(it.0))?;
            Some(Self {
                trail: trail.to_owned(),
                link: Link { key: key.parse().ok()?, hash: hash.parse().ok()? },
                size: decimal(size)?,
                root: root.parse().ok()?,
                retain_until: decimal(until)?,
            })
        };
        read().ok_or(Malformed("anchor leaf"))
    }
}

/// What a round says of itself, in its last leaf.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Statement {
    /// Its number.
    pub round: u64,
    /// That of the round before.
    pub previous: Option<u64>,
    /// When it was made, by the operator's clock.
    pub at: Timestamp,
    /// The lock that it lies under.
    pub lock: LockMode,
    /// Until when.
    pub retain_until: Timestamp,
    /// How far every chain is anchored with it.
    pub heads: ChainHeads,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct FirstLine {
    checkpoint: String,
    vouchers: Vec<Voucher>,
    tree_before: Frontier,
}

/// Why a round was not accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum RoundError {
    /// It does not parse.
    #[error("it is not a round of the anchors")]
    Malformed,
    /// Its checkpoint is not accepted.
    #[error(transparent)]
    Checkpoint(#[from] NoteError),
    /// Its leaves do not give its checkpoint.
    #[error("its leaves are not those that were signed")]
    Altered,
    /// It has another number.
    #[error("it was written as round {0}")]
    Misplaced(u64),
}

/// A round that is authentic.
#[derive(Debug, Clone)]
pub struct Round {
    /// What it says of itself.
    pub statement: Statement,
    /// The segments that it adds. Their leaves are its first.
    pub entries: Vec<Entry>,
    /// The tree before it.
    pub before: Frontier,
    /// The tree with it.
    pub tree: Frontier,
    /// Its leaf hashes.
    pub leaves: Vec<Hash>,
    /// The statement of that tree.
    pub checkpoint: Checkpoint,
    /// The same as a signed note.
    pub note: String,
    /// Who signed that.
    pub signer: PublicKey,
    /// The vouchers that lead to that key.
    pub vouchers: Vec<Voucher>,
}

fn grown(before: &Frontier, lines: &str) -> (Frontier, Vec<Hash>) {
    let leaves: Vec<_> =
        lines.split_terminator('\n').map(|line| hash::leaf(&[line.as_bytes()])).collect();
    let mut tree = before.clone();
    leaves.iter().for_each(|&leaf| tree.push(leaf));
    (tree, leaves)
}

impl Round {
    /// The object that adds these segments to a tree.
    pub fn write(
        origin: &str,
        before: &Frontier,
        entries: &[Entry],
        statement: &Statement,
        signer: &Signer,
    ) -> String {
        let mut lines: String = entries.iter().map(|entry| format!("{entry}\n")).collect();
        lines += &format!("round {}\n", serde_json::json!(statement));
        let (tree, _) = grown(before, &lines);
        let first = FirstLine {
            checkpoint: Checkpoint { origin: origin.into(), size: tree.size(), root: tree.root() }
                .sign(signer),
            vouchers: signer.vouchers().to_vec(),
            tree_before: before.clone(),
        };
        format!("{}\n{lines}", serde_json::json!(first))
    }

    /// Authenticates the object that lies under this number.
    pub fn open(number: u64, object: &[u8], trust: &Trust) -> Result<Self, RoundError> {
        let split = || {
            let (first, lines) = str::from_utf8(object).ok()?.split_once('\n')?;
            let first: FirstLine = serde_json::from_str(first).ok()?;
            (first.tree_before.is_valid() && lines.ends_with('\n')).then_some((first, lines))
        };
        let (FirstLine { checkpoint: note, vouchers, tree_before: before }, lines) =
            split().ok_or(RoundError::Malformed)?;
        let (checkpoint, signer) = Checkpoint::open_with_signer(&note, &trust.extended(&vouchers))?;
        if trust.revocation_of(signer).is_some_and(|revocation| number >= revocation.round) {
            return Err(NoteError::Revoked.into());
        }
        let (tree, leaves) = grown(&before, lines);
        if (tree.size(), tree.root()) != (checkpoint.size, checkpoint.root) {
            return Err(RoundError::Altered);
        }
        let read = || {
            let mut lines = lines.split_terminator('\n');
            let statement: Statement =
                serde_json::from_str(lines.next_back()?.strip_prefix("round ")?).ok()?;
            let entries = lines.map(|line| line.parse().ok()).collect::<Option<Vec<_>>>()?;
            let is_sound = checkpoint.origin.starts_with(ORIGIN)
                && checkpoint.is_all_of(&note)
                && statement.heads.keys().all(|trail| names::is_trail_name(trail));
            is_sound.then_some((statement, entries))
        };
        let (statement, entries) = read().ok_or(RoundError::Malformed)?;
        if statement.round != number {
            return Err(RoundError::Misplaced(statement.round));
        }
        Ok(Self { statement, entries, before, tree, leaves, checkpoint, note, signer, vouchers })
    }

    /// Its number.
    pub fn number(&self) -> u64 {
        self.statement.round
    }

    /// How far a chain is anchored with it.
    pub fn head(&self, trail: &str, chain: Chain) -> Option<Link> {
        self.statement.heads.get(trail)?.get(&chain).copied()
    }

    /// Whether it goes on from this round, or from nothing.
    pub fn follows(&self, before: Option<&Self>) -> bool {
        let mut heads = before.map(|before| before.statement.heads.clone()).unwrap_or_default();
        self.entries.iter().for_each(|entry| entry.become_head(&mut heads));
        self.statement.previous == before.map(Self::number)
            && self.statement.heads == heads
            && before.map_or(self.before.size() == 0, |before| before.tree == self.before)
    }

    /// Its leaves, for making proofs.
    pub fn stretch(&self) -> Stretch {
        Stretch::new(self.before.clone(), self.leaves.clone())
    }
}
