//! A running `sealtrail ingest`.

use super::{Answer, Running, Site, try_http};

pub const WRITER: &str = "write-0123456789abcdef";
/// May write to no trail.
pub const BYSTANDER: &str = "other-0123456789abcdef";
/// May send ten events a second.
pub const SLOW: &str = "slow-0123456789abcdef";

pub struct Ingest {
    pub running: Running,
    /// The URL of the site's trail.
    pub url: String,
}

impl Site {
    /// Adds the tokens of `ingest`.
    pub fn with_writers(self) -> Self {
        self.with(&format!(
            "ingest.tokens = [
                {{ name = 'shop', secret = '{WRITER}', write = ['*'] }},
                {{ name = 'bystander', secret = '{BYSTANDER}' }},
                {{ name = 'slow', secret = '{SLOW}', write = ['TRAIL'], rate = 10 }},
            ]"
        ))
    }

    pub fn ingest(&self) -> Ingest {
        Ingest::of(self, self.start("ingest --listen 127.0.0.1:0"))
    }
}

impl Ingest {
    pub fn of(site: &Site, running: Running) -> Self {
        Self { url: format!("{}/v1/trails/{}", running.address(), site.trail), running }
    }

    /// Posts with the writer's token, unless the headers have another.
    #[track_caller]
    pub fn post(&self, route: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> Answer {
        let bearer = format!("Bearer {WRITER}");
        let own = [("authorization", &*bearer)]
            .into_iter()
            .filter(|(name, _)| headers.iter().all(|it| it.0 != *name));
        let headers: Vec<_> = own.chain(headers.iter().copied()).collect();
        try_http("POST", &format!("{}/{route}", self.url), &headers, Some(body.as_ref())).unwrap()
    }

    /// Posts to the general route, and gives how many events were taken.
    #[track_caller]
    pub fn accepted(&self, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> u64 {
        let answer = self.post("events", headers, body);
        answer.json()["accepted"].as_u64().unwrap_or_else(|| panic!("{}", answer.body))
    }
}
