//! `sealtrail assemble` and `sealtrail archive`

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use sealtrail_archiver::Archiving;
use sealtrail_kafka::check_login;
use sealtrail_keys::{Digester, LiveKeyring, MacKeys};
use sealtrail_schemas::names::{alarms_topic, canonical_topic};
use sealtrail_service::{Health, alarms, http, metrics};
use sealtrail_storage::dossier;
use sealtrail_storage::identity::OwnKeys;
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::failure::{Failure, Outcome};
use crate::settings::{Settings, Trail};

/// How long an archiver may take to store its open segments. The chart allows it 180 seconds.
const ARCHIVER_PARTING: Duration = Duration::from_secs(145);

#[derive(clap::Args)]
pub struct Args {
    /// Serve only this trail; may be repeated [default: all]
    #[arg(long)]
    trail: Vec<String>,
}

/// A flag that SIGTERM or SIGINT sets. A second signal ends the process at once.
pub fn stop_on_signal() -> Outcome<Arc<AtomicBool>> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register_conditional_default(signal, stop.clone())
            .and_then(|_| signal_hook::flag::register(signal, stop.clone()))
            .map_err(|error| Failure::Unreachable(format!("cannot listen for signals: {error}")))?;
    }
    Ok(stop)
}

pub fn bind(address: SocketAddr) -> Outcome<TcpListener> {
    TcpListener::bind(address).map_err(|error| {
        Failure::Usage(format!("cannot listen on {address}: {error}; choose another address"))
    })
}

/// The health of this process's service, which signals stop and the status routes show.
pub fn watched(settings: &Settings, role: &'static str) -> Outcome<Arc<Health>> {
    let health = Arc::new(Health::new(role, stop_on_signal()?));
    if let Some(listener) = settings.status_address().map(bind).transpose()? {
        tracing::info!("status routes at http://{}", listener.local_addr()?);
        // It answers until the process ends, so that a probe does not cut the final flush short.
        let routes = http::status_routes(&health);
        std::thread::spawn(move || {
            http::serve(listener, routes, || false, Duration::ZERO)
                .inspect_err(|error| tracing::error!("the status routes failed: {error}"))
        });
    }
    Ok(health)
}

/// Starts the metrics of how far behind a role is on each trail's topic.
fn start_measuring(role: &str, trails: &[&Trail], topic: fn(&Trail) -> String) {
    for trail in trails {
        let plan = trail.topics().into_iter().find(|plan| plan.name == topic(trail));
        metrics::RETENTION
            .with_label_values(&[role, &trail.name])
            .set(plan.map_or(0, |plan| plan.retention.as_secs() as i64));
        metrics::owed_since(role, &trail.name, jiff::Timestamp::now());
    }
}

pub fn run_assembler(settings: &Settings, args: &Args) -> Outcome {
    let trails = settings.selected(&args.trail)?;
    start_measuring("assembler", &trails, |trail| trail.topic.clone());
    assemble(settings, &trails, &*watched(settings, "assembler")?)
}

pub fn run_archiver(settings: &Settings, args: &Args) -> Outcome {
    let trails = settings.selected(&args.trail)?;
    start_measuring("archiver", &trails, |trail| canonical_topic(&trail.name));
    let health = watched(settings, "archiver")?;
    end_within(health.clone(), ARCHIVER_PARTING);
    if settings.status_address().is_some() {
        super::anchor::measure(settings, health.clone())?;
    }
    archive(settings, &trails, &health)
}

/// Ends the process this long after it is told to stop, whatever it is waiting for.
fn end_within(health: Arc<Health>, limit: Duration) {
    std::thread::spawn(move || {
        health.sleep(Duration::MAX);
        std::thread::sleep(limit);
        tracing::warn!(
            "the open segments were not stored in time; the next archiver will read their messages again"
        );
        std::process::exit(3);
    });
}

/// Repeats a step while it cannot reach something. It gives `None` if told to stop meanwhile.
fn patiently<T>(health: &Health, step: impl Fn() -> Outcome<T>) -> Outcome<Option<T>> {
    let answered = || match step() {
        Err(Failure::Unreachable(reason)) => Err(reason),
        outcome => Ok(outcome),
    };
    health.keep_trying(answered).transpose()
}

fn check_kafka(settings: &Settings, trails: &[&Trail]) -> Outcome {
    let topics: Vec<_> = trails.iter().map(|trail| canonical_topic(&trail.name)).collect();
    settings.kafka()?.check_clients().map_err(Failure::Usage)?;
    Ok(check_login(settings.kafka()?, &topics)?)
}

/// Fails at once on wrong settings. Anything that may pass is waited out.
pub fn assemble(settings: &Settings, trails: &[&Trail], health: &Health) -> Outcome {
    let (kafka, keyring, webhook) = (settings.kafka()?, settings.keyring()?, settings.webhook()?);
    let threads = settings.threads()?;
    MacKeys::new(&keyring, "")?;
    Digester::new(&keyring, "")?;
    keyring.require_master()?;
    check_kafka(settings, trails)?;
    let Some(assembled) = patiently(health, || {
        trails.iter().map(|trail| trail.for_assembler(settings)).collect::<Outcome<Vec<_>>>()
    })?
    else {
        return Ok(());
    };
    let hits: Vec<_> = trails.iter().filter_map(|trail| trail.hits_topic()).collect();
    let alarm_topics: Vec<_> = trails.iter().map(|trail| alarms_topic(&trail.name)).collect();
    std::thread::scope(|scope| {
        if !hits.is_empty() {
            let count = || alarms::count(kafka, &hits, &health.side_job("counter"));
            scope.spawn(move || health.vital(count));
        }
        if let Some(webhook) = &webhook {
            let deliver = || webhook.deliver(kafka, &alarm_topics, &health.side_job("webhook"));
            scope.spawn(move || health.vital(deliver));
        }
        let keyring = &LiveKeyring::new(keyring);
        health.side_by_side(threads, |it| sealtrail_assembler::run(kafka, keyring, &assembled, it));
    });
    Ok(())
}

/// Fails at once on wrong settings. Anything that may pass is waited out.
pub fn archive(settings: &Settings, trails: &[&Trail], health: &Health) -> Outcome {
    let (kafka, store, keyring) = (settings.kafka()?, settings.store()?, settings.keyring()?);
    let policies: Vec<_> =
        trails.iter().map(|trail| trail.policy(settings)).collect::<Outcome<_>>()?;
    let threads = settings.threads()?;
    MacKeys::new(&keyring, "")?;
    keyring.signer()?;
    patiently(health, || settings.require_lock(&*store))?;
    patiently(health, || settings.require_conditions(&*store))?;
    patiently(health, || {
        let keys = OwnKeys::admit(&*store, Arc::new(keyring.clone()))?;
        let enter =
            |trail: &&Trail| dossier::add_profile(&*store, &keys, &trail.name, &trail.profile);
        Ok(trails.iter().try_for_each(enter)?)
    })?;
    check_kafka(settings, trails)?;
    let keyring = &LiveKeyring::new(keyring);
    sealtrail_archiver::run(
        kafka,
        Archiving {
            store: &*store,
            keyring,
            policies: &policies,
            sources: &trails.iter().map(|trail| trail.source()).collect::<Vec<_>>(),
            memory: settings.memory(),
            health,
        },
        threads,
    );
    Ok(())
}
