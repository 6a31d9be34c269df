//! The read-only HTTP API and the viewer. `openapi.json` describes the routes.
//!
//! Every route that gives data takes a [`auth::Caller`], and reaches rows only through
//! [`App::look`], which checks the caller's rights and records the access.

mod actuator;
mod auth;
mod events;
mod integrity;
mod oidc;
mod params;
mod problem;
pub mod settings;
mod zgw;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use sealtrail_keys::LiveKeyring;
use sealtrail_schemas::profile::Profile;
use tokio::sync::Semaphore;

use self::auth::Caller;
use self::problem::Problem;
use crate::access::{Access, AccessLog, Action};
use crate::query::{Filter, Order, Row, Rows, Search};
use crate::{Archive, ReadingKeys, Tail};

/// More requests than this wait their turn, which bounds memory.
const CONCURRENT_READS: usize = 8;
const BODY_BYTES: usize = 16 << 10;
const CONTENT_POLICY: &str = "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// What a server reads from.
pub struct Sources {
    /// The archive.
    pub archive: Arc<Archive>,
    /// What is not in it yet.
    pub tail: Arc<Tail>,
    /// The reader's keys.
    pub keyring: Arc<LiveKeyring>,
    /// Its other keys, and the keyring as it was at the start.
    pub keys: ReadingKeys,
    /// The profiles of the trails that the settings name.
    pub profiles: BTreeMap<String, Arc<Profile>>,
    /// Where accesses are recorded.
    pub log: Arc<dyn AccessLog>,
}

struct App {
    sources: Sources,
    settings: settings::Serve,
    provider: Option<oidc::Provider>,
    checks: integrity::Checks,
    turns: Arc<Semaphore>,
}

/// A look that was allowed and has been recorded.
struct Look<'a> {
    app: &'a App,
    keys: ReadingKeys,
    searches: Vec<Search>,
}

/// What a caller wants to see.
struct Wish<'a> {
    route: &'a str,
    action: Action,
    trails: &'a [String],
    filter: &'a Filter,
    reason: Option<&'a str>,
}

impl App {
    fn look(&self, caller: &Caller, wish: &Wish<'_>) -> Result<Look<'_>, Problem> {
        let Wish { route, action, trails, filter, reason } = *wish;
        let allowed =
            !trails.is_empty() && trails.iter().all(|trail| caller.rights.allow(action, trail));
        let record = |filter: &Filter| {
            let access =
                Access { who: &caller.name, via: route, action, allowed, trails, filter, reason };
            access.record(&*self.sources.log).map_err(Problem::unavailable)
        };
        if !allowed {
            record(&Filter::default())?;
            return Err(Problem::forbidden());
        }
        let Sources { keyring, keys, profiles, .. } = &self.sources;
        let keys = ReadingKeys { keyring: keyring.refresh()?, ..keys.clone() };
        let searches = trails.iter().map(|trail| {
            filter.search(trail, profiles.get(trail).map(|profile| &**profile), &keys)
        });
        let searches: Vec<_> = searches.collect::<Result<_, _>>()?;
        record(&keys.recordable(filter, &searches)?)?;
        Ok(Look { app: self, searches, keys })
    }

    /// Runs work that blocks, when it is its turn.
    async fn read<T: Send + 'static>(
        self: Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let turn = self.turns.clone().acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || (work(&self), turn).0).await;
        done.unwrap_or_else(|_| {
            Err(Problem::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                "error",
                "this is a bug in Sealtrail",
            ))
        })
    }
}

impl Look<'_> {
    fn unarchived(&self) -> Vec<Row> {
        self.searches.iter().flat_map(|search| self.app.sources.tail.matching(search)).collect()
    }

    /// The matches, archived or not, each once.
    fn rows(&self, order: Order) -> Result<Rows, Problem> {
        let unarchived = self.unarchived();
        let mut rows = self.app.sources.archive.search(self.searches.clone(), order)?;
        rows.include(unarchived);
        Ok(rows)
    }
}

/// JSON text that is already written.
fn json_text(text: String) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], text).into_response()
}

async fn harden(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// The files that anyone may fetch.
fn files() -> Router<Arc<App>> {
    macro_rules! files {
        ($($route:literal $kind:literal $file:literal),* $(,)?) => {
            Router::new()$(.route($route, get(async || ([(header::CONTENT_TYPE, $kind)], include_str!(concat!("../../", $file))))))*
        };
    }
    files![
        "/" "text/html; charset=utf-8" "viewer/index.html",
        "/viewer/style.css" "text/css" "viewer/style.css",
        "/viewer/main.js" "text/javascript" "viewer/main.js",
        "/viewer/api.js" "text/javascript" "viewer/api.js",
        "/viewer/dom.js" "text/javascript" "viewer/dom.js",
        "/viewer/search.js" "text/javascript" "viewer/search.js",
        "/viewer/event.js" "text/javascript" "viewer/event.js",
        "/viewer/integrity.js" "text/javascript" "viewer/integrity.js",
        "/openapi.json" "application/json" "openapi.json",
    ]
}

/// Every route. An error is a mistake in the settings.
pub fn router(sources: Sources, settings: settings::Serve) -> Result<Router, String> {
    let provider = settings.oidc.clone().map(oidc::Provider::new).transpose()?;
    let turns = Arc::new(Semaphore::new(CONCURRENT_READS));
    let app = App { sources, settings, provider, checks: integrity::Checks::default(), turns };
    Ok(files()
        .route("/v1/me", get(events::me))
        .route("/v1/events", get(events::search))
        .route("/v1/histogram", get(events::histogram))
        .route("/v1/export", get(events::export))
        .route("/v1/trails/{trail}/events/{id}", get(events::by_id))
        .route("/v1/trails/{trail}/events/{id}/reveal", post(events::reveal))
        .route("/v1/trails/{trail}/events/{id}/proof", get(events::proof))
        .route("/v1/trails/{trail}/integrity", get(integrity::state))
        .route("/actuator/auditevents", get(actuator::events))
        .merge(zgw::routes())
        .fallback(async || Problem::not_found())
        .layer(DefaultBodyLimit::max(BODY_BYTES))
        .layer(axum::middleware::map_response(harden))
        .with_state(Arc::new(app)))
}
