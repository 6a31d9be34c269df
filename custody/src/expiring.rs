//! Works out which segments have come to the end of their retention.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use jiff::Timestamp;
use sealtrail_evidence::gate::{Cleared, Cover, Destructible, Gate, Verdict};
use sealtrail_evidence::summary::Seal;
use sealtrail_keys::is_erasable;
use sealtrail_reader::{Revealer, may_hide_subjects};
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_schemas::record::Record;
use sealtrail_storage::chain::{self, StoredSegment, unless_unreadable};
use sealtrail_storage::history::{Expiry, History};
use sealtrail_storage::listing::{self, Listed, Pages};
use sealtrail_storage::store::{Object, StoreError};
use sealtrail_storage::{ArchiveError, parallel};

use crate::extend::Keeping;
use crate::{Custodian, CustodyError, Progress, Result};

/// What expiry would do to a trail.
pub struct ExpiryPlan<'a> {
    /// To each of its chains.
    pub chains: Vec<Expiring<'a>>,
    pub(crate) history: History,
    pub(crate) now: Timestamp,
}

/// What expiry would do to one chain.
pub struct Expiring<'a> {
    /// The chain.
    pub chain: Chain,
    /// The statement about the segments that would go, if there are any.
    pub statement: Option<Expiry>,
    /// Why the next one stays.
    pub stopped_by: Option<String>,
    /// Those segments, oldest first.
    pub(crate) segments: Vec<Cleared<Candidate<'a>>>,
    /// Whether the chain's head is among them, so that an empty segment must follow it first.
    pub(crate) takes_head: bool,
}

/// A segment whose time is up.
pub(crate) struct Candidate<'a> {
    custodian: &'a Custodian<'a>,
    pub object: Object,
    /// The range of its times, as its summary has it.
    times: Option<(i64, i64)>,
    /// All of it, if that was fetched ahead and has not been used.
    fetched: Cell<Option<Box<StoredSegment>>>,
}

impl Candidate<'_> {
    fn read(&self) -> Result<StoredSegment> {
        if let Some(segment) = self.fetched.take() {
            return Ok(*segment);
        }
        let (store, trust) = (self.custodian.store(), self.custodian.target.keyring.trust()?);
        Ok(chain::read_whole(store, self.object.clone(), &trust)?)
    }
}

impl Destructible for Candidate<'_> {
    type Error = CustodyError;

    /// It trusts no statistics and no Bloom filter, as only the whole file is signed.
    fn first_holder<'c>(&self, covers: &'c [Cover]) -> Result<Option<&'c Cover>> {
        let near = covers.iter().filter(|cover| self.times.is_some_and(|it| cover.overlaps(it)));
        if near.clone().next().is_none() {
            return Ok(None);
        }
        let by_subject = near.clone().any(|cover| cover.subject.is_some());
        let (mut holder, mut has_tokens, mut unsure) = (None, false, Vec::new());
        self.read()?.each_row(|row| {
            let subjects = row.subjects();
            let takes = |cover: &&Cover| cover.takes_row(row.time_stamp, &subjects);
            holder = holder.or_else(|| near.clone().find(takes));
            has_tokens |= is_erasable(row);
            if by_subject && may_hide_subjects(row, self.custodian.target.profile) {
                unsure.push(row.to_body());
            }
        })?;
        let mut revealer = Revealer::unrecorded(self.custodian.keys);
        for row in unsure.iter().filter_map(|body| Record::decode(body).ok()) {
            let forms =
                self.custodian.forms_inside(&self.custodian.inside(&row, &mut revealer)?)?;
            holder =
                holder.or_else(|| near.clone().find(|it| it.takes_row(row.time_stamp, &forms)));
        }
        // Only the subject keys say whose a token is.
        if has_tokens && by_subject {
            self.custodian.keys.shelf(self.custodian.trail()).require()?;
        }
        Ok(holder)
    }
}

/// A chain whose segments are being gone through.
struct Planning<'a> {
    plan: Expiring<'a>,
    /// The last sequence number that has expired, or is to.
    covered: u64,
    /// The last thing that has the name of one of its segments.
    last: Option<SegmentKey>,
    is_done: bool,
}

/// What the store says of a segment.
struct Examined {
    seal: Seal,
    until: Timestamp,
    /// Whether it has the store's own hold. That is asked only once its time is up.
    is_flagged: bool,
    /// All of it, if a hold may cover it.
    whole: Option<Box<StoredSegment>>,
}

impl Planning<'_> {
    fn stop(&mut self, why: Option<String>) {
        (self.plan.stopped_by, self.is_done) = (why, true);
    }
}

impl<'a> Custodian<'a> {
    /// Of a page of the trail's listing, what has a segment's name and is not acknowledged junk.
    pub(crate) fn segments(&self, page: Vec<Object>, history: &History) -> Result<Vec<Listed>> {
        let mut segments = Vec::new();
        for listed in page.into_iter().filter_map(|object| Listed::new(self.trail(), object)) {
            if !history.is_known_junk(self.store(), &listed.object)? {
                segments.push(listed);
            }
        }
        Ok(segments)
    }

