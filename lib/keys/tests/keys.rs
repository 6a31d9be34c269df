//! What sealing, MACs and the keyring promise.

use std::collections::HashSet;
use std::os::unix::fs::PermissionsExt;

use sealtrail_keys::{
    KeyError, Keyring, MacError, MacKeys, Opener, Pseudonymizer, RecordKey, Sealer,
};
use sealtrail_schemas::canonical::{Canonical, Coverage, Fate, TopicId};
use sealtrail_schemas::pieces::Pieces;
use sealtrail_schemas::record::Record;
use tempfile::TempDir;

fn keyring() -> (TempDir, Keyring) {
    let folder = TempDir::new().expect("a folder");
    let keyring = Keyring::create(&folder.path().join("keys")).expect("a keyring");
    (folder, keyring)
}

#[test]
fn a_value_opens_only_in_its_own_trail_record_and_field() {
    let ((_a, ours), (_b, theirs)) = (keyring(), keyring());
    let mut sealer = Sealer::new(&ours, "t").unwrap();
    for plain in [b"short".to_vec(), b"long ".repeat(1000)] {
        let mut sealed = Vec::new();
        sealer.record(None, "id").seal("a.b", &plain, &mut sealed);
        assert!(sealed.len() < 100, "a long value is compressed");
        let open = |keyring, trail, id, path| {
            let key_ref = Some(sealer.key_ref(false));
            let record = Record { id, key_ref, secure: vec![(path, &sealed)], ..Record::default() };
            Opener::new(trail)
                .open(keyring, None, &record)
                .ok()
                .map(|mut opened| opened.remove(0).1)
        };
        assert_eq!(open(&ours, "t", "id", "a.b"), Some(plain));
        assert_eq!(open(&theirs, "t", "id", "a.b"), None);
        assert_eq!(open(&ours, "u", "id", "a.b"), None);
        assert_eq!(open(&ours, "t", "other", "a.b"), None);
        assert_eq!(open(&ours, "t", "id", "a.c"), None);
        assert_eq!(open(&ours, "t", "ida", ".b"), None);
    }
}

#[test]
fn the_long_values_of_a_record_are_packed_together_and_each_comes_back() {
    let (_folder, keyring) = keyring();
    let (mut sealer, mut dice) = (Sealer::new(&keyring, "t").unwrap(), fastrand::Rng::with_seed(1));
    let noise: String = (0..3 << 20).map(|_| dice.char('\0'..='\x7f')).collect();
    let lengths = [0, 1, 511, 512, 1024, 2000, 65_536, 131_072, 131_073, 3 << 20];
    for _ in 0..60 {
        let [first, second] = [(); 2].map(|()| dice.choice(lengths).unwrap());
        let alike = "a".repeat(second);
        let plain =
            [("a", &noise[..first]), ("b", &*alike), ("c", &noise[..first]), ("d", "short")];
        let mut sealed = Pieces::default();
        sealer.record(None, "id").seal_all(|| plain.into_iter(), &mut sealed);
        let secure: Vec<_> = plain.iter().map(|(path, _)| *path).zip(sealed.iter()).collect();
        assert!(first != 2000 || second > 2000 || secure[2].1.len() < 60);
        let record =
            Record { id: "id", key_ref: Some(sealer.key_ref(false)), secure, ..Record::default() };
        let opened = Opener::new("t").open(&keyring, None, &record).unwrap();
        assert!(opened == plain.map(|(path, text)| (path, text.as_bytes().to_vec())));
    }
}

#[test]
fn the_key_of_a_record_opens_no_other_even_with_the_same_id() {
    let (_folder, keyring) = keyring();
    let mut sealer = Sealer::new(&keyring, "t").unwrap();
    let values = [(); 3].map(|()| {
        let mut values = Pieces::default();
        sealer.record(None, "id").seal_all(|| [("a", "1"), ("b", "2")].into_iter(), &mut values);
        [0, 1].map(|place| values.iter().nth(place).unwrap().to_vec())
    });
    let records = values.each_ref().map(|[a, b]| Record {
        id: "id",
        key_ref: Some(sealer.key_ref(false)),
        secure: vec![("a", a), ("b", b)],
        ..Record::default()
    });
    let key = Opener::new("t").key_of(&keyring, None, &records[1]).unwrap().unwrap();
    let handed_over = RecordKey::from_bytes(key.disclose().unwrap()).unwrap();
    let opened = records.each_ref().map(|record| handed_over.open("t", record).ok());
    assert_eq!(opened, [None, Some(vec![("a", b"1".to_vec()), ("b", b"2".to_vec())]), None]);
}

#[test]
fn no_key_and_nonce_seal_twice() {
    let (_folder, keyring) = keyring();
    let mut seen = HashSet::new();
    for _restart in 0..3 {
        let mut sealer = Sealer::new(&keyring, "t").unwrap();
        for _ in 0..300 {
            let mut sealed = Vec::new();
            sealer.record(None, "id").seal("f", b"same", &mut sealed);
            assert!(seen.insert(sealed));
        }
    }
}

#[test]
fn a_mac_covers_every_byte_the_trail_and_the_partition() {
    let (_folder, keyring) = keyring();
    let keys = MacKeys::new(&keyring, "t").unwrap();
    let mut message = Vec::new();
    Coverage { topic: TopicId([1; 16]), from: 3, to: 9, count: 1, fate: Fate::Recorded }
        .encode(&mut message);
    let body = Record::default().to_body();
    let tag = keys.tag(0, &message, Some(&body));
    message.extend([&body[..], &tag].concat());

    let whole = Canonical::decode(&message).unwrap();
    assert!(keys.check(0, &whole).is_ok());
    assert_eq!(keys.check(1, &whole), Err(MacError::Forged));
    assert_eq!(MacKeys::new(&keyring, "u").unwrap().check(0, &whole), Err(MacError::Forged));
    for at in 0..message.len() {
        let mut altered = message.clone();
        altered[at] ^= 2;
        if let Ok(altered) = Canonical::decode(&altered) {
            assert_eq!(keys.check(0, &altered), Err(MacError::Forged), "byte {at}");
        }
    }
}

#[test]
fn pseudonyms_differ_between_trails() {
    let (_folder, keyring) = keyring();
    let of = |trail| Pseudonymizer::every_pseudonym(&keyring, trail, "value").unwrap();
    assert_eq!(of("t"), of("t"));
    assert_ne!(of("t"), of("u"));
}

#[test]
fn key_files_are_private_and_never_replaced() {
    let (_folder, keyring) = keyring();
    assert!(Keyring::create(keyring.dir()).unwrap() == keyring);
    for entry in std::fs::read_dir(keyring.dir()).unwrap() {
        assert_eq!(entry.unwrap().metadata().unwrap().permissions().mode() & 0o077, 0);
    }
    std::fs::write(keyring.dir().join("master-1.key"), "cut").unwrap();
    assert!(matches!(Keyring::load(keyring.dir()), Err(KeyError::Damaged(_))));
}
