//! OTLP's messages in JSON, where a large number may be a string.

use sealtrail_profile::json::{Type, Value};

use super::{Field, Message, Read, Scalar, double, malformed, time};

impl Message for Value<'_> {
    fn each(self, Field(_, name): Field, visit: &mut dyn FnMut(Self) -> Read) -> Read {
        let mut one =
            |it: Self| if it.kind() == Type::Object { visit(it) } else { Err(malformed()) };
        match self.get(name).filter(|it| it.kind() != Type::Null) {
            Some(list) if list.kind() == Type::Array => list.children().try_for_each(one),
            Some(single) => one(single),
            None => Ok(()),
        }
    }

    fn scalar(self, Field(_, name): Field, kind: Scalar) -> Read<Option<String>> {
        let Some(value) = self.get(name).filter(|it| it.kind() != Type::Null) else {
            return Ok(None);
        };
        let (text, raw) = (value.text().ok_or_else(malformed)?, value.raw().to_owned());
        Ok(match kind {
            Scalar::Time => time(text.parse().map_err(|_| malformed())?),
            Scalar::Integer => Some(text.parse::<i64>().map_or(raw, |number| number.to_string())),
            Scalar::Double => Some(text.parse().map_or(raw, double)),
            Scalar::Id => Some(raw.to_ascii_lowercase()),
            Scalar::Text | Scalar::Boolean | Scalar::Bytes => Some(raw),
        })
    }
}
