//! The file splitter, the JSON scanner and every built-in profile.
#![no_main]

#[expect(dead_code)]
#[path = "../../../import/src/items.rs"]
mod items;

use std::io::{Cursor, Read};
use std::sync::{Arc, LazyLock};

use sealtrail_fuzz::seed;
use sealtrail_schemas::json::{Parser, Problem};
use sealtrail_schemas::profile::{BUILT_IN, NoKeys, Profile, Reading, Verdict};
use sealtrail_schemas::raw::Raw;
use sealtrail_schemas::record::Record;
use sealtrail_schemas::restore;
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
    let (mut item, mut all) = (items::Item::default(), Vec::new());
    while items.read(&mut item).unwrap_or(false) {
        all.push((item.line, item.text.clone()));
    }
    all
}

fn apply(text: &[u8]) {
    let (mut parser, mut reading) = (Parser::default(), Reading::default());
    let theirs = serde_json::from_slice::<Value>(text);
    let event = match parser.parse(text) {
        Ok(event) => event,
        Err(error) => return assert!(theirs.is_err() || error.problem == Problem::TooDeep),
    };
    serde_json::from_slice::<IgnoredAny>(text).expect("only JSON is accepted");
    for (index, profile) in PROFILES.iter().enumerate() {
        if profile.read(event, &NoKeys, &mut reading) != Ok(Verdict::Keep) {
            continue;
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
        if let (0, Ok(theirs)) = (index, &theirs) {
            assert_eq!(&serde_json::from_str::<Value>(&restored).unwrap(), theirs);
        }
    }
}

libfuzzer_sys::fuzz_target!(
    init: {
        let samples = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/samples");
        for file in std::fs::read_dir(samples).unwrap() {
            std::fs::read_to_string(file.unwrap().path()).unwrap().lines().for_each(seed);
        }
        seed(r#"{"t":"15/01/2024 10:30","a":{"s":[1.10,"\ud83d\ude00"]},"b.p":"x","b":{"S":{}}}"#);
        seed("\u{FEFF}{\"kind\":1,\"events\":[{\"t\":1.7E9},\r\n{\n \"b\": x\n}],\"total\":12}");
    },
    |bytes: &[u8]| {
        let items = cut(split(bytes, 0));
        assert_eq!(cut(split(bytes, bytes.len() / 2)), items, "a pause in a pipe changes nothing");
        let whole = Raw::decode(bytes).map_or(bytes, |raw| raw.fields);
        apply(whole);
        items.iter().filter(|(_, text)| text != whole).for_each(|(_, text)| apply(text));
    }
);
