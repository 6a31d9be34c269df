//! Adding keys to a keyring, revoking some, and handing each role its share.

use std::path::Path;

use sealtrail_evidence::note::Signer;
use sealtrail_evidence::trust::Revocation;

use crate::keyring::{KeyFile, Public};
use crate::secret::Secret;
use crate::{KeyError, KeyKind, Keyring};

/// Someone who needs some of the keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Seals, and authenticates what it writes. It cannot sign.
    Assembler,
    /// Checks MACs and signs. It cannot decrypt.
    Archiver,
    /// Searches and reveals, and checks the MACs of what is not archived yet. It cannot sign.
    Reader,
    /// Verifies, or sends. It holds no secret.
    Auditor,
}

impl Role {
    fn needs(self, kind: KeyKind) -> bool {
        match self {
            Self::Assembler => kind != KeyKind::Signing,
            Self::Reader => !matches!(kind, KeyKind::Signing | KeyKind::Intake),
            Self::Archiver => matches!(kind, KeyKind::Signing | KeyKind::Mac),
            Self::Auditor => false,
        }
    }
}

impl Keyring {
    /// Adds the next key of a kind to the folder, and gives its number. Older keys stay.
    pub fn rotate(&self, kind: KeyKind) -> Result<u16, KeyError> {
        let next = |last: u16| {
            last.checked_add(1).ok_or_else(|| self.missing("number left for a new key".into()))
        };
        if kind == KeyKind::Intake {
            let number = next(self.newest_number(kind))?;
            return self.add_intake_key(number).map(|()| number);
        }
        if kind != KeyKind::Signing {
            let number = next(self.newest(kind)?.0)?;
            return KeyFile::secret(kind, number, &Secret::random()?)
                .write(self.dir())
                .map(|()| number);
        }
        // A signing key comes into use with its public file. An earlier try may have left the private one.
        let (old, number) =
            (self.signer()?, next(self.publics.keys().copied().max().unwrap_or(0))?);
        KeyFile::secret(kind, number, &Secret::random()?).write(self.dir())?;
        let key =
            Signer::new(&Self::load(self.dir())?.numbered(kind, number)?.0, Vec::new()).public();
        KeyFile::public(number, &Public { key, voucher: Some(old.vouch(key).signature) })
            .write(self.dir())?;
        Ok(number)
    }

    /// Adds a revocation, whose successor is its newest signing key.
    pub fn revoke(&self, revocation: &Revocation) -> Result<(), KeyError> {
        KeyFile::revocation(self.newest_number(KeyKind::Signing), revocation).write(self.dir())
    }

    /// Its revocations, by the number of the signing key that went on.
    pub fn revocations(&self) -> impl Iterator<Item = (u16, &Revocation)> {
        self.revocations.iter().map(|(&number, revocation)| (number, revocation))
    }

    /// The signing keys before the newest that it has and that are not revoked, newest first.
    pub fn earlier_signers(&self) -> Result<Vec<Signer>, KeyError> {
        let (trust, newest) = (self.trust()?, self.newest_number(KeyKind::Signing));
        let earlier = self.all(KeyKind::Signing).rev().filter(|(number, _)| *number < newest);
        let signers = earlier.map(|(_, seed)| Signer::new(&seed.0, Vec::new()));
        Ok(signers.filter(|signer| trust.revocation_of(signer.public()).is_none()).collect())
    }

    /// The names of its files.
    pub fn files(&self) -> Vec<String> {
        let secrets = KeyKind::ALL
            .into_iter()
            .flat_map(|kind| self.all(kind).map(move |(number, _)| kind.file(number)));
        secrets.chain(self.share(Role::Auditor).into_iter().map(|file| file.name)).collect()
    }

    /// Writes what a role needs to a folder that is new, or that holds an earlier export for it.
    pub fn export(&self, role: Role, dir: &Path) -> Result<(), KeyError> {
        let there = Self::load(dir)?;
        let is_ours = |kind| {
            there.all(kind).all(|(number, key)| {
                role.needs(kind) && self.numbered(kind, number).is_ok_and(|ours| ours == key)
            })
        };
        if !KeyKind::ALL.into_iter().all(is_ours)
            || there.publics.iter().any(|(number, public)| self.publics.get(number) != Some(public))
        {
            return Err(KeyError::Io {
                path: dir.to_owned(),
                error: std::io::Error::other("it holds other keys"),
            });
        }
        self.share(role).iter().try_for_each(|file| file.write(dir))
    }

    /// The files that a role needs.
    pub fn share(&self, role: Role) -> Vec<KeyFile> {
        let mut files = Vec::new();
        for kind in KeyKind::ALL.into_iter().filter(|&kind| role.needs(kind)) {
            // Only a reader has to open old data keys, and nobody signs with an old key.
            let newest_only =
                kind == KeyKind::Signing || (kind == KeyKind::Master && role == Role::Assembler);
            let keys = self.all(kind).rev().take(if newest_only { 1 } else { usize::MAX });
            files.extend(keys.map(|(number, key)| KeyFile::secret(kind, number, key)));
        }
        files.extend(self.publics.iter().map(|(&number, public)| KeyFile::public(number, public)));
        files.extend(self.intakes.iter().map(|(&number, key)| KeyFile::intake(number, key)));
        files.extend(self.revocations().map(|(number, it)| KeyFile::revocation(number, it)));
        files
    }
}
