//! What a trail already holds, so that an import can add only the rest.
//!
//! An event that came through Kafka has no digest unless it has an id, and a digest changes with the
//! order of members. So the rows are opened, a day of the events' own times at a time, and compared by
//! their canonical text too. An item is read by each profile that the trail has had, as any of them may
//! have made its row.

mod tally;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use sealtrail_import::{Holdings, ImportError, Item, Standing};
use sealtrail_keys::{Digester, Pseudonymizer};
use sealtrail_profile::{Column, Intake, Profile, Reading};
use sealtrail_reader::Revealer;
use sealtrail_reader::query::{Order, Search};
use sealtrail_schemas::record::{Kind, Record};
use sealtrail_schemas::time;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::history::Expiry;
use sealtrail_storage::segment::Leaf;

use self::tally::{Likeness, Read, Tally, of_digest};
pub(crate) use self::tally::{Mark, of_text};
use crate::{Custodian, Reach, Result};

const DAY_MICROS: i64 = 86_400_000_000;
/// Format 1 read some forms of time as dates outside these years, 2000 to 2199.
const LIKELY: RangeInclusive<i64> = 10_957 * DAY_MICROS..=84_006 * DAY_MICROS;

/// Rows that are loaded together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Part {
    /// The events of one likely day, by their own time.
    Day(i64),
    /// Those of all other days. Any item may be among them.
    Unlikely,
    /// All events, for an item that states no time.
    All,
    Rejected,
}

/// A trail's rows, as far as an import has asked about them.
pub struct Contents<'a> {
    rows: Rows<'a>,
    /// The present one first.
    profiles: Vec<Arc<Profile>>,
    keys: ItemKeys,
    /// The latest time that an expired event is taken to have.
    expired_until: Option<i64>,
    /// For each subject, the latest of the archived events in the files that asked for its erasure.
    erased_at: HashMap<String, i64>,
}

struct Rows<'a> {
    custodian: &'a Custodian<'a>,
    revealer: Revealer,
    /// The records that were on their way when the import began.
    underway: Vec<Vec<u8>>,
    parts: HashMap<Part, Tally>,
    rejected_ids: HashMap<Mark, String>,
    file: u32,
}

struct ItemKeys {
    pseudonyms: Pseudonymizer,
    digester: Digester,
}

/// What an item is known by.
#[derive(Default)]
struct Known<'p> {
    /// By each profile that accepts it.
    readings: Vec<Read<'p>>,
    marks: Vec<Mark>,
    /// What the present profile says of it.
    is_event: bool,
    is_filtered: bool,
    erases: bool,
    subjects: Vec<String>,
}

