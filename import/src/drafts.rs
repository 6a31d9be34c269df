//! Assembling a file's next items on every core, before it is known what becomes of them.
//!
//! A draft is made as if its item were new, no repeat, and at the place after the item before it. The
//! pass still takes the items in order, and uses a draft only where all that has come true.

use std::collections::VecDeque;
use std::ops::Range;

use sealtrail_assembler::{Assembler, Input, Outcome, Sighting, TrailKeys, Window};
use sealtrail_keys::{Digest, KeyError};
use sealtrail_storage::parallel;

use crate::{Item, Target};

/// Fewer are not worth a thread.
pub(crate) const LEAST_ITEMS: usize = 512;

/// What an item would become.
pub(crate) struct Draft {
    /// That of its text.
    pub digest: Digest,
    pub position: i64,
    outcome: Outcome,
    sighting: Option<Sighting>,
    event_digest: Option<Digest>,
    hand: usize,
    record: Range<usize>,
}

/// What one thread assembles with.
struct Hand {
    assembler: Assembler,
    keys: TrailKeys,
    records: Vec<u8>,
}

pub(crate) struct Drafts {
    cores: usize,
    hands: Vec<Hand>,
    waiting: VecDeque<Draft>,
}

/// What an item has become, and the digest in its record.
pub(crate) struct Made {
    pub outcome: Outcome,
    pub digest: Option<Digest>,
}

/// What the assembler is told of an item.
pub(crate) fn input<'a>(item: &'a Item, digest: Digest, place: Input<'a>) -> Input<'a> {
    Input { message: &item.text, whole: item.whole, digest: Some(digest), ..place }
}

pub(crate) fn digest(item: &Item, keys: &TrailKeys) -> Digest {
    keys.digest(item.whole.as_ref().map_or(&item.text, |(_, hash)| &hash.0))
}

impl Drafts {
    pub fn new(cores: usize) -> Self {
        Self { cores, hands: Vec::new(), waiting: VecDeque::new() }
    }

    /// Whether there is a second core to draft on.
    pub fn has_help(&self) -> bool {
        self.cores > 1
    }

    /// Drafts items, in place of any earlier ones. `first` says where the first lies. The trail must not
    /// be erasable, as a draft may be thrown away and an erasure cannot.
    pub fn make(
        &mut self,
        target: &Target<'_>,
        items: &[Item],
        first: Input<'_>,
    ) -> Result<(), KeyError> {
        self.hands.retain(|hand| !hand.keys.is_worn(first.now));
        while self.hands.len() < self.cores {
            let (assembler, records) = Default::default();
            self.hands.push(Hand { assembler, keys: target.draw_keys()?, records });
        }
        let (profile, share) = (target.profile, items.len().div_ceil(self.hands.len()).max(1));
        let shares = self.hands.iter_mut().zip(items.chunks(share)).enumerate();
        let made = parallel::map(shares, usize::MAX, |(number, (hand, items))| {
            let (Hand { assembler, keys, records }, mut window) = (hand, Window::new(1));
            records.clear();
            let draft = |(index, item): (usize, &Item)| {
                let (digest, start) = (digest(item, keys), records.len());
                let position = first.position + (number * share + index) as i64;
                let input = input(item, digest, Input { position, ..first });
                let outcome = assembler.assemble(profile, keys, &mut window, &input, records)?;
                let (sighting, event_digest) = (window.take_only(), assembler.digest());
                let record = start..records.len();
                Ok(Draft {
                    digest,
                    position,
                    outcome,
                    sighting,
                    event_digest,
                    hand: number,
                    record,
                })
            };
            items.iter().enumerate().map(draft).collect::<Result<Vec<_>, KeyError>>()
        })?;
        self.waiting = made.into_iter().flatten().collect();
        Ok(())
    }

    /// That of the next item, if it has one.
    pub fn next(&mut self) -> Option<Draft> {
        self.waiting.pop_front()
    }

    /// Does what assembling the item would have done.
    pub fn finish(&self, draft: Draft, window: &mut Window, out: &mut Vec<u8>) -> Made {
        if draft.sighting.is_some_and(|it| !window.admit(it)) {
            return Made { outcome: Outcome::Duplicate, digest: None };
        }
        out.extend_from_slice(&self.hands[draft.hand].records[draft.record]);
        Made { outcome: draft.outcome, digest: draft.event_digest }
    }
}
