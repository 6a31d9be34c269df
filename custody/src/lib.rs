//! What happens to an archive after it is written: erasure, legal holds, expiry and replay.
//!
//! Whatever destroys something comes as a plan, which changes nothing, and a step that carries it
//! out. That step takes the thing through the gate, puts a `system` row on record right after the
//! history that the gate was made from, and only then destroys. It is safe to repeat.
//!
//! This crate's Rust interface is internal to the workspace.

mod acknowledge;
mod clearing;
mod cover;
mod erase;
mod expire;
mod expiring;
mod extend;
mod hold;
mod missing;
mod notices;
mod replay;
mod rotate;
mod settle;
mod underway;

use std::sync::atomic::{AtomicU64, Ordering};

pub use erase::{Erasure, Whom};
pub use expiring::{Expiring, ExpiryPlan};
pub use extend::{Extension, Lengthening};
pub use hold::{Hold, Placed, Placement, Release};
use jiff::Timestamp;
pub use missing::Contents;
pub use notices::prepare_subjects;
pub use replay::Replayed;
pub use rotate::Rotation;
use sealtrail_import::{ImportError, Target};
use sealtrail_keys::{KeyError, Shelf};
use sealtrail_reader::ReadingKeys;
use sealtrail_reader::query::{Order, Rows, Search};
use sealtrail_schemas::names::Chain;
use sealtrail_schemas::record::Record;
use sealtrail_storage::chain::Commit;
use sealtrail_storage::history::History;
use sealtrail_storage::store::{Store, StoreError};
use sealtrail_storage::{ArchiveError, SystemRow, parallel};
use serde::Serialize;
pub use settle::Settled;
pub use underway::Topics;

/// Why an action was not carried out.
#[derive(Debug, thiserror::Error)]
pub enum CustodyError {
    /// It is not allowed, or there is nothing that it applies to.
    #[error("{0}")]
    Refused(String),
    /// The archive or the keys failed.
    #[error(transparent)]
    Failed(#[from] ImportError),
}

macro_rules! failures {
    ($($error:ty),*) => {$(
        impl From<$error> for CustodyError {
            fn from(error: $error) -> Self {
                Self::Failed(ArchiveError::from(error).into())
            }
        }
    )*};
}

failures!(ArchiveError, StoreError, KeyError);

type Result<T> = std::result::Result<T, CustodyError>;

fn refuse<T>(reason: impl Into<String>) -> Result<T> {
    Err(CustodyError::Refused(reason.into()))
}

/// How far back towards the senders a look at the pipeline goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// To the records that there are.
    Assembled,
    /// To every message that has been sent, which takes an assembler that keeps up.
    Sent,
}

/// The way from a trail's senders to its archive.
pub trait Pipeline {
    /// Gives `visit` every record within reach that is not archived yet, or fails.
    fn underway(&self, trail: &str, reach: Reach, visit: &mut dyn FnMut(&Record<'_>))
    -> Result<()>;
}

/// Someone who acts on one trail, for a reason.
pub struct Custodian<'a> {
    /// The trail, for writing.
    pub target: Target<'a>,
    /// The archive and the keys, for reading.
    pub keys: &'a ReadingKeys,
    /// Kafka, if the settings have it.
    pub pipeline: Option<&'a dyn Pipeline>,
    /// Who acts.
    pub who: &'a str,
    /// Why. It is stored in clear.
    pub reason: &'a str,
    /// Is told how far long work has got.
    pub on_progress: &'a (dyn Fn(Progress) + Sync),
}

/// How far a step has got.
#[derive(Debug, Clone, Copy)]
pub struct Progress {
    /// What is done to each segment, such as "removed".
    pub step: &'static str,
    /// To how many that has been done.
    pub done: u64,
    /// How many there are, if that is known.
    pub of: Option<u64>,
}

/// A trail's whole history. Nothing is destroyed on less.
fn history(keys: &ReadingKeys, trail: &str) -> Result<History> {
    let copied = keys.shelf(trail).holds_copied()?.unwrap_or(0);
    let history = keys.archive.history(trail)?;
    if history.rows() < copied {
        let problem = format!(
            "it has {} rows, and {}/{trail}/holds-copied says that it had {copied}, so holds may be lost; restore its last segments",
            history.rows(),
            keys.vault.location()
        );
        return Err(ArchiveError::damaged(&format!("{trail}/system"), problem).into());
    }
    Ok(history)
}

impl Custodian<'_> {
    fn trail(&self) -> &str {
        &self.target.policy.trail
    }

    fn store(&self) -> &dyn Store {
        &**self.target.store
    }

    fn now(&self) -> Timestamp {
        (self.target.clock)()
    }

    fn history(&self) -> Result<History> {
        history(self.keys, self.trail())
    }

    /// The trail's subject keys, if it is or ever was erasable.
    fn shelf(&self) -> Result<Option<Shelf>> {
        let shelf = self.keys.shelf(self.trail());
        match self.target.vault {
            Some(_) => shelf.require()?,
            None => self.keys.require_subjects(self.trail())?,
        }
        Ok(shelf.is_set_up()?.then_some(shelf))
    }

    fn rows(&self, search: Search) -> Result<Rows> {
        Ok(self.keys.archive.search(vec![search], Order::OldestFirst)?)
    }

    /// Does something to many segments at once. It stops at the first error.
    fn for_each<T: Sync, E: Send>(
        &self,
        step: &'static str,
        segments: &[T],
        work: impl Fn(&T) -> std::result::Result<(), E> + Sync,
    ) -> std::result::Result<(), E> {
        let (count, of, on_progress) =
            (AtomicU64::new(1), Some(segments.len() as u64), self.on_progress);
        let counted = |segment: &T| {
            work(segment).map(|()| {
                on_progress(Progress { step, done: count.fetch_add(1, Ordering::Relaxed), of })
            })
        };
        parallel::map(segments, self.store().width(), counted).map(drop)
    }

    /// The row of an action. `details` is an object.
    fn row(&self, kind: &'static str, details: impl Serialize) -> SystemRow {
        let mut data = serde_json::json!(details);
        data["reason"] = self.reason.into();
        SystemRow { kind, actor: Some(self.who.to_owned()), subject: None, data }
    }

    /// Puts rows on record right after this history, and says whether no other action came first.
    fn follow(&self, history: &History, rows: &[SystemRow]) -> Result<bool> {
        let Target { keyring, policy, .. } = self.target;
        self.keys.archive.require_indexed_head(self.trail(), Chain::System)?;
        Ok(history.append(self.store(), keyring, policy, rows, self.now())? == Commit::Ours)
    }

    /// Puts an action on record that depends on no other. `details` is an object.
    pub fn record(&self, kind: &'static str, details: impl Serialize) -> Result<()> {
        let (rows, trust) = ([self.row(kind, details)], self.target.keyring.trust()?);
        let head = || History::recent(self.store(), &trust, self.trail(), |_| true);
        while !self.follow(&head()?.readable, &rows)? {}
        Ok(())
    }
}
