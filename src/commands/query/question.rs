//! Which rows a command is about.

use sealtrail_profile::Column;
use sealtrail_reader::query::{Condition, Filter, Resolved};
use sealtrail_reader::{Archive, ReadingKeys};
use sealtrail_schemas::record::Kind;

use crate::commands::{end_moment, moment};
use crate::failure::{Failure, Outcome};
use crate::settings::Settings;

#[derive(Clone, Copy, clap::ValueEnum)]
enum KindChoice {
    Event,
    Rejected,
    System,
    All,
}

/// The options that say which rows are meant.
#[derive(clap::Args)]
pub struct Question {
    /// The trail; several are merged into one timeline [default: all but the access trail]
    #[arg(long, value_delimiter = ',')]
    trail: Vec<String>,
    /// From this date or time (UTC unless it says otherwise), or this long ago, like 24h
    #[arg(long, value_parser = moment, value_name = "TIME")]
    from: Option<i64>,
    /// Up to the end of this date, or up to just before this time
    #[arg(long, value_parser = end_moment, value_name = "TIME")]
    to: Option<i64>,
    /// The event's id
    #[arg(long)]
    id: Vec<String>,
    /// The id that ties events together
    #[arg(long, value_name = "ID")]
    correlation_id: Vec<String>,
    /// Who acted: the plain value or its pseudonym
    #[arg(long)]
    actor: Vec<String>,
    /// Whom or what it was done to: the plain value or its pseudonym
    #[arg(long)]
    subject: Vec<String>,
    /// The event's type
    #[arg(long = "type", value_name = "TYPE")]
    event_type: Vec<String>,
    /// What was done
    #[arg(long)]
    action: Vec<String>,
    /// The event's outcome
    #[arg(long)]
    outcome: Vec<String>,
    /// The system that reported it
    #[arg(long)]
    source: Vec<String>,
    /// The object that it concerns
    #[arg(long)]
    resource: Vec<String>,
    /// A column, or a field by its path in the event; * and ? are wildcards. With --reveal, a sealed field too
    #[arg(long = "where", value_name = "PATH=PATTERN")]
    conditions: Vec<Condition>,
    /// Also the events that share a match's correlation id, at any time
    #[arg(long)]
    related: bool,
    /// Which rows to show
    #[arg(long, default_value = "event")]
    kind: KindChoice,
}

impl Question {
    pub fn filter(&self) -> Filter {
        let columns = [
            (Column::Id, &self.id),
            (Column::CorrelationId, &self.correlation_id),
            (Column::Actor, &self.actor),
            (Column::Subject, &self.subject),
            (Column::Type, &self.event_type),
            (Column::Action, &self.action),
            (Column::Outcome, &self.outcome),
            (Column::Source, &self.source),
            (Column::Resource, &self.resource),
        ];
        let values = columns
            .into_iter()
            .flat_map(|(column, values)| values.iter().map(move |value| (column, value.clone())));
        let kinds = Kind::ALL.get(self.kind as usize).copied().into_iter().collect();
        let (from, to, related, values) = (self.from, self.to, self.related, values.collect());
        Filter { kinds, from, to, values, related, conditions: self.conditions.clone() }
    }

    pub fn trails(&self, keys: &ReadingKeys) -> Outcome<Vec<String>> {
        trails_named(&self.trail, keys)
    }
}

/// No name, or `*`, stands for every trail but the access trail.
pub fn trails_named(named: &[String], keys: &ReadingKeys) -> Outcome<Vec<String>> {
    let mut trails = named.to_vec();
    trails.retain(|trail| trail != "*");
    if trails.is_empty() || trails.len() < named.len() {
        let others =
            keys.trails()?.into_iter().filter(|it| *it != keys.access_trail && !named.contains(it));
        trails.extend(others);
    }
    match trails.is_empty() {
        true => Err(Failure::Usage(format!("{} has no trails yet", keys.archive.store.location()))),
        false => Ok(trails),
    }
}

/// Fails on a trail that is neither in the settings nor in the archive, as that is a typing error.
pub fn require_known(settings: &Settings, archive: &Archive, trail: &str) -> Outcome {
    if settings.trails.contains_key(trail) {
        return Ok(());
    }
    let known = archive.trails()?;
    let is_it = |name: &String| name == trail;
    match known.iter().any(is_it) || archive.known_trails()?.iter().any(is_it) {
        true => Ok(()),
        false => Err(Failure::Usage(format!(
            "the archive has no trail `{trail}`; it has: {}",
            known.join(", ")
        ))),
    }
}

/// A filter, made exact for each of these trails.
pub fn resolve(
    settings: &Settings,
    keys: &ReadingKeys,
    trails: &[String],
    filter: &Filter,
) -> Outcome<Resolved> {
    trails.iter().try_for_each(|trail| require_known(settings, &keys.archive, trail))?;
    Ok(filter.resolve(trails, keys)?)
}
