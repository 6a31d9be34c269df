//! `sealtrail keys revoke`

use std::collections::BTreeSet;

use jiff::Timestamp;
use sealtrail_anchor::{Anchored, Occasion, revocation};
use sealtrail_evidence::anchor::Round;
use sealtrail_evidence::note::PublicKey;
use sealtrail_keys::KeyKind;
use sealtrail_reader::Archive;
use sealtrail_schemas::names::Chain;
use sealtrail_storage::chain::unless_unreadable;
use sealtrail_storage::store::Lock;
use sealtrail_storage::{ArchiveError, identity};
use serde_json::json;

use super::anchor::Anchoring;
use super::custody::confirm;
use super::keys::record;
use super::verify;
use crate::failure::{Failure, Outcome};
use crate::settings::Settings;
use crate::terminal::{remark, say};

pub fn run(settings: &Settings, reason: &str, despite_problems: bool, yes: bool) -> Outcome {
    let (parties, anchoring) = (settings.parties()?, Anchoring::open(settings)?);
    let (store, keys) = (&*anchoring.store, &anchoring.keys);
    let (trust, successor) = (keys.trust()?, keys.signer()?.public());
    identity::require_newest(store, keys, KeyKind::Signing)?;
    let goes = |key: &&PublicKey| **key != successor && trust.revocation_of(**key).is_none();
    let going: Vec<_> = trust.keys().iter().filter(goes).copied().collect();
    if going.is_empty() {
        // An earlier run may have ended before the archive was told.
        keys.publish_revocations(store, Lock::NONE)?;
        let problem = "no signing key but the newest is left to revoke; if that is the stolen one, run `sealtrail keys rotate --kind signing` first";
        return Err(Failure::Usage(problem.into()));
    }
    require_moved_on(settings, &settings.archive()?.0, successor)?;
    let plan = "Anchor the archive as it stands, and from then on trust nothing else that these keys sign:";
    confirm(
        &format!(
            "{plan}\n  {}",
            Vec::from_iter(going.iter().map(PublicKey::to_string)).join("\n  ")
        ),
        yes,
    )?;

    // First, so that whatever an honest writer has stored with them is there to be seen.
    going.iter().try_for_each(|key| keys.retire(store, *key))?;
    if !despite_problems {
        require_sound(settings)?;
    }
    record(settings, "keys-revoked", reason, json!({ "successor": successor }))?;
    let Anchored { round, doubts, .. } = anchoring.extend(settings, Occasion::Now)?;
    let round = round.filter(|round| round.signer == successor).ok_or_else(|| {
        Failure::Unreachable("the last round of the anchors is not this run's; try again".into())
    })?;
    doubts.iter().for_each(|doubt| remark(&doubt.to_string()));
    require_anchored(&settings.archive()?.0, &round, successor)?;
    keys.revoke(&revocation(store, &trust, &round)?)?;
    let revoked = Anchoring::open(settings)?;
    let lock = Lock { mode: round.statement.lock, until: round.statement.retain_until };
    revoked.keys.publish_revocations(store, lock)?;
    revoked.show(&parties, &round)?.iter().for_each(|failure| remark(&failure.to_string()));
    Ok(say!(
        "Revoked. Back the keyring up, export it again to every role and auditor, and run `sealtrail index`."
    )?)
}

/// Where a chain is damaged or forked, its end may not be the one that is anchored, and honest
/// segments would be disowned.
fn require_sound(settings: &Settings) -> Outcome {
    let (mut archive, _) = settings.archive()?;
    archive.index = None;
    let trails = BTreeSet::from_iter(archive.trails()?.into_iter().chain(archive.known_trails()?));
    let report = verify::check(settings, &archive, &Vec::from_iter(trails), Timestamp::now())?;
    if report.problems.is_empty() {
        return Ok(());
    }
    let _ = verify::print(&report);
    Err(Failure::Bad(
        "nothing was revoked, as the archive does not verify; put back, remove or acknowledge what is named, or pass --despite-problems".into(),
    ))
}

/// An archiver that has only an old key stops at the revocation.
fn require_moved_on(settings: &Settings, archive: &Archive, successor: PublicKey) -> Outcome {
    for trail in settings.trails.keys().filter(|_| settings.has_kafka()) {
        for chain in
            archive.chains(trail)?.into_iter().filter(|it| matches!(it, Chain::Partition(_)))
        {
            if archive.head(trail, chain)?.is_some_and(|head| head.summary.signer != successor) {
                return Err(Failure::Usage(format!(
                    "the last segment of {trail}/{chain} is signed by an older key; export the keys to every archiver, see that they run, and try again in a minute"
                )));
            }
        }
    }
    Ok(())
}

/// What an old key has signed past a round's heads would be lost to every reader.
fn require_anchored(archive: &Archive, round: &Round, successor: PublicKey) -> Outcome {
    for trail in archive.trails()? {
        for chain in archive.chains(&trail)? {
            let anchored = round.head(&trail, chain);
            let is_safe = match unless_unreadable(archive.head(&trail, chain))? {
                Ok(Some(head)) => head.summary.signer == successor || anchored == Some(head.link()),
                Err(ArchiveError::Store(_)) => anchored.is_some(),
                Ok(None) | Err(_) => true,
            };
            if !is_safe {
                return Err(Failure::Unreachable(format!(
                    "nothing was revoked, as the end of {trail}/{chain} is not anchored; stop whatever writes there with an old key, restore it if it is in cold storage, and try again"
                )));
            }
        }
    }
    Ok(())
}
