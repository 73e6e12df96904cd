//! Small files, read within a bound and replaced whole or not at all.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use super::{Layout, VERSION};
use crate::Error;

/// The largest of these files is a Dilithium3 key, at 12 KiB.
const MAX_FILE: u64 = 64 * 1024;

/// Who may read a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Secrecy {
    /// Whoever the umask allows.
    Public,
    /// Its owner alone: mode 0600.
    Secret,
}

/// Replaces `path` with `content`. After a crash at any moment, the file holds either the old content or the new.
pub fn write_atomically(path: &Path, content: &[u8], secrecy: Secrecy) -> Result<(), Error> {
    let draft = path.with_added_extension("new");
    let write = || {
        _ = fs::remove_file(&draft);
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, if secrecy == Secrecy::Secret { 0o600 } else { 0o666 });
        let mut file = options.write(true).create_new(true).open(&draft)?;
        file.write_all(content)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        #[cfg(unix)]
        File::open(path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new(".")))?.sync_all()?;
        Ok(())
    };
    write().map_err(|error| {
        _ = fs::remove_file(&draft);
        Error::file("write", path, error)
    })
}

pub(crate) fn write_if_changed(path: &Path, content: &[u8]) -> Result<(), Error> {
    let unchanged = fs::metadata(path).is_ok_and(|held| held.len() == content.len() as u64)
        && fs::read(path).is_ok_and(|held| held == content);
    if unchanged { Ok(()) } else { write_atomically(path, content, Secrecy::Public) }
}

pub(crate) fn create_private_dir(path: &Path) -> Result<(), Error> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path).map_err(|error| Error::file("create the data directory", path, error))
}

pub(crate) fn is_missing(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

/// The content of `path`, or `None` if there is no such file.
pub(crate) fn read(path: &Path) -> Result<Option<Zeroizing<Vec<u8>>>, Error> {
    let mut content = Zeroizing::new(Vec::with_capacity(MAX_FILE as usize));
    match File::open(path).and_then(|file| file.take(MAX_FILE).read_to_end(&mut content)) {
        Ok(_) => Ok(Some(content)),
        Err(error) if is_missing(&error) => Ok(None),
        Err(error) => Err(Error::file("read", path, error)),
    }
}

/// Reads a JSON file, first only for its version.
pub(crate) fn read_versioned<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    let Some(content) = read(path)? else { return Ok(None) };
    // The parser's own message may quote the file, which may be a key.
    let damaged = |_| Error::Damaged(path.into());
    let Layout { version } = serde_json::from_slice(&content).map_err(damaged)?;
    if version > VERSION {
        return Err(Error::NewerVersion { path: path.into(), found: version, known: VERSION });
    }
    serde_json::from_slice(&content).map(Some).map_err(damaged)
}

pub(crate) fn to_json(value: &impl Serialize) -> Zeroizing<Vec<u8>> {
    let mut json = Zeroizing::new(Vec::with_capacity(MAX_FILE as usize));
    serde_json::to_writer_pretty(&mut *json, value).expect("our files have text keys");
    json.push(b'\n');
    json
}
