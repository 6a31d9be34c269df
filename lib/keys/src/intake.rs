//! The keys of sealed intake. Their ids are made as those of MAC keys are, so that a key which has not
//! arrived here yet can be told from damage.

use sealtrail_intake::{Opener, PrivateKey, PublicKey, Unopened};

use crate::keyring::KeyFile;
use crate::mac::key_id;
use crate::secret::{Prf, Secret};
use crate::{KeyError, KeyKind, Keyring};

fn ids(keyring: &Keyring) -> Result<Prf, KeyError> {
    Ok(keyring.numbered(KeyKind::Mac, 1)?.derive("intake id", "").prf())
}

impl Keyring {
    /// The newest key that senders seal to.
    pub fn intake_key(&self) -> Result<&PublicKey, KeyError> {
        self.intakes.values().next_back().ok_or_else(|| KeyError::Foreign(format!(
            "{} has no intake key; export the keyring again, after `sealtrail keys rotate --kind intake` if that has none either",
            self.dir().display()
        )))
    }

    /// Adds an intake key. It comes into use with its public file, and an earlier try may have left the private one.
    pub(crate) fn add_intake_key(&self, number: u16) -> Result<(), KeyError> {
        let id = key_id(&ids(self)?, number);
        KeyFile::secret(KeyKind::Intake, number, &Secret::random()?).write(self.dir())?;
        let key =
            PrivateKey::derive(id, &Self::load(self.dir())?.numbered(KeyKind::Intake, number)?.0);
        KeyFile::intake(number, &key.public()).write(self.dir())
    }
}

/// Opens the sealed messages of one trail.
pub struct IntakeKeys {
    ids: Prf,
    opener: Opener,
}

impl IntakeKeys {
    /// With every intake key of a keyring, which may have none.
    pub fn new(keyring: &Keyring, trail: &str) -> Result<Self, KeyError> {
        let ids = ids(keyring)?;
        let keys = keyring.all(KeyKind::Intake);
        let keys = keys.map(|(number, secret)| PrivateKey::derive(key_id(&ids, number), &secret.0));
        Ok(Self { opener: Opener::new(keys.collect(), trail), ids })
    }

    /// Puts what a message holds in `plain`, and says whether it opened. It fails if the key is this
    /// archive's and is not here.
    #[inline]
    pub fn open(&mut self, message: &[u8], plain: &mut Vec<u8>) -> Result<bool, KeyError> {
        match self.opener.open(message, plain) {
            Err(Unopened::UnknownKey(id @ [high, low, ..])) => {
                match u16::from_be_bytes([high, low]) {
                    number if key_id(&self.ids, number) == id => {
                        Err(KeyError::Unreachable(format!(
                            "a message needs intake-{number}.key, which is not in the keyring; add it, and work goes on"
                        )))
                    }
                    _ => Ok(false),
                }
            }
            opened => Ok(opened.is_ok()),
        }
    }
}
