//! `sealtrail import`

use std::path::Path;

use sealtrail_import::{Import, Report, Source, TextEncoding};
use sealtrail_schemas::summary::Counts;

use super::Files;
use crate::failure::{Failure, Outcome};
use crate::settings::{Settings, Trail, load_profile};
use crate::terminal::{Reading, say};

#[derive(clap::Args)]
pub struct Args {
    /// A built-in profile or a file; not needed for a trail of the settings
    #[arg(long, required_unless_present = "trail")]
    profile: Option<String>,
    /// The trail to add to [default: the profile's name]
    #[arg(long)]
    trail: Option<String>,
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

/// The trail that `--trail` and `--profile` name together.
pub fn resolve(settings: &Settings, trail: Option<&str>, profile: Option<&str>) -> Outcome<Trail> {
    let Some(profile) = profile else {
        return settings.trail(trail.unwrap_or_default()).cloned();
    };
    let given = load_profile(profile, Path::new(""))?;
    let name = trail.unwrap_or(given.name());
    match settings.trails.get(name) {
        Some(known) if known.profile.reference() == given.reference() => Ok(known.clone()),
        Some(_) => Err(Failure::Usage(format!(
            "the settings give trail {name} another profile; leave out --profile"
        ))),
        None => Trail::ad_hoc(name, profile, None),
    }
}

pub fn run(settings: &Settings, args: &Args) -> Outcome {
    let trail = resolve(settings, args.trail.as_deref(), args.profile.as_deref())?;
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
    let (store, policy, reading) = (settings.store()?, trail.policy(settings)?, Reading::new());
    settings.require_lock(&*store)?;
    let job = Import {
        keyring: &settings.keyring_or_new(&*store)?,
        store: &store,
        policy: &policy,
        profile: &trail.profile,
        encoding,
        on_problem: &|problem| reading.problem(&problem),
        on_progress: &|items| reading.bar.set_position(items),
    };
    Ok(sealtrail_import::import(&job, sources)?)
}
