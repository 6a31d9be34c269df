//! Our own routes for searching, revealing and proving.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::JsonRejection;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use sealtrail_schemas::profile::Column;
use serde::Deserialize;
use serde_json::{Value, json};

use super::auth::Caller;
use super::params::{Params, cursor};
use super::problem::Problem;
use super::{App, Look, Wish, json_text};
use crate::access::Action;
use crate::output::{Format, Output};
use crate::query::{Filter, Histogram, Order, Row};
use crate::{Revealer, View};

/// A page ends early at this size.
const PAGE_BYTES: usize = 16 << 20;
const EXPORT_BYTES: usize = 64 << 20;
const MOST_WITH_ONE_ID: usize = 100;

type Shared = State<Arc<App>>;

pub(super) async fn me(State(app): Shared, caller: Caller) -> Result<Json<Value>, Problem> {
    app.read(move |app| {
        let names: BTreeSet<_> = app
            .sources
            .archive
            .trails()?
            .into_iter()
            .chain(app.sources.profiles.keys().cloned())
            .collect();
        let readable = names.iter().filter(|name| caller.rights.allow(Action::Search, name));
        let trails: Vec<_> = readable
            .map(|name| json!({"name": name, "reveal": caller.rights.allow(Action::Reveal, name)}))
            .collect();
        Ok(Json(json!({"name": caller.name, "trails": trails})))
    })
    .await
}

fn look<'a>(
    app: &'a App,
    caller: &Caller,
    route: &str,
    params: &Params,
) -> Result<Look<'a>, Problem> {
    if params.trails.is_empty() {
        return Err(Problem::invalid("name a `trail`"));
    }
    app.look(
        caller,
        &Wish {
            route,
            action: Action::Search,
            trails: &params.trails,
            filter: &params.filter,
            reason: None,
        },
    )
}

