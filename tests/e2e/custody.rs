//! Erasure, holds, expiry and replay.

use std::fs;
use std::sync::Arc;

use sealtrail_keys::{Keyring, Opener, Pseudonymizer, Subjects};
use sealtrail_reader::query::{Order, Search};
use sealtrail_storage::store::{Folder, StoreVault};
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn one_of_ten_thousand_subjects_is_erased_beyond_the_master_keys_reach() {
    let (site, template) = (Site::local("zgw"), entry(4242, "create", "first").to_string());
    let of_case = |case: usize| {
        template
            .replace("case-4242", &format!("case-{case}"))
            .replace("\"u-", &format!("\"u{case}-"))
    };
    site.import(
        lines((0..10_000).map(of_case))
            + &lines([
                entry(4242, "update", "second"),
                json!({"hoofdObject": "https://zaken.example/api/v1/zaken/case-4242"}),
            ]),
    )
    .exits(1);
    let token = site.query("--subject case-4242")[0]["subject"].as_str().unwrap().to_owned();

    site.run("erase --trail TRAIL --subject case-4242 --reason request-9")
        .exits(2)
        .says("3 archived rows")
        .says("--yes");
    assert_eq!(notes(&site, 4242), ["first", "second"]);
    site.run("erase --trail TRAIL --subject case-4242 --reason case-4242 --yes")
        .exits(2)
        .says("names the subject");
    site.run("erase --trail TRAIL --subject case-4242 --reason request-9 --yes").ok();
    assert!(notes(&site, 4242).is_empty());
    assert_eq!(site.verified(), [10_001, 1, 0, 0]);
    let (everything, looks) = (
        site.run("query --trail TRAIL --kind all --reveal --format jsonl").ok().out,
        site.run("query --trail sealtrail-access --reveal --format jsonl").ok().out,
    );
    assert!(!everything.contains("case-4242") && !looks.contains("case-4242"));
    assert_eq!(everything.matches("\"toelichting\":\"first\"").count(), 9999);
    let row = &site.query("--kind system")[0];
    assert_eq!(
        [&row["type"], &row["subject"], &row["actionData"]["reason"]],
        ["erasure", &token, "request-9"]
    );

    // Someone with every key, the whole archive and the store as it is now.
    let keyring = Keyring::load(&site.path("keys")).unwrap();
    let subjects = Subjects::new(
        Arc::new(StoreVault(Arc::new(Folder::new(&site.path("subjects"))))),
        &keyring,
        &site.trail,
    )
    .unwrap();
    let tokens = files(&site.path("subjects").join(&site.trail).join("tokens"));
    let keys: Vec<_> = tokens
        .iter()
        .map(|path| {
            subjects.by_token(path.file_name().unwrap().to_str().unwrap()).unwrap().unwrap()
        })
        .collect();
    // Besides the keys: the epoch, the count of holds, and the erasure's two changes.
    assert_eq!((keys.len(), files(&site.path("subjects")).len()), (9999, 2 * 9999 + 4));
    let archive = sealtrail_reader::Archive::new(
        Arc::new(Folder::new(&site.path("archive"))),
        keyring.trust().unwrap(),
    );
    let search = Search::all(&site.trail).with(sealtrail_storage::segment::Leaf::Subject, [token]);
    let rows = archive.search(vec![search], Order::OldestFirst).unwrap().whole();
    let rows: Vec<_> = rows.map(Result::unwrap).collect();
    let sealed: Vec<_> = rows
        .iter()
        .map(|row| row.record().unwrap())
        .filter(|record| !record.secure.is_empty())
        .collect();
    let mut opener = Opener::new(&site.trail);
    assert_eq!(sealed.len(), 3);
    assert!(sealed.iter().all(|record| {
        keys.iter().map(Some).chain([None]).all(|key| opener.open(&keyring, key, record).is_err())
    }));
    assert!(subjects.tokens(&subjects.name("case-4242")).unwrap().is_empty());
    assert!(
        !everything.contains(
            &Pseudonymizer::every_pseudonym(&keyring, &site.trail, "case-4242").unwrap()[0]
        )
    );
}

