//! [`animesh_guard::files`] for the node's small files, with errors that name them.

use std::path::{Path, PathBuf};

pub use animesh_guard::files::Secrecy;
use animesh_guard::files::{self, json};
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use super::VERSION;
use crate::Error;

/// The largest of these files is a full blocklist, at about 500 KiB.
const MAX_FILE: u64 = 4 << 20;

/// Replaces `path` with `content`. After a crash at any moment, the file holds either the old content or the new.
pub fn write_atomically(path: &Path, content: &[u8], secrecy: Secrecy) -> Result<(), Error> {
    files::replace(path, content, secrecy).map_err(|error| Error::file("write", path, error))
}

/// Writes a file that must not be there yet, such as a new key.
pub(crate) fn create(path: &Path, content: &[u8], secrecy: Secrecy) -> Result<(), Error> {
    files::create(path, content, secrecy).map_err(|error| Error::file("write", path, error))
}

/// Refuses a file that [`write_atomically`] would refuse.
pub fn check_replaceable(path: &Path) -> Result<(), Error> {
    files::check_replaceable(path).map_err(|error| Error::file("write", path, error))
}

pub(crate) fn create_dir(path: &Path) -> Result<(), Error> {
    files::create_dir(path).map_err(|error| Error::file("create the directory", path, error))
}

/// Whether there is something at `path`. A dangling link is an error.
pub fn exists(path: &Path) -> Result<bool, Error> {
    files::exists(path).map_err(|error| Error::file("read", path, error))
}

pub(crate) fn list(dir: &Path, is_ours: impl Fn(&str) -> bool) -> Result<Vec<PathBuf>, Error> {
    files::list(dir, is_ours).map_err(|error| Error::file("read", dir, error))
}

/// The content of `path`, or `None` if there is no such file.
pub fn read(path: &Path) -> Result<Option<Zeroizing<Vec<u8>>>, Error> {
    files::read(path, MAX_FILE).map_err(|error| Error::file("read", path, error))
}

/// Reads a JSON file, first only for its version.
pub fn read_versioned<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    json::read(path, MAX_FILE, VERSION).map_err(|error| match error {
        json::Error::Io(error) => Error::file("read", path, error),
        json::Error::Damaged => Error::Damaged(path.into()),
        json::Error::Newer(found) => Error::NewerVersion { path: path.into(), found, known: VERSION },
    })
}
