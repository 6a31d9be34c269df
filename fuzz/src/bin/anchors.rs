//! Rounds, cosignatures and time stamps: nothing is accepted but what the stored archive's signers said.
#![no_main]

use std::sync::LazyLock;

use sealtrail_evidence::anchor::{Entry, Round};
use sealtrail_evidence::cosignature::WitnessKey;
use sealtrail_evidence::timestamp::{Roots, Stamp};
use sealtrail_fuzz::{seed, stored};

static ROUND: LazyLock<Vec<u8>> = LazyLock::new(|| stored::anchor(".round"));
static TRUE: LazyLock<Round> = LazyLock::new(|| Round::open(1, &ROUND, &stored::TRUST).unwrap());
static COSIGNATURE: LazyLock<Vec<u8>> = LazyLock::new(|| stored::anchor(".cosig"));
static STAMP: LazyLock<Vec<u8>> = LazyLock::new(|| stored::anchor(".tsr"));
static TRUE_STAMP: LazyLock<Stamp<'_>> = LazyLock::new(|| Stamp::parse(&STAMP).unwrap());

fn cosigned(line: &[u8]) -> Option<jiff::Timestamp> {
    let key: &WitnessKey = &stored::POLICY.witnesses[0].key;
    key.cosigned(&TRUE.checkpoint, String::from_utf8_lossy(line).trim_end())
}

fn roots() -> &'static Roots {
    &stored::POLICY.authorities[0].roots
}

libfuzzer_sys::fuzz_target!(
    init: {
        assert!(cosigned(&COSIGNATURE).is_some() && TRUE_STAMP.is_by(roots()));
        [&*ROUND, &*COSIGNATURE, &*STAMP, &stored::read("root.pem")].into_iter().for_each(seed);
        TRUE.entries.iter().for_each(|entry| seed(entry.to_string()));
        seed(stored::POLICY.witnesses[0].key.to_string());
    },
    |bytes: &[u8]| {
        let text = String::from_utf8_lossy(bytes);
        if let Ok(round) = Round::open(1, bytes, &stored::TRUST) {
            assert_eq!((&round.checkpoint, &round.leaves), (&TRUE.checkpoint, &TRUE.leaves));
        }
        if let Ok(entry) = text.parse::<Entry>() {
            assert_eq!(entry.to_string(), text);
        }
        if let Some(time) = cosigned(bytes) {
            assert_eq!(Some(time), cosigned(&COSIGNATURE));
        }
        if let Some(stamp) = Stamp::parse(bytes).filter(|stamp| stamp.is_by(roots())) {
            assert_eq!((stamp.imprint, stamp.at), (TRUE_STAMP.imprint, TRUE_STAMP.at));
        }
        let _ = (text.parse::<WitnessKey>(), Roots::from_pem(&text));
    }
);
