//! The sender's side.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{PoisonError, RwLock};
use std::time::{Duration, SystemTime};

use hpke::{Deserializable, OpModeS, Serializable};
use ring::aead::{Aad, LessSafeKey, NONCE_LEN, Nonce};
use zeroize::Zeroizing;

use crate::{Aead, Kdf, Kem, MAGIC, PublicKey, cipher, info};

/// So that a look into a sender's memory opens little of what it has sent.
const SESSION_LIFE: Duration = Duration::from_secs(3600);
const TAG_BYTES: usize = 16;

struct Session {
    /// How each of its messages starts.
    head: Vec<u8>,
    cipher: LessSafeKey,
    began: SystemTime,
    uses: AtomicU64,
}

impl Session {
    fn begin(to: &PublicKey, trail: &str) -> Option<Self> {
        let mut key = Zeroizing::new([0; 32]);
        getrandom::fill(&mut *key).ok()?;
        let (public, info) = (Deserializable::from_bytes(&to.bytes).ok()?, info(trail));
        let (enc, wrapped) = hpke::single_shot_seal::<Aead, Kdf, Kem>(
            &OpModeS::Base,
            &public,
            info.as_bytes(),
            &*key,
            &[],
        )
        .ok()?;
        Some(Self {
            head: [&MAGIC[..], &to.id, &enc.to_bytes(), &wrapped].concat(),
            cipher: cipher(&*key)?,
            began: SystemTime::now(),
            uses: AtomicU64::new(0),
        })
    }
}

/// Seals the messages of one trail. Threads may share it.
pub struct Sealer {
    to: PublicKey,
    trail: String,
    session: RwLock<Session>,
}

impl Sealer {
    /// It gives `None` only if the system has no random bytes, or the key is no point of its curve.
    pub fn new(to: PublicKey, trail: &str) -> Option<Self> {
        Some(Self {
            session: RwLock::new(Session::begin(&to, trail)?),
            to,
            trail: trail.to_owned(),
        })
    }

    /// Seals the message that `write` appends, which has about `size` bytes.
    pub fn seal(&self, size: usize, write: impl FnOnce(&mut Vec<u8>)) -> Option<Vec<u8>> {
        let mut session = self.session.read().unwrap_or_else(PoisonError::into_inner);
        let mut age = session.began.elapsed().unwrap_or(SESSION_LIFE);
        if age >= SESSION_LIFE {
            drop(session);
            *self.session.write().unwrap_or_else(PoisonError::into_inner) =
                Session::begin(&self.to, &self.trail)?;
            (session, age) =
                (self.session.read().unwrap_or_else(PoisonError::into_inner), Duration::ZERO);
        }
        // The count makes it unique. The clock sets apart the copies of a process that was restored from a snapshot.
        let mut nonce = [0; NONCE_LEN];
        nonce[..8].copy_from_slice(&session.uses.fetch_add(1, Ordering::Relaxed).to_be_bytes());
        nonce[8..].copy_from_slice(&age.subsec_nanos().to_be_bytes());
        let start = session.head.len() + NONCE_LEN;
        let mut message = Vec::with_capacity(start + size + TAG_BYTES);
        message.extend_from_slice(&session.head);
        message.extend_from_slice(&nonce);
        write(&mut message);
        let nonce = Nonce::assume_unique_for_key(nonce);
        let tag =
            session.cipher.seal_in_place_separate_tag(nonce, Aad::empty(), &mut message[start..]);
        message.extend_from_slice(tag.ok()?.as_ref());
        Some(message)
    }
}
