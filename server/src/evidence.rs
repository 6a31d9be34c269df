//! Evidence packages. They are made in memory, so that no revealed value reaches the server's disk.

use std::io;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::extract::rejection::JsonRejection;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use jiff::Timestamp;
use sealtrail_reader::package::{self, Order, PackageError};

use super::auth::Caller;
use super::bounded::Bounded;
use super::events::{Why, look};
use super::params::Params;
use super::problem::Problem;
use super::{App, INCOMPLETE};

pub(crate) async fn sealed(
    State(app): State<Arc<App>>,
    caller: Caller,
    params: Params,
) -> Result<Response, Problem> {
    make(app, caller, params, None).await
}

pub(crate) async fn revealed(
    State(app): State<Arc<App>>,
    caller: Caller,
    params: Params,
    why: Result<Json<Why>, JsonRejection>,
) -> Result<Response, Problem> {
    make(app, caller, params, Some(Why::reason(why)?)).await
}

async fn make(
    app: Arc<App>,
    caller: Caller,
    params: Params,
    reason: Option<String>,
) -> Result<Response, Problem> {
    app.read(move |app| {
        let look = look(app, &caller, "/v1/evidence", &params, reason.as_deref())?;
        let (mut reveal, mut file) = (look.reveal()?, Bounded::default());
        let order = Order {
            filter: &look.recordable,
            searches: &look.searches,
            reveal: reveal.as_mut(),
            now: Timestamp::now(),
            on_progress: &|_| (),
        };
        let made = package::make(&look.keys.archive, order, &mut file, Bounded::default());
        let damage = made.map_err(problem)?.damage;
        let headers = [
            (header::CONTENT_TYPE, "application/zip"),
            (header::CONTENT_DISPOSITION, "attachment; filename=\"evidence.zip\""),
        ];
        let incomplete = (!damage.is_empty()).then_some([(INCOMPLETE, "damaged")]);
        Ok((headers, incomplete, file.into_bytes()).into_response())
    })
    .await
}

fn problem(error: PackageError) -> Problem {
    match error {
        PackageError::Archive(error) => error.into(),
        PackageError::Empty => Problem::new(StatusCode::NOT_FOUND, "not_found", error.to_string()),
        PackageError::Output(error) if error.kind() == io::ErrorKind::FileTooLarge => {
            Problem::invalid("this package is over 64 MiB; narrow it, or use `sealtrail evidence`")
        }
        other => Problem::unavailable(other),
    }
}
