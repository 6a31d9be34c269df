//! A person's access request: what the trails hold about them, and who has opened it.

mod document;

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use sealtrail_keys::KeyError;
use sealtrail_profile::{Column, Profile};
use sealtrail_schemas::record::{Kind, Record};
use sealtrail_schemas::time;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::segment::Leaf;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::access::{Reveal, show};
use crate::query::{Damage, Filter, Order, Place, Row, Rows, Search, Unarchived};
use crate::told::Teller;
use crate::{ReadingKeys, View, may_hide_subjects};

/// What the rows of one report may take.
const MOST_BYTES: usize = 48 << 20;

/// The caveat of a report that was made without the rows in Kafka.
pub const ONLY_ARCHIVED: &str = "Events of the last few minutes may be missing.";

/// How a row concerns the person, the closest way first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Role {
    Subject,
    Actor,
    /// It shares a correlation id with a row that is about them.
    Related,
}

/// What is done about the other people in a row, the mildest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
enum Others {
    /// Its columns name nobody else.
    None,
    /// It is revealed, and may have their data in it.
    Flagged,
    /// It is about somebody else, so it is not revealed.
    Withheld,
}

#[derive(Serialize)]
struct Entry {
    time: String,
    trail: String,
    id: String,
    kind: &'static str,
    role: Role,
    others: Others,
    sentence: String,
    outcome: Option<String>,
    erased: bool,
    event: Option<Box<RawValue>>,
}

#[derive(Serialize)]
struct Opening {
    time: String,
    who: Option<String>,
    via: Option<String>,
    reason: Option<String>,
}

/// The answer to one request.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    subject: String,
    made_at: Timestamp,
    trails: Vec<String>,
    /// Why it may lack something.
    pub caveats: Vec<String>,
    events: Vec<Entry>,
    opened_by: Vec<Opening>,
    /// What could not be read.
    #[serde(skip)]
    pub damage: Vec<Damage>,
}

/// One request.
pub struct Request<'a> {
    /// The person's plain value.
    pub subject: &'a str,
    /// Where to look. If the access trail is among them, it tells who has opened their data.
    pub trails: &'a [String],
    /// The archive and its keys.
    pub keys: &'a ReadingKeys,
    /// What is not archived yet.
    pub unarchived: Unarchived<'a>,
}

/// The rows that have been found.
#[derive(Default)]
struct Gathered {
    rows: BTreeMap<Place, (Row, Role)>,
    bytes: usize,
    damage: Vec<Damage>,
}

impl Gathered {
    fn add(&mut self, row: Row, role: Role) -> Result<(), ArchiveError> {
        self.rows.entry(row.place.clone()).or_insert_with(|| {
            self.bytes += row.body.len();
            (row, role)
        });
        let text = "this person's events take over 48 MiB; ask for one trail at a time, or use `sealtrail query`";
        if self.bytes > MOST_BYTES { Err(ArchiveError::Refused(text.into())) } else { Ok(()) }
    }
}

/// The filter that a request goes on record with.
pub fn filter(subject: &str) -> Filter {
    let kinds = vec![Kind::Event, Kind::Rejected];
    Filter { kinds, values: vec![(Column::Subject, subject.into())], ..Filter::default() }
}

