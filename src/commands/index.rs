//! `sealtrail index`

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use sealtrail_evidence::verify::Report;
use sealtrail_index::{Audit, Index, Indexer, Root, Scope, Sizes, Span, Updated};
use sealtrail_reader::Archive;
use sealtrail_schemas::checkup::{Finding, Grade};
use sealtrail_storage::ArchiveError;
use sealtrail_storage::chain::unless_damaged;
use sealtrail_storage::identity::OwnKeys;

use super::query::require_known;
use crate::failure::{Failure, Outcome};
use crate::settings::Settings;
use crate::terminal::{counted, in_segments, remark, say, show_progress};

/// A trail with no more segments than this outside the index is searched fast enough.
const FEW_SEGMENTS: usize = 500;
/// An index that has lacked segments for longer than this is not being kept up.
const MOST_AGE: SignedDuration = SignedDuration::from_hours(24);

#[derive(clap::Args)]
pub struct Args {
    /// Only this trail; may be repeated [default: all]
    #[arg(long, value_delimiter = ',')]
    trail: Vec<String>,
    /// Make it again from the archive, whatever it holds
    #[arg(long)]
    rebuild: bool,
}

pub fn run(settings: &Settings, args: &Args) -> Outcome {
    let (store, (archive, keyring)) = (settings.required_index()?, settings.archive()?);
    args.trail.iter().try_for_each(|trail| require_known(settings, &archive, trail))?;
    let trails = if args.trail.is_empty() { archive.trails()? } else { args.trail.clone() };
    let index = &Index::new(store, &*archive.store, keyring.trust()?);
    let keys = &OwnKeys::admit(&*archive.store, Arc::new(keyring))?;
    // One who may use a bucket need not be allowed to ask about it.
    let _ = index.store.prepare(false);
    let scope = if args.rebuild { Scope::Everything } else { Scope::New };
    let mut failures = Vec::new();
    for trail in &trails {
        let indexer = Indexer {
            archive: &*archive.store,
            index,
            keys,
            sizes: Sizes::default(),
            clock: &Timestamp::now,
            on_progress: &|done, day| {
                show_progress(|| format!("{trail}: {done} segments indexed, up to {day}"))
            },
        };
        // One trail's trouble does not keep the others from being indexed.
        match indexer.update(trail, scope) {
            Ok(updated) => report(trail, &updated),
            Err(error) => failures.push(Failure::from(error)),
        }
    }
    let last = failures.pop();
    failures.iter().for_each(|failure| remark(&failure.to_string()));
    last.map_or(Ok(()), Err)
}

fn report(trail: &str, Updated { segments, rows, skipped }: &Updated) {
    // A closed pipe must not end the run.
    let _ = say!("{trail}: {} with {} added", in_segments(segments), counted(rows, "row"));
    for Span { first, last, .. } in skipped {
        let which = match last.sequence - first.sequence {
            0 => last.path(trail),
            more => format!("{} and the {more} segments before it", last.path(trail)),
        };
        remark(&format!(
            "{which} could not be read. Searches say so, and SQL on the index lacks those rows; `sealtrail verify` says why"
        ));
    }
}

/// How fresh a trail's index is.
pub struct Freshness {
    /// When it last changed, if there is one.
    pub made_at: Option<Timestamp>,
    /// How many segments it lacks, counted up to a little over [`FEW_SEGMENTS`].
    pub lacks: usize,
}

impl Freshness {
    pub fn of(archive: &Archive, trail: &str) -> Outcome<Self> {
        let root = archive.index.as_ref().map(|index| index.newest(trail)).transpose();
        Self::with(archive, trail, root.map_err(ArchiveError::from)?.flatten().as_ref())
    }

    pub fn with(archive: &Archive, trail: &str, root: Option<&Root>) -> Outcome<Self> {
        let lacks = archive.unindexed(trail, root, FEW_SEGMENTS + 1)?;
        Ok(Self { made_at: root.map(|root| root.made_at), lacks })
    }

    /// The number of segments that it lacks, in words.
    pub fn lacking(&self) -> String {
        match self.lacks {
            ..=FEW_SEGMENTS => in_segments(self.lacks),
            _ => format!("more than {FEW_SEGMENTS} segments"),
        }
    }
}

/// What keeps a trail's index from being used.
fn trouble(archive: &Archive, index: &Index, trail: &str) -> Outcome<Option<Finding>> {
    let mut report = Report::default();
    let audit = Audit::begin(index, trail, &mut report)?;
    let misfit = audit.map(|audit| archive.misfit(trail, audit.root())).transpose();
    let warning =
        |text: &str| Finding::new(Grade::Warning, format!("the index of {trail}: {text}"));
    Ok(match (unless_damaged(misfit)?, report.problems.iter().chain(&report.notes).next()) {
        (Err(lost), _) => Some(Finding::new(Grade::Failure, lost)),
        (_, Some(found)) => Some(warning(&format!("{}: {}", found.place, found.text))),
        (Ok(misfit), None) => misfit.flatten().map(warning),
    })
}

/// For `doctor`.
pub fn check(settings: &Settings) -> Outcome<Vec<Finding>> {
    let archive = settings.archive_under(settings.keyring()?.trust()?)?;
    let mut findings = Vec::new();
    if let Some(index) = &archive.index
        && index.store.abilities()?.versions
    {
        let text = format!(
            "{} keeps versions, and so old files of the index; use a bucket without versioning",
            index.store.location()
        );
        findings.push(Finding::new(Grade::Warning, text));
    }
    findings.extend(check_trails(&archive, |_| true)?);
    Ok(findings)
}

/// How the index is of each trail that is wanted.
pub fn check_trails(
    archive: &Archive,
    is_wanted: impl Fn(&String) -> bool,
) -> Outcome<Vec<Finding>> {
    let Some(index) = &archive.index else {
        let text = "there is no index, so searches grow slow with the archive; set index.url, and run `sealtrail index` every few minutes";
        return Ok(vec![Finding::new(Grade::Warning, text)]);
    };
    let mut findings = Vec::new();
    for trail in archive.trails()?.into_iter().filter(is_wanted) {
        if let Some(trouble) = trouble(archive, index, &trail)? {
            findings.push(trouble);
            continue;
        }
        let (fresh, remedy) =
            (Freshness::of(archive, &trail)?, "run `sealtrail index` every few minutes");
        let is_old = |at| fresh.lacks > 0 && Timestamp::now().duration_since(at) > MOST_AGE;
        findings.push(match fresh.made_at {
            None => {
                Finding::new(Grade::Warning, format!("the index of {trail} is missing; {remedy}"))
            }
            Some(at) if fresh.lacks > FEW_SEGMENTS || is_old(at) => {
                let text = format!(
                    "the index of {trail} is behind: it was updated at {at:.0} and lacks {}; {remedy}",
                    fresh.lacking()
                );
                Finding::new(Grade::Warning, text)
            }
            Some(at) => Finding::new(
                Grade::Fine,
                format!("the index of {trail} was updated at {at:.0}, and lacks {}", fresh.lacking()),
            ),
        });
    }
    Ok(findings)
}
