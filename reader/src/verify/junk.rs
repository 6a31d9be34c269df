//! Tells junk from a ruined segment, and what an operator has acknowledged from what is new.

use std::collections::{HashMap, HashSet};

use jiff::Timestamp;
use sealtrail_evidence::summary::{LockMode, Seal};
use sealtrail_evidence::verify::{Blemish, Finding, Report};
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_storage::history::{self, Deed, History};
use sealtrail_storage::store::{Object, Store, StoreError};
use sealtrail_storage::{ArchiveError, chain};
use serde::Deserialize;

use super::segment::Stranger;
use crate::Archive;

/// The rest of an acknowledgement's row.
#[derive(Deserialize, Default)]
struct Words {
    text: String,
    reason: String,
}

/// What has been acknowledged in one trail.
pub(super) struct Known {
    findings: HashMap<Blemish, Finding>,
    places: HashSet<String>,
}

fn finding(deed: &Deed, blemish: &Blemish) -> Finding {
    let Words { text, reason } = deed.details(Blemish::TYPE).unwrap_or_default();
    let text = format!("{text}; acknowledged by {} at {:.0}: {reason}", deed.who, deed.at);
    Finding { place: blemish.place.clone(), text, blemish: Some(blemish.clone()) }
}

impl Known {
    pub fn new(history: &History) -> Self {
        let findings: HashMap<_, _> =
            history.acknowledged().map(|(deed, it)| (it.clone(), finding(deed, &it))).collect();
        Self { places: findings.keys().map(|blemish| blemish.place.clone()).collect(), findings }
    }

    fn list(&mut self, blemish: &Blemish, report: &mut Report) -> bool {
        self.findings.remove(blemish).map(|finding| report.acknowledged.push(finding)).is_some()
    }

    /// Reports a problem as known or as new.
    pub fn weigh(&mut self, problem: Finding, report: &mut Report) {
        if !problem.blemish.as_ref().is_some_and(|blemish| self.list(blemish, report)) {
            report.problems.push(problem);
        }
    }

    /// Lists the gaps and losses among the segments that this run did not read.
    pub fn list_unmet_gaps(&mut self, history: &History, report: &mut Report) {
        let is_loss =
            |it: &Blemish| ["gap ", "anchored "].iter().any(|kind| it.mark.starts_with(kind));
        for (_, blemish) in history.acknowledged().filter(|(_, it)| is_loss(it)) {
            self.list(&blemish, report);
        }
    }

    /// Reports what a listing shows, and gives the object's key if it is to be checked as a segment.
    /// Known junk is not, so a segment that it seems to stand for is found to be missing.
    pub fn sort_out(
        &mut self,
        archive: &Archive,
        trail: &str,
        object: &Object,
        report: &mut Report,
    ) -> Result<Option<SegmentKey>, ArchiveError> {
        let (store, place) = (&*archive.store, &object.path);
        let key = SegmentKey::from_path(trail, place);
        if key.is_none()
            && let Some(original) = missing_original(archive, trail, object)?
        {
            report.problem(original, format!("it is missing, and {place} is a copy of it"));
            return Ok(None);
        }
        for stray in &object.strays {
            let blemish = Blemish { place: place.clone(), mark: stray.clone() };
            if !self.list(&blemish, report) {
                let text = format!(
                    "someone added {stray}; other readers may see that in place of the segment"
                );
                report.blemish(blemish, text);
            }
        }
        if self.places.contains(place) && self.list(&history::junk(store, object)?, report) {
            return Ok(None);
        }
        // Spark, Trino and Athena read every file that is not hidden, and DuckDB every .parquet.
        let is_hidden = place.rsplit('/').next().is_some_and(|name| name.starts_with(['.', '_']));
        match key {
            Some(_) => {}
            None if is_hidden && !place.ends_with(".parquet") => {
                report.note(place, "it is no segment")
            }
            None => report.blemish(
                history::junk(store, object)?,
                "it is no segment, yet SQL engines will read it as one",
            ),
        }
        Ok(key)
    }
}

/// The path of the segment that an object is a copy of, if that is missing itself.
fn missing_original(
    archive: &Archive,
    trail: &str,
    object: &Object,
) -> Result<Option<String>, ArchiveError> {
    let tail = chain::read_tail(&*archive.store, object)?;
    let seal = Seal::from_tail(&tail, &archive.trust).ok();
    let Some(key) = seal.filter(|it| it.summary.trail == trail).map(|it| it.summary.key) else {
        return Ok(None);
    };
    let is_missing =
        archive.store.find(&key.path(trail))?.is_none() && !archive.has_expired(trail, key)?;
    Ok(is_missing.then(|| key.path(trail)))
}

/// Where a stranger lies in the chain whose name it has.
pub(super) enum Place {
    /// Where the chain's own segment lies under an earlier date, or has expired.
    Taken,
    /// Where a writer found it in the way, and took the same key under a later date.
    PassedOver,
    /// Where the chain must have a segment, and has no other.
    Within,
    /// After the chain's last sound segment.
    PastTheEnd,
}

impl Place {
    /// Whether a stranger here cannot be what has become of a segment.
    pub fn holds_junk(
        self,
        store: &dyn Store,
        object: &Object,
        stranger: &Stranger,
        head: Option<&Seal>,
        now: Timestamp,
    ) -> Result<bool, StoreError> {
        let Some(head) = head.map(|head| &head.summary) else { return Ok(false) };
        match self {
            Self::Within => Ok(false),
            Self::Taken => Ok(true),
            // Its successor accounts for every raw offset again.
            Self::PassedOver
                if matches!(head.key.chain, Chain::Partition(_)) && !stranger.has_seal =>
            {
                Ok(true)
            }
            // A segment of such a chain could have been neither replaced nor removed.
            Self::PassedOver | Self::PastTheEnd => {
                let is_locked = head.lock == LockMode::Compliance && head.retain_until > now;
                Ok(is_locked && object.version.is_some() && store.lock(object)?.is_some())
            }
        }
    }
}
