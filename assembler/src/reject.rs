//! The record of a message that is rejected.

use sealtrail_keys::{Digest, KeyError};
use sealtrail_profile::json::Parser;
use sealtrail_profile::{Intake, Profile, Rejection};
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::limits;
use sealtrail_schemas::others::Others;
use sealtrail_schemas::raw::Raw;
use sealtrail_schemas::record::{Kind, Record, WHOLE};

use crate::assemble::{position_id, subjects_of};
use crate::erasable::share;
use crate::{Input, TrailKeys};

/// The subject of a rejected row in which none could be made out.
pub fn own_subject(id: &str) -> String {
    format!("\0{id}")
}

/// The digest that the message would have as an event, by which it is known once its profile accepts it.
fn digest_of(content: &[u8], keys: &TrailKeys) -> Digest {
    let mut parser = Parser::default();
    let event =
        (content.len() <= limits::EVENT_BYTES).then(|| parser.parse(content).ok()).flatten();
    keys.digest(event.map_or(content, |event| event.raw().as_bytes()))
}

/// Writes a rejected record. Nothing from the message shows, as no part of it can be trusted to
/// be what the profile takes it for.
pub(crate) fn reject(
    profile: &Profile,
    keys: &mut TrailKeys,
    input: &Input<'_>,
    rejection: &Rejection,
    out: &mut Vec<u8>,
) -> Result<(), KeyError> {
    let (mut id, mut sealed) = (String::new(), Vec::new());
    let id = position_id(input, &mut id);
    let length = input.message.len();
    let content = Raw::unframed(input.message);
    let digest = input.digest.or_else(|| input.is_streamed().then(|| digest_of(content, keys)));
    let oversized = content.len() > limits::EVENT_BYTES || length > limits::RECORD_BYTES;
    let whole =
        input.whole.or_else(|| oversized.then(|| (length as u64, Hash::of(&[input.message]))));

    let mut data = serde_json::json!({ "reason": rejection.reason });
    let mut kept = input.message;
    if let Some((length, hash)) = whole {
        data["length"] = length.into();
        data["sha256"] = hex::encode(hash.0).into();
        kept = &kept[..kept.len().min(limits::OVERSIZED_HEAD_BYTES)];
    }
    // Where no subject can be made out, the row is a subject of its own, so that it can still be erased.
    let mut data = data.to_string();
    let mut key = None;
    if let Some(store) = &mut keys.subjects {
        let mut subjects = subjects_of(profile, kept, &mut Intake::default());
        subjects.extend(subjects.is_empty().then(|| own_subject(id)));
        let first = store.for_sealing(&subjects[0], &input.arrival(None))?;
        let (joint, tokens) = share(store, first, &subjects[1..], &input.arrival(None))?;
        Others { subjects: tokens, ..Others::default() }.add_to(&mut data);
        key = Some(joint);
    }
    let key = key.as_ref();
    keys.sealer.record(key, id).seal(WHOLE, kept, &mut sealed);
    Record {
        id,
        kind: Kind::Rejected,
        time_stamp: input.now,
        recorded_at: input.now,
        correlation_id: id,
        event_type: Some(rejection.code),
        agent_id: "{}",
        action_data: &data,
        secure: vec![(WHOLE, &sealed)],
        subject: key.map(|key| key.token()),
        key_ref: Some(keys.sealer.key_ref(key.is_some())),
        profile: profile.reference(),
        origin: input.origin,
        position: input.position,
        digest: digest.as_ref().map(Digest::as_slice),
        ..Record::default()
    }
    .encode(out);
    Ok(())
}
