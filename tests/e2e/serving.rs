//! The HTTP API and the viewer.

use std::collections::BTreeSet;
use std::fs;

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::sample::Logins;
use crate::support::*;

const CASE: &str = "11111111-1111-4111-8111-111111111111";
const ENTRY: &str = "00000000-0000-4000-8000-000000000001";

/// An entry of a document or a decision, or one that links it to the case.
fn zgw_entry(number: u8, main: &str, resource: &str, body: Value) -> Value {
    let mut entry = sample("zgw").remove(0);
    entry["uuid"] = json!(format!("00000000-0000-4000-8000-00000000000{number}"));
    entry["aanmaakdatum"] = json!(format!("2024-01-15T10:30:0{number}Z"));
    (entry["hoofdObject"], entry["resource"]) =
        (json!(format!("https://x.example/api/v1/{main}")), json!(resource));
    entry["wijzigingen"]["nieuw"] = body;
    entry
}

/// The ZGW and BankID samples, in trails named after their profiles.
fn with_samples() -> Site {
    let site = Site::local("mule");
    for profile in ["zgw", "bankid"] {
        site.pipe(&format!("import --profile {profile}"), lines(sample(profile))).ok();
    }
    site
}

#[test]
#[ignore = "needs tests/run"]
fn every_route_refuses_no_token_an_expired_one_and_the_wrong_rights() {
    let site = with_samples();
    let others = [
        zgw_entry(5, "enkelvoudiginformatieobjecten/d", "document", json!({})),
        zgw_entry(6, "besluiten/b", "besluit", json!({})),
    ];
    site.pipe("import --profile zgw", lines(others)).ok();
    let server = Server::start(site);
    let (description, mut answers) = (server.call("GET", "/openapi.json", "").json(), Vec::new());
    for (path, operations) in description["paths"].as_object().unwrap() {
        // The one open route, which says where tokens come from.
        if path == "/v1/sign-in" {
            assert_eq!(server.call("GET", path, "").json(), json!({"oidc": null}));
            continue;
        }
        let (method, operation) = operations.as_object().unwrap().iter().next().unwrap();
        let (object, entry) = match path.split('/').nth(3) {
            Some("enkelvoudiginformatieobjecten") => ("d", ENTRY.replace("001", "005")),
            Some("besluiten") => ("b", ENTRY.replace("001", "006")),
            _ => (CASE, ENTRY.to_owned()),
        };
        let route = path
            .replace("{trail}", "zgw")
            .replace("{id}", ENTRY)
            .replace("{object}", object)
            .replace("{entry}", &entry);
        let subject = if path == "/v1/access-request" { CASE } else { "" };
        let route = format!("{route}?trail=zgw&subject={subject}");
        let call = |token: &str| server.call(&method.to_uppercase(), &route, token);
        let unknown = if path.starts_with("/api/") { 403 } else { 401 };
        let needs_reveal =
            operation["summary"].as_str().unwrap().contains("Needs the reveal right");
        for (token, status) in [
            ("", unknown),
            ("wrong-0123456789abcdef", unknown),
            (&client_token(3601), unknown),
            (ELSEWHERE, if path == "/v1/me" { 200 } else { 403 }),
            (READ_ONLY, if needs_reveal { 403 } else { 200 }),
        ] {
            let answer = call(token);
            assert!(
                answer.status == status && !answer.body.contains(SECRET),
                "{path} with {token}: {} {}",
                answer.status,
                answer.body
            );
        }
        let allowed = call(FULL);
        assert_eq!(allowed.status, 200, "{path}");
        let schema =
            &operation["responses"]["200"]["content"][allowed.header("content-type")]["schema"];
        answers.extend(
            schema
                .is_object()
                .then(|| {
                    serde_json::from_str(&allowed.body)
                        .ok()
                        .map(|body: Value| json!([schema, body]))
                })
                .flatten(),
        );
    }
    assert_eq!(server.call("GET", "/v1/me", ELSEWHERE).json()["trails"], json!([]));
    assert_eq!(server.call("GET", "/v1/events?trail=zgw&trail=other", ELSEWHERE).status, 403);
    assert_eq!(server.call("GET", "/v1/events?trail=../keys", FULL).status, 403);
    assert!(answers.len() > 10);
    run(
        python("peers/peer.py").args(["openapi", &format!("{ROOT}/server/openapi.json")]),
        lines(answers).as_bytes(),
    )
    .ok();

    let Server { site, running, .. } = server;
    running.stop();
    let looks = site.run("query --trail sealtrail-access --format source --reveal").ok().rows();
    let has = |who: &str, action: &str, outcome: &str| {
        looks
            .iter()
            .any(|look| [&look["who"], &look["action"], &look["outcome"]] == [who, action, outcome])
    };
    assert!(
        has("analyst", "search", "allowed")
            && has("analyst", "reveal", "refused")
            && has("auditor", "reveal", "allowed")
    );
    assert!(looks.iter().any(|look| look["reason"] == "complaint 17"));
}

