//! The archiver service: a machine that decides, and a driver that does what it says.

mod driver;
mod machine;
mod protocol;
mod tell;

use std::sync::Arc;

use sealtrail_kafka::{Connection, Kafka, Member};
use sealtrail_keys::LiveKeyring;
use sealtrail_schemas::names::canonical_topic;
use sealtrail_service::{Health, Now};
use sealtrail_storage::Policy;
use sealtrail_storage::store::Store;

pub use self::driver::Driver;
pub use self::protocol::Stall;
use crate::Source;

const ROLE: &str = "archiver";

/// What an archiver works with, besides Kafka.
#[derive(Clone, Copy)]
pub struct Archiving<'a> {
    /// Where it writes.
    pub store: &'a dyn Store,
    /// Its signing and MAC keys.
    pub keyring: &'a LiveKeyring,
    /// Its trails.
    pub policies: &'a [Arc<Policy>],
    /// Their raw topics.
    pub sources: &'a [Source],
    /// The bytes that all open segments together may hold.
    pub memory: usize,
    /// Its state, and the order to stop.
    pub health: &'a Health,
}

impl Archiving<'_> {
    fn topics(&self) -> Vec<String> {
        self.policies.iter().map(|policy| canonical_topic(&policy.trail)).collect()
    }
}

/// Archives the trails until told to stop, and then seals what is open. It waits out every failure.
/// Each thread is a member of the group, with its share of the memory.
pub fn run(kafka: &Kafka, job: Archiving<'_>, threads: usize) {
    tell::start(&job);
    let memory = job.memory / threads;
    job.health.side_by_side(threads, |health| serve(kafka, Archiving { memory, health, ..job }));
}

fn serve(kafka: &Kafka, job: Archiving<'_>) {
    job.health.keep_trying(|| {
        let member = Member::join(kafka, ROLE, job.topics())?;
        let mut driver = Driver::new(Connection::new(kafka, &member)?, job, Now::read())?;
        job.health.take_turns(|now| driver.step(now), || member.check())?;
        if let Err(stall) = driver.close(Now::read) {
            tracing::warn!(
                "an open segment was not stored, and the next archiver will read its messages again: {stall}"
            );
        }
        Ok::<_, Stall>(())
    });
}
