//! The assembler's side.

use std::collections::HashMap;

use hpke::{Deserializable, OpModeR};
use ring::aead::{Aad, LessSafeKey, Nonce};
use zeroize::Zeroizing;

use crate::{Aead, ENC_BYTES, Kdf, Kem, KeyId, MAGIC, PrivateKey, SESSION_BYTES, cipher, info};

/// At about 700 bytes each.
const MOST_SESSIONS: usize = 16_384;

type Session = [u8; SESSION_BYTES];

/// Why a message did not open.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unopened {
    /// It names a key that the opener was not given.
    UnknownKey(KeyId),
    /// It was altered, or sealed for another trail.
    Damaged,
}

/// Opens the messages of one trail.
pub struct Opener {
    keys: Vec<PrivateKey>,
    info: String,
    ciphers: Vec<(Session, LessSafeKey)>,
    places: HashMap<Session, usize>,
    /// The place of the last message's session, which is nearly always the next one's too.
    last: usize,
}

impl Opener {
    /// With these keys.
    pub fn new(keys: Vec<PrivateKey>, trail: &str) -> Self {
        Self { keys, info: info(trail), ciphers: Vec::new(), places: HashMap::new(), last: 0 }
    }

    /// Puts the raw message that a sealed one holds in `plain`.
    #[inline]
    pub fn open(&mut self, message: &[u8], plain: &mut Vec<u8>) -> Result<(), Unopened> {
        let parts = || {
            let (session, rest) = message.strip_prefix(&MAGIC)?.split_first_chunk()?;
            Some((session, rest.split_first_chunk()?))
        };
        let (session, (nonce, sealed)) = parts().ok_or(Unopened::Damaged)?;
        if self.ciphers.get(self.last).is_none_or(|(last, _)| last != session) {
            self.last = self.place_of(session)?;
        }
        plain.clear();
        plain.extend_from_slice(sealed);
        let (cipher, nonce) = (&self.ciphers[self.last].1, Nonce::assume_unique_for_key(*nonce));
        let length =
            cipher.open_in_place(nonce, Aad::empty(), plain).or(Err(Unopened::Damaged))?.len();
        plain.truncate(length);
        Ok(())
    }

    fn place_of(&mut self, session: &Session) -> Result<usize, Unopened> {
        if let Some(&place) = self.places.get(session) {
            return Ok(place);
        }
        let (id, rest) = session.split_first_chunk().ok_or(Unopened::Damaged)?;
        let key = self.keys.iter().find(|key| key.id == *id).ok_or(Unopened::UnknownKey(*id))?;
        let unwrap = || {
            let (enc, wrapped) = rest.split_at(ENC_BYTES);
            let (enc, info) = (Deserializable::from_bytes(enc).ok()?, self.info.as_bytes());
            let opened = hpke::single_shot_open::<Aead, Kdf, Kem>(
                &OpModeR::Base,
                &key.key,
                &enc,
                info,
                wrapped,
                &[],
            );
            cipher(&Zeroizing::new(opened.ok()?))
        };
        let cipher = unwrap().ok_or(Unopened::Damaged)?;
        if self.ciphers.len() == MOST_SESSIONS {
            (self.ciphers, self.places) = Default::default();
        }
        self.places.insert(*session, self.ciphers.len());
        self.ciphers.push((*session, cipher));
        Ok(self.ciphers.len() - 1)
    }
}
