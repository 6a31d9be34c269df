//! Checks the evidence: every byte of every segment, the chains that they form, and their locks.
//! It goes on after a problem, so that one run shows the whole extent of any damage.

mod chain;
mod segment;

use std::collections::BTreeMap;

use jiff::Timestamp;
use sealtrail_archiver::ArchiveError;
use sealtrail_archiver::history::History;
use sealtrail_archiver::store::{Object, StoreError};
use sealtrail_schemas::merkle::Hash;
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_schemas::summary::{Counts, Link, Seal};
use serde::{Deserialize, Serialize};

use crate::{Archive, parallel};

/// The segments that are checked, and whose summaries are held, at one time.
const STRIDE: usize = 256;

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

/// The heads of each trail's chains: the content of a `verify --save` file.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Heads {
    /// By trail and chain.
    pub heads: BTreeMap<String, BTreeMap<Chain, Head>>,
}

/// Something that a verification found.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Finding {
    /// The segment, chain or trail that it affects.
    pub place: String,
    /// What was found.
    pub text: String,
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
    /// The account of the whole chain, as its last good segment states it.
    #[serde(flatten)]
    pub counts: Counts,
    /// That segment.
    pub head: Option<Head>,
    /// When it was sealed.
    pub sealed_at: Option<Timestamp>,
}

/// The result of a verification.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Report {
    /// The account of all chains.
    #[serde(flatten)]
    pub counts: Counts,
    /// Each chain.
    pub chains: Vec<ChainReport>,
    /// Signs that evidence is missing or altered.
    pub problems: Vec<Finding>,
    /// What an auditor should know, and that is no damage.
    pub notes: Vec<Finding>,
}

impl Report {
    fn problem(&mut self, place: impl Into<String>, text: impl Into<String>) {
        self.problems.push(Finding { place: place.into(), text: text.into() });
    }

    fn note(&mut self, place: impl Into<String>, text: impl Into<String>) {
        self.notes.push(Finding { place: place.into(), text: text.into() });
    }

    /// `earlier`, with the heads that this run reached.
    pub fn heads(&self, mut earlier: Heads) -> Heads {
        for ChainReport { trail, chain, head, .. } in &self.chains {
            earlier
                .heads
                .entry(trail.clone())
                .or_default()
                .extend(head.clone().map(|head| (*chain, head)));
        }
        earlier
    }
}

/// What to verify.
pub struct Verification<'a> {
    /// The trails. One that has no segments is a problem.
    pub trails: &'a [String],
    /// Heads from an earlier run. Only what follows them is read, and each must still be there.
    pub since: &'a Heads,
    /// The time at which the archive should be current.
    pub as_of: Timestamp,
    /// Is told the bytes checked so far and the bytes found so far.
    pub on_progress: &'a (dyn Fn(u64, u64) + Sync),
}

/// Verifies. An error means that it could not check, not that the evidence is bad.
pub fn verify(archive: &Archive, job: &Verification<'_>) -> Result<Report, StoreError> {
    let mut run = Run { archive, job, report: Report::default(), done: 0.into(), found: 0 };
    job.trails.iter().try_for_each(|trail| run.trail(trail))?;
    Ok(run.report)
}

struct Run<'a> {
    archive: &'a Archive,
    job: &'a Verification<'a>,
    report: Report,
    done: std::sync::atomic::AtomicU64,
    found: u64,
}

type Listed = (SegmentKey, Object);

