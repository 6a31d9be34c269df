//! A call as an e-Box Enterprise audit entry.

use jiff::Timestamp;
use jiff::tz::Offset;
use sha2::{Digest, Sha256};

use super::call::{Call, default};
use crate::{Error, Event};

fn hashed(token: &str) -> String {
    hex::encode(Sha256::digest(token))
}

pub(super) fn describe(call: &Call) -> Result<Event, Error> {
    let added = call.added()?;
    let (mut fields, mut details) = (added.fields, added.details);
    if let Some((_, rest)) = call.uri().path().split_once("/ebox/messages/") {
        let parts: Vec<_> = rest.split('/').filter(|part| !part.is_empty()).collect();
        default(&mut details, "messageId", parts.first());
        default(&mut details, "attachmentId", parts.get(2).filter(|_| parts[1] == "attachments"));
    }

    // OAuth also allows a token in the query, and no token may leave the service.
    let parameters = call.uri().query().into_iter().flat_map(|query| query.split('&'));
    let in_query = parameters.clone().find_map(|parameter| parameter.strip_prefix("access_token="));
    let query: Vec<_> =
        parameters.filter(|parameter| !parameter.starts_with("access_token=")).collect();
    let url = format!(
        "{}{}{}",
        call.uri().path(),
        if query.is_empty() { "" } else { "?" },
        query.join("&")
    );

    let time =
        Offset::constant(1).to_datetime(Timestamp::try_from(call.started()).unwrap_or_default());
    default(&mut fields, "TIMESTAMP", Some(format!("{time:.6}")));
    default(&mut fields, "SUBJECT_TOKEN_HASHED", call.bearer().or(in_query).map(hashed));
    default(
        &mut fields,
        "CLIENT_ID",
        ["client_id", "clientId", "azp"].into_iter().find_map(|name| call.claim(name)),
    );
    default(&mut fields, "API_CALL_REQUEST_METHOD", Some(call.method().as_str()));
    default(&mut fields, "API_CALL_REQUEST_URL", Some(url));
    default(&mut fields, "API_CALL_RESPONSE_CODE", Some(call.status()));
    default(&mut fields, "API_CALL_DETAILS", Some(details));
    Event::from_value(&fields)
}
