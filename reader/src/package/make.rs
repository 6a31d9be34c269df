//! Writes the package of a search, one segment after another.

use std::collections::BTreeSet;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::sync::Arc;

use jiff::Timestamp;
use sealtrail_evidence::anchor::Entry;
use sealtrail_evidence::merkle::Stretch;
use sealtrail_evidence::note::Trust;
use sealtrail_schemas::names::SegmentKey;
use sealtrail_schemas::record::{self, Record};
use sealtrail_schemas::time;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::chain::{self, StoredSegment, unless_unreadable};
use sealtrail_storage::segment::Selection;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::check::{Checker, Findings};
use super::lines::{Blob, FORMAT, Line, Manifest, RecordLine, Searched, SegmentLine};
use super::vouching::Vouching;
use super::{EVENTS, MANIFEST, PAGE, PROOFS, PackageError};
use crate::access::Reveal;
use crate::query::{Damage, Filter, Row, Search};
use crate::revealer::Lid;
use crate::{Archive, View};

/// So many records, or so many bytes of them, are revealed with one entry in the access trail.
const BATCH_ROWS: usize = 2000;
const BATCH_BYTES: usize = 8 << 20;

/// What a package is to hold.
pub struct Order<'a, 'r> {
    /// The question.
    pub filter: &'a Filter,
    /// The same, made exact for each trail.
    pub searches: &'a [Search],
    /// What opens the records, if they are to be opened.
    pub reveal: Option<&'a mut Reveal<'r>>,
    /// The time.
    pub now: Timestamp,
    /// Is told how many records have been written.
    pub on_progress: &'a dyn Fn(u64),
}

/// What a package has in it.
pub struct Made {
    /// What its check found.
    pub findings: Findings,
    /// What could not be read, and may hold matches.
    pub damage: Vec<Damage>,
}

struct Maker<'a, 'r, P: Write, E: Write> {
    order: Order<'a, 'r>,
    trust: &'a Trust,
    vouching: Vouching<'a>,
    checker: Checker<'a>,
    proofs: P,
    events: E,
    /// The lines that wait for their records to be opened, and those records.
    lines: Vec<Line>,
    rows: Vec<Row>,
    bytes: usize,
    written: u64,
}

/// Writes a package to `out`. `scratch` is for what has to wait its turn, revealed values too.
pub fn make<'a>(
    archive: &'a Archive,
    order: Order<'a, '_>,
    out: impl Write + Seek,
    mut scratch: impl Read + Write + Seek,
) -> Result<Made, PackageError> {
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Deflated);
    let options = options.compression_level(Some(3)).unix_permissions(0o600);
    let (mut zip, mut damage) = (ZipWriter::new(out), Vec::new());
    zip.start_file(PROOFS, options.large_file(true)).map_err(io::Error::from)?;
    let (searches, made_at, search) = (order.searches, order.now, searched(&order));
    let mut maker = Maker {
        trust: &archive.trust,
        vouching: Vouching::new(archive)?,
        checker: Checker::new(&archive.trust, None),
        proofs: BufWriter::new(&mut zip),
        events: BufWriter::new(&mut scratch),
        lines: Vec::new(),
        rows: Vec::new(),
        bytes: 0,
        written: 0,
        order,
    };
    for search in searches {
        for key in archive.segments_with(search.clone())?.noting(&mut damage) {
            archive.go_on()?;
            match unless_unreadable(fetch(archive, &search.trail, key))? {
                Ok(Some(segment)) => damage.extend(maker.add(search, &segment)?),
                Ok(None) => {}
                Err(unread) => damage.push(unread.into()),
            }
        }
    }
    let (findings, page) = maker.finish()?.finish().map_err(PackageError::Bad)?;
    if findings.records == 0 {
        let damaged = |first: Damage| ArchiveError::from(first).into();
        return Err(damage.into_iter().next().map_or(PackageError::Empty, damaged));
    }
    let (format, records) = (FORMAT.into(), findings.records);
    let manifest = Manifest { format, records, made_at, search, unread: damage.len() };
    let write_rest = || {
        zip.start_file(EVENTS, options.large_file(true))?;
        scratch.rewind()?;
        io::copy(&mut scratch, &mut zip)?;
        zip.start_file(PAGE, options)?;
        zip.write_all(page.html(&manifest, &findings).as_bytes())?;
        zip.start_file(MANIFEST, options)?;
        writeln!(zip, "{:#}", serde_json::json!(manifest))?;
        zip.finish()?.flush()
    };
    write_rest()?;
    Ok(Made { findings, damage })
}

fn searched(Order { filter, searches, .. }: &Order<'_, '_>) -> Searched {
    let columns = filter.values.iter().map(|(column, _)| column.name().to_owned());
    let fields = filter.conditions.iter().map(|condition| condition.term.to_string());
    // The test in `a[key=value]` may name someone.
    let fields = fields.map(|path| path.split('[').next().unwrap_or_default().to_owned());
    let related = filter.related.then(|| "related events".to_owned());
    let columns: BTreeSet<_> = columns.chain(fields).chain(related).collect();
    Searched {
        trails: searches.iter().map(|search| search.trail.to_string()).collect(),
        columns: columns.into_iter().collect(),
        from: filter.from.map(time::format),
        to: filter.to.map(time::format),
    }
}

