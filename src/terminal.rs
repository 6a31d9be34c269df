//! Logs, progress and remarks. They all go to standard error; only data goes to standard output.

use std::cell::Cell;
use std::io::{self, IsTerminal, Write};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use sealtrail_import::InputError;
use sealtrail_reader::output::printable;
use tracing::Level;

/// After this many bad lines, the rest are only counted.
const MOST_PROBLEMS_SHOWN: u64 = 100;
const CLEAR_LINE: &str = "\r\x1b[K";

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Writes a line of data. Unlike `println!`, it does not panic when the pipe is closed.
macro_rules! say {
    ($($text:tt)*) => {{
        $crate::terminal::hide_progress();
        std::io::Write::write_fmt(&mut std::io::stdout(), format_args!("{}\n", format_args!($($text)*)))
    }};
}
pub(crate) use say;

/// Writes a line that is not data.
pub fn remark(text: &str) {
    hide_progress();
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

pub fn start_logging(format: LogFormat, is_service: bool) {
    let level = if is_service { Level::INFO } else { Level::WARN };
    let logs =
        tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).with_max_level(level);
    match format {
        LogFormat::Text => logs.init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
}

/// A progress line, which shows only on a terminal and is gone when it is dropped.
pub fn progress(template: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner());
    ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear)
}

/// When progress was last shown, and whether its line is still on the terminal.
static SHOWN: Mutex<Option<(Instant, bool)>> = Mutex::new(None);

/// Shows the progress of long work: in a line that a terminal overwrites, and elsewhere in a remark
/// now and then. Short work shows none.
pub fn show_progress(text: impl FnOnce() -> String) {
    let Ok(mut shown) = SHOWN.try_lock() else { return };
    let is_terminal = io::stderr().is_terminal();
    let pause = Duration::from_millis(if is_terminal { 200 } else { 30_000 });
    if shown.get_or_insert((Instant::now(), false)).0.elapsed() >= pause {
        *shown = Some((Instant::now(), is_terminal));
        let (start, end) = if is_terminal { (CLEAR_LINE, "") } else { ("", "\n") };
        let _ = write!(io::stderr(), "{start}{}{end}", text());
    }
}

/// Takes that line away, before something else is printed.
pub fn hide_progress() {
    if let Ok(mut shown) = SHOWN.lock()
        && shown.take_if(|(_, is_there)| *is_there).is_some()
    {
        let _ = write!(io::stderr(), "{CLEAR_LINE}");
    }
}

/// The progress and the problems of reading event files.
pub struct Reading {
    pub bar: ProgressBar,
    problems: Cell<u64>,
}

impl Reading {
    pub fn new() -> Self {
        Self {
            bar: progress("{spinner} {human_pos} events read, {per_sec}"),
            problems: Cell::new(0),
        }
    }

    pub fn problem(&self, problem: &InputError) {
        self.problems.update(|count| count + 1);
        self.bar.suspend(|| match self.problems.get() {
            ..=MOST_PROBLEMS_SHOWN => remark(&problem.to_string()),
            count if count == MOST_PROBLEMS_SHOWN + 1 => {
                remark("Further problems are counted and not shown.")
            }
            _ => {}
        });
    }

    pub fn problems(&self) -> u64 {
        self.problems.get()
    }
}

/// A number of things, in words.
pub fn counted(count: impl std::fmt::Display, thing: &str) -> String {
    let count = count.to_string();
    format!("{count} {thing}{}", if count == "1" { "" } else { "s" })
}

/// The same for segments.
pub fn in_segments(count: impl std::fmt::Display) -> String {
    counted(count, "segment")
}
