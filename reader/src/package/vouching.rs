//! Chooses the rounds that a package shows for a segment, without knowing its reader's policy.

use std::collections::BTreeSet;
use std::sync::Arc;

use sealtrail_anchor::{Log, PartyId};
use sealtrail_evidence::anchor::{Entry, Round};
use sealtrail_evidence::note::Trust;
use sealtrail_evidence::policy::Answers;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::store::StoreError;

use super::lines::{AnchorProof, Blob};
use crate::Archive;

/// A segment that has taken the place of a lost one is anchored some rounds after that was.
const MOST_TRIED: usize = 300;

type Parties = BTreeSet<PartyId>;

/// A round, and what has been answered to it.
type Shown = (Arc<Round>, Answers);

pub(super) struct Vouching<'a> {
    log: Log<'a>,
    trust: &'a Trust,
    newest: Option<Arc<Round>>,
    /// The last round of those that the most parties have lately answered, and those parties.
    fullest: Option<(u64, Parties)>,
    /// What was chosen for the last segment's round. The next is often in the same.
    chosen: Option<(u64, Vec<Shown>)>,
}

impl<'a> Vouching<'a> {
    pub fn new(archive: &'a Archive) -> Result<Self, StoreError> {
        let log = archive.anchors();
        let newest = log.newest()?;
        let mut recent = log.recent()?;
        recent.retain(|it| {
            !it.answers.is_empty() && newest.as_ref().is_some_and(|last| it.number <= last.number())
        });
        let fullest = recent.into_iter().max_by_key(|slot| (slot.answers.len(), slot.number));
        let fullest = fullest.map(|slot| (slot.number, slot.answers.into_keys().collect()));
        Ok(Self { log, trust: &archive.trust, newest, fullest, chosen: None })
    }

    /// The proofs that a segment is anchored. There are none if it has no leaf.
    pub fn proofs(&mut self, entry: &Entry) -> Result<Vec<AnchorProof>, ArchiveError> {
        let Some((own, place)) = self.find(entry)? else { return Ok(Vec::new()) };
        let chosen = match self.chosen.take().filter(|(number, _)| *number == own.number()) {
            Some(chosen) => chosen,
            None => (own.number(), self.choose(&own)?),
        };
        let (index, log) = (own.before.size() + place as u64, &self.log);
        let prove = |(round, answers): &Shown| {
            Ok(AnchorProof {
                checkpoint: round.note.clone(),
                vouchers: round.vouchers.clone(),
                index,
                path: log.inclusion(index, round)?,
                cosignatures: answers.cosignatures.clone(),
                timestamps: answers.stamps.iter().cloned().map(Blob).collect(),
            })
        };
        self.chosen.insert(chosen).1.iter().map(prove).collect()
    }

    /// The round that has a segment's leaf, and its place there.
    fn find(&self, entry: &Entry) -> Result<Option<(Arc<Round>, usize)>, StoreError> {
        let (Some(newest), key) = (&self.newest, entry.link.key) else { return Ok(None) };
        let reaches = |round: &Round| {
            round.head(&entry.trail, key.chain).is_some_and(|it| it.key.sequence >= key.sequence)
        };
        let Some(first) = self.log.first(newest, reaches)? else { return Ok(None) };
        for number in (first.number()..=newest.number()).take(MOST_TRIED) {
            let Some(round) = self.log.up_to(number)? else { continue };
            if let Some(place) = round.entries.iter().position(|it| it == entry) {
                return Ok(Some((round, place)));
            }
        }
        Ok(None)
    }

    /// An early round that anybody has answered, one that all have, the same under the last
    /// origin, and one that no revocation touches.
    fn choose(&self, own: &Arc<Round>) -> Result<Vec<Shown>, StoreError> {
        let mut numbers = BTreeSet::new();
        let renamed =
            self.newest.as_ref().filter(|it| it.checkpoint.origin != own.checkpoint.origin);
        let renaming = |last: &Arc<Round>| {
            self.log.first(last, |it| it.checkpoint.origin == last.checkpoint.origin)
        };
        for start in
            renamed.map(renaming).transpose()?.flatten().iter().chain([own]).map(|it| it.number())
        {
            if let Some((last, all)) = self.fullest.as_ref().filter(|(last, _)| *last >= start) {
                let any = self.early(start, *last, |parties| !parties.is_empty())?;
                numbers.extend([any, self.early(any, *last, |parties| parties.is_superset(all))?]);
            } else {
                numbers.insert(start);
            }
        }
        if self.trust.revocation_of(own.signer).is_some() {
            numbers.extend(self.trust.revocations().last().map(|revocation| revocation.round));
        }
        let mut shown = Vec::new();
        for number in numbers {
            let round = self.log.up_to(number)?.filter(|round| round.number() >= own.number());
            let round = round.unwrap_or_else(|| own.clone());
            let answers =
                self.log.slot_without_junk(round.number())?.map(|slot| self.log.answers(&slot));
            shown.push((round, answers.transpose()?.unwrap_or_default()));
        }
        Ok(shown)
    }

    /// The first round from `from` on whose parties pass a test, or one soon after, as parties come
    /// and go. Those of `last` do.
    fn early(
        &self,
        from: u64,
        last: u64,
        passes: impl Fn(&Parties) -> bool,
    ) -> Result<u64, StoreError> {
        let is_good = |number| {
            let slot = self.log.slot_without_junk(number)?;
            Ok::<_, StoreError>(slot.is_some_and(|it| passes(&it.answers.into_keys().collect())))
        };
        let (mut low, mut high) = (from, from);
        while high < last && !is_good(high)? {
            (low, high) = (high + 1, last.min(2 * high + 1 - from));
        }
        while low < high {
            let middle = low.midpoint(high);
            if is_good(middle)? { high = middle } else { low = middle + 1 }
        }
        Ok(high)
    }
}
