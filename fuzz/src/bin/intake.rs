//! What senders may use in place of JSON: only what was sealed opens, and Avro and OTLP come out as JSON.
#![no_main]
#![expect(dead_code)]

#[path = "../../../ingest/src/otlp/mod.rs"]
mod otlp;
#[path = "../../../ingest/src/refusal.rs"]
mod refusal;

use std::sync::LazyLock;

use refusal::Refusal;
use sealtrail_fuzz::seed;
use sealtrail_intake::{Opener, PrivateKey, Sealer};
use sealtrail_registry::Schema;

const AVRO: &str = r#"{"type":"record","name":"a.E","fields":[{"name":"s","type":"string"},
{"name":"u","type":["null","E","double","float","boolean","bytes",{"type":"enum","name":"N","symbols":["A"]},
{"type":"long","logicalType":"timestamp-micros"},{"type":"int","logicalType":"date"},
{"type":"fixed","name":"D","size":3,"logicalType":"decimal","precision":6,"scale":2},
{"type":"map","values":"E"},{"type":"array","items":["null","E"]}]}]}"#;
const LOGS: &str = r#"{"resourceLogs":[{"scopeLogs":[{"logRecords":[{"timeUnixNano":"1","traceId":"00",
"body":{"arrayValue":{"values":[{"doubleValue":1.5}]}},"attributes":[{"key":"a","value":{"intValue":"1"}}]}]}]}]}"#;
static SCHEMA: LazyLock<Schema> = LazyLock::new(|| Schema::parse(&[AVRO]).unwrap());

fn key() -> PrivateKey {
    PrivateKey::derive([1; 8], &[1; 32])
}

fn assert_json(text: &[u8]) {
    serde_json::from_slice::<serde::de::IgnoredAny>(text).unwrap();
}

mod events {
    pub struct Events;

    impl Events {
        pub fn push(&mut self, text: &[u8]) -> Result<(), crate::Refusal> {
            crate::assert_json(text);
            Ok(())
        }
    }
}

mod request {
    pub fn media_type(_: &axum::http::HeaderMap) -> String {
        unreachable!("the encoding is given")
    }
}

fn decode(schema: &Schema, value: &[u8]) {
    let mut text = String::new();
    if schema.decode(value, &mut text).is_some() {
        assert_json(text.as_bytes());
    }
}

libfuzzer_sys::fuzz_target!(
    init: {
        seed(Sealer::new(key().public(), "t").unwrap().seal(0, |out| out.push(7)).unwrap());
        seed([AVRO.as_bytes(), b"\xFF\x02a\x02\x00\x00"].concat());
        seed(b"\x0A\x09\x12\x07\x12\x05\x2A\x03\x0A\x01a");
        seed(LOGS);
    },
    |bytes: &[u8]| {
        let mut plain = Vec::new();
        if sealtrail_intake::is_sealed(bytes) && Opener::new(vec![key()], "t").open(bytes, &mut plain).is_ok() {
            assert_eq!(plain, [7]);
        }
        decode(&SCHEMA, bytes);
        // A schema of its own, and a value.
        if let Some(end) = memchr::memchr(0xFF, bytes)
            && let Some(schema) = Schema::parse(&[String::from_utf8_lossy(&bytes[..end])])
        {
            decode(&schema, &bytes[end + 1..]);
        }
        for encoding in [otlp::Encoding::Protobuf, otlp::Encoding::Json] {
            let _ = encoding.read(bytes, &mut events::Events);
        }
    }
);
