//! One member of a group in the model.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use sealtrail_kafka::{
    Broker, Delivered, Gather, KafkaFault, Parcel, Place, Rebalance, Refusal, Slice, TopicFacts,
};
use sealtrail_schemas::canonical::TopicId;

use crate::cluster::{Cluster, Content, Entry, Group, Outage, PARTITIONS, Tenure};

pub struct Message {
    offset: u64,
    content: Rc<Content>,
}

impl Delivered for Message {
    fn offset(&self) -> u64 {
        self.offset
    }

    fn key(&self) -> &[u8] {
        &self.content.key
    }

    fn payload(&self) -> &[u8] {
        &self.content.bytes
    }

    fn traceparent(&self) -> Option<&str> {
        None
    }

    fn arrived(&self) -> Option<jiff::Timestamp> {
        Some(self.content.arrived)
    }
}

/// One membership, with what it believes.
pub struct Client {
    cluster: Rc<RefCell<Cluster>>,
    id: u32,
    topic: String,
    generation: u32,
    restarts: u32,
    /// The ids of the topics that it was last told of.
    described: Vec<TopicId>,
    tenures: [Option<Tenure>; PARTITIONS],
    /// Those of the partitions that are not paused.
    positions: BTreeMap<Place, usize>,
}

impl Client {
    pub fn new(cluster: &Rc<RefCell<Cluster>>, id: u32, topic: &str) -> Self {
        let (cluster, topic, tenures) = (cluster.clone(), topic.to_owned(), [None; PARTITIONS]);
        Self {
            cluster,
            id,
            topic,
            generation: 0,
            restarts: 0,
            described: Vec::new(),
            tenures,
            positions: BTreeMap::new(),
        }
    }

    fn fails_in(&self, outage: Outage) -> Result<(), KafkaFault> {
        let is_out = self.cluster.borrow().outage == Some(outage);
        if is_out { Err(KafkaFault(format!("{outage:?}"))) } else { Ok(()) }
    }

    fn catch_up(&mut self, group: &Group) -> Vec<Rebalance> {
        let mut rebalances = Vec::new();
        for (partition, (known, owner)) in (0..).zip(self.tenures.iter_mut().zip(group.owners)) {
            let (place, ours) =
                (Place { trail: 0, partition }, owner.filter(|it| it.client == self.id));
            if *known != ours {
                rebalances.extend(known.map(|_| Rebalance::Lost(place)));
                rebalances.extend(ours.map(|_| Rebalance::Gained(place)));
                self.positions.remove(&place);
                *known = ours;
            }
        }
        self.generation = group.generation;
        rebalances
    }
}

impl Broker for Client {
    type Message = Message;

    fn read(&mut self, gather: Gather) -> Slice<Message> {
        let shared = self.cluster.clone();
        let cluster = &mut *shared.borrow_mut();
        let (mut messages, mut bytes) = (Vec::new(), 0);
        let most = if cluster.is_troubled { cluster.dice.usize(..8) } else { usize::MAX };
        let is_interrupted =
            std::mem::replace(&mut self.restarts, cluster.restarts) != cluster.restarts;
        if is_interrupted {
            self.positions.clear();
        }
        let is_served =
            !matches!(cluster.outage, Some(Outage::Silence | Outage::Reading | Outage::Group));
        for (&place, position) in self.positions.iter_mut().filter(|_| is_served) {
            let log = cluster.log(&self.topic, place.partition);
            if !(log.start..=log.entries.len()).contains(position) {
                *position = log.start;
            }
            for entry in log.entries[*position..].iter().take(most) {
                match entry {
                    _ if bytes >= gather.bytes => break,
                    Entry::Open(..) => break,
                    Entry::Committed(message) => {
                        bytes += message.bytes.len();
                        let message =
                            Message { offset: *position as u64, content: message.clone() };
                        messages.push((place, message));
                    }
                    Entry::Void => {}
                }
                *position += 1;
            }
        }
        let is_deaf = cluster.goes_wrong(2);
        let group = cluster.groups.get(&self.topic).filter(|_| !is_deaf);
        let rebalances = group.map(|group| self.catch_up(group)).unwrap_or_default();
        let is_full = bytes >= gather.bytes;
        Slice {
            began: cluster.now,
            messages,
            rebalances,
            is_full,
            is_interrupted,
            ends_a_turn: false,
            unreadable: Vec::new(),
        }
    }

