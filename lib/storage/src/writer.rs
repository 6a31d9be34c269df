//! Cuts one chain's records into signed segments.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use jiff::civil::Date;
use jiff::{SignedDuration, Timestamp};
use sealtrail_evidence::merkle::Frontier;
use sealtrail_evidence::note::{Checkpoint, Signer};
use sealtrail_evidence::summary::{
    self, CanonicalRange, DatedAhead, FileProgress, Link, LockMode, RawRange, Seal, Summary,
};
use sealtrail_schemas::counts::Counts;
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_schemas::record::{self, Kind, Record};
use sealtrail_schemas::retention::Retention;
use sealtrail_schemas::time;

use crate::ArchiveError;
use crate::segment::Encoder;

const DAY_MICROS: i64 = 86_400_000_000;
/// How many segments with events from the future a summary names.
const MOST_DATED_AHEAD: usize = 8;
/// An incident does not wait for `max_age`, as its alarm goes out when it is sealed.
const INCIDENT_AGE: SignedDuration = SignedDuration::from_secs(5);

/// How a trail's segments are cut and locked.
#[derive(Debug, Clone)]
pub struct Policy {
    /// The trail.
    pub trail: String,
    /// The lock on each segment.
    pub lock: LockMode,
    /// How long it lasts.
    pub retention: Retention,
    /// A segment is sealed this long after its first message was taken in.
    pub max_age: SignedDuration,
    /// A segment is sealed once its row groups reach this many bytes.
    pub max_size: usize,
}

/// A finished segment, waiting to be stored.
pub struct Sealed {
    /// The Parquet file.
    pub file: Bytes,
    /// The SHA-256 of all of it.
    pub sha256: Hash,
    /// Its summary and hash.
    pub seal: Seal,
    /// The earliest `recordedAt` among its rows.
    pub oldest: Option<Timestamp>,
    /// Its `system` rows.
    pub system_rows: Vec<SystemRow>,
}

/// Something that Sealtrail found or an operator did. It is stored in clear.
#[derive(Debug, Clone, Default)]
pub struct SystemRow {
    /// The record's `type`.
    pub kind: &'static str,
    /// Who did it.
    pub actor: Option<String>,
    /// The token or pseudonym of the subject that it concerns.
    pub subject: Option<String>,
    /// The record's `actionData`.
    pub data: serde_json::Value,
}

/// What is known of the segment that is being filled.
#[derive(Default)]
struct Open {
    due: Option<Timestamp>,
    counts: Counts,
    time_stamps: Option<(i64, i64)>,
    recorded: Option<(i64, i64)>,
    system_rows: Vec<SystemRow>,
    has_others: bool,
    /// Whether the segment before it is signed by an older key.
    has_new_signer: bool,
}

fn widen(range: &mut Option<(i64, i64)>, value: i64) {
    *range =
        Some(range.map_or((value, value), |(least, most)| (least.min(value), most.max(value))));
}

/// The open end of a chain. It moves on as if each sealed segment had been stored, so it must be
/// dropped when one was not.
pub struct Writer {
    policy: Arc<Policy>,
    signer: Signer,
    key: SegmentKey,
    /// The first microsecond after `key.date`.
    day_end: i64,
    previous: Option<Link>,
    tree_before: Frontier,
    tree: Frontier,
    totals: Counts,
    latest: DatedAhead,
    encoder: Encoder,
    open: Open,
    outbox: VecDeque<Sealed>,
    /// The raw offsets that the open segment accounts for.
    pub raw: RawRange,
    /// The canonical offsets that were read for it.
    pub canonical: CanonicalRange,
    /// How many partitions the trail is known to have.
    pub partitions: u32,
    /// The trail's other chains that are no partition's.
    pub(crate) chains: BTreeSet<Chain>,
    /// Whether it has been given a record that is sealed under a subject's key.
    pub has_erasable: bool,
    /// The progress of the files that this segment has items of.
    pub files: BTreeMap<String, FileProgress>,
}

fn day_end(date: Date) -> i64 {
    date.duration_since(jiff::civil::date(1970, 1, 1)).as_micros() as i64 + DAY_MICROS
}

impl Writer {
    /// Opens the segment with this key, after `head` if the chain has one.
    pub fn new(policy: Arc<Policy>, signer: Signer, head: Option<&Seal>, key: SegmentKey) -> Self {
        let mut writer = Self {
            policy,
            signer,
            key,
            day_end: day_end(key.date),
            previous: None,
            tree_before: Frontier::default(),
            tree: Frontier::default(),
            totals: Counts::default(),
            latest: DatedAhead::default(),
            encoder: Encoder::default(),
            open: Open::default(),
            outbox: VecDeque::new(),
            raw: RawRange::default(),
            canonical: CanonicalRange::default(),
            partitions: 0,
            chains: BTreeSet::new(),
            has_erasable: false,
            files: BTreeMap::new(),
        };
        if let Some(head) = head {
            writer.go_on_from(head, key);
            writer.open.has_new_signer = writer.signer.succeeds(head.summary.signer);
        }
        writer
    }

