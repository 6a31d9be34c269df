//! The service's keys, which may lie behind KMS and a store. The driver reaches them here.

use std::sync::Arc;

use sealtrail_door::Door;
use sealtrail_keys::{Arrival, Digester, KeyError, Keyring, LiveKeyring, MacKeys};
use sealtrail_service::Now;

use super::Trail;
use crate::{Partition, TrailKeys};

pub(super) struct Keys<'a> {
    live: &'a LiveKeyring,
    keyring: Arc<Keyring>,
    trails: Vec<Drawn<'a>>,
}

/// All that the machine needs to assemble a trail's messages.
pub(super) struct Handed {
    pub keys: TrailKeys,
    pub door: Door,
}

struct Drawn<'a> {
    trail: &'a Trail,
    keys: Option<Handed>,
    /// Whether those are from an older keyring.
    is_stale: bool,
    /// Whether they have learnt of erasures since messages were last read.
    has_caught_up: bool,
    knows_holds: bool,
}

impl<'a> Keys<'a> {
    pub fn new(live: &'a LiveKeyring, trails: &'a [Trail]) -> Self {
        let trails = trails.iter().map(|trail| Drawn {
            trail,
            keys: None,
            is_stale: false,
            has_caught_up: false,
            knows_holds: true,
        });
        Self { live, keyring: live.current(), trails: trails.collect() }
    }

    pub fn macs(&self) -> Result<Vec<MacKeys>, KeyError> {
        self.trails.iter().map(|it| MacKeys::new(&self.keyring, &it.trail.name)).collect()
    }

    /// No rotation changes these.
    pub fn digesters(&self) -> Result<Vec<Digester>, KeyError> {
        self.trails.iter().map(|it| Digester::new(&self.keyring, &it.trail.name)).collect()
    }

    /// Reads the keyring again, and gives the MAC keys if it has changed.
    pub fn refresh(&mut self) -> Result<Option<Vec<MacKeys>>, KeyError> {
        let keyring = self.live.refresh()?;
        if Arc::ptr_eq(&keyring, &self.keyring) {
            return Ok(None);
        }
        self.keyring = keyring;
        self.trails.iter_mut().for_each(|drawn| drawn.is_stale = true);
        self.macs().map(Some)
    }

    fn fresh(&mut self, trail: usize, now: Now) -> Result<&mut Handed, KeyError> {
        let (Drawn { trail, keys, is_stale, .. }, now) =
            (&mut self.trails[trail], now.wall.as_microsecond());
        let door = || Door::new(&self.keyring, &trail.name, trail.entrance.clone());
        let handed = match keys {
            Some(handed) => handed,
            None => {
                let drawn = TrailKeys::draw(&self.keyring, trail.vault.as_ref(), &trail.name, now)?;
                *is_stale = false;
                keys.insert(Handed { keys: drawn, door: door()? })
            }
        };
        if *is_stale || handed.keys.is_worn(now) {
            handed.door = door()?;
            handed.keys.renew(&self.keyring, now)?;
            *is_stale = false;
        }
        Ok(handed)
    }

    /// Notes that there are new messages, which may have been sent after an erasure.
    pub fn fall_behind(&mut self) {
        self.trails.iter_mut().for_each(|drawn| drawn.has_caught_up = false);
    }

    /// Fails unless a trail's master key and subject keys are within reach.
    pub fn check(&mut self, trail: usize, now: Now) -> Result<(), KeyError> {
        self.fresh(trail, now)?.keys.catch_up()?;
        self.trails[trail].has_caught_up = true;
        Ok(())
    }

    /// A trail's keys, with those of these messages' subjects at hand. They are the next of `partition`.
    pub fn fetch<'m>(
        &mut self,
        trail: usize,
        partition: Option<&Partition>,
        messages: impl Iterator<Item = &'m [u8]>,
        now: Now,
    ) -> Result<&mut Handed, KeyError> {
        let (origin, position) = partition.map_or(("", 0), |it| (it.origin(), it.next() as i64));
        let first = Arrival {
            origin,
            position,
            streamed: true,
            time: None,
            now: now.wall.as_microsecond(),
        };
        if !self.trails[trail].has_caught_up {
            self.check(trail, now)?;
        }
        let profile = &self.trails[trail].trail.profile;
        let handed = self.fresh(trail, now)?;
        handed.keys.prepare_behind(Some(&mut handed.door), profile, messages, &first)?;
        Ok(handed)
    }

    /// Carries out the erasures of these partitions, all of whose output is committed.
    pub fn erase_due<'p>(
        &mut self,
        index: usize,
        partitions: impl Iterator<Item = &'p Partition> + Clone,
        now: Now,
    ) -> Result<(), KeyError> {
        let (trail, micros) = (self.trails[index].trail, now.wall.as_microsecond());
        let knows = self.fresh(index, now)?.keys.erase_due(
            partitions,
            trail.erase_delay_micros(),
            micros,
        )?;
        if std::mem::replace(&mut self.trails[index].knows_holds, knows) && !knows {
            tracing::warn!(
                trail = trail.name,
                "erasures wait, as the subject keys' store has no copy of the legal holds; run `sealtrail init`"
            );
        }
        Ok(())
    }
}