impl<'a> Custodian<'a> {
    /// Gets ready to say what the trail holds, archived or on its way.
    pub fn contents(&'a self) -> Result<Contents<'a>> {
        let (trail, keyring, mut underway) = (self.trail(), self.target.keyring, Vec::new());
        if let Some(pipeline) = self.pipeline {
            pipeline.underway(trail, Reach::Sent, &mut |record| underway.push(record.to_body()))?;
        }
        let mut profiles = self.keys.every_profile(trail)?;
        profiles.retain(|it| it.reference() != self.target.profile.reference());
        profiles.insert(0, self.target.profile.clone());
        // No row of a segment was recorded after the day in its key, or after it expired.
        let history = self.history()?;
        let expired = history.of::<Expiry>(Expiry::TYPE)?.into_iter().map(|(deed, expiry)| {
            let day = expiry.through.key.date.duration_since(time::day(Default::default()));
            deed.at.as_microsecond().min(day.as_micros() as i64 + DAY_MICROS)
        });
        Ok(Contents {
            rows: Rows {
                custodian: self,
                revealer: Revealer::unrecorded(self.keys),
                parts: HashMap::new(),
                rejected_ids: HashMap::new(),
                file: 0,
                underway,
            },
            keys: ItemKeys {
                pseudonyms: Pseudonymizer::newest(keyring, trail)?,
                digester: Digester::new(keyring, trail)?,
            },
            expired_until: expired.max(),
            erased_at: HashMap::new(),
            profiles,
        })
    }
}

type Looked<T = ()> = std::result::Result<T, ArchiveError>;

impl Rows<'_> {
    /// Gives `visit` each row that a search finds, archived or on its way, once.
    fn each(
        &mut self,
        search: Search,
        mut visit: impl FnMut(&mut Revealer, &Record<'_>) -> Looked,
    ) -> Looked {
        let mut taken = HashSet::new();
        for record in self.underway.iter().flat_map(|body| Record::decode(body)) {
            if search.matches(&record) && taken.insert((record.origin, record.position)) {
                visit(&mut self.revealer, &record)?;
            }
        }
        // What cannot be read may be the very event that is about to be added.
        for row in self.custodian.keys.archive.search(vec![search], Order::OldestFirst)?.whole() {
            let row = row?;
            let record =
                row.record().map_err(|error| ArchiveError::damaged(&row.place.trail, error))?;
            if !taken.contains(&(record.origin, record.position)) {
                visit(&mut self.revealer, &record)?;
            }
        }
        Ok(())
    }

    fn load(&mut self, part: Part) -> Looked<Tally> {
        let (trail, mut tally, mut ids) = (self.custodian.trail(), Tally::default(), Vec::new());
        let kind = if part == Part::Rejected { Kind::Rejected } else { Kind::Event };
        let ranges = match part {
            Part::Day(day) => vec![day * DAY_MICROS..=(day + 1) * DAY_MICROS - 1],
            Part::Unlikely => vec![i64::MIN..=LIKELY.start() - 1, *LIKELY.end()..=i64::MAX],
            Part::All | Part::Rejected => vec![i64::MIN..=i64::MAX],
        };
        for times in ranges {
            let mut search = Search::all(trail).with(Leaf::Kind, [kind.name()]);
            search.times = times;
            self.each(search, |revealer, record| {
                let content = revealer.content(trail, record)?;
                tally.add_record(record, content.as_deref());
                let message = content.filter(|_| kind == Kind::Rejected);
                ids.extend(message.map(|it| (of_text(&it), record.id.to_owned())));
                Ok(())
            })?;
        }
        self.rejected_ids.extend(ids);
        Ok(tally)
    }

    fn part(&mut self, part: Part) -> Looked<&mut Tally> {
        let tally = self.parts.remove(&part).map_or_else(|| self.load(part), Ok)?;
        Ok(self.parts.entry(part).or_insert(tally).for_file(self.file))
    }

    /// Matches an item to a row by any of its marks, and says whether there was one.
    fn take(&mut self, item: &Known<'_>) -> Looked<bool> {
        let is_unique = item.readings.iter().any(|it| it.reading.column(Column::Id).is_some());
        for part in item.parts() {
            let tally = self.part(part)?;
            if item.marks.iter().any(|&mark| tally.take(mark, is_unique && part != Part::Rejected))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether a subject has rows from after this time.
    fn has_later(&mut self, subject: &str, time: i64) -> Looked<bool> {
        let (Custodian { keys, .. }, trail) = (self.custodian, self.custodian.trail());
        let search = Search::all(trail).with(Leaf::Kind, [Kind::Event.name()]);
        let mut search =
            search.with(Leaf::Subject, keys.stored_forms(trail, Column::Subject, subject)?);
        let mut found = false;
        search.times = time.saturating_add(1)..=i64::MAX;
        self.each(search, |_, _| {
            found = true;
            Ok(())
        })?;
        Ok(found)
    }
}

impl<'p> Known<'p> {
    fn of(item: &Item, profiles: &'p [Arc<Profile>], keys: &ItemKeys) -> Self {
        let (mut known, mut intake) = (Self::default(), Intake::default());
        let whole = item.whole.as_ref().map_or(&item.text[..], |(_, hash)| &hash.0);
        known.marks = vec![of_text(&item.text), of_digest(keys.digester.digest(whole))];
        for (index, profile) in profiles.iter().enumerate().filter(|_| item.whole.is_none()) {
            let mut reading = Reading::default();
            let read = intake.read(profile, &item.text, &keys.pseudonyms, &mut reading);
            known.is_filtered |= index == 0 && matches!(read, Ok(None));
            let Ok(Some(accepted)) = read else { continue };
            if index == 0 {
                (known.is_event, known.erases) = (true, profile.erases(accepted.event));
                known.subjects = profile.plain_values(Column::Subject, accepted.event);
            }
            known.marks.push(of_text(reading.parts.restored().as_bytes()));
            known.marks.push(of_digest(keys.digester.digest(accepted.event.raw().as_bytes())));
            known.readings.push(Read { profile: profile.reference(), reading });
        }
        known
    }

    fn time(&self) -> Option<i64> {
        self.readings.first()?.reading.time_stamp
    }

    /// Where its row may be. That of the present profile's reading comes first.
    fn parts(&self) -> Vec<Part> {
        let part = |it: &Read<'_>| match it.reading.time_stamp {
            Some(time) if time < *LIKELY.end() && LIKELY.contains(&time) => {
                Part::Day(time / DAY_MICROS)
            }
            Some(_) => Part::Unlikely,
            None => Part::All,
        };
        let mut parts: Vec<_> = self.readings.iter().map(part).collect();
        parts.extend(matches!(parts[..], [Part::Day(_), ..]).then_some(Part::Unlikely));
        if !self.is_event {
            parts.insert(0, Part::Rejected);
        }
        let mut seen = BTreeSet::new();
        parts.retain(|part| seen.insert(*part));
        parts
    }
}

impl Contents<'_> {
    fn note_erasure(erased_at: &mut HashMap<String, i64>, item: &Known<'_>) {
        if let (true, Some(subject), Some(time)) = (item.erases, item.subjects.first(), item.time())
        {
            erased_at.entry(subject.clone()).and_modify(|it| *it = time.max(*it)).or_insert(time);
        }
    }
}

impl Holdings for Contents<'_> {
    fn begin_file(&mut self) {
        self.rows.file += 1;
    }

