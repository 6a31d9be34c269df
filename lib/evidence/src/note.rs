//! Signing keys, the vouchers that link them, and C2SP checkpoints (Ed25519 signed notes).

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use ed25519_dalek::{Signature, Signer as _, SigningKey, VerifyingKey};
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::text::{decimal, from_base64};
use sealtrail_schemas::{Malformed, as_text};
use serde::{Deserialize, Serialize};

pub use crate::trust::Trust;

/// The name of every signing key. Keys are told apart by their id.
const KEY_NAME: &str = "sealtrail";
const ED25519: u8 = 1;
const VOUCHER_CONTEXT: &[u8] = b"sealtrail signing key v1\n";
const MOST_SIGNATURES: usize = 100;

/// A public key, written as a C2SP verifier key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey(VerifyingKey);

impl PublicKey {
    /// Its key id.
    pub fn id(&self) -> [u8; 4] {
        let Hash([a, b, c, d, ..]) =
            Hash::of(&[KEY_NAME.as_bytes(), &[b'\n', ED25519], self.0.as_bytes()]);
        [a, b, c, d]
    }

    pub(crate) fn signed(&self, message: &[u8], signature: &[u8]) -> bool {
        Signature::from_slice(signature).is_ok_and(|s| self.0.verify_strict(message, &s).is_ok())
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = BASE64_STANDARD.encode([&[ED25519][..], self.0.as_bytes()].concat());
        write!(f, "{KEY_NAME}+{}+{key}", hex::encode(self.id()))
    }
}

impl std::str::FromStr for PublicKey {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let read = || {
            let [_, bytes @ ..] = from_base64::<33>(text.splitn(3, '+').nth(2)?)?;
            Some(Self(VerifyingKey::from_bytes(&bytes).ok()?))
        };
        read().filter(|key| key.to_string() == text).ok_or(Malformed("public key"))
    }
}

as_text!(PublicKey);

/// A signing key's word that another key succeeds it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Voucher {
    /// The older key.
    pub by: PublicKey,
    /// Its successor.
    pub key: PublicKey,
    /// The older key's signature, in base64.
    pub signature: String,
}

impl Voucher {
    fn message(key: &PublicKey) -> Vec<u8> {
        [VOUCHER_CONTEXT, key.0.as_bytes()].concat()
    }

    pub(crate) fn holds(&self) -> bool {
        from_base64::<64>(&self.signature)
            .is_some_and(|s| self.by.signed(&Self::message(&self.key), &s))
    }
}

/// A private signing key, with the vouchers that lead to it.
#[derive(Clone)]
pub struct Signer {
    key: SigningKey,
    vouchers: Vec<Voucher>,
}

impl Signer {
    /// The key with this Ed25519 seed. `vouchers` run from the oldest key to this one.
    pub fn new(seed: &[u8; 32], vouchers: Vec<Voucher>) -> Self {
        Self { key: SigningKey::from_bytes(seed), vouchers }
    }

    /// Its public half.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.key.verifying_key())
    }

    /// The vouchers that lead to it.
    pub fn vouchers(&self) -> &[Voucher] {
        &self.vouchers
    }

    /// Whether this key came before it.
    pub fn succeeds(&self, key: PublicKey) -> bool {
        self.vouchers.iter().any(|voucher| voucher.by == key)
    }

    /// Vouches for a successor.
    pub fn vouch(&self, key: PublicKey) -> Voucher {
        let signature = BASE64_STANDARD.encode(self.sign(&Voucher::message(&key)));
        Voucher { by: self.public(), key, signature }
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.key.sign(message).to_bytes()
    }
}

/// A signed statement of a tree's size and root.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Checkpoint {
    /// Names the chain: `sealtrail/<trail>/<chain>`.
    pub origin: String,
    /// The number of records.
    pub size: u64,
    /// The tree's root.
    pub root: Hash,
}

/// Why a checkpoint was not accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NoteError {
    /// It does not parse.
    #[error("the checkpoint is not a well-formed signed note")]
    Malformed,
    /// A trusted key is named, and its signature is wrong.
    #[error("the checkpoint's signature is wrong")]
    BadSignature,
    /// No trusted key is named.
    #[error("the checkpoint is not signed by a trusted key")]
    UnknownKey,
    /// Only a key that has been revoked is named.
    #[error("the checkpoint is signed by a key that has been revoked")]
    Revoked,
}

impl Checkpoint {
    /// The signed note.
    pub fn sign(&self, signer: &Signer) -> String {
        format!("{}\n{}", self.text(), self.signature_line(signer))
    }

    /// What is signed.
    pub fn text(&self) -> String {
        format!("{}\n{}\n{}\n", self.origin, self.size, self.root)
    }

