//! What follows an alarm's topic: counting towards thresholds, and calling the webhook.
//!
//! Both commit their place after the effect, so an alarm may come twice, with the same id, and
//! cannot be lost.

mod counter;
mod webhook;

use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message, Offset, TopicPartitionList};
use sealtrail_kafka::{Kafka, KafkaFault, Logged, describe_each, is_unreadable};

use crate::Health;
use crate::health::CALM;

pub use counter::count;
pub use webhook::Webhook;

/// Where a reader of a topic is to go on from, and a note for whoever does.
type Bookmark = (i64, String);

/// Gives `handle` each message of these topics until the service stops, and commits what it answers.
fn consume(
    kafka: &Kafka,
    role: &str,
    topics: &[String],
    health: &Health,
    mut handle: impl FnMut(&BaseConsumer<Logged>, &BorrowedMessage<'_>) -> Result<Bookmark, KafkaFault>,
) -> Result<(), KafkaFault> {
    let consumer = sealtrail_kafka::Parting::new(kafka.reader(&kafka.consumer(role, &[]))?);
    let inspector = kafka.inspector()?;
    consumer.subscribe(&topics.iter().map(String::as_str).collect::<Vec<_>>())?;
    // A group that refuses us says so before the first look.
    let mut next_look = Instant::now() + CALM / 2;
    while !health.is_stopping() {
        match consumer.poll(Duration::from_millis(500)) {
            Some(Ok(message)) => {
                let ((offset, note), mut list) =
                    (handle(&consumer, &message)?, TopicPartitionList::new());
                let mut place = list.add_partition(message.topic(), message.partition());
                place.set_offset(Offset::Offset(offset))?;
                place.set_metadata(note);
                consumer.commit(&list, CommitMode::Async)?;
            }
            Some(Err(error)) => {
                let code = error.rdkafka_error_code();
                let is_refused = code == Some(RDKafkaErrorCode::GroupAuthorizationFailed);
                if is_refused || is_unreadable(&error) || consumer.client().fatal_error().is_some()
                {
                    return Err(KafkaFault(format!("group {}: {error}", kafka.group(role))));
                }
            }
            None => {}
        }
        if Instant::now() >= next_look {
            match look(&consumer, &inspector, topics) {
                Ok(()) => health.working(),
                Err(fault) => health.stalled(&fault),
            }
            next_look = Instant::now() + CALM;
        }
    }
    Ok(())
}

/// Fails if a topic cannot be read. A consumer alone would only fall silent.
fn look(
    consumer: &BaseConsumer<Logged>,
    inspector: &BaseConsumer<Logged>,
    topics: &[String],
) -> Result<(), KafkaFault> {
    consumer.context().pass.renew(consumer.client())?;
    let mut described = describe_each(inspector, topics)?.into_iter().zip(topics);
    described.try_for_each(|(facts, topic)| facts?.require_reading(topic))
}
