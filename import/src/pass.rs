//! One pass over some files: which of them the archive knows, and what becomes of each item.

use std::collections::VecDeque;
use std::sync::mpsc::SyncSender;

use sealtrail_assembler::{Assembler, Input, Outcome, TrailKeys, Window, check, read};
use sealtrail_evidence::summary::FileProgress;
use sealtrail_keys::Digest;
use sealtrail_profile::{Intake, NoKeys, Reading};
use sealtrail_schemas::counts::Counts;

use crate::archived::Archived;
use crate::drafts::{self, Draft, Drafts, Made};
use crate::ledger::{self, Ledger};
use crate::opened::Opened;
use crate::sink::{self, Batch};
use crate::{Import, ImportError, InputError, Item, Items, Report, Standing};

/// How far into a file its first good event is looked for.
const OPENING_ITEMS: usize = 10_000;
const BATCH_ITEMS: usize = 1024;
/// How many items have their subjects' keys fetched together.
const AHEAD_ITEMS: usize = 8192;
const BATCH_BYTES: usize = 512 << 10;
/// How much of what a trail may lack waits for the rest of its file.
const UNDECIDED_BYTES: usize = 64 << 20;

pub(crate) struct Pass<'a, 'j> {
    pub job: &'a Import<'j>,
    pub ledger: Ledger,
    pub window: Window,
    pub keys: TrailKeys,
    pub assembler: Assembler,
    pub drafts: Drafts,
    pub batches: SyncSender<Batch>,
    pub report: &'a mut Report,
}

/// A file that is being imported.
struct Current {
    archived: Archived,
    progress: FileProgress,
    /// How many items earlier runs had read.
    read_before: u64,
    batch: Batch,
    now: i64,
    /// The items that the trail may lack, by their index, and their size.
    undecided: Vec<(u64, Item)>,
    undecided_bytes: usize,
}

impl Current {
    /// Where its next item lies.
    fn place(&self) -> Input<'_> {
        let (origin, position) = (&self.batch.origin, self.progress.next as i64);
        Input { origin, position, now: self.now, ..Input::default() }
    }
}

impl Pass<'_, '_> {
    pub fn run(
        mut self,
        mut held_over: Option<Opened>,
        files: &mut impl Iterator<Item = Result<Items, InputError>>,
    ) -> Result<Option<Opened>, ImportError> {
        let mut previous = None;
        while let Some(opened) =
            held_over.take().map(Ok).or_else(|| files.next().map(|items| Ok(self.open(items?))))
        {
            let file = match opened {
                Ok(file) => file,
                Err(error) => {
                    self.unreadable(error);
                    continue;
                }
            };
            let Some((origin, progress)) = self.identify(&file, previous.take())? else {
                return Ok(Some(file));
            };
            previous = Some(origin.clone());
            self.take_file(file, origin, progress)?;
        }
        Ok(None)
    }

    fn unreadable(&mut self, error: InputError) {
        self.report.unreadable += 1;
        (self.job.on_problem)(error);
    }

    fn open(&self, items: Items) -> Opened {
        let mut file = Opened::new(items);
        if self.ledger.has_bad_starts() || !file.ahead.iter().all(|item| self.is_good(item)) {
            file.read_ahead(OPENING_ITEMS);
        }
        file
    }

    fn digest(&self, item: &Item) -> Digest {
        drafts::digest(item, &self.keys)
    }

    /// The digest in the record of an item, which leaves its envelopes out.
    fn event_digest(&self, item: &Item) -> Digest {
        let (profile, mut intake) = (self.job.target.profile, Intake::default());
        match read(profile, &item.text, &NoKeys, &mut intake, &mut Reading::default()) {
            Ok(Some((_, it))) if it.is_wrapped => self.keys.digest(it.event.raw().as_bytes()),
            _ => self.digest(item),
        }
    }

    /// Whether a known file has none of these items' events. `None` if it has no events at all.
    fn is_other(
        &mut self,
        origin: &str,
        items: &VecDeque<Item>,
    ) -> Result<Option<bool>, ImportError> {
        let digests: Vec<_> = items.iter().map(|item| self.event_digest(item)).collect();
        let archived = self.ledger.archived(origin)?;
        Ok(archived.has_events().then(|| !digests.iter().any(|&it| archived.has_event(it))))
    }

    fn is_good(&self, item: &Item) -> bool {
        !matches!(
            check(self.job.target.profile, &item.text, &mut Reading::default()),
            Outcome::Rejected(_)
        )
    }

