//! A row in a person's words: a sentence, and how it ended.

use std::collections::HashMap;
use std::sync::Arc;

use sealtrail_profile::json::{Parser, Value};
use sealtrail_profile::{Column, Profile, Seen, Term, Words};
use sealtrail_schemas::record::{Kind, Record};
use sealtrail_storage::ArchiveError;

use crate::{ReadingKeys, View};

/// What a row says.
pub struct Told {
    /// Its sentence.
    pub words: Vec<Words>,
    /// `success` or `failure`, if its outcome is known to be one.
    pub ending: Option<&'static str>,
}

impl Told {
    /// The sentence as one text.
    pub fn text(&self) -> String {
        self.words.iter().map(|words| words.text.as_str()).collect()
    }
}

/// Reads rows by their trails' profiles.
pub struct Teller<'a> {
    pub(crate) keys: &'a ReadingKeys,
    profiles: HashMap<String, Vec<Arc<Profile>>>,
    parser: Parser,
}

impl<'a> Teller<'a> {
    /// With the profiles of the settings, or else those of the archive.
    pub fn new(keys: &'a ReadingKeys) -> Self {
        Self { keys, profiles: HashMap::new(), parser: Parser::default() }
    }

    /// Gives `read` a row as far as it is open. Its fields are there only `with_event`.
    pub(crate) fn see<T>(
        &mut self,
        view: &View<'_>,
        with_event: bool,
        read: impl FnOnce(&Seen<'_>, Option<&Profile>) -> T,
    ) -> Result<T, ArchiveError> {
        if !self.profiles.contains_key(view.trail) {
            let known = match self.keys.profiles.get(view.trail) {
                Some(present) => vec![present.clone()],
                None => self.keys.every_profile(view.trail)?,
            };
            self.profiles.insert(view.trail.to_owned(), known);
        }
        let known = &self.profiles[view.trail];
        let own = known.iter().find(|it| it.reference() == view.record.profile);
        // A profile that came before sentences has none to give.
        let profile = own.filter(|it| it.has_sentences()).or(known.first()).map(|it| &**it);
        let is_open = view.opened.is_some() && view.record.kind == Kind::Event;
        let text = match view.record.kind {
            Kind::Event => (with_event || is_open).then(|| view.source()).transpose()?,
            // What a rejected row says of itself is meant, and not its message.
            _ => Some(view.record.action_data.to_owned()),
        };
        let event = text.as_ref().and_then(|text| self.parser.parse(text.as_bytes()).ok());
        let revealed_by = profile.filter(|_| is_open);
        Ok(read(&Seen { record: &view.record, event, revealed_by }, profile))
    }

    /// What a row says.
    pub fn tell(&mut self, view: &View<'_>) -> Result<Told, ArchiveError> {
        self.see(view, true, |row, profile| match row.record.kind {
            Kind::Event => {
                Told { words: row.sentence(profile), ending: ending(row.record, profile) }
            }
            _ => Told { words: own_words(row.record, row.event), ending: None },
        })
    }
}

fn ending(record: &Record<'_>, profile: Option<&Profile>) -> Option<&'static str> {
    let outcome = record.outcome?;
    ["success", "failure"].into_iter().find(|word| {
        let patterns = profile.map_or(&[][..], |profile| profile.outcomes(word));
        outcome == *word || patterns.iter().any(|pattern| pattern.matches(outcome))
    })
}

/// The sentence of a row that Sealtrail itself has written.
fn own_words(record: &Record<'_>, data: Option<Value<'_>>) -> Vec<Words> {
    let fixed = |text: &str| Some(Words { text: text.into(), term: None });
    let column = |column: Column| {
        Some(Words { text: column.of(record)?.into(), term: Some(Term::Column(column)) })
    };
    let reason = data.and_then(|data| fixed(&format!(": {}", data.get("reason")?.text()?)));
    let deed = match record.event_type.unwrap_or_default() {
        _ if record.kind == Kind::Rejected => {
            return [fixed("A message was rejected"), reason].into_iter().flatten().collect();
        }
        "erasure" => "erased the data".into(),
        "hold-placed" => "placed a legal hold".into(),
        "hold-released" => "released a legal hold".into(),
        "expiry" => "removed expired segments".into(),
        "retention-extended" => "extended the retention".into(),
        "keys-rotated" => "rotated keys".into(),
        "keys-exported" => "exported keys".into(),
        "keys-revoked" => "revoked a signing key".into(),
        "replay" => "replayed rejected messages".into(),
        "acknowledged" => "acknowledged a problem".into(),
        other => format!("recorded {}", other.replace('-', " ")),
    };
    let (who, subject) = (column(Column::Actor).or(fixed("Sealtrail")), column(Column::Subject));
    let link = if record.event_type == Some("erasure") { " of " } else { " on " };
    let link = subject.as_ref().and_then(|_| fixed(link));
    [who, fixed(&format!(" {deed}")), link, subject, reason].into_iter().flatten().collect()
}
