//! A transactional copy that does no work: what any rdkafka assembler must spend.

use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::message::BorrowedMessage;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Message};

use crate::Result;

const WAIT: Duration = Duration::from_secs(60);
/// It batches and sends as the assembler does, and for the same reasons.
const BATCH_BYTES: usize = 4 << 20;
const REQUEST_BYTES: usize = 950_000;

/// A consumer with the settings of Sealtrail's own.
pub fn consumer(brokers: &str) -> Result<BaseConsumer> {
    Ok(ClientConfig::new()
        .set("bootstrap.servers", brokers)
        .set("group.id", uuid::Uuid::now_v7())
        .set("enable.auto.commit", "false")
        .set("auto.offset.reset", "earliest")
        .set("check.crcs", "true")
        .set("queued.max.messages.kbytes", "4096")
        .set("fetch.max.bytes", "1048576")
        .set("fetch.queue.backoff.ms", "5")
        .create()?)
}

/// A poll also gives nothing after a rebalance.
pub fn next(consumer: &BaseConsumer) -> Result<BorrowedMessage<'_>> {
    Ok((0..3).find_map(|_| consumer.poll(WAIT / 3)).ok_or("no message came")??)
}

pub fn copy(brokers: &str, from: &str, to: &str, mut left: usize) -> Result {
    let consumer = consumer(brokers)?;
    consumer.subscribe(&[from])?;
    let producer: BaseProducer = ClientConfig::new()
        .set("bootstrap.servers", brokers)
        .set("transactional.id", uuid::Uuid::now_v7())
        .set("compression.type", "lz4")
        .set("linger.ms", "2")
        .set("delivery.report.only.error", "true")
        .create()?;
    producer.init_transactions(WAIT)?;
    while left > 0 {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while left > 0 && bytes < BATCH_BYTES {
            let message = next(&consumer)?;
            (left, bytes) = (left - 1, bytes + message.payload_len());
            batch.push(message);
        }
        batch.sort_by_key(Message::partition);
        producer.begin_transaction()?;
        for messages in batch.chunk_by(|one, other| one.partition() == other.partition()) {
            let mut queued = 0;
            for message in messages {
                queued += message.payload_len() + 16;
                if queued > REQUEST_BYTES {
                    flush(&producer);
                    queued = message.payload_len();
                }
                let record = BaseRecord::<(), _>::to(to).partition(message.partition());
                let payload = message.payload().unwrap_or_default();
                producer.send(record.payload(payload)).map_err(|(error, _)| error)?;
            }
        }
        flush(&producer);
        let group = consumer.group_metadata().ok_or("no group")?;
        producer.send_offsets_to_transaction(&consumer.position()?, &group, WAIT)?;
        producer.commit_transaction(WAIT)?;
    }
    Ok(())
}

fn flush(producer: &BaseProducer) {
    let started = Instant::now();
    while producer.flush(Duration::ZERO).is_err() && started.elapsed() < WAIT {
        std::thread::sleep(Duration::from_millis(1));
    }
}
