//! OTLP/HTTP logs. Each record becomes one plain JSON object, the same from either encoding.

mod json;
mod protobuf;

use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use sealtrail_profile::json::{Parser, begin};
use sealtrail_schemas::limits;

use self::protobuf::Protobuf;
use crate::Refusal;
use crate::events::Events;
use crate::request::media_type;

#[derive(Clone, Copy)]
pub(crate) enum Encoding {
    Protobuf,
    Json,
}

/// A field's number in protobuf, and its name in JSON.
#[derive(Clone, Copy)]
struct Field(u64, &'static str);

/// The type of a field that holds no message.
#[derive(Clone, Copy)]
enum Scalar {
    Text,
    Boolean,
    Integer,
    Double,
    Bytes,
    /// Bytes that are written in hex.
    Id,
    /// Nanoseconds since 1970.
    Time,
}

type Read<T = ()> = Result<T, Refusal>;

fn malformed() -> Refusal {
    Refusal::invalid(
        "the body is no OTLP request for logs in its Content-Type, or is nested too deeply",
    )
}

/// A message in either encoding.
trait Message: Copy {
    /// Gives `visit` each message in a field.
    fn each(self, field: Field, visit: &mut dyn FnMut(Self) -> Read) -> Read;

    /// A field as JSON text, if it is set.
    fn scalar(self, field: Field, kind: Scalar) -> Read<Option<String>>;

    /// The message in a field that holds one.
    fn last(self, field: Field) -> Read<Option<Self>> {
        let mut last = None;
        self.each(field, &mut |it| {
            last = Some(it);
            Ok(())
        })?;
        Ok(last)
    }
}

/// A time as JSON text, unless it is the 0 that stands for none.
fn time(nanos: u64) -> Option<String> {
    let time = jiff::Timestamp::from_nanosecond(nanos.into()).ok().filter(|_| nanos > 0)?;
    Some(format!("\"{time}\""))
}

/// A number as JSON text. One that JSON lacks becomes a string.
fn double(number: f64) -> String {
    if number.is_finite() { format!("{number:?}") } else { format!("\"{number}\"") }
}

fn member(out: &mut String, name: &str, text: Option<&str>) {
    if let Some(text) = text {
        begin(out, &format!("\"{name}\""));
        out.push_str(text);
    }
}

/// Writes the `KeyValue`s in a field as an object.
fn pairs<M: Message>(message: M, field: Field, depth: usize, out: &mut String) -> Read {
    out.push('{');
    message.each(field, &mut |pair| {
        begin(out, pair.scalar(Field(1, "key"), Scalar::Text)?.as_deref().unwrap_or("\"\""));
        optional(pair, Field(2, "value"), depth + 1, out)
    })?;
    out.push('}');
    Ok(())
}

/// Writes the `AnyValue` in a field, or null.
fn optional<M: Message>(message: M, field: Field, depth: usize, out: &mut String) -> Read {
    any(message.last(field)?, depth, out)
}

fn any<M: Message>(value: Option<M>, depth: usize, out: &mut String) -> Read {
    const SCALARS: [(Field, Scalar); 5] = [
        (Field(1, "stringValue"), Scalar::Text),
        (Field(2, "boolValue"), Scalar::Boolean),
        (Field(3, "intValue"), Scalar::Integer),
        (Field(4, "doubleValue"), Scalar::Double),
        (Field(7, "bytesValue"), Scalar::Bytes),
    ];
    if depth > 2 * limits::DEPTH {
        return Err(malformed());
    }
    if out.len() > limits::EVENT_BYTES {
        return Err(Refusal::too_large("a log record is over 8 MiB; send less in one"));
    }
    let Some(value) = value else {
        out.push_str("null");
        return Ok(());
    };
    for (field, kind) in SCALARS {
        if let Some(text) = value.scalar(field, kind)? {
            out.push_str(&text);
            return Ok(());
        }
    }
    match (value.last(Field(5, "arrayValue"))?, value.last(Field(6, "kvlistValue"))?) {
        (Some(list), _) => {
            out.push('[');
            list.each(Field(1, "values"), &mut |item| {
                begin(out, "");
                any(Some(item), depth + 1, out)
            })?;
            out.push(']');
        }
        (_, Some(object)) => pairs(object, Field(1, "values"), depth, out)?,
        _ => out.push_str("null"),
    }
    Ok(())
}

/// Starts the object of a `LogRecord`.
fn record<M: Message>(record: M, out: &mut String) -> Read {
    const PLAIN: [(Field, Scalar); 5] = [
        (Field(12, "eventName"), Scalar::Text),
        (Field(2, "severityNumber"), Scalar::Integer),
        (Field(3, "severityText"), Scalar::Text),
        (Field(9, "traceId"), Scalar::Id),
        (Field(10, "spanId"), Scalar::Id),
    ];
    let observed = record.scalar(Field(11, "observedTimeUnixNano"), Scalar::Time)?;
    let happened = record.scalar(Field(1, "timeUnixNano"), Scalar::Time)?;
    out.push('{');
    // Most loggers set only the time at which the record was observed.
    member(out, "timestamp", happened.as_deref().or(observed.as_deref()));
    member(out, "observedTimestamp", observed.as_deref());
    for (field, kind) in PLAIN {
        member(
            out,
            field.1,
            record.scalar(field, kind)?.as_deref().filter(|it| !["\"\"", "0"].contains(it)),
        );
    }
    begin(out, "\"body\"");
    optional(record, Field(5, "body"), 0, out)?;
    begin(out, "\"attributes\"");
    pairs(record, Field(6, "attributes"), 0, out)
}

/// The object of an `InstrumentationScope`.
fn scope<M: Message>(scope: M) -> Read<String> {
    let mut out = String::from("{");
    for field in [Field(1, "name"), Field(2, "version")] {
        member(&mut out, field.1, scope.scalar(field, Scalar::Text)?.as_deref());
    }
    begin(&mut out, "\"attributes\"");
    pairs(scope, Field(3, "attributes"), 0, &mut out).map(|()| out + "}")
}

fn request<M: Message>(request: M, events: &mut Events) -> Read {
    let mut out = String::new();
    request.each(Field(1, "resourceLogs"), &mut |of_resource| {
        let mut resource = None;
        if let Some(it) = of_resource.last(Field(1, "resource"))? {
            pairs(it, Field(1, "attributes"), 0, resource.insert(String::new()))?;
        }
        // Like any unknown field it would be passed over, and its records lost.
        if of_resource.last(Field(1000, "instrumentationLibraryLogs"))?.is_some() {
            return Err(Refusal::invalid(
                "this is OTLP from before `scopeLogs`; upgrade the exporter",
            ));
        }
        of_resource.each(Field(2, "scopeLogs"), &mut |of_scope| {
            let named = of_scope.last(Field(1, "scope"))?.map(scope).transpose()?;
            of_scope.each(Field(2, "logRecords"), &mut |it| {
                out.clear();
                record(it, &mut out)?;
                member(&mut out, "resource", resource.as_deref());
                member(&mut out, "scope", named.as_deref());
                out.push('}');
                events.push(out.as_bytes())
            })
        })
    })
}

impl Encoding {
    pub fn of(headers: &HeaderMap) -> Self {
        if media_type(headers).ends_with("protobuf") { Self::Protobuf } else { Self::Json }
    }

    pub fn read(self, body: &[u8], events: &mut Events) -> Read {
        match self {
            Self::Protobuf => request(Protobuf(body), events),
            Self::Json => {
                let mut parser = Parser::default();
                let all = parser.parse(body).map_err(|_| malformed())?;
                // Fields that are not known are passed over, so any other object would be taken for no logs.
                let is_request = all.raw() == "{}" || all.get("resourceLogs").is_some();
                if is_request { request(all, events) } else { Err(malformed()) }
            }
        }
    }

    /// The answer that says that every record was taken.
    pub fn success(self) -> Response {
        match self {
            Self::Protobuf => {
                ([(header::CONTENT_TYPE, "application/x-protobuf")], "").into_response()
            }
            Self::Json => ([(header::CONTENT_TYPE, "application/json")], "{}").into_response(),
        }
    }
}
