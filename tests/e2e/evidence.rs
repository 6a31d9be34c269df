//! `verify` finds and names every kind of tampering.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use sealtrail_evidence::summary::{self, Seal};
use sealtrail_keys::Keyring;

use serde_json::json;

use crate::support::*;

/// An archive whose import chain has its opening segment and five more.
fn chain_of_six() -> (Site, Vec<PathBuf>) {
    let site = Site::local("mule");
    (1..=5).for_each(|run| drop(site.import(events(0..4 * run)).ok()));
    let segments = site.segments();
    assert_eq!((segments.len(), site.verified()), (6, [20, 0, 0, 0]));
    (site, segments)
}

fn name(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

/// Verifies with a file changed, and then puts it back.
fn verify_with(site: &Site, path: &Path, change: impl FnOnce(&mut Vec<u8>)) -> Ran {
    let (original, path) = (fs::read(path).unwrap(), path.to_str().unwrap());
    let mut changed = original.clone();
    change(&mut changed);
    site.write(path, changed);
    let ran = site.run("verify");
    site.write(path, original);
    ran
}

#[test]
fn every_byte_of_a_segment_is_signed() {
    let (site, segments) = chain_of_six();
    assert_eq!(segments[3].metadata().unwrap().permissions().mode() & 0o222, 0);
    let trust = Keyring::load(&site.path("keys")).unwrap().trust().unwrap();
    let mut file = fs::read(&segments[3]).unwrap();
    for at in 0..file.len() {
        file[at] ^= 1 << (at % 8);
        assert!(Seal::from_file(&file, &trust).is_err(), "byte {at}");
        file[at] ^= 1 << (at % 8);
    }
    for at in (0..file.len()).step_by(file.len() / 40).chain([file.len() - 1]) {
        verify_with(&site, &segments[3], |file| file[at] ^= 1)
            .exits(1)
            .says(name(&segments[3]))
            .says("problems found: 1");
    }
    verify_with(&site, &segments[3], |file| file.push(0)).exits(1).says(name(&segments[3]));
    verify_with(&site, &segments[5], Vec::clear).exits(1).says(name(&segments[5]));
}

#[test]
fn a_segment_signed_with_another_key_is_named() {
    let (site, segments) = chain_of_six();
    let other = Site::local("mule").with(&format!("trails.{}.profile = 'mule'", site.trail));
    other.pipe(&format!("import --trail {}", site.trail), events(100..104)).ok();
    let theirs = fs::read(files(&other.path("archive")).pop().unwrap()).unwrap();
    verify_with(&site, &segments[1], |file| *file = theirs)
        .exits(1)
        .says(&format!("{}: it is signed by a key that is not", name(&segments[1])));

    let signer = Keyring::load(&other.path("keys")).unwrap().signer().unwrap();
    verify_with(&site, &segments[5], |file| _ = summary::sign(file, &signer).unwrap())
        .exits(1)
        .says(name(&segments[5]));
    site.run(&format!("verify --public-key {}", signer.public())).exits(1).says("not trusted");
}

#[test]
fn missing_segments_are_named_with_their_offsets() {
    for (deleted, finding) in [
        (2..3, "import-0000000002.parquet: it is missing (4 rows, raw offsets 4..8)"),
        (2..5, "import-0000000002.parquet: 3 segments are missing"),
        (0..1, "import-0000000000.parquet: it is missing"),
        (0..3, "(8 rows, raw offsets 0..8)"),
        (0..6, "has no segments"),
    ] {
        let (site, segments) = chain_of_six();
        segments[deleted].iter().for_each(|path| fs::remove_file(path).unwrap());
        site.run("verify").exits(1).says(finding);
    }
}

#[test]
fn swapped_copied_and_forked_segments_are_named() {
    let (site, segments) = chain_of_six();
    let [second, fourth] = [2, 4].map(|index| fs::read(&segments[index]).unwrap());
    verify_with(&site, &segments[3], |file| *file = second)
        .exits(1)
        .says("0003.parquet: it was written as");

    fs::write(segments[4].with_file_name("copy.parquet"), &fourth).unwrap();
    site.run("verify").exits(1).says("copy.parquet: it is no segment");
    fs::remove_file(segments[4].with_file_name("copy.parquet")).unwrap();

    // Even the holder of the key cannot replace a segment that another follows.
    let last = fs::read(&segments[5]).unwrap();
    segments[4..].iter().for_each(|path| fs::remove_file(path).unwrap());
    site.import(events(0..16)).ok();
    fs::write(&segments[5], last).unwrap();
    site.run("verify").exits(1).says("0005.parquet: it does not follow the segment before it");
}

#[test]
fn the_public_key_alone_verifies() {
    let (site, _) = chain_of_six();
    fs::rename(site.path("keys/signing-1.pub"), site.path("public")).unwrap();
    fs::remove_dir_all(site.path("keys")).unwrap();
    site.run("verify --public-key public")
        .ok()
        .says("20 raw messages = 20 archived + 0 rejected + 0 filtered + 0 duplicate");
    site.run("verify").exits(2).says("has no public key");
}

#[test]
#[ignore = "needs tests/run"]
fn both_verifiers_judge_every_vector_as_its_index_says() {
    run(python("vectors/check.py").arg(env!("CARGO_BIN_EXE_sealtrail")), b"").ok().says("refused");
}

#[test]
#[ignore = "needs tests/run"]
fn a_strangers_verifier_agrees_with_ours() {
    let (site, _) = chain_of_six();
    let folder = format!("archive/{}", site.trail);
    let paths = [&folder, "keys/signing-1.pub", "keys/master-1.key"].map(|path| site.path(path));
    let rows = run(python("peers/verifier.py").args(paths), b"").ok().rows();
    assert!(
        rows.iter()
            .map(|row| row[1]["secure.account"].clone())
            .eq((0..20).map(|n| format!("\"{SECRET}-{n}\"")))
    );

    // Two long values of one record share a frame.
    let (site, mut long) = (Site::local("mule"), event(0));
    (long["secure"]["a"], long["secure"]["b"]) =
        (json!("one ".repeat(40_000)), json!("one two ".repeat(200)));
    site.import(long.to_string()).ok();
    let folder = format!("archive/{}", site.trail);
    let paths = [&folder, "keys/signing-1.pub", "keys/master-1.key"].map(|path| site.path(path));
    let opened = &run(python("peers/verifier.py").args(paths), b"").ok().rows()[0][1];
    assert!(
        ["a", "b"]
            .iter()
            .all(|it| opened[format!("secure.{it}")] == *long["secure"][it].to_string())
    );
}
