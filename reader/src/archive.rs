//! An archive as readers see it, with a bounded cache of footers and Bloom filters.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use sealtrail_archiver::ArchiveError;
use sealtrail_archiver::chain::{self, StoredSegment};
use sealtrail_archiver::segment::{Bloom, Leaf};
use sealtrail_archiver::store::{Object, Store, StoreError};
use sealtrail_schemas::names::{self, Chain, SegmentKey};
use sealtrail_schemas::note::Trust;
use sealtrail_schemas::summary::Seal;

/// The size of each of the two caches.
const CACHE_BYTES: u64 = 64 << 20;

#[derive(Clone)]
struct ByMemory;

impl Weighter<Object, Arc<StoredSegment>> for ByMemory {
    fn weight(&self, _: &Object, segment: &Arc<StoredSegment>) -> u64 {
        (segment.footer.memory() + 128 * segment.seal.summary.files.len() + 4096) as u64
    }
}

type BloomKey = (Object, usize, Leaf);

impl Weighter<BloomKey, Option<Arc<Bloom>>> for ByMemory {
    fn weight(&self, _: &BloomKey, bloom: &Option<Arc<Bloom>>) -> u64 {
        bloom.as_ref().map_or(0, |bloom| bloom.memory() as u64) + 256
    }
}

/// A store and the keys that its segments must be signed with.
///
/// Segments never change, so the cache needs no expiry. It holds nothing decrypted.
pub struct Archive {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) trust: Trust,
    segments: Cache<Object, Arc<StoredSegment>, ByMemory>,
    blooms: Cache<BloomKey, Option<Arc<Bloom>>, ByMemory>,
}

impl Archive {
    /// The archive in this store.
    pub fn new(store: Arc<dyn Store>, trust: Trust) -> Self {
        let (segments, blooms) = (
            Cache::with_weighter(4096, CACHE_BYTES, ByMemory),
            Cache::with_weighter(8192, CACHE_BYTES, ByMemory),
        );
        Self { store, trust, segments, blooms }
    }

    /// The trails that have anything in it.
    pub fn trails(&self) -> Result<Vec<String>, StoreError> {
        Ok(self.store.folders("")?.into_iter().filter(|name| names::is_trail_name(name)).collect())
    }

    /// A trail's chains.
    pub fn chains(&self, trail: &str) -> Result<Vec<Chain>, StoreError> {
        let day = SegmentKey::first(Chain::Import).date;
        let firsts = self.store.list(&format!("{trail}/date={day}/"), "")?;
        let mut chains: Vec<_> = firsts
            .iter()
            .filter_map(|first| SegmentKey::from_path(trail, &first.path))
            .map(|key| key.chain)
            .collect();
        chains.sort();
        chains.dedup();
        Ok(chains)
    }

    /// The last segment of a chain.
    pub fn head(&self, trail: &str, chain: Chain) -> Result<Option<Seal>, ArchiveError> {
        Ok(chain::find_end(&*self.store, &self.trust, trail, chain)?.0)
    }

    pub(crate) fn segment(&self, object: &Object) -> Result<Arc<StoredSegment>, ArchiveError> {
        self.segments.get_or_insert_with(object, || {
            chain::open_segment(&self.store, object.clone(), &self.trust).map(Arc::new)
        })
    }

    pub(crate) fn bloom(
        &self,
        segment: &StoredSegment,
        group: usize,
        leaf: Leaf,
    ) -> Result<Option<Arc<Bloom>>, ArchiveError> {
        self.blooms.get_or_insert_with(&(segment.object.clone(), group, leaf), || {
            let bloom = segment.footer.bloom(&*segment.source, group, leaf);
            Ok(bloom.map_err(|error| error.at(&segment.object.path))?.map(Arc::new))
        })
    }

    /// The requests and bytes that have been read from the store so far.
    pub fn traffic(&self) -> (u64, u64) {
        self.store.traffic().get()
    }
}
