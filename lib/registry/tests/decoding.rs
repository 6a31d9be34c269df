//! The decoder, against values that `apache-avro` writes and against bytes of any kind.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use apache_avro::types::Value as Avro;
use proptest::prelude::*;
use sealtrail_registry::Schema;
use serde_json::{Value, json};

const NODE: &str = r#"{"type": "record", "name": "Node", "namespace": "a.b", "fields": [
    {"name": "text", "type": "string"},
    {"name": "number", "type": "long"},
    {"name": "ratio", "type": "double"},
    {"name": "flags", "type": {"type": "map", "values": {"type": "array", "items": "boolean"}}},
    {"name": "side", "type": {"type": "enum", "name": "Side", "symbols": ["left", "right"]}},
    {"name": "next", "type": ["null", "Node"]}]}"#;

fn decode(schemas: &[&str], bytes: &[u8]) -> Option<String> {
    let mut out = String::new();
    Schema::parse(schemas).unwrap().decode(bytes, &mut out).map(|()| out)
}

proptest! {
    #[test]
    fn what_another_library_writes_comes_back(text: String, number: i64, flags: Vec<bool>, eighths: i32) {
        let node = |next: Value| json!({
            "text": text, "number": number, "ratio": f64::from(eighths) / 8.0,
            "flags": {&text: flags}, "side": "right", "next": next,
        });
        let (value, schema) = (node(node(Value::Null)), apache_avro::Schema::parse_str(NODE).unwrap());
        let avro = Avro::try_from(value.clone()).unwrap().resolve(&schema).unwrap();
        let writer = apache_avro::writer::datum::GenericDatumWriter::builder(&schema).build().unwrap();
        let bytes = writer.write_value_to_vec(avro).unwrap();
        prop_assert_eq!(decode(&[NODE], &bytes).unwrap().parse::<Value>().unwrap(), value);
        prop_assert_eq!(decode(&[NODE], &bytes[..bytes.len() - 1]), None);
    }

    #[test]
    fn any_bytes_give_json_or_nothing(bytes in prop::collection::vec(0..6u8, 0..24)) {
        prop_assert!(decode(&[NODE], &bytes).is_none_or(|text| text.parse::<Value>().is_ok()));
    }
}

#[test]
fn logical_types_read_as_people_write_them() {
    let fixed = r#"{"type": "fixed", "name": "Id", "size": 16, "logicalType": "uuid"}"#;
    for (schema, bytes, text) in [
        (
            r#"{"type": "long", "logicalType": "timestamp-millis"}"#,
            &[0xD2, 0x0F][..],
            r#""1970-01-01T00:00:01.001Z""#,
        ),
        (r#"{"type": "int", "logicalType": "date"}"#, &[2], r#""1970-01-02""#),
        (r#"{"type": "bytes", "logicalType": "decimal", "scale": 2}"#, &[2, 0xFB], "-0.05"),
        (fixed, &[0xAB; 16], r#""abababab-abab-abab-abab-abababababab""#),
        (r#""bytes""#, &[2, 0xFF], r#""/w==""#),
        (r#""float""#, &f32::NAN.to_le_bytes(), r#""NaN""#),
        (r#"{"type": "array", "items": "int"}"#, &[3, 4, 2, 4, 0], "[1,2]"),
    ] {
        assert_eq!(decode(&[schema], bytes).as_deref(), Some(text));
    }
    assert_eq!(decode(&[NODE, r#"["null", "a.b.Side"]"#], &[2, 0]).as_deref(), Some(r#""left""#));
}

#[test]
fn endless_nesting_and_endless_nothing_are_refused() {
    let (own, nulls) = (
        r#"{"type": "record", "name": "A", "fields": [{"name": "a", "type": "A"}]}"#,
        r#"{"type": "array", "items": "null"}"#,
    );
    assert_eq!(decode(&[own], &[]), None);
    assert_eq!(decode(&[nulls], &[0xFE, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0x7F, 0]), None);
}
