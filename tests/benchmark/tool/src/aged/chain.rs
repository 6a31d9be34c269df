//! One chain as the assembler and the archiver would fill it, without Kafka between them.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use sealtrail_assembler::{Assembler, Input, Outcome, TrailKeys, Window};
use sealtrail_evidence::summary::LockMode;
use sealtrail_keys::{Shelf, Vault};
use sealtrail_profile::Profile;
use sealtrail_schemas::canonical::{Stamp, TopicId};
use sealtrail_schemas::names::Chain;
use sealtrail_schemas::record::{self, Record};
use sealtrail_storage::chain::{self, Commit};
use sealtrail_storage::dossier::{self, Entry};
use sealtrail_storage::identity::OwnKeys;
use sealtrail_storage::store::Store;
use sealtrail_storage::{Policy, Writer, census};

use super::logins::Event;
use super::store::CALLS;
use super::{PARTITIONS, Tally};
use crate::Result;

const RAW_TOPIC: TopicId = TopicId(*b"raw\0\0\0\0\0 made up");
const CANONICAL_TOPIC: TopicId = TopicId(*b"canonical topic.");
const ERASE_DELAY_MICROS: i64 = 60_000_000;
/// The id of one row in so many is noted. It is prime, so that they are of every type.
const ID_STRIDE: u64 = 100_003;

pub struct Trail<'a> {
    store: &'a dyn Store,
    keys: &'a OwnKeys,
    vault: Option<Arc<dyn Vault>>,
    profile: Profile,
    policy: Arc<Policy>,
}

impl<'a> Trail<'a> {
    pub fn new(
        store: &'a dyn Store,
        keys: &'a OwnKeys,
        vault: &Arc<dyn Vault>,
        name: &str,
        profile: &str,
    ) -> Result<Self> {
        let text = Profile::built_in(profile).ok_or("there is no such profile")?;
        let profile = Profile::parse(text).map_err(|error| error.to_string())?;
        let policy = Arc::new(Policy {
            trail: name.to_owned(),
            lock: LockMode::None,
            retention: profile.retention("15y".parse()?),
            max_age: SignedDuration::from_hours(24),
            max_size: 128 << 20,
        });
        dossier::add_profile(store, keys, name, &profile)?;
        if profile.erasable() {
            Entry::Erasable.add(store, keys, name, "")?;
            let shelf = Shelf::new(vault.clone(), name);
            if !shelf.is_set_up()? {
                shelf.start_epoch()?;
                shelf.set_holds_copied(0)?;
            }
        }
        Ok(Self { store, keys, vault: profile.erasable().then(|| vault.clone()), profile, policy })
    }

    /// Opens a chain after its head. A new one gets the empty segment that opens it.
    pub fn open(&self, chain: Chain, now: Timestamp) -> Result<Filler<'_>> {
        let (mut writer, head) = chain::open(self.store, self.keys, &self.policy, chain)?;
        let origin = match chain {
            Chain::Partition(number) => {
                writer.partitions = PARTITIONS;
                (writer.raw.topic, writer.canonical.topic) = (RAW_TOPIC, CANONICAL_TOPIC);
                RAW_TOPIC.origin(number)
            }
            _ => "direct".to_owned(),
        };
        let mut filler = Filler {
            trail: self,
            writer,
            origin,
            keys: None,
            assembler: Assembler::default(),
            window: Window::new(1000),
            body: Vec::new(),
            tally: Tally::default(),
        };
        if head.is_none() {
            filler.cut(now)?;
            census::update(self.store, self.keys, &self.policy, now)?;
        }
        Ok(filler)
    }
}

pub struct Filler<'a> {
    trail: &'a Trail<'a>,
    writer: Writer,
    origin: String,
    keys: Option<TrailKeys>,
    assembler: Assembler,
    window: Window,
    body: Vec<u8>,
    pub tally: Tally,
}

impl Filler<'_> {
    pub fn add(&mut self, event: Event, now: Timestamp) -> Result {
        let (Trail { profile, policy, vault, .. }, micros) = (self.trail, now.as_microsecond());
        let keys = match self.keys.take().filter(|keys| !keys.is_worn(micros)) {
            Some(keys) => keys,
            None => TrailKeys::draw(self.trail.keys, vault.as_ref(), &policy.trail, micros)?,
        };
        let keys = self.keys.insert(keys);
        let (position, is_streamed) = (self.writer.rows(), self.writer.chain() != Chain::Import);
        let input = Input {
            message: event.text.as_bytes(),
            origin: &self.origin,
            position: position as i64,
            now: micros,
            erase_delay: is_streamed.then_some(ERASE_DELAY_MICROS),
            ..Input::default()
        };
        keys.prepare(profile, [input.message].into_iter(), &input.arrival(None))?;
        self.body.clear();
        match self.assembler.assemble(profile, keys, &mut self.window, &input, &mut self.body)? {
            Outcome::Archived => {}
            other => return Err(format!("{other:?}: {}", event.text).into()),
        }
        let (record, leaf) = (Record::decode(&self.body)?, record::leaf_hash(&self.body));
        self.writer.make_room(micros, now)?;
        self.writer.append(&record, leaf, now)?;
        if is_streamed {
            let Writer { raw, canonical, .. } = &mut self.writer;
            (raw.to, canonical.to, canonical.resume) = (position + 1, position + 1, position + 1);
            canonical.last = Stamp::of(&leaf.0);
        }
        if position % ID_STRIDE == 3 {
            self.tally.ids.push(record.id.to_owned());
        }
        self.tally.note(event);
        Ok(())
    }

    /// Seals the open segment, and stores it.
    pub fn cut(&mut self, now: Timestamp) -> Result {
        self.writer.seal(now)?;
        CALLS.take();
        if chain::commit_all(self.trail.store, &mut self.writer)? == Commit::Rival {
            return Err("something else writes to this archive".into());
        }
        self.tally.add_calls(CALLS.take());
        Ok(())
    }
}
