//! Kafka as other clients see it.

use std::process::Command;

use super::{Site, run};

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

    /// Every committed message of a topic, printed in one of kcat's formats.
    pub fn dump(&self, which: &str, format: &str) -> Vec<u8> {
        let options =
            ["-C", "-e", "-q", "-b", self.brokers(), "-t", &self.topic(which), "-f", format];
        let output = Command::new("kcat").args(options).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }
}
