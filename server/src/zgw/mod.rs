//! The ZGW audit trail routes, as that standard's clients expect them.

mod entry;

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Router;
use axum::extract::{MatchedPath, Path, State};
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use axum::routing::get;
use sealtrail_profile::Column;
use sealtrail_reader::access::{Action, show};
use sealtrail_reader::query::{Filter, Order};
use sealtrail_schemas::record::Kind;
use sealtrail_storage::ArchiveError;
use serde::Deserialize;

use self::entry::Entry;
use super::auth::{Caller, reason_in};
use super::params::Pairs;
use super::problem::Problem;
use super::{App, List, Turn, WHOLE_BYTES, Wish, json_text};

const CASES: &str = "zaken";
const DECISIONS: &str = "besluiten";
/// Each collection of main objects, the prefix that Open Zaak serves it under, and its API version.
const COLLECTIONS: [(&str, &str, &str); 3] = [
    (CASES, "/zaken", "1.5.1"),
    ("enkelvoudiginformatieobjecten", "/documenten", "1.5.0"),
    (DECISIONS, "/besluiten", "1.1.0"),
];

#[derive(Deserialize)]
struct Ids {
    object: String,
    entry: Option<String>,
}

/// What goes on record of a request, besides its caller.
struct Call {
    route: MatchedPath,
    reason: Option<String>,
}

pub(super) fn routes() -> Router<Arc<App>> {
    let mut routes = Router::new().route("/v1/zaken/{object}/audittrail", get(combined));
    for (collection, component, version) in COLLECTIONS {
        let handler = get(move |app, caller, route, headers, ids, pairs| {
            of_one_object(collection, app, caller, route, headers, ids, pairs)
        });
        let handler = handler
            .layer(axum::middleware::map_response(move |response| as_zgw(response, version)));
        for prefix in ["", component] {
            let list = format!("{prefix}/api/v1/{collection}/{{object}}/audittrail");
            routes = routes
                .route(&format!("{list}/{{entry}}"), handler.clone())
                .route(&list, handler.clone());
        }
    }
    routes
}

async fn as_zgw(mut response: Response, version: &'static str) -> Response {
    response.headers_mut().insert("api-version", HeaderValue::from_static(version));
    response
}

/// The entries of these main objects, and perhaps those that link to them, oldest first.
/// They are sealed, so this is a reveal.
fn entries(
    app: &Turn<'_>,
    caller: &Caller,
    Call { route, reason }: &Call,
    objects: &BTreeSet<String>,
    follow_links: bool,
    wanted: impl Fn(&Entry) -> bool,
) -> Result<Vec<Entry>, Problem> {
    let trails = &app.trails_of(app.settings.zgw_trails.as_ref(), caller, Action::Reveal)?;
    let values = objects.iter().map(|object| (Column::Subject, object.clone())).collect();
    let filter = &Filter { kinds: vec![Kind::Event], values, ..Filter::default() };
    let mut look = app.look(
        caller,
        Wish {
            route: route.as_str(),
            action: Action::Reveal,
            trails,
            filter,
            reason: reason.as_deref(),
        },
    )?;
    let tests = look.searches.iter_mut().flat_map(|search| &mut search.tests);
    tests.for_each(|test| test.follows_links = follow_links);
    let (mut reveal, mut found) = (look.reveal()?, look.rows(Order::OldestFirst)?);
    let (mut entries, mut bytes, mut damage) = (Vec::new(), 0, Vec::new());
    loop {
        let rows = found.batch(usize::MAX, &mut damage)?;
        // The standard's answer has no place to say that entries may be missing.
        damage.drain(..).next().map_or(Ok(()), |it| Err(ArchiveError::from(it)))?;
        show(&rows, reveal.as_mut(), |_, view| {
            let entry = Entry::new(view)?.filter(&wanted);
            bytes += entry.as_ref().map_or(0, Entry::size);
            entries.extend(entry);
            if bytes > WHOLE_BYTES { Err(too_large()) } else { Ok(()) }
        })?;
        if rows.is_empty() {
            return Ok(entries);
        }
    }
}

fn too_large() -> Problem {
    Problem::invalid(
        "this audit trail is over 64 MiB; ask for single entries, or use `sealtrail query`",
    )
}

fn list(entries: &[Entry], with_sentences: bool) -> Result<Response, Problem> {
    let mut list = List::new(WHOLE_BYTES);
    match entries.iter().all(|entry| list.push(&entry.json(with_sentences))) {
        _ if entries.is_empty() => Err(Problem::not_found()),
        true => Ok(json_text(format!("[{}]", list.text))),
        false => Err(too_large()),
    }
}

async fn of_one_object(
    collection: &'static str,
    State(app): State<Arc<App>>,
    caller: Result<Caller, Problem>,
    route: MatchedPath,
    headers: axum::http::HeaderMap,
    Path(ids): Path<Ids>,
    Pairs(pairs): Pairs,
) -> Result<Response, Problem> {
    // ZGW servers answer 403 where others would answer 401.
    let caller = caller.map_err(|mut problem| {
        if problem.status == StatusCode::UNAUTHORIZED {
            problem.status = StatusCode::FORBIDDEN;
        }
        problem
    })?;
    let with_sentences = pairs.iter().any(|(name, value)| name == "zin" && value == "true");
    let call = Call { route, reason: reason_in(&headers) };
    app.read(move |app| {
        let wanted = |entry: &Entry| {
            entry.belongs_to(collection)
                && ids.entry.as_ref().is_none_or(|uuid| entry.uuid() == uuid)
        };
        let entries = entries(app, &caller, &call, &BTreeSet::from([ids.object]), false, wanted)?;
        match ids.entry {
            Some(_) => {
                Ok(json_text(entries.first().ok_or_else(Problem::not_found)?.json(with_sentences)))
            }
            None => list(&entries, with_sentences),
        }
    })
    .await
}

/// A case's entries, with those of every document and decision that was ever linked to it.
async fn combined(
    State(app): State<Arc<App>>,
    caller: Caller,
    route: MatchedPath,
    headers: axum::http::HeaderMap,
    Path(ids): Path<Ids>,
) -> Result<Response, Problem> {
    let call = Call { route, reason: reason_in(&headers) };
    app.read(move |app| {
        let mut objects = BTreeSet::from([ids.object]);
        let is_wanted = |it: &Entry| it.belongs_to(CASES) || it.belongs_to(DECISIONS);
        let mut found = entries(app, &caller, &call, &objects, true, is_wanted)?;
        if !found.iter().any(|entry| entry.belongs_to(CASES)) {
            return Err(Problem::not_found());
        }
        // A decision links documents of its own, so this may take a second round.
        for _ in 0..2 {
            let known = objects.len();
            objects.extend(found.iter().flat_map(Entry::linked_objects));
            if objects.len() > known {
                found = entries(app, &caller, &call, &objects, false, |_| true)?;
            }
        }
        list(&found, true)
    })
    .await
}
