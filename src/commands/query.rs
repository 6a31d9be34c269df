//! `sealtrail query`

use std::io::{self, BufWriter, IsTerminal};
use std::sync::Arc;

use bytesize::ByteSize;
use sealtrail_profile::Column;
use sealtrail_reader::access::{Access, show};
use sealtrail_reader::output::{Format, Output};
use sealtrail_reader::query::{Damage, Filter, Order, Resolved, Rows};
use sealtrail_reader::{Archive, ReadingKeys};
use sealtrail_schemas::record::Kind;
use sealtrail_storage::{ArchiveError, parallel};

use super::{end_moment, moment};
use crate::access::{Recorder, operator, record_search};
use crate::failure::{Failure, Outcome};
use crate::settings::Settings;
use crate::terminal::{progress, remark};

#[derive(Clone, Copy, clap::ValueEnum)]
enum KindChoice {
    Event,
    Rejected,
    System,
    All,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum FormatChoice {
    /// Aligned columns
    Table,
    /// One record a line
    Jsonl,
    /// Safe to open in a spreadsheet
    Csv,
    /// One event a line, in its standard's own shape
    Source,
}

/// The options that say which rows are meant.
#[derive(clap::Args)]
pub struct Question {
    /// The trail; several are merged into one timeline
    #[arg(long, required = true, value_delimiter = ',')]
    pub trail: Vec<String>,
    /// From this date or time (UTC unless it says otherwise), or this long ago, like 24h
    #[arg(long, value_parser = moment, value_name = "TIME")]
    from: Option<i64>,
    /// Up to the end of this date, or up to just before this time
    #[arg(long, value_parser = end_moment, value_name = "TIME")]
    to: Option<i64>,
    /// The event's id
    #[arg(long)]
    id: Vec<String>,
    /// The id that ties events together
    #[arg(long, value_name = "ID")]
    correlation_id: Vec<String>,
    /// Who acted: the plain value or its pseudonym
    #[arg(long)]
    actor: Vec<String>,
    /// Whom or what it was done to: the plain value or its pseudonym
    #[arg(long)]
    subject: Vec<String>,
    /// The event's type
    #[arg(long = "type", value_name = "TYPE")]
    event_type: Vec<String>,
    /// What was done
    #[arg(long)]
    action: Vec<String>,
    /// The event's outcome
    #[arg(long)]
    outcome: Vec<String>,
    /// The system that reported it
    #[arg(long)]
    source: Vec<String>,
    /// The object that it concerns
    #[arg(long)]
    resource: Vec<String>,
    /// Which rows to show
    #[arg(long, default_value = "event")]
    kind: KindChoice,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    question: Question,
    /// Stop after this many rows
    #[arg(long)]
    limit: Option<usize>,
    /// Start with the latest row
    #[arg(long)]
    newest_first: bool,
    /// Open sealed values; needs the master key
    #[arg(long)]
    reveal: bool,
    /// Why; it goes into the access trail
    #[arg(long)]
    reason: Option<String>,
    /// How to write the rows
    #[arg(long, default_value = "table")]
    format: FormatChoice,
    /// Say how much of the archive was read
    #[arg(long)]
    stats: bool,
}

impl Question {
    pub fn filter(&self) -> Filter {
        let columns = [
            (Column::Id, &self.id),
            (Column::CorrelationId, &self.correlation_id),
            (Column::Actor, &self.actor),
            (Column::Subject, &self.subject),
            (Column::Type, &self.event_type),
            (Column::Action, &self.action),
            (Column::Outcome, &self.outcome),
            (Column::Source, &self.source),
            (Column::Resource, &self.resource),
        ];
        let values = columns
            .into_iter()
            .flat_map(|(column, values)| values.iter().map(move |value| (column, value.clone())));
        let kinds = Kind::ALL.get(self.kind as usize).copied().into_iter().collect();
        Filter { kinds, from: self.from, to: self.to, values: values.collect() }
    }
}

/// Fails on a trail that is neither in the settings nor in the archive, as that is a typing error.
pub fn require_known(settings: &Settings, archive: &Archive, trail: &str) -> Outcome {
    if settings.trails.contains_key(trail) {
        return Ok(());
    }
    let known = archive.trails()?;
    let is_it = |name: &String| name == trail;
    match known.iter().any(is_it) || archive.known_trails()?.iter().any(is_it) {
        true => Ok(()),
        false => Err(Failure::Usage(format!(
            "the archive has no trail `{trail}`; it has: {}",
            known.join(", ")
        ))),
    }
}

/// A filter, made exact for each of these trails.
pub fn resolve(
    settings: &Settings,
    keys: &ReadingKeys,
    trails: &[String],
    filter: &Filter,
) -> Outcome<Resolved> {
    trails.iter().try_for_each(|trail| require_known(settings, &keys.archive, trail))?;
    Ok(filter.resolve(trails, keys)?)
}

pub fn run(settings: &Arc<Settings>, args: &Args) -> Outcome {
    let (mut keys, trails, reason) =
        (settings.reading_keys()?, &args.question.trail, args.reason.as_deref());
    keys.archive = Arc::new(keys.archive.for_request(Arc::default()));
    let Resolved { searches, recordable: filter } =
        resolve(settings, &keys, trails, &args.question.filter())?;
    let (archive, filter) = (&keys.archive, &filter);
    let recorder = args.reveal.then(|| Recorder::new(settings)).transpose()?;
    let access = Access { who: &operator(), via: "sealtrail query", trails, filter, reason };
    let mut reveal = recorder.as_ref().map(|log| access.reveal(log, &keys)).transpose()?;
    let record =
        || (!args.reveal).then(|| record_search(settings, "query", trails, filter, reason));
    let order = if args.newest_first { Order::NewestFirst } else { Order::OldestFirst };
    // No row is shown until both are done.
    let (recorded, rows) =
        parallel::both(archive.store.width(), record, || archive.search(searches, order));
    let mut rows = recorded.transpose().and_then(|_| Ok(rows?))?;

    let format = [Format::Table, Format::Jsonl, Format::Csv, Format::Source][args.format as usize];
    let mut output = Output::new(BufWriter::new(io::stdout().lock()), format)?;
    // Rows on the terminal are their own sign of progress.
    let bar = (!io::stdout().is_terminal()).then(|| progress("{bar:30} {pos}/{len} row groups"));
    let (mut left, mut damage) = (args.limit.unwrap_or(usize::MAX), Vec::new());
    // Each batch of a reveal costs a record, and a search should show its first rows at once.
    let step = if args.reveal { usize::MAX } else { 64 };
    loop {
        let batch = rows.batch(left.min(step), &mut damage)?;
        show(&batch, reveal.as_mut(), |_, view| output.write(view))?;
        if batch.is_empty() {
            break;
        }
        left -= batch.len();
        if let Some(bar) = bar.as_ref().filter(|bar| bar.position() != rows.stats.read as u64) {
            bar.set_length(rows.stats.candidates as u64);
            bar.set_position(rows.stats.read as u64);
        }
    }
    drop(bar);
    output.finish()?;
    if args.stats {
        report_stats(archive, &rows);
    }
    admit(damage)
}

/// Names what a search could not read, and fails if there is any.
pub fn admit(mut damage: Vec<Damage>) -> Outcome {
    damage.sort_by(|one, other| one.place.cmp(&other.place));
    damage.dedup();
    damage.iter().for_each(|damage| remark(&ArchiveError::from(damage.clone()).to_string()));
    match damage.len() {
        0 => Ok(()),
        count if damage.iter().all(|damage| damage.cold) => Err(Failure::Unreachable(format!(
            "{count} segments in cold storage were passed over, so rows may be missing"
        ))),
        count => Err(Failure::Bad(format!(
            "{count} damaged objects were passed over, so rows may be missing"
        ))),
    }
}

fn report_stats(archive: &Archive, Rows { stats, .. }: &Rows) {
    let (requests, bytes) = archive.traffic();
    if stats.indexed > 0 {
        return remark(&format!(
            "read {} row groups, by an index of {} rows and {} segments beyond it: {} in {requests} requests",
            stats.read,
            stats.indexed,
            stats.segments,
            ByteSize(bytes)
        ));
    }
    let share = 100.0 * bytes as f64 / stats.bytes.max(1) as f64;
    remark(&format!(
        "read {} of {} row groups in {} segments: {} of {} ({share:.2}%) in {requests} requests",
        stats.read,
        stats.groups,
        stats.segments,
        ByteSize(bytes),
        ByteSize(stats.bytes)
    ));
}
