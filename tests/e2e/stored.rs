//! What an earlier release stored must open whole. Never change `tests/stored/`; add to it.

use std::fs;
use std::path::Path;

use sealtrail_producer::sinks::Memory;
use sealtrail_producer::{Sink, Spool};
use serde_json::Value;

use crate::support::*;

/// A site that holds a copy of what format version 1 stored.
fn version_1(site: Site) -> Site {
    copy_of("1", site)
}

fn copy_of(fixture: &str, site: Site) -> Site {
    let folder = Path::new(ROOT).join("tests/stored").join(fixture);
    for file in files(&folder) {
        site.write(file.strip_prefix(&folder).unwrap().to_str().unwrap(), fs::read(&file).unwrap());
    }
    site.with(&fs::read_to_string(folder.join("sealtrail.toml")).unwrap())
}

fn sent(site: &Site, trail: &str) -> Vec<Value> {
    let text = fs::read_to_string(site.path(&format!("sent/{trail}.jsonl"))).unwrap();
    text.lines().map(|line| line.parse().unwrap()).collect()
}

#[track_caller]
fn assert_reveals(site: &Site, trail: &str) {
    let query = format!("query --trail {trail} --kind event --reveal --format source");
    let (revealed, sent) = (site.run(&query).ok().rows(), sent(site, trail));
    assert!(revealed.len() == sent.len() && sent.iter().all(|event| revealed.contains(event)));
}

#[test]
fn the_archive_its_heads_and_a_proof_verify_and_its_keys_open_it() {
    let site = version_1(Site::bare());
    let verify = |more: &str| site.run(&format!("verify --as-of 2026-12-20T07:00Z {more}")).ok();
    assert_eq!(counts(&verify("--trail stored-v1 --json").json()), [4, 1, 0, 1]);
    verify("--since heads");
    site.run("verify --proof proof").ok().says("transfer");
    for trail in ["stored-v1", "logins", "zaken"] {
        assert_reveals(&site, trail);
    }
    // Two were written before the keys were rotated, and two after.
    assert_eq!(
        site.run("query --trail stored-v1 --subject client-1 --format jsonl").ok().rows().len(),
        4
    );
    site.pipe("import --trail stored-v1", events(0..3)).ok();
    assert_eq!(
        site.run("query --trail stored-v1 --kind event --format jsonl").ok().rows().len(),
        7
    );
}

#[test]
fn its_chains_go_on_in_the_next_format_and_a_package_says_which_values_are_unproven() {
    let site = version_1(Site::bare());
    let later = sent(&site, "zaken")[0].to_string().replace("-8000-", "-8001-");
    site.pipe("import --trail zaken", later).ok();
    site.run("anchor").ok();
    site.run("verify --as-of 2026-12-20T07:00Z --since heads").ok();
    site.run("evidence --trail logins,zaken --reveal --reason case --out out.zip").ok();
    let checked = site.run("verify --evidence out.zip").ok().says("only the operator's word");
    let rows = checked.rows();
    let (new, old): (Vec<_>, Vec<_>) = rows.iter().partition(|row| row["values"] == "proven");
    assert!(
        new.len() == 1
            && old.iter().all(|row| row["values"] == "unproven" || row["values"].is_null())
    );
    assert_eq!(old.len(), sent(&site, "logins").len() + sent(&site, "zaken").len());
}

#[test]
fn a_file_that_it_imported_is_still_known() {
    let again = version_1(Site::bare()).run("import --trail logins --json sent/logins.jsonl").ok();
    assert_eq!(counts(&again.json()), [0; 4]);
}

#[test]
fn an_import_that_it_could_not_read_rightly_is_finished_without_doubling() {
    for trail in ["tar", "hole", "envelopes", "parts"] {
        let [import, replay] =
            [format!("import --trail {trail} sent/{trail}"), format!("replay --trail {trail}")];
        for commands in [[&import, &replay, &import], [&replay, &import, &import]] {
            let site = copy_of("1-imports", Site::bare());
            commands.into_iter().for_each(|command| drop(site.run(command)));
            let query = format!("query --trail {trail} --reveal --format source");
            let events = site.run(&query).ok().rows();
            let numbers: Vec<_> = events.iter().map(|it| it["actionData"]["n"].clone()).collect();
            assert_eq!(numbers, [0, 1, 2, 3], "{commands:?}");
        }
    }
}

