//! `sealtrail prove`

use std::io::Write;
use std::sync::Arc;

use sealtrail_reader::access::Action;
use sealtrail_reader::query::{Filter, Order};
use sealtrail_schemas::profile::Column;

use crate::failure::{Failure, Outcome};
use crate::settings::Settings;
use crate::terminal::remark;

#[derive(clap::Args)]
pub struct Args {
    /// The event's id
    #[arg(long)]
    id: String,
    /// The trail [default: all]
    #[arg(long)]
    trail: Option<String>,
    /// Which one, in time order, if several events have this id
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    nth: u32,
}

pub fn run(settings: &Arc<Settings>, args: &Args) -> Outcome {
    let (archive, keys) = settings.archive()?;
    let trails = args.trail.clone().map_or_else(|| archive.trails(), |trail| Ok(vec![trail]))?;
    let filter = Filter { values: vec![(Column::Id, args.id.clone())], ..Filter::default() };
    let searches = super::query::searches(settings, &archive, &keys, &trails, &filter)?;
    let _recorded =
        crate::access::record(settings, "prove", Action::Search, &trails, &filter, None)?;
    let rows: Vec<_> = archive.search(searches, Order::OldestFirst)?.collect::<Result<_, _>>()?;
    if rows.len() > 1 {
        remark(&format!(
            "{} events have this id; this is number {}, and --nth chooses another",
            rows.len(),
            args.nth
        ));
    }
    let proof =
        rows.get(args.nth as usize - 1).map(|row| archive.prove(row)).transpose()?.flatten();
    let proof = proof.ok_or_else(|| {
        Failure::Bad("the archive has no such event; it may not be archived yet".into())
    })?;
    Ok(std::io::stdout().write_all(proof.to_text().as_bytes())?)
}
