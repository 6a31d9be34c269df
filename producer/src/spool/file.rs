//! One spool file: a header, then encrypted frames. `docs/format.md` gives the bytes.

use std::fs::File;
use std::io::{self, Read};

use aes_gcm::aead::Aead;
use aes_gcm::{Aes256Gcm, KeyInit};
use hmac::{Hmac, Mac};
use sealtrail_schemas::limits::MESSAGE_BYTES;
use sealtrail_schemas::raw::Raw;
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::Event;

const MAGIC: &[u8; 19] = b"sealtrail spool v1\n";
pub(super) const HEADER_BYTES: u64 = 19 + 32 + 16;

/// The key of one file. It seals only in the process that made the file, so a counter is a safe nonce.
pub(super) struct Cipher(Aes256Gcm);

/// What lies at one place in a file.
pub(super) enum Frame {
    /// An event, and the length of its frame.
    Event(Event, u64),
    /// A frame of this length that does not open.
    Damaged(u64),
    /// Nothing, or a frame whose writing was cut short, and which was therefore never accepted.
    End,
}

fn nonce(number: u64) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&number.to_be_bytes());
    nonce
}

/// Tells the start of a frame from any other bytes.
fn checksum(length: u32, number: u64) -> u32 {
    xxhash_rust::xxh3::xxh3_64(&[&length.to_be_bytes()[..], &number.to_be_bytes()].concat()) as u32
}

fn read_up_to(reader: &mut impl Read, count: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(count).read_to_end(&mut bytes).map(|_| bytes)
}

impl Cipher {
    fn derive(key: &[u8; 32], salt: &[u8]) -> io::Result<Self> {
        let prf = Hmac::<Sha256>::new_from_slice(key).map_err(io::Error::other)?;
        let derived: Zeroizing<[u8; 32]> =
            Zeroizing::new(prf.chain_update(salt).finalize().into_bytes().into());
        Ok(Self(Aes256Gcm::new((&*derived).into())))
    }

    fn encrypt(&self, number: u64, plain: &[u8]) -> io::Result<Vec<u8>> {
        self.0.encrypt(&nonce(number).into(), plain).map_err(|_| io::ErrorKind::InvalidInput.into())
    }

    /// The cipher and the header of a new file.
    pub fn create(key: &[u8; 32]) -> io::Result<(Self, Vec<u8>)> {
        let mut salt = [0; 32];
        getrandom::fill(&mut salt).map_err(|error| io::Error::other(error.to_string()))?;
        let cipher = Self::derive(key, &salt)?;
        let header = [&MAGIC[..], &salt, &cipher.encrypt(0, &[])?].concat();
        Ok((cipher, header))
    }

    /// Reads a header. `None` is a file whose header was cut short, and which holds nothing.
    pub fn open(key: &[u8; 32], mut file: &File) -> io::Result<Option<Self>> {
        let header = read_up_to(&mut file, HEADER_BYTES)?;
        if header.len() as u64 != HEADER_BYTES {
            return Ok(None);
        }
        let (salt, check) = header[MAGIC.len()..].split_at(32);
        let cipher = Self::derive(key, salt)?;
        if !header.starts_with(MAGIC) || cipher.encrypt(0, &[])? != check {
            return Err(io::Error::other(
                "a file in it was written with another key, or is damaged; use that key, or move the file away",
            ));
        }
        Ok(Some(cipher))
    }

    /// The frame of an event. Numbers start at 1, and are never used twice.
    pub fn frame(&self, number: u64, event: &Event) -> io::Result<Vec<u8>> {
        let mut message = Vec::new();
        event.raw().encode(&mut message);
        let sealed = self.encrypt(number, &message)?;
        let length = sealed.len() as u32;
        Ok([
            &length.to_be_bytes()[..],
            &checksum(length, number).to_be_bytes(),
            &number.to_be_bytes(),
            &sealed,
        ]
        .concat())
    }

    /// Reads the next frame. Where a length is damaged it moves on by one byte, and so finds the
    /// next whole frame.
    pub fn read(&self, reader: &mut impl Read) -> io::Result<Frame> {
        let Ok(head) = <[u8; 16]>::try_from(read_up_to(reader, 16)?) else {
            return Ok(Frame::End);
        };
        let head = u128::from_be_bytes(head);
        let (length, check, number) = ((head >> 96) as u32, (head >> 64) as u32, head as u64);
        if check != checksum(length, number) || length as usize > MESSAGE_BYTES {
            return Ok(Frame::Damaged(1));
        }
        let sealed = read_up_to(reader, length.into())?;
        if sealed.len() < length as usize {
            return Ok(Frame::End);
        }
        let message = self.0.decrypt(&nonce(number).into(), &sealed[..]).ok();
        let event =
            message.as_deref().and_then(|message| Event::from_raw(&Raw::decode(message).ok()?));
        let size = 16 + u64::from(length);
        Ok(event.map_or(Frame::Damaged(size), |event| Frame::Event(event, size)))
    }
}
