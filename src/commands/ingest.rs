//! `sealtrail ingest`

use std::net::SocketAddr;
use std::time::Duration;

use sealtrail_ingest::{Trail, router};
use sealtrail_service::http;

use super::service::{bind, watched};
use crate::failure::{Failure, Outcome};
use crate::settings::Settings;

/// Longer than a request waits for Kafka.
const PARTING: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct Args {
    /// The address to listen on [default: ingest.listen, or 127.0.0.1:8081]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
}

pub fn run(settings: &Settings, args: &Args) -> Outcome {
    let (listen, callers) = settings.ingest()?;
    settings.kafka()?.check_clients().map_err(Failure::Usage)?;
    settings.require_own_intake_key(&Vec::from_iter(settings.trails.values()))?;
    let mut trails = Vec::new();
    for trail in settings.trails.values() {
        if callers.iter().any(|caller| caller.trails.contains(&trail.name)) {
            let (name, profile) = (trail.name.clone(), trail.profile.clone());
            trails.push(Trail { name, profile, producer: settings.producer(trail)? });
        }
    }
    if trails.is_empty() {
        tracing::warn!(
            "nobody may write; add [[ingest.tokens]] to the settings, each with its `write`"
        );
    }
    let routes = router(trails, callers)?;
    let listener = bind(args.listen.or(listen).unwrap_or(([127, 0, 0, 1], 8081).into()))?;
    let health = watched(settings, "ingest")?;
    tracing::info!("listening on http://{}", listener.local_addr()?);
    // It stays ready while Kafka is down, as its refusals tell callers more than a closed port would.
    let is_stopping = || {
        health.working();
        health.is_stopping()
    };
    http::serve(listener, routes, is_stopping, PARTING)
        .map_err(|error| Failure::Unreachable(format!("the server failed: {error}")))
}
