//! The keyring: a flat folder of numbered key files, as a Kubernetes Secret can hold.
//!
//! Keys are only ever added. The highest number of each kind is the one in use.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use base64::prelude::{BASE64_STANDARD, Engine};
use sealtrail_evidence::note::{PublicKey, Signer, Trust, Voucher};
use sealtrail_evidence::trust::Revocation;
use zeroize::Zeroizing;

use crate::secret::Secret;
use crate::{KeyError, RemoteMaster};

/// A kind of secret key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyKind {
    /// Wraps data keys.
    Master,
    /// Signs segments.
    Signing,
    /// Authenticates canonical messages.
    Mac,
    /// Makes pseudonyms.
    Pseudonym,
    /// Opens what senders have sealed. A keyring has one only once a trail needs it.
    Intake,
}

impl KeyKind {
    /// Every kind.
    pub const ALL: [Self; 5] =
        [Self::Master, Self::Signing, Self::Mac, Self::Pseudonym, Self::Intake];

    /// The start of its files' names.
    pub fn name(self) -> &'static str {
        ["master", "signing", "mac", "pseudonym", "intake"][self as usize]
    }

    /// The name of one of its files.
    pub fn file(self, number: u16) -> String {
        format!("{}-{number}.key", self.name())
    }
}

/// The public half of a signing key, and its predecessor's signature on it.
#[derive(Clone, PartialEq)]
pub(crate) struct Public {
    pub key: PublicKey,
    pub voucher: Option<String>,
}

/// What tells one key from every other, and gives nothing of it away.
pub struct Fingerprint {
    /// The key's kind.
    pub kind: KeyKind,
    /// Its number.
    pub number: u16,
    /// The public half of a signing key, or else a one-way function of the secret.
    pub text: String,
}

/// The keys in a folder at one moment. A role's folder holds only some of them.
#[derive(Clone)]
pub struct Keyring {
    dir: PathBuf,
    secrets: BTreeMap<(KeyKind, u16), Secret>,
    pub(crate) publics: BTreeMap<u16, Public>,
    pub(crate) intakes: BTreeMap<u16, sealtrail_intake::PublicKey>,
    /// By the number of the signing key that went on.
    pub(crate) revocations: BTreeMap<u16, Revocation>,
    pub(crate) remote: Option<Arc<dyn RemoteMaster>>,
}

impl PartialEq for Keyring {
    fn eq(&self, other: &Self) -> bool {
        self.secrets == other.secrets
            && self.publics == other.publics
            && self.intakes == other.intakes
            && self.revocations == other.revocations
    }
}

fn io_error(path: &Path) -> impl Fn(io::Error) -> KeyError {
    move |error| KeyError::Io { path: path.to_owned(), error }
}

impl Keyring {
    /// Reads a folder. One that does not exist is an empty keyring.
    pub fn load(dir: &Path) -> Result<Self, KeyError> {
        let mut keyring = Self {
            dir: dir.to_owned(),
            secrets: BTreeMap::new(),
            publics: BTreeMap::new(),
            intakes: BTreeMap::new(),
            revocations: BTreeMap::new(),
            remote: None,
        };
        let entries = match fs::read_dir(dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(keyring),
            entries => entries.map_err(io_error(dir))?,
        };
        for entry in entries {
            keyring.read_file(&entry.map_err(io_error(dir))?.path())?;
        }
        Ok(keyring)
    }

    /// Reads its folder again, and gives the keys if they have changed. One that has gone is an error.
    pub fn reread(&self) -> Result<Option<Self>, KeyError> {
        let read = Self::load(&self.dir)?.with_remote_master(self.remote.clone());
        // A role's folder may hold only the newest signing or master key.
        let lasting =
            |(kind, _): &&(KeyKind, u16)| matches!(kind, KeyKind::Mac | KeyKind::Pseudonym);
        for &(kind, number) in self.secrets.keys().filter(lasting) {
            read.numbered(kind, number)?;
        }
        if let Some(number) = self.revocations.keys().find(|it| !read.revocations.contains_key(it))
        {
            return Err(read.missing(format!("revocation-{number}.json")));
        }
        Ok((read != *self).then_some(read))
    }

