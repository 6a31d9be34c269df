//! Who is calling, and how fast.

use std::num::NonZeroU32;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use axum::http::{HeaderMap, StatusCode, header};
use hmac::{Hmac, KeyInit, Mac};
use sealtrail_schemas::hash::Hash;
use sha2::Sha256;

use crate::Refusal;

/// In events a second.
const DEFAULT_RATE: u32 = 50_000;

/// Someone who holds a token. It has no `Debug`.
pub struct Caller {
    /// Its name in metrics.
    pub name: String,
    /// The token.
    pub secret: String,
    /// The trails that it may write to.
    pub trails: Vec<String>,
    /// How many events a second it may send to this replica.
    pub rate: Option<NonZeroU32>,
}

/// How many events a caller has in hand. A large request leaves it owing.
struct Allowance {
    events: f64,
    at: Instant,
}

pub(crate) struct Known {
    pub name: String,
    pub trails: Vec<String>,
    hash: Hash,
    ids: Hmac<Sha256>,
    rate: f64,
    allowance: Mutex<Allowance>,
}

impl Known {
    pub fn new(Caller { name, secret, trails, rate }: Caller) -> Self {
        let rate = f64::from(rate.map_or(DEFAULT_RATE, NonZeroU32::get));
        let mut key = [0; 64];
        key[..32].copy_from_slice(&Hash::of(&[b"sealtrail ids\n", secret.as_bytes()]).0);
        Self {
            hash: Hash::of(&[secret.as_bytes()]),
            ids: Hmac::new(&key.into()),
            allowance: Mutex::new(Allowance { events: rate, at: Instant::now() }),
            name,
            trails,
            rate,
        }
    }

    /// The one whose token a request has.
    pub fn among<'a>(callers: &'a [Self], headers: &HeaderMap) -> Result<&'a Self, Refusal> {
        let given =
            headers.get(header::AUTHORIZATION).and_then(|it| it.to_str().ok()?.split_once(' '));
        let token = given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        // Comparing hashes keeps the time taken from telling how much of a token was right.
        let hash = token.map(|(_, token)| Hash::of(&[token.trim().as_bytes()]));
        callers.iter().find(|caller| Some(caller.hash) == hash).ok_or_else(|| {
            let detail = "send one of ingest's tokens in the header Authorization: Bearer";
            Refusal::new(StatusCode::UNAUTHORIZED, "unauthenticated", detail)
        })
    }

    /// The start of the ids of a request that these parts tell from every other. Ids are stored in clear,
    /// so it gives nothing of them away.
    pub fn id_of(&self, parts: &[&[u8]]) -> String {
        let add = |mac: Hmac<Sha256>, part: &&[u8]| {
            mac.chain_update((part.len() as u64).to_be_bytes()).chain_update(part)
        };
        format!(
            "h{}",
            hex::encode(&parts.iter().fold(self.ids.clone(), add).finalize().into_bytes()[..12])
        )
    }

    /// Counts some events against its rate, unless it has none in hand.
    pub fn spend(&self, events: usize) -> Result<(), Refusal> {
        let (mut allowance, now) =
            (self.allowance.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
        let in_hand =
            (allowance.events + self.rate * (now - allowance.at).as_secs_f64()).min(self.rate);
        if in_hand < 1.0 {
            let detail =
                format!("this token may send {} events a second; nothing was stored", self.rate);
            let refusal = Refusal::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", detail);
            return Err(refusal.for_seconds(((1.0 - in_hand) / self.rate).ceil() as u64));
        }
        *allowance = Allowance { events: in_hand - events as f64, at: now };
        Ok(())
    }
}
