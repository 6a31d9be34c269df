//! Erasing a subject by destroying its keys.

use std::collections::{BTreeMap, BTreeSet};

use sealtrail_assembler::own_subject;
use sealtrail_evidence::gate::{Cleared, Cover, Gate, Verdict};
use sealtrail_keys::{Due, SealedRow, Victim, is_erasable, is_subject_token};
use sealtrail_profile::Column;
use sealtrail_reader::query::{Damage, Search};
use sealtrail_reader::{Revealer, View};
use sealtrail_schemas::names::Chain;
use sealtrail_schemas::record::{Kind, Record};
use sealtrail_storage::segment::Leaf;
use sealtrail_storage::{ArchiveError, SystemRow};
use serde_json::json;

use crate::{Custodian, CustodyError, Result, refuse};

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

fn held<T>(name: &str) -> Result<T> {
    refuse(format!(
        "the subject, or a row of it, is under the legal hold `{name}`; release that first"
    ))
}

fn pass(gate: &Gate, orders: &[Due], rows: &[SealedRow]) -> Result<Vec<Cleared<Victim>>> {
    let pass_one = |order: &Due| match gate.pass(Victim::with_rows(order.clone(), rows.to_vec())) {
        Ok(Verdict::Clear(victim)) => Ok(victim),
        Ok(Verdict::Held(name)) => held(&name),
    };
    orders.iter().map(pass_one).collect()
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
        while let batch = rows.batch(usize::MAX, &mut Vec::new())?
            && !batch.is_empty()
        {
            revealer.fetch_keys(&batch)?;
            for row in &batch {
                let record = View::sealed(row)?.record;
                if !is_erasable(&record) {
                    continue;
                }
                let inside = revealer.subjects_inside(trail, self.target.profile, &record)?;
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

    /// The holds that only a look at the keys' rows can rule out: those on a range of times, and if
    /// the keys have sealed rows with other subjects, all.
    fn doubts<'g>(&self, gate: &'g Gate, orders: &[Due]) -> Result<Vec<&'g Cover>> {
        let tokens: Vec<_> = orders.iter().flat_map(|order| order.tokens.clone()).collect();
        let is_shared = self.keys.subjects(self.trail())?.is_shared(&tokens)?;
        Ok(gate.covers().iter().filter(|cover| is_shared || cover.subject.is_none()).collect())
    }

    /// Takes keys through the gate. That may take a look at every row that they may have sealed in
    /// a hold's range of times, archived or not.
    fn clear(&self, gate: &Gate, orders: &[Due]) -> Result<Vec<Cleared<Victim>>> {
        let cleared = pass(gate, orders, &[])?;
        self.require_no_held_rejection(gate, orders)?;
        let doubts = self.doubts(gate, orders)?;
        let Some(range) = doubts.first() else { return Ok(cleared) };
        let tokens: BTreeSet<_> =
            orders.iter().flat_map(|order| &order.tokens).map(String::as_str).collect();
        let mut rows = Vec::new();
        let examined = self.each_row_in_range(&doubts, &tokens, &mut |record| {
            let subjects = if is_erasable(record) { record.subjects() } else { Vec::new() };
            if subjects.iter().any(|it| tokens.contains(it.as_str())) {
                rows.push(SealedRow { time: record.time_stamp, subjects });
            }
        });
        let cleared = pass(gate, orders, &rows)?;
        let in_doubt = |why: &dyn std::fmt::Display| {
            format!("the subject may have rows under the legal hold `{}`: {why}", range.name)
        };
        match examined {
            Ok(()) => Ok(cleared),
            Err(CustodyError::Refused(why)) => refuse(in_doubt(&why)),
            Err(failure) => Err(failure),
        }
    }

    /// A rejected row bears the time of its arrival, and has a key of its own if the profile of its day
    /// could not make its subject out. Holds go by what it says inside too.
    fn require_no_held_rejection(&self, gate: &Gate, orders: &[Due]) -> Result<()> {
        if gate.covers().is_empty() {
            return Ok(());
        }
        let tokens = orders.iter().flat_map(|order| &order.tokens);
        let search = Search::all(self.trail()).with(Leaf::Subject, tokens);
        let mut rows = self.rows(search.with(Leaf::Kind, [Kind::Rejected.name()]))?;
        let (mut revealer, mut damage) = (Revealer::unrecorded(self.keys), Vec::new());
        while let Some(row) = rows.next_noting(&mut damage)? {
            let record = View::sealed(&row)?.record;
            let forms = self.forms_inside(&record, &mut revealer)?;
            let stated = revealer.time_inside(self.trail(), self.target.profile, &record)?;
            for time in stated.into_iter().chain([record.time_stamp]) {
                let holder = gate.covers().iter().find(|it| it.takes_row(time, &forms));
                holder.map_or(Ok(()), |cover| held(&cover.name))?;
            }
        }
        // Damage within a range of times is met when that range is searched.
        match damage.pop().filter(|_| gate.covers().iter().any(|it| it.subject.is_some())) {
            Some(damage) => Err(ArchiveError::from(damage).into()),
            None => Ok(()),
        }
    }

    fn each_row_in_range(
        &self,
        covers: &[&Cover],
        tokens: &BTreeSet<&str>,
        visit: &mut dyn FnMut(&Record<'_>),
    ) -> Result<()> {
        let (archive, now) = (&self.keys.archive, self.now().as_microsecond());
        let still_seals = |due: &Due| {
            due.event.iter().any(|event| event.streamed && now < event.open_until)
                && due.tokens.iter().any(|token| tokens.contains(token.as_str()))
        };
        if self.keys.subjects(self.trail())?.due()?.iter().any(still_seals) {
            return refuse(
                "an erasure by rule is still taking in its events; try again after erase_delay",
            );
        }
        // Kafka comes first, so that a row on its way from there to the archive is not missed.
        match self.pipeline {
            Some(pipeline) => pipeline.underway(self.trail(), visit)?,
            None if archive
                .chains(self.trail())?
                .iter()
                .any(|it| matches!(it, Chain::Partition(_))) =>
            {
                return refuse(
                    "the trail has partitions, and without [kafka] in the settings what is still on its way cannot be seen",
                );
            }
            None => {}
        }
        let everywhere = Search { is_wary: true, ..Search::all(self.trail()) };
        let search = everywhere.with(Leaf::Subject, tokens.iter().copied());
        for cover in covers {
            for row in self.rows(Search { times: cover.times.clone(), ..search.clone() })?.whole() {
                visit(&View::sealed(&row?)?.record);
            }
        }
        Ok(())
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