    fn read_file(&mut self, path: &Path) -> Result<(), KeyError> {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        let revocation = || name.strip_prefix("revocation-")?.strip_suffix(".json")?.parse().ok();
        if let Some(number) = revocation() {
            let read = serde_json::from_slice(&fs::read(path).map_err(io_error(path))?);
            self.revocations.insert(number, read.map_err(|_| KeyError::Damaged(path.to_owned()))?);
            return Ok(());
        }
        let parse_name = || {
            let (kind, number) = path.file_stem()?.to_str()?.split_once('-')?;
            let kind = KeyKind::ALL.into_iter().find(|known| known.name() == kind)?;
            Some((kind, number.parse().ok()?, path.extension()?.to_str()?))
        };
        let Some((kind, number, extension @ ("key" | "pub"))) = parse_name() else {
            return Ok(());
        };
        let text = Zeroizing::new(fs::read_to_string(path).map_err(io_error(path))?);
        let damaged = || KeyError::Damaged(path.to_owned());
        let mut lines = text.split_whitespace();
        let first = lines.next().ok_or_else(damaged)?;
        if (kind, extension) == (KeyKind::Intake, "pub") {
            self.intakes.insert(number, first.parse().map_err(|_| damaged())?);
        } else if extension == "pub" {
            let key = first.parse().map_err(|_| damaged())?;
            self.publics.insert(number, Public { key, voucher: lines.next().map(str::to_owned) });
        } else {
            let bytes = Zeroizing::new(BASE64_STANDARD.decode(first).map_err(|_| damaged())?);
            self.secrets.insert((kind, number), Secret::from_slice(&bytes).ok_or_else(damaged)?);
        }
        Ok(())
    }

    /// Has new data keys wrapped elsewhere. Master keys in the folder still open what they wrapped.
    #[must_use]
    pub fn with_remote_master(self, remote: Option<Arc<dyn RemoteMaster>>) -> Self {
        Self { remote, ..self }
    }

    /// Whether new data keys are wrapped elsewhere.
    pub fn has_remote_master(&self) -> bool {
        self.remote.is_some()
    }

    /// Its folder.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Whether a keyring was ever completed here. Its first public key is written last.
    pub fn exists(&self) -> bool {
        !self.publics.is_empty()
    }

    /// Makes a new keyring, or finishes one whose making was cut short. The caller must know
    /// that no archive depends on keys that were here before.
    pub fn create(dir: &Path) -> Result<Self, KeyError> {
        for kind in KeyKind::ALL.into_iter().filter(|kind| *kind != KeyKind::Intake) {
            KeyFile::secret(kind, 1, &Secret::random()?).write(dir)?;
        }
        let key =
            Signer::new(&Self::load(dir)?.numbered(KeyKind::Signing, 1)?.0, Vec::new()).public();
        KeyFile::public(1, &Public { key, voucher: None }).write(dir)?;
        Self::load(dir)
    }

    /// The keys of a kind, oldest first.
    pub(crate) fn all(&self, kind: KeyKind) -> impl DoubleEndedIterator<Item = (u16, &Secret)> {
        self.secrets
            .range((kind, 0)..=(kind, u16::MAX))
            .map(|(&(_, number), secret)| (number, secret))
    }

    pub(crate) fn newest(&self, kind: KeyKind) -> Result<(u16, &Secret), KeyError> {
        self.all(kind).next_back().ok_or_else(|| self.missing(format!("{} key", kind.name())))
    }

    pub(crate) fn numbered(&self, kind: KeyKind, number: u16) -> Result<&Secret, KeyError> {
        self.secrets.get(&(kind, number)).ok_or_else(|| self.missing(kind.file(number)))
    }

    pub(crate) fn missing(&self, what: String) -> KeyError {
        KeyError::Missing { dir: self.dir.clone(), what }
    }

    /// Fails unless it can wrap data keys.
    pub fn require_master(&self) -> Result<(), KeyError> {
        if self.has_remote_master() { Ok(()) } else { self.newest(KeyKind::Master).map(drop) }
    }

    /// The newest signing key, with the vouchers that lead to it from the first.
    pub fn signer(&self) -> Result<Signer, KeyError> {
        let (&number, public) =
            self.publics.last_key_value().ok_or_else(|| self.missing("signing key".into()))?;
        let pairs = self.publics.values().zip(self.publics.values().skip(1));
        let vouchers = pairs.filter_map(|(by, next)| {
            Some(Voucher { by: by.key, key: next.key, signature: next.voucher.clone()? })
        });
        let signer = Signer::new(&self.numbered(KeyKind::Signing, number)?.0, vouchers.collect());
        if signer.public() != public.key {
            return Err(KeyError::Damaged(self.dir.join(format!("signing-{number}.key"))));
        }
        Ok(signer)
    }

