//! Nothing that is live or held is destroyed, whichever features meet.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};

use crate::support::*;

const EXPIRE: &str = "expire --trail TRAIL --yes";

fn erase(case: usize) -> String {
    format!("erase --trail TRAIL --subject case-{case} --reason request --yes")
}

fn release(hold: &str) -> String {
    format!("hold release --trail TRAIL {hold} --reason settled --yes")
}

fn dated(mut entry: Value, day: &str) -> Value {
    entry["aanmaakdatum"] = json!(format!("{day}T12:00:00Z"));
    entry
}

#[test]
fn unlinking_a_decision_leaves_its_case_and_an_import_says_what_it_erased() {
    let (site, mut unlink) = (Site::local("zgw"), entry(1, "destroy", "unlinked"));
    unlink["resource"] = json!("besluit");
    unlink["resourceUrl"] = json!("https://zaken.example/api/v1/zaken/case-1/besluiten/7");
    site.import(lines([entry(1, "create", "live"), unlink])).ok();
    assert_eq!(notes(&site, 1), ["live", "unlinked"]);

    site.pipe("import --trail TRAIL", entry(1, "destroy", "").to_string())
        .ok()
        .says("1 subjects erased");
    assert!(notes(&site, 1).is_empty());
}

#[test]
fn a_hold_covers_the_forms_that_its_subject_had_and_will_have() {
    let (plain, erasable) = ("trails.TRAIL.erasable = false", "trails.TRAIL.erasable = true");
    let (hold, rotate) = (
        format!("hold place --trail TRAIL --subject {SECRET}-person-1 --reason lawsuit"),
        "keys rotate --kind pseudonym",
    );
    // Each time, the oldest segment has the subject in another form than the hold is placed on.
    let earlier = Site::local("mule").with("trails.TRAIL.retention = '1s'");
    earlier.import(events([1])).ok();
    let earlier = earlier.with(erasable);
    earlier.import(events([101])).ok();
    earlier.run(&hold).ok();

    let later = [(plain, erasable), (erasable, plain), (plain, plain)].map(|(first, then)| {
        let site = Site::local("mule").with("trails.TRAIL.retention = '1s'").with(first);
        site.import(events([1])).ok();
        site.run(&format!("{hold} --from 2023-11-14T22:14Z")).ok();
        site.run(rotate).ok();
        let site = site.with(then);
        site.import(events([101])).ok();
        site
    });
    earlier.outlive_retention();
    earlier.run(EXPIRE).ok().says("legal hold");
    assert_eq!(earlier.revealed(), [event(1), event(101)]);
    for site in later {
        site.run(EXPIRE).ok().says("legal hold");
        assert_eq!(site.revealed(), [event(101)]);
    }
}

#[test]
fn a_hold_covers_its_subjects_rejected_rows() {
    let (site, mut broken) = (Site::local("mule").with("trails.TRAIL.retention = '1s'"), event(1));
    broken["timeStamp"] = json!("never");
    site.import(broken.to_string()).exits(1);
    site.import(events([101])).ok();
    site.run(&format!("hold place --trail TRAIL --subject {SECRET}-person-1 --reason lawsuit"))
        .ok();
    site.outlive_retention();
    site.run(EXPIRE).ok().says("Nothing can be removed");
}

#[test]
fn nothing_is_erased_while_a_segment_under_a_hold_cannot_be_read() {
    let site = Site::local("zgw");
    site.import(lines([dated(entry(1, "create", "held"), "2024-03-01")])).ok();
    site.import(lines([dated(entry(2, "create", "free"), "2025-03-01")])).ok();
    site.run("hold place --trail TRAIL --to 2024-12-31 --reason audit").ok();
    for damaged in ["import-0000000001", "system-0000000001"] {
        site.while_damaged(&site.segment(damaged), || site.run(&erase(1)).exits(1).says(damaged));
    }
    assert_eq!(notes(&site, 1), ["held"]);
    site.run(&erase(2)).ok();
}

