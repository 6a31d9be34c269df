//! CloudEvents over HTTP. Each goes on in its structured form, which profiles read as an envelope, under
//! an id that is made from its `source` and `id`.

use std::sync::Arc;

use axum::http::{HeaderMap, header};
use percent_encoding::percent_decode;
use sealtrail_profile::json::{self, Parser, Type, Value};
use sealtrail_profile::{Batch, Profile};

use crate::Refusal;
use crate::caller::Known;
use crate::events::Events;
use crate::request::media_type;

#[derive(Clone, Copy)]
pub(crate) enum Mode {
    /// The body is one, or a list of them.
    Structured,
    /// The body is its data, and the headers have the rest.
    Binary,
}

/// The structured form of one in binary mode.
fn structured(body: &[u8], headers: &HeaderMap) -> Result<String, Refusal> {
    let mut attributes: Vec<_> = (headers.iter())
        .filter_map(|(name, value)| Some((name.as_str().strip_prefix("ce-")?, value)))
        .chain(headers.get(header::CONTENT_TYPE).map(|kind| ("datacontenttype", kind)))
        .collect();
    // A retry must come out the same, in whatever order its headers are.
    attributes.sort();
    let mut text = String::from("{");
    for (name, value) in attributes {
        json::begin(&mut text, &json::quote(name));
        text += &json::quote(&percent_decode(value.as_bytes()).decode_utf8_lossy());
    }
    json::begin(&mut text, r#""data""#);
    match (Parser::default().parse(body), str::from_utf8(body)) {
        (Ok(data), _) => text += data.raw(),
        (_, Ok(data)) => text += &json::quote(data),
        _ => return Err(Refusal::invalid("the CloudEvent's data is not text; send JSON")),
    }
    Ok(text + "}")
}

impl Mode {
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        match media_type(headers).starts_with("application/cloudevents") {
            true => Some(Self::Structured),
            false => headers.contains_key("ce-specversion").then_some(Self::Binary),
        }
    }

    pub fn read(
        self,
        body: &[u8],
        headers: &HeaderMap,
        caller: &Known,
        profile: &Arc<Profile>,
        events: &mut Events,
    ) -> Result<(), Refusal> {
        let rewritten =
            matches!(self, Self::Binary).then(|| structured(body, headers)).transpose()?;
        let mut parser = Parser::default();
        let all = parser.parse(rewritten.as_ref().map_or(body, |it| it.as_bytes()));
        let all = all.map_err(|_| {
            Refusal::invalid("the body is no CloudEvent in JSON, or is past the limits of an event")
        })?;
        let mut add = |event: Value<'_>| {
            let [source, id] = ["source", "id"].map(|name| event.get(name).and_then(Value::text));
            let lacking = || Refusal::invalid("a CloudEvent lacks its `source` or its `id`");
            let (source, id) = source.zip(id).ok_or_else(lacking)?;
            events.number_from(caller.id_of(&[b"cloudevent", source.as_bytes(), id.as_bytes()]));
            match Batch::of(profile, event.raw().as_bytes()) {
                Some(_) => events.split(event.raw().into(), profile),
                None => events.push(event.raw().as_bytes()),
            }
        };
        if all.kind() == Type::Array { all.children().try_for_each(add) } else { add(all) }
    }
}