#[test]
#[ignore = "needs tests/run"]
fn oidc_tokens_are_checked_against_the_providers_keys() {
    let site = with_samples();
    let provider = site.spawn(python("peers/peer.py").arg("oidc"));
    let issuer = provider.address();
    let grant = "grants = [{ group = 'audit', read = ['zgw'] }]";
    let server = Server::start(site.with(&format!("[serve.oidc]\nissuer = '{issuer}'\naudience = 'sealtrail'\ngroups_claim = 'realm.roles'\n{grant}")));
    let now = Timestamp::now().as_second();
    for (change, status) in [
        (json!({}), 200),
        (json!({"realm": {"roles": ["sales"]}}), 403),
        (json!({"exp": now - 100}), 401),
        (json!({"aud": "other"}), 401),
        (json!({"iss": "https://other.example"}), 401),
        (json!({"signer": "other"}), 401),
        (json!({"signer": "weak"}), 401),
        (json!({"signer": "short"}), 401),
    ] {
        let mut claims = json!({"iss": issuer, "aud": "sealtrail", "sub": "u1", "exp": now + 3000, "realm": {"roles": ["audit"]}});
        claims.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        let token = http("POST", &issuer, &[], Some(&claims)).body;
        assert_eq!(server.call("GET", "/v1/events?trail=zgw", &token).status, status, "{change}");
    }
    for reason in ["its `aud` lacks `sealtrail`", "its `iss` is not", "it has expired"] {
        server.running.await_log(reason);
    }
    // As Keycloak, and Entra's versions 2 and 1, name a person.
    for claim in ["preferred_username", "upn", "unique_name"] {
        let claims = json!({"iss": issuer, "aud": "sealtrail", "sub": "u1", "exp": now + 3000, claim: "ada@example.org"});
        let token = http("POST", &issuer, &[], Some(&claims)).body;
        assert_eq!(server.call("GET", "/v1/me", &token).json()["name"], "ada@example.org (u1)");
    }
}

