//! Runs replicas of both services, one action at a time, against a model of Kafka and a store that
//! fails. `SEED=17 cargo test --test simulation` repeats one schedule.

#![allow(clippy::unwrap_used, reason = "a failed step is a failed test")]

mod client;
mod cluster;
mod ledger;
mod store;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};
use sealtrail_archiver::{self as archiver, Archiving, Source};
use sealtrail_assembler::{self as assembler, Sizes, Trail};
use sealtrail_evidence::summary::LockMode;
use sealtrail_keys::{Keyring, LiveKeyring};
use sealtrail_profile::Profile;
use sealtrail_service::{Health, Now};
use sealtrail_storage::Policy;
use sealtrail_storage::store::Store;

use crate::client::Client;
use crate::cluster::{Cluster, Content, Entry, Outage, PARTITIONS};
use crate::ledger::Sent;
use crate::store::Flaky;

const SCHEDULES: u64 = 2400;
const STEPS: usize = 200;
const TRAIL: &str = "simulated";
const RAW: &str = "audit.raw.simulated";
const CANONICAL: &str = "audit.canonical.simulated";

/// What no schedule changes.
struct Setting {
    keyring: LiveKeyring,
    trails: [Trail; 1],
    policies: [Arc<Policy>; 1],
    sources: [Source; 1],
    health: Health,
}

/// What a schedule does to Kafka's logs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Weather {
    Fair,
    /// It deletes topics and unread messages.
    Destructive,
    /// It truncates logs, and fails over and back, with and without a mirror.
    Moving,
}

/// A process of either role.
struct Replica<D> {
    client: u32,
    driver: D,
}

