//! The first half of an import: files into records.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use jiff::Timestamp;
use sealtrail_archiver::store::Store;
use sealtrail_archiver::{ArchiveError, Policy, chain};
use sealtrail_assembler::{Assembler, Input, Outcome, TrailKeys, Window, check};
use sealtrail_keys::{Digest, KeyError, Keyring, Subjects, Vault};
use sealtrail_schemas::names::Chain;
use sealtrail_schemas::profile::{Profile, Reading};
use sealtrail_schemas::summary::{Counts, FileProgress};

use crate::ledger::{self, Archived, Ledger};
use crate::sink::{self, Batch, Entry};
use crate::{InputError, Item, Items, Source, TextEncoding};

/// How many of the latest imported records a repeat from another file is compared with.
const WINDOW: u32 = 1_000_000;
/// How far into a file its first good event is looked for.
const OPENING_ITEMS: usize = 10_000;
const BATCH_ITEMS: usize = 1024;
const BATCH_BYTES: usize = 512 << 10;
/// Enough to go on assembling while a row group is put together.
const WAITING_BATCHES: usize = 32;

/// A trail, and all that it takes to write to it.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    /// The archive.
    pub store: &'a Arc<dyn Store>,
    /// All kinds of key but the MAC's.
    pub keyring: &'a Keyring,
    /// Where the trail's subject keys are, if it is erasable.
    pub vault: Option<&'a Arc<dyn Vault>>,
    /// The trail and its locks.
    pub policy: &'a Arc<Policy>,
    /// The trail's profile.
    pub profile: &'a Arc<Profile>,
}

/// What an import works with.
pub struct Import<'a> {
    /// Where it writes.
    pub target: Target<'a>,
    /// The encoding of files that do not mark their own.
    pub encoding: Option<TextEncoding>,
    /// Is told of each rejected item and each unreadable file.
    pub on_problem: &'a dyn Fn(InputError),
    /// Is told how many items have been read so far.
    pub on_progress: &'a dyn Fn(u64),
}

/// What one run did.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Report {
    /// The fates of the items that it added.
    pub counts: Counts,
    /// Items that an earlier run had accounted for.
    pub already_imported: u64,
    /// Files that could not be read to their end.
    pub unreadable: u64,
}

/// Why an import stopped. What it had stored stays, and the next run adds the rest.
#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    /// The archive or the keys failed.
    #[error(transparent)]
    Archive(#[from] ArchiveError),
    /// Another writer extended the chain.
    #[error("another import is writing to this trail; run this one again when it has ended")]
    Rival,
}

impl From<KeyError> for ImportError {
    fn from(error: KeyError) -> Self {
        Self::Archive(error.into())
    }
}

/// Archives what the sources hold and the trail's import chain lacks.
pub fn import(job: &Import<'_>, sources: Vec<Source>) -> Result<Report, ImportError> {
    let mut report = Report::default();
    let (mut sources, mut held_over) = (sources.into_iter(), None);
    // A pass ends early at a copy of a file that it has read: the next pass finds that in the archive.
    while held_over.is_some() || sources.len() > 0 {
        let (writer, head) =
            chain::open(&**job.target.store, job.target.keyring, job.target.policy, Chain::Import)?;
        let ledger = Ledger::read(job.target.store, &job.target.keyring.trust()?, head.as_ref())?;
        let window =
            if job.target.profile.has_ids() { ledger.window(WINDOW)? } else { Window::new(1) };
        let keys = TrailKeys::draw(
            job.target.keyring,
            job.target.vault,
            &job.target.policy.trail,
            Timestamp::now().as_microsecond(),
        )?;
        let (batches, received) = sync_channel(WAITING_BATCHES);
        let store = &**job.target.store;
        held_over = std::thread::scope(|scope| {
            let sink = scope.spawn(move || sink::drain(store, writer, received));
            let assembler = Assembler::default();
            let pass = Pass { job, ledger, window, keys, assembler, batches, report: &mut report };
            let read = pass.run(held_over.take(), &mut sources);
            sink.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            read
        })?;
    }
    if let Some(vault) = job.target.vault {
        let subjects = Subjects::new(vault.clone(), job.target.keyring, &job.target.policy.trail)?;
        subjects.erase(&subjects.due(i64::MAX)?)?;
    }
    Ok(report)
}