impl Request<'_> {
    /// Finds and opens the rows. The reveal must be of [`filter`].
    pub fn answer(&self, reveal: &mut Reveal<'_>, now: Timestamp) -> Result<Report, ArchiveError> {
        let plain = self.keys.keyring.unhide(self.subject);
        let request = Request { subject: plain.as_deref().unwrap_or(self.subject), ..*self };
        let (access, trails): (Vec<_>, Vec<_>) =
            self.trails.iter().cloned().partition(|trail| *trail == self.keys.access_trail);
        let (mut gathered, mut caveats) = (Gathered::default(), Vec::new());
        // This request itself is not among them.
        let opened_by = match access.first() {
            Some(trail) => request.openings(trail, reveal, &mut gathered.damage)?,
            None => {
                caveats.push("The record of who has opened this data was not searched.".into());
                Vec::new()
            }
        };
        if self
            .keys
            .trails()?
            .iter()
            .any(|it| !self.trails.contains(it) && *it != self.keys.access_trail)
        {
            caveats.push("There are other trails, which were not searched.".into());
        }
        for trail in &trails {
            if self.keys.every_profile(trail)?.len() > 1 {
                caveats.push(format!("{trail} has had several profiles, and each event is found only by the people that its own one named."));
            }
        }
        request.gather(&trails, reveal, &mut gathered)?;
        let events = request.entries(&gathered, reveal)?;
        if let Some(why) = reveal.unread.take() {
            tracing::warn!("{}", KeyError::Unread(why));
            caveats.push(
                "Some rejected messages could not be read here, and may be about this person."
                    .into(),
            );
        }
        let damage = gathered.damage;
        if !damage.is_empty() {
            caveats
                .push("Parts of the archive could not be read, so events may be missing.".into());
        }
        let subject = request.subject.to_owned();
        Ok(Report { subject, made_at: now, trails, caveats, events, opened_by, damage })
    }

    /// The person's stored forms in a column. A short form is not taken for what it may stand for, as
    /// that could be somebody else.
    fn forms(&self, trail: &str, column: Column) -> Result<Vec<String>, ArchiveError> {
        self.keys.stored_forms(trail, column, self.subject)
    }

    fn rows(&self, search: Search) -> Result<Rows, ArchiveError> {
        self.keys.archive.search_with(&[search], self.unarchived, Order::OldestFirst)
    }

    fn each(
        &self,
        search: Search,
        damage: &mut Vec<Damage>,
        mut visit: impl FnMut(Row) -> Result<(), ArchiveError>,
    ) -> Result<(), ArchiveError> {
        let mut rows = self.rows(search)?;
        while let Some(row) = rows.next_noting(damage)? {
            visit(row)?;
        }
        Ok(())
    }

    fn gather(
        &self,
        trails: &[String],
        reveal: &mut Reveal<'_>,
        gathered: &mut Gathered,
    ) -> Result<(), ArchiveError> {
        let (mut damage, kinds) = (Vec::new(), [Kind::Event, Kind::Rejected].map(Kind::name));
        for trail in trails {
            let by = |leaf, column| {
                Ok::<_, ArchiveError>(
                    Search::all(trail)
                        .with(leaf, self.forms(trail, column)?)
                        .with(Leaf::Kind, kinds),
                )
            };
            self.each(by(Leaf::Subject, Column::Subject)?, &mut damage, |row| {
                gathered.add(row, Role::Subject)
            })?;
            // The columns of a rejected message need not name its subjects.
            if let Some(profile) = self.keys.every_profile(trail)?.first() {
                let rejected = Search::all(trail).with(Leaf::Kind, [Kind::Rejected.name()]);
                let mut rows = self.rows(rejected)?;
                while let Some(batch) = rows.next_batch(&mut damage)? {
                    reveal.fetch_keys(&batch)?;
                    for row in batch {
                        if self.is_among(profile, &reveal.peek_at_subjects(&row, profile)?) {
                            gathered.add(row, Role::Subject)?;
                        }
                    }
                }
            }
            self.each(by(Leaf::Actor, Column::Actor)?, &mut damage, |row| {
                gathered.add(row, Role::Actor)
            })?;
        }
        let mut ids = BTreeSet::new();
        for (row, _) in gathered.rows.values().filter(|(_, role)| *role == Role::Subject) {
            ids.insert(View::sealed(row)?.record.correlation_id.to_owned());
        }
        for trail in trails.iter().filter(|_| !ids.is_empty()) {
            let related = Search::all(trail).with(Leaf::Kind, kinds).related(&ids);
            // One that is about somebody else is theirs alone.
            self.each(related, &mut damage, |row| {
                match View::sealed(&row)?.record.subjects().is_empty() {
                    true => gathered.add(row, Role::Related),
                    false => Ok(()),
                }
            })?;
        }
        gathered.damage.extend(damage);
        Ok(())
    }

    fn is_among(&self, profile: &Profile, subjects: &[String]) -> bool {
        let spellings = profile.spellings(Column::Subject, self.subject);
        subjects.iter().any(|subject| subject == self.subject || spellings.contains(subject))
    }

    fn entries(
        &self,
        gathered: &Gathered,
        reveal: &mut Reveal<'_>,
    ) -> Result<Vec<Entry>, ArchiveError> {
        let (mut forms, mut profiles) = (BTreeMap::new(), BTreeMap::new());
        for trail in gathered.rows.keys().map(|place| &*place.trail).collect::<BTreeSet<_>>() {
            forms.insert(
                trail,
                [self.forms(trail, Column::Subject)?, self.forms(trail, Column::Actor)?].concat(),
            );
            profiles
                .extend(self.keys.every_profile(trail)?.into_iter().next().map(|it| (trail, it)));
        }
        let (mut teller, mut entries) = (Teller::new(self.keys), BTreeMap::new());
        let (mut open, mut closed, mut marks) = (Vec::new(), Vec::new(), BTreeMap::new());
        for (place, (row, role)) in &gathered.rows {
            let record = View::sealed(row)?.record;
            // An earlier profile may not have named everyone in it.
            let present = profiles
                .get(&*place.trail)
                .filter(|it| record.kind == Kind::Event && may_hide_subjects(&record, it));
            let mut others = others(&record, *role, &forms[&*place.trail]);
            if let Some(profile) = present {
                let inside = reveal.peek_at_subjects(row, profile)?;
                let hides_another = inside.chunks(1).any(|one| !self.is_among(profile, one));
                others = others.max(match role {
                    Role::Related if hides_another => continue,
                    Role::Actor if hides_another => Others::Withheld,
                    _ if hides_another || record.actor.is_none() => Others::Flagged,
                    _ => Others::None,
                });
            }
            marks.insert(place, (*role, others));
            if others == Others::Withheld { &mut closed } else { &mut open }.push(row.clone());
        }
        for (rows, reveal) in [(open, Some(reveal)), (closed, None)] {
            show(&rows, reveal, |row, view| {
                let (role, others) = marks[&row.place];
                entries.insert(row.place.clone(), entry(view, role, others, &mut teller)?);
                Ok::<_, ArchiveError>(())
            })?;
        }
        Ok(entries.into_values().collect())
    }

    fn openings(
        &self,
        trail: &str,
        reveal: &mut Reveal<'_>,
        damage: &mut Vec<Damage>,
    ) -> Result<Vec<Opening>, ArchiveError> {
        let search = Search::all(trail).with(Leaf::Subject, self.forms(trail, Column::Subject)?);
        let search = search.with(Leaf::Type, ["reveal"]).with(Leaf::Outcome, ["allowed"]);
        let (mut looks, mut openings) = (BTreeSet::new(), Vec::new());
        self.each(search, damage, |row| {
            // It names the others whose rows were opened too, so only its reason is taken.
            let view = reveal.peek(&row)?;
            let reason = view.opened.iter().flatten().find(|(path, _)| *path == "reason");
            if looks.insert(view.record.correlation_id.to_owned()) {
                openings.push(Opening {
                    time: time::format(row.place.time),
                    who: view.record.actor.map(Into::into),
                    via: view.record.source.map(Into::into),
                    reason: reason.and_then(|(_, text)| serde_json::from_str(text).ok()),
                });
            }
            Ok(())
        })?;
        Ok(openings)
    }
}

