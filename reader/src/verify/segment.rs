//! What can be checked of one segment by itself.

use jiff::Timestamp;
use sealtrail_evidence::anchor::Entry;
use sealtrail_evidence::summary::{self, LockMode, Seal};
use sealtrail_evidence::verify::{Blemish, Report, Rows};
use sealtrail_index::{Audit, Witness};
use sealtrail_storage::ArchiveError;
use sealtrail_storage::chain::{MOST_BYTES, StoredSegment, unless_damaged};
use sealtrail_storage::download::Download;
use sealtrail_storage::segment::Footer;
use sealtrail_storage::store::{Lock, Object, Store, StoreError};

use super::anchored::Claim;
use crate::Archive;

pub(super) struct Checked {
    /// Its summary, if that is authentic and in its place, even where other bytes are not.
    pub seal: Result<Seal, Stranger>,
    pub report: Report,
    /// What the index should have of it.
    pub witness: Option<Witness>,
    /// What the anchors should have of it.
    pub claim: Option<Claim>,
}

/// An object that has a segment's name, and no authentic summary for that place.
pub(super) struct Stranger {
    pub text: String,
    /// Whether it has the start of a seal that cannot be placed.
    pub has_seal: bool,
}

fn stranger(text: impl ToString, file: Option<&[u8]>) -> Checked {
    let stranger =
        Stranger { text: text.to_string(), has_seal: file.is_some_and(summary::has_marker) };
    Checked { seal: Err(stranger), report: Report::default(), witness: None, claim: None }
}

pub(super) fn check(
    archive: &Archive,
    object: &Object,
    audit: Option<&Audit<'_>>,
    now: Timestamp,
) -> Result<Checked, ArchiveError> {
    let (path, mut report) = (&object.path, Report::default());
    if object.size > MOST_BYTES {
        return Ok(stranger("it is larger than any segment", None));
    }
    let file = Download::of(&*archive.store, object)?;
    let in_place = |seal: &Seal| seal.summary.key.path(&seal.summary.trail) == *path;
    let seal = match file.seal(&archive.trust) {
        Ok(seal) if in_place(&seal) => seal,
        Ok(Seal { summary, .. }) => {
            let own = summary.key.path(&summary.trail);
            return Ok(stranger(format!("it was written as {own}"), None));
        }
        Err(error) => {
            let Some(seal) = Seal::from_tail(&file.end, &archive.trust).ok().filter(in_place)
            else {
                return Ok(stranger(error, Some(&file.end)));
            };
            let (rows, raw) = (seal.summary.rows(), &seal.summary.raw);
            report.problem(
                path,
                format!("{error} ({rows} rows, raw offsets {}..{})", raw.from, raw.to),
            );
            let claim = Some(Claim { entry: Entry::of(&seal), at: seal.summary.sealed_at });
            return Ok(Checked { seal: Ok(seal), report, witness: None, claim });
        }
    };

    let summary = &seal.summary;
    let mut rows = Rows::new(summary);
    let read = Footer::parse(&file.end).map_err(|error| error.at(path)).and_then(|footer| {
        let segment = StoredSegment {
            object: object.clone(),
            seal: seal.clone(),
            footer,
            source: file.source,
        };
        segment.each_row(|record| rows.add(record))?;
        audit.map_or(Ok(None), |audit| audit.witness(&segment))
    });
    let witness = unless_damaged(read)?;
    let claim = Some(Claim { entry: Entry::of(&seal), at: rows.claim() });
    match witness {
        Ok(_) => rows.finish(path, &archive.trust, &mut report),
        Err(_) => report.problem(path, "its Parquet data cannot be read"),
    }
    for (from, to) in &summary.raw.gaps {
        report.blemish(
            Blemish { place: path.clone(), mark: format!("gap {from}..{to}") },
            format!("it records a gap: raw offsets {from}..{to} were lost before they reached the archive"),
        );
    }
    let stated = Lock { mode: summary.lock, until: summary.retain_until };
    if let Some(text) = weak_lock(&*archive.store, object, stated, now)? {
        report.problem(path, text);
    }
    Ok(Checked { seal: Ok(seal), report, witness: witness.ok().flatten(), claim })
}

/// Says so if an object's lock is less than it states.
pub(super) fn weak_lock(
    store: &dyn Store,
    object: &Object,
    Lock { mode, until }: Lock,
    now: Timestamp,
) -> Result<Option<String>, StoreError> {
    // A lock that has run out protects nothing, and a copy need not have it.
    let is_locked = mode != LockMode::None && until > now;
    let lock = is_locked.then(|| store.lock(object)).transpose()?.flatten();
    Ok(lock.filter(|lock| lock.mode < mode || lock.until < until).map(|_| {
        let mode = format!("{mode:?}").to_lowercase();
        format!("it should have a {mode} lock until {until}, and its lock is weaker or shorter")
    }))
}
