//! What happens to an archive after it is written: erasure, legal holds, expiry and replay.
//!
//! Whatever destroys something comes as a plan, which changes nothing, and a step that carries it
//! out. That step first puts a `system` row on record, with who and why, and is safe to repeat.
//!
//! This crate's Rust interface is internal to the workspace.

mod erase;
mod expire;
mod hold;
mod replay;

pub use erase::{Erasure, Whom};
pub use expire::{Expiring, Extension};
pub use hold::{Hold, Placed};
pub use replay::Replayed;
use sealtrail_archiver::history::{self, History};
use sealtrail_archiver::store::StoreError;
use sealtrail_archiver::{ArchiveError, SystemRow};
use sealtrail_import::{ImportError, Target};
use sealtrail_keys::KeyError;
use sealtrail_reader::query::{Filter, Order, Row};
use sealtrail_reader::{Archive, ReadingKeys};
use serde::Serialize;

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

/// Someone who acts on one trail, for a reason.
pub struct Custodian<'a> {
    /// The trail, for writing.
    pub target: Target<'a>,
    /// The archive, for reading.
    pub archive: &'a Archive,
    /// The keys for reading.
    pub keys: &'a ReadingKeys,
    /// Who acts.
    pub who: &'a str,
    /// Why. It is stored in clear.
    pub reason: &'a str,
}

impl Custodian<'_> {
    fn trail(&self) -> &str {
        &self.target.policy.trail
    }

    /// Puts actions of one type on record. Each of `details` is an object.
    pub fn record(
        &self,
        kind: &'static str,
        subject: Option<&str>,
        details: &[impl Serialize],
    ) -> Result<()> {
        let row = |details| {
            let mut data = serde_json::json!(details);
            data["reason"] = self.reason.into();
            SystemRow {
                kind,
                actor: Some(self.who.to_owned()),
                subject: subject.map(str::to_owned),
                data,
            }
        };
        let Target { store, keyring, policy, .. } = self.target;
        Ok(history::record(
            &**store,
            keyring,
            policy,
            &details.iter().map(row).collect::<Vec<_>>(),
        )?)
    }

    /// A hold could hide in a part that cannot be read, so nothing is done on less than the whole.
    fn history(&self) -> Result<History> {
        let mut history =
            History::read(&**self.target.store, &self.target.keyring.trust()?, self.trail())?;
        history.damage.take().map_or(Ok(history), |damage| Err(damage.into()))
    }

    fn rows(
        &self,
        filter: &Filter,
    ) -> Result<impl Iterator<Item = std::result::Result<Row, ArchiveError>> + use<>> {
        let search = filter.search(self.trail(), Some(self.target.profile), self.keys)?;
        Ok(self.archive.search(vec![search], Order::OldestFirst)?)
    }
}
