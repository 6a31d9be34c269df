//! The parameters of our own routes: those in the query string, and in a POST, the members of its body.

use axum::Json;
use axum::extract::{FromRequest, FromRequestParts, Query, Request};
use axum::http::Method;
use axum::http::request::Parts;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use sealtrail_profile::Column;
use sealtrail_profile::time;
use sealtrail_reader::counts::Grouping;
use sealtrail_reader::output::Format;
use sealtrail_reader::query::{Bookmark, Filter, Order, Place};
use sealtrail_schemas::record::Kind;
use serde_json::{Map, Value};

use super::problem::Problem;

const MOST_QUERY_BYTES: usize = 8 << 10;
const MOST_PARAMETERS: usize = 100;
const MOST_ROWS: usize = 1000;
const MOST_GROUPINGS: usize = 10;

/// The parameters that have a value.
pub(crate) struct Pairs(pub Vec<(String, String)>);

impl<S: Sync> FromRequestParts<S> for Pairs {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let short = parts.uri.query().is_none_or(|query| query.len() <= MOST_QUERY_BYTES);
        let pairs = Query::<Vec<(String, String)>>::try_from_uri(&parts.uri)
            .ok()
            .filter(|pairs| short && pairs.len() <= MOST_PARAMETERS);
        let Query(mut pairs) = pairs.ok_or_else(|| {
            Problem::invalid("the query is malformed, or longer than 8 KiB or 100 parameters")
        })?;
        pairs.retain(|(_, value)| !value.is_empty());
        Ok(Self(pairs))
    }
}

/// A search as a caller asks for it.
pub(crate) struct Params {
    pub trails: Vec<String>,
    pub filter: Filter,
    pub order: Order,
    pub limit: usize,
    /// The last row of the page before.
    pub after: Option<Place>,
    pub format: Format,
    /// Which of several rows with one id.
    pub nth: usize,
    /// With one, it is a reveal.
    pub reason: Option<String>,
    pub by: Vec<Grouping>,
    pub zone: TimeZone,
    /// How many rows to count.
    pub most: u64,
    pub bookmark: Option<Bookmark>,
    /// Values to hide.
    pub values: Vec<String>,
}

pub(crate) fn bookmark(bookmark: &Bookmark) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(serde_json::json!(bookmark).to_string())
}

/// A body's members, as pairs. A list repeats its name.
fn members(body: Map<String, Value>) -> Vec<(String, String)> {
    let texts = |(name, value): (String, Value)| {
        let values = if let Value::Array(values) = value { values } else { vec![value] };
        values.into_iter().filter(|value| !value.is_null()).map(move |value| match value {
            Value::String(text) => (name.clone(), text),
            other => (name.clone(), other.to_string()),
        })
    };
    body.into_iter().flat_map(texts).filter(|(_, value)| !value.is_empty()).collect()
}

pub(crate) fn cursor(place: &Place) -> String {
    BASE64_URL_SAFE_NO_PAD
        .encode(format!("{} {} {} {}", place.time, place.trail, place.origin, place.position))
}

fn read_cursor(text: &str) -> Option<Place> {
    let text = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(text).ok()?).ok()?;
    let [time, trail, origin, position] = text.split(' ').collect::<Vec<_>>()[..] else {
        return None;
    };
    Some(Place {
        time: time.parse().ok()?,
        trail: trail.into(),
        origin: origin.into(),
        position: position.parse().ok()?,
    })
}

impl Params {
    fn set(&mut self, name: &str, value: String) -> Option<()> {
        match (name, value.as_str()) {
            ("trail", _) => self.trails.extend(value.split(',').map(str::to_owned)),
            ("from", _) => self.filter.from = Some(time::moment(&value, Timestamp::now()).ok()?),
            ("to", _) => self.filter.to = Some(time::end_moment(&value, Timestamp::now()).ok()?),
            ("kind", "all") => self.filter.kinds.extend(Kind::ALL),
            ("kind", _) => self.filter.kinds.push(Kind::from_name(&value)?),
            ("order", "oldest") => self.order = Order::OldestFirst,
            ("order", "newest") => self.order = Order::NewestFirst,
            ("limit", _) => {
                self.limit = value.parse().ok().filter(|limit| (1..=MOST_ROWS).contains(limit))?
            }
            ("cursor", _) => self.after = Some(read_cursor(&value)?),
            ("format", "csv") => self.format = Format::Csv,
            ("format", "jsonl") => self.format = Format::Jsonl,
            ("nth", _) => self.nth = value.parse::<usize>().ok()?.checked_sub(1)?,
            // Whether it has wildcards shows only once a hidden pattern is opened.
            ("where", _) => self.filter.conditions.push(value.parse().ok()?),
            ("related", _) => self.filter.related = value.parse().ok()?,
            ("by", _) if self.by.len() < MOST_GROUPINGS => self.by.push(value.parse().ok()?),
            ("zone", _) => self.zone = time::zone(&value).ok()?,
            ("most", _) => self.most = value.parse().ok()?,
            ("bookmark", _) => {
                let text = BASE64_URL_SAFE_NO_PAD.decode(value).ok()?;
                self.bookmark = Some(serde_json::from_slice(&text).ok()?);
            }
            ("value", _) => self.values.push(value),
            _ => self.filter.values.push((Column::named(name)?, value)),
        }
        Some(())
    }
}

impl<S: Send + Sync> FromRequest<S> for Params {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let ((mut parts, body), mut reason) = (request.into_parts(), None);
        let Pairs(mut pairs) = Pairs::from_request_parts(&mut parts, state).await?;
        if parts.method == Method::POST {
            let body =
                Json::<Map<_, _>>::from_request(Request::from_parts(parts, body), state).await;
            let wrong = || {
                Problem::invalid(
                    "send the parameters as a JSON object of at most 16 KiB, with a text as any `reason`",
                )
            };
            let Json(mut body) = body.map_err(|_| wrong())?;
            if let Some(given) = body.remove("reason") {
                reason = Some(
                    given.as_str().filter(|it| !it.trim().is_empty()).ok_or_else(wrong)?.to_owned(),
                );
            }
            pairs.extend(members(body));
        }
        if pairs.len() > MOST_PARAMETERS {
            return Err(Problem::invalid("a request may have 100 parameters"));
        }
        let mut params = Self {
            trails: Vec::new(),
            filter: Filter::default(),
            order: Order::OldestFirst,
            limit: 100,
            after: None,
            format: Format::Jsonl,
            nth: 0,
            reason,
            by: Vec::new(),
            zone: TimeZone::UTC,
            most: u64::MAX,
            bookmark: None,
            values: Vec::new(),
        };
        for (name, value) in pairs {
            let problem = || {
                Problem::invalid(match name.as_str() {
                    "from" | "to" => {
                        format!("write `{name}` like 2024-01-15, 2024-01-15T10:30Z or 24h")
                    }
                    "where" => "write `where` as PATH=PATTERN, such as data.rp=tax*".into(),
                    _ => format!(
                        "`{name}` is no parameter, or its value does not suit it; see /openapi.json"
                    ),
                })
            };
            params.set(&name, value).ok_or_else(problem)?;
        }
        match &mut params.filter.kinds {
            kinds if kinds.is_empty() => kinds.push(Kind::Event),
            kinds if Kind::ALL.iter().all(|kind| kinds.contains(kind)) => kinds.clear(),
            _ => {}
        }
        params.trails.sort();
        params.trails.dedup();
        Ok(params)
    }
}
