//! Our Avro codec against the `.avsc` files, as the `apache-avro` crate reads them.

use apache_avro::rabin::Rabin;
use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::writer::datum::GenericDatumWriter;
use apache_avro::{Schema, types::Value};
use proptest::prelude::*;
use sealtrail_schemas::canonical::{Canonical, Coverage, Fate, TopicId};
use sealtrail_schemas::raw::Raw;
use sealtrail_schemas::record::{self, Kind, Record};

const RAW: &str = include_str!("../avro/raw.avsc");
const RECORD: &str = include_str!("../avro/record.avsc");
const CANONICAL: &str = include_str!("../avro/canonical.avsc");

/// Checks the fingerprint, decodes, and checks that the other side writes the same bytes.
fn read_elsewhere(schema: &str, message: &[u8]) -> Vec<(String, Value)> {
    // The specification's canonical form writes a logical type as its bare primitive. The crate
    // leaves the braces on, so it is given the primitive.
    let bare =
        schema.replace(r#"{"type": "long", "logicalType": "timestamp-micros"}"#, r#""long""#);
    assert_eq!(message[..2], [0xC3, 0x01]);
    assert_eq!(
        message[2..10],
        Schema::parse_str(&bare).expect("a schema").fingerprint::<Rabin>().bytes
    );
    let schema = Schema::parse_str(schema).expect("a schema");
    let reader = GenericDatumReader::builder(&schema).build().expect("a reader");
    let value = reader.read_value(&mut &message[10..]).expect("a value");
    let writer = GenericDatumWriter::builder(&schema).build().expect("a writer");
    assert_eq!(writer.write_value_to_vec(value.clone()).expect("bytes"), message[10..]);
    let Value::Record(fields) = value else { panic!("not a record") };
    fields
}

#[test]
fn the_canonical_schema_holds_the_record_schema() {
    let form = |text| Schema::parse_str(text).unwrap().canonical_form();
    assert!(form(CANONICAL).contains(&form(RECORD)));
}

#[test]
fn a_raw_message_is_avro_or_bare_json() {
    let raw = Raw { id: Some("e1"), traceparent: Some("t"), fields: b"{}" };
    let mut message = Vec::new();
    raw.encode(&mut message);
    assert_eq!(read_elsewhere(RAW, &message)[2], ("fields".into(), Value::String("{}".into())));
    assert!(Raw::decode(&message) == Ok(raw));
    assert!(Raw::decode(&message[..message.len() - 1]).is_err());
    assert!(Raw::decode(b"{}") == Ok(Raw { fields: b"{}", ..Raw::default() }));
}

proptest! {
    #[test]
    fn records_agree(id: String, time: i64, actor: Option<String>, sealed: Option<Vec<u8>>, to in 1..u64::MAX / 2) {
        let record = Record {
            id: &id,
            kind: Kind::Rejected,
            time_stamp: time,
            actor: actor.as_deref(),
            secure: sealed.iter().map(|bytes| ("a.b", &bytes[..])).collect(),
            digest: sealed.as_deref(),
            ..Record::default()
        };
        let body = record.to_body();
        prop_assert_eq!(&Record::decode(&body).unwrap(), &record);
        let fields = read_elsewhere(RECORD, &record::entry(&body));
        prop_assert_eq!(&fields[2], &("timeStamp".into(), Value::TimestampMicros(time)));

        let coverage = Coverage { topic: TopicId([9; 16]), from: to / 2, to, count: 1, fate: Fate::Recorded };
        let mut message = Vec::new();
        coverage.encode(&mut message);
        message.extend([&body[..], &[7; 24]].concat());
        read_elsewhere(CANONICAL, &message);
        let read = Canonical::decode(&message).unwrap();
        prop_assert_eq!((read.coverage, read.record), (coverage, Some(&body[..])));
    }

    #[test]
    fn a_record_has_one_encoding(at: usize, byte: u8, insert: bool) {
        let mut body = Record { id: "x", secure: vec![("k", b"v")], ..Record::default() }.to_body();
        let at = at % body.len();
        if insert { body.insert(at, byte) } else { body[at] = byte }
        if let Ok(record) = Record::decode(&body) {
            prop_assert_eq!(&record.to_body(), &body);
        }
    }
}
