//! `sealtrail access-request`

use std::io::BufWriter;
use std::path::PathBuf;
use std::sync::Arc;

use jiff::Timestamp;
use sealtrail_reader::access::Access;
use sealtrail_reader::personal::{self, Request};

use super::custody::some_reason;
use super::query::{admit, resolve, trails_named};
use crate::access::{Recorder, operator};
use crate::draft::Draft;
use crate::failure::Outcome;
use crate::settings::Settings;
use crate::terminal::{remark, say};

#[derive(clap::Args)]
pub struct Args {
    /// The person, by the whole value that the events have
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    subject: String,
    /// Only these trails [default: all]
    #[arg(long, value_delimiter = ',')]
    trail: Vec<String>,
    /// Why; it goes into the access trail
    #[arg(long, value_parser = some_reason)]
    reason: String,
    /// The zip file to write, with report.html and report.json. It must not be there yet
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

pub fn run(settings: &Arc<Settings>, Args { subject, trail, reason, out }: &Args) -> Outcome {
    let (draft, mut keys) = (Draft::new(out)?, settings.reading_keys()?);
    keys.archive = Arc::new(keys.archive.for_request(Arc::default()));
    let mut trails = trails_named(trail, &keys)?;
    trails.extend(Some(keys.access_trail.clone()).filter(|it| !trails.contains(it)));
    let (trails, recorder) = (&trails, Recorder::new(settings)?);
    let filter = &resolve(settings, &keys, trails, &personal::filter(subject))?.recordable;
    let access = Access {
        who: &operator(),
        via: "sealtrail access-request",
        trails,
        filter,
        reason: Some(reason),
    };
    let request = Request { subject, trails, keys: &keys, unarchived: &|_| Vec::new() };
    let mut report = request.answer(&mut access.reveal(&recorder, &keys)?, Timestamp::now())?;
    report.caveats.extend(settings.has_kafka().then(|| personal::ONLY_ARCHIVED.into()));
    report.write(BufWriter::new(draft.file()))?;
    draft.keep()?;
    // A closed pipe must not hide the damage.
    let _ = say!("{}: {} events", out.display(), report.events());
    if let flagged @ 1.. = report.flagged() {
        remark(&format!(
            "{flagged} of them may name someone else too, and are marked; read those before you hand it over."
        ));
    }
    if report.events() == 0 {
        remark(
            "Nothing was found. Give the whole value: a short form could stand for someone else, and is not tried.",
        );
    }
    admit(report.damage)
}
