//! A real cluster as a [`Broker`].

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::message::{BorrowedMessage, Message};
use rdkafka::{Offset, TopicPartitionList};

use crate::context::is_unreadable;
use crate::topics::ends;
use crate::turns::{Change, Turns};
use crate::{
    Broker, CALL_TIMEOUT, Delivered, Gather, Kafka, KafkaFault, Logged, Member, Parcel, Place,
    Rebalance, Refusal, Rereader, Slice, TopicFacts, Transactor, bounds, describe_each,
};

/// About what librdkafka holds for a message besides its payload.
const MESSAGE_OVERHEAD: usize = 256;
const LONGEST_NAP: Duration = Duration::from_micros(12_500);

/// The clients of one membership. Those that a role never uses never connect.
pub struct Connection<'a> {
    kafka: &'a Kafka,
    member: &'a Member,
    inspector: BaseConsumer<Logged>,
    rereader: Option<Rereader>,
    transactor: Transactor<'a>,
    /// The partitions that are being read, and the offset after what each has given.
    reading: BTreeMap<Place, u64>,
    turns: Turns,
}

impl<'a> Connection<'a> {
    /// The clients that go with a member.
    pub fn new(kafka: &'a Kafka, member: &'a Member) -> Result<Self, KafkaFault> {
        let transactor = Transactor::new(kafka, member.role);
        let (inspector, reading, turns) = (kafka.inspector()?, BTreeMap::new(), Turns::default());
        Ok(Self { kafka, member, inspector, rereader: None, transactor, reading, turns })
    }

    fn rereader(&mut self) -> Result<&Rereader, KafkaFault> {
        let connect = || Rereader::new(self.kafka, self.member.role);
        let rereader = self.rereader.take().map_or_else(connect, Ok)?;
        Ok(self.rereader.insert(rereader))
    }

    /// The consumer does not say where it met a batch that it cannot read, so each partition is
    /// tried. That also rules out damage on the way.
    fn find_unreadable(&mut self) -> Vec<(Place, u64)> {
        let (topics, reading) = (&self.member.topics, self.reading.clone());
        let probe = |(place, next): (Place, u64)| {
            let Place { trail, partition } = place;
            let end = self.rereader().ok()?.past_unreadable(&topics[trail], partition, next)?;
            let topic = &topics[trail];
            tracing::error!(topic, partition, from = next, to = end, "a batch cannot be unpacked");
            Some((place, end))
        };
        reading.into_iter().filter_map(probe).collect()
    }

    fn list(&self, offsets: &BTreeMap<Place, u64>) -> Result<TopicPartitionList, KafkaFault> {
        let mut list = TopicPartitionList::new();
        for (place, &offset) in offsets {
            let (topic, offset) = (&self.member.topics[place.trail], Offset::Offset(offset as i64));
            list.add_partition_offset(topic, place.partition as i32, offset)?;
        }
        Ok(list)
    }
}

impl<'a> Broker for Connection<'a> {
    type Message = BorrowedMessage<'a>;

    fn read(&mut self, gather: Gather) -> Slice<Self::Message> {
        let member = self.member;
        let (mut next, began) = (member.consumer.poll(gather.wait), Instant::now());
        let (mut messages, mut bytes) = (Vec::new(), 0);
        let (mut is_interrupted, mut unreadable) = (false, Vec::new());
        loop {
            match next {
                _ if member.logged().has_lost_touch() => is_interrupted = true,
                Some(Ok(message)) => {
                    bytes += MESSAGE_OVERHEAD + message.payload_len();
                    let place = member.place(message.topic(), message.partition());
                    if let Some((place, next)) =
                        place.and_then(|at| Some((at, self.reading.get_mut(&at)?)))
                    {
                        *next = Delivered::offset(&message) + 1;
                        messages.push((place, message));
                    }
                }
                Some(Err(error)) if is_unreadable(&error) => {
                    (is_interrupted, unreadable) = (true, self.find_unreadable());
                }
                Some(Err(error)) => match error.rdkafka_error_code() {
                    // The client mends a lost connection, and the service reports one that lasts.
                    Some(Code::AllBrokersDown | Code::BrokerTransportFailure) => {}
                    _ => member.note(&error),
                },
                // Sleeping out the time costs far less than waking for each message.
                None => match gather.linger.checked_sub(began.elapsed()) {
                    Some(rest) if !messages.is_empty() => std::thread::sleep(rest.min(LONGEST_NAP)),
                    _ => break,
                },
            }
            if bytes >= gather.bytes || is_interrupted {
                break;
            }
            next = member.consumer.poll(Duration::ZERO);
        }
        let (rebalances, is_full) = (member.rebalances(), bytes >= gather.bytes);
        for Rebalance::Gained(place) | Rebalance::Lost(place) in &rebalances {
            self.reading.remove(place);
            self.turns.forget(*place);
        }
        let given = messages.chunk_by(|one, next| one.0 == next.0).map(|run| run[0].0).collect();
        let change = self.turns.after_read(&given, &self.reading, Instant::now());
        let ends_a_turn = matches!(change, Some(Change::Rest(_)));
        match change {
            Some(Change::Rest(spent)) => spent.into_iter().for_each(|place| self.pause(place)),
            // The service seeks each partition again, and so proves that its log is still the same.
            Some(Change::Wake) => is_interrupted = true,
            None => {}
        }
        if is_interrupted {
            self.reading.clear();
        }
        Slice { began, messages, rebalances, is_full, is_interrupted, ends_a_turn, unreadable }
    }

