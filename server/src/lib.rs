//! The read-only HTTP API and the viewer. `openapi.json` describes the routes.
//!
//! Every route that gives data takes a [`auth::Caller`], and reaches rows only through
//! [`Turn::look`], which checks the caller's rights and records the access.
//!
//! This crate's Rust interface is internal to the workspace.

mod actuator;
mod auth;
mod bounded;
mod entries;
mod events;
mod evidence;
mod integrity;
mod keys;
mod oidc;
mod params;
mod personal;
mod problem;
mod questions;
pub mod settings;
mod signin;
mod tail;
mod zgw;

use std::cell::Cell;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use sealtrail_reader::ReadingKeys;
use sealtrail_reader::access::{Access, AccessLog, Action, Reveal};
use sealtrail_reader::query::{Damage, Filter, Notes, Order, Resolved, Row, Rows, Search};
use sealtrail_schemas::checkup::Finding;
use tokio::sync::Semaphore;

use self::auth::Caller;
pub use self::keys::LiveKeys;
use self::params::Params;
use self::problem::Problem;

pub use self::tail::Tail;

/// More requests than this wait their turn, which bounds memory.
const CONCURRENT_READS: usize = 8;
const MOST_DAMAGE_NAMED: usize = 20;
const BODY_BYTES: usize = 16 << 10;
/// A list of events ends early at this size.
const PAGE_BYTES: usize = 16 << 20;
/// What a list may take besides its events.
const FRAME_BYTES: usize = 64 << 10;
/// The most that an answer which cannot be paged may take.
const WHOLE_BYTES: usize = 64 << 20;
/// The header that says why an answer may lack rows, where its body has no place for that.
const INCOMPLETE: &str = "sealtrail-incomplete";
const CONTENT_POLICY: &str = "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// What a server reads from.
pub struct Sources {
    /// What is not archived yet.
    pub tail: Arc<Tail>,
    /// The archive and its keys.
    pub keys: Arc<LiveKeys>,
    /// The trails that the settings give an archiver.
    pub streamed: Vec<String>,
    /// Where accesses are recorded.
    pub log: Arc<dyn AccessLog>,
    /// Says how the anchors are, and the index of some trails.
    pub checkup: Box<Checkup>,
}

/// See [`Sources::checkup`].
pub type Checkup = dyn Fn(&[String]) -> Result<Upkeep, String> + Send + Sync;

/// How the anchors and the index are.
pub struct Upkeep {
    /// Of the anchors.
    pub anchors: Vec<Finding>,
    /// Of the index.
    pub index: Vec<Finding>,
}

struct App {
    sources: Sources,
    settings: settings::Serve,
    provider: Option<oidc::Provider>,
    checks: integrity::Checks,
    turns: Arc<Semaphore>,
}

/// A look that was allowed. A search is on record by now, and a reveal will be before it shows a row.
struct Look<'a> {
    app: &'a App,
    caller: &'a Caller,
    wish: Wish<'a>,
    keys: ReadingKeys,
    searches: Vec<Search>,
    recordable: Filter,
    notes: Notes,
    /// What could not be read while the searches were worked out.
    damage: Vec<Damage>,
    /// The reveal, if working them out has begun it.
    begun: Cell<Option<Reveal<'a>>>,
}

/// What a caller wants to see.
#[derive(Clone, Copy)]
struct Wish<'a> {
    route: &'a str,
    action: Action,
    trails: &'a [String],
    filter: &'a Filter,
    reason: Option<&'a str>,
}

impl<'a> Wish<'a> {
    fn access(&self, caller: &'a Caller, filter: &'a Filter) -> Access<'a> {
        let Self { route: via, trails, reason, .. } = *self;
        Access { who: &caller.name, via, trails, filter, reason }
    }
}

/// A request that is being worked on.
struct Turn<'a> {
    app: &'a App,
    is_abandoned: Arc<AtomicBool>,
}

impl Deref for Turn<'_> {
    type Target = App;

    fn deref(&self) -> &App {
        self.app
    }
}

/// Says that a request is over, also when its caller has hung up and its handler is dropped.
struct Waiting(Arc<AtomicBool>);

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Turn<'_> {
    fn look<'a>(&'a self, caller: &'a Caller, wish: Wish<'a>) -> Result<Look<'a>, Problem> {
        let (Wish { action, trails, .. }, Sources { keys, log, .. }) = (wish, &self.sources);
        if trails.is_empty() || !trails.iter().all(|trail| caller.rights.allow(action, trail)) {
            wish.access(caller, &Filter::default()).refuse(&**log, action);
            return Err(Problem::forbidden());
        }
        let mut keys = keys.refresh()?;
        keys.archive = Arc::new(keys.archive.for_request(self.is_abandoned.clone()));
        let mut resolved = wish.filter.resolve(trails, &keys)?;
        let access = wish.access(caller, &resolved.recordable);
        let opens =
            action == Action::Reveal && resolved.searches.iter().any(|it| !it.fields.is_empty());
        let mut reveal = opens.then(|| access.reveal(&**log, &keys)).transpose()?;
        if action == Action::Search {
            access.search(&**log, false);
        }
        let unarchived = &|search: &Search| self.sources.tail.matching(search);
        let damage = resolved.refine(&keys.archive, unarchived, reveal.as_mut())?;
        let begun = Cell::new(reveal);
        let Resolved { searches, recordable, notes } = resolved;
        Ok(Look { app: self, caller, wish, keys, searches, recordable, notes, damage, begun })
    }
}

