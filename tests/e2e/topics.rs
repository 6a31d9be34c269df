//! A raw topic of the user's own, and messages that are framed for a schema registry.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use axum::extract::Path;
use axum::http::StatusCode;
use serde_json::json;

use crate::support::*;

#[test]
#[ignore = "needs tests/run"]
fn a_topic_of_the_users_own_is_read_and_never_altered() {
    let topic = unique("team.audit");
    let settings = format!("[trails.TRAIL]\nerasable = true\ntopic = '{topic}'");
    let site = Site::local("mule").on_kafka(8).with(&settings);
    site.run("init").exits(2).says("Sealtrail does not make it");
    site.admin(&["create", &topic, "3"]);
    let kcat = |words: &[&str], input: &str| {
        run(
            Command::new("kcat").args(["-b", site.brokers(), "-t", &topic]).args(words),
            input.as_bytes(),
        )
        .ok()
        .out
    };
    kcat(&["-P"], &events(0..20));
    site.run("init").ok().says(&format!("topic {topic} is left as it is"));
    assert!(kcat(&["-L"], "").contains("with 3 partitions"));
    let _services = site.services();
    site.await_accounted(20);
    site.run("doctor").ok().says(&format!("topic {topic} lets a sender's old timestamps"));
    site.run(&format!("erase --trail TRAIL --subject {SECRET}-person-3 --reason request --yes"))
        .ok();

    site.admin(&["grow", &topic, "5"]);
    site.run("init").ok();
    kcat(&["-P", "-p", "4"], &events(20..22));
    site.await_accounted(22);
    assert_eq!(site.verified(), [22, 0, 0, 0]);
}

#[test]
fn a_topic_that_would_be_read_twice_or_in_a_circle_is_refused() {
    for (settings, problem) in [
        ("trails.TRAIL.topic = '^audit.*'", "the name of one Kafka topic"),
        ("trails.TRAIL.topic = 'audit.canonical.TRAIL'", "not one of Sealtrail's others"),
        ("trails.b = { profile = 'mule', topic = 'audit.raw.TRAIL' }", "both read"),
    ] {
        Site::local("mule").with(settings).run("init").exits(2).says(problem);
    }
}

/// A stand-in that has schema 1, which refers to another. It answers with the status that it is given.
fn registry(status: Arc<AtomicU16>) -> String {
    let agent =
        json!({"type": "record", "name": "a.Agent", "fields": [{"name": "id", "type": "string"}]});
    let event = json!({"type": "record", "name": "Event", "namespace": "a", "fields": [
        {"name": "timeStamp", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "agentID", "type": "Agent"},
        {"name": "actionData", "type": {"type": "map", "values": ["null", "long"]}},
    ]});
    let answer = async move |Path(path): Path<String>| {
        let status = StatusCode::from_u16(status.load(Ordering::Relaxed)).unwrap();
        let references = json!([{"name": "a.Agent", "subject": "agent", "version": 1}]);
        match path.as_str() {
            _ if status != StatusCode::OK => (status, axum::Json(json!({}))),
            "schemas/ids/1" => {
                (status, axum::Json(json!({"schema": event.to_string(), "references": references})))
            }
            "subjects/agent/versions/1" => {
                (status, axum::Json(json!({"schema": agent.to_string()})))
            }
            _ => (StatusCode::NOT_FOUND, axum::Json(json!({"error_code": 40403}))),
        }
    };
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, routes) =
        (format!("http://{}/api/", listener.local_addr().unwrap()), axum::Router::new());
    let routes = routes.route("/api/{*path}", axum::routing::get(answer));
    std::thread::spawn(move || {
        sealtrail_service::http::serve(listener, routes, || false, Default::default())
    });
    url
}

/// Event `n` in Avro, under a schema's id.
fn framed(id: u8, n: u8) -> Option<Vec<u8>> {
    let (time, agent, data) =
        ([0x80, 0xA0, 0xAB, 0xFE, 0xF9, 0x62], [2, b'a'], [2, 2, b'n', 2, 2 * n, 0]);
    Some([&[0, 0, 0, 0, id][..], &time, &agent, &data].concat())
}

#[test]
#[ignore = "needs tests/run"]
fn framed_json_needs_no_registry_and_avro_waits_for_one_that_is_down() {
    let site = Site::local("mule").on_kafka(1).watched().ready();
    let [assembler, _archiver] = site.services();
    let json = |n| Some([&[0, 0, 0, 0, 9][..], event(n).to_string().as_bytes()].concat());
    site.produce("raw", &[json(0), framed(1, 1)]);
    site.assert_ledger([1, 1, 0, 0]);
    assert!(site.query("--kind rejected")[0]["actionData"].to_string().contains("schema_registry"));
    assembler.stop();

    let status = Arc::new(AtomicU16::new(503));
    let site = site.with(&format!("trails.TRAIL.schema_registry = '{}'", registry(status.clone())));
    let assembler = site.start("assemble");
    site.produce("raw", &[json(2)]);
    site.await_accounted(3);
    site.produce("raw", &[framed(1, 3), framed(2, 9), Some(vec![0, 0, 0, 0, 1, 2])]);
    for failure in [503, 404, 401] {
        status.store(failure, Ordering::Relaxed);
        assembler.await_stall(&format!("the schema registry answered {failure}"));
    }
    assert_eq!(site.verified(), [2, 1, 0, 0]);
    status.store(200, Ordering::Relaxed);
    site.await_accounted(6);
    assert_eq!(site.verified(), [3, 3, 0, 0]);
    site.run("replay --trail TRAIL");
    site.assert_each_once(4);
    assert_eq!(site.query("--actor a")[0]["timeStamp"], "2023-11-14T22:13:20.000000Z");
}

