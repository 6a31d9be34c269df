//! `sealtrail import`

use sealtrail_import::{Import, Report, Source, TextEncoding};
use sealtrail_schemas::summary::Counts;

use super::{Files, TrailChoice};
use crate::failure::{Failure, Outcome};
use crate::settings::{Settings, Trail};
use crate::terminal::{Reading, say};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trail: TrailChoice,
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
}

pub fn run(settings: &Settings, args: &Args) -> Outcome {
    let trail = args.trail.resolve(settings)?;
    let Report { counts, already_imported, unreadable } =
        import(settings, &trail, args.files.sources()?, args.files.encoding)?;
    let printed = if args.json {
        say!("{}", serde_json::json!(Printed { trail: &trail.name, counts, already_imported }))
    } else {
        let earlier = if already_imported > 0 {
            format!("; {already_imported} more had been imported before")
        } else {
            String::new()
        };
        say!("{}: {counts}{earlier}", trail.name)
    };
    match (counts.rejected, unreadable) {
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
) -> Outcome<Report> {
    settings.keyring_or_new(&*settings.store()?)?;
    super::init::prepare_subjects(settings, trail)?;
    let reading = Reading::new();
    settings.with_target(trail, |&target| {
        let (on_problem, on_progress) =
            (&|problem| reading.problem(&problem), &|items| reading.bar.set_position(items));
        Ok(sealtrail_import::import(
            &Import { target, encoding, on_problem, on_progress },
            sources,
        )?)
    })
}
