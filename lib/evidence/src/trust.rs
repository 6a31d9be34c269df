//! The signing keys that a reader accepts, and what is left of that for a key that was stolen.

use std::sync::Arc;

use jiff::Timestamp;
use sealtrail_schemas::hash::Hash;
use serde::{Deserialize, Serialize};

use crate::anchor::ChainHeads;
use crate::note::{PublicKey, Voucher};
use crate::summary::Link;

/// The word that some keys are trusted only for what had been anchored by one round.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revocation {
    /// The keys.
    pub keys: Vec<PublicKey>,
    /// The key that goes on.
    pub successor: PublicKey,
    /// When they were revoked.
    pub at: Timestamp,
    /// The round, which the successor signed.
    pub round: u64,
    /// Its heads.
    pub heads: ChainHeads,
    /// The hashes of the signed objects that lay beside the trails.
    pub objects: Vec<Hash>,
}

impl Revocation {
    /// Whether a segment has a place that had been anchored. Only the links between segments show
    /// that one before a head is the very segment.
    pub fn spares(&self, trail: &str, segment: Link) -> bool {
        let head = self.heads.get(trail).and_then(|heads| heads.get(&segment.key.chain));
        head.is_some_and(|head| {
            *head == segment
                || (segment.key.sequence < head.key.sequence && segment.key.date <= head.key.date)
        })
    }
}

/// The public keys that a reader accepts.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Trust {
    keys: Vec<PublicKey>,
    revocations: Arc<[Revocation]>,
}

impl Trust {
    /// These keys, of which none is revoked.
    pub fn new(keys: Vec<PublicKey>) -> Self {
        Self { keys, revocations: Arc::default() }
    }

    /// With these revocations too. They only ever take trust away.
    #[must_use]
    pub fn revoking(self, more: impl IntoIterator<Item = Revocation>) -> Self {
        let mut revocations = self.revocations.to_vec();
        revocations.extend(more.into_iter().filter(|it| !self.revocations.contains(it)));
        revocations.sort_by_key(|it| it.round);
        Self { revocations: revocations.into(), ..self }
    }

    /// Its keys, revoked or not.
    pub fn keys(&self) -> &[PublicKey] {
        &self.keys
    }

    /// Its revocations, oldest first.
    pub fn revocations(&self) -> &[Revocation] {
        &self.revocations
    }

    /// The first revocation of a key.
    pub fn revocation_of(&self, key: PublicKey) -> Option<&Revocation> {
        self.revocations.iter().find(|revocation| revocation.keys.contains(&key))
    }

    /// These keys and every key that they vouch for, directly or in turn.
    pub fn extended(&self, vouchers: &[Voucher]) -> Self {
        let mut keys = self.keys.clone();
        for voucher @ Voucher { by, key, .. } in vouchers {
            let may_vouch = |it: &Revocation| it.successor == *key || it.keys.contains(key);
            if !keys.contains(key)
                && keys.contains(by)
                && self.revocation_of(*by).is_none_or(may_vouch)
                && voucher.holds()
            {
                keys.push(*key);
            }
        }
        Self { keys, revocations: self.revocations.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::note::Signer;

    #[test]
    fn trust_follows_only_true_vouchers() {
        let [first, second, third] = [1, 2, 3].map(|seed| Signer::new(&[seed; 32], vec![]));
        let trust = Trust::new(vec![first.public()]);
        let vouchers = [first.vouch(second.public()), second.vouch(third.public())];
        assert!(trust.extended(&vouchers).keys.contains(&third.public()));
        assert_eq!(trust.extended(&vouchers[1..]), trust);

        let forged = Voucher { by: first.public(), ..third.vouch(third.public()) };
        assert_eq!(trust.extended(&[forged]), trust);
    }

    #[test]
    fn a_revoked_key_vouches_only_for_its_successor() {
        let [stolen, next, thiefs] = [1, 2, 3].map(|seed| Signer::new(&[seed; 32], vec![]));
        let trust = Trust::new(vec![stolen.public()]).revoking([Revocation {
            keys: vec![stolen.public()],
            successor: next.public(),
            at: Timestamp::UNIX_EPOCH,
            round: 0,
            heads: ChainHeads::new(),
            objects: Vec::new(),
        }]);
        let vouchers = [stolen.vouch(thiefs.public()), stolen.vouch(next.public())];
        assert_eq!(trust.extended(&vouchers).keys, [stolen.public(), next.public()]);
    }
}
