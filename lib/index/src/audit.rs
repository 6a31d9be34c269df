//! Holds an index against the segments, for `verify`.
//!
//! What the index should have of each segment is hashed and added up by chain and day. Its own files
//! are then read, and must give the same sums. The hash has a random key, so nobody can aim at a sum.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hasher;

use jiff::civil::Date;
use sealtrail_evidence::summary::Link;
use sealtrail_evidence::verify::Report;
use sealtrail_schemas::hash::Hash;
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_schemas::record::Record;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::chain::StoredSegment;
use sealtrail_storage::segment::{Footer, Seat};
use siphasher::sip128::{Hasher128, SipHasher13};

use crate::files::Files;
use crate::notes::Note;
use crate::postings::{Posting, Stream};
use crate::shape::check_root;
use crate::table::{Chains, Described};
use crate::{DataFile, Home, Index, IndexError, Part, Result, Root, Table};

const REMEDY: &str = "`sealtrail index --rebuild` makes the index again";

/// What the index should have of one segment.
pub struct Witness {
    link: Link,
    sum: u128,
}

type Sums = BTreeMap<(Chain, Date), u128>;

/// The check of one trail's index.
pub struct Audit<'a> {
    index: &'a Index,
    files: Files<'a>,
    root: Root,
    disregarded: Vec<Chain>,
    key: [u8; 16],
    /// Of the segments that have been witnessed since the last comparison: their sums, and the runs
    /// of their sequence numbers by first.
    sums: Sums,
    runs: BTreeMap<(Chain, u64), SegmentKey>,
    /// For each table that has been met, the sum of each row group's postings.
    postings: HashMap<String, Vec<u128>>,
    has_failed: bool,
}

impl<'a> Audit<'a> {
    /// Checks that the index has its files, and that its Iceberg table is the signed one. It gives
    /// `None` if there is no index, or no use in going on.
    pub fn begin(
        index: &'a Index,
        trail: &'a str,
        report: &mut Report,
    ) -> std::result::Result<Option<Self>, ArchiveError> {
        match Self::try_begin(index, trail, report) {
            Err(error @ (IndexError::Unreachable(_) | IndexError::Anothers(_))) => {
                pass_over(index.files(trail), &error, report);
                Ok(None)
            }
            begun => Ok(begun?),
        }
    }

    fn try_begin(index: &'a Index, trail: &'a str, report: &mut Report) -> Result<Option<Self>> {
        let files = index.files(trail);
        loop {
            let newest = files.newest()?;
            match check_root(index, files, report) {
                Err(IndexError::Broken { .. }) if files.newest()? != newest => {}
                Err(IndexError::Broken { place, problem }) => {
                    report.problem(place, format!("{problem}; {REMEDY}"));
                    return Ok(None);
                }
                checked => {
                    let (sums, runs, postings) = Default::default();
                    let key = std::array::from_fn({
                        let secret = Hash::of(&[sealtrail_keys::random_token()
                            .map_err(ArchiveError::from)?
                            .as_bytes()]);
                        move |place| secret.0[place]
                    });
                    let begin = |root| Self {
                        disregarded: Vec::new(),
                        index,
                        files,
                        root,
                        key,
                        sums,
                        runs,
                        postings,
                        has_failed: false,
                    };
                    return Ok(checked?.map(begin));
                }
            }
        }
    }

    /// The root that is being checked.
    pub fn root(&self) -> &Root {
        &self.root
    }

    fn hash(&self, parts: &[&[u8]]) -> u128 {
        let mut hasher = SipHasher13::new_with_key(&self.key);
        parts.iter().for_each(|part| hasher.write(part));
        hasher.finish128().as_u128()
    }

    fn of_row(&self, row: &Record<'_>, Seat { key, leaf }: Seat, body: &mut Vec<u8>) -> u128 {
        body.clear();
        row.encode(body);
        self.hash(&[b"row", &key.sequence.to_le_bytes(), &leaf.to_le_bytes(), body])
    }

    fn of_json(&self, value: &impl serde::Serialize) -> u128 {
        self.hash(&[b"json", serde_json::json!(value).to_string().as_bytes()])
    }

    fn of_term(&self, term: u32) -> u128 {
        self.hash(&[&term.to_le_bytes()])
    }

