//! Sinks, the spool and templates, with no broker.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::fs;
use std::time::{Duration, SystemTime};

use sealtrail_producer::sinks::{DailyFile, Memory};
use sealtrail_producer::{Error, Event, Profile, Sink, Spool, Template};
use serde_json::{Value, json};
use tempfile::TempDir;

const KEY: [u8; 32] = [7; 32];

fn event(action: &str) -> Event {
    Event::builder(action).agent("id", "a").build().unwrap()
}

fn down() -> Memory {
    let memory = Memory::default();
    memory.fail_with(Some(Error::Failed("down".into())));
    memory
}

#[test]
fn sinks_combine_check_and_filter() {
    let (all, logins, profile) =
        (Memory::default(), Memory::default(), Profile::built_in("mule").unwrap());
    let sink =
        all.clone().and(logins.clone().only(profile.clone(), &["log*"]).unwrap()).checked(profile);
    let events = [event("login"), event("transfer")];
    events.iter().for_each(|event| sink.emit_confirmed(event).wait().unwrap());
    let malformed = sink.emit(&Event::from_json("{}").unwrap());
    assert!(matches!(malformed, Err(Error::Invalid(reason)) if reason.contains("`actionData`")));
    assert_eq!((&all.events()[..], &logins.events()[..]), (&events[..], &events[..1]));

    assert!(down().and(all.clone()).emit(&events[0]).is_err());
    assert_eq!(all.events().len(), 3);
}

#[test]
fn the_daily_file_rolls_without_overwriting() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("audit.log");
    let (sink, events) = (DailyFile::open(&path).unwrap(), ["a", "b", "c"].map(event));
    for event in &events {
        fs::File::open(&path)
            .unwrap()
            .set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(86_400))
            .unwrap();
        sink.emit_confirmed(event).wait().unwrap();
    }
    let texts = ["audit-19700102.log", "audit-19700102-1.log", "audit.log"]
        .map(|name| fs::read_to_string(folder.path().join(name)).unwrap());
    assert_eq!(texts, events.map(|event| format!("{}\n", event.json())));
}

#[test]
fn the_spool_is_bounded_and_takes_events_again_once_it_drains() {
    let (folder, memory) = (TempDir::new().unwrap(), down());
    let spool = Spool::open(folder.path(), &KEY, 8000, memory.clone()).unwrap();
    assert!(Spool::open(folder.path(), &KEY, 8000, down()).is_err(), "one process at a time");
    let accepted: Vec<_> =
        (0..1000).map(|_| event("a")).take_while(|event| spool.emit(event).is_ok()).collect();
    assert!((20..60).contains(&accepted.len()));
    assert_eq!(spool.emit_confirmed(&event("b")).wait(), Err(Error::Full));

    memory.fail_with(None);
    spool.flush().unwrap();
    assert_eq!(memory.events(), accepted);
    spool.emit_confirmed(&event("c")).wait().unwrap();
}

#[test]
fn damage_to_the_spool_costs_only_the_event_that_it_hits() {
    let (folder, events) = (TempDir::new().unwrap(), ["a", "b", "c"].map(event));
    let spool = Spool::open(folder.path(), &KEY, 1 << 20, down()).unwrap();
    events.iter().for_each(|event| spool.emit(event).unwrap());
    drop(spool);
    let written = fs::read(folder.path().join("0000000001.spool")).unwrap();
    assert!(matches!(
        Spool::open(folder.path(), &[8; 32], 1 << 20, down()),
        Err(Error::Settings(_))
    ));

    let (header, reopen) = (67, |bytes: &[u8]| {
        let (folder, memory) = (TempDir::new().unwrap(), Memory::default());
        fs::write(folder.path().join("0000000001.spool"), bytes).unwrap();
        Spool::open(folder.path(), &KEY, 1 << 20, memory.clone()).unwrap().flush().unwrap();
        (memory.events(), folder.path().join("0000000001.kept").exists())
    });
    let frame = (written.len() - header) / 3;
    for at in (0..frame).step_by(3) {
        let mut flipped = written.clone();
        flipped[header + frame + at] ^= 1;
        assert_eq!(
            reopen(&flipped),
            (vec![events[0].clone(), events[2].clone()], true),
            "byte {at}"
        );
        assert_eq!(
            reopen(&written[..header + 2 * frame + at]),
            (events[..2].to_vec(), false),
            "cut at {at}"
        );
    }
    assert_eq!(reopen(&written[..10]), (Vec::new(), false));
}

#[test]
fn a_templates_variables_stay_data() {
    let template = Template::parse(
        r##"{"corrID": "#[message.id]", "timeStamp": "#[java.time.ZonedDateTime.now().toString()]",
             "actionData": {"action": "#[flowVars['action']]", "n": 1.10}, "agentID": {"id": "#[vars.user]"},
             "secure": {"note": "\"#[note]\" in #[message.id]"}}"##,
    )
    .unwrap();
    let hostile = r##"x"},"admin":true,"y":{"z":"#[user]\"##;
    let event = template.fill(&json!({"action": hostile, "user": 7, "note": hostile})).unwrap();
    Profile::built_in("mule").unwrap().check(&event).unwrap();
    let fields: Value = serde_json::from_str(event.json()).unwrap();
    assert!(
        event.json().contains("1.10")
            && fields["corrID"] == event.id()
            && fields["agentID"]["id"] == 7
    );
    assert_eq!(
        [&fields["actionData"]["action"], &fields["secure"]["note"]],
        [hostile, &format!("\"{hostile}\" in {}", event.id())]
    );

    assert!(
        matches!(template.fill(&json!({"action": 1})), Err(Error::Invalid(reason)) if reason.contains("`user`"))
    );
    assert!(matches!(Template::parse("{}"), Err(Error::Settings(_))));
}
