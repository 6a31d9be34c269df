//! The parts of `tests/bench` that have to be fast. Each prints its result as JSON.

mod aged;
mod changes;
mod floor;
mod latency;
mod record_keys;
mod s3;
#[path = "../../../../src/sample.rs"]
mod sample;

use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use jiff::Timestamp;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const SEED: u64 = 1;

fn logins() -> Result<sample::Logins> {
    Ok(sample::Logins::new(SEED, 100_000, Timestamp::from_second(1_700_000_000)?))
}

fn print(events: impl Iterator<Item = String>, count: usize) -> Result {
    let mut out = BufWriter::with_capacity(1 << 20, std::io::stdout().lock());
    events.take(count).try_for_each(|event| writeln!(out, "{event}"))?;
    Ok(out.flush()?)
}

fn main() -> Result {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["events", "bankid", count] => print(logins()?, count.parse()?),
        ["events", "zgw", count] => print(changes::changes(SEED), count.parse()?),
        ["rounds", count, first, end, period] => {
            let cases = first.parse()?..end.parse()?;
            print(changes::rounds(fastrand::u64(..), cases, period.parse()?), count.parse()?)
        }
        ["floor", brokers, from, to, count] => floor::copy(brokers, from, to, count.parse()?),
        ["latency", brokers, trail, topic, count] => {
            latency::to_committed(brokers, trail, topic, count.parse()?)
        }
        ["emit", brokers, trail, key, count] => {
            latency::of_emit(brokers, trail, key, count.parse()?)
        }
        ["record-keys", keys, count] => record_keys::time(Path::new(keys), count.parse()?),
        ["grow", site, until] => aged::grow(Path::new(site), until.parse()?),
        ["s3", site, delay] => s3::serve(Path::new(site), Duration::from_millis(delay.parse()?)),
        _ => Err("run this through tests/bench".into()),
    }
}
