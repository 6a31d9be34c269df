//! `sealtrail verify`

use std::cell::Cell;
use std::io;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use jiff::Timestamp;
use jiff::civil::Date;
use sealtrail_evidence::note::Trust;
use sealtrail_evidence::proof::Proof;
use sealtrail_evidence::verify::{AnchorReport, Finding, Report};
use sealtrail_reader::output::printable;
use sealtrail_reader::verify::{Heads, Progress, Verification, Verified, verify};
use sealtrail_reader::{Archive, View};
use sealtrail_schemas::counts::Counts;
use sealtrail_schemas::{names, time};

use super::moment;
use crate::failure::{Failure, Outcome};
use crate::settings::{Settings, read_policy, read_text, read_trust};
use crate::terminal::{remark, say, show_progress};

#[derive(clap::Args)]
pub struct Args {
    /// Check only this trail; may be repeated [default: all]
    #[arg(long, value_delimiter = ',')]
    trail: Vec<String>,
    /// The public key to trust, a file that holds it, or the auditor's folder of keys, in place of the keyring
    #[arg(long, value_name = "KEY")]
    public_key: Option<String>,
    /// Check this file from `prove` instead, without the archive, and print its record
    #[arg(long, value_name = "FILE", conflicts_with_all = ["trail", "save", "since", "as_of", "from", "to", "policy"])]
    proof: Option<PathBuf>,
    /// Check this zip file from `evidence` instead, without the archive, and print its records
    #[arg(long, value_name = "FILE", conflicts_with_all = ["trail", "save", "since", "as_of", "from", "to", "proof"])]
    evidence: Option<PathBuf>,
    /// Require the word of the witnesses and time authorities in this file
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Check only the segments under this date and later, to share the work between machines
    #[arg(long, value_name = "DATE", conflicts_with_all = ["save", "since"])]
    from: Option<Date>,
    /// Check only the segments under this date and earlier
    #[arg(long, value_name = "DATE", conflicts_with_all = ["save", "since"])]
    to: Option<Date>,
    /// Keep the heads of the sound chains in this file. With the same file as --since, a run that is cut short goes on from there
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Check that the heads in this file are still there, and read only what follows them
    #[arg(long, value_name = "FILE")]
    since: Option<PathBuf>,
    /// When the archive was last written to, for a copy or a closed trail [default: now]
    #[arg(long, value_parser = moment, value_name = "TIME")]
    as_of: Option<i64>,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

fn read_heads(path: &Path) -> Outcome<Heads> {
    let problem =
        |_| Failure::Usage(format!("{} was not written by `verify --save`", path.display()));
    serde_json::from_str(&read_text(path)?).map_err(problem)
}

/// Replaces the file in one step, so that a crash leaves the old heads or the new.
fn save_heads(path: &Path, heads: &Heads) -> Outcome {
    let write = || {
        let draft = path.with_added_extension("new");
        std::fs::write(&draft, serde_json::to_string_pretty(heads)? + "\n")?;
        std::fs::File::open(&draft)?.sync_all()?;
        std::fs::rename(draft, path)
    };
    write().map_err(|error: io::Error| {
        Failure::Unreachable(format!("cannot write {}: {error}", path.display()))
    })
}

fn check_proof(path: &Path, trust: &Trust) -> Outcome {
    let bad = |error| Failure::Bad(format!("{}: {error}", path.display()));
    let proof = Proof::parse(&read_text(path)?).map_err(bad)?;
    let (record, checkpoint) = proof.check(trust).map_err(bad)?;
    remark(&format!(
        "The proof holds: this is record {} of the first {} in {}.",
        proof.index + 1,
        checkpoint.size,
        checkpoint.origin
    ));
    let trail = checkpoint.origin.split('/').nth(1).unwrap_or_default();
    Ok(say!("{}", printable(&View { trail, record, opened: None, erased: false }.json()))?)
}

pub fn run(settings: &Settings, args: &Args) -> Outcome {
    let given = args.public_key.as_deref().map(read_trust).transpose()?;
    let mut policy = args.policy.as_deref().map(read_policy).transpose()?;
    let trust = || given.clone().map_or_else(|| Ok::<_, Failure>(settings.keyring()?.trust()?), Ok);
    if let Some(proof) = &args.proof {
        return check_proof(proof, &trust()?);
    }
    if let Some(package) = &args.evidence {
        return super::evidence::check(package, &trust()?, policy.as_ref(), args.json);
    }
    // A witness has moved on since a copy was made.
    for witness in policy.iter_mut().flat_map(|it| &mut it.witnesses) {
        if witness.url.take_if(|_| args.as_of.is_some()).is_some() {
            remark(&format!("With --as-of, the witness {} is not asked.", witness.key.name()));
        }
    }
    let archive = match given {
        Some(trust) => settings.archive_under(trust)?,
        None => settings.archive()?.0,
    };
    let archive = archive.with_revocations()?;
    if args.from.zip(args.to).is_some_and(|(from, to)| from > to) {
        return Err(Failure::Usage("--from is after --to".into()));
    }
    // A scheduled check has no heads on its first run.
    let is_first = |path: &&Path| args.save == args.since && !path.exists();
    if let Some(path) = args.since.as_deref().filter(is_first) {
        remark(&format!(
            "{} is not there, so everything is checked against nothing but itself.",
            path.display()
        ));
    }
    let since = args
        .since
        .as_deref()
        .filter(|path| !is_first(path))
        .map(read_heads)
        .transpose()?
        .unwrap_or_default();
    let (mut trails, access) = (args.trail.clone(), settings.access_trail());
    if let Some(name) = trails.iter().find(|name| !names::is_trail_name(name)) {
        return Err(Failure::Usage(format!(
            "`{name}` cannot name a trail: {}",
            names::TRAIL_NAME_RULE
        )));
    }
    if trails.is_empty() {
        trails = archive.trails()?;
        trails.extend(archive.known_trails()?);
        trails.extend(since.heads.keys().cloned());
        trails.extend(archive.trust.revocations().iter().flat_map(|it| it.heads.keys().cloned()));
        trails.extend(settings.streamed());
    }
    trails.sort();
    trails.dedup();
    if trails.is_empty() {
        return Err(Failure::Bad(format!("{} holds no segments", settings.store()?.location())));
    }

    let (streamed, bytes) = (settings.streamed(), Cell::new(0));
    let job = Verification {
        from: args.from,
        to: args.to,
        policy: policy.as_ref(),
        as_of: args.as_of.map_or_else(Timestamp::now, time::timestamp),
        on_progress: &|progress| show(&bytes, &progress),
        // Heads from half-way must not replace later ones. A failure shows when the last are saved.
        on_milestone: &|heads| {
            args.save
                .iter()
                .filter(|_| args.save == args.since)
                .for_each(|path| _ = save_heads(path, heads))
        },
        ..Verification::new(&trails, &streamed, &since, Timestamp::now())
    };
    let Verified { mut report, heads } = verify(&archive, &job)?;
    if args.from.is_some() || args.to.is_some() {
        let [from, to] =
            [args.from, args.to].map(|day| day.map(|day| day.to_string()).unwrap_or_default());
        report.note(archive.store.location(), format!("only the dates {from}..{to} were checked"));
    }
    // Looking at an archive does not change its account.
    if args.trail.is_empty() {
        report.counts = Counts::default();
        report
            .chains
            .iter()
            .filter(|chain| chain.trail != access)
            .for_each(|chain| report.counts += chain.counts);
        for name in settings.trails.keys().filter(|name| !trails.contains(name) && **name != access)
        {
            let text = "the settings name it, and the archive has nothing of it".into();
            report.notes.push(Finding { place: name.clone(), text, blemish: None });
        }
    }
    if let Some(path) = &args.save {
        // The head of a chain that has a problem is what shows the extent of it later.
        let keeps_old = args.since.is_none() && verdict(&report).is_err() && path.exists();
        save_heads(path, &if keeps_old { heads.or(read_heads(path)?) } else { heads })?;
    }
    let printed = if args.json {
        say!("{}", printable(&serde_json::json!(report).to_string()))
    } else {
        print(&report)
    };
    // A closed pipe must not turn a failure into success.
    verdict(&report)?;
    Ok(printed?)
}

fn show(total: &Cell<u64>, &Progress { trail, day, bytes }: &Progress<'_>) {
    total.update(|total| total + bytes);
    show_progress(|| format!("{} checked; now at {trail}, {day}", ByteSize(total.get())));
}

/// Checks all of some trails.
pub fn check(
    settings: &Settings,
    archive: &Archive,
    trails: &[String],
    as_of: Timestamp,
) -> Outcome<Report> {
    let (streamed, since, bytes) = (settings.streamed(), Heads::default(), Cell::new(0));
    let job = Verification {
        as_of,
        on_progress: &|progress| show(&bytes, &progress),
        ..Verification::new(trails, &streamed, &since, Timestamp::now())
    };
    Ok(verify(archive, &job)?.report)
}

pub fn verdict(report: &Report) -> Outcome {
    match report.problems.len() {
        0 if let Some(what) = report.unreached => Err(Failure::Unreachable(format!(
            "no problem was found, but {what} could not be reached"
        ))),
        0 if report.cold.is_empty() => Ok(()),
        0 => Err(Failure::Unreachable(format!(
            "{} segments are in cold storage and were not checked; restore them, or check only what is new with --since or --from",
            report.cold.len()
        ))),
        count => {
            let hint = match report.problems.iter().any(|problem| problem.blemish.is_some()) {
                true => {
                    "\nOnce a gap or junk is understood, `sealtrail acknowledge` puts it on record."
                }
                false => "",
            };
            Err(Failure::Bad(format!("the evidence does not hold; problems found: {count}{hint}")))
        }
    }
}

pub fn print(report: &Report) -> io::Result<()> {
    for chain in &report.chains {
        let state = match (chain.problems, chain.cold) {
            (0, 0) => "ok",
            (0, _) => "partly",
            _ => "BAD",
        };
        say!(
            "{state:7} {}/{}: {} segments checked; {}",
            chain.trail,
            chain.chain,
            chain.segments - chain.cold,
            chain.counts
        )?;
    }
    if let Some(AnchorReport { origin, rounds, problems, at, vouched }) = &report.anchors {
        let state = if *problems == 0 { "ok" } else { "BAD" };
        let vouched =
            vouched.as_ref().map(|it| format!("; vouched for up to {it}")).unwrap_or_default();
        say!(
            "{state:7} {}",
            printable(&format!("{origin}: {rounds} rounds checked, the last of {at:.0}{vouched}"))
        )?;
    }
    for path in &report.cold {
        say!("{:7} {path}: it is in cold storage, and must be restored to be checked", "cold")?;
    }
    for (label, findings) in
        [("note", &report.notes), ("known", &report.acknowledged), ("PROBLEM", &report.problems)]
    {
        for finding in findings {
            say!("{label:7} {}: {}", printable(&finding.place), printable(&finding.text))?;
        }
    }
    say!("{}", report.counts)
}
