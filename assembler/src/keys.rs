//! The keys with which a trail is assembled, and the erasures that an assembler carries out.

use std::sync::Arc;

use sealtrail_door::Door;
use sealtrail_keys::{
    Arrival, Digest, Digester, Due, KeyError, Keyring, Pseudonymizer, Sealer, Subjects, Vault,
};
use sealtrail_profile::{Intake, Profile};

use crate::Partition;
use crate::assemble::subjects_of;

/// A data key is replaced after an hour, or after this many values.
const DATA_KEY_MICROS: i64 = 3_600_000_000;
const DATA_KEY_USES: u64 = 1 << 27;

/// The keys with which one process assembles one trail for a while.
pub struct TrailKeys {
    pub(crate) pseudonyms: Pseudonymizer,
    pub(crate) digester: Digester,
    pub(crate) sealer: Sealer,
    /// Only an erasable trail has them.
    pub(crate) subjects: Option<Subjects>,
    drawn_at: i64,
}

impl TrailKeys {
    /// Draws a fresh data key. `vault` holds the subject keys, if the trail is erasable.
    pub fn draw(
        keyring: &Keyring,
        vault: Option<&Arc<dyn Vault>>,
        trail: &str,
        now: i64,
    ) -> Result<Self, KeyError> {
        Ok(Self {
            pseudonyms: Pseudonymizer::newest(keyring, trail)?,
            digester: Digester::new(keyring, trail)?,
            sealer: Sealer::new(keyring, trail)?,
            subjects: vault
                .map(|vault| Subjects::new(vault.clone(), keyring, trail))
                .transpose()?,
            drawn_at: now,
        })
    }

    /// Draws a fresh data key, perhaps from a newer keyring. Subject keys are fetched anew too, so that
    /// none is used for long after the store has lost it. What is known of erasures stays.
    pub fn renew(&mut self, keyring: &Keyring, now: i64) -> Result<(), KeyError> {
        let fresh = Self::draw(keyring, None, self.trail(), now)?;
        *self = Self { subjects: self.subjects.take(), ..fresh };
        self.subjects.iter_mut().for_each(Subjects::forget_keys);
        Ok(())
    }

    /// On an erasable trail, fetches or makes the keys of these messages' subjects, many at a time.
    /// Call it before assembling them. `first` is where they start.
    pub fn prepare<'m>(
        &mut self,
        profile: &Profile,
        messages: impl Iterator<Item = &'m [u8]>,
        first: &Arrival<'_>,
    ) -> Result<(), KeyError> {
        self.catch_up()?;
        self.prepare_behind(None, profile, messages, first)
    }

    /// Learns of erasures. It is good for all the messages that were read before it.
    pub(crate) fn catch_up(&mut self) -> Result<(), KeyError> {
        self.subjects.as_mut().map_or(Ok(()), Subjects::catch_up)
    }

    /// The rest of [`TrailKeys::prepare`], for messages that may have yet to pass a door.
    pub(crate) fn prepare_behind<'m>(
        &mut self,
        mut door: Option<&mut Door>,
        profile: &Profile,
        messages: impl Iterator<Item = &'m [u8]>,
        first: &Arrival<'_>,
    ) -> Result<(), KeyError> {
        let Some(subjects) = &mut self.subjects else {
            return Ok(());
        };
        let (mut intake, mut named) = (Intake::default(), Vec::new());
        for message in messages {
            let plain =
                door.as_mut().map_or(Ok(message), |door| door.pass(message).map(|it| it.0))?;
            named.extend(subjects_of(profile, plain, &mut intake));
        }
        subjects.prepare(named.iter().map(String::as_str), first)
    }

    /// Carries out the erasures that the events of these partitions have asked for, once they have
    /// waited for `delay` and unless a hold forbids it. The partitions must have no output that is
    /// not committed. It gives `false` if some wait because the holds are not known.
    pub fn erase_due<'p>(
        &mut self,
        partitions: impl Iterator<Item = &'p Partition> + Clone,
        delay: i64,
        now: i64,
    ) -> Result<bool, KeyError> {
        let Some(subjects) = self.subjects.as_mut().filter(|_| partitions.clone().count() > 0)
        else {
            return Ok(true);
        };
        let is_ours = |due: &&Due| partitions.clone().any(|it| is_ripe(due, it, delay, now));
        let ripe: Vec<_> = subjects.look_at_due()?.filter(is_ours).cloned().collect();
        if ripe.is_empty() {
            return Ok(true);
        }
        let Some(gate) = subjects.shelf().gate()? else {
            return Ok(false);
        };
        ripe.iter().try_for_each(|due| subjects.carry_out(due, &gate).map(drop)).map(|()| true)
    }

    /// The trail that they are for.
    pub fn trail(&self) -> &str {
        self.sealer.trail()
    }

    /// Whether the data key is due to be replaced.
    pub fn is_worn(&self, now: i64) -> bool {
        now - self.drawn_at >= DATA_KEY_MICROS || self.sealer.uses() >= DATA_KEY_USES
    }

    /// The digest of an event's compact JSON text.
    pub fn digest(&self, content: &[u8]) -> Digest {
        self.digester.digest(content)
    }
}

/// An erasure is for the owner of its event's partition, who knows whether that event is committed.
/// The first partition's owner takes those that name no partition of today's topic.
fn is_ripe(due: &Due, partition: &Partition, delay: i64, now: i64) -> bool {
    match &due.event {
        Some(event) => {
            event.streamed
                && now >= event.open_until
                && partition.has_passed(&event.origin, event.position)
        }
        None => due.is_bare() && partition.is_first() && now >= due.asked.saturating_add(delay),
    }
}
