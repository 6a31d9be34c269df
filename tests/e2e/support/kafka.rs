//! Kafka as other clients see it.

use std::process::Command;

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use sealtrail_schemas::canonical::Canonical;

use super::{Site, run};

/// The messages in kcat's format `%R%s`.
pub fn length_prefixed(mut rest: &[u8]) -> Vec<Vec<u8>> {
    let mut messages = Vec::new();
    while let Some((length, after)) = rest.split_first_chunk() {
        let message;
        (message, rest) = after.split_at(u32::from_be_bytes(*length) as usize);
        messages.push(message.to_vec());
    }
    messages
}

impl Site {
    pub fn brokers(&self) -> &str {
        self.settings["kafka"]["bootstrap.servers"].as_str().unwrap()
    }

    /// `raw`, `canonical`, `alarms` or `hits`.
    pub fn topic(&self, which: &str) -> String {
        format!("audit.{which}.{}", self.trail)
    }

    /// Runs an action of `kafka` in `tests/peers/peer.py`.
    #[track_caller]
    pub fn admin(&self, arguments: &[&str]) {
        super::peer(&[&["kafka", self.brokers()], arguments].concat());
    }

    /// Sends each line as a message with no key and no headers.
    pub fn kcat(&self, which: &str, lines: impl AsRef<[u8]>) {
        let options =
            ["-P", "-b", self.brokers(), "-t", &self.topic(which), "-X", "enable.idempotence=true"];
        run(Command::new("kcat").args(options), lines.as_ref()).ok();
    }

    /// Sends these messages to the first partition. `None` is one with no value.
    pub fn produce(&self, which: &str, messages: &[Option<Vec<u8>>]) {
        let mut config = rdkafka::ClientConfig::new();
        config.set("bootstrap.servers", self.brokers()).set("enable.idempotence", "true");
        let producer: BaseProducer = config.set("message.max.bytes", "20000000").create().unwrap();
        let topic = self.topic(which);
        for message in messages {
            let record = BaseRecord::<(), [u8]>::to(&topic).partition(0);
            let record = BaseRecord { payload: message.as_deref(), ..record };
            producer.send(record).map_err(|(error, _)| error).unwrap();
        }
        producer.flush(std::time::Duration::from_secs(60)).unwrap();
    }

    /// The committed canonical messages that hold a record.
    pub fn canonical_records(&self) -> Vec<Vec<u8>> {
        let mut messages = length_prefixed(&self.dump("canonical", "%R%s"));
        messages.retain(|message| Canonical::decode(message).unwrap().record.is_some());
        messages
    }

    /// Every committed message of a topic, printed in one of kcat's formats.
    pub fn dump(&self, which: &str, format: &str) -> Vec<u8> {
        let options =
            ["-C", "-e", "-q", "-b", self.brokers(), "-t", &self.topic(which), "-f", format];
        let output = Command::new("kcat").args(options).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }
}
