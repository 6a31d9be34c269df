//! The ways in which a service gets its events to us.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Command;

use jiff::{Timestamp, tz::TimeZone};
use sealtrail_producer::sinks::Redis;
use sealtrail_producer::{Event, Profile, Sink};
use serde_json::{Value, json};

use crate::support::*;

const SEALED: &str = "trails.TRAIL.intake = 'sealed-only'";

/// Starts `examples/service.rs`, and gives its address.
fn example_service(site: &Site, variables: &[(&str, &str)]) -> (Running, String) {
    let mut command =
        Command::new(Path::new(env!("CARGO_BIN_EXE_sealtrail")).with_file_name("examples/service"));
    command.env("INTAKE_KEY", std::fs::read_to_string(site.path("keys/intake-1.pub")).unwrap());
    let service = site.spawn(
        command
            .env("KAFKA", site.brokers())
            .env("ZGW_TRAIL", &site.trail)
            .envs(variables.iter().copied()),
    );
    let address = service.address();
    (service, address)
}

#[test]
#[ignore = "needs tests/run"]
fn an_axum_services_calls_reach_the_locked_bucket() {
    let site = Site::locked("zgw")
        .on_kafka(2)
        .with("trails.TRAIL-ebox.profile = 'ebox'")
        .with(SEALED)
        .ready();
    let ebox = format!("{}-ebox", site.trail);
    let (_services, (_service, address)) =
        (site.services(), example_service(&site, &[("EBOX_TRAIL", &ebox)]));
    let token =
        jwt(&json!({"client_id": "app-1", "user_id": "14", "user_representation": SECRET}), b"key");
    let (bearer, trace) = (format!("Bearer {token}"), "0af7651916cd43dd8448eb211c80319c");
    let headers = [
        ("authorization", &*bearer),
        ("traceparent", &format!("00-{trace}-b7ad6b7169203331-01")),
        ("x-audit-toelichting", "op verzoek"),
    ];

    let read = http("GET", &format!("{address}/ebox/messages/m1?ssin=00000000097"), &headers, None);
    assert!(read.status == 200 && read.header("traceparent").contains(trace));
    assert_eq!(http("GET", &format!("{address}/ebox/messages/none"), &headers, None).status, 404);
    let old = http(
        "POST",
        &format!("{address}/api/v1/zaken"),
        &headers,
        Some(&json!({"omschrijving": SECRET})),
    )
    .json();
    let route = old["url"].as_str().unwrap().replace("https://zaken.example", &address);
    let nlx = [
        ("x-nlx-request-application-id", "app-2"),
        ("x-nlx-request-user-id", "15"),
        ("x-nlx-request-id", "r-1"),
    ];
    let new = http("PATCH", &route, &nlx, Some(&json!({"omschrijving": "anders"}))).json();
    site.await_accounted(2);
    eventually("both e-Box calls are accounted for", || {
        site.run("verify --trail TRAIL-ebox")
            .out
            .contains("\n2 raw messages = 1 archived + 0 rejected + 1 filtered")
    });

    let pick = |entry: &Value, names: &[&str]| {
        names.iter().map(|name| entry[name].clone()).collect::<Value>()
    };
    let names = [
        "actie",
        "resultaat",
        "applicatieId",
        "gebruikersId",
        "gebruikersWeergave",
        "toelichting",
        "resource",
        "hoofdObject",
        "wijzigingen",
    ];
    assert_eq!(
        site.revealed().iter().map(|entry| pick(entry, &names)).collect::<Vec<_>>(),
        [
            json!(["create", 201, "app-1", "14", SECRET, "op verzoek", "zaak", old["url"], {"oud": null, "nieuw": old}]),
            json!(["partial_update", 200, "app-2", "15", "", "", "zaak", old["url"], {"oud": old, "nieuw": new}]),
        ]
    );
    assert_eq!(
        site.query("").iter().map(|row| row["correlationID"].clone()).collect::<Vec<_>>(),
        [trace, "r-1"]
    );
    site.assert_not_leaked(SECRET);

    let call = site.run("query --trail TRAIL-ebox --reveal --format source").ok().json();
    let hash = hex::encode(sealtrail_schemas::hash::Hash::of(&[token.as_bytes()]).0);
    assert_eq!(
        pick(
            &call,
            &[
                "CLIENT_ID",
                "SUBJECT_TOKEN_HASHED",
                "API_CALL_REQUEST_URL",
                "API_CALL_RESPONSE_CODE",
                "API_CALL_DETAILS"
            ]
        ),
        json!(["app-1", hash, "/ebox/messages/m1?ssin=00000000097", 200, {"messageId": "m1", "paymentData": {"paymentDataId": "p1"}}])
    );
    let row = site.run("query --trail TRAIL-ebox --subject 00000000097 --format jsonl").ok().json();
    let [time, recorded] = ["timeStamp", "recordedAt"]
        .map(|name| row[name].as_str().unwrap().parse::<Timestamp>().unwrap());
    assert_eq!(call["TIMESTAMP"], format!("{:.6}", jiff::tz::offset(1).to_datetime(time)));
    assert!(
        (0..1800).contains(&recorded.duration_since(time).as_secs()),
        "the two sides agree on the zone"
    );
    let (topic, mut kcat) = (format!("audit.raw.{ebox}"), Command::new("kcat"));
    let raw = kcat.args(["-C", "-e", "-f", "%R%s", "-b", site.brokers(), "-t", &topic]).output();
    let keyring = sealtrail_keys::Keyring::load(&site.path("keys")).unwrap();
    let (mut keys, mut sent) =
        (sealtrail_keys::IntakeKeys::new(&keyring, &ebox).unwrap(), Vec::new());
    for message in length_prefixed(&raw.unwrap().stdout) {
        assert!(keys.open(&message, &mut sent).unwrap());
        assert!(contains(&sent, &hash) && !contains(&sent, &token));
    }
    assert!(!sent.is_empty());

    let listing = s3(
        "list_objects_v2",
        json!({"Bucket": BUCKET, "Prefix": format!("{}/{ebox}/date=2", site.trail)}),
    );
    let lock =
        s3("get_object_retention", json!({"Bucket": BUCKET, "Key": listing["Contents"][0]["Key"]}));
    let year = TimeZone::get("Europe/Brussels").unwrap().to_datetime(recorded).year() + 11;
    assert_eq!(
        lock["Retention"],
        json!({"Mode": "COMPLIANCE", "RetainUntilDate": format!("{year}-01-01 00:00:00+00:00")})
    );
}

