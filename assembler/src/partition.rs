//! One raw partition's state, and the canonical messages that account for its offsets.
//!
//! The state is a function of the canonical partition. Whenever it is in doubt, it is thrown
//! away and read back from there, which is why Kafka's group offsets are never needed.

use sealtrail_keys::{KeyError, MacError, MacKeys};
use sealtrail_profile::Profile;
use sealtrail_schemas::canonical::{Canonical, Coverage, Fate, Mark, TopicId};
use sealtrail_schemas::counts::Counts;
use sealtrail_schemas::pieces::Pieces;
use sealtrail_schemas::record::Record;

use crate::{Assembler, Input, Outcome, TrailKeys, Window};

const BLOCK_BYTES: usize = 64 << 10;
/// How much of an origin is the same in all branches of a topic.
const STEM_DIGITS: usize = 6;

/// Offsets and duplicate window of one partition, with the output that is not yet committed.
pub struct Partition {
    number: u32,
    /// The raw topic, and the branch of it that is being read.
    topic: TopicId,
    branch: TopicId,
    origin: String,
    /// The first raw offset that no message accounts for.
    next: u64,
    /// The last message before that, unless it is not known.
    tip: Option<Mark>,
    /// The tips of earlier transactions, oldest first, from when it was read back.
    marks: Vec<Mark>,
    window: Window,
    /// Neighbouring messages that left no record, not yet written out.
    run: Option<Coverage>,
    record: Vec<u8>,
    output: Output,
}

/// Canonical messages, and the fates that they state.
#[derive(Default)]
pub struct Output {
    /// A full block is left where it is, since growing it would copy it.
    blocks: Vec<Pieces>,
    size: usize,
    /// The key of the last message.
    pub key: Vec<u8>,
    /// How many raw messages met each fate.
    pub counts: Counts,
    /// What alarm rules raised.
    pub alarms: Vec<String>,
    /// The matches of rules with a threshold, which are yet to be counted.
    pub hits: Vec<String>,
}

impl Output {
    /// The messages, in order.
    pub fn messages(&self) -> impl Iterator<Item = &[u8]> {
        self.blocks.iter().flat_map(Pieces::iter)
    }

    fn push(&mut self, macs: &MacKeys, partition: u32, coverage: Coverage, record: Option<&[u8]>) {
        let mut block =
            self.blocks.pop_if(|last| last.bytes.len() < BLOCK_BYTES).unwrap_or_default();
        if block.bytes.is_empty() && !self.blocks.is_empty() {
            block.bytes.reserve(BLOCK_BYTES + BLOCK_BYTES / 8);
        }
        let bytes = &mut block.bytes;
        let start = bytes.len();
        coverage.encode(bytes);
        let tag = macs.tag(partition, &bytes[start..], record);
        bytes.extend_from_slice(record.unwrap_or_default());
        bytes.extend_from_slice(&tag);
        self.size += bytes.len() - start;
        block.end();
        self.blocks.push(block);
    }
}

impl Partition {
    /// A partition of which nothing has been assembled.
    pub fn new(number: u32, topic: TopicId, window: u32) -> Self {
        Self {
            number,
            topic,
            branch: topic,
            origin: topic.origin(number),
            next: 0,
            tip: None,
            marks: Vec::new(),
            window: Window::new(window),
            run: None,
            record: Vec::new(),
            output: Output::default(),
        }
    }

    /// Makes room for recalling this many records.
    pub(crate) fn expect(&mut self, records: u64) {
        self.window.reserve(records);
    }

    /// The raw offset to read next.
    pub fn next(&self) -> u64 {
        self.next
    }

    /// The `origin` of its records.
    pub(crate) fn origin(&self) -> &str {
        &self.origin
    }

    /// Whether it is the trail's first partition.
    pub(crate) fn is_first(&self) -> bool {
        self.number == 0
    }

    /// Whether the message at this place will not be assembled again there: it is behind this
    /// partition or of another of its branches, or this is the first and the message's topic is no more.
    pub(crate) fn has_passed(&self, origin: &str, position: i64) -> bool {
        let number = |origin: &'_ str| origin.rsplit_once('-').and_then(|(_, it)| it.parse().ok());
        match origin == self.origin {
            true => position.unsigned_abs() < self.next,
            false if origin.get(..STEM_DIGITS) == self.origin.get(..STEM_DIGITS) => {
                number(origin) == Some(self.number)
            }
            false => self.is_first(),
        }
    }

    /// The last raw message that is accounted for.
    pub(crate) fn tip(&self) -> Option<Mark> {
        self.tip
    }

    /// Where to move the consumer, so that it meets the tip.
    pub(crate) fn resume_at(&self) -> u64 {
        self.tip.map_or(self.next, |tip| tip.offset)
    }

    pub(crate) fn set_tip(&mut self, tip: Option<Mark>) {
        self.tip = tip;
    }

    /// Takes the marks that were read back.
    pub(crate) fn take_marks(&mut self) -> Vec<Mark> {
        std::mem::take(&mut self.marks)
    }

