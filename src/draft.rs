//! A new file that may hold revealed values. It gets its name only once it is whole.

use std::fs::File;
use std::io;
use std::path::Path;

use tempfile::NamedTempFile;

use crate::failure::{Failure, Outcome};

pub struct Draft<'a> {
    path: &'a Path,
    file: NamedTempFile,
}

fn unwritable(path: &Path) -> impl Fn(io::Error) -> Failure {
    move |error| {
        Failure::Usage(format!("cannot write {}: {error}; name another --out", path.display()))
    }
}

/// Drafts lie beside their file, as TMPDIR may be no place for revealed values.
fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl<'a> Draft<'a> {
    /// Fails if the file is there already.
    pub fn new(path: &'a Path) -> Outcome<Self> {
        if path.symlink_metadata().is_ok() {
            return Err(unwritable(path)(io::ErrorKind::AlreadyExists.into()));
        }
        Ok(Self { path, file: NamedTempFile::new_in(folder_of(path)).map_err(unwritable(path))? })
    }

    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    /// A file with no name, beside it.
    pub fn scratch(&self) -> Outcome<File> {
        tempfile::tempfile_in(folder_of(self.path)).map_err(unwritable(self.path))
    }

    pub fn keep(self) -> Outcome {
        let refuse = unwritable(self.path);
        self.file().sync_all().map_err(&refuse)?;
        self.file.persist_noclobber(self.path).map(drop).map_err(|it| refuse(it.error))
    }
}