impl App {
    /// Those of a route's trails that the caller has this right on. One that does not exist is left
    /// out, unless none does.
    fn trails_of(
        &self,
        named: Option<&Vec<String>>,
        caller: &Caller,
        action: Action,
    ) -> Result<Vec<String>, Problem> {
        let mut trails = named.cloned().unwrap_or_default();
        trails.retain(|trail| caller.rights.allow(action, trail));
        if trails.len() > 1 {
            let existing = self.sources.keys.current().trails()?;
            if trails.iter().any(|trail| existing.contains(trail)) {
                trails.retain(|trail| existing.contains(trail));
            }
        }
        Ok(trails)
    }

    /// The trails that a caller names. `*` is each that they have this right on, but the access trail.
    fn trails_named(
        &self,
        named: &[String],
        caller: &Caller,
        action: Action,
    ) -> Result<Vec<String>, Problem> {
        if named.is_empty() {
            return Err(Problem::invalid("name a `trail`, or `*` for all that you may read"));
        }
        let (all, mut trails): (Vec<_>, Vec<_>) = named.iter().cloned().partition(|it| it == "*");
        if !all.is_empty() {
            let keys = self.sources.keys.current();
            let is_meant =
                |it: &String| *it != keys.access_trail && caller.rights.allow(action, it);
            trails.extend(keys.trails()?.into_iter().filter(is_meant));
            trails.sort();
            trails.dedup();
        }
        Ok(trails)
    }

    /// The same, for a route that shows no rows. It fails unless the caller may read each.
    fn readable(&self, named: &[String], caller: &Caller) -> Result<Vec<String>, Problem> {
        let may_read = |trails: &Vec<String>| {
            !trails.is_empty()
                && trails.iter().all(|trail| caller.rights.allow(Action::Search, trail))
        };
        Some(self.trails_named(named, caller, Action::Search)?)
            .filter(may_read)
            .ok_or_else(Problem::forbidden)
    }

    /// Gives `answer` the look at a search. With a reason, it is a reveal.
    async fn ask<T: Send + 'static>(
        self: Arc<Self>,
        caller: Caller,
        route: &'static str,
        params: Params,
        answer: impl FnOnce(Look<'_>, &Params) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        self.read(move |app| {
            let (reason, filter) = (params.reason.as_deref(), &params.filter);
            let action = reason.map_or(Action::Search, |_| Action::Reveal);
            // A reveal must not quietly answer for fewer trails than its search did.
            let trails = &app.trails_named(&params.trails, &caller, Action::Search)?;
            answer(app.look(&caller, Wish { route, action, trails, filter, reason })?, &params)
        })
        .await
    }

    /// Runs work that blocks, when it is its turn. Its searches stop if the caller hangs up.
    async fn read<T: Send + 'static>(
        self: Arc<Self>,
        work: impl FnOnce(&Turn<'_>) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let turn = self.turns.clone().acquire_owned().await;
        let waiting = Waiting(Arc::default());
        let is_abandoned = waiting.0.clone();
        let work = move || (work(&Turn { app: &self, is_abandoned }), turn).0;
        let done = tokio::task::spawn_blocking(work).await;
        done.unwrap_or_else(|_| {
            Err(Problem::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                "error",
                "this is a bug in Sealtrail",
            ))
        })
    }
}

impl<'a> Look<'a> {
    /// What opens its rows, if it is a reveal.
    fn reveal(&self) -> Result<Option<Reveal<'a>>, Problem> {
        if let Some(begun) = self.begun.take() {
            return Ok(Some(begun));
        }
        let (access, log) =
            (self.wish.access(self.caller, &self.recordable), &*self.app.sources.log);
        let reveal = (self.wish.action == Action::Reveal).then(|| access.reveal(log, &self.keys));
        Ok(reveal.transpose()?)
    }

    fn unarchived(&self) -> Vec<Row> {
        self.searches.iter().flat_map(|search| self.app.sources.tail.matching(search)).collect()
    }

    /// The matches, archived or not, each once.
    fn rows(&self, order: Order) -> Result<Rows, Problem> {
        let unarchived = &|search: &Search| self.app.sources.tail.matching(search);
        Ok(self.keys.archive.search_with(&self.searches, unarchived, order)?)
    }

    /// The members that say what an answer could not see, and why it may be empty.
    fn unseen(&self, damage: Vec<Damage>, has_found: bool) -> serde_json::Value {
        let mut damage = [self.damage.clone(), damage].concat();
        damage.sort_by(|one, other| one.place.cmp(&other.place));
        damage.dedup();
        serde_json::json!({
            "damaged": damage.len(),
            "damage": damage[..damage.len().min(MOST_DAMAGE_NAMED)],
            "behind": self.app.sources.tail.is_behind(),
            "notes": self.notes.after(has_found),
        })
    }
}

