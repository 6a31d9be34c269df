//! The message that our producer puts on a raw topic (`avro/raw.avsc`).

use crate::{Malformed, avro};

const HEADER: avro::Header = avro::header(0x77F5_960C_0DDB_04B3);

/// An event as a service sent it.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub struct Raw<'a> {
    /// The id that the sender gave it.
    pub id: Option<&'a str>,
    /// The W3C trace context that it was sent in.
    pub traceparent: Option<&'a str>,
    /// Its JSON text, not yet checked.
    pub fields: &'a [u8],
}

impl<'a> Raw<'a> {
    /// Appends the single-object encoding.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&HEADER);
        avro::bytes(out, self.id.unwrap_or_default());
        avro::optional(out, self.traceparent);
        avro::bytes(out, self.fields);
    }

    /// Reads a raw message. Whatever lacks Avro's single-object marker is taken as bare JSON,
    /// which may be framed for a schema registry.
    pub fn decode(message: &'a [u8]) -> Result<Self, Malformed> {
        if !message.starts_with(&HEADER[..2]) {
            let fields = match message {
                [0xEF, 0xBB, 0xBF, json @ ..] => json,
                [0, _, _, _, _, json @ ..] if starts_an_object(json) => json,
                _ => message,
            };
            return Ok(Self { fields, ..Self::default() });
        }
        let read = || {
            let mut reader = avro::Reader(message.strip_prefix(&HEADER)?);
            let raw = Self {
                id: Some(reader.string()?).filter(|id| !id.is_empty()),
                traceparent: reader.optional(avro::Reader::string)?,
                fields: reader.bytes()?,
            };
            reader.0.is_empty().then_some(raw)
        };
        read().ok_or(Malformed("message of the schema raw.avsc"))
    }

    /// A message without its frame, or all of it if that cannot be read.
    pub fn unframed(message: &'a [u8]) -> &'a [u8] {
        Self::decode(message).map_or(message, |raw| raw.fields)
    }
}

fn starts_an_object(text: &[u8]) -> bool {
    text.strip_prefix(b"{").is_some_and(|rest| matches!(rest.trim_ascii_start(), [b'"' | b'}', ..]))
}

/// The trace id in a W3C `traceparent` value, if that is well formed.
pub fn trace_id(traceparent: &str) -> Option<&str> {
    let is_hex = |part: &str, length| {
        part.len() == length && part.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'))
    };
    let mut parts = traceparent.trim().split('-');
    let (version, trace, parent) = (parts.next()?, parts.next()?, parts.next()?);
    let valid = is_hex(version, 2) && is_hex(trace, 32) && is_hex(parent, 16);
    (valid && trace.bytes().any(|digit| digit != b'0')).then_some(trace)
}
