//! Does what the machine says, and tells it what happened. It decides nothing.

use std::sync::Arc;

use sealtrail_kafka::{Broker, KafkaFault, Place};
use sealtrail_keys::{KeyError, Keyring, MacKeys};
use sealtrail_schemas::names::{Chain, canonical_topic};
use sealtrail_service::{Now, Turn, metrics};
use sealtrail_storage::chain::{self, Commit};
use sealtrail_storage::dossier::Entry;
use sealtrail_storage::identity::OwnKeys;
use sealtrail_storage::listing;
use sealtrail_storage::{ArchiveError, Sealed, Writer, census};

use super::machine::Machine;
use super::protocol::{Action, Event};
use super::{Archiving, ROLE, Stall, tell};
use crate::Wanted;

/// One replica, for as long as it is one member of the group.
pub struct Driver<'a, B: Broker> {
    machine: Machine<'a, B::Message>,
    broker: B,
    keys: OwnKeys,
    job: Archiving<'a>,
    gauge: tell::MemoryShare,
}

impl<'a, B: Broker> Driver<'a, B> {
    /// A replica that owns no partition yet.
    pub fn new(broker: B, job: Archiving<'a>, now: Now) -> Result<Self, Stall> {
        let keys = OwnKeys::admit(job.store, job.keyring.refresh()?)?;
        Ok(Self {
            machine: Machine::new(job.topics(), job.sources, macs(&keys, &job)?, job.memory, now),
            broker,
            keys,
            job,
            gauge: tell::MemoryShare::default(),
        })
    }

    /// Carries out one action. If that was to end the turn, it says how the turn went.
    pub fn step(&mut self, now: Now) -> Option<Turn<KafkaFault, Stall>> {
        self.try_step(now).unwrap_or_else(|stall| {
            self.machine.fail(stall, now);
            None
        })
    }

    /// Stores what is open. It gives up at the store's first failure, as each try could take minutes.
    pub fn close(mut self, clock: impl Fn() -> Now) -> Result<(), Stall> {
        self.machine.close();
        loop {
            if let Some(turn) = self.step(clock()) {
                return turn.map(drop);
            }
        }
    }

    fn try_step(&mut self, now: Now) -> Result<Option<Turn<KafkaFault, Stall>>, Stall> {
        let Archiving { store, policies, .. } = self.job;
        let topic = |trail: usize| canonical_topic(&policies[trail].trail);
        let event = match self.machine.next(now) {
            Action::Read(gather) => Event::Read(self.broker.read(gather)),
            Action::LoadKeyring => self.load_keyring()?,
            Action::Describe => Event::Described(self.broker.describe(&self.job.topics())?),
            Action::OpenChain(place) => Event::Opened(place, self.open_chain(place)?.into()),
            Action::Seek(at, offset) => self.broker.seek(at, offset).map(|()| Event::Sought(at))?,
            Action::Pause(at) => {
                self.broker.pause(at);
                Event::Done
            }
            Action::Measure(at) => {
                Event::Measured(at, self.broker.bounds(&topic(at.trail), at.partition)?)
            }
            Action::Recall(at, wanted) => self.recall(at, wanted)?,
            Action::SoundAlarms(sealed) => {
                tell::sound_alarms(&mut self.broker, &sealed);
                Event::Done
            }
            Action::Store(place, sealed) => Event::Stored(place, self.store(place, &sealed)?),
            Action::Locate => Event::Located(self.broker.positions()),
            Action::MeasureEnds(trail, which) => {
                Event::Ends(trail, self.broker.ends(&topic(trail), &which)?)
            }
            Action::Report(trail, backlog) => {
                backlog.report(ROLE, &policies[trail].trail);
                Event::Done
            }
            // Archiving does not wait for this: the next start, or any custody action, makes up for it.
            Action::TakeCensus(trail) => {
                if let Err(error) = census::update(store, &self.keys, &policies[trail], now.wall) {
                    let trail = &policies[trail].trail;
                    tracing::warn!(trail, "the partitions were not put on record: {error}");
                }
                Event::Done
            }
            Action::EnterErasable(trail) => Entry::Erasable
                .add(store, &self.keys, &policies[trail].trail, "")
                .map_or(Event::Done, |()| Event::EnteredErasable(trail)),
            Action::EndTurn(turn) => {
                self.gauge.set(self.machine.memory());
                return Ok(Some(turn));
            }
        };
        self.machine.on(event, now);
        Ok(None)
    }

    fn load_keyring(&mut self) -> Result<Event<B::Message>, Stall> {
        let keyring = self.job.keyring.refresh()?;
        if Arc::ptr_eq(&keyring, &self.keys) {
            return Ok(Event::Done);
        }
        let keys = OwnKeys::admit(self.job.store, keyring)?;
        let event = Event::NewKeys {
            macs: macs(&keys, &self.job)?,
            has_new_trust: keys.trust()? != self.keys.trust()?,
        };
        self.keys = keys;
        Ok(event)
    }

    fn open_chain(&self, Place { trail, partition }: Place) -> Result<Writer, ArchiveError> {
        let (policy, chain) = (&self.job.policies[trail], Chain::Partition(partition));
        let (writer, head) = chain::open(self.job.store, &self.keys, policy, chain)?;
        let sequence = head.map_or(0, |head| head.summary.next.sequence);
        tracing::info!(trail = policy.trail, partition, sequence, "archiving");
        Ok(writer)
    }

    fn recall(&self, place: Place, wanted: Wanted) -> Result<Event<B::Message>, ArchiveError> {
        let (store, trail) = (self.job.store, &self.job.policies[place.trail].trail);
        Ok(match wanted {
            Wanted::List(since) => {
                let partition = place.partition;
                tracing::info!(trail, partition, %since, "looking for copies among the archived rows");
                Event::Listed(
                    place,
                    listing::since(store, trail, Chain::Partition(partition), since)?,
                )
            }
            Wanted::Segment(object) => {
                let read =
                    chain::unless_damaged(chain::read_whole(store, object, &self.keys.trust()?))?;
                let read =
                    read.inspect_err(|damage| tracing::warn!(trail, "passed over: {damage}"));
                Event::Fetched(place, read.ok().map(Box::new))
            }
        })
    }

    fn store(&mut self, place: Place, sealed: &Sealed) -> Result<Commit, ArchiveError> {
        let count = |result| metrics::UPLOADS.with_label_values(&[result]).inc();
        let commit = chain::commit(self.job.store, sealed).inspect_err(|_| count("failed"))?;
        count(if commit == Commit::Ours { "stored" } else { "rival" });
        if commit == Commit::Ours {
            self.job.health.alive();
            tell::stored(sealed);
            self.broker.publish_offset(place, sealed.seal.summary.canonical.to);
        }
        Ok(commit)
    }
}

fn macs(keyring: &Keyring, job: &Archiving<'_>) -> Result<Vec<MacKeys>, KeyError> {
    job.policies.iter().map(|policy| MacKeys::new(keyring, &policy.trail)).collect()
}
