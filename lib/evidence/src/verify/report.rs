//! What a verification finds.

use jiff::Timestamp;
use sealtrail_schemas::counts::Counts;
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::names::{Chain, SegmentKey};
use serde::{Deserialize, Serialize};

use crate::policy::Vouched;

/// Where a chain ended at one verification.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// Its last segment.
    pub key: SegmentKey,
    /// That segment's hash, which fixes all before it.
    pub hash: Hash,
    /// That segment's signed checkpoint.
    pub checkpoint: String,
}

/// A gap or a piece of junk, told from every other.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Blemish {
    /// The path of the junk, or of the segment that records the gap.
    pub place: String,
    /// The gap's offsets, the junk's version or hash, or the leaf of a segment that was anchored.
    pub mark: String,
}

impl Blemish {
    /// The `type` of the row that acknowledges one.
    pub const TYPE: &str = "acknowledged";
}

/// Something that a verification found.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Finding {
    /// The segment, chain or trail that it affects.
    pub place: String,
    /// What was found.
    pub text: String,
    /// What an operator would put on record, if it is a gap or junk.
    #[serde(rename = "acknowledgeable", serialize_with = "is_some")]
    pub blemish: Option<Blemish>,
}

fn is_some<S: serde::Serializer>(value: &Option<Blemish>, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_bool(value.is_some())
}

/// The state of one chain.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ChainReport {
    /// Its trail.
    pub trail: String,
    /// Its name.
    pub chain: Chain,
    /// How many segments this run checked.
    pub segments: u64,
    /// How many problems it found in them.
    pub problems: usize,
    /// How many of them it could not check, as they are in cold storage.
    pub cold: u64,
    /// The account of the whole chain, as its last good segment states it.
    #[serde(flatten)]
    pub counts: Counts,
    /// That segment.
    pub head: Option<Head>,
    /// When it was sealed.
    pub sealed_at: Option<Timestamp>,
}

/// The state of the anchors.
#[derive(Debug, Clone, Serialize)]
pub struct AnchorReport {
    /// The origin of the last round.
    pub origin: String,
    /// How many rounds this run checked.
    pub rounds: u64,
    /// How many problems it found in them.
    pub problems: usize,
    /// When the last was made, by the operator's clock.
    pub at: Timestamp,
    /// The last that the policy vouches for.
    pub vouched: Option<Vouched>,
}

/// The result of a verification.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Report {
    /// The account of all chains.
    #[serde(flatten)]
    pub counts: Counts,
    /// Each chain.
    pub chains: Vec<ChainReport>,
    /// The anchors, if there are any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub anchors: Option<AnchorReport>,
    /// Signs that evidence is missing or altered.
    pub problems: Vec<Finding>,
    /// Gaps and junk that an operator has put on record.
    pub acknowledged: Vec<Finding>,
    /// What an auditor should know, and that is no damage.
    pub notes: Vec<Finding>,
    /// The segments that could not be checked, as they are in cold storage.
    pub cold: Vec<String>,
    /// What could not be reached, such as "the index". A note says why.
    #[serde(skip)]
    pub unreached: Option<&'static str>,
}

impl Report {
    /// Adds a problem.
    pub fn problem(&mut self, place: impl Into<String>, text: impl Into<String>) {
        self.problems.push(Finding { place: place.into(), text: text.into(), blemish: None });
    }

    /// A problem that can be acknowledged.
    pub fn blemish(&mut self, blemish: Blemish, text: impl Into<String>) {
        let place = blemish.place.clone();
        self.problems.push(Finding { place, text: text.into(), blemish: Some(blemish) });
    }

    /// Adds a note.
    pub fn note(&mut self, place: impl Into<String>, text: impl Into<String>) {
        self.notes.push(Finding { place: place.into(), text: text.into(), blemish: None });
    }
}
