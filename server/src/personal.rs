//! A person's access request, and hiding a person's value for a link.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use jiff::Timestamp;
use sealtrail_profile::Column;
use sealtrail_reader::access::Action;
use sealtrail_reader::personal::{self, Request};
use sealtrail_reader::query::Search;
use serde_json::{Value, json};

use super::auth::Caller;
use super::bounded::Bounded;
use super::params::Params;
use super::problem::Problem;
use super::{App, INCOMPLETE, Wish};

pub(crate) async fn answer(
    State(app): State<Arc<App>>,
    caller: Caller,
    params: Params,
) -> Result<Response, Problem> {
    app.read(move |app| {
        let ([(Column::Subject, subject)], Some(reason)) =
            (&params.filter.values[..], &params.reason)
        else {
            return Err(Problem::invalid("send one `subject` and a `reason`, and no other filter"));
        };
        let (action, keys) = (Action::Reveal, app.sources.keys.current());
        let mut trails = app.trails_named(&params.trails, &caller, action)?;
        if !trails.is_empty()
            && !trails.contains(&keys.access_trail)
            && caller.rights.allow(action, &keys.access_trail)
        {
            trails.push(keys.access_trail.clone());
        }
        let (filter, trails) = (&personal::filter(subject), &trails);
        let look = app.look(
            &caller,
            Wish { route: "/v1/access-request", action, trails, filter, reason: Some(reason) },
        )?;
        let unarchived = &|search: &Search| app.sources.tail.matching(search);
        let request = Request { subject, trails, keys: &look.keys, unarchived };
        let mut report = request
            .answer(&mut look.reveal()?.ok_or_else(Problem::forbidden)?, Timestamp::now())?;
        if app.sources.tail.is_behind() {
            report.caveats.push(personal::ONLY_ARCHIVED.into());
        }
        let mut file = Bounded::default();
        let large = |_| Problem::invalid("this report is over 64 MiB; ask for one trail at a time");
        report.write(&mut file).map_err(large)?;
        let headers = [
            (header::CONTENT_TYPE, "application/zip"),
            (header::CONTENT_DISPOSITION, "attachment; filename=\"access-request.zip\""),
        ];
        let incomplete = (!report.damage.is_empty()).then_some([(INCOMPLETE, "damaged")]);
        Ok((headers, incomplete, file.into_bytes()).into_response())
    })
    .await
}

/// It shows nothing of the archive, so it is not on record.
pub(crate) async fn hide(
    State(app): State<Arc<App>>,
    caller: Caller,
    params: Params,
) -> Result<Json<Value>, Problem> {
    app.read(move |app| {
        app.readable(&params.trails, &caller)?;
        let keyring = app.sources.keys.current().keyring;
        let hidden = params.values.iter().map(|value| match keyring.unhide(value) {
            Some(_) => Ok(value.clone()),
            None => keyring.hide(value),
        });
        Ok(Json(json!({"hidden": hidden.collect::<Result<Vec<_>, _>>()?})))
    })
    .await
}
