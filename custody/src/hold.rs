//! Legal holds. The system chain says which are in force. S3's own flag backs that up on the
//! segments that matched when a hold was placed.

use std::collections::BTreeSet;

use jiff::Timestamp;
use sealtrail_archiver::segment::Leaf;
use sealtrail_keys::{is_pseudonym, is_subject_token};
use sealtrail_reader::query::Search;
use sealtrail_schemas::names::SegmentKey;
use sealtrail_schemas::profile::Column;
use sealtrail_schemas::summary::LockMode;
use serde::{Deserialize, Serialize};

use crate::{Custodian, CustodyError, Result};

const PLACED: &str = "hold-placed";
const RELEASED: &str = "hold-released";

/// What is held: the rows in a range of times, of a subject if one is named.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Hold {
    /// Its name, by which it is released.
    pub name: String,
    /// The earliest `timeStamp`, in UTC microseconds.
    pub from: Option<i64>,
    /// The first that is too late.
    pub to: Option<i64>,
    /// The forms that its subject is stored as. Empty for all subjects.
    pub subjects: Vec<String>,
}

/// A hold that is in force.
pub struct Placed {
    /// The hold.
    pub hold: Hold,
    /// Who placed it.
    pub who: String,
    /// When.
    pub at: Timestamp,
    /// Why.
    pub reason: String,
}

#[derive(Deserialize)]
struct Written {
    #[serde(flatten)]
    hold: Hold,
    reason: String,
}

impl Hold {
    fn times(&self) -> std::ops::RangeInclusive<i64> {
        self.from.unwrap_or(i64::MIN)..=self.to.map_or(i64::MAX, |to| to.saturating_sub(1))
    }

    /// Whether it holds every subject's rows of this time.
    pub(crate) fn covers_time(&self, time: i64) -> bool {
        self.subjects.is_empty() && self.times().contains(&time)
    }
}

impl Custodian<'_> {
    /// The holds that are in force, oldest first.
    pub fn holds(&self) -> Result<Vec<Placed>> {
        let history = self.history()?;
        let released: BTreeSet<_> =
            history.of::<Hold>(RELEASED).map(|(_, hold)| hold.name).collect();
        let in_force = history
            .of::<Written>(PLACED)
            .filter(|(_, written)| !released.contains(&written.hold.name));
        Ok(in_force
            .map(|(deed, Written { hold, reason })| Placed {
                hold,
                reason,
                who: deed.who.clone(),
                at: deed.at,
            })
            .collect())
    }

    /// The segments that hold rows of these holds, as of now.
    pub(crate) fn held_segments<'h>(
        &self,
        holds: impl IntoIterator<Item = &'h Hold>,
    ) -> Result<BTreeSet<SegmentKey>> {
        let mut segments = BTreeSet::new();
        for hold in holds {
            let tests = (!hold.subjects.is_empty())
                .then(|| (Leaf::Subject, hold.subjects.clone()))
                .into_iter()
                .collect();
            segments.extend(self.archive.segments_with(Search {
                trail: self.trail().into(),
                times: hold.times(),
                tests,
            })?);
        }
        Ok(segments)
    }

    fn flag(&self, segments: &BTreeSet<SegmentKey>, on: bool) -> Result<()> {
        let store = self.target.store;
        if self.target.policy.lock == LockMode::None && !store.abilities()?.locks {
            return Ok(());
        }
        for key in segments {
            store
                .find(&key.path(self.trail()))?
                .map(|object| store.set_hold(&object, on))
                .transpose()?;
        }
        Ok(())
    }

    /// The forms of a subject that may go on record: a plain one only if rows show it anyway.
    fn public_forms(&self, subject: &str) -> Result<Vec<String>> {
        let profile = Some(&**self.target.profile);
        let mut forms = self.keys.stored_forms(self.trail(), profile, Column::Subject, subject)?;
        // Beside a token, a pseudonym would link the subject to its rows even after an erasure.
        if forms.iter().any(|form| is_subject_token(form)) {
            forms.retain(|form| is_subject_token(form));
            return Ok(forms);
        }
        let (mut public, mut has_rows) = (Vec::new(), false);
        for form in forms {
            let hold = Hold { name: String::new(), from: None, to: None, subjects: vec![form] };
            let shown = !self.held_segments([&hold])?.is_empty();
            has_rows |= shown;
            if shown || is_pseudonym(&hold.subjects[0]) {
                public.extend(hold.subjects);
            }
        }
        // Its later rows could have a form that the hold does not name.
        let unknown =
            "that subject has no archived rows yet; check its spelling, or hold a range of times";
        if has_rows { Ok(public) } else { Err(CustodyError::Refused(unknown.into())) }
    }

    /// Places a hold, and gives it with the number of its segments.
    pub fn place_hold(
        &self,
        from: Option<i64>,
        to: Option<i64>,
        subject: Option<&str>,
    ) -> Result<(Hold, usize)> {
        let name = format!("hold-{}", self.history()?.of::<Hold>(PLACED).count() + 1);
        let hold = Hold {
            name,
            from,
            to,
            subjects: subject
                .map(|subject| self.public_forms(subject))
                .transpose()?
                .unwrap_or_default(),
        };
        if hold.times().is_empty() {
            return Err(CustodyError::Refused("--from is not before --to".into()));
        }
        // Assemblers cannot read the archive, so they learn of it here.
        if self.target.vault.is_some() {
            self.keys.subjects(self.trail())?.hold(&hold.name, &hold.subjects)?;
        }
        self.record(PLACED, None, &[&hold])?;
        let segments = self.held_segments([&hold])?;
        self.flag(&segments, true)?;
        Ok((hold, segments.len()))
    }

    /// The hold with this name, and the segments that no other hold needs.
    pub fn plan_release(&self, name: &str) -> Result<(Hold, BTreeSet<SegmentKey>)> {
        let (ours, others): (Vec<_>, Vec<_>) =
            self.holds()?.into_iter().map(|placed| placed.hold).partition(|hold| hold.name == name);
        let freed = &self.held_segments(&ours)? - &self.held_segments(&others)?;
        let missing = || {
            CustodyError::Refused(format!(
                "no hold `{name}` is in force; `hold list` shows those that are"
            ))
        };
        Ok((ours.into_iter().next().ok_or_else(missing)?, freed))
    }

    /// Releases a hold. The row comes last here, so that a run which was cut short can be repeated.
    pub fn release_hold(&self, hold: &Hold, freed: &BTreeSet<SegmentKey>) -> Result<()> {
        self.flag(freed, false)?;
        if self.target.vault.is_some() {
            self.keys.subjects(self.trail())?.release(&hold.name)?;
        }
        self.record(RELEASED, None, &[hold])
    }
}
