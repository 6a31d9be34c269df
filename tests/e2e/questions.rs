//! An investigator's questions: any field, counts, related events, following, and access requests.

use std::io::{Cursor, Read};

use serde_json::{Value, json};

use crate::support::*;

const VISITS: &str = "name = 'visits'\ntime.from = 'at'
    columns = { id = 'id', correlationID = 'visit', type = 'what', actor = 'doctor', subjects = 'patients' }
    [fields]
    id = 'keep'\nat = 'keep'\nvisit = 'keep'\nwhat = 'keep'\n'room.name' = 'keep'\ntags = 'keep'
    doctor = 'pseudonym'\npatients = 'pseudonym'\nbadge = 'hash'\nnote = 'seal'
    [[check]]\nrequire = ['what']
    [[sentence]]\nwhen.type = 'open'\nsay = '{actor} opened[ in {room.name}] the file of {subject}'";

fn visit(number: usize, doctor: &str, patients: &[&str]) -> Value {
    json!({
        "id": format!("e{number}"), "at": format!("2024-03-0{}T23:30:0{number}Z", 1 + number % 2),
        "visit": format!("v{}", number / 2), "what": if number < 3 { "open" } else { "print" },
        "room": {"name": format!("room-{number}")}, "tags": ["all", format!("t{number}")],
        "doctor": doctor, "patients": patients, "badge": format!("badge-{doctor}"),
        "note": format!("{SECRET} note {number}"), "extra": format!("x{number}"),
    })
}

fn clinic(settings: &str) -> Site {
    let site = Site::local("visits.toml").with(settings);
    site.write("visits.toml", VISITS);
    let people: [(_, &[_]); 7] = [
        ("lind", &["ada"]),
        ("lind", &[]),
        ("berg", &["ada", "bo"]),
        ("berg", &["cy"]),
        ("ada", &["cy"]),
        ("lind", &["bo"]),
        ("ada", &["ada"]),
    ];
    site.import(lines((0..).zip(people).map(|(n, (doctor, patients))| visit(n, doctor, patients))))
        .ok();
    site
}

#[track_caller]
fn ids(site: &Site, options: &str) -> String {
    let mut ids: Vec<_> = site.query(options).iter().map(|row| row["id"].to_string()).collect();
    ids.sort();
    ids.concat().replace(['"', 'e'], "")
}

fn post(server: &Server, route: &str, token: &str, body: Value) -> Answer {
    let headers = [("authorization", &*format!("Bearer {token}"))];
    http("POST", &format!("{}{route}", server.address), &headers, Some(&body))
}

#[test]
fn a_condition_finds_clear_pseudonymised_and_hashed_fields_with_and_without_the_index() {
    let site = clinic("");
    site.run("keys rotate").ok();
    site.import(visit(7, "lind", &["di"]).to_string()).ok();
    for _ in 0..2 {
        for (options, found) in [
            ("--where room.name=room-3", "3"),
            ("--where room.name=*-1 --where room.name=r??m-2", "12"),
            ("--where tags=t4", "4"),
            ("--where doctor=lind", "0157"),
            ("--where doctor=lind --where type=pr*", "57"),
            ("--where patients=bo --reveal", "25"),
            ("--where badge=badge-berg", "23"),
            ("--where subject=cy", "34"),
            ("--subject cy --related", "2345"),
            ("--subject di --from 2024-03-02 --related", "67"),
        ] {
            assert_eq!(ids(&site, options), found, "{options}");
        }
        site.run("index").ok();
    }
    site.run("query --count-by actor").ok().says("one value may count under several");
    site.run("evidence --where room.name=room-3 --related --out out.zip").ok().says("2 records");
    site.run("verify --evidence out.zip").ok();
    site.run("query --id e0 --format text --reveal")
        .ok()
        .says("lind opened in room-0 the file of ada");
}

#[test]
fn a_filter_that_cannot_match_says_why() {
    let site = clinic("");
    for (options, why) in [
        ("--where note=*", "`note` is sealed"),
        ("--where extra=x1", "`extra` is sealed, or may be"),
        ("--where doctor=li*", "`doctor` is sealed"),
        ("--where nothing=x --reveal", "No event that was searched has the field `nothing`"),
        ("--type op*", "its `*` is no wildcard"),
        ("--where actor=li*", "cannot see through the pseudonyms"),
        ("--source a", "gives these events no `source`"),
        ("--from 2024-03-03 --to 2024-03-01", "ends before it starts"),
    ] {
        assert_eq!(site.run(&format!("query --format jsonl {options}")).ok().says(why).out, "");
    }
    assert_eq!(site.run("query --where doctor=nobody --format jsonl").ok().err, "");
    site.run("query --count-by note").ok().says("No row shows `note`");
    site.run("query --where note").exits(2).says("PATH=PATTERN");
}

