//! Reads the anchors. Finding a round costs requests by the logarithm of their number.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use jiff::Timestamp;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use sealtrail_evidence::anchor::{Round, RoundError};
use sealtrail_evidence::cosignature::Cosignature;
use sealtrail_evidence::merkle;
use sealtrail_evidence::note::Trust;
use sealtrail_evidence::policy::Answers;
use sealtrail_evidence::timestamp::Stamp;
use sealtrail_schemas::hash::Hash;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::listing::PAGE;
use sealtrail_storage::store::{Object, Store, StoreError};

use crate::names::{self, FOLDER, LAST, PartyId, ROUNDS_A_FOLDER};

const MOST_ROUND_BYTES: u64 = 16 << 20;
pub(crate) const MOST_ANSWER_BYTES: u64 = 64 << 10;
const CACHE_BYTES: u64 = 16 << 20;
/// Enough of a listing for a round, its answers and some junk.
const SHORT_PAGE: usize = 32;

/// What lies under one number. Nothing in it has been read.
#[derive(Debug, Clone)]
pub struct Slot {
    /// The number.
    pub number: u64,
    /// What has the round's name.
    pub object: Object,
    /// What has the name of an answer.
    pub answers: BTreeMap<PartyId, Object>,
}

/// The slots in a listing, newest first.
fn slots(listed: Vec<Object>) -> Vec<Slot> {
    let (mut rounds, mut answers) = (Vec::new(), BTreeMap::<u64, BTreeMap<_, _>>::new());
    for object in listed {
        match names::parse(&object.path) {
            Some((number, None)) => rounds.push((number, object)),
            Some((number, Some(it))) => drop(answers.entry(number).or_default().insert(it, object)),
            None => {}
        }
    }
    let slot = |(number, object)| Slot {
        number,
        object,
        answers: answers.remove(&number).unwrap_or_default(),
    };
    rounds.into_iter().map(slot).collect()
}

/// When the last round was made, and the last that each of some parties has answered.
pub struct Latest {
    /// The last round's time.
    pub round: Timestamp,
    /// For each party. Where it has answered none of the last few hundred, the time of the oldest
    /// of those.
    pub answers: Vec<Timestamp>,
}

#[derive(Clone)]
struct ByMemory;

impl Weighter<u64, Option<Arc<Round>>> for ByMemory {
    fn weight(&self, _: &u64, round: &Option<Arc<Round>>) -> u64 {
        let heads = |it: &Round| it.statement.heads.values().map(BTreeMap::len).sum::<usize>();
        round.as_ref().map_or(0, |it| 2048 + 200 * (it.leaves.len() + heads(it)) as u64) + 64
    }
}

/// The anchors of one archive, as far as some keys vouch for them.
pub struct Log<'a> {
    pub(crate) store: &'a dyn Store,
    trust: &'a Trust,
    /// The last round up to each number that has been asked for. Only the past is asked for.
    found: Cache<u64, Option<Arc<Round>>, ByMemory>,
}

impl<'a> Log<'a> {
    /// Those in this store.
    pub fn new(store: &'a dyn Store, trust: &'a Trust) -> Self {
        Self { store, trust, found: Cache::with_weighter(1024, CACHE_BYTES, ByMemory) }
    }

    /// The path of a round.
    pub fn path(number: u64) -> String {
        names::path(number, None)
    }

    /// Reads and authenticates a round.
    pub fn open(&self, slot: &Slot) -> Result<Result<Round, RoundError>, StoreError> {
        if slot.object.size > MOST_ROUND_BYTES {
            return Ok(Err(RoundError::Malformed));
        }
        let bytes = self.store.read(&slot.object, 0..slot.object.size)?;
        Ok(Round::open(slot.number, &bytes, self.trust))
    }

    /// What lies under a number.
    pub fn slot(&self, number: u64) -> Result<Option<Slot>, StoreError> {
        Ok(slots(self.store.list(&names::stem(number), "")?).pop())
    }

    /// What lies under the numbers up to `last`, oldest first, a folder at a time.
    pub fn slots(
        &self,
        first: u64,
        last: u64,
    ) -> impl Iterator<Item = Result<Vec<Slot>, StoreError>> {
        (first / ROUNDS_A_FOLDER..=last / ROUNDS_A_FOLDER).map(move |folder| {
            let mut slots = slots(self.store.list(&names::folder(folder * ROUNDS_A_FOLDER), "")?);
            slots.retain(|slot| (first..=last).contains(&slot.number));
            slots.reverse();
            Ok(slots)
        })
    }

    /// Reads what lies under the names of a round's answers.
    pub fn answers(&self, slot: &Slot) -> Result<Answers, StoreError> {
        let mut answers = Answers::default();
        for (party, object) in slot.answers.iter().filter(|(_, it)| it.size <= MOST_ANSWER_BYTES) {
            let bytes = self.store.read(object, 0..object.size)?.to_vec();
            match party {
                PartyId::Witness(_) => answers.cosignatures.extend(String::from_utf8(bytes)),
                PartyId::Authority(_) => answers.stamps.push(bytes),
            }
        }
        Ok(answers)
    }

