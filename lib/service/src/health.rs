//! A service's state as others see it: is its loop turning, is something that it needs down, and
//! has it been told to stop.

use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

use crate::{Now, metrics};

/// Longer than any one call to Kafka or the store may take.
const STUCK_AFTER: Duration = Duration::from_secs(300);
/// A failure that lasts comes back only once its message has been fetched again. So a service
/// counts as working when this long has passed without one.
pub(crate) const CALM: Duration = Duration::from_secs(5);

/// How a turn of a service's loop went. One that gives a trouble has served the other trails.
pub type Turn<Trouble, Stall> = Result<Option<Trouble>, Stall>;

#[derive(Clone)]
struct State {
    last_turn: Instant,
    /// Why no progress is being made.
    stall: Option<String>,
}

/// Shared between a service's loop and whoever watches or stops it.
pub struct Health {
    service: &'static str,
    stop: Arc<AtomicBool>,
    /// That of each of the service's loops.
    states: Arc<Mutex<Vec<State>>>,
    /// Which of those it speaks for.
    own: usize,
}

impl Health {
    /// The health of a service that is starting, and that stops once `stop` is set.
    pub fn new(service: &'static str, stop: Arc<AtomicBool>) -> Self {
        metrics::STALLED.with_label_values(&[service]).set(1);
        let state = State { last_turn: Instant::now(), stall: Some("starting".into()) };
        Self { service, stop, states: Arc::new(Mutex::new(vec![state])), own: 0 }
    }

    fn states(&self) -> MutexGuard<'_, Vec<State>> {
        self.states.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs this many copies of a service's loop side by side. It is as well as the worst of them.
    pub fn side_by_side(&self, loops: usize, work: impl Fn(&Self) + Sync) {
        let start = self.states()[self.own].clone();
        self.states().resize(loops.max(1), start);
        std::thread::scope(|scope| {
            for own in 1..loops {
                let (stop, states, work) = (self.stop.clone(), self.states.clone(), &work);
                let health = Self { service: self.service, stop, states, own };
                scope.spawn(move || health.vital(|| work(&health)));
            }
            self.vital(|| work(self));
        });
    }

