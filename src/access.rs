//! Gets the record of each search and reveal into the access trail.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use sealtrail_import::{Appender, ImportError, Message};
use sealtrail_producer::{Event, Producer};
use sealtrail_reader::access::{Access, AccessLog, Action};
use sealtrail_reader::query::Filter;

use crate::failure::{Failure, Outcome};
use crate::settings::Settings;

const TIMEOUT: Duration = Duration::from_secs(5);
/// How many searches may wait while the access trail cannot be written.
const MOST_WAITING: usize = 100_000;

/// Sends to Kafka where there is Kafka. Otherwise, and if that fails, it writes to the archive
/// itself, which takes the signing key.
pub struct Recorder {
    settings: Arc<Settings>,
    producer: Option<Producer>,
    /// Searches for the next segment, so that each does not cost an object.
    waiting: Mutex<Vec<Message>>,
}

impl Recorder {
    pub fn new(settings: &Arc<Settings>) -> Outcome<Self> {
        let producer = settings.has_kafka().then(|| {
            Ok::<_, Failure>(settings.producer(&settings.access_trail())?.timeout(TIMEOUT).build()?)
        });
        Ok(Self {
            settings: settings.clone(),
            producer: producer.transpose()?,
            waiting: Mutex::default(),
        })
    }

    /// Writes what waits, and `more`, to the archive.
    pub fn flush(&self, more: Option<Message>) -> Outcome {
        let mut waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        let messages: Vec<_> = waiting.iter().cloned().chain(more).collect();
        if !messages.is_empty() {
            let trail = self.settings.trail(&self.settings.access_trail())?;
            let counts = self.settings.with_target(trail, |&target| {
                loop {
                    match Appender::open(target)?.append(&messages) {
                        Err(ImportError::Rival) => {}
                        appended => return Ok(appended?),
                    }
                }
            })?;
            waiting.clear();
            if counts.archived != messages.len() as u64 {
                return Err(Failure::Usage(format!(
                    "the settings of trail {} must keep every event",
                    trail.name
                )));
            }
        }
        Ok(())
    }
}

impl AccessLog for Recorder {
    fn store(&self, event: &serde_json::Value, wait: bool) -> Result<(), String> {
        let event = Event::from_value(event).map_err(|error| error.to_string())?;
        let sent = self.producer.as_ref().map(|producer| {
            if wait { producer.emit_confirmed(&event).wait() } else { producer.emit(&event) }
        });
        let message = (event.json().as_bytes().to_vec(), None);
        match sent {
            Some(Ok(())) => Ok(()),
            Some(Err(error)) => self.flush(Some(message)).map_err(|_| {
                format!("{error}; check Kafka, and that `sealtrail init` has been run")
            }),
            None if wait => self.flush(Some(message)).map_err(|failure| failure.to_string()),
            None => {
                let mut waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
                (waiting.len() < MOST_WAITING)
                    .then(|| waiting.push(message))
                    .ok_or_else(|| "too many are waiting".into())
            }
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        if let Err(failure) = self.flush(None) {
            tracing::warn!("a search was not recorded: {failure}");
        }
    }
}

/// The user of the command line, as the system names them.
pub fn operator() -> String {
    let user =
        ["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(|name| std::env::var(name).ok());
    format!(
        "{}@{}",
        user.as_deref().unwrap_or("unknown"),
        gethostname::gethostname().to_string_lossy()
    )
}

/// Records a command's look into the archive. A search may not be stored until the result is dropped.
pub fn record(
    settings: &Arc<Settings>,
    command: &str,
    action: Action,
    trails: &[String],
    filter: &Filter,
    reason: Option<&str>,
) -> Outcome<Recorder> {
    let (recorder, via) = (Recorder::new(settings)?, &format!("sealtrail {command}"));
    Access { who: &operator(), via, action, allowed: true, trails, filter, reason }
        .record(&recorder)
        .map_err(Failure::Unreachable)?;
    Ok(recorder)
}
