//! The archiver's decisions. What happened goes in, and what to do comes out.
//!
//! A turn reads a slice, looks at keys and topics every few seconds, and restores one partition.
//! Between any two of these, each partition gets what it needs. The machine reads no clock and calls
//! nothing.

mod slot;
mod state;
mod watch;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use sealtrail_kafka::{Assignment, Delivered, Gather, KafkaFault, Place, TopicFacts};
use sealtrail_keys::MacKeys;
use sealtrail_service::{Now, Troubles, yielded};
use sealtrail_storage::chain::Commit;

use self::slot::Slot;
use self::state::{Move, State};
use super::Stall;
use super::protocol::{Action, Event};
use crate::{CanonicalFollower, Source};

const IDLE_POLL: Duration = Duration::from_millis(250);
/// A slice fits the processor's cache. Ages and the memory budget are checked after each.
const SLICE_BYTES: usize = 384 << 10;
/// How often keys and topics are looked at again, and lag is measured.
const UPKEEP: Duration = Duration::from_secs(3);

/// What a turn does next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Read,
    Upkeep,
    Restore,
    End,
    /// It ends at once, as a call has failed.
    Abort,
    /// It is the last, and stores what is open.
    Close,
}

pub(super) struct Machine<'a, M> {
    /// Of each trail's canonical topic.
    names: Vec<String>,
    sources: &'a [Source],
    macs: Vec<MacKeys>,
    /// Each trail's canonical topic, or why it cannot be used. The other trails go on meanwhile.
    topics: Vec<Result<TopicFacts, KafkaFault>>,
    slots: Assignment<Slot<M>>,
    budget: usize,
    phase: Phase,
    /// What has been decided and not yet asked for.
    agenda: VecDeque<Action>,
    /// The partition that asked for the last action, if one did.
    asking: Option<Place>,
    /// The one partition that the last action concerned.
    tending: Option<Place>,
    /// This turn's failure, if it was no single partition's.
    stall: Option<Stall>,
    troubles: Troubles<Place>,
    /// Where the consumer stood at the last upkeep, or why the group keeps it out.
    positions: Result<BTreeMap<Place, u64>, KafkaFault>,
    /// When the upkeep that is under way began.
    upkeep_began: Option<Instant>,
    /// Whether more than messages may be waiting.
    is_urgent: bool,
    next_upkeep: Instant,
    /// The trails that may have a chain which their system chain does not know.
    grown: BTreeSet<usize>,
    /// The trails whose dossier is known to say that they are erasable.
    erasable: BTreeSet<usize>,
}

impl<'a, M: Delivered> Machine<'a, M> {
    pub fn new(
        names: Vec<String>,
        sources: &'a [Source],
        macs: Vec<MacKeys>,
        budget: usize,
        now: Now,
    ) -> Self {
        Self {
            topics: vec![Ok(TopicFacts::default()); macs.len()],
            slots: Assignment::default(),
            phase: Phase::Read,
            agenda: [Action::Describe].into(),
            asking: None,
            tending: None,
            stall: None,
            troubles: Troubles::new(macs.len()),
            positions: Ok(BTreeMap::new()),
            upkeep_began: None,
            is_urgent: false,
            next_upkeep: now.steady + UPKEEP,
            grown: BTreeSet::new(),
            erasable: BTreeSet::new(),
            names,
            sources,
            macs,
            budget,
        }
    }

    /// Makes the next turn the last. Call it between turns.
    pub fn close(&mut self) {
        self.agenda.clear();
        self.phase = Phase::Close;
    }

    /// What to do now.
    pub fn next(&mut self, now: Now) -> Action {
        self.troubles.tick(now.steady);
        loop {
            if let Some(action) = self.agenda.pop_front() {
                self.tending = action.place();
                return action;
            }
            if self.phase != Phase::Abort && (self.serve_partition(now) || self.keep_budget(now)) {
                continue;
            }
            self.asking = None;
            self.phase = match self.phase {
                Phase::Read => self.plan_read(),
                Phase::Upkeep => self.plan_upkeep(now),
                Phase::Restore => self.plan_restore(now),
                Phase::End | Phase::Abort | Phase::Close => {
                    self.phase = Phase::Read;
                    let trouble = self.review(now);
                    return Action::EndTurn(self.stall.take().map_or(Ok(trouble), Err));
                }
            };
        }
    }

