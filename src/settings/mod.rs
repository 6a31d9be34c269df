//! Loads and checks the settings, and opens what they name.

mod environment;
mod file;
mod trail;

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use sealtrail_archiver::store::{Folder, S3, S3Address, Store, StoreVault};
use sealtrail_import::Target;
use sealtrail_keys::{Keyring, Vault};
use sealtrail_producer::{Producer, ProducerBuilder};
use sealtrail_reader::http::settings::{Secret, Serve};
use sealtrail_reader::{Archive, ReadingKeys};
use sealtrail_schemas::retention::Period;
use sealtrail_schemas::summary::LockMode;
use sealtrail_service::Kafka;

use self::file::File;
pub use self::trail::{Trail, load_profile, profile_text};
use crate::failure::{Failure, Outcome};

/// Checked settings.
#[derive(Clone)]
pub struct Settings {
    file: File,
    /// The folder that relative paths start from.
    base: PathBuf,
    dir: PathBuf,
    /// The options that lead to these settings, to put in suggested commands.
    pub options: String,
    kafka: Option<Kafka>,
    pub trails: BTreeMap<String, Trail>,
}

fn usage<T>(message: impl Into<String>) -> Outcome<T> {
    Err(Failure::Usage(message.into()))
}

/// Reads a text file as an editor may have saved it.
pub fn read_text(path: &Path) -> Outcome<String> {
    let read = || {
        let mut text = String::new();
        sealtrail_import::decoded(Box::new(std::fs::File::open(path)?), None)?
            .take(64 << 20)
            .read_to_string(&mut text)?;
        Ok(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n"))
    };
    read().or_else(|error: std::io::Error| match error.kind() {
        std::io::ErrorKind::InvalidData => {
            usage(format!("{} is not UTF-8; save it as UTF-8", path.display()))
        }
        _ => usage(format!("cannot read {}: {error}", path.display())),
    })
}

/// Parses a settings file. An error gives the line's number and not its text, which may be a password.
fn parse(path: &Path) -> Outcome<toml::Table> {
    let text = read_text(path)?;
    toml::from_str::<File>(&text).and_then(|_| text.parse()).or_else(|error| {
        let line = text
            .bytes()
            .take(error.span().unwrap_or_default().start)
            .filter(|&byte| byte == b'\n')
            .count()
            + 1;
        usage(format!("{}, line {line}: {}", path.display(), error.message()))
    })
}

impl Settings {
    pub fn load(config: Option<&Path>, dir: &Path) -> Outcome<Self> {
        let mut table = config.map(parse).transpose()?.unwrap_or_default();
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        environment::apply(&mut table, variables).map_err(Failure::Usage)?;
        let mut settings = Self {
            file: table.try_into().map_err(|error| Failure::Usage(error.message().to_owned()))?,
            base: config.and_then(Path::parent).unwrap_or(Path::new("")).to_owned(),
            dir: dir.to_owned(),
            options: match config {
                Some(config) => format!(" --config {}", config.display()),
                None if dir == Path::new("./sealtrail-data") => String::new(),
                None => format!(" --dir {}", dir.display()),
            },
            kafka: None,
            trails: BTreeMap::new(),
        };
        if !settings.file.kafka.is_empty() {
            let mut properties = BTreeMap::new();
            settings.flatten("", &settings.file.kafka, &mut properties)?;
            settings.kafka =
                Some(Kafka::new(properties, settings.group()).map_err(Failure::Usage)?);
        }
        // The access trail is always there, and by default outlasts every other.
        let mut trails = settings.file.trails.clone();
        let longest =
            trails.values().filter_map(|trail| trail.retention).max_by_key(Period::length);
        let access = trails.entry(settings.access_trail()).or_default();
        access.profile.get_or_insert("access".into());
        access.partitions.get_or_insert(1);
        access.retention = access.retention.or(longest).or("10y".parse().ok());
        for (name, written) in trails {
            let trail = Trail::new(&name, written, &settings.base)?;
            settings.trails.insert(name, trail);
        }
        Ok(settings)
    }

    /// Kafka properties may be written with or without quotes, and as `{ file = "path" }`.
    fn flatten(
        &self,
        prefix: &str,
        table: &toml::Table,
        properties: &mut BTreeMap<String, String>,
    ) -> Outcome {
        for (key, value) in table {
            let name = format!("{prefix}{key}");
            match value {
                toml::Value::String(path) if key == "file" && !prefix.is_empty() => {
                    let secret = self.secret(&Secret::File { file: path.into() })?;
                    properties.entry(prefix.trim_end_matches('.').to_owned()).or_insert(secret);
                }
                toml::Value::Table(inner) => {
                    self.flatten(&format!("{name}."), inner, properties)?
                }
                toml::Value::String(text) => drop(properties.insert(name, text.clone())),
                other => drop(properties.insert(name, other.to_string())),
            }
        }
        Ok(())
    }

    fn group(&self) -> &str {
        self.file.services.group.as_deref().unwrap_or("sealtrail")
    }

    /// The name of the built-in trail of searches and reveals.
    pub fn access_trail(&self) -> String {
        format!("{}-access", self.group())
    }

    /// The text of a secret that may lie in a file.
    pub fn secret(&self, secret: &Secret) -> Outcome<String> {
        match secret {
            Secret::Text(text) => Ok(text.clone()),
            Secret::File { file } => {
                Ok(read_text(&self.base.join(file))?.trim_end_matches('\n').to_owned())
            }
        }
    }

    /// The `[serve]` section, with its secrets read and its defaults filled in.
    pub fn serve(&self) -> Outcome<Serve> {
        let mut serve = self.file.serve.clone();
        for credential in serve.tokens.iter_mut().chain(&mut serve.clients) {
            let secret = self.secret(&credential.secret)?;
            if secret.len() < 16 {
                return usage(format!(
                    "the secret of `{}` under [serve] must have at least 16 characters",
                    credential.name
                ));
            }
            credential.secret = Secret::Text(secret);
        }
        // A trail that the settings do not name is called after its profile.
        let of_profile = |profile: &str| {
            let named = self
                .trails
                .values()
                .filter(|trail| trail.profile.name() == profile)
                .map(|trail| trail.name.clone());
            named.chain((!self.trails.contains_key(profile)).then(|| profile.to_owned())).collect()
        };
        serve.zgw_trails.get_or_insert_with(|| of_profile("zgw"));
        serve.actuator_trails.get_or_insert_with(|| of_profile("bankid"));
        Ok(serve)
    }

    /// A producer for a trail, with the operator's Kafka properties.
    pub fn producer(&self, trail: &str) -> Outcome<ProducerBuilder> {
        let properties = self.kafka()?.properties().iter();
        Ok(properties.fold(Producer::builder("", trail), |builder, (name, value)| {
            builder.property(name, value)
        }))
    }

    /// Runs `write` with all that it takes to add to a trail without a broker.
    pub fn with_target<T>(
        &self,
        trail: &Trail,
        write: impl FnOnce(&Target<'_>) -> Outcome<T>,
    ) -> Outcome<T> {
        let (store, policy, vault) = (self.store()?, trail.policy(self)?, trail.vault(self)?);
        self.require_lock(&*store)?;
        write(&Target {
            store: &store,
            keyring: &self.keyring()?,
            vault: vault.as_ref(),
            policy: &policy,
            profile: &trail.profile,
        })
    }

    pub fn has_kafka(&self) -> bool {
        self.kafka.is_some()
    }

    pub fn kafka(&self) -> Outcome<&Kafka> {
        let problem = "this needs Kafka: pass --config with \"bootstrap.servers\" under [kafka]";
        self.kafka.as_ref().map_or_else(|| usage(problem), Ok)
    }

    fn is_s3(&self) -> bool {
        self.file.archive.url.as_deref().is_some_and(|url| url.starts_with("s3://"))
    }

    pub fn lock(&self) -> Outcome<LockMode> {
        match self.file.archive.lock {
            None if self.is_s3() => usage(
                "set archive.lock to \"compliance\", \"governance\" or \"none\"; it has no default on S3, \
                 because a compliance lock can never be undone",
            ),
            lock => Ok(lock.unwrap_or(LockMode::None)),
        }
    }

    /// Makes segments roll after a second, for someone who is watching.
    pub fn seal_soon(&mut self) {
        self.file.archive.max_age = "1s".parse().ok();
    }

    /// The bytes that an archiver's open segments may hold together.
    pub fn memory(&self) -> usize {
        self.file.archive.memory.map_or(192 << 20, |size| size.as_u64() as usize).max(1 << 20)
    }

    pub fn s3_address(&self, url: &str) -> S3Address {
        let variable = |names: &[&str]| names.iter().find_map(|name| std::env::var(name).ok());
        S3Address {
            url: url.to_owned(),
            endpoint: self
                .file
                .archive
                .endpoint
                .clone()
                .or_else(|| variable(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"])),
            region: self
                .file
                .archive
                .region
                .clone()
                .or_else(|| variable(&["AWS_REGION", "AWS_DEFAULT_REGION"])),
            credentials: None,
        }
    }

    fn store_at(
        &self,
        setting: &str,
        url: &str,
        folder: fn(&Path) -> Folder,
    ) -> Outcome<Arc<dyn Store>> {
        match url.split_once("://") {
            Some(("s3", _)) => match S3::new(&self.s3_address(url)) {
                Ok(store) => Ok(Arc::new(store)),
                Err(problem) => usage(format!("{setting}: {problem}")),
            },
            Some(("file", path)) => Ok(Arc::new(folder(&self.base.join(path)))),
            Some(_) => usage(format!("{setting} must be s3://bucket/prefix or a folder")),
            None => Ok(Arc::new(folder(&self.base.join(url)))),
        }
    }

    pub fn store(&self) -> Outcome<Arc<dyn Store>> {
        match &self.file.archive.url {
            Some(url) => self.store_at("archive.url", url, Folder::new),
            None => Ok(Arc::new(Folder::new(&self.dir.join("archive")))),
        }
    }

    /// Fails if segments are to be locked and this store cannot lock them.
    pub fn require_lock(&self, store: &dyn Store) -> Outcome {
        if self.lock()? == LockMode::None || store.abilities()?.locks {
            return Ok(());
        }
        usage(format!(
            "archive.lock is set, and {} cannot lock; use an S3 bucket made with Object Lock, or set lock = \"none\"",
            store.location()
        ))
    }

    /// A place under `--dir`.
    pub fn local(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    pub fn keys_dir(&self) -> PathBuf {
        self.file.keys.dir.as_ref().map_or_else(|| self.dir.join("keys"), |dir| self.base.join(dir))
    }

    pub fn keyring(&self) -> Outcome<Keyring> {
        Ok(Keyring::load(&self.keys_dir())?)
    }

    /// The keyring, made now if there is none and nothing in the archive can depend on one.
    pub fn keyring_or_new(&self, store: &dyn Store) -> Outcome<Keyring> {
        let keyring = self.keyring()?;
        if keyring.exists() {
            return Ok(keyring);
        }
        if !store.folders("")?.is_empty() {
            let (archive, keys) = (store.location(), keyring.dir().display());
            return usage(format!(
                "{archive} holds an archive, and its keys are not in {keys}; restore them, or correct keys.dir"
            ));
        }
        Ok(Keyring::create(keyring.dir())?)
    }

    /// Where subject keys are kept. By default that is beside the keyring and not in it, so that a
    /// backup of the keyring does not undo an erasure.
    pub fn subject_store(&self) -> Outcome<Arc<dyn Store>> {
        match &self.file.keys.subjects {
            Some(url) => self.store_at("keys.subjects", url, Folder::private),
            None => Ok(Arc::new(Folder::private(&self.keys_dir().with_file_name("subjects")))),
        }
    }

    pub fn vault(&self) -> Outcome<Arc<dyn Vault>> {
        Ok(Arc::new(StoreVault(self.subject_store()?)))
    }

    /// The archive and its keys, for reading.
    pub fn archive(&self) -> Outcome<(Archive, ReadingKeys)> {
        let (store, keyring) = (self.store()?, self.keyring()?);
        if !keyring.exists() && store.folders("")?.is_empty() {
            return usage(format!(
                "there is no archive at {}; pass --config or --dir, or try `sealtrail demo`",
                store.location()
            ));
        }
        Ok((
            Archive::new(store, keyring.trust()?),
            ReadingKeys { keyring: Arc::new(keyring), vault: self.vault()? },
        ))
    }

    /// A trail of the settings.
    pub fn trail(&self, name: &str) -> Outcome<&Trail> {
        let known = || self.trails.keys().map(String::as_str).collect::<Vec<_>>().join(", ");
        let problem = || {
            format!(
                "the settings have no [trails.{name}]; add it, or name one of theirs ({})",
                known()
            )
        };
        self.trails.get(name).map_or_else(|| usage(problem()), Ok)
    }

    /// The trails with these names, or all of them.
    pub fn selected(&self, names: &[String]) -> Outcome<Vec<&Trail>> {
        match names {
            [] if self.trails.len() == 1 => {
                usage("the settings name no trail; add a [trails.NAME] section")
            }
            [] => Ok(self.trails.values().collect()),
            names => names.iter().map(|name| self.trail(name)).collect(),
        }
    }
}
