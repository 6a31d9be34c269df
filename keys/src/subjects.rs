//! Subject keys: one random key for each subject of an erasable trail, in a store of their own.
//!
//! Nothing in a record can be computed from its subject. The way there is only through this store:
//!
//! | path, under the trail | content |
//! |---|---|
//! | `names/<keyed hash of the subject>` | the key, for those who know the subject |
//! | `tokens/<token>` | the key and that hash, for those who have a record |
//! | `due/<token>` | when its erasure was asked for, until that is complete |
//! | `holds/<name>` | the tokens under a legal hold; nothing if it is on all subjects |
//! | `epoch` | random bytes that change with every erasure |

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use zeroize::Zeroizing;

use crate::pseudonym::token;
use crate::secret::{Prf, Secret, apply};
use crate::{KeyError, KeyKind, Keyring};

const MOST_CACHED: usize = 200_000;
const PARALLEL_REQUESTS: usize = 32;

/// Unlocked, unversioned storage for small objects.
pub trait Vault: Send + Sync {
    /// Its URL or folder, for messages.
    fn location(&self) -> &str;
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

    /// What stands for the subject in records.
    pub fn token(&self) -> &str {
        &self.token
    }
}

/// A trail's subject keys.
pub struct Subjects {
    vault: Arc<dyn Vault>,
    trail: String,
    names: Prf,
    /// Keys for sealing, by name. They are good while `epoch` is the store's.
    cache: HashMap<String, SubjectKey>,
    epoch: Vec<u8>,
}

fn epoch_path(trail: &str) -> String {
    format!("{trail}/epoch")
}

impl Subjects {
    /// The subject keys of this trail. Names come from the first pseudonym key, so they outlast rotation.
    pub fn new(vault: Arc<dyn Vault>, keyring: &Keyring, trail: &str) -> Result<Self, KeyError> {
        let names = keyring.numbered(KeyKind::Pseudonym, 1)?.derive("subject name", trail).prf();
        Ok(Self { vault, trail: trail.to_owned(), names, cache: HashMap::new(), epoch: Vec::new() })
    }

    fn path(&self, kind: &str, name: &str) -> String {
        format!("{}/{kind}/{name}", self.trail)
    }

    fn name(&self, subject: &str) -> String {
        hex::encode(&apply(&self.names, &[subject.as_bytes()])[..20])
    }

    /// Whether a store has been set up for a trail.
    pub fn is_set_up(vault: &dyn Vault, trail: &str) -> Result<bool, KeyError> {
        Ok(vault.get(&epoch_path(trail))?.is_some())
    }

    /// Sets a store up for a trail, or tells everyone who caches its keys to forget them.
    pub fn start_epoch(vault: &dyn Vault, trail: &str) -> Result<(), KeyError> {
        vault.replace(&epoch_path(trail), &*Secret::random()?.0)
    }

    /// Without this check, a store that is not mounted would pass for one in which all is erased.
    fn read_epoch(&self) -> Result<Vec<u8>, KeyError> {
        let what = || format!("subject keys of trail {} (check keys.subjects)", self.trail);
        self.vault
            .get(&epoch_path(&self.trail))?
            .ok_or_else(|| KeyError::Missing { dir: self.vault.location().into(), what: what() })
    }

    /// Fails unless the store has been set up for this trail.
    pub fn require_store(&self) -> Result<(), KeyError> {
        self.read_epoch().map(drop)
    }

    /// The key at a path, and the text after it.
    fn read(&self, path: &str) -> Result<Option<(SubjectKey, String)>, KeyError> {
        let Some(content) = self.vault.get(path)?.map(Zeroizing::new) else {
            return Ok(None);
        };
        let key = content
            .split_at_checked(32)
            .and_then(|(key, rest)| Some((Secret::from_slice(key)?, rest)));
        let (secret, rest) = key
            .ok_or_else(|| KeyError::Damaged(format!("{}/{path}", self.vault.location()).into()))?;
        Ok(Some((SubjectKey::new(secret), String::from_utf8_lossy(rest).into_owned())))
    }

    /// A subject's key, if it has one. It asks the store.
    pub fn find(&self, subject: &str) -> Result<Option<SubjectKey>, KeyError> {
        Ok(self.read(&self.path("names", &self.name(subject)))?.map(|(key, _)| key))
    }

    /// The key of a token, unless it has been erased. It asks the store.
    pub fn by_token(&self, token: &str) -> Result<Option<SubjectKey>, KeyError> {
        if !crate::is_subject_token(token) {
            return Err(KeyError::DoesNotOpen);
        }
        match self.read(&self.path("tokens", token))? {
            Some((key, _)) => Ok(Some(key)),
            None => self.require_store().map(|()| None),
        }
    }

