//! `sealtrail send`

use std::io::Cursor;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::Duration;

use sealtrail_assembler::{Outcome as Fate, check};
use sealtrail_import::{FileFollower, InputError, Item, Items, decoded};
use sealtrail_producer::{Error, Producer};
use sealtrail_profile as profile;
use sealtrail_profile::Rejection;
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::raw::Raw;

use super::Files;
use crate::failure::{Failure, Outcome};
use crate::settings::{Settings, Trail};
use crate::terminal::{Reading, remark, say};

/// No provider caps its topics below this.
const LARGE_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct Args {
    /// The trail to send to
    #[arg(long)]
    trail: String,
    /// Keep sending the lines that are added to one log file, also after it rolls over
    #[arg(long)]
    follow: bool,
    /// Where --follow notes how far it has come [default: under --dir]
    #[arg(long, requires = "follow", value_name = "FILE")]
    state: Option<PathBuf>,
    #[command(flatten)]
    files: Files,
}

pub fn run(settings: &Settings, args: &Args) -> Outcome {
    settings.require_own_intake_key(&[settings.trail(&args.trail)?])?;
    if args.follow {
        return follow(settings, args);
    }
    let trail = settings.trail(&args.trail)?;
    let (files, mut sender) = (args.files.opened(trail)?, Sender::new(settings, trail)?);
    for file in files {
        match file {
            Ok(items) => sender.send_all(items)?,
            Err(problem) => sender.reading.problem(&problem),
        }
    }
    sender.flush()?;
    sender.reading.bar.finish_and_clear();
    let printed = say!("{}: Kafka has confirmed {} messages", trail.name, sender.sent);
    match sender.reading.problems() {
        0 => Ok(printed?),
        count => Err(Failure::Bad(format!(
            "{count} problems in the input; a bad line that was sent is archived as rejected"
        ))),
    }
}

/// Sends a log's new lines until it is told to stop. It waits out a broker that is down.
fn follow(settings: &Settings, args: &Args) -> Outcome {
    let [log] = &args.files.paths[..] else {
        return Err(Failure::Usage("--follow takes exactly one file".into()));
    };
    let failed = |error| Failure::Unreachable(format!("cannot follow {}: {error}", log.display()));
    let (mut sender, stop) =
        (Sender::new(settings, settings.trail(&args.trail)?)?, super::service::stop_on_signal()?);
    let [a, b, c, d, ..] =
        Hash::of(&[std::path::absolute(log).map_err(failed)?.as_os_str().as_encoded_bytes()]).0;
    let default = settings.local(&format!(
        "follow/{}-{:08x}.json",
        args.trail,
        u32::from_be_bytes([a, b, c, d])
    ));
    let mut follower =
        FileFollower::new(log, args.state.as_ref().unwrap_or(&default)).map_err(failed)?;
    let (name, mut item) = (log.display().to_string(), Item::default());
    while !stop.load(Ordering::Relaxed) {
        let chunk = follower.read(id_prefix).map_err(failed)?;
        if follower.lost_track() {
            remark(&format!(
                "{name}: the file that was being sent is gone, and its last lines may be missing; keep rolled files unpacked for longer"
            ));
        }
        let Some(chunk) = chunk else {
            std::thread::sleep(Duration::from_millis(200));
            continue;
        };
        let text = decoded(Box::new(Cursor::new(chunk.text.clone())), args.files.encoding);
        let text =
            text.map_err(|error| Failure::Bad(format!("{name}: cannot be read: {error}")))?;
        let mut items = Items::new(name.clone(), text, sender.trail.profile.clone());
        let (mut line, mut nth) = (0, 0);
        while items
            .read(&mut item)
            .inspect_err(|problem| sender.reading.problem(problem))
            .unwrap_or(false)
        {
            item.line += chunk.lines_before;
            // The items of a batch share their line.
            (line, nth) = (item.line, if item.line == line { nth + 1 } else { 0 });
            let suffix = if nth > 0 { format!(".{nth}") } else { String::new() };
            sender.send(&name, &item, &format!("{}-{line}{suffix}", chunk.name))?;
        }
        loop {
            match sender.flush() {
                Err(Error::Unconfirmed) if !stop.load(Ordering::Relaxed) => {
                    remark("Kafka does not answer; still waiting")
                }
                flushed => break flushed?,
            }
        }
        follower.confirm(&chunk).map_err(failed)?;
    }
    Ok(())
}

/// The start of a run of ids. Ids that count up cost the archive almost nothing.
fn id_prefix() -> String {
    format!("s{:016x}{:04x}", fastrand::u64(..), std::process::id() as u16)
}

/// Sends items to a trail, and reports those that its profile will reject.
pub struct Sender<'a> {
    trail: &'a Trail,
    pub producer: Producer,
    reading: Reading,
    fields: profile::Reading,
    run: String,
    sent: u64,
}

impl<'a> Sender<'a> {
    pub fn new(settings: &Settings, trail: &'a Trail) -> Outcome<Self> {
        let kafka = settings.kafka()?;
        // The producer would wait for a broker or a topic for ever, and not say why.
        let topic = [trail.topic.clone()];
        sealtrail_kafka::describe(&kafka.inspector()?, &topic)?[0].require_writing(&topic[0])?;
        let run = id_prefix();
        Ok(Self {
            trail,
            producer: settings.producer(trail)?.build()?,
            reading: Reading::new(),
            fields: Default::default(),
            run,
            sent: 0,
        })
    }

    /// Waits for Kafka. Events that are too large for the topic are a problem of the input.
    fn flush(&mut self) -> Result<(), Error> {
        match self.producer.flush() {
            Err(Error::Invalid(problem)) => {
                self.reading.problem(&InputError { name: self.trail.topic.clone(), problem });
                Ok(())
            }
            flushed => flushed,
        }
    }

    pub fn send_all(&mut self, mut items: Items) -> Outcome {
        let mut item = Item::default();
        while items
            .read(&mut item)
            .inspect_err(|problem| self.reading.problem(problem))
            .unwrap_or(false)
        {
            self.send(items.name(), &item, &format!("{}-{}", self.run, self.sent))?;
        }
        Ok(())
    }

    fn send(&mut self, file: &str, item: &Item, id: &str) -> Outcome {
        if item.whole.is_some() {
            let mut problem = item.problem(file, &Rejection::too_large());
            problem.problem.push_str(" (it was not sent)");
            self.reading.problem(&problem);
            return Ok(());
        }
        if let Fate::Rejected(rejection) = check(&self.trail.profile, &item.text, &mut self.fields)
        {
            self.reading.problem(&item.problem(file, &rejection));
        }
        let raw = Raw { id: Some(id), fields: &item.text, ..Raw::default() };
        // A large one is waited for, so that its line can be named if the topic refuses it.
        let (mut waits, mut is_watched) = (0, item.text.len() > LARGE_BYTES);
        loop {
            let queued = match is_watched {
                true => self.producer.emit_raw_confirmed(&raw).wait(),
                false => self.producer.emit_raw(&raw),
            };
            match queued {
                Err(Error::Full) if waits < 6000 => std::thread::sleep(Duration::from_millis(10)),
                // The next flush answers for this repeat.
                Err(Error::Unconfirmed) => is_watched = false,
                Err(Error::Invalid(reason)) => {
                    let name = format!("{file}:{}", item.line);
                    self.reading
                        .problem(&InputError { name, problem: format!("not sent: {reason}") });
                    return Ok(());
                }
                result => break result?,
            }
            waits += 1;
        }
        self.sent += 1;
        self.reading.bar.inc(1);
        Ok(())
    }
}