    /// What lies under a number, less what cannot be an answer whoever's it is.
    pub fn slot_without_junk(&self, number: u64) -> Result<Option<Slot>, StoreError> {
        let Some(mut slot) = self.slot(number)? else { return Ok(None) };
        for (party, object) in std::mem::take(&mut slot.answers) {
            let bytes = self.store.read(&object, 0..object.size.min(MOST_ANSWER_BYTES))?;
            let is_answer = match party {
                PartyId::Witness(_) => {
                    str::from_utf8(&bytes).ok().and_then(Cosignature::parse).is_some()
                }
                PartyId::Authority(_) => Stamp::parse(&bytes).is_some(),
            };
            slot.answers.extend(is_answer.then_some((party, object)));
        }
        Ok(Some(slot))
    }

    /// The last authentic round.
    pub fn newest(&self) -> Result<Option<Arc<Round>>, StoreError> {
        self.look_up_to(LAST)
    }

    /// The last authentic round up to a number, which must not be past the newest.
    pub fn up_to(&self, number: u64) -> Result<Option<Arc<Round>>, StoreError> {
        self.found.get_or_insert_with(&number, || self.look_up_to(number))
    }

    fn look_up_to(&self, number: u64) -> Result<Option<Arc<Round>>, StoreError> {
        let (mut after, mut most) = (names::stem(number), SHORT_PAGE);
        loop {
            let page = self.store.page(FOLDER, &after, most)?;
            let last = page.get(most - 1).map(|object| object.path.clone());
            for slot in slots(page) {
                if let Ok(round) = self.open(&slot)? {
                    return Ok(Some(Arc::new(round)));
                }
            }
            let Some(last) = last else { return Ok(None) };
            (after, most) = (last, PAGE);
        }
    }

    /// The first round up to `last` that passes a test, which every later one passes too.
    pub fn first(
        &self,
        last: &Arc<Round>,
        passes: impl Fn(&Round) -> bool,
    ) -> Result<Option<Arc<Round>>, StoreError> {
        let (mut low, mut found) = (0, last.clone());
        if !passes(last) {
            return Ok(None);
        }
        while low < found.number() {
            let middle = low.midpoint(found.number() - 1);
            match self.up_to(middle)?.filter(|round| passes(round)) {
                Some(round) => found = round,
                None => low = middle + 1,
            }
        }
        Ok(Some(found))
    }

    /// The roots of some ranges of the tree that ends with `last`.
    fn roots(&self, last: &Arc<Round>, ranges: Vec<Range<u64>>) -> Result<Vec<Hash>, ArchiveError> {
        let mut stretches = vec![last.stretch()];
        let mut root = |range: Range<u64>| {
            if let Some(root) = stretches.iter_mut().find_map(|it| it.root(range.clone())) {
                return Ok(root);
            }
            let round = self.first(last, |round| round.tree.size() >= range.end)?;
            stretches.extend(round.map(|round| round.stretch()));
            stretches.last_mut().and_then(|it| it.root(range.clone())).ok_or_else(|| {
                let problem = format!("the round with leaf {} is missing", range.end - 1);
                ArchiveError::damaged(FOLDER, problem)
            })
        };
        ranges.into_iter().map(&mut root).collect()
    }

    /// The proof that a leaf is in the tree that ends with this round.
    pub fn inclusion(&self, index: u64, last: &Arc<Round>) -> Result<Vec<Hash>, ArchiveError> {
        self.roots(last, merkle::siblings(index, last.tree.size()))
    }

    /// The proof that the tree which ends with this round extends that of `old` leaves.
    pub fn consistency(&self, old: u64, last: &Arc<Round>) -> Result<Vec<Hash>, ArchiveError> {
        self.roots(last, merkle::consistency(old, last.tree.size()))
    }

    /// The slots of the last few hundred rounds, newest first.
    pub fn recent(&self) -> Result<Vec<Slot>, StoreError> {
        Ok(slots(self.store.page(FOLDER, "", PAGE)?))
    }

    /// How fresh the anchors are, if there are any. It takes the answers' names at their word.
    pub fn latest(&self, parties: &[PartyId]) -> Result<Option<Latest>, StoreError> {
        let Some(newest) = self.newest()? else { return Ok(None) };
        let mut recent = if parties.is_empty() { Vec::new() } else { self.recent()? };
        recent.retain(|slot| slot.number <= newest.number());
        let answered = |party| {
            let slot = recent.iter().find(|slot| slot.answers.contains_key(party));
            let round = slot.or(recent.last()).map(|slot| self.up_to(slot.number)).transpose()?;
            Ok(round.flatten().unwrap_or_else(|| newest.clone()).statement.at)
        };
        let answers = parties.iter().map(answered).collect::<Result<_, StoreError>>()?;
        Ok(Some(Latest { round: newest.statement.at, answers }))
    }
}
