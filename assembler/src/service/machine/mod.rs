//! The assembler's decisions. What happened goes in, and what to do comes out.
//!
//! A turn has three phases: a [`batch`], [`upkeep`] every few seconds, and a part of the [`restore`]
//! of one partition. No transaction is open while the group is polled, so a rebalance never meets one.
//! The machine reads no clock and calls nothing but the keys that it is handed.

mod batch;
mod proof;
mod restore;
mod state;
mod upkeep;

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use sealtrail_kafka::{Assignment, Delivered, KafkaFault, Place};
use sealtrail_keys::{Digester, MacKeys};
use sealtrail_schemas::names::canonical_topic;
use sealtrail_service::{Now, Troubles};

use self::batch::{Batch, Caution};
use self::proof::Comparison;
use self::state::{Footing, Move, Slot, State};
use super::protocol::{Action, Event, Question, Topics};
use super::{Sizes, Stall, Trail};
use crate::{Assembler, Partition};

/// Where a turn stands.
#[derive(Clone, Copy)]
enum Phase {
    Start,
    Batch,
    Upkeep,
    /// Of this partition, if any needs it.
    Restore(Option<Place>),
}

pub(super) struct Machine<'a, M> {
    trails: &'a [Trail],
    macs: Vec<MacKeys>,
    digesters: Vec<Digester>,
    /// Each trail's topics, or why they cannot be used. The other trails go on meanwhile.
    topics: Vec<Result<Topics, KafkaFault>>,
    slots: Assignment<Slot<M>>,
    assembler: Assembler,
    sizes: Sizes,
    phase: Phase,
    /// What has been decided and not yet asked for.
    agenda: VecDeque<Action>,
    /// The one trail that the last action concerned.
    tending: Option<usize>,
    /// This turn's failure, if it was no single trail's.
    stall: Option<Stall>,
    troubles: Troubles<usize>,
    cautions: Vec<Caution>,
    /// Where the consumer stood at the last upkeep, or why the group keeps it out.
    positions: Result<BTreeMap<Place, u64>, KafkaFault>,
    /// Whether each partition is to state its position in this upkeep.
    beats: bool,
    batch: Batch,
    comparison: Comparison,
    /// When the upkeep that is under way began.
    upkeep_began: Option<Instant>,
    next_upkeep: Instant,
    next_heartbeat: Instant,
}

impl<'a, M: Delivered> Machine<'a, M> {
    pub fn new(
        trails: &'a [Trail],
        macs: Vec<MacKeys>,
        digesters: Vec<Digester>,
        sizes: Sizes,
        now: Now,
    ) -> Self {
        Self {
            topics: vec![Ok(Topics::default()); trails.len()],
            slots: Assignment::default(),
            assembler: Assembler::default(),
            phase: Phase::Start,
            agenda: VecDeque::new(),
            tending: None,
            stall: None,
            troubles: Troubles::new(trails.len()),
            cautions: vec![Caution::default(); trails.len()],
            positions: Ok(BTreeMap::new()),
            beats: false,
            comparison: Comparison::default(),
            upkeep_began: None,
            batch: Batch::default(),
            next_upkeep: now.steady,
            next_heartbeat: now.steady + upkeep::HEARTBEAT,
            trails,
            macs,
            digesters,
            sizes,
        }
    }

    /// What to do now.
    pub fn next(&mut self, now: Now) -> Action {
        self.troubles.tick(now.steady);
        loop {
            if let Some(action) = self.agenda.pop_front() {
                self.tending = action.trail();
                return action;
            }
            if let Some(stall) = self.stall.take() {
                self.phase = Phase::Start;
                return Action::EndTurn(Err(stall));
            }
            self.phase = match self.phase {
                Phase::Start => self.plan_batch(),
                Phase::Batch => self.go_on_with_batch(now).unwrap_or_else(|| self.plan_upkeep(now)),
                Phase::Upkeep => self.plan_restore(now),
                Phase::Restore(restored) => {
                    (self.phase, self.batch.is_urgent) = (Phase::Start, restored.is_some());
                    return Action::EndTurn(Ok(self.review(now)));
                }
            };
        }
    }

