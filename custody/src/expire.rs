//! The end of retention, and putting it off.

use std::collections::BTreeMap;

use jiff::Timestamp;
use sealtrail_archiver::ArchiveError;
use sealtrail_archiver::chain::{self, Commit};
use sealtrail_archiver::history::{Expiry, History};
use sealtrail_archiver::store::{Lock, Object};
use sealtrail_import::ImportError;
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_schemas::retention::Period;
use sealtrail_schemas::summary::{LockMode, Seal, Summary};
use serde::{Deserialize, Serialize};

use crate::{Custodian, Result};

const EXTENDED: &str = "retention-extended";

/// What expiry would do to one chain.
pub struct Expiring {
    /// The chain.
    pub chain: Chain,
    /// The segments that would go, oldest first.
    pub objects: Vec<Object>,
    /// The statement about them, if there are any.
    pub statement: Option<Expiry>,
    /// Why the next one stays.
    pub stopped_by: Option<String>,
    /// Whether the chain's head is among them, so that an empty segment must follow it first.
    takes_head: bool,
}

/// A longer retention for the segments that are stored by now.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Extension {
    /// This long from when each was sealed.
    Retention(Period),
    /// All until this time.
    Until(Timestamp),
}

#[derive(Serialize, Deserialize)]
struct Extended {
    to: Extension,
}

impl Custodian<'_> {
    fn segments(&self) -> Result<BTreeMap<SegmentKey, Object>> {
        let objects = self.target.store.list(&format!("{}/", self.trail()), "")?.into_iter();
        Ok(objects
            .filter_map(|object| Some((SegmentKey::from_path(self.trail(), &object.path)?, object)))
            .collect())
    }

    fn seal(&self, object: &Object) -> Result<Seal> {
        Ok(chain::read_seal(&**self.target.store, object, &self.target.keyring.trust()?)?)
    }

    fn extended(&self, summary: &Summary, extension: Extension) -> Timestamp {
        match extension {
            Extension::Retention(period) => {
                self.target.profile.retention(period).until(summary.sealed_at)
            }
            Extension::Until(until) => until,
        }
    }

    /// The latest of a segment's own date, its lock's, any extension's, and that of today's setting.
    fn kept_until(
        &self,
        history: &History,
        summary: &Summary,
        object: &Object,
    ) -> Result<Timestamp> {
        let extensions =
            history.of::<Extended>(EXTENDED).filter(|(deed, _)| summary.sealed_at <= deed.at);
        let extensions = extensions
            .map(|(_, extended)| extended.to)
            .chain([Extension::Retention(self.target.policy.retention.period)]);
        let lock = self.target.store.lock(object)?.map(|lock| lock.until);
        Ok(extensions
            .map(|extension| self.extended(summary, extension))
            .chain(lock)
            .fold(summary.retain_until, Timestamp::max))
    }

    /// Works out what has expired. A chain expires only from its start, so that what is left can
    /// still be verified, and its first, empty segment stays to show that it exists.
    pub fn plan_expiry(&self, now: Timestamp) -> Result<Vec<Expiring>> {
        let (history, segments) = (self.history()?, self.segments()?);
        let held = self.held_segments(self.holds()?.iter().map(|placed| &placed.hold))?;
        let mut plans = Vec::new();
        for chain in
            self.archive.chains(self.trail())?.into_iter().filter(|&chain| chain != Chain::System)
        {
            let mut plan = Expiring {
                chain,
                objects: Vec::new(),
                statement: None,
                stopped_by: None,
                takes_head: false,
            };
            let mut covered = history.expired_through(chain).map_or(0, |link| link.key.sequence);
            let mut in_chain = segments
                .iter()
                .filter(|(key, _)| key.chain == chain && key.sequence > 0)
                .peekable();
            while let Some((key, object)) = in_chain.next() {
                // A statement would make an unlawful deletion before this one look like expiry.
                if key.sequence > covered + 1 {
                    return Err(ArchiveError::damaged(
                        &object.path,
                        "the segment before it is missing",
                    )
                    .into());
                }
                let seal = self.seal(object)?;
                let (until, is_head) =
                    (self.kept_until(&history, &seal.summary, object)?, in_chain.peek().is_none());
                plan.stopped_by = match () {
                    () if until > now => Some(format!("{key} is kept until {until}")),
                    () if held.contains(key) || self.target.store.is_held(object)? => {
                        Some(format!("{key} is under a legal hold"))
                    }
                    () => None,
                };
                if plan.stopped_by.is_some() || (is_head && seal.summary.rows() == 0) {
                    break;
                }
                let (kept_until, rows) = plan
                    .statement
                    .map_or((until, 0), |so_far| (so_far.kept_until.max(until), so_far.rows));
                plan.objects.push(object.clone());
                let (segments, rows) = (plan.objects.len() as u64, rows + seal.summary.rows());
                plan.statement = Some(Expiry { through: seal.link(), kept_until, segments, rows });
                (plan.takes_head, covered) = (is_head, covered.max(key.sequence));
            }
            plans.push(plan);
        }
        Ok(plans)
    }

    /// Leaves the signed statements, and removes the segments, oldest first.
    pub fn expire(&self, plans: &[Expiring]) -> Result<()> {
        let store = &**self.target.store;
        for plan in plans.iter().filter(|plan| plan.takes_head) {
            let (mut writer, _) =
                chain::open(store, self.target.keyring, self.target.policy, plan.chain)?;
            writer.seal(Timestamp::now())?;
            if chain::commit_all(store, &mut writer)? == Commit::Rival {
                return Err(ImportError::Rival.into());
            }
        }
        let statements: Vec<_> = plans.iter().filter_map(|plan| plan.statement.as_ref()).collect();
        if !statements.is_empty() {
            self.record(Expiry::TYPE, None, &statements)?;
        }
        Ok(plans
            .iter()
            .flat_map(|plan| &plan.objects)
            .try_for_each(|object| store.delete(object))?)
    }

    /// The segments that an extension keeps for longer, each with its new lock.
    pub fn plan_extension(&self, extension: Extension) -> Result<Vec<(Object, Lock)>> {
        let mut longer = Vec::new();
        for object in self.segments()?.into_values() {
            let summary = self.seal(&object)?.summary;
            let lock = self.target.store.lock(&object)?.unwrap_or(Lock::NONE);
            let until = self.extended(&summary, extension);
            if until > lock.until.max(summary.retain_until).max(Timestamp::now()) {
                longer.push((object, Lock { mode: lock.mode.max(summary.lock), until }));
            }
        }
        Ok(longer)
    }

    /// Puts an extension on record, and lengthens the locks. A compliance lock cannot be shortened again.
    pub fn extend(&self, extension: Extension, longer: &[(Object, Lock)]) -> Result<()> {
        self.record(EXTENDED, None, &[Extended { to: extension }])?;
        let mut locked = longer.iter().filter(|(_, lock)| lock.mode != LockMode::None);
        Ok(locked.try_for_each(|(object, lock)| self.target.store.set_lock(object, *lock))?)
    }
}
