//! Chains in a store: finding a head, and adding a segment.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use backon::{BlockingRetryable, ExponentialBuilder};
use bytes::Bytes;
use sealtrail_keys::Keyring;
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_schemas::note::Trust;
use sealtrail_schemas::summary::Seal;

use crate::segment::{Fetch, Footer, ReadError};
use crate::store::{Lock, Object, Store, StoreError};
use crate::{ArchiveError, Policy, Sealed, Writer};

/// Enough for the footer of a segment with one or two row groups.
const TAIL_GUESS: u64 = 8 << 10;
const MOST_FOOTER_BYTES: u64 = 64 << 20;

/// Fetches the end of an object, with its whole footer if it has one.
fn read_tail(store: &dyn Store, object: &Object) -> Result<Bytes, StoreError> {
    let tail = store.read(object, object.size.saturating_sub(TAIL_GUESS)..object.size)?;
    match Footer::length(&tail).map(|length| length as u64) {
        Some(length)
            if length > tail.len() as u64 && length <= object.size.min(MOST_FOOTER_BYTES) =>
        {
            let start =
                store.read(object, object.size - length..object.size - tail.len() as u64)?;
            Ok([start, tail].concat().into())
        }
        _ => Ok(tail),
    }
}

/// Authenticates the summary in a tail, and that it was written for this path.
fn open_tail(tail: &[u8], path: &str, trust: &Trust) -> Result<Seal, ArchiveError> {
    let seal = Seal::from_tail(tail, trust).map_err(|error| ArchiveError::damaged(path, error))?;
    let own = seal.summary.key.path(&seal.summary.trail);
    if own == path {
        Ok(seal)
    } else {
        Err(ArchiveError::damaged(path, format!("it was written as {own}")))
    }
}

/// Reads and authenticates a segment's summary.
pub fn read_seal(store: &dyn Store, object: &Object, trust: &Trust) -> Result<Seal, ArchiveError> {
    open_tail(&read_tail(store, object)?, &object.path, trust)
}

/// A segment whose summary is authentic, ready for ranged reads.
pub struct StoredSegment {
    /// Where it lies.
    pub object: Object,
    /// Its summary.
    pub seal: Seal,
    /// Its Parquet metadata.
    pub footer: Footer,
    /// Its bytes.
    pub source: Arc<dyn Fetch>,
}

impl Fetch for (Arc<dyn Store>, Object) {
    fn fetch(&self, range: Range<u64>) -> Result<Bytes, ReadError> {
        if range.start > range.end || range.end > self.1.size {
            return Err(ReadError::Damaged);
        }
        self.0.read(&self.1, range).map_err(ReadError::Store)
    }
}

/// Reads a segment's footer.
pub fn open_segment(
    store: &Arc<dyn Store>,
    object: Object,
    trust: &Trust,
) -> Result<StoredSegment, ArchiveError> {
    let tail = read_tail(&**store, &object)?;
    Ok(StoredSegment {
        seal: open_tail(&tail, &object.path, trust)?,
        footer: Footer::parse(&tail).map_err(|error| error.at(&object.path))?,
        source: Arc::new((store.clone(), object.clone())),
        object,
    })
}

/// The last segment of a chain, and the key that the next must take.
///
/// It lists the trail's days and then, from the newest back, the chain's objects in each, so its
/// cost does not grow with the number of segments.
pub fn find_end(
    store: &dyn Store,
    trust: &Trust,
    trail: &str,
    chain: Chain,
) -> Result<(Option<Seal>, SegmentKey), ArchiveError> {
    let (mut head, mut damage) = (None, None);
    'days: for day in store.folders(&format!("{trail}/"))?.iter().rev() {
        for object in store.list(&format!("{trail}/{day}/{chain}-"), "")?.iter().rev() {
            match read_seal(store, object, trust) {
                Err(error @ ArchiveError::Damaged { .. }) => damage = Some(error),
                seal => {
                    head = Some(seal?);
                    break 'days;
                }
            }
        }
    }
    // With nothing authentic to go on from, it is our keys that may be the wrong ones.
    let Some(mut head) = head else {
        return damage.map_or(Ok((None, SegmentKey::first(chain))), Err);
    };
    let mut next = head.summary.next;
    while let Some(object) = store.find(&next.path(trail))? {
        match read_seal(store, &object, trust) {
            // Junk under a lock would stop the chain for good. Every writer steps aside the same
            // way, so they still collide; `verify` reports the junk.
            Err(error @ ArchiveError::Damaged { .. }) => {
                next.date = next.date.tomorrow().map_err(|_| error)?
            }
            seal => {
                head = seal?;
                next = head.summary.next;
            }
        }
    }
    Ok((Some(head), next))
}

/// Opens a chain for writing, after its head.
pub fn open(
    store: &dyn Store,
    keyring: &Keyring,
    policy: &Arc<Policy>,
    chain: Chain,
) -> Result<(Writer, Option<Seal>), ArchiveError> {
    let (head, next) = find_end(store, &keyring.trust()?, &policy.trail, chain)?;
    Ok((Writer::new(policy.clone(), keyring.signer()?, head.as_ref(), next), head))
}

/// Whose segment lies under a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum Commit {
    /// Ours: it is part of the chain.
    Ours,
    /// Another writer's: ours never will be, and its writer must be dropped.
    Rival,
}

/// One try at storing a segment. After an error, try the same segment again.
///
/// The answer to a PUT proves nothing: a failure may have stored it, a refusal may have met our
/// own earlier try, and a success may have landed on a delete marker. So the key is always read.
pub fn commit(store: &dyn Store, sealed: &Sealed) -> Result<Commit, StoreError> {
    let summary = &sealed.seal.summary;
    let path = summary.key.path(&summary.trail);
    let created = store.create(
        &path,
        sealed.file.clone(),
        Some(sealed.sha256),
        Lock { mode: summary.lock, until: summary.retain_until },
    );
    let Some(first) = store.find(&path)? else {
        return Err(created
            .err()
            .unwrap_or_else(|| StoreError(format!("{path} was stored, and is not there"))));
    };
    // The tail holds the hash of the whole file.
    let ours = (created.is_ok() && first.strays.is_empty())
        || (first.size == sealed.file.len() as u64
            && sealed.file.ends_with(&read_tail(store, &first)?));
    Ok(if ours { Commit::Ours } else { Commit::Rival })
}

/// Several tries at storing a segment, for a command that gives up on a store that stays down.
pub fn insist(store: &dyn Store, sealed: &Sealed) -> Result<Commit, StoreError> {
    let pauses =
        ExponentialBuilder::new().with_min_delay(Duration::from_millis(100)).with_max_times(5);
    (|| commit(store, sealed)).retry(pauses).call()
}

/// Insists on each segment that a writer has sealed.
pub fn commit_all(store: &dyn Store, writer: &mut Writer) -> Result<Commit, StoreError> {
    while let Some(sealed) = writer.take_sealed() {
        if insist(store, &sealed)? == Commit::Rival {
            return Ok(Commit::Rival);
        }
    }
    Ok(Commit::Ours)
}
