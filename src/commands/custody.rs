//! `sealtrail erase`, `hold`, `expire` and `replay`

use std::io;
use std::sync::Arc;

use clap::ArgGroup;
use jiff::Timestamp;
use sealtrail_custody::{
    Custodian, CustodyError, Extension, Hold, Pipeline, Progress, Settled, Whom,
};
use sealtrail_reader::output::Table;
use sealtrail_reader::query::Damage;
use sealtrail_schemas::time;

use super::{end_moment, moment};
use crate::access::operator;
use crate::failure::{Failure, Outcome};
use crate::settings::Settings;
use crate::terminal::{counted, in_segments, remark, say, show_progress};

/// Runs `act` as the custodian of a trail.
pub fn as_custodian<T>(
    settings: &Settings,
    trail: &str,
    reason: &str,
    act: impl FnOnce(&Custodian<'_>) -> Outcome<T>,
) -> Outcome<T> {
    let keys = &settings.reading_keys()?;
    super::query::require_known(settings, &keys.archive, trail)?;
    let trail = settings.trail_as_stored(trail, keys)?;
    let topics = settings.topics(&trail, keys);
    let pipeline = topics.as_ref().map(|topics| topics as &dyn Pipeline);
    let on_progress = &|Progress { step, done, of }| {
        show_progress(|| match of {
            Some(all) => format!("{done} of {all} segments {step}"),
            None => format!("{done} segments {step}"),
        });
    };
    settings.with_target(&trail, |&target| {
        act(&Custodian { target, keys, pipeline, who: &operator(), reason, on_progress })
    })
}

/// As [`as_custodian`], for an action that must see the trail's subject keys if it has any.
fn with_subjects<T>(
    settings: &Settings,
    trail: &str,
    reason: &str,
    act: impl FnOnce(&Custodian<'_>) -> Outcome<T>,
) -> Outcome<T> {
    as_custodian(settings, trail, reason, |custodian| {
        match (custodian.keys.shelf(trail).is_set_up()?, custodian.target.vault) {
            (true, None) => drop(settings.erasing_vault()?),
            (false, Some(_)) => super::init::prepare_subjects(custodian.keys, trail)?,
            _ => {}
        }
        act(custodian)
    })
}

/// What became of the erasures that were due, as the end of a sentence.
pub fn erasures(Settled { erased, deferred }: Settled) -> String {
    let counts = [(erased, "subjects erased"), (deferred, "erasures wait for a legal hold")];
    counts
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, what)| format!("; {count} {what}"))
        .collect()
}

fn name_damage(damage: &[Damage], consequence: &str) {
    for Damage { place, text, .. } in damage {
        remark(&format!("{place}: {text}; {consequence}"));
    }
}

/// Shows what is about to happen, and stops there without `--yes`.
pub fn confirm(plan: &str, yes: bool) -> Outcome {
    // A closed pipe must not pass for success before anything is done.
    let _ = say!("{plan}");
    if yes {
        Ok(())
    } else {
        Err(Failure::Usage("nothing was changed; add --yes to go ahead".into()))
    }
}

pub fn some_reason(text: &str) -> Result<String, &'static str> {
    Some(text.trim().to_owned()).filter(|text| !text.is_empty()).ok_or("say why")
}

#[derive(clap::Args)]
#[command(group(ArgGroup::new("whom").required(true)))]
pub struct EraseArgs {
    /// An erasable trail
    #[arg(long)]
    trail: String,
    /// The subject, or its token
    #[arg(long, group = "whom")]
    subject: Option<String>,
    /// Erase the subject of this row instead, such as a rejected one
    #[arg(long, group = "whom")]
    id: Option<String>,
    /// Why. It is stored in clear, so do not name the subject
    #[arg(long, value_parser = some_reason)]
    reason: String,
    /// Go ahead. Without it, only show what would happen
    #[arg(long)]
    yes: bool,
}

pub fn erase(settings: &Settings, args: &EraseArgs) -> Outcome {
    if args
        .subject
        .as_ref()
        .is_some_and(|subject| subject.len() > 3 && args.reason.contains(subject))
    {
        return Err(Failure::Usage(
            "--reason names the subject, and would keep it on record for good; leave it out".into(),
        ));
    }
    let whom = args
        .subject
        .as_deref()
        .map_or(Whom::Row(args.id.as_deref().unwrap_or_default()), Whom::Subject);
    with_subjects(settings, &args.trail, &args.reason, |custodian| {
        let erasure = custodian.plan_erasure(&whom)?;
        name_damage(
            &erasure.damage,
            "any rows of the subject in there are erased too, and are not counted",
        );
        let mut plan = format!(
            "Destroy the key of {}: {} can then never be read again.",
            Vec::from_iter(erasure.rows.keys().cloned()).join(" and "),
            counted(erasure.rows.values().sum::<u64>(), "archived row")
        );
        if erasure.shared > 0 {
            plan += &format!(
                "\n{} of them concern other subjects too, and are erased for those as well.",
                erasure.shared
            );
        }
        if erasure.beyond_reach > 0 {
            plan += &format!(
                "\n{} from before the trail was erasable, or after, will stay readable.",
                counted(erasure.beyond_reach, "row")
            );
        }
        confirm(&plan, args.yes)?;
        custodian.erase(&erasure)?;
        Ok(say!("Erased.")?)
    })
}

