//! Loads and checks the settings.

mod environment;
mod file;
mod login;
mod open;
mod outside;
mod trail;

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use sealtrail_kafka::Kafka;
use sealtrail_schemas::retention::Period;
use sealtrail_server::settings::Secret;

use self::file::File;
use self::trail::default_retention;
use crate::failure::{Failure, Outcome};

pub use self::outside::{read_policy, read_trust};
pub use self::trail::{Trail, load_profile, profile_text};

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

/// Parses a settings file.
fn parse(path: &Path) -> Outcome<toml::Table> {
    read_toml(path, |text| toml::from_str::<File>(text).and_then(|_| text.parse()))
}

/// An error gives the line's number and not its text, which may be a password.
fn read_toml<T>(path: &Path, parse: fn(&str) -> Result<T, toml::de::Error>) -> Outcome<T> {
    let text = read_text(path)?;
    parse(&text).or_else(|error| {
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
            if cfg!(feature = "vendored-openssl") {
                sealtrail_kafka::use_system_authorities(&mut properties);
            }
            let login = login::take_login(&mut properties).map_err(Failure::Usage)?;
            let kafka = Kafka::new(properties, settings.group()).map_err(Failure::Usage)?;
            settings.kafka = Some(kafka.with_login(login));
        }
        let (mut trails, access_name) = (settings.file.trails.clone(), settings.access_trail());
        let mut access = trails.remove(&access_name).unwrap_or_default();
        for (name, written) in trails {
            let trail = Trail::new(&name, written, &settings.base)?;
            settings.trails.insert(name, trail);
        }
        // The access trail is always there, and by default outlasts every other.
        let kept = |trail: &Trail| trail.stated_retention().or(default_retention());
        let longest = settings.trails.values().filter_map(kept).max_by_key(Period::length);
        access.profile.get_or_insert("access".into());
        access.partitions.get_or_insert(1);
        // It holds the values that were searched for.
        if settings.trails.values().any(Trail::is_sealed) {
            access.intake.get_or_insert(file::Intake::Sealed);
        }
        access.retention = access.retention.or(longest).or(default_retention());
        let access = Trail::new(&access_name, access, &settings.base)?;
        settings.trails.insert(access_name, access);
        let mut readers = BTreeMap::new();
        for Trail { name, topic, .. } in settings.trails.values() {
            if let Some(other) = readers.insert(topic, name) {
                return usage(format!(
                    "trails {other} and {name} both read {topic}; give each its own topic"
                ));
            }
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
