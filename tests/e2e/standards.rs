//! The built-in profiles, against made-up events in `tests/samples/`.

use serde_json::{Value, json};

use crate::support::*;

/// A site with these events imported, whatever their fates.
fn site_with(profile: &str, events: &[Value]) -> (Site, [u64; 4]) {
    let site = Site::local(profile);
    let added = counts(&site.import(lines(events)).json());
    (site, added)
}

/// The sample's first event, with some top-level fields changed.
fn changed(profile: &str, changes: Value) -> Value {
    let mut event = sample(profile).remove(0);
    event.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    event
}

fn column(rows: &[Value], name: &str) -> Vec<Value> {
    rows.iter().map(|row| row[name].clone()).collect()
}

#[test]
fn every_profile_gives_its_events_back_and_shows_no_secret() {
    let listed = Site::bare().run("profile list").ok().out;
    let names: Vec<_> = listed
        .lines()
        .skip(1)
        .filter_map(|line| line.split(' ').next())
        .filter(|name| *name != "access")
        .collect();
    assert_eq!(names.len(), 11);
    for name in names {
        let events = sample(name);
        let (site, added) = site_with(name, &events);
        assert_eq!(added, [events.len() as u64, 0, 0, 0], "{name}");
        assert_eq!(site.revealed(), events, "{name}");
        let clear = site.run("query --trail TRAIL --format jsonl").ok().out;
        assert!(
            [SECRET, "190000000000", "00000000097"].iter().all(|secret| !clear.contains(secret)),
            "{clear}"
        );
    }
}

#[test]
fn mule_has_its_mandated_fields_masks_and_injects_a_correlation_id() {
    let mut events = sample("mule");
    events[2]["masked"] = json!({"card": "4000000000001234", "pin": 1234});
    let (site, _) = site_with("mule", &events);
    let rows = site.query("--reveal");
    assert_eq!(column(&rows, "correlationID"), [json!("c-1"), json!("c-1"), rows[2]["id"].clone()]);
    for name in ["actionData", "agentID"] {
        assert_eq!(rows[0][name], events[0][name]);
    }
    assert_eq!(rows[0]["timeStamp"], "2024-01-15T09:30:00.000000Z");
    assert_eq!(rows[0]["secure"]["secure.ssn"], events[0]["secure"]["ssn"]);
    assert_eq!(site.revealed()[2]["masked"], json!({"card": "****1234", "pin": "****"}));
    for name in ["actionData", "agentID", "timeStamp"] {
        site.import(changed("mule", json!({name: null})).to_string())
            .exits(1)
            .says(&format!("`{name}` is missing"));
    }
}

#[test]
fn ebox_drops_all_but_each_endpoints_details() {
    let noise = json!({"subject": {"nl": SECRET}, "fileName": SECRET, "attachmentTitle": {"nl": SECRET}, "iban": SECRET});
    fn add_noise(value: &mut Value, noise: &Value) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(|item| add_noise(item, noise)),
            Value::Object(members) => {
                members.values_mut().for_each(|member| add_noise(member, noise));
                members.extend(noise.as_object().unwrap().clone());
            }
            _ => {}
        }
    }
    let mut events = sample("ebox");
    events.iter_mut().for_each(|event| add_noise(event, &noise));
    // A detail of another endpoint is noise too.
    events[6]["API_CALL_DETAILS"]["attachmentId"] = json!("a1");
    assert_eq!(site_with("ebox", &events).0.revealed(), sample("ebox"));
}

