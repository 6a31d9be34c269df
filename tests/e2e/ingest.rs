//! Events that come over HTTP.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use serde_json::{Value, json};

use crate::limits::MEMORY_CAP;
use crate::support::*;

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes.as_ref()).unwrap();
    packer.finish().unwrap()
}

fn site(profile: &str) -> Site {
    Site::locked(profile).on_kafka(3).with_writers().ready()
}

#[test]
#[ignore = "needs tests/run"]
fn it_takes_what_import_takes_and_a_retry_is_archived_once() {
    let site = site("mule").watched();
    let (_services, ingest) = (site.services(), site.ingest());
    site.write("event.json", format!("{:#}", event(0)));
    let mut curl = Command::new("curl");
    curl.args([
        "-sSf",
        "--noproxy",
        "*",
        "-H",
        &format!("Authorization: Bearer {WRITER}"),
        "--data-binary",
    ]);
    let trace = "0af7651916cd43dd8448eb211c80319c";
    curl.arg(format!("@{}", site.path("event.json").display()))
        .arg(format!("{}/events", ingest.url));
    assert_eq!(run(&mut curl, b"").ok().json(), json!({"accepted": 1}));
    let mut untied = event(1);
    untied.as_object_mut().unwrap().remove("correlationID");
    ingest.accepted(
        &[("traceparent", &format!("00-{trace}-b7ad6b7169203331-01"))],
        untied.to_string(),
    );
    for _retry in 0..2 {
        let bodies = [
            events(2..5).into_bytes(),
            json!([event(5), event(6)]).to_string().into(),
            gzip(json!({"Records": [event(7)]}).to_string()),
            zstd::encode_all(json!({"log": event(8).to_string()}).to_string().as_bytes(), 1)
                .unwrap(),
            format!("{}{{broken\n", events(9..10)).into(),
        ];
        let counts = bodies.iter().zip(0..).map(|(body, n)| {
            ingest.accepted(&[("idempotency-key", &format!("{SECRET}-{n}"))], body)
        });
        assert!(counts.eq([3, 2, 1, 1, 2]));
    }
    site.assert_ledger([10, 2, 0, 8]);
    assert_eq!(site.query(&format!("--correlation-id {trace}")).len(), 1);
    let metric = format!("sealtrail_ingested_total{{caller=\"shop\",trail=\"{}\"}}", site.trail);
    assert_eq!(ingest.running.metric(&metric), Some(20.0));

    let checked =
        ingest.post("events?check=true", &[], format!("{}{{\"{SECRET}\": 1}}\n", events(10..12)));
    assert_eq!((checked.status, &checked.json()["events"][0]["index"]), (422, &json!(2)));
    assert!(!checked.body.contains(SECRET));
    assert_eq!(ingest.post("events?check=true", &[], events(10..11)).status, 200);
    site.assert_ledger([11, 2, 0, 8]);
    ingest.running.stop();
}

#[test]
#[ignore = "needs tests/run"]
fn cloudevents_arrive_once_in_each_mode() {
    let site = site("mule");
    let (_services, ingest) = (site.services(), site.ingest());
    let wrapped = |n: usize| json!({"specversion": "1.0", "id": n.to_string(), "source": "/shop", "type": "audit", "data": event(n)});
    for _retry in 0..2 {
        ingest.accepted(
            &[("content-type", "application/cloudevents+json; charset=utf-8")],
            wrapped(0).to_string(),
        );
        ingest.accepted(
            &[("content-type", "application/cloudevents-batch+json")],
            json!([wrapped(1), wrapped(2)]).to_string(),
        );
        ingest.accepted(
            &[
                ("ce-specversion", "1.0"),
                ("ce-id", "3"),
                ("ce-source", "/sh%C3%B8p"),
                ("ce-type", "audit"),
            ],
            event(3).to_string(),
        );
    }
    assert_eq!(
        ingest.post("events", &[("ce-specversion", "1.0")], event(4).to_string()).status,
        400
    );
    site.assert_ledger([4, 0, 0, 4]);
    assert_eq!(site.query("--reveal")[3]["secure"]["$envelopes"][0]["source"], "/shøp");
}

#[test]
#[ignore = "needs tests/run"]
fn fhir_and_kubernetes_are_answered_as_they_expect() {
    let site = site("fhir")
        .with("trails.TRAIL-k = { profile = 'kubernetes', retention = '1y', partitions = 1 }")
        .ready();
    let (_services, ingest) = (site.services(), site.ingest());
    let created = ingest.post(
        "fhir/AuditEvent",
        &[("content-type", "application/fhir+json")],
        sample("fhir")[0].to_string(),
    );
    assert!(created.status == 201 && created.header("location").contains("/fhir/AuditEvent/"));
    let refused =
        ingest.post("fhir/AuditEvent", &[], json!({"resourceType": "Patient"}).to_string());
    assert_eq!(
        (refused.status, &refused.json()["resourceType"]),
        (400, &json!("OperationOutcome"))
    );
    assert_eq!(
        http("GET", &format!("{}/fhir/metadata", ingest.url), &[], None).json()["resourceType"],
        "CapabilityStatement"
    );
    site.await_accounted(1);
    assert_eq!(site.revealed(), sample("fhir")[..1]);

    let webhook = Ingest { url: format!("{}-k", ingest.url), ..ingest };
    let list = json!({"kind": "EventList", "apiVersion": "audit.k8s.io/v1", "metadata": {}, "items": sample("kubernetes")});
    (0..2).for_each(|_retry| {
        assert_eq!(webhook.post("events?timeout=30s", &[], list.to_string()).status, 200)
    });
    eventually("each is archived once", || {
        serde_json::from_str(&site.run("verify --trail TRAIL-k --json").out)
            .is_ok_and(|it| counts(&it) == [4, 0, 0, 4])
    });
}

