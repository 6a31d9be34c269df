//! FHIR's `create` of an AuditEvent, in JSON.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use sealtrail_profile::json::{Parser, Value};
use serde_json::json;

use crate::Refusal;
use crate::events::Events;
use crate::request::Taken;

const MEDIA_TYPE: &str = "application/fhir+json";

pub(crate) fn read(body: &[u8], events: &mut Events) -> Result<(), Refusal> {
    let is_one = |it: &Value<'_>| {
        it.get("resourceType").and_then(Value::text).is_some_and(|it| it == "AuditEvent")
    };
    match Parser::default()
        .parse(body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(body))
        .ok()
        .filter(is_one)
    {
        Some(resource) => events.push(resource.raw().as_bytes()),
        None => Err(Refusal::invalid(
            "the body is not one AuditEvent in JSON; give a Bundle to /v1/trails/{trail}/events",
        )),
    }
}

pub(crate) fn answer(trail: &str, taken: Result<Taken, Refusal>) -> Response {
    let outcome = |severity, code, text: &str| {
        let issue = json!({"severity": severity, "code": code, "diagnostics": text});
        json!({"resourceType": "OperationOutcome", "issue": [issue]}).to_string()
    };
    match taken {
        Ok(Taken { id, .. }) => {
            let place = format!("/v1/trails/{trail}/fhir/AuditEvent/{}", id.unwrap_or_default());
            let headers = [(header::LOCATION, place), (header::CONTENT_TYPE, MEDIA_TYPE.into())];
            (StatusCode::CREATED, headers, outcome("information", "informational", "stored"))
                .into_response()
        }
        Err(refusal) => {
            let code = match refusal.status.as_u16() {
                401 => "login",
                403 => "forbidden",
                413 => "too-long",
                429 => "throttled",
                408 | 503 => "transient",
                _ => "invalid",
            };
            refusal.with_body(MEDIA_TYPE, outcome("error", code, &refusal.detail))
        }
    }
}

/// Clients ask for this before their first request.
pub(crate) async fn capabilities() -> Response {
    let statement = json!({
        "resourceType": "CapabilityStatement",
        "status": "active",
        "date": "2026",
        "kind": "instance",
        "implementation": {"description": "Sealtrail"},
        "fhirVersion": "4.0.1",
        "format": ["json"],
        "rest": [{"mode": "server", "resource": [{"type": "AuditEvent", "interaction": [{"code": "create"}]}]}],
    });
    ([(header::CONTENT_TYPE, MEDIA_TYPE)], statement.to_string()).into_response()
}