#[test]
#[ignore = "needs tests/run"]
fn nothing_is_erased_while_a_held_row_is_still_in_kafka() {
    let site = Site::local("zgw").on_kafka(2).ready();
    site.import(lines([1, 2].map(|case| dated(entry(case, "create", "free"), "2025-03-01")))).ok();
    site.run("hold place --trail TRAIL --to 2024-12-31 --reason audit").ok();
    site.send(dated(entry(1, "update", "held"), "2024-03-01").to_string()).ok();
    site.run(&erase(1)).exits(2).says("not assembled yet");

    let _assembler = site.start("assemble");
    eventually("it is assembled", || site.canonical_records().len() == 1);
    site.run(&erase(1)).exits(2).says("is under the legal hold `hold-1`");
    site.run(&erase(2)).ok();
    let _archiver = site.start("archive");
    site.await_accounted(3);
    assert_eq!(notes(&site, 1), ["held", "free"]);
}

/// Gives the site a profile that looks for an event's time at this path.
fn look_for_time(site: &Site, path: &str) {
    let rules = format!("erasable = true\ntime.from = '{path}'\ncolumns.subject = 'who'");
    site.write("own.toml", format!("name = 'own'\n{rules}"));
}

#[test]
fn nothing_is_erased_while_a_rejected_event_of_a_held_time_may_lie_in_a_damaged_segment() {
    let site = Site::local("own.toml");
    look_for_time(&site, "wrong");
    // A small segment would be checked whole by any search.
    let pad = String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(600_000));
    let held = json!({"at": "2024-03-01T12:00:00Z", "who": "case-1", "pad": pad});
    site.import(held.to_string()).exits(1);
    look_for_time(&site, "at");
    site.import(json!({"at": "2025-03-01T12:00:00Z", "who": "case-2"}).to_string()).ok();
    site.run("hold place --trail TRAIL --to 2024-12-31 --reason audit").ok();
    // Its footer stays whole, and shows that no row of it bears a time in the range.
    let path = site.segment("import-0000000001");
    let (whole, path) = (fs::read(&path).unwrap(), path.to_str().unwrap());
    site.write(path, [&whole[..4], &[0xff; 100], &whole[104..]].concat());
    site.run(&erase(1)).exits(1).says("import-0000000001");
    site.write(path, whole);
    site.run(&erase(1)).exits(2).says("is under the legal hold `hold-1`");
    site.run(&erase(2)).ok();
}

#[test]
#[ignore = "needs tests/run"]
fn nothing_is_erased_while_a_rejected_event_of_a_held_time_is_still_in_kafka() {
    let site = Site::local("own.toml");
    look_for_time(&site, "wrong");
    let site = site.on_kafka(1).ready();
    let _assembler = site.start("assemble");
    let events = [("2024", "case-1"), ("2025", "case-2")]
        .map(|(year, who)| json!({"at": format!("{year}-03-01T12:00:00Z"), "who": who}));
    site.kcat("raw", lines(events));
    eventually("they are rejected", || site.canonical_records().len() == 2);
    look_for_time(&site, "at");
    site.run("hold place --trail TRAIL --to 2024-12-31 --reason audit").ok();
    site.run(&erase(1)).exits(2).says("is under the legal hold `hold-1`");
    site.run(&erase(2)).ok();
}

#[test]
#[ignore = "needs tests/run"]
fn a_hold_on_a_subject_covers_a_row_in_which_only_a_later_profile_finds_it() {
    for time in ["at", "wrong"] {
        let site = Site::local("own.toml");
        look_for_time(&site, time);
        let site = site.on_kafka(1).ready();
        let assembler = site.start("assemble");
        let at = "2024-03-01T12:00:00Z";
        let shared = json!({"at": at, "who": "case-1", "other": "case-2"});
        let alone = ["case-2", "case-3"].map(|who| json!({"at": at, "who": who}));
        site.kcat("raw", lines([shared].into_iter().chain(alone)));
        eventually("they are assembled", || site.canonical_records().len() == 3);
        drop(assembler);
        // A hold on a subject does not make an erasure wait for this to be assembled.
        site.kcat("raw", lines([json!({"at": at, "who": "case-4"})]));
        let profile = fs::read_to_string(site.path("own.toml")).unwrap();
        site.write("own.toml", profile.replace("subject = 'who'", "subjects = ['who', 'other']"));
        site.run("hold place --trail TRAIL --subject case-2 --reason lawsuit").ok();
        site.run(&erase(1)).exits(2).says("is under the legal hold `hold-1`");

        let _archiver = site.start("archive");
        site.await_accounted(3);
        site.run(&erase(1)).exits(2).says("is under the legal hold `hold-1`");
        site.run(&erase(3)).ok();
    }
}