    /// Names a file after its first good event, unless it is known by another item. It gives `None`
    /// if that cannot be told before what this pass has added is stored.
    fn identify(
        &mut self,
        file: &Opened,
        previous: Option<String>,
    ) -> Result<Option<(String, FileProgress)>, ImportError> {
        let first_good = file.ahead.iter().position(|item| self.is_good(item)).unwrap_or(0);
        let digests: Vec<_> = file.ahead.iter().map(|item| self.digest(item)).collect();
        for index in (first_good..digests.len()).chain(0..first_good) {
            let origin = ledger::origin(digests[index]);
            let Some(progress) = self.ledger.progress(&origin) else { continue };
            // A file that began badly may have been mended since.
            if index > first_good && !progress.bad_start {
                continue;
            }
            if self.ledger.is_stale(&origin) {
                return Ok(None);
            }
            // A file with no good event yet is known by its first line, which may be a banner
            // that every log begins with. Only the first to grow beyond it keeps that name.
            if index < first_good && self.is_other(&origin, &file.ahead)? == Some(true) {
                continue;
            }
            return Ok(Some((origin, progress)));
        }
        // Format 1 read a tar file as one, with a spoilt line at the start of each member.
        if let Some(origin) = previous.filter(|it| file.items.follows && !self.ledger.is_stale(it))
            && let Some(progress) = self.ledger.progress(&origin).filter(|it| it.bad_start)
            && self.is_other(&origin, &file.ahead)? == Some(false)
        {
            return Ok(Some((origin, progress)));
        }
        // It also took a line's first part, or a whole batch, for an item, and named the file by that.
        if let Some(origin) = file.items.opening.as_ref().map(|it| ledger::origin(self.digest(it)))
            && digests.first().is_some_and(|&first| ledger::origin(first) != origin)
            && let Some(progress) = self.ledger.progress(&origin)
        {
            return Ok((!self.ledger.is_stale(&origin)).then_some((origin, progress)));
        }
        let origin = digests.get(first_good).copied().map(ledger::origin).unwrap_or_default();
        Ok(Some((origin, FileProgress { bad_start: first_good > 0, ..FileProgress::default() })))
    }

    fn take_file(
        &mut self,
        mut file: Opened,
        origin: String,
        progress: FileProgress,
    ) -> Result<(), ImportError> {
        let mut current = Current {
            archived: std::mem::take(self.ledger.archived(&origin)?),
            read_before: progress.read,
            batch: Batch { origin, ..Batch::default() },
            now: (self.job.target.clock)().as_microsecond(),
            undecided: Vec::new(),
            undecided_bytes: 0,
            progress,
        };
        let (mut item, mut index) = (Item::default(), 0);
        self.job.holdings.iter().for_each(|holdings| holdings.borrow_mut().begin_file());
        loop {
            if index == 0 || file.ahead.is_empty() {
                self.look_ahead(&mut file, index, &current)?;
            }
            if !file.read(&mut item).map_err(|error| self.unreadable(error)).unwrap_or(false) {
                break;
            }
            match self.job.holdings.map(|it| it.borrow_mut().holds(&item)).transpose()? {
                Some(false) => {
                    current.undecided_bytes += item.text.len();
                    current.undecided.push((index, item.clone()));
                }
                held => {
                    let standing = held.map(|_| Standing::Held);
                    self.take_item(&item, index, standing, file.items.name(), &mut current)?;
                }
            }
            if current.undecided_bytes >= UNDECIDED_BYTES {
                self.decide(file.items.name(), &mut current)?;
            }
            index += 1;
            if index % BATCH_ITEMS as u64 == 0 || current.batch.records.len() >= BATCH_BYTES {
                self.send(&mut current)?;
            }
        }
        self.decide(file.items.name(), &mut current)?;
        self.send(&mut current)?;
        self.ledger.put_back(current.batch.origin, current.progress, current.archived);
        Ok(())
    }

    /// Does for many items at once what can be done before their turn. The first has this index.
    fn look_ahead(
        &mut self,
        file: &mut Opened,
        index: u64,
        current: &Current,
    ) -> Result<(), ImportError> {
        let Import { target, holdings, .. } = self.job;
        if self.keys.is_worn(current.now) {
            self.keys.renew(target.keyring, current.now)?;
        }
        let known = match holdings {
            Some(_) => usize::MAX,
            None => current.read_before.saturating_sub(index).try_into().unwrap_or(usize::MAX),
        };
        if target.vault.is_some() {
            file.read_ahead(AHEAD_ITEMS);
            // Keys for what is archived already would bring back traces of erased subjects.
            let messages = file.ahead.iter().skip(known).map(|item| &item.text[..]);
            self.keys.prepare(target.profile, messages, &current.place().arrival(None))?;
        } else if known == 0 && self.drafts.has_help() {
            file.read_ahead(BATCH_ITEMS);
            if file.ahead.len() >= drafts::LEAST_ITEMS {
                self.drafts.make(target, file.ahead.make_contiguous(), current.place())?;
            }
        }
        Ok(())
    }

