//! The two halves of an intake key.

use std::fmt;

use base64::prelude::{BASE64_URL_SAFE, Engine};
use hpke::{Kem as _, Serializable};
use sha2::{Digest, Sha256};

use crate::Kem;

const PREFIX: &str = "sealtrail-intake-";

/// Says which key a message is sealed to. The keyring gives it its meaning.
pub type KeyId = [u8; 8];

/// What senders are given. Its text has a checksum, as nothing could open what is sealed to a typing error.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicKey {
    pub(crate) id: KeyId,
    pub(crate) bytes: [u8; 32],
}

/// Text that is no public key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("this is not an intake key, or has a typing error; copy all of the keyring's intake-N.pub")]
pub struct NotAKey;

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = [&self.id[..], &self.bytes].concat();
        write!(f, "{PREFIX}{}", BASE64_URL_SAFE.encode([&key, &Sha256::digest(&key)[..5]].concat()))
    }
}

impl std::str::FromStr for PublicKey {
    type Err = NotAKey;

    fn from_str(text: &str) -> Result<Self, NotAKey> {
        let read = || {
            let bytes = BASE64_URL_SAFE.decode(text.trim().strip_prefix(PREFIX)?).ok()?;
            let (id, rest) = bytes.split_first_chunk()?;
            Some(Self { id: *id, bytes: *rest.first_chunk()? })
        };
        read().filter(|key| key.to_string() == text.trim()).ok_or(NotAKey)
    }
}

/// What the assembler holds.
pub struct PrivateKey {
    pub(crate) id: KeyId,
    pub(crate) key: <Kem as hpke::Kem>::PrivateKey,
}

impl PrivateKey {
    /// The key of a secret.
    pub fn derive(id: KeyId, secret: &[u8; 32]) -> Self {
        Self { id, key: Kem::derive_keypair(secret).0 }
    }

    /// Its public half.
    pub fn public(&self) -> PublicKey {
        PublicKey { id: self.id, bytes: Kem::sk_to_pk(&self.key).to_bytes().into() }
    }
}
