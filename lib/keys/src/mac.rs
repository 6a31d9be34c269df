//! The MAC on canonical messages. It lets the archiver refuse what the assembler did not write.

use hmac::Mac;
use sealtrail_schemas::canonical::{Canonical, Tag};
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::record;

use crate::secret::{Prf, apply};
use crate::{KeyError, KeyKind, Keyring};

/// Why a message was not accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum MacError {
    /// No holder of our keys wrote it.
    #[error("the message is not authentic")]
    Forged,
    /// It names a key that the keyring's owner made, and that has not arrived here yet.
    #[error("a message needs mac-{0}.key, which is not in the keyring; add it, and work goes on")]
    KeyNotHere(u16),
}

/// A trail's MAC keys.
///
/// A key's id is its number and a tag on that number under the first key. So a made-up id can be
/// told from that of a new key: the one is refused, and the other is waited for.
pub struct MacKeys {
    ids: Prf,
    /// Newest first, and never empty.
    keys: Vec<([u8; 8], Prf)>,
}

pub(crate) fn key_id(ids: &Prf, number: u16) -> [u8; 8] {
    let ([high, low], [a, b, c, d, e, f, ..]) =
        (number.to_be_bytes(), apply(ids, &[&number.to_be_bytes()]));
    [high, low, a, b, c, d, e, f]
}

fn start(key: &Prf, partition: u32, head: &[u8], leaf: Option<&Hash>) -> Prf {
    let leaf = leaf.map_or(&[][..], |leaf| &leaf.0);
    key.clone().chain_update(partition.to_be_bytes()).chain_update(head).chain_update(leaf)
}

impl MacKeys {
    /// The keys of this trail.
    pub fn new(keyring: &Keyring, trail: &str) -> Result<Self, KeyError> {
        let ids = keyring.numbered(KeyKind::Mac, 1)?.derive("mac id", trail).prf();
        let keys = keyring.all(KeyKind::Mac).rev();
        let keys = keys
            .map(|(number, key)| (key_id(&ids, number), key.derive("mac", trail).prf()))
            .collect();
        Ok(Self { ids, keys })
    }

    /// The tag that ends a message with this head and record body.
    pub fn tag(&self, partition: u32, head: &[u8], record: Option<&[u8]>) -> Tag {
        let (id, key) = &self.keys[0];
        let mac = start(key, partition, head, record.map(record::leaf_hash).as_ref()).finalize();
        let mut tag = [0; 24];
        tag[..8].copy_from_slice(id);
        tag[8..].copy_from_slice(&mac.into_bytes()[..16]);
        tag
    }

    /// Authenticates a message, and gives the leaf hash of its record.
    pub fn check(&self, partition: u32, message: &Canonical<'_>) -> Result<Option<Hash>, MacError> {
        let (id, mac) = message.tag.split_at(8);
        let Some((_, key)) = self.keys.iter().find(|(known, _)| known == id) else {
            let number = u16::from_be_bytes([id[0], id[1]]);
            let genuine = key_id(&self.ids, number) == id;
            return Err(if genuine { MacError::KeyNotHere(number) } else { MacError::Forged });
        };
        let leaf = message.record.map(record::leaf_hash);
        let verdict = start(key, partition, message.head, leaf.as_ref()).verify_truncated_left(mac);
        verdict.map(|()| leaf).map_err(|_| MacError::Forged)
    }
}
