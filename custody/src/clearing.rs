//! Showing that the keys of an erasure have sealed no row which a hold covers.

use std::collections::BTreeSet;

use sealtrail_evidence::gate::{Cleared, Cover, Gate, Verdict};
use sealtrail_keys::{Due, SealedRow, Victim, is_erasable};
use sealtrail_reader::query::Search;
use sealtrail_reader::{Revealer, View};
use sealtrail_schemas::names::Chain;
use sealtrail_schemas::record::{Kind, Record};
use sealtrail_storage::segment::Leaf;

use crate::{Custodian, CustodyError, Reach, Result, refuse};

fn pass(gate: &Gate, orders: &[Due], rows: &[SealedRow]) -> Result<Vec<Cleared<Victim>>> {
    let pass_one = |order: &Due| match gate.pass(Victim::with_rows(order.clone(), rows.to_vec())) {
        Ok(Verdict::Clear(victim)) => Ok(victim),
        Ok(Verdict::Held(name)) => refuse(format!(
            "the subject, or a row of it, is under the legal hold `{name}`; release that first"
        )),
    };
    orders.iter().map(pass_one).collect()
}

/// Collects the rows that some keys have sealed.
struct Examination<'a> {
    custodian: &'a Custodian<'a>,
    tokens: BTreeSet<&'a str>,
    revealer: Revealer,
    rows: Vec<SealedRow>,
}

impl Examination<'_> {
    fn is_ours(&self, record: &Record<'_>) -> bool {
        is_erasable(record) && record.subjects().iter().any(|it| self.tokens.contains(it.as_str()))
    }

    /// A row shows only the subjects that the profile of its day made out, and a rejected one bears
    /// the time of its arrival. So it counts with what it says inside too.
    fn note(&mut self, record: &Record<'_>) -> Result<()> {
        if !self.is_ours(record) {
            return Ok(());
        }
        let inside = self.custodian.inside(record, &mut self.revealer)?;
        let subjects = [record.subjects(), self.custodian.forms_inside(&inside)?].concat();
        if record.kind == Kind::Rejected {
            self.rows
                .extend(inside.time().map(|time| SealedRow { time, subjects: subjects.clone() }));
        }
        self.rows.push(SealedRow { time: record.time_stamp, subjects });
        Ok(())
    }

    /// Looks at every row. Within the times of these holds it trusts no statistics to find them.
    fn look(&mut self, doubts: &[&Cover]) -> Result<()> {
        // Kafka comes first, so that a row on its way from there to the archive is not missed.
        // Without doubts it waits for no assembler: after a failover, erasures are repeated while none runs.
        self.look_underway(if doubts.is_empty() { Reach::Assembled } else { Reach::Sent })?;
        let ours =
            Search::all(self.custodian.trail()).with(Leaf::Subject, self.tokens.iter().copied());
        let within =
            |hold: &&Cover| Search { times: hold.times.clone(), is_wary: true, ..ours.clone() };
        for search in doubts.iter().map(within).chain([ours.clone()]) {
            for row in self.custodian.rows(search)?.whole() {
                self.note(&View::sealed(&row?)?.record)?;
            }
        }
        Ok(())
    }

    fn look_underway(&mut self, reach: Reach) -> Result<()> {
        let Custodian { keys, pipeline, .. } = self.custodian;
        let (trail, now) = (self.custodian.trail(), self.custodian.now().as_microsecond());
        let still_seals = |due: &Due| {
            due.event.iter().any(|event| event.streamed && now < event.open_until)
                && due.tokens.iter().any(|token| self.tokens.contains(token.as_str()))
        };
        if reach == Reach::Sent && keys.subjects(trail)?.due()?.iter().any(still_seals) {
            return refuse(
                "an erasure by rule is still taking in its events; try again after erase_delay",
            );
        }
        let Some(pipeline) = pipeline else {
            if keys.archive.chains(trail)?.iter().any(|it| matches!(it, Chain::Partition(_))) {
                return refuse(
                    "the trail has partitions, and without [kafka] in the settings what is still on its way cannot be seen",
                );
            }
            return Ok(());
        };
        let mut noted = Ok(());
        pipeline.underway(trail, reach, &mut |record| {
            if noted.is_ok() {
                noted = self.note(record);
            }
        })?;
        noted
    }
}

impl Custodian<'_> {
    /// The holds that the columns of the keys' rows may fall under: those on a range of times, and if
    /// the keys have sealed rows with other subjects, all.
    pub(crate) fn doubts<'g>(&self, gate: &'g Gate, orders: &[Due]) -> Result<Vec<&'g Cover>> {
        let tokens: Vec<_> = orders.iter().flat_map(|order| order.tokens.clone()).collect();
        let is_shared = self.keys.subjects(self.trail())?.is_shared(&tokens)?;
        Ok(gate.covers().iter().filter(|cover| is_shared || cover.subject.is_none()).collect())
    }

    /// Takes keys through the gate. Under any hold, that takes a look at every row that they have
    /// sealed, archived or not.
    pub(crate) fn clear(&self, gate: &Gate, orders: &[Due]) -> Result<Vec<Cleared<Victim>>> {
        let cleared = pass(gate, orders, &[])?;
        let Some(first) = gate.covers().first() else { return Ok(cleared) };
        let doubts = self.doubts(gate, orders)?;
        let mut examination = Examination {
            custodian: self,
            tokens: orders.iter().flat_map(|order| &order.tokens).map(String::as_str).collect(),
            revealer: Revealer::unrecorded(self.keys),
            rows: Vec::new(),
        };
        let looked = examination.look(&doubts);
        // A row that is held says more than a look that was cut short.
        let cleared = pass(gate, orders, &examination.rows)?;
        match looked {
            Ok(()) => Ok(cleared),
            Err(CustodyError::Refused(why)) => refuse(format!(
                "the subject may have rows under the legal hold `{}`: {why}",
                doubts.first().unwrap_or(&first).name
            )),
            Err(failure) => Err(failure),
        }
    }
}
