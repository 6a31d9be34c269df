//! Every error, sorted into an exit code by what the user does next.

use std::io::{self, Write};
use std::process::ExitCode;

use sealtrail_custody::CustodyError;
use sealtrail_import::ImportError;
use sealtrail_kafka::KafkaFault;
use sealtrail_keys::KeyError;
use sealtrail_reader::output::{OutputError, printable};
use sealtrail_reader::package::PackageError;
use sealtrail_storage::ArchiveError;
use sealtrail_storage::store::StoreError;

pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub enum Failure {
    /// The evidence or some input is bad.
    Bad(String),
    /// The call or the settings are wrong.
    Usage(String),
    /// Something could not be checked or reached.
    Unreachable(String),
    /// Whoever read the output has stopped, which is no error.
    PipeClosed,
}

impl Failure {
    pub fn report(self) -> ExitCode {
        let (code, message) = match self {
            Self::Bad(message) => (1, message),
            Self::Usage(message) => (2, message),
            Self::Unreachable(message) => (3, message),
            Self::PipeClosed => return ExitCode::SUCCESS,
        };
        crate::terminal::hide_progress();
        let lines: Vec<_> = message.lines().map(printable).collect();
        let _ = writeln!(io::stderr(), "sealtrail: {}", lines.join("\n"));
        ExitCode::from(code)
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Bad(message) | Self::Usage(message) | Self::Unreachable(message) => {
                f.write_str(message)
            }
            Self::PipeClosed => f.write_str("the output was closed"),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::PipeClosed,
            _ => Self::Unreachable(format!("cannot write the output: {error}")),
        }
    }
}

impl From<KeyError> for Failure {
    fn from(error: KeyError) -> Self {
        let kind = match error {
            KeyError::Unreachable(_) | KeyError::Unread(_) => Self::Unreachable,
            KeyError::DoesNotOpen => Self::Bad,
            _ => Self::Usage,
        };
        kind(error.to_string())
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::Unreachable(error.to_string())
    }
}

impl From<KafkaFault> for Failure {
    fn from(error: KafkaFault) -> Self {
        Self::Unreachable(error.0)
    }
}

impl From<ArchiveError> for Failure {
    fn from(error: ArchiveError) -> Self {
        match error {
            ArchiveError::Keys(error) => error.into(),
            ArchiveError::Damaged { .. } => Self::Bad(error.to_string()),
            ArchiveError::Refused(text) => Self::Usage(text),
            _ => Self::Unreachable(error.to_string()),
        }
    }
}

impl From<ImportError> for Failure {
    fn from(error: ImportError) -> Self {
        match error {
            ImportError::Archive(error) => error.into(),
            ImportError::Rival => Self::Unreachable(error.to_string()),
        }
    }
}

impl From<CustodyError> for Failure {
    fn from(error: CustodyError) -> Self {
        match error {
            CustodyError::Refused(reason) => Self::Usage(reason),
            CustodyError::Failed(error) => error.into(),
        }
    }
}

impl From<PackageError> for Failure {
    fn from(error: PackageError) -> Self {
        match error {
            PackageError::Archive(error) => error.into(),
            PackageError::Output(error) => error.into(),
            PackageError::Bad(_) | PackageError::Empty => Self::Bad(error.to_string()),
        }
    }
}

impl From<OutputError> for Failure {
    fn from(error: OutputError) -> Self {
        match error {
            OutputError::Io(error) => error.into(),
            OutputError::Archive(error) => error.into(),
        }
    }
}

impl From<sealtrail_producer::Error> for Failure {
    fn from(error: sealtrail_producer::Error) -> Self {
        use sealtrail_producer::Error;
        let kind = match error {
            Error::Invalid(_) => Self::Bad,
            Error::Settings(_) => Self::Usage,
            _ => Self::Unreachable,
        };
        kind(error.to_string())
    }
}
