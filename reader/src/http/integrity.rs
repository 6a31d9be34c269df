//! Each chain's state. Checking takes long, so it runs in the background, one trail at a time.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use axum::Json;
use axum::extract::{Path, State};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::App;
use super::auth::Caller;
use super::params::Pairs;
use super::problem::Problem;
use crate::access::Action;
use crate::verify::{Heads, Report, Verification, verify};

/// A result younger than this is given as it is.
const FRESH: SignedDuration = SignedDuration::from_secs(10);

#[derive(Clone)]
struct Checked {
    at: Timestamp,
    /// When every byte was last read. Later checks read only what is new.
    fully_at: Timestamp,
    report: Report,
}

#[derive(Default)]
pub(super) struct Checks {
    results: Mutex<BTreeMap<String, Checked>>,
    running: Arc<tokio::sync::Mutex<()>>,
}

impl Checks {
    fn results(&self) -> MutexGuard<'_, BTreeMap<String, Checked>> {
        self.results.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn check(app: &App, trail: String, earlier: Option<Checked>) -> Result<(), Problem> {
    let (at, since) = (
        Timestamp::now(),
        earlier.as_ref().map(|earlier| earlier.report.heads(Heads::default())).unwrap_or_default(),
    );
    let job = Verification {
        trails: std::slice::from_ref(&trail),
        since: &since,
        as_of: at,
        on_progress: &|_, _| (),
    };
    let report = verify(&app.sources.archive, &job)?;
    app.checks.results().insert(
        trail,
        Checked { at, fully_at: earlier.map_or(at, |earlier| earlier.fully_at), report },
    );
    Ok(())
}

pub(super) async fn state(
    State(app): State<Arc<App>>,
    caller: Caller,
    Path(trail): Path<String>,
    Pairs(pairs): Pairs,
) -> Result<Json<Value>, Problem> {
    if !caller.rights.allow(Action::Search, &trail) {
        return Err(Problem::forbidden());
    }
    let full = pairs.iter().any(|(name, value)| name == "full" && value == "true");
    let earlier = app.checks.results().get(&trail).cloned();
    // A bad result stands until someone asks for every byte to be read again.
    let stale = |earlier: &Checked| {
        earlier.report.problems.is_empty() && Timestamp::now().duration_since(earlier.at) > FRESH
    };
    let mut checking = false;
    if full || earlier.as_ref().is_none_or(stale) {
        checking = true;
        if let Ok(turn) = app.checks.running.clone().try_lock_owned() {
            let (app, trail) = (app.clone(), trail.clone());
            let work = tokio::task::spawn_blocking(move || {
                (check(&app, trail, earlier.filter(|_| !full)), turn).0
            });
            if let Ok(done) = tokio::time::timeout(Duration::from_secs(2), work).await {
                done.map_err(Problem::unavailable)??;
                checking = false;
            }
        }
    }
    let last = app.checks.results().get(&trail).cloned();
    Ok(Json(json!({
        "checking": checking || app.checks.running.try_lock().is_err(),
        "checkedAt": last.as_ref().map(|last| last.at),
        "fullyCheckedAt": last.as_ref().map(|last| last.fully_at),
        "report": last.map(|last| last.report),
    })))
}
