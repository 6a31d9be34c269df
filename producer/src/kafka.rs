//! The idempotent Kafka producer.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rdkafka::ClientConfig;
use sealtrail_intake::{NotAKey, Sealer};
use sealtrail_kafka::{Login, Token};
use sealtrail_schemas::raw::Raw;
use sealtrail_schemas::{limits, names};

use crate::deliveries::{UNWATCHED, Waiter};
use crate::link::{Link, QUEUE_BYTES};
use crate::route::Route;
use crate::{Confirmation, Error, Event, Profile};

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

/// The settings of a [`Producer`].
#[must_use]
pub struct ProducerBuilder {
    trail: String,
    topic: String,
    intake_key: Option<String>,
    by_subject: Option<Profile>,
    properties: BTreeMap<String, String>,
    login: Option<Login>,
    timeout: Duration,
}

impl ProducerBuilder {
    /// Sets a librdkafka property, such as `security.protocol`. One that would weaken delivery
    /// makes [`ProducerBuilder::build`] fail.
    pub fn property(mut self, name: &str, value: impl Into<String>) -> Self {
        self.properties.insert(name.to_owned(), value.into());
        self
    }

    /// Seals each event before it leaves this process, so that only the assembler can read it. The key is
    /// the text of the keyring's `intake-N.pub`, and is no secret.
    pub fn intake_key(self, key: &str) -> Self {
        Self { intake_key: Some(key.to_owned()), ..self }
    }

    /// Keeps each subject's events in order, by sending them to one partition. Set it if the trail's
    /// profile erases by rule, as `zgw` does: an event that overtakes the erasing one is erased too.
    pub fn by_subject(self, profile: Profile) -> Self {
        Self { by_subject: Some(profile), ..self }
    }

    /// The trail's raw topic, if its settings name one.
    pub fn topic(self, topic: &str) -> Self {
        Self { topic: topic.to_owned(), ..self }
    }

    /// Where tokens come from, for `sasl.mechanism` `OAUTHBEARER`. `fetch` is called on a thread of
    /// the producer's, at half of each token's life. Its error is logged.
    pub fn tokens(self, fetch: impl Fn() -> Result<Token, String> + Send + 'static) -> Self {
        Self { login: Some(Login::new(fetch)), ..self }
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
    pub fn build(mut self) -> Result<Producer, Error> {
        if cfg!(feature = "tls") {
            sealtrail_kafka::use_system_authorities(&mut self.properties);
        }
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
        let sealer = |text: &String| {
            let sealer = text.parse().ok().and_then(|key| Sealer::new(key, &self.trail));
            sealer.ok_or_else(|| Error::Settings(NotAKey.to_string()))
        };
        let sealer = self.intake_key.as_ref().map(sealer).transpose()?;
        let mut config = ClientConfig::new();
        config
            .set("enable.idempotence", "true")
            .set("acks", "all")
            .set("partitioner", "murmur2_random")
            // An event that was taken waits out an outage of any length.
            .set("message.timeout.ms", "0")
            .set("queue.buffering.max.kbytes", (QUEUE_BYTES >> 10).to_string())
            .set("message.max.bytes", limits::MESSAGE_BYTES.to_string())
            .set("compression.type", if sealer.is_some() { "none" } else { "lz4" })
            .set("reconnect.backoff.max.ms", "2000")
            // A right or a topic that comes late is noticed only then.
            .set("topic.metadata.refresh.interval.ms", "10000")
            .set("allow.auto.create.topics", "false")
            .set("enable.metrics.push", "false")
            .extend(self.properties);
        // Nobody else can see them, and they tell which partitions hang.
        config.set("statistics.interval.ms", "500");
        let has_no_keys = sealer.is_some() || self.by_subject.is_some();
        let link = Arc::new(Link::new(config, self.login, self.topic, has_no_keys)?);
        let ((open, closing), kept) = (mpsc::channel(), link.clone());
        let thread = std::thread::Builder::new().name("sealtrail-keeper".into());
        let thread = thread
            .spawn(move || kept.keep(&closing))
            .map_err(|it| Error::Failed(it.to_string()))?;
        Ok(Producer {
            link,
            sealer,
            by_subject: self.by_subject,
            keeper: Some(Keeper { open, thread }),
            timeout: self.timeout,
            tickets: AtomicUsize::new(1),
        })
    }
}

struct Keeper {
    /// The thread ends when this is dropped.
    open: mpsc::Sender<()>,
    thread: JoinHandle<()>,
}

/// Sends events to one trail's raw topic. Share one between threads; dropping it flushes.
pub struct Producer {
    link: Arc<Link>,
    sealer: Option<Sealer>,
    by_subject: Option<Profile>,
    keeper: Option<Keeper>,
    timeout: Duration,
    tickets: AtomicUsize,
}

impl Producer {
    /// Starts the settings of a producer for these brokers and this trail.
    pub fn builder(bootstrap_servers: &str, trail: &str) -> ProducerBuilder {
        let builder = ProducerBuilder {
            trail: trail.to_owned(),
            topic: names::raw_topic(trail),
            intake_key: None,
            by_subject: None,
            properties: BTreeMap::new(),
            login: None,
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
        self.emit_raw_confirmed(&event.raw())
    }

    /// Like [`Producer::emit_raw`], and resolves once all in-sync replicas have it.
    #[doc(hidden)]
    pub fn emit_raw_confirmed(&self, raw: &Raw<'_>) -> Confirmation {
        self.emit_all_confirmed([*raw].into_iter())
    }

    /// The same for several. It resolves once each is stored or has failed. After one that cannot
    /// be queued, no more are.
    #[doc(hidden)]
    pub fn emit_all_confirmed<'a>(
        &self,
        mut raws: impl ExactSizeIterator<Item = Raw<'a>>,
    ) -> Confirmation {
        if raws.len() == 0 {
            return Ok(()).into();
        }
        let (confirmer, confirmation) = Confirmation::pending(self.timeout);
        let (ticket, deliveries) =
            (self.tickets.fetch_add(1, Ordering::Relaxed), &self.link.deliveries);
        deliveries
            .ledger()
            .waiting
            .insert(ticket, Waiter { confirmer, left: raws.len(), outcome: Ok(()) });
        if let Err(error) = raws.try_for_each(|raw| self.send(&raw, ticket)) {
            deliveries.tell(ticket, 1 + raws.len(), Err(error));
        }
        confirmation
    }

