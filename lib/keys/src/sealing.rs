//! Sealing and opening single fields with AES-256-GCM.
//!
//! A sealed value is a LEB128 number, the ciphertext and the tag. The number is the nonce: twice
//! the data key's use count, plus one if the text was compressed.
//!
//! Each record has a key of its own, which can be handed over without opening any other. It is derived
//! from the data key and the use count of the record's first value, which no two records share.

use std::collections::HashMap;

use sealtrail_schemas::pieces::Pieces;
use sealtrail_schemas::record::Record;
use zeroize::Zeroizing;

use crate::cipher::Cipher;
use crate::packing::{Packer, Unpacker};
use crate::secret::{Prf, Secret, apply};
use crate::{KeyError, Keyring, SubjectKey, master};

/// Set in the first byte of a `keyRef` whose data key is mixed with a subject key.
const ERASABLE: u8 = 0x80;
/// Set there if the record has a key of its own. In format 1, none has.
const OWN_KEY: u8 = 0x40;
const MOST_CACHED_KEYS: usize = 4096;

/// Whether a record opens only with its subject's key.
pub fn is_erasable(record: &Record<'_>) -> bool {
    matches!(record.key_ref, Some([first, ..]) if first & ERASABLE != 0)
}

/// Whether a record is sealed under a key that opens no other.
pub fn has_own_key(record: &Record<'_>) -> bool {
    matches!(record.key_ref, Some([first, ..]) if first & OWN_KEY != 0)
}

/// The path and plain text of each sealed value of a record.
pub type Opened<'r> = Vec<(&'r str, Vec<u8>)>;

/// What opens one record.
pub struct RecordKey {
    secret: Secret,
    /// Whether it opens others too, as in format 1.
    is_shared: bool,
}

impl RecordKey {
    fn derive(data_key: &Prf, first_use: u64, subject: Option<&SubjectKey>) -> Self {
        let subject = subject.map_or(&[][..], |it| it.secret.0.as_slice());
        let bytes = apply(data_key, &[b"record\0", &first_use.to_be_bytes(), subject]);
        Self { secret: Secret(Zeroizing::new(bytes)), is_shared: false }
    }

    /// A key that was handed over.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Some(Self { secret: Secret::from_slice(bytes)?, is_shared: false })
    }

    /// Its bytes, to be handed over. There are none of a key that would open other records.
    pub fn disclose(&self) -> Option<&[u8]> {
        (!self.is_shared).then_some(self.secret.0.as_slice())
    }

    /// Opens every sealed value of a record of this trail.
    pub fn open<'r>(&self, trail: &str, record: &Record<'r>) -> Result<Opened<'r>, KeyError> {
        let (cipher, mut associated) = (self.secret.cipher(), Vec::new());
        let mut unpacker = Unpacker::default();
        let open_one = |&(path, sealed): &(&'r str, &[u8])| {
            associated_data(&mut associated, trail, record.id, path);
            Ok((
                path,
                open(&cipher, &associated, sealed, &mut unpacker).ok_or(KeyError::DoesNotOpen)?,
            ))
        };
        record.secure.iter().map(open_one).collect()
    }
}

fn nonce(number: u64) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&number.to_be_bytes());
    nonce
}

fn associated_data(out: &mut Vec<u8>, trail: &str, id: &str, path: &str) {
    out.clear();
    for part in [trail, id] {
        out.extend_from_slice(&(part.len() as u32).to_be_bytes());
        out.extend_from_slice(part.as_bytes());
    }
    out.extend_from_slice(path.as_bytes());
}

/// A fresh data key for one trail. It cannot be cloned or stored, so no nonce can repeat.
pub struct Sealer {
    trail: String,
    key: Prf,
    /// For ordinary records, and for erasable ones.
    key_refs: [Vec<u8>; 2],
    uses: u64,
    associated: Vec<u8>,
    packer: Packer,
}

impl Sealer {
    /// Draws a data key and has the master key wrap it.
    pub fn new(keyring: &Keyring, trail: &str) -> Result<Self, KeyError> {
        let key = Secret::random()?;
        let packer = Packer::new()
            .ok_or_else(|| KeyError::Unreachable("cannot set up compression".into()))?;
        let key_ref = master::wrap(keyring, trail, &key)?;
        let marked = |flags: u8| [&[key_ref[0] | flags], &key_ref[1..]].concat();
        Ok(Self {
            trail: trail.to_owned(),
            key: key.prf(),
            key_refs: [OWN_KEY, OWN_KEY | ERASABLE].map(marked),
            uses: 0,
            associated: Vec::new(),
            packer,
        })
    }

    /// The wrapped data key.
    pub fn key_ref(&self, erasable: bool) -> &[u8] {
        &self.key_refs[usize::from(erasable)]
    }

    /// Its trail.
    pub fn trail(&self) -> &str {
        &self.trail
    }

