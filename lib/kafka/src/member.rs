//! Membership of a consumer group whose progress is not kept in Kafka's offsets.
//!
//! A newly assigned partition is paused until the service has worked out where to resume.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, Offset, TopicPartitionList};

use crate::{Kafka, KafkaFault, Logged, Parting, Place, Rebalance};

/// Long enough for a group to give up on a member that was killed, and to form again.
const TIME_TO_JOIN: Duration = Duration::from_secs(60);

/// Whether the group has a place for us.
enum Standing {
    Inside,
    Outside { since: Instant },
    Refused,
}

/// A partition that was gained or lost.
struct Change {
    topic: String,
    partition: i32,
    gained: bool,
}

/// Notes each rebalance for the service, which acts on it between slices.
pub(crate) struct Rebalances {
    logged: Logged,
    changes: Mutex<Vec<Change>>,
    standing: Mutex<Standing>,
}

impl Rebalances {
    fn standing(&self) -> MutexGuard<'_, Standing> {
        self.standing.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ClientContext for Rebalances {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.logged.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.logged.error(error, reason);
    }
}

impl ConsumerContext for Rebalances {
    fn rebalance(
        &self,
        consumer: &BaseConsumer<Self>,
        event: RDKafkaRespErr,
        list: &mut TopicPartitionList,
    ) {
        let gained = event == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS;
        // Each round ends with a gain, if only of nothing.
        match &mut *self.standing() {
            standing if gained => *standing = Standing::Inside,
            standing @ Standing::Inside => *standing = Standing::Outside { since: Instant::now() },
            _ => {}
        }
        let done = if gained {
            // Never a logical offset such as `End`: librdkafka looks that up again if a seek overtakes
            // its request, and so undoes the seek.
            let parked = list.set_all_offsets(Offset::Offset(0));
            parked
                .and_then(|()| consumer.incremental_assign(list))
                .and_then(|()| consumer.pause(list))
        } else {
            consumer.incremental_unassign(list)
        };
        if let Err(error) = done {
            tracing::warn!("a rebalance failed: {error}");
        }
        let changes = list.elements().into_iter().map(|element| Change {
            topic: element.topic().to_owned(),
            partition: element.partition(),
            gained,
        });
        self.changes.lock().unwrap_or_else(PoisonError::into_inner).extend(changes);
    }
}

/// One replica's place in a group. Dropping it leaves the group.
pub struct Member {
    pub(crate) consumer: Parting<BaseConsumer<Rebalances>>,
    pub(crate) role: &'static str,
    group: String,
    /// One for each trail.
    pub(crate) topics: Vec<String>,
}

impl Member {
    /// Joins the group of a role, such as `assembler`.
    pub fn join(
        kafka: &Kafka,
        role: &'static str,
        topics: Vec<String>,
    ) -> Result<Self, KafkaFault> {
        let standing = Mutex::new(Standing::Outside { since: Instant::now() });
        let context = Rebalances { logged: kafka.context(), changes: Mutex::default(), standing };
        let consumer: BaseConsumer<_> = kafka.consumer(role, &[]).create_with_context(context)?;
        consumer.context().logged.pass.renew(consumer.client())?;
        consumer.subscribe(&topics.iter().map(String::as_str).collect::<Vec<_>>())?;
        Ok(Self { consumer: Parting::new(consumer), role, group: kafka.group(role), topics })
    }

    #[inline]
    pub(crate) fn logged(&self) -> &Logged {
        &self.consumer.context().logged
    }

    /// Takes an error that the consumer gave in place of a message.
    pub(crate) fn note(&self, error: &KafkaError) {
        match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::GroupAuthorizationFailed) => {
                *self.consumer.context().standing() = Standing::Refused;
            }
            _ => tracing::warn!("while reading from Kafka: {error}"),
        }
    }

    /// Fails if the group keeps us out.
    pub(crate) fn require_place(&self) -> Result<(), KafkaFault> {
        let group = &self.group;
        match *self.consumer.context().standing() {
            Standing::Refused => Err(KafkaFault(format!(
                "this Kafka user is not authorized to read group {group}; grant it the documented ACLs"
            ))),
            Standing::Outside { since } if since.elapsed() > TIME_TO_JOIN => Err(KafkaFault(
                format!("group {group} cannot be joined; see the log, and that of its coordinator"),
            )),
            _ => Ok(()),
        }
    }

    #[inline]
    pub(crate) fn place(&self, topic: &str, partition: i32) -> Option<Place> {
        let trail = self.topics.iter().position(|known| known == topic)?;
        Some(Place { trail, partition: partition.unsigned_abs() })
    }

    /// What was gained and lost since the last call, in order.
    pub(crate) fn rebalances(&self) -> Vec<Rebalance> {
        let mut changes =
            self.consumer.context().changes.lock().unwrap_or_else(PoisonError::into_inner);
        let placed = changes.drain(..).filter_map(|Change { topic, partition, gained }| {
            self.place(&topic, partition).map(if gained {
                Rebalance::Gained
            } else {
                Rebalance::Lost
            })
        });
        placed.collect()
    }

    /// Fails if this client is beyond repair, so that a new member must join.
    pub fn check(&self) -> Result<(), KafkaFault> {
        self.consumer.client().fatal_error().map_or(Ok(()), |(_, reason)| {
            Err(KafkaFault(format!("the Kafka consumer failed for good: {reason}")))
        })
    }
}
