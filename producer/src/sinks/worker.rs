//! A bounded queue and a thread, which make a sink of something that blocks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use backon::BlockingRetryable;

use crate::confirmation::Confirmer;
use crate::{Confirmation, Error, Event, PAUSES};

const QUEUE_BYTES: usize = 64 << 20;
/// What a queued event costs beside its text.
const EVENT_BYTES: usize = 256;
const BATCH: usize = 1024;
const TIMEOUT: Duration = Duration::from_secs(30);

/// An event, someone who waits for all so far to be stored, or both.
type Job = (Option<Event>, Option<Confirmer>);

#[derive(Default)]
struct Shared {
    queued: AtomicUsize,
    closed: AtomicBool,
}

pub(super) struct Worker {
    jobs: Sender<Job>,
    shared: Arc<Shared>,
}

fn weight(event: &Event) -> usize {
    event.json().len() + EVENT_BYTES
}

impl Worker {
    /// `store` gets each batch again and again until it succeeds.
    pub fn start(store: impl FnMut(&[Event]) -> Result<(), String> + Send + 'static) -> Self {
        let ((jobs, received), shared) = (channel(), Arc::<Shared>::default());
        let theirs = shared.clone();
        std::thread::spawn(move || work(&received, &theirs, store));
        Self { jobs, shared }
    }

    pub fn submit(&self, event: &Event, confirmer: Option<Confirmer>) -> Result<(), Error> {
        let fit =
            |queued: usize| Some(queued + weight(event)).filter(|&total| total <= QUEUE_BYTES);
        self.shared
            .queued
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, fit)
            .map_err(|_| Error::Full)?;
        self.jobs
            .send((Some(event.clone()), confirmer))
            .map_err(|_| Error::Failed("its thread has ended".into()))
    }

    pub fn confirmed(&self, event: &Event) -> Confirmation {
        let (confirmer, confirmation) = Confirmation::pending(TIMEOUT);
        self.submit(event, Some(confirmer))
            .map_or_else(|error| Err(error).into(), |()| confirmation)
    }

    pub fn flush(&self) -> Result<(), Error> {
        let (confirmer, confirmation) = Confirmation::pending(TIMEOUT);
        let _ = self.jobs.send((None, Some(confirmer)));
        confirmation.wait()
    }
}

fn work(
    jobs: &Receiver<Job>,
    shared: &Shared,
    mut store: impl FnMut(&[Event]) -> Result<(), String>,
) {
    while let Ok(first) = jobs.recv() {
        let (events, confirmers): (Vec<_>, Vec<_>) =
            [first].into_iter().chain(jobs.try_iter().take(BATCH)).unzip();
        let events: Vec<_> = events.into_iter().flatten().collect();
        let stored = (|| if events.is_empty() { Ok(()) } else { store(&events) })
            .retry(PAUSES)
            .when(|_| !shared.closed.load(Ordering::Relaxed))
            .notify(|reason, _| tracing::warn!("audit events are waiting: {reason}"))
            .call();
        shared.queued.fetch_sub(events.iter().map(weight).sum(), Ordering::Relaxed);
        for confirmer in confirmers.into_iter().flatten() {
            let _ = confirmer.send(stored.clone().map_err(Error::Failed));
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Err(error) = self.flush() {
            tracing::error!("audit events were lost at shutdown: {error}");
        }
        self.shared.closed.store(true, Ordering::Relaxed);
    }
}

/// Implements [`crate::Sink`] for a type whose one field is a [`Worker`].
macro_rules! worker_sink {
    ($name:ty) => {
        impl crate::Sink for $name {
            fn emit(&self, event: &crate::Event) -> Result<(), crate::Error> {
                self.0.submit(event, None)
            }

            fn emit_confirmed(&self, event: &crate::Event) -> crate::Confirmation {
                self.0.confirmed(event)
            }

            fn flush(&self) -> Result<(), crate::Error> {
                self.0.flush()
            }
        }
    };
}
pub(super) use worker_sink;
