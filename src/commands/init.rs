//! `sealtrail init`

use std::sync::Arc;

use sealtrail_evidence::summary::LockMode;
use sealtrail_kafka::TopicPlan;
use sealtrail_keys::KeyKind;
use sealtrail_reader::ReadingKeys;
use sealtrail_schemas::checkup::Grade;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::dossier::Entry;
use sealtrail_storage::identity::{self, OwnKeys};

use super::custody::as_custodian;
use crate::failure::{Failure, Outcome};
use crate::settings::{Settings, Trail};
use crate::terminal::{remark, say};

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
    match settings.require_conditions(&*store) {
        // The role that runs this need not be one that may write to the archive.
        Err(Failure::Unreachable(why)) => {
            remark(&format!("The archiver will try conditional writes instead: {why}"))
        }
        checked => checked?,
    }
    let mut lines = vec![format!("archive {} is ready", store.location())];

    if let Some(index) = settings.index_store()?.filter(|it| it.location().starts_with("s3://")) {
        index.prepare(false)?;
        lines.push(format!("index {} is ready", index.location()));
    }

    let had_keys = settings.keyring()?.exists();
    let keyring = settings.keyring_or_new(&*store)?;
    lines.push(match had_keys {
        true => format!("keys are in {}", keyring.dir().display()),
        false => format!(
            "keys were made in {}; back them up now, as nothing sealed opens without them",
            keyring.dir().display()
        ),
    });

    let keys = settings.reading_keys()?;
    let mut own = None;
    if keyring.signer().is_ok() {
        match OwnKeys::admit(&*store, Arc::new(keyring)) {
            // The role that runs this need not be one that may write to the archive.
            Err(ArchiveError::Store(error)) => remark(&format!(
                "The archive will learn its keys from its first writer instead: {error}"
            )),
            admitted => own = Some(admitted?),
        }
    }

    if trails.iter().any(|trail| trail.is_sealed()) {
        lines.push(format!("senders seal to {}", intake_key(settings, own.as_ref())?));
    }

    for trail in trails.iter().filter(|trail| trail.is_erasable()) {
        settings.subject_store()?.prepare(false)?;
        trail.vault(settings)?;
        prepare_subjects(&keys, &trail.name)?;
        // A running assembler may hold keys that a restore has lost.
        keys.shelf(&trail.name).start_epoch()?;
        if let Some(own) = &own {
            // So will its first writer, if this one may not write.
            let _ = Entry::Erasable.add(&*store, own, &trail.name, "");
            narrow_notices(settings, &keys, &trail.name)?;
        }
        lines.push(format!(
            "subject keys of {} are in {}",
            trail.name,
            settings.vault()?.location()
        ));
    }
    if settings.has_kafka() && !trails.is_empty() {
        let by_trail: Vec<_> =
            trails.iter().map(|trail| plans_of(settings, trail)).collect::<Outcome<_>>()?;
        let plans = by_trail.concat();
        let done = sealtrail_kafka::provision(settings.kafka()?, &plans)?;
        lines.extend(
            plans.iter().zip(done).map(|(plan, what)| format!("topic {} {what}", plan.name)),
        );
        // A topic that someone else made, or that a provider cut down, may promise less than ours.
        let findings =
            sealtrail_kafka::check_kafka(settings.kafka()?, &by_trail).unwrap_or_default();
        let flaws = findings
            .into_iter()
            .chain(super::topics::check(settings).unwrap_or_default())
            .filter(|it| it.grade != Grade::Fine && !it.text.contains("has one replica"));
        lines.extend(flaws.map(|it| format!("note: {}", it.text)));
    }
    Ok(lines)
}

/// The key for sealed intake. The first is made now, if this is the whole keyring.
fn intake_key(settings: &Settings, own: Option<&OwnKeys>) -> Outcome<String> {
    let (store, kind) = (settings.store()?, KeyKind::Intake);
    let is_whole = |own: &&OwnKeys| own.newest_number(KeyKind::Pseudonym) > 0;
    if let Some(own) = own.filter(is_whole).filter(|own| own.intake_key().is_err()) {
        identity::require_newest(&*store, own, kind)?;
        own.rotate(kind)?;
        OwnKeys::admit(&*store, Arc::new(settings.keyring()?))?
            .register(&*store, |key| key.kind == kind)?;
        remark(
            "An intake key was made. Back the keyring up, and export it again to each role, assemblers first.",
        );
    }
    Ok(settings.keyring()?.intake_key()?.to_string())
}

/// A trail's topics. The canonical one needs as many partitions as a raw topic of the user's own has.
pub fn plans_of(settings: &Settings, trail: &Trail) -> Outcome<Vec<TopicPlan>> {
    let mut plans = trail.topics();
    if plans.iter().any(|plan| plan.is_foreign) {
        let (inspector, topic) =
            (settings.kafka()?.inspector()?, std::slice::from_ref(&trail.topic));
        let facts = sealtrail_kafka::describe_each(&inspector, topic)?.remove(0).map_err(|_| {
            Failure::Usage(format!(
                "trails.{}.topic names {}, which is not there or which this Kafka user may not describe; Sealtrail does not make it",
                trail.name, trail.topic
            ))
        })?;
        plans[0].partitions = facts.partitions;
    }
    Ok(plans)
}

/// Sets up the subject keys of an erasable trail, unless its records show that they have been lost.
pub fn prepare_subjects(keys: &ReadingKeys, trail: &str) -> Outcome {
    if let Some(damage) = sealtrail_custody::prepare_subjects(keys, trail)? {
        remark(&format!(
            "The legal holds of {trail} cannot be read: {}",
            ArchiveError::from(damage)
        ));
    }
    Ok(())
}

/// Without secret keys, a hold on a subject may have to put off the erasures of all. With them, it
/// is narrowed to its own.
fn narrow_notices(settings: &Settings, keys: &ReadingKeys, trail: &str) -> Outcome {
    if !keys.shelf(trail).notices()?.is_empty() {
        let copied = as_custodian(settings, trail, "", |custodian| Ok(custodian.copy_holds()?));
        if let Err(failure) = copied {
            remark(&format!("Some erasures by rule of {trail} may wait for longer: {failure}"));
        }
    }
    Ok(())
}
