//! Looks over a Kafka cluster and a trail's topics, and says how to mend what is wrong.

use std::collections::HashMap;

use rdkafka::admin::{AdminClient, AdminOptions, ResourceSpecifier};
use rdkafka::consumer::Consumer;
use sealtrail_schemas::canonical::TopicId;
use sealtrail_schemas::checkup::{Finding, Grade};
use sealtrail_schemas::limits;

use crate::{CALL_TIMEOUT, Kafka, KafkaFault, Logged, TopicPlan, describe_each};

/// A topic as it is.
struct Topic {
    id: TopicId,
    partitions: usize,
    replicas: usize,
    settings: HashMap<String, String>,
}

impl Topic {
    fn text(&self, name: &str) -> &str {
        self.settings.get(name).map_or("", String::as_str)
    }

    /// Kafka writes -1 for no limit.
    fn number(&self, name: &str) -> u64 {
        self.text(name).parse().unwrap_or(u64::MAX)
    }

    fn findings(&self, plan: &TopicPlan, brokers: usize) -> Vec<Finding> {
        use Grade::{Failure, Warning};
        let (replicas, in_sync, size) =
            (self.replicas as u64, self.number("min.insync.replicas"), limits::MESSAGE_BYTES);
        let few = if brokers > 1 { Failure } else { Warning };
        let checks = [
            (!plan.is_foreign && self.partitions < plan.partitions as usize, Failure, format!("has {} partitions of {}; run `sealtrail init`", self.partitions, plan.partitions)),
            (replicas < 2, few, "has one replica, so one lost disk loses events; reassign it to three brokers".into()),
            (replicas > 1 && in_sync < 2, Failure, "acknowledges what only one replica has; set min.insync.replicas=2".into()),
            (replicas > 1 && in_sync == replicas, Warning, "will not survive the loss of one broker, as it takes no writes without all its replicas; reassign it to three brokers".into()),
            (in_sync > replicas, Failure, format!("wants more in-sync replicas than it has; set min.insync.replicas={}", replicas / 2 + 1)),
            (self.text("cleanup.policy") != "delete", Failure, "is compacted, which drops events; set cleanup.policy=delete".into()),
            (self.text("unclean.leader.election.enable") == "true", Failure, "can lose acknowledged messages; set unclean.leader.election.enable=false".into()),
            (!plan.is_foreign && self.number("max.message.bytes") < size as u64, if self.number("max.message.bytes") <= 1_000_000 { Failure } else { Warning }, format!("refuses large events: {}; set max.message.bytes={size} if your provider allows it", cap_meaning(self.number("max.message.bytes")))),
            (self.number("retention.bytes") != u64::MAX, Warning, "deletes by size, read or not; set retention.bytes=-1".into()),
            (
                u128::from(self.number("retention.ms")) != plan.retention.as_millis(),
                Warning,
                format!("has another retention than the settings; set retention.ms={}, or change them", plan.retention.as_millis()),
            ),
            (self.text("message.timestamp.type") != "LogAppendTime", Warning, "lets a sender's old timestamps delete unread messages; set message.timestamp.type=LogAppendTime".into()),
        ];
        let failed = checks.into_iter().filter(|(is_wrong, ..)| *is_wrong);
        failed
            .map(|(_, grade, text)| Finding::new(grade, format!("topic {} {text}", plan.name)))
            .collect()
    }
}

/// What a cap on a topic's messages means for events.
fn cap_meaning(cap: u64) -> String {
    let (whole, sealed) = (cap >> 10, cap >> 11);
    format!(
        "no message may exceed {whole} KiB, and sealing can double an event, so keep events under {sealed} KiB"
    )
}

/// Nothing if this user may not read them.
fn settings_of(
    admin: &AdminClient<Logged>,
    topic: &str,
) -> Result<HashMap<String, String>, KafkaFault> {
    let options = AdminOptions::new().request_timeout(Some(CALL_TIMEOUT));
    let answer =
        pollster::block_on(admin.describe_configs([&ResourceSpecifier::Topic(topic)], &options))?;
    let entries = answer.into_iter().flatten().flat_map(|resource| resource.entries);
    Ok(entries.filter_map(|entry| Some((entry.name, entry.value?))).collect())
}

/// Checks the brokers and each trail's topics, of which the canonical and the raw one come first.
pub fn check_kafka(kafka: &Kafka, trails: &[Vec<TopicPlan>]) -> Result<Vec<Finding>, KafkaFault> {
    let inspector = kafka.inspector()?;
    let names: Vec<_> = trails.iter().flatten().map(|plan| plan.name.clone()).collect();
    let mut described = describe_each(&inspector, &names)?.into_iter();
    let cluster = inspector.fetch_metadata(None, CALL_TIMEOUT)?;
    let admin = kafka.admin()?;
    let mut findings = vec![Finding::new(
        Grade::Fine,
        format!("Kafka answers, with {} brokers", cluster.brokers().len()),
    )];
    for plans in trails {
        let mut topics = Vec::new();
        for (plan, facts) in plans.iter().zip(&mut described) {
            let read = facts.and_then(|facts| {
                let partitions = cluster
                    .topics()
                    .iter()
                    .filter(|topic| topic.name() == plan.name)
                    .flat_map(|topic| topic.partitions());
                let settings = settings_of(&admin, &plan.name)?;
                if settings.is_empty() {
                    return Err(KafkaFault(format!(
                        "this Kafka user may not read the settings of {}; use that of `init`",
                        plan.name
                    )));
                }
                let replicas =
                    partitions.map(|partition| partition.replicas().len()).min().unwrap_or(0);
                Ok(Topic {
                    id: facts.id,
                    partitions: facts.partitions as usize,
                    replicas,
                    settings,
                })
            });
            let found = read.as_ref().map_or_else(
                |fault| vec![Finding::new(Grade::Failure, fault)],
                |topic| topic.findings(plan, cluster.brokers().len()),
            );
            findings.extend(found.is_empty().then(|| {
                Finding::new(Grade::Fine, format!("topic {} is as it should be", plan.name))
            }));
            findings.extend(found);
            topics.push(read.ok());
        }
        if let [Some(canonical), Some(raw), ..] = &topics[..] {
            let [canonical_name, raw_name] = [0, 1].map(|index| &plans[index].name);
            findings
                .push(Finding::new(Grade::Fine, format!("topic {raw_name} has the id {}", raw.id)));
            if canonical.partitions < raw.partitions {
                let text = format!(
                    "topic {canonical_name} has fewer partitions than {raw_name}; set partitions = {} and run `sealtrail init`",
                    raw.partitions
                );
                findings.push(Finding::new(Grade::Failure, text));
            }
            if canonical.number("retention.ms") < raw.number("retention.ms") {
                findings.push(Finding::new(Grade::Warning, format!("topic {canonical_name} keeps messages for less long than {raw_name}; raise its retention.ms")));
            }
        }
    }
    Ok(findings)
}
