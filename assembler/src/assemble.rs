//! One message to one record.

use std::fmt::Write;

use sealtrail_keys::{Arrival, Digest, KeyError};
use sealtrail_profile::{
    Accepted, AlarmRule, Column, Intake, NoKeys, Profile, Pseudonyms, Reading, Rejection,
};
use sealtrail_schemas::counts::Counts;
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::limits;
use sealtrail_schemas::pieces::Pieces;
use sealtrail_schemas::raw::{Raw, trace_id};
use sealtrail_schemas::record::{ENVELOPES, Kind, Record};

use crate::erasable::Erasable;
use crate::reject::reject;
use crate::{TrailKeys, Window};

/// A raw message, and where and when it was met.
#[derive(Clone, Copy, Default)]
pub struct Input<'a> {
    /// Avro or JSON, or anything else.
    pub message: &'a [u8],
    /// The length and hash of the whole, if `message` is only the start of something oversized.
    pub whole: Option<(u64, Hash)>,
    /// Why it is to be rejected unread.
    pub refusal: Option<&'a Rejection>,
    /// Its `traceparent` header.
    pub traceparent: Option<&'a str>,
    /// The partition or file that it came from.
    pub origin: &'a str,
    /// Its place there.
    pub position: i64,
    /// Its digest, if the record must hold one whether or not the event has an id.
    pub digest: Option<Digest>,
    /// The rejected record that it repeats.
    pub replay_of: Option<&'a str>,
    /// The alarm rules to try on it.
    pub alarms: &'a [AlarmRule],
    /// The time, in UTC microseconds.
    pub now: i64,
    /// If it came through Kafka, how many microseconds an erasure that it asks for waits for earlier
    /// events. Any other waits until its import ends.
    pub erase_delay: Option<i64>,
    /// The largest record that its topic takes, if one has been refused.
    pub cap: Option<usize>,
}

impl<'a> Input<'a> {
    /// Whether it came through Kafka. Its record then has a digest, by which a copy is known.
    pub(crate) fn is_streamed(&self) -> bool {
        self.erase_delay.is_some()
    }

    /// Where and when it was met, with the time that its event states.
    pub fn arrival(&self, time: Option<i64>) -> Arrival<'a> {
        let Self { origin, position, now, .. } = *self;
        Arrival { origin, position, streamed: self.is_streamed(), time, now }
    }
}

/// What became of a message.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Outcome {
    /// It is an event record.
    Archived,
    /// It is a rejected record.
    Rejected(Rejection),
    /// A selection left it out.
    Filtered,
    /// The window holds its id and content.
    Duplicate,
}

impl Outcome {
    /// Adds one to its count.
    pub fn count(&self, counts: &mut Counts) {
        *match self {
            Self::Archived => &mut counts.archived,
            Self::Rejected(_) => &mut counts.rejected,
            Self::Filtered => &mut counts.filtered,
            Self::Duplicate => &mut counts.duplicate,
        } += 1;
    }
}

/// The buffers that messages are assembled in, one after another.
#[derive(Default)]
pub struct Assembler {
    intake: Intake,
    reading: Reading,
    made_id: String,
    sealed: Pieces,
    matched: Vec<usize>,
    last_digest: Option<Digest>,
}

/// Reads a message as its profile says. `None` means that it is filtered.
pub fn read<'a>(
    profile: &Profile,
    message: &'a [u8],
    pseudonyms: &dyn Pseudonyms,
    intake: &'a mut Intake,
    reading: &mut Reading,
) -> Result<Option<(Raw<'a>, Accepted<'a>)>, Rejection> {
    let raw = Raw::decode(message)
        .map_err(|error| Rejection::new("malformed", format!("this is {error}")))?;
    if raw.fields.len() > limits::EVENT_BYTES {
        return Err(Rejection::too_large());
    }
    if raw.id.is_some_and(|id| id.len() > limits::COLUMN_BYTES) {
        return Err(Rejection::long_id());
    }
    Ok(intake.read(profile, raw.fields, pseudonyms, reading)?.map(|accepted| (raw, accepted)))
}

/// The plain subjects of any message that has some, even if its profile would reject it.
pub(crate) fn subjects_of(profile: &Profile, message: &[u8], intake: &mut Intake) -> Vec<String> {
    Raw::decode(message).map_or(Vec::new(), |raw| intake.subjects(profile, raw.fields))
}

/// Judges a message without keys, leaving what the profile made of it in `reading`.
pub fn check(profile: &Profile, message: &[u8], reading: &mut Reading) -> Outcome {
    match read(profile, message, &NoKeys, &mut Intake::default(), reading) {
        Ok(Some(_)) => Outcome::Archived,
        Ok(None) => Outcome::Filtered,
        Err(rejection) => Outcome::Rejected(rejection),
    }
}

impl Assembler {
    /// Which alarm rules the last message matched.
    pub fn matched(&self) -> &[usize] {
        &self.matched
    }

    /// Whether the profile found an id in the event that was last archived.
    pub fn had_own_id(&self) -> bool {
        self.reading.column(Column::Id).is_some()
    }

    /// The digest of the event that was last archived, if it got one.
    pub fn digest(&self) -> Option<Digest> {
        self.last_digest
    }

