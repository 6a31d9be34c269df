//! Gets the record of each search and reveal into the access trail.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use sealtrail_import::{Appender, ImportError, Message};
use sealtrail_producer::{Event, Producer};
use sealtrail_reader::access::{Access, AccessLog};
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
            Ok::<_, Failure>(
                settings
                    .producer(settings.trail(&settings.access_trail())?)?
                    .timeout(TIMEOUT)
                    .build()?,
            )
        });
        Ok(Self {
            settings: settings.clone(),
            producer: producer.transpose()?,
            waiting: Mutex::default(),
        })
    }

    /// Writes what waits, and `more`, to the archive.
    pub fn flush(&self, more: Vec<Message>) -> Outcome {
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
    fn store(&self, events: &[serde_json::Value], wait: bool) -> Result<(), String> {
        let events: Vec<_> = events
            .iter()
            .map(Event::from_value)
            .collect::<Result<_, _>>()
            .map_err(|it| it.to_string())?;
        let sent = self.producer.as_ref().map(|producer| {
            if !wait {
                return events.iter().try_for_each(|event| producer.emit(event));
            }
            let confirmations: Vec<_> =
                events.iter().map(|it| producer.emit_confirmed(it)).collect();
            confirmations.into_iter().try_for_each(|confirmation| confirmation.wait())
        });
        let messages = events.iter().map(|event| (event.json().as_bytes().to_vec(), None));
        match sent {
            Some(Ok(())) => Ok(()),
            Some(Err(error)) => self.flush(messages.collect()).map_err(|_| {
                format!("{error}; check Kafka, and that `sealtrail init` has been run")
            }),
            None if wait => self.flush(messages.collect()).map_err(|failure| failure.to_string()),
            None => {
                let mut waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
                (waiting.len() < MOST_WAITING)
                    .then(|| waiting.extend(messages))
                    .ok_or_else(|| "too many are waiting".into())
            }
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        if let Err(failure) = self.flush(Vec::new()) {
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

/// Records a command's search before it shows anything, so that no interruption loses the record.
pub fn record_search(
    settings: &Arc<Settings>,
    command: &str,
    trails: &[String],
    filter: &Filter,
    reason: Option<&str>,
) -> Outcome {
    let via = &format!("sealtrail {command}");
    match Recorder::new(settings) {
        Ok(log) => Access { who: &operator(), via, trails, filter, reason }.search(&log, true),
        // Its share of the keys is from before intake was sealed.
        Err(failure)
            if settings.keyring()?.intake_key().is_err()
                && settings.trail(&settings.access_trail())?.is_sealed() =>
        {
            tracing::warn!("a search was not recorded: {failure}");
        }
        Err(failure) => return Err(failure),
    }
    Ok(())
}