#[test]
fn ebox_hashes_tokens_and_hides_national_numbers_in_every_spelling() {
    let urls = [
        "/citizens/00000000097/x",
        "/x?ssin=00.00.00-000.97",
        "/x?a=%30%30000000097,00000000097",
        "/x?id=000000+000+97",
        "/x?q=a%2600000000097+b",
    ];
    let events = urls.map(|url| {
        changed("ebox", json!({"API_CALL_REQUEST_URL": url, "SUBJECT_TOKEN_HASHED": "abc"}))
    });
    let (site, _) = site_with("ebox", &events);
    let pseudonym = site.query("--subject 00.00.00-000.97").pop().unwrap()["subject"]
        .as_str()
        .unwrap()
        .to_owned();
    let shown: Vec<_> = site
        .query("")
        .iter()
        .map(|row| row["resource"].as_str().unwrap().replace(&pseudonym, "P"))
        .collect();
    assert_eq!(shown[..4], ["/citizens/P/x", "/x?ssin=P", "/x?a=P,P", "/x?id=P"]);
    assert_eq!(shown[4].len(), "/x?q=".len() + pseudonym.len());
    let revealed = site.revealed();
    assert_eq!(column(&revealed, "API_CALL_REQUEST_URL"), urls);
    assert_eq!(
        revealed[0]["SUBJECT_TOKEN_HASHED"],
        "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
    );
}

#[test]
fn ebox_keeps_a_call_unless_it_certainly_failed() {
    let calls = |method: &str, codes: Value| -> Vec<_> {
        let call = |code| {
            changed(
                "ebox",
                json!({"API_CALL_REQUEST_METHOD": method, "API_CALL_RESPONSE_CODE": code}),
            )
        };
        codes.as_array().unwrap().iter().map(call).collect()
    };
    let kept = [
        calls("GET", json!([200, "304", 200.0, "200 OK"])),
        calls("POST", json!([201, 408, 499, 500, 504, "RECEIVE_TIMEOUT"])),
    ]
    .concat();
    let filtered = [
        calls("GET", json!([404, 404.0, 500, -1, "RECEIVE_TIMEOUT", "ERROR", "CONNECTION_RESET"])),
        calls("DELETE", json!([400, 403, 503, "CONNECT_TIMEOUT"])),
    ]
    .concat();
    let (site, added) = site_with("ebox", &[kept.clone(), filtered].concat());
    assert_eq!((added, site.revealed()), ([10, 0, 11, 0], kept));
}

#[test]
fn ebox_reads_cet_and_demands_ten_years() {
    let (site, _) = site_with(
        "ebox",
        &[
            sample("ebox").remove(0),
            changed("ebox", json!({"TIMESTAMP": "2024-07-15T12:00:00.000001+02:00"})),
        ],
    );
    assert_eq!(
        column(&site.query(""), "timeStamp"),
        ["2024-07-15T09:30:01.123456Z", "2024-07-15T10:00:00.000001Z"]
    );
    site.with("trails.TRAIL.retention = '7y'").run("init").exits(2).says("at least 10y");
}

#[test]
fn uma_follows_one_audit_id_checks_fhirs_codes_and_selects_events() {
    let (site, _) = site_with(
        "uma",
        &[changed("uma", json!({"permissionTicket": "abc"})), sample("uma").remove(1)],
    );
    assert_eq!(site.query("--correlation-id x-1").len(), 2);
    assert!(site.revealed()[0]["permissionTicket"].as_str().unwrap().starts_with("ba7816bf"));
    for wrong in [
        json!({"action": "X"}),
        json!({"outcome": "5"}),
        json!({"lifecycle": 16}),
        json!({"source": {"type": 10}}),
        json!({"host": {"type": 6}}),
    ] {
        site.import(changed("uma", wrong).to_string()).exits(1).says("must be");
    }
    let selecting = Site::local("uma").with("trails.TRAIL.supported_events = ['permissions *']");
    assert_eq!(counts(&selecting.import(lines(sample("uma"))).json()), [1, 0, 1, 0]);
}