    /// How many values it has sealed.
    pub fn uses(&self) -> u64 {
        self.uses
    }

    /// Begins a record. With a subject's key, it opens only while that key exists.
    #[inline]
    pub fn record<'a>(&'a mut self, subject: Option<&SubjectKey>, id: &'a str) -> Sealing<'a> {
        let cipher = RecordKey::derive(&self.key, self.uses, subject).secret.cipher();
        Sealing { sealer: self, cipher, id }
    }
}

/// One record that is being sealed.
pub struct Sealing<'a> {
    sealer: &'a mut Sealer,
    cipher: Cipher,
    id: &'a str,
}

impl Sealing<'_> {
    /// Appends the record's only value, sealed for this path.
    pub fn seal(mut self, path: &str, plain: &[u8], out: &mut Vec<u8>) {
        self.sealer.packer.begin([plain.len()].into_iter());
        self.seal_next(path, plain, out);
    }

    /// Adds a piece for each of the record's paths and values. The record must keep them in this order.
    #[inline]
    pub fn seal_all<'v, I>(mut self, values: impl Fn() -> I, out: &mut Pieces)
    where
        I: Iterator<Item = (&'v str, &'v str)>,
    {
        self.sealer.packer.begin(values().map(|(_, plain)| plain.len()));
        for (path, plain) in values() {
            self.seal_next(path, plain.as_bytes(), &mut out.bytes);
            out.end();
        }
    }

    fn seal_next(&mut self, path: &str, plain: &[u8], out: &mut Vec<u8>) {
        let Sealer { trail, uses, associated, packer, .. } = self.sealer;
        let compressed = packer.pack(plain);
        let number = *uses << 1 | u64::from(compressed.is_some());
        *uses += 1;

        let mut rest = number;
        while rest >= 0x80 {
            out.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        out.push(rest as u8);
        associated_data(associated, trail, self.id, path);
        self.cipher.seal(nonce(number), associated, compressed.unwrap_or(plain), out);
    }
}

/// Opens the records of one trail, unwrapping each data key once.
pub struct Opener {
    trail: String,
    keys: HashMap<Vec<u8>, Secret>,
}

impl Opener {
    /// An opener for this trail.
    pub fn new(trail: &str) -> Self {
        Self { trail: trail.to_owned(), keys: HashMap::new() }
    }

    /// Opens a record. An erasable one needs its subject's key.
    pub fn open<'r>(
        &mut self,
        keyring: &Keyring,
        subject: Option<&SubjectKey>,
        record: &Record<'r>,
    ) -> Result<Opened<'r>, KeyError> {
        let key = self.key_of(keyring, subject, record)?;
        key.map_or(Ok(Vec::new()), |key| key.open(&self.trail, record))
    }

    /// The key of a record, if it has anything sealed.
    pub fn key_of(
        &mut self,
        keyring: &Keyring,
        subject: Option<&SubjectKey>,
        record: &Record<'_>,
    ) -> Result<Option<RecordKey>, KeyError> {
        let Some(key_ref @ [first, rest @ ..]) = record.key_ref else {
            return Ok(None);
        };
        if !self.keys.contains_key(key_ref) {
            if self.keys.len() == MOST_CACHED_KEYS {
                self.keys.clear();
            }
            self.keys.insert(
                key_ref.to_vec(),
                master::unwrap(keyring, &self.trail, first & !(ERASABLE | OWN_KEY), rest)?,
            );
        }
        let key = &self.keys[key_ref];
        if has_own_key(record) {
            let first = record.secure.first().and_then(|(_, sealed)| numbered(sealed));
            let first_use = first.map_or(0, |(number, _)| number >> 1);
            return Ok(Some(RecordKey::derive(&key.prf(), first_use, subject)));
        }
        let mixed = subject.map(|subject| key.derive("subject", subject.secret.0.as_slice()));
        Ok(Some(RecordKey { secret: mixed.unwrap_or_else(|| key.clone()), is_shared: true }))
    }
}

/// A sealed value's number, and what follows that.
fn numbered(sealed: &[u8]) -> Option<(u64, &[u8])> {
    let last = sealed.iter().take(9).position(|&byte| byte < 0x80)?;
    let (digits, ciphertext) = sealed.split_at(last + 1);
    Some((digits.iter().rfold(0, |number, &byte| number << 7 | u64::from(byte & 0x7F)), ciphertext))
}

fn open(
    cipher: &Cipher,
    associated: &[u8],
    sealed: &[u8],
    unpacker: &mut Unpacker,
) -> Option<Vec<u8>> {
    let (number, ciphertext) = numbered(sealed)?;
    let plain = cipher.open(nonce(number), associated, ciphertext)?;
    if number & 1 == 0 { Some(plain) } else { unpacker.unpack(&plain) }
}
