//! Rows as the API gives them: each record, with its event, its sentence and its state.

use axum::response::Response;
use sealtrail_keys::is_erasable;
use sealtrail_reader::access::show;
use sealtrail_reader::query::{Place, Row};
use sealtrail_reader::told::{Teller, Told};
use sealtrail_reader::{Revealer, View};
use serde_json::{Value, json};

use super::problem::Problem;
use super::{List, Look, PAGE_BYTES, json_text};

/// As many of some rows as fit in one answer.
pub(crate) struct Entries {
    list: List,
    /// The place of the last that did.
    pub last: Option<Place>,
}

fn entry(row: &Row, view: &View<'_>, told: Told, erased: Option<bool>) -> Result<String, Problem> {
    let words = told
        .words
        .into_iter()
        .map(|it| json!({"text": it.text, "term": it.term.map(|it| it.to_string())}));
    let more = json!({
        "archived": row.leaf.is_some(),
        "erased": erased,
        "sentence": Value::from_iter(words),
        "ending": told.ending,
    });
    let (record, more) = (view.json(), more.to_string());
    let event = if view.erased { "null".into() } else { view.source()? };
    Ok(format!(r#"{},"event":{event},{}"#, &record[..record.len() - 1], &more[1..]))
}

impl Entries {
    /// They are opened if the look is a reveal.
    pub fn of(rows: &[Row], look: &Look<'_>) -> Result<Self, Problem> {
        let (mut reveal, mut teller) = (look.reveal()?, Teller::new(&look.keys));
        // A search needs no subject key, so it goes on without.
        let mut probe = reveal.is_none().then(|| Revealer::unrecorded(&look.keys));
        probe.take_if(|probe| probe.fetch_keys(rows).is_err());
        let is_reveal = reveal.is_some();
        let mut entries = Self { list: List::new(PAGE_BYTES), last: None };
        show(rows, reveal.as_mut(), |row, view| {
            let erased = match is_reveal || !is_erasable(&view.record) {
                true => Some(view.erased),
                false => probe.as_mut().and_then(|it| it.is_erased(view.trail, &view.record).ok()),
            };
            if entries.list.push(&entry(row, view, teller.tell(view)?, erased)?) {
                entries.last = Some(row.place.clone());
            }
            Ok::<_, Problem>(())
        })?;
        Ok(entries)
    }

    /// Whether some did not fit.
    pub fn is_cut(&self) -> bool {
        self.list.is_full
    }

    /// An answer with them, and the members of an object.
    pub fn with(&self, rest: &Value) -> Response {
        json_text(format!(r#"{{"events":[{}],{}"#, self.list.text, &rest.to_string()[1..]))
    }
}