    fn of_terms(&self, groups: &[Vec<u32>]) -> Vec<u128> {
        let sum =
            |terms: &Vec<u32>| terms.iter().map(|&it| self.of_term(it)).fold(0, u128::wrapping_add);
        groups.iter().map(sum).collect()
    }

    fn of_pointed(&self, file: &DataFile, postings: &[u128]) -> u128 {
        self.of_json(&(file, postings.iter().map(u128::to_string).collect::<Vec<_>>()))
    }

    /// What the index should have of an authentic segment, if it covers it.
    pub fn witness(
        &self,
        segment: &StoredSegment,
    ) -> std::result::Result<Option<Witness>, ArchiveError> {
        let summary = &segment.seal.summary;
        if self.has_failed || !self.root.covers(summary.key) {
            return Ok(None);
        }
        let mut sum = Note::of(segment)?.map_or(0, |note| self.of_json(&note));
        let pointed = DataFile::pointing_to(segment, self.root.large);
        if let Some(Described { file, terms }) =
            pointed.map_err(|it| it.at(&segment.object.path))?
        {
            sum = sum.wrapping_add(self.of_pointed(&file, &self.of_terms(&terms)));
        } else {
            let (mut seat, mut body) =
                (Seat { key: summary.key, leaf: summary.tree_before.size() }, Vec::new());
            segment.each_row(|row| {
                sum = sum.wrapping_add(self.of_row(row, seat, &mut body));
                seat.leaf += 1;
            })?;
        }
        Ok(Some(Witness { link: segment.seal.link(), sum }))
    }

    /// Takes a witness. Those of a chain come in order.
    pub fn add(&mut self, Witness { link: Link { key, .. }, sum }: Witness) {
        if self.is_witnessed(key) {
            return;
        }
        add(&mut self.sums, key, sum);
        let run = self.runs.range_mut((key.chain, 0)..(key.chain, key.sequence)).next_back();
        match run.filter(|(_, last)| last.sequence + 1 == key.sequence) {
            Some((_, last)) => *last = key,
            None => drop(self.runs.insert((key.chain, key.sequence), key)),
        }
    }

    fn is_witnessed(&self, key: SegmentKey) -> bool {
        self.meets((key, key))
    }

    fn meets(&self, (first, last): (SegmentKey, SegmentKey)) -> bool {
        let run = self.runs.range((last.chain, 0)..=(last.chain, last.sequence)).next_back();
        run.is_some_and(|(_, end)| end.sequence >= first.sequence)
    }

    fn concerns(&self, chains: &Chains) -> bool {
        chains.values().any(|range| self.meets(*range))
    }

    /// Compares the index with the segments that have been witnessed since the last call, and says
    /// whether nothing has been found wrong with it so far.
    pub fn compare(&mut self, report: &mut Report) -> std::result::Result<bool, ArchiveError> {
        while !self.has_failed && !self.runs.is_empty() {
            let (place, problem) = match self.read_sums() {
                Ok(theirs) => {
                    self.report_differences(&theirs, report);
                    break;
                }
                Err(IndexError::Broken { place, problem }) => (place, problem),
                Err(error @ IndexError::Unreachable(_)) => {
                    pass_over(self.files, &error, report);
                    break;
                }
                Err(error) => return Err(error.into()),
            };
            // A run of the indexer may have replaced the file.
            match self.index.newest(self.files.trail).ok().flatten().filter(|it| *it != self.root) {
                Some(newer) => self.move_to(newer, report),
                None => self.fail(place, &problem, report),
            }
        }
        (self.sums, self.runs) = Default::default();
        Ok(!self.has_failed)
    }

    fn fail(&mut self, place: String, problem: &str, report: &mut Report) {
        report.problem(place, format!("{problem}; {REMEDY}"));
        self.has_failed = true;
    }

    fn place(&self) -> String {
        format!("{}/{}", self.files.store.location(), self.files.trail)
    }

    fn move_to(&mut self, newer: Root, report: &mut Report) {
        let is_covered = |(&(_, sequence), &last): (&(Chain, u64), &SegmentKey)| {
            newer.covers(last) && newer.covers(SegmentKey { sequence, ..last })
        };
        if !self.runs.iter().all(is_covered) {
            report.note(
                self.place(),
                "it was rebuilt or expired during this check, so some of it was not compared",
            );
            self.runs.clear();
        }
        self.root = newer;
    }

