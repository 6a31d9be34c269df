//! The idempotent Kafka producer.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{
    BaseRecord, DeliveryResult, Producer as _, ProducerContext, ThreadedProducer,
};
use rdkafka::{ClientConfig, ClientContext};
use sealtrail_schemas::raw::Raw;
use sealtrail_schemas::{limits, names};

use crate::confirmation::Confirmer;
use crate::{Confirmation, Error, Event};

/// Properties that a caller may not change, with librdkafka's other names for them.
const FIXED: [&str; 8] = [
    "acks",
    "request.required.acks",
    "enable.idempotence",
    "retries",
    "message.send.max.retries",
    "partitioner",
    "transactional.id",
    "delivery.report.only.error",
];

/// The ticket of a message for which nobody waits.
const UNWATCHED: usize = 0;

/// The settings of a [`Producer`].
#[must_use]
pub struct ProducerBuilder {
    trail: String,
    properties: BTreeMap<String, String>,
    timeout: Duration,
}

impl ProducerBuilder {
    /// Sets a librdkafka property, such as `security.protocol`. One that would weaken delivery
    /// makes [`ProducerBuilder::build`] fail.
    pub fn property(mut self, name: &str, value: impl Into<String>) -> Self {
        self.properties.insert(name.to_owned(), value.into());
        self
    }

    /// How many events may wait for Kafka: 100,000 by default, and never more than 64 MiB.
    pub fn queue_capacity(self, events: usize) -> Self {
        self.property("queue.buffering.max.messages", events.max(1).to_string())
    }

    /// How long a confirmation, and the flush on drop, may take: 30 seconds by default.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Starts the producer. It connects in the background.
    pub fn build(self) -> Result<Producer, Error> {
        if !names::is_trail_name(&self.trail) {
            return Err(Error::Settings(format!(
                "in the trail's name, {}",
                names::TRAIL_NAME_RULE
            )));
        }
        if let Some(name) =
            self.properties.keys().find(|name| FIXED.contains(&name.trim_start_matches("topic.")))
        {
            return Err(Error::Settings(format!(
                "\"{name}\" cannot be changed, as delivery rests on it"
            )));
        }
        let mut config = ClientConfig::new();
        config
            .set("enable.idempotence", "true")
            .set("acks", "all")
            .set("partitioner", "murmur2_random")
            // An event that was taken waits out an outage of any length.
            .set("message.timeout.ms", "0")
            .set("queue.buffering.max.kbytes", "65536")
            .set("message.max.bytes", limits::MESSAGE_BYTES.to_string())
            .set("compression.type", "lz4")
            .set("reconnect.backoff.max.ms", "2000")
            .set("allow.auto.create.topics", "false")
            .set("enable.metrics.push", "false")
            .extend(self.properties);
        let kafka =
            config.create_with_context(Deliveries::default()).map_err(|error| match error {
                KafkaError::ClientConfig(_, _, name, _) => {
                    Error::Settings(format!("librdkafka refuses the property \"{name}\""))
                }
                error => Error::Settings(error.to_string()),
            })?;
        Ok(Producer {
            kafka,
            topic: names::raw_topic(&self.trail),
            timeout: self.timeout,
            tickets: AtomicUsize::new(1),
        })
    }
}

#[derive(Default)]
struct Ledger {
    waiting: HashMap<usize, Confirmer>,
    /// How many unwatched events Kafka has refused since the last flush, and its last reason.
    refused: Option<(u64, String)>,
}

#[derive(Default)]
struct Deliveries(Mutex<Ledger>);

impl Deliveries {
    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        crate::locked(&self.0)
    }
}

impl ClientContext for Deliveries {
    fn log(&self, _level: RDKafkaLogLevel, _facility: &str, message: &str) {
        tracing::debug!("librdkafka: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            tracing::warn!("the audit producer has trouble with Kafka: {reason}");
        }
    }
}

impl ProducerContext for Deliveries {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, ticket: usize) {
        match (ticket, result) {
            (UNWATCHED, Ok(_)) => {}
            (UNWATCHED, Err((error, _))) => {
                let mut ledger = self.ledger();
                let count = ledger.refused.take().map_or(0, |(count, _)| count);
                if count == 0 {
                    tracing::error!("an audit event was not stored: {}", explain(error));
                }
                ledger.refused = Some((count + 1, explain(error)));
            }
            _ => {
                let confirmer = self.ledger().waiting.remove(&ticket);
                let answer =
                    result.as_ref().map(drop).map_err(|(error, _)| Error::Failed(explain(error)));
                // The caller may have stopped waiting.
                confirmer.map(|confirmer| confirmer.send(answer));
            }
        }
    }
}

