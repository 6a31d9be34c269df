//! What can be checked between one segment's rows and its summary.

use jiff::Timestamp;
use sealtrail_schemas::names::Chain;
use sealtrail_schemas::record::{self, Kind, Record};
use sealtrail_schemas::time;

use super::Report;
use crate::merkle::Frontier;
use crate::note::{Checkpoint, Trust};
use crate::summary::Summary;

/// Rebuilds from the rows what the summary states about them.
pub struct Rows<'a> {
    summary: &'a Summary,
    tree: Frontier,
    body: Vec<u8>,
    by_kind: [u64; 3],
    /// The least raw offset that the next row may have.
    next_offset: u64,
    misplaced: bool,
    first_recorded: i64,
    last_recorded: i64,
    incidents: Vec<String>,
}

impl<'a> Rows<'a> {
    /// For the segment with this summary.
    pub fn new(summary: &'a Summary) -> Self {
        Self {
            summary,
            tree: summary.tree_before.clone(),
            body: Vec::new(),
            by_kind: [0; 3],
            next_offset: summary.raw.from,
            misplaced: false,
            first_recorded: i64::MAX,
            last_recorded: 0,
            incidents: Vec::new(),
        }
    }

    /// Takes the next row.
    pub fn add(&mut self, record: &Record<'_>) {
        self.body.clear();
        record.encode(&mut self.body);
        self.tree.push(record::leaf_hash(&self.body));
        self.by_kind[record.kind as usize] += 1;
        self.first_recorded = self.first_recorded.min(record.recorded_at);
        self.last_recorded = self.last_recorded.max(record.recorded_at);
        match (self.summary.key.chain, record.kind, record.event_type) {
            (Chain::Partition(_), Kind::System, Some("gap" | "erasure"))
            | (Chain::Import | Chain::System, ..) => {}
            (Chain::Partition(_), Kind::System, kind) => {
                self.incidents.push(format!(
                    "it records an incident: {} {}",
                    kind.unwrap_or_default(),
                    record.action_data
                ));
            }
            (Chain::Partition(_), ..) => {
                let offset = record.position as u64;
                self.misplaced |= !(self.next_offset..self.summary.raw.to).contains(&offset);
                self.next_offset = offset.saturating_add(1);
            }
        }
    }

    /// The earliest time at which the segment says that any of it existed.
    pub fn claim(&self) -> Timestamp {
        time::timestamp(self.first_recorded.min(self.summary.sealed_at.as_microsecond()))
    }

    /// Reports where the summary is not true of the rows.
    pub fn finish(self, path: &str, trust: &Trust, report: &mut Report) {
        let Summary { trail, key, counts, raw, .. } = self.summary;
        let expected = Checkpoint {
            origin: key.chain.origin(trail),
            size: self.tree.size(),
            root: self.tree.root(),
        };
        // Whether its key is revoked was weighed with the seal.
        let trust = trust.extended(&self.summary.vouchers);
        let checkpoint = Checkpoint::open_with_signer(&self.summary.checkpoint, &trust)
            .map(|(checkpoint, _)| checkpoint);
        let lost: u64 = raw.gaps.iter().map(|(from, to)| to.saturating_sub(*from)).sum();
        let fits = counts.total().saturating_add(lost) <= raw.to.saturating_sub(raw.from);
        let checks = [
            (self.tree == self.summary.tree, "its rows do not give the Merkle tree that it states"),
            (
                checkpoint == Ok(expected),
                "its checkpoint is not a signed statement of its rows' tree",
            ),
            (
                self.by_kind[..2] == [counts.archived, counts.rejected],
                "its counts are not those of its rows",
            ),
            (fits, "it counts more messages than its raw offsets can hold"),
            (!self.misplaced, "a row is repeated, out of order or outside its raw offsets"),
            (
                time::day(time::timestamp(self.last_recorded)) <= key.date,
                "a row was recorded after the date in its key",
            ),
        ];
        for (_, problem) in checks.into_iter().filter(|(holds, _)| !holds) {
            report.problem(path, problem);
        }
        self.incidents.into_iter().for_each(|incident| report.note(path, incident));
    }
}
