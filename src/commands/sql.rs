//! `sealtrail sql` and `sealtrail pseudonym`

use std::sync::Arc;

use sealtrail_evidence::note::Trust;
use sealtrail_keys::{is_pseudonym, is_subject_token};
use sealtrail_profile::Column;
use sealtrail_reader::Archive;
use sealtrail_reader::query::{Filter, Resolved};
use sealtrail_reader::sql::{Engine, Location};
use sealtrail_storage::ArchiveError;

use super::index::Freshness;
use super::query::{require_known, resolve};
use crate::failure::{Failure, Outcome};
use crate::settings::Settings;
use crate::terminal::say;

#[derive(Clone, Copy, clap::ValueEnum)]
enum EngineChoice {
    Duckdb,
    Spark,
    Trino,
    Athena,
}

#[derive(clap::Args)]
pub struct Args {
    /// The engine to write for
    #[arg(long)]
    engine: EngineChoice,
    /// Only this trail; may be repeated [default: all that have segments]
    #[arg(long, value_delimiter = ',')]
    trail: Vec<String>,
    /// Define tables on the index's Iceberg table, which is far faster and a few minutes behind
    #[arg(long)]
    iceberg: bool,
}

/// A comment on how far a trail's Iceberg table reaches.
fn freshness(archive: &Archive, trail: &str) -> Outcome<String> {
    let missing =
        || Failure::Usage(format!("trail {trail} has no index yet; run `sealtrail index`"));
    let claim = archive.index.as_ref().map(|index| index.claimed(trail)).transpose();
    let root = claim.map_err(ArchiveError::from)?.flatten().ok_or_else(missing)?;
    Ok(format!(
        "-- {trail}: indexed at {:.0}, with {} rows. It lacks {} of the archive.\n",
        root.made_at,
        root.parts.iter().map(|part| part.rows).sum::<u64>(),
        Freshness::with(archive, trail, Some(&root))?.lacking()
    ))
}

pub fn run(settings: &Settings, args: &Args) -> Outcome {
    let (store, engine) = (
        settings.store()?,
        [Engine::DuckDb, Engine::Spark, Engine::Trino, Engine::Athena][args.engine as usize],
    );
    // An analyst may have no keys at all.
    let archive = settings.archive_under(Trust::new(Vec::new()))?;
    args.trail.iter().try_for_each(|trail| require_known(settings, &archive, trail))?;
    let trails = if args.trail.is_empty() { archive.trails()? } else { args.trail.clone() };
    if trails.is_empty() {
        return Err(Failure::Usage(format!(
            "{} has no trails yet; name one with --trail",
            store.location()
        )));
    }
    let url = match (args.iceberg, store.location()) {
        (true, _) => settings.required_index()?.url(),
        (false, url) if url.starts_with("s3://") => url.to_owned(),
        (false, folder) => std::path::absolute(folder)?.display().to_string(),
    };
    let address = settings.s3_address(&url);
    let location = Location {
        url: &url,
        endpoint: address.endpoint.as_deref(),
        region: address.region.as_deref(),
    };
    if !args.iceberg {
        return Ok(say!("{}", engine.definitions(&location, &trails).trim_end())?);
    }
    // A trail that has just begun has no table yet, and is not to keep the others from theirs.
    let (mut comments, mut indexed, mut missing) = (String::new(), Vec::new(), None);
    for trail in trails {
        match freshness(&archive, &trail) {
            Ok(comment) => {
                comments += &comment;
                indexed.push(trail);
            }
            Err(Failure::Usage(text)) if args.trail.is_empty() => {
                comments += &format!("-- {text}.\n");
                missing = Some(Failure::Usage(text));
            }
            Err(failure) => return Err(failure),
        }
    }
    missing.filter(|_| indexed.is_empty()).map_or(Ok(()), Err)?;
    Ok(say!("{comments}{}", engine.iceberg_definitions(&location, &indexed).trim_end())?)
}

#[derive(clap::Args)]
pub struct PseudonymArgs {
    /// The trail; each has its own pseudonyms
    #[arg(long)]
    trail: String,
    /// An actor or a subject
    value: String,
}

pub fn pseudonym(settings: &Arc<Settings>, args: &PseudonymArgs) -> Outcome {
    let (keys, trails) = (settings.reading_keys()?, std::slice::from_ref(&args.trail));
    let filter = Filter {
        values: [Column::Actor, Column::Subject].map(|column| (column, args.value.clone())).into(),
        ..Filter::default()
    };
    let Resolved { searches, mut recordable, .. } = resolve(settings, &keys, trails, &filter)?;
    recordable.values.retain(|(column, _)| *column == Column::Subject);
    crate::access::record_search(settings, "pseudonym", trails, &recordable, None)?;
    let tests = searches.into_iter().flat_map(|search| search.tests);
    let mut printed = std::collections::HashSet::new();
    for form in tests
        .flat_map(|test| test.wanted)
        .filter(|form| is_pseudonym(form) || is_subject_token(form))
    {
        if printed.insert(form.clone()) {
            say!("{form}")?;
        }
    }
    Ok(())
}