#[test]
fn holds_that_are_placed_at_once_are_distinct() {
    let site = Site::local("zgw");
    site.import(lines([entry(1, "create", "")])).ok();
    let place = || site.run("hold place --trail TRAIL --from 2024-01-01 --reason audit").ok().out;
    let placed = std::thread::scope(|scope| {
        [(); 6].map(|()| scope.spawn(place)).map(|thread| thread.join().unwrap())
    });
    assert_eq!(BTreeSet::from(placed).len(), 6);
    site.run(&release("hold-1")).ok();
    assert_eq!(site.run("hold list --trail TRAIL").ok().out.matches("audit").count(), 5);
    assert_eq!(files(&site.path("subjects").join(&site.trail).join("holds")).len(), 5);
}

#[test]
#[ignore = "needs tests/run"]
fn an_erase_event_that_is_assembled_again_does_not_act_again() {
    let site = Site::local("zgw").on_kafka(1).with("trails.TRAIL.erase_delay = '1s'").ready();
    let services = site.services();
    site.send(lines([entry(1, "create", "old"), entry(1, "destroy", "")])).ok();
    site.await_accounted(2);
    eventually("the case is erased", || notes(&site, 1).is_empty());
    site.send(entry(1, "create", "new").to_string()).ok();
    site.await_accounted(3);
    services.into_iter().for_each(Running::stop);

    site.admin(&["delete", &site.topic("canonical")]);
    eventually("the topic is made again", || site.run("init").code == Some(0));
    let _services = site.services();
    // Once a later request has been carried out, so would the earlier one have been.
    site.send(lines([entry(2, "create", ""), entry(2, "destroy", "")])).ok();
    site.await_accounted(5);
    eventually("the other case is erased", || notes(&site, 2).is_empty());
    assert_eq!(notes(&site, 1), ["new"]);
    assert_eq!(site.query("--kind system --type erasure").len(), 2);
}

#[test]
fn an_erasure_that_waits_for_a_hold_spares_later_events_and_the_release_carries_it_out() {
    let site = Site::local("zgw");
    site.import(lines([entry(1, "create", "old")])).ok();
    site.run("hold place --trail TRAIL --subject case-1 --reason lawsuit").ok();
    site.import(lines([entry(1, "destroy", "end")])).ok();
    site.import(lines([dated(entry(1, "create", "new"), "2025-03-01")])).ok();
    assert_eq!(notes(&site, 1).len(), 3);
    site.run(&release("hold-1")).ok();
    assert_eq!(notes(&site, 1), ["new"]);
}

#[test]
fn what_was_erasable_stays_so() {
    let site = Site::local("zgw");
    site.import(lines([entry(1, "create", "erasable")])).ok();
    let site = site.with("trails.TRAIL.erasable = false");
    site.import(lines([entry(1, "update", "plain")])).ok();
    site.run(&erase(1)).ok().says("1 archived row can").says("1 row from before");
    let revealed = site.run("query --trail TRAIL --reveal --format jsonl").ok().out;
    assert!(revealed.contains("\"plain\"") && !revealed.contains("\"erasable\""));
}

#[test]
fn a_hold_takes_in_its_last_day_however_that_is_written() {
    for day in ["31/03/2024", "2024/03/31", "31 Mar 2024"] {
        let site = Site::local("zgw");
        site.import(lines([dated(entry(1, "create", ""), "2024-03-31")])).ok();
        run(site.command("hold place --trail TRAIL --reason audit --to").arg(day), b"").ok();
        site.run(&erase(1)).exits(2).says("legal hold");
    }
}

#[test]
fn nothing_is_destroyed_once_the_record_of_a_hold_has_been_cut_off() {
    let site = Site::local("zgw").with("trails.TRAIL.retention = '1s'");
    site.import(lines([entry(1, "create", "held")])).ok();
    site.run("hold place --trail TRAIL --subject case-1 --reason lawsuit").ok();
    fs::remove_file(site.segment("system-0000000001")).unwrap();
    site.outlive_retention();
    site.run(&erase(1)).exits(1).says("holds may be lost");
    site.run(EXPIRE).exits(1).says("holds may be lost");
    assert_eq!(notes(&site, 1), ["held"]);
}

