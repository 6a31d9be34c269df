//! A batch: read slices, assemble them, confirm the topics, and commit.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use sealtrail_kafka::{Delivered, Gather, KafkaFault, Place, Refusal, Slice};
use sealtrail_schemas::limits;
use sealtrail_service::Now;

use super::proof::mark;
use super::state::{Footing, Move, Slot, State};
use super::{Machine, Phase};
use crate::Input;
use crate::service::Stall;
use crate::service::keys::Handed;
use crate::service::protocol::{Action, Question, Transaction};

/// A batch is committed this long after its first message.
const BATCH_TIME: Duration = Duration::from_millis(25);
/// While more is waiting, it grows for this long at most.
const BACKLOG_BATCH_TIME: Duration = Duration::from_millis(100);
const IDLE_POLL: Duration = Duration::from_millis(250);

/// How long the lessons of a failed transaction are heeded.
const CAUTION: Duration = Duration::from_secs(60);
/// More than a canonical message has besides its record.
const FRAME_BYTES: usize = 128;

/// What a failed transaction has taught about a trail.
#[derive(Clone, Copy, Default)]
pub(super) struct Caution {
    /// Until then it has transactions of its own, so that it cannot fail another trail's.
    apart_until: Option<Instant>,
    /// The largest record that its canonical topic may take.
    cap: Option<usize>,
    /// When to see whether that has been raised. It is set once the cap has been of use.
    cap_until: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Batch {
    /// Whether a partition was just restored, so that more may be waiting for that.
    pub is_urgent: bool,
    began: Option<Instant>,
    bytes: usize,
    has_backlog: bool,
}

impl<M: Delivered> Slot<M> {
    /// Whether its next message is not the one that should come, for a reason that is not known yet.
    fn jumps(&mut self) -> bool {
        let is_unproved = self.footing == Footing::Unproved;
        let wanted = self.state.active().map(|it| match it.tip().filter(|_| is_unproved) {
            Some(tip) => tip.offset,
            None => it.next(),
        });
        self.oldest.is_none() && self.waiting.front().map(M::offset) > wanted
    }
}

impl<M: Delivered> Machine<'_, M> {
    pub(super) fn plan_batch(&mut self) -> Phase {
        let is_urgent = std::mem::take(&mut self.batch).is_urgent;
        let wait = if is_urgent { Duration::ZERO } else { IDLE_POLL };
        let gather = Gather { wait, linger: BATCH_TIME, bytes: self.sizes.slice };
        self.agenda.push_back(Action::Read(gather));
        Phase::Batch
    }

    /// Gives `None` once all that was read is committed.
    pub(super) fn go_on_with_batch(&mut self, now: Now) -> Option<Phase> {
        let fill = (self.room() > 0).then(|| self.fill(now)).flatten();
        let action = fill.or_else(|| {
            let ahead = self.slots.iter().filter(|(_, it)| matches!(it.state, State::Ahead(_)));
            let mut trails: Vec<_> = ahead.map(|(place, _)| place.trail).collect();
            trails.dedup();
            // Asked after the messages were read, this shows which topic they came from.
            (!trails.is_empty()).then_some(Action::Describe(trails))
        })?;
        self.agenda.push_back(action);
        Some(Phase::Batch)
    }

    /// How much more output the transaction takes.
    fn room(&mut self) -> usize {
        let partitions = self.slots.values_mut().filter_map(|slot| slot.state.active());
        self.sizes.transaction.saturating_sub(partitions.map(|it| it.output_bytes()).sum())
    }

    /// What would add to the transaction.
    fn fill(&mut self, now: Now) -> Option<Action> {
        if let Some((&place, slot)) = self.slots.iter_mut().find(|(_, it)| !it.waiting.is_empty()) {
            let ask = Action::MeasureRaw(place, Question::Jump);
            return Some(if slot.jumps() { ask } else { Action::FetchKeys(place) });
        }
        if let Some(seek) = self.mend_cut() {
            return Some(seek);
        }
        let age = now.steady.saturating_duration_since(self.batch.began?);
        let may_grow = self.batch.bytes < self.sizes.batch && age < BACKLOG_BATCH_TIME;
        let (wait, linger) = (Duration::ZERO, BATCH_TIME.saturating_sub(age));
        let more = Action::Read(Gather { wait, linger, bytes: self.sizes.slice });
        (self.batch.has_backlog && may_grow).then_some(more)
    }

    /// Moves the consumer back to the tip of a partition that was cut off, or past what it cannot read.
    fn mend_cut(&mut self) -> Option<Action> {
        let mut cut = self.slots.iter_mut().filter(|(_, slot)| slot.is_cut);
        cut.find_map(|(&place, slot)| {
            let partition = slot.state.active()?;
            let Some(end) = slot.unreadable.take() else {
                return Some(Action::Seek(place, partition.resume_at()));
            };
            // The archiver records the offsets between as a gap.
            partition.start_within(end);
            partition.set_tip(None);
            partition.heartbeat(&self.macs[place.trail], 0);
            let seek = Action::Seek(place, partition.resume_at());
            slot.apply(Move::Touched);
            Some(seek)
        })
    }