    /// Takes the outcome of the last action. An error is to be given to [`Machine::fail`].
    pub fn on(&mut self, event: Event<'_, M>, now: Now) -> Result<(), Stall> {
        match event {
            Event::Read(slice) => self.receive(slice),
            Event::Keys(place, keys) => self.assemble(place, keys, now)?,
            Event::RawBounds(place, Question::Jump, held) => self.note_oldest(place, held.start),
            Event::RawBounds(place, Question::Idle { position }, held) => {
                self.restate(place, held.start, position);
            }
            Event::RawBounds(place, Question::Resume, held) => self.check_raw(place, held),
            Event::Described(topics) => self.confirm(topics, now)?,
            Event::Committed(ends) => self.settle(&ends),
            Event::NotCommitted(refusal) => Err(self.take_care(refusal, now))?,
            Event::NewMacs(macs) => self.macs = macs,
            Event::Located(positions) => self.tend_trails(positions, now),
            Event::Ends { trail, raw, canonical } => self.measure(trail, &raw, &canonical, now),
            Event::CanonicalBounds(place, held) => self.begin_recall(place, held),
            Event::ReadBack(place) => self.end_recall(place),
            Event::Compared(place) => self.end_comparison(place, now),
            Event::Sought(place) => {
                self.slots
                    .entry(place)
                    .and_modify(|slot| (slot.footing, slot.is_cut) = (Footing::Unproved, false));
                self.apply(place, Move::Sought);
            }
            Event::Done => {}
        }
        Ok(())
    }

    /// Takes the failure of the last action. If that concerned one trail, the others go on.
    /// Otherwise it ends the turn.
    pub fn fail(&mut self, stall: Stall, now: Now) {
        match (self.phase, self.tending) {
            (Phase::Start | Phase::Batch, Some(trail)) => self.apply_to_trail(trail, Move::Failed),
            (Phase::Start | Phase::Batch, None) => {
                self.slots.values_mut().for_each(|slot| slot.apply(Move::Failed));
            }
            (Phase::Restore(Some(place)), _) => self.apply(place, Move::Failed),
            (Phase::Upkeep | Phase::Restore(None), _) => {}
        }
        if self.tending.is_none() || !matches!(self.phase, Phase::Upkeep) {
            self.agenda.clear();
        }
        match self.tending {
            Some(trail) => self.troubles.note(trail, &stall, now.steady),
            None => self.stall = Some(stall),
        }
    }

    /// All that keeps some trail from progress.
    fn review(&mut self, now: Now) -> Option<KafkaFault> {
        let Self { trails, slots, .. } = self;
        let topics =
            self.topics.iter().zip(*trails).filter_map(|(topics, Trail { name, topic, .. })| {
                let rights = |Topics { raw, canonical }: Topics| {
                    raw.require_reading(topic)?;
                    canonical.require_reading(&canonical_topic(name))?;
                    canonical.require_writing(&canonical_topic(name))
                };
                topics.clone().and_then(rights).err()
            });
        let stuck = slots.iter().filter(|(_, slot)| matches!(slot.state, State::Settled(_)));
        let stuck = stuck.filter_map(|(at, slot)| {
            slot.pace.stuck(|| trails[at.trail].topic.clone(), at.partition, now)
        });
        // One that has only just been restored has yet to show that it can commit.
        let is_sound = |trail| {
            slots.range(Place::all_of(trail)).all(|(_, it)| matches!(it.state, State::Settled(_)))
        };
        let outside = self.positions.as_ref().err().cloned();
        self.troubles.review(now.steady, is_sound, topics.chain(outside).chain(stuck))
    }

    /// Drops the partitions of each trail whose topics are not the ones that they were.
    fn confirm(
        &mut self,
        seen: BTreeMap<usize, Result<Topics, KafkaFault>>,
        now: Now,
    ) -> Result<(), Stall> {
        for (trail, topics) in seen {
            let ids =
                |it: &Result<Topics, _>| it.as_ref().ok().map(|it| [it.raw.id, it.canonical.id]);
            if topics.is_err() || ids(&topics) != ids(&self.topics[trail]) {
                self.apply_to_trail(trail, Move::Outdated);
            }
            self.topics[trail] = topics;
        }
        match self.phase {
            Phase::Batch => self.send(now),
            Phase::Restore(Some(place)) => {
                self.tending = Some(place.trail);
                self.require_topics(place)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn apply(&mut self, place: Place, what: Move) {
        self.slots.get_mut(&place).into_iter().for_each(|slot| slot.apply(what));
    }

    fn apply_to_trail(&mut self, trail: usize, what: Move) {
        self.slots.range_mut(Place::all_of(trail)).for_each(|(_, slot)| slot.apply(what));
    }

    /// The messages that wait in a partition.
    pub fn waiting(&self, place: Place) -> impl Iterator<Item = &[u8]> {
        self.slots.get(&place).into_iter().flat_map(|slot| &slot.waiting).map(M::payload)
    }

    /// The partition that they wait for.
    pub fn ahead(&self, place: Place) -> Option<&Partition> {
        match &self.slots.get(&place)?.state {
            State::Ahead(partition) => Some(partition),
            _ => None,
        }
    }

    /// A trail's partitions whose output is all committed.
    pub fn settled(&self, trail: usize) -> impl Iterator<Item = &Partition> + Clone {
        self.slots.range(Place::all_of(trail)).filter_map(|(_, slot)| match &slot.state {
            State::Settled(partition) => Some(partition),
            _ => None,
        })
    }
}
