//! A profile, for checking events before they are sent.

use std::sync::Arc;

use sealtrail_profile as profile;
use sealtrail_profile::json::Parser;
use sealtrail_profile::{NoKeys, Reading, Rejection};

use crate::{Error, Event};

/// A compiled profile. It is cheap to clone.
#[derive(Clone)]
pub struct Profile(pub(crate) Arc<profile::Profile>);

impl Profile {
    /// One of the profiles that `sealtrail profile list` names.
    pub fn built_in(name: &str) -> Result<Self, Error> {
        let text = profile::Profile::built_in(name);
        Self::from_toml(
            text.ok_or_else(|| Error::Settings(format!("there is no built-in profile `{name}`")))?,
        )
    }

    /// A profile of your own.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        let compiled = profile::Profile::parse(text)
            .map_err(|error| Error::Settings(format!("profile, {error}")))?;
        Ok(Self(Arc::new(compiled)))
    }

    /// Fails if the assembler would reject this event.
    pub fn check(&self, event: &Event) -> Result<(), Error> {
        Ok(self.read(event).map(drop)?)
    }

    pub(crate) fn read(&self, event: &Event) -> Result<Reading, Rejection> {
        let mut reading = Reading::default();
        self.0.read(Parser::default().parse(event.json().as_bytes())?, &NoKeys, &mut reading)?;
        Ok(reading)
    }
}

impl std::fmt::Debug for Profile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.0.reference())
    }
}
