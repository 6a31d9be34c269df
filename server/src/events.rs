//! Our own routes for searching, revealing and proving.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::JsonRejection;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use sealtrail_profile::Column;
use sealtrail_reader::View;
use sealtrail_reader::access::{Action, show};
use sealtrail_reader::output::{Format, Output, OutputError};
use sealtrail_reader::query::{Damage, Filter, Order, Row};
use sealtrail_storage::ArchiveError;
use serde::Deserialize;
use serde_json::{Value, json};

use super::auth::Caller;
use super::bounded::Bounded;
use super::params::{Params, cursor};
use super::problem::Problem;
use super::{App, List, Look, PAGE_BYTES, Turn, Wish, json_text};

const MOST_DAMAGE_NAMED: usize = 20;
const MOST_WITH_ONE_ID: usize = 100;

type Shared = State<Arc<App>>;

pub(crate) async fn me(State(app): Shared, caller: Caller) -> Result<Json<Value>, Problem> {
    app.read(move |app| {
        let names = app.sources.keys.current().trails()?;
        let readable = names.iter().filter(|name| caller.rights.allow(Action::Search, name));
        let trails: Vec<_> = readable
            .map(|name| json!({"name": name, "reveal": caller.rights.allow(Action::Reveal, name)}))
            .collect();
        Ok(Json(json!({"name": caller.name, "trails": trails})))
    })
    .await
}

/// The look at a search. With a reason, it is a reveal.
pub(crate) fn look<'a>(
    app: &'a Turn<'_>,
    caller: &'a Caller,
    route: &'a str,
    params: &'a Params,
    reason: Option<&'a str>,
) -> Result<Look<'a>, Problem> {
    if params.trails.is_empty() {
        return Err(Problem::invalid("name a `trail`"));
    }
    app.look(
        caller,
        Wish {
            route,
            action: reason.map_or(Action::Search, |_| Action::Reveal),
            trails: &params.trails,
            filter: &params.filter,
            reason,
        },
    )
}

/// The record, whether it is archived, and the event in its own shape as far as it is open.
fn entry(row: &Row, view: &View<'_>) -> Result<String, Problem> {
    let (mut text, event) = (view.json(), if view.erased { "null".into() } else { view.source()? });
    text.pop();
    Ok(text + &format!(r#","archived":{},"event":{event}}}"#, row.leaf.is_some()))
}

/// The members that say what an answer could not see.
fn unseen(app: &App, damage: &[Damage]) -> Value {
    json!({
        "damaged": damage.len(),
        "damage": damage[..damage.len().min(MOST_DAMAGE_NAMED)],
        "behind": app.sources.tail.is_behind(),
    })
}

/// A list of events, with the members of an object.
fn page(events: &List, rest: &Value) -> Response {
    json_text(format!(r#"{{"events":[{}],{}"#, events.text, &rest.to_string()[1..]))
}

pub(crate) async fn search(
    State(app): Shared,
    caller: Caller,
    params: Params,
) -> Result<Response, Problem> {
    app.read(move |app| {
        let mut look = look(app, &caller, "/v1/events", &params, None)?;
        if let Some(after) = &params.after {
            look.searches.iter_mut().for_each(|search| search.resume_at(after.time, params.order));
        }
        let (mut rows, mut damage) = (look.rows(params.order)?, Vec::new());
        let (mut events, mut count, mut last, mut next) = (List::new(PAGE_BYTES), 0, None, None);
        while let Some(row) = rows.next_noting(&mut damage)? {
            if params
                .after
                .as_ref()
                .is_some_and(|after| params.order.compare(&row.place, after).is_le())
            {
                continue;
            }
            if count == params.limit || !events.push(&entry(&row, &View::sealed(&row)?)?) {
                next = last.as_ref().map(cursor);
                break;
            }
            (count, last) = (count + 1, Some(row.place));
        }
        let mut rest = unseen(app, &damage);
        rest["next"] = json!(next);
        Ok(page(&events, &rest))
    })
    .await
}

pub(crate) async fn histogram(
    State(app): Shared,
    caller: Caller,
    params: Params,
) -> Result<Json<Value>, Problem> {
    app.read(move |app| {
        let look = look(app, &caller, "/v1/histogram", &params, None)?;
        let (unarchived, mut damage) = (look.unarchived(), Vec::new());
        let bars = look.keys.archive.histogram(look.searches, &unarchived)?.noting(&mut damage);
        let mut answer = unseen(app, &damage);
        (answer["start"], answer["width"]) = (bars.start.into(), bars.width.into());
        answer["counts"] = bars.counts.into();
        Ok(Json(answer))
    })
    .await
}

pub(crate) async fn export(
    State(app): Shared,
    caller: Caller,
    params: Params,
) -> Result<Response, Problem> {
    app.read(move |app| {
        let (rows, mut file) = (
            look(app, &caller, "/v1/export", &params, None)?.rows(params.order)?,
            Bounded::default(),
        );
        let write = || -> Result<(), OutputError> {
            let mut output = Output::new(&mut file, params.format)?;
            // A file cannot say that rows are missing from it.
            rows.whole().try_for_each(|row| output.write(&View::sealed(&row?)?))?;
            Ok(output.finish()?)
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
    let (mut reveal, mut found, mut damage) =
        (look.reveal()?, look.rows(Order::OldestFirst)?, Vec::new());
    let rows = found.batch(MOST_WITH_ONE_ID, &mut damage)?;
    if rows.is_empty() {
        return Err(lacking(damage));
    }
    let mut events = List::new(PAGE_BYTES);
    show(&rows, reveal.as_mut(), |row, view| entry(row, view).map(|it| _ = events.push(&it)))?;
    let has_more = events.is_full || found.next_noting(&mut damage)?.is_some();
    let mut rest = unseen(look.app, &damage);
    rest["more"] = has_more.into();
    Ok(page(&events, &rest))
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
    pub fn reason(body: Result<Json<Self>, JsonRejection>) -> Result<String, Problem> {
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
