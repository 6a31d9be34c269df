//! `sealtrail query`

mod follow;
mod printer;
mod question;

use std::io::{self, BufWriter, IsTerminal};
use std::sync::Arc;

use bytesize::ByteSize;
use jiff::tz::TimeZone;
use sealtrail_reader::access::{Access, Reveal, show};
use sealtrail_reader::counts::{Counts, Grouping};
use sealtrail_reader::output::write_counts;
use sealtrail_reader::query::{Bookmark, Damage, Order, Row, Rows};
use sealtrail_reader::told::Teller;
use sealtrail_reader::{Archive, View};
use sealtrail_storage::{ArchiveError, parallel};

use self::follow::Following;
use self::printer::{FormatChoice, Printer};
pub use self::question::{Question, require_known, resolve, trails_named};
use crate::access::{Recorder, operator, record_search};
use crate::failure::{Failure, Outcome};
use crate::settings::Settings;
use crate::terminal::{progress, remark};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    question: Question,
    /// Count the rows by columns, fields, trail, kind, month, day or hour, such as type,day
    #[arg(long, value_name = "NAMES", conflicts_with_all = ["limit", "newest_first"])]
    count_by: Option<Grouping>,
    /// The zone of the days and hours that are counted [default: UTC]
    #[arg(long, requires = "count_by", value_parser = sealtrail_profile::time::zone)]
    zone: Option<TimeZone>,
    /// Keep printing new matches, also before they are archived
    #[arg(long, conflicts_with_all = ["count_by", "newest_first", "related", "reveal"])]
    follow: bool,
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

/// A search that is on record, and what it has met so far.
struct Reading<'a> {
    rows: Rows,
    reveal: Option<Reveal<'a>>,
    damage: Vec<Damage>,
    /// How many more rows are wanted.
    left: usize,
    has_found: bool,
}

impl Reading<'_> {
    /// Gives `visit` each row that is wanted.
    fn each(
        &mut self,
        is_quiet: bool,
        is_wanted: impl Fn(&Row) -> bool,
        mut visit: impl FnMut(&View<'_>) -> Outcome,
    ) -> Outcome {
        let bar = is_quiet.then(|| progress("{bar:30} {pos}/{len} row groups"));
        // Each batch of a reveal costs a record, and a search should show its first rows at once.
        let step = if self.reveal.is_some() { usize::MAX } else { 64 };
        loop {
            let mut batch = self.rows.batch(self.left.min(step), &mut self.damage)?;
            let is_over = batch.is_empty();
            batch.retain(&is_wanted);
            show(&batch, self.reveal.as_mut(), |_, view| visit(view))?;
            if is_over {
                return Ok(());
            }
            (self.left, self.has_found) = (self.left - batch.len(), true);
            let stats = &self.rows.stats;
            if let Some(bar) = bar.as_ref().filter(|bar| bar.position() != stats.read as u64) {
                bar.set_length(stats.candidates as u64);
                bar.set_position(stats.read as u64);
            }
        }
    }
}

pub fn run(settings: &Arc<Settings>, args: &Args) -> Outcome {
    let (lasting, asked, reason) =
        (settings.reading_keys()?, &args.question.filter(), args.reason.as_deref());
    let mut keys = lasting.clone();
    keys.archive = Arc::new(keys.archive.for_request(Arc::default()));
    let (archive, trails) = (&keys.archive, &args.question.trails(&keys)?);
    let mut resolved = resolve(settings, &keys, trails, asked)?;
    let filter = &resolved.recordable.clone();
    let recorder = args.reveal.then(|| Recorder::new(settings)).transpose()?;
    let access = Access { who: &operator(), via: "sealtrail query", trails, filter, reason };
    let mut reveal = recorder.as_ref().map(|log| access.reveal(log, &keys)).transpose()?;
    let damage = resolved.refine(archive, &|_| Vec::new(), reveal.as_mut())?;
    let bookmark = args.follow.then(|| Bookmark::now(archive, &resolved.searches)).transpose()?;
    let record =
        || (!args.reveal).then(|| record_search(settings, "query", trails, filter, reason));
    let order = if args.newest_first { Order::NewestFirst } else { Order::OldestFirst };
    // No row is shown until both are done.
    let (recorded, rows) =
        parallel::both(archive.store.width(), record, || archive.search(resolved.searches, order));
    let rows = recorded.transpose().and_then(|_| Ok(rows?))?;
    let mut reading =
        Reading { rows, reveal, damage, left: args.limit.unwrap_or(usize::MAX), has_found: false };

    let mut printer = None;
    if let Some(by) = args.count_by.clone() {
        let (mut counts, mut teller) =
            (Counts::new(by, args.zone.clone().unwrap_or(TimeZone::UTC)), Teller::new(&keys));
        reading.each(true, |_| true, |view| Ok(counts.add(view, &mut teller)?))?;
        counts.notes().iter().for_each(|note| remark(note));
        write_counts(BufWriter::new(io::stdout().lock()), counts, args.format.into())?;
    } else {
        let printer = printer.insert(Printer::new(args.format, &keys)?);
        let is_wanted = |row: &Row| bookmark.as_ref().is_none_or(|it| it.has_passed(row));
        // Rows on the terminal are their own sign of progress.
        reading.each(!io::stdout().is_terminal(), is_wanted, |view| printer.write(view))?;
        printer.flush()?;
    }
    resolved.notes.after(reading.has_found || args.follow).iter().for_each(|note| remark(note));
    if args.stats {
        report_stats(archive, &reading.rows);
    }
    let admitted = admit(reading.damage);
    match bookmark.zip(printer) {
        Some((bookmark, mut printer)) => {
            Following { trails, filter: asked, bookmark, left: reading.left }.run(
                settings,
                &lasting,
                &mut printer,
            )?;
        }
        None if settings.has_kafka() => {
            remark(
                "Events that are not archived yet are not shown; --follow and `sealtrail serve` show those too.",
            );
        }
        None => {}
    }
    admitted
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
