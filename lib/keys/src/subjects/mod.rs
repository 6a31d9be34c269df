//! Subject keys: one random key for each subject of an erasable trail, in a store of their own.
//!
//! Nothing in a record can be computed from its subject. The way there is only through this store,
//! whose layout `docs/format.md` gives. A subject has at most one current key, which seals its new
//! events. A key that is to be erased is first retired, and a hold may keep it like that for years.

mod cache;
mod changes;
mod erasure;
mod pending;
mod shelf;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use sealtrail_parallel as parallel;
use zeroize::Zeroizing;

use self::cache::{Cache, Current};
pub use self::erasure::{Arrival, Due, Request, SealedRow, Victim};
pub use self::shelf::{Archived, Notice, Shelf};
use crate::pseudonym::token;
use crate::secret::{Prf, Secret, apply};
use crate::{KeyError, KeyKind, Keyring};

const MOST_CACHED: usize = 200_000;
/// How many objects are read at once. A server has several readers, and each request takes a socket.
const MOST_READS: usize = 64;

/// Unlocked, unversioned storage for small objects.
pub trait Vault: Send + Sync {
    /// Its URL or folder, for messages.
    fn location(&self) -> &str;
    /// How many calls are worth making at once.
    fn width(&self) -> usize;
    /// An object, if it is there.
    fn get(&self, path: &str) -> Result<Option<Vec<u8>>, KeyError>;
    /// Stores an object unless its path is taken. After an error, read the path to learn which.
    fn create(&self, path: &str, content: &[u8]) -> Result<(), KeyError>;
    /// Stores an object in place of any other.
    fn replace(&self, path: &str, content: &[u8]) -> Result<(), KeyError>;
    /// Removes an object, if it is there.
    fn delete(&self, path: &str) -> Result<(), KeyError>;
    /// The paths that start with `prefix`.
    fn list(&self, prefix: &str) -> Result<Vec<String>, KeyError>;
}

/// One subject's key.
#[derive(Clone)]
pub struct SubjectKey {
    pub(crate) secret: Secret,
    token: String,
}

impl SubjectKey {
    fn new(secret: Secret) -> Self {
        let mut text = String::new();
        token("s_", &apply(&secret.prf(), &[b"token"]), &mut text);
        Self { secret, token: text }
    }

    /// The key of a row that this subject shares with others. It takes all of theirs to make it.
    pub fn joined<'a>(&self, others: impl IntoIterator<Item = &'a Self>) -> Self {
        let join = |secret: Secret, other: &Self| secret.derive("joint", other.secret.0.as_slice());
        Self {
            secret: others.into_iter().fold(self.secret.clone(), join),
            token: self.token.clone(),
        }
    }

    /// What stands for the subject in records.
    pub fn token(&self) -> &str {
        &self.token
    }
}

/// A trail's subject keys.
pub struct Subjects {
    shelf: Shelf,
    names: Prf,
    /// Keys for sealing, by name. They are good up to the last change that was `seen`.
    cache: Cache,
    /// The tokens that are known to be marked as shared.
    shared: HashSet<String>,
    seen: changes::Seen,
    pending: pending::Pending,
}

impl Subjects {
    /// The subject keys of this trail. Names come from the first pseudonym key, so they outlast rotation.
    pub fn new(vault: Arc<dyn Vault>, keyring: &Keyring, trail: &str) -> Result<Self, KeyError> {
        let names = keyring.numbered(KeyKind::Pseudonym, 1)?.derive("subject name", trail).prf();
        Ok(Self {
            shelf: Shelf::new(vault, trail),
            names,
            cache: Cache::default(),
            shared: HashSet::new(),
            seen: changes::Seen::default(),
            pending: pending::Pending::default(),
        })
    }

    /// Its part of the store.
    pub fn shelf(&self) -> &Shelf {
        &self.shelf
    }

    /// The name under which a subject's keys lie.
    pub fn name(&self, subject: &str) -> String {
        hex::encode(&apply(&self.names, &[subject.as_bytes()])[..20])
    }

