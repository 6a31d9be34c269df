//! What a package holds, as it is written.

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use sealtrail_evidence::note::Voucher;
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::{Malformed, as_text};
use serde::{Deserialize, Serialize};

pub(super) const FORMAT: &str = "sealtrail evidence v1";

/// Bytes, written as base64.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(super) struct Blob(pub Vec<u8>);

impl std::fmt::Display for Blob {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&BASE64_STANDARD.encode(&self.0))
    }
}

impl std::str::FromStr for Blob {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        BASE64_STANDARD.decode(text).map(Self).map_err(|_| Malformed("base64"))
    }
}

as_text!(Blob);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Manifest {
    pub format: String,
    pub records: u64,
    pub made_at: Timestamp,
    pub search: Searched,
    /// How many parts of the archive the search could not read.
    pub unread: usize,
}

/// A search without its values, which may name people.
#[derive(Serialize, Deserialize)]
pub(super) struct Searched {
    pub trails: Vec<String>,
    pub columns: Vec<String>,
    pub from: Option<String>,
    pub to: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Line {
    Segment(SegmentLine),
    Record(RecordLine),
}

#[derive(Serialize, Deserialize)]
pub(super) struct SegmentLine {
    pub checkpoint: String,
    pub vouchers: Vec<Voucher>,
    pub leaf: Option<String>,
    pub anchors: Vec<AnchorProof>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct AnchorProof {
    pub checkpoint: String,
    pub vouchers: Vec<Voucher>,
    pub index: u64,
    pub path: Vec<Hash>,
    pub cosignatures: Vec<String>,
    pub timestamps: Vec<Blob>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct RecordLine {
    pub entry: Blob,
    pub index: u64,
    pub path: Vec<Hash>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Blob>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub values: Option<Vec<Blob>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub erased: bool,
}
