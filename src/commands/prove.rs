//! `sealtrail prove`

use std::io::Write;
use std::sync::Arc;

use sealtrail_profile::Column;
use sealtrail_reader::query::{Filter, Order};
use sealtrail_storage::ArchiveError;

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
    let keys = settings.reading_keys()?;
    let archive = &keys.archive;
    let trails = args.trail.clone().map_or_else(|| archive.trails(), |trail| Ok(vec![trail]))?;
    let filter = Filter { values: vec![(Column::Id, args.id.clone())], ..Filter::default() };
    let searches = super::query::resolve(settings, &keys, &trails, &filter)?.searches;
    crate::access::record_search(settings, "prove", &trails, &filter, None)?;
    let (mut found, mut damage) = (archive.search(searches, Order::OldestFirst)?, Vec::new());
    let rows: Vec<_> = std::iter::from_fn(|| found.next_noting(&mut damage).transpose())
        .collect::<Result<_, _>>()?;
    damage.iter().for_each(|damage| remark(&ArchiveError::from(damage.clone()).to_string()));
    if rows.len() > 1 {
        remark(&format!(
            "{} events have this id; this is number {}, and --nth chooses another",
            rows.len(),
            args.nth
        ));
    }
    let proof =
        rows.get(args.nth as usize - 1).map(|row| archive.prove(row)).transpose()?.flatten();
    let proof = proof.ok_or_else(|| match damage.iter().all(|damage| damage.cold) {
        _ if damage.is_empty() => {
            Failure::Bad("the archive has no such event; it may not be archived yet".into())
        }
        true => Failure::Unreachable("the event was not found, and may lie in cold storage".into()),
        false => Failure::Bad("the event was not found, and may lie in what is damaged".into()),
    })?;
    if proof.check(&keys.keyring.trust()?).is_err() {
        remark(
            "A revoked key signed this proof, so one who knows that will refuse it. `sealtrail evidence` can show that it is older.",
        );
    }
    Ok(std::io::stdout().write_all(proof.to_text().as_bytes())?)
}
