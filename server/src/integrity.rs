//! Each chain's state. Checking takes long, so it runs in the background, one trail at a time.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use axum::Json;
use axum::extract::{Path, State};
use jiff::{SignedDuration, Timestamp};
use sealtrail_evidence::verify::Report;
use sealtrail_reader::access::Action;
use sealtrail_reader::verify::{Heads, Verification, Verified, verify};
use sealtrail_schemas::checkup::{Finding, Grade};
use sealtrail_schemas::names::Chain;
use sealtrail_storage::chain::unless_damaged;
use serde_json::{Value, json};

use super::auth::Caller;
use super::params::{Pairs, Params};
use super::problem::Problem;
use super::{App, Upkeep};

/// A result younger than this is given as it is.
const FRESH: SignedDuration = SignedDuration::from_secs(10);

#[derive(Clone)]
struct Checked {
    at: Timestamp,
    /// When every byte was last read. Later checks read only what is new.
    fully_at: Timestamp,
    report: Report,
    heads: Heads,
}

#[derive(Default)]
pub(crate) struct Checks {
    results: Mutex<BTreeMap<String, Checked>>,
    running: Arc<tokio::sync::Mutex<()>>,
}

impl Checks {
    fn results(&self) -> MutexGuard<'_, BTreeMap<String, Checked>> {
        self.results.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn check(app: &App, trail: String, earlier: Option<Checked>) -> Result<(), Problem> {
    let at = Timestamp::now();
    let (fully_at, since) = earlier.map_or((at, Heads::default()), |it| (it.fully_at, it.heads));
    let job = Verification::new(std::slice::from_ref(&trail), &app.sources.streamed, &since, at);
    let Verified { report, heads } = verify(&app.sources.keys.current().archive, &job)?;
    app.checks.results().insert(trail, Checked { at, fully_at, report, heads });
    Ok(())
}

fn has_new_actions(app: &App, trail: &str, report: &Report) -> Result<bool, Problem> {
    let system = report.chains.iter().find(|chain| chain.chain == Chain::System);
    let then = system.and_then(|chain| Some(chain.head.as_ref()?.hash));
    let now = unless_damaged(app.sources.keys.current().archive.head(trail, Chain::System))?;
    Ok(now.is_ok_and(|head| head.map(|head| head.hash) != then))
}

pub(crate) async fn state(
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
    // A bad result stands until someone asks for every byte to be read again, or acts on the trail.
    let stale = match earlier.clone() {
        Some(earlier) if Timestamp::now().duration_since(earlier.at) <= FRESH => false,
        Some(earlier) if !earlier.report.problems.is_empty() => {
            let trail = trail.clone();
            app.clone().read(move |app| has_new_actions(app, &trail, &earlier.report)).await?
        }
        _ => true,
    };
    let mut checking = false;
    if full || stale {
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

pub(crate) async fn upkeep(
    State(app): State<Arc<App>>,
    caller: Caller,
    params: Params,
) -> Result<Json<Value>, Problem> {
    app.read(move |app| {
        let trails = app.readable(&params.trails, &caller)?;
        let Upkeep { anchors, index } =
            (app.sources.checkup)(&trails).map_err(Problem::unavailable)?;
        let list = |findings: Vec<Finding>| {
            Value::from_iter(
                findings
                    .into_iter()
                    .map(|it| json!({"fine": it.grade == Grade::Fine, "text": it.text})),
            )
        };
        Ok(Json(json!({"anchors": list(anchors), "index": list(index)})))
    })
    .await
}