#[test]
fn a_reveal_reaches_sealed_fields_on_record_and_names_only_the_subjects_that_it_shows() {
    for is_erasable in [false, true] {
        let site =
            clinic(&format!("trails.TRAIL.erasable = {is_erasable}\nreveal.require_reason = true"));
        site.run("query --where note=*5 --reveal").exits(2).says("require a reason");
        assert_eq!(ids(&site, "--where note=*5 --where extra=x? --reveal --reason why"), "5");
        let looks = |options: &str| {
            let words = "query --trail sealtrail-access --type reveal --format source --reveal --reason audit";
            let rows = site.run(&format!("{words} {options}")).ok().rows();
            Vec::from_iter(rows.into_iter().filter(|row| row["reason"] != "audit"))
        };
        assert_eq!([looks("--subject ada").len(), looks("--outcome refused").len()], [0, 1]);
        let on_record = &looks("--subject bo")[0]["filter"]["where"][0];
        assert_eq!(on_record, if is_erasable { "note=(withheld)" } else { "note=*5" });
        if is_erasable {
            site.run("erase --trail TRAIL --subject bo --reason request --yes").ok();
            assert_eq!(ids(&site, "--where doctor=lind --reveal --reason why"), "01");
        }
    }
}

#[test]
#[ignore = "needs tests/run"]
fn counts_agree_with_duckdbs_on_the_command_line_and_over_http() {
    let site = Site::local("mule");
    site.import(events((0..900).map(|number| 311 * number))).ok();
    let by_sql = site.sql(
        "SELECT json_extract_string(agentID, '$.id'), strftime(timeStamp, '%Y-%m-%d'), count(*) FROM SEGMENTS GROUP BY ALL",
    );
    let ours = site.query("--count-by agentID.id,day");
    let agrees =
        |row: &Value| by_sql.contains(&json!([row["agentID.id"], row["day"], row["count"]]));
    assert!(ours.len() == by_sql.len() && ours.len() > 20 && ours.iter().all(agrees));
    let tokyo = site.query("--count-by day --zone Asia/Tokyo");
    assert_eq!(tokyo[0], json!({"day": "2023-11-15", "count": 195}));

    let server = Server::start(site);
    let counted = server.get("/v1/counts?trail=*&by=agentID.id,day&by=type");
    assert_eq!(counted["tables"][0]["rows"], json!(ours));
    assert_eq!(counted["tables"][1]["rows"], json!([{"type": "transfer", "count": 900}]));
    let some = server.get("/v1/counts?trail=*&most=10");
    assert_eq!([&some["total"], &some["more"]], [&json!(10), &json!(true)]);
}

#[test]
#[ignore = "needs tests/run"]
fn following_gives_each_event_once_before_and_after_it_is_archived() {
    let site = Site::local("mule").on_kafka(2).ready();
    site.import(events(50..53)).ok();
    site.run("query").ok().says("not archived yet are not shown");
    let (_assembler, follower) =
        (site.start("assemble"), site.start("query --follow --format source"));
    let server = Server::start(site);
    let (site, mut bookmark, mut polled) = (&server.site, String::new(), Vec::new());
    let mut await_both = |last: usize, count: usize| {
        follower.await_log(&format!("\"n\":{last}}}"));
        eventually("the API has given them", || {
            let answer = server.get(&format!("/v1/follow?trail=*&bookmark={bookmark}"));
            bookmark = answer["bookmark"].as_str().unwrap().to_owned();
            polled
                .extend(answer["events"].as_array().unwrap().iter().map(|it| it["id"].to_string()));
            polled.len() >= count
        });
    };
    await_both(52, 0);
    site.send(events(10..20)).ok();
    await_both(19, 10);
    let _archiver = site.start("archive");
    site.await_accounted(13);
    // It claims an earlier time than all the others.
    site.import(events(0..1)).ok();
    await_both(0, 11);
    let printed: Vec<_> =
        follower.log().lines().filter(|it| it.starts_with('{')).map(str::to_owned).collect();
    for (given, count) in [(printed, 14), (polled, 11)] {
        assert_eq!([given.len(), std::collections::BTreeSet::from_iter(given).len()], [count; 2]);
    }
}

fn report(zip: &[u8]) -> (Value, String) {
    let mut zip = zip::ZipArchive::new(Cursor::new(zip)).unwrap();
    let [data, page] = ["report.json", "report.html"].map(|name| {
        let mut text = String::new();
        zip.by_name(name).unwrap().read_to_string(&mut text).unwrap();
        text
    });
    (data.parse().unwrap(), page)
}