    fn go_on_from(&mut self, seal: &Seal, key: SegmentKey) {
        let summary = &seal.summary;
        (self.key, self.day_end) = (key, day_end(key.date));
        self.previous = Some(seal.link());
        (self.tree_before, self.tree) = (summary.tree.clone(), summary.tree.clone());
        (self.totals, self.latest) = (summary.totals, summary.latest());
        self.raw = RawRange {
            from: summary.raw.to,
            gaps: Vec::new(),
            restarts: false,
            ..summary.raw.clone()
        };
        self.canonical = CanonicalRange { from: summary.canonical.to, ..summary.canonical.clone() };
        (self.partitions, self.chains) = (summary.partitions, summary.chains.clone());
    }

    /// Lets it encode columns on this many threads.
    pub fn encode_on(&mut self, threads: usize) {
        self.encoder.threads = threads;
    }

    /// Its chain.
    pub fn chain(&self) -> Chain {
        self.key.chain
    }

    /// The key of the open segment.
    pub fn key(&self) -> SegmentKey {
        self.key
    }

    /// How many rows the chain has, those of the open segment included.
    pub fn rows(&self) -> u64 {
        self.tree.size()
    }

    /// Seals the open segment if it is full, or if a row recorded at this time may not lie under
    /// its date. Call this before changing anything for that row.
    #[inline]
    pub fn make_room(&mut self, recorded_at: i64, now: Timestamp) -> Result<(), ArchiveError> {
        if recorded_at >= self.day_end || self.encoder.encoded() >= self.policy.max_size {
            return self.seal_for(time::timestamp(recorded_at), now);
        }
        // A limit below the size of a row group would otherwise never be noticed.
        if self.encoder.unencoded() >= self.policy.max_size {
            self.encoder.end_row_group()?;
        }
        Ok(())
    }

    /// Adds a record, for which room has been made.
    pub fn append(
        &mut self,
        record: &Record<'_>,
        leaf: Hash,
        now: Timestamp,
    ) -> Result<(), ArchiveError> {
        let others = record.others();
        self.open.has_others |= others.is_some();
        self.encoder.push(record, others.as_ref())?;
        self.tree.push(leaf);
        self.has_erasable |= sealtrail_keys::is_erasable(record);
        widen(&mut self.open.time_stamps, record.time_stamp);
        widen(&mut self.open.recorded, record.recorded_at);
        let (archived, rejected) = (record.kind == Kind::Event, record.kind == Kind::Rejected);
        self.count(
            Counts { archived: archived.into(), rejected: rejected.into(), ..Counts::default() },
            now,
        );
        // In the same segment as its cause, so that neither is stored without the other.
        if record.erases() && sealtrail_keys::is_erasable(record) {
            let (actor, subject) =
                (record.actor.map(str::to_owned), record.subject.map(str::to_owned));
            let data = serde_json::json!({ "reason": "the profile's rule", "event": record.id });
            self.append_system(
                &SystemRow { kind: "erasure", actor, subject, data },
                record.recorded_at,
                now,
            )?;
        }
        Ok(())
    }

    /// Asks for the open segment to be sealed soon.
    pub fn hurry(&mut self, now: Timestamp) {
        self.open.due = Some(
            self.open
                .due
                .unwrap_or(Timestamp::MAX)
                .min(now + INCIDENT_AGE.min(self.policy.max_age)),
        );
    }

    /// Adds messages that left no record.
    #[inline]
    pub fn count(&mut self, counts: Counts, now: Timestamp) {
        self.open.counts += counts;
        self.open.due.get_or_insert_with(|| now + self.policy.max_age);
    }

    /// Adds a `system` row.
    pub fn note(&mut self, row: SystemRow, now: Timestamp) -> Result<(), ArchiveError> {
        self.make_room(now.as_microsecond(), now)?;
        self.append_system(&row, now.as_microsecond(), now)?;
        self.open.system_rows.push(row);
        self.hurry(now);
        Ok(())
    }

    fn append_system(
        &mut self,
        row: &SystemRow,
        at: i64,
        now: Timestamp,
    ) -> Result<(), ArchiveError> {
        let origin = self.key.chain.to_string();
        let id = format!("{origin}-{}", self.tree.size());
        let record = Record {
            id: &id,
            kind: Kind::System,
            time_stamp: at,
            recorded_at: at,
            correlation_id: &id,
            event_type: Some(row.kind),
            actor: row.actor.as_deref(),
            subject: row.subject.as_deref(),
            agent_id: "{}",
            action_data: &row.data.to_string(),
            origin: &origin,
            position: self.tree.size() as i64,
            ..Record::default()
        };
        self.append(&record, record::leaf_hash(&record.to_body()), now)
    }

