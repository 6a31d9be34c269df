//! Passes spooled events on, oldest first, and deletes the files that are done.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

use backon::BackoffBuilder;

use super::file::{Cipher, Frame, HEADER_BYTES};
use super::{Shared, State, TIMEOUT};
use crate::{Error, Event, PAUSES, Sink, locked};

const BATCH_EVENTS: usize = 1000;
const BATCH_BYTES: u64 = 1 << 20;

/// The cursor only spares repeats. Without a sound one, the oldest file is sent from its start.
pub(super) fn read_cursor(folder: &Path) -> (u64, u64) {
    let read = || {
        let text = fs::read_to_string(folder.join("cursor")).ok()?;
        let (number, offset) = text.strip_suffix('\n')?.split_once(' ')?;
        Some((number.parse::<u32>().ok()?.into(), offset.parse().ok()?))
    };
    read().unwrap_or_default()
}

/// The part of the oldest file that has not been passed on.
struct Rest {
    number: u64,
    offset: u64,
    length: u64,
    /// Whether nothing more will be appended to it.
    closed: bool,
}

fn rest(state: &State) -> Option<Rest> {
    let (&number, &length) = state.files.first_key_value()?;
    let offset = if state.forwarded.0 == number { state.forwarded.1 } else { HEADER_BYTES };
    let closed = state.active.as_ref().is_none_or(|active| active.number != number);
    (closed || offset < length).then_some(Rest { number, offset, length, closed })
}

pub(super) fn run(shared: &Shared, sink: &dyn Sink) {
    let (mut pauses, mut batch) = (PAUSES.build(), BATCH_EVENTS);
    loop {
        let state = shared.wait_while(TIMEOUT, |state| rest(state).is_none() && !state.closing);
        if state.closing {
            return;
        }
        let Some(rest) = rest(&state) else { continue };
        drop(state);
        match step(shared, sink, &rest, batch) {
            Ok(()) => (pauses, batch) = (PAUSES.build(), BATCH_EVENTS),
            Err(error) => {
                tracing::warn!("audit events wait in the spool: {error}");
                // An unconfirmed event may still be queued behind us. Trying with one keeps repeats few.
                batch = 1;
                drop(shared.wait_while(pauses.next().unwrap_or_default(), |state| !state.closing));
            }
        }
    }
}

fn step(shared: &Shared, sink: &dyn Sink, rest: &Rest, batch: usize) -> io::Result<()> {
    let path = shared.path(rest.number);
    if rest.closed && rest.offset >= rest.length {
        fs::remove_file(&path)?;
        locked(&shared.state).files.remove(&rest.number);
        shared.changed.notify_all();
        return Ok(());
    }
    let (events, end, mut flawed) = read(shared, rest, batch)?;
    for confirmation in events.iter().map(|event| sink.emit_confirmed(event)).collect::<Vec<_>>() {
        match confirmation.wait() {
            Err(Error::Invalid(_)) => flawed = true,
            answer => answer.map_err(io::Error::other)?,
        }
    }
    // What can never be delivered must not block the rest, and must not vanish either.
    if flawed && !path.with_extension("kept").exists() {
        fs::hard_link(&path, path.with_extension("kept"))?;
        tracing::error!(
            "{} holds damaged or refused audit events, and is kept as .kept",
            path.display()
        );
    }
    // On a full disk this fails, and going on is what frees space.
    let _ = fs::write(shared.folder.join("cursor"), format!("{} {end}\n", rest.number));
    locked(&shared.state).forwarded = (rest.number, end);
    shared.changed.notify_all();
    Ok(())
}

/// The next events, where they end, and whether anything among them was damaged.
fn read(shared: &Shared, rest: &Rest, batch: usize) -> io::Result<(Vec<Event>, u64, bool)> {
    let file = File::open(shared.path(rest.number))?;
    let (mut events, mut end, mut damaged) = (Vec::new(), rest.offset, false);
    let Some(cipher) = Cipher::open(&shared.key, &file)? else {
        return Ok((events, rest.length, damaged));
    };
    let mut reader = BufReader::new(file);
    reader.seek(SeekFrom::Start(end))?;
    while events.len() < batch && end - rest.offset < BATCH_BYTES && end < rest.length {
        match cipher.read(&mut reader.by_ref().take(rest.length - end))? {
            Frame::Event(event, size) => {
                events.push(event);
                end += size;
            }
            Frame::Damaged(size) => {
                (end, damaged) = (reader.seek(SeekFrom::Start(end + size))?, true)
            }
            Frame::End => end = rest.length,
        }
    }
    Ok((events, end, damaged))
}
