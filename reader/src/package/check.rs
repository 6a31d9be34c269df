//! The rules of a package, applied to one line of its proofs after another.

use std::collections::HashMap;

use jiff::Timestamp;
use sealtrail_evidence::anchor::{Entry, ORIGIN};
use sealtrail_evidence::merkle;
use sealtrail_evidence::note::{Checkpoint, Trust};
use sealtrail_evidence::policy::{Answers, Policy, Vouched};
use sealtrail_keys::{Opened, RecordKey, has_own_key, is_erasable};
use sealtrail_profile::json::Parser;
use sealtrail_schemas::names::{self, Chain};
use sealtrail_schemas::record::{self, Kind, Record};
use sealtrail_schemas::time;
use serde::Serialize;

use super::lines::{AnchorProof, Line, RecordLine, SegmentLine};
use super::page::{Page, Said};
use crate::View;
use crate::output::printable;

const MOST_ANCHORS: usize = 8;
const MOST_ANSWERS: usize = 32;

/// What is known of a record's sealed values.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Values {
    Sealed,
    Proven,
    Unproven,
    Erased,
}

/// What a package that holds has in it.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Findings {
    /// How many records.
    pub records: u64,
    /// How many of them are opened by their own keys.
    pub proven: u64,
    /// How many come with values that are only the maker's word.
    pub unproven: u64,
    /// How many the maker says are erased.
    pub erased: u64,
    /// How many have no anchor.
    pub unanchored: u64,
    /// By when the policy shows all of them to have existed.
    pub vouched: Option<Vouched>,
    /// Whether the page cites an answer that is not the word of any party in the policy.
    pub cites_others: bool,
}

/// The segment whose records are coming.
struct Segment {
    trail: String,
    checkpoint: Checkpoint,
    is_anchored: bool,
    vouched: Option<Vouched>,
    said: Said,
    has_record: bool,
}

pub(super) struct Checker<'a> {
    trust: &'a Trust,
    policy: Option<&'a Policy>,
    segment: Option<Segment>,
    /// The last leaf of each chain, by origin.
    reached: HashMap<String, u64>,
    parser: Parser,
    findings: Findings,
    page: Page,
}

type Verdict<T> = Result<T, String>;

fn require(holds: bool, otherwise: &str) -> Verdict<()> {
    if holds { Ok(()) } else { Err(otherwise.to_owned()) }
}

fn trail_of(origin: &str) -> Option<&str> {
    let (trail, chain) = origin.strip_prefix("sealtrail/")?.split_once('/')?;
    (names::is_trail_name(trail) && chain.parse::<Chain>().is_ok()).then_some(trail)
}

impl<'a> Checker<'a> {
    pub fn new(trust: &'a Trust, policy: Option<&'a Policy>) -> Self {
        let (reached, parser, findings, page) = Default::default();
        Self { trust, policy, segment: None, reached, parser, findings, page }
    }

    /// Takes a line. For a record's, it gives the line of `events.jsonl`.
    pub fn take(&mut self, line: &Line) -> Verdict<Option<String>> {
        match line {
            Line::Segment(line) => {
                self.end_segment()?;
                self.segment = Some(self.open_segment(line)?);
                Ok(None)
            }
            Line::Record(line) => self.record(line).map(Some),
        }
    }

    pub fn finish(mut self) -> Verdict<(Findings, Page)> {
        self.end_segment().map(|()| (self.findings, self.page))
    }

    fn end_segment(&mut self) -> Verdict<()> {
        require(self.segment.take().is_none_or(|it| it.has_record), "a segment has no record")
    }

    fn open_segment(&mut self, line: &SegmentLine) -> Verdict<Segment> {
        let (checkpoint, signer) =
            Checkpoint::open_with_signer(&line.checkpoint, &self.trust.extended(&line.vouchers))
                .map_err(|error| error.to_string())?;
        let trail = trail_of(&checkpoint.origin).ok_or("the checkpoint is not that of a chain")?;
        require(
            checkpoint.is_all_of(&line.checkpoint),
            "the checkpoint has more than three lines",
        )?;
        let entry = line.leaf.as_deref().map(str::parse::<Entry>).transpose();
        let entry = entry.map_err(|error| format!("its leaf is {error}"))?;
        let fits = |entry: &Entry| entry.checkpoint() == checkpoint;
        require(entry.as_ref().is_none_or(fits), "its leaf is that of another segment")?;
        require(line.anchors.len() <= MOST_ANCHORS, "it has too many anchors")?;
        let (mut is_sound, mut times) = (self.trust.revocation_of(signer).is_none(), Vec::new());
        for anchor in &line.anchors {
            let sound = self.anchor(entry.as_ref().ok_or("it has anchors and no leaf")?, anchor)?;
            is_sound |= sound.is_some();
            times.extend(sound.flatten());
        }
        require(
            is_sound,
            "it is signed by a revoked key, and nothing shows that it was anchored before the revocation; a --policy may",
        )?;
        Ok(Segment {
            trail: trail.to_owned(),
            checkpoint,
            is_anchored: !line.anchors.is_empty(),
            vouched: times.into_iter().min_by_key(|vouched| vouched.at),
            said: Said::of(&line.anchors),
            has_record: false,
        })
    }