#[test]
fn an_event_whose_time_it_misread_is_not_missing() {
    let site = copy_of("1-imports", Site::bare());
    let respelled =
        fs::read_to_string(site.path("sent/times")).unwrap().replace("clerk", "\\u0063lerk");
    let added = site.pipe("import --trail times --missing --json", respelled).ok();
    assert_eq!(counts(&added.json()), [0; 4]);
}

#[test]
fn an_erasure_takes_the_row_that_it_rejected_with_the_event_made_from_that() {
    let site = copy_of("1-imports", Site::bare());
    site.run("replay --trail envelopes").ok();
    site.run("erase --trail envelopes --subject client-2 --reason request --yes").ok();
    let all = site.run("query --trail envelopes --kind all --reveal --format jsonl").ok().out;
    assert_eq!(
        ["client-1", "client-2"].map(|it| all.lines().filter(|row| row.contains(it)).count()),
        [2, 0]
    );
}

#[test]
fn a_hold_covers_a_subject_that_its_rows_do_not_name() {
    let site = copy_of("1-imports", Site::bare());
    let later = fs::read_to_string(site.path("sent/visits")).unwrap().replace("visit-1", "visit-2");
    site.pipe("import --trail visits", later).ok();
    site.run("hold place --trail visits --subject Patient/b --reason lawsuit").ok();
    site.run("expire --trail visits --yes").says("hold-1");
    assert_eq!(site.run("query --trail visits --format jsonl").ok().rows().len(), 2);
}

#[test]
fn its_holds_extensions_and_expiry_still_count() {
    let site = version_1(Site::bare());
    site.run("verify --trail kept").ok().says("import-0000000001.parquet have expired");
    site.run("expire --trail kept").ok().says("is kept until 2126-01-01");
    assert!(!site.run("hold list --trail kept").ok().out.contains("hold-3"));
    // One is on a subject and the other on a month, and each has a segment of its own.
    for hold in ["hold-1", "hold-2"] {
        site.run(&format!("hold release --trail kept {hold} --reason settled --yes"))
            .ok()
            .says("1 segment under no hold");
    }
}

#[test]
fn another_keyring_cannot_add_to_it() {
    let (site, other) = (version_1(Site::bare()), Site::local("mule").ready());
    let before = files(&site.path("archive"));
    let mut import = site.command("import --profile mule");
    run(import.env("SEALTRAIL_KEYS_DIR", other.path("keys")), events(0..1).as_bytes())
        .exits(2)
        .says("do not fit the archive");
    assert_eq!(files(&site.path("archive")), before);
}

#[test]
fn its_subjects_can_be_held_and_erased() {
    let site = version_1(Site::bare());
    let case = "--trail zaken --subject 11111111-1111-4111-8111-111111111111";
    site.run(&format!("hold place {case} --reason lawsuit")).ok();
    site.run(&format!("erase {case} --reason request --yes")).exits(2).says("legal hold");
    site.run("hold release --trail zaken hold-1 --reason settled --yes").ok();
    assert_reveals(&site, "zaken");
    site.run(&format!("erase {case} --reason request --yes")).ok();
    assert_eq!(site.run(&format!("query {case} --format jsonl")).ok().out, "");
}

#[test]
fn the_spool_drains() {
    let (site, memory) = (version_1(Site::bare()), Memory::default());
    Spool::open(site.path("spool"), &[1; 32], 1 << 20, memory.clone()).unwrap().flush().unwrap();
    let drained: Vec<Value> =
        memory.events().iter().map(|event| event.json().parse().unwrap()).collect();
    assert_eq!(drained, sent(&site, "stored-v1"));
}

