//! Works out what stays trusted when signing keys are revoked.

use sealtrail_evidence::anchor::Round;
use sealtrail_evidence::attested;
use sealtrail_evidence::note::Trust;
use sealtrail_evidence::trust::Revocation;
use sealtrail_schemas::hash::Hash;
use sealtrail_storage::store::{Object, Store, StoreError};
use sealtrail_storage::{identity, parallel};

/// The folders of the signed objects that cannot be made again.
const SIGNED: [&str; 3] = [identity::FOLDER, "_trails", "_expired"];
const MOST_BYTES: u64 = 256 << 20;

/// The revocation of every key but the one that signed this round, which must be the last.
pub fn revocation(
    store: &dyn Store,
    trust: &Trust,
    round: &Round,
) -> Result<Revocation, StoreError> {
    let goes = |key: &&_| **key != round.signer && trust.revocation_of(**key).is_none();
    let mut revocation = Revocation {
        keys: trust.keys().iter().filter(goes).copied().collect(),
        successor: round.signer,
        at: round.statement.at,
        round: round.number(),
        heads: round.statement.heads.clone(),
        objects: Vec::new(),
    };
    let narrower = trust.clone().revoking([revocation.clone()]);
    let to_be_spared = |object: &Object| {
        let bytes = store.read(object, 0..object.size.min(MOST_BYTES))?;
        let opens = |trust| attested::open(&object.path, &bytes, trust).is_ok();
        Ok::<_, StoreError>((opens(trust) && !opens(&narrower)).then(|| Hash::of(&[&bytes])))
    };
    for folder in SIGNED {
        let listed = store.list(&format!("{folder}/"), "")?;
        revocation.objects.extend(parallel::map(&listed, 8, to_be_spared)?.into_iter().flatten());
    }
    Ok(revocation)
}
