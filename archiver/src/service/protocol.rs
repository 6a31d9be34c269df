//! What the machine and its driver say to each other. A trail is named by its place in the list.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use sealtrail_kafka::{Gather, KafkaFault, Place, Slice, TopicFacts};
use sealtrail_keys::{KeyError, MacError, MacKeys};
use sealtrail_service::Turn;
use sealtrail_service::metrics::Backlog;
use sealtrail_storage::chain::{Commit, StoredSegment};
use sealtrail_storage::store::Object;
use sealtrail_storage::{ArchiveError, Sealed, Writer};

use crate::Wanted;

/// What the machine wants done. Each is answered with one [`Event`], or with a [`Stall`].
pub(super) enum Action {
    /// Poll the group.
    Read(Gather),
    /// Read the keyring again.
    LoadKeyring,
    /// Ask for the canonical topics.
    Describe,
    /// Find the head of a partition's chain.
    OpenChain(Place),
    /// Read a canonical partition from this offset on.
    Seek(Place, u64),
    /// Give no more of a canonical partition.
    Pause(Place),
    /// Ask for the bounds of a canonical partition.
    Measure(Place),
    /// Read some of a partition's chain.
    Recall(Place, Wanted),
    /// Raise the alarms of a segment's incidents.
    SoundAlarms(Rc<Sealed>),
    /// Try once to store a segment.
    Store(Place, Rc<Sealed>),
    /// Ask where the consumer stands.
    Locate,
    /// Ask where these partitions of a trail end.
    MeasureEnds(usize, Vec<u32>),
    /// Tell how far behind a trail is.
    Report(usize, Backlog),
    /// Make a trail's chains known to each other.
    TakeCensus(usize),
    /// Enter in a trail's dossier that it has subject keys.
    EnterErasable(usize),
    /// Nothing more in this turn.
    EndTurn(Turn<KafkaFault, Stall>),
}

impl Action {
    /// The one partition that it concerns, whose trouble its failure is. A whole trail stands as a
    /// partition that none has.
    pub fn place(&self) -> Option<Place> {
        use Action::*;
        match *self {
            OpenChain(at) | Seek(at, _) | Measure(at) | Recall(at, _) | Store(at, _) => Some(at),
            MeasureEnds(trail, _) => Some(*Place::all_of(trail).end()),
            _ => None,
        }
    }
}

/// What happened.
pub(super) enum Event<M> {
    Read(Slice<M>),
    /// The keyring has changed.
    NewKeys {
        macs: Vec<MacKeys>,
        has_new_trust: bool,
    },
    Described(Vec<Result<TopicFacts, KafkaFault>>),
    Opened(Place, Box<Writer>),
    Sought(Place),
    Measured(Place, Range<u64>),
    Listed(Place, Vec<Object>),
    /// A segment, unless it is damaged.
    Fetched(Place, Option<Box<StoredSegment>>),
    /// A segment lies under that key now, and this says whose.
    Stored(Place, Commit),
    Located(Result<BTreeMap<Place, u64>, KafkaFault>),
    Ends(usize, BTreeMap<u32, u64>),
    EnteredErasable(usize),
    /// There is nothing to tell.
    Done,
}

/// Why a turn made no progress.
#[derive(Debug, thiserror::Error)]
pub enum Stall {
    /// Kafka failed, or is not as it should be.
    #[error(transparent)]
    Kafka(#[from] KafkaFault),
    /// The store failed, or a chain is damaged.
    #[error(transparent)]
    Archive(#[from] ArchiveError),
    /// A key is out of reach.
    #[error(transparent)]
    Keys(#[from] KeyError),
    /// A message is under a MAC key that this replica lacks.
    #[error(transparent)]
    Mac(#[from] MacError),
    /// Another replica wrote to one of our chains.
    #[error("another archiver stored the next segment first; reading the chain's head again")]
    Rival,
}
