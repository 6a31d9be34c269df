//! Adds the segments that are not anchored yet. One conditional PUT commits a round, so a run may be
//! killed, or race another.

use std::sync::Arc;

use jiff::civil::Date;
use jiff::{SignedDuration, Timestamp};
use sealtrail_evidence::anchor::{Entry, ORIGIN, Round, Statement};
use sealtrail_evidence::note::Trust;
use sealtrail_evidence::summary::{Link, LockMode, Seal};
use sealtrail_schemas::names::{self, SegmentKey};
use sealtrail_storage::chain::{read_seal, unless_unreadable};
use sealtrail_storage::identity::OwnKeys;
use sealtrail_storage::listing::{self, Listed};
use sealtrail_storage::store::{Lock, Store, StoreError};
use sealtrail_storage::{ArchiveError, census, end, parallel};

use crate::Log;

/// More than this many make another round.
const ENTRIES_A_ROUND: usize = 4096;
/// After this long a round is made even of nothing, to show that nothing has been dropped since.
const HEARTBEAT: SignedDuration = SignedDuration::from_mins(55);
/// A lock that would end sooner may be over before the round's answers are stored.
const SHORTEST_LOCK: SignedDuration = SignedDuration::from_hours(2);
/// Up to this many days are listed one by one, and not looked for.
const FEW_DAYS: i32 = 4;

/// When a run makes a round.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    /// If there is something new, or the last is old.
    AsNeeded,
    /// In any case.
    Now,
    /// In any case, and under a new origin.
    NewOrigin,
}

/// What a run works with.
pub struct Anchorer<'a> {
    /// The archive.
    pub store: &'a dyn Store,
    /// Its keys.
    pub keys: &'a OwnKeys,
    /// The lock that rounds get.
    pub lock: LockMode,
    /// The time.
    pub clock: &'a dyn Fn() -> Timestamp,
    /// Is told how many segments have been added.
    pub on_progress: &'a dyn Fn(u64),
}

/// What a run has done.
#[derive(Default)]
pub struct Anchored {
    /// The last round. There is none while the archive has no segments.
    pub round: Option<Arc<Round>>,
    /// How many segments it added.
    pub segments: u64,
    /// The chains that could not be read, or that lack what is anchored.
    pub doubts: Vec<ArchiveError>,
}

/// The lock of a round and its answers.
pub(crate) fn lock_of(statement: &Statement) -> Lock {
    Lock { mode: statement.lock, until: statement.retain_until }
}

/// Why a try has ended early.
enum Stop {
    /// Another run has added a round.
    Rival,
    Failed(ArchiveError),
}

impl<E: Into<ArchiveError>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// One try, from the round that was the last when it began.
struct Try<'a> {
    job: &'a Anchorer<'a>,
    trust: &'a Trust,
    log: Log<'a>,
    done: &'a mut Anchored,
    /// What the next round must be, even if it has nothing new.
    occasion: &'a mut Occasion,
    waiting: Vec<Entry>,
}

impl Anchorer<'_> {
    /// Anchors every chain as far as it goes now.
    pub fn run(&self, mut occasion: Occasion) -> Result<Anchored, ArchiveError> {
        let (trust, mut done) = (&self.keys.trust()?, Anchored::default());
        loop {
            let log = Log::new(self.store, trust);
            (done.round, done.doubts) = (log.newest()?, Vec::new());
            let (done_so_far, occasion, waiting) = (&mut done, &mut occasion, Vec::new());
            match (Try { job: self, trust, log, done: done_so_far, occasion, waiting }).run() {
                Ok(()) => return Ok(done),
                Err(Stop::Rival) => {}
                Err(Stop::Failed(error)) => return Err(error),
            }
        }
    }
}