#[test]
fn zgw_clients_get_what_their_own_servers_give() {
    let site = with_samples();
    let linked = [
        zgw_entry(5, "enkelvoudiginformatieobjecten/d", "enkelvoudiginformatieobject", json!({})),
        zgw_entry(
            6,
            &format!("zaken/{CASE}"),
            "zaakbesluit",
            json!({"besluit": "https://x.example/api/v1/besluiten/b"}),
        ),
        zgw_entry(
            7,
            "besluiten/b",
            "besluitinformatieobject",
            json!({"informatieobject": "https://x.example/api/v1/enkelvoudiginformatieobjecten/d"}),
        ),
        zgw_entry(8, "besluiten/unrelated", "besluit", json!({})),
    ];
    site.pipe("import --profile zgw", lines(&linked)).ok();
    let (server, token, route) =
        (Server::start(site), client_token(10), format!("/api/v1/zaken/{CASE}/audittrail"));

    let mut expected = sample("zgw");
    expected[2]["bron"] = json!("ZRC");
    let list = server.call("GET", &format!("/zaken{route}"), &token);
    assert_eq!(
        (&list.json().as_array().unwrap()[..4], list.header("api-version")),
        (&expected[..], "1.5.1")
    );
    assert_eq!(server.call("GET", &format!("{route}/{ENTRY}"), &token).json(), expected[0]);
    for absent in
        ["/api/v1/zaken/none/audittrail", "/api/v1/zaken/b/audittrail", &format!("{route}/none")]
    {
        let answer = server.call("GET", absent, &token);
        assert_eq!(
            (answer.status, answer.header("content-type")),
            (404, "application/problem+json")
        );
    }
    let now = Timestamp::now().as_second();
    for (token, code) in [
        ("a.b".to_owned(), "jwt-decode-error"),
        (jwt(&json!({"iat": now}), b"x"), "missing-client-identifier"),
        (jwt(&json!({"client_id": "who", "iat": now}), b"x"), "invalid-client-identifier"),
        (jwt(&json!({"client_id": "zac", "iat": now}), b"x"), "invalid-jwt-signature"),
        (jwt(&json!({"client_id": "zac"}), CLIENT_SECRET.as_bytes()), "jwt-missing-iat-claim"),
        (client_token(3600), "jwt-expired"),
    ] {
        assert_eq!(server.call("GET", &route, &token).json()["code"], code);
    }

    let combined = server.get(&format!("/v1/zaken/{CASE}/audittrail"));
    assert!(
        combined
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["uuid"].as_str().unwrap().chars().last().unwrap())
            .eq("1234567".chars())
    );
    let sentence = format!(
        "15 januari 2024 11:30 Status \"Ingediend\" is succesvol aangemaakt in ZRC door {SECRET} Tëster ({SECRET}-14) via Loket (app-1)."
    );
    assert_eq!(
        [&combined[2]["zin"], &server.get(&format!("{route}?zin=true"))[2]["zin"]],
        [&sentence; 2]
    );

    fs::rename(server.site.path("archive/sealtrail-access"), server.site.path("moved")).unwrap();
    server.site.write("archive/sealtrail-access", "in the way");
    let unrecorded = server.call("GET", &route, &token);
    assert!(unrecorded.status == 503 && !unrecorded.body.contains(SECRET));
}

#[test]
fn springs_route_filters_as_spring_does() {
    let (server, events) = (Server::start(with_samples()), sample("bankid"));
    for (query, expected) in [
        ("type=&principal=", &events[..]),
        ("principal=system", &events[14..17]),
        ("principal=system&type=CREDENTIAL_RELOAD_ERROR", &events[16..17]),
        ("after=2024-01-15T11:30:16.123456789%2B01", &events[17..]),
        ("after=2024-01-15T10:31Z", &[]),
    ] {
        assert_eq!(
            server.get(&format!("/actuator/auditevents?{query}")),
            json!({"events": expected}),
            "{query}"
        );
    }
    assert_eq!(server.call("GET", "/actuator/auditevents?after=2024-01-15", FULL).status, 400);
    assert_eq!(
        server.call("GET", "/actuator/auditevents", FULL).header("content-type"),
        "application/vnd.spring-boot.actuator.v3+json"
    );
}

