//! Evidence packages: what they hold, and what they must not.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Cursor, Read, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use sealtrail_keys::RecordKey;
use sealtrail_schemas::record::Record;
use serde_json::{Value, json};

use crate::support::*;

type Entries = BTreeMap<String, String>;

fn unzip(file: &[u8]) -> Entries {
    let mut zip = zip::ZipArchive::new(Cursor::new(file)).unwrap();
    let read = |index| {
        let (mut entry, mut text) = (zip.by_index(index).unwrap(), String::new());
        entry.read_to_string(&mut text).unwrap();
        (entry.name().unwrap().into_owned(), text)
    };
    (0..4).map(read).collect()
}

/// Makes a package, and gives its entries.
#[track_caller]
fn package(site: &Site, options: &str) -> Entries {
    let _ = fs::remove_file(site.path("out.zip"));
    site.run(&format!("evidence --out out.zip {options}")).ok();
    unzip(&fs::read(site.path("out.zip")).unwrap())
}

/// Checks entries as an outsider who has only the first public key.
fn check(site: &Site, entries: &Entries) -> Ran {
    let (outsider, mut zip) = (Site::bare(), zip::ZipWriter::new(Cursor::new(Vec::new())));
    for (name, text) in entries {
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(text.as_bytes()).unwrap();
    }
    outsider.write("given.zip", zip.finish().unwrap().into_inner());
    outsider.write("key", fs::read(site.path("keys/signing-1.pub")).unwrap());
    outsider.run("verify --evidence given.zip --public-key key")
}

fn column(rows: &[Value], name: &str) -> Vec<Value> {
    rows.iter().map(|row| row[name].clone()).collect()
}

#[test]
fn a_package_has_its_records_and_nothing_of_any_other() {
    let site = Site::local("mule");
    site.import(events(0..150)).ok();
    site.run("keys rotate").ok();
    site.import(events(0..300)).ok();
    site.run("anchor").ok();
    let question = format!("--trail TRAIL --subject {SECRET}-person-7");
    let sealed = package(&site, &question);
    assert!(sealed.values().all(|text| !text.contains(SECRET)));
    assert_eq!(column(&check(&site, &sealed).ok().rows(), "values"), ["sealed"; 3]);

    site.run(&format!("evidence --out new.zip {question} --reveal")).exits(2).says("--reason");
    site.run(&format!("evidence --out out.zip {question}")).exits(2).says("name another --out");
    let revealed = package(&site, &format!("{question} --reveal --reason case-41"));
    let mut rows =
        check(&site, &revealed).ok().says("does not show that no other records match").rows();
    for row in &mut rows {
        assert_eq!(row.as_object_mut().unwrap().remove("values"), Some(json!("proven")));
    }
    assert_eq!(rows, site.query(&format!("--subject {SECRET}-person-7 --reveal")));
    assert!(revealed["index.html"].contains(&format!("{SECRET}-207")));
    let looks =
        site.run("query --trail sealtrail-access --action reveal --reveal --format source").ok();
    assert_eq!(
        [&looks.rows()[0]["via"], &looks.rows()[0]["reason"]],
        ["sealtrail evidence", "case-41"]
    );

    let proofs = revealed["proofs.jsonl"].lines().map(|line| line.parse::<Value>().unwrap());
    let keys =
        proofs.filter_map(|line| BASE64_STANDARD.decode(line["record"]["key"].as_str()?).ok());
    let (keys, all): (Vec<_>, String) = (keys.collect(), revealed.into_values().collect());
    let bodies = site.bodies().concat();
    let records: Vec<_> = bodies.iter().map(|body| Record::decode(body).unwrap()).collect();
    for (key, own) in keys.iter().zip([7, 107, 207]) {
        let opens =
            |n: &usize| RecordKey::from_bytes(key).unwrap().open(&site.trail, &records[*n]).is_ok();
        assert!((0..300).filter(opens).eq([own]));
    }
    let is_named = |n: &usize| all.contains(&format!("\"{}\"", records[*n].id));
    assert!(
        keys.len() == 3 && (0..300).filter(is_named).eq([7, 107, 207]) && !all.contains("case-41")
    );
}

#[test]
fn a_package_that_is_altered_anywhere_does_not_hold_and_prints_nothing() {
    let site = Site::local("mule");
    site.import(events(0..3)).ok();
    site.run("evidence --trail TRAIL --out early.zip")
        .ok()
        .says("3 of the records are not anchored");
    site.run("anchor").ok();
    let entries = package(&site, "--trail TRAIL --reveal --reason case");
    let last = entries["proofs.jsonl"].lines().last().unwrap();
    for (name, from, to, problem) in [
        ("index.html", "transfer", "refund", "index.html: it does not say what the proofs say"),
        ("events.jsonl", "transfer", "refund", "events.jsonl: it does not say what the proofs say"),
        ("manifest.json", "\"records\": 3", "\"records\": 2", "the manifest says 2"),
        ("manifest.json", "v1", "v9", "does not know its format"),
        ("proofs.jsonl", "\"index\":2", "\"index\":1", "line 4: the record is not in the tree"),
        ("proofs.jsonl", last, &format!("{last}\n{last}"), "line 5: the record is repeated"),
        ("proofs.jsonl", "\"key\"", "\"values\":[],\"_\"", "does not suit its record"),
    ] {
        let mut altered = entries.clone();
        altered.insert(name.into(), entries[name].replace(from, to));
        assert_eq!(check(&site, &altered).exits(1).says(problem).out, "");
    }
    let mut more = entries.clone();
    more.insert("summary.pdf".into(), String::new());
    check(&site, &more).exits(1).says("just the four files");
    site.while_damaged(&site.path("out.zip"), || {
        site.run("verify --evidence out.zip").exits(1).says("not a whole zip")
    });
}

