//! The settings as they are written. `docs/settings.md` describes each.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bytesize::ByteSize;
use sealtrail_evidence::cosignature::WitnessKey;
use sealtrail_evidence::summary::LockMode;
use sealtrail_profile::{AlarmRule, Field, Pattern};
use sealtrail_schemas::canonical::TopicId;
use sealtrail_schemas::retention::Period;
use sealtrail_server::settings::{Secret, Serve};
use serde::Deserialize;

#[derive(Deserialize, Default, Clone)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    pub kafka: toml::Table,
    pub alarms: Alarms,
    pub anchor: Anchor,
    pub archive: Archive,
    pub index: Index,
    pub ingest: Ingest,
    pub keys: Keys,
    pub reveal: Reveal,
    pub serve: Serve,
    pub services: Services,
    pub trails: BTreeMap<String, Trail>,
}

#[derive(Deserialize, Default, Clone)]
#[serde(default, deny_unknown_fields)]
pub struct Reveal {
    pub require_reason: bool,
}

#[derive(Deserialize, Default, Clone)]
#[serde(default, deny_unknown_fields)]
pub struct Anchor {
    pub witnesses: Vec<Witness>,
    pub timestamps: Vec<Authority>,
}

#[derive(Deserialize, Clone)]
#[serde(deny_unknown_fields)]
pub struct Witness {
    pub url: String,
    pub key: WitnessKey,
}

#[derive(Deserialize, Clone)]
#[serde(deny_unknown_fields)]
pub struct Authority {
    pub url: String,
}

#[derive(Deserialize, Default, Clone)]
#[serde(default, deny_unknown_fields)]
pub struct Archive {
    pub url: Option<String>,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub lock: Option<LockMode>,
    pub max_age: Option<Period>,
    pub max_size: Option<ByteSize>,
    pub memory: Option<ByteSize>,
}

#[derive(Deserialize, Default, Clone)]
#[serde(default, deny_unknown_fields)]
pub struct Index {
    pub url: Option<String>,
}

#[derive(Deserialize, Default, Clone)]
#[serde(default, deny_unknown_fields)]
pub struct Keys {
    pub dir: Option<PathBuf>,
    pub subjects: Option<String>,
    pub kms: Option<String>,
    pub kms_endpoint: Option<String>,
}

#[derive(Deserialize, Default, Clone)]
#[serde(default, deny_unknown_fields)]
pub struct Trail {
    pub profile: Option<String>,
    pub retention: Option<Period>,
    pub topic: Option<String>,
    pub intake: Option<Intake>,
    pub schema_registry: Option<Secret>,
    pub partitions: Option<u32>,
    pub erasable: Option<bool>,
    pub erase_delay: Option<Period>,
    pub alarms: Vec<AlarmRule>,
    pub duplicate_window: Option<u32>,
    #[serde(alias = "supported-events")]
    pub supported_events: Vec<Pattern>,
    pub excluded_events: Vec<Pattern>,
    pub envelopes: Vec<Field>,
    pub raw_retention: Option<Period>,
    pub canonical_retention: Option<Period>,
    pub copied_topics: BTreeMap<TopicId, bool>,
}

#[derive(Deserialize, Clone, Copy, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Intake {
    Plain,
    Sealed,
    SealedOnly,
}

#[derive(Deserialize, Default, Clone)]
#[serde(default, deny_unknown_fields)]
pub struct Ingest {
    pub listen: Option<std::net::SocketAddr>,
    pub tokens: Vec<Writer>,
}

#[derive(Deserialize, Clone)]
#[serde(deny_unknown_fields)]
pub struct Writer {
    pub name: String,
    pub secret: Secret,
    #[serde(default)]
    pub write: Vec<String>,
    pub rate: Option<std::num::NonZeroU32>,
}

#[derive(Deserialize, Default, Clone)]
#[serde(default, deny_unknown_fields)]
pub struct Services {
    pub group: Option<String>,
    pub listen: Option<std::net::SocketAddr>,
    pub threads: Option<usize>,
}

#[derive(Deserialize, Default, Clone)]
#[serde(default, deny_unknown_fields)]
pub struct Alarms {
    pub webhook: Option<String>,
    pub secret: Option<Secret>,
}
