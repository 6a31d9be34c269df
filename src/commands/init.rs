//! `sealtrail init`

use sealtrail_keys::{Subjects, is_erasable};
use sealtrail_reader::query::{Filter, Order};
use sealtrail_schemas::summary::LockMode;

use crate::failure::{Failure, Outcome};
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

    for trail in trails.iter().filter(|trail| trail.is_erasable()) {
        settings.subject_store()?.prepare(false)?;
        prepare_subjects(settings, trail)?;
        lines.push(format!(
            "subject keys of {} are in {}",
            trail.name,
            settings.vault()?.location()
        ));
    }
    if settings.has_kafka() && !trails.is_empty() {
        let plans: Vec<_> = trails.iter().flat_map(|trail| trail.topics()).collect();
        let done = sealtrail_service::provision(settings.kafka()?, &plans)?;
        lines.extend(
            plans.iter().zip(done).map(|(plan, what)| format!("topic {} {what}", plan.name)),
        );
    }
    Ok(lines)
}

/// Sets up the subject keys of an erasable trail, unless its records show that they have been lost.
pub fn prepare_subjects(settings: &Settings, trail: &Trail) -> Outcome {
    let Some(vault) = trail.vault(settings)? else {
        return Ok(());
    };
    if !Subjects::is_set_up(&*vault, &trail.name)? {
        let (archive, keys) = settings.archive()?;
        let everything = Filter::default().search(&trail.name, None, &keys)?;
        for row in archive.search(vec![everything], Order::NewestFirst)?.take(1000) {
            if row?.record().is_ok_and(|record| is_erasable(&record)) {
                let (name, place) = (&trail.name, vault.location());
                return Err(Failure::Usage(format!(
                    "the subject keys of {name} are not in {place}; restore them, or correct keys.subjects"
                )));
            }
        }
        Subjects::start_epoch(&*vault, &trail.name)?;
    }
    Ok(())
}
