//! The ways in which pipelines like this one have been seen to fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};

use crate::support::*;

/// A locked site whose services reach S3 through a proxy.
fn behind_proxy() -> (Site, Proxy) {
    let proxy = Proxy::to(&stack("TEST_S3"));
    (Site::locked("mule").on_kafka(1).ready(), proxy)
}

fn archiver_via(site: &Site, proxy: &Proxy) -> Running {
    site.spawn(site.command("archive").env("SEALTRAIL_ARCHIVE_ENDPOINT", &proxy.url))
}

fn is_upload(request: &Seen) -> bool {
    request.head.starts_with("PUT ") && request.head.contains(".parquet")
}

#[test]
#[ignore = "needs tests/run"]
fn an_archiver_that_wakes_after_its_eviction_overwrites_nothing() {
    let (site, proxy) = behind_proxy();
    let (_assembler, sleeper) = (site.start("assemble"), archiver_via(&site, &proxy));
    site.send(events(0..10)).ok();
    site.await_accounted(10);
    let before = proxy.seen().iter().filter(|request| is_upload(request)).count();
    // Between two tries it might hear of its eviction first, and so never try again.
    let (hold, held) = std::sync::mpsc::channel::<()>();
    proxy.decide(move |request| {
        if is_upload(request) {
            let _ = held.recv();
        }
        Fault::None
    });
    site.send(events(10..20)).ok();
    eventually("its upload is on the way", || {
        proxy.seen().iter().filter(|request| is_upload(request)).count() > before
    });
    sleeper.signal("STOP");

    site.send(events(20..50)).ok();
    let _successor = site.start("archive");
    site.await_accounted(50);
    drop(hold);
    sleeper.signal("CONT");
    sleeper.await_log("another archiver stored the next segment first");
    site.send(events(50..60)).ok();
    site.assert_ledger([60, 0, 0, 0]);
}

#[test]
#[ignore = "needs tests/run"]
fn an_archiver_killed_before_or_after_an_upload_stores_nothing_twice() {
    let (site, proxy) = behind_proxy();
    let _assembler = site.start("assemble");
    for (round, fault) in [Fault::LoseReply, Fault::Cut, Fault::LoseReply].into_iter().enumerate() {
        let uploads = Arc::new(AtomicUsize::new(0));
        let counted = uploads.clone();
        proxy.decide(move |request| {
            match (counted.fetch_add(is_upload(request).into(), Ordering::SeqCst), request) {
                (0, request) if is_upload(request) => fault,
                (0, _) => Fault::None,
                // Each try first asks whether its key is revoked.
                (_, request) if request.head.contains("retired-") => Fault::None,
                _ => Fault::Cut,
            }
        });
        site.send(events(round * 10..round * 10 + 10)).ok();
        let _archiver = archiver_via(&site, &proxy);
        eventually("it tries the upload again", || uploads.load(Ordering::SeqCst) > 1);
    }
    let _archiver = site.start("archive");
    site.assert_ledger([30, 0, 0, 0]);
}

#[test]
#[ignore = "needs tests/run"]
fn a_store_that_refuses_hangs_up_or_loses_its_reply_is_waited_out() {
    let (site, proxy) = behind_proxy();
    let refusals = [400, 403, 409, 412, 500, 503].map(Fault::Answer);
    let mut faults = refusals.into_iter().chain([Fault::Cut, Fault::LoseReply]);
    proxy.decide(move |request| {
        is_upload(request).then(|| faults.next()).flatten().unwrap_or(Fault::None)
    });
    let _services = (site.start("assemble"), archiver_via(&site, &proxy));
    // One event and then silence: only its age can seal the segment.
    site.send(events(0..1)).ok();
    site.assert_ledger([1, 0, 0, 0]);

    let uploads: Vec<_> = proxy.seen().into_iter().filter(is_upload).collect();
    assert!(uploads.len() >= 9);
    for upload in uploads {
        assert_eq!(upload.header("if-none-match"), "*");
        assert_eq!(upload.header("x-amz-checksum-sha256").len(), 44);
    }
}

