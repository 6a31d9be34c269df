//! Which partition a message goes to. A repeat must reach the same one, whose duplicate window then holds it.

use sealtrail_profile::{Intake, Profile};

/// How a message finds its partition.
#[derive(Clone, Copy)]
pub(crate) enum Route {
    /// By its key, which is a hash of its event.
    Key([u8; 8]),
    /// By this number, modulo the partitions. It has no key, as that would confirm a guess at a sealed event.
    Number(u32),
}

impl Route {
    /// One partition for all events of a subject, if this event has one. It has no key either.
    pub fn by_subject(event: &[u8], profile: &Profile) -> Option<Self> {
        let subjects = Intake::default().subjects(profile, event);
        Some(Self::of(subjects.first()?.as_bytes(), true))
    }

    /// Both ways lead an event to the same partition, so sealing can be turned on between two tries.
    pub fn of(event: &[u8], is_sealed: bool) -> Self {
        let key = xxhash_rust::xxh3::xxh3_64(event).to_be_bytes();
        if is_sealed { Self::Number(murmur2(key) & 0x7FFF_FFFF) } else { Self::Key(key) }
    }
}

/// The hash of Kafka's partitioner, for a key of this one length.
fn murmur2(key: [u8; 8]) -> u32 {
    let (seed, mix) = (0x9747_B28C, |value: u32| value.wrapping_mul(0x5BD1_E995));
    let words = key.as_chunks().0.iter().map(|word| mix(u32::from_le_bytes(*word)));
    let hash = words.fold(seed ^ 8, |hash, word| mix(hash) ^ mix(word ^ word >> 24));
    let hash = mix(hash ^ hash >> 13);
    hash ^ hash >> 15
}