#[test]
#[ignore = "needs tests/run"]
fn spooled_events_outlast_a_stopped_broker_and_a_killed_service() {
    let cluster = Cluster::start(&[]);
    let site = cluster.adopt(Site::local("zgw").on_kafka(2)).with(SEALED).ready();
    let (folder, key) = (site.path("spool"), "5a".repeat(32));
    let start =
        || example_service(&site, &[("SPOOL", folder.to_str().unwrap()), ("SPOOL_KEY", &key)]);
    let open_cases = |address: &str, numbers: std::ops::Range<usize>| {
        for number in numbers {
            let case = json!({"n": number, "omschrijving": SECRET});
            assert_eq!(
                http("POST", &format!("{address}/api/v1/zaken"), &[], Some(&case)).status,
                201
            );
        }
    };
    let (service, address) = start();
    open_cases(&address, 0..50);
    cluster.stop_broker(0);
    open_cases(&address, 50..150);
    drop(service);
    let spooled: Vec<_> = files(&folder).iter().flat_map(|file| fs::read(file).unwrap()).collect();
    assert!(spooled.len() > 10_000 && !contains(&spooled, SECRET));

    cluster.start_broker(0);
    let (_services, (_service, address)) = (site.services(), start());
    open_cases(&address, 150..160);
    eventually("all are archived", || {
        site.run("verify").out.contains("\n") && site.query("").len() >= 160
    });
    assert!(
        site.revealed().iter().map(|entry| entry["wijzigingen"]["nieuw"]["n"].clone()).eq(0..160)
    );
    assert_eq!(site.verified()[..3], [160, 0, 0]);
}

