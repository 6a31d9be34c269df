//! Restoring: read a partition's state back from the end of its canonical partition.
//!
//! The previous owner's messages reach the broker before its offsets do, and its offsets are
//! refused once the partition is ours. So all that it can still commit lies below the end that is
//! measured here, and reading up to there waits for the outcome.

use std::ops::Range;

use sealtrail_kafka::{Delivered, KafkaFault, Place};
use sealtrail_schemas::names::canonical_topic;
use sealtrail_service::Now;

use super::proof::Comparison;
use super::state::{Move, Slot, State};
use super::{Machine, Phase};
use crate::Partition;
use crate::service::Stall;
use crate::service::protocol::{Action, Question};

/// How far back the canonical partition is being read.
#[derive(Default)]
pub(super) struct Reach {
    /// What it holds.
    held: Range<u64>,
    /// How many of its last offsets are read.
    span: u64,
    /// The first of those that has not been read yet.
    next: u64,
    /// How many records those have given.
    records: u64,
}

impl Reach {
    fn start(&self) -> u64 {
        self.held.end.saturating_sub(self.span).max(self.held.start)
    }

    /// The next offsets to read, and no more than this many.
    fn take(&mut self, most: u64) -> Range<u64> {
        let end = self.held.end.min(self.next.saturating_add(most));
        std::mem::replace(&mut self.next, end)..end
    }
}

impl<M: Delivered> Machine<'_, M> {
    /// One stretch of one partition a turn, so that the others keep flowing.
    pub(super) fn plan_restore(&mut self, now: Now) -> Phase {
        self.end_upkeep(now);
        let (topics, troubles) = (&self.topics, &self.troubles);
        let place = self.slots.next_in_turn(|place, slot| {
            slot.state.is_to_be_recalled()
                && topics[place.trail].is_ok()
                && !troubles.is_resting(place.trail, now.steady)
        });
        match place.and_then(|place| Some((place, self.slots.get_mut(&place)?))) {
            Some((place, Slot { state: State::Recalling(_), reach, .. })) => {
                self.agenda.push_back(Action::ReadBack(place, reach.take(self.sizes.recall)));
            }
            Some((place, _)) => self.agenda.extend([
                Action::LoadKeyring,
                Action::Describe(vec![place.trail]),
                Action::CheckKeys(place.trail),
                Action::MeasureCanonical(place),
            ]),
            None => {}
        }
        Phase::Restore(place)
    }

    pub(super) fn require_topics(&self, place: Place) -> Result<(), KafkaFault> {
        if place.partition < self.topics[place.trail].clone()?.canonical.partitions {
            return Ok(());
        }
        let trail = &self.trails[place.trail];
        let (raw, canonical) = (&trail.topic, canonical_topic(&trail.name));
        Err(KafkaFault(format!(
            "{canonical} has fewer partitions than {raw}; run `sealtrail init`"
        )))
    }

    pub(super) fn begin_recall(&mut self, place: Place, held: Range<u64>) {
        let window = u64::from(self.trails[place.trail].window);
        self.read_back(place, held, window + window / 4 + 100);
    }

    fn read_back(&mut self, place: Place, held: Range<u64>, span: u64) {
        if let (Some(slot), Ok(topics)) = (self.slots.get_mut(&place), &self.topics[place.trail]) {
            let window = self.trails[place.trail].window;
            let mut partition = Partition::new(place.partition, topics.raw.id, window);
            partition.expect(span.min(held.end.saturating_sub(held.start)));
            (slot.state, slot.floor) = (State::Recalling(partition), held.end);
            slot.reach = Reach { held, span, next: 0, records: 0 };
            slot.reach.next = slot.reach.start();
            self.agenda.push_back(Action::ReadBack(place, slot.reach.take(self.sizes.recall)));
        }
    }

    /// Takes one message of an [`Action::ReadBack`].
    pub fn recall(&mut self, place: Place, message: &dyn Delivered) -> Result<(), Stall> {
        if let Some(Slot { state: State::Recalling(it), reach, .. }) = self.slots.get_mut(&place) {
            reach.records +=
                u64::from(it.recall(&self.macs[place.trail], message.key(), message.payload())?);
        }
        Ok(())
    }

    /// Markers and counts take offsets too, so it may need more than one try to fill the window.
    pub(super) fn end_recall(&mut self, place: Place) {
        let Some(Slot { reach, .. }) = self.slots.get(&place) else { return };
        let Reach { held, span, next, records } = reach;
        if *next < held.end {
            return;
        }
        if *records < self.trails[place.trail].window.into() && reach.start() > held.start {
            return self.read_back(place, held.clone(), span * 4);
        }
        self.apply(place, Move::Recalled);
        self.agenda.push_back(Action::MeasureRaw(place, Question::Resume));
    }

    /// Resumes, unless the raw partition, which holds these offsets, must first be compared.
    pub(super) fn check_raw(&mut self, place: Place, held: Range<u64>) {
        let Some(slot) = self.slots.get_mut(&place) else { return };
        let State::Seeking(partition) = &mut slot.state else { return };
        let marks = partition.take_marks();
        if !slot.is_suspect && partition.next() <= held.end {
            return self.resume(place, held.start);
        }
        self.comparison = Comparison::new(marks, partition.tip(), partition.next(), held);
        self.agenda.push_back(Action::Compare(place, self.comparison.range()));
    }

    /// Takes one message of an [`Action::Compare`].
    pub fn compare(&mut self, place: Place, message: &dyn Delivered) -> Result<(), Stall> {
        self.comparison.take(&self.digesters[place.trail], message);
        Ok(())
    }

    /// A log that has gone back is read on as a new branch. The archiver puts that on record, and
    /// drops what it holds of the messages after the last mark that is still true.
    pub(super) fn end_comparison(&mut self, place: Place, now: Now) {
        let (comparison, nonce) =
            (std::mem::take(&mut self.comparison), now.wall.as_microsecond() as u32);
        let Some(slot) = self.slots.get_mut(&place) else { return };
        if let (State::Seeking(partition), false) = (&mut slot.state, comparison.is_intact()) {
            partition.fork(
                &self.macs[place.trail],
                comparison.agreed(),
                comparison.held.start,
                nonce,
            );
        }
        slot.is_suspect = false;
        self.resume(place, comparison.held.start);
    }

    fn resume(&mut self, place: Place, oldest: u64) {
        let Some(slot) = self.slots.get_mut(&place) else { return };
        let State::Seeking(partition) = &mut slot.state else { return };
        partition.start_within(oldest);
        partition.heartbeat(&self.macs[place.trail], 0);
        slot.pace.reach(partition.next(), None);
        // Format 1 has left no tip, so the message that lies there now is adopted.
        let start = partition.tip().map_or(partition.next().saturating_sub(1), |tip| tip.offset);
        self.agenda.push_back(Action::Seek(place, start.max(oldest)));
    }
}
