//! The anchors' leaves, sorted by chain until that chain is checked. Most wait in a temporary file.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use jiff::Timestamp;
use sealtrail_evidence::anchor::{Entry, Statement};
use sealtrail_schemas::names::Chain;
use sealtrail_storage::store::StoreError;

/// The most of one chain that is in memory.
const CHUNK_BYTES: usize = 8 << 10;

/// A segment's entry, and the round that has it.
pub(super) struct Leaf {
    pub entry: Entry,
    pub round: u64,
    /// When that round says that it was made.
    pub at: Timestamp,
}

impl Leaf {
    fn parse(line: &str) -> Option<Self> {
        let [round, at, entry] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { return None };
        Some(Self { entry: entry.parse().ok()?, round: round.parse().ok()?, at: at.parse().ok()? })
    }
}

/// A run of one chain's leaves, whose sequence numbers rise. After a chain was cut off, another begins.
#[derive(Default)]
pub(super) struct Queue {
    front: VecDeque<Leaf>,
    filed: VecDeque<(Arc<File>, Range<u64>)>,
    back: String,
    last: u64,
}

fn failed(error: io::Error) -> StoreError {
    StoreError::Failed(format!("cannot use a temporary file: {error}; free some space in TMPDIR"))
}

impl Queue {
    /// The next leaf.
    pub fn peek(&mut self) -> Result<Option<&Leaf>, StoreError> {
        if self.front.is_empty() {
            let text = match self.filed.pop_front() {
                Some((file, range)) => {
                    let mut bytes = vec![0; (range.end - range.start) as usize];
                    file.read_exact_at(&mut bytes, range.start).map_err(failed)?;
                    String::from_utf8_lossy(&bytes).into_owned()
                }
                None => std::mem::take(&mut self.back),
            };
            let leaves = text.lines().map(Leaf::parse).collect::<Option<_>>();
            self.front = leaves.ok_or_else(|| failed(io::ErrorKind::InvalidData.into()))?;
        }
        Ok(self.front.front())
    }

    /// Takes the next leaf, if it is wanted.
    pub fn next_if(&mut self, wanted: impl Fn(&Leaf) -> bool) -> Result<Option<Leaf>, StoreError> {
        Ok(if self.peek()?.is_some_and(wanted) { self.front.pop_front() } else { None })
    }
}

#[derive(Default)]
pub(super) struct Backlog {
    trails: BTreeMap<String, BTreeMap<Chain, Vec<Queue>>>,
    file: Option<Arc<File>>,
    end: u64,
}

impl Backlog {
    pub fn add(&mut self, entry: &Entry, round: &Statement) -> Result<(), StoreError> {
        let chains = self.trails.entry(entry.trail.clone()).or_default();
        let (runs, sequence) =
            (chains.entry(entry.link.key.chain).or_default(), entry.link.key.sequence);
        let run = runs.pop_if(|run| run.last < sequence).unwrap_or_default();
        let queue = runs.push_mut(Queue { last: sequence, ..run });
        queue.back += &format!("{} {} {entry}\n", round.round, round.at);
        if queue.back.len() >= CHUNK_BYTES {
            let file = match self.file.take() {
                Some(file) => file,
                None => Arc::new(tempfile::tempfile().map_err(failed)?),
            };
            let (start, text) = (self.end, std::mem::take(&mut queue.back));
            file.write_all_at(text.as_bytes(), start).map_err(failed)?;
            self.end += text.len() as u64;
            queue.filed.push_back((self.file.insert(file).clone(), start..self.end));
        }
        Ok(())
    }

    /// Takes out a trail's queues.
    pub fn take(&mut self, trail: &str) -> BTreeMap<Chain, Vec<Queue>> {
        self.trails.remove(trail).unwrap_or_default()
    }
}
