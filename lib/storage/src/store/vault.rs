//! A store as the home of subject keys.

use std::sync::Arc;

use bytes::Bytes;
use sealtrail_keys::{KeyError, Vault};

use super::{Lock, Object, Store, StoreError};

/// A store that keeps no versions, as a [`Vault`].
pub struct StoreVault(pub Arc<dyn Store>);

fn unreachable(error: StoreError) -> KeyError {
    KeyError::Unreachable(error.to_string())
}

impl Vault for StoreVault {
    fn location(&self) -> &str {
        self.0.location()
    }

    /// A new subject takes three requests in a row, so their rate is a third of this in each round trip.
    fn width(&self) -> usize {
        12 * self.0.width()
    }

    fn get(&self, path: &str) -> Result<Option<Vec<u8>>, KeyError> {
        Ok(self.0.get(path).map_err(unreachable)?.map(Vec::from))
    }

    fn create(&self, path: &str, content: &[u8]) -> Result<(), KeyError> {
        self.0.create(path, Bytes::copy_from_slice(content), None, Lock::NONE).map_err(unreachable)
    }

    fn replace(&self, path: &str, content: &[u8]) -> Result<(), KeyError> {
        self.0.replace(path, Bytes::copy_from_slice(content)).map_err(unreachable)
    }

    fn delete(&self, path: &str) -> Result<(), KeyError> {
        self.0.delete(&Object::plain(path, 0)).map_err(unreachable)
    }

    fn list(&self, prefix: &str) -> Result<Vec<String>, KeyError> {
        Ok(self
            .0
            .list(prefix, "")
            .map_err(unreachable)?
            .into_iter()
            .map(|object| object.path)
            .collect())
    }
}