struct World<'a> {
    setting: &'a Setting,
    job: Archiving<'a>,
    dice: Rng,
    now: Now,
    cluster: Rc<RefCell<Cluster>>,
    assemblers: [Option<Replica<assembler::Driver<'a, Client>>>; 2],
    archivers: [Option<Replica<archiver::Driver<'a, Client>>>; 2],
    clients: u32,
    events: usize,
    sent: [ledger::Partition; PARTITIONS],
    weather: Weather,
    lost_canonical: bool,
}

impl World<'_> {
    fn pass(&mut self, time: Duration) {
        self.now = Now { wall: self.now.wall + time, steady: self.now.steady + time };
        self.cluster.borrow_mut().now = self.now.steady;
    }

    fn publish(&mut self, partition: u32) {
        let (mut cluster, ledger) = (self.cluster.borrow_mut(), &mut self.sent[partition as usize]);
        let entries = &mut cluster.log(RAW, partition).entries;
        let earlier: Vec<_> = ledger.sent.values().collect();
        self.events += 1;
        let sent = match (self.dice.u8(..10), self.dice.choice(earlier)) {
            (0, _) => return entries.push(Entry::Void),
            (1, _) => Sent::Junk,
            (2 | 3, Some(&Sent::Event(event))) if self.weather != Weather::Moving => {
                Sent::Repeat(event)
            }
            _ => Sent::Event(self.events),
        };
        let message = match sent {
            Sent::Junk => format!("{{\"S3CR3T{}", self.events),
            Sent::Event(event) | Sent::Repeat(event) => {
                let has_id = self.weather != Weather::Moving || self.dice.bool();
                let id = if has_id { format!(r#""id":"e{event}","#) } else { String::new() };
                format!(
                    r#"{{{id}"timeStamp":"2024-01-01T00:00:00Z","correlationID":"c{event}",
                    "agentID":{{"id":"a"}},"actionData":{{"action":"x"}},"secure":{{"pin":"S3CR3T"}}}}"#
                )
            }
        };
        ledger.sent.insert(entries.len() as u64, sent);
        let content = Content { key: Vec::new(), bytes: message.into(), arrived: self.now.wall };
        entries.push(Entry::Committed(content.into()));
    }

    /// Repeats a canonical message, perhaps with a bit flipped.
    fn meddle(&mut self, partition: u32) {
        let mut cluster = self.cluster.borrow_mut();
        let entries = &mut cluster.log(CANONICAL, partition).entries;
        if let Some(Entry::Committed(message)) = self.dice.choice(&*entries) {
            let (mut bytes, place) =
                (message.bytes.clone(), self.dice.usize(..message.bytes.len()));
            bytes[place] ^= u8::from(self.dice.bool()) << self.dice.u8(..8);
            let again = Content { key: message.key.clone(), bytes, arrived: message.arrived };
            entries.push(Entry::Committed(again.into()));
        }
    }

    fn shift(&mut self, partition: u32) {
        let mut cluster = self.cluster.borrow_mut();
        cluster.settle(1..=self.clients);
        match self.dice.u8(..9) {
            0 | 1 => cluster.truncate(RAW, partition, false),
            2 => cluster.truncate(CANONICAL, partition, true),
            3 => {
                cluster.truncate(RAW, partition, false);
                cluster.truncate(CANONICAL, partition, true);
            }
            4 => cluster.fail_over(&[]),
            5 => cluster.fail_over(&[RAW]),
            6 => cluster.fail_over(&[RAW, CANONICAL]),
            _ => cluster.fail_back(),
        }
    }

    fn destroy(&mut self, partition: u32) {
        let mut cluster = self.cluster.borrow_mut();
        match self.dice.u8(..3) {
            0 => {
                cluster.make(RAW);
                self.sent = Default::default();
            }
            1 => {
                cluster.make(CANONICAL);
                self.lost_canonical = true;
            }
            _ => {
                let log = cluster.log(RAW, partition);
                log.start = self.dice.usize(log.start..=log.entries.len());
                self.sent[partition as usize].deleted = log.start as u64;
            }
        }
    }

    fn join(&mut self, topic: &str, partition: u32) -> Client {
        self.clients += 1;
        self.cluster.borrow_mut().assign(topic, partition, self.clients);
        Client::new(&self.cluster, self.clients, topic)
    }

    /// Lets an assembler take some actions. One that is not running is started.
    fn assemble(&mut self, which: usize, actions: usize) {
        if self.assemblers[which].is_none() {
            let (client, Setting { keyring, trails, .. }) =
                (self.join(RAW, which as u32), self.setting);
            let [slice, batch, transaction] = [(); 3].map(|()| self.dice.usize(1..1500));
            let sizes = Sizes { slice, batch, transaction, recall: self.dice.u64(2..40) };
            let driver = assembler::Driver::new(client, keyring, trails, sizes, self.now).unwrap();
            self.assemblers[which] = Some(Replica { client: self.clients, driver });
        }
        let replica = self.assemblers[which].as_mut().unwrap();
        (0..actions).for_each(|_| drop(replica.driver.step(self.now)));
    }

    /// The same for an archiver. The second one's clock is ahead.
    fn archive(&mut self, which: usize, actions: usize) {
        let wall = self.now.wall + SignedDuration::from_hours(5 * which as i64);
        let now = Now { wall, ..self.now };
        if self.archivers[which].is_none() {
            let driver = archiver::Driver::new(self.join(CANONICAL, which as u32), self.job, now);
            self.archivers[which] =
                driver.ok().map(|driver| Replica { client: self.clients, driver });
        }
        if let Some(replica) = &mut self.archivers[which] {
            (0..actions).for_each(|_| drop(replica.driver.step(now)));
        }
    }

    fn rebalance(&mut self, which: usize, partition: u32, topic: &str) {
        let client = match topic {
            RAW => self.assemblers[which].as_ref().map(|replica| replica.client),
            _ => self.archivers[which].as_ref().map(|replica| replica.client),
        };
        client.into_iter().for_each(|it| self.cluster.borrow_mut().assign(topic, partition, it));
    }

    fn step(&mut self) {
        let (which, partition) = (self.dice.usize(..2), self.dice.u32(..PARTITIONS as u32));
        let actions = self.dice.usize(1..12);
        match self.dice.u8(..200) {
            0..50 => self.publish(partition),
            50..110 => self.assemble(which, actions),
            110..160 => self.archive(which, actions),
            160..165 => self.rebalance(which, partition, RAW),
            165..169 => self.rebalance(which, partition, CANONICAL),
            169..171 => self.assemblers[which] = None,
            171..173 => self.archivers[which] = None,
            173..176 => self.cluster.borrow_mut().settle(1..=self.clients),
            176..180 if self.weather != Weather::Moving => self.meddle(partition),
            180..184 if self.weather == Weather::Destructive => self.destroy(partition),
            178..184 if self.weather == Weather::Moving => self.shift(partition),
            184..191 => self.pass(Duration::from_secs(4)),
            191..195 => self.pass(Duration::from_secs(90)),
            195 => self.pass(Duration::from_secs(20 * 3600)),
            _ => self.pass(Duration::from_millis(60)),
        }
    }

    /// Lets the faults end, and the first replica of each role finish the work with what it believes.
    fn settle(&mut self) {
        self.cluster.borrow_mut().is_troubled = false;
        self.cluster.borrow_mut().settle(1..=self.clients);
        self.assemble(0, 0);
        self.archive(0, 0);
        for partition in 0..PARTITIONS as u32 {
            self.rebalance(0, partition, RAW);
            self.rebalance(0, partition, CANONICAL);
        }
        for _ in 0..4 {
            self.pass(Duration::from_secs(600));
            self.assemble(0, 200);
            self.archive(0, 300);
        }
    }

    /// Whether the assembler and the archiver say that they are ready, after a minute's work.
    fn readiness(&mut self) -> [bool; 2] {
        let mut is_ready = [true; 2];
        for _ in 0..6 {
            self.pass(Duration::from_secs(15));
            let (assembler, archiver) =
                (self.assemblers[0].as_mut().unwrap(), self.archivers[0].as_mut().unwrap());
            for _ in 0..40 {
                assembler
                    .driver
                    .step(self.now)
                    .inspect(|turn| is_ready[0] = matches!(turn, Ok(None)));
                archiver
                    .driver
                    .step(self.now)
                    .inspect(|turn| is_ready[1] = matches!(turn, Ok(None)));
            }
        }
        is_ready
    }

    /// A service that owes something and gets nowhere must say so, and then recover by itself.
    fn suffer_outage(&mut self) {
        use Outage::*;
        let outage = self.dice.choice([Silence, Group, Reading, Writing, NoIds]).unwrap();
        for is_assembled in [true, false] {
            (0..8).for_each(|_| self.publish(0));
            self.assemble(0, if is_assembled { 200 } else { 0 });
        }
        self.cluster.borrow_mut().outage = Some(outage);
        assert_eq!(self.readiness(), [false, outage == Writing], "{outage:?}");
        self.cluster.borrow_mut().outage = None;
        self.settle();
        assert_eq!(self.readiness(), [true; 2], "after {outage:?}");
    }

    fn close(&mut self) {
        self.archivers[0].take().unwrap().driver.close(|| self.now).unwrap();
    }
}

