//! One trail's settings, with their defaults.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use jiff::SignedDuration;
use sealtrail_door::Entrance;
use sealtrail_evidence::summary::LockMode;
use sealtrail_kafka::TopicPlan;
use sealtrail_keys::Vault;
use sealtrail_profile::{AlarmRule, BUILT_IN, Profile};
use sealtrail_registry::Registry;
use sealtrail_schemas::names::{self, canonical_topic, raw_topic};
use sealtrail_schemas::retention::Period;
use sealtrail_storage::Policy;

use super::{Settings, file, read_text, usage};
use crate::failure::Outcome;

const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone)]
pub struct Trail {
    pub name: String,
    /// Its raw topic.
    pub topic: String,
    pub profile: Arc<Profile>,
    written: file::Trail,
}

/// For the access trail, and for any trail whose segments are not locked.
pub(super) fn default_retention() -> Option<Period> {
    "10y".parse().ok()
}

/// The text of a built-in profile, or of the file at this path.
pub fn profile_text(name: &str, base: &Path) -> Outcome<String> {
    match Profile::built_in(name) {
        Some(text) => Ok(text.to_owned()),
        None if base.join(name).exists() => read_text(&base.join(name)),
        None => {
            let known: Vec<_> = BUILT_IN.iter().map(|(name, _)| *name).collect();
            usage(format!("the profile `{name}` is neither a file nor one of {}", known.join(", ")))
        }
    }
}

pub fn load_profile(name: &str, base: &Path) -> Outcome<Profile> {
    Profile::parse(&profile_text(name, base)?).or_else(|error| usage(format!("{name}, {error}")))
}

/// Whether a trail may read this topic. A name with other characters could be taken for a pattern.
fn is_own_topic(topic: &str) -> bool {
    let ours = [canonical_topic, names::alarms_topic, names::hits_topic];
    let is_name = (1..250).contains(&topic.len())
        && topic.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    is_name && ours.iter().all(|of| !topic.starts_with(&of("")))
}

impl Trail {
    pub(super) fn new(name: &str, written: file::Trail, base: &Path) -> Outcome<Self> {
        if !names::is_trail_name(name) {
            return usage(format!("`{name}` cannot name a trail: {}", names::TRAIL_NAME_RULE));
        }
        let Some(profile) = &written.profile else {
            return usage(format!("[trails.{name}] needs a profile, such as profile = \"mule\""));
        };
        let profile = load_profile(profile, base)?
            .select(written.supported_events.clone(), written.excluded_events.clone())
            .with_envelopes(&written.envelopes);
        match (written.retention, profile.least_retention()) {
            (Some(given), Some(least)) if given.length() < least.length() => {
                return usage(format!(
                    "trails.{name}.retention is {given}, and its profile demands at least {least}"
                ));
            }
            _ if written.partitions.is_some_and(|count| !(1..=10_000).contains(&count)) => {
                return usage(format!("trails.{name}.partitions must be between 1 and 10000"));
            }
            _ if written.alarms.iter().any(|rule| rule.counts() != rule.within.is_some()) => {
                return usage(format!(
                    "in trails.{name}.alarms, a `threshold` above 1 and `within` go together"
                ));
            }
            _ if written.topic.as_deref().is_some_and(|topic| !is_own_topic(topic)) => {
                return usage(format!(
                    "trails.{name}.topic must be the name of one Kafka topic, and not one of Sealtrail's others"
                ));
            }
            _ => {}
        }
        let topic = written.topic.clone().unwrap_or_else(|| raw_topic(name));
        Ok(Self { name: name.to_owned(), topic, profile: Arc::new(profile), written })
    }

    /// A trail that the settings do not name.
    pub fn ad_hoc(name: &str, profile: &str, retention: Option<&str>) -> Outcome<Self> {
        let retention = retention.and_then(|period| period.parse().ok());
        Self::new(
            name,
            file::Trail { profile: Some(profile.to_owned()), retention, ..Default::default() },
            Path::new(""),
        )
    }

    /// Its retention, as the settings or its profile give it.
    pub(super) fn stated_retention(&self) -> Option<Period> {
        self.written.retention.or(self.profile.least_retention())
    }