#[derive(clap::Subcommand)]
pub enum HoldArgs {
    /// Keep a range of times, or a subject, from expiry and erasure
    #[command(group(ArgGroup::new("what").required(true).multiple(true)))]
    Place {
        /// The trail
        #[arg(long)]
        trail: String,
        /// From this date or time
        #[arg(long, group = "what", value_parser = moment, value_name = "TIME")]
        from: Option<i64>,
        /// Up to the end of this date, or up to just before this time
        #[arg(long, group = "what", value_parser = end_moment, value_name = "TIME")]
        to: Option<i64>,
        /// Only this subject's rows
        #[arg(long, group = "what")]
        subject: Option<String>,
        /// Why. It is stored in clear
        #[arg(long, value_parser = some_reason)]
        reason: String,
    },
    /// End a hold
    Release {
        /// The trail
        #[arg(long)]
        trail: String,
        /// The hold's name, as `hold list` shows it
        name: String,
        /// Why. It is stored in clear
        #[arg(long, value_parser = some_reason)]
        reason: String,
        /// Go ahead. Without it, only show what would happen
        #[arg(long)]
        yes: bool,
    },
    /// Finish a `place` that was cut short, and give S3's own hold to segments that have come since
    Resume {
        /// The trail
        #[arg(long)]
        trail: String,
    },
    /// Show the holds that are in force
    List {
        /// The trail
        #[arg(long)]
        trail: String,
    },
}

pub fn hold(settings: &Settings, args: &HoldArgs) -> Outcome {
    match args {
        HoldArgs::Place { trail, from, to, subject, reason } => {
            with_subjects(settings, trail, reason, |custodian| {
                let placed = custodian.place_hold(*from, *to, subject.as_deref())?;
                name_damage(
                    &placed.damage,
                    "it is not counted, and has not got the store's own hold",
                );
                if placed.expiring > 0 {
                    remark(&format!(
                        "{} of its segments had already expired. An `expire` that is running stops now, but may have been removing some; `hold resume` counts what is left.",
                        placed.expiring
                    ));
                }
                Ok(say!(
                    "Placed {}, which now covers {}.",
                    placed.name,
                    in_segments(placed.segments)
                )?)
            })
        }
        HoldArgs::Release { trail, name, reason, yes } => {
            with_subjects(settings, trail, reason, |custodian| {
                let release = match custodian.plan_release(name) {
                    // It may be the repeat of a release that was cut short after its row.
                    Err(refusal @ CustodyError::Refused(_)) if *yes => {
                        let done = erasures(custodian.catch_up()?);
                        return Err(Failure::Usage(format!("{refusal}{done}")));
                    }
                    release => release?,
                };
                confirm(
                    &format!(
                        "Release {}: that leaves {} under no hold, and erasures that waited for it go ahead.",
                        release.placed.hold.name,
                        in_segments(release.freed.len())
                    ),
                    *yes,
                )?;
                Ok(say!("Released{}.", erasures(custodian.release_hold(release)?))?)
            })
        }
        HoldArgs::Resume { trail } => with_subjects(settings, trail, "", |custodian| {
            let mut damage = Vec::new();
            let segments = custodian.resume_holds()?.noting(&mut damage);
            name_damage(&damage, "it is not counted, and has not got the store's own hold");
            Ok(say!("The holds in force now cover {}.", in_segments(segments))?)
        }),
        HoldArgs::List { trail } => as_custodian(settings, trail, "", |custodian| {
            let mut table = Table::new(
                io::stdout(),
                &["NAME", "FROM", "TO", "SUBJECT", "PLACED", "BY", "REASON"],
            );
            for placed in custodian.holds()? {
                let Hold { name, from, to, subjects, .. } = &placed.hold;
                let [from, to] = [from, to].map(|bound| bound.map_or("-".into(), time::format));
                table.row(&[
                    name,
                    &from,
                    &to,
                    subjects.last().map_or("-", String::as_str),
                    &format!("{:.0}", placed.at),
                    &placed.who,
                    &placed.reason,
                ])?;
            }
            Ok(table.finish()?)
        }),
    }
}

