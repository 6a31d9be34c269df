//! What the service holds for one trail.

use std::collections::BTreeMap;
use std::sync::Arc;

use rdkafka::{Offset, TopicPartitionList};
use sealtrail_keys::{Keyring, MacKeys, Vault};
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
    /// Where its subject keys are, if it is erasable.
    pub vault: Option<Arc<dyn Vault>>,
}

pub(super) struct TrailState<'a> {
    pub trail: &'a Trail,
    /// The raw topic, then the canonical one.
    pub topics: [String; 2],
    pub facts: Vec<TopicFacts>,
    /// Why its topics cannot be used. The other trails go on meanwhile.
    pub trouble: Option<KafkaFault>,
    pub macs: MacKeys,
    pub partitions: BTreeMap<u32, Partition>,
    keyring: Arc<Keyring>,
    /// Drawn when there is something to seal.
    keys: Option<TrailKeys>,
}

impl<'a> TrailState<'a> {
    pub fn new(trail: &'a Trail, keyring: Arc<Keyring>) -> Result<Self, Stall> {
        let topics = [raw_topic(&trail.name), canonical_topic(&trail.name)];
        metrics::count(&metrics::ASSEMBLED, &trail.name, Counts::default());
        Ok(Self {
            facts: vec![TopicFacts::default(); 2],
            trouble: None,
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

    /// Says whether its topics are the ones that they were. If not, every partition is dropped.
    pub fn confirm_topics(&mut self, restorer: &Restorer) -> Result<bool, Stall> {
        let facts: Result<Vec<_>, _> = restorer.describe(&self.topics)?.into_iter().collect();
        let same = facts.as_ref().is_ok_and(|facts| {
            facts.iter().zip(&self.facts).all(|(now, before)| now.id == before.id)
        });
        if !same {
            self.partitions.clear();
        }
        self.trouble = facts.map(|facts| self.facts = facts).err();
        Ok(same)
    }

    /// Assembles messages until there is `room` bytes of output, and says how many that were.
    pub fn assemble<'m>(
        &mut self,
        assembler: &mut Assembler,
        restorer: &Restorer,
        number: u32,
        now: i64,
        inputs: impl Iterator<Item = Input<'m>> + Clone,
        room: usize,
    ) -> Result<usize, Stall> {
        let keys = match &mut self.keys {
            Some(keys) if !keys.is_worn(now) => keys,
            keys => keys.insert(TrailKeys::draw(
                &self.keyring,
                self.trail.vault.as_ref(),
                &self.trail.name,
                now,
            )?),
        };
        let Some(partition) = self.partitions.get_mut(&number) else {
            return Ok(inputs.count());
        };
        keys.prepare(&self.trail.profile, inputs.clone().map(|input| input.message))?;
        let (mut oldest, mut taken, full) = (None, 0, partition.output_bytes() + room);
        for input in inputs {
            if partition.output_bytes() >= full {
                break;
            }
            taken += 1;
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
            partition.assemble(assembler, &self.trail.profile, keys, &self.macs, input)?;
        }
        Ok(taken)
    }

    /// The size of what is not yet committed.
    pub fn output_bytes(&self, number: u32) -> usize {
        self.partitions.get(&number).map_or(0, Partition::output_bytes)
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