/// A segment with every byte checked, unless it has expired.
fn fetch(
    archive: &Archive,
    trail: &str,
    key: SegmentKey,
) -> Result<Option<StoredSegment>, ArchiveError> {
    let path = key.path(trail);
    match archive.store.find(&path)? {
        Some(object) => chain::read_whole(&*archive.store, object, &archive.trust).map(Some),
        None if archive.has_expired(trail, key)? => Ok(None),
        None => Err(ArchiveError::damaged(&path, "it is missing")),
    }
}

impl<'a, P: Write, E: Write> Maker<'a, '_, P, E> {
    /// Adds a segment's matches, or says why they cannot be shown.
    fn add(
        &mut self,
        search: &Search,
        segment: &StoredSegment,
    ) -> Result<Option<Damage>, PackageError> {
        let (summary, mut leaves, mut has_match) = (&segment.seal.summary, Vec::new(), false);
        segment.each_row(|record| {
            leaves.push(record::leaf_hash(&record.to_body()));
            has_match |= search.matches(record);
        })?;
        if !has_match {
            return Ok(None);
        }
        let entry = Entry::of(&segment.seal);
        let anchors = self.vouching.proofs(&entry)?;
        if anchors.is_empty() && self.trust.revocation_of(summary.signer).is_some() {
            let text = "its key is revoked and it has no leaf of its own in the anchors, so only `verify` of the archive can vouch for it";
            return Ok(Some(Damage::new(segment.object.path.clone(), text)));
        }
        self.lines.push(Line::Segment(SegmentLine {
            checkpoint: summary.checkpoint.clone(),
            vouchers: summary.vouchers.clone(),
            leaf: (!anchors.is_empty()).then(|| entry.to_string()),
            anchors,
        }));
        let mut tree = Stretch::new(summary.tree_before.clone(), leaves);
        let (trail, mut index): (&Arc<str>, _) = (&search.trail, tree.range().start);
        for group in 0..segment.footer.groups() {
            let mut rows = Vec::new();
            let keep = |_, record: &Record<'_>| {
                let leaf = Some((summary.key, index));
                rows.extend(
                    search.matches(record).then(|| (index, Row::new(trail, record, leaf, None))),
                );
                index += 1;
            };
            let read = segment.footer.read(&segment.source, group, &Selection::All, keep);
            read.map_err(|error| error.at(&segment.object.path))?;
            for (index, row) in rows {
                let (entry, path) =
                    (Blob(record::entry(&row.body)), tree.prove(index).unwrap_or_default());
                self.lines.push(Line::Record(RecordLine {
                    entry,
                    index,
                    path,
                    key: None,
                    values: None,
                    erased: false,
                }));
                self.bytes += row.body.len();
                self.rows.push(row);
                if self.rows.len() >= BATCH_ROWS || self.bytes >= BATCH_BYTES {
                    self.flush()?;
                }
            }
        }
        Ok(None)
    }

    /// Opens, checks and writes what waits.
    fn flush(&mut self) -> Result<(), PackageError> {
        let rows = std::mem::take(&mut self.rows);
        let reveal = self.order.reveal.as_mut().filter(|_| !rows.is_empty());
        let lids = reveal.map(|reveal| reveal.lids(&rows)).transpose()?.unwrap_or_default();
        let mut opening = rows.iter().zip(lids);
        for mut line in self.lines.drain(..) {
            if let Line::Record(line) = &mut line
                && let Some((row, lid)) = opening.next()
            {
                disclose(row, lid, line)?;
            }
            let event = self.checker.take(&line).map_err(PackageError::Bad)?;
            self.events.write_all(event.unwrap_or_default().as_bytes())?;
            serde_json::to_writer(&mut self.proofs, &line).map_err(io::Error::from)?;
            self.proofs.write_all(b"\n")?;
        }
        (self.written, self.bytes) = (self.written + rows.len() as u64, 0);
        (self.order.on_progress)(self.written);
        Ok(())
    }

    fn finish(mut self) -> Result<Checker<'a>, PackageError> {
        self.flush()?;
        self.proofs.flush()?;
        self.events.flush()?;
        Ok(self.checker)
    }
}

/// Gives a record's line its key, or its values where the key would open others.
fn disclose(row: &Row, lid: Lid, line: &mut RecordLine) -> Result<(), ArchiveError> {
    match lid {
        Lid::None => {}
        Lid::Erased => line.erased = true,
        Lid::Key(key) => match key.disclose() {
            Some(bytes) => line.key = Some(Blob(bytes.to_vec())),
            None => {
                let View { trail, record, .. } = View::sealed(row)?;
                line.values =
                    Some(key.open(trail, &record)?.into_iter().map(|(_, it)| Blob(it)).collect());
            }
        },
    }
    Ok(())
}
