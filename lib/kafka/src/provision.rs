//! Makes a trail's topics.

use std::time::{Duration, Instant};

use rdkafka::admin::{
    AdminClient, AdminOptions, NewPartitions, NewTopic, TopicReplication, TopicResult,
};
use rdkafka::consumer::Consumer;
use rdkafka::error::RDKafkaErrorCode;
use sealtrail_schemas::limits;

use crate::{CALL_TIMEOUT, Kafka, KafkaFault, Logged, describe, describe_each};

const THE_BROKERS_DEFAULT: i32 = -1;
/// For a provider that refuses our own.
const SMALLER_CAPS: [usize; 4] = [8 << 20, 4 << 20, 2 << 20, 1 << 20];

/// A name and a value.
type Setting = (&'static str, String);

/// A topic that should exist.
#[derive(Clone)]
pub struct TopicPlan {
    /// Its name.
    pub name: String,
    /// The least number of partitions.
    pub partitions: u32,
    /// How long it keeps messages.
    pub retention: Duration,
    /// Whether it is the user's own, which is never made or changed.
    pub is_foreign: bool,
}

/// Makes the topics that are missing and adds the partitions that are, in the order given. It
/// changes nothing else. For each topic it says what it did.
pub fn provision(kafka: &Kafka, plans: &[TopicPlan]) -> Result<Vec<String>, KafkaFault> {
    let inspector = kafka.inspector()?;
    let names: Vec<_> = plans.iter().map(|plan| plan.name.clone()).collect();
    // Unlike a request for metadata, this says why a broker cannot be reached.
    describe_each(&inspector, &names)?;
    let cluster = inspector.fetch_metadata(None, CALL_TIMEOUT)?;
    let replicas = cluster.brokers().len().clamp(1, 3) as i32;
    let admin = kafka.admin()?;
    let options = AdminOptions::new().operation_timeout(Some(CALL_TIMEOUT));

    let mut done = Vec::new();
    for plan in plans {
        let existing = cluster.topics().iter().find(|topic| topic.name() == plan.name);
        let (what, refusal) = match existing.map(|topic| topic.partitions().len()) {
            _ if plan.is_foreign => ("is left as it is".into(), None),
            Some(partitions) if partitions >= plan.partitions as usize => ("is there".into(), None),
            Some(_) => {
                let more = NewPartitions::new(&plan.name, plan.partitions as usize);
                let results = pollster::block_on(admin.create_partitions([&more], &options))?;
                ("got more partitions".into(), refusal(results))
            }
            None => make(&admin, plan, replicas)?,
        };
        if let Some(code) = refusal {
            return Err(KafkaFault(format!(
                "cannot set up topic {}: {code}; check this Kafka user's rights, or have the topic made with {} partitions",
                plan.name, plan.partitions
            )));
        }
        done.push(what);
    }

    // Brokers learn of a new topic a moment after the controller has made it.
    let started = Instant::now();
    while let Err(fault) = describe(&inspector, &names) {
        if started.elapsed() >= CALL_TIMEOUT {
            return Err(fault);
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(done)
}

fn refusal(results: Vec<TopicResult>) -> Option<RDKafkaErrorCode> {
    let mut codes = results.into_iter().filter_map(|result| Some(result.err()?.1));
    codes.find(|&code| code != RDKafkaErrorCode::TopicAlreadyExists)
}

/// Makes a topic with as many of our settings as the provider takes, and says which it refused.
fn make(
    admin: &AdminClient<Logged>,
    plan: &TopicPlan,
    replicas: i32,
) -> Result<(String, Option<RDKafkaErrorCode>), KafkaFault> {
    let create = |replicas, settings: &[Setting], is_trial| {
        let topic =
            NewTopic::new(&plan.name, plan.partitions as i32, TopicReplication::Fixed(replicas));
        let topic = settings.iter().fold(topic, |topic, (name, value)| topic.set(name, value));
        let options =
            AdminOptions::new().operation_timeout(Some(CALL_TIMEOUT)).validate_only(is_trial);
        pollster::block_on(admin.create_topics([&topic], &options)).map(refusal)
    };
    use RDKafkaErrorCode::{
        InvalidConfig, InvalidReplicationFactor, InvalidRequest, PolicyViolation,
    };
    match create(replicas, &settings(plan, replicas), false)? {
        Some(InvalidConfig | InvalidReplicationFactor | InvalidRequest | PolicyViolation) => {}
        answer => return Ok(("was made".into(), answer)),
    }
    let (mut taken, mut refused) = (Vec::new(), Vec::new());
    let may_choose = create(replicas, &[], true)?.is_none();
    refused.extend((!may_choose).then(|| format!("{replicas} replicas")));
    let chosen = if may_choose { replicas } else { THE_BROKERS_DEFAULT };
    for (name, wanted) in settings(plan, replicas) {
        let lesser =
            SMALLER_CAPS.iter().filter(|_| name == "max.message.bytes").map(usize::to_string);
        for value in [wanted.clone()].into_iter().chain(lesser) {
            taken.push((name, value));
            if create(chosen, &taken, true)?.is_none() {
                break;
            }
            taken.pop();
        }
        refused
            .extend((!taken.contains(&(name, wanted.clone()))).then(|| format!("{name}={wanted}")));
    }
    let what = format!("was made, and the provider refused {}", refused.join(", "));
    Ok((what, create(chosen, &taken, false)?))
}

fn settings(plan: &TopicPlan, replicas: i32) -> [Setting; 7] {
    let retention = plan.retention.as_millis();
    [
        ("cleanup.policy", "delete".into()),
        ("retention.ms", retention.to_string()),
        // Kafka deletes only closed log segments, so plain text would outstay a quiet topic's retention.
        ("segment.ms", (retention / 8).max(60_000).to_string()),
        // A sender that stamps messages with an event's own time must not get them deleted unread.
        ("message.timestamp.type", "LogAppendTime".into()),
        ("max.message.bytes", limits::MESSAGE_BYTES.to_string()),
        ("min.insync.replicas", (replicas / 2 + 1).to_string()),
        ("unclean.leader.election.enable", "false".into()),
    ]
}
