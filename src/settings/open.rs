//! Opens what the settings name: stores, keys, secrets and clients.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;
use sealtrail_custody::Topics;
use sealtrail_evidence::note::Trust;
use sealtrail_evidence::summary::LockMode;
use sealtrail_import::Target;
use sealtrail_ingest::Caller;
use sealtrail_kafka::Kafka;
use sealtrail_keys::{Keyring, Kms, RemoteMaster, Vault};
use sealtrail_producer::{Producer, ProducerBuilder};
use sealtrail_profile::Profile;
use sealtrail_reader::{Archive, ReadingKeys};
use sealtrail_schemas::names::is_trail_name;
use sealtrail_server::settings::{Secret, Serve};
use sealtrail_service::alarms::Webhook;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::checkup::honours_conditions;
use sealtrail_storage::identity::{self, OwnKeys};
use sealtrail_storage::store::{Folder, S3, S3Address, Store, StoreVault};

use super::file::Writer;
use super::{Settings, Trail, read_text, usage};
use crate::failure::{Failure, Outcome};

const MOST_THREADS: usize = 64;

impl Settings {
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
        let of_profile = |profile: &str| -> Vec<String> {
            let named = self
                .trails
                .values()
                .filter(|trail| trail.profile.name() == profile)
                .map(|trail| trail.name.clone());
            named.chain((!self.trails.contains_key(profile)).then(|| profile.to_owned())).collect()
        };
        serve.zgw_trails.get_or_insert_with(|| of_profile("zgw"));
        serve.actuator_trails.get_or_insert_with(|| ["bankid", "spring"].map(of_profile).concat());
        Ok(serve)
    }

    /// The address of `ingest`, and its callers with their secrets read.
    pub fn ingest(&self) -> Outcome<(Option<SocketAddr>, Vec<Caller>)> {
        let mut callers = Vec::new();
        for Writer { name, secret, write, rate } in &self.file.ingest.tokens {
            let secret = self.secret(secret)?;
            if secret.len() < 16 {
                return usage(format!(
                    "the secret of `{name}` under [ingest] must have at least 16 characters"
                ));
            }
            let mut trails = Vec::new();
            for name in write {
                // Only the server and the command line say who looked at what.
                let every = self.trails.keys().filter(|it| **it != self.access_trail());
                match name.as_str() {
                    "*" => trails.extend(every.cloned()),
                    name => trails.push(self.trail(name)?.name.clone()),
                }
            }
            callers.push(Caller { name: name.clone(), secret, trails, rate: *rate });
        }
        Ok((self.file.ingest.listen, callers))
    }

    /// A producer for a trail, with the operator's Kafka properties.
    pub fn producer(&self, trail: &Trail) -> Outcome<ProducerBuilder> {
        let (kafka, mut builder) =
            (self.kafka()?, Producer::builder("", &trail.name).topic(&trail.topic));
        if trail.is_sealed() {
            builder =
                builder.intake_key(&Keyring::load(&self.keys_dir())?.intake_key()?.to_string());
        }
        if trail.profile.erases_by_rule() {
            builder =
                builder.by_subject(sealtrail_producer::Profile::from_toml(trail.profile.text())?);
        }
        if let Some(login) = kafka.login().cloned() {
            builder = builder.tokens(move || login.token());
        }
        Ok(kafka.properties().iter().fold(builder, |it, (name, value)| it.property(name, value)))
    }

    /// Fails if these trails would be sealed to another archive's key, which nobody here could open. A
    /// sender needs no right to the archive, so this holds only where it is given one.
    pub fn require_own_intake_key(&self, trails: &[&Trail]) -> Outcome {
        let can_look = !self.is_s3() || std::env::var_os("AWS_ACCESS_KEY_ID").is_some();
        if can_look && trails.iter().any(|trail| trail.is_sealed()) {
            let (store, keyring) = (self.store()?, Keyring::load(&self.keys_dir())?);
            if let Err(foreign @ ArchiveError::Keys(_)) = identity::recognise(&*store, &keyring) {
                return Err(foreign.into());
            }
        }
        Ok(())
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
            keyring: &OwnKeys::admit(&*store, Arc::new(self.keyring()?))?,
            vault: vault.as_ref(),
            policy: &policy,
            profile: &trail.profile,
            clock: &Timestamp::now,
        })
    }

    pub fn topics<'a>(&'a self, trail: &'a Trail, keys: &'a ReadingKeys) -> Option<Topics<'a>> {
        self.kafka().ok().map(|kafka| Topics { kafka, raw: &trail.topic, keys })
    }

    pub fn has_kafka(&self) -> bool {
        self.kafka.is_some()
    }

    pub fn kafka(&self) -> Outcome<&Kafka> {
        let problem = "this needs Kafka: pass --config with \"bootstrap.servers\" under [kafka]";
        self.kafka.as_ref().map_or_else(|| usage(problem), Ok)
    }

    pub fn is_s3(&self) -> bool {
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
        self.file.archive.memory.map_or(128 << 20, |size| size.as_u64() as usize).max(1 << 20)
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

    /// Where the index lies. An archive in S3 has none unless the settings name a place.
    pub fn index_store(&self) -> Outcome<Option<Arc<dyn Store>>> {
        let archive = match &self.file.archive.url {
            Some(url) if self.is_s3() => url.trim_end_matches('/').to_owned(),
            _ => self.store()?.url(),
        };
        let store = match &self.file.index.url {
            Some(url) => self.store_at("index.url", url, Folder::new)?,
            None if self.is_s3() => return Ok(None),
            None => Arc::new(Folder::new(&Path::new(&archive).with_file_name("index"))),
        };
        let [index, archive] = [store.url(), archive].map(|url| url + "/");
        match index.starts_with(&archive) || archive.starts_with(&index) {
            true if self.file.index.url.is_none() => Ok(None),
            true => usage(
                "index.url and archive.url must not lie within each other, or SQL engines would count rows twice",
            ),
            false => Ok(Some(store)),
        }
    }

    /// The same for one who cannot do without.
    pub fn required_index(&self) -> Outcome<Arc<dyn Store>> {
        let problem = "set index.url to a place outside the archive, such as s3://audit-index/prod: a bucket with no locks and no versioning";
        self.index_store()?.map_or_else(|| usage(problem), Ok)
    }

    /// The archive and its index, as far as these keys vouch for them.
    pub fn archive_under(&self, trust: Trust) -> Outcome<Archive> {
        Ok(Archive::new(self.store()?, trust).with_index(self.index_store()?))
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

    /// Fails if the archive's server would let one segment overwrite another. A folder never does.
    pub fn require_conditions(&self, store: &dyn Store) -> Outcome {
        if !self.is_s3() || honours_conditions(store)? {
            return Ok(());
        }
        usage(format!(
            "{} ignores If-None-Match, so two writers could overwrite each other under its locks; use a server with conditional writes",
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
        let connect = |key: &String| {
            let endpoint = self
                .file
                .keys
                .kms_endpoint
                .clone()
                .or_else(|| std::env::var("AWS_ENDPOINT_URL_KMS").ok());
            let kms = Kms::new(key, self.s3_address("").region.as_deref(), endpoint.as_deref());
            kms.map(|kms| Arc::new(kms) as Arc<dyn RemoteMaster>)
                .or_else(|problem| usage(format!("keys.kms_endpoint: {problem}")))
        };
        Ok(Keyring::load(&self.keys_dir())?
            .with_remote_master(self.file.keys.kms.as_ref().map(connect).transpose()?))
    }

    /// The keyring, made now if there is none and nothing in the archive can depend on one.
    pub fn keyring_or_new(&self, store: &dyn Store) -> Outcome<Keyring> {
        let keyring = self.keyring()?;
        if keyring.exists() {
            return Ok(keyring);
        }
        let is_ours = |name: &String| is_trail_name(name) || name == identity::FOLDER;
        if store.folders("")?.iter().any(is_ours) {
            let (archive, keys) = (store.location(), keyring.dir().display());
            return usage(format!(
                "{archive} holds an archive, and its keys are not in {keys}; restore them, or correct keys.dir"
            ));
        }
        Keyring::create(keyring.dir())?;
        self.keyring()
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

    /// The store of subject keys for one who erases. One that keeps versions is refused.
    pub fn erasing_vault(&self) -> Outcome<Arc<dyn Vault>> {
        let store = self.subject_store()?;
        if store.abilities()?.versions {
            return usage(format!(
                "{} keeps versions, so it would keep an erased key; set keys.subjects to a bucket that never had versioning",
                store.location()
            ));
        }
        Ok(Arc::new(StoreVault(store)))
    }

    /// The archive and the keyring, whether they belong together or not.
    pub fn archive(&self) -> Outcome<(Archive, Keyring)> {
        let (store, keyring) = (self.store()?, self.keyring()?);
        if !keyring.exists() && store.folders("")?.is_empty() {
            return usage(format!(
                "there is no archive at {}; pass --config or --dir, or try `sealtrail demo`",
                store.location()
            ));
        }
        Ok((Archive::new(store, keyring.trust()?).with_index(self.index_store()?), keyring))
    }

    /// The archive and its own keys, for reading.
    pub fn reading_keys(&self) -> Outcome<ReadingKeys> {
        let keys = self.unchecked_keys()?;
        keys.archive.recognise(&keys.keyring)?;
        Ok(keys)
    }

    /// The same without asking the archive. It trusts nothing that these keys have not signed.
    pub fn unchecked_keys(&self) -> Outcome<ReadingKeys> {
        let (archive, keyring) = self.archive()?;
        let erasable = self.trails.values().filter(|trail| trail.is_erasable());
        let profiles = self.trails.values().map(|it| (it.name.clone(), it.profile.clone()));
        // Few reads need a registry, so a reader may lack its secret.
        let entrance = |trail: &Trail| {
            (trail.name.clone(), trail.entrance(self).map_err(|failure| failure.to_string()))
        };
        Ok(ReadingKeys {
            archive: Arc::new(archive),
            keyring: Arc::new(keyring),
            vault: self.vault()?,
            erasable: erasable.map(|trail| trail.name.clone()).collect(),
            profiles: profiles.collect(),
            entrances: self.trails.values().map(entrance).collect(),
            access_trail: self.access_trail(),
            needs_reason: self.file.reveal.require_reason,
        })
    }

    /// The trails that an archiver is meant to serve. The access trail can do without one.
    pub fn streamed(&self) -> Vec<String> {
        let is_streamed = |name: &&String| self.has_kafka() && **name != self.access_trail();
        self.trails.keys().filter(is_streamed).cloned().collect()
    }

    /// How many members of its group one assembler or archiver runs.
    pub fn threads(&self) -> Outcome<usize> {
        match self.file.services.threads.unwrap_or(1) {
            2.. if self.kafka()?.properties().contains_key("group.instance.id") => usage(
                "threads would fence each other under one \"group.instance.id\"; remove that, or services.threads",
            ),
            threads @ 1..=MOST_THREADS => Ok(threads),
            _ => usage(format!("services.threads must be from 1 to {MOST_THREADS}")),
        }
    }

    /// Where a service answers probes and scrapes, if anywhere.
    pub fn status_address(&self) -> Option<std::net::SocketAddr> {
        self.file.services.listen
    }

    /// The webhook for alarms, if there is one.
    pub fn webhook(&self) -> Outcome<Option<Webhook>> {
        match (&self.file.alarms.webhook, &self.file.alarms.secret) {
            (Some(url), Some(secret)) => {
                Webhook::new(url, &self.secret(secret)?).map(Some).map_err(Failure::Usage)
            }
            (None, None) => Ok(None),
            _ => usage("alarms.webhook and alarms.secret go together"),
        }
    }

    /// A trail of the settings, or else one that an import has made, as far as that can be told.
    pub fn trail_as_stored(&self, name: &str, keys: &ReadingKeys) -> Outcome<Trail> {
        if let Some(trail) = self.trails.get(name) {
            return Ok(trail.clone());
        }
        let profile = if Profile::built_in(name).is_some() { name } else { "mule" };
        Ok(Trail::ad_hoc(name, profile, None)?.with_erasable(keys.shelf(name).is_set_up()?))
    }
}