    /// How its segments are cut and locked.
    pub fn policy(&self, settings: &Settings) -> Outcome<Arc<Policy>> {
        let (archive, lock) = (&settings.file.archive, settings.lock()?);
        let fallback = if lock == LockMode::None { default_retention() } else { None };
        let Some(period) = self.stated_retention().or(fallback) else {
            return usage(format!(
                "set retention under [trails.{}]; it has no default where segments are locked",
                self.name
            ));
        };
        let max_size = archive.max_size.map_or(128 << 20, |size| size.as_u64());
        if !(1 << 10..=1 << 30).contains(&max_size) {
            return usage("archive.max_size must be between 1KiB and 1GiB");
        }
        Ok(Arc::new(Policy {
            trail: self.name.clone(),
            lock,
            retention: self.profile.retention(period),
            max_age: archive.max_age.map_or(SignedDuration::from_mins(5), |age| age.length()),
            max_size: max_size as usize,
        }))
    }

    pub fn is_erasable(&self) -> bool {
        self.written.erasable.unwrap_or(self.profile.erasable())
    }

    /// The store of its subject keys, if it is erasable. One that keeps versions is refused.
    pub fn vault(&self, settings: &Settings) -> Outcome<Option<Arc<dyn Vault>>> {
        self.is_erasable().then(|| settings.erasing_vault()).transpose()
    }

    /// Whether our own senders seal its events.
    pub fn is_sealed(&self) -> bool {
        self.written.intake.is_some_and(|intake| intake != file::Intake::Plain)
    }

    /// What it takes from its raw topic.
    pub fn entrance(&self, settings: &Settings) -> Outcome<Entrance> {
        let registry = |url| match Registry::new(&settings.secret(url)?) {
            Some(registry) => Ok(Arc::new(registry)),
            None => {
                usage(format!("trails.{}.schema_registry is not an http or https URL", self.name))
            }
        };
        Ok(Entrance {
            is_sealed_only: self.written.intake == Some(file::Intake::SealedOnly),
            registry: self.written.schema_registry.as_ref().map(registry).transpose()?,
        })
    }

    /// What the assembler needs of it.
    pub fn for_assembler(&self, settings: &Settings) -> Outcome<sealtrail_assembler::Trail> {
        Ok(sealtrail_assembler::Trail {
            name: self.name.clone(),
            topic: self.topic.clone(),
            entrance: self.entrance(settings)?,
            profile: self.profile.clone(),
            window: self.written.duplicate_window.unwrap_or(100_000),
            vault: self.vault(settings)?,
            erase_delay: self
                .written
                .erase_delay
                .map_or(Duration::from_secs(60), |delay| delay.length().unsigned_abs()),
            alarms: self.written.alarms.clone(),
        })
    }

    /// What the archiver needs to know of its raw topic.
    pub fn source(&self) -> sealtrail_archiver::Source {
        let raw = self.topics().into_iter().find(|plan| plan.name == self.topic);
        let retention = raw.map(|plan| plan.retention).unwrap_or_default();
        sealtrail_archiver::Source { retention, copies: self.written.copied_topics.clone() }
    }

    /// The topic on which its thresholds are counted, if it has any.
    pub fn hits_topic(&self) -> Option<String> {
        self.written.alarms.iter().any(AlarmRule::counts).then(|| names::hits_topic(&self.name))
    }

    /// Its topics. The canonical one comes first, as it must never have fewer partitions than the raw.
    pub fn topics(&self) -> Vec<TopicPlan> {
        let plan = |name, partitions, retention: Option<Period>, days| TopicPlan {
            is_foreign: self.written.topic.as_ref() == Some(&name),
            name,
            partitions,
            retention: retention.map_or(days * DAY, |period| period.length().unsigned_abs()),
        };
        let (partitions, kept) =
            (self.written.partitions.unwrap_or(4), self.written.canonical_retention);
        let alarms = [names::alarms_topic(&self.name)].into_iter().chain(self.hits_topic());
        let events = [
            plan(canonical_topic(&self.name), partitions, kept, 7),
            plan(self.topic.clone(), partitions, self.written.raw_retention, 3),
        ];
        events.into_iter().chain(alarms.map(|name| plan(name, 1, kept, 7))).collect()
    }

    /// The same trail, erasable or not.
    pub(super) fn with_erasable(mut self, erasable: bool) -> Self {
        self.written.erasable = Some(erasable);
        self
    }
}