/// The items of a JSON list that must stay within a size. The first is taken whatever its own.
struct List {
    text: String,
    room: usize,
    is_full: bool,
}

impl List {
    fn new(bytes: usize) -> Self {
        Self { text: String::new(), room: bytes - FRAME_BYTES, is_full: false }
    }

    /// Adds an item, and says whether it fitted. After one that did not, none does.
    fn push(&mut self, item: &str) -> bool {
        self.is_full |= !self.text.is_empty() && self.text.len() + item.len() >= self.room;
        if !self.is_full {
            self.text.extend([if self.text.is_empty() { "" } else { "," }, item]);
        }
        !self.is_full
    }
}

/// JSON text that is already written.
fn json_text(text: String) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], text).into_response()
}

async fn admit_lag(State(app): State<Arc<App>>, mut response: Response) -> Response {
    if app.sources.tail.is_behind() {
        response.headers_mut().append(INCOMPLETE, HeaderValue::from_static("unarchived"));
    }
    response
}

async fn harden(mut response: Response) -> Response {
    for (name, value) in [
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    let policy = HeaderValue::from_static(CONTENT_POLICY);
    response.headers_mut().entry(header::CONTENT_SECURITY_POLICY).or_insert(policy);
    response
}

/// The files that anyone may fetch.
fn files() -> Router<Arc<App>> {
    macro_rules! files {
        ($($route:literal $kind:literal $file:literal),* $(,)?) => {
            Router::new()$(.route($route, get(async || ([(header::CONTENT_TYPE, $kind)], include_str!(concat!("../", $file))))))*
        };
    }
    files![
        "/viewer/style.css" "text/css" "viewer/style.css",
        "/viewer/main.js" "text/javascript" "viewer/main.js",
        "/viewer/api.js" "text/javascript" "viewer/api.js",
        "/viewer/signin.js" "text/javascript" "viewer/signin.js",
        "/viewer/dom.js" "text/javascript" "viewer/dom.js",
        "/viewer/search.js" "text/javascript" "viewer/search.js",
        "/viewer/reason.js" "text/javascript" "viewer/reason.js",
        "/viewer/event.js" "text/javascript" "viewer/event.js",
        "/viewer/integrity.js" "text/javascript" "viewer/integrity.js",
        "/viewer/address.js" "text/javascript" "viewer/address.js",
        "/viewer/counts.js" "text/javascript" "viewer/counts.js",
        "/viewer/filters.js" "text/javascript" "viewer/filters.js",
        "/viewer/histogram.js" "text/javascript" "viewer/histogram.js",
        "/viewer/holds.js" "text/javascript" "viewer/holds.js",
        "/viewer/live.js" "text/javascript" "viewer/live.js",
        "/viewer/person.js" "text/javascript" "viewer/person.js",
        "/viewer/rejections.js" "text/javascript" "viewer/rejections.js",
        "/viewer/rows.js" "text/javascript" "viewer/rows.js",
        "/viewer/time.js" "text/javascript" "viewer/time.js",
        "/viewer/timeline.js" "text/javascript" "viewer/timeline.js",
        "/openapi.json" "application/json" "openapi.json",
    ]
}

/// Every route. An error is a mistake in the settings.
pub fn router(sources: Sources, settings: settings::Serve) -> Result<Router, String> {
    let provider = settings.oidc.clone().map(oidc::Provider::new).transpose()?;
    let turns = Arc::new(Semaphore::new(CONCURRENT_READS));
    let app =
        Arc::new(App { sources, settings, provider, checks: integrity::Checks::default(), turns });
    Ok(files()
        .route("/", get(signin::viewer))
        .route("/v1/sign-in", get(signin::portal))
        .route("/v1/me", get(events::me))
        .route("/v1/events", get(events::search).post(events::search))
        .route("/v1/histogram", get(questions::histogram).post(questions::histogram))
        .route("/v1/counts", get(questions::counts).post(questions::counts))
        .route("/v1/follow", get(questions::follow).post(questions::follow))
        .route("/v1/export", get(events::export).post(events::export))
        .route("/v1/evidence", get(evidence::make).post(evidence::make))
        .route("/v1/access-request", post(personal::answer))
        .route("/v1/hide", post(personal::hide))
        .route("/v1/upkeep", get(integrity::upkeep))
        .route("/v1/trails/{trail}/events/{id}", get(events::by_id))
        .route("/v1/trails/{trail}/events/{id}/reveal", post(events::reveal))
        .route("/v1/trails/{trail}/events/{id}/proof", get(events::proof))
        .route("/v1/trails/{trail}/integrity", get(integrity::state))
        .route("/actuator/auditevents", get(actuator::events))
        .merge(zgw::routes())
        .fallback(async || Problem::not_found())
        .layer(DefaultBodyLimit::max(BODY_BYTES))
        .layer(axum::middleware::map_response_with_state(app.clone(), admit_lag))
        .layer(axum::middleware::map_response(harden))
        .with_state(app))
}
