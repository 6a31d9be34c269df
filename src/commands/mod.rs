//! One module for each command: its options, its wiring and what it prints.

pub mod demo;
pub mod import;
pub mod init;
pub mod profile;
pub mod query;
pub mod send;
pub mod service;
pub mod verify;

use std::path::{Path, PathBuf};

use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};
use sealtrail_import::{Source, TextEncoding};
use sealtrail_schemas::time;

use crate::failure::{Failure, Outcome};
use crate::settings::{Settings, Trail, load_profile};

/// The options of commands that work with or without settings.
#[derive(clap::Args)]
pub struct TrailChoice {
    /// A built-in profile or a file; not needed for a trail of the settings
    #[arg(long, required_unless_present = "trail")]
    profile: Option<String>,
    /// The trail [default: the profile's name]
    #[arg(long)]
    trail: Option<String>,
}

impl TrailChoice {
    fn resolve(&self, settings: &Settings) -> Outcome<Trail> {
        let Some(profile) = &self.profile else {
            return settings.trail(self.trail.as_deref().unwrap_or_default()).cloned();
        };
        let given = load_profile(profile, Path::new(""))?;
        let name = self.trail.as_deref().unwrap_or(given.name());
        match settings.trails.get(name) {
            Some(known) if known.profile.reference() == given.reference() => Ok(known.clone()),
            Some(_) => Err(Failure::Usage(format!(
                "the settings give trail {name} another profile; leave out --profile, or name another --trail"
            ))),
            None => Trail::ad_hoc(name, profile, None),
        }
    }
}

/// The options of commands that read event files.
#[derive(clap::Args)]
pub struct Files {
    /// JSON Lines, JSON lists, gzip files or folders; `-` or nothing is standard input
    #[arg(value_name = "FILE")]
    paths: Vec<PathBuf>,
    /// The code page of files that are not Unicode, such as windows-1252
    #[arg(long)]
    encoding: Option<TextEncoding>,
}

impl Files {
    fn sources(&self) -> Outcome<Vec<Source>> {
        use std::io::IsTerminal;
        if self.paths.is_empty() && std::io::stdin().is_terminal() {
            return Err(Failure::Usage("name a file, or pipe events to standard input".into()));
        }
        let paths = if self.paths.is_empty() { &["-".into()][..] } else { &self.paths };
        sealtrail_import::expand(paths).map_err(|error| Failure::Usage(error.to_string()))
    }
}

/// Reads a date, a time (UTC unless it says otherwise), or a span such as `24h` before now.
fn moment(text: &str) -> Result<i64, String> {
    let ago = text
        .parse::<Span>()
        .and_then(|span| Timestamp::now().to_zoned_datetime(TimeZone::UTC).checked_sub(span.abs()));
    let moment = ago
        .map(|time| time.timestamp().as_microsecond())
        .or_else(|_| time::parse(text, &TimeZone::UTC, None));
    moment.map_err(|_| "write it like 2024-01-31, 2024-01-31T10:30+01:00 or 24h".into())
}

/// Like [`moment`], but a bare date stands for the end of that day.
fn end_moment(text: &str) -> Result<i64, String> {
    let is_date = text.len() <= 10 && text.parse::<jiff::civil::Date>().is_ok();
    Ok(moment(text)? + if is_date { 86_400_000_000 } else { 0 })
}
