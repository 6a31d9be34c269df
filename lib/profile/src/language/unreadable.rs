//! Names what a message is, where it holds no event that can be read.

use crate::json::{Type, Value};

/// Says what a message that is no JSON object is instead, where that can be told.
pub(super) fn what_it_is(message: &[u8]) -> Option<&'static str> {
    Some(match message.trim_ascii_start() {
        [0x1F, 0x8B, ..] | [0x28, 0xB5, 0x2F, 0xFD, ..] | [b'P', b'K', 3, 4, ..] => {
            "the message is compressed; unpack it, or give its file to `sealtrail send` or `sealtrail import`"
        }
        [0, 0, _, _, _, _, ..] => {
            "the message is framed for a schema registry; for Avro, give the trail a schema_registry"
        }
        [0xC3, 0x53, ..] => "the message is sealed for intake; send it through Kafka",
        [b'<', b'?' | b'A'..=b'Z' | b'a'..=b'z', ..] => "the message is XML; send one JSON object",
        [b'{', b'\'', ..] => "the message is a Python dictionary; write it with json.dumps",
        [b'H', b'4', b's', b'I', ..] | [b'e', b'y', b'J', ..] => {
            "the message is in base64; decode it"
        }
        [b'C', b'E', b'F', b':', ..] | [b'L', b'E', b'E', b'F', b':', ..] => {
            "the message is in CEF or LEEF; send one JSON object"
        }
        _ => return None,
    })
}

/// The same for an object.
pub(super) fn what_it_holds(outer: Value<'_>) -> Option<&'static str> {
    let has = |key: &str, raw: &str| outer.get(key).is_some_and(|it| it.raw().starts_with(raw));
    Some(if holds_base64(outer, 0) {
        "the message is an envelope whose content is in base64; decode that first"
    } else if has("_p", "\"") || has("CONTAINER_PARTIAL_MESSAGE", "\"") || has("partial_id", "\"") {
        "the message is one part of a longer line; have the shipper join the parts"
    } else if has("__CURSOR", "\"") && has("MESSAGE", "null") {
        "journald has left a long message out; export it with `journalctl --all`"
    } else if has("protoPayload", "{") {
        "the message is a Google Cloud audit entry; write a profile for that form"
    } else if has("Type", "\"AKSAudit") {
        "the message is a row of Azure's AKSAudit table; export the kube-audit category instead"
    } else {
        return None;
    })
}

fn holds_base64(value: Value<'_>, depth: usize) -> bool {
    const HOLDERS: [&str; 5] = ["data", "data_base64", "body", "value", "payload"];
    const AROUND: [&str; 5] = ["Records", "records", "kinesis", "message", "awslogs"];
    value.children().take(64).any(|member| match member.kind() {
        Type::String => {
            HOLDERS.contains(&&*member.key())
                && ["\"H4sI", "\"eyJ"].iter().any(|start| member.raw().starts_with(start))
        }
        _ if value.kind() == Type::Array || AROUND.contains(&&*member.key()) => {
            depth < 3 && holds_base64(member, depth + 1)
        }
        _ => false,
    })
}
