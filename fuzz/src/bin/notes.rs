//! Signed notes and public keys: only what was signed opens.
#![no_main]

use sealtrail_evidence::note::{Checkpoint, PublicKey, Signer, Trust};
use sealtrail_fuzz::{SIGNER, checkpoint, seed};
use sealtrail_schemas::hash::Hash;

libfuzzer_sys::fuzz_target!(
    init: {
        let signed = checkpoint(12, Hash([7; 32]));
        let foreign = signed.sign(&Signer::new(&[9; 32], vec![]));
        seed(signed.sign(&SIGNER));
        seed(format!("{}{}\n", signed.sign(&SIGNER), foreign.lines().last().unwrap()));
        seed(SIGNER.public().to_string());
    },
    |bytes: &[u8]| {
        let (text, trust) = (String::from_utf8_lossy(bytes), Trust::new(vec![SIGNER.public()]));
        if let Ok(opened) = Checkpoint::open(&text, &trust) {
            assert_eq!(opened, checkpoint(12, Hash([7; 32])));
        }
        if let Ok(key) = text.parse::<PublicKey>() {
            assert_eq!(key.to_string(), text);
        }
        // Signing the input takes it past the signature, to the parser of the note's body.
        if let Some((origin, _)) = text.split_once("\n\n") {
            let stated = Checkpoint { origin: origin.into(), ..checkpoint(0, Hash([0; 32])) };
            if let Ok(opened) = Checkpoint::open(&stated.sign(&SIGNER), &trust) {
                assert_eq!(origin.split('\n').next(), Some(&*opened.origin));
            }
        }
    }
);
