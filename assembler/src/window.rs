//! The duplicate window: the ids and digests of the latest records.

use hashbrown::HashTable;
use sealtrail_keys::{Digest, is_pseudonym};
use sealtrail_schemas::record::{Kind, Record};

/// The keyed digest of the content, and a hash of the id.
type Entry = (u64, u64);

const GROWS_UNNOTICED: u64 = 500_000;

/// What a window keeps of an event.
#[derive(Clone, Copy)]
pub struct Sighting(Entry);

fn entry(id: &str, digest: Digest) -> Entry {
    // A pseudonym changes with its key, and the digest covers the id that it stands for.
    let id = if is_pseudonym(id) { "" } else { id };
    (u64::from_le_bytes(digest), xxhash_rust::xxh3::xxh3_64(id.as_bytes()))
}

/// Senders cannot aim at a bucket, because they cannot compute the digest.
fn hash(entry: Entry) -> u64 {
    entry.0 ^ entry.1
}

/// Remembers a fixed number of events, at about 24 bytes each, and forgets the oldest first.
pub struct Window {
    capacity: usize,
    ring: Vec<Entry>,
    oldest: usize,
    /// Places in `ring`.
    index: HashTable<u32>,
}

impl Window {
    /// An empty window for this many events.
    pub fn new(capacity: u32) -> Self {
        Self {
            capacity: capacity.max(1) as usize,
            ring: Vec::new(),
            oldest: 0,
            index: HashTable::new(),
        }
    }

    /// Makes room in an empty one for this many events. Growing a large one holds everything up.
    pub(crate) fn reserve(&mut self, events: u64) {
        if events > GROWS_UNNOTICED {
            self.index = HashTable::with_capacity(self.capacity.min(events as usize));
        }
    }

    /// Takes the event out of a window that holds one.
    pub fn take_only(&mut self) -> Option<Sighting> {
        self.index.clear();
        self.ring.pop().map(Sighting)
    }

    /// Remembers an event, and says whether it is new.
    pub fn insert(&mut self, id: &str, digest: Digest) -> bool {
        self.admit(Sighting(entry(id, digest)))
    }

    /// The same for an event that another window has seen.
    pub fn admit(&mut self, Sighting(new): Sighting) -> bool {
        if self.index.find(hash(new), |&place| self.ring[place as usize] == new).is_some() {
            return false;
        }
        let place = if self.ring.len() < self.capacity {
            self.ring.push(new);
            self.ring.len() - 1
        } else {
            let place = self.oldest;
            self.oldest = (place + 1) % self.capacity;
            let evicted = std::mem::replace(&mut self.ring[place], new);
            if let Ok(found) =
                self.index.find_entry(hash(evicted), |&other| other as usize == place)
            {
                found.remove();
            }
            place
        };
        self.index.insert_unique(hash(new), place as u32, |&other| hash(self.ring[other as usize]));
        true
    }

    /// Remembers a record that was written earlier. Give them oldest first.
    pub fn recall(&mut self, record: &Record<'_>) {
        if let (Kind::Event, Some(Ok(digest))) = (record.kind, record.digest.map(Digest::try_from))
            && record.has_own_id()
        {
            self.insert(record.id, digest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_exactly_the_latest_events() {
        let mut window = Window::new(100);
        let mut insert = |number: u64| window.insert("id", number.to_le_bytes());
        assert!((0..250).all(&mut insert));
        assert!(!(150..250).any(&mut insert));
        assert!(insert(149));
        assert!(window.insert("other id", 200u64.to_le_bytes()));
    }
}
