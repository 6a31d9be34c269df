//! The check of one trail, in the order in which its objects are listed.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Instant;

use jiff::civil::Date;
use sealtrail_evidence::summary::{Link, Seal};
use sealtrail_evidence::verify::{Head, Report};
use sealtrail_index::Audit;
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_storage::ArchiveError;
use sealtrail_storage::chain::{read_seal, unless_damaged, unless_unreadable};
use sealtrail_storage::history::{Deed, Expiry, History, Salvage};
use sealtrail_storage::listing::{self, Listed, Pages};
use sealtrail_storage::store::{Object, StoreError};

use super::anchored::{Anchored, Findings};
use super::chain::ChainCheck;
use super::heads::{self, Bookmark};
use super::junk::Known;
use super::{Heads, Progress, Verification, Verified, segment};
use crate::Archive;
use crate::query::Damage;

/// The actions that there is no call for on a trail without records.
const NEED_RECORDS: [&str; 2] = ["erasure", "replay"];

pub(super) type Outcome<T = ()> = Result<T, ArchiveError>;

pub(super) struct TrailCheck<'a> {
    pub archive: &'a Archive,
    job: &'a Verification<'a>,
    pub trail: &'a str,
    pub report: &'a mut Report,
    heads: &'a mut Heads,
    pub history: History,
    known: Known,
    anchored: Anchored<'a>,
    audit: Option<Audit<'a>>,
    /// Whether nothing has been found wrong with the index.
    has_sound_index: bool,
    /// The chains of which the index has more than the archive.
    lost: BTreeMap<Chain, Damage>,
    chains: BTreeMap<Chain, ChainCheck<'a>>,
    pub bookmark: Bookmark,
    /// What has been made of the objects that may be listed a second time.
    pub sorted: HashMap<String, Option<SegmentKey>>,
    last_milestone: Instant,
}

impl<'a> TrailCheck<'a> {
    pub fn run(
        archive: &'a Archive,
        job: &'a Verification<'a>,
        trail: &'a str,
        anchored: Anchored<'a>,
        verified: &'a mut Verified,
    ) -> Outcome {
        let Verified { report, heads } = verified;
        let mut bookmark = job.since.bookmarks.get(trail).cloned().unwrap_or_default();
        // First, as a chain is entered or indexed only after it has begun.
        let mut expected = BTreeSet::from_iter(archive.known_chains(trail)?);
        expected.extend(anchored.anchors.heads.get(trail).into_iter().flat_map(BTreeMap::keys));
        let spared = archive.trust.revocations().iter().filter_map(|it| it.heads.get(trail));
        expected.extend(spared.flat_map(BTreeMap::keys));
        let problems = report.problems.len();
        let audit =
            archive.index.as_ref().map(|it| Audit::begin(it, trail, report)).transpose()?.flatten();
        let Salvage { readable: history, damage } =
            History::salvage(&*archive.store, &archive.trust, trail, bookmark.chronicle.as_ref())?;
        if damage.is_none() {
            bookmark.chronicle = heads::chronicle(&history);
        }
        let mut check = Self {
            has_sound_index: report.problems.len() == problems,
            known: Known::new(&history),
            lost: BTreeMap::new(),
            chains: BTreeMap::new(),
            sorted: HashMap::new(),
            last_milestone: Instant::now(),
            archive,
            job,
            trail,
            report,
            heads,
            history,
            anchored,
            audit,
            bookmark,
        };
        check.hold_index_to_ends()?;
        let day = match job.since.heads.get(trail) {
            Some(saved) => check.resume(saved)?,
            None => job.from.unwrap_or(Date::MIN),
        };
        check.take_from(day)?;
        check.finish(expected, damage)
    }

