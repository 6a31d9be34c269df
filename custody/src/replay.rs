//! Takes rejected events through the trail's profile again.
//!
//! They go straight into the import chain, each with `replayOf`. That write fails if the chain has
//! changed since it was searched, so no event is replayed twice, even by two runs at once.

use std::collections::HashSet;

use sealtrail_assembler::read;
use sealtrail_door::Door;
use sealtrail_import::{Appender, Memory, Message};
use sealtrail_keys::{Digest, Digester, Pseudonymizer};
use sealtrail_profile::{Column, Intake, Reading};
use sealtrail_reader::Revealer;
use sealtrail_reader::query::{Row, Search};
use sealtrail_schemas::names::Chain;
use sealtrail_schemas::record::Kind;
use sealtrail_storage::segment::Leaf;
use sealtrail_storage::{ArchiveError, parallel};
use serde::Serialize;

use crate::missing::{Mark, of_text};
use crate::{Custodian, Result};

const BATCH_ROWS: usize = 2000;
const BATCH_BYTES: usize = 32 << 20;

/// What became of the rejected rows.
#[derive(Debug, Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Replayed {
    /// Archived as events by this run.
    pub replayed: u64,
    /// Archived as events before: by a replay, by an import, or because the sender tried again.
    pub already_archived: u64,
    /// Left out by the profile's or the trail's selection.
    pub filtered: u64,
    /// Rejected again, erased, or due to be. No new row is made for these.
    pub still_rejected: u64,
}

/// A rejected message that the profile now accepts.
struct Candidate {
    rejected_id: String,
    message: Vec<u8>,
    /// Its own id and its digest, if it has an id.
    identity: Option<(String, Digest)>,
    /// What its record would hold, whatever the order of its members.
    content: Mark,
}

