//! A bounded, encrypted queue on disk, in front of another sink.

mod file;
mod forward;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use zeroize::Zeroizing;

use self::file::{Cipher, HEADER_BYTES};
use crate::confirmation::Confirmer;
use crate::{Confirmation, Error, Event, Sink, locked};

const FILE_BYTES: u64 = 4 << 20;
const TIMEOUT: Duration = Duration::from_secs(30);
/// How long dropping a spool waits for its events to be passed on.
const PARTING: Duration = Duration::from_secs(5);

/// Keeps events on disk until the sink behind it has confirmed them.
///
/// An event that [`Sink::emit`] accepted survives an outage of that sink and the killing of this
/// process. One that [`Sink::emit_confirmed`] confirmed survives a power cut too. The next spool on
/// the same folder sends what is left. It may send an event twice, under the same id, which the
/// assembler counts as a duplicate.
pub struct Spool {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
    /// Keeps a second process out.
    _lock: File,
}

struct Shared {
    folder: PathBuf,
    key: Zeroizing<[u8; 32]>,
    max_bytes: u64,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// The length of each file's whole frames, by its number.
    files: BTreeMap<u64, u64>,
    next_number: u64,
    /// The file that is being appended to.
    active: Option<Active>,
    /// The file and offset up to which events have been passed on.
    forwarded: (u64, u64),
    /// Those who wait for a file to be synced.
    unsynced: Vec<(Arc<File>, Confirmer)>,
    closing: bool,
}

struct Active {
    number: u64,
    file: Arc<File>,
    cipher: Cipher,
    frames: u64,
}

impl State {
    fn is_drained(&self) -> bool {
        self.files
            .last_key_value()
            .is_none_or(|(&number, &length)| self.forwarded >= (number, length))
    }
}

impl Shared {
    fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{number:010}.spool"))
    }

    fn wait_while(
        &self,
        most: Duration,
        condition: impl FnMut(&mut State) -> bool,
    ) -> MutexGuard<'_, State> {
        self.changed
            .wait_timeout_while(locked(&self.state), most, condition)
            .unwrap_or_else(PoisonError::into_inner)
            .0
    }

    fn start_file(&self, state: &mut State) -> io::Result<Active> {
        let (number, (cipher, header)) = (state.next_number, Cipher::create(&self.key)?);
        state.next_number += 1;
        let mut file =
            File::options().write(true).create_new(true).mode(0o600).open(self.path(number))?;
        let started = file
            .write_all(&header)
            .and_then(|()| file.sync_all())
            .and_then(|()| File::open(&self.folder)?.sync_all());
        started.inspect_err(|_| _ = fs::remove_file(self.path(number)))?;
        state.files.insert(number, HEADER_BYTES);
        Ok(Active { number, file: Arc::new(file), cipher, frames: 0 })
    }

    fn append(&self, event: &Event, confirmer: Option<Confirmer>) -> Result<(), Error> {
        let failed = |error| {
            Error::Failed(format!(
                "cannot write to the spool in {}: {error}; free some disk space",
                self.folder.display()
            ))
        };
        let mut state = locked(&self.state);
        // A file that is no longer appended to can be deleted once it is passed on, which makes room.
        let active = state
            .active
            .take()
            .filter(|active| state.files[&active.number] < FILE_BYTES.min(self.max_bytes / 8));
        self.changed.notify_all();
        if state.files.values().sum::<u64>() + event.json().len() as u64 > self.max_bytes {
            return Err(Error::Full);
        }
        let mut active = active.map_or_else(|| self.start_file(&mut state), Ok).map_err(failed)?;
        active.frames += 1;
        let (frame, end) = (
            active.cipher.frame(active.frames, event).map_err(failed)?,
            state.files[&active.number],
        );
        // After a failure the file stays closed, so nothing ever follows half a frame.
        active.file.write_all_at(&frame, end).map_err(failed)?;
        state.files.insert(active.number, end + frame.len() as u64);
        state.unsynced.extend(confirmer.map(|confirmer| (active.file.clone(), confirmer)));
        state.active = Some(active);
        Ok(())
    }

    /// Syncs for all who wait, with one call for each file.
    fn sync(&self) {
        loop {
            let mut state =
                self.wait_while(TIMEOUT, |state| state.unsynced.is_empty() && !state.closing);
            if state.closing && state.unsynced.is_empty() {
                return;
            }
            let waiting = std::mem::take(&mut state.unsynced);
            drop(state);
            let mut last: Option<(Arc<File>, Result<(), Error>)> = None;
            for (file, confirmer) in waiting {
                let known = last
                    .take()
                    .filter(|(synced, _)| Arc::ptr_eq(synced, &file))
                    .map(|(_, result)| result);
                let result = known.unwrap_or_else(|| {
                    file.sync_data()
                        .map_err(|error| Error::Failed(format!("cannot sync the spool: {error}")))
                });
                let _ = confirmer.send(result.clone());
                last = Some((file, result));
            }
        }
    }
}

