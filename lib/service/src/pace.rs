//! Whether a partition is read as fast as the broker says that it grows.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use sealtrail_kafka::KafkaFault;

use crate::Now;
use crate::metrics::Backlog;

/// Longer than a broker takes to abort the transaction of a replica that was killed.
const STUCK_AFTER: Duration = Duration::from_secs(45);

/// One partition's progress.
#[derive(Default)]
pub struct Pace {
    /// The offset that is to be read next, as far as that is known.
    reached: Option<u64>,
    /// No message that is still to be read reached the topic before this.
    owed_since: Option<Timestamp>,
    /// Since when it has been behind without moving.
    still_since: Option<Instant>,
}

impl Pace {
    /// Notes where it stands, and when the last message that it has dealt with reached the topic.
    pub fn reach(&mut self, offset: u64, arrived: Option<Timestamp>) {
        if self.reached.replace(offset) != Some(offset) {
            self.still_since = None;
        }
        self.owed_since = self.owed_since.max(arrived);
    }

    /// Notes that it has been waiting for its turn, which is no fault.
    pub fn excuse(&mut self) {
        self.still_since = None;
    }

    /// What it owes, given the end that the broker states.
    pub fn measure(&mut self, end: Option<u64>, now: Now) -> Backlog {
        let Some((reached, end)) = self.reached.zip(end) else { return Backlog::UNKNOWN };
        if reached >= end {
            (self.owed_since, self.still_since) = (Some(now.wall), None);
        } else {
            self.still_since.get_or_insert(now.steady);
        }
        Backlog { messages: end.saturating_sub(reached), since: self.owed_since }
    }

    /// Says so if it has been behind for long without moving.
    pub fn stuck(
        &self,
        topic: impl FnOnce() -> String,
        partition: u32,
        now: Now,
    ) -> Option<KafkaFault> {
        let is_stuck = now.steady.saturating_duration_since(self.still_since?) > STUCK_AFTER;
        let offset = self.reached.filter(|_| is_stuck)?;
        Some(KafkaFault(format!(
            "{} partition {partition} has more, and gives nothing from offset {offset} on; see the \
             log, and look for an open transaction with `kafka-transactions.sh find-hanging`",
            topic()
        )))
    }
}
