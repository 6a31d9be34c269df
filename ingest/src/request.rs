//! One request, from its token to Kafka's confirmation.

use axum::body::Body;
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use sealtrail_schemas::raw::trace_id;
use sealtrail_service::metrics;

use crate::caller::Known;
use crate::events::Events;
use crate::gate::{Gate, Sent};
use crate::{App, Refusal, body, cloudevents, fhir, otlp};

/// How a body holds its events.
#[derive(Clone, Copy)]
pub(crate) enum Dialect {
    /// As a file for `import` does.
    File,
    CloudEvents(cloudevents::Mode),
    Fhir,
    Otlp(otlp::Encoding),
}

/// A request's media type, without its parameters.
pub(crate) fn media_type(headers: &HeaderMap) -> String {
    let stated =
        headers.get(header::CONTENT_TYPE).and_then(|it| it.to_str().ok()).unwrap_or_default();
    stated.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

impl Dialect {
    /// That of a request to the general route.
    pub fn of_events(headers: &HeaderMap) -> Self {
        cloudevents::Mode::of(headers).map_or(Self::File, Self::CloudEvents)
    }
}

/// What Kafka has confirmed.
pub(crate) struct Taken {
    pub count: usize,
    /// The id that the first event was sent under.
    pub id: Option<String>,
}

pub(crate) async fn take(
    app: &'static App,
    trail: &str,
    dialect: Dialect,
    request: Request,
) -> Result<Taken, Refusal> {
    let (head, mut body) = request.into_parts();
    let caller = Known::among(&app.callers, &head.headers);
    // A label holds only names from the settings.
    let labels = [
        app.gates.get(trail).map_or("", |gate| &gate.name),
        caller.as_ref().map_or("", |caller| &caller.name),
    ];
    let taken = match caller {
        Ok(caller) => admit(app, caller, trail, dialect, &head, &mut body).await,
        Err(refusal) => Err(refusal),
    };
    let status = taken.as_ref().map_or_else(|refusal| refusal.status, |_| StatusCode::OK);
    metrics::INGEST_REQUESTS.with_label_values(&[labels[0], labels[1], status.as_str()]).inc();
    match &taken {
        Ok(taken) => metrics::INGESTED.with_label_values(&labels).inc_by(taken.count as u64),
        Err(_) => body::drain(&mut body, &head.headers).await,
    }
    taken
}

/// Whether the events are to be checked first. Kubernetes adds a `timeout` of its own.
fn wants_check(head: &Parts) -> Result<bool, Refusal> {
    let mut pairs = head.uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
    pairs.try_fold(false, |wanted, pair| match pair.split_once('=').unwrap_or((pair, "true")) {
        ("check", value @ ("true" | "false")) => Ok(value == "true"),
        ("timeout" | "_format" | "_pretty", _) => Ok(wanted),
        _ => Err(Refusal::invalid("the only parameter is check=true")),
    })
}

async fn admit(
    app: &'static App,
    caller: &'static Known,
    trail: &str,
    dialect: Dialect,
    head: &Parts,
    body: &mut Body,
) -> Result<Taken, Refusal> {
    let gate = app.gates.get(trail).filter(|gate| caller.trails.contains(&gate.name)).ok_or_else(
        || {
            Refusal::new(
                StatusCode::FORBIDDEN,
                "permission_denied",
                "this token may not write to this trail",
            )
        },
    )?;
    let job =
        Job { caller, gate, dialect, checks: wants_check(head)?, headers: head.headers.clone() };
    caller.spend(0)?;
    gate.require_open()?;
    let body::Held { bytes, room } = body::read(body, &app.bodies).await?;
    let turn = app.workers.acquire().await;
    let work = tokio::task::spawn_blocking(move || (job.send(bytes), room, turn).0);
    let bug = || Refusal::unconfirmed("this is a bug in Sealtrail");
    let (taken, sent) = work.await.map_err(|_| bug())??;
    sent.await.map_err(|_| bug())?.map(|()| taken)
}

/// The part of a request that keeps a core busy.
struct Job {
    caller: &'static Known,
    gate: &'static Gate,
    dialect: Dialect,
    checks: bool,
    headers: HeaderMap,
}

impl Job {
    fn send(self, body: Vec<u8>) -> Result<(Taken, Sent), Refusal> {
        let events = self.read(body::unpack(body, &self.headers)?)?;
        self.gate.require_open()?;
        self.caller.spend(events.count())?;
        if self.checks {
            events.check(&self.gate.profile)?;
        }
        // The trace of a batch is that of whoever shipped it.
        let is_own_trace = events.count() == 1 && !matches!(self.dialect, Dialect::Otlp(_));
        let traceparent = self.headers.get("traceparent").and_then(|it| it.to_str().ok());
        let traceparent =
            traceparent.filter(|it| is_own_trace && it.len() <= 128 && trace_id(it).is_some());
        let taken = Taken { count: events.count(), id: events.first_id().map(str::to_owned) };
        Ok((taken, self.gate.send(&events, traceparent)?))
    }

    fn read(&self, body: Vec<u8>) -> Result<Events, Refusal> {
        let (Self { caller, gate, headers, .. }, mut events) = (self, Events::default());
        let key = headers.get("idempotency-key").filter(|key| !key.is_empty());
        events.number_from(match (key, self.dialect) {
            (Some(key), _) => caller.id_of(&[b"key", key.as_bytes()]),
            // An exporter has no key, and sends the same bytes again. They have each record's time.
            (None, Dialect::Otlp(_)) => caller.id_of(&[b"otlp", &body]),
            (None, _) => format!("h{}", uuid::Uuid::now_v7().simple()),
        });
        match self.dialect {
            Dialect::Otlp(encoding) => encoding.read(&body, &mut events)?,
            Dialect::CloudEvents(mode) => {
                mode.read(&body, headers, caller, &gate.profile, &mut events)?
            }
            _ if body.trim_ascii().is_empty() => {
                return Err(Refusal::invalid("the body is empty; send JSON"));
            }
            Dialect::Fhir => fhir::read(&body, &mut events)?,
            Dialect::File => events.split(body, &gate.profile)?,
        }
        Ok(events)
    }
}