    fn seek(&mut self, place: Place, offset: u64) -> Result<(), KafkaFault> {
        self.cluster.borrow_mut().answer()?;
        self.positions.insert(place, offset as usize);
        Ok(())
    }

    fn pause(&mut self, place: Place) {
        self.positions.remove(&place);
    }

    fn positions(&mut self) -> Result<BTreeMap<Place, u64>, KafkaFault> {
        self.fails_in(Outage::Group)?;
        Ok(self.positions.iter().map(|(&place, &position)| (place, position as u64)).collect())
    }

    fn ends(&mut self, topic: &str, partitions: &[u32]) -> Result<BTreeMap<u32, u64>, KafkaFault> {
        partitions.iter().map(|&it| Ok((it, self.bounds(topic, it)?.end))).collect()
    }

    fn describe(
        &mut self,
        topics: &[String],
    ) -> Result<Vec<Result<TopicFacts, KafkaFault>>, KafkaFault> {
        self.cluster.borrow_mut().answer()?;
        let facts = |name| {
            self.fails_in(Outage::NoIds)?;
            let (id, denies_reading) =
                (self.cluster.borrow().topics[name].id, self.fails_in(Outage::Reading).is_err());
            Ok(TopicFacts {
                id,
                partitions: PARTITIONS as u32,
                denies_reading,
                denies_writing: false,
            })
        };
        let facts: Vec<_> = topics.iter().map(facts).collect();
        self.described = facts.iter().flatten().map(|facts| facts.id).collect();
        Ok(facts)
    }

    fn bounds(&mut self, topic: &str, partition: u32) -> Result<Range<u64>, KafkaFault> {
        let mut cluster = self.cluster.borrow_mut();
        cluster.answer()?;
        if topic != self.topic && !self.described.contains(&cluster.topics[topic].id) {
            cluster.excuse_repeats(topic);
        }
        let log = cluster.log(topic, partition);
        Ok(log.start as u64..log.entries.len() as u64)
    }

    fn read_back<E: From<KafkaFault>>(
        &mut self,
        topic: &str,
        partition: u32,
        range: Range<u64>,
        mut take: impl FnMut(&dyn Delivered) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut cluster = self.cluster.borrow_mut();
        for offset in range {
            let entry = |cluster: &mut Cluster| {
                cluster.log(topic, partition).entries.get(offset as usize).cloned()
            };
            if let Some(Entry::Open(sender, _)) = entry(&mut cluster) {
                cluster.answer()?;
                cluster.settle([sender]);
            }
            match entry(&mut cluster) {
                Some(Entry::Committed(content)) => take(&Message { offset, content })?,
                Some(_) => {}
                None => return Err(KafkaFault("the end does not come".into()).into()),
            }
        }
        Ok(())
    }

    fn commit(
        &mut self,
        parcels: Vec<Parcel<'_>>,
        _: &BTreeMap<Place, u64>,
    ) -> Result<Vec<u64>, Refusal> {
        self.fails_in(Outage::Writing)?;
        let mut cluster = self.cluster.borrow_mut();
        // A producer that starts anew settles what the one before it left open.
        cluster.settle([self.id]);
        let (mut ends, mut is_refused) =
            (Vec::new(), cluster.groups[&self.topic].generation != self.generation);
        for Parcel { topic, partition, messages, key, floor } in parcels {
            let entries = &mut cluster.log(&topic, partition).entries;
            is_refused |= (entries.len() as u64) < floor;
            for (count, bytes) in (1..).zip(&messages) {
                let key = if count == messages.len() { key.to_vec() } else { Vec::new() };
                let content =
                    Content { key, bytes: bytes.to_vec(), arrived: jiff::Timestamp::UNIX_EPOCH };
                entries.push(Entry::Open(self.id, content.into()));
            }
            ends.push(entries.len() as u64);
        }
        if is_refused {
            cluster.end(self.id, false);
            Err(KafkaFault("fenced, or below the floor".into()))?;
        }
        if !cluster.goes_wrong(4) {
            cluster.end(self.id, true);
            return Ok(ends);
        }
        if cluster.dice.bool() {
            cluster.settle([self.id]);
        }
        Err(KafkaFault("the commit is in doubt".into()).into())
    }

    fn publish_offset(&mut self, _: Place, _: u64) {}

    fn announce(&mut self, _: &str, _: &str) -> Result<(), KafkaFault> {
        self.cluster.borrow_mut().answer()
    }
}