#[test]
fn an_access_request_has_her_events_and_who_opened_them_and_withholds_other_peoples() {
    for is_erasable in [false, true] {
        let site = clinic(&format!("trails.TRAIL.erasable = {is_erasable}"));
        site.import(json!({"patients": ["ada"], "note": "<script>x"}).to_string()).exits(1);
        site.query("--id e2 --reveal --reason <b>curious");
        site.query("--id e3 --reveal --reason elsewhere");
        site.run("access-request --subject ada --reason request --out ada.zip")
            .ok()
            .says("6 events");
        let (data, page) = report(&std::fs::read(site.path("ada.zip")).unwrap());
        let events = data["events"].as_array().unwrap();
        let mut marks: Vec<_> =
            events[..5].iter().map(|it| json!([it["id"], it["role"], it["others"]])).collect();
        marks.sort_by_key(Value::to_string);
        let wanted = json!([
            ["e0", "subject", "flagged"],
            ["e1", "related", "flagged"],
            ["e2", "subject", "flagged"],
            ["e4", "actor", "withheld"],
            ["e6", "subject", "none"],
        ]);
        assert_eq!((json!(marks), &events[5]["kind"]), (wanted, &json!("rejected")));
        assert_eq!(data["openedBy"].as_array().unwrap().len(), 1);
        assert!(
            page.contains("&lt;b>curious")
                && page.contains("&lt;script>x")
                && page.contains("note 6")
        );
        for others in ["note 3", "note 4", "note 5", "elsewhere", "<script", "<b>"] {
            assert!(
                !page.contains(others)
                    && (others.starts_with('<') || !data.to_string().contains(others))
            );
        }

        let server = Server::start(site);
        let asked = json!({"trail": "*", "subject": "ada", "reason": "again"});
        assert_eq!(post(&server, "/v1/access-request", READ_ONLY, asked.clone()).status, 403);
        let (again, _) = report(&post(&server, "/v1/access-request", FULL, asked).bytes);
        assert_eq!(
            (&again["events"], &again["openedBy"][1]["reason"]),
            (&data["events"], &json!("request"))
        );
    }
}

#[test]
fn a_page_is_revealed_with_one_reason_and_a_hidden_value_finds_what_it_stands_for() {
    let site = clinic("trails.TRAIL.erasable = true");
    site.run("erase --trail TRAIL --subject cy --reason request --yes").ok();
    let server = Server::start(site);
    let events = |token, body| post(&server, "/v1/events", token, body);
    let all = events(READ_ONLY, json!({"trail": "*"})).json();
    let erased = all["events"].as_array().unwrap().iter().filter(|it| it["erased"] == true);
    assert_eq!(Vec::from_iter(erased.map(|it| &it["id"])), ["e4", "e3"]);

    let hidden =
        post(&server, "/v1/hide", READ_ONLY, json!({"trail": "*", "value": ["ada", "*note 0"]}));
    let [ada, note] =
        [0, 1].map(|place| hidden.json()["hidden"][place].as_str().unwrap().to_owned());
    assert!(ada.starts_with("h_") && ada.len() == note.len());
    assert_eq!(
        events(READ_ONLY, json!({"trail": "*", "subject": ada})).json()["events"]
            .as_array()
            .unwrap()
            .len(),
        3
    );
    let asked = json!({"trail": "*", "where": [format!("note={note}")], "reason": "complaint"});
    assert_eq!(events(READ_ONLY, asked.clone()).status, 403);
    let words = events(FULL, asked.clone()).json()["events"][0]["sentence"].clone();
    assert_eq!(words[0], json!({"text": "lind", "term": "actor"}));
    let file = post(&server, "/v1/export", FULL, asked).body;
    assert!(file.lines().count() == 1 && file.contains("note 0"));
    let hidden = post(&server, "/v1/hide", FULL, json!({"trail": "*", "value": "op*"})).json();
    let shared = format!("type={}", hidden["hidden"][0].as_str().unwrap());
    assert_eq!(
        post(&server, "/v1/counts", FULL, json!({"trail": "*", "where": shared})).json()["total"],
        3
    );
    assert_eq!(server.call("GET", "/v1/events?trail=*&reason=none", FULL).status, 400);
}

#[test]
fn an_access_request_sees_the_people_that_an_earlier_profile_did_not_name() {
    let site = Site::local("visits.toml");
    site.write("visits.toml", VISITS.replace(", actor = 'doctor', subjects = 'patients'", ""));
    site.import(lines([visit(1, "berg", &["bo"]), visit(3, "berg", &[])])).ok();
    site.write("visits.toml", VISITS);
    site.import(lines([0, 2].map(|number| visit(number, "ada", &["ada"])))).ok();
    site.run("access-request --subject ada --reason request --out ada.zip")
        .ok()
        .says("3 events")
        .says("1 of them");
    let (_, page) = report(&std::fs::read(site.path("ada.zip")).unwrap());
    assert!(!page.contains("note 1") && page.contains("has had several profiles"));
}

