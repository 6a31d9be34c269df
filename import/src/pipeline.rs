//! The first half of an import: files into records.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;

use jiff::Timestamp;
use sealtrail_assembler::{Assembler, TrailKeys, Window};
use sealtrail_index::Index;
use sealtrail_keys::{KeyError, Vault};
use sealtrail_profile::{Column, Profile};
use sealtrail_schemas::counts::Counts;
use sealtrail_schemas::names::Chain;
use sealtrail_storage::dossier::{self, Entry};
use sealtrail_storage::identity::OwnKeys;
use sealtrail_storage::store::Store;
use sealtrail_storage::{ArchiveError, Policy, census, chain, parallel};

use crate::drafts::Drafts;
use crate::ledger::Ledger;
use crate::pass::Pass;
use crate::{Holdings, InputError, Source, TextEncoding, sink};

/// How many of the latest imported records a repeat from another file is compared with.
const WINDOW: u32 = 1_000_000;
/// Enough to go on assembling while a row group is put together.
const WAITING_BATCHES: usize = 32;

/// A trail, and all that it takes to write to it.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    /// The archive.
    pub store: &'a Arc<dyn Store>,
    /// All kinds of key but the MAC's.
    pub keyring: &'a OwnKeys,
    /// Where the trail's subject keys are, if it is erasable.
    pub vault: Option<&'a Arc<dyn Vault>>,
    /// The trail and its locks.
    pub policy: &'a Arc<Policy>,
    /// The trail's profile.
    pub profile: &'a Arc<Profile>,
    /// Tells the time.
    pub clock: Clock<'a>,
}

/// Tells the time.
pub type Clock<'a> = &'a (dyn Fn() -> Timestamp + Sync);

impl Target<'_> {
    /// Enters in the trail's dossier what readers must know of its settings in years to come.
    pub fn enter_settings(&self) -> Result<(), ArchiveError> {
        let (store, trail) = (&**self.store, &self.policy.trail);
        if self.vault.is_some() {
            Entry::Erasable.add(store, self.keyring, trail, "")?;
        }
        dossier::add_profile(store, self.keyring, trail, self.profile)
    }

    /// Draws the keys with which to assemble.
    pub(crate) fn draw_keys(&self) -> Result<TrailKeys, KeyError> {
        let now = (self.clock)().as_microsecond();
        TrailKeys::draw(self.keyring, self.vault, &self.policy.trail, now)
    }
}

/// What an import works with.
pub struct Import<'a> {
    /// Where it writes.
    pub target: Target<'a>,
    /// The archive's index, which spares it a look at every earlier import.
    pub index: Option<&'a Index>,
    /// The encoding of files that do not mark their own.
    pub encoding: Option<TextEncoding>,
    /// Says whether a subject's token has been erased, or is due to be.
    pub is_erased: &'a dyn Fn(&str) -> Result<bool, KeyError>,
    /// If it is given, only what this lacks is added.
    pub holdings: Option<&'a RefCell<dyn Holdings + 'a>>,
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
    /// Items that were left out as they may have expired from the trail.
    pub past_retention: u64,
    /// Items that were left out as adding them might undo an erasure, or make a wrong one.
    pub doubtful: u64,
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

/// Archives what the sources hold and the trail's import chain lacks. The erasures that their
/// events ask for are then due, and are the custodian's to carry out.
pub fn import(job: &Import<'_>, sources: Vec<Source>) -> Result<Report, ImportError> {
    let (target, mut report) = (job.target, Report::default());
    let cores = parallel::cores();
    target.enter_settings()?;
    let files = sources.into_iter().flat_map(|source| source.open(job.encoding, target.profile));
    let (mut files, mut held_over) = (files.peekable(), None);
    // A pass ends early at a file whose items it no longer remembers: the next finds them in the archive.
    while held_over.is_some() || files.peek().is_some() {
        let store = &**target.store;
        let (mut writer, head) = chain::open(store, target.keyring, target.policy, Chain::Import)?;
        // Assembling takes about as many cores.
        writer.encode_on(cores / 2);
        if head.is_none() {
            let (trust, trail) = (target.keyring.trust()?, &target.policy.trail);
            dossier::require_unknown(store, &trust, trail, Chain::Import)?;
        }
        let (trail, trust) = (&target.policy.trail, target.keyring.trust()?);
        job.index.map(|index| index.require_head(store, trail, Chain::Import)).transpose()?;
        let indexed = job.index.and_then(|index| index.imports(trail));
        let ledger = Ledger::read(target.store, trust, trail, head.as_ref(), indexed)?;
        let window =
            if target.profile.fills(Column::Id) { ledger.window(WINDOW)? } else { Window::new(1) };
        let (keys, (batches, received)) = (target.draw_keys()?, sync_channel(WAITING_BATCHES));
        held_over = std::thread::scope(|scope| {
            let sink = scope.spawn(move || sink::drain(store, writer, received, target.clock));
            let (assembler, drafts) = (Assembler::default(), Drafts::new(cores));
            let pass =
                Pass { job, ledger, window, keys, assembler, drafts, batches, report: &mut report };
            let read = pass.run(held_over.take(), &mut files);
            sink.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            read
        })?;
    }
    // Damage to the system chain is for `verify` to report, and does not stop events coming in.
    let _ = chain::unless_damaged(census::update(
        &**target.store,
        target.keyring,
        target.policy,
        (target.clock)(),
    ))?;
    Ok(report)
}