impl Custodian<'_> {
    /// Replays, or with `dry_run` only counts. A message may have been rejected by an assembler that
    /// could not unseal or decode it.
    pub fn replay(&self, dry_run: bool) -> Result<Replayed> {
        let mut door = self.keys.door(self.trail())?;
        self.keys.archive.require_indexed_head(self.trail(), Chain::Import)?;
        let mut appender = if dry_run { None } else { Some(Appender::open(self.target)?) };
        let (mut result, mut batch, mut bytes) = (Replayed::default(), Vec::new(), 0);
        let (mut revealer, digester) =
            (Revealer::unrecorded(self.keys), Digester::new(self.target.keyring, self.trail())?);
        let rejected = Search::all(self.trail()).with(Leaf::Kind, [Kind::Rejected.name()]);
        let (mut rows, expired) =
            (self.rows(rejected)?.whole().peekable(), self.expired_replays()?);
        let due = self.keys.subjects(self.trail())?.due()?;
        let doomed: HashSet<_> = due.into_iter().flat_map(|due| due.tokens).collect();
        while let Some(row) = rows.next().transpose()? {
            bytes += row.body.len();
            batch.extend(self.candidate(
                &row,
                &doomed,
                &mut revealer,
                &mut door,
                &digester,
                &mut result,
            )?);
            if batch.len() < BATCH_ROWS && bytes < BATCH_BYTES && rows.peek().is_some() {
                continue;
            }
            let (found, new) =
                (batch.len(), self.not_yet_archived(std::mem::take(&mut batch), &expired)?);
            (result.replayed, result.already_archived, bytes) = (
                result.replayed + new.len() as u64,
                result.already_archived + (found - new.len()) as u64,
                0,
            );
            if let Some(appender) = appender.as_mut().filter(|_| !new.is_empty()) {
                self.target.enter_settings()?;
                self.record("replay", serde_json::json!({ "events": new.len(), "profile": self.target.profile.reference() }))?;
                appender.append(&new)?;
            }
        }
        Ok(result)
    }

    fn candidate(
        &self,
        row: &Row,
        doomed: &HashSet<String>,
        revealer: &mut Revealer,
        door: &mut Door,
        digester: &Digester,
        result: &mut Replayed,
    ) -> Result<Option<Candidate>> {
        let record = row.record().map_err(|error| ArchiveError::damaged(self.trail(), error))?;
        let is_barred = door.is_sealed_only() && record.event_type == Some("not-sealed");
        // Its replay would get a new key, and so outlast the erasure that a hold has put off.
        if is_barred || record.subjects().iter().any(|token| doomed.contains(token)) {
            result.still_rejected += 1;
            return Ok(None);
        }
        let message = revealer
            .open(self.trail(), &record)?
            .and_then(|mut opened| opened.pop())
            .map(|(_, message)| message)
            .unwrap_or_default();
        let message = door.pass(&message)?.0.to_vec();
        let (mut intake, mut reading) = (Intake::default(), Reading::default());
        let pseudonyms = Pseudonymizer::newest(self.target.keyring, self.trail())?;
        match read(self.target.profile, &message, &pseudonyms, &mut intake, &mut reading) {
            // The start of an oversized message is not the message, even if it parses.
            Ok(Some((raw, accepted))) if !record.action_data.contains("\"sha256\"") => {
                let digest = digester.digest(accepted.event.raw().as_bytes());
                let identity =
                    reading.column(Column::Id).or(raw.id).map(|id| (id.to_owned(), digest));
                return Ok(Some(Candidate {
                    rejected_id: record.id.to_owned(),
                    content: of_text(reading.parts.restored().as_bytes()),
                    message,
                    identity,
                }));
            }
            Ok(None) => result.filtered += 1,
            _ => result.still_rejected += 1,
        }
        Ok(None)
    }

    /// The rejected rows whose replays have expired before them.
    fn expired_replays(&self) -> Result<HashSet<String>> {
        let (trust, mut ids) = (self.target.keyring.trust()?, HashSet::new());
        let (store, memories) = (self.store(), Memory::list(self.store(), self.trail(), u64::MAX)?);
        let replayed = |object: &_| Memory::read(store, &trust, object).map(|it| it.replayed);
        ids.extend(parallel::map(&memories, store.width().min(8), replayed)?.concat());
        Ok(ids)
    }

    fn not_yet_archived(
        &self,
        candidates: Vec<Candidate>,
        expired: &HashSet<String>,
    ) -> Result<Vec<Message>> {
        let (mut replayed, mut known) = (HashSet::new(), HashSet::new());
        let (mut revealer, mut contents) = (Revealer::unrecorded(self.keys), HashSet::new());
        let rejected_ids =
            candidates.iter().map(|candidate| candidate.rejected_id.clone()).collect();
        let own_ids: Vec<_> =
            candidates.iter().filter_map(|candidate| Some(candidate.identity.clone()?.0)).collect();
        for (leaf, wanted) in [(Leaf::ReplayOf, rejected_ids), (Leaf::Id, own_ids)]
            .into_iter()
            .filter(|(_, wanted): &(_, Vec<_>)| !wanted.is_empty())
        {
            // What cannot be read may be the very replay that is looked for.
            for row in self.rows(Search::all(self.trail()).with::<String>(leaf, wanted))?.whole() {
                let row = row?;
                let Some(record) = row.record().ok().filter(|record| record.kind == Kind::Event)
                else {
                    continue;
                };
                if leaf == Leaf::Id {
                    let content = revealer.content(self.trail(), &record)?;
                    contents.extend(content.map(|it| (record.id.to_owned(), of_text(&it))));
                }
                replayed.extend(record.replay_of.map(str::to_owned));
                known.extend(
                    record
                        .digest
                        .and_then(|digest| Digest::try_from(digest).ok())
                        .map(|digest| (record.id.to_owned(), digest)),
                );
            }
        }
        let is_new = |candidate: &Candidate| {
            !replayed.contains(&candidate.rejected_id)
                && !expired.contains(&candidate.rejected_id)
                && candidate.identity.clone().is_none_or(|(id, digest)| {
                    !contents.contains(&(id.clone(), candidate.content))
                        && known.insert((id, digest))
                })
        };
        Ok(candidates
            .into_iter()
            .filter(is_new)
            .map(|candidate| (candidate.message, Some(candidate.rejected_id)))
            .collect())
    }
}
