//! What can go wrong with a database. Each user of this crate adds the way out that suits its own data.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Why a database cannot be opened, read or written.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}{kind}", path.display())]
pub struct Error {
    /// The file.
    pub path: PathBuf,
    /// What is wrong with it.
    pub kind: ErrorKind,
}

/// The cause of an [`Error`]. Its text follows the file's name.
#[derive(Clone, Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum ErrorKind {
    #[error(" is damaged ({0})")]
    Damaged(String),
    #[error(" is in use by another process")]
    Locked,
    #[error(" has format version {found}, and this program reads up to {supported}")]
    Newer { found: u32, supported: u32 },
    #[error(": {0}")]
    Io(Arc<io::Error>),
}

impl Error {
    /// The operating system's refusal to use `path`.
    pub fn io(path: &Path, error: io::Error) -> Self {
        Self { path: path.into(), kind: ErrorKind::Io(error.into()) }
    }

    /// Whether the file's mode or its file system forbids what was tried.
    pub fn is_denied(&self) -> bool {
        use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
        matches!(&self.kind, ErrorKind::Io(error) if matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem))
    }

    /// Whether a write ran out of space.
    pub fn is_out_of_space(&self) -> bool {
        matches!(&self.kind, ErrorKind::Io(error) if is_out_of_space(error))
    }
}

/// Whether the disk, a quota or a limit on files left no space.
pub fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge)
}

/// A failure below the level that knows the file's name.
#[derive(Debug)]
pub struct Fault(pub(crate) ErrorKind);

impl Fault {
    /// The file holds something that we cannot have written.
    pub fn damaged(what: impl Into<String>) -> Self {
        Self(ErrorKind::Damaged(what.into()))
    }

    /// Refuses a format version above `supported`, and the version 0, which no format has.
    pub fn check_version(found: u32, supported: u32) -> Result<u32, Self> {
        match found {
            0 => Err(Self::damaged("its format version is 0")),
            _ if found > supported => Err(Self(ErrorKind::Newer { found, supported })),
            _ => Ok(found),
        }
    }

    /// Names the file.
    pub fn at(self, path: &Path) -> Error {
        Error { path: path.into(), kind: self.0 }
    }

    fn of(error: redb::Error) -> Self {
        use io::ErrorKind::{InvalidData, InvalidInput, UnexpectedEof};
        match error {
            // A page beyond the file's end, or a file that does not start as a database.
            redb::Error::Io(error) if matches!(error.kind(), UnexpectedEof | InvalidData | InvalidInput) => {
                Self::damaged(error.to_string())
            }
            redb::Error::Io(error) => Self(ErrorKind::Io(error.into())),
            other => Self::damaged(other.to_string().escape_debug().to_string()),
        }
    }
}

impl From<redb::BackendError> for Fault {
    fn from(error: redb::BackendError) -> Self {
        redb::StorageError::from(error).into()
    }
}

macro_rules! from_redb {
    ($($error:ident),*) => {$(
        impl From<redb::$error> for Fault {
            fn from(error: redb::$error) -> Self {
                Self::of(error.into())
            }
        }
    )*};
}
from_redb!(StorageError, DatabaseError, TableError, TransactionError, CommitError, CursorError);