    fn holds(&mut self, item: &Item) -> std::result::Result<bool, ImportError> {
        let item = Known::of(item, &self.profiles, &self.keys);
        if item.is_filtered || self.rows.take(&item)? {
            Self::note_erasure(&mut self.erased_at, &item);
            return Ok(true);
        }
        for part in item.parts().into_iter().filter(|part| *part != Part::Rejected) {
            let tally = self.rows.part(part)?;
            tally.court(&item.readings);
            if tally.likeness(&item.readings) != Likeness::None {
                Self::note_erasure(&mut self.erased_at, &item);
            }
        }
        Ok(false)
    }

    fn standing(&mut self, item: &Item) -> std::result::Result<Standing, ImportError> {
        let (item, rows) = (Known::of(item, &self.profiles, &self.keys), &mut self.rows);
        let mut likeness = Likeness::None;
        for part in item.parts().into_iter().filter(|part| *part != Part::Rejected) {
            likeness = likeness.max(rows.part(part)?.likeness(&item.readings));
        }
        // A rejected row that can be opened is replayed. If only its digest is left, it was erased.
        let rejected = rows.part(Part::Rejected)?;
        let was_rejected =
            item.is_event && item.marks[..2].iter().any(|&it| rejected.take(it, false));
        let replay_of = rows.rejected_ids.get(&item.marks[0]).filter(|_| was_rejected).cloned();
        if rows.take(&item)?
            || likeness == Likeness::Erased
            || (was_rejected && replay_of.is_none())
        {
            return Ok(Standing::Held);
        }
        let (time, is_erasable) = (item.time(), rows.custodian.target.vault.is_some());
        let is_erased_since = |it| self.erased_at.get(it).is_some_and(|&at| time <= Some(at));
        let doubt = if likeness == Likeness::Ambiguous {
            Some("it cannot be told from an erased event of the same time")
        } else if is_erasable && item.subjects.iter().any(is_erased_since) {
            Some("a later event has had its subject erased, and this one would stay readable")
        } else if let (true, Some(subject), Some(time)) = (item.erases, item.subjects.first(), time)
            && is_erasable
            && rows.has_later(subject, time)?
        {
            Some("it asks for its subject to be erased, which would take later events too")
        } else {
            None
        };
        if time.is_some() && time <= self.expired_until {
            return Ok(Standing::PastRetention);
        } else if let Some(why) = doubt {
            return Ok(Standing::Doubtful(why));
        }
        rows.part(item.parts()[0])?.add(item.marks, true);
        Ok(Standing::Lacking { replay_of })
    }
}
