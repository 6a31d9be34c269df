//! What the archive says of a trail's raw topic: whether events were left on an earlier one, and whether
//! another trail reads it too. For `init` and `doctor`.

use sealtrail_kafka::{bounds, describe_each};
use sealtrail_reader::Archive;
use sealtrail_schemas::canonical::TopicId;
use sealtrail_schemas::checkup::{Finding, Grade};
use sealtrail_schemas::names::{Chain, raw_topic};

use crate::failure::Outcome;
use crate::settings::Settings;

pub fn check(settings: &Settings) -> Outcome<Vec<Finding>> {
    let with_own = settings.trails.values().filter(|trail| trail.topic != raw_topic(&trail.name));
    let mut findings = Vec::new();
    for trail in with_own.filter(|_| settings.has_kafka()) {
        let (inspector, archive) = (settings.kafka()?.inspector()?, settings.archive()?.0);
        let (name, own, usual) = (&trail.name, &trail.topic, raw_topic(&trail.name));
        let facts = describe_each(&inspector, &[own.clone(), usual.clone()])?;
        if let Some(Ok(facts)) = facts.first() {
            for other in archive.trails()?.into_iter().filter(|other| other != name) {
                if !settings.trails.contains_key(&other) && reads(&archive, &other, facts.id)? {
                    findings.push(format!(
                        "the trail {other} has read {own} too; if it still does with this services.group, each gets only some of the events, so give {name} another group"
                    ));
                }
            }
        }
        if let Some(Ok(facts)) = facts.get(1) {
            let mut unread = 0;
            for number in 0..facts.partitions {
                let (held, head) = (
                    bounds(&inspector, &usual, number)?,
                    archive.head(name, Chain::Partition(number))?,
                );
                let reached = head.and_then(|head| head.summary.raw.reached(facts.id));
                unread += held.end.saturating_sub(reached.unwrap_or(0).max(held.start));
            }
            findings.extend((unread > 0).then(|| format!(
                "{usual} has up to {unread} messages that are not archived, and {name} now reads {own}; stop their senders, and run the services without `topic` until they are"
            )));
        }
    }
    Ok(findings.into_iter().map(|text| Finding::new(Grade::Warning, text)).collect())
}

/// Whether the last records of any of a trail's partitions came from this topic.
fn reads(archive: &Archive, trail: &str, topic: TopicId) -> Outcome<bool> {
    for chain in archive.chains(trail)?.into_iter().filter(|it| matches!(it, Chain::Partition(_))) {
        if archive.head(trail, chain)?.is_some_and(|it| it.summary.raw.topic.stem() == topic.stem())
        {
            return Ok(true);
        }
    }
    Ok(false)
}
