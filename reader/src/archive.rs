//! An archive as readers see it, with a bounded cache of footers and Bloom filters.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use jiff::civil::Date;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use sealtrail_anchor::Log;
use sealtrail_evidence::note::Trust;
use sealtrail_evidence::summary::Seal;
use sealtrail_index::{Index, Root};
use sealtrail_keys::Keyring;
use sealtrail_profile::Profile;
use sealtrail_schemas::names::{self, Chain, SegmentKey};
use sealtrail_storage::chain::{self, StoredSegment};
use sealtrail_storage::dossier::{self, Entry};
use sealtrail_storage::end::{self, End};
use sealtrail_storage::history::{Chronicle, Deed, History, Salvage};
use sealtrail_storage::listing::Pages;
use sealtrail_storage::segment::{Bloom, Leaf};
use sealtrail_storage::store::{Object, Store, StoreError};
use sealtrail_storage::{ArchiveError, census, identity};

/// The size of each of the two caches.
const CACHE_BYTES: u64 = 32 << 20;

#[derive(Clone)]
struct ByMemory;

impl Weighter<Object, Arc<StoredSegment>> for ByMemory {
    fn weight(&self, _: &Object, segment: &Arc<StoredSegment>) -> u64 {
        let held =
            Some(segment.object.size).filter(|size| *size <= chain::SMALL_BYTES).unwrap_or(0);
        held + (segment.footer.memory() + 128 * segment.seal.summary.files.len() + 4096) as u64
    }
}

type BloomKey = (Object, usize, Leaf);

impl Weighter<BloomKey, Option<Arc<Bloom>>> for ByMemory {
    fn weight(&self, _: &BloomKey, bloom: &Option<Arc<Bloom>>) -> u64 {
        bloom.as_ref().map_or(0, |bloom| bloom.memory() as u64) + 256
    }
}

/// Segments never change, so these need no expiry. They hold nothing decrypted.
struct Caches {
    segments: Cache<Object, Arc<StoredSegment>, ByMemory>,
    blooms: Cache<BloomKey, Option<Arc<Bloom>>, ByMemory>,
    /// The paths of segments that are known to have expired.
    expired: Cache<String, ()>,
    /// The contents of dossiers' entries, or `None` for one that is not signed.
    entries: Cache<Object, Option<Arc<str>>>,
    profiles: Cache<Object, Option<Arc<Profile>>>,
}

type Dossier = Arc<[(Entry, Object)]>;

/// One request to a server.
struct Visit {
    is_abandoned: Arc<AtomicBool>,
    dossiers: Cache<String, Dossier>,
}

/// A store and the keys that its segments must be signed with. A clone shares its caches.
#[derive(Clone)]
pub struct Archive {
    /// Where it lies.
    pub store: Arc<dyn Store>,
    /// Its index, if it has a place for one.
    pub index: Option<Arc<Index>>,
    /// The keys that it trusts, and their revocations.
    pub trust: Trust,
    caches: Arc<Caches>,
    visit: Option<Arc<Visit>>,
}

impl Archive {
    /// The archive in this store.
    pub fn new(store: Arc<dyn Store>, trust: Trust) -> Self {
        let caches = Arc::new(Caches {
            segments: Cache::with_weighter(1024, CACHE_BYTES, ByMemory),
            blooms: Cache::with_weighter(1024, CACHE_BYTES, ByMemory),
            expired: Cache::new(1024),
            entries: Cache::new(256),
            profiles: Cache::new(64),
        });
        Self { store, index: None, trust, caches, visit: None }
    }

    /// With the index that lies in this store, or may come to.
    #[must_use]
    pub fn with_index(self, store: Option<Arc<dyn Store>>) -> Self {
        let index = store.map(|store| Index::new(store, &*self.store, self.trust.clone()));
        Self { index: index.map(Arc::new), ..self }
    }

    /// The same archive under other keys. It keeps nothing that it has read.
    #[must_use]
    pub fn under(&self, trust: Trust) -> Self {
        Self::new(self.store.clone(), trust)
            .with_index(self.index.as_ref().map(|it| it.store.clone()))
    }

