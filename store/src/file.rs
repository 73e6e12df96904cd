//! Finding, locking and naming the file of a database.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io;
use std::path::Path;

use animesh_guard::files;
use redb::backends::FileBackend;

use crate::error::{Error, ErrorKind, Fault};

/// What a database is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Needs no right to write, and shares the file with other readers.
    ReadOnly,
    /// Holds the file against every other process.
    ReadWrite,
}

/// Whether there is something at `path`. A dangling link, there or on the way there, is an error that names its target.
pub fn exists(path: &Path) -> Result<bool, Error> {
    files::exists(path).map_err(|error| Error::io(path, error))
}

/// Gives a synced file or folder its name, in a way that outlasts a power cut.
pub fn rename_durably(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    files::sync_parent(to)
}

/// Opens and locks a database that must be there.
pub(crate) fn open(path: &Path, mode: Mode) -> Result<FileBackend, Error> {
    exists(path)?;
    let metadata = fs::metadata(path).map_err(|error| Error::io(path, error))?;
    // Opening a named pipe would wait for ever.
    if !metadata.is_file() {
        return Err(Error::io(path, io::Error::other("it is not a regular file")));
    }
    if metadata.len() == 0 {
        return Err(Fault::damaged("the file is empty").at(path));
    }
    let file = File::options().read(true).write(mode == Mode::ReadWrite).open(path);
    lock(file.map_err(|error| Error::io(path, error))?, path, mode).map(FileBackend::new)
}

/// Opens, locks and empties `draft`, which is to become the database at `path`. Only its owner may read it.
pub(crate) fn create(draft: &Path, path: &Path) -> Result<FileBackend, Error> {
    let (mut options, io) = (OpenOptions::new(), |error| Error::io(path, error));
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let file = options.read(true).write(true).create(true).truncate(false).open(draft).map_err(io)?;
    let file = lock(file, path, Mode::ReadWrite)?;
    // Another process may have been quicker, and then `file` may be its database by now.
    if path.exists() {
        _ = fs::remove_file(draft);
        return Err(Error { path: path.into(), kind: ErrorKind::Locked });
    }
    file.set_len(0).map_err(io)?;
    Ok(FileBackend::new(file))
}

/// The lock lasts until the file is closed.
fn lock(file: File, path: &Path, mode: Mode) -> Result<File, Error> {
    let locked = Error { path: path.into(), kind: ErrorKind::Locked };
    // redb itself, and so the mailbox server of version 0.1.0, locks byte ranges, which Linux keeps apart from `flock`.
    #[cfg(target_os = "linux")]
    {
        use std::ops::Bound::Unbounded;
        let probe = FileBackend::new(file.try_clone().map_err(|error| Error::io(path, error))?);
        if redb::StorageBackend::query_lock_range(&probe, Unbounded, Unbounded).is_ok_and(|is_held| is_held) {
            return Err(locked);
        }
    }
    match if mode == Mode::ReadWrite { file.try_lock() } else { file.try_lock_shared() } {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(locked),
        Err(TryLockError::Error(error)) => Err(Error::io(path, error)),
    }
}