#[test]
#[ignore = "needs tests/run"]
fn erasure_by_command_and_by_rule_reaches_running_services() {
    let token = "token-0123456789abcdef";
    let settings = format!(
        "keys.subjects = 's3://plain/TRAIL'
        trails.TRAIL.erase_delay = '1s'
        serve.tokens = [{{ name = 'a', secret = '{token}', read = ['*'], reveal = ['*'] }}]"
    );
    let site = Site::locked("zgw").on_kafka(2).with(&settings).ready();
    let (_services, server) = (site.services(), site.start("serve --listen 127.0.0.1:0"));
    let status = |case: usize| {
        let url = format!("{}/api/v1/zaken/case-{case}/audittrail", server.address());
        http("GET", &url, &[("authorization", &format!("Bearer {token}"))], None).status
    };
    site.send(lines([1, 2, 3].map(|case| entry(case, "create", "old")))).ok();
    site.await_accounted(3);
    assert_eq!([1, 2, 3].map(status), [200; 3]);

    site.run("erase --trail TRAIL --subject case-1 --reason request --yes").ok();
    assert_eq!(status(1), 404);
    // The assembler still has the old key in memory.
    site.send(entry(1, "update", "new").to_string()).ok();
    site.await_accounted(4);
    assert_eq!(notes(&site, 1), ["new"]);

    site.run("hold place --trail TRAIL --subject case-3 --reason lawsuit").ok().says("hold-1");
    site.run("erase --trail TRAIL --subject case-3 --reason request --yes")
        .exits(2)
        .says("legal hold `hold-1`");
    site.send(lines([3, 2].map(|case| entry(case, "destroy", "")))).ok();
    site.await_accounted(6);
    eventually("the destroyed case is erased", || status(2) == 404);
    assert_eq!(status(3), 200);
    site.run("hold release --trail TRAIL hold-1 --reason settled --yes").ok();
    eventually("the released case is erased", || status(3) == 404);
    assert_eq!(site.verified(), [6, 0, 0, 0]);
    assert_eq!(site.query("--kind system --type erasure").len(), 3);

    drop((_services, server));
    site.with(&format!("keys.subjects = 's3://{BUCKET}/TRAIL-subjects'"))
        .run("assemble")
        .exits(2)
        .says("keeps versions");
}

#[test]
fn nothing_is_sealed_under_a_key_whose_token_a_restore_left_out() {
    let site = Site::local("zgw");
    site.import(entry(1, "create", "first").to_string()).ok();
    let token = files(&site.path("subjects").join(&site.trail).join("tokens")).remove(0);
    let (backup, second) = (fs::read(&token).unwrap(), entry(1, "update", "second").to_string());
    fs::remove_file(&token).unwrap();
    site.import(second.clone()).exits(3).says("has no token").says("finish restoring");

    fs::write(&token, backup).unwrap();
    site.import(second).ok();
    let mut readable = notes(&site, 1);
    readable.sort_by_key(Value::to_string);
    assert_eq!(readable, ["first", "second"]);
}