/// With the id `a`, which makes the whole event its own subject's.
const BY_AGENT: &str = "name = 'own'\nerasable = true\ntime.from = 'timeStamp'
    columns = { id = 'agentID.id', subject = 'agentID.id' }
    fields = { timeStamp = 'keep', 'agentID.id' = 'keep' }";

#[test]
#[ignore = "needs tests/run"]
fn avro_that_was_rejected_is_replayed_once_and_erased_with_its_subject() {
    let site = Site::local("own.toml").on_kafka(1);
    site.write("own.toml", BY_AGENT);
    let site = site.ready();
    let services = site.services();
    site.produce("raw", &[framed(1, 1), framed(1, 1)]);
    site.await_accounted(2);
    drop(services);

    let url = registry(Arc::new(AtomicU16::new(200)));
    let site = site.with(&format!("trails.TRAIL.schema_registry = '{url}'"));
    site.run("access-request --subject a --reason request --out a.zip").ok().says("2 events");
    let logged =
        r#"{"actionData":{"n":1},"agentID":{"id":"a"},"timeStamp":"2023-11-14T22:13:20Z"}"#;
    site.import(logged).ok();
    site.run("hold place --trail TRAIL --subject a --reason dispute").ok();
    let rejected = site.query("--kind rejected")[0]["id"].as_str().unwrap().to_owned();
    site.run(&format!("erase --trail TRAIL --id {rejected} --reason request --yes"))
        .exits(2)
        .says("legal hold");
    site.run("hold release --trail TRAIL hold-1 --reason settled --yes").ok();
    site.run("replay --trail TRAIL").ok().says("0 replayed, 2 archived already");
    site.run("erase --trail TRAIL --subject a --reason request --yes").ok().says("3 archived rows");
    assert!(site.query("--kind rejected --reveal").iter().all(|row| row["secure"].is_null()));
}

#[test]
#[ignore = "needs tests/run"]
fn init_names_events_that_a_change_of_topic_leaves_behind_and_a_second_reader() {
    let (site, topic) = (Site::local("mule").on_kafka(1).ready(), unique("team.audit"));
    let services = site.services();
    site.send(events(0..2)).ok();
    site.await_accounted(2);
    drop(services);
    site.send(events(2..5)).ok();
    site.admin(&["create", &topic, "1"]);
    let mut site = site.with(&format!("trails.TRAIL.topic = '{topic}'"));
    site.run("init").ok().says("has up to 3 messages that are not archived");

    let services = site.services();
    site.send(events(5..6)).ok();
    site.await_accounted(3);
    drop(services);
    site.settings.remove("trails");
    let second = format!("trails.TRAIL-b = {{ profile = 'mule', topic = '{topic}' }}");
    site.with(&second).run("init").ok().says(&format!("has read {topic} too"));
}

#[test]
#[ignore = "needs tests/run --heavy"]
fn heavy_one_partitions_backlog_does_not_keep_the_others_waiting_to_its_end() {
    const BACKLOG: usize = 400_000;
    const PARTITIONS: usize = 16;
    let site = Site::local("mule").on_kafka(PARTITIONS as u32).watched().ready();
    let produce = |partition: usize, events: String| {
        let (topic, partition) = (site.topic("raw"), partition.to_string());
        let words = ["-P", "-b", site.brokers(), "-t", &topic, "-p", &partition];
        run(Command::new("kcat").args(words), events.as_bytes()).ok();
    };
    produce(0, events(0..BACKLOG));
    let assembler = site.start("assemble");
    let archived = format!("sealtrail_assembled_total{{fate=\"archived\",trail=\"{}", site.trail);
    let assembled = || assembler.metric(&archived).unwrap_or(0.0) as usize;
    eventually("the backlog is begun", || assembled() > 0);
    (1..PARTITIONS).for_each(|partition| produce(partition, events([BACKLOG + partition - 1])));

    let (last, all) = ((PARTITIONS - 1).to_string(), BACKLOG + PARTITIONS - 1);
    let words = ["-C", "-b", site.brokers(), "-t", &site.topic("canonical"), "-p", &last, "-e"];
    eventually("the last partition's event is assembled", || {
        run(Command::new("kcat").args(words), b"").ok().out.contains("transfer")
    });
    assert!(assembled() < BACKLOG * 9 / 10);

    let _archiver = site.start("archive");
    site.await_accounted(all as u64);
    assert_eq!(site.verified(), [all as u64, 0, 0, 0]);
}
