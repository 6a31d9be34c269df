//! Which keys are an archive's own.
//!
//! A new archive begins with a signed fingerprint of each key under `_keys/`, and each rotation
//! and revocation adds to them. An archive from before those belongs to the key that signed its oldest chain.

use std::ops::Deref;
use std::sync::Arc;

use sealtrail_evidence::attested;
use sealtrail_evidence::note::{PublicKey, Trust};
use sealtrail_evidence::summary::Seal;
use sealtrail_evidence::trust::Revocation;
use sealtrail_keys::{Fingerprint, KeyError, KeyKind, Keyring};
use sealtrail_schemas::names::{self, Chain, SegmentKey};

use crate::store::{Lock, Object, Store, StoreError};
use crate::{ArchiveError, chain, parallel};

/// Where the fingerprints lie.
pub const FOLDER: &str = "_keys";
const REVOCATION: &str = "_keys/revocation-";
const RETIRED: &str = "_keys/retired-";
const MOST_BYTES: u64 = 64 << 20;

/// A keyring that is shown to belong to an archive. Nothing is written without one.
#[derive(Clone)]
pub struct OwnKeys(Arc<Keyring>);

impl Deref for OwnKeys {
    type Target = Arc<Keyring>;

    fn deref(&self) -> &Arc<Keyring> {
        &self.0
    }
}

/// What an archive shows about a keyring that it does not refuse.
#[derive(PartialEq, Eq)]
enum Standing {
    /// It has a fingerprint that the keyring has signed.
    Registered,
    /// The keyring signed its oldest chain.
    Founder,
    /// It holds nothing yet.
    Vacant,
    /// It holds segments, and none that says whose it is can be read.
    Unclear,
}

fn path(kind: KeyKind, number: u16) -> String {
    format!("{FOLDER}/{}-{number}", kind.name())
}

fn foreign(store: &dyn Store, keyring: &Keyring, problem: &str) -> ArchiveError {
    let (keys, archive) = (keyring.dir().display(), store.location());
    KeyError::Foreign(format!("the keys in {keys} do not fit the archive {archive}: {problem}"))
        .into()
}

/// The fingerprint in an object, unless the keyring has not signed it.
fn read(
    store: &dyn Store,
    keyring: &Keyring,
    object: &Object,
) -> Result<Option<Vec<u8>>, ArchiveError> {
    let bytes = store.read(object, 0..object.size.min(MOST_BYTES))?;
    Ok(attested::open(&object.path, &bytes, &keyring.trust()?).ok().map(<[u8]>::to_vec))
}

fn revocation_in(
    store: &dyn Store,
    trust: &Trust,
    object: &Object,
) -> Result<Option<Revocation>, ArchiveError> {
    let bytes = store.read(object, 0..object.size.min(MOST_BYTES))?;
    let content = attested::open(&object.path, &bytes, trust).ok();
    Ok(content.and_then(|content| serde_json::from_slice(content).ok()))
}

/// Some keys, less what the archive's own revocations take away.
pub fn with_revocations(store: &dyn Store, trust: Trust) -> Result<Trust, ArchiveError> {
    let listed = store.list(REVOCATION, "")?;
    let found = parallel::map(&listed, store.width(), |it| revocation_in(store, &trust, it))?;
    Ok(trust.revoking(found.into_iter().flatten()))
}

