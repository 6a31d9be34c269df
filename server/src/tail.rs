//! The records that the assembler has committed and the archiver has not stored yet.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use sealtrail_evidence::summary::{RawRange, Seal};
use sealtrail_kafka::{Kafka, Rereader, Watcher, bounds, describe_each};
use sealtrail_keys::{MacError, MacKeys};
use sealtrail_reader::query::{Row, Search};
use sealtrail_reader::{Archive, ReadingKeys};
use sealtrail_schemas::canonical::{Canonical, TopicId};
use sealtrail_schemas::names::{Chain, canonical_topic};
use sealtrail_schemas::record::Record;
use sealtrail_service::Health;

use crate::LiveKeys;

/// Past this, the oldest rows go, and show again once they are archived.
const MOST_BYTES: usize = 256 << 20;
const ROW_BYTES: usize = 160;
const UPKEEP: Duration = Duration::from_secs(3);
/// The longest that the archive goes unasked about a partition's rows. One that is archived meanwhile
/// is kept a little longer, and still shows once.
const MOST_PATIENCE: Duration = Duration::from_secs(120);

type Fault = Box<dyn std::error::Error>;

/// One partition's unarchived rows, oldest first.
#[derive(Default)]
struct Pending {
    rows: VecDeque<(TopicId, Arc<Row>)>,
    head: Option<Seal>,
    /// How far the raw topic has been seen, here or in the archive.
    seen: RawRange,
    /// The last row that was let go, for want of room or in doubt, until it is archived.
    dropped: Option<(TopicId, u64)>,
    /// Whether the raw topic has changed, so that its records may be copies of archived rows.
    may_be_copies: bool,
    /// When the archive was last asked in vain, and how long that spares it.
    asked: Option<(Instant, Duration)>,
}

impl Pending {
    /// Whether to ask the archive now. Each time in vain doubles the wait, unless rows are not shown.
    fn asks(&mut self) -> bool {
        let is_due = self.asked.is_none_or(|(at, patience)| at.elapsed() >= patience);
        let asks = self.dropped.is_some() || (is_due && !self.rows.is_empty());
        if asks {
            let patience = self.asked.map_or(UPKEEP, |(_, it)| (2 * it).min(MOST_PATIENCE));
            self.asked = Some((Instant::now(), patience));
        }
        asks
    }
}

#[derive(Default)]
struct State {
    partitions: BTreeMap<(Arc<str>, u32), Pending>,
    bytes: usize,
    /// Whether there is Kafka and it is not being followed.
    is_blind: bool,
}

/// The unarchived ends of some trails.
#[derive(Default)]
pub struct Tail(Mutex<State>);

impl Tail {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether there may be unarchived rows that it does not have.
    pub fn is_behind(&self) -> bool {
        let state = self.state();
        state.is_blind || state.partitions.values().any(|pending| pending.dropped.is_some())
    }

    /// The rows that match. Ask this before the archive, so that a row on its way there is not missed.
    pub fn matching(&self, search: &Search) -> Vec<Row> {
        let ours = (search.trail.clone(), 0)..=(search.trail.clone(), u32::MAX);
        let in_time = |(_, row): &&(TopicId, Arc<Row>)| search.times.contains(&row.place.time);
        let rows: Vec<_> = self
            .state()
            .partitions
            .range(ours)
            .flat_map(|(_, pending)| &pending.rows)
            .filter(in_time)
            .map(|(_, row)| row.clone())
            .collect();
        rows.into_iter()
            .filter(|row| row.record().is_ok_and(|record| search.matches(&record)))
            .map(Arc::unwrap_or_clone)
            .collect()
    }

    /// The same, unless some may be missing between them. It is for one who follows a trail.
    pub fn unbroken(&self, search: &Search) -> Vec<Row> {
        Some(self.matching(search)).filter(|_| !self.is_behind()).unwrap_or_default()
    }

    /// Follows the trails' canonical topics until told to stop. It waits out every failure.
    pub fn follow(&self, kafka: &Kafka, keys: &LiveKeys, trails: &[String], health: &Health) {
        while !health.is_stopping() {
            health.keep_trying(|| {
                self.state().is_blind = true;
                self.watch(kafka, keys, trails, health)
                    .inspect_err(|_| self.state().is_blind = true)
            });
        }
    }

