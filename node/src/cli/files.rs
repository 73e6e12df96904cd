//! The user's files: read within a bound and however an editor saved them, and never overwritten by accident.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read};
use std::path::Path;

use animesh_guard::files::Secrecy;
use animesh_guard::{NotText, files};
use zeroize::Zeroizing;

use super::failure::{Doing, Result, fail};
use super::output;

/// Settings and keys are far smaller. This only keeps a wrong file out of memory.
const MAX_TEXT: usize = 1024 * 1024;

/// The content of `path`, or of standard input if that is `-`. It may be a secret, so it is zeroed when dropped.
pub fn read(path: &Path, limit: usize) -> Result<Zeroizing<Vec<u8>>> {
    let content = read_start(path, limit + 1)?;
    if content.len() > limit {
        fail!("{} is too large: the limit is {limit} bytes", path.display());
    }
    Ok(content)
}

/// The same, up to the first `length` bytes.
pub fn read_start(path: &Path, length: usize) -> Result<Zeroizing<Vec<u8>>> {
    /// Enough for any key, so that growing leaves no copy of one behind.
    const INITIAL_CAPACITY: usize = 32 << 10;
    let mut content = Zeroizing::new(Vec::with_capacity(INITIAL_CAPACITY));
    if path == "-" && io::stdin().is_terminal() {
        output::note("Reading from the terminal; Ctrl-D ends.");
    }
    let source: io::Result<Box<dyn Read>> =
        if path == "-" { Ok(Box::new(io::stdin())) } else { File::open(path).map(|file| Box::new(file) as _) };
    source
        .map_err(|error| files::explain(path, error))
        .and_then(|source| source.take(length as u64).read_to_end(&mut content))
        .doing(format_args!("cannot read {}", path.display()))?;
    Ok(content)
}

pub fn read_text(path: &Path) -> Result<String> {
    read_as(path, animesh_guard::decode_text)
}

pub fn read_as(path: &Path, decode: fn(&[u8]) -> Result<String, NotText>) -> Result<String> {
    let text = decode(&read(path, MAX_TEXT)?).doing(format_args!("cannot read {}", path.display()))?;
    Ok(animesh_guard::unfenced(text))
}

/// Refuses a path at which there is something already.
pub fn must_be_new(path: &Path) -> Result {
    if path.symlink_metadata().is_ok() {
        fail!("{} already exists; choose another name, or remove it first", path.display());
    }
    Ok(())
}

/// Writes a new file, whole or not at all. Of two processes that try at once, one is refused.
pub fn create(path: &Path, content: &[u8], secrecy: Secrecy) -> Result {
    must_be_new(path)?;
    written(path, files::create(path, content, secrecy))
}

/// Writes a file, or what a link points to, anew. After a crash at any moment it holds the old content or the new.
pub fn replace(path: &Path, content: &[u8], secrecy: Secrecy) -> Result {
    written(path, files::replace(path, content, secrecy))
}

fn written(path: &Path, outcome: io::Result<()>) -> Result {
    match (outcome, path.parent()) {
        (Err(error), Some(dir))
            if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) && !dir.is_dir() =>
        {
            fail!("cannot write {}: there is no directory {}", path.display(), dir.display())
        }
        (outcome, _) => outcome.doing(format_args!("cannot write {}", path.display())),
    }
}