#[test]
fn zgw_seals_each_entry_under_its_main_object() {
    let other = changed(
        "zgw",
        json!({"uuid": "u9", "hoofdObject": "https://zaken.example/api/v1/zaken/other", "aanmaakdatum": null}),
    );
    let (site, added) = site_with("zgw", &[sample("zgw"), vec![other]].concat());
    assert_eq!(added, [5, 0, 0, 0]);
    for subject in [
        "11111111-1111-4111-8111-111111111111",
        "http://inside/zaken/11111111-1111-4111-8111-111111111111",
    ] {
        assert_eq!(site.query(&format!("--subject {subject}")).len(), 4);
    }
    assert_eq!(site.query(&format!("--actor {SECRET}-14")).len(), 5);
    assert!(!site.run("query --trail TRAIL --format jsonl").out.contains("11111111"));
    site.import(changed("zgw", json!({"bron": "xyz"})).to_string()).exits(1).says("`bron` must be");

    std::fs::remove_dir_all(site.path("subjects")).unwrap();
    for options in ["--reveal", "--subject anyone"] {
        site.run(&format!("query --trail TRAIL {options}")).exits(2).says("has no subject keys");
    }
    site.run("init").exits(2).says("restore them");
}

#[test]
fn bankid_finds_a_person_requires_each_types_fields_and_selects_events() {
    let events = sample("bankid");
    let (site, _) = site_with("bankid", &events);
    assert_eq!(site.query("--subject 19000000-0000").len(), 4);
    assert_eq!(site.query("--correlation-id _a1").len(), 13);
    assert!(site.query("--correlation-id unknown").is_empty());
    for (index, field) in [
        (0, "rp"),
        (1, "order-ref"),
        (2, "user"),
        (6, "error-code"),
        (10, "saml-assertion"),
        (14, "credential-name"),
    ] {
        let mut event = events[index].clone();
        event["data"].as_object_mut().unwrap().remove(field);
        site.import(event.to_string()).exits(1).says(&format!("`data.{field}"));
    }
    let selecting = Site::local("bankid")
        .with("trails.TRAIL.supported-events = ['BANKID_*_COMPLETE', 'BANKID_ERROR']");
    assert_eq!(counts(&selecting.import(lines(&events)).json()), [3, 0, 15, 0]);
}

#[test]
fn an_author_sees_each_fields_fate_and_nothing_is_written() {
    let site = Site::bare();
    let own = site
        .run("profile show bankid")
        .ok()
        .out
        .replace("\"data.rp\" = \"keep label\"", "\"data.rp\" = \"hash\"");
    site.write("own.toml", &own);
    let events = sample("bankid");
    let tested = site
        .pipe("profile test --profile own.toml", lines([&events[2], &events[17], &json!({})]))
        .exits(1);
    let words = tested.out.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        "data.rp hash",
        "data.user.name seal",
        "personal-number pseudonym",
        "type keep",
        "seal (not named)",
        "input:3: rejected",
    ] {
        assert!(words.contains(expected), "{expected} in {words}");
    }
    assert_eq!(files(&site.path("")).len(), 1);

    let line = own.lines().position(|line| line.contains("\"hash\"")).unwrap() + 1;
    site.write("own.toml", own.replace("\"hash\"", "\"hsah\""));
    site.run("import --profile own.toml")
        .exits(2)
        .says(&format!("own.toml, line {line}: unknown variant `hsah`"));
}

