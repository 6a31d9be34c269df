//! The operator's Kafka properties, and the ones that our guarantees fix.

use std::collections::BTreeMap;

use rdkafka::ClientConfig;
use rdkafka::admin::AdminClient;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use sealtrail_schemas::limits;

use crate::{CALL_TIMEOUT, Logged, Login, Pass, transaction};

/// Properties that an operator may not set, with librdkafka's other names for them.
const FIXED: &[&str] = &[
    "acks",
    "request.required.acks",
    "allow.auto.create.topics",
    "auto.commit.enable",
    "auto.offset.reset",
    "check.crcs",
    "delivery.report.only.error",
    "enable.auto.commit",
    "enable.auto.offset.store",
    "enable.idempotence",
    "enable.partition.eof",
    "group.id",
    "group.protocol",
    "isolation.level",
    "message.max.bytes",
    "message.send.max.retries",
    "retries",
    "partition.assignment.strategy",
    "partitioner",
    "transactional.id",
];

/// Has an OpenSSL that was built from source look for the system's authorities, as its own folder
/// has none. It leaves alone what the user has named.
pub fn use_system_authorities(properties: &mut BTreeMap<String, String>) {
    if ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().all(|name| std::env::var_os(name).is_none()) {
        properties.entry("ssl.ca.location".into()).or_insert("probe".into());
    }
}

/// A failed call to Kafka, in words that say what to do.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct KafkaFault(pub String);

impl From<KafkaError> for KafkaFault {
    fn from(error: KafkaError) -> Self {
        Self(format!("Kafka: {error}"))
    }
}

/// Checked librdkafka properties. It has no `Debug`, as they may hold passwords.
#[derive(Clone)]
pub struct Kafka {
    properties: BTreeMap<String, String>,
    prefix: String,
    login: Option<Login>,
}

impl Kafka {
    /// Checks an operator's properties. An error names the property and never its value.
    /// `prefix` starts the names of consumer groups and transactions.
    pub fn new(properties: BTreeMap<String, String>, prefix: &str) -> Result<Self, String> {
        if !properties.contains_key("bootstrap.servers") {
            return Err("[kafka] needs \"bootstrap.servers\"".into());
        }
        let is_fixed = |name: &&String| FIXED.contains(&name.trim_start_matches("topic."));
        if let Some(name) = properties.keys().find(is_fixed) {
            return Err(format!(
                "[kafka] \"{name}\" is set by Sealtrail, whose guarantees rest on it; remove it"
            ));
        }
        let kafka = Self { properties, prefix: prefix.to_owned(), login: None };
        match kafka.config(&[]).create_native_config() {
            Ok(_) => Ok(kafka),
            Err(KafkaError::ClientConfig(_, _, name, _)) => Err(format!(
                "[kafka] \"{name}\" is not a librdkafka property, or its value does not suit it"
            )),
            Err(error) => Err(format!("[kafka] {error}")),
        }
    }

    /// The same, with clients that get their OAUTHBEARER tokens from here.
    pub fn with_login(self, login: Option<Login>) -> Self {
        Self { login, ..self }
    }

    /// Where its clients get their tokens.
    pub fn login(&self) -> Option<&Login> {
        self.login.as_ref()
    }

    /// Fails if the properties, each good by itself, make a client impossible. It reaches no broker.
    pub fn check_clients(&self) -> Result<(), String> {
        let (mut reading, mut writing) =
            (self.consumer("check", &[]), transaction::config(self, "-"));
        reading.remove("bootstrap.servers");
        writing.remove("bootstrap.servers");
        let consumer = reading.create_with_context::<_, BaseConsumer<_>>(self.context()).map(drop);
        let producer = writing.create_with_context::<_, BaseProducer<_>>(self.context()).map(drop);
        consumer
            .and(producer)
            .map_err(|error| format!("the properties under [kafka] do not go together: {error}"))
    }

    pub(crate) fn context(&self) -> Logged {
        Logged::new(Pass::new(self.login.clone()))
    }

