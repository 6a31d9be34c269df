//! What the archiver tells its operators: metrics, log lines and alarms.

use sealtrail_kafka::Broker;
use sealtrail_schemas::alarm::Alarm;
use sealtrail_schemas::counts::Counts;
use sealtrail_schemas::names::alarms_topic;
use sealtrail_schemas::time;
use sealtrail_service::metrics;
use sealtrail_storage::Sealed;

use super::Archiving;

/// For one segment. A flood of incidents must not hold up the archive.
const MOST_ALARMS: usize = 20;
const INCIDENTS: [&str; 7] = [
    "gap",
    "bad-mac",
    "start",
    "raw-topic-replaced",
    "raw-topic-rewound",
    "canonical-topic-replaced",
    "canonical-topic-rewound",
];

/// Starts each counter at zero, so that its first rise shows.
pub(super) fn start(job: &Archiving<'_>) {
    metrics::MEMORY.with_label_values(&["budget"]).set(job.memory as i64);
    for policy in job.policies {
        metrics::count(&metrics::ARCHIVED, &policy.trail, Counts::default());
        for kind in INCIDENTS {
            metrics::INCIDENTS.with_label_values(&[&policy.trail, kind]).inc_by(0);
        }
    }
}

/// One thread's part of the memory that is told as used.
#[derive(Default)]
pub(super) struct MemoryShare(i64);

impl MemoryShare {
    pub fn set(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.0, bytes as i64);
        metrics::MEMORY.with_label_values(&["used"]).add(self.0 - before);
    }
}

impl Drop for MemoryShare {
    fn drop(&mut self) {
        self.set(0);
    }
}

pub(super) fn stored(sealed: &Sealed) {
    let summary = &sealed.seal.summary;
    let trail = summary.trail.as_str();
    tracing::info!(trail, segment = %summary.key, rows = summary.rows(), bytes = sealed.file.len(), "stored");
    metrics::count(&metrics::ARCHIVED, trail, summary.counts);
    metrics::UPLOADED_BYTES.with_label_values(&[trail]).inc_by(sealed.file.len() as u64);
    if let Some(oldest) = sealed.oldest {
        let waited = jiff::Timestamp::now().duration_since(oldest);
        metrics::TIME_TO_LOCK.with_label_values(&[trail]).observe(waited.as_secs_f64());
    }
    for row in &sealed.system_rows {
        tracing::error!(trail, incident = row.kind, details = %row.data, "recorded an incident");
        metrics::INCIDENTS.with_label_values(&[trail, row.kind]).inc();
    }
}

/// Archiving goes on even if they cannot be sent: the rows, the log and the metrics still tell.
pub(super) fn sound_alarms(broker: &mut impl Broker, sealed: &Sealed) {
    let summary = &sealed.seal.summary;
    for row in sealed.system_rows.iter().take(MOST_ALARMS) {
        let alarm = serde_json::json!(Alarm {
            id: format!("{}/{}/{}", summary.trail, row.kind, row.data),
            rule: row.kind.to_owned(),
            trail: summary.trail.clone(),
            time: time::format(summary.sealed_at.as_microsecond()),
            count: 1,
            details: row.data.clone(),
        });
        if let Err(fault) = broker.announce(&alarms_topic(&summary.trail), &alarm.to_string()) {
            return tracing::error!("an alarm was not raised: {fault}");
        }
    }
}
