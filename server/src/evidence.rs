//! Evidence packages. They are made in memory, so that no revealed value reaches the server's disk.

use std::io;
use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use jiff::Timestamp;
use sealtrail_reader::package::{self, Order, PackageError};

use super::auth::Caller;
use super::bounded::Bounded;
use super::params::Params;
use super::problem::Problem;
use super::{App, INCOMPLETE};

pub(crate) async fn make(
    State(app): State<Arc<App>>,
    caller: Caller,
    params: Params,
) -> Result<Response, Problem> {
    app.ask(caller, "/v1/evidence", params, |look, _| {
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
        let incomplete =
            (damage.len() + look.damage.len() > 0).then_some([(INCOMPLETE, "damaged")]);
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