    fn report_differences(&mut self, theirs: &Sums, report: &mut Report) {
        let sum = |sums: &Sums, day| sums.get(day).copied().unwrap_or(0);
        let mut days =
            self.sums.keys().chain(theirs.keys()).filter(|day| !self.disregarded.contains(&day.0));
        if let Some(&(chain, day)) = days.find(|day| sum(&self.sums, day) != sum(theirs, day)) {
            let problem = format!(
                "it does not have the rows of the segments date={day}/{chain}-* as they are"
            );
            self.fail(self.place(), &problem, report);
        }
    }

    /// Leaves a chain out of the comparison, as it is the archive that has changed.
    pub fn disregard(&mut self, chain: Chain) {
        self.disregarded.push(chain);
    }

    fn read_sums(&mut self) -> Result<Sums> {
        let mut sums = Sums::new();
        for part in self
            .root
            .parts
            .clone()
            .iter()
            .filter(|part| self.concerns(&part.chains))
            .collect::<Vec<_>>()
        {
            let table: Table = self.files.json(&part.table)?;
            if !self.postings.contains_key(&part.table.name) {
                self.postings.insert(part.table.name.clone(), self.posting_sums(part, &table)?);
            }
            let mut postings = &self.postings[&part.table.name][..];
            for file in &table.files {
                let own = postings.split_off(..file.groups.len()).unwrap_or_default();
                match file.home {
                    _ if !self.concerns(&file.chains) => {}
                    Home::Segment { key, .. } => add(&mut sums, key, self.of_pointed(file, own)),
                    Home::Pack { .. } => self.read_pack(file, own, &mut sums)?,
                }
            }
            for note in self.files.notes(part)?.iter().filter(|it| self.is_witnessed(it.key())) {
                add(&mut sums, note.key(), self.of_json(note));
            }
        }
        Ok(sums)
    }

    fn posting_sums(&self, part: &Part, table: &Table) -> Result<Vec<u128>> {
        let (mut sums, postings) = (vec![0u128; table.groups().count()], &table.postings);
        let (mut stream, mut last) = (Stream::new(self.files, postings), None);
        while let Some(posting @ Posting { term, group }) = stream.next()? {
            // Out of order, or in another block, a lookup would not find it.
            let (first, end) = stream.terms();
            let is_in_place =
                last.replace(posting) < Some(posting) && (first..=end).contains(&term);
            let sum = sums.get_mut(group as usize).filter(|_| is_in_place);
            let sum = sum.ok_or_else(|| self.files.malformed(&part.table))?;
            *sum = sum.wrapping_add(self.of_term(term));
        }
        let is_sorted = postings.blocks.iter().flat_map(|it| [it.terms.0, it.terms.1]).is_sorted();
        is_sorted.then_some(sums).ok_or_else(|| self.files.malformed(&part.table))
    }

    fn read_pack(&self, file: &DataFile, postings: &[u128], sums: &mut Sums) -> Result<()> {
        let (Some(blob), mut body, mut is_covered) = (file.pack(), Vec::new(), true) else {
            return Ok(());
        };
        let pack = self.files.whole(blob)?;
        let visit = |row: &Record<'_>, seat: Seat| match self.is_witnessed(seat.key) {
            true => add(sums, seat.key, self.of_row(row, seat, &mut body)),
            false => is_covered &= self.root.covers(seat.key),
        };
        let described = Footer::parse(&pack)
            .and_then(|footer| DataFile::describe(file.home.clone(), &footer, &pack, visit))
            .map_err(|_| self.files.malformed(blob))?;
        match is_covered && described.file == *file && self.of_terms(&described.terms) == postings {
            true => Ok(()),
            false => Err(self
                .files
                .broken(&blob.name, "its rows are not what its table and postings say")),
        }
    }
}

/// An index that cannot be checked does not keep the archive from being.
fn pass_over(files: Files<'_>, error: &IndexError, report: &mut Report) {
    let place = format!("{}/{}", files.store.location(), files.trail);
    report.note(place, format!("it was not checked: {error}"));
    if matches!(error, IndexError::Unreachable(_)) {
        report.unreached = Some("the index");
    }
}

fn add(sums: &mut Sums, key: SegmentKey, hash: u128) {
    let sum = sums.entry((key.chain, key.date)).or_default();
    *sum = sum.wrapping_add(hash);
}
