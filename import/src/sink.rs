//! The second half of an import, on its own thread: records into segments, segments into the store.

use std::sync::mpsc::Receiver;

use jiff::Timestamp;
use sealtrail_archiver::chain::{Commit, commit_all};
use sealtrail_archiver::store::Store;
use sealtrail_archiver::{ArchiveError, Writer};
use sealtrail_schemas::record::{self, Record};
use sealtrail_schemas::summary::{Counts, FileProgress};

use crate::ImportError;

/// A segment's summary lists its files, so their number is bounded.
const MOST_FILES: usize = 2000;

/// Assembled items.
#[derive(Default)]
pub(crate) struct Batch {
    /// Empty for events that come from no file.
    pub origin: String,
    /// The bodies of the records, joined.
    pub records: Vec<u8>,
    pub entries: Vec<Entry>,
}

pub(crate) struct Entry {
    /// Where its record ends. An item with no record ends where the one before it does.
    pub end: usize,
    pub counts: Counts,
    /// The file's progress with this item.
    pub progress: FileProgress,
}

/// Writes batches until there are no more, and seals the rest.
pub(crate) fn drain(
    store: &dyn Store,
    mut writer: Writer,
    batches: Receiver<Batch>,
) -> Result<(), ImportError> {
    let commit =
        |writer: &mut Writer| match commit_all(store, writer).map_err(ArchiveError::from)? {
            Commit::Ours => Ok(()),
            Commit::Rival => Err(ImportError::Rival),
        };
    for batch in batches {
        let now = Timestamp::now();
        write(&mut writer, &batch, now)?;
        if writer.is_due(now) || writer.files.len() >= MOST_FILES {
            writer.seal(now)?;
        }
        commit(&mut writer)?;
    }
    if writer.has_content() {
        writer.seal(Timestamp::now())?;
    }
    commit(&mut writer)
}

pub(crate) fn write(
    writer: &mut Writer,
    batch: &Batch,
    now: Timestamp,
) -> Result<(), ArchiveError> {
    let mut start = 0;
    for entry in &batch.entries {
        let body = &batch.records[std::mem::replace(&mut start, entry.end)..entry.end];
        if body.is_empty() {
            writer.make_room(now.as_microsecond(), now)?;
            writer.count(entry.counts, now);
        } else {
            let record =
                Record::decode(body).map_err(|error| ArchiveError::Encoding(error.to_string()))?;
            writer.make_room(record.recorded_at, now)?;
            writer.append(&record, record::leaf_hash(body), now)?;
        }
        match writer.files.get_mut(&batch.origin) {
            Some(progress) => *progress = entry.progress,
            None if batch.origin.is_empty() => {}
            None => drop(writer.files.insert(batch.origin.clone(), entry.progress)),
        }
    }
    Ok(())
}