fn simulate(setting: &Setting, seed: u64, play: impl FnOnce(&mut World<'_>)) {
    let mut dice = Rng::with_seed(seed);
    let wall = Timestamp::from_second(1_750_000_000 + dice.i64(0..86_400)).unwrap();
    let now = Now { wall, steady: Instant::now() };
    let (flaky, mut cluster) = (Arc::new(Flaky::default()), Cluster::new(dice.fork(), now.steady));
    *flaky.dice.lock().unwrap() = Some(dice.fork());
    [RAW, CANONICAL].into_iter().for_each(|topic| cluster.make(topic));
    let Setting { keyring, policies, sources, health, .. } = setting;
    let mut world = World {
        job: Archiving { store: &*flaky, keyring, policies, sources, memory: 1 << 20, health },
        cluster: Rc::new(RefCell::new(cluster)),
        assemblers: [None, None],
        archivers: [None, None],
        clients: 0,
        events: 0,
        sent: Default::default(),
        weather: [Weather::Fair, Weather::Destructive, Weather::Moving][seed as usize % 3],
        lost_canonical: false,
        setting,
        dice,
        now,
    };
    play(&mut world);
    *flaky.dice.lock().unwrap() = None;
    world.settle();
    if seed.is_multiple_of(10) {
        world.suffer_outage();
    }
    world.close();

    let (store, trust): (Arc<dyn Store>, _) = (flaky.clone(), keyring.current().trust().unwrap());
    let raw = world.cluster.borrow().topics[RAW].id;
    for (number, partition) in (0..).zip(&world.sent) {
        match world.weather {
            Weather::Moving => ledger::check_events(
                &store,
                &trust,
                number,
                world.cluster.borrow_mut().log(RAW, number),
            ),
            _ => partition.check(&store, &trust, number, raw, world.lost_canonical),
        }
    }
}

fn setting(folder: &std::path::Path) -> Setting {
    let profile = Arc::new(Profile::parse(Profile::built_in("mule").unwrap()).unwrap());
    Setting {
        keyring: LiveKeyring::new(Keyring::create(folder).unwrap()),
        policies: [Arc::new(Policy {
            trail: TRAIL.into(),
            lock: LockMode::None,
            retention: profile.retention("1y".parse().unwrap()),
            max_age: SignedDuration::from_secs(60),
            max_size: 1 << 20,
        })],
        trails: [Trail {
            topic: sealtrail_schemas::names::raw_topic(TRAIL),
            entrance: Default::default(),
            name: TRAIL.into(),
            window: 1000,
            vault: None,
            erase_delay: Duration::ZERO,
            alarms: Vec::new(),
            profile,
        }],
        sources: [Source { retention: Duration::from_secs(30 * 86_400), ..Source::default() }],
        health: Health::new("archiver", Arc::default()),
    }
}

#[test]
fn no_schedule_loses_doubles_or_leaks_an_event() {
    let folder = tempfile::tempdir().unwrap();
    let setting = setting(folder.path());
    let chosen = std::env::var("SEED").ok().map(|seed| seed.parse().unwrap());
    for seed in chosen.map_or(0..SCHEDULES, |seed| seed..seed + 1) {
        let play = |world: &mut World<'_>| (0..STEPS).for_each(|_| world.step());
        let run = std::panic::AssertUnwindSafe(|| simulate(&setting, seed, play));
        assert!(std::panic::catch_unwind(run).is_ok(), "repeat it with SEED={seed}");
    }
}

#[test]
fn a_log_that_went_back_is_noticed_though_only_markers_follow_its_new_events() {
    let folder = tempfile::tempdir().unwrap();
    simulate(&setting(folder.path()), 2, |world| {
        (0..12).for_each(|_| world.publish(0));
        world.settle();
        world.cluster.borrow_mut().log(RAW, 0).entries.clear();
        (0..4).for_each(|_| world.publish(0));
        let mut cluster = world.cluster.borrow_mut();
        cluster.log(RAW, 0).entries.resize(14, Entry::Void);
        cluster.restarts += 1;
    });
}
