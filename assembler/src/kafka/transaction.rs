//! One Kafka transaction: the canonical messages, and the raw offsets that they cover.

use std::time::{Duration, Instant};

use rdkafka::TopicPartitionList;
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use sealtrail_service::{CALL_TIMEOUT, Kafka, KafkaFault, Logged, Member, metrics};

use super::ROLE;

/// librdkafka has one request of up to a megabyte in flight for each partition, and its thread
/// spins while a second one waits. So no more than that is queued at a time.
const REQUEST_BYTES: usize = 950_000;
const MESSAGE_OVERHEAD: usize = 16;

pub(super) struct Transactor<'a> {
    kafka: &'a Kafka,
    /// Unique to this process. Rivals are fenced by the group's generation, not by this id.
    id: String,
    producer: Option<BaseProducer<Logged>>,
}

impl<'a> Transactor<'a> {
    pub fn new(kafka: &'a Kafka) -> Self {
        Self {
            kafka,
            id: format!("{}-{}", kafka.group(ROLE), uuid::Uuid::now_v7()),
            producer: None,
        }
    }

    /// After an error the transaction may or may not have been committed.
    ///
    /// Every failure gets one remedy: a new producer with the same id. Starting it settles the
    /// open transaction and raises the epoch, so a delayed request cannot end a later one.
    pub fn commit<'m>(
        &mut self,
        messages: impl Iterator<Item = (&'m str, u32, &'m [u8])>,
        offsets: &TopicPartitionList,
        member: &Member,
    ) -> Result<(), KafkaFault> {
        let producer = self.producer.take().map_or_else(|| self.connect(), Ok)?;
        let result = transact(&producer, messages, offsets, member);
        metrics::TRANSACTIONS
            .with_label_values(&[if result.is_ok() { "committed" } else { "failed" }])
            .inc();
        match result {
            Ok(()) => self.producer = Some(producer),
            Err(error) => {
                let cause = producer.context().undelivered().map(|reason| format!(" ({reason})"));
                drop(producer);
                self.producer = self.connect().ok();
                return Err(KafkaFault(format!(
                    "a transaction failed: {error}{}",
                    cause.unwrap_or_default()
                )));
            }
        }
        Ok(())
    }

    fn connect(&self) -> KafkaResult<BaseProducer<Logged>> {
        let config = self.kafka.config(&[
            ("transactional.id", &self.id),
            // A killed replica's open transaction holds up its partitions for this long.
            ("transaction.timeout.ms", "15000"),
            ("compression.type", "lz4"),
            ("linger.ms", "2"),
            ("retry.backoff.ms", "10"),
            ("queue.buffering.max.messages", "0"),
            ("delivery.report.only.error", "true"),
        ]);
        let producer: BaseProducer<_> = config.create_with_context(Logged::default())?;
        producer.init_transactions(CALL_TIMEOUT)?;
        Ok(producer)
    }
}

fn transact<'m>(
    producer: &BaseProducer<Logged>,
    messages: impl Iterator<Item = (&'m str, u32, &'m [u8])>,
    offsets: &TopicPartitionList,
    member: &Member,
) -> KafkaResult<()> {
    let group = member.consumer().group_metadata().ok_or(KafkaError::Canceled)?;
    producer.begin_transaction()?;
    let (mut filling, mut queued) = (("", 0), 0);
    for (topic, partition, message) in messages {
        if std::mem::replace(&mut filling, (topic, partition)) != filling {
            queued = 0;
        }
        if queued > 0 && queued + message.len() > REQUEST_BYTES {
            flush(producer)?;
            queued = 0;
        }
        queued += message.len() + MESSAGE_OVERHEAD;
        let record = BaseRecord::<(), _>::to(topic).partition(partition as i32).payload(message);
        producer.send(record).map_err(|(error, _)| error)?;
    }
    // Messages go before offsets: restoring a partition relies on that order.
    flush(producer)?;
    producer.send_offsets_to_transaction(offsets, &group, CALL_TIMEOUT)?;
    producer.commit_transaction(CALL_TIMEOUT)
}

/// The library's own flush sleeps 100 ms whenever anything is in flight.
fn flush(producer: &BaseProducer<Logged>) -> KafkaResult<()> {
    let started = Instant::now();
    loop {
        match producer.flush(Duration::ZERO) {
            Err(_) if started.elapsed() < CALL_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(1));
                producer.poll(Duration::ZERO);
            }
            result => return result,
        }
    }
}
