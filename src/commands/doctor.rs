//! `sealtrail doctor`

use std::os::unix::fs::PermissionsExt;

use sealtrail_kafka::check_kafka;
use sealtrail_keys::{Keyring, Opener, Sealer, Shelf};
use sealtrail_reader::Archive;
use sealtrail_reader::output::printable;
use sealtrail_schemas::checkup::{Finding, Grade};
use sealtrail_storage::checkup::check_store;

use super::init::plans_of;
use crate::failure::{Failure, Outcome};
use crate::settings::Settings;
use crate::terminal::say;

pub fn run(settings: &Settings) -> Outcome {
    let checks: [&dyn Fn() -> Outcome<Vec<Finding>>; 9] = [
        &|| {
            settings
                .trails
                .values()
                .try_for_each(|trail| trail.policy(settings).map(drop))
                .map(|()| Vec::new())
        },
        &|| {
            if settings.has_kafka() {
                settings.kafka()?.check_clients().map_err(Failure::Usage)?;
                settings.threads()?;
                // The checks name a topic that is missing, among all the rest.
                let plans = |trail| plans_of(settings, trail).unwrap_or_else(|_| trail.topics());
                let topics: Vec<_> = settings.trails.values().map(plans).collect();
                Ok(check_kafka(settings.kafka()?, &topics)?)
            } else {
                Ok(Vec::new())
            }
        },
        &|| super::topics::check(settings),
        &|| Ok(check_store(&*settings.store()?, settings.lock()?)?),
        &|| check_keyring(settings),
        &|| check_master(&settings.keyring()?),
        &|| check_subject_keys(settings),
        &|| super::index::check(settings),
        &|| super::anchor::check(settings),
    ];
    let mut worst = Grade::Fine;
    for check in checks {
        let findings = check().unwrap_or_else(|failure| {
            let grade = if matches!(failure, Failure::Unreachable(_)) {
                Grade::Unknown
            } else {
                Grade::Failure
            };
            vec![Finding::new(grade, failure)]
        });
        for Finding { grade, text } in findings {
            worst = worst.max(grade);
            // A closed pipe must not hide a failure.
            let _ = say!(
                "{:8} {}",
                ["ok", "warning", "UNKNOWN", "FAILED"][grade as usize],
                printable(&text)
            );
        }
    }
    match worst {
        Grade::Failure => Err(Failure::Bad("some checks failed".into())),
        Grade::Unknown => Err(Failure::Unreachable("some checks could not be made".into())),
        Grade::Fine | Grade::Warning => Ok(()),
    }
}

/// The files must be private, and the keys must be those of this archive.
fn check_keyring(settings: &Settings) -> Outcome<Vec<Finding>> {
    let keyring = settings.keyring()?;
    let (archive, files) = (Archive::new(settings.store()?, keyring.trust()?), keyring.files());
    let secrets =
        files.iter().filter(|name| name.ends_with(".key")).map(|name| keyring.dir().join(name));
    let exposed = secrets
        .filter(|path| path.metadata().is_ok_and(|facts| facts.permissions().mode() & 0o007 != 0));
    let mut findings: Vec<_> = exposed
        .map(|path| {
            Finding::new(
                Grade::Failure,
                format!("anyone can read {}; run chmod 600 on it", path.display()),
            )
        })
        .collect();
    if files.iter().any(|name| name.starts_with("signing") && name.ends_with(".key")) {
        keyring.signer()?;
    }
    archive.recognise(&keyring)?;
    for trail in archive.trails()? {
        archive.chains(&trail)?.first().map(|&chain| archive.head(&trail, chain)).transpose()?;
    }
    findings
        .push(Finding::new(Grade::Fine, format!("the keys fit the archive: {}", files.join(", "))));
    Ok(findings)
}

/// A role that has a master key must be able to wrap with it. Only some may also unwrap.
fn check_master(keyring: &Keyring) -> Outcome<Vec<Finding>> {
    if keyring.require_master().is_err() {
        return Ok(Vec::new());
    }
    let sealer = Sealer::new(keyring, "doctor")?;
    let record = sealtrail_schemas::record::Record {
        key_ref: Some(sealer.key_ref(false)),
        ..Default::default()
    };
    Ok(vec![match Opener::new("doctor").open(keyring, None, &record) {
        Ok(_) => Finding::new(Grade::Fine, "the master key wraps and unwraps"),
        Err(error) => Finding::new(
            Grade::Warning,
            format!("the master key wraps, and a reader could not use it: {error}"),
        ),
    }])
}

fn check_subject_keys(settings: &Settings) -> Outcome<Vec<Finding>> {
    let mut findings = Vec::new();
    for trail in settings.trails.values() {
        let Some(vault) = trail.vault(settings)? else { continue };
        let (name, place) = (&trail.name, vault.location());
        let shelf = Shelf::new(vault.clone(), name);
        findings.push(match shelf.is_set_up()? {
            true if shelf.holds_copied()?.is_none() => Finding::new(Grade::Failure, format!("{place} has no copy of the legal holds of {name}, so its erasures by rule wait; run `sealtrail init`")),
            true => Finding::new(Grade::Fine, format!("the subject keys of {name} are in {place}, which keeps no versions")),
            false => Finding::new(Grade::Failure, format!("{place} has no subject keys of {name}; correct keys.subjects, restore them, or run `sealtrail init` for a new trail")),
        });
    }
    Ok(findings)
}
