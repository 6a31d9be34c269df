//! A producer's librdkafka clients, and the thread that keeps them working.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use rdkafka::ClientConfig;
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseRecord, Producer as _, ThreadedProducer};
use sealtrail_kafka::{Login, Pass};

use crate::Error;
use crate::deliveries::{Deliveries, Reporter, Returned, explain};
use crate::route::Route;

const TICK: Duration = Duration::from_millis(200);
/// The least life of a client, so that one which always fails does not make us busy.
const SHORTEST_LIFE: Duration = Duration::from_secs(1);

/// How often the partitions are counted, and how long that may take.
const COUNTING_PAUSE: Duration = Duration::from_secs(10);
const COUNTING_TIME: Duration = Duration::from_secs(2);
pub(crate) const QUEUE_BYTES: usize = 64 << 20;
const QUEUE_MESSAGES: usize = 100_000;

struct Client {
    kafka: ThreadedProducer<Reporter>,
    pass: Pass,
    born: Instant,
}

impl Client {
    fn has_failed(&self) -> bool {
        self.kafka.client().fatal_error().is_some()
    }
}

pub(crate) struct Link {
    pub topic: String,
    pub deliveries: Arc<Deliveries>,
    /// How many partitions the topic has, or 0 until that is known. Only a link that seals needs it.
    partitions: Option<AtomicU32>,
    config: ClientConfig,
    login: Option<Login>,
    /// There is one from when the link is made.
    client: RwLock<Option<Client>>,
}

impl Link {
    pub fn new(
        config: ClientConfig,
        login: Option<Login>,
        topic: String,
        seals: bool,
    ) -> Result<Self, Error> {
        let deliveries = Arc::new(Deliveries::new(&topic));
        let partitions = seals.then(AtomicU32::default);
        let link = Self { topic, deliveries, partitions, config, login, client: RwLock::default() };
        Ok(Self { client: RwLock::new(Some(link.connect(false)?)), ..link })
    }

    fn connect(&self, sends_singly: bool) -> Result<Client, Error> {
        let mut config = self.config.clone();
        if sends_singly {
            config.set("batch.num.messages", "1");
        }
        let reporter = Reporter { deliveries: self.deliveries.clone(), sends_singly };
        let kafka = config.create_with_context(reporter).map_err(|error| match error {
            KafkaError::ClientConfig(_, _, name, _) => {
                Error::Settings(format!("librdkafka refuses the property \"{name}\""))
            }
            error => Error::Settings(error.to_string()),
        })?;
        Ok(Client { kafka, pass: Pass::new(self.login.clone()), born: Instant::now() })
    }

    /// Queues a message.
    pub fn send(&self, route: Route, payload: &[u8], ticket: usize) -> Result<(), Error> {
        let client = self.client.read().unwrap_or_else(PoisonError::into_inner);
        // Counted first, as its report may come before this call returns.
        self.deliveries.taken.fetch_add(1, Ordering::Release);
        let queued = match self.partitions() {
            Some(0) => {
                self.park(Returned { route, payload: payload.to_vec(), ticket, goes_alone: false })
            }
            _ => self.queue(client.as_ref(), route, payload, ticket),
        };
        queued.inspect_err(|_| _ = self.deliveries.settled.fetch_add(1, Ordering::Release))
    }

    fn partitions(&self) -> Option<u32> {
        self.partitions.as_ref().map(|count| count.load(Ordering::Relaxed))
    }

    /// Keeps a message until its partition can be worked out, within the bounds of the client's own queue.
    fn park(&self, message: Returned) -> Result<(), Error> {
        let most = self.config.get("queue.buffering.max.messages").and_then(|it| it.parse().ok());
        let mut ledger = self.deliveries.ledger();
        let bytes = ledger.parked_bytes + message.payload.len();
        if bytes > QUEUE_BYTES || ledger.returned.len() >= most.unwrap_or(QUEUE_MESSAGES) {
            return Err(Error::Full);
        }
        ledger.parked_bytes = bytes;
        ledger.returned.push_back(message);
        Ok(())
    }

