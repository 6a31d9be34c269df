//! Builds one record's proof from its own segment.

use sealtrail_evidence::merkle::Stretch;
use sealtrail_evidence::note::Trust;
use sealtrail_evidence::proof::Proof;
use sealtrail_schemas::record;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::segment::Selection;

use crate::Archive;
use crate::query::Row;

impl Archive {
    /// The proof of a row, or `None` if it is not archived yet. The proof has been checked.
    pub fn prove(&self, row: &Row) -> Result<Option<Proof>, ArchiveError> {
        let Some((key, index)) = row.leaf else {
            return Ok(None);
        };
        let path = key.path(&row.place.trail);
        let segment = self.segment(
            &self.store.find(&path)?.ok_or_else(|| ArchiveError::damaged(&path, "it has gone"))?,
        )?;
        let (summary, mut leaves) = (&segment.seal.summary, Vec::new());
        for group in 0..segment.footer.groups() {
            let add =
                |_, record: &record::Record<'_>| leaves.push(record::leaf_hash(&record.to_body()));
            segment
                .footer
                .read(&segment.source, group, &Selection::All, add)
                .map_err(|error| error.at(&path))?;
        }
        let proof = Proof {
            body: row.body.clone(),
            vouchers: summary.vouchers.clone(),
            index,
            path: Stretch::new(summary.tree_before.clone(), leaves)
                .prove(index)
                .unwrap_or_default(),
            checkpoint: summary.checkpoint.clone(),
        };
        // Whether that key is trusted for this segment was weighed with its seal.
        proof
            .check(&Trust::new(vec![summary.signer]))
            .map_err(|error| ArchiveError::damaged(&path, error))?;
        Ok(Some(proof))
    }
}
