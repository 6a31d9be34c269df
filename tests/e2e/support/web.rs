//! HTTP calls and tokens.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hmac::{KeyInit, Mac};
use serde_json::Value;
use ureq::http::{HeaderMap, Request};

pub struct Answer {
    pub status: u16,
    headers: HeaderMap,
    pub body: String,
    pub bytes: Vec<u8>,
}

impl Answer {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body)
            .unwrap_or_else(|_| panic!("{}: {}", self.status, self.body))
    }
}

#[track_caller]
pub fn http(method: &str, url: &str, headers: &[(&str, &str)], body: Option<&Value>) -> Answer {
    let body = body.map(Value::to_string);
    try_http(method, url, headers, body.as_ref().map(|it| it.as_bytes())).unwrap()
}

/// The same for any bytes, and for a server that may be down.
pub fn try_http(
    method: &str,
    url: &str,
    headers: &[(&str, &str)],
    body: Option<&[u8]>,
) -> Result<Answer, ureq::Error> {
    let agent = ureq::Agent::config_builder()
        .http_status_as_error(false)
        .max_redirects(0)
        .proxy(None)
        .build()
        .new_agent();
    let mut request = Request::builder().method(method).uri(url);
    if headers.iter().all(|(name, _)| *name != "content-type") {
        request = request.header("content-type", "application/json");
    }
    let request =
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let response = match body {
        Some(body) => agent.run(request.body(body).unwrap()),
        None => agent.run(request.body(()).unwrap()),
    };
    let (parts, mut body) = response?.into_parts();
    let bytes = body.with_config().limit(1 << 30).read_to_vec()?;
    let body = String::from_utf8_lossy(&bytes).into_owned();
    Ok(Answer { status: parts.status.as_u16(), headers: parts.headers, body, bytes })
}

/// A token with these claims, signed with HS256.
pub fn jwt(claims: &Value, secret: &[u8]) -> String {
    let [header, claims] = [r#"{"alg":"HS256","typ":"JWT"}"#, &claims.to_string()]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part));
    let mac = hmac::Hmac::<sha2::Sha256>::new_from_slice(secret)
        .unwrap()
        .chain_update(format!("{header}.{claims}"));
    format!("{header}.{claims}.{}", BASE64_URL_SAFE_NO_PAD.encode(mac.finalize().into_bytes()))
}

/// A loopback port that nothing listens on, below those that clients are given.
pub fn free_port() -> u16 {
    let is_free = |port: &u16| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok();
    std::iter::repeat_with(|| fastrand::u16(10_000..12_000)).find(is_free).unwrap()
}
