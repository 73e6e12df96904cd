//! Bounded reads, and listing.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

/// Whether there is a file or folder at `path`.
pub fn exists(path: &Path) -> io::Result<bool> {
    Ok(metadata(path)?.is_some())
}

pub(super) fn metadata(path: &Path) -> io::Result<Option<fs::Metadata>> {
    match fs::metadata(path).map_err(|error| explain(path, error)) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        found => found.map(Some),
    }
}

/// `error`, which came of using `path`, or a better one if the cause is a dangling link.
pub fn explain(path: &Path, error: io::Error) -> io::Error {
    let dangling = |link: &Path| {
        let (target, link) = (fs::read_link(link).ok().filter(|_| !link.exists())?, link.display());
        let advice = "mount its disk, or remove the link";
        Some(io::Error::other(format!("{link} is a link to {}, which does not exist; {advice}", target.display())))
    };
    if error.kind() != ErrorKind::NotFound {
        return error;
    }
    // With a slash at its end, a link's name stands for its target.
    path.components().as_path().ancestors().find_map(dangling).unwrap_or(error)
}

/// Opens a file for reading, or gives `None` if it is absent.
pub fn open(path: &Path) -> io::Result<Option<File>> {
    match metadata(path)? {
        None => Ok(None),
        // Opening a named pipe would wait for ever.
        Some(found) if !found.is_file() => Err(not_a_file()),
        Some(_) => match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some),
        },
    }
}

pub(super) fn not_a_file() -> io::Error {
    io::Error::other("it is not a regular file")
}

/// The content of a file of up to `limit` bytes, or `None` if it is absent. It is zeroed when dropped.
pub fn read(path: &Path, limit: u64) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
    let Some(file) = open(path)? else { return Ok(None) };
    // With capacity for all of it, no copy of a secret is left behind by growing.
    let mut content = Zeroizing::new(Vec::with_capacity(file.metadata()?.len().min(limit) as usize + 1));
    if file.take(limit + 1).read_to_end(&mut content)? as u64 > limit {
        return Err(io::Error::new(ErrorKind::FileTooLarge, format!("it is too large: the limit is {limit} bytes")));
    }
    Ok(Some(content))
}

/// The entries of `dir` whose names `is_ours` accepts, in order. An absent folder has none.
pub fn list(dir: &Path, is_ours: impl Fn(&str) -> bool) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    if exists(dir)? {
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            if entry.file_name().to_str().is_some_and(&is_ours) {
                paths.push(entry.path());
            }
        }
    }
    paths.sort();
    Ok(paths)
}

/// Whether `name` is a 32-byte hash in lower-case hex, followed by `suffix`.
pub fn is_hash_name(name: &str, suffix: &str) -> bool {
    let is_digit = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    name.strip_suffix(suffix).is_some_and(|stem| stem.len() == 64 && stem.bytes().all(is_digit))
}
