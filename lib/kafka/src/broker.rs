//! All that a service asks of Kafka. A [`crate::Connection`] answers for a real cluster, and the
//! simulation for a model of one.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use crate::{KafkaFault, Parcel, Place, Rebalance, TopicFacts};

/// A message of an assigned partition.
pub trait Delivered {
    /// Its offset.
    fn offset(&self) -> u64;
    /// Its key, which is empty if it has none.
    fn key(&self) -> &[u8];
    /// Its bytes.
    fn payload(&self) -> &[u8];
    /// Its `traceparent` header.
    fn traceparent(&self) -> Option<&str>;
    /// When it reached its topic.
    fn arrived(&self) -> Option<Timestamp>;
}

/// How much to read at once.
#[derive(Debug, Clone, Copy)]
pub struct Gather {
    /// How long to wait for a first message.
    pub wait: Duration,
    /// How long to wait for more after that.
    pub linger: Duration,
    /// The memory at which to stop.
    pub bytes: usize,
}

/// What one [`Broker::read`] brought.
pub struct Slice<M> {
    /// When its first message came.
    pub began: Instant,
    /// Its messages, in order within each partition.
    pub messages: Vec<(Place, M)>,
    /// The rebalances that came with them. A message of such a partition counts for nothing.
    pub rebalances: Vec<Rebalance>,
    /// Whether it was the size that ended it.
    pub is_full: bool,
    /// Whether the consumer lost touch after these messages, or has let some partitions wait, so that
    /// a log may since have become another. No partition gives more until it is sought again.
    pub is_interrupted: bool,
    /// Whether a partition's turn has ended, so that those which are behind have only been waiting.
    pub ends_a_turn: bool,
    /// The partitions whose next messages no client of ours can unpack, and the offset after those.
    pub unreadable: Vec<(Place, u64)>,
}

/// Why a transaction is not known to be committed.
#[derive(Debug)]
pub struct Refusal {
    /// In words.
    pub fault: KafkaFault,
    /// The size of a message that was refused by itself, as too large for its topic.
    pub oversized: Option<usize>,
}

impl<E: Into<KafkaFault>> From<E> for Refusal {
    fn from(fault: E) -> Self {
        Self { fault: fault.into(), oversized: None }
    }
}

/// A cluster, as one member of a consumer group sees it.
pub trait Broker {
    /// What it delivers.
    type Message: Delivered;

    /// Polls the group. A partition that is gained stays paused until [`Broker::seek`].
    fn read(&mut self, gather: Gather) -> Slice<Self::Message>;

    /// Reads a partition from this offset on. Nothing fetched earlier is delivered afterwards.
    fn seek(&mut self, place: Place, offset: u64) -> Result<(), KafkaFault>;

    /// Gives no more of a partition until it is sought again.
    fn pause(&mut self, place: Place);

    /// Where the consumer stands in each partition that it reads: past the last message that it gave,
    /// and the transaction markers after that. It fails while the group has no place for this member.
    fn positions(&mut self) -> Result<BTreeMap<Place, u64>, KafkaFault>;

    /// Asks the brokers where these partitions end, past any open transaction. Those that are behind
    /// are then read in turns.
    fn ends(&mut self, topic: &str, partitions: &[u32]) -> Result<BTreeMap<u32, u64>, KafkaFault>;

    /// Asks about topics. One that cannot be used does not fail the others.
    fn describe(
        &mut self,
        topics: &[String],
    ) -> Result<Vec<Result<TopicFacts, KafkaFault>>, KafkaFault>;

    /// From the oldest offset that a partition still has to its end, past any open transaction.
    fn bounds(&mut self, topic: &str, partition: u32) -> Result<Range<u64>, KafkaFault>;

    /// Gives `take` each committed message in a range. It waits for open transactions there to end.
    fn read_back<E: From<KafkaFault>>(
        &mut self,
        topic: &str,
        partition: u32,
        range: Range<u64>,
        take: impl FnMut(&dyn Delivered) -> Result<(), E>,
    ) -> Result<(), E>;

    /// Sends messages in one transaction with the next offset of each partition that they came from.
    /// It is refused if the group has moved on. After an error it may be committed all the same.
    /// It gives the offset after each parcel.
    fn commit(
        &mut self,
        parcels: Vec<Parcel<'_>>,
        offsets: &BTreeMap<Place, u64>,
    ) -> Result<Vec<u64>, Refusal>;

    /// Sets the group's offset for lag monitors. Nothing reads it back, so a failure is not told.
    fn publish_offset(&mut self, place: Place, offset: u64);

    /// Sends one message to a topic's first partition, outside any transaction.
    fn announce(&mut self, topic: &str, message: &str) -> Result<(), KafkaFault>;
}
