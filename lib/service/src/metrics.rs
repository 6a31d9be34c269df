//! Every metric. Labels hold only names from the settings and words of our own.

use std::collections::{BTreeMap, HashMap};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::thread::ThreadId;

use jiff::Timestamp;
use prometheus::core::Collector;
use prometheus::{GaugeVec, HistogramOpts, HistogramVec, IntCounterVec, IntGaugeVec, Opts};
use sealtrail_schemas::counts::Counts;

use crate::Now;

fn registered<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    let metric =
        metric.and_then(|metric| prometheus::register(Box::new(metric.clone())).map(|()| metric));
    metric.expect("the metrics below have valid and distinct names")
}

macro_rules! metrics {
    ($($item:ident: $kind:ty = $name:literal, $labels:expr, $help:literal;)*) => {$(
        #[doc = $help]
        pub static $item: LazyLock<$kind> =
            LazyLock::new(|| registered(<$kind>::new(Opts::new($name, $help), &$labels)));
    )*};
}

metrics! {
    ASSEMBLED: IntCounterVec = "sealtrail_assembled_total", ["trail", "fate"],
        "Raw messages whose fate the assembler has committed.";
    ARCHIVED: IntCounterVec = "sealtrail_archived_total", ["trail", "fate"],
        "Raw messages that a stored segment accounts for.";
    TRANSACTIONS: IntCounterVec = "sealtrail_transactions_total", ["result"],
        "Kafka transactions of the assembler.";
    UPLOADS: IntCounterVec = "sealtrail_uploads_total", ["result"],
        "Attempts to store a segment.";
    UPLOADED_BYTES: IntCounterVec = "sealtrail_uploaded_bytes_total", ["trail"],
        "Bytes of stored segments.";
    INCIDENTS: IntCounterVec = "sealtrail_incidents_total", ["trail", "type"],
        "Gaps, refused canonical messages and replaced topics that the archiver recorded.";
    LAG: IntGaugeVec = "sealtrail_lag_messages", ["role", "trail"],
        "Offsets that this replica has yet to read.";
    STALLED: IntGaugeVec = "sealtrail_stalled", ["role"],
        "1 while something that the service needs is failing.";
    MEMORY: IntGaugeVec = "sealtrail_archiver_memory_bytes", ["kind"],
        "What open segments use, and their budget.";
    OLDEST_UNARCHIVED: GaugeVec = "sealtrail_oldest_unarchived_age_seconds", ["role", "trail"],
        "How long the oldest message that this replica still owes has been in its topic.";
    INGEST_REQUESTS: IntCounterVec = "sealtrail_ingest_requests_total", ["trail", "caller", "status"],
        "Requests that `ingest` has answered.";
    INGESTED: IntCounterVec = "sealtrail_ingested_total", ["trail", "caller"],
        "Events that `ingest` has seen Kafka confirm.";
    ANCHOR_AGE: GaugeVec = "sealtrail_anchor_age_seconds", ["party"],
        "The age of the last round of the anchors that this party has answered, or with no party, of the last.";
    RETENTION: IntGaugeVec = "sealtrail_topic_retention_seconds", ["role", "trail"],
        "The retention of the topic that this role reads, as the settings have it.";
}

/// For each segment, the time from the assembly of its oldest record until it was stored.
pub static TIME_TO_LOCK: LazyLock<HistogramVec> = LazyLock::new(|| {
    let help =
        "For each segment, the time from the assembly of its oldest record until it was stored.";
    let buckets = vec![1.0, 5.0, 15.0, 60.0, 150.0, 330.0, 600.0, 1800.0, 3600.0, 21_600.0];
    registered(HistogramVec::new(
        HistogramOpts::new("sealtrail_time_to_lock_seconds", help).buckets(buckets),
        &["trail"],
    ))
});

/// Adds the four counts of a trail to a metric.
pub fn count(metric: &IntCounterVec, trail: &str, counts: Counts) {
    let Counts { archived, rejected, filtered, duplicate } = counts;
    let fates = [
        ("archived", archived),
        ("rejected", rejected),
        ("filtered", filtered),
        ("duplicate", duplicate),
    ];
    for (fate, count) in fates {
        metric.with_label_values(&[trail, fate]).inc_by(count);
    }
}

/// Ages are worked out at each scrape, so that they go on growing while a loop is stalled.
static OWED_SINCE: Mutex<BTreeMap<[String; 2], Timestamp>> = Mutex::new(BTreeMap::new());

/// Notes when the oldest message that a role still owes reached its topic.
pub fn owed_since(role: &str, trail: &str, time: Timestamp) {
    OWED_SINCE
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .insert([role, trail].map(str::to_owned), time);
}

static ANCHORED: Mutex<BTreeMap<String, Timestamp>> = Mutex::new(BTreeMap::new());

/// Notes the time of the last round that a party has answered.
pub fn anchored(party: &str, time: Timestamp) {
    ANCHORED.lock().unwrap_or_else(PoisonError::into_inner).insert(party.to_owned(), time);
}

/// How far a role is behind on some partitions.
#[derive(Debug, Clone, Copy)]
pub struct Backlog {
    /// The offsets that it has yet to read.
    pub messages: u64,
    /// When the oldest message that it owes reached the topic. `None` if that is not known.
    pub since: Option<Timestamp>,
}

impl Backlog {
    /// That of a partition which is not being read.
    pub const UNKNOWN: Self = Self { messages: 0, since: None };

    /// Nothing is owed.
    pub fn none(now: Now) -> Self {
        Self { messages: 0, since: Some(now.wall) }
    }

    /// Sets this thread's share of a trail's metrics. Where the time is not known, the last one stands and ages.
    pub fn report(self, role: &str, trail: &str) {
        static REPORTS: Mutex<BTreeMap<[String; 2], HashMap<ThreadId, Backlog>>> =
            Mutex::new(BTreeMap::new());
        let (mut reports, labels) = (
            REPORTS.lock().unwrap_or_else(PoisonError::into_inner),
            [role, trail].map(str::to_owned),
        );
        let standing =
            OWED_SINCE.lock().unwrap_or_else(PoisonError::into_inner).get(&labels).copied();
        let shares = reports.entry(labels).or_default();
        let own =
            shares.entry(std::thread::current().id()).or_insert(Self { since: standing, ..self });
        *own = Self { since: self.since.or(own.since), ..self };
        let messages: u64 = shares.values().map(|share| share.messages).sum();
        LAG.with_label_values(&[role, trail]).set(messages as i64);
        let oldest = shares.values().filter_map(|share| share.since).min();
        oldest.into_iter().for_each(|since| owed_since(role, trail, since));
    }
}

impl std::ops::AddAssign for Backlog {
    fn add_assign(&mut self, other: Self) {
        (self.messages, self.since) = (self.messages + other.messages, self.since.min(other.since));
    }
}

/// Every metric, in Prometheus's text format.
pub fn scrape() -> String {
    let age = |since: &Timestamp| Timestamp::now().duration_since(*since).as_secs_f64().max(0.0);
    for (labels, since) in &*OWED_SINCE.lock().unwrap_or_else(PoisonError::into_inner) {
        OLDEST_UNARCHIVED.with_label_values(labels).set(age(since));
    }
    for (party, since) in &*ANCHORED.lock().unwrap_or_else(PoisonError::into_inner) {
        ANCHOR_AGE.with_label_values(&[party]).set(age(since));
    }
    prometheus::TextEncoder::new().encode_to_string(&prometheus::gather()).unwrap_or_default()
}