impl Try<'_> {
    fn run(mut self) -> Result<(), Stop> {
        let (store, trust) = (self.job.store, self.trust);
        for trail in store.folders("")?.iter().filter(|name| names::is_trail_name(name)) {
            let chains = census::openings(store, trail)?;
            let end_of = |&(chain, _): &_| unless_unreadable(end::find(store, trust, trail, chain));
            for (end, (chain, _)) in
                parallel::map(&chains, store.width(), end_of)?.into_iter().zip(&chains)
            {
                let anchored = self.done.round.as_ref().and_then(|it| it.head(trail, *chain));
                match end.map(|end| end.head) {
                    Ok(Some(head)) => self.add_chain(anchored, &head)?,
                    // A chain that has rested for long enough to go cold has nothing new.
                    Err(ArchiveError::Store(StoreError::Cold(_))) if anchored.is_some() => {}
                    Ok(None) => {}
                    Err(error) => self.done.doubts.push(error),
                }
            }
        }
        let is_due = match &self.done.round {
            Some(last) => {
                *self.occasion != Occasion::AsNeeded
                    || (self.job.clock)().duration_since(last.statement.at) >= HEARTBEAT
                    || self.log.slot(last.number() + 1)?.is_some()
            }
            None => false,
        };
        if is_due || !self.waiting.is_empty() { self.commit() } else { Ok(()) }
    }

    /// Adds a chain's segments from after the anchored one up to its head.
    fn add_chain(&mut self, anchored: Option<Link>, head: &Seal) -> Result<(), Stop> {
        let (store, trust, trail, last) =
            (self.job.store, self.trust, &*head.summary.trail, head.summary.key);
        if let Some(anchored) = anchored.filter(|it| it.key.sequence >= last.sequence) {
            if anchored == head.link() {
                return Ok(());
            }
            // The earlier leaves stay, and show it. What the chain gains from now on is still anchored.
            let problem = "it is anchored, and its chain has been cut off or rewritten";
            self.done.doubts.push(ArchiveError::damaged(&anchored.key.path(trail), problem));
            return self.add(Entry::of(head));
        }
        let mut next = anchored.map_or(0, |it| it.key.sequence + 1);
        let mut days = Days { store, trail, last: last.date, listed: None };
        let mut day = Some(anchored.map_or(SegmentKey::first(last.chain), |it| it.key).date);
        while let Some(today) = day.filter(|_| next < last.sequence) {
            let mut listed = listing::of_day(store, trail, last.chain, today)?;
            listed.retain(|it| (next..last.sequence).contains(&it.key.sequence));
            let read = |it: &Listed| match read_seal(store, &it.object, trust) {
                Ok(seal) => Ok(Some((Entry::of(&seal), seal.summary.next.date))),
                // It may have expired since it was listed.
                Err(error) if store.find(&it.object.path)?.is_some() => {
                    unless_unreadable(Err(error)).map(Result::ok)
                }
                Err(_) => Ok(None),
            };
            let mut stated = today;
            for (entry, date) in parallel::map(&listed, store.width(), read)?.into_iter().flatten()
            {
                (next, stated) = (entry.link.key.sequence + 1, date);
                self.add(entry)?;
            }
            day = if stated > today { Some(stated) } else { days.after(today)? };
        }
        self.add(Entry::of(head))
    }

    fn add(&mut self, entry: Entry) -> Result<(), Stop> {
        self.waiting.push(entry);
        if self.waiting.len() == ENTRIES_A_ROUND { self.commit() } else { Ok(()) }
    }

    /// Stores what waits as the next round.
    fn commit(&mut self) -> Result<(), Stop> {
        let (store, last) = (self.job.store, self.done.round.clone());
        let origin = match last.as_ref().filter(|_| *self.occasion != Occasion::NewOrigin) {
            Some(last) => last.checkpoint.origin.clone(),
            None => format!("{ORIGIN}{}", &sealtrail_keys::random_token()?[..32]),
        };
        let before = last.as_ref().map(|last| last.tree.clone()).unwrap_or_default();
        let (mut statement, signer) = (self.statement(last.as_deref()), self.job.keys.signer()?);
        loop {
            let (number, path) = (statement.round, Log::path(statement.round));
            let text = Round::write(&origin, &before, &self.waiting, &statement, &signer);
            let ours = Round::open(number, text.as_bytes(), self.trust)
                .map_err(|error| ArchiveError::Encoding(error.to_string()))?;
            // Whatever the answer is, only reading shows whose object lies there.
            let created = match store.find(&path)? {
                Some(_) => Ok(()),
                None => store.create(&path, text.into(), None, lock_of(&statement)),
            };
            let Some(slot) = self.log.slot(number)? else {
                created?;
                return Err(
                    StoreError::Failed(format!("{path} was stored, and is not there")).into()
                );
            };
            match self.log.open(&slot)? {
                Ok(round) if round.note == ours.note => {
                    self.done.segments += self.waiting.drain(..).count() as u64;
                    (self.done.round, *self.occasion) = (Some(Arc::new(round)), Occasion::AsNeeded);
                    (self.job.on_progress)(self.done.segments);
                    return Ok(());
                }
                Ok(_) => return Err(Stop::Rival),
                // Junk under a lock would stop the log for good. Every run steps aside the same way.
                Err(_) => statement.round += 1,
            }
        }
    }

    fn statement(&self, last: Option<&Round>) -> Statement {
        let (at, last) = ((self.job.clock)(), last.map(|last| &last.statement));
        let mut heads = last.map(|last| last.heads.clone()).unwrap_or_default();
        let mut retain_until = last.map_or(Timestamp::UNIX_EPOCH, |last| last.retain_until);
        for entry in &self.waiting {
            entry.become_head(&mut heads);
            let until = Timestamp::from_second(entry.retain_until as i64).unwrap_or(Timestamp::MAX);
            retain_until = retain_until.max(until);
        }
        let is_worth_locking = retain_until.duration_since(at) > SHORTEST_LOCK;
        Statement {
            round: last.map_or(0, |last| last.round + 1),
            previous: last.map(|last| last.round),
            at,
            lock: if is_worth_locking { self.job.lock } else { LockMode::None },
            retain_until,
            heads,
        }
    }
}

/// The days up to a head's that a chain may have written under.
struct Days<'a> {
    store: &'a dyn Store,
    trail: &'a str,
    last: Date,
    listed: Option<Vec<Date>>,
}

impl Days<'_> {
    fn after(&mut self, day: Date) -> Result<Option<Date>, StoreError> {
        if (self.last - day).get_days() <= FEW_DAYS {
            return Ok(day.tomorrow().ok().filter(|next| *next <= self.last));
        }
        let listed = match self.listed.take() {
            Some(listed) => listed,
            None => listing::days(self.store, self.trail)?,
        };
        Ok(self
            .listed
            .insert(listed)
            .iter()
            .copied()
            .find(|next| *next > day && *next <= self.last))
    }
}