#[test]
#[ignore = "needs tests/run"]
fn event_times_and_profile_versions_move_no_segment_lock_or_kafka_timestamp() {
    let site = Site::locked("mule").on_kafka(1).with("archive.max_age = '1h'").ready();
    let times = ["1970-01-01T00:00:00Z", "1066-10-14T09:00:00Z", "2999-01-01T00:00:00Z"];
    let dated = |number: usize| {
        let mut event = event(number);
        let shuffled =
            jiff::Timestamp::from_second(1_700_000_000 + number as i64 * 37 % 60 * 86_400);
        event["timeStamp"] = times.get(number).map_or(json!(shuffled.unwrap()), |time| json!(time));
        event
    };
    let started = jiff::Timestamp::now();
    let profile = site.run("profile show mule").ok().out;
    let site = site.with("trails.TRAIL.profile = 'own.toml'");
    for round in 0..3 {
        site.write("own.toml", profile.replace("\"mule\"", &format!("\"own{}\"", round % 2)));
        let assembler = site.start("assemble");
        site.send(lines((round * 20..round * 20 + 20).map(dated))).ok();
        eventually("they are assembled", || site.canonical_records().len() == round * 20 + 20);
        assembler.stop();
    }
    let site = site.with("archive.max_age = '3s'");
    let _archiver = site.start("archive");
    site.assert_ledger([60, 0, 0, 0]);

    let found = site.sql(
        "SELECT count(DISTINCT filename), count(DISTINCT profile), min(date)::VARCHAR
         FROM read_parquet(SEGMENTS, filename = true)",
    );
    assert_eq!((&found[0][0], &found[0][1]), (&json!(1), &json!(2)));
    assert!(found[0][2].as_str().unwrap() >= &started.to_string()[..10]);
    let stamps = [site.dump("raw", "%T\n"), site.dump("canonical", "%T\n")].concat();
    let lately = started.as_millisecond()..=jiff::Timestamp::now().as_millisecond();
    assert!(
        String::from_utf8(stamps).unwrap().lines().all(|ms| lately.contains(&ms.parse().unwrap()))
    );
    let prefix = format!("{0}/{0}/date=2", site.trail);
    let listing = s3("list_objects_v2", json!({"Bucket": BUCKET, "Prefix": prefix}));
    let key = json!({"Bucket": BUCKET, "Key": listing["Contents"][0]["Key"]});
    let until = &s3("get_object_retention", key)["Retention"]["RetainUntilDate"];
    let year = |text: &str| text[..4].parse::<i32>().unwrap();
    assert!((11..=12).contains(&(year(until.as_str().unwrap()) - year(&started.to_string()))));
}

#[test]
fn a_field_that_is_added_removed_or_retyped_is_kept_or_rejected_and_never_shows() {
    let site = Site::local("bankid").ready();
    let mut sent = Vec::new();
    for original in sample("bankid") {
        let mut pointers = vec![(String::new(), &original)];
        while let Some((pointer, value)) = pointers.pop() {
            let mut changed = |change: &dyn Fn(&mut Value)| {
                let mut event = original.clone();
                change(event.pointer_mut(&pointer).unwrap());
                sent.push(event);
            };
            changed(&|value| *value = json!({"nested": [SECRET]}));
            changed(&|value| *value = json!([{"item": SECRET}]));
            for (key, inner) in value.as_object().into_iter().flatten() {
                changed(&|value| drop(value.as_object_mut().unwrap().remove(key)));
                changed(&|value| value[format!("{key}-new")] = json!({"deep": SECRET}));
                pointers.push((format!("{pointer}/{key}"), inner));
            }
        }
    }
    let [archived, rejected, filtered, duplicate] = counts(&site.import(lines(&sent)).json());
    assert!(archived > 0 && rejected > 0);
    assert_eq!(archived + rejected + filtered + duplicate, sent.len() as u64);
    assert!(site.revealed().iter().all(|event| sent.contains(event)));
    site.assert_not_leaked(SECRET);
}

#[test]
#[ignore = "needs tests/run"]
fn bad_messages_on_either_topic_stop_nothing_and_show_nowhere() {
    let site = Site::locked("mule").on_kafka(1).with("services.listen = '127.0.0.1:0'").ready();
    let services = site.services();
    let cut = event(0).to_string().into_bytes().split_last().unwrap().1.to_vec();
    let marked = |start: &[u8]| Some([start, SECRET.as_bytes()].concat());
    let mut bad_time = event(0);
    bad_time["timeStamp"] = json!(SECRET);
    let bad = [
        None,
        Some(Vec::new()),
        Some(cut),
        marked(b"\xff\xfe\0"),
        marked(b"\xc3\x01"),
        marked(&[b'['; 500]),
        Some(json!({SECRET: SECRET}).to_string().into()),
        Some(bad_time.to_string().into()),
    ];
    site.produce("raw", &bad);
    site.send(events(0..5)).ok();
    site.await_accounted(13);
    assert!(!contains(&site.dump("canonical", "%k %h %s"), SECRET));
    site.produce("canonical", &bad);
    site.send(events(5..10)).ok();
    site.await_accounted(18);

    let refused = site.system_rows("bad-mac");
    assert_eq!(refused.iter().map(|row| row["messages"].as_u64().unwrap()).sum::<u64>(), 8);
    site.assert_each_once(10);
    site.assert_not_leaked(SECRET);
    assert!(!contains(&site.dump("alarms", "%k %h %s"), SECRET));
    for service in &services {
        let metrics = ureq::get(format!("{}/metrics", service.url_after("status routes at ")))
            .call()
            .unwrap();
        let metrics = metrics.into_body().read_to_string().unwrap();
        assert!(metrics.contains("rejected") && !metrics.contains(SECRET));
    }
}

