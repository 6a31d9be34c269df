//! The main job, through real Kafka into a locked bucket.

use std::collections::BTreeSet;

use jiff::{Timestamp, ToSpan, tz::TimeZone};
use sealtrail_producer::{Event, Producer};
use serde_json::json;

use crate::support::*;

#[test]
#[ignore = "needs tests/run"]
fn every_event_is_archived_once_while_the_services_are_killed() {
    const ROUNDS: usize = 8;
    const EVENTS: usize = 100_000;
    let site = Site::locked("mule").on_kafka(4).with("archive.max_size = '256KiB'").ready();
    let producer = Producer::builder(site.brokers(), &site.trail).build().unwrap();
    let (mut assemblers, mut archivers) =
        (["assemble"; 2].map(|name| site.start(name)), ["archive"; 2].map(|name| site.start(name)));

    // Each round kills one replica of each service in the midst of work: four kills a replica.
    for round in 0..ROUNDS {
        let victim = round % 2;
        assemblers[victim].await_log("assembling");
        archivers[victim].await_log("archiving");
        let [start, middle, end] = [0, 1, 2].map(|half| (2 * round + half) * EVENTS / ROUNDS / 2);
        (start..middle)
            .for_each(|number| producer.emit(&Event::from_value(&event(number)).unwrap()).unwrap());
        site.kcat("raw", events(middle..end));
        std::thread::sleep(std::time::Duration::from_millis(fastrand::u64(..200)));
        assemblers[victim] = site.start("assemble");
        archivers[victim] = site.start("archive");
    }
    producer.flush().unwrap();
    site.await_accounted(EVENTS as u64);
    assemblers.into_iter().chain(archivers).for_each(Running::stop);

    assert_eq!(site.verified(), [EVENTS as u64, 0, 0, 0]);
    site.assert_each_once(EVENTS);
    site.assert_not_leaked(SECRET);
    assert!(site.revealed().into_iter().eq((0..EVENTS).map(event)));

    assert!(!contains(&site.dump("canonical", "%k %h %s"), SECRET));
    site.write("canonical", site.dump("canonical", "%R%s"));
    let messages = peer(&["avro", site.path("canonical").to_str().unwrap()]);
    let ids: Vec<_> =
        messages.iter().filter_map(|message| message["record"]["id"].as_str()).collect();
    assert_eq!((ids.len(), ids.iter().collect::<BTreeSet<_>>().len()), (EVENTS, EVENTS));
}

#[test]
#[ignore = "needs tests/run"]
fn each_message_meets_one_of_four_fates_across_a_restart() {
    let site =
        Site::local("mule").on_kafka(2).with("trails.TRAIL.excluded_events = ['ping']").ready();
    let with = |key: &str, value: &str, number| {
        let mut event = event(number);
        event[key] = json!(value);
        event
    };
    let (first, changed, ping) =
        (with("id", "e1", 0), with("id", "e1", 1), with("type", "ping", 2));
    let [assembler, _archiver] = site.services();
    site.send(lines([&first, &first, &ping, &ping, &ping]) + &format!("{{\"{SECRET}\": cut"))
        .exits(1)
        .says("standard input:6");
    site.await_accounted(6);
    drop(assembler);

    let _assembler = site.start("assemble");
    site.send(format!("{first:#}\n{changed}")).ok();
    site.await_accounted(8);
    assert_eq!(site.verified(), [2, 1, 3, 2]);
    assert_eq!(site.revealed(), [first, changed]);
    assert_eq!(
        site.query("--kind rejected --reveal")[0]["secure"]["$"],
        format!("{{\"{SECRET}\": cut")
    );
    site.assert_not_leaked(SECRET);
}

#[test]
#[ignore = "needs tests/run"]
fn s3_keeps_a_segment_until_the_trails_date_and_later_versions_hide_nothing() {
    let site = Site::locked("mule").ready();
    let date_from =
        |now: Timestamp| now.to_zoned_datetime(TimeZone::UTC).date() + 11.years() + 1.day();
    let before = Timestamp::now();
    site.import(events(0..10)).ok();
    let dates = [before, Timestamp::now()].map(|now| format!("{} 00:00:00+00:00", date_from(now)));

    let listing = s3(
        "list_object_versions",
        json!({"Bucket": BUCKET, "Prefix": format!("{0}/{0}/date=2", site.trail)}),
    );
    let (key, version) = (&listing["Versions"][0]["Key"], &listing["Versions"][0]["VersionId"]);
    let exact = json!({"Bucket": BUCKET, "Key": key, "VersionId": version});
    assert_eq!(s3("delete_object", exact.clone())["refused"], "AccessDenied");
    let retention = &s3("get_object_retention", exact)["Retention"];
    assert_eq!(retention["Mode"], "COMPLIANCE");
    assert!(dates.iter().any(|date| retention["RetainUntilDate"] == *date), "{retention}");
    assert_eq!(site.verified(), [10, 0, 0, 0]);

    s3("put_object", json!({"Bucket": BUCKET, "Key": key, "Body": "forged"}));
    s3("delete_object", json!({"Bucket": BUCKET, "Key": key}));
    site.run("verify")
        .exits(1)
        .says("import-0000000001.parquet: someone added a later version")
        .says("a delete marker");
    assert_eq!(counts(&site.import(events(0..12)).ok().json()), [2, 0, 0, 0]);
    assert!(site.revealed().into_iter().eq((0..12).map(event)));
}

#[test]
#[ignore = "needs tests/run"]
fn a_lock_that_the_bucket_cannot_give_stops_the_archiver_at_start() {
    let site = Site::locked("mule")
        .on_kafka(1)
        .with("archive.url = 's3://plain/TRAIL'\narchive.lock = 'none'")
        .ready();
    site.with("archive.lock = 'compliance'").run("archive").exits(2).says("cannot lock");
}

#[test]
#[ignore = "needs tests/run"]
fn one_memory_budget_covers_all_partitions() {
    let site = Site::local("mule")
        .on_kafka(8)
        .with("archive.memory = '1MiB'\narchive.max_age = '1h'")
        .ready();
    let [_assembler, archiver] = site.services();
    site.send(events(0..30_000)).ok();
    // Neither age nor size is reached, so only the budget can have sealed these.
    site.await_accounted(10_000);
    archiver.stop();
    let site = site.with("archive.max_age = '1s'");
    let _archiver = site.start("archive");
    site.await_accounted(30_000);
    site.assert_each_once(30_000);
}

#[test]
#[ignore = "needs tests/run"]
fn the_demo_runs_through_kafka_and_s3() {
    let site = Site::locked("mule").on_kafka(1);
    site.run("demo --events 500")
        .ok()
        .says("through Kafka into s3://")
        .says("demo/p3")
        .says("Test Person");
}

#[test]
fn the_demo_needs_no_set_up_and_its_suggestions_work() {
    let site = Site::bare();
    let demo =
        site.run("demo --events 500").ok().says("500 raw messages = 499 archived + 1 rejected");
    let suggestions = demo.out.lines().filter_map(|line| line.strip_prefix("  sealtrail "));
    let ran: Vec<_> = suggestions
        .filter(|words| !words.contains("YOUR") && !words.starts_with("serve"))
        .map(|words| site.run(words).ok())
        .collect();
    assert!(
        ran.len() == 7
            && ran[0].out.contains("Test Person")
            && ran[1].out.contains("missing-field")
    );
    assert!(
        ran[5].out.matches("clerk-13 read message").count() == 40
            && ran[5].out.contains("destroyed")
    );
    site.run("demo --events 500").ok().says("1000 raw messages");
}
