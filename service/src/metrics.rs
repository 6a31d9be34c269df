//! Every metric. Labels hold only names from the settings and words of our own.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::{GaugeVec, HistogramOpts, HistogramVec, IntCounterVec, IntGaugeVec, Opts};
use sealtrail_schemas::summary::Counts;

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
    LAG: IntGaugeVec = "sealtrail_lag_messages", ["service", "trail"],
        "Offsets that this replica has yet to read.";
    STALLED: IntGaugeVec = "sealtrail_stalled", ["service"],
        "1 while something that the service needs is failing.";
    MEMORY: IntGaugeVec = "sealtrail_archiver_memory_bytes", ["kind"],
        "What open segments use, and their budget.";
    OLDEST_UNARCHIVED: GaugeVec = "sealtrail_oldest_unarchived_age_seconds", ["trail"],
        "Time since the oldest record in an open segment was assembled.";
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
