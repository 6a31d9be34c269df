//! Adds events that come from no file to a trail's import chain.

use sealtrail_assembler::{Assembler, Input, Window};
use sealtrail_evidence::summary::FileProgress;
use sealtrail_schemas::counts::Counts;
use sealtrail_schemas::names::Chain;
use sealtrail_storage::chain::{self, Commit};
use sealtrail_storage::{ArchiveError, Writer, dossier};

use crate::sink::{self, Batch, Entry};
use crate::{ImportError, Target};

const ORIGIN: &str = "direct";

/// A raw message, and the id of the rejected record that it repeats, if any.
pub type Message = (Vec<u8>, Option<String>);

/// The end of an import chain. Appending fails if anyone else has written since it was opened, so
/// whatever was read from the chain meanwhile still holds.
pub struct Appender<'a> {
    target: Target<'a>,
    writer: Writer,
    position: i64,
}

impl<'a> Appender<'a> {
    /// Finds the chain's head.
    pub fn open(target: Target<'a>) -> Result<Self, ImportError> {
        let (writer, head) =
            chain::open(&**target.store, target.keyring, target.policy, Chain::Import)?;
        Ok(Self {
            target,
            writer,
            position: head.map_or(0, |head| head.summary.totals.total() as i64),
        })
    }

    /// Archives these messages as one segment. After an error, open a new appender.
    pub fn append(&mut self, messages: &[Message]) -> Result<Counts, ImportError> {
        let Target { store, profile, clock, .. } = self.target;
        let (mut keys, now) = (self.target.draw_keys()?, clock());
        let first = Input {
            origin: ORIGIN,
            position: self.position,
            now: now.as_microsecond(),
            ..Input::default()
        };
        keys.prepare(
            profile,
            messages.iter().map(|(message, _)| &message[..]),
            &first.arrival(None),
        )?;
        let (mut assembler, mut window) =
            (Assembler::default(), Window::new(messages.len() as u32));
        let (mut batch, mut total) = (Batch::default(), Counts::default());
        for (message, replay_of) in messages {
            let (position, replay_of) = (self.position, replay_of.as_deref());
            let input = Input { message, position, replay_of, ..first };
            let mut counts = Counts::default();
            assembler
                .assemble(profile, &mut keys, &mut window, &input, &mut batch.records)?
                .count(&mut counts);
            batch.entries.push(Entry {
                end: batch.records.len(),
                counts,
                progress: FileProgress::default(),
            });
            total += counts;
            self.position += 1;
        }
        sink::write(&mut self.writer, &batch, now)?;
        self.writer.seal(now)?;
        if chain::commit_all(&**store, &mut self.writer).map_err(ArchiveError::from)?
            == Commit::Rival
        {
            return Err(ImportError::Rival);
        }
        if self.position == messages.len() as i64 {
            let Target { keyring, policy, .. } = self.target;
            dossier::Entry::Chain(Chain::Import).add(&**store, keyring, &policy.trail, "")?;
        }
        Ok(total)
    }
}
