//! What the import chain already holds of each file.
//!
//! A file is known by its first good event, not by its name. Each imported record carries a
//! keyed digest of its text, so the items that are missing can be told from those that are not,
//! even after lines were mended, removed or added.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use sealtrail_archiver::ArchiveError;
use sealtrail_archiver::chain::{StoredSegment, open_segment};
use sealtrail_archiver::history::History;
use sealtrail_archiver::segment::Leaf;
use sealtrail_archiver::store::Store;
use sealtrail_assembler::Window;
use sealtrail_keys::Digest;
use sealtrail_schemas::note::Trust;
use sealtrail_schemas::record::Kind;
use sealtrail_schemas::summary::{FileProgress, Seal};

/// The `origin` of the records of the file whose first good event has this digest.
pub(crate) fn origin(first: Digest) -> String {
    format!("f{}", hex::encode(first))
}

/// The ids of rejected records, by digest.
type Rejected = HashMap<Digest, Vec<String>>;

/// The archived items of one file, each of which can be matched once.
#[derive(Default)]
pub(crate) struct Archived {
    /// Sorted.
    digests: Vec<Digest>,
    /// For the first of each run of equal digests, how many of the run have been matched.
    matched: Vec<u32>,
    rejected: Rejected,
}

impl Archived {
    /// The id of a rejected record with this digest that has not been matched yet.
    pub fn take_rejected(&mut self, digest: Digest) -> Option<String> {
        self.rejected.get_mut(&digest)?.pop()
    }

    /// Whether an event with this digest is archived and not matched yet.
    pub fn take(&mut self, digest: Digest) -> bool {
        let first = self.digests.partition_point(|&other| other < digest);
        let Some(matched) = self.matched.get_mut(first) else {
            return false;
        };
        let found = self.digests.get(first + *matched as usize) == Some(&digest);
        *matched += u32::from(found);
        found
    }
}

pub(crate) struct Ledger {
    /// Newest first.
    segments: Vec<Arc<StoredSegment>>,
    /// Each file's latest progress, and the segments that hold its items.
    files: HashMap<String, (FileProgress, Vec<usize>)>,
    scanned: HashSet<usize>,
    /// What scanning those segments found.
    archived: HashMap<String, Archived>,
    everything: Option<Vec<Digest>>,
    replayed: Option<HashSet<String>>,
    has_bad_starts: bool,
}

impl Ledger {
    /// Walks back from the chain's head.
    pub fn read(
        store: &Arc<dyn Store>,
        trust: &Trust,
        head: Option<&Seal>,
    ) -> Result<Self, ArchiveError> {
        let (mut segments, mut files) = (Vec::new(), HashMap::<_, (FileProgress, Vec<_>)>::new());
        let mut next = head.map(Seal::link);
        while let Some((link, trail)) = next.zip(head.map(|head| &head.summary.trail)) {
            let Some(object) = store.find(&link.key.path(trail))? else {
                if History::read(&**store, trust, trail)?
                    .expired_through(link.key.chain)
                    .is_some_and(|last| last.key >= link.key)
                {
                    break;
                }
                return Err(ArchiveError::damaged(
                    &link.key.path(trail),
                    "it is missing, so what has been imported is not known",
                ));
            };
            let segment = open_segment(store, object, trust)?;
            let summary = &segment.seal.summary;
            for (origin, progress) in &summary.files {
                files
                    .entry(origin.clone())
                    .or_insert((*progress, Vec::new()))
                    .1
                    .push(segments.len());
            }
            next = summary.previous;
            segments.push(Arc::new(segment));
        }
        let has_bad_starts = files.values().any(|(progress, _)| progress.bad_start);
        Ok(Self {
            has_bad_starts,
            segments,
            files,
            scanned: HashSet::new(),
            archived: HashMap::new(),
            everything: None,
            replayed: None,
        })
    }

    pub fn progress(&self, origin: &str) -> Option<FileProgress> {
        self.files.get(origin).map(|(progress, _)| *progress)
    }

