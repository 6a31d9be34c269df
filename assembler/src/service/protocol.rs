//! What the machine and its driver say to each other. A trail is named by its place in the list.

use std::collections::BTreeMap;
use std::ops::Range;

use sealtrail_kafka::{BATCH_BYTES, Gather, KafkaFault, Place, Refusal, Slice, TopicFacts};
use sealtrail_keys::{KeyError, MacError, MacKeys};
use sealtrail_service::Turn;
use sealtrail_service::metrics::Backlog;

use super::Trail;
use super::keys::Handed;
use crate::partition::Output;

/// What the machine wants done. Each is answered with one [`Event`], or with a [`Stall`].
pub(super) enum Action {
    /// Poll the group.
    Read(Gather),
    /// Fetch the keys for the messages that wait in a partition.
    FetchKeys(Place),
    /// Ask for the bounds of a raw partition.
    MeasureRaw(Place, Question),
    /// Ask for the topics of these trails.
    Describe(Vec<usize>),
    /// Commit output, and the raw offsets that it reaches.
    Commit(Transaction),
    /// Read the keyring again.
    LoadKeyring,
    /// Fail unless a trail's master key and subject keys are within reach.
    CheckKeys(usize),
    /// Carry out the erasures that a trail's committed events ask for.
    EraseDue(usize),
    /// Ask where the consumer stands.
    Locate,
    /// Ask where these raw partitions of a trail end, and those canonical ones.
    MeasureEnds { trail: usize, raw: Vec<u32>, canonical: Vec<u32> },
    /// Tell how far behind a trail is.
    Report(usize, Backlog),
    /// Ask for the bounds of a canonical partition.
    MeasureCanonical(Place),
    /// Hand the machine the committed messages in this range of a canonical partition.
    ReadBack(Place, Range<u64>),
    /// Hand the machine the committed messages in this range of a raw partition.
    Compare(Place, Range<u64>),
    /// Read a raw partition from this offset on.
    Seek(Place, u64),
    /// Nothing more in this turn.
    EndTurn(Turn<KafkaFault, Stall>),
}

impl Action {
    /// The one trail that it concerns, whose trouble its failure is.
    pub fn trail(&self) -> Option<usize> {
        use Action::*;
        match self {
            FetchKeys(at) | MeasureRaw(at, _) | MeasureCanonical(at) => Some(at.trail),
            ReadBack(at, _) | Compare(at, _) | Seek(at, _) => Some(at.trail),
            CheckKeys(trail) | EraseDue(trail) | MeasureEnds { trail, .. } => Some(*trail),
            Commit(Transaction { outputs, .. }) => {
                let first = outputs.keys().next()?.trail;
                outputs.keys().all(|at| at.trail == first).then_some(first)
            }
            Read(_) | Describe(_) | LoadKeyring | Locate | Report(..) | EndTurn(_) => None,
        }
    }
}

/// What the bounds of a raw partition are to settle.
#[derive(Clone, Copy)]
pub(super) enum Question {
    /// Whether a jump in offsets is over transaction markers, or over messages that were deleted.
    Jump,
    /// The same for an idle partition, whose consumer has reached this position.
    Idle { position: u64 },
    /// Whether it still has the offset that was read back.
    Resume,
}

/// What happened.
pub(super) enum Event<'k, M> {
    Read(Slice<M>),
    Keys(Place, &'k mut Handed),
    RawBounds(Place, Question, Range<u64>),
    Described(BTreeMap<usize, Result<Topics, KafkaFault>>),
    /// With the end of each canonical partition that was written.
    Committed(BTreeMap<Place, u64>),
    NotCommitted(Refusal),
    /// The keyring has changed, and these are now each trail's.
    NewMacs(Vec<MacKeys>),
    Located(Result<BTreeMap<Place, u64>, KafkaFault>),
    Ends {
        trail: usize,
        raw: BTreeMap<u32, u64>,
        canonical: BTreeMap<u32, u64>,
    },
    CanonicalBounds(Place, Range<u64>),
    ReadBack(Place),
    Compared(Place),
    Sought(Place),
    /// It was done, and there is nothing to tell.
    Done,
}

/// A trail's two topics.
#[derive(Clone, Copy, Default)]
pub(super) struct Topics {
    pub raw: TopicFacts,
    pub canonical: TopicFacts,
}

/// What is committed together.
#[derive(Default)]
pub(super) struct Transaction {
    pub outputs: BTreeMap<Place, Output>,
    pub offsets: BTreeMap<Place, u64>,
    /// The offset that each canonical partition is known to have reached.
    pub floors: BTreeMap<Place, u64>,
}

/// Why a turn made no progress.
#[derive(Debug, thiserror::Error)]
pub enum Stall {
    /// Kafka failed, or is not as it should be.
    #[error(transparent)]
    Kafka(#[from] KafkaFault),
    /// A key is out of reach.
    #[error(transparent)]
    Keys(#[from] KeyError),
    /// A canonical message is under a MAC key that this replica lacks.
    #[error(transparent)]
    Mac(#[from] MacError),
}

/// How the work is cut up, in bytes.
#[derive(Clone, Copy)]
pub struct Sizes {
    /// What is read and assembled at once.
    pub slice: usize,
    /// The input of a batch, while more is waiting.
    pub batch: usize,
    /// The output of a transaction. Sealing can make a small event large, so a batch may need several.
    pub transaction: usize,
    /// In offsets, what is read back while the other partitions wait.
    pub recall: u64,
}

impl Sizes {
    /// A slice fits the processor's cache. But subject keys are fetched for a whole slice at once,
    /// and that counts for more.
    pub(super) fn for_trails(trails: &[Trail]) -> Self {
        let erasable = trails.iter().any(|trail| trail.vault.is_some());
        let slice = if erasable { BATCH_BYTES } else { 384 << 10 };
        Self { slice, batch: BATCH_BYTES, transaction: 16 << 20, recall: 25_000 }
    }
}