#[test]
#[ignore = "needs tests/run"]
fn a_rolling_log_is_followed_across_renames_and_restarts() {
    let site = Site::local("mule").on_kafka(2).ready();
    let append = |text: &str| {
        // Rolled files are ordered by their times.
        std::thread::sleep(std::time::Duration::from_millis(20));
        fs::File::options()
            .append(true)
            .create(true)
            .open(site.path("audit.log"))
            .unwrap()
            .write_all(text.as_bytes())
            .unwrap();
    };
    let roll = |day: &str| {
        fs::rename(site.path("audit.log"), site.path(&format!("audit-202401{day}.log"))).unwrap()
    };
    let (_services, follow) = (site.services(), || {
        site.start("send --trail TRAIL --follow audit.log --state state.json")
    });

    let follower = follow();
    let text = events(0..20);
    append(&text[..text.len() - 30]);
    site.await_accounted(19);
    let early_state = fs::read(site.path("state.json")).unwrap();
    site.run("send --trail TRAIL --follow audit.log --state state.json")
        .exits(3)
        .says("another process");
    append(&text[text.len() - 30..]);
    roll("01");
    append(&events(20..30));
    site.await_accounted(30);
    drop(follower);

    // While it is down the log rolls twice, and once by copying.
    append(events(30..40).trim_end());
    roll("02");
    append(&events(40..50));
    fs::copy(site.path("audit.log"), site.path("audit.log.1")).unwrap();
    fs::File::create(site.path("audit.log")).unwrap();
    append(&events(50..60));
    let follower = follow();
    site.await_accounted(60);
    follower.stop();
    site.assert_each_once(60);

    // A state that is behind within a file, as after a crash, sends only repeats.
    let mut state: Value =
        serde_json::from_slice(&fs::read(site.path("state.json")).unwrap()).unwrap();
    assert_ne!(state["name"], serde_json::from_slice::<Value>(&early_state).unwrap()["name"]);
    (state["offset"], state["lines"]) = (json!(0), json!(0));
    site.write("state.json", state.to_string());
    let _follower = follow();
    site.await_accounted(70);
    assert_eq!(site.verified(), [60, 0, 0, 10]);
}

#[test]
#[ignore = "needs tests/run"]
fn the_java_python_and_go_examples_publish() {
    let site = Site::local("mule").on_kafka(1).ready();
    let (mut java, mut go) = (Command::new("java"), Command::new("go"));
    java.args([
        "-cp",
        &format!("{}/kafka/*", stack("TEST_TOOLS")),
        &format!("{ROOT}/examples/java/Publish.java"),
    ]);
    go.args(["run", "."]).current_dir(format!("{ROOT}/examples/go"));
    for mut command in [java, python("../examples/python/publish.py"), go] {
        run(command.args([site.brokers(), &site.trail]), b"").ok();
    }
    let _services = site.services();
    site.await_accounted(3);
    assert_eq!(
        site.query("").iter().map(|row| row["actor"].clone()).collect::<Vec<_>>(),
        ["java", "python", "go"]
    );
    assert!(site.revealed().iter().all(|event| event["secure"]["account"] == "XX00 0000 0000"));
}

#[test]
#[ignore = "needs tests/run"]
fn redis_gets_a_list_in_order_of_arrival_and_a_set_in_order_of_time() {
    let (site, port) = (Site::bare(), free_port().to_string());
    let url = format!("redis://127.0.0.1:{port}");
    let sink = Redis::list(&url, "list")
        .unwrap()
        .and(Redis::time_ordered_set(&url, "set", Profile::built_in("mule").unwrap()).unwrap());
    // These wait for the server to come up.
    [2, 0, 0]
        .into_iter()
        .for_each(|number| sink.emit(&Event::from_value(&event(number)).unwrap()).unwrap());
    let _redis = site.spawn(Command::new("redis-server").args([
        "--bind",
        "127.0.0.1",
        "--port",
        &port,
        "--save",
        "",
    ]));
    sink.emit_confirmed(&Event::from_value(&event(1)).unwrap()).wait().unwrap();

    let read = |command: &str, key: &str| {
        run(
            Command::new("redis-cli").args([
                "-h",
                "127.0.0.1",
                "-p",
                &port,
                command,
                key,
                "0",
                "-1",
            ]),
            b"",
        )
        .ok()
        .rows()
    };
    assert_eq!(read("LRANGE", "list"), [2, 0, 0, 1].map(event));
    assert!(
        read("ZRANGE", "set")
            .iter()
            .map(|member| member["event"].clone())
            .eq([0, 0, 1, 2].map(event))
    );
}

#[test]
#[ignore = "needs tests/run"]
fn a_spring_applications_logins_reach_the_locked_bucket_sealed_and_once() {
    run(python("peers/spring_check.py").arg(env!("CARGO_BIN_EXE_sealtrail")), b"").ok();
}

#[test]
#[ignore = "needs tests/run"]
fn opentelemetry_curl_and_confluents_serializers_deliver_each_event_once() {
    run(python("peers/clients_check.py").arg(env!("CARGO_BIN_EXE_sealtrail")), b"").ok();
}
