//! Takes events over HTTP, and answers once Kafka has them. It keeps nothing between requests but
//! each caller's rate.
//!
//! A request is read whole, and only then sent, so one that is refused has sent nothing. Each stage has
//! a bound on its memory, and a request that finds no room is refused at once.
//!
//! This crate's Rust interface is internal to the workspace.

mod body;
mod caller;
mod cloudevents;
mod events;
mod fhir;
mod gate;
mod otlp;
mod refusal;
mod request;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use sealtrail_producer::ProducerBuilder;
use sealtrail_profile::Profile;
use serde_json::json;
use tokio::sync::Semaphore;

pub use self::caller::Caller;
use self::caller::Known;
use self::gate::Gate;
use self::refusal::Refusal;
use self::request::Dialect;

/// What the bodies that are being read may take together.
const BODIES_BYTES: usize = 64 << 20;
const MOST_WORKERS: usize = 4;

/// A trail that can be written to.
pub struct Trail {
    /// Its name.
    pub name: String,
    /// Its profile.
    pub profile: Arc<Profile>,
    /// The way to its raw topic.
    pub producer: ProducerBuilder,
}

struct App {
    callers: Vec<Known>,
    gates: BTreeMap<String, Gate>,
    bodies: Semaphore,
    /// Turns at unpacking and splitting a body.
    workers: Semaphore,
}

type Shared = State<&'static App>;

/// Every route. What it holds lasts as long as the process, which therefore never waits at its end
/// for events that nobody was promised.
pub fn router(
    trails: Vec<Trail>,
    callers: Vec<Caller>,
) -> Result<Router, sealtrail_producer::Error> {
    let gates = trails.into_iter().map(|trail| Ok((trail.name.clone(), Gate::new(trail)?)));
    let app = App {
        callers: callers.into_iter().map(Known::new).collect(),
        gates: gates.collect::<Result<_, sealtrail_producer::Error>>()?,
        bodies: Semaphore::new(BODIES_BYTES),
        workers: Semaphore::new(
            std::thread::available_parallelism().map_or(1, usize::from).min(MOST_WORKERS),
        ),
    };
    let nothing = "there is nothing here; POST events to /v1/trails/{trail}/events";
    Ok(Router::new()
        .route("/v1/trails/{trail}/events", post(plain))
        .route("/v1/trails/{trail}/v1/logs", post(logs))
        .route("/v1/trails/{trail}/fhir/AuditEvent", post(audit_event))
        .route("/v1/trails/{trail}/fhir/metadata", get(fhir::capabilities))
        .fallback(async move || Refusal::new(StatusCode::NOT_FOUND, "not_found", nothing))
        .with_state(Box::leak(Box::new(app))))
}

async fn plain(
    State(app): Shared,
    Path(trail): Path<String>,
    request: Request,
) -> Result<Response, Refusal> {
    let dialect = Dialect::of_events(request.headers());
    let taken = request::take(app, &trail, dialect, request).await?;
    Ok(axum::Json(json!({"accepted": taken.count})).into_response())
}

async fn logs(
    State(app): Shared,
    Path(trail): Path<String>,
    request: Request,
) -> Result<Response, Refusal> {
    let encoding = otlp::Encoding::of(request.headers());
    request::take(app, &trail, Dialect::Otlp(encoding), request).await?;
    Ok(encoding.success())
}

async fn audit_event(State(app): Shared, Path(trail): Path<String>, request: Request) -> Response {
    fhir::answer(&trail, request::take(app, &trail, Dialect::Fhir, request).await)
}
