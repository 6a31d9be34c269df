//! The check of the anchors by themselves, and of what outside parties have said of them. It comes
//! before the trails, so that every segment which it meets has been stored by the time they are listed.

use std::sync::Arc;

use jiff::Timestamp;
use sealtrail_anchor::{Log, Refusal, Slot, hold_to_witness};
use sealtrail_evidence::anchor::{ChainHeads, Entry, Round, RoundError};
use sealtrail_evidence::policy::{Policy, Vouched};
use sealtrail_evidence::verify::{AnchorReport, Report};
use sealtrail_storage::store::{Lock, StoreError};
use sealtrail_storage::{ArchiveError, parallel};

use super::backlog::Backlog;
use super::heads::Mark;
use super::{Verification, segment};
use crate::Archive;

const PLACE: &str = "_anchors";
/// So many rounds are held at once.
const STRIDE: usize = 64;

/// What the trails are held to.
#[derive(Default)]
pub(super) struct Anchors {
    /// How far each chain is anchored.
    pub heads: ChainHeads,
    /// Where the next run can start, if nothing is wrong.
    pub mark: Option<Mark>,
    /// The rounds that the policy vouches for, and by when.
    vouched: Vec<(u64, Timestamp)>,
}

impl Anchors {
    /// By when the policy shows a round to have existed.
    pub fn vouched_at(&self, round: u64) -> Option<Timestamp> {
        self.vouched.get(self.vouched.partition_point(|it| it.0 < round)).map(|it| it.1)
    }
}

/// What can be checked of one round by itself.
struct Checked {
    round: Round,
    vouched: Option<Vouched>,
    weak_lock: Option<String>,
}

struct Check<'a> {
    archive: &'a Archive,
    log: Log<'a>,
    job: &'a Verification<'a>,
    report: &'a mut Report,
    anchors: Anchors,
    backlog: Backlog,
    last: Option<Round>,
    last_vouched: Option<Vouched>,
    rounds: u64,
}

pub(super) fn check(
    archive: &Archive,
    job: &Verification<'_>,
    report: &mut Report,
) -> Result<(Anchors, Backlog), ArchiveError> {
    let mut check = Check {
        log: Log::new(&*archive.store, &archive.trust),
        anchors: Anchors::default(),
        backlog: Backlog::default(),
        last: None,
        last_vouched: None,
        rounds: 0,
        archive,
        job,
        report,
    };
    let newest = check.log.newest()?;
    let first = check.start(newest.as_deref())?;
    if let Some(newest) = &newest {
        check.walk(first, newest.number())?;
    }
    check.look_past(newest.as_deref())?;
    if let Some(policy) = job.policy {
        check.hold_to(policy, newest.clone())?;
    }
    let Check { mut anchors, backlog, report, rounds, last_vouched: vouched, .. } = check;
    let problems = report.problems.len();
    anchors.mark = anchors.mark.filter(|_| problems == 0);
    if let Some(Round { statement, checkpoint, .. }) = newest.map(Arc::unwrap_or_clone) {
        let origin = checkpoint.origin;
        report.anchors = Some(AnchorReport { origin, rounds, problems, at: statement.at, vouched });
        anchors.heads = statement.heads;
    }
    Ok((anchors, backlog))
}

