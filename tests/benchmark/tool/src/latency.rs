//! How long a caller waits for `emit`, and an event for its commit, at 10,000 events a second.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer;
use rdkafka::producer::{BaseRecord, DefaultProducerContext, Producer as _, ThreadedProducer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use sealtrail_producer::{Event, Producer};
use sealtrail_schemas::canonical::Canonical;
use sealtrail_schemas::names::raw_topic;
use sealtrail_schemas::record::Record;
use serde_json::json;

use crate::{Result, floor, logins};

const INTERVAL: Duration = Duration::from_micros(100);
const WAIT: Duration = Duration::from_secs(60);
const PARTITIONS: i32 = 4;

fn events(count: usize) -> Result<Vec<Event>> {
    logins()?.take(count).map(|json| Ok(Event::from_json(&json)?)).collect()
}

/// Hands out the events in bursts of ten, a millisecond apart.
fn paced(events: &[Event]) -> impl Iterator<Item = &Event> {
    let started = Instant::now();
    events.iter().zip(0..).map(move |(event, number)| {
        if number % 10 == 0 {
            std::thread::sleep((INTERVAL * number).saturating_sub(started.elapsed()));
        }
        event
    })
}

/// The first fifth is warm-up.
fn p99(mut times: Vec<Duration>) -> f64 {
    times.drain(..times.len() / 5);
    times.sort_unstable();
    times[times.len() * 99 / 100].as_secs_f64()
}

pub fn to_committed(brokers: &str, trail: &str, topic: &str, count: usize) -> Result {
    let (events, consumer) = (events(count)?, floor::consumer(brokers)?);
    let mut ends = TopicPartitionList::new();
    for partition in 0..PARTITIONS {
        let (_, end) = consumer.fetch_watermarks(topic, partition, WAIT)?;
        ends.add_partition_offset(topic, partition, Offset::Offset(end))?;
    }
    consumer.assign(&ends)?;
    let producer = Producer::builder(brokers, trail).build()?;
    let (sent, seen) = std::thread::scope(|scope| {
        let sender = scope.spawn(|| {
            let emit = |event| Ok((Instant::now(), producer.emit(event)?).0);
            paced(&events).map(emit).collect::<Result<Vec<_>>>()
        });
        let mut seen = HashMap::with_capacity(count);
        while seen.len() < count {
            let message = floor::next(&consumer)?;
            if let Some(body) = Canonical::decode(message.payload().unwrap_or_default())?.record {
                seen.insert(Record::decode(body)?.id.to_owned(), Instant::now());
            }
        }
        Result::Ok((sender.join().map_err(|_| "the sender failed")??, seen))
    })?;
    let times = events.iter().zip(sent).map(|(event, sent)| seen[event.id()] - sent);
    println!("{}", json!(p99(times.collect())));
    Ok(())
}

pub fn of_emit(brokers: &str, trail: &str, intake_key: &str, count: usize) -> Result {
    let (events, topic) = (events(count)?, raw_topic(trail));
    let timed = |send: &dyn Fn(&Event) -> Result| {
        let time = |event| {
            let started = Instant::now();
            send(event).map(|()| started.elapsed())
        };
        paced(&events).map(time).collect::<Result<_>>().map(p99)
    };
    let ours = Producer::builder(brokers, trail).build()?;
    let sealing = Producer::builder(brokers, trail).intake_key(intake_key).build()?;
    let bare: ThreadedProducer<DefaultProducerContext> = ClientConfig::new()
        .set("bootstrap.servers", brokers)
        .set("enable.idempotence", "true")
        .set("compression.type", "lz4")
        .create()?;
    let emit = timed(&|event| Ok(ours.emit(event)?))?;
    let sealed = timed(&|event| Ok(sealing.emit(event)?))?;
    let send = timed(&|event| {
        let record = BaseRecord::to(&topic).key(event.id()).payload(event.json());
        Ok(bare.send(record).map_err(|(error, _)| error)?)
    })?;
    bare.flush(WAIT)?;
    println!("{}", json!([emit, sealed, send]));
    Ok(())
}
