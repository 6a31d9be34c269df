//! Chains in a store: reading a segment, and adding one.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use backon::{BlockingRetryable, ExponentialBuilder};
use bytes::Bytes;
use sealtrail_evidence::note::Trust;
use sealtrail_evidence::summary::{Seal, SealError};
use sealtrail_schemas::names::Chain;
use sealtrail_schemas::record::Record;

use crate::download::Download;
use crate::end::{self, End};
use crate::identity::{self, OwnKeys};
use crate::segment::{Fetch, Footer, ReadError, Selection};
use crate::store::{Lock, Object, Store, StoreError};
use crate::{ArchiveError, Policy, Sealed, Writer, census, signposts};

/// Enough for the footer of a segment with one or two row groups.
const TAIL_GUESS: u64 = 8 << 10;
/// A segment up to this size is read whole, and kept so.
pub const SMALL_BYTES: u64 = 32 << 10;
const MOST_FOOTER_BYTES: u64 = 64 << 20;
/// No writer makes a segment this large, so it is not worth the memory to find that out.
pub const MOST_BYTES: u64 = 2 << 30;

/// Sets damage apart from the failures that may pass.
pub fn unless_damaged<T>(
    result: Result<T, ArchiveError>,
) -> Result<Result<T, ArchiveError>, ArchiveError> {
    match result {
        Err(error) if !matches!(error, ArchiveError::Damaged { .. }) => Err(error),
        result => Ok(result),
    }
}

/// Sets apart what is in cold storage too, for a reader that can do without it.
pub fn unless_unreadable<T>(
    result: Result<T, ArchiveError>,
) -> Result<Result<T, ArchiveError>, ArchiveError> {
    match result {
        Err(cold @ ArchiveError::Store(StoreError::Cold(_))) => Ok(Err(cold)),
        result => unless_damaged(result),
    }
}

/// Fetches the end of an object, with its whole footer if it has one.
pub fn read_tail(store: &dyn Store, object: &Object) -> Result<Bytes, StoreError> {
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
    in_place(Seal::from_tail(tail, trust), path)
}

fn in_place(seal: Result<Seal, SealError>, path: &str) -> Result<Seal, ArchiveError> {
    let seal = seal.map_err(|error| ArchiveError::damaged(path, error))?;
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

impl StoredSegment {
    /// Gives `visit` every row, in order.
    pub fn each_row(&self, mut visit: impl FnMut(&Record<'_>)) -> Result<(), ArchiveError> {
        let read = (0..self.footer.groups()).try_for_each(|group| {
            self.footer.read(&self.source, group, &Selection::All, |_, record| visit(record))
        });
        read.map_err(|error| error.at(&self.object.path))
    }
}

impl Fetch for (Arc<dyn Store>, Object) {
    fn fetch(&self, range: Range<u64>) -> Result<Bytes, ReadError> {
        if range.start > range.end || range.end > self.1.size {
            return Err(ReadError::Damaged);
        }
        self.0.read(&self.1, range).map_err(ReadError::Store)
    }
}

/// Reads a segment's footer. A small segment comes whole in the same request, so all of it is checked.
pub fn open_segment(
    store: &Arc<dyn Store>,
    object: Object,
    trust: &Trust,
) -> Result<StoredSegment, ArchiveError> {
    if object.size <= SMALL_BYTES {
        return read_whole(&**store, object, trust);
    }
    let source = Arc::new((store.clone(), object.clone()));
    let tail = read_tail(&**store, &object)?;
    Ok(StoredSegment {
        seal: open_tail(&tail, &object.path, trust)?,
        footer: Footer::parse(&tail).map_err(|error| error.at(&object.path))?,
        source,
        object,
    })
}

/// Fetches a segment and authenticates every byte, for a decision that rests on its rows.
pub fn read_whole(
    store: &dyn Store,
    object: Object,
    trust: &Trust,
) -> Result<StoredSegment, ArchiveError> {
    if object.size > MOST_BYTES {
        return Err(ArchiveError::damaged(&object.path, "it is larger than any segment"));
    }
    let file = Download::of(store, &object)?;
    Ok(StoredSegment {
        seal: in_place(file.seal(trust), &object.path)?,
        footer: Footer::parse(&file.end).map_err(|error| error.at(&object.path))?,
        source: file.source,
        object,
    })
}

/// Opens the chain of a partition or of the imports for writing, after its head.
pub fn open(
    store: &dyn Store,
    keys: &OwnKeys,
    policy: &Arc<Policy>,
    chain: Chain,
) -> Result<(Writer, Option<Seal>), ArchiveError> {
    let trust = &keys.trust()?;
    let End { head, next, .. } = end::find(store, trust, &policy.trail, chain)?;
    let mut writer = Writer::new(policy.clone(), keys.signer()?, head.as_ref(), next);
    census::take(store, trust, &policy.trail, &mut writer)?;
    Ok((writer, head))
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
    identity::require_in_use(store, summary.signer)?;
    if summary.previous.is_none_or(|previous| previous.key.date < summary.key.date) {
        // First, so that no crash leaves the segment without. It is not worth failing for.
        let _ = signposts::post(store, &summary.trail, summary.key);
    }
    let created = store.create(
        &path,
        sealed.file.clone(),
        Some(sealed.sha256),
        Lock { mode: summary.lock, until: summary.retain_until },
    );
    let Some(first) = store.find(&path)? else {
        return Err(created.err().unwrap_or_else(|| {
            StoreError::Failed(format!("{path} was stored, and is not there"))
        }));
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
    // A revocation that began meanwhile may not have seen it, and nobody would store it again.
    let checked =
        |commit| identity::require_in_use(store, sealed.seal.summary.signer).map(|()| commit);
    (|| commit(store, sealed).and_then(checked)).retry(pauses).call()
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
