//! Outside parties: those that the operator shows the anchors to, and what an auditor brings.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use jiff::{SignedDuration, Timestamp};
use sealtrail_anchor::Party;
use sealtrail_evidence::anchor::ORIGIN;
use sealtrail_evidence::note::Trust;
use sealtrail_evidence::policy::{Authority, Excused, Policy, Witness};
use sealtrail_evidence::timestamp::Roots;
use sealtrail_keys::Keyring;
use sealtrail_schemas::retention::Period;
use serde::Deserialize;

use super::{Settings, read_text, read_toml, usage};
use crate::failure::Outcome;

impl Settings {
    /// The witnesses and time authorities under `[anchor]`.
    pub fn parties(&self) -> Outcome<Vec<Party>> {
        let mut parties = Vec::new();
        for witness in &self.file.anchor.witnesses {
            let party = Party::witness(&witness.url, &witness.key);
            parties
                .push(party.or_else(|problem| usage(format!("[[anchor.witnesses]]: {problem}")))?);
        }
        for authority in &self.file.anchor.timestamps {
            let party = Party::authority(&authority.url);
            parties
                .push(party.or_else(|problem| usage(format!("[[anchor.timestamps]]: {problem}")))?);
        }
        Ok(parties)
    }
}

/// Reads a public key, a file of them, or a folder of a keyring's public files.
pub fn read_trust(key_or_path: &str) -> Outcome<Trust> {
    let path = Path::new(key_or_path);
    let text = match key_or_path.starts_with("sealtrail+") {
        true => key_or_path.to_owned(),
        false if path.is_dir() => return Ok(Keyring::load(path)?.trust()?),
        false => read_text(path)?,
    };
    let keys: Vec<_> = text.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    if keys.is_empty() {
        return usage("--public-key holds no public key; give the keyring's signing-1.pub");
    }
    Ok(Trust::new(keys))
}

/// A policy as it is written. `docs/evidence.md` describes each key.
#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
struct Written {
    origins: Vec<String>,
    quorum: Option<usize>,
    max_delay: Option<Period>,
    witnesses: Vec<Witness>,
    timestamps: Vec<WrittenAuthority>,
    excused: Vec<Span>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenAuthority {
    name: String,
    root: PathBuf,
}

/// Times may be written with or without quotes.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Span {
    from: Option<toml::Value>,
    to: toml::Value,
}

impl Span {
    fn read(&self) -> Option<Excused> {
        let time = |value: &toml::Value| match value {
            toml::Value::Datetime(time) => time.to_string().parse().ok(),
            other => other.as_str()?.parse().ok(),
        };
        let from = self.from.as_ref().map_or(Some(Timestamp::MIN), time)?;
        Some(Excused { from, to: time(&self.to)? }).filter(|span| span.from <= span.to)
    }
}

/// Reads an auditor's policy.
pub fn read_policy(path: &Path) -> Outcome<Policy> {
    let Written { origins, quorum, max_delay, witnesses, timestamps, excused } =
        read_toml(path, |text| toml::from_str(text))?;
    let quorum = quorum.unwrap_or(witnesses.len());
    let keys: BTreeSet<_> = witnesses.iter().map(|witness| witness.key.id()).collect();
    let excused = excused.iter().map(Span::read).collect::<Option<Vec<_>>>();
    let problems = [
        (
            quorum == 0 && timestamps.is_empty(),
            "it calls for nobody; add [[witnesses]] or [[timestamps]]",
        ),
        (quorum > witnesses.len(), "its quorum is more than its witnesses"),
        (keys.len() < witnesses.len(), "it has one witness twice"),
        (
            (origins.is_empty() && !witnesses.is_empty())
                || !origins.iter().all(|it| it.starts_with(ORIGIN)),
            "give `origins` the name that `sealtrail anchor` prints, or a witness's word on any other log would count",
        ),
        (
            excused.is_none(),
            "under [[excused]], write times like 2024-01-31T10:00:00Z, and `from` before `to`",
        ),
    ];
    if let Some((_, problem)) = problems.into_iter().find(|(has, _)| *has) {
        return usage(format!("{}: {problem}", path.display()));
    }
    let authority = |WrittenAuthority { name, root }| {
        let root = path.parent().unwrap_or(Path::new("")).join(root);
        let roots = Roots::from_pem(&read_text(&root)?);
        Ok(Authority {
            name,
            roots: roots.or_else(|it| usage(format!("{} is {it}", root.display())))?,
        })
    };
    let mut excused = excused.unwrap_or_default();
    excused.sort_by_key(|span| span.to);
    Ok(Policy {
        authorities: timestamps.into_iter().map(authority).collect::<Outcome<_>>()?,
        max_delay: max_delay.map_or(SignedDuration::from_hours(24), |period| period.length()),
        origins,
        witnesses,
        quorum,
        excused,
    })
}