#[derive(clap::Args)]
pub struct ExpireArgs {
    /// The trail
    #[arg(long)]
    trail: String,
    /// Remove nothing. Instead, give what is stored the trail's present, longer retention
    #[arg(long)]
    extend: bool,
    /// With --extend: keep it all until this date instead
    #[arg(long, requires = "extend", value_name = "DATE")]
    until: Option<jiff::civil::Date>,
    /// Why. It is stored in clear
    #[arg(long, default_value = "the retention policy")]
    reason: String,
    /// Go ahead. Without it, only show what would happen
    #[arg(long)]
    yes: bool,
}

pub fn expire(settings: &Settings, args: &ExpireArgs) -> Outcome {
    as_custodian(settings, &args.trail, &args.reason, |custodian| {
        if args.extend {
            return extend(custodian, args);
        }
        let plan = custodian.plan_expiry(Timestamp::now())?;
        let (mut lines, mut count) = (String::new(), 0);
        for chain in &plan.chains {
            let (segments, rows) =
                chain.statement.as_ref().map_or((0, 0), |it| (it.segments, it.rows));
            let next = chain.stopped_by.as_ref().map(|why| format!("; {why}")).unwrap_or_default();
            lines += &format!(
                "{}: remove {} with {}{next}\n",
                chain.chain,
                in_segments(segments),
                counted(rows, "row")
            );
            count += segments;
        }
        if count == 0 {
            args.yes.then(|| custodian.expire(plan)).transpose()?;
            return Ok(say!("{lines}Nothing can be removed.")?);
        }
        confirm(lines.trim_end(), args.yes)?;
        Ok(say!("Removed {}.", in_segments(custodian.expire(plan)?))?)
    })
}

fn extend(custodian: &Custodian<'_>, args: &ExpireArgs) -> Outcome {
    let until = args.until.map(|date| {
        date.to_zoned_datetime(jiff::tz::TimeZone::UTC)
            .map_err(|error| Failure::Usage(error.to_string()))
    });
    let extension = until
        .transpose()?
        .map_or(Extension::Retention(custodian.target.policy.retention.period), |until| {
            Extension::Until(until.timestamp())
        });
    let plan = custodian.plan_extension(extension)?;
    plan.cold.iter().for_each(|path| remark(&format!("{path} is in cold storage")));
    match plan.longer.iter().map(|(_, lock)| lock.until).max() {
        None if plan.cold.is_empty() => say!("Every segment is kept at least that long already.")?,
        None => {}
        Some(latest) => {
            let count = plan.longer.len();
            confirm(
                &format!(
                    "Keep {count} segments for longer, the last until {latest}. This cannot be undone."
                ),
                args.yes,
            )?;
            custodian.extend(extension, &plan)?;
            say!("Extended.")?;
        }
    }
    match plan.cold.len() {
        0 => Ok(()),
        count => Err(Failure::Unreachable(format!(
            "the locks of {count} segments in cold storage are as they were; restore those, and run this again"
        ))),
    }
}

#[derive(clap::Args)]
pub struct ReplayArgs {
    #[command(flatten)]
    trail: super::TrailChoice,
    /// Why. It is stored in clear
    #[arg(long, default_value = "the profile was corrected")]
    reason: String,
    /// Only count
    #[arg(long)]
    dry_run: bool,
    /// Print the counts as one JSON object
    #[arg(long)]
    json: bool,
}

pub fn replay(settings: &Arc<Settings>, args: &ReplayArgs) -> Outcome {
    let (trail, mut settings) = (args.trail.resolve(settings)?, Settings::clone(settings));
    let name = trail.name.clone();
    settings.trails.insert(name.clone(), trail);
    let (result, settled) = with_subjects(&settings, &name, &args.reason, |custodian| {
        let result = custodian.replay(args.dry_run)?;
        Ok((result, if args.dry_run { Settled::default() } else { custodian.settle()? }))
    })?;
    if args.json {
        let mut printed = serde_json::json!(result);
        (printed["erased"], printed["deferred"]) = (settled.erased.into(), settled.deferred.into());
        return Ok(say!("{printed}")?);
    }
    let (
        verb,
        sealtrail_custody::Replayed { replayed, already_archived, filtered, still_rejected },
    ) = (if args.dry_run { "would be replayed" } else { "replayed" }, result);
    Ok(say!(
        "{replayed} {verb}, {already_archived} archived already, {filtered} filtered, {still_rejected} still rejected{}",
        erasures(settled)
    )?)
}