/// Whether a successor has said that a key is to sign no more.
fn is_retired(store: &dyn Store, key: PublicKey) -> Result<bool, StoreError> {
    for object in store.list(&format!("{RETIRED}{}-", hex::encode(key.id())), "")? {
        let bytes = store.read(&object, 0..object.size.min(MOST_BYTES))?;
        let said = attested::open(&object.path, &bytes, &Trust::new(vec![key]));
        if said == Ok(key.to_string().as_bytes()) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Fails if a key is being revoked. A writer may have read its keyring before that began.
pub(crate) fn require_in_use(store: &dyn Store, key: PublicKey) -> Result<(), StoreError> {
    match is_retired(store, key)? {
        true => Err(StoreError::Failed(format!(
            "the signing key {key} is revoked, so what it signs now counts for nothing; export the keyring again, and repeat the work"
        ))),
        false => Ok(()),
    }
}

fn standing(store: &dyn Store, keyring: &Keyring) -> Result<Standing, ArchiveError> {
    let (listed, mut registered) = (store.list(&format!("{FOLDER}/"), "")?, false);
    for object in listed.iter().filter(|object| object.path.starts_with(REVOCATION)) {
        let is_known =
            keyring.revocations().any(|(it, _)| object.path == format!("{REVOCATION}{it}"));
        if !is_known && revocation_in(store, &keyring.trust()?, object)?.is_some() {
            let problem = format!(
                "{} revokes signing keys, and is not there; export or copy the keyring again",
                object.path
            );
            return Err(foreign(store, keyring, &problem));
        }
    }
    // Two keyrings that differ anywhere differ in a first key or in a newest one.
    let telling = |key: &Fingerprint| [1, keyring.newest_number(key.kind)].contains(&key.number);
    let ours: Vec<_> = keyring.fingerprints().filter(telling).collect();
    let stored = |key: &Fingerprint| {
        let object = listed.iter().find(|object| object.path == path(key.kind, key.number));
        object.map_or(Ok(None), |object| read(store, keyring, object))
    };
    for (theirs, Fingerprint { kind, number, text }) in
        parallel::map(&ours, store.width(), stored)?.into_iter().zip(ours)
    {
        match theirs {
            Some(theirs) if theirs != text.as_bytes() => {
                let problem = format!(
                    "it was written with another {}; restore the keyring from its backup",
                    kind.file(number)
                );
                return Err(foreign(store, keyring, &problem));
            }
            theirs => registered |= theirs.is_some(),
        }
    }
    if registered {
        return Ok(Standing::Registered);
    }
    let (founder, has_segments) = oldest_chain(store)?;
    match founder {
        Some(seal) if seal.is_trusted(&keyring.trust()?) => Ok(Standing::Founder),
        None if listed.is_empty() && has_segments => Ok(Standing::Unclear),
        None if listed.is_empty() => Ok(Standing::Vacant),
        _ => Err(foreign(
            store,
            keyring,
            "it is signed by a key that is not trusted; correct keys.dir or archive.url",
        )),
    }
}

/// The earliest seal among a few of each trail, and whether anything has a segment's name.
fn oldest_chain(store: &dyn Store) -> Result<(Option<Seal>, bool), ArchiveError> {
    let (mut seals, mut has_segments) = (Vec::new(), false);
    for trail in store.folders("")?.iter().filter(|name| names::is_trail_name(name)) {
        let days = store.folders(&format!("{trail}/"))?;
        let before = seals.len();
        // Later days speak only for a trail whose opening segments are lost.
        for day in days.iter().filter(|day| day.starts_with("date=")) {
            let mut objects = store.list(&format!("{trail}/{day}/"), "")?;
            let chain_of =
                |object: &Object| Some(SegmentKey::from_path(trail, &object.path)?.chain);
            objects.retain(|object| chain_of(object).is_some());
            objects.dedup_by_key(|object| {
                chain_of(object).filter(|chain| !matches!(chain, Chain::Partition(_)))
            });
            has_segments |= !objects.is_empty();
            for object in &objects {
                seals.extend(Seal::by_anyone(&chain::read_tail(store, object)?).ok());
            }
            if seals.len() > before {
                break;
            }
        }
    }
    Ok((seals.into_iter().min_by_key(|seal| seal.summary.sealed_at), has_segments))
}

/// Fails if the archive shows that the keyring is another's. It writes nothing.
pub fn recognise(store: &dyn Store, keyring: &Keyring) -> Result<(), ArchiveError> {
    standing(store, keyring).map(drop)
}

/// Fails if the archive knows a newer key of this kind than the keyring has.
pub fn require_newest(
    store: &dyn Store,
    keyring: &Keyring,
    kind: KeyKind,
) -> Result<(), ArchiveError> {
    let next = keyring.newest_number(kind).saturating_add(1);
    match store.find(&path(kind, next))? {
        Some(object) if read(store, keyring, &object)?.is_some() => {
            let problem = format!(
                "it has been given {}, which is not there; export or copy the keyring again",
                kind.file(next)
            );
            Err(foreign(store, keyring, &problem))
        }
        _ => Ok(()),
    }
}

impl OwnKeys {
    /// Shows that a keyring with a signing key is the archive's. An empty archive becomes its own.
    pub fn admit(store: &dyn Store, keyring: Arc<Keyring>) -> Result<Self, ArchiveError> {
        keyring.signer()?;
        let keys = Self(keyring);
        match standing(store, &keys)? {
            Standing::Registered => {}
            // Its segments show nothing about the other kinds of key.
            Standing::Founder => keys.register(store, |key| key.kind == KeyKind::Signing)?,
            Standing::Vacant => {
                // Of two keyrings that race, one gets the first fingerprint.
                keys.register(store, |key| (key.kind, key.number) == (KeyKind::Signing, 1))?;
                recognise(store, &keys)?;
                keys.register(store, |_| true)?;
            }
            Standing::Unclear => {
                let problem = "none of its segments can be read, so whose it is cannot be told; run `sealtrail verify`";
                return Err(foreign(store, &keys, problem));
            }
        }
        Ok(keys)
    }

    /// Tells every writer that still has an earlier signing key to stop.
    pub fn retire(&self, store: &dyn Store, key: PublicKey) -> Result<(), ArchiveError> {
        if !is_retired(store, key)? {
            // Nobody can have put junk there first.
            let path = format!(
                "{RETIRED}{}-{}",
                hex::encode(key.id()),
                &sealtrail_keys::random_token()?[..16]
            );
            store.add(
                &path,
                attested::sign(&path, key.to_string().as_bytes(), &self.signer()?).into(),
                Lock::NONE,
            )?;
        }
        Ok(())
    }

    /// Stores the keyring's revocations. It fails if something else lies in the place of one.
    pub fn publish_revocations(&self, store: &dyn Store, lock: Lock) -> Result<(), ArchiveError> {
        let (signer, trust) = (self.signer()?, self.trust()?);
        for (number, revocation) in self.revocations() {
            let (path, text) = (format!("{REVOCATION}{number}"), serde_json::json!(revocation));
            store.add(
                &path,
                attested::sign(&path, text.to_string().as_bytes(), &signer).into(),
                lock,
            )?;
            let stored = store.find(&path)?.map(|it| revocation_in(store, &trust, &it));
            if stored.transpose()?.flatten().as_ref() != Some(revocation) {
                return Err(KeyError::Foreign(format!(
                    "the keys are revoked, but junk lies at {path}, so only those who are given the keyring's public files know it; give them to every role and auditor"
                )).into());
            }
        }
        Ok(())
    }

    /// Stores the fingerprints of some keys. One that is there already stays as it is.
    pub fn register(
        &self,
        store: &dyn Store,
        wanted: impl Fn(&Fingerprint) -> bool,
    ) -> Result<(), ArchiveError> {
        let signer = self.signer()?;
        for Fingerprint { kind, number, text } in self.fingerprints().filter(wanted) {
            let path = path(kind, number);
            store.add(&path, attested::sign(&path, text.as_bytes(), &signer).into(), Lock::NONE)?;
        }
        Ok(())
    }
}
