//! The small files of a data directory, with errors that name them.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

pub use crate::files::Secrecy;
use crate::files::{self, json};

/// The version of a data directory's layout and of the small files in it. Each database has a version of its own.
pub const VERSION: u32 = 1;
/// The largest of these files is a full blocklist, at about 500 KiB.
const MAX_FILE: u64 = 4 << 20;
/// The file whose lock stands for that of its directory.
pub const LOCK: &str = "lock";
/// Where the node that holds that lock says how to reach it.
pub const RUNNING: &str = "running.json";
/// A command that looks for a running node holds the lock for an instant, so a node tries more than once.
const LOCK_TRIES: u32 = 10;
const LOCK_PAUSE: Duration = Duration::from_millis(10);

/// A file that cannot be used.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum FileError {
    #[error("cannot {action} {}: {source}", path.display())]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error("{} has format version {found}, and this animesh knows only up to {known}; upgrade animesh", path.display())]
    NewerVersion { path: PathBuf, found: u32, known: u32 },
    #[error("{} is damaged; restore it from a backup, or move it away to go on without it", .0.display())]
    Damaged(PathBuf),
}

impl FileError {
    /// `action` on `path` failed.
    pub fn io(action: &'static str, path: &Path, source: io::Error) -> Self {
        Self::Io { action, path: path.into(), source }
    }
}

/// Replaces `path` with `content`. After a crash at any moment, the file holds either the old content or the new.
pub fn write_atomically(path: &Path, content: &[u8], secrecy: Secrecy) -> Result<(), FileError> {
    files::replace(path, content, secrecy).map_err(|error| FileError::io("write", path, error))
}

/// Writes a file that must not be there yet, such as a new key.
pub fn create(path: &Path, content: &[u8], secrecy: Secrecy) -> Result<(), FileError> {
    files::create(path, content, secrecy).map_err(|error| FileError::io("write", path, error))
}

/// Refuses a file that [`write_atomically`] would refuse.
pub fn check_replaceable(path: &Path) -> Result<(), FileError> {
    files::check_replaceable(path).map_err(|error| FileError::io("write", path, error))
}

/// Makes a folder and those above it.
pub fn create_dir(path: &Path) -> Result<(), FileError> {
    files::create_dir(path).map_err(|error| FileError::io("create the directory", path, error))
}

/// Locks a directory until the result is dropped. `None` if another has locked it.
pub fn lock_dir(dir: &Path) -> Result<Option<File>, FileError> {
    let path = dir.join(LOCK);
    let opened = File::options().write(true).create(true).truncate(false).open(&path);
    // Reading is enough for a lock, so a command that only reads needs no right to write.
    let opened = opened.or_else(|error| File::open(&path).map_err(|_| error));
    let file = opened.map_err(|error| FileError::io("open the lock", &path, error))?;
    for _ in 0..LOCK_TRIES {
        match file.try_lock() {
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
            Err(TryLockError::Error(error)) => return Err(FileError::io("lock", &path, error)),
        }
    }
    Ok(None)
}

/// Whether there is something at `path`. A dangling link is an error.
pub fn exists(path: &Path) -> Result<bool, FileError> {
    files::exists(path).map_err(|error| FileError::io("read", path, error))
}

/// The entries of `dir` whose names are ours.
pub fn list(dir: &Path, is_ours: impl Fn(&str) -> bool) -> Result<Vec<PathBuf>, FileError> {
    files::list(dir, is_ours).map_err(|error| FileError::io("read", dir, error))
}

/// The content of `path`, or `None` if there is no such file.
pub fn read(path: &Path) -> Result<Option<Zeroizing<Vec<u8>>>, FileError> {
    files::read(path, MAX_FILE).map_err(|error| FileError::io("read", path, error))
}

/// Reads a JSON file, first only for its version.
pub fn read_versioned<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, FileError> {
    json::read(path, MAX_FILE, VERSION).map_err(|error| match error {
        json::Error::Io(error) => FileError::io("read", path, error),
        json::Error::Damaged => FileError::Damaged(path.into()),
        json::Error::Newer(found) => FileError::NewerVersion { path: path.into(), found, known: VERSION },
    })
}
