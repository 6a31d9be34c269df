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
use super::state::{Move, State};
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
    /// How many records those have given.
    records: u64,
}

impl Reach {
    fn range(&self) -> Range<u64> {
        self.held.end.saturating_sub(self.span).max(self.held.start)..self.held.end
    }
}

impl<M: Delivered> Machine<'_, M> {
    /// One partition a turn, so that the others keep flowing.
    pub(super) fn plan_restore(&mut self, now: Now) -> Phase {
        self.end_upkeep(now);
        let (topics, troubles) = (&self.topics, &self.troubles);
        let place = self.slots.next_in_turn(|place, slot| {
            matches!(slot.state, State::Unknown)
                && topics[place.trail].is_ok()
                && !troubles.is_resting(place.trail, now.steady)
        });
        if let Some(place) = place {
            self.agenda.extend([
                Action::LoadKeyring,
                Action::Describe(vec![place.trail]),
                Action::CheckKeys(place.trail),
                Action::MeasureCanonical(place),
            ]);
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
            slot.state = State::Recalling(Partition::new(place.partition, topics.raw.id, window));
            slot.floor = held.end;
            self.reach = Reach { held, span, records: 0 };
            self.agenda.push_back(Action::ReadBack(place, self.reach.range()));
        }
    }

    /// Takes one message of an [`Action::ReadBack`].
    pub fn recall(&mut self, place: Place, message: &dyn Delivered) -> Result<(), Stall> {
        if let Some(State::Recalling(it)) = self.slots.get_mut(&place).map(|slot| &mut slot.state) {
            self.reach.records +=
                u64::from(it.recall(&self.macs[place.trail], message.key(), message.payload())?);
        }
        Ok(())
    }

    /// Markers and counts take offsets too, so it may need more than one try to fill the window.
    pub(super) fn end_recall(&mut self, place: Place) {
        let Reach { held, span, records } = &self.reach;
        if *records < self.trails[place.trail].window.into() && self.reach.range() != *held {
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