    /// Hands over the archived items of a file.
    pub fn take_archived(&mut self, origin: &str) -> Result<Archived, ArchiveError> {
        let holders = self.files.get(origin).map_or(&[][..], |(_, holders)| holders);
        // A segment can hold thousands of small files, so it is scanned once for all of them.
        for &holder in holders.iter().filter(|&&holder| self.scanned.insert(holder)) {
            let segment = &self.segments[holder];
            each_digest(segment, Leaf::Origin, Kind::Event, |origin, digest| {
                match self.archived.get_mut(origin) {
                    Some(archived) => archived.digests.push(digest),
                    None => {
                        self.archived.entry(origin.to_owned()).or_default().digests.push(digest)
                    }
                }
            })?;
            if segment.seal.summary.counts.rejected > 0 {
                each_digest(segment, Leaf::Id, Kind::Rejected, |id, digest| {
                    let origin = id.rsplit_once('-').map_or(id, |(origin, _)| origin);
                    self.archived
                        .entry(origin.to_owned())
                        .or_default()
                        .rejected
                        .entry(digest)
                        .or_default()
                        .push(id.to_owned());
                })?;
            }
        }
        let mut archived = self.archived.remove(origin).unwrap_or_default();
        archived.digests.sort_unstable();
        archived.matched = vec![0; archived.digests.len()];
        Ok(archived)
    }

    /// Whether any file began with a rejected item.
    pub fn has_bad_starts(&self) -> bool {
        self.has_bad_starts
    }

    /// Whether any file gave an event with this digest. The first call reads the whole chain's digests.
    pub fn holds_event(&mut self, digest: Digest) -> Result<bool, ArchiveError> {
        if self.everything.is_none() {
            let mut digests = Vec::new();
            for segment in &self.segments {
                each_digest(segment, Leaf::Origin, Kind::Event, |_, digest| digests.push(digest))?;
            }
            digests.sort_unstable();
            self.everything = Some(digests);
        }
        Ok(self.everything.as_ref().is_some_and(|digests| digests.binary_search(&digest).is_ok()))
    }

    /// Whether a rejected record has been replayed.
    pub fn is_replayed(&mut self, id: &str) -> Result<bool, ArchiveError> {
        if self.replayed.is_none() {
            let mut ids = HashSet::new();
            for StoredSegment { footer, source, object, .. } in
                self.segments.iter().map(|segment| &**segment)
            {
                let mut add = |_, id: Option<&[u8]>| {
                    ids.extend(id.map(|id| String::from_utf8_lossy(id).into_owned()))
                };
                (0..footer.groups())
                    .try_for_each(|group| footer.scan(source, group, Leaf::ReplayOf, &mut add))
                    .map_err(|error| error.at(&object.path))?;
            }
            self.replayed = Some(ids);
        }
        Ok(self.replayed.as_ref().is_some_and(|ids| ids.contains(id)))
    }

    /// The duplicate window as the last import left it.
    pub fn window(&self, size: u32) -> Result<Window, ArchiveError> {
        let (mut window, mut rows) = (Window::new(size), 0);
        let recent = self.segments.iter().take_while(|segment| {
            let wanted = rows < u64::from(size);
            rows += segment.seal.summary.rows();
            wanted
        });
        for segment in recent.collect::<Vec<_>>().into_iter().rev() {
            each_digest(segment, Leaf::Id, Kind::Event, |id, digest| {
                _ = window.insert(id, digest)
            })?;
        }
        Ok(window)
    }
}

/// Gives `visit` the text in one column, and the digest, of each row of one kind.
fn each_digest(
    segment: &StoredSegment,
    leaf: Leaf,
    kind: Kind,
    mut visit: impl FnMut(&str, Digest),
) -> Result<(), ArchiveError> {
    let StoredSegment { footer, source, object, .. } = segment;
    let mut scan_group = |group| {
        let mut digests = Vec::new();
        footer.scan(source, group, Leaf::Digest, |_, digest| {
            digests.push(digest.and_then(|bytes| Digest::try_from(bytes).ok()))
        })?;
        footer.scan(source, group, Leaf::Kind, |row, name| {
            digests[row] = digests[row].filter(|_| name == Some(kind.name().as_bytes()));
        })?;
        footer.scan(source, group, leaf, |row, text| {
            if let Some((text, digest)) =
                text.and_then(|text| str::from_utf8(text).ok()).zip(digests[row])
            {
                visit(text, digest);
            }
        })
    };
    (0..footer.groups())
        .try_for_each(|group| scan_group(group).map_err(|error| error.at(&object.path)))
}