#[test]
#[ignore = "needs tests/run"]
fn messages_that_were_left_in_either_topic_are_archived() {
    // The MAC is bound to the trail's name, so the two topics take turns under it.
    let topics = [("canonical", &["archive"][..]), ("raw", &["assemble", "archive"])];
    for (version, (which, services)) in
        ["1", "2"].into_iter().flat_map(|it| topics.map(|topic| (it, topic)))
    {
        let mut site = copy_of(version, Site::bare());
        site.settings.remove("trails");
        // It names the chains of the fixture's own archive.
        let _ = fs::remove_file(site.path("keys/revocation-2.json"));
        site.trail = format!("stored-v{version}");
        let settings = "archive.url = 'fresh'\ntrails.TRAIL.profile = 'mule'";
        let site = site
            .with(settings)
            .on_kafka(1)
            .with(&format!("services.group = '{}'", unique("g")))
            .ready();
        let messages = length_prefixed(&fs::read(site.path(&format!("topics/{which}"))).unwrap());
        site.produce(which, &messages.into_iter().map(Some).collect::<Vec<_>>());
        let running: Vec<_> = services.iter().map(|service| site.start(service)).collect();
        site.await_accounted(6);
        assert_eq!(site.verified(), [4, 1, 0, 1]);
        let revealed = site.revealed();
        assert!(sent(&site, &site.trail)[..4].iter().all(|event| revealed.contains(event)));
        drop(running);
        ["raw", "canonical"]
            .into_iter()
            .for_each(|which| site.admin(&["delete", &site.topic(which)]));
    }
}

#[test]
fn its_archive_is_indexed_as_it_is() {
    let site = version_1(Site::bare());
    let all = "query --trail stored-v1,logins,zaken --kind all --format jsonl";
    let before = site.run(all).ok().rows();
    let segments =
        || ["stored-v1", "logins", "zaken"].map(|it| files(&site.path("archive").join(it)));
    let stored = segments();
    site.run("index").ok();
    assert_eq!(
        site.run(&format!("{all} --stats")).ok().says("and 0 segments beyond it").rows(),
        before
    );
    assert_eq!(segments(), stored);
    for trail in ["stored-v1", "logins", "zaken"] {
        assert_reveals(&site, trail);
    }
    site.run("verify --as-of 2026-12-20T07:00Z").ok();
    site.run("verify --as-of 2026-12-20T07:00Z --since heads").ok();
}

#[test]
fn format_2_verifies_under_its_policy_opens_and_goes_on() {
    let site = copy_of("2", Site::bare());
    let made = fs::read_to_string(site.path("made")).unwrap();
    let verify = |more: &str| site.run(&format!("verify --as-of {made} {more}")).ok();
    let report = verify("--policy policy.toml --public-key keys/signing-1.pub --json").json();
    assert_eq!(
        (counts(&report), report["acknowledged"].as_array().unwrap().len()),
        ([18, 1, 0, 1], 1)
    );
    verify("--policy policy.toml --since heads");
    site.run("verify --proof proof").ok().says("e7");
    let package =
        site.run("verify --evidence evidence.zip --policy policy.toml --json").ok().json();
    assert_eq!([&package["records"], &package["proven"], &package["erased"]], [21, 13, 4]);
    site.run("verify --evidence evidence.zip").exits(1).says("revoked key");
    let link: Value = fs::read_to_string(site.path("hidden.json")).unwrap().parse().unwrap();
    let search =
        format!("query --trail stored-v2 --subject {}", link["hidden"][0].as_str().unwrap());
    assert_eq!(site.run(&format!("{search} --format jsonl")).ok().rows().len(), 6);
    ["stored-v2", "visits"].into_iter().for_each(|trail| assert_reveals(&site, trail));
    let case = "--trail zaken --subject 11111111-1111-4111-8111-111111111111";
    assert_eq!(
        site.run(&format!("query {case} --reveal --format source")).ok().rows(),
        sent(&site, "zaken")
    );
    site.run(&format!("erase {case} --reason request --yes")).exits(2).says("legal hold");
    assert_eq!(counts(&site.run("import --trail kept --json sent/kept.jsonl").ok().json()), [0; 4]);

    site.pipe("import --trail stored-v2", events(0..3)).ok();
    site.run("index").ok();
    site.run("anchor").ok().says("the last round is 4");
    verify("--since heads");
}
