//! One trail in memory, worked by the code that the commands and the services run.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use jiff::{SignedDuration, Timestamp};
use sealtrail_archiver::{CanonicalFollower, Wanted};
use sealtrail_assembler::{Assembler, Input, Partition, TrailKeys};
use sealtrail_custody::{
    Custodian, CustodyError, Pipeline, Reach, Rotation, Whom, prepare_subjects,
};
use sealtrail_evidence::summary::LockMode;
use sealtrail_evidence::verify::Finding;
use sealtrail_import::{Import, Source, Target};
use sealtrail_index::{Indexer, Scope as IndexScope, Sizes};
use sealtrail_keys::{KeyKind, Keyring, MacKeys};
use sealtrail_profile::{Column, Profile};
use sealtrail_reader::query::{Damage, Filter, Order};
use sealtrail_reader::verify::{Heads, Verification, verify};
use sealtrail_reader::{Archive, ReadingKeys, Revealer};
use sealtrail_schemas::canonical::{Canonical, TopicId};
use sealtrail_schemas::names::Chain;
use sealtrail_schemas::record::{Kind, Record};
use sealtrail_schemas::time;
use sealtrail_storage::identity::OwnKeys;
use sealtrail_storage::listing;
use sealtrail_storage::store::{Store, StoreVault};
use sealtrail_storage::{Policy, chain};
use tempfile::TempDir;

use crate::memory::{Fuse, Memory};
use crate::model::{State, rejected_at};
use crate::steps::{RETENTION, Scope};

pub const TRAIL: &str = "cases";
const RAW: TopicId = TopicId([7; 16]);
const PROFILE: &str = r#"
name = "cases"
erasable = true
time.from = "at"
columns = { id = "id", subject = "subject" }
fields = { id = "keep", at = "keep", subject = "pseudonym" }
erase.when.does = "erase"
"#;

/// So small that a few events make several packs, row groups, blocks, parts and commits, and that
/// some segments are pointed to.
pub const SMALL: Sizes = Sizes {
    large: 6000,
    pack_bytes: 4000,
    group_rows: 3,
    block_bytes: 64,
    least_weight: 8,
    step_weight: 150,
    step_segments: 4,
};

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

pub fn name(subject: u8) -> String {
    format!("person-{subject}")
}

/// What no sequence changes.
pub struct Setting {
    /// One keyring as it is after each rotation.
    keyrings: Vec<Arc<Keyring>>,
    /// It rejects an event that does nothing.
    profile: Arc<Profile>,
    mended_profile: Arc<Profile>,
    pub policy: Arc<Policy>,
    _folder: TempDir,
}

impl Setting {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let mut keyrings = vec![Arc::new(Keyring::create(folder.path()).unwrap())];
        for rotations in 0..2 {
            KeyKind::ALL.into_iter().for_each(|kind| _ = keyrings[rotations].rotate(kind).unwrap());
            keyrings.push(Arc::new(Keyring::load(folder.path()).unwrap()));
        }
        let parse = |text: &str| Arc::new(Profile::parse(text).unwrap());
        let profile = parse(&format!("{PROFILE}check = [{{ require = ['does'] }}]"));
        let period = format!("{}s", RETENTION / 1_000_000).parse().unwrap();
        let policy = Arc::new(Policy {
            trail: TRAIL.into(),
            lock: LockMode::None,
            retention: profile.retention(period),
            max_age: SignedDuration::from_secs(60),
            max_size: 1 << 20,
        });
        Self { keyrings, profile, mended_profile: parse(PROFILE), policy, _folder: folder }
    }
}

pub struct World<'a> {
    setting: &'a Setting,
    pub fuse: Arc<Fuse>,
    pub now: i64,
    pub erasable: bool,
    pub memory: Arc<Memory>,
    pub index: Arc<Memory>,
    pub keys: ReadingKeys,
    pub own: OwnKeys,
    rotations: usize,
    raw: Vec<String>,
    /// How many raw messages are assembled.
    assembled: usize,
    canonical: Vec<Vec<u8>>,
    canonical_topic: TopicId,
    /// How many canonical messages are archived.
    archived: usize,
    /// The rows of the segments that have been read, by path.
    bodies: BTreeMap<String, Vec<Vec<u8>>>,
}

