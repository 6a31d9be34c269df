//! The file splitter, the JSON scanner, envelopes and every built-in profile.
#![no_main]

#[expect(dead_code)]
#[path = "../../../import/src/cut.rs"]
mod cut;
#[expect(dead_code)]
#[path = "../../../import/src/items.rs"]
mod items;
#[expect(dead_code)]
#[path = "../../../import/src/parts.rs"]
mod parts;

use std::io::{Cursor, Read};
use std::sync::{Arc, LazyLock};

use sealtrail_fuzz::seed;
use sealtrail_profile::json::{Parser, Problem};
use sealtrail_profile::{BUILT_IN, Intake, NoKeys, Profile, Reading, restore};
use sealtrail_schemas::raw::Raw;
use sealtrail_schemas::record::Record;
use serde::de::IgnoredAny;
use serde_json::Value;

/// It destroys nothing, so every event must come back.
const LOSSLESS: &str = "name = 'p'\ntime = { from = 't', optional = true }\nagent = ['a']
[fields]\n'a.**' = 'keep'\n'b.*' = 'keep'\n'**.s' = 'seal'\n'b.p' = 'pseudonym'";

static PROFILES: LazyLock<Vec<Arc<Profile>>> = LazyLock::new(|| {
    let texts = [LOSSLESS].into_iter().chain(BUILT_IN.iter().map(|(_, text)| *text));
    texts.map(|text| Arc::new(Profile::parse(text).unwrap())).collect()
});

#[expect(dead_code)]
struct InputError {
    name: String,
    problem: String,
}

/// Gives its bytes in two reads.
fn split(bytes: &[u8], at: usize) -> impl Read + Send + use<> {
    Cursor::new(bytes[..at].to_vec()).chain(Cursor::new(bytes[at..].to_vec()))
}

fn cut(stream: impl Read + Send + 'static) -> Vec<(u64, Vec<u8>)> {
    let mut items = items::Items::new(String::new(), Box::new(stream), PROFILES[1].clone());
    let (mut item, mut all) = (cut::Item::default(), Vec::new());
    while items.read(&mut item).unwrap_or(false) {
        all.push((item.line, item.text.clone()));
    }
    all
}

fn scan(text: &[u8]) {
    match Parser::default().parse(text) {
        Ok(_) => drop(serde_json::from_slice::<IgnoredAny>(text).expect("only JSON is accepted")),
        Err(error) if error.problem == Problem::TooDeep => {}
        Err(_) => assert!(serde_json::from_slice::<Value>(text).is_err()),
    }
}

fn apply(text: &[u8]) {
    scan(text);
    let (mut intake, mut reading) = (Intake::default(), Reading::default());
    for (index, profile) in PROFILES.iter().enumerate() {
        let Ok(Some(accepted)) = intake.read(profile, text, &NoKeys, &mut reading) else {
            continue;
        };
        if let Some(said) = accepted.envelopes {
            serde_json::from_str::<Vec<IgnoredAny>>(said).expect("what envelopes said is a list");
        }
        let parts = &reading.parts;
        let record = Record {
            action_data: &parts.action_data,
            agent_id: &parts.agent_id,
            envelope: parts.envelope(),
            ..Record::default()
        };
        let restored = restore::event(&record, &parts.secrets().collect::<Vec<_>>()).unwrap();
        serde_json::from_str::<IgnoredAny>(&restored).expect("what is restored is JSON");
        if let (0, Ok(theirs)) = (index, serde_json::from_str::<Value>(accepted.event.raw())) {
            assert_eq!(serde_json::from_str::<Value>(&restored).unwrap(), theirs);
        }
    }
}

/// An event in each kind of envelope.
fn seed_wrapped(event: &str) {
    let (quoted, (start, end)) = (Value::from(event), event.split_at(9));
    seed(format!(r#"{{"account":"a","detail":{event}}}"#));
    seed(format!(r#"{{"log":{quoted},"stream":"stdout"}}"#));
    seed(format!(r#"{{"logGroup":"g","logEvents":[{{"message":{quoted}}},{{"message":"x"}}]}}"#));
    seed(format!("{quoted}\n\0\0\0INFO [main] {event} took 3ms"));
    seed(format!("2024-01-15T10:30:00Z stdout P {start}\n2024-01-15T10:30:00Z stdout F {end}"));
}

libfuzzer_sys::fuzz_target!(
    init: {
        let samples = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/samples");
        for file in std::fs::read_dir(samples).unwrap() {
            let events = std::fs::read_to_string(file.unwrap().path()).unwrap();
            events.lines().for_each(seed);
            events.lines().take(1).for_each(seed_wrapped);
        }
        seed(r#"{"t":"15/01/2024 10:30","a":{"s":[1.10,"\ud83d\ude00"]},"b.p":"x","b":{"S":{}}}"#);
        seed("\u{FEFF}{\"kind\":1,\"events\":[{\"t\":1.7E9},\r\n{\n \"b\": x\n}],\"total\":12}");
    },
    |bytes: &[u8]| {
        let items = cut(split(bytes, 0));
        assert_eq!(cut(split(bytes, bytes.len() / 2)), items, "a pause in a pipe changes nothing");
        let whole = Raw::unframed(bytes);
        apply(whole);
        items.iter().filter(|(_, text)| text != whole).for_each(|(_, text)| apply(text));
    }
);