#[test]
fn a_line_that_was_not_unwrapped_is_held_by_its_time_and_erased_if_it_is_the_subjects_alone() {
    let site = Site::local("own.toml");
    let profile = |time: &str| {
        format!("name = 'own'\nerasable = true\ntime.from = '{time}'\ncolumns.subjects = ['who']")
    };
    let line =
        |who: Value| format!("INFO {}\n", json!({ "at": "2024-01-01T00:00:00Z", "who": who }));
    site.write("own.toml", profile("wrong").replace("['who']", "['nobody']"));
    site.import([json!("a"), json!("b"), json!(["a", "b"])].map(line).concat()).exits(1);

    site.write("own.toml", profile("at"));
    site.run("hold place --trail TRAIL --from 2024-01-01 --to 2024-01-01 --reason audit").ok();
    site.run("erase --trail TRAIL --subject a --reason request --yes").exits(2).says("legal hold");
    site.run("hold release --trail TRAIL hold-1 --reason done --yes").ok();
    site.run("erase --trail TRAIL --subject a --reason request --yes")
        .ok()
        .says("1 archived row can");
    let left = site.query("--kind rejected --reveal");
    let left: Vec<_> = left.iter().filter_map(|row| row["secure"]["$"].as_str()).collect();
    assert_eq!(left.len(), 2);
    assert!(left.iter().all(|line| line.contains(r#""b""#)));
}

#[test]
fn a_hold_on_a_subject_is_refused_until_it_can_follow_that_subject() {
    for erasable in [true, false] {
        let site = Site::local("mule").with(&format!("trails.TRAIL.erasable = {erasable}"));
        let hold = format!("hold place --trail TRAIL --subject {SECRET}-person-1 --reason lawsuit");
        site.import(events([0])).ok();
        site.run(&hold).exits(2).says("no archived rows yet");
        site.import(events([1])).ok();
        site.run(&hold).ok().says("hold-1").says("1 segment");
    }
}

#[test]
fn erasure_is_refused_where_it_cannot_or_may_not_happen_and_reaches_rejected_rows() {
    let site = Site::local("mule");
    site.import(events([0])).ok();
    let erase = format!("erase --trail TRAIL --subject {SECRET}-person-0 --reason request");
    site.run(&erase).exits(2).says("is not erasable");

    let site = site.with("trails.TRAIL.erasable = true");
    site.import(events([100]) + SECRET).exits(1);
    site.run("hold place --trail TRAIL --from 2023-11-14 --to 2023-11-14 --reason audit").ok();
    site.run(&erase).exits(2).says("legal hold");
    site.run("hold release --trail TRAIL hold-1 --reason done").exits(2).says("--yes");
    site.run("hold list --trail TRAIL").ok().says("hold-1").says("audit");
    site.run("hold release --trail TRAIL hold-1 --reason done --yes").ok();
    site.run(&format!("{erase} --yes")).ok().says("1 row from before");
    assert_eq!(site.revealed(), [event(0)]);

    let rejected = site.query("--kind rejected --reveal").remove(0);
    assert_eq!(rejected["secure"]["$"], SECRET);
    site.run(&format!(
        "erase --trail TRAIL --id {} --reason request --yes",
        rejected["id"].as_str().unwrap()
    ))
    .ok();
    assert_eq!(site.query("--kind rejected --reveal")[0]["secure"], Value::Null);
}

#[test]
#[ignore = "needs tests/run"]
fn a_hold_stops_expiry_and_verify_tells_expiry_from_deletion() {
    let [site, twin] = [(); 2].map(|()| {
        let site = Site::locked("mule").with("trails.TRAIL.retention = '6s'").ready();
        [2, 4, 6].into_iter().for_each(|count| drop(site.import(events(0..count)).ok()));
        site
    });
    let version = |site: &Site, sequence: usize| {
        let listing = s3(
            "list_object_versions",
            json!({"Bucket": BUCKET, "Prefix": format!("{0}/{0}/date=2", site.trail)}),
        );
        let is_it = |version: &&Value| {
            version["Key"].as_str().unwrap().ends_with(&format!("import-{sequence:010}.parquet"))
        };
        let found = listing["Versions"].as_array().unwrap().iter().find(is_it).unwrap();
        json!({"Bucket": BUCKET, "Key": found["Key"], "VersionId": found["VersionId"]})
    };
    site.run("verify --save heads").ok();
    site.run("hold place --trail TRAIL --from 2023-11-14T22:13:22Z --to 2023-11-14T22:13:23Z --reason lawsuit").ok().says("1 segment");
    eventually("the locks have run out", || {
        site.run("expire --trail TRAIL").out.contains("remove 1 segment with 2 rows; date=")
            && site.run("expire --trail TRAIL").out.contains("legal hold")
    });
    assert_eq!(s3("delete_object", version(&site, 2))["refused"], "AccessDenied");
    site.run("expire --trail TRAIL").exits(2).says("--yes");
    site.run("expire --trail TRAIL --yes")
        .ok()
        .says("0002.parquet is under a legal hold")
        .says("Removed 1 segment");
    site.run("expire --trail TRAIL --yes").ok().says("Nothing can be removed");
    assert_eq!(site.query("").len(), 4);

    site.run("hold release --trail TRAIL hold-1 --reason settled --yes").ok();
    eventually("the rest has expired", || {
        site.run("expire --trail TRAIL --yes").code == Some(0) && site.query("").is_empty()
    });
    site.run("verify --trail TRAIL --since heads")
        .ok()
        .says("0003.parquet have expired")
        .says("6 archived");
    site.import(events(10..12)).ok();
    assert_eq!(site.verified(), [8, 0, 0, 0]);
    let deeds: Vec<_> = site.query("--kind system").iter().map(|row| row["type"].clone()).collect();
    assert_eq!(deeds[..4], ["hold-placed", "expiry", "hold-released", "expiry"]);

    eventually("the same segment can be deleted by hand", || {
        s3("delete_object", version(&twin, 1))["refused"].is_null()
    });
    twin.run("verify").exits(1).says("import-0000000001.parquet: it is missing");
    twin.run("expire --trail TRAIL --yes").exits(1).says("the segment before it is missing");

    twin.run("expire --trail TRAIL --extend --until 2099-01-01").exits(2).says("cannot be undone");
    twin.run("expire --trail TRAIL --extend --until 2099-01-01 --yes").ok();
    assert_eq!(
        s3("get_object_retention", version(&twin, 2))["Retention"],
        json!({"Mode": "COMPLIANCE", "RetainUntilDate": "2099-01-01 00:00:00+00:00"})
    );
}

#[test]
fn in_a_folder_an_extension_on_record_is_what_keeps_a_segment() {
    let site = Site::local("mule").with("trails.TRAIL.retention = '1s'");
    site.import(events(0..2)).ok();
    eventually("it could expire", || site.run("expire --trail TRAIL").code == Some(2));
    let site = site.with("trails.TRAIL.retention = '1y'");
    site.run("expire --trail TRAIL --extend --yes").ok().says("Keep 2 segments for longer");
    let site = site.with("trails.TRAIL.retention = '1s'");
    site.run("expire --trail TRAIL --yes")
        .ok()
        .says("is kept until")
        .says("Nothing can be removed");

    // With the record damaged, a hold or an extension could be missed.
    let system = site.segments().pop().unwrap();
    fs::remove_file(system.with_file_name("../date=1970-01-01/system-0000000000.parquet")).unwrap();
    site.run("expire --trail TRAIL --yes").exits(1).says("system-0000000000.parquet");
}

#[test]
#[ignore = "needs tests/run"]
fn rejected_events_are_replayed_once_however_often_it_is_run() {
    let site = Site::bare();
    site.write("own.toml", "name = 'own'\ntime.from = 'wrong'");
    let site = site
        .with("archive.url = 'archive'\nkeys.dir = 'keys'\ntrails.TRAIL.profile = 'own.toml'")
        .on_kafka(2)
        .ready();
    let (services, mut repeated) = (site.services(), event(3));
    repeated["id"] = json!("e3");
    site.kcat("raw", events(0..3) + &lines([&repeated, &repeated]) + "junk\n");
    site.import(events(4..6)).exits(1);
    site.await_accounted(8);
    drop(services);
    site.run("query --trail TRAIL --kind rejected").ok().says("the time `wrong` is missing");
    site.run("replay --trail TRAIL")
        .ok()
        .says("0 replayed, 0 archived already, 0 filtered, 8 still rejected");

    site.write("own.toml", site.run("profile show mule").ok().out);
    site.run("replay --trail TRAIL --dry-run").ok().says("6 would be replayed");
    std::thread::scope(|scope| {
        [(); 3]
            .map(|()| scope.spawn(|| site.run("replay --trail TRAIL")))
            .map(|replay| replay.join().unwrap())
    });
    site.run("replay --trail TRAIL")
        .ok()
        .says("0 replayed, 7 archived already, 0 filtered, 1 still rejected");
    site.import(events(4..6)).ok();
    site.assert_each_once(6);
    let rejected: Vec<_> =
        site.query("--kind rejected").iter().map(|row| row["id"].clone()).collect();
    assert!(site.query("").iter().all(|row| rejected.contains(&row["replayOf"])));
    assert_eq!(site.verified(), [6, 8, 0, 0]);
}

#[test]
fn an_erasure_that_has_had_its_turn_is_told_by_more_than_its_offset() {
    let site = Site::bare();
    let vault = Arc::new(StoreVault(Arc::new(Folder::new(&site.path("subjects")))));
    let shelf = sealtrail_keys::Shelf::new(vault, "t");
    let archived = sealtrail_keys::Archived { end: 10, latest: Some(500) };
    shelf.set_archived(&[("old-0".to_owned(), archived)].into()).unwrap();
    shelf.set_asked_in_format_1_at(300).unwrap();
    let has_had_it = |id, origin, time| {
        let arrival = sealtrail_keys::Arrival {
            origin,
            position: 4,
            streamed: true,
            time: Some(time),
            now: 900,
        };
        shelf.has_had_its_turn(id, &arrival).unwrap()
    };
    assert!(has_had_it("own", "old-0", 500));
    assert!(!has_had_it("own", "old-0", 501), "a new event at an offset that is used again");
    assert!(has_had_it("copy-0-4", "copy-0", 300), "a copy of one of format 1 without an id");
    assert!(!has_had_it("own", "copy-0", 300) && !has_had_it("copy-0-4", "copy-0", 301));
}
