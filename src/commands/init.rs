//! `sealtrail init`

use sealtrail_schemas::summary::LockMode;

use crate::failure::Outcome;
use crate::settings::{Settings, Trail};
use crate::terminal::say;

pub fn run(settings: &Settings) -> Outcome {
    for line in prepare(settings, &settings.trails.values().collect::<Vec<_>>())? {
        say!("{line}")?;
    }
    Ok(())
}

/// Makes what these trails need, and says what there now is.
pub fn prepare(settings: &Settings, trails: &[&Trail]) -> Outcome<Vec<String>> {
    trails.iter().try_for_each(|trail| trail.policy(settings).map(drop))?;
    let store = settings.store()?;
    store.prepare(settings.lock()? != LockMode::None)?;
    settings.require_lock(&*store)?;
    let mut lines = vec![format!("archive {} is ready", store.location())];

    let had_keys = settings.keyring()?.exists();
    let keyring = settings.keyring_or_new(&*store)?;
    lines.push(match had_keys {
        true => format!("keys are in {}", keyring.dir().display()),
        false => format!(
            "keys were made in {}; back them up now, as nothing sealed opens without them",
            keyring.dir().display()
        ),
    });

    if settings.has_kafka() && !trails.is_empty() {
        let plans: Vec<_> = trails.iter().flat_map(|trail| trail.topics()).collect();
        let done = sealtrail_service::provision(settings.kafka()?, &plans)?;
        lines.extend(
            plans.iter().zip(done).map(|(plan, what)| format!("topic {} {what}", plan.name)),
        );
    }
    Ok(lines)
}