#[test]
#[ignore = "needs tests/run"]
fn an_event_shows_once_before_while_and_after_it_is_archived() {
    let server = Server::start(Site::local("mule").on_kafka(3).ready());
    let same_time = (0..250).map(|number| {
        let mut event = event(number);
        event["timeStamp"] = json!(1_700_000_000 + number / 100);
        event
    });
    let _assembler = server.site.start("assemble");
    server.site.kcat("canonical", "forged");
    server.site.send(lines(same_time)).ok();
    // Every page, newest first: the numbers of the events, and how many are archived.
    let pages = || {
        let (mut rows, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(at) = cursor {
            let page =
                server.get(&format!("/v1/events?trail=TRAIL&order=newest&limit=40&cursor={at}"));
            rows.extend(page["events"].as_array().unwrap().clone());
            cursor = page["next"].as_str().map(str::to_owned);
        }
        let numbers: BTreeSet<_> =
            rows.iter().map(|row| row["event"]["actionData"]["n"].as_u64()).collect();
        assert_eq!(numbers.len(), rows.len(), "no event shows twice");
        (rows.len(), rows.iter().filter(|row| row["archived"] == true).count())
    };
    eventually("the unarchived events show", || pages() == (250, 0));
    let id = server.get("/v1/events?trail=TRAIL&limit=1")["events"][0]["id"]
        .as_str()
        .unwrap()
        .to_owned();
    assert!(
        server
            .call("POST", &format!("/v1/trails/TRAIL/events/{id}/reveal"), FULL)
            .body
            .contains(SECRET)
    );
    assert_eq!(
        server.call("GET", &format!("/v1/trails/TRAIL/events/{id}/proof"), FULL).status,
        409
    );

    let _archiver = server.site.start("archive");
    eventually("all are archived", || {
        assert_eq!(server.get("/v1/histogram?trail=TRAIL")["counts"], json!([100, 100, 50]));
        let (shown, archived) = pages();
        assert_eq!(shown, 250);
        archived == 250
    });
    eventually("the reveal is in the access trail", || {
        server.site.run("query --trail TRAIL-access --type reveal").out.contains("auditor")
    });
}

#[test]
#[ignore = "needs tests/run"]
fn the_viewer_works_in_chromium_and_shows_markup_as_text() {
    let (site, markup) = (Site::bare(), "<img src=x onerror=alert(1)><script>alert(2)</script>");
    let mut hostile = event(0);
    (hostile["type"], hostile["agentID"]["id"]) = (json!(markup), json!(markup));
    hostile["actionData"][markup] = json!(9_007_199_254_740_993_u64);
    // Logins come in waves, so that the histogram has a shape.
    let waves = (0..20).flat_map(|wave: i64| {
        let start = Timestamp::from_second(1_705_305_600 + wave * wave * 37 % 2900).unwrap();
        Logins::new(wave as u64, 300, start).take(250)
    });
    for (profile, text) in
        [("bankid", lines(waves)), ("zgw", lines(sample("zgw"))), ("mule", hostile.to_string())]
    {
        site.pipe(&format!("import --profile {profile}"), text).ok();
    }
    let server = Server::start(site);
    let shots = format!("{}/screenshots", env!("CARGO_TARGET_TMPDIR"));
    run(python("peers/viewer.py").args([&server.address, FULL, markup, &shots]), b"").ok();
}

#[test]
fn a_cases_whole_trail_has_the_decision_that_names_it_and_an_actions_own_words() {
    let (site, case) = (with_samples(), format!("https://x.example/api/v1/zaken/{CASE}"));
    let mut decision = zgw_entry(5, "besluiten/b", "besluit", json!({"zaak": case}));
    (decision["actieWeergave"], decision["resultaat"]) =
        (json!("gekoppeld aan Zaak 1"), json!(201.0));
    let later = zgw_entry(6, "besluiten/b", "besluitinformatieobject", json!({}));
    site.pipe("import --profile zgw", lines([decision, later])).ok();
    let server = Server::start(site);
    let whole = server.get(&format!("/v1/zaken/{CASE}/audittrail"));
    assert_eq!((whole.as_array().unwrap().len(), &whole[4]["resultaat"]), (6, &json!(201)));
    assert!(whole[4]["zin"].as_str().unwrap().contains("is succesvol gekoppeld aan Zaak 1 in"));
    assert_eq!(
        server.get(&format!("/api/v1/zaken/{CASE}/audittrail")).as_array().unwrap().len(),
        4
    );

    server.site.run(&format!("erase --trail zgw --subject {CASE} --reason request --yes")).ok();
    assert_eq!(server.call("GET", &format!("/v1/zaken/{CASE}/audittrail"), FULL).status, 404);
    assert_eq!(server.get("/api/v1/besluiten/b/audittrail").as_array().unwrap().len(), 2);
}
