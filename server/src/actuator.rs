//! Spring Boot's `GET /actuator/auditevents`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use jiff::Timestamp;
use sealtrail_profile::Column;
use sealtrail_reader::access::{Action, show};
use sealtrail_reader::query::{Filter, Order};
use sealtrail_schemas::record::Kind;
use sealtrail_storage::ArchiveError;

use super::auth::Caller;
use super::params::Pairs;
use super::problem::Problem;
use super::{App, FRAME_BYTES, INCOMPLETE, PAGE_BYTES, Wish};

/// Spring's own store keeps this many.
const MOST_EVENTS: usize = 1000;
const MEDIA_TYPES: [&str; 3] = [
    "application/vnd.spring-boot.actuator.v3+json",
    "application/vnd.spring-boot.actuator.v2+json",
    "application/json",
];

/// The latest matches, oldest first. They are revealed for a caller who may reveal all these trails.
pub(crate) async fn events(
    State(app): State<Arc<App>>,
    caller: Caller,
    headers: HeaderMap,
    Pairs(pairs): Pairs,
) -> Result<Response, Problem> {
    let mut filter = Filter { kinds: vec![Kind::Event], ..Filter::default() };
    for (name, value) in pairs {
        match name.as_str() {
            "principal" => filter.values.push((Column::Actor, value)),
            "type" => filter.values.push((Column::Type, value)),
            "after" => {
                let after = value
                    .parse::<Timestamp>()
                    .map_err(|_| Problem::invalid("write `after` like 2024-01-15T10:30:00Z"))?;
                filter.from = Some(after.as_microsecond() + 1);
            }
            _ => {}
        }
    }
    let accepted =
        headers.get(header::ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let media_type =
        MEDIA_TYPES.into_iter().find(|kind| accepted.contains(kind)).unwrap_or(MEDIA_TYPES[0]);
    app.read(move |app| {
        let trails =
            app.trails_of(app.settings.actuator_trails.as_ref(), &caller, Action::Search)?;
        let reveals = trails.iter().all(|trail| caller.rights.allow(Action::Reveal, trail));
        let reason = super::auth::reason_in(&headers);
        let reveals = reveals && (reason.is_some() || !app.sources.keys.current().needs_reason);
        let action = if reveals { Action::Reveal } else { Action::Search };
        let look = app.look(
            &caller,
            Wish {
                route: "/actuator/auditevents",
                action,
                trails: &trails,
                filter: &filter,
                reason: reason.as_deref(),
            },
        )?;
        let (mut reveal, mut found, mut damage) =
            (look.reveal()?, look.rows(Order::NewestFirst)?, Vec::new());
        let rows = found.batch(MOST_EVENTS, &mut damage)?;
        let has_more = found.next_noting(&mut damage)?.is_some();
        damage.into_iter().next().map_or(Ok(()), |it| Err(ArchiveError::from(it)))?;
        let (mut events, mut bytes) = (Vec::new(), FRAME_BYTES);
        show(&rows, reveal.as_mut(), |_, view| {
            if !view.erased && bytes <= PAGE_BYTES {
                let event = view.source()?;
                bytes += event.len() + 1;
                events.extend((bytes <= PAGE_BYTES || events.is_empty()).then_some(event));
            }
            Ok::<_, Problem>(())
        })?;
        events.reverse();
        let cut = (has_more || bytes > PAGE_BYTES).then_some([(INCOMPLETE, "older")]);
        let body = format!(r#"{{"events":[{}]}}"#, events.join(","));
        Ok(([(header::CONTENT_TYPE, media_type)], cut, body).into_response())
    })
    .await
}
