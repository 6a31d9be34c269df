//! Adds events that come from no file to a trail's import chain.

use jiff::Timestamp;
use sealtrail_archiver::chain::{self, Commit};
use sealtrail_assembler::{Assembler, Input, TrailKeys, Window};
use sealtrail_schemas::names::Chain;
use sealtrail_schemas::summary::{Counts, FileProgress};

use crate::sink::{self, Batch, Entry};
use crate::{ImportError, Target};

/// Archives these messages as one segment, whatever the chain already holds.
pub fn append(target: &Target<'_>, messages: &[Vec<u8>]) -> Result<Counts, ImportError> {
    let Target { store, keyring, vault, policy, profile } = *target;
    loop {
        let ((mut writer, head), now) =
            (chain::open(&**store, keyring, policy, Chain::Import)?, Timestamp::now());
        let mut keys = TrailKeys::draw(keyring, vault, &policy.trail, now.as_microsecond())?;
        keys.prepare(profile, messages.iter().map(Vec::as_slice))?;
        let (mut assembler, mut window, mut batch) =
            (Assembler::default(), Window::new(messages.len() as u32), Batch::default());
        let (first, mut total) =
            (head.map_or(0, |head| head.summary.totals.total() as i64), Counts::default());
        for (message, position) in messages.iter().zip(first..) {
            let input = Input {
                message,
                origin: "direct",
                position,
                now: now.as_microsecond(),
                ..Input::default()
            };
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
        }
        sink::write(&mut writer, &batch, now)?;
        writer.seal(now)?;
        if chain::commit_all(&**store, &mut writer)
            .map_err(sealtrail_archiver::ArchiveError::from)?
            == Commit::Ours
        {
            return Ok(total);
        }
    }
}