#[test]
#[ignore = "needs tests/run"]
fn an_otlp_record_is_the_same_event_from_either_encoding() {
    let site = site("otel");
    let (_services, ingest) = (site.services(), site.ingest());
    let pair = |key: &str, value: Value| json!({"key": key, "value": value});
    let record = json!({
        "observedTimeUnixNano": "1700000000000000001", "eventName": "read", "traceId": "0AF7651916CD43DD8448EB211C80319C",
        "body": {"arrayValue": {"values": [{"intValue": "-7"}, {"doubleValue": 0.5}, {"boolValue": false}, {}]}},
        "attributes": [pair("user.id", json!({"stringValue": SECRET}))],
    });
    let resource = json!({"attributes": [pair("service.name", json!({"stringValue": "shop"}))]});
    let request =
        json!({"resourceLogs": [{"resource": resource, "scopeLogs": [{"logRecords": [record]}]}]});
    let field = |number: u8, bytes: &[u8]| {
        let length = [bytes.len() as u8 | 0x80, (bytes.len() >> 7) as u8];
        [&[number << 3 | 2], &length[..], bytes].concat()
    };
    let pair = |key: &str, text: &str| {
        [field(1, key.as_bytes()), field(2, &field(1, text.as_bytes()))].concat()
    };
    let minus_seven = [&[0x18, 0xF9][..], &[0xFF; 8], &[1]].concat();
    let values =
        [&minus_seven[..], &[&[0x21][..], &0.5f64.to_le_bytes()].concat(), &[0x10, 0], &[]]
            .map(|it| field(1, it));
    let record = [
        [&[0x59][..], &1_700_000_000_000_000_001u64.to_le_bytes()].concat(),
        field(12, b"read"),
        field(9, &hex::decode("0af7651916cd43dd8448eb211c80319c").unwrap()),
        field(5, &field(5, &values.concat())),
        field(6, &pair("user.id", SECRET)),
    ];
    let packed = field(
        1,
        &[
            field(1, &field(1, &pair("service.name", "shop"))),
            field(2, &field(2, &record.concat())),
        ]
        .concat(),
    );
    let protobuf = [("content-type", "application/x-protobuf"), ("content-encoding", "gzip")];
    for _retry in 0..2 {
        assert_eq!(ingest.post("v1/logs", &[], request.to_string()).body, "{}");
        let answer = ingest.post("v1/logs", &protobuf, gzip(&packed));
        assert_eq!(
            (answer.status, answer.header("content-type"), answer.body.as_str()),
            (200, protobuf[0].1, "")
        );
    }
    assert_eq!(ingest.post("v1/logs", &protobuf, gzip(&packed[..packed.len() - 1])).status, 400);
    assert_eq!(ingest.post("v1/logs", &[], events(0..1)).status, 400);
    site.await_accounted(4);
    let time = "2023-11-14T22:13:20.000000001Z";
    let plain = json!({
        "timestamp": time, "observedTimestamp": time, "eventName": "read", "traceId": "0af7651916cd43dd8448eb211c80319c",
        "body": [-7, 0.5, false, null], "attributes": {"user.id": SECRET}, "resource": {"service.name": "shop"},
    });
    assert_eq!((site.verified(), site.revealed()), ([2, 0, 0, 2], vec![plain; 2]));
    assert_eq!(site.query(&format!("--actor {SECRET} --source shop --type read")).len(), 2);
    site.assert_not_leaked(SECRET);
}

