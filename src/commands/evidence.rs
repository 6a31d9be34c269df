//! `sealtrail evidence` and `sealtrail verify --evidence`

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;
use sealtrail_evidence::note::Trust;
use sealtrail_evidence::policy::Policy;
use sealtrail_reader::access::Access;
use sealtrail_reader::output::printable;
use sealtrail_reader::package::{self, Findings, Made, Order, PackageError};

use super::custody::some_reason;
use super::query::{Question, admit, resolve};
use crate::access::{Recorder, operator, record_search};
use crate::draft::Draft;
use crate::failure::{Failure, Outcome};
use crate::settings::Settings;
use crate::terminal::{counted, remark, say, show_progress};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    question: Question,
    /// Add the sealed values, and the keys that open just these records; needs --reason and the master key
    #[arg(long, requires = "reason")]
    reveal: bool,
    /// Why; it goes into the access trail, and not into the package
    #[arg(long, value_parser = some_reason)]
    reason: Option<String>,
    /// The zip file to write. It must not be there yet
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

pub fn run(settings: &Arc<Settings>, args: &Args) -> Outcome {
    let (out, reason) = (&args.out, args.reason.as_deref());
    let draft = Draft::new(out)?;
    let scratch = draft.scratch()?;

    let mut keys = settings.reading_keys()?;
    keys.archive = Arc::new(keys.archive.for_request(Arc::default()));
    let trails = &args.question.trails(&keys)?;
    let mut resolved = resolve(settings, &keys, trails, &args.question.filter())?;
    let (filter, recorder) =
        (&resolved.recordable.clone(), args.reveal.then(|| Recorder::new(settings)).transpose()?);
    let access = Access { who: &operator(), via: "sealtrail evidence", trails, filter, reason };
    let mut reveal = recorder.as_ref().map(|log| access.reveal(log, &keys)).transpose()?;
    if reveal.is_none() {
        record_search(settings, "evidence", trails, filter, reason)?;
    }
    let unread = resolved.refine(&keys.archive, &|_| Vec::new(), reveal.as_mut())?;
    let order = Order {
        filter,
        searches: &resolved.searches,
        reveal: reveal.as_mut(),
        now: Timestamp::now(),
        on_progress: &|records| show_progress(|| format!("{records} records written")),
    };
    let made = package::make(&keys.archive, order, BufWriter::new(draft.file()), scratch);
    resolved.notes.after(made.is_ok()).iter().for_each(|note| remark(note));
    let Made { findings, damage } = made?;
    draft.keep()?;
    // A closed pipe must not hide the damage.
    let _ = say!("{}: {}", out.display(), counted(findings.records, "record"));
    caveats(&findings);
    admit([unread, damage].concat())
}

fn caveats(findings: &Findings) {
    for (count, text) in [
        (
            findings.unanchored,
            "are not anchored, and rest on the operator's signature alone; make the package after `sealtrail anchor`",
        ),
        (
            findings.unproven,
            "are of format 1, so their revealed values are only the operator's word",
        ),
        (findings.erased, "are said to be erased"),
    ] {
        if count > 0 {
            remark(&format!("{count} of the records {text}."));
        }
    }
}

/// Checks a package, and prints its records, or as JSON what it found.
pub fn check(path: &Path, trust: &Trust, policy: Option<&Policy>, as_json: bool) -> Outcome {
    let file = File::open(path).and_then(|file| match file.metadata()?.is_dir() {
        true => Err(io::Error::other("it is a folder; give the zip file as it was made")),
        false => Ok(file),
    });
    let file =
        file.map_err(|error| Failure::Usage(format!("cannot read {}: {error}", path.display())))?;
    let mut out = BufWriter::new(io::stdout());
    let events = (!as_json).then_some(&mut out as &mut dyn Write);
    let findings = package::check(BufReader::new(file), trust, policy, events).map_err(
        |error| match error {
            PackageError::Bad(problem) => {
                Failure::Bad(format!("{} does not hold: {problem}", path.display()))
            }
            other => other.into(),
        },
    )?;
    out.flush()?;
    let Findings { records, proven, vouched, .. } = &findings;
    remark(&format!(
        "The package holds: its {records} records are in the archive, unaltered, and the values of {proven} are proven."
    ));
    remark(&match vouched {
        Some(vouched) => format!(
            "The last of them to be vouched for existed by {}, says {}.",
            vouched.at,
            vouched.by.join(" and ")
        ),
        None => "Without --policy, only the operator vouches for their age.".into(),
    });
    if findings.cites_others {
        remark(
            "The page also cites answers that the policy does not bear out. Go by this time, and not by those.",
        );
    }
    caveats(&findings);
    remark("It does not show that no other records match.");
    if as_json {
        say!("{}", printable(&serde_json::json!(findings).to_string()))?;
    }
    Ok(())
}
