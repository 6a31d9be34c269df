//! The events of one request, each with the id that it gets unless it has its own.

use std::io::Cursor;
use std::sync::Arc;

use axum::http::StatusCode;
use sealtrail_import::{Item, Items, decoded};
use sealtrail_profile::{Intake, NoKeys, Profile, Reading};
use sealtrail_schemas::limits;
use sealtrail_schemas::pieces::Pieces;
use sealtrail_schemas::raw::Raw;

use crate::refusal::{Refusal, Wrong};

pub(crate) const MOST_EVENTS: usize = 10_000;
/// What a batch says is repeated in each of its events, so these may outgrow their body.
pub(crate) const MOST_BYTES: usize = 32 << 20;
const MOST_NAMED: usize = 100;

#[derive(Default)]
pub(crate) struct Events {
    texts: Pieces,
    ids: Vec<String>,
    /// How the next ids start, and the place of the first event that has that start.
    prefix: (String, usize),
}

impl Events {
    /// Has the next ids start with this, and count up from 0.
    pub fn number_from(&mut self, prefix: String) {
        self.prefix = (prefix, self.ids.len());
    }

    pub fn count(&self) -> usize {
        self.ids.len()
    }

    pub fn bytes(&self) -> usize {
        self.texts.bytes.len()
    }

    pub fn first_id(&self) -> Option<&str> {
        self.ids.first().map(String::as_str)
    }

    fn oversized(&self) -> Refusal {
        Refusal::too_large(format!("event {} is over 8 MiB; send less in one event", self.count()))
    }

    pub fn push(&mut self, text: &[u8]) -> Result<(), Refusal> {
        if text.len() > limits::EVENT_BYTES {
            return Err(self.oversized());
        }
        if self.count() == MOST_EVENTS || self.bytes() + text.len() > MOST_BYTES {
            return Err(Refusal::too_large(
                "a request may have 10,000 events, of 32 MiB together; send fewer at once",
            ));
        }
        self.ids.push(format!("{}-{}", self.prefix.0, self.count() - self.prefix.1));
        self.texts.bytes.extend_from_slice(text);
        self.texts.end();
        Ok(())
    }

    /// Adds what `import` would find in a file with these bytes.
    pub fn split(&mut self, file: Vec<u8>, profile: &Arc<Profile>) -> Result<(), Refusal> {
        let is_tar = file.get(257..262) == Some(b"ustar") && file[..100].contains(&0);
        if is_tar
            || [&b"PK\x03\x04"[..], b"\x1F\x8B", b"\x28\xB5\x2F\xFD"]
                .iter()
                .any(|it| file.starts_with(it))
        {
            let detail =
                "the body is a tar or zip file, or is packed twice; send each file in it by itself";
            return Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported", detail));
        }
        let text = decoded(Box::new(Cursor::new(file)), None);
        let text =
            text.map_err(|error| Refusal::invalid(format!("the body cannot be read: {error}")))?;
        let (mut items, mut item) =
            (Items::new("the body".into(), text, profile.clone()), Item::default());
        while items.read(&mut item).map_err(|error| Refusal::invalid(error.to_string()))? {
            item.whole.map_or(Ok(()), |_| Err(self.oversized()))?;
            self.push(&item.text)?;
        }
        Ok(())
    }

    /// Fails if the profile would reject any, and says which.
    pub fn check(&self, profile: &Profile) -> Result<(), Refusal> {
        let (mut intake, mut reading) = (Intake::default(), Reading::default());
        let wrong = self.texts.iter().enumerate().filter_map(|(index, text)| {
            let rejection = intake.read(profile, text, &NoKeys, &mut reading).err()?;
            Some(Wrong { index, code: rejection.code, reason: rejection.reason })
        });
        let wrong: Vec<_> = wrong.take(MOST_NAMED).collect();
        let Some(Wrong { index, reason, .. }) = wrong.first() else { return Ok(()) };
        let detail = format!("nothing was stored, as event {index} would be rejected: {reason}");
        let mut refusal = Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, "rejected", detail);
        refusal.events = wrong;
        Err(refusal)
    }

    /// Its messages.
    pub fn raws<'a>(&'a self, traceparent: Option<&'a str>) -> Vec<Raw<'a>> {
        let raw = |(fields, id): (_, &'a String)| Raw { id: Some(id), traceparent, fields };
        self.texts.iter().zip(&self.ids).map(raw).collect()
    }
}