    /// Whether a note says no more than this, as one of ours never does.
    pub fn is_all_of(&self, note: &str) -> bool {
        note.strip_prefix(&self.text()).is_some_and(|rest| rest.starts_with("\n\u{2014}"))
    }

    /// A line that can be added to its note.
    pub fn signature_line(&self, signer: &Signer) -> String {
        let signature = [&signer.public().id()[..], &signer.sign(self.text().as_bytes())].concat();
        format!("\u{2014} {KEY_NAME} {}\n", BASE64_STANDARD.encode(signature))
    }

    /// Reads a signed note, which a trusted key must have signed that is not revoked. Others'
    /// signatures and extension lines are passed over.
    pub fn open(note: &str, trust: &Trust) -> Result<Self, NoteError> {
        let (checkpoint, signer) = Self::open_with_signer(note, trust)?;
        trust.revocation_of(signer).map_or(Ok(checkpoint), |_| Err(NoteError::Revoked))
    }

    /// The same for a caller that knows what a revoked key is still trusted for. Of several signers
    /// it gives one that is not revoked.
    pub fn open_with_signer(note: &str, trust: &Trust) -> Result<(Self, PublicKey), NoteError> {
        let (text, signatures) = split_note(note).ok_or(NoteError::Malformed)?;
        let mut signers = Vec::new();
        for (name, blob) in &signatures {
            let (id, signature) = blob.split_at(4);
            for key in trust.keys().iter().filter(|key| *name == KEY_NAME && key.id() == id) {
                if !key.signed(text.as_bytes(), signature) {
                    return Err(NoteError::BadSignature);
                }
                signers.push(*key);
            }
        }
        let signer = signers.into_iter().min_by_key(|key| trust.revocation_of(*key).is_some());
        let signer = signer.ok_or(NoteError::UnknownKey)?;
        Ok((Self::from_text(text).ok_or(NoteError::Malformed)?, signer))
    }

    fn from_text(text: &str) -> Option<Self> {
        let mut lines = text.lines();
        let checkpoint = Self {
            origin: lines.next().filter(|origin| !origin.is_empty())?.to_owned(),
            size: decimal(lines.next()?)?,
            root: lines.next()?.parse().ok()?,
        };
        lines.all(|extension| !extension.is_empty()).then_some(checkpoint)
    }
}

/// A signature line: the key's name, then its id and the signature.
type SignatureLine<'a> = (&'a str, Vec<u8>);

/// Reads one, without its line end.
pub(crate) fn signature_line(line: &str) -> Option<SignatureLine<'_>> {
    let (name, blob) = line.strip_prefix("\u{2014} ")?.split_once(' ')?;
    Some((name, BASE64_STANDARD.decode(blob).ok().filter(|blob| blob.len() > 4)?))
}

fn split_note(note: &str) -> Option<(&str, Vec<SignatureLine<'_>>)> {
    if note.bytes().any(|byte| byte < 0x20 && byte != b'\n') {
        return None;
    }
    let blank = note.rfind("\n\n")?;
    let lines = note[blank + 2..].strip_suffix('\n')?.split('\n');
    let signatures = lines.take(MOST_SIGNATURES + 1).map(signature_line);
    let signatures: Vec<_> = signatures.collect::<Option<_>>()?;
    (signatures.len() <= MOST_SIGNATURES).then(|| (&note[..=blank], signatures))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_opens_only_whole_and_under_a_trusted_key() {
        let (ours, theirs) = (Signer::new(&[1; 32], vec![]), Signer::new(&[2; 32], vec![]));
        let trust = Trust::new(vec![ours.public().to_string().parse().unwrap()]);
        let checkpoint =
            Checkpoint { origin: "sealtrail/t/p0".into(), size: 12, root: Hash([7; 32]) };
        let note = checkpoint.sign(&ours);
        let foreign = checkpoint.sign(&theirs);
        let cosigned = format!("{note}{}\n", foreign.lines().last().unwrap());

        assert_eq!(Checkpoint::open(&note, &trust).as_ref(), Ok(&checkpoint));
        assert_eq!(Checkpoint::open(&cosigned, &trust).as_ref(), Ok(&checkpoint));
        for (note, error) in [
            (foreign, NoteError::UnknownKey),
            (note.replace("\n12\n", "\n13\n"), NoteError::BadSignature),
            (note.replace('\n', "\r\n"), NoteError::Malformed),
            (note.trim_end().to_owned(), NoteError::Malformed),
            (String::new(), NoteError::Malformed),
        ] {
            assert_eq!(Checkpoint::open(&note, &trust), Err(error));
        }
    }
}