    /// Takes the outcome of the last action.
    pub fn on(&mut self, event: Event<M>, now: Now) {
        match event {
            Event::Read(slice) => {
                // What a lost partition had open is read again by its next owner.
                self.slots.rebalance(&slice.rebalances);
                for (place, message) in slice.messages {
                    if let Some(slot) = self.slots.get_mut(&place) {
                        slot.receive(message);
                    }
                }
                for (place, end) in slice.unreadable {
                    self.slots.entry(place).and_modify(|slot| slot.unreadable = Some(end));
                }
                for slot in self.slots.values_mut() {
                    slot.is_cut |= slice.is_interrupted;
                    if slice.ends_a_turn {
                        slot.pace.excuse();
                    }
                }
            }
            Event::NewKeys { macs, has_new_trust } => {
                // Another key signs now, and a chain may end elsewhere than it seemed to.
                if has_new_trust {
                    self.slots.values_mut().for_each(|slot| slot.apply(Move::Outdated));
                }
                self.macs = macs;
            }
            Event::Described(topics) => {
                self.topics = topics;
                let places: Vec<_> = self.slots.keys().copied().collect();
                places.into_iter().for_each(|place| self.align(place, now));
            }
            Event::Opened(place, writer) => {
                let source = self.sources[place.trail].clone();
                let state =
                    State::Seeking(CanonicalFollower::new(*writer, place.partition, source));
                self.slots.entry(place).and_modify(|slot| slot.state = state);
                self.grown.insert(place.trail);
                self.align(place, now);
            }
            Event::Sought(place) => self.apply(place, Move::Sought),
            Event::Measured(place, held) => {
                self.with_slot(place, now, |slot| slot.settle(held, now.wall))
            }
            Event::Listed(place, objects) => self.with_slot(place, now, |slot| {
                slot.state
                    .follower()
                    .into_iter()
                    .zip([objects])
                    .for_each(|(it, all)| it.listed(all));
                slot.has_recalled = false;
                Ok(())
            }),
            Event::Fetched(place, segment) => self.with_slot(place, now, |slot| {
                slot.apply(Move::Answered);
                Ok(slot.state.follower().map_or(Ok(()), |it| it.fetched(segment.as_deref()))?)
            }),
            Event::Stored(place, Commit::Ours) => self.apply(place, Move::Stored),
            Event::Stored(place, Commit::Rival) => self.give_up(place, Stall::Rival, now),
            Event::Located(positions) => {
                self.positions = positions;
                self.plan_measuring();
            }
            Event::Ends(trail, ends) => self.measure(trail, &ends, now),
            Event::EnteredErasable(trail) => _ = self.erasable.insert(trail),
            Event::Done => {}
        }
    }

    /// Takes the failure of the last action. If that concerned one partition, the others go on.
    pub fn fail(&mut self, stall: Stall, now: Now) {
        let is_trails = self.tending.is_some_and(|place| !self.slots.contains_key(&place));
        match self.tending.filter(|_| self.phase != Phase::Close) {
            Some(place) => self.troubles.note(place, &stall, now.steady),
            None => self.stall = Some(stall),
        }
        // The group is polled before another call may take long to fail.
        if !is_trails {
            self.asking.into_iter().for_each(|place| self.apply(place, Move::Failed));
            self.agenda.clear();
            self.phase = Phase::Abort;
        }
    }

    /// What the segments that are not stored yet hold.
    pub fn memory(&mut self) -> usize {
        self.sealed_bytes() + self.followers().map(|(_, it)| it.writer().memory()).sum::<usize>()
    }

    fn sealed_bytes(&self) -> usize {
        let bytes = |slot: &Slot<M>| match &slot.state {
            State::Storing(_, sealed) => sealed.file.len(),
            _ => 0,
        };
        self.slots.values().map(bytes).sum()
    }

    /// Lets the first partition that needs something ask for it, and says whether one did.
    fn serve_partition(&mut self, now: Now) -> bool {
        let closing = self.phase == Phase::Close;
        let needs = self.slots.iter_mut().find_map(|(&place, slot)| {
            if !closing && self.troubles.is_resting(place, now.steady) {
                return None;
            }
            let needs = slot.advance(place, &self.macs[place.trail], closing, now.wall);
            (!needs.as_ref().is_ok_and(Vec::is_empty)).then_some((place, needs))
        });
        let Some((place, needs)) = needs else { return false };
        self.asking = Some(place);
        match needs {
            Ok(actions) => self.agenda.extend(actions),
            Err(stall) => self.give_up(place, stall, now),
        }
        true
    }

