//! The assembler service: read a batch, assemble it, commit it in one transaction.
//!
//! No transaction is open while the group is polled, so a rebalance never meets one. After any
//! failure, the partitions of that batch are dropped and read back from the canonical topic.

mod restore;
mod trail;
mod transaction;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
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
/// Sealing can make a small event large, so a batch may need several transactions.
const TRANSACTION_BYTES: usize = 16 << 20;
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
    let states = trails.iter().map(|trail| TrailState::new(trail, keyring.current()));
    let mut service = Service {
        trails: states.collect::<Result<_, _>>()?,
        transactor: Transactor::new(kafka),
        assembler: Assembler::default(),
        assignment: Assignment::new(trails.iter().map(|trail| raw_topic(&trail.name)).collect()),
        restoring: false,
        last_upkeep: None,
        last_heartbeat: Instant::now(),
        last_sent: BTreeMap::new(),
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
    /// Whether the last turn restored a partition, so that there may be more.
    restoring: bool,
    last_upkeep: Option<Instant>,
    last_heartbeat: Instant,
    /// When the last message that was read from each partition reached it.
    last_sent: BTreeMap<Place, Timestamp>,
}

impl Service<'_> {
    fn turn(&mut self, member: &Member) -> Result<Option<KafkaFault>, Stall> {
        let batch = self.poll(member)?;
        let mut touched: BTreeSet<Place> = batch.iter().map(|(place, _)| *place).collect();
        self.process(member, &batch, &mut touched)
            .inspect_err(|_| touched.into_iter().for_each(|place| self.forget(place)))?;
        drop(batch);
        self.upkeep(member)?;
        self.restore_one(member)?;
        Ok(self.trails.iter().find_map(|trail| trail.trouble.clone()))
    }

    /// Reads a batch. Each message in it belongs to a partition that is ours and restored.
    fn poll<'m>(&mut self, member: &'m Member) -> Result<Vec<(Place, BorrowedMessage<'m>)>, Stall> {
        let (mut batch, mut bytes, mut unreadable) = (Vec::new(), 0, None);
        let mut next = member.poll(if std::mem::take(&mut self.restoring) {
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
                Some(Err(error)) if is_unreadable(&error) => {
                    unreadable = Some(error);
                    break;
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
        // The consumer may pass over what it cannot read, and does not say in which partition.
        if let Some(error) = unreadable {
            self.trails.iter_mut().for_each(|trail| trail.partitions.clear());
            return Err(error.into());
        }
        batch.retain(|&((trail, number), _)| self.trails[trail].partitions.contains_key(&number));
        batch.sort_by_key(|(place, _)| *place);
        Ok(batch)
    }

    fn process(
        &mut self,
        member: &Member,
        batch: &[(Place, BorrowedMessage<'_>)],
        touched: &mut BTreeSet<Place>,
    ) -> Result<(), Stall> {
        let (now, mut room) = (Timestamp::now().as_microsecond(), TRANSACTION_BYTES);
        for mut messages in batch.chunk_by(|(one, _), (other, _)| one == other) {
            let sent = |(place, message): &(Place, BorrowedMessage<'_>)| {
                Some((*place, Timestamp::from_millisecond(message.timestamp().to_millis()?).ok()?))
            };
            self.last_sent.extend(messages.last().and_then(sent));
            while let [((trail, number), _), ..] = *messages {
                let inputs = messages.iter().map(|(_, message)| Input {
                    message: message.payload().unwrap_or_default(),
                    traceparent: traceparent(message),
                    position: message.offset(),
                    now,
                    ..Input::default()
                });
                let trail = &mut self.trails[trail];
                messages = &messages[trail.assemble(
                    &mut self.assembler,
                    &self.restorer,
                    number,
                    now,
                    inputs,
                    room,
                )?..];
                room = room.saturating_sub(trail.output_bytes(number));
                if room == 0 {
                    self.commit(member, touched)?;
                    room = TRANSACTION_BYTES;
                }
            }
        }
        self.commit(member, touched)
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
            let trail = &mut self.trails[outputs[0].0.0];
            if !trail.confirm_topics(&self.restorer)? {
                return Err(KafkaFault(format!(
                    "a topic of trail {} has gone, or was replaced",
                    trail.trail.name
                ))
                .into());
            }
        }
        let messages = outputs.iter().flat_map(|&((trail, number), ref output)| {
            let topic = self.trails[trail].topics[1].as_str();
            let alarm_topics = &self.trails[trail].alarm_topics;
            let alarms = output.alarms.iter().map(|(is_hit, text)| {
                (alarm_topics[usize::from(*is_hit)].as_str(), 0, text.as_bytes())
            });
            output.messages().map(move |message| (topic, number, message)).chain(alarms)
        });
        self.transactor.commit(messages, &offsets, member)?;
        for ((trail, _), output) in &outputs {
            metrics::count(&metrics::ASSEMBLED, &self.trails[*trail].trail.name, output.counts);
        }
        Ok(())
    }

    fn upkeep(&mut self, member: &Member) -> Result<(), Stall> {
        if self.last_upkeep.is_some_and(|last| last.elapsed() < UPKEEP) {
            return Ok(());
        }
        let keyring = self.keyring.refresh()?;
        let now = Timestamp::now();
        let positions = member.consumer().position()?;
        let beat = self.last_heartbeat.elapsed() >= HEARTBEAT;
        for (index, trail) in self.trails.iter_mut().enumerate() {
            trail.confirm_topics(&self.restorer)?;
            trail.use_keyring(&keyring)?;
            trail.follow(&self.restorer, &positions, beat)?;
            trail.draw_keys(now.as_microsecond())?;
            trail.erase_due(now.as_microsecond())?;
            let read =
                trail.partitions.iter().map(|(&number, partition)| (number, partition.next()));
            let lags = member.lags(&trail.topics[0], read);
            metrics::LAG.with_label_values(&[ROLE, &trail.trail.name]).set(lags.iter().sum());
            let owed = trail.partitions.keys().zip(&lags).map(|(&number, &lag)| {
                if lag == 0 { Some(now) } else { self.last_sent.get(&(index, number)).copied() }
            });
            // Where it is not known, the last figure stands and ages.
            if let Some(since) = owed
                .min()
                .unwrap_or(Some(now))
                .filter(|_| lags.len() == self.assignment.count(index) && trail.trouble.is_none())
            {
                metrics::owed_since(ROLE, &trail.trail.name, since);
            }
        }
        self.last_upkeep = Some(Instant::now());
        if beat {
            self.last_heartbeat = Instant::now();
        }
        Ok(())
    }

    /// Restores one partition a turn, so that the others keep flowing.
    fn restore_one(&mut self, member: &Member) -> Result<(), Stall> {
        let has_state = |&(trail, number): &Place| {
            self.trails[trail].partitions.contains_key(&number)
                || self.trails[trail].trouble.is_some()
        };
        let Some((index, number)) = self.assignment.next_lacking(has_state) else {
            return Ok(());
        };
        self.restoring = true;
        let trail = &mut self.trails[index];
        trail.use_keyring(&self.keyring.refresh()?)?;
        trail.confirm_topics(&self.restorer)?;
        trail.trouble.clone().map_or(Ok(()), Err)?;
        trail.check_keys(Timestamp::now().as_microsecond())?;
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

fn is_unreadable(error: &KafkaError) -> bool {
    use RDKafkaErrorCode::{BadCompression, BadMessage, InvalidMessage, NotImplemented};
    matches!(
        error.rdkafka_error_code(),
        Some(BadCompression | BadMessage | InvalidMessage | NotImplemented)
    )
}