    /// Takes in a committed canonical message, and says whether it held a record. Give them
    /// oldest first. One that is not authentic counts for nothing.
    pub fn recall(&mut self, macs: &MacKeys, key: &[u8], message: &[u8]) -> Result<bool, MacError> {
        let Ok(message) = Canonical::decode(message) else {
            return Ok(false);
        };
        match macs.check(self.number, &message) {
            Err(MacError::Forged) => return Ok(false),
            checked => checked?,
        };
        let Coverage { topic, to, .. } = message.coverage;
        if topic.branch_of(self.topic) > self.branch.branch_of(self.topic) {
            self.switch_to(topic);
            self.marks.retain(|mark| mark.offset < to);
        }
        // A key is under no MAC, so that of a repeat is not believed.
        let mark = Mark::decode(key).filter(|mark| mark.offset < to);
        let is_adopted =
            to == self.next && self.tip.is_none() && mark.is_some_and(|it| it.offset + 1 == to);
        if topic == self.branch && (to > self.next || is_adopted) {
            (self.next, self.tip) = (to, mark);
            let last = self.marks.last().map(|mark| mark.offset);
            self.marks.extend(self.tip.filter(|tip| Some(tip.offset) > last));
        }
        let record = message.record.and_then(|body| Record::decode(body).ok());
        Ok(record.map(|record| self.window.recall(&record)).is_some())
    }

    fn switch_to(&mut self, branch: TopicId) {
        (self.branch, self.origin) = (branch, branch.origin(self.number));
        (self.next, self.tip) = (0, None);
    }

    /// The log has gone back, and still has `agreed`. This starts a branch, after that or else at
    /// the oldest offset. It must have no output.
    pub(crate) fn fork(&mut self, macs: &MacKeys, agreed: Option<Mark>, oldest: u64, nonce: u32) {
        let number = self.branch.branch_of(self.topic).unwrap_or(0).saturating_add(1);
        self.switch_to(self.topic.branch(number, nonce));
        self.tip = agreed;
        self.heartbeat(macs, agreed.map_or(oldest, |mark| mark.offset + 1));
    }

    /// Goes on from the oldest raw message that Kafka still has. If that passes over unread
    /// offsets, the next message starts beyond them, and the archiver records the gap.
    pub fn start_within(&mut self, oldest: u64) {
        self.next = self.next.max(oldest);
    }

    /// States how far the partition has been read. Offsets below `position` held no messages.
    pub fn heartbeat(&mut self, macs: &MacKeys, position: u64) {
        self.end_run(macs);
        let coverage = self.cover(position.max(self.next), 0, Fate::Filtered);
        self.output.push(macs, self.number, coverage, None);
    }

    /// Assembles the raw message at `input.position`. One that is already covered is passed over.
    /// After an error, this partition must be dropped.
    pub fn assemble(
        &mut self,
        assembler: &mut Assembler,
        profile: &Profile,
        keys: &mut TrailKeys,
        macs: &MacKeys,
        input: Input<'_>,
    ) -> Result<(), KeyError> {
        let offset = input.position.unsigned_abs();
        if offset < self.next {
            return Ok(());
        }
        self.record.clear();
        let input = Input { origin: &self.origin, ..input };
        let outcome =
            assembler.assemble(profile, keys, &mut self.window, &input, &mut self.record)?;
        outcome.count(&mut self.output.counts);
        for rule in assembler.matched().iter().map(|&rule| &input.alarms[rule]) {
            let message =
                Record::decode(&self.record).map(|record| rule.message(keys.trail(), &record));
            if rule.counts() { &mut self.output.hits } else { &mut self.output.alarms }
                .extend(message);
        }
        let fate = match outcome {
            Outcome::Archived | Outcome::Rejected(_) => Fate::Recorded,
            Outcome::Filtered => Fate::Filtered,
            Outcome::Duplicate => Fate::Duplicate,
        };
        if let Some(run) = self.run.as_mut().filter(|run| run.fate == fate && run.to == offset) {
            (run.to, run.count, self.next) = (offset + 1, run.count + 1, offset + 1);
            return Ok(());
        }
        self.end_run(macs);
        let coverage = self.cover(offset + 1, 1, fate);
        match fate {
            Fate::Recorded => self.output.push(macs, self.number, coverage, Some(&self.record)),
            _ => self.run = Some(coverage),
        }
        Ok(())
    }

    fn cover(&mut self, to: u64, count: u64, fate: Fate) -> Coverage {
        Coverage {
            topic: self.branch,
            from: std::mem::replace(&mut self.next, to),
            to,
            count,
            fate,
        }
    }

    fn end_run(&mut self, macs: &MacKeys) {
        if let Some(run) = self.run.take() {
            self.output.push(macs, self.number, run, None);
        }
    }

    /// The size of what is not yet committed.
    pub fn output_bytes(&self) -> usize {
        self.output.size
    }

    /// Hands over what is to be committed, if there is anything. Should that commit fail or end
    /// in doubt, this partition must be dropped.
    pub fn take_output(&mut self, macs: &MacKeys) -> Option<Output> {
        self.end_run(macs);
        self.record.shrink_to(4096);
        self.output.key = self.tip.as_ref().map(Mark::encode).unwrap_or_default();
        (self.output_bytes() > 0).then(|| std::mem::take(&mut self.output))
    }
}