    /// Works out what has expired. A chain expires only from its start, so that what is left can
    /// still be verified, and its first, empty segment stays to show that it exists.
    pub fn plan_expiry(&'a self, now: Timestamp) -> Result<ExpiryPlan<'a>> {
        let history = self.history()?;
        let (gate, keeping) = (self.gate(&history)?, self.keeping(&history)?);
        let (mut chains, mut done) = (BTreeMap::new(), 0);
        for page in Pages::after(self.store(), self.trail(), "") {
            let mut listed = self.segments(page?, &history)?;
            let reached = listed.last().map(|last| last.key.date);
            listed.retain(|it| it.key.chain != Chain::System);
            for Listed { key, .. } in &listed {
                if let Entry::Vacant(place) = chains.entry(key.chain) {
                    place.insert(self.begin(key.chain, &history)?);
                }
            }
            for stride in listing::strides(&listed) {
                let is_open = |it: &&Listed| it.key.sequence > 0 && !chains[&it.key.chain].is_done;
                let stride: Vec<_> = stride.iter().filter(is_open).cloned().collect();
                for (listed, examined) in
                    stride.iter().zip(self.examine(&stride, &gate, &keeping, now)?)
                {
                    let chain = chains.get_mut(&listed.key.chain).filter(|chain| !chain.is_done);
                    chain
                        .map(|chain| self.weigh(chain, listed, examined, &gate, now))
                        .transpose()?;
                }
                done += stride.len() as u64;
                (self.on_progress)(Progress { step: "examined", done, of: None });
            }
            // Nothing under a later date was sealed long enough ago.
            if reached.is_some_and(|day| keeping.outlasts(day, now))
                || chains.values().all(|it| it.is_done)
            {
                break;
            }
        }
        Ok(ExpiryPlan { chains: chains.into_values().map(|it| it.plan).collect(), history, now })
    }

    fn begin(&self, chain: Chain, history: &History) -> Result<Planning<'a>> {
        let plan = Expiring {
            chain,
            statement: None,
            stopped_by: None,
            segments: Vec::new(),
            takes_head: false,
        };
        let covered = history.expired_through(chain).map_or(0, |link| link.key.sequence);
        let mut planning = Planning { plan, covered, last: None, is_done: false };
        let end = match self.keys.archive.end(self.trail(), chain) {
            Err(ArchiveError::Store(cold @ StoreError::Cold(_))) => {
                planning.stop(Some(cold.to_string()));
                return Ok(planning);
            }
            end => end?,
        };
        let (head, unread) =
            (end.head.map(|head| head.summary), self.segments(end.passed_over, history)?);
        let may_know_system = !unread.is_empty()
            || head.as_ref().is_some_and(|it| it.chains.contains(&Chain::System));
        if history.head().is_none() && may_know_system {
            return Err(match unread.first() {
                Some(it) => {
                    ArchiveError::damaged(&it.object.path, "it has no readable signed summary")
                }
                None => ArchiveError::damaged(
                    &format!("{}/system", self.trail()),
                    "the whole chain is missing, and with it any legal hold",
                ),
            }
            .into());
        }
        planning.last = unread.iter().map(|it| it.key).chain(head.map(|head| head.key)).max();
        planning.is_done = planning.last.is_none_or(|last| last.sequence == 0);
        Ok(planning)
    }

    /// Asks the store about some segments at once. What is wrong with one counts only if it is reached.
    fn examine(
        &self,
        stride: &[Listed],
        gate: &Gate,
        keeping: &Keeping<'_>,
        now: Timestamp,
    ) -> Result<Vec<std::result::Result<Examined, ArchiveError>>> {
        let (store, trust) = (self.store(), self.target.keyring.trust()?);
        let examine = |Listed { object, .. }: &Listed| {
            let seal = chain::read_seal(store, object, &trust)?;
            let until = keeping.until(&seal.summary, store.lock(object)?);
            let times = seal.summary.time_stamps.filter(|_| until <= now);
            let is_near =
                times.is_some_and(|times| gate.covers().iter().any(|it| it.overlaps(times)));
            let whole =
                is_near.then(|| chain::read_whole(store, object.clone(), &trust).map(Box::new));
            let is_flagged = until <= now && store.is_held(object)?;
            Ok(Examined { seal, until, is_flagged, whole: whole.transpose()? })
        };
        Ok(parallel::map(stride, store.width(), |it| unless_unreadable(examine(it)))?)
    }

    /// Adds a chain's next segment to its plan, or ends that.
    fn weigh(
        &'a self,
        chain: &mut Planning<'a>,
        Listed { key, object }: &Listed,
        examined: std::result::Result<Examined, ArchiveError>,
        gate: &Gate,
        now: Timestamp,
    ) -> Result<()> {
        // A statement would make an unlawful deletion before this one look like expiry.
        if key.sequence > chain.covered + 1 {
            return Err(
                ArchiveError::damaged(&object.path, "the segment before it is missing").into()
            );
        }
        let Examined { seal, until, is_flagged, whole } = match examined {
            Err(ArchiveError::Store(cold)) => {
                chain.stop(Some(cold.to_string()));
                return Ok(());
            }
            examined => examined?,
        };
        let is_head = chain.last.is_none_or(|last| *key >= last);
        if until > now || (is_head && seal.summary.rows() == 0) {
            chain.stop((until > now).then(|| format!("{key} is kept until {until}")));
            return Ok(());
        }
        let (times, object) = (seal.summary.time_stamps, object.clone());
        match gate.pass(Candidate { custodian: self, object, times, fetched: whole.into() })? {
            Verdict::Held(name) => chain.stop(Some(format!("{key} is under a legal hold, {name}"))),
            Verdict::Clear(_) if is_flagged => {
                chain.stop(Some(format!("{key} is under a legal hold of the store's own")));
            }
            Verdict::Clear(segment) => {
                let plan = &mut chain.plan;
                plan.segments.push(segment);
                let (kept_until, rows) = plan
                    .statement
                    .as_ref()
                    .map_or((until, 0), |so_far| (so_far.kept_until.max(until), so_far.rows));
                let (segments, rows) = (plan.segments.len() as u64, rows + seal.summary.rows());
                plan.statement = Some(Expiry { through: seal.link(), kept_until, segments, rows });
                (plan.takes_head, chain.is_done) = (is_head, is_head);
                chain.covered = chain.covered.max(key.sequence);
            }
        }
        Ok(())
    }
}
