//! Shares a consumer among the partitions that are behind.
//!
//! librdkafka starts over at the same partition whenever its queue has been full, and one partition's
//! backlog fills a whole fetch. Left alone, it gives nothing of the others until that backlog is gone.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::Place;

/// What the partitions that are behind share among them.
const ROUND: Duration = Duration::from_secs(10);
/// Pausing a partition throws away what was fetched ahead of it.
const SHORTEST_TURN: Duration = Duration::from_millis(250);
/// One that is behind may have nothing to give, as where a transaction is open.
const PATIENCE: Duration = Duration::from_secs(1);

/// What the consumer is to do.
#[derive(Debug, PartialEq)]
pub(crate) enum Change {
    /// Pause these, which have had their turn.
    Rest(Vec<Place>),
    /// Read all again.
    Wake,
}

/// A partition that is behind.
struct Behind {
    end: u64,
    /// When it first gave something in this round.
    began: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct Turns {
    behind: BTreeMap<Place, Behind>,
    /// While some rest: when one of the others last gave something.
    resting_idle_since: Option<Instant>,
}

impl Turns {
    /// Notes where a partition is read, and where it ends.
    pub fn measure(&mut self, place: Place, next: u64, end: u64) {
        if next < end {
            self.behind.entry(place).or_insert(Behind { end, began: None }).end = end;
        } else {
            self.forget(place);
        }
    }

    pub fn forget(&mut self, place: Place) {
        self.behind.remove(&place);
    }

    /// Takes the partitions that a read has `given` something of. `reading` has the next offset of each
    /// that is not paused.
    pub fn after_read(
        &mut self,
        given: &BTreeSet<Place>,
        reading: &BTreeMap<Place, u64>,
        now: Instant,
    ) -> Option<Change> {
        for (&place, &next) in given.iter().filter_map(|place| reading.get_key_value(place)) {
            let Some(behind) = self.behind.get_mut(&place) else { continue };
            behind.began.get_or_insert(now);
            self.resting_idle_since = self.resting_idle_since.and(Some(now));
            // The last offset may be a transaction's marker, which is never given.
            if next + 1 >= behind.end {
                self.forget(place);
            }
        }
        let turn = (ROUND / self.behind.len().max(1) as u32).max(SHORTEST_TURN);
        let is_spent = |behind: &Behind| behind.began.is_some_and(|began| now >= began + turn);
        let mut awake = self.behind.iter().filter(|(place, _)| reading.contains_key(place));

        let is_idle = self.resting_idle_since.is_some_and(|since| now >= since + PATIENCE);
        if is_idle || awake.clone().all(|(_, behind)| is_spent(behind)) {
            self.behind.values_mut().for_each(|behind| behind.began = None);
            return self.resting_idle_since.take().map(|_| Change::Wake);
        }
        let spent = awake.clone().filter(|(_, behind)| is_spent(behind));
        let spent = Vec::from_iter(spent.map(|(&place, _)| place));
        if spent.is_empty() || awake.all(|(_, behind)| behind.began.is_some()) {
            return None;
        }
        self.resting_idle_since = Some(now);
        Some(Change::Rest(spent))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READS_A_SECOND: u32 = 100;

    /// How far each partition gets in a minute, and how often any is paused. A read gives one offset
    /// of the first partition that has some below what it `offers`.
    fn minute<const N: usize>(ends: [u64; N], offers: [u64; N]) -> ([u64; N], usize) {
        let places: [_; N] = std::array::from_fn(|at| Place { trail: 0, partition: at as u32 });
        let (mut turns, start) = (Turns::default(), Instant::now());
        let (mut next, mut paused, mut pauses) = ([0; N], BTreeSet::new(), 0);
        for read in 0..60 * READS_A_SECOND {
            let awake = Vec::from_iter((0..N).filter(|&at| !paused.contains(&places[at])));
            if read % (3 * READS_A_SECOND) == 0 {
                awake.iter().for_each(|&at| turns.measure(places[at], next[at], ends[at]));
            }
            let first = awake.iter().copied().find(|&at| next[at] < offers[at]);
            first.into_iter().for_each(|at| next[at] += 1);
            let given = first.into_iter().map(|at| places[at]).collect();
            let reading = awake.iter().map(|&at| (places[at], next[at])).collect();
            let now = start + Duration::from_secs(1) * read / READS_A_SECOND;
            match turns.after_read(&given, &reading, now) {
                Some(Change::Rest(spent)) => {
                    pauses += spent.len();
                    paused.extend(spent);
                }
                Some(Change::Wake) => paused.clear(),
                None => {}
            }
        }
        (next, pauses)
    }

    const MANY: u64 = 1_000_000;

    #[test]
    fn backlogs_share_the_consumer_and_a_single_message_gets_through() {
        let ends = [MANY, MANY, MANY, 1];
        let ([first, second, third, single], _) = minute(ends, ends);
        assert_eq!((first + second + third, single), (5999, 1));
        assert!([first, second, third].iter().all(|read| (1700..2300).contains(read)));
    }

    #[test]
    fn a_backlog_that_keeps_nobody_waiting_is_never_paused() {
        assert_eq!(minute([MANY, 0], [MANY, 0]), ([6000, 0], 0));
    }

    #[test]
    fn a_partition_with_an_open_transaction_holds_a_backlog_up_only_briefly() {
        let ([backlog, _], pauses) = minute([MANY, 50], [MANY, 0]);
        assert!(backlog >= 5000 && pauses > 0);
    }
}
