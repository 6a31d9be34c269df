//! Sealed intake: a raw message, encrypted by its sender to the assembler's public key.
//!
//! A sender seals a session key with HPKE (RFC 9180), and many messages with that key. Each message carries
//! the sealed key, so they open in any order, and each side does the public-key work once a session.
//!
//! The format is stable. This crate's Rust interface is internal to the workspace.

mod key;
mod opener;
mod sealer;

use ring::aead::{AES_256_GCM, LessSafeKey, UnboundKey};

pub use key::{KeyId, NotAKey, PrivateKey, PublicKey};
pub use opener::{Opener, Unopened};
pub use sealer::Sealer;

type Kem = hpke::kem::X25519HkdfSha256;
type Kdf = hpke::kdf::HkdfSha256;
type Aead = hpke::aead::AesGcm256;

const MAGIC: [u8; 3] = [0xC3, 0x53, 1];
const ENC_BYTES: usize = 32;
/// A key id, HPKE's `enc`, and the session key with its tag.
const SESSION_BYTES: usize = 8 + ENC_BYTES + 48;

/// Whether a message says that it is sealed.
#[inline]
pub fn is_sealed(message: &[u8]) -> bool {
    message.starts_with(&MAGIC)
}

/// Binds a session to its trail.
fn info(trail: &str) -> String {
    format!("sealtrail intake v1\n{trail}")
}

fn cipher(session_key: &[u8]) -> Option<LessSafeKey> {
    UnboundKey::new(&AES_256_GCM, session_key).ok().map(LessSafeKey::new)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn key(seed: u8) -> PrivateKey {
        PrivateKey::derive([seed; 8], &[seed; 32])
    }

    fn open(opener: &mut Opener, message: &[u8]) -> Result<Vec<u8>, Unopened> {
        let mut plain = Vec::new();
        opener.open(message, &mut plain).map(|()| plain)
    }

    #[test]
    fn messages_open_in_any_order_and_only_whole_in_their_own_trail() {
        let sealers = [1, 2].map(|seed| Sealer::new(key(seed).public(), "t").unwrap());
        let seal = |n: usize| sealers[n % 2].seal(0, |out| out.extend(n.to_be_bytes())).unwrap();
        let (sealed, mut opener): (Vec<_>, _) =
            ((0..6).map(seal).collect(), Opener::new(vec![key(1), key(2)], "t"));
        for (n, message) in sealed.iter().enumerate().rev() {
            assert_eq!(open(&mut opener, message), Ok(n.to_be_bytes().into()));
        }
        for at in 0..sealed[0].len() {
            let mut flipped = sealed[0].clone();
            flipped[at] ^= 1;
            assert!(
                open(&mut opener, &flipped).is_err()
                    && open(&mut opener, &sealed[0][..at]).is_err()
            );
        }
        assert_eq!(open(&mut Opener::new(vec![key(1)], "u"), &sealed[0]), Err(Unopened::Damaged));
        assert_eq!(
            open(&mut Opener::new(vec![key(1)], "t"), &sealed[1]),
            Err(Unopened::UnknownKey([2; 8]))
        );
    }

    #[test]
    fn no_two_messages_are_sealed_alike() {
        let sealer = Sealer::new(key(1).public(), "t").unwrap();
        let sealed: HashSet<_> =
            (0..1000).map(|_| sealer.seal(0, |out| out.push(7)).unwrap()).collect();
        assert_eq!(sealed.len(), 1000);
    }

    #[test]
    fn a_public_key_with_a_typing_error_is_refused() {
        let text = key(1).public().to_string();
        assert_eq!(format!(" {text}\n").parse(), Ok(key(1).public()));
        for (at, was) in text.char_indices() {
            let typo =
                format!("{}{}{}", &text[..at], if was == 'x' { 'y' } else { 'x' }, &text[at + 1..]);
            assert_eq!(typo.parse::<PublicKey>(), Err(NotAKey));
        }
    }
}