#[test]
fn neither_a_histogram_nor_the_access_trail_gives_a_value_away_unseen() {
    let server = Server::start(clinic(""));
    let guess = json!({"trail": "*", "where": "note=*note 5", "reason": "guess"});
    assert_eq!(post(&server, "/v1/histogram", FULL, guess).json()["counts"], json!([1]));
    let hidden = post(&server, "/v1/hide", FULL, json!({"trail": "*", "value": "carol"})).json();
    post(&server, "/v1/events", READ_ONLY, json!({"trail": "*", "type": hidden["hidden"]}));
    let Server { site, running, .. } = server;
    running.stop();
    site.run("query --trail sealtrail-access --subject bo --type reveal --format text")
        .ok()
        .says("auditor opened");
    let looks = site.run("query --trail sealtrail-access --format source").ok().says("(withheld)");
    assert!(!looks.out.contains("carol"));
}

#[test]
fn a_reveal_that_tests_a_sealed_field_is_one_look() {
    let server = Server::start(clinic(""));
    post(&server, "/v1/events", FULL, json!({"trail": "*", "where": "note=*5", "reason": "why"}));
    let looks = server.site.query("--trail sealtrail-access --subject bo --type reveal");
    assert_eq!(looks.len(), 1);
}

#[test]
fn an_analyst_finds_the_demos_incident_on_the_command_line() {
    let site = Site::bare();
    let hints = site.run("demo").ok().out;
    let (_, hint) = hints.split_once("access-request --subject ").unwrap();
    let her = hint.split(' ').next().unwrap();
    let rows = |options: &str| site.run(&format!("query {options} --format jsonl")).ok().rows();
    let days = rows("--trail demo-ebox --from 7d --count-by actor,day");
    let busiest = days.iter().max_by_key(|it| it["count"].as_u64()).unwrap();
    assert_eq!(busiest["actor"], "clerk-13");
    site.run("query --actor clerk-13 --from 7d --format text").ok().says("destroyed case");

    let readers = rows("--trail demo-ebox --where API_CALL_DETAILS.messageId=m739");
    assert_eq!(Vec::from_iter(readers.iter().map(|it| &it["actor"])), ["clerk-13"]);
    let failures = rows("--trail demo-cases --outcome failure --count-by type,day");
    let that_night = failures.iter().find(|it| it["day"] == busiest["day"]).unwrap();
    assert!(that_night["type"] == "zaak" && that_night["count"].as_u64() >= Some(2));

    rows("--trail demo-ebox --where API_CALL_DETAILS.messageId=m739 --reveal --reason curious");
    site.run(&format!("access-request --subject {her} --reason complaint --out her.zip")).ok();
    let (data, _) = report(&std::fs::read(site.path("her.zip")).unwrap());
    assert!(data["events"].as_array().unwrap().len() >= 40);
    let reasons =
        Vec::from_iter(data["openedBy"].as_array().unwrap().iter().map(|it| &it["reason"]));
    assert_eq!(reasons, ["curious"]);
    let looks =
        format!("--trail sealtrail-access --subject {her} --type reveal --count-by correlationID");
    assert_eq!(rows(&looks).len(), 2);

    let destroyed = rows("--trail demo-cases --action destroy");
    let case = destroyed[0]["subject"].as_str().unwrap();
    site.run(&format!("evidence --trail demo-cases --subject {case} --out case.zip"))
        .ok()
        .says("4 records");
    site.run("verify --evidence case.zip").ok();
}

#[test]
#[ignore = "needs tests/run"]
fn an_analyst_finds_the_demos_incident_in_chromium() {
    let site = Site::bare();
    site.run("demo").ok();
    let server = Server::start(site);
    let shots = server.site.path("shots");
    std::fs::create_dir(&shots).unwrap();
    run(python("peers/viewer_tasks.py").args([&server.address, FULL]).arg(shots), b"").ok();
}

#[test]
fn rows_are_told_in_the_words_of_their_own_profile_and_of_what_operators_did() {
    let site = Site::bare();
    let own = site.run("profile show mule").ok().out;
    site.write(
        "own.toml",
        own.replacen("[[sentence]]", "[[sentence]]\nsay = 'my own words'\n[[sentence]]", 1),
    );
    site.pipe("import --profile own.toml", events(0..1)).ok();
    site.run("query --format text").ok().says("my own words");

    let site = Site::local("mule").with("trails.TRAIL.retention = '1s'");
    site.import(events(0..1)).ok();
    site.outlive_retention();
    site.run("expire --trail TRAIL --yes").ok();
    site.run("keys rotate").ok();
    site.run("query --kind system --format text").ok().says("removed expired").says("rotated keys");
}