impl Spool {
    /// Opens or makes a spool of about `max_bytes` at most, and starts to pass its events to `sink`.
    /// Keep `key` as you would a password, and not on the same disk.
    pub fn open(
        folder: impl AsRef<Path>,
        key: &[u8; 32],
        max_bytes: u64,
        sink: impl Sink + 'static,
    ) -> Result<Self, Error> {
        let folder = folder.as_ref();
        let (lock, state) = read_folder(folder, key).map_err(|error| {
            Error::Settings(format!("cannot open the spool in {}: {error}", folder.display()))
        })?;
        let (key, state, changed) = (Zeroizing::new(*key), Mutex::new(state), Condvar::new());
        let shared = Arc::new(Shared { folder: folder.to_owned(), key, max_bytes, state, changed });
        let (forwarder, syncer) = (shared.clone(), shared.clone());
        let threads = vec![
            std::thread::spawn(move || forward::run(&forwarder, &sink)),
            std::thread::spawn(move || syncer.sync()),
        ];
        Ok(Self { shared, threads, _lock: lock })
    }
}

fn read_folder(folder: &Path, key: &[u8; 32]) -> io::Result<(File, State)> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let lock = File::create(folder.join("lock"))?;
    lock.try_lock()
        .map_err(|_| io::Error::other("another process has it open; give each its own folder"))?;
    let mut state = State { forwarded: forward::read_cursor(folder), ..State::default() };
    state.next_number = state.forwarded.0 + 1;
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let Some(number) = path.file_stem().and_then(|stem| stem.to_str()?.parse::<u64>().ok())
        else {
            continue;
        };
        state.next_number = state.next_number.max(number + 1);
        if path.extension().is_some_and(|extension| extension == "spool") {
            let file = File::open(&path)?;
            Cipher::open(key, &file)?;
            state.files.insert(number, file.metadata()?.len());
        }
    }
    Ok((lock, state))
}

impl Sink for Spool {
    fn emit(&self, event: &Event) -> Result<(), Error> {
        self.shared.append(event, None)
    }

    fn emit_confirmed(&self, event: &Event) -> Confirmation {
        let (confirmer, confirmation) = Confirmation::pending(TIMEOUT);
        self.shared
            .append(event, Some(confirmer))
            .map_or_else(|error| Err(error).into(), |()| confirmation)
    }

    /// Blocks until the sink behind it has confirmed every event, for 30 seconds at most.
    fn flush(&self) -> Result<(), Error> {
        self.shared
            .wait_while(TIMEOUT, |state| !state.is_drained())
            .is_drained()
            .then_some(())
            .ok_or(Error::Unconfirmed)
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        self.shared.wait_while(PARTING, |state| !state.is_drained()).closing = true;
        self.shared.changed.notify_all();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
