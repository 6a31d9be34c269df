//! What a witness signs: C2SP `tlog-cosignature`, with Ed25519.

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use ed25519_dalek::{Signature, VerifyingKey};
use jiff::Timestamp;
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::text::from_base64;
use sealtrail_schemas::{Malformed, as_text};
use serde::{Deserialize, Serialize};

use crate::note::{self, Checkpoint};

const COSIGNATURE: u8 = 4;

/// A witness's name and public key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct WitnessKey {
    name: String,
    key: VerifyingKey,
}

/// A witness's signature line, not yet checked.
pub struct Cosignature<'a> {
    /// Whose it says that it is.
    pub name: &'a str,
    /// When it says that it was made.
    pub at: Timestamp,
    id: [u8; 4],
    signature: Signature,
}

impl<'a> Cosignature<'a> {
    /// Reads a line, with or without its end.
    pub fn parse(line: &'a str) -> Option<Self> {
        let (name, blob) = note::signature_line(line.strip_suffix('\n').unwrap_or(line))?;
        let (id, rest) = blob.split_first_chunk()?;
        let (time, signature) = rest.split_first_chunk()?;
        Some(Self {
            name,
            at: Timestamp::from_second(u64::from_be_bytes(*time).try_into().ok()?).ok()?,
            id: *id,
            signature: Signature::from_slice(signature).ok()?,
        })
    }
}

impl WitnessKey {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its key id.
    pub fn id(&self) -> [u8; 4] {
        let Hash([a, b, c, d, ..]) =
            Hash::of(&[self.name.as_bytes(), &[b'\n', COSIGNATURE], self.key.as_bytes()]);
        [a, b, c, d]
    }

    /// When it cosigned this checkpoint, if this line shows that it did.
    pub fn cosigned(&self, checkpoint: &Checkpoint, line: &str) -> Option<Timestamp> {
        let Cosignature { name, at, id, signature } = Cosignature::parse(line)?;
        let message = format!("cosignature/v1\ntime {}\n{}", at.as_second(), checkpoint.text());
        let is_ours = name == self.name && id == self.id();
        (is_ours && self.key.verify_strict(message.as_bytes(), &signature).is_ok()).then_some(at)
    }
}

impl fmt::Display for WitnessKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = BASE64_STANDARD.encode([&[COSIGNATURE][..], self.key.as_bytes()].concat());
        write!(f, "{}+{}+{key}", self.name, hex::encode(self.id()))
    }
}

impl std::str::FromStr for WitnessKey {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let read = || {
            let [name, _, key] = text.splitn(3, '+').collect::<Vec<_>>()[..] else { return None };
            let [_, bytes @ ..] = from_base64::<33>(key)?;
            Some(Self { name: name.to_owned(), key: VerifyingKey::from_bytes(&bytes).ok()? })
        };
        read()
            .filter(|key| key.to_string() == text)
            .ok_or(Malformed("witness key: give the Ed25519 cosigning key as NAME+ID+KEY"))
    }
}

as_text!(WitnessKey);
