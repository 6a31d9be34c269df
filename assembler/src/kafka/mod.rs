//! The assembler service: read a batch, assemble it, commit it in one transaction.
//!
//! No transaction is open while the group is polled, so a rebalance never meets one. After any
//! failure, the partitions of that batch are dropped and read back from the canonical topic.

mod restore;
mod trail;
mod transaction;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaError;
use rdkafka::message::{BorrowedMessage, Headers, Message};
use rdkafka::{Offset, TopicPartitionList};
use sealtrail_keys::{KeyError, LiveKeyring, MacError};
use sealtrail_schemas::names::raw_topic;
use sealtrail_service::{Assignment, Health, Kafka, KafkaFault, Member, Place, metrics};

use self::restore::Restorer;
pub use self::trail::Trail;
use self::trail::TrailState;
use self::transaction::Transactor;
use crate::{Assembler, Input};

const ROLE: &str = "assembler";
/// A batch is committed this long after its first message, or once it holds this much.
const BATCH_TIME: Duration = Duration::from_millis(25);
const BATCH_BYTES: usize = 4 << 20;
const BATCH_MESSAGES: usize = 20_000;
const IDLE_POLL: Duration = Duration::from_millis(250);
/// How often keys and topics are looked at again, and lag is measured.
const UPKEEP: Duration = Duration::from_secs(3);
/// An idle partition restates its position this often, so that a loss before it comes to light.
const HEARTBEAT: Duration = Duration::from_secs(600);

/// Why a turn of the loop made no progress.
#[derive(Debug, thiserror::Error)]
enum Stall {
    #[error(transparent)]
    Kafka(#[from] KafkaFault),
    #[error(transparent)]
    Keys(#[from] KeyError),
    #[error(transparent)]
    Mac(#[from] MacError),
}

impl From<KafkaError> for Stall {
    fn from(error: KafkaError) -> Self {
        Self::Kafka(error.into())
    }
}

/// Assembles the trails until told to stop. It waits out every failure.
pub fn run(kafka: &Kafka, keyring: &LiveKeyring, trails: &[Trail], health: &Health) {
    health.keep_trying(|| serve(kafka, keyring, trails, health));
}

/// One membership of the group.
fn serve(
    kafka: &Kafka,
    keyring: &LiveKeyring,
    trails: &[Trail],
    health: &Health,
) -> Result<(), Stall> {
    let restorer = Restorer::new(kafka)?;
    let states = trails.iter().map(|trail| TrailState::new(trail, keyring.current(), &restorer));
    let mut service = Service {
        trails: states.collect::<Result<_, _>>()?,
        transactor: Transactor::new(kafka),
        assembler: Assembler::default(),
        assignment: Assignment::new(trails.iter().map(|trail| raw_topic(&trail.name)).collect()),
        last_upkeep: Instant::now(),
        last_heartbeat: Instant::now(),
        restorer,
        keyring,
    };
    let member = Member::join(&kafka.consumer(ROLE, &[]), service.assignment.topics())?;
    Ok(member.take_turns(health, || service.turn(&member))?)
}

struct Service<'a> {
    keyring: &'a LiveKeyring,
    trails: Vec<TrailState<'a>>,
    assignment: Assignment,
    assembler: Assembler,
    restorer: Restorer,
    transactor: Transactor<'a>,
    last_upkeep: Instant,
    last_heartbeat: Instant,
}

impl Service<'_> {
    fn turn(&mut self, member: &Member) -> Result<(), Stall> {
        let batch = self.poll(member);
        let mut touched: BTreeSet<Place> = batch.iter().map(|(place, _)| *place).collect();
        let mut result = self.assemble(&batch);
        drop(batch);
        result = result.and_then(|()| self.commit(member, &mut touched));
        if result.is_err() {
            touched.into_iter().for_each(|place| self.forget(place));
        }
        result?;
        self.upkeep(member)?;
        self.restore_one(member)
    }

    /// Reads a batch. Each message in it belongs to a partition that is ours and restored.
    fn poll<'m>(&mut self, member: &'m Member) -> Vec<(Place, BorrowedMessage<'m>)> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        let restored = self.trails.iter().map(|trail| trail.partitions.len()).sum::<usize>();
        let mut next = member.poll(if restored < self.assignment.count() {
            Duration::ZERO
        } else {
            IDLE_POLL
        });
        let started = Instant::now();
        loop {
            match next {
                Some(Ok(message)) => {
                    bytes += message.payload_len();
                    batch.extend(self.assignment.place_of(&message).map(|place| (place, message)));
                }
                Some(Err(error)) => Member::log(&error),
                // Sleeping out the batch costs far less than waking for each message.
                None => match BATCH_TIME.checked_sub(started.elapsed()) {
                    Some(rest) if !batch.is_empty() => std::thread::sleep(rest.min(BATCH_TIME / 5)),
                    _ => break,
                },
            }
            if bytes >= BATCH_BYTES || batch.len() >= BATCH_MESSAGES {
                break;
            }
            next = member.poll(Duration::ZERO);
        }
        for place in self.assignment.update(member) {
            self.forget(place);
        }
        batch.retain(|&((trail, number), _)| self.trails[trail].partitions.contains_key(&number));
        batch
    }