    fn retired(&self, name: &str) -> Result<Vec<String>, KeyError> {
        let text = self.shelf.text(&self.shelf.path("retired", name))?.unwrap_or_default();
        Ok(text.lines().map(str::to_owned).collect())
    }

    /// The tokens of all the keys under a name, oldest first. It asks the store.
    pub fn tokens(&self, name: &str) -> Result<Vec<String>, KeyError> {
        // Retiring adds to the list before it takes the name away, so this order misses no key.
        let current = self.shelf.read(&self.shelf.path("names", name))?.map(|(key, _)| key.token);
        let mut tokens = self.retired(name)?;
        tokens.extend(current.filter(|token| !tokens.contains(token)));
        Ok(tokens)
    }

    /// The key of a token, unless it has been erased. It asks the store.
    pub fn by_token(&self, token: &str) -> Result<Option<SubjectKey>, KeyError> {
        Ok(self.by_tokens(&[token.to_owned()])?.pop().flatten())
    }

    /// The same for many, in their order.
    pub fn by_tokens(&self, tokens: &[String]) -> Result<Vec<Option<SubjectKey>>, KeyError> {
        let keys = parallel::map(tokens, self.shelf.read_width(), |token| {
            if !crate::is_subject_token(token) {
                return Err(KeyError::DoesNotOpen);
            }
            Ok(self.shelf.read(&self.shelf.path("tokens", token))?.map(|(key, _)| key))
        })?;
        if keys.iter().any(Option::is_none) {
            self.shelf.require()?;
        }
        Ok(keys)
    }

    fn current(&self, by_name: &str) -> Result<Option<Current>, KeyError> {
        Ok(self
            .shelf
            .read(by_name)?
            .map(|(key, made)| Current { key, made: made.parse().unwrap_or(0) }))
    }

    /// The key at a name's path, once it is certain that readers find it by its token.
    fn named(&self, by_name: &str) -> Result<Option<Current>, KeyError> {
        let mut without_token = None;
        while let Some(Current { key, made }) = self.current(by_name)? {
            if self.shelf.name_of(&key.token)?.is_some() {
                return Ok(Some(Current { key, made }));
            }
            // An erasure takes the name first, so a name that is still there was not left by one.
            if without_token.as_ref() == Some(&key.token) {
                return Err(KeyError::Unreachable(format!(
                    "{}/{by_name} has no token, so nobody could open what it seals; finish \
                     restoring the subject keys, or remove it if that subject was erased or the \
                     backup lacks it",
                    self.shelf.vault.location()
                )));
            }
            without_token = Some(key.token);
        }
        Ok(None)
    }