#[test]
fn ebox_hides_and_finds_a_number_alike_protects_queries_and_leaves_a_uuid_alone() {
    let call = |url: &str| changed("ebox", json!({"API_CALL_REQUEST_URL": url}));
    let spellings = [
        "00.01.02030.04",
        "000102-030-04",
        "00.01.02.030.04",
        "00%2E01%2E02%2D030%2E04",
        "00+01+02+030+04",
    ];
    let mut events: Vec<_> =
        spellings.iter().map(|it| call(&format!("/ebox/messages?ssin={it}"))).collect();
    let [search, message] = [
        format!("/ebox/messages?subject={SECRET}%20Q&page=2"),
        "/ebox/messages/7c1f0a52-0000-4000-8000-123456789012".into(),
    ];
    let mut attachments = call("/ebox/messages/m1/attachments");
    attachments["API_CALL_DETAILS"] = json!({"attachment": {"letter.v2.pdf": {"size": 12}}});
    events.extend([call(&search), call(&message), attachments]);
    events
        .iter_mut()
        .take(7)
        .for_each(|event| event["API_CALL_DETAILS"] = json!({"messageId": "m1"}));

    let (site, _) = site_with("ebox", &events);
    assert_eq!(site.revealed(), events);
    assert_eq!(site.query("--subject 00010203004").len(), 5);
    assert_eq!(column(&site.query(&format!("--resource {message}")), "resource"), [message]);
    assert!(
        site.query(&format!("--resource {search}"))[0]["resource"]
            .as_str()
            .unwrap()
            .ends_with("&page=2")
    );
    let clear = site.run("query --trail TRAIL --format source").ok().out;
    assert!(
        !clear.contains(SECRET)
            && !clear.contains("02030")
            && clear.contains(r#""letter.v2.pdf":{"size":12}"#),
        "{clear}"
    );
}

#[test]
fn uma_takes_the_drafts_own_words_and_an_audit_id_that_is_a_structure() {
    let site = Site::local("uma");
    let with_id = |id: &str, rest: Value| changed("uma", rest).to_string().replace("\"x-1\"", id);
    let words = json!({"action": "token issuance", "outcome": "Success"});
    site.import(lines([
        with_id(r#"{"as":"a","n":1}"#, words),
        with_id(r#"{"n":1,"as":"a"}"#, json!({"outcome": 8})),
    ]))
    .ok();
    assert_eq!(site.query(r#"--correlation-id {"n":1,"as":"a"}"#).len(), 2);
    assert_eq!(
        ["success", "failure"].map(|it| column(&site.query(&format!("--outcome {it}")), "outcome")),
        [["Success"], ["8"]]
    );
}

#[test]
fn zgw_takes_a_result_as_pandas_writes_it() {
    let (site, _) = site_with("zgw", &[changed("zgw", json!({"resultaat": 201.0}))]);
    assert_eq!(column(&site.query(""), "outcome"), ["201"]);
}

#[test]
fn cloudtrail_calls_no_failure_a_success_and_passes_over_digest_files() {
    let failures = [
        json!({"responseElements": {"ConsoleLogin": "Failure"}}),
        json!({"responseElements": {"SwitchRole": "Failure"}}),
        json!({"serviceEventDetails": {"UserAuthentication": "Failure"}}),
        json!({"errorMessage": "Failed authentication"}),
    ];
    let mut events =
        [failures.map(|it| changed("cloudtrail", it)).to_vec(), sample("cloudtrail")].concat();
    events.push(json!({"digestStartTime": "2024-01-15T10:00:00Z", "digestS3Object": "d", "logFiles": [{"s3Object": "a"}]}));
    let (site, added) = site_with("cloudtrail", &events);
    assert_eq!(added, [7, 0, 1, 0]);
    assert_eq!(
        json!(column(&site.query(""), "outcome")),
        json!(["failure", "failure", "failure", "failure", "success", "AccessDenied", null])
    );
    assert_eq!(site.query("--outcome failure").len(), 5);
}

#[test]
fn a_person_where_a_service_or_an_id_belongs_is_hidden_and_still_found() {
    let arn = format!("Delete:arn:aws:secretsmanager:::secret:{SECRET}");
    for (profile, changes, search) in [
        (
            "bankid",
            json!({"type": "AUTHENTICATION_SUCCESS", "principal": SECRET}),
            format!("--actor {SECRET}"),
        ),
        ("cloudtrail", json!({"requestID": arn}), format!("--correlation-id {arn}")),
    ] {
        let (site, _) = site_with(profile, &[changed(profile, changes)]);
        assert!(!site.query(&search)[0].to_string().contains(SECRET), "{profile}");
    }
}