    /// The token goes first, so that a key which can be found by name can always be read back.
    fn find_or_make(&self, name: &str) -> Result<SubjectKey, KeyError> {
        let by_name = self.path("names", name);
        if let Some((key, _)) = self.read(&by_name)? {
            return Ok(key);
        }
        let ours = SubjectKey::new(Secret::random()?);
        let by_token = self.path("tokens", &ours.token);
        self.vault
            .replace(&by_token, &Zeroizing::new([&ours.secret.0[..], name.as_bytes()].concat()))?;
        let Err(refusal) = self.vault.create(&by_name, &*ours.secret.0) else {
            return Ok(ours);
        };
        let (winner, _) = self.read(&by_name)?.ok_or(refusal)?;
        if winner.token != ours.token {
            self.vault.delete(&by_token)?;
        }
        Ok(winner)
    }

    /// Gets ready to seal for these subjects, making the keys that are missing.
    ///
    /// Call it after the events have been read. An erasure that had ended before one of them was
    /// sent has then changed the epoch, so that event gets a new key and stays readable.
    pub fn prepare<'a>(&mut self, subjects: impl Iterator<Item = &'a str>) -> Result<(), KeyError> {
        let epoch = self.read_epoch()?;
        if epoch != self.epoch || self.cache.len() > MOST_CACHED {
            (self.cache, self.epoch) = (HashMap::new(), epoch);
        }
        let names: HashSet<_> = subjects
            .map(|subject| self.name(subject))
            .filter(|name| !self.cache.contains_key(name))
            .collect();
        let names: Vec<_> = names.into_iter().collect();
        let fetch = |share: &[String]| {
            share.iter().map(|name| Ok((name.clone(), self.find_or_make(name)?))).collect()
        };
        let fetched: Vec<Result<Vec<_>, KeyError>> = std::thread::scope(|scope| {
            let shares = names.chunks(names.len().div_ceil(PARALLEL_REQUESTS).max(1));
            let threads: Vec<_> = shares.map(|share| scope.spawn(|| fetch(share))).collect();
            threads
                .into_iter()
                .map(|thread| {
                    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                })
                .collect()
        });
        for share in fetched {
            self.cache.extend(share?);
        }
        Ok(())
    }

    /// The key to seal with. It asks the store only for a subject that was not prepared.
    pub fn for_sealing(&mut self, subject: &str) -> Result<&SubjectKey, KeyError> {
        let name = self.name(subject);
        if !self.cache.contains_key(&name) {
            self.cache.insert(name.clone(), self.find_or_make(&name)?);
        }
        Ok(&self.cache[&name])
    }

    /// Notes that a subject is to be erased. `now` is in UTC microseconds.
    pub fn request_erasure(&self, token: &str, now: i64) -> Result<(), KeyError> {
        self.vault.replace(&self.path("due", token), now.to_string().as_bytes())
    }

    /// Puts off the erasure of these tokens, or of all if there are none, until the hold is released.
    pub fn hold(&self, name: &str, tokens: &[String]) -> Result<(), KeyError> {
        self.vault.replace(&self.path("holds", name), tokens.join("\n").as_bytes())
    }

    /// The reverse of [`Subjects::hold`].
    pub fn release(&self, name: &str) -> Result<(), KeyError> {
        self.vault.delete(&self.path("holds", name))
    }

    /// The name and text of each object of a kind.
    fn texts(&self, kind: &str) -> Result<Vec<(String, String)>, KeyError> {
        let (prefix, mut texts) = (self.path(kind, ""), Vec::new());
        for path in self.vault.list(&prefix)? {
            let text =
                self.vault.get(&path)?.map(|text| String::from_utf8_lossy(&text).into_owned());
            texts.extend(path.strip_prefix(&prefix).map(str::to_owned).zip(text));
        }
        Ok(texts)
    }

    /// The tokens whose erasure was asked for by this time, is not complete, and is not held up.
    pub fn due(&self, by: i64) -> Result<Vec<String>, KeyError> {
        let asked = self.texts("due")?;
        let holds = if asked.is_empty() { Vec::new() } else { self.texts("holds")? };
        let is_held = |token: &str| {
            holds.iter().any(|(_, held)| held.is_empty() || held.lines().any(|line| line == token))
        };
        let is_due = |(token, at): &(String, String)| {
            at.parse().is_ok_and(|at: i64| at <= by) && !is_held(token)
        };
        Ok(asked.into_iter().filter(is_due).map(|(token, _)| token).collect())
    }

    /// Destroys the keys of tokens whose erasure was asked for. It is safe to repeat after a crash.
    ///
    /// The names go first and the epoch changes next, so that nobody starts to seal with a key
    /// once it is gone.
    pub fn erase(&self, tokens: &[String]) -> Result<(), KeyError> {
        for token in tokens {
            let Some((_, name)) = self.read(&self.path("tokens", token))? else { continue };
            let by_name = self.path("names", &name);
            if self.read(&by_name)?.is_some_and(|(key, _)| key.token == *token) {
                self.vault.delete(&by_name)?;
            }
        }
        if !tokens.is_empty() {
            Self::start_epoch(&*self.vault, &self.trail)?;
        }
        let remove = |token: &String| {
            ["tokens", "due"].iter().try_for_each(|kind| self.vault.delete(&self.path(kind, token)))
        };
        tokens.iter().try_for_each(remove)
    }
}
