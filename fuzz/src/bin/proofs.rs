//! Proofs and the records in them: only a record of the tree is proved, and only at its place.
#![no_main]

use std::sync::LazyLock;

use sealtrail_evidence::merkle::{Frontier, Stretch};
use sealtrail_evidence::proof::Proof;
use sealtrail_fuzz::{SIGNER, TRUST, checkpoint, seed};
use sealtrail_schemas::record::{self, Record};

static BODIES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let body = |position| {
        let (secure, mut body) = (vec![("a.b", &b"sealed"[..])], Vec::new());
        Record { id: "e", actor: Some("a"), position, secure, ..Record::default() }
            .encode(&mut body);
        body
    };
    (0..5).map(body).collect()
});

libfuzzer_sys::fuzz_target!(
    init: {
        let leaves: Vec<_> = BODIES.iter().map(|body| record::leaf_hash(body)).collect();
        let mut tree = Frontier::default();
        leaves.iter().for_each(|&leaf| tree.push(leaf));
        for (index, body) in (0..).zip(BODIES.iter()) {
            let proof = Proof {
                body: body.clone(),
                vouchers: SIGNER.vouchers().to_vec(),
                index,
                path: Stretch::new(Frontier::default(), leaves.clone()).prove(index).unwrap(),
                checkpoint: checkpoint(tree.size(), tree.root()).sign(&SIGNER),
            };
            proof.check(&TRUST).expect("a seed holds");
            seed(proof.to_text());
            seed(body);
        }
    },
    |bytes: &[u8]| {
        if let Ok(record) = Record::decode(bytes) {
            let mut body = Vec::new();
            record.encode(&mut body);
            assert_eq!(Record::decode(&body), Ok(record));
        }
        if let Ok(proof) = Proof::parse(&String::from_utf8_lossy(bytes)) {
            assert_eq!(Proof::parse(&proof.to_text()).as_ref(), Ok(&proof));
            if proof.check(&TRUST).is_ok() {
                assert_eq!(proof.body, BODIES[proof.index as usize]);
            }
        }
    }
);