    /// If an anchor is sound, what the policy makes of it.
    fn anchor(&mut self, entry: &Entry, anchor: &AnchorProof) -> Verdict<Option<Option<Vouched>>> {
        let AnchorProof { checkpoint: note, vouchers, index, path, cosignatures, timestamps } =
            anchor;
        let (checkpoint, signer) =
            Checkpoint::open_with_signer(note, &self.trust.extended(vouchers))
                .map_err(|error| format!("in an anchor, {error}"))?;
        require(
            checkpoint.origin.starts_with(ORIGIN) && checkpoint.is_all_of(note),
            "an anchor has the checkpoint of something else",
        )?;
        require(
            merkle::check(entry.leaf(), *index, path, checkpoint.size, checkpoint.root),
            "the segment is not in the tree of an anchor",
        )?;
        require(
            cosignatures.len().max(timestamps.len()) <= MOST_ANSWERS,
            "an anchor has too many answers",
        )?;
        let vouched = self.policy.and_then(|policy| {
            let stamps = timestamps.iter().map(|stamp| stamp.0.clone()).collect();
            let answers = Answers { cosignatures: cosignatures.clone(), stamps };
            self.findings.cites_others |= !policy.bears_out(&checkpoint, note, &answers);
            policy.vouch(&checkpoint, note, &answers)
        });
        let is_before = |at: Timestamp| vouched.as_ref().is_some_and(|vouched| vouched.at <= at);
        Ok(self.trust.revocation_of(signer).is_none_or(|it| is_before(it.at)).then_some(vouched))
    }

    fn record(&mut self, line: &RecordLine) -> Verdict<String> {
        let segment = self.segment.as_mut().ok_or("a record comes before its segment")?;
        let Segment { trail, checkpoint: Checkpoint { origin, size, root }, .. } = &*segment;
        let body = record::body_of(&line.entry.0).map_err(|error| format!("this is {error}"))?;
        require(
            merkle::check(record::leaf_hash(body), line.index, &line.path, *size, *root),
            "the record is not in the tree that its segment's checkpoint states",
        )?;
        let last = self.reached.insert(origin.clone(), line.index);
        require(last < Some(line.index), "the record is repeated or out of order")?;
        let record = Record::decode(body).map_err(|error| format!("this is {error}"))?;
        if let Some(policy) = self.policy {
            let vouched =
                segment.vouched.as_ref().ok_or("nobody in the policy vouches for the record")?;
            let claim = time::timestamp(record.recorded_at);
            if vouched.at > policy.deadline(claim) {
                return Err(format!(
                    "the record claims to be of {claim:.0}, and was first vouched for at {}, later than the policy allows",
                    vouched.at
                ));
            }
            if self.findings.vouched.as_ref().is_none_or(|latest| latest.at < vouched.at) {
                self.findings.vouched = Some(vouched.clone());
            }
        }
        let (values, opened) = open(trail, &record, line, &mut self.parser)?;
        let view = match values {
            None | Some(Values::Sealed) => View { trail, record, opened: None, erased: false },
            Some(_) => View::with_values(trail, record, opened),
        };
        let Findings { records, proven, unproven, erased, unanchored, .. } = &mut self.findings;
        *records += 1;
        *proven += u64::from(values == Some(Values::Proven));
        *unproven += u64::from(values == Some(Values::Unproven));
        *erased += u64::from(values == Some(Values::Erased));
        *unanchored += u64::from(!segment.is_anchored);
        self.page.add(&view, values, &segment.said);
        let mut text = view.json();
        text.pop();
        segment.has_record = true;
        Ok(format!("{},\"values\":{}}}\n", printable(&text), serde_json::json!(values)))
    }
}

/// What a line says of its record's sealed values, and those if it has them.
fn open<'r>(
    trail: &str,
    record: &Record<'r>,
    line: &RecordLine,
    parser: &mut Parser,
) -> Verdict<(Option<Values>, Option<Opened<'r>>)> {
    let (values, opened) = match (&line.key, &line.values, line.erased) {
        (None, None, false) => {
            return Ok(((!record.secure.is_empty()).then_some(Values::Sealed), None));
        }
        (None, None, true) if is_erasable(record) => return Ok((Some(Values::Erased), None)),
        (Some(key), None, false) if has_own_key(record) => {
            let opened = RecordKey::from_bytes(&key.0).and_then(|key| key.open(trail, record).ok());
            (Values::Proven, opened.ok_or("the key does not open its record")?)
        }
        (None, Some(texts), false)
            if !has_own_key(record) && texts.len() == record.secure.len() =>
        {
            let paths = record.secure.iter().map(|(path, _)| *path);
            (Values::Unproven, paths.zip(texts.iter().map(|text| text.0.clone())).collect())
        }
        _ => return Err("what it says of the sealed values does not suit its record".into()),
    };
    // A value goes into JSON as it stands, where anything else could pass for other fields.
    let mut is_json = |text: &[u8]| !text.contains(&b'\n') && parser.parse(text).is_ok();
    let are_json = record.kind == Kind::Rejected || opened.iter().all(|(_, text)| is_json(text));
    require(are_json, "a value is not JSON on one line").map(|()| (Some(values), Some(opened)))
}
