//! What the service holds for one trail.

use std::collections::BTreeMap;
use std::sync::Arc;

use rdkafka::{Offset, TopicPartitionList};
use sealtrail_keys::{Keyring, MacKeys};
use sealtrail_schemas::names::{canonical_topic, raw_topic};
use sealtrail_schemas::profile::Profile;
use sealtrail_schemas::summary::Counts;
use sealtrail_service::{KafkaFault, TopicFacts, metrics};

use super::Stall;
use super::restore::Restorer;
use crate::{Assembler, Input, Partition, TrailKeys};

/// A trail's settings, as the assembler needs them.
pub struct Trail {
    /// Its name.
    pub name: String,
    /// Its profile.
    pub profile: Arc<Profile>,
    /// How many of each partition's latest records a repeat is compared with.
    pub window: u32,
}

pub(super) struct TrailState<'a> {
    pub trail: &'a Trail,
    /// The raw topic, then the canonical one.
    pub topics: [String; 2],
    pub facts: Vec<TopicFacts>,
    pub macs: MacKeys,
    pub partitions: BTreeMap<u32, Partition>,
    keyring: Arc<Keyring>,
    /// Drawn when there is something to seal.
    keys: Option<TrailKeys>,
}

impl<'a> TrailState<'a> {
    pub fn new(
        trail: &'a Trail,
        keyring: Arc<Keyring>,
        restorer: &Restorer,
    ) -> Result<Self, Stall> {
        let topics = [raw_topic(&trail.name), canonical_topic(&trail.name)];
        metrics::count(&metrics::ASSEMBLED, &trail.name, Counts::default());
        Ok(Self {
            facts: restorer.describe(&topics)?,
            macs: MacKeys::new(&keyring, &trail.name)?,
            partitions: BTreeMap::new(),
            keys: None,
            trail,
            topics,
            keyring,
        })
    }

    pub fn use_keyring(&mut self, keyring: &Arc<Keyring>) -> Result<(), Stall> {
        if !Arc::ptr_eq(keyring, &self.keyring) {
            self.macs = MacKeys::new(keyring, &self.trail.name)?;
            (self.keyring, self.keys) = (keyring.clone(), None);
        }
        Ok(())
    }

    /// Fails, and drops every partition, if either topic has been deleted and made again.
    pub fn confirm_topics(&mut self, restorer: &Restorer) -> Result<(), Stall> {
        let before = std::mem::replace(&mut self.facts, restorer.describe(&self.topics)?);
        if before.iter().zip(&self.facts).all(|(before, now)| before.id == now.id) {
            return Ok(());
        }
        self.partitions.clear();
        Err(KafkaFault(format!(
            "a topic of trail {} was replaced; starting over on it",
            self.trail.name
        ))
        .into())
    }

    pub fn assemble<'m>(
        &mut self,
        assembler: &mut Assembler,
        restorer: &Restorer,
        number: u32,
        now: i64,
        inputs: impl Iterator<Item = Input<'m>>,
    ) -> Result<(), Stall> {
        let keys = match &mut self.keys {
            Some(keys) if !keys.is_worn(now) => keys,
            keys => keys.insert(TrailKeys::draw(&self.keyring, &self.trail.name, now)?),
        };
        let Some(partition) = self.partitions.get_mut(&number) else {
            return Ok(());
        };
        let mut oldest = None;
        for input in inputs {
            let offset = input.position.unsigned_abs();
            if offset < partition.next() && partition.is_flowing() {
                return Err(KafkaFault(format!(
                    "{} partition {number} went back in offset",
                    self.topics[0]
                ))
                .into());
            }
            // A jump is over transaction markers, or over messages that were deleted unread.
            if offset > partition.next() {
                let known = oldest.map_or_else(
                    || restorer.bounds(&self.topics[0], number).map(|(low, _)| low),
                    Ok,
                )?;
                oldest = Some(known);
                partition.start_within(known.min(offset));
            }
            partition.assemble(assembler, &self.trail.profile, keys, &self.macs, input);
        }
        Ok(())
    }

    /// Accounts for the transaction markers that the consumer has passed, so that they are not
    /// taken for a gap once retention has deleted them.
    pub fn follow(
        &mut self,
        restorer: &Restorer,
        positions: &TopicPartitionList,
        always: bool,
    ) -> Result<(), Stall> {
        for (&number, partition) in &mut self.partitions {
            let position = match positions
                .find_partition(&self.topics[0], number as i32)
                .map(|at| at.offset())
            {
                Some(Offset::Offset(position)) if partition.is_flowing() => position.unsigned_abs(),
                _ => 0,
            };
            if always || position > partition.next() {
                partition.start_within(restorer.bounds(&self.topics[0], number)?.0);
                partition.heartbeat(&self.macs, position);
            }
        }
        Ok(())
    }
}
