//! A record as people and programs see it, sealed or revealed.

use base64::prelude::{BASE64_STANDARD, Engine};
use sealtrail_keys::Opened;
use sealtrail_profile::json::{self, Parser};
use sealtrail_profile::restore;
use sealtrail_schemas::raw::Raw;
use sealtrail_schemas::record::{Kind, Record};
use sealtrail_schemas::time;
use sealtrail_storage::ArchiveError;

use crate::Revealer;
use crate::query::Row;

/// A row, ready to be shown.
pub struct View<'a> {
    /// Its trail.
    pub trail: &'a str,
    /// Its record.
    pub record: Record<'a>,
    /// The path and JSON text of each sealed value, if they were opened.
    pub opened: Option<Vec<(&'a str, String)>>,
    /// Whether they were to be opened, and their subject's key is gone.
    pub erased: bool,
}

/// A rejected message can be anything. It shows as the JSON that it is, as a string, or in base64.
fn rejected_as_json(message: &[u8]) -> String {
    let content = Raw::unframed(message);
    match (Parser::default().parse(content), str::from_utf8(content)) {
        (Ok(value), _) => value.raw().to_owned(),
        (_, Ok(text)) => json::quote(text),
        _ => format!(r#"{{"base64":"{}"}}"#, BASE64_STANDARD.encode(content)),
    }
}

impl<'a> View<'a> {
    /// Decodes a row.
    pub fn sealed(row: &'a Row) -> Result<Self, ArchiveError> {
        let trail = &*row.place.trail;
        let record = row.record().map_err(|error| ArchiveError::damaged(trail, error))?;
        Ok(Self { trail, record, opened: None, erased: false })
    }

    /// Decodes a row and opens it.
    pub fn opened(row: &'a Row, revealer: &mut Revealer) -> Result<Self, ArchiveError> {
        let Self { trail, record, .. } = Self::sealed(row)?;
        let opened = revealer.open(trail, &record)?;
        Ok(Self::with_values(trail, record, opened))
    }

    /// A record with its plain values, or with none because it is erased.
    pub(crate) fn with_values(
        trail: &'a str,
        record: Record<'a>,
        opened: Option<Opened<'a>>,
    ) -> Self {
        let as_json = |(path, plain): (&'a str, Vec<u8>)| match record.kind {
            Kind::Rejected => (path, rejected_as_json(&plain)),
            _ => (path, String::from_utf8_lossy(&plain).into_owned()),
        };
        let erased = opened.is_none();
        let opened = opened.map(|values| values.into_iter().map(as_json).collect());
        Self { trail, record, opened, erased }
    }

    /// The event in its source's shape. Unless it was opened, its sealed fields are left out.
    pub fn source(&self) -> Result<String, ArchiveError> {
        let opened: Vec<_> =
            self.opened.iter().flatten().map(|(path, value)| (*path, value.as_str())).collect();
        restore::event(&self.record, &opened)
            .map_err(|error| ArchiveError::damaged(self.trail, error))
    }

    /// `secure` as a JSON object: the values if they were opened, and otherwise base64. It is null if they are erased.
    pub fn secure(&self) -> String {
        if self.erased {
            return "null".into();
        }
        let mut out = String::from("{");
        for (index, (path, sealed)) in self.record.secure.iter().enumerate() {
            json::begin(&mut out, &json::quote(path));
            match self.opened.as_ref().and_then(|opened| opened.get(index)) {
                Some((_, value)) => out.push_str(value),
                None => out.push_str(&json::quote(&BASE64_STANDARD.encode(sealed))),
            }
        }
        out + "}"
    }

    /// Each field's name and value, and whether that value is JSON text.
    pub(crate) fn fields(&self) -> [(&'static str, Option<String>, bool); 23] {
        let record = &self.record;
        let text = |name, value: Option<&str>| (name, value.map(str::to_owned), false);
        let bytes = |name, value: Option<&[u8]>| {
            (name, value.map(|bytes| BASE64_STANDARD.encode(bytes)), false)
        };
        let json = |name, value: Option<&str>| (name, value.map(str::to_owned), true);
        [
            text("trail", Some(self.trail)),
            text("id", Some(record.id)),
            text("kind", Some(record.kind.name())),
            text("timeStamp", Some(&time::format(record.time_stamp))),
            text("recordedAt", Some(&time::format(record.recorded_at))),
            text("correlationID", Some(record.correlation_id)),
            text("type", record.event_type),
            text("action", record.action),
            text("outcome", record.outcome),
            text("source", record.source),
            text("resource", record.resource),
            text("actor", record.actor),
            text("subject", record.subject),
            json("agentID", Some(record.agent_id)),
            json("actionData", Some(record.action_data)),
            json("envelope", record.envelope),
            json("secure", Some(&self.secure())),
            text("profile", Some(record.profile)),
            bytes("keyRef", record.key_ref),
            text("origin", Some(record.origin)),
            json("position", Some(&record.position.to_string())),
            bytes("digest", record.digest),
            text("replayOf", record.replay_of),
        ]
    }

    /// The record as one JSON object.
    pub fn json(&self) -> String {
        let mut out = String::from("{");
        for (name, value, is_json) in self.fields() {
            json::begin(&mut out, &json::quote(name));
            match value {
                Some(value) if is_json => out.push_str(&value),
                Some(value) => out.push_str(&json::quote(&value)),
                None => out.push_str("null"),
            }
        }
        out + "}"
    }
}