    fn assemble(&mut self, batch: &[(Place, BorrowedMessage<'_>)]) -> Result<(), Stall> {
        let now = Timestamp::now().as_microsecond();
        for messages in batch.chunk_by(|(one, _), (other, _)| one == other) {
            let (trail, number) = messages[0].0;
            let inputs = messages.iter().map(|(_, message)| Input {
                message: message.payload().unwrap_or_default(),
                traceparent: traceparent(message),
                position: message.offset(),
                now,
                ..Input::default()
            });
            self.trails[trail].assemble(
                &mut self.assembler,
                &self.restorer,
                number,
                now,
                inputs,
            )?;
        }
        Ok(())
    }

    /// Commits all output, and adds the partitions that had any to `touched`.
    fn commit(&mut self, member: &Member, touched: &mut BTreeSet<Place>) -> Result<(), Stall> {
        let (mut outputs, mut offsets) = (Vec::new(), TopicPartitionList::new());
        for (index, trail) in self.trails.iter_mut().enumerate() {
            for (&number, partition) in &mut trail.partitions {
                let Some(output) = partition.take_output(&trail.macs) else { continue };
                touched.insert((index, number));
                outputs.push(((index, number), output));
                let next = Offset::Offset(partition.next() as i64);
                offsets.add_partition_offset(&trail.topics[0], number as i32, next)?;
            }
        }
        if outputs.is_empty() {
            return Ok(());
        }
        // Asked after the messages were read, this shows which topic they came from.
        for outputs in outputs.chunk_by(|((one, _), _), ((other, _), _)| one == other) {
            self.trails[outputs[0].0.0].confirm_topics(&self.restorer)?;
        }
        let messages = outputs.iter().flat_map(|&((trail, number), ref output)| {
            let topic = self.trails[trail].topics[1].as_str();
            output.messages().map(move |message| (topic, number, message))
        });
        self.transactor.commit(messages, &offsets, member)?;
        for ((trail, _), output) in &outputs {
            metrics::count(&metrics::ASSEMBLED, &self.trails[*trail].trail.name, output.counts);
        }
        Ok(())
    }

    fn upkeep(&mut self, member: &Member) -> Result<(), Stall> {
        if self.last_upkeep.elapsed() < UPKEEP {
            return Ok(());
        }
        let keyring = self.keyring.refresh()?;
        let positions = member.consumer().position()?;
        let beat = self.last_heartbeat.elapsed() >= HEARTBEAT;
        for trail in &mut self.trails {
            trail.confirm_topics(&self.restorer)?;
            trail.use_keyring(&keyring)?;
            trail.follow(&self.restorer, &positions, beat)?;
            let read =
                trail.partitions.iter().map(|(&number, partition)| (number, partition.next()));
            let lag = member.lag(&trail.topics[0], read);
            metrics::LAG.with_label_values(&["assembler", &trail.trail.name]).set(lag);
        }
        self.last_upkeep = Instant::now();
        if beat {
            self.last_heartbeat = self.last_upkeep;
        }
        Ok(())
    }

    /// Restores one partition a turn, so that the others keep flowing.
    fn restore_one(&mut self, member: &Member) -> Result<(), Stall> {
        let has_state =
            |(trail, number): &Place| self.trails[*trail].partitions.contains_key(number);
        let Some((index, number)) = self.assignment.next_lacking(has_state) else {
            return Ok(());
        };
        let trail = &mut self.trails[index];
        trail.use_keyring(&self.keyring.refresh()?)?;
        trail.confirm_topics(&self.restorer)?;
        let partition = self.restorer.restore(trail, number)?;
        member.seek(&trail.topics[0], number, partition.next())?;
        tracing::info!(
            trail = trail.trail.name,
            partition = number,
            offset = partition.next(),
            "assembling"
        );
        trail.partitions.insert(number, partition);
        Ok(())
    }

    fn forget(&mut self, (trail, number): Place) {
        self.trails[trail].partitions.remove(&number);
    }
}

fn traceparent<'m>(message: &'m BorrowedMessage<'_>) -> Option<&'m str> {
    let header = message.headers()?.iter().find(|header| header.key == "traceparent")?;
    str::from_utf8(header.value?).ok()
}
