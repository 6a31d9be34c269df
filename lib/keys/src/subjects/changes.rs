//! Tells those who cache keys which ones to forget.
//!
//! Each retirement takes the next number under `changes/`, and then replaces `epoch`, which is all
//! that a reader asks for while nothing happens. A change names the one before it by its random mark.
//! Wherever those marks do not join up, as after a restore, the reader forgets everything.

use sealtrail_parallel as parallel;
use serde::{Deserialize, Serialize};

use super::Shelf;
use crate::KeyError;
use crate::secret::Secret;

const MARK_BYTES: usize = 32;
/// A reader that is further behind starts afresh.
const MOST_BEHIND: u64 = 2000;

/// A place in the list of changes, as `epoch` holds it.
#[derive(Clone, Default, PartialEq)]
struct Epoch {
    /// In hex.
    mark: String,
    /// It is 0 in a store that has just been set up, or that format 1 has last changed.
    number: u64,
}

impl Epoch {
    fn decode(bytes: &[u8]) -> Self {
        let (mark, digits) = bytes.split_at(bytes.len().min(MARK_BYTES));
        let number = str::from_utf8(digits).ok().and_then(|it| it.parse::<u32>().ok());
        Self { mark: hex::encode(mark), number: number.unwrap_or(0).into() }
    }
}

/// One retirement.
#[derive(Serialize, Deserialize)]
pub(super) struct Change {
    mark: String,
    after: String,
    pub tokens: Vec<String>,
    /// The id of the erasure that it belongs to.
    pub due: Option<String>,
}

/// How far a reader has got.
#[derive(Clone, Default)]
pub(super) struct Seen {
    /// What `epoch` held.
    epoch: Epoch,
    /// The last change that was read. Two writers at once can leave `epoch` short of it.
    last: Epoch,
}

impl Shelf {
    fn change_path(&self, number: u64) -> String {
        self.path("changes", &format!("{number:010}"))
    }

    /// One that cannot be read follows no other, and no other follows it.
    fn change(&self, number: u64) -> Result<Option<Change>, KeyError> {
        let unread =
            || Change { mark: "?".into(), after: "?".into(), tokens: Vec::new(), due: None };
        let text = self.text(&self.change_path(number))?;
        Ok(text.map(|text| serde_json::from_str(&text).unwrap_or_else(|_| unread())))
    }

    /// Sets the store up, or tells everyone who caches its keys to forget them all.
    pub fn start_epoch(&self) -> Result<(), KeyError> {
        let before = self.vault.get(&self.own_path("epoch"))?.unwrap_or_default();
        let epoch =
            [&Secret::random()?.0[..], before.get(MARK_BYTES..).unwrap_or_default()].concat();
        self.vault.replace(&self.own_path("epoch"), &epoch)
    }

    /// Once this returns, whoever looks next forgets these keys.
    pub(super) fn announce(&self, tokens: &[String], due: Option<&str>) -> Result<(), KeyError> {
        let (Epoch { mark: after, mut number }, mark) =
            (Epoch::decode(&self.epoch()?), Secret::random()?.0);
        let (tokens, due) = (tokens.to_vec(), due.map(str::to_owned));
        let mut ours = Change { mark: hex::encode(&mark), after, tokens, due };
        loop {
            number += 1;
            let text = serde_json::json!(ours).to_string();
            let Err(refusal) = self.vault.create(&self.change_path(number), text.as_bytes()) else {
                break;
            };
            let other = self.change(number)?.ok_or(refusal)?;
            if other.mark == ours.mark {
                break;
            }
            // Otherwise the marks have a break here, which must still show.
            if other.after == ours.after {
                ours.after = other.mark;
            }
        }
        let epoch = [&mark[..], number.to_string().as_bytes()].concat();
        self.vault.replace(&self.own_path("epoch"), &epoch)
    }

    /// The changes that a reader has not seen, unless it has to forget everything, and how far it is then.
    pub(super) fn changes_since(
        &self,
        seen: &Seen,
    ) -> Result<(Option<Vec<Change>>, Seen), KeyError> {
        let epoch = Epoch::decode(&self.epoch()?);
        let afresh = (None, Seen { epoch: epoch.clone(), last: epoch.clone() });
        let (mut changes, mut last) = (Vec::new(), seen.last.clone());
        if last.mark.is_empty() || epoch.number > last.number + MOST_BEHIND {
            return Ok(afresh);
        }
        let (mut is_met, mut has_more) =
            (epoch == last || epoch == seen.epoch, epoch != seen.epoch);
        while has_more {
            let numbers = Vec::from_iter(last.number + 1..=epoch.number.max(last.number) + 1);
            for change in parallel::map(numbers, self.read_width(), |it| self.change(it))? {
                has_more = change.is_some();
                let Some(change) = change else { break };
                if change.after != last.mark {
                    return Ok(afresh);
                }
                last = Epoch { mark: change.mark.clone(), number: last.number + 1 };
                is_met |= last == epoch;
                changes.push(change);
            }
        }
        Ok(if is_met { (Some(changes), Seen { epoch, last }) } else { afresh })
    }
}
