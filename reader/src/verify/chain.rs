//! The check of one chain, which is given its segments one by one.

use jiff::Timestamp;
use sealtrail_evidence::note::Trust;
use sealtrail_evidence::summary::{Link, Seal};
use sealtrail_evidence::verify::{ChainReport, Head, Report, Walk};
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_storage::history;
use sealtrail_storage::listing::Listed;
use sealtrail_storage::store::{Store, StoreError};

use super::junk::{Known, Place};
use super::segment::{Checked, Stranger};

pub(super) struct ChainCheck<'a> {
    trail: &'a str,
    chain: Chain,
    walk: Walk<'a>,
    /// What has been verified before, and is passed over.
    pub start: Option<SegmentKey>,
    last_expired: u64,
    segments: u64,
    pub problems: usize,
    cold: u64,
    /// Whether what it was last given could not be read for being in cold storage.
    ends_cold: bool,
    strangers: Vec<(Listed, Stranger)>,
    /// The first and the last of each run of sound segments under one date.
    sound: Vec<(SegmentKey, SegmentKey)>,
}

fn head_of(seal: &Seal) -> Head {
    Head { key: seal.summary.key, hash: seal.hash, checkpoint: seal.summary.checkpoint.clone() }
}

impl<'a> ChainCheck<'a> {
    /// From the chain's start.
    pub fn new(trail: &'a str, chain: Chain, expired: Option<Link>) -> Self {
        Self {
            trail,
            chain,
            walk: Walk::new(trail, chain, None, expired),
            start: None,
            last_expired: expired.map_or(0, |expired| expired.key.sequence),
            segments: 0,
            problems: 0,
            cold: 0,
            ends_cold: false,
            strangers: Vec::new(),
            sound: Vec::new(),
        }
    }

    /// Goes on after a segment instead, whose seal is given if it can be read.
    pub fn start_after(&mut self, link: Link, seal: Option<Seal>, expired: Option<Link>) {
        self.walk = match seal {
            Some(seal) => Walk::new(self.trail, self.chain, Some(seal), expired),
            None => Walk::after(self.trail, link, expired),
        };
        self.start = Some(link.key);
        self.sound.extend(self.walk.last_good().map(|_| (link.key, link.key)));
    }

    /// Whether it has met no sound segment yet.
    pub fn is_unplaced(&self) -> bool {
        self.sound.is_empty()
    }

    /// The key that should come before this one and has not, if there is one.
    pub fn awaited(&self, key: SegmentKey) -> Option<SegmentKey> {
        let next =
            self.walk.last_good().map_or(SegmentKey::first(self.chain), |it| it.summary.next);
        (key.sequence > self.walk.expected())
            .then_some(SegmentKey { sequence: self.walk.expected(), ..next })
    }

    /// Whether it has been given an object that was no segment.
    pub fn has_met(&self, listed: &Listed) -> bool {
        self.strangers.iter().any(|(stranger, _)| stranger.key == listed.key)
    }

    pub fn set_expired(&mut self, last: Link) {
        self.last_expired = last.key.sequence;
        self.walk.set_expired(last);
    }

    pub fn has_expired(&self, key: SegmentKey) -> bool {
        (1..=self.last_expired).contains(&key.sequence)
    }

    /// Takes the next segment, or `None` for one in cold storage.
    pub fn step(
        &mut self,
        listed: &Listed,
        checked: Option<Checked>,
        known: &mut Known,
        report: &mut Report,
    ) {
        let (key, before) = (listed.key, report.problems.len());
        self.segments += 1;
        self.ends_cold = checked.is_none();
        let Some(Checked { seal, report: found, .. }) = checked else {
            self.cold += 1;
            report.cold.push(listed.object.path.clone());
            return self.walk.step(key, None, report);
        };
        found.problems.into_iter().for_each(|problem| known.weigh(problem, report));
        report.notes.extend(found.notes);
        let seal = seal.map_err(|stranger| self.strangers.push((listed.clone(), stranger))).ok();
        match self.sound.last_mut() {
            _ if seal.is_none() => {}
            Some((_, last)) if (last.date, last.sequence + 1) == (key.date, key.sequence) => {
                *last = key
            }
            _ => self.sound.push((key, key)),
        }
        self.walk.step(key, seal, report);
        self.problems += report.problems.len() - before;
    }

    /// Its last segment so far, if all up to there is sound. Otherwise the next run is to meet the
    /// same again.
    pub fn sound_head(&self) -> Option<Head> {
        let is_sound = self.problems == 0 && self.cold == 0 && self.strangers.is_empty();
        self.walk.last_good().filter(|_| is_sound).map(head_of)
    }

    /// A revoked key could have signed anything before the head that was spared, and only the links from
    /// that head show that it has not.
    pub fn require_spared_head(&mut self, trust: &Trust, report: &mut Report) {
        let Some(last) = self.walk.last_good().filter(|_| !self.ends_cold) else { return };
        let spared = trust
            .revocation_of(last.summary.signer)
            .and_then(|it| it.heads.get(self.trail)?.get(&self.chain));
        if let Some(head) = spared.filter(|head| **head != last.link()) {
            self.problems += 1;
            let text = "it was its chain's head when the key was revoked, and is gone, so nothing shows that those before it are genuine";
            report.problem(head.key.path(self.trail), text);
        }
    }

    /// Reports on the chain, and gives its last good segment. `as_of` is when it should be current,
    /// unless the check ends before the chain does.
    pub fn finish(
        self,
        store: &dyn Store,
        as_of: Option<Timestamp>,
        now: Timestamp,
        report: &mut Report,
    ) -> Result<Option<Seal>, StoreError> {
        let before = report.problems.len();
        let head = match as_of.filter(|_| !self.ends_cold) {
            Some(as_of) => self.walk.finish(as_of, report),
            None => self.walk.last_good().cloned(),
        };
        let next = head.as_ref().map_or(0, |head| head.summary.next.sequence);
        for (Listed { key, object }, stranger) in &self.strangers {
            let run = self
                .sound
                .iter()
                .rfind(|(first, last)| (first.sequence..=last.sequence).contains(&key.sequence));
            let place = match run {
                Some((sound, _)) if sound.date > key.date => Place::PassedOver,
                Some(_) => Place::Taken,
                None if (1..=self.last_expired).contains(&key.sequence) => Place::Taken,
                None if key.sequence < next => Place::Within,
                None => Place::PastTheEnd,
            };
            match place.holds_junk(store, object, stranger, head.as_ref(), now)? {
                true => report.blemish(history::junk(store, object)?, &stranger.text),
                false => report.problem(&object.path, &stranger.text),
            }
        }
        let counts = head.as_ref().map(|head| head.summary.totals).unwrap_or_default();
        report.counts += counts;
        report.chains.push(ChainReport {
            trail: self.trail.to_owned(),
            chain: self.chain,
            segments: self.segments,
            problems: self.problems + report.problems.len() - before,
            cold: self.cold,
            counts,
            head: head.as_ref().map(head_of),
            sealed_at: head.as_ref().map(|head| head.summary.sealed_at),
        });
        Ok(head)
    }
}
