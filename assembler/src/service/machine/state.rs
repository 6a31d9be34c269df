//! The states of an assigned partition, and what moves it between them.

use std::collections::VecDeque;

use jiff::Timestamp;
use sealtrail_service::Pace;

use super::restore::Reach;
use crate::Partition;

/// What is known of a partition. It goes from top to bottom, and then round the last three.
#[derive(Default)]
pub(super) enum State {
    /// Nothing. Its messages are passed over.
    #[default]
    Unknown,
    /// The end of its canonical partition is being read back.
    Recalling(Partition),
    /// Its next raw offset is known, and the consumer is not there yet.
    Seeking(Partition),
    /// It has output, or messages, that the canonical partition does not account for.
    Ahead(Partition),
    /// Its output is in a transaction.
    Committing(Partition),
    /// The canonical partition accounts for all that the consumer has given it.
    Settled(Partition),
}

/// What happens to a partition.
#[derive(Clone, Copy)]
pub(super) enum Move {
    /// The canonical partition was read back far enough.
    Recalled,
    /// The consumer now stands at its next offset. It has stated that offset, so it has output.
    Sought,
    /// Messages came, or it has stated its position anew.
    Touched,
    /// Its output went into a transaction.
    Sent,
    /// That transaction is known to be committed.
    Committed,
    /// Something failed in the work that it was part of.
    Failed,
    /// One of its logs may be another than before.
    Outdated,
}

impl State {
    fn after(self, what: Move) -> Self {
        use {Move::*, State::*};
        match (self, what) {
            (Recalling(partition), Recalled) => Seeking(partition),
            (Seeking(partition), Sought) => Ahead(partition),
            (Ahead(partition), Sent) => Committing(partition),
            (Committing(partition), Committed) => Settled(partition),
            (Settled(partition), Touched) => Ahead(partition),
            // A commit that failed may yet have happened. Only the canonical partition can tell.
            (Committing(_), Failed) => Unknown,
            (Recalling(_) | Seeking(_) | Ahead(_), Failed) => Unknown,
            (_, Outdated) => Unknown,
            (unmoved, _) => unmoved,
        }
    }

    /// Whether some of its canonical partition has yet to be read back.
    pub fn is_to_be_recalled(&self) -> bool {
        matches!(self, Self::Unknown | Self::Recalling(_))
    }

    /// Its partition, if the consumer is reading for it.
    pub fn active(&mut self) -> Option<&mut Partition> {
        match self {
            Self::Ahead(it) | Self::Committing(it) | Self::Settled(it) => Some(it),
            Self::Unknown | Self::Recalling(_) | Self::Seeking(_) => None,
        }
    }
}

/// What the consumer's place in a partition is worth.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Footing {
    /// It has been moved, and has given nothing since. The tip must come first.
    Unproved,
    /// It reads the log that was read before.
    Proved,
}

/// An assigned partition.
pub(super) struct Slot<M> {
    pub state: State,
    /// How far reading back has got.
    pub reach: Reach,
    pub footing: Footing,
    /// Whether the consumer gives nothing after the waiting messages, until it is moved.
    pub is_cut: bool,
    /// Read, and not yet assembled. The consumer will not give these again, so they go only with
    /// the state.
    pub waiting: VecDeque<M>,
    /// The oldest raw offset, if that was asked after the waiting messages were read.
    pub oldest: Option<u64>,
    /// The offset after a batch that follows the waiting messages, and cannot be unpacked.
    pub unreadable: Option<u64>,
    /// Whether the raw partition seems to have gone back, so that restoring must compare it.
    pub is_suspect: bool,
    /// The offset that the canonical partition is known to have reached.
    pub floor: u64,
    /// When the last message that was assembled reached the topic.
    pub last_arrived: Option<Timestamp>,
    pub pace: Pace,
}

impl<M> Default for Slot<M> {
    fn default() -> Self {
        Self {
            state: State::Unknown,
            reach: Reach::default(),
            footing: Footing::Unproved,
            is_cut: true,
            waiting: VecDeque::new(),
            oldest: None,
            unreadable: None,
            is_suspect: false,
            floor: 0,
            last_arrived: None,
            pace: Pace::default(),
        }
    }
}

impl<M> Slot<M> {
    pub fn apply(&mut self, what: Move) {
        self.state = match (std::mem::take(&mut self.state).after(what), what) {
            (_, Move::Failed) if self.is_cut => State::Unknown,
            (State::Settled(partition), _) if !self.waiting.is_empty() => State::Ahead(partition),
            (state, _) => state,
        };
        if self.state.active().is_none() {
            self.waiting.clear();
            (self.unreadable, self.last_arrived) = (None, None);
        }
    }

    /// Has it restored, with a look at how much of the raw partition is still the same.
    pub fn suspect(&mut self) {
        self.is_suspect = true;
        self.apply(Move::Outdated);
    }
}
