//! Who is calling: a static token, a ZGW client's token, or an OpenID Connect provider's.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use sealtrail_schemas::hash::Hash;
use serde_json::Value;

use super::App;
use super::problem::Problem;
use super::settings::{Credential, Rights};

/// How long a ZGW token lasts from its `iat`, in seconds.
const CLIENT_TOKEN_LIFE: f64 = 3600.0;
/// How far a client's clock may be ahead, in seconds.
const CLOCK_LEEWAY: f64 = 60.0;

/// Someone whose token holds.
#[derive(Clone)]
pub(crate) struct Caller {
    pub name: String,
    pub rights: Rights,
}

/// Why a caller wants to see sealed values, on a route that has no other place for that. The header is ZGW's.
pub(crate) fn reason_in(headers: &axum::http::HeaderMap) -> Option<String> {
    let given = String::from_utf8_lossy(headers.get("x-audit-toelichting")?.as_bytes());
    Some(given.trim().to_owned()).filter(|reason| !reason.is_empty())
}

impl Caller {
    fn holding(credential: &Credential, name: String) -> Self {
        Self { name, rights: Rights::default().with(&credential.read, &credential.reveal) }
    }
}

pub(crate) fn refused(code: &'static str, detail: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, code, detail)
}

pub(crate) fn bad_token(error: jsonwebtoken::errors::Error) -> Problem {
    match error.kind() {
        ErrorKind::ExpiredSignature => {
            refused("jwt-expired", "the token has expired; get a new one")
        }
        ErrorKind::InvalidSignature => {
            refused("invalid-jwt-signature", "the token's signature is wrong")
        }
        _ => refused("jwt-decode-error", "the token is not one that this server accepts"),
    }
}

impl FromRequestParts<Arc<App>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Problem> {
        let credentials = parts
            .headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '));
        let Some((_, token)) =
            credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        else {
            return Err(refused(
                "permission_denied",
                "send a token in the header Authorization: Bearer",
            ));
        };
        // Comparing hashes keeps the time taken from telling how much of a token was right.
        let (token, hash) = (token.trim(), |text: &str| Hash::of(&[text.as_bytes()]));
        if let Some(known) = app
            .settings
            .tokens
            .iter()
            .find(|known| known.secret.text().map(hash) == Some(hash(token)))
        {
            return Ok(Self::holding(known, known.name.clone()));
        }
        match (jsonwebtoken::decode_header(token), &app.provider) {
            (Ok(header), Some(provider)) if header.alg != Algorithm::HS256 => {
                provider.authenticate(token, &header).await
            }
            (Ok(_), _) => client(token, &app.settings.clients).inspect_err(|problem| {
                tracing::warn!(
                    "a token was taken for a ZGW client's, and refused: {}",
                    problem.detail
                )
            }),
            (Err(error), _) => {
                tracing::warn!("a token was refused: it is none of serve.tokens, and no whole JWT");
                Err(bad_token(error))
            }
        }
    }
}

/// Checks a token as ZGW servers do, and with their error codes.
fn client(token: &str, clients: &[Credential]) -> Result<Caller, Problem> {
    let unchecked: Value =
        jsonwebtoken::dangerous::insecure_decode_claims(token).map_err(bad_token)?;
    let id = unchecked["client_id"]
        .as_str()
        .ok_or_else(|| refused("missing-client-identifier", "the token has no client_id"))?;
    let known = clients
        .iter()
        .find(|client| client.name == id)
        .and_then(|client| Some((client, client.secret.text()?)));
    let (client, secret) =
        known.ok_or_else(|| refused("invalid-client-identifier", "this client_id is not known"))?;

    let mut validation = Validation::new(Algorithm::HS256);
    (validation.leeway, validation.validate_aud, validation.validate_nbf) = (0, false, true);
    validation.required_spec_claims.clear();
    let key = DecodingKey::from_secret(secret.as_bytes()).map_err(bad_token)?;
    let claims: Value = jsonwebtoken::decode(token, &key, &validation).map_err(bad_token)?.claims;
    let issued = claims["iat"]
        .as_f64()
        .ok_or_else(|| refused("jwt-missing-iat-claim", "the token has no iat"))?;
    let age = jiff::Timestamp::now().as_second() as f64 - issued;
    if age < -CLOCK_LEEWAY {
        let detail = "the token's iat lies in the future; give it in seconds, and check your clock";
        return Err(refused("jwt-iat-in-future", detail));
    }
    if age >= CLIENT_TOKEN_LIFE {
        return Err(bad_token(ErrorKind::ExpiredSignature.into()));
    }
    let user = claims["user_id"].as_str().filter(|user| !user.is_empty());
    Ok(Caller::holding(client, user.map_or_else(|| id.to_owned(), |user| format!("{id}/{user}"))))
}