    /// Whether the service should finish up.
    pub fn is_stopping(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Tells the service to finish up.
    pub fn stop(&self) {
        self.stop.store(true, Ordering::Relaxed);
    }

    /// Runs one of a service's threads. However that ends, a panic included, the others are told to
    /// stop. Otherwise the process would live on, and pass its probes, without that work.
    pub fn vital<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Stopper<'a>(&'a Health);
        impl Drop for Stopper<'_> {
            fn drop(&mut self) {
                self.0.stop();
            }
        }
        let _stopper = Stopper(self);
        work()
    }

    /// Sleeps for this long, or until the service is told to stop.
    pub fn sleep(&self, time: Duration) {
        let started = Instant::now();
        while !self.is_stopping() && started.elapsed() < time {
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// The loop is busy, and not stuck.
    pub fn alive(&self) {
        self.states()[self.own].last_turn = Instant::now();
    }

    /// The loop has come round, and all that it needs is there.
    pub fn working(&self) {
        let mut states = self.states();
        let before = std::mem::replace(
            &mut states[self.own],
            State { last_turn: Instant::now(), stall: None },
        );
        if before.stall.is_some() && states.iter().all(|state| state.stall.is_none()) {
            metrics::STALLED.with_label_values(&[self.service]).set(0);
            tracing::info!("the {} is working", self.service);
        }
    }

    /// The loop has come round, and something that it needs has failed.
    pub fn stalled(&self, reason: &dyn Display) {
        let (mut states, reason) = (self.states(), reason.to_string());
        let state = &mut states[self.own];
        state.last_turn = Instant::now();
        metrics::STALLED.with_label_values(&[self.service]).set(1);
        if state.stall.as_ref() != Some(&reason) {
            tracing::warn!("the {} is stalled and keeps trying: {reason}", self.service);
        }
        state.stall = Some(reason);
    }

    /// Runs `job` again after each failure, until it succeeds or the service is told to stop.
    pub fn keep_trying<T, E: Display>(&self, mut job: impl FnMut() -> Result<T, E>) -> Option<T> {
        let mut patience = Patience::default();
        while !self.is_stopping() {
            match job() {
                Ok(done) => return Some(done),
                Err(stall) => patience.wait(self, &stall),
            }
        }
        None
    }

    /// Steps a service through its turns until it is told to stop, or `check` fails. It pauses after
    /// each turn that fails.
    pub fn take_turns<E: Display, F: Display>(
        &self,
        mut step: impl FnMut(Now) -> Option<Turn<F, E>>,
        check: impl Fn() -> Result<(), F>,
    ) -> Result<(), F> {
        let (mut patience, mut failed) = (Patience::default(), false);
        let mut calm_from = Instant::now();
        while !self.is_stopping() {
            let outcome = loop {
                if let Some(outcome) = step(Now::read()) {
                    break outcome;
                }
            };
            let recovering = std::mem::replace(&mut failed, outcome.is_err());
            match outcome {
                // The turn after a failure only restores a partition. The next shows whether that helped.
                Ok(_) if recovering => {}
                Ok(trouble) => {
                    match trouble {
                        Some(trouble) => self.stalled(&trouble),
                        None if Instant::now() >= calm_from => self.working(),
                        None => self.alive(),
                    }
                    patience = Patience::default();
                }
                Err(stall) => {
                    patience.wait(self, &stall);
                    calm_from = Instant::now() + CALM;
                }
            }
            check()?;
        }
        Ok(())
    }

    /// The health of a side job, which stops with this service and stalls by itself.
    pub fn side_job(&self, name: &'static str) -> Self {
        Self::new(name, self.stop.clone())
    }

    /// `Err` if the loop is stuck, which a restart may cure.
    pub fn liveness(&self) -> Result<(), String> {
        let silent =
            self.states().iter().map(|it| it.last_turn.elapsed()).max().unwrap_or_default();
        if silent > STUCK_AFTER {
            Err(format!("the loop has not turned for {} s", silent.as_secs()))
        } else {
            Ok(())
        }
    }

    /// `Err` if no progress is being made, with the reason.
    pub fn readiness(&self) -> Result<(), String> {
        self.liveness()?;
        self.states().iter().find_map(|state| state.stall.clone()).map_or(Ok(()), Err)
    }
}

/// Growing pauses between tries at something that keeps failing.
struct Patience(ExponentialBackoff);

impl Default for Patience {
    fn default() -> Self {
        let pauses =
            ExponentialBuilder::new().with_min_delay(Duration::from_millis(50)).with_jitter();
        Self(pauses.with_max_delay(Duration::from_secs(2)).without_max_times().build())
    }
}

impl Patience {
    /// Reports the stall, and sleeps for the next pause.
    fn wait(&mut self, health: &Health, reason: &dyn Display) {
        health.stalled(reason);
        std::thread::sleep(self.0.next().unwrap_or_default());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_in_one_thread_stops_the_others() {
        let health = Health::new("service", Arc::default());
        let side = health.side_job("side");
        assert!(!health.is_stopping());
        let ended = std::thread::spawn(move || side.vital(|| panic!("a bug"))).join();
        assert!(ended.is_err() && health.is_stopping());
    }

    #[test]
    fn a_service_is_not_ready_while_any_of_its_loops_is_stalled() {
        for stalled in [0, 1, 2] {
            let health = Health::new("service", Arc::default());
            health.side_by_side(2, |it| {
                if it.own == stalled { it.stalled(&"down") } else { it.working() }
            });
            assert_eq!(health.readiness().err().as_deref(), (stalled < 2).then_some("down"));
        }
    }
}