    /// A consumer with these settings.
    pub fn reader(&self, config: &ClientConfig) -> Result<BaseConsumer<Logged>, KafkaFault> {
        let consumer: BaseConsumer<_> = config.create_with_context(self.context())?;
        consumer.context().pass.renew(consumer.client())?;
        Ok(consumer)
    }

    pub(crate) fn writer(&self, config: &ClientConfig) -> Result<BaseProducer<Logged>, KafkaFault> {
        let producer: BaseProducer<_> = config.create_with_context(self.context())?;
        producer.context().pass.renew(producer.client())?;
        Ok(producer)
    }

    pub(crate) fn admin(&self) -> Result<AdminClient<Logged>, KafkaFault> {
        let admin: AdminClient<_> = self.config(&[]).create_with_context(self.context())?;
        admin.inner().context().pass.renew(admin.inner())?;
        Ok(admin)
    }

    /// The operator's properties.
    pub fn properties(&self) -> &BTreeMap<String, String> {
        &self.properties
    }

    /// The consumer group of a role, such as `assembler`.
    pub fn group(&self, role: &str) -> String {
        format!("{}-{role}", self.prefix)
    }

    /// `defaults`, then the operator's properties.
    pub fn config(&self, defaults: &[(&str, &str)]) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("client.id", "sealtrail").set("enable.metrics.push", "false");
        config.set("allow.auto.create.topics", "false").set("reconnect.backoff.max.ms", "2000");
        config.set("message.max.bytes", limits::MESSAGE_BYTES.to_string());
        for (name, value) in defaults {
            config.set(*name, *value);
        }
        config.extend(self.properties.clone());
        // A connection that closes is told at this level.
        config.set_log_level(RDKafkaLogLevel::Info);
        config
    }

    /// The settings of a consumer that reads only committed messages and commits nothing itself.
    pub fn consumer(&self, role: &str, defaults: &[(&str, &str)]) -> ClientConfig {
        let ours = [
            ("group.id", &*self.group(role)),
            ("isolation.level", "read_committed"),
            ("check.crcs", "true"),
            ("enable.auto.commit", "false"),
            ("enable.auto.offset.store", "false"),
            ("auto.offset.reset", "earliest"),
            ("partition.assignment.strategy", "cooperative-sticky"),
            ("session.timeout.ms", "15000"),
            ("heartbeat.interval.ms", "1000"),
            ("topic.metadata.refresh.interval.ms", "15000"),
            // A small queue keeps memory low, and the default pause of a second would starve it.
            ("queued.max.messages.kbytes", "4096"),
            // A fetch grows several times over when unpacked. A larger message still comes, alone.
            ("fetch.max.bytes", "1048576"),
            ("message.max.bytes", "1048576"),
            // The most that a zstd batch may unpack to. Its buffer grows threefold at each try.
            ("receive.message.max.bytes", "335544320"),
            ("fetch.queue.backoff.ms", "15"),
        ];
        self.config(&[&ours[..], defaults].concat())
    }

    /// A client for questions about topics. It sees the true end of a partition, past any open
    /// transaction.
    pub fn inspector(&self) -> Result<BaseConsumer<Logged>, KafkaFault> {
        self.reader(&self.config(&[("isolation.level", "read_uncommitted")]))
    }

    /// Sends one message to a topic's first partition, and waits until Kafka has it. This is for
    /// alarms, which are rare enough for each to have a connection of its own.
    pub fn announce(&self, topic: &str, message: &str) -> Result<(), KafkaFault> {
        let config = self.config(&[("enable.idempotence", "true"), ("linger.ms", "0")]);
        let producer = self.writer(&config)?;
        let record = BaseRecord::<(), _, _>::with_opaque_to(topic, 0).partition(0).payload(message);
        producer.send(record).map_err(|(error, _)| error)?;
        let flushed = producer.flush(CALL_TIMEOUT).map_err(|error| error.to_string());
        let refused =
            producer.context().undelivered().map_or(flushed, |it| Err(it.error.to_string()));
        refused.map_err(|reason| KafkaFault(format!("cannot write to {topic}: {reason}")))
    }
}