    /// Shrinks the largest open segment if together they outgrow the budget, and says whether it did.
    /// Segments that the store does not take leave the others an eighth of it.
    fn keep_budget(&mut self, now: Now) -> bool {
        let room = self.budget.saturating_sub(self.sealed_bytes()).max(self.budget / 8);
        let troubles = &self.troubles;
        let open = self.slots.iter_mut().filter_map(|(&place, slot)| match &mut slot.state {
            State::Following(it) if !troubles.is_resting(place, now.steady) => {
                Some((it.writer().memory(), place))
            }
            _ => None,
        });
        let (total, largest) =
            open.fold((0, None), |(sum, most), it| (sum + it.0, most.max(Some(it))));
        let Some((_, place)) = largest.filter(|_| total > room) else { return false };
        self.with_slot(place, now, |slot| {
            Ok(slot.state.follower().map_or(Ok(()), |it| it.shrink(now.wall))?)
        });
        true
    }

    fn plan_read(&mut self) -> Phase {
        for (&place, slot) in self.slots.iter_mut() {
            self.is_urgent |= std::mem::take(&mut slot.has_recalled);
            if slot.is_held_up() {
                slot.is_cut = true;
                self.agenda.push_back(Action::Pause(place));
            }
        }
        let wait = if std::mem::take(&mut self.is_urgent) { Duration::ZERO } else { IDLE_POLL };
        let gather = Gather { wait, linger: Duration::ZERO, bytes: SLICE_BYTES };
        self.agenda.push_back(Action::Read(gather));
        Phase::Upkeep
    }

    fn plan_upkeep(&mut self, now: Now) -> Phase {
        if now.steady >= self.next_upkeep {
            self.upkeep_began = Some(now.steady);
            self.agenda.extend([Action::LoadKeyring, Action::Describe, Action::Locate]);
        }
        Phase::Restore
    }

    /// One partition a turn, so that the others keep flowing. Once all are there, it tells the archive.
    fn plan_restore(&mut self, now: Now) -> Phase {
        // Upkeep that is slow, as some trail's calls time out, gets half of the time at most.
        if let Some(began) = self.upkeep_began.take() {
            self.next_upkeep = now.steady + UPKEEP.max(yielded(began, now.steady));
        }
        let (topics, troubles) = (&self.topics, &self.troubles);
        let unknown = self.slots.next_in_turn(|place, slot| {
            matches!(slot.state, State::Unknown)
                && topics[place.trail].is_ok()
                && !troubles.is_resting(place, now.steady)
        });
        if let Some(place) = unknown {
            self.is_urgent = true;
            self.agenda.extend([Action::LoadKeyring, Action::Describe, Action::OpenChain(place)]);
        } else {
            self.agenda.extend(std::mem::take(&mut self.grown).into_iter().map(Action::TakeCensus));
            let erasable = self
                .followers()
                .filter_map(|(at, it)| it.writer().has_erasable.then_some(at.trail));
            let erasable: BTreeSet<_> = erasable.collect();
            self.agenda.extend((&erasable - &self.erasable).into_iter().map(Action::EnterErasable));
        }
        Phase::End
    }

    fn align(&mut self, place: Place, now: Now) {
        let topic = self.topics[place.trail].clone();
        self.with_slot(place, now, |slot| slot.align(&topic, now.wall));
    }

    /// Does some work on a partition, which is dropped if that fails.
    fn with_slot(
        &mut self,
        place: Place,
        now: Now,
        work: impl FnOnce(&mut Slot<M>) -> Result<(), Stall>,
    ) {
        if let Some(Err(stall)) = self.slots.get_mut(&place).map(work) {
            self.give_up(place, stall, now);
        }
    }

    /// Drops a partition, to read it from its chain's head again. The others go on.
    fn give_up(&mut self, place: Place, stall: Stall, now: Now) {
        self.apply(place, Move::Outdated);
        self.troubles.note(place, &stall, now.steady);
    }

    fn apply(&mut self, place: Place, what: Move) {
        if let Some(slot) = self.slots.get_mut(&place) {
            slot.apply(what);
        }
    }

    fn followers(&mut self) -> impl Iterator<Item = (Place, &mut CanonicalFollower)> {
        self.slots.iter_mut().filter_map(|(&place, slot)| Some((place, slot.state.follower()?)))
    }
}