/// A file whose first items have been read ahead.
struct Opened {
    items: Items,
    ahead: VecDeque<Item>,
    /// What stopped the reading ahead.
    failure: Option<InputError>,
}

impl Opened {
    fn read_ahead(&mut self, count: usize) {
        let (mut item, mut bytes) = (Item::default(), 0);
        while self.ahead.len() < count && bytes < 16 * BATCH_BYTES && self.failure.is_none() {
            match self.items.read(&mut item) {
                Ok(true) => self.ahead.push_back(item.clone()),
                Ok(false) => break,
                Err(error) => self.failure = Some(error),
            }
            bytes += item.text.len();
        }
    }

    fn read(&mut self, item: &mut Item) -> Result<bool, InputError> {
        match self.ahead.pop_front() {
            Some(next) => *item = next,
            None => return self.failure.take().map_or_else(|| self.items.read(item), Err),
        }
        Ok(true)
    }
}

struct Pass<'a> {
    job: &'a Import<'a>,
    ledger: Ledger,
    window: Window,
    keys: TrailKeys,
    assembler: Assembler,
    batches: SyncSender<Batch>,
    report: &'a mut Report,
}

/// A file that is being imported.
struct Current {
    archived: Archived,
    progress: FileProgress,
    /// How many items earlier runs had read.
    read_before: u64,
    batch: Batch,
    now: i64,
}

