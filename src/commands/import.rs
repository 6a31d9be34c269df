//! `sealtrail import`

use std::cell::RefCell;

use sealtrail_custody::{Custodian, Pipeline, Settled};
use sealtrail_import::{Holdings, Import, Report, Source, TextEncoding};
use sealtrail_schemas::counts::Counts;

use super::{Files, TrailChoice};
use crate::failure::{Failure, Outcome};
use crate::settings::{Settings, Trail};
use crate::terminal::{Reading, remark, say};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trail: TrailChoice,
    /// Add only the events that the trail lacks, however the others reached it. Needs the master key
    #[arg(long)]
    missing: bool,
    /// Print the counts of this run as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    files: Files,
}

#[derive(serde::Serialize)]
#[serde(rename_all = "camelCase")]
struct Printed<'a> {
    trail: &'a str,
    #[serde(flatten)]
    counts: Counts,
    already_imported: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    past_retention: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    doubtful: Option<u64>,
    #[serde(flatten)]
    settled: Settled,
}

/// What an import did.
pub struct Imported {
    report: Report,
    /// The erasures that were due. Their failing does not undo the import.
    settled: Outcome<Settled>,
}

pub fn run(settings: &Settings, args: &Args) -> Outcome {
    let trail = args.trail.resolve(settings)?;
    let Imported {
        report: Report { counts, already_imported, past_retention, doubtful, unreadable },
        settled: outcome,
    } = import(settings, &trail, args.files.sources()?, args.files.encoding, args.missing)?;
    let settled = outcome.as_ref().copied().unwrap_or_default();
    let printed = if args.json {
        say!(
            "{}",
            serde_json::json!(Printed {
                trail: &trail.name,
                counts,
                already_imported,
                doubtful: args.missing.then_some(doubtful),
                past_retention: args.missing.then_some(past_retention),
                settled
            })
        )
    } else {
        let known = if args.missing {
            "were there already or are filtered"
        } else {
            "had been imported before"
        };
        let earlier = [
            (already_imported, known),
            (past_retention, "were left out, as they may have expired"),
            (doubtful, "were left out in doubt"),
        ];
        let earlier = earlier.iter().filter(|(count, _)| *count > 0);
        let earlier: String =
            earlier.map(|(count, what)| format!("; {count} more {what}")).collect();
        say!("{}: {counts}{earlier}{}", trail.name, super::custody::erasures(settled))
    };
    outcome.inspect_err(|_| {
        remark("The events are archived. The erasures that are due have to wait:")
    })?;
    match (counts.rejected, unreadable) {
        (0, 0) if doubtful > 0 => Err(Failure::Bad(format!(
            "{doubtful} events were left out in doubt; import those that belong in the trail from a file of their own, without --missing"
        ))),
        (0, 0) => Ok(printed?),
        (0, files) => Err(Failure::Bad(format!(
            "{files} of the files could not be read to the end; the rest is archived"
        ))),
        (rejected, _) => Err(Failure::Bad(format!(
            "{rejected} rejected, and archived as such; mend those lines and import again, or see `sealtrail query{} --trail {} --kind rejected`",
            settings.options, trail.name
        ))),
    }
}

pub fn import(
    settings: &Settings,
    trail: &Trail,
    sources: Vec<Source>,
    encoding: Option<TextEncoding>,
    only_missing: bool,
) -> Outcome<Imported> {
    let store = settings.store()?;
    settings.require_lock(&*store)?;
    settings.require_conditions(&*store)?;
    settings.keyring_or_new(&*store)?;
    let (keys, reading) = (&settings.reading_keys()?, Reading::new());
    settings.with_target(trail, |&target| {
        let shelf = keys.shelf(&trail.name);
        if target.vault.is_some() && (!shelf.is_set_up()? || shelf.holds_copied()?.is_none()) {
            super::init::prepare_subjects(keys, &trail.name)?;
        }
        let (on_problem, on_progress) =
            (&|problem| reading.problem(&problem), &|items| reading.bar.set_position(items));
        let is_erased = &keys.erasures(&trail.name);
        let topics =
            settings.topics(trail, keys).filter(|_| settings.trails.contains_key(&trail.name));
        let pipeline = topics.as_ref().map(|topics| topics as &dyn Pipeline);
        let custodian =
            Custodian { target, keys, pipeline, who: "", reason: "", on_progress: &drop };
        let contents = only_missing.then(|| custodian.contents()).transpose()?.map(RefCell::new);
        let holdings = contents.as_ref().map(|it| it as &RefCell<dyn Holdings>);
        let index = keys.archive.index.as_deref();
        let job = Import { target, index, encoding, is_erased, holdings, on_problem, on_progress };
        let report = sealtrail_import::import(&job, sources)?;
        let settled = target.vault.map_or(Ok(Settled::default()), |_| custodian.settle());
        Ok(Imported { report, settled: settled.map_err(Failure::from) })
    })
}
