//! OTLP's messages in protobuf, read where they lie. Generated types would take a hundred times the
//! size of a body that is all empty records.

use base64::prelude::{BASE64_STANDARD, Engine};
use sealtrail_profile::json::quote;

use super::{Field, Message, Read, Scalar, double, malformed, time};

#[derive(Clone, Copy)]
pub(super) struct Protobuf<'a>(pub &'a [u8]);

enum Wire<'a> {
    Number(u64),
    Bytes(&'a [u8]),
}

impl<'a> Protobuf<'a> {
    fn varint(&mut self) -> Option<u64> {
        let last = self.0.iter().take(10).position(|byte| *byte < 0x80)?;
        Some(
            self.0
                .split_off(..=last)?
                .iter()
                .rfold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7F)),
        )
    }

    fn fixed(&mut self, width: usize) -> Option<u64> {
        Some(self.0.split_off(..width)?.iter().rfold(0, |sum, byte| sum << 8 | u64::from(*byte)))
    }

    /// The next field's number and value.
    fn field(&mut self) -> Option<(u64, Wire<'a>)> {
        let tag = self.varint().filter(|tag| tag >> 3 > 0)?;
        let value = match tag & 7 {
            0 => Wire::Number(self.varint()?),
            1 => Wire::Number(self.fixed(8)?),
            2 => {
                let length = self.varint()?.try_into().ok()?;
                Wire::Bytes(self.0.split_off(..length)?)
            }
            5 => Wire::Number(self.fixed(4)?),
            _ => return None,
        };
        Some((tag >> 3, value))
    }

    fn values(mut self, Field(wanted, _): Field, mut visit: impl FnMut(Wire<'a>) -> Read) -> Read {
        while !self.0.is_empty() {
            let (number, value) = self.field().ok_or_else(malformed)?;
            if number == wanted {
                visit(value)?;
            }
        }
        Ok(())
    }
}

impl Message for Protobuf<'_> {
    fn each(self, field: Field, visit: &mut dyn FnMut(Self) -> Read) -> Read {
        self.values(field, |value| match value {
            Wire::Bytes(bytes) => visit(Self(bytes)),
            Wire::Number(_) => Err(malformed()),
        })
    }

    fn scalar(self, field: Field, kind: Scalar) -> Read<Option<String>> {
        let mut text = None;
        self.values(field, |value| {
            text = match (kind, value) {
                (Scalar::Text, Wire::Bytes(bytes)) => Some(quote(&String::from_utf8_lossy(bytes))),
                (Scalar::Bytes, Wire::Bytes(bytes)) => Some(quote(&BASE64_STANDARD.encode(bytes))),
                (Scalar::Id, Wire::Bytes(bytes)) => Some(quote(&hex::encode(bytes))),
                (Scalar::Boolean, Wire::Number(number)) => Some((number != 0).to_string()),
                (Scalar::Integer, Wire::Number(number)) => Some(number.cast_signed().to_string()),
                (Scalar::Double, Wire::Number(number)) => Some(double(f64::from_bits(number))),
                (Scalar::Time, Wire::Number(number)) => time(number),
                _ => return Err(malformed()),
            };
            Ok(())
        })?;
        Ok(text)
    }
}