    fn queue(
        &self,
        client: Option<&Client>,
        route: Route,
        payload: &[u8],
        ticket: usize,
    ) -> Result<(), Error> {
        let record = BaseRecord::<[u8], _, _>::with_opaque_to(&self.topic, ticket).payload(payload);
        let record = match &route {
            Route::Key(key) => record.key(key),
            Route::Number(number) => {
                let partition = self.partitions().and_then(|count| number.checked_rem(count));
                record.partition(partition.ok_or(Error::Full)? as i32)
            }
        };
        client.ok_or(Error::Full)?.kafka.send(record).map_err(|(error, _)| explain(&error))
    }

    /// Asks how many partitions there are, and gives the time at which to ask again.
    fn count_partitions(&self, client: &Client) -> Instant {
        let Some(known) = &self.partitions else { return Instant::now() + COUNTING_PAUSE };
        let cluster = client.kafka.client().fetch_metadata(Some(&self.topic), COUNTING_TIME);
        let topic = cluster.as_ref().ok().and_then(|cluster| cluster.topics().first());
        match topic.map(|topic| (topic.partitions().len(), topic.error())) {
            Some((count @ 1.., _)) => known.store(count as u32, Ordering::Relaxed),
            Some((_, Some(error))) => self.deliveries.complain(&self.topic, error.into()),
            _ => {}
        }
        Instant::now() + if self.partitions() == Some(0) { TICK } else { COUNTING_PAUSE }
    }

    /// Sends what lingers.
    pub fn hurry(&self) {
        let client = self.client.read().unwrap_or_else(PoisonError::into_inner);
        client.iter().for_each(|client| _ = client.kafka.flush(Duration::ZERO));
    }

    /// Renews tokens, replaces a client that has failed for good, and sends what was handed back,
    /// until the channel closes.
    pub fn keep(&self, closing: &Receiver<()>) {
        let (mut single, mut taken_before, mut next_count) = (None, 0, Instant::now());
        loop {
            self.replace_failed();
            single.take_if(|it: &mut Client| it.has_failed());
            let client = self.client.read().unwrap_or_else(PoisonError::into_inner);
            for it in client.iter().chain(&single) {
                if let Err(fault) = it.pass.renew(it.kafka.client()) {
                    tracing::warn!("the audit producer has trouble with Kafka: {fault}");
                }
            }
            if let Some(client) = client.as_ref().filter(|it| !it.has_failed()) {
                if Instant::now() >= next_count {
                    next_count = self.count_partitions(client);
                }
                self.resend(client, &mut single);
                let is_overdue = self.deliveries.settled.load(Ordering::Acquire) < taken_before;
                self.deliveries.throttle.tick(client.kafka.client(), is_overdue);
            }
            drop(client);
            taken_before = self.deliveries.taken.load(Ordering::Acquire);
            if closing.recv_timeout(TICK) != Err(RecvTimeoutError::Timeout) {
                return;
            }
        }
    }

    fn replace_failed(&self) {
        let is_due = |it: &Client| it.has_failed() && it.born.elapsed() >= SHORTEST_LIFE;
        if self.client.read().unwrap_or_else(PoisonError::into_inner).as_ref().is_some_and(is_due)
            && let Ok(new) = self.connect(false)
        {
            let old = self.client.write().unwrap_or_else(PoisonError::into_inner).replace(new);
            // This hands back what it still holds.
            drop(old);
        }
    }

    fn resend(&self, client: &Client, single: &mut Option<Client>) {
        loop {
            let Some(message) = self.deliveries.ledger().returned.pop_front() else { return };
            let Returned { route, payload, ticket, goes_alone } = &message;
            if *goes_alone && single.is_none() {
                *single = self.connect(true).ok();
            }
            let client = if *goes_alone { single.as_ref() } else { Some(client) };
            match self.queue(client, *route, payload, *ticket) {
                Ok(()) => {}
                Err(error) if error == Error::Full || client.is_some_and(Client::has_failed) => {
                    return self.deliveries.ledger().returned.push_front(message);
                }
                Err(error) => self.deliveries.settle(*ticket, Err(error)),
            }
        }
    }
}
