//! Checks the evidence: every byte of every segment, the chains that they form, their locks, the
//! anchors and the index. It goes on after a problem, so that one run shows the whole extent of any damage. It streams,
//! and holds nothing for each segment.

mod anchored;
mod backlog;
mod chain;
mod heads;
mod junk;
mod resume;
mod rounds;
mod segment;
mod trail;

use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::Date;
use sealtrail_evidence::policy::Policy;
use sealtrail_evidence::verify::Report;
use sealtrail_storage::ArchiveError;

use self::anchored::Anchored;
pub use self::heads::Heads;
use self::trail::TrailCheck;
use crate::Archive;

/// What to verify.
pub struct Verification<'a> {
    /// The trails. One that has no segments is a problem.
    pub trails: &'a [String],
    /// The trails that the settings give an archiver, which opens their chains at once.
    pub streamed: &'a [String],
    /// Heads from an earlier run. Only what follows them is read, and each must still be there.
    pub since: &'a Heads,
    /// Only the segments under this date and later. It does not go with `since`.
    pub from: Option<Date>,
    /// Only those under this date and earlier.
    pub to: Option<Date>,
    /// Who must vouch for it.
    pub policy: Option<&'a Policy>,
    /// The time at which the archive should be current.
    pub as_of: Timestamp,
    /// The present, by which locks have run out or not.
    pub now: Timestamp,
    /// Is told how far the run has got.
    pub on_progress: &'a dyn Fn(Progress<'_>),
    /// Is given heads from which another run can go on.
    pub on_milestone: &'a dyn Fn(&Heads),
    /// How often.
    pub milestones: Duration,
}

/// How far a run has got.
pub struct Progress<'a> {
    /// The trail that it is at.
    pub trail: &'a str,
    /// The date that it is at.
    pub day: Date,
    /// The bytes that it has checked since it last said so.
    pub bytes: u64,
}

/// What a run found, and where the next can start.
pub struct Verified {
    /// The findings.
    pub report: Report,
    /// The earlier heads, with those of the chains in which this run found no problem. The others are
    /// left as they were, so that the next run meets their problems again.
    pub heads: Heads,
}

impl<'a> Verification<'a> {
    /// Of all that follows some heads, at this time.
    pub fn new(
        trails: &'a [String],
        streamed: &'a [String],
        since: &'a Heads,
        now: Timestamp,
    ) -> Self {
        Self {
            trails,
            streamed,
            since,
            from: None,
            to: None,
            policy: None,
            as_of: now,
            now,
            on_progress: &|_| (),
            on_milestone: &|_| (),
            milestones: Duration::from_secs(30),
        }
    }
}

/// Verifies. An error means that it could not check, not that the evidence is bad.
pub fn verify(archive: &Archive, job: &Verification<'_>) -> Result<Verified, ArchiveError> {
    let mut verified = Verified { report: Report::default(), heads: job.since.clone() };
    let (anchors, mut backlog) = rounds::check(archive, job, &mut verified.report)?;
    for trail in job.trails {
        let anchored = Anchored { anchors: &anchors, job, queues: backlog.take(trail) };
        TrailCheck::run(archive, job, trail, anchored, &mut verified)?;
    }
    Ok(verified)
}
