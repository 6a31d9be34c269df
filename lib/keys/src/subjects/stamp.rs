//! Tells a process that caches keys when the store has been restored from a backup.
//!
//! It writes a random stamp each time that it has fetched keys. A store that has the latest stamp is no
//! older than those keys, whoever made them.

use super::Shelf;
use crate::KeyError;
use crate::secret::Secret;

/// Processes come and go, so they share this many objects. Of two that meet in one, the earlier
/// fetches its keys again and moves.
const PLACES: u16 = 4096;

/// What a process has written last, if anything.
#[derive(Default)]
pub(super) struct Stamp(Option<Written>);

struct Written {
    path: String,
    content: Vec<u8>,
}

impl Stamp {
    /// Whether the store still has it.
    pub fn stands(&self, shelf: &Shelf) -> Result<bool, KeyError> {
        let Some(Written { path, content }) = &self.0 else { return Ok(true) };
        Ok(shelf.vault.get(path)?.as_ref() == Some(content))
    }

    /// Writes another in its place.
    pub fn renew(&mut self, shelf: &Shelf) -> Result<(), KeyError> {
        let content = Secret::random()?.0.to_vec();
        let path = match &self.0 {
            Some(before) => before.path.clone(),
            None => {
                let place = u16::from_be_bytes([content[0], content[1]]) % PLACES;
                shelf.path("cached", &format!("{place:03x}"))
            }
        };
        shelf.vault.replace(&path, &content)?;
        self.0 = Some(Written { path, content });
        Ok(())
    }
}
