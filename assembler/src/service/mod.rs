//! The assembler service: a machine that decides, and a driver that does what it says.

mod driver;
mod keys;
mod machine;
mod protocol;
mod trail;

use sealtrail_kafka::{Connection, Kafka, Member};
use sealtrail_keys::LiveKeyring;
use sealtrail_service::{Health, Now};

pub use self::driver::Driver;
pub use self::protocol::{Sizes, Stall};
pub use self::trail::Trail;

const ROLE: &str = "assembler";

/// Assembles the trails until told to stop. It waits out every failure.
pub fn run(kafka: &Kafka, keyring: &LiveKeyring, trails: &[Trail], health: &Health) {
    health.keep_trying(|| {
        let topics = trails.iter().map(|trail| trail.topic.clone()).collect();
        let member = Member::join(kafka, ROLE, topics)?;
        let (broker, sizes) = (Connection::new(kafka, &member)?, Sizes::for_trails(trails));
        let mut driver = Driver::new(broker, keyring, trails, sizes, Now::read())?;
        Ok::<_, Stall>(health.take_turns(|now| driver.step(now), || member.check())?)
    });
}
