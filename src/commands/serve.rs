//! `sealtrail serve`

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use sealtrail_server::settings::{Credential, Secret};
use sealtrail_server::{Checkup, LiveKeys, Sources, Tail, Upkeep, router};
use sealtrail_service::{Health, http};

use super::service::{bind, watched};
use crate::access::{Recorder, operator};
use crate::failure::{Failure, Outcome};
use crate::settings::Settings;
use crate::terminal::say;

/// Without Kafka, how long searches wait to be written to the access trail together.
const RECORDING_PAUSE: Duration = Duration::from_secs(10);
/// How long requests may take to finish at shutdown.
const PARTING: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    /// The address to listen on [default: serve.listen, or 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// Make up a token with every right, for this run, and print it. Only on loopback
    #[arg(long)]
    local_token: bool,
}

pub fn run(settings: &Arc<Settings>, args: &Args) -> Outcome {
    let mut serve = settings.serve()?;
    let address = args.listen.or(serve.listen).unwrap_or(([127, 0, 0, 1], 8080).into());
    if args.local_token {
        if !address.ip().is_loopback() {
            return Err(Failure::Usage(
                "--local-token works only on loopback; for other users, add [[serve.tokens]]"
                    .into(),
            ));
        }
        let (token, all) = (sealtrail_keys::random_token()?, vec!["*".to_owned()]);
        say!("Sign in with this token: {token}")?;
        serve.tokens.push(Credential {
            name: operator(),
            secret: Secret::Text(token),
            read: all.clone(),
            reveal: all,
        });
    }
    if serve.tokens.is_empty() && serve.clients.is_empty() && serve.oidc.is_none() {
        tracing::warn!(
            "nobody can sign in; pass --local-token, or add [[serve.tokens]] to the settings"
        );
    }

    // The server starts while the store is down, and each answer then says so.
    let keys = match settings.reading_keys() {
        Err(Failure::Unreachable(_)) => settings.unchecked_keys()?,
        keys => keys?,
    };
    let (keys, tail) = (Arc::new(LiveKeys::new(keys)), Arc::<Tail>::default());
    let recorder = Arc::new(Recorder::new(settings)?);
    let sources = Sources {
        tail: tail.clone(),
        keys: keys.clone(),
        streamed: settings.streamed(),
        log: recorder.clone(),
        checkup: checkup(settings.clone()),
    };
    let app = router(sources, serve).map_err(Failure::Usage)?;
    let (listener, health) = (bind(address)?, &*watched(settings, "reader")?);
    tracing::info!("listening on http://{}", listener.local_addr()?);
    let trails: Vec<_> = settings.trails.keys().cloned().collect();
    let beside = || match settings.kafka() {
        Ok(kafka) => tail.follow(kafka, &keys, &trails, health),
        Err(_) => write_searches(&recorder, health),
    };
    let served = std::thread::scope(|scope| {
        scope.spawn(|| health.vital(beside));
        health.vital(|| http::serve(listener, app, || health.is_stopping(), PARTING))
    });
    served.map_err(|error| Failure::Unreachable(format!("the server failed: {error}")))
}

fn checkup(settings: Arc<Settings>) -> Box<Checkup> {
    let look = move |trails: &[String]| {
        let index = super::index::check_trails(&settings.archive()?.0, |it| trails.contains(it))?;
        Ok(Upkeep { anchors: super::anchor::check(&settings)?, index })
    };
    Box::new(move |trails| look(trails).map_err(|failure: Failure| failure.to_string()))
}

fn write_searches(recorder: &Recorder, health: &Health) {
    while !health.is_stopping() {
        match recorder.flush(Vec::new()) {
            Ok(()) => health.working(),
            Err(failure) => health.stalled(&failure),
        }
        health.sleep(RECORDING_PAUSE);
    }
}
