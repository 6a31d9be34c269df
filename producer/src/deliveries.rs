//! What becomes of each message that a producer has taken.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientContext, Message};
use sealtrail_kafka::Throttle;

use crate::Error;
use crate::confirmation::Confirmer;
use crate::route::Route;

/// The ticket of a message for which nobody waits.
pub(crate) const UNWATCHED: usize = 0;

/// A message that a client has handed back, or could not be given yet.
pub(crate) struct Returned {
    pub route: Route,
    pub payload: Vec<u8>,
    pub ticket: usize,
    /// Its batch was too large for the topic, which may be another message's fault.
    pub goes_alone: bool,
}

/// Someone who waits for the messages with one ticket.
pub(crate) struct Waiter {
    pub confirmer: Confirmer,
    /// How many are not settled yet.
    pub left: usize,
    /// The first failure among the others.
    pub outcome: Result<(), Error>,
}

#[derive(Default)]
pub(crate) struct Ledger {
    pub waiting: HashMap<usize, Waiter>,
    /// The size of all that has had to wait for the number of partitions.
    pub parked_bytes: usize,
    /// How many unwatched events Kafka has refused since the last flush, and the gravest reason.
    pub refused: Option<(u64, Error)>,
    pub returned: VecDeque<Returned>,
    complaint: Option<RDKafkaErrorCode>,
}

/// What outlives any one client.
pub(crate) struct Deliveries {
    ledger: Mutex<Ledger>,
    pub throttle: Throttle,
    pub taken: AtomicU64,
    /// Of those, how many are stored or have failed for good.
    pub settled: AtomicU64,
}

impl Deliveries {
    pub fn new(topic: &str) -> Self {
        let (ledger, taken, settled) = Default::default();
        Self { ledger, throttle: Throttle::new(topic), taken, settled }
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        crate::locked(&self.ledger)
    }

    /// Says once why messages wait for their topic.
    pub fn complain(&self, topic: &str, code: RDKafkaErrorCode) {
        if self.ledger().complaint.replace(code) != Some(code) {
            tracing::warn!(
                "audit events wait for the topic {topic}: {code}; run `sealtrail init`, and check this user's rights"
            );
        }
    }

    pub fn unsettled(&self) -> u64 {
        let settled = self.settled.load(Ordering::Acquire);
        self.taken.load(Ordering::Acquire).saturating_sub(settled)
    }

    pub fn settle(&self, ticket: usize, outcome: Result<(), Error>) {
        match (ticket, outcome) {
            (UNWATCHED, Ok(())) => {}
            (UNWATCHED, Err(error)) => {
                let mut ledger = self.ledger();
                ledger.refused = Some(match ledger.refused.take() {
                    Some((count, kept @ Error::Failed(_))) => (count + 1, kept),
                    Some((count, _)) => (count + 1, error),
                    None => {
                        tracing::error!("{error}");
                        (1, error)
                    }
                });
            }
            (_, outcome) => self.tell(ticket, 1, outcome),
        }
        self.settled.fetch_add(1, Ordering::Release);
    }

    /// Counts some messages off a ticket, and answers it after the last.
    pub fn tell(&self, ticket: usize, messages: usize, outcome: Result<(), Error>) {
        let mut ledger = self.ledger();
        let Entry::Occupied(mut entry) = ledger.waiting.entry(ticket) else { return };
        let waiter = entry.get_mut();
        waiter.left -= messages;
        if waiter.outcome.is_ok() {
            waiter.outcome = outcome;
        }
        if waiter.left == 0 {
            let Waiter { confirmer, outcome, .. } = entry.remove();
            drop(ledger);
            // The caller may have stopped waiting.
            let _ = confirmer.send(outcome);
        }
    }
}

/// One client's way to the ledger.
pub(crate) struct Reporter {
    pub deliveries: Arc<Deliveries>,
    /// Whether each of its batches is one message.
    pub sends_singly: bool,
}

impl ClientContext for Reporter {
    fn log(&self, _level: RDKafkaLogLevel, _facility: &str, message: &str) {
        tracing::debug!("librdkafka: {message}");
    }

    fn stats_raw(&self, statistics: &[u8]) {
        if !self.sends_singly {
            self.deliveries.throttle.learn(statistics);
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            tracing::warn!("the audit producer has trouble with Kafka: {reason}");
        }
    }
}

impl ProducerContext for Reporter {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, ticket: usize) {
        use RDKafkaErrorCode::*;
        let (error, message) = match result {
            Ok(message) => {
                self.deliveries.throttle.heard(message.partition());
                return self.deliveries.settle(ticket, Ok(()));
            }
            Err(failure) => failure,
        };
        let goes_alone = match error.rdkafka_error_code() {
            Some(MessageSizeTooLarge | MessageBatchTooLarge) if !self.sends_singly => true,
            // The client has failed for good, and the next may do better. Whoever waits is told.
            Some(
                PurgeQueue | PurgeInflight | Fatal | OutOfOrderSequenceNumber | UnknownProducerId,
            ) if ticket == UNWATCHED => self.sends_singly,
            _ => return self.deliveries.settle(ticket, Err(explain(error))),
        };
        let key = message.key().and_then(|key| key.try_into().ok());
        let route = key.map_or(Route::Number(message.partition().unsigned_abs()), Route::Key);
        let payload = message.payload().unwrap_or_default().to_vec();
        self.deliveries.ledger().returned.push_back(Returned {
            route,
            payload,
            ticket,
            goes_alone,
        });
    }
}

pub(crate) fn explain(error: &KafkaError) -> Error {
    use RDKafkaErrorCode::*;
    match error.rdkafka_error_code() {
        Some(QueueFull) => Error::Full,
        Some(UnknownTopic | UnknownTopicOrPartition) => {
            Error::Failed("the trail's topic does not exist; run `sealtrail init`".into())
        }
        Some(MessageSizeTooLarge | MessageBatchTooLarge) => Error::Invalid(
            "it is too large for the trail's topic; send less in one event, or raise max.message.bytes".into(),
        ),
        Some(PurgeQueue | PurgeInflight | Fatal) => {
            Error::Failed("the Kafka client has failed, and is being replaced; the log says why".into())
        }
        _ => Error::Failed(error.to_string()),
    }
}
