//! Topic ids and cached watermarks. librdkafka has them, and its Rust wrapper has no call for them.
#![expect(unsafe_code, reason = "calls librdkafka")]

use std::ffi::{CStr, CString};
use std::time::{Duration, Instant};

use rdkafka::ClientContext;
use rdkafka::bindings as ffi;
use rdkafka::client::Client;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::RDKafkaErrorCode;
use sealtrail_schemas::canonical::TopicId;

use crate::{CALL_TIMEOUT, Kafka, KafkaFault, Logged};

const REFUSED: &str = "Kafka refused the connection";

/// What a broker says of a topic.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct TopicFacts {
    /// Changes when the topic is deleted and made again.
    pub id: TopicId,
    /// How many partitions it has.
    pub partitions: u32,
}

/// A librdkafka object and the function that frees it.
struct Owned<T>(*mut T, unsafe extern "C" fn(*mut T));

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        if !self.0.is_null() {
            // SAFETY: each `Owned` is made from a constructor's result and its own destructor.
            unsafe { self.1(self.0) }
        }
    }
}

/// Fails only if a broker turns our credentials down, which no waiting will cure.
pub fn check_login(kafka: &Kafka, topics: &[String]) -> Result<(), KafkaFault> {
    match describe(&kafka.inspector()?, topics) {
        Err(fault) if fault.0.starts_with(REFUSED) => Err(fault),
        _ => Ok(()),
    }
}

/// Asks a broker, not the client's cache. The answers are in the order of `topics`.
pub fn describe(
    client: &BaseConsumer<Logged>,
    topics: &[String],
) -> Result<Vec<TopicFacts>, KafkaFault> {
    describe_each(client, topics)?.into_iter().collect()
}

/// Like [`describe`], but one topic that cannot be used does not fail the others.
pub fn describe_each(
    client: &BaseConsumer<Logged>,
    topics: &[String],
) -> Result<Vec<Result<TopicFacts, KafkaFault>>, KafkaFault> {
    read_answer(&ask(client, topics)?, topics)
}

/// A broker's answer, whatever it says of the topics.
fn ask(
    client: &BaseConsumer<Logged>,
    topics: &[String],
) -> Result<Owned<ffi::rd_kafka_event_t>, KafkaFault> {
    let names: Vec<_> =
        topics.iter().filter_map(|topic| CString::new(topic.as_str()).ok()).collect();
    let mut pointers: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();
    let handle = client.client().native_ptr();
    // SAFETY: `handle` lives as long as `client`. The names outlive the call, which copies them.
    // Null options are allowed. Destroying the queue early only discards the answer.
    let queue = unsafe {
        let collection = Owned(
            ffi::rd_kafka_TopicCollection_of_topic_names(pointers.as_mut_ptr(), pointers.len()),
            ffi::rd_kafka_TopicCollection_destroy,
        );
        let queue = Owned(ffi::rd_kafka_queue_new(handle), ffi::rd_kafka_queue_destroy);
        ffi::rd_kafka_DescribeTopics(handle, collection.0, std::ptr::null(), queue.0);
        queue
    };
    let (started, mut complaint) = (Instant::now(), "no answer".to_owned());
    while started.elapsed() < CALL_TIMEOUT {
        // SAFETY: the queue is alive, and an event that it gives is ours to destroy.
        let event =
            Owned(unsafe { ffi::rd_kafka_queue_poll(queue.0, 100) }, ffi::rd_kafka_event_destroy);
        while client.poll(Duration::ZERO).is_some() {}
        let last = client.context().complaint();
        if !event.0.is_null() {
            return Ok(event);
        }
        match last {
            Some((RDKafkaErrorCode::Authentication | RDKafkaErrorCode::SSL, reason)) => {
                let remedy = "check the sasl.* and ssl.* properties under [kafka]";
                return Err(KafkaFault(format!("{REFUSED}: {reason}; {remedy}")));
            }
            Some((_, reason)) => complaint = reason,
            None => {}
        }
    }
    Err(KafkaFault(format!(
        "cannot reach Kafka: {complaint}; check \"bootstrap.servers\" under [kafka]"
    )))
}

fn read_answer(
    event: &Owned<ffi::rd_kafka_event_t>,
    topics: &[String],
) -> Result<Vec<Result<TopicFacts, KafkaFault>>, KafkaFault> {
    // SAFETY: the event answers DescribeTopics. All pointers taken from it live until it is
    // destroyed, and `descriptions` has `count` entries.
    unsafe {
        if RDKafkaErrorCode::from(ffi::rd_kafka_event_error(event.0)) != RDKafkaErrorCode::NoError {
            let reason =
                CStr::from_ptr(ffi::rd_kafka_event_error_string(event.0)).to_string_lossy();
            return Err(KafkaFault(format!("cannot describe the topics: {reason}")));
        }
        let mut count = 0;
        let result = ffi::rd_kafka_event_DescribeTopics_result(event.0);
        let descriptions = ffi::rd_kafka_DescribeTopics_result_topics(result, &mut count);
        let facts_of = |topic: &String| {
            let mut all = (0..count).map(|index| *descriptions.add(index));
            let found = all.find(|&one| {
                CStr::from_ptr(ffi::rd_kafka_TopicDescription_name(one)).to_bytes()
                    == topic.as_bytes()
            });
            let found =
                found.ok_or_else(|| unusable(topic, RDKafkaErrorCode::UnknownTopicOrPartition))?;
            let error = ffi::rd_kafka_TopicDescription_error(found);
            if !error.is_null() {
                return Err(unusable(topic, ffi::rd_kafka_error_code(error).into()));
            }
            let id = ffi::rd_kafka_TopicDescription_topic_id(found);
            let high = i128::from(ffi::rd_kafka_Uuid_most_significant_bits(id)) << 64;
            let low = i128::from(ffi::rd_kafka_Uuid_least_significant_bits(id) as u64);
            let mut partitions = 0;
            ffi::rd_kafka_TopicDescription_partitions(found, &mut partitions);
            Ok(TopicFacts {
                id: TopicId((high | low).to_be_bytes()),
                partitions: partitions as u32,
            })
        };
        Ok(topics.iter().map(facts_of).collect())
    }
}

fn unusable(topic: &str, code: RDKafkaErrorCode) -> KafkaFault {
    KafkaFault(match code {
        RDKafkaErrorCode::UnknownTopicOrPartition => {
            format!("topic {topic} does not exist; run `sealtrail init`")
        }
        RDKafkaErrorCode::TopicAuthorizationFailed => {
            format!("this Kafka user may not use topic {topic}; grant it the documented ACLs")
        }
        _ => format!("topic {topic} cannot be used: {code}"),
    })
}

/// The end of a partition as its last fetch showed it, or a negative number. It asks no broker.
pub(crate) fn known_end(client: &Client<impl ClientContext>, topic: &str, partition: u32) -> i64 {
    let (topic, mut low, mut high) = (CString::new(topic).unwrap_or_default(), -1, -1);
    // SAFETY: the handle lives as long as `client`, and the other pointers outlive the call.
    unsafe {
        ffi::rd_kafka_get_watermark_offsets(
            client.native_ptr(),
            topic.as_ptr(),
            partition as i32,
            &mut low,
            &mut high,
        );
    }
    high
}
