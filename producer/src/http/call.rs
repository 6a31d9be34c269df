//! One HTTP call: what the layer saw of it, and what its handler added.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::header::{AUTHORIZATION, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri};
use sealtrail_schemas::raw::trace_id;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Map, Value};

use crate::{Error, locked};

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
const AUDIT_ID: HeaderName = HeaderName::from_static("x-audit-id");

/// JSON members whose numbers keep their spelling.
pub(super) type Members = BTreeMap<String, Box<RawValue>>;

#[derive(Default, Clone)]
pub(super) struct Added {
    pub fields: Members,
    pub details: Members,
    pub old: Option<Box<RawValue>>,
    pub new: Option<Box<RawValue>>,
    pub touched: bool,
    unserialisable: bool,
}

/// A handler's way to add to the event of its call. In axum, take it as `Extension<Audit>`.
#[derive(Clone)]
pub struct Audit(Arc<Inner>);

struct Inner {
    traceparent: String,
    audit_id: String,
    added: Mutex<Added>,
}

impl Audit {
    fn new(headers: &HeaderMap) -> Self {
        let header = |name| headers.get(name).and_then(|value: &HeaderValue| value.to_str().ok());
        let fresh = uuid::Uuid::now_v7().simple().to_string();
        let incoming = header(TRACEPARENT)
            .and_then(|parent| Some((trace_id(parent)?, parent.trim().ends_with('1'))));
        let (trace, sampled) = incoming.unwrap_or((&fresh, false));
        let is_plain = |id: &&str| {
            (1..=128).contains(&id.len())
                && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.:".contains(&b))
        };
        Self(Arc::new(Inner {
            traceparent: format!("00-{trace}-{}-0{}", &fresh[16..], u8::from(sampled)),
            audit_id: header(AUDIT_ID).filter(is_plain).unwrap_or(trace).to_owned(),
            added: Mutex::default(),
        }))
    }

    fn add(
        &self,
        value: impl Serialize,
        place: impl FnOnce(&mut Added, Box<RawValue>) -> Option<()>,
    ) {
        let mut added = locked(&self.0.added);
        added.touched = true;
        added.unserialisable |=
            to_raw_value(&value).ok().and_then(|value| place(&mut added, value)).is_none();
    }

    /// Sets a top-level field of the event, in place of what the layer would put there.
    pub fn field(&self, name: &str, value: impl Serialize) {
        self.add(value, |added, value| {
            added.fields.insert(name.to_owned(), value);
            Some(())
        });
    }

    /// Adds the members of an object, such as a response body, to the call's details.
    pub fn details(&self, object: impl Serialize) {
        self.add(object, |added, value| {
            serde_json::from_str::<Members>(value.get()).ok().map(|more| added.details.extend(more))
        });
    }

    /// Gives the object as it was before the call.
    pub fn old_body(&self, body: impl Serialize) {
        self.add(body, |added, value| {
            added.old = Some(value);
            Some(())
        });
    }

    /// Gives the object as it is after the call.
    pub fn new_body(&self, body: impl Serialize) {
        self.add(body, |added, value| {
            added.new = Some(value);
            Some(())
        });
    }

    /// This call's W3C trace context. It has the caller's trace id, or a new one.
    pub fn traceparent(&self) -> &str {
        &self.0.traceparent
    }

    /// The id that all participants in an exchange share: the caller's `X-Audit-Id`, or the trace id.
    pub fn audit_id(&self) -> &str {
        &self.0.audit_id
    }

    /// `traceparent` and `X-Audit-Id`, to put on the calls that this one makes. The response gets them too.
    pub fn headers(&self) -> HeaderMap {
        let pairs = [(TRACEPARENT, self.traceparent()), (AUDIT_ID, self.audit_id())];
        pairs.into_iter().filter_map(|(name, value)| Some((name, value.parse().ok()?))).collect()
    }
}

/// A call that has ended.
pub struct Call {
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    started: SystemTime,
    pub(super) status: u16,
    audit: Audit,
}

impl Call {
    pub(super) fn new<B>(request: &Request<B>, status: u16) -> Self {
        let (method, uri, headers) =
            (request.method().clone(), request.uri().clone(), request.headers().clone());
        Self {
            audit: Audit::new(&headers),
            method,
            uri,
            headers,
            started: SystemTime::now(),
            status,
        }
    }

    /// The request's method.
    pub fn method(&self) -> &Method {
        &self.method
    }

    /// The request's URI, as the layer met it.
    pub fn uri(&self) -> &Uri {
        &self.uri
    }

    /// A request header. Bytes that are not UTF-8 are read as Latin-1.
    pub fn header(&self, name: &str) -> Option<String> {
        let bytes = self.headers.get(name)?.as_bytes();
        Some(
            str::from_utf8(bytes)
                .map_or_else(|_| bytes.iter().copied().map(char::from).collect(), str::to_owned),
        )
    }

    /// When the request came in.
    pub fn started(&self) -> SystemTime {
        self.started
    }

    /// The response's status; 499 if the client hung up, and 500 if the service failed or panicked.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// Its ids.
    pub fn audit(&self) -> &Audit {
        &self.audit
    }

    /// A field that the handler set.
    pub fn field(&self, name: &str) -> Option<Value> {
        serde_json::from_str(locked(&self.audit.0.added).fields.get(name)?.get()).ok()
    }

    /// A claim of the bearer token, if that is a JWT. Its signature is not checked.
    pub fn claim(&self, name: &str) -> Option<String> {
        let payload = BASE64_URL_SAFE_NO_PAD
            .decode(self.bearer()?.split('.').nth(1)?.trim_end_matches('='))
            .ok()?;
        match serde_json::from_slice::<Map<_, _>>(&payload).ok()?.remove(name)? {
            Value::String(text) => Some(text).filter(|text| !text.is_empty()),
            Value::Number(number) => Some(number.to_string()),
            _ => None,
        }
    }

    pub(super) fn bearer(&self) -> Option<&str> {
        let (scheme, token) = self.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
    }

    /// The scheme and host by which the client reached the service.
    pub(super) fn origin(&self) -> String {
        let scheme = self.header("x-forwarded-proto").filter(|scheme| scheme == "http");
        let host = self
            .uri
            .authority()
            .map(|host| host.to_string())
            .or_else(|| self.header(HOST.as_str()));
        format!(
            "{}://{}",
            scheme.as_deref().unwrap_or("https"),
            host.as_deref().unwrap_or("unknown")
        )
    }

    pub(super) fn added(&self) -> Result<Added, Error> {
        let added = locked(&self.audit.0.added).clone();
        if added.unserialisable {
            return Err(Error::Invalid(
                "a handler added a value that is not the JSON it should be".into(),
            ));
        }
        Ok(added)
    }
}

/// Sets a member that has a value and that nobody has set.
pub(super) fn default(members: &mut Members, name: &str, value: Option<impl Serialize>) {
    if let Some(value) = value.and_then(|value| to_raw_value(&value).ok()) {
        members.entry(name.to_owned()).or_insert(value);
    }
}
