//! Erasing a subject by destroying its key.

use std::collections::BTreeSet;

use sealtrail_keys::{is_erasable, is_subject_token};
use sealtrail_reader::query::Filter;
use sealtrail_schemas::profile::Column;
use sealtrail_schemas::record::Kind;
use serde_json::json;

use crate::{Custodian, CustodyError, Result};

/// Whom to erase.
pub enum Whom<'a> {
    /// A subject, or its token.
    Subject(&'a str),
    /// The subject of the row with this id. A rejected row in which none was found is its own.
    Row(&'a str),
}

/// What an erasure would do.
pub struct Erasure {
    /// The tokens whose keys go.
    pub tokens: Vec<String>,
    /// How many archived rows can then no longer be read.
    pub rows: u64,
    /// How many rows of the subject are from before the trail was erasable, and stay readable.
    pub beyond_reach: u64,
}

impl Custodian<'_> {
    /// Works out an erasure, and refuses one that a hold forbids.
    pub fn plan_erasure(&self, whom: &Whom<'_>) -> Result<Erasure> {
        let refuse = |reason: String| Err(CustodyError::Refused(reason));
        if self.target.vault.is_none() {
            return refuse(format!(
                "trail {} is not erasable; only what is recorded with erasable = true can be erased",
                self.trail()
            ));
        }
        let about = |column, values: &[String]| Filter {
            kinds: vec![Kind::Event, Kind::Rejected],
            values: values.iter().map(|value| (column, value.clone())).collect(),
            ..Filter::default()
        };
        let mut forms = BTreeSet::new();
        match *whom {
            Whom::Subject(subject) => forms.extend(self.keys.stored_forms(
                self.trail(),
                Some(self.target.profile),
                Column::Subject,
                subject,
            )?),
            Whom::Row(id) => {
                for row in self.rows(&about(Column::Id, &[id.to_owned()]))? {
                    forms.extend(
                        row?.record()
                            .ok()
                            .filter(is_erasable)
                            .and_then(|record| record.subject.map(str::to_owned)),
                    );
                }
            }
        }
        let (subjects, forms, mut tokens) =
            (self.keys.subjects(self.trail())?, Vec::from_iter(forms), Vec::new());
        for token in forms.iter().filter(|form| is_subject_token(form)) {
            tokens.extend(subjects.by_token(token)?.map(|_| token.clone()));
        }
        if tokens.is_empty() {
            return refuse(
                "that subject has no key: it has been erased already, or has no erasable events"
                    .into(),
            );
        }

        let holds = self.holds()?;
        let mut blocking = holds
            .iter()
            .find(|placed| placed.hold.subjects.iter().any(|held| tokens.contains(held)));
        let mut erasure = Erasure { tokens, rows: 0, beyond_reach: 0 };
        for row in self.rows(&about(Column::Subject, &forms))? {
            let row = row?;
            let erasable = row.record().is_ok_and(|record| is_erasable(&record));
            *if erasable { &mut erasure.rows } else { &mut erasure.beyond_reach } += 1;
            blocking = blocking.or_else(|| {
                holds.iter().find(|placed| erasable && placed.hold.covers_time(row.place.time))
            });
        }
        match blocking {
            Some(placed) => refuse(format!(
                "the subject is under the legal hold `{}`; release that first",
                placed.hold.name
            )),
            None => Ok(erasure),
        }
    }

    /// Destroys the keys. There is no way back.
    pub fn erase(&self, erasure: &Erasure) -> Result<()> {
        let subjects = self.keys.subjects(self.trail())?;
        for token in &erasure.tokens {
            self.record("erasure", Some(token), &[json!({ "rows": erasure.rows })])?;
            subjects.request_erasure(token, 0)?;
        }
        Ok(subjects.erase(&erasure.tokens)?)
    }
}
