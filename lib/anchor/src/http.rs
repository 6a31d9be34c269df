//! One call to an outside party.

use std::io::Read;
use std::time::Duration;

use reqwest::Url;
use reqwest::blocking::Client;
use reqwest::redirect::Policy;

use crate::Refusal;
use crate::log::MOST_ANSWER_BYTES;

const TIMEOUT: Duration = Duration::from_secs(20);

pub(crate) struct Reply {
    pub status: u16,
    pub body: Vec<u8>,
}

/// Reads a URL. The error does not repeat it, as it may hold a password.
pub(crate) fn url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("its url is not an http or https URL")
}

pub(crate) fn post(url: &Url, kind: &str, body: Vec<u8>) -> Result<Reply, Refusal> {
    let silent = |error: &(dyn std::error::Error + 'static)| {
        let cause = std::iter::successors(Some(error), |it| it.source()).last().unwrap_or(error);
        Refusal::Unanswered(format!("it does not answer: {cause}"))
    };
    let client = Client::builder().timeout(TIMEOUT).redirect(Policy::none()).build();
    // The limit of a request is on all of it, and that of the client on each read.
    let request = |it: Client| it.post(url.clone()).timeout(TIMEOUT).header("content-type", kind);
    let reply = client.and_then(|client| request(client).body(body).send());
    let (reply, mut body) = (reply.map_err(|error| silent(&error.without_url()))?, Vec::new());
    let status = reply.status().as_u16();
    reply.take(MOST_ANSWER_BYTES).read_to_end(&mut body).map_err(|error| silent(&error))?;
    Ok(Reply { status, body })
}
