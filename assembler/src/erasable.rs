//! The record of an event that has subjects, on an erasable trail. Any field might lead back to a
//! subject, so all of them go under the subjects' keys.

use sealtrail_keys::{Arrival, KeyError, SubjectKey, Subjects};
use sealtrail_profile::json::Value;
use sealtrail_profile::{Column, Profile, Pseudonyms, Reading};
use sealtrail_schemas::others::Others;
use sealtrail_schemas::pieces::Pieces;
use sealtrail_schemas::record::{ENVELOPES, ERASES, Record, WHOLE};

use crate::{Input, TrailKeys};

pub(crate) struct Erasable<'a> {
    pub profile: &'a Profile,
    pub event: Value<'a>,
    /// In plain, and at least one.
    pub subjects: Vec<String>,
    pub envelopes: Option<&'a str>,
    pub reading: &'a Reading,
    pub input: &'a Input<'a>,
}

/// The key of a row that has further subjects, and the tokens of those.
pub(crate) fn share(
    store: &mut Subjects,
    first: SubjectKey,
    further: &[String],
    arrival: &Arrival<'_>,
) -> Result<(SubjectKey, Vec<String>), KeyError> {
    if further.is_empty() {
        return Ok((first, Vec::new()));
    }
    let further = further.iter().map(|subject| store.for_sealing(subject, arrival));
    let keys: Vec<_> = [Ok(first)].into_iter().chain(further).collect::<Result<_, _>>()?;
    store.mark_shared(&keys)?;
    Ok((keys[0].joined(&keys[1..]), keys[1..].iter().map(|key| key.token().to_owned()).collect()))
}

impl Erasable<'_> {
    /// Appends what is left in clear of `record`, with the rest sealed.
    pub fn encode(
        self,
        record: Record<'_>,
        keys: &mut TrailKeys,
        out: &mut Vec<u8>,
    ) -> Result<(), KeyError> {
        let Self { profile, event, subjects, input, .. } = &self;
        let store =
            keys.subjects.as_mut().expect("only an erasable trail's subjects are asked for");
        let arrival = input.arrival(self.reading.time_stamp);
        let erases =
            profile.erases(*event) && !store.shelf().has_had_its_turn(record.id, &arrival)?;
        let first = if erases {
            let until = input.erase_delay.map_or(i64::MAX, |delay| input.now.saturating_add(delay));
            let identity = keys.digester.digest(event.canonical().as_bytes());
            store.request_erasure(&subjects[0], identity, &arrival, until)?
        } else {
            store.for_sealing(&subjects[0], &arrival)?
        };
        let (key, tokens) = share(store, first, &subjects[1..], &arrival)?;

        let (mut sealed, whole) = (Pieces::default(), self.reading.parts.restored());
        let secrets =
            || [(WHOLE, &*whole)].into_iter().chain(self.envelopes.map(|it| (ENVELOPES, it)));
        keys.sealer.record(Some(&key), record.id).seal_all(secrets, &mut sealed);
        let mut actors = self.actors(&record, key.token(), &tokens, &keys.pseudonyms);
        let further = actors.split_off(actors.len().min(1));
        let mut action_data = if erases { ERASES } else { "{}" }.to_owned();
        Others { actors: further, subjects: tokens, links: self.reading.others.links.clone() }
            .add_to(&mut action_data);
        Record {
            resource: None,
            actor: actors.first().map(String::as_str),
            subject: Some(key.token()),
            agent_id: "{}",
            action_data: &action_data,
            envelope: None,
            secure: secrets().map(|(path, _)| path).zip(sealed.iter()).collect(),
            key_ref: Some(keys.sealer.key_ref(true)),
            ..record
        }
        .encode(out);
        Ok(())
    }

    /// The actors, that of the column first. One who is also a subject shows only as that token.
    fn actors(
        &self,
        record: &Record<'_>,
        first: &str,
        further: &[String],
        pseudonyms: &dyn Pseudonyms,
    ) -> Vec<String> {
        let plain = self.profile.plain_values(Column::Actor, self.event);
        let token = |actor: &String| {
            let tokens = [first].into_iter().chain(further.iter().map(String::as_str));
            self.subjects
                .iter()
                .zip(tokens)
                .find(|(subject, _)| *subject == actor)
                .map(|(_, it)| it.to_owned())
        };
        if !plain.iter().any(|actor| self.subjects.contains(actor)) {
            return record
                .actor
                .map(str::to_owned)
                .into_iter()
                .chain(self.reading.others.actors.clone())
                .collect();
        }
        let pseudonym = |actor: &String| {
            let mut pseudonym = String::new();
            pseudonyms.write(actor, &mut pseudonym);
            pseudonym
        };
        plain.iter().map(|actor| token(actor).unwrap_or_else(|| pseudonym(actor))).collect()
    }
}
