//! Does what the machine says, and tells it what happened. It decides nothing.

use std::collections::BTreeMap;

use sealtrail_kafka::{Broker, KafkaFault, Parcel, Place, Refusal};
use sealtrail_keys::LiveKeyring;
use sealtrail_schemas::counts::Counts;
use sealtrail_schemas::names::{alarms_topic, canonical_topic, hits_topic};
use sealtrail_service::{Now, Turn, metrics};

use super::keys::Keys;
use super::machine::Machine;
use super::protocol::{Action, Event, Topics, Transaction};
use super::{ROLE, Sizes, Stall, Trail};

/// One replica, for as long as it is one member of the group.
pub struct Driver<'a, B: Broker> {
    machine: Machine<'a, B::Message>,
    broker: B,
    keys: Keys<'a>,
    trails: &'a [Trail],
}

impl<'a, B: Broker> Driver<'a, B> {
    /// A replica that owns no partition yet.
    pub fn new(
        broker: B,
        keyring: &'a LiveKeyring,
        trails: &'a [Trail],
        sizes: Sizes,
        now: Now,
    ) -> Result<Self, Stall> {
        for trail in trails {
            metrics::count(&metrics::ASSEMBLED, &trail.name, Counts::default());
        }
        let keys = Keys::new(keyring, trails);
        let machine = Machine::new(trails, keys.macs()?, keys.digesters()?, sizes, now);
        Ok(Self { machine, broker, keys, trails })
    }

    /// Carries out one action. If that was to end the turn, it says how the turn went.
    pub fn step(&mut self, now: Now) -> Option<Turn<KafkaFault, Stall>> {
        self.try_step(now).unwrap_or_else(|stall| {
            self.machine.fail(stall, now);
            None
        })
    }

    fn try_step(&mut self, now: Now) -> Result<Option<Turn<KafkaFault, Stall>>, Stall> {
        let Self { machine, broker, keys, trails } = self;
        let raw = |place: Place| &trails[place.trail].topic;
        let canonical = |place: Place| canonical_topic(&trails[place.trail].name);
        let event = match machine.next(now) {
            Action::Read(gather) => {
                keys.fall_behind();
                Event::Read(broker.read(gather))
            }
            Action::FetchKeys(at) => {
                Event::Keys(at, keys.fetch(at.trail, machine.ahead(at), machine.waiting(at), now)?)
            }
            Action::MeasureRaw(at, question) => {
                Event::RawBounds(at, question, broker.bounds(raw(at), at.partition)?)
            }
            Action::Describe(which) => Event::Described(describe(broker, trails, which)?),
            Action::Commit(transaction) => commit(broker, trails, &transaction)
                .map_or_else(Event::NotCommitted, Event::Committed),
            Action::LoadKeyring => keys.refresh()?.map_or(Event::Done, Event::NewMacs),
            Action::CheckKeys(trail) => keys.check(trail, now).map(|()| Event::Done)?,
            Action::EraseDue(trail) => {
                keys.erase_due(trail, machine.settled(trail), now)?;
                Event::Done
            }
            Action::Locate => Event::Located(broker.positions()),
            Action::MeasureEnds { trail, raw, canonical } => Event::Ends {
                trail,
                raw: broker.ends(&trails[trail].topic, &raw)?,
                canonical: broker.ends(&canonical_topic(&trails[trail].name), &canonical)?,
            },
            Action::Report(trail, backlog) => {
                backlog.report(ROLE, &trails[trail].name);
                Event::Done
            }
            Action::MeasureCanonical(at @ Place { trail, partition }) => {
                tracing::info!(trail = trails[trail].name, partition, "assembling");
                Event::CanonicalBounds(at, broker.bounds(&canonical(at), at.partition)?)
            }
            Action::ReadBack(at, range) => {
                broker
                    .read_back(&canonical(at), at.partition, range, |it| machine.recall(at, it))?;
                Event::ReadBack(at)
            }
            Action::Compare(at, range) => {
                broker.read_back(raw(at), at.partition, range, |it| machine.compare(at, it))?;
                Event::Compared(at)
            }
            Action::Seek(at, offset) => broker.seek(at, offset).map(|()| Event::Sought(at))?,
            Action::EndTurn(turn) => return Ok(Some(turn)),
        };
        machine.on(event, now).map(|()| None)
    }
}

fn describe(
    broker: &mut impl Broker,
    trails: &[Trail],
    which: Vec<usize>,
) -> Result<BTreeMap<usize, Result<Topics, KafkaFault>>, KafkaFault> {
    let both = |&trail: &usize| [trails[trail].topic.clone(), canonical_topic(&trails[trail].name)];
    let topics: Vec<_> = which.iter().flat_map(both).collect();
    let answers = broker.describe(&topics)?;
    let pairs = answers.as_chunks().0.iter().cloned();
    let topics = pairs.map(|[raw, canonical]| Ok(Topics { raw: raw?, canonical: canonical? }));
    Ok(which.into_iter().zip(topics).collect())
}

fn commit(
    broker: &mut impl Broker,
    trails: &[Trail],
    Transaction { outputs, offsets, floors }: &Transaction,
) -> Result<BTreeMap<Place, u64>, Refusal> {
    let canonical = outputs.iter().map(|(place, output)| Parcel {
        topic: canonical_topic(&trails[place.trail].name),
        partition: place.partition,
        messages: output.messages().collect(),
        key: &output.key,
        floor: floors[place],
    });
    let mut parcels: Vec<_> = canonical.collect();
    for (index, Trail { name, .. }) in trails.iter().enumerate() {
        let (mut alarms, mut hits) = (Vec::new(), Vec::new());
        for (_, output) in outputs.range(Place::all_of(index)) {
            alarms.extend(output.alarms.iter().map(String::as_bytes));
            hits.extend(output.hits.iter().map(String::as_bytes));
        }
        if !alarms.is_empty() {
            parcels.push(Parcel {
                topic: alarms_topic(name),
                messages: alarms,
                ..Parcel::default()
            });
        }
        if !hits.is_empty() {
            parcels.push(Parcel { topic: hits_topic(name), messages: hits, ..Parcel::default() });
        }
    }
    let count = |result| metrics::TRANSACTIONS.with_label_values(&[result]).inc();
    let ends = broker.commit(parcels, offsets).inspect_err(|_| count("failed"))?;
    count("committed");
    for (place, output) in outputs {
        metrics::count(&metrics::ASSEMBLED, &trails[place.trail].name, output.counts);
    }
    Ok(outputs.keys().copied().zip(ends).collect())
}
