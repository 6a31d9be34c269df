//! Errors as `application/problem+json`, in the form that ZGW clients expect too.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use sealtrail_keys::KeyError;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::store::StoreError;
use serde_json::json;

#[derive(Debug)]
pub(crate) struct Problem {
    pub status: StatusCode,
    code: &'static str,
    pub detail: String,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        Self { status, code, detail: detail.into() }
    }

    pub fn invalid(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid", detail)
    }

    pub fn forbidden() -> Self {
        Self::new(
            StatusCode::FORBIDDEN,
            "permission_denied",
            "you do not have this right on this trail",
        )
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", "there is nothing here")
    }

    /// The reason may name buckets and paths, so it goes to the log and not to the caller.
    pub fn unavailable(reason: impl std::fmt::Display) -> Self {
        tracing::error!("a request failed: {reason}");
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "unavailable",
            "something that this needs has failed; the server's log says what",
        )
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let body = json!({
            "code": self.code,
            "title": self.status.canonical_reason(),
            "status": self.status.as_u16(),
            "detail": self.detail,
            "instance": uuid::Uuid::now_v7().urn().to_string(),
        });
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (
            self.status,
            challenge,
            [(header::CONTENT_TYPE, "application/problem+json")],
            body.to_string(),
        )
            .into_response()
    }
}

impl From<ArchiveError> for Problem {
    fn from(error: ArchiveError) -> Self {
        let (path, problem) = match &error {
            ArchiveError::Damaged { path, problem } => (path, problem),
            ArchiveError::Store(cold @ StoreError::Cold(_)) => {
                return Self::new(StatusCode::SERVICE_UNAVAILABLE, "cold", cold.to_string());
            }
            ArchiveError::Abandoned | ArchiveError::Refused(_) => {
                return Self::invalid(error.to_string());
            }
            _ => return Self::unavailable(error),
        };
        tracing::error!("a request failed: {error}");
        let detail =
            format!("the archive is damaged, so the answer could lack rows: {path}: {problem}");
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "damaged", detail)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        Self::unavailable(error)
    }
}

impl From<KeyError> for Problem {
    fn from(error: KeyError) -> Self {
        Self::unavailable(error)
    }
}
