//! Rows as the API gives them: each record, with its event, its sentence and its state.

use std::collections::{BTreeMap, BTreeSet};

use axum::response::Response;
use sealtrail_keys::is_erasable;
use sealtrail_reader::access::show;
use sealtrail_reader::query::{Place, Row};
use sealtrail_reader::told::{Teller, Told};
use sealtrail_reader::{ReadingKeys, View};
use sealtrail_storage::parallel;
use serde_json::{Value, json};

use super::problem::Problem;
use super::{List, Look, PAGE_BYTES, json_text};

/// As many of some rows as fit in one answer.
pub(crate) struct Entries {
    list: List,
    /// The place of the last that did.
    pub last: Option<Place>,
}

/// For each trail and token of some rows, whether it is erased, if the store of subject keys says.
fn erasures<'a>(rows: &'a [Row], keys: &ReadingKeys) -> BTreeMap<(&'a str, String), Option<bool>> {
    let mut tokens = BTreeSet::new();
    for row in rows {
        let subjects = row.record().ok().filter(is_erasable).map(|record| record.subjects());
        tokens.extend(subjects.into_iter().flatten().map(|token| (&*row.place.trail, token)));
    }
    let tokens = Vec::from_iter(tokens);
    let ask = |(trail, token): &(&str, String)| {
        Ok(Some(keys.subjects(trail)?.by_token(token)?.is_none()))
    };
    let answers: Result<_, sealtrail_keys::KeyError> =
        parallel::map(&tokens, keys.archive.store.width(), ask);
    // A search needs no subject key, so it goes on without.
    let answers = answers.unwrap_or_else(|_| vec![None; tokens.len()]);
    tokens.into_iter().zip(answers).collect()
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
        let known = reveal.is_none().then(|| erasures(rows, &look.keys));
        let mut entries = Self { list: List::new(PAGE_BYTES), last: None };
        show(rows, reveal.as_mut(), |row, view| {
            let erased = known.as_ref().map_or(Some(view.erased), |known| {
                if !is_erasable(&view.record) {
                    return Some(false);
                }
                let states = view
                    .record
                    .subjects()
                    .into_iter()
                    .filter_map(|it| known.get(&(view.trail, it)));
                states.copied().collect::<Option<Vec<_>>>().map(|states| states.contains(&true))
            });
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
