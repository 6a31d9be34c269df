//! A JSON Lines file that rolls over each day.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use sealtrail_schemas::time::day;

use super::worker::{Worker, worker_sink};
use crate::{Error, Event};

/// Appends one event a line to an owner-only file.
///
/// At the first write of a new UTC day, `audit.log` becomes `audit-20240115.log`, after the day of
/// its last write. `sealtrail send --follow` and `sealtrail import` both read such files.
pub struct DailyFile(Worker);

worker_sink!(DailyFile);

impl DailyFile {
    /// Opens or makes the file. Only one process may write to it.
    pub fn open(path: impl Into<PathBuf>) -> Result<Self, Error> {
        let path = path.into();
        let failed = |path: &Path, error| format!("cannot write {}: {error}", path.display());
        open(&path).map_err(|error| Error::Settings(failed(&path, error)))?;
        Ok(Self(Worker::start(move |events| {
            append(&path, events).map_err(|error| failed(&path, error))
        })))
    }
}

fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).append(true).create(true).mode(0o600).open(path)
}

/// A name for the day's file that no other file has.
fn rolled_name(path: &Path, date: jiff::civil::Date) -> PathBuf {
    let mut stem = path.file_stem().unwrap_or_default().to_owned();
    stem.push(date.strftime("-%Y%m%d").to_string());
    loop {
        let name =
            path.with_file_name(&stem).with_added_extension(path.extension().unwrap_or_default());
        if !name.exists() {
            return name;
        }
        stem.push("-1");
    }
}

fn append(path: &Path, events: &[Event]) -> io::Result<()> {
    let mut file = open(path)?;
    let facts = file.metadata()?;
    let (mut length, written) =
        (facts.len(), day(Timestamp::try_from(facts.modified()?).map_err(io::Error::other)?));
    if length > 0 && written < day(Timestamp::now()) {
        fs::rename(path, rolled_name(path, written))?;
        (file, length) = (open(path)?, 0);
    }
    let mut last = [b'\n'];
    match length {
        0 => File::open(std::path::absolute(path)?.with_file_name(""))?.sync_all()?,
        _ => file.read_exact_at(&mut last, length - 1)?,
    }
    // A line that a crash cut short must not take the next one with it.
    let mut text = String::from(if last == [b'\n'] { "" } else { "\n" });
    text.extend(events.iter().flat_map(|event| [event.json(), "\n"]));
    // The batch is tried again, so none of a failed one may stay.
    file.write_all(text.as_bytes())
        .and_then(|()| file.sync_data())
        .inspect_err(|_| _ = file.set_len(length))
}