    pub(super) fn receive(&mut self, slice: Slice<M>) {
        self.slots.rebalance(&slice.rebalances);
        self.batch.began.get_or_insert(slice.began);
        self.batch.has_backlog = slice.is_full;
        for (place, message) in slice.messages {
            self.batch.bytes += message.payload().len();
            if let Some(slot) = self.slots.get_mut(&place) {
                slot.waiting.push_back(message);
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
            if !slot.waiting.is_empty() || slot.state.active().is_none() {
                slot.oldest = None;
                slot.apply(Move::Touched);
            }
        }
    }

    pub(super) fn note_oldest(&mut self, place: Place, oldest: u64) {
        self.slots.get_mut(&place).into_iter().for_each(|slot| slot.oldest = Some(oldest));
    }

    /// Assembles a partition's waiting messages, until the transaction is full or the offsets jump.
    pub(super) fn assemble(
        &mut self,
        place: Place,
        Handed { keys, door }: &mut Handed,
        now: Now,
    ) -> Result<(), Stall> {
        let (room, trail, macs) = (self.room(), &self.trails[place.trail], &self.macs[place.trail]);
        let (digester, caution) = (&self.digesters[place.trail], &mut self.cautions[place.trail]);
        let Some(slot) = self.slots.get_mut(&place) else { return Ok(()) };
        let Slot { state: State::Ahead(partition), waiting, oldest, footing, .. } = slot else {
            return Ok(());
        };
        let cap = caution
            .cap
            .filter(|_| now.steady < *caution.cap_until.get_or_insert(now.steady + CAUTION));
        let (now, erase_delay) = (now.wall.as_microsecond(), Some(trail.erase_delay_micros()));
        let common = Input { alarms: &trail.alarms, erase_delay, now, cap, ..Input::default() };
        let (full, mut last, mut is_same_log) = (partition.output_bytes() + room, None, true);
        while let Some(message) = waiting.front().filter(|_| partition.output_bytes() < full) {
            let offset = message.offset();
            if let Some(tip) = partition.tip().filter(|_| *footing == Footing::Unproved) {
                is_same_log = match *oldest {
                    _ if offset <= tip.offset => mark(digester, message) == tip,
                    Some(oldest) => oldest > tip.offset,
                    None => break,
                };
                *footing = Footing::Proved;
                if is_same_log && offset == tip.offset {
                    waiting.pop_front();
                    continue;
                }
            }
            if *footing == Footing::Unproved && offset + 1 == partition.next() {
                (*footing, last) = (Footing::Proved, waiting.pop_front());
                partition.heartbeat(macs, 0);
                continue;
            }
            is_same_log &= offset >= partition.next();
            if !is_same_log {
                break;
            }
            *footing = Footing::Proved;
            if offset > partition.next() {
                let Some(oldest) = *oldest else { break };
                partition.start_within(oldest.min(offset));
            }
            let ((message, refusal), traceparent) =
                (door.pass(message.payload())?, message.traceparent());
            let (refusal, position) = (refusal.as_ref(), offset as i64);
            let input = Input { message, refusal, traceparent, position, ..common };
            partition.assemble(&mut self.assembler, &trail.profile, keys, macs, input)?;
            last = waiting.pop_front();
        }
        if let Some(last) = last {
            partition.set_tip(Some(mark(digester, &last)));
            slot.last_arrived = last.arrived();
        }
        if !is_same_log {
            slot.suspect();
        }
        Ok(())
    }

    /// Puts all output into a transaction, or that of one trail whose transactions have failed.
    pub(super) fn send(&mut self, now: Now) {
        let is_apart = |trail: usize| self.cautions[trail].apart_until > Some(now.steady);
        let ahead = self.slots.iter().filter(|(_, slot)| matches!(slot.state, State::Ahead(_)));
        let apart = ahead.map(|(place, _)| place.trail).find(|&trail| is_apart(trail));
        let mut transaction = Transaction::default();
        for (&place, slot) in self.slots.iter_mut() {
            if apart.is_none_or(|trail| trail == place.trail) {
                slot.apply(Move::Sent);
            }
            let State::Committing(partition) = &mut slot.state else { continue };
            if let Some(output) = partition.take_output(&self.macs[place.trail]) {
                transaction.outputs.insert(place, output);
                transaction.offsets.insert(place, partition.next());
                transaction.floors.insert(place, slot.floor);
            }
        }
        match transaction.outputs.is_empty() {
            true => self.settle(&BTreeMap::new()),
            false => self.agenda.push_back(Action::Commit(transaction)),
        }
    }

    /// Takes a commit, and where it has left each canonical partition.
    pub(super) fn settle(&mut self, ends: &BTreeMap<Place, u64>) {
        for (place, slot) in self.slots.iter_mut() {
            if let (State::Committing(partition), Some(&end)) = (&slot.state, ends.get(place)) {
                slot.floor = end;
                slot.pace.reach(partition.next(), slot.last_arrived);
            }
            slot.apply(Move::Committed);
        }
    }

    /// Learns from a transaction that has failed.
    pub(super) fn take_care(&mut self, refusal: Refusal, now: Now) -> KafkaFault {
        let sent = self.slots.iter().filter(|(_, slot)| matches!(slot.state, State::Committing(_)));
        for (place, _) in sent {
            self.cautions[place.trail].apart_until = Some(now.steady + CAUTION);
        }
        // A topic that would not even take the start of an oversized event is set up wrongly.
        let oversized = refusal.oversized.filter(|&size| size > 2 * limits::OVERSIZED_HEAD_BYTES);
        if let Some((trail, size)) = self.tending.zip(oversized) {
            let caution = &mut self.cautions[trail];
            (caution.cap, caution.cap_until) = (Some(size - FRAME_BYTES), None);
        }
        refusal.fault
    }
}
