//! A server's keys, which follow a rotation and a revocation.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use sealtrail_keys::KeyError;
use sealtrail_reader::ReadingKeys;

/// The archive and the keys for it.
pub struct LiveKeys(Mutex<ReadingKeys>);

impl LiveKeys {
    /// Starts from these.
    pub fn new(keys: ReadingKeys) -> Self {
        Self(Mutex::new(keys))
    }

    fn lock(&self) -> MutexGuard<'_, ReadingKeys> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// With the keyring as it was last read, for work that opens nothing.
    pub(crate) fn current(&self) -> ReadingKeys {
        self.lock().clone()
    }

    /// With the keyring as it is now. That is the same `Arc` until it changes.
    pub fn refresh(&self) -> Result<ReadingKeys, KeyError> {
        let mut keys = self.lock();
        if let Some(changed) = keys.keyring.reread()? {
            if !changed.revocations().eq(keys.keyring.revocations()) {
                keys.archive = Arc::new(keys.archive.under(changed.trust()?));
            }
            keys.keyring = Arc::new(changed);
        }
        Ok(keys.clone())
    }
}