#[test]
#[ignore = "needs tests/run"]
fn an_event_of_any_size_around_the_limits_is_accounted_for() {
    const LIMIT: usize = 8 << 20;
    let site = Site::local("mule").on_kafka(1).ready();
    let _services = site.services();
    let sized = |number: usize, size: usize| {
        let mut event = event(number);
        event["secure"]["body"] = json!("");
        event["secure"]["body"] = json!("x".repeat(size - event.to_string().len()));
        Some(event.to_string().into_bytes())
    };
    // It is within every limit as it comes, and several times as large once each value is sealed.
    let mut swelling = event(9);
    swelling["secure"] = (0..500_000).map(|key| (format!("k{key}"), json!(0))).collect();
    site.produce("raw", &[sized(0, LIMIT - 1), sized(1, LIMIT), sized(9, LIMIT + 1)]);
    site.produce("raw", &[sized(9, 15 << 20), Some(swelling.to_string().into())]);
    site.send(events(2..3)).ok();
    site.assert_ledger([3, 3, 0, 0]);
}

#[test]
#[ignore = "needs tests/run"]
fn members_come_and_go_under_load() {
    let site = Site::locked("mule").on_kafka(6).ready();
    let (_steady, mut passing) = (site.services(), Vec::new());
    let site = site.with("services.threads = 2");
    for round in 0..6 {
        site.send(events(round * 3000..round * 3000 + 3000)).ok();
        if round % 3 == 2 {
            passing.drain(..).for_each(Running::stop);
        } else {
            passing.extend(site.services());
            std::thread::sleep(std::time::Duration::from_millis(700));
        }
    }
    site.assert_ledger([18_000, 0, 0, 0]);
    assert_eq!(site.canonical_records().len(), 18_000);
}

#[test]
#[ignore = "needs tests/run"]
fn a_transaction_that_fails_at_its_first_message_or_midway_leaves_nothing() {
    let site = Site::locked("mule").on_kafka(1).with("kafka.'batch.num.messages' = 1").ready();
    let limit = |bytes: u32| {
        let setting = json!({"max.message.bytes": bytes.to_string()}).to_string();
        site.admin(&["alter", &site.topic("canonical"), &setting]);
    };
    let mut large = event(5);
    large["secure"]["body"] =
        json!(std::iter::repeat_with(fastrand::alphanumeric).take(5000).collect::<String>());
    site.send(events(0..5) + &lines([large]) + &events(6..10)).ok();
    limit(80);
    let [assembler, _archiver] = site.services();
    let failures = || assembler.log().matches("assembling").count();
    eventually("a transaction has failed", || failures() > 1);
    limit(2000);
    let before = failures();
    eventually("more transactions have failed", || failures() > before + 1);
    assert_eq!(site.canonical_records().len(), 0);
    limit(16 << 20);
    site.assert_ledger([10, 0, 0, 0]);
    assert_eq!(site.canonical_records().len(), 10);
}

#[test]
#[ignore = "needs tests/run"]
fn repeats_in_the_canonical_topic_are_dropped_and_a_hole_is_signed() {
    let site = Site::locked("mule").on_kafka(1).ready();
    let assembler = site.start("assemble");
    site.send(events(0..20)).ok();
    eventually("they are assembled", || site.canonical_records().len() == 20);
    assembler.stop();
    let records: Vec<_> = site.canonical_records().into_iter().map(Some).collect();
    site.admin(&["delete-records", &site.topic("canonical")]);

    site.produce("canonical", &[&records[..8], &records[3..10]].concat());
    let _archiver = site.start("archive");
    site.assert_ledger([10, 0, 0, 0]);
    site.produce("canonical", &[&records[..5], &records[15..]].concat());
    site.await_accounted(15);
    assert_eq!(site.system_rows("gap"), [json!({"partition": 0, "from": 10, "to": 15})]);
    site.run("verify").exits(1).says("gap");
}

