//! One module for each command: its options, its wiring and what it prints.

pub mod acknowledge;
pub mod anchor;
pub mod custody;
pub mod demo;
pub mod doctor;
pub mod evidence;
pub mod import;
pub mod index;
pub mod ingest;
pub mod init;
pub mod keys;
pub mod personal;
pub mod profile;
pub mod prove;
pub mod query;
mod revoke;
pub mod send;
pub mod serve;
pub mod service;
pub mod sql;
pub mod topics;
pub mod verify;

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use sealtrail_import::{InputError, Items, Source, TextEncoding};
use sealtrail_profile::time;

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
    /// JSON Lines, JSON lists, gzip, zstd, tar or zip files, or folders; `-` or nothing is standard input
    #[arg(value_name = "FILE")]
    paths: Vec<PathBuf>,
    /// The code page of files that are not Unicode, such as windows-1252
    #[arg(long)]
    encoding: Option<TextEncoding>,
}

impl Files {
    /// Each file, and each within a tar or zip file, ready to be read.
    fn opened(&self, trail: &Trail) -> Outcome<impl Iterator<Item = Result<Items, InputError>>> {
        let (encoding, profile) = (self.encoding, trail.profile.clone());
        Ok(self.sources()?.into_iter().flat_map(move |source| source.open(encoding, &profile)))
    }

    fn sources(&self) -> Outcome<Vec<Source>> {
        use std::io::IsTerminal;
        if self.paths.is_empty() && std::io::stdin().is_terminal() {
            return Err(Failure::Usage("name a file, or pipe events to standard input".into()));
        }
        let paths = if self.paths.is_empty() { &["-".into()][..] } else { &self.paths };
        sealtrail_import::expand(paths).map_err(|error| Failure::Usage(error.to_string()))
    }
}

const MOMENT_HINT: &str = "write it like 2024-01-31, 2024-01-31T10:30+01:00 or 24h";

fn moment(text: &str) -> Result<i64, &'static str> {
    time::moment(text, Timestamp::now()).map_err(|_| MOMENT_HINT)
}

fn end_moment(text: &str) -> Result<i64, &'static str> {
    time::end_moment(text, Timestamp::now()).map_err(|_| MOMENT_HINT)
}
