//! The routes that count a search's matches, or follow them.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use sealtrail_reader::access::show;
use sealtrail_reader::counts::Counts;
use sealtrail_reader::query::{Bookmark, Order, Search};
use sealtrail_reader::told::Teller;
use serde_json::{Value, json};

use super::App;
use super::auth::Caller;
use super::entries::Entries;
use super::params::{Params, bookmark};
use super::problem::Problem;

type Shared = State<Arc<App>>;

pub(crate) async fn histogram(
    State(app): Shared,
    caller: Caller,
    params: Params,
) -> Result<Json<Value>, Problem> {
    app.ask(caller, "/v1/histogram", params, |look, _| {
        show::<Problem>(&[], look.reveal()?.as_mut(), |_, _| Ok(()))?;
        let (unarchived, mut damage) = (look.unarchived(), Vec::new());
        let bars =
            look.keys.archive.histogram(look.searches.clone(), &unarchived)?.noting(&mut damage);
        let mut answer = look.unseen(damage, bars.counts.iter().any(|count| *count > 0));
        (answer["start"], answer["width"]) = (bars.start.into(), bars.width.into());
        answer["counts"] = bars.counts.into();
        Ok(Json(answer))
    })
    .await
}

pub(crate) async fn counts(
    State(app): Shared,
    caller: Caller,
    params: Params,
) -> Result<Json<Value>, Problem> {
    app.ask(caller, "/v1/counts", params, |look, params| {
        let mut tables: Vec<_> = params.by.iter().map(|by| Counts::new(by.clone(), params.zone.clone())).collect();
        let (mut reveal, mut found) = (look.reveal()?, look.rows(Order::NewestFirst)?);
        let (mut teller, mut damage, mut total) = (Teller::new(&look.keys), Vec::new(), 0);
        loop {
            let rows = found.batch((params.most - total).try_into().unwrap_or(usize::MAX), &mut damage)?;
            show(&rows, reveal.as_mut(), |_, view| tables.iter_mut().try_for_each(|it| it.add(view, &mut teller)))?;
            if rows.is_empty() {
                break;
            }
            total += rows.len() as u64;
        }
        let has_more = found.next_noting(&mut damage)?.is_some();
        let table = |counts: Counts| {
            let (names, notes, groups) = (counts.by.names.clone(), counts.notes(), counts.finish());
            let (all, shown) = (groups.len(), groups.into_iter().take(params.limit));
            json!({"by": names, "groups": all, "rows": Value::from_iter(shown.map(|it| it.json(&names))), "notes": notes})
        };
        let mut answer = look.unseen(damage, total > 0);
        (answer["total"], answer["more"]) = (total.into(), has_more.into());
        answer["tables"] = tables.into_iter().map(table).collect();
        Ok(Json(answer))
    })
    .await
}

pub(crate) async fn follow(
    State(app): Shared,
    caller: Caller,
    params: Params,
) -> Result<Response, Problem> {
    if params.reason.is_some() || params.filter.related {
        return Err(Problem::invalid(
            "a search that is followed takes no `reason` and no `related`",
        ));
    }
    app.ask(caller, "/v1/follow", params, |look, params| {
        let (archive, searches) = (&look.keys.archive, &look.searches);
        let mut place =
            params.bookmark.clone().map_or_else(|| Bookmark::now(archive, searches), Ok)?;
        let unarchived = &|search: &Search| look.app.sources.tail.unbroken(search);
        let mut rows = place.step(archive, searches, unarchived)?;
        // One who watches wants the latest, and can search for the rest.
        let skipped = rows.drain(..rows.len().saturating_sub(params.limit)).count();
        let entries = Entries::of(&rows, &look)?;
        let mut rest = look.unseen(Vec::new(), true);
        (rest["bookmark"], rest["more"]) =
            (bookmark(&place).into(), (skipped > 0 || entries.is_cut()).into());
        Ok(entries.with(&rest))
    })
    .await
}