#[test]
#[ignore = "needs tests/run"]
fn a_request_without_the_right_or_past_a_limit_is_refused_whole_under_a_memory_cap() {
    let site = site("mule");
    let script = format!("{MEMORY_CAP}; exec \"$0\" ingest --listen 127.0.0.1:0");
    let mut capped = site.command_of("sh", "");
    let ingest = Ingest::of(
        &site,
        site.spawn(capped.args(["-c", &script, env!("CARGO_BIN_EXE_sealtrail")])),
    );
    let with = |token: &str, body: String| {
        ingest.post("events", &[("authorization", &format!("Bearer {token}"))], body)
    };
    assert_eq!([BYSTANDER, "unknown"].map(|token| with(token, events(0..1)).status), [403, 401]);
    let access = Ingest { url: format!("{}-access", ingest.url), running: site.start("--version") };
    assert_eq!(access.post("events", &[], events(0..1)).status, 403);

    let large = json!({"secure": {"a": "a".repeat(9 << 20)}});
    let batch =
        json!({"said": "a".repeat(60_000), "logEvents": vec![json!({"message": "{}"}); 1000]});
    let nothing = [0x12, 0].repeat(7 << 20);
    let wrap = |tag: u8, bytes: Vec<u8>| {
        let length =
            (0..4).map(|at| (bytes.len() >> (7 * at)) as u8 & 0x7F | if at < 3 { 0x80 } else { 0 });
        [vec![tag], length.collect(), bytes].concat()
    };
    let cases: [(&str, Vec<u8>, u16); 10] = [
        ("events", vec![b' '; (16 << 20) + 1], 413),
        ("events", gzip(vec![b' '; 1 << 20]).repeat(2000), 413),
        ("events", format!("{}{large}", events(0..1)).into(), 413),
        ("events", "{}\n".repeat(10_001).into(), 413),
        ("events", batch.to_string().into(), 413),
        ("v1/logs", wrap(0x0A, wrap(0x12, nothing)), 413),
        ("events", gzip(events(0..100))[..500].into(), 400),
        ("events", b"PK\x03\x04".into(), 415),
        ("events", Vec::new(), 400),
        ("events?chek=true", events(0..1).into(), 400),
    ];
    let try_all = || {
        for (number, (route, body, status)) in cases.iter().enumerate() {
            let post =
                || ingest.post(route, &[("content-type", "application/x-protobuf")], body).status;
            assert_eq!(
                std::iter::repeat_with(post).find(|it| *it != 503),
                Some(*status),
                "case {number}"
            );
        }
    };
    std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(try_all))));

    // One that only says that it is too large is not waited for.
    let mut stream =
        TcpStream::connect(ingest.running.address().trim_start_matches("http://")).unwrap();
    let head = format!(
        "Host: a\r\nAuthorization: Bearer {WRITER}\r\nContent-Length: 99999999\r\nExpect: 100-continue"
    );
    write!(stream, "POST /v1/trails/{}/events HTTP/1.1\r\n{head}\r\n\r\n", site.trail).unwrap();
    let mut start = [0; 12];
    stream.read_exact(&mut start).unwrap();
    assert_eq!(&start, b"HTTP/1.1 413");

    assert_eq!(with(SLOW, events(0..5000)).status, 200);
    let hasty = with(SLOW, events(5000..5001));
    assert!(hasty.status == 429 && hasty.header("retry-after").parse::<u32>().unwrap() > 100);
    let _services = site.services();
    site.assert_ledger([5000, 0, 0, 0]);
}

#[test]
#[ignore = "needs tests/run"]
fn every_event_that_was_accepted_is_archived_once_though_ingest_is_killed_and_kafka_stops() {
    let cluster = Cluster::start(&[]);
    let site =
        cluster.adopt(Site::locked("mule").on_kafka(3)).with("trails.TRAIL.intake = 'sealed-only'");
    let (site, port) = (site.with_writers().ready(), free_port());
    let start = || Ingest::of(&site, site.start(&format!("ingest --listen 127.0.0.1:{port}")));
    let mut ingest = start();
    let (url, next, accepted) =
        (format!("{}/events", ingest.url), AtomicUsize::new(0), AtomicUsize::new(0));
    let (is_over, refusals) = (AtomicBool::new(false), Mutex::new(Vec::new()));
    let send = || {
        while !is_over.load(Ordering::Relaxed) {
            let first = next.fetch_add(10, Ordering::Relaxed);
            let headers = [
                ("authorization", &*format!("Bearer {WRITER}")),
                ("idempotency-key", &*first.to_string()),
            ];
            eventually("the request is accepted", || {
                let answer =
                    try_http("POST", &url, &headers, Some(events(first..first + 10).as_bytes()));
                let refusal = answer.as_ref().ok().filter(|it| it.status != 200);
                refusals.lock().unwrap().extend(refusal.map(|it| it.json()["code"].clone()));
                answer.is_ok_and(|it| it.status == 200)
            });
            accepted.fetch_add(1, Ordering::Relaxed);
        }
    };
    let await_more = || {
        let before = accepted.load(Ordering::Relaxed);
        eventually("more is accepted", || accepted.load(Ordering::Relaxed) > before + 30);
    };
    let _last = std::thread::scope(|scope| {
        (0..6).for_each(|_| drop(scope.spawn(send)));
        for _ in 0..3 {
            await_more();
            drop(ingest);
            ingest = start();
        }
        await_more();
        cluster.stop_broker(0);
        eventually("it pushes back", || {
            ["unconfirmed", "busy"].iter().all(|it| refusals.lock().unwrap().contains(&json!(it)))
        });
        // What it had queued dies with it.
        drop(ingest);
        ingest = start();
        cluster.start_broker(0);
        await_more();
        is_over.store(true, Ordering::Relaxed);
        eventually("all is accepted", || {
            10 * accepted.load(Ordering::Relaxed) == next.load(Ordering::Relaxed)
        });
        ingest
    });
    let (_services, sent) = (site.services(), site.dump("raw", "x").len() as u64);
    let count = next.into_inner() as u64;
    site.assert_ledger([count, 0, 0, sent - count]);
}