    /// Reads from the archive's heads on, until the topics or the keys may have changed.
    fn watch(
        &self,
        kafka: &Kafka,
        keys: &LiveKeys,
        trails: &[String],
        health: &Health,
    ) -> Result<(), Fault> {
        let (inspector, ReadingKeys { archive, keyring, .. }) =
            (kafka.inspector()?, keys.refresh()?);
        let topics: Vec<_> = trails.iter().map(|trail| canonical_topic(trail)).collect();
        let describe = || {
            describe_each(&inspector, &topics)
                .map(|each| each.into_iter().map(Result::ok).collect::<Vec<_>>())
        };
        let (facts, mut state, mut starts, mut macs) =
            (describe()?, State::default(), Vec::new(), BTreeMap::new());
        let rereader = Rereader::new(kafka, "reader")?;
        for ((trail, topic), facts) in trails.iter().zip(&topics).zip(&facts) {
            let (trail, facts): (Arc<str>, _) = (trail.as_str().into(), facts.unwrap_or_default());
            facts.require_reading(topic)?;
            macs.insert(topic.as_str(), (trail.clone(), MacKeys::new(&keyring, &trail)?));
            for number in 0..facts.partitions {
                let head = archive.head(&trail, Chain::Partition(number))?;
                let summary = head.as_ref().map(|head| &head.summary);
                let canonical = summary
                    .map(|summary| &summary.canonical)
                    .filter(|canonical| canonical.topic == facts.id);
                let start = canonical.map_or(Ok(0), |it| {
                    let held = bounds(&inspector, topic, number)?;
                    let (end, start) =
                        (held.end, rereader.resume(topic, number, held, it.resume, it.last));
                    // What the archiver has refused is passed over.
                    start.map(|start| if start == it.resume { it.to.min(end) } else { start })
                });
                starts.push((topic.as_str(), number, start?));
                let seen = summary.map(|summary| summary.raw.clone()).unwrap_or_default();
                let may_be_copies = seen.overlap.is_some();
                let pending = Pending { head, seen, may_be_copies, ..Pending::default() };
                state.partitions.insert((trail.clone(), number), pending);
            }
        }
        *self.state() = state;
        drop(rereader);
        let (watcher, mut last_upkeep) =
            (Watcher::new(kafka, "reader", starts.into_iter())?, Instant::now());
        health.working();
        while !health.is_stopping() {
            let take = |topic: &str, number, message: &[u8]| {
                macs.get(topic)
                    .map_or(Ok(()), |(trail, macs)| self.take(trail, number, macs, message))
            };
            watcher.poll(Duration::from_millis(250), take)?.transpose()?;
            if last_upkeep.elapsed() >= UPKEEP {
                let has_changed = describe()? != facts || watcher.was_interrupted()?;
                if has_changed || !Arc::ptr_eq(&keys.refresh()?.keyring, &keyring) {
                    break;
                }
                self.prune(&archive)?;
                health.working();
                last_upkeep = Instant::now();
            }
        }
        Ok(())
    }

    /// Takes a message as the archiver will: not if it is forged, and not if it may be a repeat.
    fn take(
        &self,
        trail: &Arc<str>,
        number: u32,
        macs: &MacKeys,
        message: &[u8],
    ) -> Result<(), MacError> {
        let Ok(message) = Canonical::decode(message) else { return Ok(()) };
        match macs.check(number, &message) {
            Err(MacError::Forged) => return Ok(()),
            checked => checked?,
        };
        let (state, coverage) = (&mut *self.state(), message.coverage);
        let Some(Pending { rows, seen, dropped, may_be_copies, .. }) =
            state.partitions.get_mut(&(trail.clone(), number))
        else {
            return Ok(());
        };
        let last = coverage.to.saturating_sub(1);
        let is_covered = is_covered(seen, coverage.topic, last);
        if !is_covered && seen.topic != coverage.topic {
            *may_be_copies |= seen.to > 0;
            seen.left.insert(seen.topic, seen.to);
            seen.retired.push(std::mem::replace(&mut seen.topic, coverage.topic));
        }
        if !is_covered {
            seen.to = coverage.to;
        }
        match message.record.and_then(|body| Record::decode(body).ok()) {
            // Only the archiver can tell whether it is new. A copy might show what has been erased.
            Some(_) if is_covered || *may_be_copies => *dropped = Some((coverage.topic, last)),
            Some(record) => {
                let row = Row::new(trail, &record, None, rows.back().map(|(_, row)| &**row));
                state.bytes += weight(&row);
                rows.push_back((coverage.topic, Arc::new(row)));
            }
            None => {}
        }
        while let Some((topic, oldest)) = rows.pop_front_if(|_| state.bytes > MOST_BYTES) {
            *dropped = Some((topic, oldest.place.position as u64));
            state.bytes -= weight(&oldest);
        }
        Ok(())
    }

    /// Forgets the rows that have been archived.
    fn prune(&self, archive: &Archive) -> Result<(), Fault> {
        let waiting = |(place, pending): (&(Arc<str>, u32), &mut Pending)| {
            pending
                .asks()
                .then(|| (place.clone(), pending.head.as_ref().map(|head| head.summary.next)))
        };
        let waiting: Vec<_> = self.state().partitions.iter_mut().filter_map(waiting).collect();
        for ((trail, number), next) in waiting {
            // One small request shows that nothing has changed, which is the usual case.
            if next.map(|next| archive.store.find(&next.path(&trail))).transpose()? == Some(None) {
                continue;
            }
            let head = archive.head(&trail, Chain::Partition(number))?;
            let state = &mut *self.state();
            let (Some(head), Some(pending)) = (head, state.partitions.get_mut(&(trail, number)))
            else {
                continue;
            };
            let archived = |(topic, row): &mut (TopicId, Arc<Row>)| {
                is_covered(&head.summary.raw, *topic, row.place.position as u64)
            };
            while let Some((_, row)) = pending.rows.pop_front_if(archived) {
                state.bytes -= weight(&row);
            }
            pending
                .dropped
                .take_if(|(topic, offset)| is_covered(&head.summary.raw, *topic, *offset));
            let raw = &head.summary.raw;
            pending.may_be_copies &= raw.topic != pending.seen.topic || raw.overlap.is_some();
            (pending.head, pending.asked) = (Some(head), None);
        }
        Ok(())
    }
}

fn weight(row: &Row) -> usize {
    row.body.len() + ROW_BYTES
}

fn is_covered(range: &RawRange, topic: TopicId, offset: u64) -> bool {
    range.reached(topic).is_some_and(|end| offset < end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partition_whose_rows_wait_is_asked_about_ever_less_often() {
        let row = Row::new(&"t".into(), &Record::default(), None, None);
        let mut pending = Pending::default();
        assert!(!pending.asks());
        pending.rows.push_back((TopicId::default(), Arc::new(row)));
        let mut turn = || {
            pending.asked = pending.asked.map(|(at, patience)| (at - UPKEEP, patience));
            pending.asks()
        };
        // The five minutes of a segment.
        assert_eq!((0..100).filter(|_| turn()).count(), 7);
    }
}
