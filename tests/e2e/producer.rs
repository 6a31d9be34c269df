//! The library that services link.

use std::time::Duration;

use sealtrail_producer::{Error, Event, Producer};
use serde_json::json;

use crate::support::*;

fn transfer() -> Event {
    let builder = Event::builder("transfer").agent("id", "clerk-1").data("amount", 250);
    builder.subject(SECRET).masked("card", "4000000000001234").build().unwrap()
}

#[test]
#[ignore = "needs tests/run"]
fn a_confirmed_event_is_in_kafka_a_repeat_counts_once_and_drop_flushes() {
    let site = Site::local("mule").on_kafka(4).ready();
    let producer = Producer::builder(site.brokers(), &site.trail)
        .property("linger.ms", "300")
        .build()
        .unwrap();
    let trace = "0af7651916cd43dd8448eb211c80319c";
    let event = transfer().with_traceparent(&format!("00-{trace}-b7ad6b7169203331-01"));
    producer.emit_confirmed(&event).wait().unwrap();
    assert!(contains(&site.dump("raw", "%s"), event.id()));
    (0..5).for_each(|_| producer.emit(&event).unwrap());
    drop(producer);

    let _services = site.services();
    site.await_accounted(6);
    assert_eq!(site.verified(), [1, 0, 0, 5]);
    let row = &site.query(&format!("--reveal --subject {SECRET}"))[0];
    assert_eq!([&row["id"], &row["correlationID"], &row["actor"]], [event.id(), trace, "clerk-1"]);
    assert_eq!(row["actionData"], json!({"action": "transfer", "amount": 250}));
    assert_eq!(row["envelope"]["masked"], json!({"card": "****1234"}));
}

#[test]
fn without_a_broker_the_caller_sees_overflow_and_no_confirmation() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let builder = Producer::builder(&silent.local_addr().unwrap().to_string(), "t");
    let producer = builder.queue_capacity(3).timeout(Duration::from_millis(50)).build().unwrap();
    assert_eq!(producer.emit_confirmed(&transfer()).wait(), Err(Error::Unconfirmed));
    assert_eq!([(); 3].map(|()| producer.emit(&transfer())), [Ok(()), Ok(()), Err(Error::Full)]);
    assert_eq!(producer.flush(), Err(Error::Unconfirmed));
}

#[test]
fn mistakes_fail_in_the_caller_and_show_no_value() {
    let weakened = Producer::builder("127.0.0.1:1", "t").property("acks", "1").build();
    assert!(matches!(weakened, Err(Error::Settings(_))));
    assert!(matches!(Event::builder("x").build(), Err(Error::Invalid(_))));
    let error = Event::from_json(&format!("{{\"{SECRET}\"")).unwrap_err();
    assert!(!format!("{error} {error:?} {:?}", transfer()).contains(SECRET));
}
