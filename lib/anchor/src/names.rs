//! Where rounds and answers lie. The names sort newest first, a thousand rounds to a folder.

use sealtrail_schemas::hash::Hash;

pub(crate) const FOLDER: &str = "_anchors/";
pub(crate) const LAST: u64 = 9_999_999_999;
pub(crate) const ROUNDS_A_FOLDER: u64 = 1000;

/// An outside party, as the names of its answers show it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PartyId {
    /// A witness, by its key id.
    Witness([u8; 4]),
    /// A time authority, by the start of its URL's hash.
    Authority([u8; 4]),
}

impl PartyId {
    pub(crate) fn of_authority(url: &str) -> Self {
        let Hash([a, b, c, d, ..]) = Hash::of(&[url.as_bytes()]);
        Self::Authority([a, b, c, d])
    }
}

/// What the paths of a round and its answers start with.
pub(crate) fn stem(number: u64) -> String {
    let digits = LAST.saturating_sub(number);
    format!("{FOLDER}{:07}/{:03}", digits / ROUNDS_A_FOLDER, digits % ROUNDS_A_FOLDER)
}

/// The folder that a round lies in.
pub(crate) fn folder(number: u64) -> String {
    format!("{FOLDER}{:07}/", LAST.saturating_sub(number) / ROUNDS_A_FOLDER)
}

/// The path of a round, or of a party's answer to it.
pub(crate) fn path(number: u64, party: Option<PartyId>) -> String {
    let stem = stem(number);
    match party {
        None => format!("{stem}.round"),
        Some(PartyId::Witness(id)) => format!("{stem}.{}.cosig", hex::encode(id)),
        Some(PartyId::Authority(id)) => format!("{stem}.{}.tsr", hex::encode(id)),
    }
}

/// The reverse of [`path`].
pub(crate) fn parse(text: &str) -> Option<(u64, Option<PartyId>)> {
    let (digits, ending) = text.strip_prefix(FOLDER)?.split_once('.')?;
    let number = LAST.checked_sub(digits.replacen('/', "", 1).parse().ok()?)?;
    let id = |id| hex::decode(id).ok()?.try_into().ok();
    let party = match ending.split_once('.') {
        Some((party, "cosig")) => Some(PartyId::Witness(id(party)?)),
        Some((party, _)) => Some(PartyId::Authority(id(party)?)),
        None => None,
    };
    (path(number, party) == text).then_some((number, party))
}