impl Pass<'_> {
    fn run(
        mut self,
        mut held_over: Option<Opened>,
        sources: &mut impl Iterator<Item = Source>,
    ) -> Result<Option<Opened>, ImportError> {
        let mut seen = HashSet::new();
        while let Some(opened) =
            held_over.take().map(Ok).or_else(|| sources.next().map(|source| self.open(source)))
        {
            let file = match opened {
                Ok(file) => file,
                Err(error) => {
                    self.unreadable(error);
                    continue;
                }
            };
            let (origin, progress) = self.identify(&file);
            if !file.ahead.is_empty() && !seen.insert(origin.clone()) {
                return Ok(Some(file));
            }
            self.take_file(file, origin, progress)?;
        }
        Ok(None)
    }

    fn unreadable(&mut self, error: InputError) {
        self.report.unreadable += 1;
        (self.job.on_problem)(error);
    }

    fn open(&self, source: Source) -> Result<Opened, InputError> {
        let mut file = Opened {
            items: source.open(self.job.encoding, self.job.target.profile)?,
            ahead: VecDeque::new(),
            failure: None,
        };
        file.read_ahead(1);
        if self.ledger.has_bad_starts() || !file.ahead.iter().all(|item| self.is_good(item)) {
            file.read_ahead(OPENING_ITEMS);
        }
        Ok(file)
    }

    fn digest(&self, item: &Item) -> Digest {
        self.keys.digest(item.whole.as_ref().map_or(&item.text, |(_, hash)| &hash.0))
    }

    fn is_good(&self, item: &Item) -> bool {
        !matches!(
            check(self.job.target.profile, &item.text, &mut Reading::default()),
            Outcome::Rejected(_)
        )
    }

    /// Names a file after its first good event. A known file that began badly may have been
    /// mended since, so it is also looked for under the events that follow.
    fn identify(&self, file: &Opened) -> (String, FileProgress) {
        let first_good = file.ahead.iter().position(|item| self.is_good(item)).unwrap_or(0);
        let mut origins: Vec<_> =
            file.ahead.iter().map(|item| ledger::origin(self.digest(item))).collect();
        let known = origins.iter().enumerate().find_map(|(index, origin)| {
            let progress = self
                .ledger
                .progress(origin)
                .filter(|progress| index <= first_good || progress.bad_start)?;
            Some((origin.clone(), progress))
        });
        known.unwrap_or_else(|| {
            let origin =
                if origins.is_empty() { String::new() } else { origins.swap_remove(first_good) };
            (origin, FileProgress { bad_start: first_good > 0, ..FileProgress::default() })
        })
    }

    fn take_file(
        &mut self,
        mut file: Opened,
        origin: String,
        progress: FileProgress,
    ) -> Result<(), ImportError> {
        let mut current = Current {
            archived: self.ledger.take_archived(&origin)?,
            read_before: progress.read,
            batch: Batch { origin, ..Batch::default() },
            now: Timestamp::now().as_microsecond(),
            progress,
        };
        let (mut item, mut index) = (Item::default(), 0);
        loop {
            if self.job.target.vault.is_some() && (index == 0 || file.ahead.is_empty()) {
                file.read_ahead(BATCH_ITEMS);
                // Keys for what is archived already would bring back traces of erased subjects.
                let known = usize::try_from(current.read_before.saturating_sub(index))
                    .unwrap_or(usize::MAX);
                self.keys.prepare(
                    self.job.target.profile,
                    file.ahead.iter().skip(known).map(|item| &item.text[..]),
                )?;
            }
            if !file.read(&mut item).map_err(|error| self.unreadable(error)).unwrap_or(false) {
                break;
            }
            if let Some(Outcome::Rejected(rejection)) =
                self.take_item(&item, index, &mut current)?
            {
                (self.job.on_problem)(item.problem(file.items.name(), &rejection));
            }
            index += 1;
            if index % BATCH_ITEMS as u64 == 0 || current.batch.records.len() >= BATCH_BYTES {
                self.send(&mut current)?;
            }
        }
        self.send(&mut current)
    }

    /// Gives `None` for an item that an earlier run accounted for.
    fn take_item(
        &mut self,
        item: &Item,
        index: u64,
        current: &mut Current,
    ) -> Result<Option<Outcome>, ImportError> {
        let Current { archived, progress, batch, .. } = current;
        let (digest, start) = (self.digest(item), batch.records.len());
        let mut outcome = None;
        let is_new = !archived.take(digest);
        // An item that was rejected before is tried again, as the profile may have been mended.
        let rejected = is_new.then(|| archived.take_rejected(digest)).flatten();
        let untried = match &rejected {
            Some(id) => self.is_good(item) && !self.ledger.is_replayed(id)?,
            None => is_new,
        };
        if untried {
            let input = Input {
                message: &item.text,
                whole: item.whole,
                origin: &batch.origin,
                position: progress.next as i64,
                digest: Some(digest),
                now: current.now,
                traceparent: None,
                replay_of: rejected.as_deref(),
                alarms: &[],
            };
            outcome = Some(self.assembler.assemble(
                self.job.target.profile,
                &mut self.keys,
                &mut self.window,
                &input,
                &mut batch.records,
            )?);
        }
        // Within what was read before, an item with no record of its own was filtered or a repeat.
        let counted_before = index < current.read_before
            && match outcome {
                Some(Outcome::Filtered | Outcome::Duplicate) => true,
                Some(Outcome::Archived) => {
                    self.assembler.had_own_id() && self.ledger.holds_event(digest)?
                }
                _ => false,
            };
        let Some(outcome) = outcome.filter(|_| !counted_before) else {
            batch.records.truncate(start);
            self.report.already_imported += 1;
            return Ok(None);
        };
        (progress.next, progress.read) = (progress.next + 1, progress.read.max(index + 1));
        let mut counts = Counts::default();
        outcome.count(&mut counts);
        self.report.counts += counts;
        batch.entries.push(Entry { end: batch.records.len(), counts, progress: *progress });
        Ok(Some(outcome))
    }

    fn send(&mut self, current: &mut Current) -> Result<(), ImportError> {
        (self.job.on_progress)(self.report.counts.total() + self.report.already_imported);
        current.now = Timestamp::now().as_microsecond();
        if self.keys.is_worn(current.now) {
            self.keys = TrailKeys::draw(
                self.job.target.keyring,
                self.job.target.vault,
                &self.job.target.policy.trail,
                current.now,
            )?;
        }
        if current.batch.entries.is_empty() {
            return Ok(());
        }
        let next = Batch { origin: current.batch.origin.clone(), ..Batch::default() };
        let batch = std::mem::replace(&mut current.batch, next);
        // Empty batches follow a large one, so that the queue is bounded in bytes.
        let padding = (1..batch.records.len() / BATCH_BYTES).map(|_| Batch::default());
        // The sink hangs up only on an error, which is the one that gets reported.
        std::iter::once(batch)
            .chain(padding)
            .try_for_each(|batch| self.batches.send(batch))
            .map_err(|_| ImportError::Rival)
    }
}
