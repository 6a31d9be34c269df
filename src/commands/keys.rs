//! `sealtrail keys`

use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use sealtrail_anchor::PartyId;
use sealtrail_custody::Rotation;
use sealtrail_evidence::summary::LockMode;
use sealtrail_keys::{KeyFile, KeyKind, Keyring, Role};
use sealtrail_storage::identity::{self, OwnKeys};
use serde_json::{Value, json};

use super::custody::{as_custodian, some_reason};
use crate::failure::{Failure, Outcome};
use crate::settings::Settings;
use crate::terminal::{remark, say};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum KindChoice {
    Master,
    Signing,
    Mac,
    Pseudonym,
    Intake,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum RoleChoice {
    Assembler,
    Archiver,
    Reader,
    Auditor,
}

#[derive(clap::Subcommand)]
pub enum Args {
    /// Show the keyring's files and its public keys
    List,
    /// Add new keys. Running services take them up, and the old ones stay for what they sealed
    Rotate {
        /// Only this kind; may be repeated [default: all that the keyring has]
        #[arg(long, value_delimiter = ',')]
        kind: Vec<KindChoice>,
        /// Why. It is stored in clear
        #[arg(long, default_value = "routine")]
        reason: String,
    },
    /// After a theft and a rotation, trust the older signing keys only for what is anchored by now
    Revoke {
        /// Why. It is stored in clear
        #[arg(long, value_parser = some_reason)]
        reason: String,
        /// Go on although `verify` fails. The segments that it names may then count for nothing
        #[arg(long)]
        despite_problems: bool,
        /// Go ahead. Without it, only show what would happen
        #[arg(long)]
        yes: bool,
    },
    /// Write just the keys that one role needs to a folder, or print them as a Kubernetes Secret
    Export {
        /// Who gets them
        #[arg(long)]
        role: RoleChoice,
        /// A new folder, or that of an earlier export for this role
        #[arg(required_unless_present = "secret")]
        folder: Option<PathBuf>,
        /// Print a Secret of this name instead, to pipe to `kubectl apply --server-side -f -`
        #[arg(long, value_name = "NAME", conflicts_with = "folder")]
        secret: Option<String>,
        /// Why. It is stored in clear
        #[arg(long, default_value = "deployment")]
        reason: String,
    },
}

pub fn run(settings: &Settings, args: &Args) -> Outcome {
    let keyring = settings.keyring()?;
    let trust = keyring.trust()?;
    match args {
        Args::List => {
            say!("{}\npublic key {}", keyring.files().join("\n"), trust.keys()[0])?;
            Ok(keyring.intake_key().map_or(Ok(()), |key| say!("intake key {key}"))?)
        }
        Args::Rotate { kind, reason } => {
            let mut kinds: BTreeSet<_> =
                kind.iter().map(|&kind| KeyKind::ALL[kind as usize]).collect();
            let is_in_use = |it: &KeyKind| *it != KeyKind::Intake || keyring.intake_key().is_ok();
            kinds.extend(KeyKind::ALL.into_iter().filter(|it| kind.is_empty() && is_in_use(it)));
            if keyring.has_remote_master() && kinds.remove(&KeyKind::Master) {
                remark("The master key is in KMS: rotate it there, or name another in keys.kms.");
            }
            let (store, kinds) = (settings.store()?, Vec::from_iter(kinds));
            let has_witness =
                settings.parties()?.iter().any(|it| matches!(it.id, PartyId::Witness(_)));
            // Two copies of a keyring that each made the next key would be two keyrings.
            kinds.iter().try_for_each(|&kind| identity::require_newest(&*store, &keyring, kind))?;
            // On record first, as a key cannot be taken back once a service has used it.
            record(settings, Rotation::TYPE, reason, json!(Rotation::next(&keyring, &kinds)))?;
            let mut files = Vec::new();
            for kind in kinds {
                let number = keyring.rotate(kind)?;
                let rotated = OwnKeys::admit(&*store, Arc::new(settings.keyring()?))?;
                rotated.register(&*store, |key| (key.kind, key.number) == (kind, number))?;
                files.push(kind.file(number));
                if kind == KeyKind::Signing && has_witness {
                    let key = rotated.signer()?.public();
                    remark(&format!("Before you export it, tell each witness the new key: {key}"));
                }
            }
            Ok(say!(
                "Added {}. Back the keyring up, and export it again to each role that has its own copy.",
                files.join(", ")
            )?)
        }
        Args::Revoke { reason, despite_problems, yes } => {
            super::revoke::run(settings, reason, *despite_problems, *yes)
        }
        Args::Export { role, folder, secret, reason } => {
            if secret.is_some() && std::io::stdout().is_terminal() {
                let problem =
                    "this would show the keys; pipe it to `kubectl apply --server-side -f -`";
                return Err(Failure::Usage(problem.into()));
            }
            record(
                settings,
                "keys-exported",
                reason,
                json!({ "role": format!("{role:?}").to_lowercase() }),
            )?;
            let role =
                [Role::Assembler, Role::Archiver, Role::Reader, Role::Auditor][*role as usize];
            let Some(folder) = folder else {
                // A reader that has gone must not pass for one that took the keys.
                return say!(
                    "{}",
                    as_secret(secret.as_deref().unwrap_or_default(), &keyring.share(role))
                )
                .map_err(|error| {
                    Failure::Unreachable(format!("cannot write the Secret: {error}"))
                });
            };
            keyring.export(role, folder)?;
            Ok(say!("{}: {}", folder.display(), Keyring::load(folder)?.files().join(", "))?)
        }
    }
}

fn as_secret(name: &str, files: &[KeyFile]) -> Value {
    let encoded = |file: &KeyFile| (file.name.clone(), BASE64_STANDARD.encode(&*file.text).into());
    let data: serde_json::Map<_, _> = files.iter().map(encoded).collect();
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "type": "Opaque", "data": data})
}

/// Keys serve every trail, so each gets the row. A locked one needs its retention from the settings.
pub fn record(settings: &Settings, kind: &'static str, reason: &str, details: Value) -> Outcome {
    let mut trails: BTreeSet<_> = settings.trails.keys().cloned().collect();
    if settings.lock()? == LockMode::None {
        trails.extend(settings.reading_keys()?.archive.trails()?);
    }
    trails.iter().try_for_each(|trail| {
        as_custodian(settings, trail, reason, |custodian| Ok(custodian.record(kind, &details)?))
    })
}