fn others(record: &Record<'_>, role: Role, own: &[String]) -> Others {
    let is_other = |name: &String| !own.contains(name);
    let has_other_subject = record.subjects().iter().any(is_other);
    // One person often has several names as an actor.
    let actors = record.actor.map(str::to_owned).into_iter();
    let actors: Vec<_> =
        actors.chain(record.others().into_iter().flat_map(|it| it.actors)).collect();
    let has_other_actor = !actors.is_empty() && actors.iter().all(is_other);
    match role {
        Role::Actor | Role::Related if has_other_subject => Others::Withheld,
        // Nothing is known of who else a rejected message names.
        Role::Actor | Role::Related if record.kind == Kind::Rejected => Others::Withheld,
        _ if has_other_subject || has_other_actor || record.kind == Kind::Rejected => {
            Others::Flagged
        }
        _ => Others::None,
    }
}

fn entry(
    view: &View<'_>,
    role: Role,
    others: Others,
    teller: &mut Teller<'_>,
) -> Result<Entry, ArchiveError> {
    let (record, is_shown) = (&view.record, others != Others::Withheld && !view.erased);
    let event = is_shown.then(|| view.source()).transpose()?;
    let sentence = match others {
        // What is in clear may name the other person too.
        Others::Withheld => record.event_type.or(record.action).unwrap_or("An event").to_owned(),
        _ => teller.tell(view)?.text(),
    };
    Ok(Entry {
        time: time::format(record.time_stamp),
        trail: view.trail.into(),
        id: record.id.into(),
        kind: record.kind.name(),
        role,
        others,
        sentence,
        outcome: record.outcome.map(Into::into),
        erased: view.erased,
        event: event.and_then(|text| RawValue::from_string(text).ok()),
    })
}
