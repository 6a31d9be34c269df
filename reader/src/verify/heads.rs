//! What one verification leaves for the next: the content of a `verify --save` file.

use std::collections::{BTreeMap, BTreeSet};

use sealtrail_evidence::anchor::Round;
use sealtrail_evidence::verify::{Blemish, Head};
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_storage::history::{Chronicle, Deed, History};
use serde::{Deserialize, Serialize};

/// How far each trail has been verified.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Heads {
    /// The last segment of each chain, by trail.
    pub heads: BTreeMap<String, BTreeMap<Chain, Head>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) bookmarks: BTreeMap<String, Bookmark>,
}

/// What spares the next run a look at a trail's whole past.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Bookmark {
    pub patrol: Patrol,
    /// The objects that were problems by their listing alone.
    pub suspects: BTreeSet<String>,
    /// The actions that verifying depends on.
    pub chronicle: Option<Chronicle>,
    /// A round of the anchors up to which the heads cover all of this trail.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub anchors: Option<Mark>,
}

/// A round of the anchors.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Mark {
    pub round: u64,
    root: Hash,
}

impl Mark {
    pub fn of(round: &Round) -> Self {
        Self { round: round.number(), root: round.checkpoint.root }
    }
}

/// Segments before the heads are not read again, but each run lists some of them, in turn, to see
/// that none has gone.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Patrol {
    /// The last path that was listed, or nothing to start again.
    pub after: String,
    /// The last segment of each chain up to there.
    pub last: BTreeMap<Chain, SegmentKey>,
}

impl Patrol {
    /// Takes the next key of a chain that has expired up to this number, and says whether it is in order.
    pub fn step(&mut self, key: SegmentKey, expired: u64) -> bool {
        // A chain that has begun since the round did is met from its second segment on.
        let begun = (!self.after.is_empty()).then(|| SegmentKey::first(key.chain));
        match self.last.insert(key.chain, key).or(begun) {
            Some(last) => {
                (last.sequence + 1..=last.sequence.max(expired) + 1).contains(&key.sequence)
            }
            None => key.sequence == 0,
        }
    }
}

/// The acknowledgements of a whole history, each chain's last expiry, and the first of each other action.
pub(super) fn chronicle(history: &History) -> Option<Chronicle> {
    let mut expired: Vec<_> = history.deeds().iter().filter_map(Deed::expired).collect();
    expired.sort_by_key(|last| last.key);
    let lasts: BTreeMap<_, _> = expired.into_iter().map(|last| (last.key.chain, last)).collect();
    let mut kinds = BTreeSet::new();
    let is_needed = |deed: &&Deed| {
        kinds.insert(deed.kind.clone())
            || deed.kind == Blemish::TYPE
            || deed.expired().is_some_and(|it| lasts[&it.key.chain] == it)
    };
    let deeds = history.deeds().iter().filter(is_needed).cloned().collect();
    Some(Chronicle { through: history.head()?.link(), deeds })
}

impl Heads {
    /// Whether a segment lies at or before the saved head of its chain.
    pub(super) fn covers(&self, trail: &str, key: SegmentKey) -> bool {
        let head = self.heads.get(trail).and_then(|heads| heads.get(&key.chain));
        head.is_some_and(|head| key.sequence <= head.key.sequence)
    }

    /// Takes over what another has of the chains that this has nothing of.
    #[must_use]
    pub fn or(mut self, earlier: Self) -> Self {
        for (trail, heads) in earlier.heads {
            let ours = self.heads.entry(trail).or_default();
            heads.into_iter().for_each(|(chain, head)| _ = ours.entry(chain).or_insert(head));
        }
        self
    }
}
