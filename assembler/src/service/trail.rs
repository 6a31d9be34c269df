//! A trail's settings, as the assembler needs them.

use std::sync::Arc;
use std::time::Duration;

use sealtrail_door::Entrance;
use sealtrail_keys::Vault;
use sealtrail_profile::{AlarmRule, Profile};

/// A trail to assemble.
pub struct Trail {
    /// Its name.
    pub name: String,
    /// Its raw topic.
    pub topic: String,
    /// What it takes from there.
    pub entrance: Entrance,
    /// Its profile.
    pub profile: Arc<Profile>,
    /// How many of each partition's latest records a repeat is compared with.
    pub window: u32,
    /// Where its subject keys are, if it is erasable.
    pub vault: Option<Arc<dyn Vault>>,
    /// How long an erasure that an event asks for waits for earlier events in other partitions.
    pub erase_delay: Duration,
    /// Its alarm rules.
    pub alarms: Vec<AlarmRule>,
}

impl Trail {
    pub(super) fn erase_delay_micros(&self) -> i64 {
        self.erase_delay.as_micros().try_into().unwrap_or(i64::MAX)
    }
}