#[test]
fn an_id_that_several_subjects_share_erases_none() {
    let (site, mut entries) =
        (Site::local("zgw"), [1, 2].map(|case| entry(case, "create", "live")));
    entries.iter_mut().for_each(|entry| entry["uuid"] = json!("same"));
    site.import(lines(entries)).ok();
    site.run("erase --trail TRAIL --id same --reason request --yes")
        .exits(2)
        .says("several subjects");
    assert_eq!([notes(&site, 1), notes(&site, 2)], [["live"], ["live"]]);
}

#[test]
fn an_erase_event_acts_once_without_an_id_and_in_any_member_order() {
    let (site, mut destroy) = (Site::local("zgw"), entry(1, "destroy", ""));
    destroy.as_object_mut().unwrap().remove("uuid");
    site.import(lines([&entry(1, "create", "old"), &destroy])).ok();
    site.import(lines([dated(entry(1, "create", "new"), "2025-03-01")])).ok();
    let reordered = destroy.to_string().replace(r#""actie":"destroy","#, "");
    let reordered = format!(r#"{},"actie":"destroy"}}"#, &reordered[..reordered.len() - 1]);
    for (case, again) in [(2, destroy.to_string()), (3, reordered)] {
        site.import(lines([entry(case, "create", "").to_string(), again])).ok();
        assert_eq!(notes(&site, 1), ["new"]);
    }
}

#[test]
fn nothing_is_held_or_found_behind_the_back_of_the_subject_keys() {
    let site = Site::local("zgw");
    site.import(lines([entry(1, "create", "")])).ok();
    let site = site.with("trails.TRAIL.erasable = false\nkeys.subjects = 'not-mounted'");
    site.run("hold place --trail TRAIL --from 2024-01-01 --reason audit")
        .exits(2)
        .says("subject keys");
    site.run("query --trail TRAIL --subject case-1").exits(2).says("subject keys");
}

#[test]
fn a_rejected_row_with_a_key_of_its_own_is_held_with_its_subject() {
    let (site, profile) = (Site::local("own.toml"), "name = 'own'\nerasable = true\n");
    site.write("own.toml", format!("{profile}time.from = 'wrong'\ncolumns.subject = 'wrong'"));
    site.import(events([1])).exits(1);
    site.write(
        "own.toml",
        format!("{profile}time.from = 'timeStamp'\ncolumns.subject = 'secure.subject'"),
    );
    site.import(events([101])).ok();
    let (row, subject) =
        (site.query("--kind rejected --reveal").remove(0), format!("{SECRET}-person-1"));
    site.run(&format!("query --trail sealtrail-access --type reveal --subject {subject}"))
        .ok()
        .says("reveal");
    site.run(&format!("hold place --trail TRAIL --subject {subject} --reason lawsuit")).ok();
    site.run(&format!(
        "erase --trail TRAIL --id {} --reason request --yes",
        row["id"].as_str().unwrap()
    ))
    .exits(2)
    .says("legal hold");
}

#[test]
fn nothing_expires_once_the_whole_record_of_holds_is_gone() {
    let site = Site::local("mule").with("trails.TRAIL.retention = '1s'");
    site.import(events([1])).ok();
    site.run("hold place --trail TRAIL --from 2020-01-01 --reason audit").ok();
    [(); 2].into_iter().for_each(|()| fs::remove_file(site.segment("system")).unwrap());
    site.outlive_retention();
    for words in [EXPIRE, "verify", "keys rotate"] {
        site.run(words).exits(1).says("the whole chain is missing");
    }
}

#[test]
#[ignore = "needs tests/run"]
fn an_event_that_is_sent_after_the_one_that_erases_its_subject_stays_readable() {
    let site = Site::local("zgw").on_kafka(4).with("trails.TRAIL.erase_delay = '1s'");
    let site = site.with_writers().ready();
    let story = |case| {
        let steps = [("create", "gone"), ("destroy", "gone"), ("update", "later")];
        (1..).zip(steps).map(move |(day, (action, note))| {
            dated(entry(case, action, note), &format!("2024-03-0{day}"))
        })
    };
    site.send(lines((0..8).flat_map(story))).ok();
    assert_eq!(site.ingest().accepted(&[], lines((8..16).flat_map(story))), 24);
    let _services = site.services();
    site.await_accounted(48);
    let readable = || site.run("query --trail TRAIL --reveal --format source").ok().rows();
    eventually("the cases are erased", || readable().iter().all(|it| it["toelichting"] == "later"));
    assert_eq!(readable().len(), 16);
}
