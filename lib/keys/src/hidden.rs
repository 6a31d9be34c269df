//! Values that are hidden for use in a link. Only a reader with the first pseudonym key can open one.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use crate::cipher::Cipher;
use crate::secret::fill_random;
use crate::{KeyError, KeyKind, Keyring};

const PREFIX: &str = "h_";
/// A value is padded to a multiple of this, so that its length says little.
const BLOCK: usize = 32;

impl Keyring {
    fn hiding_cipher(&self) -> Result<Cipher, KeyError> {
        Ok(self.numbered(KeyKind::Pseudonym, 1)?.derive("hidden value", "").cipher())
    }

    /// A text that stands for a value in searches, and shows nothing of it.
    pub fn hide(&self, value: &str) -> Result<String, KeyError> {
        let (mut nonce, mut padded) = ([0; 12], Vec::from(value));
        fill_random(&mut nonce)?;
        // No UTF-8 has this byte.
        padded.resize((value.len() + 1).next_multiple_of(BLOCK), 0xFF);
        let mut sealed = Vec::from(nonce);
        self.hiding_cipher()?.seal(nonce, &[], &padded, &mut sealed);
        Ok(format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(sealed)))
    }

    /// The value that a text stands for, if [`Self::hide`] made it.
    pub fn unhide(&self, text: &str) -> Option<String> {
        let sealed = BASE64_URL_SAFE_NO_PAD.decode(text.strip_prefix(PREFIX)?).ok()?;
        let (nonce, sealed) = sealed.split_first_chunk()?;
        let mut value = self.hiding_cipher().ok()?.open(*nonce, &[], sealed)?;
        value.retain(|byte| *byte != 0xFF);
        String::from_utf8(value).ok()
    }
}
