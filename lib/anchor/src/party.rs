//! An outside party of either kind, and the storing of its answer.

use std::sync::Arc;

use reqwest::Url;
use sealtrail_evidence::anchor::Round;
use sealtrail_evidence::cosignature::WitnessKey;
use sealtrail_evidence::note::Signer;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::store::StoreError;

use crate::run::lock_of;
use crate::witness::Witness;
use crate::{Log, PartyId, authority, http, names};

/// Why a party's word was not had.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    /// It is down, or is not set up for this archive.
    #[error("{0}")]
    Unanswered(String),
    /// It has seen another history.
    #[error("{0}")]
    Forked(String),
    /// The archive failed.
    #[error(transparent)]
    Archive(#[from] ArchiveError),
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        Self::Archive(error.into())
    }
}

enum Kind {
    Witness(Box<Witness>),
    Authority(Url),
}

/// A witness or a time authority.
pub struct Party {
    /// A witness's name, or an authority's host and path.
    pub name: String,
    /// What its answers are stored under.
    pub id: PartyId,
    kind: Kind,
}

impl Party {
    /// A witness.
    pub fn witness(url: &str, key: &WitnessKey) -> Result<Self, &'static str> {
        let kind = Kind::Witness(Witness::new(url, key.clone())?.into());
        Ok(Self { name: key.name().to_owned(), id: PartyId::Witness(key.id()), kind })
    }

    /// A time authority.
    pub fn authority(url: &str) -> Result<Self, &'static str> {
        let mut shown = http::url(url)?;
        let kind = Kind::Authority(shown.clone());
        // A login is no part of who it is.
        let _ = (shown.set_username(""), shown.set_password(None), shown.set_query(None));
        let name = format!("{}{}", shown.authority(), shown.path().trim_end_matches('/'));
        Ok(Self { name, id: PartyId::of_authority(shown.as_str()), kind })
    }

    /// Shows it a round and stores its answer, unless that is there.
    pub fn show(
        &self,
        log: &Log<'_>,
        round: &Arc<Round>,
        earlier: &[Signer],
    ) -> Result<(), Refusal> {
        let path = names::path(round.number(), Some(self.id));
        if log.store.find(&path)?.is_some() {
            let is_answer = log
                .slot_without_junk(round.number())?
                .is_some_and(|it| it.answers.contains_key(&self.id));
            let junk = || {
                Refusal::Unanswered(format!(
                    "junk lies at {path}; its answer to the next round will cover this one"
                ))
            };
            return is_answer.then_some(()).ok_or_else(junk);
        }
        let answer = match &self.kind {
            Kind::Witness(witness) => witness.cosign(log, round, earlier)?.map(Vec::from),
            Kind::Authority(url) => Some(authority::stamp(url, round)?),
        };
        Ok(answer
            .map_or(Ok(()), |it| log.store.add(&path, it.into(), lock_of(&round.statement)))?)
    }
}