    /// Whether the open segment is old enough to seal, or its day is over. A partition also shows at
    /// once that it has a new signing key, as the old one can be revoked only then.
    pub fn is_due(&self, now: Timestamp) -> bool {
        let aged = self.open.due.is_some_and(|due| now >= due);
        let has_news = self.open.has_new_signer && matches!(self.key.chain, Chain::Partition(_));
        aged || has_news || now.as_microsecond() >= self.day_end
    }

    /// Whether the open segment accounts for anything.
    pub fn has_content(&self) -> bool {
        self.open.due.is_some()
    }

    /// The earliest `recordedAt` in the open segment.
    pub fn oldest(&self) -> Option<Timestamp> {
        self.open.recorded.map(|(oldest, _)| time::timestamp(oldest))
    }

    /// The memory that the open segment holds.
    pub fn memory(&self) -> usize {
        self.encoder.memory()
    }

    /// Frees memory by compressing the open rows, or by sealing where that would gain little.
    pub fn shrink(&mut self, now: Timestamp) -> Result<(), ArchiveError> {
        if self.encoder.memory() > 2 * self.encoder.encoded() {
            return Ok(self.encoder.end_row_group()?);
        }
        self.seal(now)
    }

    /// Seals the open segment, even an empty one.
    pub fn seal(&mut self, now: Timestamp) -> Result<(), ArchiveError> {
        self.seal_for(now, now)
    }

    /// `coming` is when the row that waits for the next segment was recorded.
    fn seal_for(&mut self, coming: Timestamp, now: Timestamp) -> Result<(), ArchiveError> {
        let (oldest, open) = (self.oldest(), std::mem::take(&mut self.open));
        let Policy { trail, lock, retention, .. } = &*self.policy;
        self.totals += open.counts;
        if self.key.chain == Chain::Import {
            self.raw.to = self.totals.total();
        }
        let date = self.key.date.max(time::day(coming.max(now)));
        let origin = self.key.chain.origin(trail);
        let latest = self.latest_with(open.time_stamps.map(|(_, latest)| latest), date);
        let summary = Summary {
            trail: trail.clone(),
            key: self.key,
            previous: self.previous,
            next: SegmentKey { sequence: self.key.sequence + 1, date, ..self.key },
            sealed_at: now,
            lock: *lock,
            retain_until: retention
                .until(open.recorded.map_or(now, |(_, newest)| time::timestamp(newest))),
            partitions: self.partitions,
            chains: self.chains.clone(),
            raw: self.raw.clone(),
            canonical: self.canonical.clone(),
            files: std::mem::take(&mut self.files),
            has_others: open.has_others,
            counts: open.counts,
            totals: self.totals,
            time_stamps: open.time_stamps,
            latest_time_stamp: latest.segments.values().copied().chain(latest.others).max(),
            dated_ahead: (!latest.segments.is_empty()).then_some(latest),
            tree_before: self.tree_before.clone(),
            tree: self.tree.clone(),
            checkpoint: Checkpoint { origin, size: self.tree.size(), root: self.tree.root() }
                .sign(&self.signer),
            signer: self.signer.public(),
            vouchers: self.signer.vouchers().to_vec(),
        };
        let footer =
            summary.footer_value().map_err(|error| ArchiveError::Encoding(error.to_string()))?;
        let mut file = self.encoder.finish(footer)?;
        let hashes = summary::sign(&mut file, &self.signer)?;
        let seal = Seal { hash: hashes.signed, summary };
        self.go_on_from(&seal, seal.summary.next);
        self.outbox.push_back(Sealed {
            file: file.into(),
            sha256: hashes.whole,
            seal,
            oldest,
            system_rows: open.system_rows,
        });
        Ok(())
    }

    /// How late the chain's times are with the open segment's, as of this day.
    fn latest_with(&self, time: Option<i64>, today: Date) -> DatedAhead {
        let DatedAhead { segments, others } = &self.latest;
        let mut ahead =
            Vec::from_iter(segments.clone().into_iter().chain(time.map(|it| (self.key, it))));
        ahead.sort_by_key(|&(_, time)| time);
        let present = ahead.partition_point(|&(_, time)| time < day_end(today) + DAY_MICROS);
        let named = ahead.split_off(present.max(ahead.len().saturating_sub(MOST_DATED_AHEAD)));
        let others = ahead.last().map(|&(_, time)| time).max(*others);
        DatedAhead { segments: named.into_iter().collect(), others }
    }

    /// The next segment to store. They must be stored in this order.
    #[inline]
    pub fn take_sealed(&mut self) -> Option<Sealed> {
        self.outbox.pop_front()
    }
}