fn explain(error: &KafkaError) -> String {
    match error.rdkafka_error_code() {
        Some(RDKafkaErrorCode::UnknownTopic | RDKafkaErrorCode::UnknownTopicOrPartition) => {
            "the trail's topic does not exist; run `sealtrail init`".into()
        }
        _ => error.to_string(),
    }
}

/// Sends events to one trail's raw topic. Share one between threads; dropping it flushes.
pub struct Producer {
    kafka: ThreadedProducer<Deliveries>,
    topic: String,
    timeout: Duration,
    tickets: AtomicUsize,
}

impl Producer {
    /// Starts the settings of a producer for these brokers and this trail.
    pub fn builder(bootstrap_servers: &str, trail: &str) -> ProducerBuilder {
        let builder = ProducerBuilder {
            trail: trail.to_owned(),
            properties: BTreeMap::new(),
            timeout: Duration::from_secs(30),
        };
        builder.property("bootstrap.servers", bootstrap_servers)
    }

    /// Queues an event and returns at once, with [`Error::Full`] if there is no room. Should Kafka
    /// refuse it later, the next [`Producer::flush`] says so.
    pub fn emit(&self, event: &Event) -> Result<(), Error> {
        self.send(&event.raw(), UNWATCHED)
    }

    /// Queues an event, and resolves once all in-sync replicas have it.
    pub fn emit_confirmed(&self, event: &Event) -> Confirmation {
        let (confirmer, confirmation) = Confirmation::pending(self.timeout);
        let ticket = self.tickets.fetch_add(1, Ordering::Relaxed);
        self.kafka.context().ledger().waiting.insert(ticket, confirmer);
        match self.send(&event.raw(), ticket) {
            Ok(()) => confirmation,
            Err(error) => {
                self.kafka.context().ledger().waiting.remove(&ticket);
                Err(error).into()
            }
        }
    }

    /// Queues a message without checking it, so that even a bad one is accounted for. It is for
    /// the `sealtrail` command, and no part of the stable interface.
    #[doc(hidden)]
    pub fn emit_raw(&self, raw: &Raw<'_>) -> Result<(), Error> {
        self.send(raw, UNWATCHED)
    }

    fn send(&self, raw: &Raw<'_>, ticket: usize) -> Result<(), Error> {
        let mut message = Vec::with_capacity(raw.fields.len() + 128);
        raw.encode(&mut message);
        // The key sends a repeat to the same partition, whose duplicate window then holds it.
        let key = xxhash_rust::xxh3::xxh3_64(raw.fields).to_be_bytes();
        let record = BaseRecord::with_opaque_to(&self.topic, ticket).key(&key).payload(&message);
        self.kafka.send(record).map_err(|(error, _)| match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::QueueFull) => Error::Full,
            _ => Error::Failed(explain(&error)),
        })
    }

    /// Blocks until Kafka has every queued event. It fails if that takes longer than the timeout,
    /// or if Kafka has refused any since the last flush.
    pub fn flush(&self) -> Result<(), Error> {
        let started = std::time::Instant::now();
        // The library's own flush sleeps 100 ms at a time.
        while self.kafka.flush(Duration::ZERO).is_err() && started.elapsed() < self.timeout {
            std::thread::sleep(Duration::from_millis(1));
        }
        let mut ledger = self.kafka.context().ledger();
        match (
            ledger.refused.take(),
            self.kafka.in_flight_count() > 0 && started.elapsed() >= self.timeout,
        ) {
            (Some((count, reason)), _) => {
                Err(Error::Failed(format!("Kafka refused {count} events: {reason}")))
            }
            (None, true) => Err(Error::Unconfirmed),
            (None, false) => Ok(()),
        }
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        if let Err(error) = self.flush() {
            tracing::error!(
                queued = self.kafka.in_flight_count(),
                "audit events were lost at shutdown: {error}"
            );
        }
    }
}

impl fmt::Debug for Producer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Producer").field("topic", &self.topic).finish_non_exhaustive()
    }
}