#[test]
fn erased_rejected_and_damaged_rows_are_said_to_be_and_markup_stays_text() {
    let site = Site::local("mule").with("trails.TRAIL.erasable = true");
    let mut hostile = event(2);
    hostile["type"] = json!("<script>alert(1)</script>");
    hostile["secure"]["<img src=x>"] = json!("\u{1b}[2J</table>");
    site.import(format!("{}{hostile}\n{{<b>\n", events(0..2))).exits(1);
    site.run(&format!("erase --trail TRAIL --subject {SECRET}-person-1 --reason request --yes"))
        .ok();
    let entries = package(&site, "--trail TRAIL --kind all --reveal --reason case");
    let checked = check(&site, &entries).ok().says("1 of the records are said to be erased");
    assert_eq!(
        json!(column(&checked.rows(), "values")),
        json!(["proven", "erased", "proven", "proven", null])
    );
    assert!(entries.values().all(|text| !text.contains("person-1") && !text.contains('\u{1b}')));
    assert!(
        ["<script", "<img", "<b>"].iter().all(|markup| !entries["index.html"].contains(markup))
    );

    site.run("evidence --trail TRAIL --id none --out none.zip")
        .exits(1)
        .says("no archived record matches");
    assert!(!site.path("none.zip").exists());
    let first = site.segment("import-");
    site.import(events(5..6)).ok();
    site.while_damaged(&first, || {
        site.run("evidence --trail TRAIL --out part.zip").exits(1).says("rows may be missing")
    });
    let partial = unzip(&fs::read(site.path("part.zip")).unwrap());
    assert!(partial["index.html"].contains("that the search could not read"));
    assert_eq!(check(&site, &partial).ok().rows().len(), 1);
}

#[test]
#[ignore = "needs tests/run"]
fn each_record_is_vouched_for_by_an_early_round_also_after_an_outage() {
    let mut outside = Outside::start();
    let site = Site::local("mule").with(&outside.settings());
    site.import(events(0..1)).ok();
    outside.adopt(&site);
    outside.pause();
    for run in 2..=7 {
        site.import(events(0..run)).ok();
        site.run("anchor").exits(3);
    }
    package(&site, "--trail TRAIL");
    site.run("verify --evidence out.zip --policy offline.toml")
        .exits(1)
        .says("line 4: nobody in the policy");
    outside.resume();
    site.run("anchor").ok();
    site.import(events(0..8)).ok();
    site.run("anchor").ok();
    let entries = package(&site, "--trail TRAIL --reveal --reason case");
    outside.pause();
    let found = site.run("verify --evidence out.zip --policy asking.toml --json").ok().json();
    assert_eq!(
        (&found["vouched"]["by"], &found["citesOthers"]),
        (&json!([WITNESS, "the authority"]), &json!(false))
    );
    site.write(
        "stamps.toml",
        format!("[[timestamps]]\nname = 'a'\nroot = '{}'", outside.root().display()),
    );
    site.run("verify --evidence out.zip --policy stamps.toml")
        .ok()
        .says("the policy does not bear out");
    assert_eq!(entries["index.html"].matches(&format!("says the witness {WITNESS}")).count(), 8);
    let size = |line: &str| {
        let line: Value = line.parse().unwrap();
        line["segment"]["anchors"][0]["checkpoint"].as_str()?.lines().nth(1)?.parse::<u32>().ok()
    };
    let sizes: Vec<_> = entries["proofs.jsonl"].lines().filter_map(size).collect();
    assert!(sizes.chunk_by(PartialEq::eq).map(<[_]>::len).eq([1, 6, 1]), "{sizes:?}");
}

#[test]
fn the_server_gives_packages_under_the_same_rights_and_on_record() {
    let site = Site::local("mule");
    site.import(events(0..3)).ok();
    let (server, route) = (Server::start(site), "/v1/evidence?trail=TRAIL&actor=clerk-1");
    for (method, token, values) in [("GET", READ_ONLY, "sealed"), ("POST", FULL, "proven")] {
        let answer = server.call(method, route, token);
        assert_eq!((answer.status, answer.header("content-type")), (200, "application/zip"));
        assert_eq!(
            column(&check(&server.site, &unzip(&answer.bytes)).ok().rows(), "values"),
            [values]
        );
    }
    let status = |method, route, token| server.call(method, route, token).status;
    assert_eq!(
        [
            status("POST", route, READ_ONLY),
            status("GET", route, ELSEWHERE),
            status("GET", route, "")
        ],
        [403, 403, 401]
    );
    assert_eq!(status("GET", "/v1/evidence?trail=TRAIL&id=none", FULL), 404);
    let reveals =
        "query --trail sealtrail-access --action reveal --outcome allowed --reveal --format source";
    let look = server.site.run(reveals).ok().rows().remove(0);
    assert_eq!(
        [&look["who"], &look["via"], &look["reason"]],
        ["auditor", "/v1/evidence", "complaint 17"]
    );
}
