//! What the tests share: a site with its own settings, processes, peers and events.

mod cases;
mod cluster;
mod forgery;
mod ingest;
mod kafka;
mod outside;
mod process;
mod proxy;
mod server;
mod site;
mod web;

use std::time::{Duration, Instant};

pub use cases::*;
pub use cluster::*;
pub use forgery::*;
pub use ingest::*;
pub use kafka::*;
pub use outside::*;
pub use process::*;
pub use proxy::*;
use serde_json::{Value, json};
pub use server::*;
pub use site::*;
pub use web::*;

/// Starts every secret in generated events, so that one search finds any leak.
pub const SECRET: &str = "S3CR3T";

/// A variable that `tests/run` sets.
pub fn stack(name: &str) -> String {
    std::env::var(name)
        .unwrap_or_else(|_| panic!("{name} is not set; run this test through tests/run"))
}

/// A name that no other test or run has.
pub fn unique(prefix: &str) -> String {
    format!("{prefix}-{:010x}", fastrand::u64(..1 << 40))
}

/// An event of the general profile, with no id of its own.
pub fn event(number: usize) -> Value {
    json!({
        "timeStamp": jiff::Timestamp::from_second(1_700_000_000 + number as i64).unwrap(),
        "correlationID": format!("c{}", number / 3),
        "agentID": {"id": format!("clerk-{}", number % 7)},
        "actionData": {"action": "transfer", "n": number},
        "secure": {"subject": format!("{SECRET}-person-{}", number % 100), "account": format!("{SECRET}-{number}")},
    })
}

/// The made-up events of a built-in profile.
pub fn sample(profile: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(format!("{ROOT}/tests/samples/{profile}.jsonl")).unwrap();
    text.lines().map(|line| line.parse().unwrap()).collect()
}

/// Events of the general profile, as JSON Lines.
pub fn events(numbers: impl IntoIterator<Item = usize>) -> String {
    lines(numbers.into_iter().map(event))
}

pub fn lines(items: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    items.into_iter().map(|item| format!("{item}\n")).collect()
}

/// The four counts of a `--json` result.
pub fn counts(result: &Value) -> [u64; 4] {
    ["archived", "rejected", "filtered", "duplicate"].map(|fate| result[fate].as_u64().unwrap())
}

/// Waits until `holds` does. The limit only ends a test that would hang.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(150), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(100));
    }
}

pub fn contains(haystack: &[u8], needle: &str) -> bool {
    haystack.windows(needle.len()).any(|window| window == needle.as_bytes())
}
