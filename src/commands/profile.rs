//! `sealtrail profile`

use std::io;
use std::path::Path;

use sealtrail_assembler::{Outcome as Fate, check};
use sealtrail_import::Item;
use sealtrail_reader::output::{Table, printable};
use sealtrail_schemas::profile::{BUILT_IN, Column, Reading, Rejection};
use sealtrail_schemas::summary::Counts;
use sealtrail_schemas::time;

use super::{Files, TrailChoice};
use crate::failure::{Failure, Outcome};
use crate::settings::{Settings, Trail, load_profile, profile_text};
use crate::terminal::{remark, say};

#[derive(clap::Subcommand)]
pub enum Args {
    /// List the built-in profiles
    List,
    /// Print a profile, to read or to copy and change
    Show {
        /// A built-in name or a file
        profile: String,
    },
    /// Show, field by field, what would become of the events in a file. Nothing is written
    Test {
        #[command(flatten)]
        trail: TrailChoice,
        #[command(flatten)]
        files: Files,
    },
}

pub fn run(settings: &Settings, args: &Args) -> Outcome {
    match args {
        Args::List => {
            let mut table = Table::new(io::stdout(), &["NAME", "FOR"]);
            for (name, _) in BUILT_IN {
                table.row(&[name, load_profile(name, Path::new(""))?.description()])?;
            }
            Ok(table.finish()?)
        }
        Args::Show { profile } => {
            load_profile(profile, Path::new(""))?;
            Ok(say!("{}", profile_text(profile, Path::new(""))?.trim_end())?)
        }
        Args::Test { trail, files } => test(&trail.resolve(settings)?, files),
    }
}

fn test(trail: &Trail, files: &Files) -> Outcome {
    let (mut counts, mut unreadable) = (Counts::default(), 0);
    let (mut item, mut reading) = (Item::default(), Reading::default());
    reading.parts.explanation = Some(Vec::new());
    let mut report = |problem: sealtrail_import::InputError| {
        unreadable += 1;
        remark(&problem.to_string());
    };
    for source in files.sources()? {
        let Ok(mut items) = source.open(files.encoding, &trail.profile).map_err(&mut report) else {
            continue;
        };
        while items.read(&mut item).map_err(&mut report).unwrap_or(false) {
            let fate = item.whole.map_or_else(
                || check(&trail.profile, &item.text, &mut reading),
                |_| Fate::Rejected(Rejection::too_large()),
            );
            fate.count(&mut counts);
            let place = printable(items.name());
            match fate {
                Fate::Rejected(rejection) => {
                    say!("{}\n", printable(&item.problem(&place, &rejection).to_string()))?
                }
                Fate::Filtered | Fate::Duplicate => say!("{place}:{}: filtered\n", item.line)?,
                Fate::Archived => {
                    say!("{place}:{}: archived", item.line)?;
                    explain(trail, &reading)?;
                }
            }
        }
    }
    say!(
        "{} would be archived, {} rejected and {} filtered",
        counts.archived,
        counts.rejected,
        counts.filtered
    )?;
    match counts.rejected + unreadable {
        0 => Ok(()),
        _ => Err(Failure::Bad("some of the input would not be archived as events".into())),
    }
}

fn explain(trail: &Trail, reading: &Reading) -> io::Result<()> {
    let mut fields = Table::new(io::stdout(), &["  FIELD", "TREATMENT"]);
    for (path, treatment) in reading.parts.explanation.iter().flatten() {
        fields.row(&[&format!("  {path}"), treatment])?;
    }
    fields.finish()?;
    let sealed_whole = trail.is_erasable() && reading.column(Column::Subject).is_some();
    let mut columns = Table::new(io::stdout(), &["  COLUMN", "VALUE"]);
    columns.row(&[
        "  timeStamp",
        &reading.time_stamp.map_or("(when it is assembled)".into(), time::format),
    ])?;
    for column in Column::ALL {
        let value = match column {
            Column::Subject if sealed_whole => Some("(erasable token)"),
            Column::Resource if sealed_whole => None,
            _ => reading.column(column),
        };
        value.map(|value| columns.row(&[&format!("  {}", column.name()), value])).transpose()?;
    }
    columns.finish()?;
    say!(
        "{}",
        if sealed_whole {
            "  The trail is erasable, so even the kept fields are sealed under the subject's key.\n"
        } else {
            ""
        }
    )
}