    /// Queues a message without checking it, so that even a bad one is accounted for. It is for
    /// the `sealtrail` command, and no part of the stable interface.
    #[doc(hidden)]
    pub fn emit_raw(&self, raw: &Raw<'_>) -> Result<(), Error> {
        self.send(raw, UNWATCHED)
    }

    fn send(&self, raw: &Raw<'_>, ticket: usize) -> Result<(), Error> {
        let size = raw.fields.len() + 128;
        let message = match &self.sealer {
            Some(sealer) => {
                (sealer.seal(size, |message| raw.encode(message))).ok_or_else(|| {
                    Error::Failed("the system gave no random bytes to seal it with".into())
                })?
            }
            None => {
                let mut message = Vec::with_capacity(size);
                raw.encode(&mut message);
                message
            }
        };
        let route = self.by_subject.as_ref().and_then(|it| Route::by_subject(raw.fields, &it.0));
        let route = route.unwrap_or_else(|| Route::of(raw.fields, self.sealer.is_some()));
        self.link.send(route, &message, ticket)
    }

    /// Blocks until Kafka has every queued event. It fails if that takes longer than the timeout,
    /// or if Kafka has refused any since the last flush.
    pub fn flush(&self) -> Result<(), Error> {
        let (started, deliveries) = (Instant::now(), &self.link.deliveries);
        // The library's own flush sleeps 100 ms at a time.
        let is_flushed = loop {
            let (is_flushed, waited) = (deliveries.unsettled() == 0, started.elapsed());
            if is_flushed || waited >= self.timeout {
                break is_flushed;
            }
            self.link.hurry();
            std::thread::sleep(
                (waited / 8).clamp(Duration::from_millis(1), Duration::from_millis(50)),
            );
        };
        match deliveries.ledger().refused.take() {
            Some((count, Error::Invalid(reason))) if is_flushed => {
                Err(Error::Invalid(format!("Kafka refused {count} events: {reason}")))
            }
            Some((count, Error::Invalid(reason) | Error::Failed(reason))) => {
                Err(Error::Failed(format!("Kafka refused {count} events: {reason}")))
            }
            Some((_, error)) => Err(error),
            None if is_flushed => Ok(()),
            None => Err(Error::Unconfirmed),
        }
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        if let Err(error) = self.flush() {
            let queued = self.link.deliveries.unsettled();
            tracing::error!(queued, "audit events were lost at shutdown: {error}");
        }
        if let Some(Keeper { open, thread }) = self.keeper.take() {
            drop(open);
            let _ = thread.join();
        }
    }
}

impl fmt::Debug for Producer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Producer").field("topic", &self.link.topic).finish_non_exhaustive()
    }
}