    /// The token goes first, so that a key which can be found by name can always be read back.
    fn find_or_make(&self, name: &str) -> Result<Current, KeyError> {
        let by_name = self.shelf.path("names", name);
        match self.named(&by_name)? {
            // Whoever asked for its erasure stopped before retiring it.
            Some(Current { key, .. })
                if self.pending.of(name).any(|due| due.tokens.contains(&key.token)) =>
            {
                self.retire(&[key.token])?;
            }
            Some(current) => return Ok(current),
            None => {}
        }
        let ours = SubjectKey::new(Secret::random()?);
        let by_token = self.shelf.path("tokens", &ours.token);
        self.shelf
            .vault
            .replace(&by_token, &Zeroizing::new([&ours.secret.0[..], name.as_bytes()].concat()))?;
        let made = UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64);
        let content = Zeroizing::new([&ours.secret.0[..], made.to_string().as_bytes()].concat());
        let Err(refusal) = self.shelf.vault.create(&by_name, &content) else {
            return Ok(Current { key: ours, made });
        };
        let winner = self.current(&by_name)?.ok_or(refusal)?;
        if winner.key.token != ours.token {
            self.shelf.vault.delete(&by_token)?;
        }
        Ok(winner)
    }

    /// Gets ready to seal for these subjects, making the keys that are missing.
    ///
    /// [`Subjects::catch_up`] must have been called since the events were read.
    /// None of the events lies before `first`, which need not have a time.
    pub fn prepare<'a>(
        &mut self,
        subjects: impl Iterator<Item = &'a str>,
        first: &Arrival<'_>,
    ) -> Result<(), KeyError> {
        if self.cache.len() > MOST_CACHED {
            self.forget_keys();
        }
        // A key for a subject whose events are all erased with it would be a trace of that subject.
        let is_wanted =
            |name: &String| self.cache.get(name).is_none() && !self.pending.may_take(name, first);
        let names: HashSet<_> = subjects.map(|it| self.name(it)).filter(is_wanted).collect();
        let fetch = |name: String| self.find_or_make(&name).map(|key| (name, key));
        let fetched = parallel::map(names, self.shelf.vault.width(), fetch)?;
        fetched.into_iter().for_each(|(name, current)| self.cache.insert(name, current));
        Ok(())
    }

    /// Forgets the keys that have been retired since the last call, and learns of new erasures.
    /// An event that was sent after an erasure had ended then gets a new key, and stays readable.
    pub fn catch_up(&mut self) -> Result<(), KeyError> {
        let youngest = self.cache.youngest();
        let (news, name) = parallel::both(
            self.shelf.vault.width(),
            || self.shelf.changes_since(&self.seen),
            || youngest.map(|token| self.shelf.name_of(token)).transpose(),
        );
        let ((mut news, seen), is_gone) = (news?, name? == Some(None));
        // A key that has gone with no retirement shows that the store has been restored.
        let mut retired = news.iter().flatten().flat_map(|change| &change.tokens);
        let is_retired = retired.any(|token| Some(token.as_str()) == youngest);
        news.take_if(|_| is_gone && !is_retired);
        match news {
            Some(changes) if changes.is_empty() => {}
            Some(changes) => {
                let retired: HashSet<_> = changes.iter().flat_map(|it| &it.tokens).collect();
                self.cache.forget(|token| retired.contains(token));
                self.shared.retain(|token| !retired.contains(token));
                self.read_due_again(changes.iter().filter_map(|it| it.due.clone()).collect())?;
            }
            None => {
                self.forget_keys();
                self.read_pending()?;
            }
        }
        self.seen = seen;
        Ok(())
    }

    /// Makes it ask the store again for each key.
    pub fn forget_keys(&mut self) {
        (self.cache, self.shared) = Default::default();
    }

    /// The key to seal an event with. It asks the store only for a subject that was not prepared.
    pub fn for_sealing(
        &mut self,
        subject: &str,
        arrival: &Arrival<'_>,
    ) -> Result<SubjectKey, KeyError> {
        let name = self.name(subject);
        match self.doomed_key(&name, arrival)? {
            Some(key) => Ok(key),
            None => self.current_key(name),
        }
    }

    /// Notes that these keys are about to seal a row together. Destroying one then takes that row
    /// from the others too, which the gate has to know.
    pub fn mark_shared(&mut self, keys: &[SubjectKey]) -> Result<(), KeyError> {
        for SubjectKey { token, .. } in keys {
            if !self.shared.contains(token) {
                self.shelf.vault.replace(&self.shelf.path("shared", token), b"")?;
                self.shared.insert(token.clone());
            }
        }
        Ok(())
    }

    /// Whether any of these keys has sealed a row with another. It asks the store.
    pub fn is_shared(&self, tokens: &[String]) -> Result<bool, KeyError> {
        for token in tokens {
            if self.shelf.vault.get(&self.shelf.path("shared", token))?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn current_key(&mut self, name: String) -> Result<SubjectKey, KeyError> {
        if let Some(key) = self.cache.get(&name) {
            return Ok(key.clone());
        }
        let current = self.find_or_make(&name)?;
        let key = current.key.clone();
        self.cache.insert(name, current);
        Ok(key)
    }
}
