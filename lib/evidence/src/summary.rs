//! A segment's signed summary, and the seal that binds it to every byte of the file.
//!
//! The seal is plain text in the Parquet footer, found by its marker. So a signature is checked
//! before any Parquet is parsed, and a summary can be trusted from the file's tail alone.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use sealtrail_schemas::canonical::{Stamp, TopicId};
use sealtrail_schemas::counts::Counts;
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_schemas::text::from_base64;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::merkle::Frontier;
use crate::note::{PublicKey, Signer, Trust, Voucher};

/// The key of the footer entry that holds the seal.
pub const FOOTER_KEY: &str = "sealtrail";
const MARKER: &str = "sealtrail segment v1\n";
/// Base64 of the file's hash and the signature.
const SIGNATURE_CHARS: usize = 128;

/// An S3 Object Lock mode.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LockMode {
    /// No lock.
    None,
    /// A lock that privileged users can lift.
    Governance,
    /// A lock that nobody can lift.
    Compliance,
}

/// The raw offsets that a segment accounts for.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct RawRange {
    /// The raw topic. All zeros for imports, and before a partition's first message.
    pub topic: TopicId,
    /// The first offset.
    pub from: u64,
    /// The first offset of the next segment.
    pub to: u64,
    /// Offsets within the range that nothing accounts for. Each has a `system` row.
    pub gaps: Vec<(u64, u64)>,
    /// The topics and branches that were read before this one.
    pub retired: Vec<TopicId>,
    /// How far each of those was read. Format 1 does not say.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub left: BTreeMap<TopicId, u64>,
    /// Whether `from` need not be where the segment before ended. A `system` row says why.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub restarts: bool,
    /// Set while records may be copies of earlier rows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub overlap: Option<Overlap>,
}

impl RawRange {
    /// How far this topic or branch has been read, if ever. It is all of it where format 1 does not say.
    #[inline]
    pub fn reached(&self, topic: TopicId) -> Option<u64> {
        let left = || self.left.get(&topic).copied().unwrap_or(u64::MAX);
        if topic == self.topic { Some(self.to) } else { self.retired.contains(&topic).then(left) }
    }
}

/// How far the records of a new topic or branch have been compared with the chain's earlier rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Overlap {
    /// The place in the tree after the last row that a record was a copy of, or 0.
    pub from: u64,
    /// The size of the tree when the topic changed.
    pub to: u64,
    /// Whether the last record was a copy.
    pub was_copy: bool,
    /// Whether the log has only gone back, so that a copy has the offset of its row.
    pub keeps_offsets: bool,
    /// Whether the topic has been read before.
    pub is_return: bool,
    /// The comparing ends with a new record that was assembled after this, in UTC microseconds.
    pub until: i64,
}

/// The canonical offsets that were read for a segment.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct CanonicalRange {
    /// The canonical topic.
    pub topic: TopicId,
    /// The first offset.
    pub from: u64,
    /// The first offset of the next segment.
    pub to: u64,
    /// Just past the last authentic message. An archiver resumes here, so that messages which
    /// it refused for want of the right key are read again.
    pub resume: u64,
    /// That message's stamp. Finding it there again proves that the log is the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last: Option<Stamp>,
    /// Earlier values of `resume` and `last`, for this topic and those before it. A log that has gone
    /// back, or is returned to, is read from the latest that still holds.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub bookmarks: BTreeMap<TopicId, BTreeMap<u64, Stamp>>,
}

/// How far a file had been imported.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FileProgress {
    /// The most items that any run has read from it.
    pub read: u64,
    /// The position that its next new item gets.
    pub next: u64,
    /// Whether its first item was rejected, so that a mended copy may start differently.
    pub bad_start: bool,
}

/// A chain's few segments with an event from the future, which would otherwise make every search for
/// recent times go back to them.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct DatedAhead {
    /// The greatest `timeStamp` in each.
    pub segments: BTreeMap<SegmentKey, i64>,
    /// The greatest in all the others so far.
    pub others: Option<i64>,
}

/// The link to the segment before.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    /// Its key.
    pub key: SegmentKey,
    /// The hash of its file.
    pub hash: Hash,
}

/// What a segment states about itself and its chain. `docs/format.md` describes each member.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[expect(missing_docs, reason = "the members are those of the format")]
pub struct Summary {
    pub trail: String,
    pub key: SegmentKey,
    pub previous: Option<Link>,
    pub next: SegmentKey,
    pub sealed_at: Timestamp,
    pub lock: LockMode,
    pub retain_until: Timestamp,
    pub partitions: u32,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub chains: BTreeSet<Chain>,
    pub raw: RawRange,
    pub canonical: CanonicalRange,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub files: BTreeMap<String, FileProgress>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_others: bool,
    pub counts: Counts,
    pub totals: Counts,
    pub time_stamps: Option<(i64, i64)>,
    pub latest_time_stamp: Option<i64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dated_ahead: Option<DatedAhead>,
    pub tree_before: Frontier,
    pub tree: Frontier,
    pub checkpoint: String,
    pub signer: PublicKey,
    pub vouchers: Vec<Voucher>,
}

/// Why a segment's seal was not accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SealError {
    /// There is no seal, or it does not parse.
    #[error("it has no readable signed summary")]
    Missing,
    /// No trusted key vouches for the signer.
    #[error("it is signed by a key that is not trusted")]
    UnknownKey,
    /// Its signer has been revoked, and it was not anchored by then.
    #[error("it is signed by a revoked key, and was not anchored before the revocation")]
    Revoked,
    /// The signature is not the signer's.
    #[error("its signature does not match its summary")]
    BadSignature,
    /// The file's bytes are not the signed ones.
    #[error("its bytes were changed after it was signed")]
    Altered,
}