    /// Decides a message's fate. If that is a record, its Avro body is appended to `out`.
    /// Only the subject keys can fail, and the window is not to be trusted after that.
    pub fn assemble(
        &mut self,
        profile: &Profile,
        keys: &mut TrailKeys,
        window: &mut Window,
        input: &Input<'_>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, KeyError> {
        let start = out.len();
        let outcome = self.judge(profile, keys, window, input, out)?;
        let fits = |out: &[u8]| input.cap.is_none_or(|cap| out.len() - start <= cap);
        if fits(out) {
            return Ok(outcome);
        }
        self.matched.clear();
        let reason =
            "its record is too large for the canonical topic; raise max.message.bytes there";
        let rejection = Rejection::new("too-large", reason);
        // Sealed in one piece it is often small enough, and can then be replayed.
        for whole in [input.whole, Some((input.message.len() as u64, Hash::of(&[input.message])))] {
            out.truncate(start);
            reject(profile, keys, &Input { whole, ..*input }, &rejection, out)?;
            if fits(out) {
                break;
            }
        }
        Ok(Outcome::Rejected(rejection))
    }

    #[inline]
    fn judge(
        &mut self,
        profile: &Profile,
        keys: &mut TrailKeys,
        window: &mut Window,
        input: &Input<'_>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, KeyError> {
        let Self { intake, reading, made_id, sealed, matched, last_digest } = self;
        matched.clear();
        let verdict = match (input.refusal, input.whole) {
            (Some(refusal), _) => Err(refusal.clone()),
            (_, Some(_)) => Err(Rejection::too_large()),
            _ => read(profile, input.message, &keys.pseudonyms, intake, reading),
        };
        let (raw, Accepted { event, envelopes, is_wrapped }) = match verdict {
            Ok(Some(accepted)) => accepted,
            Ok(None) => return Ok(Outcome::Filtered),
            Err(rejection) => {
                reject(profile, keys, input, &rejection, out)?;
                return Ok(Outcome::Rejected(rejection));
            }
        };

        let own_id = reading.column(Column::Id).or(raw.id);
        // A shipper that sends an event again writes a new envelope, so that is no part of the digest.
        let needs_digest = own_id.is_some() || input.digest.is_some() || input.is_streamed();
        let digest = (input.digest.filter(|_| !is_wrapped))
            .or_else(|| needs_digest.then(|| keys.digest(event.raw().as_bytes())));
        *last_digest = digest;
        if own_id.zip(digest).is_some_and(|(id, digest)| !window.insert(id, digest)) {
            return Ok(Outcome::Duplicate);
        }
        matched
            .extend((0..input.alarms.len()).filter(|&rule| input.alarms[rule].when.holds(event)));

        let id = own_id.unwrap_or_else(|| position_id(input, made_id));
        let in_event = || event.get("traceparent")?.raw().strip_prefix('"')?.strip_suffix('"');
        let traced = || raw.traceparent.or(input.traceparent).or_else(in_event).and_then(trace_id);
        let record = Record {
            id,
            correlation_id: reading.column(Column::CorrelationId).or_else(traced).unwrap_or(id),
            digest: digest.as_ref().map(Digest::as_slice),
            ..clear_part(profile, reading, input)
        };
        let subjects = keys.subjects.as_ref().map(|_| profile.plain_values(Column::Subject, event));
        match subjects.filter(|subjects| !subjects.is_empty()) {
            Some(subjects) => {
                let erasable = Erasable { profile, event, subjects, envelopes, reading, input };
                erasable.encode(record, keys, out)?;
            }
            None => {
                let secrets = || reading.parts.secrets().chain(envelopes.map(|it| (ENVELOPES, it)));
                seal_fields(record, secrets, keys, sealed, out);
            }
        }
        Ok(Outcome::Archived)
    }
}

/// What an event's record takes from its profile and from its place, apart from its ids.
#[inline]
fn clear_part<'a>(profile: &'a Profile, reading: &'a Reading, input: &Input<'a>) -> Record<'a> {
    Record {
        kind: Kind::Event,
        time_stamp: reading.time_stamp.unwrap_or(input.now),
        recorded_at: input.now,
        event_type: reading.column(Column::Type),
        action: reading.column(Column::Action),
        outcome: reading.column(Column::Outcome),
        source: reading.column(Column::Source),
        resource: reading.column(Column::Resource),
        actor: reading.column(Column::Actor),
        subject: reading.column(Column::Subject),
        agent_id: &reading.parts.agent_id,
        action_data: &reading.parts.action_data,
        envelope: reading.parts.envelope(),
        profile: profile.reference(),
        origin: input.origin,
        position: input.position,
        replay_of: input.replay_of,
        ..Record::default()
    }
}

/// Appends the record, with each of the paths and values of `secrets` sealed by itself.
fn seal_fields<'a, I: Iterator<Item = (&'a str, &'a str)>>(
    record: Record<'_>,
    secrets: impl Fn() -> I,
    keys: &mut TrailKeys,
    sealed: &mut Pieces,
    out: &mut Vec<u8>,
) {
    sealed.clear();
    if secrets().next().is_some() {
        keys.sealer.record(None, record.id).seal_all(&secrets, sealed);
    }
    let secure: Vec<_> = secrets().map(|(path, _)| path).zip(sealed.iter()).collect();
    let key_ref = (!secure.is_empty()).then(|| keys.sealer.key_ref(false));
    Record { secure, key_ref, ..record }.encode(out);
}

pub(crate) fn position_id<'a>(input: &Input<'_>, buffer: &'a mut String) -> &'a str {
    buffer.clear();
    buffer.push_str(input.origin);
    let _ = write!(buffer, "-{}", input.position);
    buffer
}
