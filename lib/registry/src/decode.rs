//! An Avro value, written out as JSON. A union is its value alone, and bytes are base64.
//!
//! The `apache-avro` crate has no limit on depth, so one message of a schema that holds itself could
//! overflow the stack.

use std::fmt::{Display, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::SignedDuration;
use jiff::civil::date;
use sealtrail_schemas::limits;

use crate::Schema;
use crate::schema::{Id, Meaning, Type};

/// A union and a record make one level of JSON.
const MOST_DEPTH: usize = 2 * limits::DEPTH + 2;

struct Decoder<'a> {
    types: &'a [Type],
    rest: &'a [u8],
    out: &'a mut String,
}

impl Schema {
    /// Appends a value as JSON. It gives `None` unless the bytes are just one value, within an event's limits.
    pub fn decode(&self, bytes: &[u8], out: &mut String) -> Option<()> {
        let mut decoder = Decoder { types: &self.types, rest: bytes, out };
        decoder.value(self.root, 0).filter(|()| decoder.rest.is_empty())
    }
}

impl<'a> Decoder<'a> {
    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..count)
    }

    fn long(&mut self) -> Option<i64> {
        let last = self.rest.iter().take(10).position(|byte| *byte < 0x80)?;
        let value =
            self.take(last + 1)?.iter().rfold(0u64, |sum, byte| sum << 7 | u64::from(byte & 0x7F));
        Some((value >> 1) as i64 ^ -((value & 1) as i64))
    }

    fn count(&mut self) -> Option<usize> {
        self.long()?.try_into().ok()
    }

    fn write(&mut self, text: impl Display) -> Option<()> {
        write!(self.out, "{text}").ok()
    }

    fn string(&mut self) -> Option<()> {
        let length = self.count()?;
        let text = serde_json::to_string(str::from_utf8(self.take(length)?).ok()?).ok()?;
        self.write(text)
    }

    fn float(&mut self, number: impl Display, is_finite: bool) -> Option<()> {
        if is_finite { self.write(number) } else { self.write(format_args!("\"{number}\"")) }
    }

    fn integer(&mut self, meaning: Meaning) -> Option<()> {
        let number = self.long()?;
        // A `Timestamp` ends a day before 9999-12-31, which many systems write for "never".
        let time = |unit: i128| {
            let since = SignedDuration::try_from_nanos_i128(unit * i128::from(number))?;
            date(1970, 1, 1).at(0, 0, 0, 0).checked_add(since).ok()
        };
        let text = match meaning {
            Meaning::Time(unit) => time(unit).map(|it| format!("{it}Z")),
            Meaning::Date => time(86_400_000_000_000).map(|it| it.date().to_string()),
            _ => None,
        };
        match text {
            Some(text) => self.write(format_args!("\"{text}\"")),
            None => self.write(number),
        }
    }

    fn bytes(&mut self, length: usize, meaning: Meaning) -> Option<()> {
        let bytes = self.take(length)?;
        let joined =
            |start| bytes.iter().fold(start, |sum: i128, byte| sum << 8 | i128::from(*byte));
        match (meaning, length) {
            (Meaning::Decimal(scale), 1..=16) => {
                let number = joined(if bytes[0] < 0x80 { 0 } else { -1 });
                let digits = format!("{:0>1$}", number.unsigned_abs(), scale + 1);
                let (whole, fraction) = digits.split_at(digits.len() - scale);
                let [sign, point] =
                    [(number < 0, "-"), (scale > 0, ".")].map(|(is, it)| if is { it } else { "" });
                self.write(format_args!("{sign}{whole}{point}{fraction}"))
            }
            (Meaning::Uuid, 16) => {
                let hex = format!("{:032x}", joined(0));
                let groups = [0..8, 8..12, 12..16, 16..20, 20..32].map(|range| &hex[range]);
                self.write(format_args!("\"{}\"", groups.join("-")))
            }
            _ => self.write(format_args!("\"{}\"", BASE64_STANDARD.encode(bytes))),
        }
    }

    /// The items of an array or a map, which come in blocks.
    fn blocks(&mut self, mut item: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        let mut separator = "";
        loop {
            let count = self.long()?;
            match count {
                0 => return Some(()),
                // The block's size follows.
                ..0 => self.long()?,
                _ => 0,
            };
            for _ in 0..count.unsigned_abs() {
                self.write(std::mem::replace(&mut separator, ","))?;
                item(self)?;
            }
        }
    }

    fn value(&mut self, id: Id, depth: usize) -> Option<()> {
        // A value may take no bytes at all, so only what is written bounds the work.
        (depth <= MOST_DEPTH && self.out.len() <= limits::EVENT_BYTES).then_some(())?;
        match &self.types[id] {
            Type::Null => self.write("null"),
            Type::Boolean => match self.take(1)? {
                [byte @ (0 | 1)] => self.write(*byte == 1),
                _ => None,
            },
            Type::Integer(meaning) => self.integer(*meaning),
            Type::Float => {
                let number = f32::from_le_bytes(self.take(4)?.try_into().ok()?);
                self.float(format_args!("{number:?}"), number.is_finite())
            }
            Type::Double => {
                let number = f64::from_le_bytes(self.take(8)?.try_into().ok()?);
                self.float(format_args!("{number:?}"), number.is_finite())
            }
            Type::String => self.string(),
            Type::Bytes(meaning) => self.count().and_then(|length| self.bytes(length, *meaning)),
            Type::Fixed(length, meaning) => self.bytes(*length, *meaning),
            Type::Enum(symbols) => symbols.get(self.count()?).and_then(|it| self.write(it)),
            Type::Union(branches) => {
                branches.get(self.count()?).and_then(|it| self.value(*it, depth + 1))
            }
            Type::Array(items) => {
                self.write('[')?;
                self.blocks(|this| this.value(*items, depth + 1))?;
                self.write(']')
            }
            Type::Map(values) => {
                self.write('{')?;
                self.blocks(|this| {
                    this.string().and(this.write(':')).and_then(|()| this.value(*values, depth + 1))
                })?;
                self.write('}')
            }
            Type::Record(fields) => {
                self.write('{')?;
                for (place, (name, kind)) in fields.iter().enumerate() {
                    self.write(format_args!("{}{name}:", if place > 0 { "," } else { "" }))?;
                    self.value(*kind, depth + 1)?;
                }
                self.write('}')
            }
        }
    }
}
