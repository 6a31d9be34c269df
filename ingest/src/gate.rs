//! One trail's way into Kafka, which takes only what it has room for.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use sealtrail_producer::{Error, Producer};
use sealtrail_profile::Profile;
use tokio::sync::{Semaphore, oneshot};

use crate::events::{self, Events};
use crate::{Refusal, Trail};

/// How long a caller is kept waiting for Kafka.
const PATIENCE: Duration = Duration::from_secs(10);
/// Events take up room until they are stored, however long that takes.
const FOR_EVER: Duration = Duration::from_secs(10 * 365 * 86_400);
/// This is less than the producer's queue holds, in bytes and in events, so no request is cut off half-way.
const ROOM_BYTES: usize = 48 << 20;
/// What an event takes besides its text.
const OVERHEAD_BYTES: usize = 512;
const _: () = assert!(events::MOST_BYTES + events::MOST_EVENTS * OVERHEAD_BYTES <= ROOM_BYTES);

pub(crate) struct Gate {
    pub name: String,
    pub profile: Arc<Profile>,
    producer: Producer,
    room: Semaphore,
    /// How many requests have been given up on, and still wait for Kafka.
    overdue: AtomicUsize,
}

/// The answer to a request whose events are under way.
pub(crate) type Sent = oneshot::Receiver<Result<(), Refusal>>;

impl Gate {
    pub fn new(Trail { name, profile, producer }: Trail) -> Result<Self, Error> {
        let producer = producer.timeout(FOR_EVER).build()?;
        Ok(Self {
            name,
            profile,
            producer,
            room: Semaphore::new(ROOM_BYTES),
            overdue: AtomicUsize::new(0),
        })
    }

    /// Fails while Kafka is known not to answer. More events would only be left in doubt.
    pub fn require_open(&self) -> Result<(), Refusal> {
        match self.overdue.load(Ordering::Relaxed) {
            0 => Ok(()),
            _ => Err(Refusal::busy("Kafka does not confirm this trail's events")),
        }
    }

    /// Sends all of some events, or none.
    pub fn send(
        &'static self,
        events: &Events,
        traceparent: Option<&str>,
    ) -> Result<Sent, Refusal> {
        let room =
            self.room.try_acquire_many((events.bytes() + events.count() * OVERHEAD_BYTES) as u32);
        let room = room.map_err(|_| Refusal::busy("Kafka takes this trail's events too slowly"))?;
        let mut confirmation =
            self.producer.emit_all_confirmed(events.raws(traceparent).into_iter());
        let (answer, sent) = oneshot::channel();
        // It goes on if the caller hangs up.
        tokio::spawn(async move {
            match tokio::time::timeout(PATIENCE, &mut confirmation).await {
                Ok(outcome) => drop(answer.send(outcome.map_err(|error| self.refusal(error)))),
                Err(_) => {
                    if self.overdue.fetch_add(1, Ordering::Relaxed) == 0 {
                        tracing::warn!(
                            trail = self.name,
                            "Kafka does not confirm events, so requests are refused until it does"
                        );
                    }
                    let _ = answer
                        .send(Err(Refusal::unconfirmed("Kafka has not confirmed them in time")));
                    let _ = confirmation.await;
                    self.overdue.fetch_sub(1, Ordering::Relaxed);
                }
            }
            drop(room);
        });
        Ok(sent)
    }

    fn refusal(&self, error: Error) -> Refusal {
        match error {
            Error::Invalid(reason) => Refusal::too_large(format!(
                "an event was not stored, though others may be: {reason}"
            )),
            error => {
                tracing::warn!(trail = self.name, "{error}");
                Refusal::unconfirmed("Kafka has refused events, and the service's log says why")
            }
        }
    }
}