impl Run<'_> {
    fn trail(&mut self, trail: &str) -> Result<(), StoreError> {
        let saved = self.job.since.heads.get(trail).cloned().unwrap_or_default();
        let mut chains: BTreeMap<Chain, Vec<Listed>> =
            saved.keys().map(|&chain| (chain, Vec::new())).collect();
        for object in self.archive.store.list(&format!("{trail}/"), "")? {
            for stray in &object.strays {
                self.report.problem(
                    &object.path,
                    format!(
                        "someone added {stray}; other readers may see that in place of the segment"
                    ),
                );
            }
            match SegmentKey::from_path(trail, &object.path) {
                Some(key) => chains.entry(key.chain).or_default().push((key, object)),
                None if object.path.ends_with(".parquet") => {
                    self.report.problem(
                        object.path,
                        "it is no segment, yet SQL engines will read it as one",
                    );
                }
                None => self.report.note(object.path, "it is no segment"),
            }
        }
        if chains.is_empty() {
            self.report.problem(
                trail,
                format!("{} has no segments of this trail", self.archive.store.location()),
            );
        }
        let history = match History::read(&*self.archive.store, &self.archive.trust, trail) {
            Err(ArchiveError::Store(error)) => return Err(error),
            // Damage to the system chain is reported where that chain is checked.
            history => history.unwrap_or_default(),
        };
        let mut partitions = 0;
        for (&chain, listed) in &mut chains {
            listed.sort_by_key(|(key, _)| *key);
            let head = self.chain(
                trail,
                chain,
                listed,
                saved.get(&chain),
                history.expired_through(chain),
            )?;
            partitions = partitions.max(head.map_or(0, |head| head.summary.partitions));
        }
        for chain in
            (0..partitions).map(Chain::Partition).filter(|chain| !chains.contains_key(chain))
        {
            self.report.problem(
                format!("{trail}/{chain}"),
                format!("the whole chain is missing, though the trail has {partitions} partitions"),
            );
        }
        Ok(())
    }

    /// Checks a chain, and gives its last good segment.
    fn chain(
        &mut self,
        trail: &str,
        chain: Chain,
        listed: &[Listed],
        saved: Option<&Head>,
        expired: Option<Link>,
    ) -> Result<Option<Seal>, StoreError> {
        let problems_before = self.report.problems.len();
        let last_expired = expired.map_or(0, |expired| expired.key.sequence);
        let saved = saved.filter(|saved| !(1..=last_expired).contains(&saved.key.sequence));
        let start = saved
            .map(|saved| self.saved_head(trail, listed, saved, last_expired))
            .transpose()?
            .flatten();
        let listed = match &start {
            Some(start) => &listed[listed.partition_point(|(key, _)| *key <= start.summary.key)..],
            None => listed,
        };
        self.found += listed.iter().map(|(_, object)| object.size).sum::<u64>();

        let mut walk = chain::Walk::new(trail, chain, start, expired);
        for stride in listed.chunks(STRIDE) {
            let checked = parallel::map(stride, parallel::cores(), |(_, object)| {
                let checked = segment::check(self.archive, object);
                let done = self.done.fetch_add(object.size, std::sync::atomic::Ordering::Relaxed);
                (self.job.on_progress)(done + object.size, self.found);
                checked
            })?;
            for ((key, _), checked) in stride.iter().zip(checked) {
                self.report.problems.extend(checked.report.problems);
                self.report.notes.extend(checked.report.notes);
                walk.step(*key, checked.seal, &mut self.report);
            }
        }
        let head = walk.finish(self.job.as_of, &mut self.report);

        let counts = head.as_ref().map(|head| head.summary.totals).unwrap_or_default();
        self.report.counts += counts;
        self.report.chains.push(ChainReport {
            trail: trail.to_owned(),
            chain,
            segments: listed.len() as u64,
            problems: self.report.problems.len() - problems_before,
            counts,
            head: head.as_ref().map(|head| Head {
                key: head.summary.key,
                hash: head.hash,
                checkpoint: head.summary.checkpoint.clone(),
            }),
            sealed_at: head.as_ref().map(|head| head.summary.sealed_at),
        });
        Ok(head)
    }

    /// The saved head, if it is still there as it was. Otherwise the whole chain gets checked.
    fn saved_head(
        &mut self,
        trail: &str,
        listed: &[Listed],
        saved: &Head,
        last_expired: u64,
    ) -> Result<Option<Seal>, StoreError> {
        let path = saved.key.path(trail);
        let Some(place) = listed.iter().position(|(key, _)| *key == saved.key) else {
            let what = if listed.is_empty() {
                "the whole chain is missing"
            } else {
                "the chain has been cut off or rewritten"
            };
            self.report.problem(
                path,
                format!("it was there when the heads were saved, and is gone: {what}"),
            );
            return Ok(None);
        };
        // Earlier segments are not read again, but the listing shows for free if any has gone.
        let complete = listed[0].0.sequence == 0
            && listed[..=place].array_windows().all(|[(one, _), (next, _)]| {
                (one.sequence + 1..=one.sequence.max(last_expired) + 1).contains(&next.sequence)
                    && one.date <= next.date
            });
        match sealtrail_archiver::chain::read_seal(&*self.archive.store, &listed[place].1, &self.archive.trust) {
            Ok(seal) if seal.hash == saved.hash => return Ok(complete.then_some(seal)),
            Err(ArchiveError::Store(error)) => return Err(error),
            _ => self.report.problem(path, "it is not the segment that it was when the heads were saved: history has been rewritten"),
        }
        Ok(None)
    }
}