/// A summary whose signature holds, and the hash that it gives for its file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Seal {
    /// The summary.
    pub summary: Summary,
    /// The SHA-256 of the file without its signature.
    pub hash: Hash,
}

impl Summary {
    /// The number of rows in the segment.
    pub fn rows(&self) -> u64 {
        self.tree.size().saturating_sub(self.tree_before.size())
    }

    /// How late the chain's times are so far.
    pub fn latest(&self) -> DatedAhead {
        let without = || DatedAhead { segments: BTreeMap::new(), others: self.latest_time_stamp };
        self.dated_ahead.clone().unwrap_or_else(without)
    }

    /// The chains that it says its trail has.
    pub fn known_chains(&self) -> impl Iterator<Item = Chain> {
        (0..self.partitions).map(Chain::Partition).chain(self.chains.iter().copied())
    }

    /// The footer entry, with a placeholder where [`sign`] puts the signature.
    pub fn footer_value(&self) -> serde_json::Result<String> {
        Ok(format!("{MARKER}{}\n{}", serde_json::to_string(self)?, "A".repeat(SIGNATURE_CHARS)))
    }
}

/// The places of the summary and of the signature.
fn locate(file: &[u8]) -> Result<(Range<usize>, Range<usize>), SealError> {
    let find = || {
        let start = memchr::memmem::rfind(file, MARKER.as_bytes())? + MARKER.len();
        let end = start + memchr::memchr(b'\n', &file[start..])?;
        let signature = end + 1..end + 1 + SIGNATURE_CHARS;
        (signature.end <= file.len()).then_some((start..end, signature))
    };
    find().ok_or(SealError::Missing)
}

fn signed_message(file: &Hash, summary: &[u8]) -> Vec<u8> {
    [MARKER.as_bytes(), &file.0, &Hash::of(&[summary]).0].concat()
}

/// The hashes of a signed file.
pub struct Hashes {
    /// The one in its seal, which leaves out the signature.
    pub signed: Hash,
    /// The SHA-256 of every byte, as an upload needs it.
    pub whole: Hash,
}

/// Signs a finished file in place.
pub fn sign(file: &mut [u8], signer: &Signer) -> Result<Hashes, SealError> {
    let (summary, place) = locate(file)?;
    let start = Sha256::new_with_prefix(&file[..place.start]);
    let ending = |rest: &[u8]| Hash(start.clone().chain_update(rest).finalize().into());
    let signed = ending(&file[place.end..]);
    let signature = signer.sign(&signed_message(&signed, &file[summary]));
    let text = BASE64_STANDARD.encode([&signed.0[..], &signature].concat());
    file[place.clone()].copy_from_slice(text.as_bytes());
    Ok(Hashes { signed, whole: ending(&file[place.start..]) })
}

/// Whether a file holds the start of a seal, readable or not.
pub fn has_marker(file: &[u8]) -> bool {
    memchr::memmem::rfind(file, MARKER.as_bytes()).is_some()
}

impl Seal {
    /// Authenticates the summary in the end of a file. This says nothing of the other bytes.
    pub fn from_tail(tail: &[u8], trust: &Trust) -> Result<Self, SealError> {
        let seal = Self::by_anyone(tail)?;
        match trust.revocation_of(seal.summary.signer) {
            _ if !seal.is_trusted(trust) => Err(SealError::UnknownKey),
            Some(it) if !it.spares(&seal.summary.trail, seal.link()) => Err(SealError::Revoked),
            _ => Ok(seal),
        }
    }

    /// Whether its signer is one of these keys, or a successor.
    pub fn is_trusted(&self, trust: &Trust) -> bool {
        trust.extended(&self.summary.vouchers).keys().contains(&self.summary.signer)
    }

    /// The summary in the end of a file, if the key that it names did sign it.
    pub fn by_anyone(tail: &[u8]) -> Result<Self, SealError> {
        let (text, place) = locate(tail)?;
        let text = &tail[text];
        let summary: Summary = serde_json::from_slice(text).map_err(|_| SealError::Missing)?;
        let blob = from_base64::<96>(&tail[place]).ok_or(SealError::Missing)?;
        let (hash, signature) = blob.split_first_chunk().ok_or(SealError::Missing)?;
        let hash = Hash(*hash);
        if !summary.signer.signed(&signed_message(&hash, text), signature) {
            return Err(SealError::BadSignature);
        }
        let sound = summary.tree.is_valid() && summary.tree_before.is_valid();
        sound.then_some(Self { summary, hash }).ok_or(SealError::Missing)
    }

    /// Authenticates every byte of a file.
    pub fn from_file(file: &[u8], trust: &Trust) -> Result<Self, SealError> {
        Self::from_end(Sha256::new(), file, trust)
    }

    /// The same for a file that comes in pieces: `start` has been given all that precedes `end`.
    pub fn from_end(start: Sha256, end: &[u8], trust: &Trust) -> Result<Self, SealError> {
        let (seal, (_, signature)) = (Self::from_tail(end, trust)?, locate(end)?);
        let hash = start.chain_update(&end[..signature.start]).chain_update(&end[signature.end..]);
        let intact = Hash(hash.finalize().into()) == seal.hash;
        intact.then_some(seal).ok_or(SealError::Altered)
    }

    /// How the next segment refers to this one.
    pub fn link(&self) -> Link {
        Link { key: self.summary.key, hash: self.hash }
    }
}
