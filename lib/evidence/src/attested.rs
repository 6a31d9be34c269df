//! A small signed object that lies beside the trails: one line of JSON, then its content.

use sealtrail_schemas::hash::Hash;
use serde::{Deserialize, Serialize};

use crate::note::{Checkpoint, NoteError, Signer, Trust, Voucher};

#[derive(Serialize, Deserialize)]
struct FirstLine {
    checkpoint: String,
    vouchers: Vec<Voucher>,
}

/// No trail's name starts as these paths do, so this is never a chain's checkpoint.
fn statement(path: &str, content: &[u8]) -> Checkpoint {
    let origin = format!("sealtrail/{path}");
    Checkpoint { origin, size: content.len() as u64, root: Hash::of(&[content]) }
}

/// The object that states this content for this path.
pub fn sign(path: &str, content: &[u8], signer: &Signer) -> Vec<u8> {
    let checkpoint = statement(path, content).sign(signer);
    let line = serde_json::json!(FirstLine { checkpoint, vouchers: signer.vouchers().to_vec() });
    [line.to_string().as_bytes(), b"\n", content].concat()
}

/// The content, if a trusted key signed it for this path.
pub fn open<'a>(path: &str, object: &'a [u8], trust: &Trust) -> Result<&'a [u8], NoteError> {
    let end = memchr::memchr(b'\n', object).ok_or(NoteError::Malformed)?;
    let line: FirstLine =
        serde_json::from_slice(&object[..end]).map_err(|_| NoteError::Malformed)?;
    let content = &object[end + 1..];
    let (signed, signer) =
        Checkpoint::open_with_signer(&line.checkpoint, &trust.extended(&line.vouchers))?;
    if trust.revocation_of(signer).is_some_and(|it| !it.objects.contains(&Hash::of(&[object]))) {
        return Err(NoteError::Revoked);
    }
    (signed == statement(path, content)).then_some(content).ok_or(NoteError::BadSignature)
}