#[test]
#[ignore = "needs tests/run"]
fn lost_group_offsets_cost_nothing_and_deleted_unread_events_are_a_signed_gap() {
    let site = Site::locked("mule").on_kafka(1).ready();
    let services = site.services();
    site.send(events(0..10)).ok();
    site.await_accounted(10);
    services.into_iter().for_each(Running::stop);
    for role in ["assembler", "archiver"] {
        site.admin(&["delete-group", &format!("{}-{role}", site.trail)]);
    }
    site.send(events(10..20)).ok();
    let services = site.services();
    site.assert_ledger([20, 0, 0, 0]);
    services.into_iter().for_each(Running::stop);

    site.send(events(100..107)).ok();
    site.admin(&["delete-records", &site.topic("raw")]);
    site.send(events(20..30)).ok();
    let _services = site.services();
    site.await_accounted(30);
    site.assert_each_once(30);
    assert_eq!(site.system_rows("gap"), [json!({"partition": 0, "from": 20, "to": 27})]);
    site.run("verify").exits(1).says("gap");
}

#[test]
#[ignore = "needs tests/run"]
fn a_topic_that_is_made_again_is_read_from_its_start() {
    let site = Site::locked("mule").on_kafka(1).ready();
    let (_services, mut sent) = (site.services(), 20);
    site.send(events(0..sent)).ok();
    site.await_accounted(20);
    // Each topic is refilled to below its old end, and then to beyond it.
    for (which, more) in [("raw", 5), ("raw", 40), ("canonical", 5), ("canonical", 90)] {
        site.admin(&["delete", &site.topic(which)]);
        eventually("the topic is made again", || site.run("init").code == Some(0));
        site.send(events(sent..sent + more)).ok();
        sent += more;
        site.await_accounted(sent as u64);
    }
    site.assert_each_once(sent);
    assert_eq!(site.system_rows("raw-topic-replaced").len(), 2);
    assert_eq!(site.system_rows("gap").len(), 0);
}

#[test]
#[ignore = "needs tests/run"]
fn every_reader_gets_every_row_around_a_page_boundary_in_plain_encodings() {
    const PAGE: usize = 2048;
    for count in [0, 1, PAGE - 1, PAGE, PAGE + 1] {
        let site = Site::local("mule").with("trails.TRAIL.excluded_events = ['ping']").ready();
        let mut ping = event(0);
        ping["type"] = json!("ping");
        site.import(events(0..count) + &lines([ping])).ok();
        assert_eq!(site.verified(), [count as u64, 0, 1, 0]);
        assert!(site.revealed().into_iter().eq((0..count).map(event)));
        let table = site.run("query --trail TRAIL --format csv").ok().out;
        assert_eq!(table.lines().skip(1).count(), count);
        if count > 0 {
            site.assert_each_once(count);
            let daring = site.sql(
                "SELECT (SELECT count(*) FROM parquet_metadata(SEGMENTS) WHERE encodings LIKE '%DELTA%ARRAY%'),
                    (SELECT count(*) FROM parquet_schema(SEGMENTS) WHERE logical_type LIKE '%NANOS=Nano%')",
            );
            assert_eq!(daring, [json!([0, 0])]);
        }
    }
}

#[test]
#[ignore = "needs tests/run"]
fn work_goes_on_while_one_broker_of_three_stays_down() {
    let cluster = Cluster::start(&["--nodes", "3"]);
    let site = cluster.adopt(Site::local("mule").on_kafka(3)).ready();
    let [assembler, _archiver] = site.services();
    site.send(events(0..100)).ok();
    site.await_accounted(100);

    // The assembler sleeps until the cluster has recovered. Its next transaction then meets the
    // dead broker only when it sends its offsets.
    let coordinator = peer(&["coordinator", site.brokers(), &format!("{}-assembler", site.trail)]);
    assembler.signal("STOP");
    cluster.stop_broker(coordinator[0].as_u64().unwrap() as usize);
    for sent in [200, 300, 400] {
        site.send(events(sent - 100..sent)).ok();
        assembler.signal("CONT");
        site.await_accounted(sent as u64);
    }
    site.assert_ledger([400, 0, 0, 0]);
}

#[test]
fn an_unnamed_key_that_returns_to_an_earlier_value_comes_back_with_its_last() {
    let site = Site::local("mule").ready();
    let text = event(0).to_string().replacen('{', r#"{"x":1,"x":2,"x":1,"#, 1);
    site.import(text).ok();
    assert_eq!(site.revealed()[0]["x"], 1);
}
