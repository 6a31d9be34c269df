//! Asks a time authority for a stamp, by RFC 3161 over HTTP.

use reqwest::Url;
use sealtrail_evidence::anchor::Round;
use sealtrail_evidence::timestamp::{self, Stamp};
use sealtrail_schemas::hash::Hash;

use crate::Refusal;
use crate::http::{self, Reply};

pub(crate) fn stamp(url: &Url, round: &Round) -> Result<Vec<u8>, Refusal> {
    let hash = Hash::of(&[round.note.as_bytes()]);
    let Reply { status, body } =
        http::post(url, "application/timestamp-query", timestamp::request(hash))?;
    match Stamp::parse(&body).filter(|stamp| stamp.imprint == hash) {
        Some(_) => Ok(body),
        None => Err(Refusal::Unanswered(format!(
            "it answered {status} with no time stamp that can be checked; see that the url is that of an RFC 3161 service which signs with SHA-2"
        ))),
    }
}