impl Pipeline for World<'_> {
    fn underway(
        &self,
        _: &str,
        reach: Reach,
        visit: &mut dyn FnMut(&Record<'_>),
    ) -> Result<(), CustodyError> {
        if reach == Reach::Sent && self.has_backlog() {
            return Err(CustodyError::Refused("some events are not assembled".into()));
        }
        self.unarchived().for_each(|record| visit(&record));
        Ok(())
    }
}

impl<'a> World<'a> {
    pub fn new(setting: &'a Setting, now: i64) -> Self {
        let (fuse, keyring) = (Arc::<Fuse>::default(), setting.keyrings[0].clone());
        let [memory, index] = [(); 2].map(|()| Arc::new(Memory::new(&fuse)));
        let archive = Archive::new(memory.clone(), keyring.trust().unwrap());
        let keys = ReadingKeys {
            archive: Arc::new(archive.with_index(Some(index.clone()))),
            keyring: keyring.clone(),
            vault: Arc::new(StoreVault(Arc::new(Memory::new(&fuse)))),
            erasable: BTreeSet::new(),
            profiles: [(TRAIL.to_owned(), setting.profile.clone())].into(),
            entrances: Default::default(),
            access_trail: "access".into(),
            needs_reason: false,
        };
        Self {
            own: OwnKeys::admit(&*memory, keyring).unwrap(),
            erasable: false,
            rotations: 0,
            raw: Vec::new(),
            assembled: 0,
            canonical: Vec::new(),
            canonical_topic: TopicId([1; 16]),
            archived: 0,
            bodies: BTreeMap::new(),
            setting,
            fuse,
            now,
            memory,
            index,
            keys,
        }
    }

    pub fn clock(&self) -> Timestamp {
        time::timestamp(self.now)
    }

    /// Reads as a new process would, with nothing cached.
    pub fn restart(&mut self) {
        self.keys.archive = Arc::new(self.unindexed().with_index(Some(self.index.clone())));
    }

    /// The archive as a new process sees it that knows of no index.
    pub fn unindexed(&self) -> Archive {
        Archive::new(self.memory.clone(), self.keys.keyring.trust().unwrap())
    }

    pub fn update_index(&self, sizes: Sizes) -> Outcome {
        let (index, now) = (self.keys.archive.index.as_ref().unwrap(), self.clock());
        let (archive, keys, clock) = (&*self.memory, &self.own, &move || now);
        let indexer = Indexer { archive, index, keys, sizes, clock, on_progress: &|_, _| () };
        Ok(indexer.update(TRAIL, IndexScope::New).map(drop)?)
    }