    /// The same, less what its own revocations take away from its keys.
    pub fn with_revocations(&self) -> Result<Self, ArchiveError> {
        Ok(self.under(identity::with_revocations(&*self.store, self.trust.clone())?))
    }

    /// Its anchors.
    pub fn anchors(&self) -> Log<'_> {
        Log::new(&*self.store, &self.trust)
    }

    /// For one request: it lists each dossier once, and its searches stop once it is abandoned.
    #[must_use]
    pub fn for_request(&self, is_abandoned: Arc<AtomicBool>) -> Self {
        let visit = Visit { is_abandoned, dossiers: Cache::new(256) };
        Self { visit: Some(Arc::new(visit)), ..self.clone() }
    }

    /// Fails if nobody waits for the answer any more.
    pub(crate) fn go_on(&self) -> Result<(), ArchiveError> {
        let is_abandoned =
            self.visit.as_ref().is_some_and(|it| it.is_abandoned.load(Ordering::Relaxed));
        if is_abandoned { Err(ArchiveError::Abandoned) } else { Ok(()) }
    }

    fn dossier(&self, trail: &str) -> Result<Dossier, StoreError> {
        let list = || dossier::list(&*self.store, trail).map(Dossier::from);
        self.visit.as_ref().map_or_else(list, |it| it.dossiers.get_or_insert_with(trail, list))
    }

    /// Fails if it shows that a keyring is another archive's.
    pub fn recognise(&self, keyring: &Keyring) -> Result<(), ArchiveError> {
        identity::recognise(&*self.store, keyring)
    }

    /// The trails that have anything in it.
    pub fn trails(&self) -> Result<Vec<String>, StoreError> {
        Ok(self.store.folders("")?.into_iter().filter(|name| names::is_trail_name(name)).collect())
    }

    /// A trail's chains.
    pub fn chains(&self, trail: &str) -> Result<Vec<Chain>, StoreError> {
        let openings = census::openings(&*self.store, trail)?.into_iter();
        let mut chains: Vec<_> = openings.map(|(chain, _)| chain).collect();
        chains.sort();
        Ok(chains)
    }

    /// The trails that have a dossier or are anchored, whether or not they still have segments.
    pub fn known_trails(&self) -> Result<Vec<String>, StoreError> {
        let mut trails = Vec::new();
        for trail in dossier::trails(&*self.store)? {
            trails.extend((!self.known_chains(&trail)?.is_empty()).then_some(trail));
        }
        trails.extend(
            self.anchors().newest()?.iter().flat_map(|it| it.statement.heads.keys().cloned()),
        );
        Ok(trails)
    }

    /// The chains that a trail's dossier names.
    pub(crate) fn known_chains(&self, trail: &str) -> Result<Vec<Chain>, StoreError> {
        let mut chains = Vec::new();
        for (entry, object) in &*self.dossier(trail)? {
            if let Entry::Chain(chain) = entry {
                chains.extend(self.entry(object)?.map(|_| *chain));
            }
        }
        Ok(chains)
    }

    /// Whether a trail's dossier says that it has subject keys.
    pub fn was_erasable(&self, trail: &str) -> Result<bool, StoreError> {
        let dossier = self.dossier(trail)?;
        let entry = dossier.iter().find(|(entry, _)| *entry == Entry::Erasable);
        Ok(entry.map(|(_, object)| self.entry(object)).transpose()?.flatten().is_some())
    }

    /// The profiles that a trail's dossier has, but for the one with this reference.
    pub(crate) fn profiles(
        &self,
        trail: &str,
        but: Option<&str>,
    ) -> Result<Vec<Arc<Profile>>, StoreError> {
        let mut profiles = Vec::new();
        for (entry, object) in &*self.dossier(trail)? {
            if matches!(entry, Entry::Profile(reference) if Some(&**reference) != but) {
                let compile = || {
                    Ok(self
                        .entry(object)?
                        .and_then(|text| Profile::parse(&text).ok())
                        .map(Arc::new))
                };
                profiles.extend(
                    self.caches.profiles.get_or_insert_with::<_, StoreError>(object, compile)?,
                );
            }
        }
        Ok(profiles)
    }

    fn entry(&self, object: &Object) -> Result<Option<Arc<str>>, StoreError> {
        let read = || Ok(dossier::content(&*self.store, &self.trust, object)?.map(Arc::from));
        self.caches.entries.get_or_insert_with(object, read)
    }

    /// How many of a trail's segments an index lacks, counted no further than `most`.
    pub fn unindexed(
        &self,
        trail: &str,
        root: Option<&Root>,
        most: usize,
    ) -> Result<usize, ArchiveError> {
        let (store, mut count) = (&*self.store, 0);
        if let Some(root) = root {
            count = root
                .skipped
                .iter()
                .map(|it| (1 + it.last.sequence - it.first.sequence) as usize)
                .sum();
            for chain in self.chains(trail)? {
                count += root.left_behind(store, &self.trust, trail, chain)?.len();
            }
        }
        for listed in Pages::from_day(store, trail, root.map_or(Date::MIN, |it| it.day)).segments()
        {
            let key = listed?.key;
            count += usize::from(root.is_none_or(|it| key.sequence >= it.next(key.chain).sequence));
            if count >= most {
                break;
            }
        }
        Ok(count)
    }

    /// The last segment of a chain.
    pub fn head(&self, trail: &str, chain: Chain) -> Result<Option<Seal>, ArchiveError> {
        Ok(self.end(trail, chain)?.head)
    }

    /// The end of a chain.
    pub fn end(&self, trail: &str, chain: Chain) -> Result<End, ArchiveError> {
        end::find(&*self.store, &self.trust, trail, chain)
    }

    /// All that operators have done to a trail, or an error.
    pub fn history(&self, trail: &str) -> Result<History, ArchiveError> {
        self.require_indexed_head(trail, Chain::System)?;
        History::read(&*self.store, &self.trust, trail, self.chronicle(trail).as_ref())
    }

    /// As much of that as can be read.
    pub fn salvage(&self, trail: &str) -> Result<Salvage, ArchiveError> {
        History::salvage(&*self.store, &self.trust, trail, self.chronicle(trail).as_ref())
    }

    /// Fails if the index shows that a chain has been cut off or rewritten.
    pub fn require_indexed_head(&self, trail: &str, chain: Chain) -> Result<(), ArchiveError> {
        self.index.as_ref().map_or(Ok(()), |index| index.require_head(&*self.store, trail, chain))
    }

    fn chronicle(&self, trail: &str) -> Option<Chronicle> {
        self.index.as_ref()?.chronicle(trail)
    }

    /// Whether the system chain shows that a segment has lawfully gone.
    pub(crate) fn has_expired(&self, trail: &str, key: SegmentKey) -> Result<bool, ArchiveError> {
        let path = key.path(trail);
        if self.caches.expired.get(&path).is_some() {
            return Ok(true);
        }
        let lets_go = |deed: &Deed| deed.expires(key.chain).is_some_and(|last| last.key >= key);
        let history = History::recent(&*self.store, &self.trust, trail, lets_go)?.readable;
        let has_expired = history.deeds().iter().any(lets_go);
        if has_expired {
            self.caches.expired.insert(path, ());
        }
        Ok(has_expired)
    }

    pub(crate) fn segment(&self, object: &Object) -> Result<Arc<StoredSegment>, ArchiveError> {
        self.caches.segments.get_or_insert_with(object, || {
            chain::open_segment(&self.store, object.clone(), &self.trust).map(Arc::new)
        })
    }

    pub(crate) fn bloom(
        &self,
        segment: &StoredSegment,
        group: usize,
        leaf: Leaf,
    ) -> Result<Option<Arc<Bloom>>, ArchiveError> {
        self.caches.blooms.get_or_insert_with(&(segment.object.clone(), group, leaf), || {
            let bloom = segment.footer.bloom(&*segment.source, group, leaf);
            Ok(bloom.map_err(|error| error.at(&segment.object.path))?.map(Arc::new))
        })
    }

    /// The requests and bytes that have been read from it and its index so far.
    pub fn traffic(&self) -> (u64, u64) {
        let stores = self.index.iter().map(|index| &index.store).chain([&self.store]);
        stores.map(|it| it.traffic().get()).fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1))
    }
}