impl Check<'_> {
    /// The first round to read. Those that earlier runs ended at must still be there.
    fn start(&mut self, newest: Option<&Round>) -> Result<u64, StoreError> {
        let mark_of = |trail: &String| self.job.since.bookmarks.get(trail)?.anchors;
        let mut marks: Vec<_> = self.job.trails.iter().filter_map(mark_of).collect();
        marks.sort_by_key(|mark| mark.round);
        marks.dedup();
        let mut first = None;
        for mark in marks {
            let round =
                newest.filter(|it| it.number() >= mark.round).map(|_| self.log.up_to(mark.round));
            let Some(round) = round.transpose()?.flatten().filter(|it| Mark::of(it) == mark) else {
                let text = "it is not the round that it was when the heads were saved: the anchors have been cut off or rewritten";
                self.report.problem(Log::path(mark.round), text);
                return Ok(0);
            };
            first.get_or_insert(round);
        }
        let is_unmarked =
            |trail: &String| self.job.trails.contains(trail) && mark_of(trail).is_none();
        Ok(first
            .filter(|it| !it.statement.heads.keys().any(is_unmarked))
            .map_or(0, |it| it.number()))
    }

    fn walk(&mut self, first: u64, last: u64) -> Result<(), ArchiveError> {
        let (Archive { store, trust, .. }, &Verification { policy, now, .. }) =
            (self.archive, self.job);
        let log = Log::new(&**store, trust);
        let read = |slot: &Slot| -> Result<Result<Checked, RoundError>, ArchiveError> {
            let round = match log.open(slot)? {
                Ok(round) => round,
                Err(error) => return Ok(Err(error)),
            };
            let answers = policy.map(|_| log.answers(slot)).transpose()?;
            let vouched = policy
                .zip(answers)
                .and_then(|(policy, it)| policy.vouch(&round.checkpoint, &round.note, &it));
            let lock = Lock { mode: round.statement.lock, until: round.statement.retain_until };
            let weak_lock = segment::weak_lock(&**store, &slot.object, lock, now)?;
            Ok(Ok(Checked { round, vouched, weak_lock }))
        };
        for slots in log.slots(first, last) {
            for stride in slots?.chunks(STRIDE) {
                for (slot, checked) in
                    stride.iter().zip(parallel::map(stride, store.width(), read)?)
                {
                    match checked {
                        Ok(checked) => self.step(checked, slot.number == first && first > 0)?,
                        // If it was a round, the next one shows that it is missing.
                        Err(error) => self
                            .report
                            .note(&slot.object.path, format!("it is passed over: {error}")),
                    }
                }
            }
        }
        Ok(())
    }

    /// Takes the next round. One that it `resumes` from was held to its past by an earlier run.
    fn step(&mut self, checked: Checked, resumes: bool) -> Result<(), StoreError> {
        let Checked { round, vouched, weak_lock } = checked;
        let path = Log::path(round.number());
        match round.statement.previous {
            _ if resumes || round.follows(self.last.as_ref()) => {}
            Some(previous) if Some(previous) > self.last.as_ref().map(Round::number) => self
                .report
                .problem(Log::path(previous), "this round is missing, or is not what was signed"),
            _ => self.report.problem(&path, "it does not follow the round before it"),
        }
        weak_lock.into_iter().for_each(|text| self.report.problem(&path, text));
        for entry in round.entries.iter().filter(|entry| is_wanted(self.job, entry)) {
            self.backlog.add(entry, &round.statement)?;
        }
        if vouched.is_some() || self.job.policy.is_none() {
            self.anchors.mark = Some(Mark::of(&round));
        }
        if let Some((policy, vouched)) = self.job.policy.zip(vouched) {
            if let Some(last) =
                self.last_vouched.take().filter(|it| policy.deadline(it.at) < vouched.at)
            {
                let text =
                    format!("nothing was vouched for between {} and {}", last.at, vouched.at);
                self.report.note(&path, text);
            }
            self.anchors.vouched.push((round.number(), vouched.at));
            self.last_vouched = Some(vouched);
        }
        (self.last, self.rounds) = (Some(round), self.rounds + 1);
        Ok(())
    }

    /// What lies in the place of the next round may be a round that is ruined.
    fn look_past(&mut self, newest: Option<&Round>) -> Result<(), StoreError> {
        if let Some(slot) = self.log.slot(newest.map_or(0, |it| it.number() + 1))?
            && let Err(error) = self.log.open(&slot)?
        {
            let text = format!("{error}; if it is junk, the next `sealtrail anchor` goes past it");
            self.report.problem(slot.object.path, text);
        }
        Ok(())
    }

    fn hold_to(&mut self, policy: &Policy, newest: Option<Arc<Round>>) -> Result<(), ArchiveError> {
        let Some(newest) = newest else {
            self.report.problem(PLACE, "the archive has no anchors, so nobody vouches for it");
            return Ok(());
        };
        let origin = &newest.checkpoint.origin;
        // Under an earlier name, they could drop all that a witness has seen under a later one.
        if policy.origins.last().is_some_and(|last| last != origin) {
            let text = format!(
                "they go by the origin {origin}, which the policy does not name as its last"
            );
            self.report.problem(PLACE, text);
            return Ok(());
        }
        match &self.last_vouched {
            None => self.report.problem(
                PLACE,
                "no round has the answers that the policy calls for: the history is not the one that its parties saw, or they were never shown it",
            ),
            Some(last) if self.job.to.is_none() && self.job.as_of.duration_since(last.at) > policy.max_delay => {
                let text = format!(
                    "nothing is vouched for after {}: the anchors have been cut off or rewritten, or `anchor` gets no answers (for a copy, pass --as-of)",
                    last.at
                );
                self.report.problem(PLACE, text)
            }
            Some(_) => {}
        }
        for witness in &policy.witnesses {
            let Some(url) = &witness.url else { continue };
            let name = witness.key.name();
            match hold_to_witness(&self.log, newest.clone(), url, &witness.key) {
                Ok(()) => {}
                Err(Refusal::Forked(text)) => {
                    self.report.problem(PLACE, format!("the witness {name}: {text}"))
                }
                Err(Refusal::Unanswered(text)) => {
                    self.report
                        .note(PLACE, format!("the witness {name} could not be asked: {text}"));
                    self.report.unreached = Some("a witness");
                }
                Err(Refusal::Archive(error)) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Whether a run checks the segment of an entry. A saved head fixes all up to it.
fn is_wanted(job: &Verification<'_>, Entry { trail, link, .. }: &Entry) -> bool {
    job.trails.contains(trail)
        && job.from.is_none_or(|from| link.key.date >= from)
        && !job.since.covers(trail, link.key)
}
