//! `sealtrail demo`

use std::io::Cursor;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};
use sealtrail_anchor::Occasion;
use sealtrail_import::Source;
use sealtrail_profile::Column;
use sealtrail_reader::access::{Access, show};
use sealtrail_reader::query::{Filter, Order, Row};
use sealtrail_reader::{Archive, View};
use sealtrail_service::Health;

use super::anchor::Anchoring;
use super::send::Sender;
use super::{import, init, service, verify};
use crate::access::{Recorder, operator};
use crate::failure::{Failure, Outcome};
use crate::sample::{Logins, personal_number};
use crate::settings::{Settings, Trail};
use crate::story::{self, Story};
use crate::terminal::say;

/// Made-up events never go to a trail of the settings, where they would be locked for years.
const TRAIL: &str = "demo";
const CASES: &str = "demo-cases";
const MESSAGES: &str = "demo-ebox";
const SHOWN_TYPE: &str = "BANKID_AUTH_COMPLETE";

#[derive(clap::Args)]
pub struct Args {
    /// How many events to make up
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(100..=1_000_000))]
    events: u32,
}

pub fn run(mut settings: Settings, args: &Args) -> Outcome {
    let trail = Trail::ad_hoc(TRAIL, "bankid", Some("1d"))?;
    if settings
        .trails
        .get(TRAIL)
        .is_some_and(|own| own.profile.reference() != trail.profile.reference())
    {
        return Err(Failure::Usage(format!(
            "the settings use the trail `{TRAIL}` for other events; run the demo without them"
        )));
    }
    settings.seal_soon();
    init::prepare(&settings, &[&trail, settings.trail(&settings.access_trail())?])?;

    // A login has seven events, or a few less. The last must not lie ahead.
    let (span, logins) =
        (SignedDuration::from_hours(24 * story::DAYS), args.events as i32 * 100 / 685 + 3);
    let start = Timestamp::now() - span - SignedDuration::from_millis(220 * i64::from(args.events));
    let mut made = Logins::new(fastrand::u64(..), 60, start);
    made.pause = span / logins;
    let mut lines: Vec<_> = made.take(args.events as usize - 1).collect();
    lines.push(r#"{"type":"BANKID_INIT","timestamp":"the other day"}"#.into());
    let source = Source::Stream("made-up events".into(), Box::new(Cursor::new(lines.join("\n"))));
    let route = if settings.has_kafka() { "through Kafka into" } else { "into" };
    say!(
        "1. Taking {} made-up BankID events, one of them broken, {route} {}",
        args.events,
        settings.store()?.location()
    )?;
    let (keys, trails) = (settings.reading_keys()?, &[TRAIL.to_owned()]);
    let archive = &*keys.archive;
    if settings.has_kafka() {
        through_kafka(&settings, &trail, archive, source, args.events.into())?;
    } else {
        import::import(&settings, &trail, vec![source], None, false)?;
    }

    // Anchoring an archive that is in use is for its operator to begin.
    let is_ours = |name: &String| {
        [TRAIL, CASES, MESSAGES].contains(&&**name) || *name == settings.access_trail()
    };
    let is_unused = archive.trails()?.iter().all(is_ours);
    // e-Box's retention would lock its events in a bucket for ten years.
    let has_story = is_unused
        && !settings.is_s3()
        && [CASES, MESSAGES].iter().all(|it| !settings.trails.contains_key(*it));
    if has_story {
        tell_story(&settings)?;
    }
    if is_unused {
        Anchoring::open(&settings)?.extend(&settings, Occasion::AsNeeded)?;
    }

    say!("\n2. Verifying every byte, with the public key alone")?;
    let report = verify::check(&settings, archive, trails, Timestamp::now())?;
    verify::print(&report)?;
    verify::verdict(&report)?;

    let filter = Filter { values: vec![(Column::Type, SHOWN_TYPE.into())], ..Filter::default() };
    // A look at the story's citizen would be one more clue in her access request.
    let citizen = personal_number(story::CITIZEN);
    let hers = keys.stored_forms(TRAIL, Column::Subject, &citizen)?;
    let is_hers =
        |row: &Row| row.record().is_ok_and(|it| hers.iter().any(|form| it.subject == Some(form)));
    let row = archive
        .search(filter.resolve(trails, &keys)?.searches, Order::NewestFirst)?
        .whole()
        .find(|row| !row.as_ref().is_ok_and(is_hers))
        .transpose()?;
    let row =
        row.ok_or_else(|| Failure::Bad(format!("the archive holds no {SHOWN_TYPE} event")))?;
    let sealed = View::sealed(&row)?;
    say!("\n3. One login, as anyone who can read the archive sees it")?;
    say!(
        "subject     {}\nactionData  {}\nsecure      {}",
        sealed.record.subject.unwrap_or("-"),
        sealed.record.action_data,
        sealed.secure()
    )?;
    let (recorder, mut number) = (Recorder::new(&Arc::new(settings.clone()))?, String::new());
    let access = Access {
        who: &operator(),
        via: "sealtrail demo",
        trails,
        filter: &filter,
        reason: Some("the demo"),
    };
    show(
        std::slice::from_ref(&row),
        Some(&mut access.reveal(&recorder, &keys)?),
        |_, revealed| {
            let mut values = revealed.opened.iter().flatten();
            let found = values.find(|(path, _)| path.ends_with("personal-number"));
            number.extend(found.map(|(_, number)| number.trim_matches('"')));
            let secure = revealed.secure();
            say!("\n4. The same login, revealed with the master key\nsecure      {secure}")
                .map_err(Failure::from)
        },
    )?;

    let options = &settings.options;
    say!("\nTry next (in a checkout, `cargo run --release --` stands for `sealtrail`):")?;
    say!("  sealtrail query{options} --trail {TRAIL} --subject {number} --reveal")?;
    say!("  sealtrail query{options} --trail {TRAIL} --kind rejected")?;
    say!("  sealtrail verify{options} --trail {TRAIL}")?;
    say!("  sealtrail evidence{options} --trail {TRAIL} --subject {number} --out evidence.zip")?;
    if has_story {
        say!("Someone has misused their access in the last week. Find who:")?;
        say!("  sealtrail query{options} --trail {MESSAGES} --from 7d --count-by actor,day")?;
        say!(
            "  sealtrail query{options} --trail {CASES},{MESSAGES} --action destroy --related --format text"
        )?;
        say!(
            "  sealtrail access-request{options} --subject {citizen} --reason complaint --out citizen.zip"
        )?;
        say!("And:")?;
    }
    say!("  sealtrail serve{options} --local-token    # the viewer")?;
    Ok(say!("  sealtrail import --profile mule YOUR-EVENTS.jsonl")?)
}

fn tell_story(settings: &Settings) -> Outcome {
    let Story { cases, messages } = Story::new(Timestamp::now());
    say!("   and three weeks of a town hall's cases and e-Box calls into {CASES} and {MESSAGES}")?;
    for (name, profile, lines) in [(CASES, "zgw", cases), (MESSAGES, "ebox", messages)] {
        let source =
            Source::Stream("made-up events".into(), Box::new(Cursor::new(lines.join("\n"))));
        import::import(settings, &Trail::ad_hoc(name, profile, None)?, vec![source], None, false)?;
    }
    Ok(())
}

/// How many raw messages the trail's chains account for.
fn accounted(archive: &Archive) -> Outcome<u64> {
    let total =
        |chain| Ok(archive.head(TRAIL, chain)?.map_or(0, |head| head.summary.totals.total()));
    archive.chains(TRAIL)?.into_iter().map(total).sum()
}

/// Runs both services in this process until the events are in the archive.
fn through_kafka(
    settings: &Settings,
    trail: &Trail,
    archive: &Archive,
    source: Source,
    events: u64,
) -> Outcome {
    let (target, stop) = (accounted(archive)? + events, Arc::new(AtomicBool::new(false)));
    let mut sender = Sender::new(settings, trail)?;
    for file in source.open(None, &trail.profile) {
        sender.send_all(file.map_err(|error| Failure::Bad(error.to_string()))?)?;
    }
    sender.producer.flush()?;
    drop(sender);
    std::thread::scope(|scope| {
        let services = [
            scope.spawn(|| {
                service::assemble(settings, &[trail], &Health::new("assembler", stop.clone()))
            }),
            scope.spawn(|| {
                service::archive(settings, &[trail], &Health::new("archiver", stop.clone()))
            }),
        ];
        let wait = || {
            let started = Instant::now();
            while accounted(archive)? < target
                && !services.iter().any(|service| service.is_finished())
            {
                if started.elapsed() > Duration::from_secs(180) {
                    return Err(Failure::Unreachable("the events did not reach the archive in three minutes; see the warnings above".into()));
                }
                std::thread::sleep(Duration::from_millis(200));
            }
            Ok(())
        };
        let waited = wait();
        stop.store(true, Ordering::Relaxed);
        services.into_iter().try_for_each(|service| {
            service.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?;
        waited
    })
}
