//! `sealtrail query`

use std::collections::BTreeSet;
use std::io::{self, BufWriter, IsTerminal};
use std::sync::Arc;

use bytesize::ByteSize;
use sealtrail_reader::access::Action;
use sealtrail_reader::output::{Format, Output};
use sealtrail_reader::query::{Filter, Order, Rows, Search};
use sealtrail_reader::{Archive, ReadingKeys, Revealer, View};
use sealtrail_schemas::profile::Column;
use sealtrail_schemas::record::Kind;

use super::{end_moment, moment};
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

#[derive(clap::Args)]
pub struct Args {
    /// The trail; several are merged into one timeline
    #[arg(long, required = true, value_delimiter = ',')]
    trail: Vec<String>,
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

impl Args {
    fn filter(&self) -> Filter {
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
    match known.iter().any(|name| name == trail) {
        true => Ok(()),
        false => Err(Failure::Usage(format!(
            "the archive has no trail `{trail}`; it has: {}",
            known.join(", ")
        ))),
    }
}

/// A filter, made exact for each of these trails.
pub fn searches(
    settings: &Settings,
    archive: &Archive,
    keys: &ReadingKeys,
    trails: &[String],
    filter: &Filter,
) -> Outcome<Vec<Search>> {
    let search = |name: &String| {
        require_known(settings, archive, name)?;
        Ok(filter.search(name, settings.trails.get(name).map(|trail| &*trail.profile), keys)?)
    };
    trails.iter().collect::<BTreeSet<_>>().into_iter().map(search).collect()
}

pub fn run(settings: &Arc<Settings>, args: &Args) -> Outcome {
    let ((archive, keys), filter) = (settings.archive()?, args.filter());
    let searches = searches(settings, &archive, &keys, &args.trail, &filter)?;
    let action = if args.reveal { Action::Reveal } else { Action::Search };
    let _recorded = crate::access::record(
        settings,
        "query",
        action,
        &args.trail,
        &keys.recordable(&filter, &searches)?,
        args.reason.as_deref(),
    )?;
    let mut rows = archive.search(
        searches,
        if args.newest_first { Order::NewestFirst } else { Order::OldestFirst },
    )?;

    let format = [Format::Table, Format::Jsonl, Format::Csv, Format::Source][args.format as usize];
    let mut output = Output::new(BufWriter::new(io::stdout().lock()), format)?;
    let mut revealer = args.reveal.then(|| Revealer::new(&keys));
    // Rows on the terminal are their own sign of progress.
    let bar = (!io::stdout().is_terminal()).then(|| progress("{bar:30} {pos}/{len} row groups"));
    bar.iter().for_each(|bar| bar.set_length(rows.stats.candidates as u64));
    for _ in 0..args.limit.unwrap_or(usize::MAX) {
        let Some(row) = rows.next().transpose()? else { break };
        output.write(&View::new(&row, revealer.as_mut())?)?;
        bar.iter()
            .filter(|bar| bar.position() != rows.stats.read as u64)
            .for_each(|bar| bar.set_position(rows.stats.read as u64));
    }
    drop(bar);
    output.finish()?;
    if args.stats {
        report_stats(&archive, &rows);
    }
    rows.damaged.iter().for_each(|damage| remark(&damage.to_string()));
    match rows.damaged.len() {
        0 => Ok(()),
        count => Err(Failure::Bad(format!(
            "{count} damaged objects were passed over, so rows may be missing"
        ))),
    }
}

fn report_stats(archive: &Archive, Rows { stats, .. }: &Rows) {
    let (requests, bytes) = archive.traffic();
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