/// The record, whether it is archived, and the event in its own shape as far as it is open.
fn entry(row: &Row, revealer: Option<&mut Revealer<'_>>) -> Result<String, Problem> {
    let view = View::new(row, revealer)?;
    let (mut text, event) = (view.json(), if view.erased { "null".into() } else { view.source()? });
    text.pop();
    Ok(text + &format!(r#","archived":{},"event":{event}}}"#, row.leaf.is_some()))
}

pub(super) async fn search(
    State(app): Shared,
    caller: Caller,
    params: Params,
) -> Result<Response, Problem> {
    app.read(move |app| {
        let mut look = look(app, &caller, "/v1/events", &params)?;
        if let Some(after) = &params.after {
            look.searches.iter_mut().for_each(|search| search.resume_at(after.time, params.order));
        }
        let (mut rows, mut entries, mut bytes, mut last, mut next) =
            (look.rows(params.order)?, Vec::new(), 0, None, None);
        for row in &mut rows {
            let row = row?;
            if params
                .after
                .as_ref()
                .is_some_and(|after| params.order.compare(&row.place, after).is_le())
            {
                continue;
            }
            if entries.len() == params.limit || bytes > PAGE_BYTES {
                next = last.as_ref().map(cursor);
                break;
            }
            entries.push(entry(&row, None)?);
            (bytes, last) = (bytes + row.body.len(), Some(row.place));
        }
        Ok(json_text(format!(
            r#"{{"events":[{}],"next":{},"damaged":{}}}"#,
            entries.join(","),
            json!(next),
            rows.damaged.len()
        )))
    })
    .await
}

pub(super) async fn histogram(
    State(app): Shared,
    caller: Caller,
    params: Params,
) -> Result<Json<Histogram>, Problem> {
    app.read(move |app| {
        let look = look(app, &caller, "/v1/histogram", &params)?;
        let unarchived = look.unarchived();
        Ok(Json(app.sources.archive.histogram(look.searches, &unarchived)?))
    })
    .await
}

pub(super) async fn export(
    State(app): Shared,
    caller: Caller,
    params: Params,
) -> Result<Response, Problem> {
    app.read(move |app| {
        let (mut rows, mut file, mut bytes) =
            (look(app, &caller, "/v1/export", &params)?.rows(params.order)?, Vec::new(), 0);
        let mut output = Output::new(&mut file, params.format).map_err(Problem::unavailable)?;
        for row in &mut rows {
            let row = row?;
            bytes += row.body.len();
            if bytes > EXPORT_BYTES {
                return Err(Problem::invalid(
                    "this export is over 64 MiB; narrow it, or use `sealtrail query`",
                ));
            }
            output.write(&View::new(&row, None)?).map_err(Problem::unavailable)?;
        }
        output.finish().map_err(Problem::unavailable)?;
        // A file cannot say that rows are missing from it.
        rows.damaged.pop().map_or(Ok(()), Err)?;
        let (kind, name) = match params.format {
            Format::Csv => ("text/csv; charset=utf-8", "attachment; filename=\"events.csv\""),
            _ => ("application/x-ndjson", "attachment; filename=\"events.jsonl\""),
        };
        Ok(([(header::CONTENT_TYPE, kind), (header::CONTENT_DISPOSITION, name)], file)
            .into_response())
    })
    .await
}

/// The rows that have an id. With a reason, the look is a reveal.
fn with_id<'a>(
    app: &'a App,
    caller: &Caller,
    route: &str,
    (trail, id): (String, String),
    reason: Option<&str>,
) -> Result<(Look<'a>, Vec<Row>), Problem> {
    let (action, filter) = (
        reason.map_or(Action::Search, |_| Action::Reveal),
        &Filter { values: vec![(Column::Id, id)], ..Filter::default() },
    );
    let look = app.look(caller, &Wish { route, action, trails: &[trail], filter, reason })?;
    let rows: Vec<_> =
        look.rows(Order::OldestFirst)?.take(MOST_WITH_ONE_ID).collect::<Result<_, _>>()?;
    if rows.is_empty() { Err(Problem::not_found()) } else { Ok((look, rows)) }
}

fn list(rows: &[Row], mut revealer: Option<Revealer<'_>>) -> Result<Response, Problem> {
    let entries: Vec<_> =
        rows.iter().map(|row| entry(row, revealer.as_mut())).collect::<Result<_, _>>()?;
    Ok(json_text(format!(r#"{{"events":[{}]}}"#, entries.join(","))))
}

pub(super) async fn by_id(
    State(app): Shared,
    caller: Caller,
    Path(path): Path<(String, String)>,
) -> Result<Response, Problem> {
    app.read(move |app| {
        list(&with_id(app, &caller, "/v1/trails/{trail}/events/{id}", path, None)?.1, None)
    })
    .await
}

#[derive(Deserialize)]
pub(super) struct Why {
    reason: String,
}

pub(super) async fn reveal(
    State(app): Shared,
    caller: Caller,
    Path(path): Path<(String, String)>,
    why: Result<Json<Why>, JsonRejection>,
) -> Result<Response, Problem> {
    let why = why.ok().filter(|why| !why.reason.trim().is_empty());
    let why =
        why.ok_or_else(|| Problem::invalid("send {\"reason\": \"…\"} as JSON, in at most 16 KiB"))?;
    app.read(move |app| {
        let (look, rows) = with_id(
            app,
            &caller,
            "/v1/trails/{trail}/events/{id}/reveal",
            path,
            Some(&why.reason),
        )?;
        list(&rows, Some(Revealer::new(&look.keys)))
    })
    .await
}

pub(super) async fn proof(
    State(app): Shared,
    caller: Caller,
    Path(path): Path<(String, String)>,
    params: Params,
) -> Result<String, Problem> {
    app.read(move |app| {
        let (_, rows) = with_id(app, &caller, "/v1/trails/{trail}/events/{id}/proof", path, None)?;
        let proof =
            app.sources.archive.prove(rows.get(params.nth).ok_or_else(Problem::not_found)?)?;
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
