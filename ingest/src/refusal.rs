//! Why a request was not taken, as `application/problem+json`. No text here holds a value from an event.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::json;

/// An event that its profile would reject.
#[derive(Debug, Serialize)]
pub(crate) struct Wrong {
    /// Its place among the request's events, from 0.
    pub index: usize,
    pub code: &'static str,
    pub reason: String,
}

#[derive(Debug)]
pub(crate) struct Refusal {
    pub status: StatusCode,
    code: &'static str,
    pub detail: String,
    /// After how many seconds it is worth trying again.
    pub retry_after: Option<u64>,
    pub events: Vec<Wrong>,
}

impl Refusal {
    pub fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        Self { status, code, detail: detail.into(), retry_after: None, events: Vec::new() }
    }

    pub fn invalid(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid", detail)
    }

    pub fn too_large(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", detail)
    }

    /// Nothing was sent.
    pub fn busy(why: &str) -> Self {
        let detail = format!("{why}; nothing was stored, so try again");
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "busy", detail).for_seconds(1)
    }

    /// Some of it may be stored, or may come to be.
    pub fn unconfirmed(why: &str) -> Self {
        let detail = format!(
            "{why}; the events may still arrive, so send them again with the same Idempotency-Key"
        );
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unconfirmed", detail).for_seconds(1)
    }

    pub fn for_seconds(self, seconds: u64) -> Self {
        Self { retry_after: Some(seconds), ..self }
    }

    /// Its status and headers, with another body.
    pub fn with_body(&self, kind: &'static str, body: String) -> Response {
        let retry = self.retry_after.map(|seconds| [(header::RETRY_AFTER, seconds)]);
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.status, retry, challenge, [(header::CONTENT_TYPE, kind)], body).into_response()
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Self { status, code, detail, events, .. } = &self;
        let mut body = json!({"code": code, "title": status.canonical_reason(), "status": status.as_u16(), "detail": detail});
        if !events.is_empty() {
            body["events"] = json!(events);
        }
        self.with_body("application/problem+json", body.to_string())
    }
}
