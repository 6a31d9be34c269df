//! Our own routes for searching, revealing and proving.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::JsonRejection;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use sealtrail_profile::Column;
use sealtrail_reader::access::{Action, show};
use sealtrail_reader::output::{Format, Output, OutputError};
use sealtrail_reader::query::{Damage, Filter, Order};
use sealtrail_storage::ArchiveError;
use serde::Deserialize;
use serde_json::{Value, json};

use super::auth::Caller;
use super::bounded::Bounded;
use super::entries::Entries;
use super::params::{Params, cursor};
use super::problem::Problem;
use super::{App, Look, PAGE_BYTES, Turn, Wish};

const MOST_WITH_ONE_ID: usize = 100;

type Shared = State<Arc<App>>;

pub(crate) async fn me(State(app): Shared, caller: Caller) -> Result<Json<Value>, Problem> {
    app.read(move |app| {
        let keys = app.sources.keys.current();
        let names = keys.trails()?;
        let readable = names.iter().filter(|name| caller.rights.allow(Action::Search, name));
        let trails: Vec<_> = readable
            .map(|name| json!({"name": name, "reveal": caller.rights.allow(Action::Reveal, name)}))
            .collect();
        Ok(Json(json!({"name": caller.name, "trails": trails, "accessTrail": keys.access_trail})))
    })
    .await
}

pub(crate) async fn search(
    State(app): Shared,
    caller: Caller,
    params: Params,
) -> Result<Response, Problem> {
    app.ask(caller, "/v1/events", params, |mut look, Params { order, after, limit, .. }| {
        if let Some(after) = after {
            look.searches.iter_mut().for_each(|search| search.resume_at(after.time, *order));
        }
        let (mut found, mut damage) = (look.rows(*order)?, Vec::new());
        let (mut rows, mut bytes, mut has_more) = (Vec::new(), 0, false);
        while let Some(row) = found.next_noting(&mut damage)? {
            if after.as_ref().is_some_and(|after| order.compare(&row.place, after).is_le()) {
                continue;
            }
            has_more = rows.len() == *limit || bytes >= PAGE_BYTES;
            if has_more {
                break;
            }
            bytes += row.body.len();
            rows.push(row);
        }
        let entries = Entries::of(&rows, &look)?;
        let mut rest = look.unseen(damage, !rows.is_empty());
        rest["next"] =
            json!(entries.last.as_ref().filter(|_| has_more || entries.is_cut()).map(cursor));
        Ok(entries.with(&rest))
    })
    .await
}

pub(crate) async fn export(
    State(app): Shared,
    caller: Caller,
    params: Params,
) -> Result<Response, Problem> {
    app.ask(caller, "/v1/export", params, |look, params| {
        let (mut reveal, mut found) = (look.reveal()?, look.rows(params.order)?);
        let (mut file, mut damage) = (Bounded::default(), look.damage.clone());
        let mut write = || -> Result<(), OutputError> {
            let mut output = Output::new(&mut file, params.format)?;
            loop {
                let rows = found.batch(usize::MAX, &mut damage)?;
                // A file cannot say that rows are missing from it.
                damage.drain(..).next().map_or(Ok(()), |it| Err(ArchiveError::from(it)))?;
                show(&rows, reveal.as_mut(), |_, view| output.write(view))?;
                if rows.is_empty() {
                    return Ok(output.flush()?);
                }
            }
        };
        write().map_err(|error| match error {
            OutputError::Archive(error) => error.into(),
            OutputError::Io(_) => {
                Problem::invalid("this export is over 64 MiB; narrow it, or use `sealtrail query`")
            }
        })?;
        let (kind, name) = match params.format {
            Format::Csv => ("text/csv; charset=utf-8", "attachment; filename=\"events.csv\""),
            _ => ("application/x-ndjson", "attachment; filename=\"events.jsonl\""),
        };
        Ok(([(header::CONTENT_TYPE, kind), (header::CONTENT_DISPOSITION, name)], file.into_bytes())
            .into_response())
    })
    .await
}

/// Gives `answer` the look at an id. With a reason, it is a reveal.
fn with_id<T>(
    app: &Turn<'_>,
    caller: &Caller,
    route: &str,
    (trail, id): (String, String),
    reason: Option<&str>,
    answer: impl FnOnce(&Look<'_>) -> Result<T, Problem>,
) -> Result<T, Problem> {
    let (action, filter) = (
        reason.map_or(Action::Search, |_| Action::Reveal),
        &Filter { values: vec![(Column::Id, id)], ..Filter::default() },
    );
    answer(&app.look(caller, Wish { route, action, trails: &[trail], filter, reason })?)
}

/// With too few rows, it is the damage that is the answer, if there is any.
fn lacking(damage: Vec<Damage>) -> Problem {
    damage.into_iter().next().map_or_else(Problem::not_found, |it| ArchiveError::from(it).into())
}

fn list(look: &Look<'_>) -> Result<Response, Problem> {
    let (mut found, mut damage) = (look.rows(Order::OldestFirst)?, Vec::new());
    let rows = found.batch(MOST_WITH_ONE_ID, &mut damage)?;
    // A reveal that finds nothing is on record too.
    let entries = Entries::of(&rows, look)?;
    if rows.is_empty() {
        return Err(lacking(damage));
    }
    let has_more = entries.is_cut() || found.next_noting(&mut damage)?.is_some();
    let mut rest = look.unseen(damage, true);
    rest["more"] = has_more.into();
    Ok(entries.with(&rest))
}

pub(crate) async fn by_id(
    State(app): Shared,
    caller: Caller,
    Path(path): Path<(String, String)>,
) -> Result<Response, Problem> {
    app.read(move |app| with_id(app, &caller, "/v1/trails/{trail}/events/{id}", path, None, list))
        .await
}

#[derive(Deserialize)]
pub(crate) struct Why {
    reason: String,
}

impl Why {
    /// The reason in a request's body.
    fn reason(body: Result<Json<Self>, JsonRejection>) -> Result<String, Problem> {
        let reason = body.ok().map(|Json(why)| why.reason).filter(|it| !it.trim().is_empty());
        reason
            .ok_or_else(|| Problem::invalid("send {\"reason\": \"…\"} as JSON, in at most 16 KiB"))
    }
}

pub(crate) async fn reveal(
    State(app): Shared,
    caller: Caller,
    Path(path): Path<(String, String)>,
    why: Result<Json<Why>, JsonRejection>,
) -> Result<Response, Problem> {
    let reason = Why::reason(why)?;
    app.read(move |app| {
        let route = "/v1/trails/{trail}/events/{id}/reveal";
        with_id(app, &caller, route, path, Some(&reason), list)
    })
    .await
}

pub(crate) async fn proof(
    State(app): Shared,
    caller: Caller,
    Path(path): Path<(String, String)>,
    params: Params,
) -> Result<String, Problem> {
    app.read(move |app| {
        let nth = |look: &Look<'_>| {
            let (mut rows, mut damage) = (look.rows(Order::OldestFirst)?, Vec::new());
            let row = rows.nth_noting(params.nth, &mut damage)?;
            Ok(look.keys.archive.prove(&row.ok_or_else(|| lacking(damage))?)?)
        };
        let proof = with_id(app, &caller, "/v1/trails/{trail}/events/{id}/proof", path, None, nth)?;
        Ok(proof
            .ok_or_else(|| {
                Problem::new(
                    StatusCode::CONFLICT,
                    "not_archived",
                    "the event is not archived yet; try again later",
                )
            })?
            .to_text())
    })
    .await
}
