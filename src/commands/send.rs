//! `sealtrail send`

use std::time::Duration;

use sealtrail_assembler::{Outcome as Fate, check};
use sealtrail_import::{Item, Items};
use sealtrail_producer::{Error, Producer};
use sealtrail_schemas::names::raw_topic;
use sealtrail_schemas::profile::{self, Rejection};
use sealtrail_schemas::raw::Raw;

use super::Files;
use crate::failure::{Failure, Outcome};
use crate::settings::{Settings, Trail};
use crate::terminal::{Reading, say};

#[derive(clap::Args)]
pub struct Args {
    /// The trail to send to
    #[arg(long)]
    trail: String,
    #[command(flatten)]
    files: Files,
}

pub fn run(settings: &Settings, args: &Args) -> Outcome {
    let (trail, sources) = (settings.trail(&args.trail)?, args.files.sources()?);
    let mut sender = Sender::new(settings, trail)?;
    for source in sources {
        match source.open(args.files.encoding) {
            Ok(items) => sender.send_all(items)?,
            Err(problem) => sender.reading.problem(&problem),
        }
    }
    sender.producer.flush()?;
    sender.reading.bar.finish_and_clear();
    let printed = say!("{}: Kafka has confirmed {} messages", trail.name, sender.sent);
    match sender.reading.problems() {
        0 => Ok(printed?),
        count => Err(Failure::Bad(format!(
            "{count} problems in the input; a bad line that was sent is archived as rejected"
        ))),
    }
}

/// Sends items to a trail, and reports those that its profile will reject.
pub struct Sender<'a> {
    trail: &'a Trail,
    pub producer: Producer,
    reading: Reading,
    fields: profile::Reading,
    /// The start of each event's id. Ids that count up cost the archive almost nothing.
    run: String,
    sent: u64,
}

impl<'a> Sender<'a> {
    pub fn new(settings: &Settings, trail: &'a Trail) -> Outcome<Self> {
        let kafka = settings.kafka()?;
        // The producer would wait for a broker or a topic for ever, and not say why.
        sealtrail_service::describe(&kafka.inspector()?, &[raw_topic(&trail.name)])?;
        let properties = kafka.properties().iter();
        let builder = properties
            .fold(Producer::builder("", &trail.name), |builder, (name, value)| {
                builder.property(name, value)
            });
        let run = format!("s{:020x}", fastrand::u128(..1 << 80));
        Ok(Self {
            trail,
            producer: builder.build()?,
            reading: Reading::new(),
            fields: Default::default(),
            run,
            sent: 0,
        })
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
        let mut waits = 0;
        loop {
            match self.producer.emit_raw(&raw) {
                Err(Error::Full) if waits < 6000 => std::thread::sleep(Duration::from_millis(10)),
                result => break result?,
            }
            waits += 1;
        }
        self.sent += 1;
        self.reading.bar.inc(1);
        Ok(())
    }
}
