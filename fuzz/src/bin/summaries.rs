//! Segment seals: only the signed file is accepted, and a summary is read as it is written.
#![no_main]

use std::sync::LazyLock;

use sealtrail_evidence::merkle::Frontier;
use sealtrail_evidence::summary::{self, Link, LockMode, RawRange, Seal, Summary};
use sealtrail_fuzz::{SIGNER, TRUST, checkpoint, seed};
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::names::{Chain, SegmentKey};

static FILE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let (key, mut tree) = (SegmentKey::first(Chain::Import), Frontier::default());
    (0..3).for_each(|leaf| tree.push(Hash([leaf; 32])));
    file(&Summary {
        dated_ahead: Default::default(),
        trail: "t".into(),
        key,
        previous: Some(Link { key, hash: Hash([1; 32]) }),
        next: SegmentKey { sequence: 1, ..key },
        sealed_at: "2024-01-15T09:30:00Z".parse().unwrap(),
        lock: LockMode::Compliance,
        retain_until: "2034-01-16T00:00:00Z".parse().unwrap(),
        partitions: 1,
        chains: [Chain::System].into(),
        raw: RawRange { gaps: vec![(1, 2)], ..RawRange::default() },
        canonical: Default::default(),
        files: [("f".into(), Default::default())].into(),
        has_others: false,
        counts: Default::default(),
        totals: Default::default(),
        time_stamps: Some((1, 2)),
        latest_time_stamp: Some(2),
        tree_before: Frontier::default(),
        checkpoint: checkpoint(tree.size(), tree.root()).sign(&SIGNER),
        tree,
        signer: SIGNER.public(),
        vouchers: SIGNER.vouchers().to_vec(),
    })
});

fn file(summary: &Summary) -> Vec<u8> {
    let mut file = format!("PAR1{}PAR1", summary.footer_value().unwrap()).into_bytes();
    summary::sign(&mut file, &SIGNER).unwrap();
    file
}

libfuzzer_sys::fuzz_target!(
    init: {
        Seal::from_file(&FILE, &TRUST).expect("the seed holds");
        seed(&*FILE);
    },
    |bytes: &[u8]| {
        if Seal::from_file(bytes, &TRUST).is_ok() {
            assert_eq!(bytes, *FILE);
        }
        // Signing the input takes it past the signature.
        let mut signed = bytes.to_vec();
        if summary::sign(&mut signed, &SIGNER).is_ok()
            && let Ok(Seal { summary, .. }) = Seal::from_file(&signed, &TRUST)
        {
            assert!(summary.rows() <= summary.tree.size());
            assert_eq!(Seal::from_file(&file(&summary), &TRUST).unwrap().summary, summary);
        }
    }
);
