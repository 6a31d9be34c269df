//! Checks a package with nothing but public keys and a policy.

use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};

use sealtrail_evidence::note::Trust;
use sealtrail_evidence::policy::Policy;
use sha2::{Digest, Sha256};
use zip::ZipArchive;

use super::check::{Checker, Findings};
use super::lines::{FORMAT, Manifest};
use super::{EVENTS, MANIFEST, PAGE, PROOFS, PackageError};

/// The largest record, with its values beside it, is far less.
const MOST_LINE_BYTES: u64 = 64 << 20;
const ENTRIES: usize = 4;
const MOST_MANIFEST_BYTES: u64 = 1 << 20;

fn bad(place: &str, problem: impl std::fmt::Display) -> PackageError {
    PackageError::Bad(format!("{place}: {problem}"))
}

fn entry<'a>(
    zip: &'a mut ZipArchive<impl Read + Seek>,
    name: &str,
) -> Result<impl Read + 'a, PackageError> {
    zip.by_name(name)
        .map_err(|error| bad(name, format!("{error}; check the zip file as it was made")))
}

/// Fails unless an entry has just these many bytes, with this hash.
fn require_same(
    mut entry: impl Read,
    name: &str,
    wanted: Sha256,
    length: u64,
) -> Result<(), PackageError> {
    let (mut found, mut piece, mut entry) =
        (Sha256::new(), vec![0; 64 << 10], (&mut entry).take(length + 1));
    while let count @ 1.. = entry.read(&mut piece).map_err(|error| bad(name, error))? {
        found.update(&piece[..count]);
    }
    match found.finalize() == wanted.finalize() {
        true => Ok(()),
        false => Err(bad(name, "it does not say what the proofs say")),
    }
}

/// How many entries the file's last record counts. The `zip` crate keeps only one of each name, where
/// another program may show the other.
fn stated_entries(file: &mut (impl Read + Seek)) -> Option<usize> {
    let mut end = [0; 22];
    file.seek(SeekFrom::End(-22)).and_then(|_| file.read_exact(&mut end)).ok()?;
    end.starts_with(b"PK\x05\x06").then(|| u16::from_le_bytes([end[10], end[11]]).into())
}

/// Whether the entries have no comments, and leave no room for another, which a program that reads from the start would show.
fn is_tiled(zip: &mut ZipArchive<impl Read + Seek>) -> bool {
    /// A data descriptor may follow an entry. No header is as short.
    const MOST_BETWEEN: u64 = 24;
    let extent = |index| {
        let entry = zip.by_index_raw(index).ok().filter(|entry| entry.comment().is_empty())?;
        Some((entry.header_start(), entry.data_start()?.checked_add(entry.compressed_size())?))
    };
    let Some(mut extents) = (0..ENTRIES).map(extent).collect::<Option<Vec<_>>>() else {
        return false;
    };
    extents.sort();
    let starts = extents.iter().map(|it| it.0).chain([zip.central_directory_start()]);
    let ends = [0].into_iter().chain(extents.iter().map(|it| it.1));
    starts
        .zip(ends)
        .all(|(start, end)| start.checked_sub(end).is_some_and(|gap| gap <= MOST_BETWEEN))
}

/// Checks all of a package. Only if it holds are its records written to `events`, one a line.
pub fn check(
    mut file: impl Read + Seek,
    trust: &Trust,
    policy: Option<&Policy>,
    events: Option<&mut dyn Write>,
) -> Result<Findings, PackageError> {
    let stated_entries = stated_entries(&mut file);
    let mut zip =
        ZipArchive::new(file).map_err(|error| bad("it is not a whole zip file", error))?;
    let manifest = entry(&mut zip, MANIFEST)?.take(MOST_MANIFEST_BYTES);
    let manifest: serde_json::Value = serde_json::from_reader(BufReader::new(manifest))
        .map_err(|_| bad(MANIFEST, "it is not JSON"))?;
    if manifest["format"] != FORMAT {
        return Err(bad(MANIFEST, "this release does not know its format; use a later one"));
    }
    let manifest: Manifest =
        serde_json::from_value(manifest).map_err(|_| bad(MANIFEST, "it is not a manifest"))?;
    if stated_entries != Some(ENTRIES) || zip.len() != ENTRIES || !is_tiled(&mut zip) {
        return Err(PackageError::Bad("it does not have just the four files of a package".into()));
    }

    let (mut checker, mut hash, mut length) = (Checker::new(trust, policy), Sha256::new(), 0);
    let (mut proofs, mut text) = (BufReader::new(entry(&mut zip, PROOFS)?), Vec::new());
    for number in 1u64.. {
        let here =
            |problem: &dyn std::fmt::Display| bad(&format!("{PROOFS}, line {number}"), problem);
        text.clear();
        match (&mut proofs)
            .take(MOST_LINE_BYTES)
            .read_until(b'\n', &mut text)
            .map_err(|it| here(&it))?
        {
            0 => break,
            _ if !text.ends_with(b"\n") => return Err(here(&"it is cut off, or too long")),
            _ => {}
        }
        let line =
            serde_json::from_slice(&text).map_err(|_| here(&"it is no segment and no record"))?;
        if let Some(event) = checker.take(&line).map_err(|problem| here(&problem))? {
            hash.update(&event);
            length += event.len() as u64;
        }
    }
    drop(proofs);
    let (findings, page) = checker.finish().map_err(|problem| bad(PROOFS, problem))?;
    if findings.records != manifest.records || findings.records == 0 {
        let (stated, found) = (manifest.records, findings.records);
        return Err(bad(PROOFS, format!("it has {found} records, and the manifest says {stated}")));
    }
    require_same(entry(&mut zip, EVENTS)?, EVENTS, hash, length)?;
    let page = page.html(&manifest, &findings);
    require_same(entry(&mut zip, PAGE)?, PAGE, Sha256::new_with_prefix(&page), page.len() as u64)?;
    if let Some(events) = events {
        io::copy(&mut entry(&mut zip, EVENTS)?, events)?;
    }
    Ok(findings)
}