    /// Takes the items that the trail was not sure to have.
    fn decide(&mut self, name: &str, current: &mut Current) -> Result<(), ImportError> {
        current.undecided_bytes = 0;
        for (index, item) in std::mem::take(&mut current.undecided) {
            let standing = self.job.holdings.map(|it| it.borrow_mut().standing(&item));
            self.take_item(&item, index, standing.transpose()?, name, current)?;
            if current.batch.records.len() >= BATCH_BYTES {
                self.send(current)?;
            }
        }
        Ok(())
    }

    /// Whether a rejected row is still there to be read, and has not become an event yet.
    fn may_replay(&mut self, id: &str) -> Result<bool, ImportError> {
        let Some(tokens) = self.ledger.keys_of_rejected(id) else { return Ok(false) };
        for token in tokens {
            if (self.job.is_erased)(token)? {
                return Ok(false);
            }
        }
        Ok(!self.ledger.is_replayed(id)?)
    }

    /// Adds an item, unless an earlier run or the trail accounts for it.
    fn take_item(
        &mut self,
        item: &Item,
        index: u64,
        standing: Option<Standing>,
        name: &str,
        current: &mut Current,
    ) -> Result<(), ImportError> {
        let Current { archived, progress, batch, now, .. } = current;
        let draft = self.drafts.next();
        let mut digest = draft.as_ref().map_or_else(|| self.digest(item), |draft| draft.digest);
        let start = batch.records.len();
        let mut outcome = None;
        let is_known = archived.take(digest)
            || archived.has_events() && archived.take(self.event_digest(item));
        let is_new = !is_known;
        // An item that was rejected before is tried again, as the profile may have been mended.
        let mut rejected = is_new.then(|| archived.take_rejected(digest)).flatten();
        let mut untried = match &rejected {
            Some(id) => self.is_good(item) && self.may_replay(id)?,
            None => is_new,
        };
        match standing {
            Some(Standing::PastRetention) if untried => {
                self.report.past_retention += 1;
                return Ok(());
            }
            Some(Standing::Doubtful(why)) if untried => {
                self.report.doubtful += 1;
                let (name, problem) = (format!("{name}:{}", item.line), format!("left out: {why}"));
                (self.job.on_problem)(InputError { name, problem });
                return Ok(());
            }
            Some(Standing::Held | Standing::PastRetention | Standing::Doubtful(_)) => {
                untried = false
            }
            Some(Standing::Lacking { replay_of }) => rejected = rejected.or(replay_of),
            None => {}
        }
        if untried {
            let (origin, position, replay_of) =
                (&*batch.origin, progress.next as i64, rejected.as_deref());
            let place = Input { origin, position, replay_of, now: *now, ..Input::default() };
            let made =
                self.assemble(&drafts::input(item, digest, place), draft, &mut batch.records)?;
            digest = made.digest.filter(|_| made.outcome == Outcome::Archived).unwrap_or(digest);
            outcome = Some(made.outcome);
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
            return Ok(());
        };
        match &outcome {
            Outcome::Archived => archived.add_event(digest),
            Outcome::Rejected(rejection) => {
                (self.job.on_problem)(item.problem(name, rejection));
                archived.add_rejected(digest, format!("{}-{}", batch.origin, progress.next));
            }
            Outcome::Filtered | Outcome::Duplicate => {}
        }
        (progress.next, progress.read) = (progress.next + 1, progress.read.max(index + 1));
        let mut counts = Counts::default();
        outcome.count(&mut counts);
        self.report.counts += counts;
        batch.entries.push(sink::Entry { end: batch.records.len(), counts, progress: *progress });
        Ok(())
    }

    fn assemble(
        &mut self,
        input: &Input<'_>,
        draft: Option<Draft>,
        out: &mut Vec<u8>,
    ) -> Result<Made, ImportError> {
        let Self { assembler, keys, window, drafts, job, .. } = self;
        if let Some(draft) =
            draft.filter(|it| it.position == input.position && input.replay_of.is_none())
        {
            return Ok(drafts.finish(draft, window, out));
        }
        let outcome = assembler.assemble(job.target.profile, keys, window, input, out)?;
        Ok(Made { outcome, digest: assembler.digest() })
    }

    fn send(&mut self, current: &mut Current) -> Result<(), ImportError> {
        (self.job.on_progress)(self.report.counts.total() + self.report.already_imported);
        current.now = (self.job.target.clock)().as_microsecond();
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