    pub fn chain(&mut self, chain: Chain) -> &mut ChainCheck<'a> {
        let new = || ChainCheck::new(self.trail, chain, self.history.expired_through(chain));
        self.chains.entry(chain).or_insert_with(new)
    }

    pub fn start_after(&mut self, link: Link, seal: Option<Seal>) {
        let expired = self.history.expired_through(link.key.chain);
        self.chain(link.key.chain).start_after(link, seal, expired);
    }

    pub fn problem(&mut self, key: SegmentKey, text: impl Into<String>) {
        self.chain(key.chain).problems += 1;
        self.report.problem(key.path(self.trail), text);
    }

    /// Reports what a listing shows of an object, and gives its key if it is to be checked as a segment.
    pub fn sort_out(&mut self, object: &Object) -> Outcome<Option<SegmentKey>> {
        if let Some(&key) = self.sorted.get(&object.path) {
            return Ok(key);
        }
        let problems = self.report.problems.len();
        let key = self.known.sort_out(self.archive, self.trail, object, self.report)?;
        if self.report.problems.len() > problems {
            self.bookmark.suspects.insert(object.path.clone());
        }
        Ok(key)
    }

    fn take_from(&mut self, day: Date) -> Outcome {
        let end = self.job.to.and_then(|last| last.tomorrow().ok());
        let end = end.map(|day| format!("{}/date={day}", self.trail));
        for page in Pages::from_day(&*self.archive.store, self.trail, day) {
            let mut page = page?;
            let is_last =
                page.extract_if(.., |it| end.as_ref().is_some_and(|end| it.path >= *end)).count()
                    > 0;
            for stride in listing::strides(&self.segments(page)?) {
                self.check(stride)?;
                self.mark_milestone()?;
            }
            if is_last {
                break;
            }
        }
        Ok(())
    }

    fn mark_milestone(&mut self) -> Outcome {
        if self.last_milestone.elapsed() >= self.job.milestones {
            self.compare_index()?;
            let heads =
                self.chains.iter().filter_map(|(&chain, it)| Some((chain, it.sound_head()?)));
            self.save(heads.collect());
            (self.job.on_milestone)(self.heads);
            self.last_milestone = Instant::now();
        }
        Ok(())
    }

    /// Checks objects, of which each chain's are in order.
    pub fn take(&mut self, objects: Vec<Object>) -> Outcome {
        listing::strides(&self.segments(objects)?).try_for_each(|stride| self.check(stride))
    }

    /// Those of some objects that are to be checked as segments.
    fn segments(&mut self, objects: Vec<Object>) -> Outcome<Vec<Listed>> {
        let mut listed = Vec::new();
        for object in objects {
            let key =
                self.sort_out(&object)?.filter(|key| self.chain(key.chain).start < Some(*key));
            listed.extend(key.map(|key| Listed { key, object }));
        }
        Ok(listed)
    }

    fn check(&mut self, stride: &[Listed]) -> Outcome {
        let (archive, trail, now) = (self.archive, self.trail, self.job.now);
        let audit = self.audit.as_ref();
        let check = |it: &Listed| match segment::check(archive, &it.object, audit, now) {
            Err(ArchiveError::Store(StoreError::Cold(_))) => Ok(Some(None)),
            // An `expire` has removed it since it was listed.
            Err(ArchiveError::Store(_)) if archive.has_expired(trail, it.key)? => Ok(None),
            checked => checked.map(|checked| Some(Some(checked))),
        };
        let checked = listing::map(&*archive.store, stride, check)?;
        for (listed, checked) in stride.iter().zip(checked) {
            let Some(mut checked) = checked else { continue };
            let previous = checked.as_ref().and_then(|it| it.seal.as_ref().ok()?.summary.previous);
            if self.chain(listed.key.chain).is_unplaced() {
                previous.map(|link| self.start_within(link)).transpose()?;
            }
            if previous.is_some() {
                self.look_again(listed.key)?;
            }
            if let Some((audit, witness)) =
                self.audit.as_mut().zip(checked.as_mut().and_then(|it| it.witness.take()))
            {
                audit.add(witness);
            }
            if let Some(chain) = self.chains.get_mut(&listed.key.chain) {
                let is_stranger = checked.as_ref().is_some_and(|it| it.seal.is_err());
                let claim = checked.as_mut().and_then(|it| it.claim.take());
                chain.step(listed, checked, &mut self.known, self.report);
                if !is_stranger {
                    let found = Findings { chain, known: &mut self.known, report: self.report };
                    self.anchored.step(listed.key, claim, found)?;
                }
            }
            (self.job.on_progress)(Progress {
                trail: self.trail,
                day: listed.key.date,
                bytes: listed.object.size,
            });
        }
        Ok(())
    }

    /// Where segments seem to be missing before this one, takes in what has happened since the check
    /// began: they may have been stored under a date that the listing had passed, or have expired.
    fn look_again(&mut self, key: SegmentKey) -> Outcome {
        let (Archive { store, trust, .. }, trail) = (self.archive, self.trail);
        let Some(next) = self.chain(key.chain).awaited(key) else { return Ok(()) };
        let mut late = listing::left_behind(&**store, trust, trail, next, key.date)?;
        late.retain(|it| it.key < key && !self.chain(key.chain).has_met(it));
        self.take(late.into_iter().map(|listed| listed.object).collect())?;
        let before = SegmentKey { sequence: key.sequence - 1, ..key };
        if self.chain(key.chain).awaited(key).is_some()
            && !self.chain(key.chain).has_expired(before)
        {
            let seen = self.history.rows();
            let recent = History::recent(&**store, trust, trail, |deed| deed.position < seen)?;
            let expired = recent.readable.expired_through(key.chain);
            let expired = expired.filter(|last| !self.chain(key.chain).has_expired(last.key));
            expired.into_iter().for_each(|last| self.chain(key.chain).set_expired(last));
        }
        Ok(())
    }

    /// In a range of dates, starts a chain after the segment before its first sound one.
    fn start_within(&mut self, link: Link) -> Outcome {
        if self.job.from.is_none() {
            return Ok(());
        }
        let Archive { store, trust, .. } = self.archive;
        let object = store.find(&link.key.path(self.trail))?;
        if object.is_none() && !self.chain(link.key.chain).has_expired(link.key) {
            self.problem(link.key, "it is missing");
        }
        // What is wrong with one that is there is for the check of its own date to say.
        let seal =
            object.map(|it| unless_unreadable(read_seal(&**store, &it, trust))).transpose()?;
        self.start_after(link, seal.and_then(Result::ok));
        Ok(())
    }

    /// Starts the chains that have nothing in the range of dates at their last segment before it.
    fn start_resting(&mut self, from: Date) -> Outcome {
        let (trail, opened) = (self.trail, self.archive.chains(self.trail)?);
        // Where the segments after it have expired, no other share meets a link to it.
        let unopened: Vec<_> =
            self.chains.keys().filter(|it| !opened.contains(it)).copied().collect();
        unopened.into_iter().for_each(|it| self.problem(SegmentKey::first(it), "it is missing"));
        for chain in opened {
            if self.chain(chain).is_unplaced() {
                let head = unless_unreadable(self.archive.head(trail, chain))?.ok().flatten();
                if let Some(head) = head.filter(|head| head.summary.key.date < from) {
                    self.start_after(head.link(), Some(head));
                }
            }
        }
        Ok(())
    }

    fn compare_index(&mut self) -> Outcome {
        if let Some(audit) = &mut self.audit {
            self.has_sound_index &= audit.compare(self.report)?;
        }
        Ok(())
    }

    /// Moves heads on, unless the next run has to find the index's problem again.
    fn save(&mut self, mut heads: Vec<(Chain, Head)>) {
        heads.retain(|(chain, _)| !self.lost.contains_key(chain));
        if self.has_sound_index && !heads.is_empty() {
            self.heads.heads.entry(self.trail.to_owned()).or_default().extend(heads);
        }
        self.heads.bookmarks.insert(self.trail.to_owned(), self.bookmark.clone());
    }

    fn finish(mut self, mut expected: BTreeSet<Chain>, damage: Option<ArchiveError>) -> Outcome {
        let (store, trail, job) = (&*self.archive.store, self.trail, self.job);
        let as_of = job.to.is_none().then_some(job.as_of);
        if let Some((from, _)) = job.from.zip(as_of) {
            self.start_resting(from)?;
        }
        if self.chains.is_empty() && (as_of.is_some() || self.archive.chains(trail)?.is_empty()) {
            self.report
                .problem(trail, format!("{} has no segments of this trail", store.location()));
            return Ok(());
        }
        self.compare_index()?;
        let (first, listed): (_, BTreeSet<_>) =
            (self.report.chains.len(), self.chains.keys().copied().collect());
        for (name, mut check) in std::mem::take(&mut self.chains) {
            if as_of.is_some() {
                check.require_spared_head(&self.archive.trust, self.report);
            }
            let found = Findings { chain: &mut check, known: &mut self.known, report: self.report };
            self.anchored.finish(name, found)?;
            let head = check.finish(store, as_of, job.now, self.report)?;
            expected.extend(head.iter().flat_map(|head| head.summary.known_chains()));
        }
        self.report_history(first, damage);
        self.report_indexed_ends(first);
        let sound =
            self.report.chains[first..].iter().filter(|it| it.problems == 0 && it.cold == 0);
        let heads: Vec<_> = sound.filter_map(|it| Some((it.chain, it.head.clone()?))).collect();
        if self.report.chains[first..].iter().any(|chain| chain.problems > 0) {
            let earlier = job.since.bookmarks.get(trail);
            self.bookmark.patrol = earlier.map(|it| it.patrol.clone()).unwrap_or_default();
        }
        let is_whole = heads.len() == listed.len() && expected.is_subset(&listed);
        if is_whole && self.has_sound_index && self.lost.is_empty() {
            self.bookmark.anchors = self.anchored.anchors.mark.or(self.bookmark.anchors);
        }
        self.save(heads);
        self.known.list_unmet_gaps(&self.history, self.report);
        if as_of.is_some() {
            expected.extend(self.audit.iter().flat_map(|audit| audit.root().known_chains()));
            self.absent_chains(expected, &listed);
        }
        Ok(())
    }

    /// Reports what kept the history from being read, unless the walk has: with saved heads, that does
    /// not come by the system chain's older segments. The trail's chains start at `first` in the report.
    fn report_history(&mut self, first: usize, damage: Option<ArchiveError>) {
        let Report { chains, cold, .. } = &mut *self.report;
        let system = chains[first..].iter_mut().find(|it| it.chain == Chain::System);
        match (damage, system.filter(|it| it.problems == 0)) {
            (Some(ArchiveError::Damaged { path, problem }), Some(system)) => {
                system.problems = 1;
                self.report.problem(path, problem);
            }
            (Some(ArchiveError::Store(StoreError::Cold(path))), _) if !cold.contains(&path) => {
                cold.push(path)
            }
            _ => {}
        }
    }

    /// Finds the chains that the index shows to have been cut off or rewritten, and notes an expiry
    /// that it has not learnt of.
    fn hold_index_to_ends(&mut self) -> Outcome {
        let (Some(audit), Archive { store, trust, .. }) = (&mut self.audit, self.archive) else {
            return Ok(());
        };
        let root = audit.root().clone();
        for chain in root.known_chains() {
            if let Err(lost) =
                unless_damaged(root.require_head(&**store, trust, self.trail, chain))?
            {
                audit.disregard(chain);
                self.lost.insert(chain, lost.into());
            }
        }
        if self.history.deeds().iter().filter_map(Deed::expired).any(|it| !root.has_expired(it.key))
        {
            self.report
                .note(self.trail, "its index still holds expired rows; run `sealtrail index`");
        }
        Ok(())
    }

    /// Reports those of them that look sound otherwise.
    fn report_indexed_ends(&mut self, first: usize) {
        for place in first..self.report.chains.len() {
            let chain = &mut self.report.chains[place];
            if let Some(lost) = self.lost.remove(&chain.chain).filter(|_| chain.problems == 0) {
                chain.problems = 1;
                self.report.problem(lost.place, lost.text);
            }
        }
    }

    /// Reports the chains that the settings, the summaries or the history call for, and that are not there.
    fn absent_chains(&mut self, mut expected: BTreeSet<Chain>, listed: &BTreeSet<Chain>) {
        let (trail, history) = (self.trail, &self.history);
        let expiries = history.deeds().iter().filter_map(|deed| deed.details(Expiry::TYPE));
        expected.extend(expiries.map(|expiry: Expiry| expiry.through.key.chain));
        expected.retain(|chain| !listed.contains(chain));
        for chain in &expected {
            let text = "the whole chain is missing, though the archive shows that it was there";
            self.report.problem(format!("{trail}/{chain}"), text);
        }
        let has = |wanted: fn(&Chain) -> bool| listed.iter().chain(&expected).any(wanted);
        if self.job.streamed.iter().any(|name| name == trail)
            && !has(|it| matches!(it, Chain::Partition(_)))
        {
            let text = "the whole chain is missing, though the settings give the trail an archiver: it has been removed, or no archiver has run";
            self.report.problem(format!("{trail}/{}", Chain::Partition(0)), text);
        } else if !has(|chain| *chain != Chain::System) {
            match history.deeds().iter().find(|deed| NEED_RECORDS.contains(&&*deed.kind)) {
                Some(deed) => self.report.problem(
                    trail,
                    format!(
                        "it has no records, though its {} of {:.0} shows that it had",
                        deed.kind, deed.at
                    ),
                ),
                None => self.report.note(trail, "it has no records"),
            }
        }
    }
}
