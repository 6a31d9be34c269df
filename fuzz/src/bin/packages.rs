//! Evidence packages: one that holds has the events of the true one. An input is a whole zip file, or the
//! proofs to put into one, as a zip's checksums would stop nearly every change to those.
#![no_main]

use std::io::{Cursor, Read, Write};
use std::sync::LazyLock;

use sealtrail_fuzz::{seed, stored};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

const PROOFS: &str = "proofs.jsonl";
static TRUE: LazyLock<Vec<u8>> = LazyLock::new(|| stored::read("evidence.zip"));
static EVENTS: LazyLock<Vec<u8>> = LazyLock::new(|| events_of(&TRUE).unwrap());

fn events_of(package: &[u8]) -> Option<Vec<u8>> {
    let (file, policy, mut events) = (Cursor::new(package), Some(&*stored::POLICY), Vec::new());
    sealtrail_reader::package::check(file, &stored::TRUST, policy, Some(&mut events)).ok()?;
    Some(events)
}

fn with_proofs(proofs: &[u8]) -> Vec<u8> {
    let mut old = ZipArchive::new(Cursor::new(&*TRUE)).unwrap();
    let mut new = ZipWriter::new(Cursor::new(Vec::new()));
    for name in ["manifest.json", "events.jsonl", "index.html"] {
        new.raw_copy_file(old.by_name(name).unwrap()).unwrap();
    }
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    new.start_file(PROOFS, options).unwrap();
    new.write_all(proofs).unwrap();
    new.finish().unwrap().into_inner()
}

libfuzzer_sys::fuzz_target!(
    init: {
        let (mut zip, mut proofs) = (ZipArchive::new(Cursor::new(&*TRUE)).unwrap(), String::new());
        zip.by_name(PROOFS).unwrap().read_to_string(&mut proofs).unwrap();
        assert_eq!(events_of(&with_proofs(proofs.as_bytes())).as_ref(), Some(&*EVENTS));
        let lines: Vec<_> = proofs.split_inclusive('\n').collect();
        lines.windows(2).for_each(|pair| seed(pair.concat()));
        [proofs.as_bytes(), &TRUE].into_iter().for_each(seed);
    },
    |bytes: &[u8]| {
        let is_zip = bytes.starts_with(b"PK");
        let events = if is_zip { events_of(bytes) } else { events_of(&with_proofs(bytes)) };
        assert!(events.is_none_or(|events| events == *EVENTS));
    }
);
