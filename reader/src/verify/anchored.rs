//! Holds one trail's segments to the anchors, and to the times that the policy allows.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use sealtrail_evidence::anchor::Entry;
use sealtrail_evidence::verify::{Blemish, Finding, Report};
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_storage::store::StoreError;

use super::Verification;
use super::backlog::{Leaf, Queue};
use super::chain::ChainCheck;
use super::junk::Known;
use super::rounds::Anchors;

/// Of a tail that is gone, so many segments are named. A longer one cannot be acknowledged.
const MOST_NAMED: usize = 1000;
/// How far a writer's clock may be ahead of the verifier's.
const CLOCK_LEEWAY: SignedDuration = SignedDuration::from_mins(10);

/// What a segment says that the anchors must bear out.
pub(super) struct Claim {
    pub entry: Entry,
    /// The earliest time at which any of it existed.
    pub at: Timestamp,
}

pub(super) struct Anchored<'a> {
    pub anchors: &'a Anchors,
    pub job: &'a Verification<'a>,
    pub queues: BTreeMap<Chain, Vec<Queue>>,
}

/// Where findings about one chain go.
pub(super) struct Findings<'a, 'b> {
    pub chain: &'a mut ChainCheck<'b>,
    pub known: &'a mut Known,
    pub report: &'a mut Report,
}

impl Findings<'_, '_> {
    fn problem(&mut self, entry: &Entry, text: impl Into<String>) {
        self.chain.problems += 1;
        self.report.problem(entry.link.key.path(&entry.trail), text);
    }

    /// An operator can put on record that an anchored segment was lost. That does not bind a policy.
    fn lost(&mut self, job: &Verification<'_>, Leaf { entry, at, .. }: &Leaf, how: &str) {
        let text = format!("it was anchored at {at:.0}, and {how}");
        if job.policy.is_some_and(|policy| !policy.excuses(*at)) {
            return self.problem(entry, text + "; under a policy, only the policy can excuse that");
        }
        let (place, before) = (entry.link.key.path(&entry.trail), self.report.problems.len());
        let blemish = Blemish { place: place.clone(), mark: format!("anchored {}", entry.leaf()) };
        self.known.weigh(Finding { place, text, blemish: Some(blemish) }, self.report);
        self.chain.problems += self.report.problems.len() - before;
    }

    /// A statement of expiry is the operator's word, and the anchors show how long it had to wait.
    fn expired(&mut self, job: &Verification<'_>, Leaf { entry, .. }: &Leaf) {
        let until = Timestamp::from_second(entry.retain_until as i64).unwrap_or(Timestamp::MAX);
        if until > job.now {
            self.problem(
                entry,
                format!("it is said to have expired, and had to be kept until {until}"),
            );
        }
    }
}

impl Anchored<'_> {
    /// Takes a chain's next segment. One that could not be read claims nothing.
    pub fn step(
        &mut self,
        key: SegmentKey,
        claim: Option<Claim>,
        mut found: Findings<'_, '_>,
    ) -> Result<(), StoreError> {
        let (runs, job) = (self.queues.entry(key.chain).or_default(), self.job);
        let claim = claim.filter(|it| !job.since.covers(&it.entry.trail, key));
        // The rounds that have its own leaf, and in each run that has none, that of a later segment.
        let (mut own, mut later, mut is_replaced) = (Vec::new(), Vec::new(), false);
        for queue in runs {
            // The walk reports those that are missing and have not expired.
            while let Some(leaf) = queue.next_if(|it| it.entry.link.key.sequence < key.sequence)? {
                if found.chain.has_expired(leaf.entry.link.key) {
                    found.expired(job, &leaf);
                }
            }
            match (queue.next_if(|it| it.entry.link.key.sequence == key.sequence)?, &claim) {
                (Some(leaf), Some(claim)) if leaf.entry != claim.entry => {
                    found.lost(job, &leaf, "another segment has taken its place");
                    is_replaced = true;
                }
                (Some(leaf), _) => own.push(leaf.round),
                (None, _) => later.extend(queue.peek()?.map(|leaf| leaf.round)),
            }
        }
        let Some(Claim { entry, at }) = claim.filter(|_| !is_replaced) else { return Ok(()) };
        let round = own.first().or(later.last()).copied();
        let Some(deadline) = job.policy.map(|policy| policy.deadline(at)) else { return Ok(()) };
        match round.and_then(|round| self.anchors.vouched_at(round)) {
            Some(vouched) if vouched > deadline => found.problem(
                &entry,
                format!("it claims to be of {at:.0}, and was first vouched for at {vouched}, later than the policy allows"),
            ),
            None if at.duration_since(job.now) > CLOCK_LEEWAY => found.problem(
                &entry,
                format!("it claims to be of {at:.0}, which is still to come, and nobody in the policy vouches for it"),
            ),
            None if job.as_of > deadline => found.problem(
                &entry,
                format!("it claims to be of {at:.0}, and nobody in the policy vouches for it"),
            ),
            _ => {}
        }
        Ok(())
    }

    /// Reports what is anchored past a chain's last segment.
    pub fn finish(&mut self, chain: Chain, mut found: Findings<'_, '_>) -> Result<(), StoreError> {
        let (job, mut named) = (self.job, 0);
        let is_wanted = |leaf: &Leaf| job.to.is_none_or(|to| leaf.entry.link.key.date <= to);
        for mut queue in self.queues.remove(&chain).unwrap_or_default() {
            while let Some(leaf) = queue.next_if(is_wanted)? {
                match named {
                    _ if found.chain.has_expired(leaf.entry.link.key) => found.expired(job, &leaf),
                    MOST_NAMED => {
                        found.problem(
                            &leaf.entry,
                            "it was anchored and is gone, as are all after it",
                        );
                        return Ok(());
                    }
                    _ => {
                        found.lost(job, &leaf, "is gone: the chain's tail has been cut off");
                        named += 1;
                    }
                }
            }
        }
        Ok(())
    }
}
