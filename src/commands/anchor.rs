//! `sealtrail anchor`, and how fresh the anchors are.

use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use sealtrail_anchor::{Anchored, Anchorer, Log, Occasion, Party, Refusal};
use sealtrail_evidence::anchor::Round;
use sealtrail_evidence::note::Trust;
use sealtrail_schemas::checkup::{Finding, Grade};
use sealtrail_service::{Health, metrics};
use sealtrail_storage::identity::OwnKeys;
use sealtrail_storage::parallel;
use sealtrail_storage::store::{Store, StoreError};

use crate::failure::{Failure, Outcome};
use crate::settings::Settings;
use crate::terminal::{in_segments, remark, say, show_progress};

/// A round is made at least once an hour.
const MOST_AGE: SignedDuration = SignedDuration::from_hours(2);
const MEASURING_PAUSE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Args {
    /// Go on under a new name, after a witness has seen a history that is lost. Witnesses and auditors must be told
    #[arg(long)]
    new_origin: bool,
}

/// The archive, and its keys that sign.
pub struct Anchoring {
    pub store: Arc<dyn Store>,
    pub keys: OwnKeys,
}

impl Anchoring {
    pub fn open(settings: &Settings) -> Outcome<Self> {
        let (archive, keyring) = settings.archive()?;
        settings.require_lock(&*archive.store)?;
        Ok(Self { keys: OwnKeys::admit(&*archive.store, Arc::new(keyring))?, store: archive.store })
    }

    /// Adds a round, if there is call for one.
    pub fn extend(&self, settings: &Settings, occasion: Occasion) -> Outcome<Anchored> {
        let anchorer = Anchorer {
            store: &*self.store,
            keys: &self.keys,
            lock: settings.lock()?,
            clock: &Timestamp::now,
            on_progress: &|done| show_progress(|| format!("{done} segments anchored")),
        };
        Ok(anchorer.run(occasion)?)
    }

    /// Shows a round to each party, and gives what went wrong.
    pub fn show(&self, parties: &[Party], round: &Arc<Round>) -> Outcome<Vec<Failure>> {
        let (trust, earlier) = (self.keys.trust()?, self.keys.earlier_signers()?);
        let log = Log::new(&*self.store, &trust);
        let show = |party: &Party| Ok::<_, Failure>(party.show(&log, round, &earlier));
        let mut failures = Vec::new();
        for (Party { name, .. }, shown) in
            parties.iter().zip(parallel::map(parties, parties.len(), show)?)
        {
            match shown {
                Ok(()) => _ = say!("{name} has answered"),
                Err(Refusal::Unanswered(text)) => {
                    failures.push(Failure::Unreachable(format!("{name}: {text}")))
                }
                Err(Refusal::Forked(text)) => failures.push(Failure::Bad(format!(
                    "{name}: {text}; find out why, and only then go on with --new-origin"
                ))),
                Err(Refusal::Archive(error)) => failures.push(error.into()),
            }
        }
        Ok(failures)
    }
}

pub fn run(settings: &Settings, args: &Args) -> Outcome {
    let (parties, anchoring) = (settings.parties()?, Anchoring::open(settings)?);
    let occasion = if args.new_origin { Occasion::NewOrigin } else { Occasion::AsNeeded };
    let Anchored { round, segments, doubts } = anchoring.extend(settings, occasion)?;
    // Whether that is a loss which is known is for `verify` to say.
    doubts.iter().for_each(|doubt| remark(&doubt.to_string()));
    let Some(round) = round else { return Ok(say!("There is no segment to anchor yet.")?) };
    // A closed pipe must not end the run.
    let _ = say!(
        "{} added; the last round is {}, of {:.0}\norigin {}\nkey    {}",
        in_segments(segments),
        round.number(),
        round.statement.at,
        round.checkpoint.origin,
        round.signer
    );
    let mut failures = anchoring.show(&parties, &round)?;
    failures.sort_by_key(|failure| matches!(failure, Failure::Bad(_)));
    let worst = failures.pop();
    failures.iter().for_each(|failure| remark(&failure.to_string()));
    worst.map_or(Ok(()), Err)
}

/// The time of the last round, under no name, and of the last that each party has answered.
fn latest<'a>(
    store: &dyn Store,
    trust: &Trust,
    parties: &'a [Party],
) -> Result<Vec<(&'a str, Timestamp)>, StoreError> {
    let ids: Vec<_> = parties.iter().map(|party| party.id).collect();
    let Some(latest) = Log::new(store, trust).latest(&ids)? else { return Ok(Vec::new()) };
    let names = parties.iter().map(|party| party.name.as_str());
    Ok([("", latest.round)].into_iter().chain(names.zip(latest.answers)).collect())
}

/// Keeps the metric of the anchors' age up to date. Until there are any, it counts from now.
pub fn measure(settings: &Settings, health: Arc<Health>) -> Outcome {
    let (store, trust, parties) =
        (settings.store()?, settings.keyring()?.trust()?, settings.parties()?);
    let names = parties.iter().map(|party| party.name.as_str());
    names.chain([""]).for_each(|name| metrics::anchored(name, Timestamp::now()));
    std::thread::spawn(move || {
        while !health.is_stopping() {
            // While the store fails, the ages grow, and the archiver says why.
            let times = latest(&*store, &trust, &parties).unwrap_or_default();
            times.into_iter().for_each(|(name, time)| metrics::anchored(name, time));
            health.sleep(MEASURING_PAUSE);
        }
    });
    Ok(())
}

/// For `doctor`.
pub fn check(settings: &Settings) -> Outcome<Vec<Finding>> {
    let parties = settings.parties()?;
    let times = latest(&*settings.store()?, &settings.keyring()?.trust()?, &parties)?;
    let judge = |&(name, at): &(&str, Timestamp)| {
        let what = if name.is_empty() {
            "the last round of the anchors".into()
        } else {
            format!("the last round that {name} has answered")
        };
        match Timestamp::now().duration_since(at) > MOST_AGE {
            true => Finding::new(
                Grade::Warning,
                format!(
                    "{what} was made at {at:.0} or before; run `sealtrail anchor` every few minutes, and see what it says"
                ),
            ),
            false => Finding::new(Grade::Fine, format!("{what} was made at {at:.0}")),
        }
    };
    let mut findings: Vec<_> = times.iter().map(judge).collect();
    if times.is_empty() {
        let text = "there are no anchors, so a removed trail or tail may go unseen; run `sealtrail anchor` every few minutes";
        findings.push(Finding::new(Grade::Warning, text));
    }
    Ok(findings)
}