    fn with_profile<T>(
        &self,
        profile: &Arc<Profile>,
        act: impl FnOnce(&Custodian<'_>) -> Outcome<T>,
    ) -> Outcome<T> {
        let (store, now): (Arc<dyn Store>, _) = (self.memory.clone(), self.clock());
        let target = Target {
            store: &store,
            keyring: &self.own,
            vault: self.erasable.then_some(&self.keys.vault),
            policy: &self.setting.policy,
            profile,
            clock: &move || now,
        };
        act(&Custodian {
            target,
            keys: &self.keys,
            pipeline: Some(self),
            who: "clerk",
            reason: "test",
            on_progress: &drop,
        })
    }

    fn act<T>(&self, act: impl FnOnce(&Custodian<'_>) -> Outcome<T>) -> Outcome<T> {
        self.with_profile(&self.setting.profile, act)
    }

    pub fn init(&mut self) -> Outcome {
        self.keys.erasable = self.erasable.then(|| TRAIL.to_owned()).into_iter().collect();
        if self.erasable {
            assert_eq!(prepare_subjects(&self.keys, TRAIL)?, None);
            self.act(|custodian| Ok(custodian.copy_holds()?))?;
        }
        Ok(())
    }

    pub fn import(&self, file: &str) -> Outcome {
        self.act(|custodian| {
            let target = custodian.target;
            let is_erased = &self.keys.erasures(TRAIL);
            let job = Import {
                target,
                index: self.keys.archive.index.as_deref(),
                is_erased,
                holdings: None,
                encoding: None,
                on_problem: &drop,
                on_progress: &drop,
            };
            let text = std::io::Cursor::new(file.to_owned());
            sealtrail_import::import(&job, vec![Source::Stream("file".into(), Box::new(text))])?;
            Ok(target.vault.map(|_| custodian.settle()).transpose().map(drop)?)
        })
    }

    pub fn send(&mut self, message: String) {
        self.raw.push(message);
    }

    pub fn has_backlog(&self) -> bool {
        self.assembled < self.raw.len()
    }

    /// An assembler starts, commits one transaction, and does its upkeep.
    pub fn assemble(&mut self) -> Outcome {
        let (keyring, profile, now) = (&self.keys.keyring, &self.setting.profile, self.now);
        let (macs, mut partition) = (MacKeys::new(keyring, TRAIL)?, Partition::new(0, RAW, 100));
        self.canonical
            .iter()
            .try_for_each(|message| partition.recall(&macs, &[], message).map(drop))?;
        let vault = self.erasable.then_some(&self.keys.vault);
        let mut keys = TrailKeys::draw(keyring, vault, TRAIL, now)?;
        let first = Input { now, erase_delay: Some(0), ..Input::default() }.arrival(None);
        keys.prepare(profile, self.raw[self.assembled..].iter().map(String::as_bytes), &first)?;
        for (message, position) in self.raw.iter().map(String::as_bytes).zip(0..) {
            let input = Input { message, position, now, erase_delay: Some(0), ..Input::default() };
            partition.assemble(&mut Assembler::default(), profile, &mut keys, &macs, input)?;
        }
        let output = partition.take_output(&macs).unwrap_or_default();
        self.canonical.extend(output.messages().map(<[u8]>::to_vec));
        self.assembled = self.raw.len();
        assert!(keys.erase_due([&partition].into_iter(), 0, now)?);
        Ok(())
    }

    pub fn archive(&mut self) -> Outcome {
        let (store, macs, now) = (&*self.memory, MacKeys::new(&self.own, TRAIL)?, self.clock());
        let (writer, _) = chain::open(store, &self.own, &self.setting.policy, Chain::Partition(0))?;
        let mut follower = CanonicalFollower::new(writer, 0, Default::default());
        follower.use_topic(self.canonical_topic, now)?;
        for (message, offset) in self.canonical.iter().zip(0..).skip(follower.resume_at() as usize)
        {
            while follower.take(offset, follower.authenticate(&macs, message)?, now)?.is_some() {
                assert_eq!(chain::commit_all(store, follower.writer())?, chain::Commit::Ours);
                match follower.wanted() {
                    Some(Wanted::List(day)) => {
                        follower.listed(listing::since(store, TRAIL, Chain::Partition(0), day)?)
                    }
                    Some(Wanted::Segment(object)) => {
                        let read = chain::read_whole(store, object, &self.own.trust()?);
                        follower.fetched(chain::unless_damaged(read)?.ok().as_ref())?;
                    }
                    None => {}
                }
            }
        }
        follower.flush(now)?;
        assert_eq!(chain::commit_all(store, follower.writer())?, chain::Commit::Ours);
        self.archived = self.canonical.len();
        Ok(())
    }

    pub fn lose_canonical_topic(&mut self) {
        self.canonical_topic.0[0] += 1;
        (self.canonical, self.assembled, self.archived) = (Vec::new(), 0, 0);
    }

    pub fn rotate(&mut self) -> Outcome {
        let Some(next) = self.setting.keyrings.get(self.rotations + 1) else { return Ok(()) };
        let rotation = Rotation::next(&self.own, &KeyKind::ALL);
        self.act(|custodian| Ok(custodian.record(Rotation::TYPE, rotation)?))?;
        self.own = OwnKeys::admit(&*self.memory, next.clone())?;
        (self.keys.keyring, self.rotations) = (next.clone(), self.rotations + 1);
        self.restart();
        Ok(self.own.register(&*self.memory, |_| true)?)
    }

    pub fn hold(&self, scope: Scope) -> Outcome {
        let (from, to, subject) = match scope {
            Scope::Subject(subject) => (None, None, Some(name(subject))),
            Scope::Past => (None, Some(self.now), None),
            Scope::Future => (Some(self.now), None, None),
        };
        self.act(|custodian| Ok(custodian.place_hold(from, to, subject.as_deref()).map(drop)?))
    }

    pub fn holds(&self) -> Vec<String> {
        let holds = self.act(|custodian| Ok(custodian.holds()?)).unwrap();
        holds.into_iter().map(|placed| placed.hold.name).collect()
    }

    pub fn release(&self, name: &str) -> Outcome {
        self.act(|custodian| {
            match custodian.plan_release(name) {
                Err(CustodyError::Refused(_)) => custodian.catch_up()?,
                release => custodian.release_hold(release?)?,
            };
            Ok(())
        })
    }

    pub fn erase(&self, subject: u8) -> Outcome {
        let subject = name(subject);
        self.act(|custodian| {
            Ok(custodian.erase(&custodian.plan_erasure(&Whom::Subject(&subject))?)?)
        })
    }

    pub fn expire(&self) -> Outcome {
        self.act(|custodian| {
            Ok(custodian.expire(custodian.plan_expiry(self.clock())?).map(drop)?)
        })
    }

    pub fn replay(&self) -> Outcome {
        self.with_profile(&self.setting.mended_profile, |it| Ok(it.replay(false).map(drop)?))
    }

    /// Runs `work` while one of the segments is damaged, in its rows or in its seal.
    pub fn while_damaged<T>(&mut self, choice: usize, work: impl FnOnce(&mut Self) -> T) -> T {
        let segments = self.memory.list(&format!("{TRAIL}/"), "").unwrap();
        let Some(path) = segments.iter().rev().cycle().nth(choice / 2).map(|it| &it.path) else {
            return work(self);
        };
        let original = self.memory.get(path).unwrap().unwrap();
        let mut damaged = original.to_vec();
        match choice % 2 {
            0 => damaged[5] ^= 1,
            _ => damaged.truncate(original.len() / 2),
        }
        let put = |world: &mut Self, content: Bytes| {
            world.memory.objects.lock().unwrap().entry(path.clone()).and_modify(|it| *it = content);
            world.restart();
        };
        put(self, damaged.into());
        let result = work(self);
        put(self, original);
        result
    }

    fn unarchived(&self) -> impl Iterator<Item = Record<'_>> {
        let bodies = self.canonical[self.archived..].iter();
        bodies
            .filter_map(|it| Some(Record::decode(Canonical::decode(it).unwrap().record?).unwrap()))
    }

    /// Every row there is, archived or on its way. It does not go by a search.
    pub fn rows(&mut self) -> BTreeMap<String, State> {
        let mut segments = self.memory.list(&format!("{TRAIL}/"), "").unwrap();
        segments.retain(|object| !object.path.contains("/system-"));
        for object in &segments {
            self.bodies.entry(object.path.clone()).or_insert_with(|| {
                let (trust, mut bodies) = (self.own.trust().unwrap(), Vec::new());
                let segment = chain::read_whole(&*self.memory, object.clone(), &trust).unwrap();
                segment.each_row(|row| bodies.push(row.to_body())).map(|()| bodies).unwrap()
            });
        }
        let archived = segments.iter().flat_map(|object| &self.bodies[&object.path]);
        let records = archived.map(|body| Record::decode(body).unwrap()).chain(self.unarchived());
        let (mut revealer, mut rows) = (Revealer::unrecorded(&self.keys), BTreeMap::new());
        for record in records.filter(|record| record.kind != Kind::System) {
            let opened = revealer.open(TRAIL, &record).unwrap();
            let id = match record.kind {
                Kind::Rejected => rejected_at(record.time_stamp),
                _ => record.id.to_owned(),
            };
            let twin = rows.insert(id, opened.map_or(State::Erased, |_| State::Readable));
            assert_eq!(twin, None, "{} is there twice", record.id);
        }
        rows
    }

    /// The ids of a subject's archived events, and what kept the search from seeing all.
    pub fn search(&self, subject: u8) -> (BTreeSet<String>, Vec<Damage>) {
        let values = vec![(Column::Subject, name(subject))];
        let filter = Filter { kinds: vec![Kind::Event], values, ..Filter::default() };
        let searches = filter.resolve(&[TRAIL.into()], &self.keys).unwrap().searches;
        let mut rows = self.keys.archive.search(searches, Order::OldestFirst).unwrap();
        let mut damage = Vec::new();
        let rows = rows.batch(usize::MAX, &mut damage).unwrap();
        (rows.iter().map(|row| row.record().unwrap().id.to_owned()).collect(), damage)
    }

    /// What `verify` holds against the trail, if it has any segments.
    pub fn problems(&self) -> Vec<Finding> {
        let (trails, since) = (self.keys.archive.trails().unwrap(), Heads::default());
        let job = Verification {
            // No archiver runs between the steps, so its chain is not to be taken for cut off.
            as_of: Timestamp::UNIX_EPOCH,
            ..Verification::new(&trails, &[], &since, self.clock())
        };
        verify(&self.keys.archive, &job).unwrap().report.problems
    }
}
