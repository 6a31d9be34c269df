//! Erasing a subject by destroying its keys.

use std::collections::{BTreeMap, BTreeSet};

use sealtrail_assembler::own_subject;
use sealtrail_keys::{Due, is_erasable, is_subject_token};
use sealtrail_profile::Column;
use sealtrail_reader::query::{Damage, Search};
use sealtrail_reader::{Revealer, View};
use sealtrail_schemas::names::Chain;
use sealtrail_schemas::record::{Kind, Record};
use sealtrail_storage::segment::Leaf;
use sealtrail_storage::{ArchiveError, SystemRow};
use serde_json::json;

use crate::{Custodian, Result, refuse};

/// The `type` of an erasure's row.
pub(crate) const ERASURE: &str = "erasure";

/// Whom to erase.
pub enum Whom<'a> {
    /// A subject, or its token.
    Subject(&'a str),
    /// The subject of the row with this id. A rejected row in which none was found is its own.
    Row(&'a str),
}

/// What an erasure would do.
pub struct Erasure {
    /// The tokens whose keys go, and how many archived rows each has sealed.
    pub rows: BTreeMap<String, u64>,
    /// How many of the archived rows have other subjects too, who lose them as well.
    pub shared: u64,
    /// How many rows of the subject were recorded while the trail was not erasable, and stay readable.
    pub beyond_reach: u64,
    /// What could not be searched for those rows.
    pub damage: Vec<Damage>,
    /// One for each name that the subject has keys under.
    orders: Vec<Due>,
}

impl Custodian<'_> {
    fn events(&self, leaf: Leaf, wanted: impl IntoIterator<Item = String>) -> Search {
        let kinds = [Kind::Event, Kind::Rejected].map(Kind::name);
        Search::all(self.trail()).with(leaf, wanted).with(Leaf::Kind, kinds)
    }

    fn forms_of(&self, whom: &Whom<'_>) -> Result<BTreeSet<String>> {
        match *whom {
            Whom::Subject(subject) => Ok(self
                .keys
                .stored_forms(self.trail(), Column::Subject, subject)?
                .into_iter()
                .collect()),
            Whom::Row(id) => {
                let mut rows = self.rows(self.events(Leaf::Id, [id.to_owned()]))?;
                let (mut tokens, mut damage) = (BTreeSet::new(), Vec::new());
                while let Some(row) = rows.next_noting(&mut damage)? {
                    let record = row.record().ok().filter(is_erasable);
                    tokens.extend(record.iter().flat_map(Record::subjects));
                }
                match damage.pop().filter(|_| tokens.is_empty()) {
                    Some(damage) => Err(ArchiveError::from(damage).into()),
                    None if tokens.len() > 1 && self.names(&tokens)?.len() > 1 => refuse(format!(
                        "the rows with this id have several subjects; name one with --subject: {}",
                        Vec::from_iter(tokens).join(", ")
                    )),
                    None => Ok(tokens),
                }
            }
        }
    }

    /// The rejected rows that a subject's events were later made from. Each that had no subject
    /// which could be made out is a subject of its own, by this name.
    fn rejected_copies(&self, forms: &BTreeSet<String>) -> Result<Vec<String>> {
        let tokens = self.names(forms)?.into_values().flatten();
        let (mut rows, mut names) = (self.rows(self.events(Leaf::Subject, tokens))?, Vec::new());
        // The search for the subject's rows meets the same damage, and reports it.
        while let Some(row) = rows.next_noting(&mut Vec::new())? {
            names.extend(row.record().ok().and_then(|it| it.replay_of).map(own_subject));
        }
        Ok(names)
    }

    /// The same for the rows that could not be unsealed, decoded or unwrapped in their day, and that turn
    /// out to be about this subject alone.
    fn unread_copies(&self, forms: &BTreeSet<String>) -> Result<Vec<String>> {
        let (trail, subjects, own) =
            (self.trail(), self.keys.subjects(self.trail())?, self.names(forms)?);
        let is_own =
            |subject: &String| forms.contains(subject) || own.contains_key(&subjects.name(subject));
        let mut revealer = Revealer::unrecorded(self.keys);
        let unread = Search::all(trail)
            .with(Leaf::Type, ["malformed"])
            .with(Leaf::Kind, [Kind::Rejected.name()]);
        let (mut rows, mut names) = (self.rows(unread)?, Vec::new());
        while let Some(batch) = rows.next_batch(&mut Vec::new())? {
            revealer.fetch_keys(&batch)?;
            for row in &batch {
                let record = View::sealed(row)?.record;
                if !is_erasable(&record) {
                    continue;
                }
                let inside = self.inside(&record, &mut revealer)?.subjects();
                if !inside.is_empty() && inside.iter().all(is_own) {
                    names.push(own_subject(record.id));
                }
            }
        }
        Ok(names)
    }

    /// The names that these forms have keys under, each with all its tokens.
    fn names(&self, forms: &BTreeSet<String>) -> Result<BTreeMap<String, Vec<String>>> {
        let (subjects, mut names) = (self.keys.subjects(self.trail())?, BTreeMap::new());
        for form in forms {
            let (name, token) = match is_subject_token(form) {
                true => (self.keys.shelf(self.trail()).name_of(form)?, Some(form)),
                false => (Some(subjects.name(form)), None),
            };
            let Some(name) = name else { continue };
            let mut tokens = subjects.tokens(&name)?;
            tokens.extend(token.filter(|token| !tokens.contains(token)).cloned());
            names.extend((!tokens.is_empty()).then_some((name, tokens)));
        }
        Ok(names)
    }

    /// Works out an erasure, and refuses one that a hold forbids.
    pub fn plan_erasure(&self, whom: &Whom<'_>) -> Result<Erasure> {
        if self.shelf()?.is_none() {
            return refuse(format!(
                "trail {} is not erasable; only what is recorded with erasable = true can be erased",
                self.trail()
            ));
        }
        let (mut forms, now) = (self.forms_of(whom)?, self.now().as_microsecond());
        forms.extend([self.rejected_copies(&forms)?, self.unread_copies(&forms)?].concat());
        let names = self.names(&forms)?.into_iter();
        let orders: Vec<_> = names.map(|(name, tokens)| Due::order(name, tokens, now)).collect();
        if orders.is_empty() {
            return refuse(
                "that subject has no key: it has been erased already, or has no erasable events",
            );
        }
        self.clear(&self.gate(&self.history()?)?, &orders)?;

        let tokens = orders.iter().flat_map(|order| order.tokens.clone());
        forms.extend(tokens.clone());
        let (rows, damage) = (tokens.map(|token| (token, 0)).collect(), Vec::new());
        let mut erasure = Erasure { rows, shared: 0, beyond_reach: 0, damage, orders };
        let mut rows = self.rows(self.events(Leaf::Subject, forms))?;
        while let Some(row) = rows.next_noting(&mut erasure.damage)? {
            let Some(subjects) = row.record().ok().filter(is_erasable).map(|it| it.subjects())
            else {
                erasure.beyond_reach += 1;
                continue;
            };
            let ours = subjects.iter().find(|token| erasure.rows.contains_key(*token));
            ours.and_then(|token| erasure.rows.get_mut(token))
                .into_iter()
                .for_each(|rows| *rows += 1);
            erasure.shared += u64::from(subjects.iter().any(|it| !erasure.rows.contains_key(it)));
        }
        Ok(erasure)
    }

    /// Destroys the keys. There is no way back.
    pub fn erase(&self, erasure: &Erasure) -> Result<()> {
        let (subjects, orders) = (self.keys.subjects(self.trail())?, &erasure.orders);
        let row = |(token, rows): (&String, &u64)| SystemRow {
            subject: Some(token.clone()),
            ..self.row(ERASURE, json!({ "rows": rows }))
        };
        let rows: Vec<_> = erasure.rows.iter().map(row).collect();
        orders.iter().try_for_each(|order| subjects.retire(&order.tokens))?;
        loop {
            let history = self.history()?;
            let gate = self.gate(&history)?;
            // An import may hold rows in memory that it has sealed with these keys.
            if !self.doubts(&gate, orders)?.is_empty() {
                self.end_segment(Chain::Import)?;
            }
            let victims = self.clear(&gate, orders)?;
            orders.iter().try_for_each(|order| subjects.store_due(order))?;
            if self.follow(&history, &rows)? {
                return Ok(victims.iter().try_for_each(|victim| subjects.destroy(victim))?);
            }
        }
    }
}
