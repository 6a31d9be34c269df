//! Every record that has been sent and is not archived yet, for a decision that may miss none.

use std::time::{Duration, Instant};

use sealtrail_kafka::{Delivered, Kafka, KafkaFault, Rereader, bounds, describe};
use sealtrail_keys::{MacError, MacKeys};
use sealtrail_reader::ReadingKeys;
use sealtrail_schemas::canonical::{Canonical, TopicId};
use sealtrail_schemas::names::{Chain, canonical_topic};
use sealtrail_schemas::record::Record;
use sealtrail_storage::store::StoreError;

use crate::{Pipeline, Reach, Result, refuse};

/// How long the assembler gets to catch up with what has been sent.
const PATIENCE: Duration = Duration::from_secs(15);

/// What is still in Kafka.
pub struct Topics<'a> {
    /// The cluster.
    pub kafka: &'a Kafka,
    /// The trail's raw topic.
    pub raw: &'a str,
    /// The archive, and the keys that tell a forged message.
    pub keys: &'a ReadingKeys,
}

impl Pipeline for Topics<'_> {
    /// Reads from each partition's head up to the end that the raw or the canonical topic has now.
    fn underway(
        &self,
        trail: &str,
        reach: Reach,
        visit: &mut dyn FnMut(&Record<'_>),
    ) -> Result<()> {
        let Self { kafka, raw, keys: ReadingKeys { archive, keyring, .. } } = self;
        let fault = |fault: KafkaFault| {
            StoreError::Failed(format!("cannot see what is still in Kafka: {fault}"))
        };
        let (raw, canonical) = (raw.to_string(), canonical_topic(trail));
        let inspector = kafka.inspector().map_err(fault)?;
        let facts = describe(&inspector, &[raw.clone(), canonical.clone()]).map_err(fault)?;
        let (raw_facts, canonical_facts) = (facts[0], facts[1]);
        let (rereader, macs) =
            (Rereader::new(kafka, "reader").map_err(fault)?, MacKeys::new(keyring, trail)?);
        let started = Instant::now();
        for number in 0..raw_facts.partitions {
            let sent = bounds(&inspector, &raw, number).map_err(fault)?;
            let head = archive.end(trail, Chain::Partition(number))?.head.map(|head| head.summary);
            // The newest branch of the raw topic, and how far that is assembled.
            let extent = |topic: TopicId, to| Some((topic.branch_of(raw_facts.id)?, to));
            let mut reached = head.as_ref().and_then(|it| extent(it.raw.topic, it.raw.to));
            let mut next = 0;
            if let Some(head) =
                head.map(|it| it.canonical).filter(|it| it.topic == canonical_facts.id)
            {
                let held = bounds(&inspector, &canonical, number).map_err(fault)?;
                next = rereader
                    .resume(&canonical, number, held, head.resume, head.last)
                    .map_err(fault)?;
            }
            loop {
                let held = bounds(&inspector, &canonical, number).map_err(fault)?;
                let take = |message: &dyn Delivered| {
                    let Ok(message) = Canonical::decode(message.payload()) else { return Ok(()) };
                    match macs.check(number, &message) {
                        Err(MacError::Forged) => return Ok(()),
                        checked => checked.map_err(|error| KafkaFault(error.to_string()))?,
                    };
                    reached = reached.max(extent(message.coverage.topic, message.coverage.to));
                    message
                        .record
                        .and_then(|body| Record::decode(body).ok())
                        .iter()
                        .for_each(&mut *visit);
                    Ok(())
                };
                if !rereader
                    .read(&canonical, number, next.max(held.start)..held.end, take)
                    .map_err(fault)?
                {
                    return refuse(format!(
                        "{canonical} has a batch that cannot be unpacked; try again once later events are archived"
                    ));
                }
                if reach == Reach::Assembled {
                    break;
                }
                next = held.end;
                let assembled = reached.map_or(0, |(_, to)| to).max(sent.start);
                // Offsets beyond the log's end were assembled before it went back.
                if (sent.end..=bounds(&inspector, &raw, number).map_err(fault)?.end)
                    .contains(&assembled)
                {
                    break;
                }
                if started.elapsed() > PATIENCE {
                    let waiting = sent.end.abs_diff(assembled);
                    return refuse(format!(
                        "{waiting} messages in {raw} are not assembled yet; let the assembler catch up"
                    ));
                }
                std::thread::sleep(Duration::from_millis(200));
            }
        }
        Ok(())
    }
}