    /// The fingerprint of each of its keys, the first signing key's first.
    pub fn fingerprints(&self) -> impl Iterator<Item = Fingerprint> {
        let signing = self.publics.iter().map(|(&number, public)| Fingerprint {
            kind: KeyKind::Signing,
            number,
            text: public.key.to_string(),
        });
        let others = self.secrets.iter().filter(|((kind, _), _)| *kind != KeyKind::Signing);
        signing.chain(others.map(|(&(kind, number), secret)| Fingerprint {
            kind,
            number,
            text: hex::encode(&secret.derive("fingerprint", "").0[..16]),
        }))
    }

    /// The number of its newest key of a kind, or 0 if it has none.
    pub fn newest_number(&self, kind: KeyKind) -> u16 {
        match kind {
            KeyKind::Signing => self.publics.keys().copied().max(),
            KeyKind::Intake => self.intakes.keys().copied().max(),
            _ => self.all(kind).next_back().map(|(number, _)| number),
        }
        .unwrap_or(0)
    }

    /// Every public key in the folder, less what its revocations take away.
    pub fn trust(&self) -> Result<Trust, KeyError> {
        if !self.exists() {
            return Err(self.missing("public key (signing-1.pub)".into()));
        }
        let keys = self.publics.values().map(|public| public.key).collect();
        Ok(Trust::new(keys).revoking(self.revocations.values().cloned()))
    }
}

/// One file of a keyring.
pub struct KeyFile {
    /// Its name.
    pub name: String,
    /// Its content.
    pub text: Zeroizing<String>,
}

impl KeyFile {
    pub(crate) fn secret(kind: KeyKind, number: u16, secret: &Secret) -> Self {
        let mut text = Zeroizing::new(String::with_capacity(64));
        BASE64_STANDARD.encode_string(secret.0.as_slice(), &mut text);
        text.push('\n');
        Self { name: kind.file(number), text }
    }

    pub(crate) fn public(number: u16, public: &Public) -> Self {
        let voucher = public.voucher.as_ref().map(|it| format!("{it}\n")).unwrap_or_default();
        Self {
            name: format!("signing-{number}.pub"),
            text: format!("{}\n{voucher}", public.key).into(),
        }
    }

    pub(crate) fn intake(number: u16, key: &sealtrail_intake::PublicKey) -> Self {
        Self { name: format!("intake-{number}.pub"), text: format!("{key}\n").into() }
    }

    pub(crate) fn revocation(number: u16, revocation: &Revocation) -> Self {
        let text = format!("{}\n", serde_json::json!(revocation));
        Self { name: format!("revocation-{number}.json"), text: text.into() }
    }

    /// Writes it whole, durably and for the folder's owner only. A file of that name is left as it is.
    pub(crate) fn write(&self, dir: &Path) -> Result<(), KeyError> {
        let path = dir.join(&self.name);
        let write = || {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
            let mut file = tempfile::NamedTempFile::new_in(dir)?;
            // Root exports to folders that services own. Anyone else cannot give a file away, and need not.
            let _ = fchown(file.as_file(), Some(dir.metadata()?.uid()), None);
            file.write_all(self.text.as_bytes())?;
            file.as_file().sync_all()?;
            match file.persist_noclobber(&path) {
                Err(refused) if refused.error.kind() != io::ErrorKind::AlreadyExists => {
                    Err(refused.error)
                }
                _ => fs::File::open(dir)?.sync_all(),
            }
        };
        write().map_err(io_error(&path))
    }
}

/// A keyring that follows its folder, so that keys can be added while a service runs.
pub struct LiveKeyring(Mutex<Arc<Keyring>>);

impl LiveKeyring {
    /// Starts from a loaded keyring.
    pub fn new(keyring: Keyring) -> Self {
        Self(Mutex::new(Arc::new(keyring)))
    }

    /// The keys as last read. The same `Arc` comes back until they change.
    pub fn current(&self) -> Arc<Keyring> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The keys as they are now. After an error, nothing has changed.
    pub fn refresh(&self) -> Result<Arc<Keyring>, KeyError> {
        let mut current = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(changed) = current.reread()? {
            *current = Arc::new(changed);
        }
        Ok(current.clone())
    }
}