    fn seek(&mut self, place: Place, offset: u64) -> Result<(), KafkaFault> {
        let Member { consumer, topics, .. } = self.member;
        let start = Offset::Offset(offset as i64);
        consumer.seek(&topics[place.trail], place.partition as i32, start, CALL_TIMEOUT)?;
        consumer.resume(&self.list(&[(place, offset)].into())?)?;
        self.reading.insert(place, offset);
        Ok(())
    }

    fn pause(&mut self, place: Place) {
        self.reading.remove(&place);
        // Should this fail, its messages are still fetched, and passed over.
        if let Ok(list) = self.list(&[(place, 0)].into()) {
            let _ = self.member.consumer.pause(&list);
        }
    }

    fn positions(&mut self) -> Result<BTreeMap<Place, u64>, KafkaFault> {
        self.member.require_place()?;
        let positions = self.member.consumer.position()?;
        let elements = positions.elements();
        let each = elements.iter().filter_map(|at| {
            let place = self.member.place(at.topic(), at.partition())?;
            let position = at.offset().to_raw()?.try_into().ok()?;
            self.reading.contains_key(&place).then_some((place, position))
        });
        Ok(each.collect())
    }

    fn ends(&mut self, topic: &str, partitions: &[u32]) -> Result<BTreeMap<u32, u64>, KafkaFault> {
        let ends = ends(&self.inspector, topic, partitions)?;
        let positions = self.positions().unwrap_or_default();
        for (&partition, &end) in &ends {
            let place = self.member.place(topic, partition as i32);
            if let Some((&place, &next)) = place.and_then(|it| self.reading.get_key_value(&it)) {
                let position = positions.get(&place).map_or(next, |&it| it.max(next));
                self.turns.measure(place, position, end);
            }
        }
        Ok(ends)
    }

    fn describe(
        &mut self,
        topics: &[String],
    ) -> Result<Vec<Result<TopicFacts, KafkaFault>>, KafkaFault> {
        // This is asked every few seconds, however idle the other clients are.
        self.member.logged().pass.renew(self.member.consumer.client())?;
        self.transactor.renew()?;
        describe_each(&self.inspector, topics)
    }

    fn bounds(&mut self, topic: &str, partition: u32) -> Result<Range<u64>, KafkaFault> {
        bounds(&self.inspector, topic, partition)
    }

    fn read_back<E: From<KafkaFault>>(
        &mut self,
        topic: &str,
        partition: u32,
        range: Range<u64>,
        take: impl FnMut(&dyn Delivered) -> Result<(), E>,
    ) -> Result<(), E> {
        self.rereader()?.read(topic, partition, range, take).map(drop)
    }

    fn commit(
        &mut self,
        parcels: Vec<Parcel<'_>>,
        offsets: &BTreeMap<Place, u64>,
    ) -> Result<Vec<u64>, Refusal> {
        let offsets = self.list(offsets)?;
        self.transactor.commit(parcels, offsets, self.member.consumer.group_metadata())
    }

    fn publish_offset(&mut self, place: Place, offset: u64) {
        if let Ok(offsets) = self.list(&[(place, offset)].into()) {
            let _ = self.member.consumer.commit(&offsets, CommitMode::Async);
        }
    }

    fn announce(&mut self, topic: &str, message: &str) -> Result<(), KafkaFault> {
        self.kafka.announce(topic, message)
    }
}
