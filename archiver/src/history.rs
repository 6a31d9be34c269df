//! What operators have done to a trail: the rows of its system chain, which never expires.

use std::sync::Arc;

use jiff::Timestamp;
use sealtrail_keys::Keyring;
use sealtrail_schemas::names::Chain;
use sealtrail_schemas::note::Trust;
use sealtrail_schemas::summary::{Link, Seal};
use sealtrail_schemas::time;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::chain::{self, Commit};
use crate::segment::{Fetch, Footer, Selection};
use crate::store::Store;
use crate::{ArchiveError, Policy, SystemRow};

/// A signed statement that a chain's segments, from the second up to one, have been lawfully removed.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Expiry {
    /// The last of them.
    pub through: Link,
    /// The latest date until which any of them had to be kept.
    pub kept_until: Timestamp,
    /// How many segments this run removed.
    pub segments: u64,
    /// How many rows those held.
    pub rows: u64,
}

impl Expiry {
    /// The `type` of its row.
    pub const TYPE: &str = "expiry";
}

/// One action.
pub struct Deed {
    /// Its `type`.
    pub kind: String,
    /// Who did it.
    pub who: String,
    /// When.
    pub at: Timestamp,
    /// Its details, as JSON text.
    pub data: String,
}

/// A trail's actions, oldest first.
#[derive(Default)]
pub struct History {
    deeds: Vec<Deed>,
    /// Why earlier ones could not be read.
    pub damage: Option<ArchiveError>,
}

impl History {
    /// Reads the system chain back from its head, checking every byte.
    pub fn read(store: &dyn Store, trust: &Trust, trail: &str) -> Result<Self, ArchiveError> {
        let mut history = Self::default();
        match history.walk(store, trust, trail) {
            Err(damage @ ArchiveError::Damaged { .. }) => history.damage = Some(damage),
            walked => walked?,
        }
        history.deeds.reverse();
        Ok(history)
    }

    fn walk(&mut self, store: &dyn Store, trust: &Trust, trail: &str) -> Result<(), ArchiveError> {
        let mut next =
            chain::find_end(store, trust, trail, Chain::System)?.0.map(|head| head.link());
        while let Some(link) = next {
            let path = link.key.path(trail);
            let object =
                store.find(&path)?.ok_or_else(|| ArchiveError::damaged(&path, "it is missing"))?;
            let file = store.read(&object, 0..object.size)?;
            let seal = Seal::from_file(&file, trust).ok().filter(|seal| seal.link() == link);
            next = seal
                .ok_or_else(|| {
                    ArchiveError::damaged(&path, "it is not the segment that it should be")
                })?
                .summary
                .previous;

            let footer = Footer::parse(&file).map_err(|error| error.at(&path))?;
            let (source, start): (Arc<dyn Fetch>, _) = (Arc::new(file), self.deeds.len());
            for group in 0..footer.groups() {
                let read = footer.read(&source, group, &Selection::All, |_, record| {
                    let [kind, who] = [record.event_type, record.actor]
                        .map(|text| text.unwrap_or_default().to_owned());
                    self.deeds.push(Deed {
                        kind,
                        who,
                        at: time::timestamp(record.recorded_at),
                        data: record.action_data.to_owned(),
                    });
                });
                read.map_err(|error| error.at(&path))?;
            }
            self.deeds[start..].reverse();
        }
        Ok(())
    }

    /// The actions of one type, with their details.
    pub fn of<'a, T: DeserializeOwned>(
        &'a self,
        kind: &'a str,
    ) -> impl Iterator<Item = (&'a Deed, T)> {
        self.deeds
            .iter()
            .filter(move |deed| deed.kind == kind)
            .filter_map(|deed| Some((deed, serde_json::from_str(&deed.data).ok()?)))
    }

    /// The last segment of a chain that has expired. A statement made before its own date counts for nothing.
    pub fn expired_through(&self, chain: Chain) -> Option<Link> {
        let lawful = self.of::<Expiry>(Expiry::TYPE).filter(|(deed, expiry)| {
            expiry.through.key.chain == chain && expiry.kept_until <= deed.at
        });
        lawful.map(|(_, expiry)| expiry.through).max_by_key(|link| link.key)
    }
}

/// Adds rows to a trail's system chain, as one segment.
pub fn record(
    store: &dyn Store,
    keyring: &Keyring,
    policy: &Arc<Policy>,
    rows: &[SystemRow],
) -> Result<(), ArchiveError> {
    loop {
        let ((mut writer, _), now) =
            (chain::open(store, keyring, policy, Chain::System)?, Timestamp::now());
        rows.iter().try_for_each(|row| writer.note(row.clone(), now))?;
        writer.seal(now)?;
        if chain::commit_all(store, &mut writer)? == Commit::Ours {
            return Ok(());
        }
    }
}
