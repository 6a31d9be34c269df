//! Listings of a trail that cost no more than what they are to find.

use std::ops::RangeBounds;

use jiff::civil::Date;
use sealtrail_evidence::note::Trust;
use sealtrail_schemas::names::{Chain, SegmentKey};

use crate::download::PIECE_BYTES;
use crate::store::{Object, Store, StoreError};
use crate::{ArchiveError, chain, parallel, signposts};

/// As many objects as one request to S3 is sure to give whole.
pub const PAGE: usize = 999;

/// What has a segment's name.
#[derive(Debug, Clone)]
pub struct Listed {
    /// That name.
    pub key: SegmentKey,
    /// The object.
    pub object: Object,
}

impl Listed {
    /// The object, if it has the name of one of this trail's segments.
    pub fn new(trail: &str, object: Object) -> Option<Self> {
        Some(Self { key: SegmentKey::from_path(trail, &object.path)?, object })
    }
}

/// Everything in a trail's folder from some path on, a page at a time. That is by date, then by
/// chain, then by sequence.
pub struct Pages<'a> {
    store: &'a dyn Store,
    prefix: String,
    after: Option<String>,
}

impl<'a> Pages<'a> {
    /// From after this path, or from the start if it is empty.
    pub fn after(store: &'a dyn Store, trail: &str, path: &str) -> Self {
        Self { store, prefix: format!("{trail}/"), after: Some(path.to_owned()) }
    }

    /// From this day on.
    pub fn from_day(store: &'a dyn Store, trail: &str, day: Date) -> Self {
        let start = if day.year() > 1970 { format!("{trail}/date={day}") } else { String::new() };
        Self::after(store, trail, &start)
    }

    /// One at a time, and only what has a segment's name.
    pub fn segments(self) -> impl Iterator<Item = Result<Listed, StoreError>> + 'a {
        let trail = self.prefix.trim_end_matches('/').to_owned();
        self.flat_map(move |page| match page {
            Ok(page) => page.into_iter().filter_map(|it| Listed::new(&trail, it)).map(Ok).collect(),
            Err(error) => vec![Err(error)],
        })
    }
}

impl Iterator for Pages<'_> {
    type Item = Result<Vec<Object>, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        let page = self.store.page(&self.prefix, &self.after.take()?, PAGE);
        self.after = page.as_ref().ok().and_then(|it| Some(it.get(PAGE - 1)?.path.clone()));
        Some(page)
    }
}

/// What lies under the names of a chain's segments of one day, in order.
pub fn of_day(
    store: &dyn Store,
    trail: &str,
    chain: Chain,
    day: Date,
) -> Result<Vec<Listed>, StoreError> {
    let objects = store.list(&format!("{trail}/date={day}/{chain}-"), "")?.into_iter();
    Ok(objects.filter_map(|object| Listed::new(trail, object)).collect())
}

/// The days that a trail has anything under, in order.
pub fn days(store: &dyn Store, trail: &str) -> Result<Vec<Date>, StoreError> {
    let folders = store.folders(&format!("{trail}/"))?.into_iter();
    Ok(folders.filter_map(|name| name.strip_prefix("date=")?.parse().ok()).collect())
}

/// What lies under the names of a chain's segments of these days, in order.
pub fn of_days(
    store: &dyn Store,
    trail: &str,
    chain: Chain,
    range: impl RangeBounds<Date>,
) -> Result<Vec<Listed>, StoreError> {
    let days: Vec<_> = days(store, trail)?.into_iter().filter(|day| range.contains(day)).collect();
    Ok(parallel::map(&days, store.width(), |&day| of_day(store, trail, chain, day))?.concat())
}

/// The objects of [`of_days`] from this day on.
pub fn since(
    store: &dyn Store,
    trail: &str,
    chain: Chain,
    first: Date,
) -> Result<Vec<Object>, StoreError> {
    Ok(of_days(store, trail, chain, first..)?.into_iter().map(|it| it.object).collect())
}

/// A chain's segments from `next` on that lie under days before `day`.
///
/// A chain that has rested puts its next segment under the day on which it last wrote, where a
/// listing of recent days would miss it.
pub fn left_behind(
    store: &dyn Store,
    trust: &Trust,
    trail: &str,
    mut next: SegmentKey,
    day: Date,
) -> Result<Vec<Listed>, ArchiveError> {
    let mut found = Vec::new();
    while next.date < day {
        let mut listed = of_day(store, trail, next.chain, next.date)?;
        listed.retain(|it| it.key.sequence >= next.sequence);
        let Some(last) = listed.last() else { break };
        let seal = chain::unless_unreadable(chain::read_seal(store, &last.object, trust))?;
        found.append(&mut listed);
        match seal.map(|seal| seal.summary.next) {
            Ok(after) if after.date > next.date => next = after,
            Ok(_) => break,
            Err(_) => {
                let rest = of_days(store, trail, next.chain, next.date..day)?.into_iter();
                found.extend(rest.filter(|it| it.key.date > next.date));
                break;
            }
        }
    }
    Ok(found)
}

/// The same, also where a segment on the way has been removed. It costs one more request.
pub fn all_left_behind(
    store: &dyn Store,
    trust: &Trust,
    trail: &str,
    next: SegmentKey,
    day: Date,
) -> Result<Vec<Listed>, ArchiveError> {
    if next.date >= day {
        return Ok(Vec::new());
    }
    let found = left_behind(store, trust, trail, next, day)?;
    let reached = found.last().map_or(next.date, |last| last.key.date);
    let posted = signposts::days(store, trail, next.chain)?;
    if !posted.iter().any(|posted| reached < *posted && *posted < day) {
        return Ok(found);
    }
    let all = of_days(store, trail, next.chain, next.date..day)?.into_iter();
    Ok(all.filter(|it| it.key.sequence >= next.sequence).collect())
}

/// Cuts objects into runs that can be fetched whole at once, within a bounded memory.
pub fn strides(listed: &[Listed]) -> impl Iterator<Item = &[Listed]> {
    const MOST_OBJECTS: usize = 256;
    const MOST_BYTES: u64 = 3 * PIECE_BYTES;
    let (mut rest, held) = (listed, |it: &Listed| it.object.size.min(PIECE_BYTES));
    std::iter::from_fn(move || {
        let sums = rest.iter().take(MOST_OBJECTS).scan(0, |sum, it| {
            *sum += held(it);
            (*sum <= MOST_BYTES).then_some(())
        });
        rest.split_off(..sums.count()).filter(|stride| !stride.is_empty())
    })
}

/// `work` applied to each of a stride, in order. A small segment is mostly waiting, so many are worked on
/// at once. A large one is mostly work and memory.
pub fn map<R: Send, E: Send>(
    store: &dyn Store,
    stride: &[Listed],
    work: impl Fn(&Listed) -> Result<R, E> + Sync,
) -> Result<Vec<R>, E> {
    let is_small = |listed: &&Listed| listed.object.size <= 256 << 10;
    let (small, large): (Vec<_>, Vec<_>) = stride.iter().partition(is_small);
    let mut small = parallel::map(&small, store.width(), |it| work(it))?.into_iter();
    let mut large = parallel::map(&large, store.width().min(4), |it| work(it))?.into_iter();
    Ok(stride
        .iter()
        .filter_map(|it| if is_small(&it) { small.next() } else { large.next() })
        .collect())
}
