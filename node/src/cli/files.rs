//! The user's files: read within a bound and however an editor saved them, and never overwritten by accident.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;

use animesh::data_dir::Secrecy;
use tempfile::{NamedTempFile, PersistError};
use zeroize::Zeroizing;

use super::failure::{Doing, Result, fail};
use super::output;

/// Settings and keys are far smaller. This only keeps a wrong file out of memory.
const MAX_TEXT: usize = 1024 * 1024;

/// The content of `path`, or of standard input if that is `-`. It may be a secret, so it is zeroed when dropped.
pub fn read(path: &Path, limit: usize) -> Result<Zeroizing<Vec<u8>>> {
    /// Room for any key, so that growing leaves no copy of one behind.
    const FIRST_ROOM: usize = 32 << 10;
    let mut content = Zeroizing::new(Vec::with_capacity(FIRST_ROOM));
    if path == "-" && io::stdin().is_terminal() {
        output::note("Reading from the terminal; Ctrl-D ends.");
    }
    let source: io::Result<Box<dyn Read>> =
        if path == "-" { Ok(Box::new(io::stdin())) } else { File::open(path).map(|file| Box::new(file) as _) };
    source
        .and_then(|source| source.take(limit as u64 + 1).read_to_end(&mut content))
        .doing(format_args!("cannot read {}", path.display()))?;
    if content.len() > limit {
        fail!("{} is too large: the limit is {limit} bytes", path.display());
    }
    Ok(content)
}

pub fn read_text(path: &Path) -> Result<String> {
    read_text_up_to(path, MAX_TEXT)
}

pub fn read_text_up_to(path: &Path, limit: usize) -> Result<String> {
    let text = animesh_guard::decode_text(&read(path, limit)?).doing(format_args!("cannot read {}", path.display()))?;
    Ok(unfenced(text))
}

/// Text that was copied from a chat or a page may still be in its Markdown fence. Its lines keep their numbers.
pub fn unfenced(text: String) -> String {
    let inside = text.trim().strip_prefix("```").and_then(|rest| rest.strip_suffix("\n```"));
    match inside.and_then(|inside| inside.split_once('\n')) {
        Some((_language, inside)) => [&text[..text.len() - text.trim_start().len()], "\n", inside].concat(),
        None => text,
    }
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
    write(path, content, secrecy, |draft| draft.persist_noclobber(path))
}

/// Writes a file, or what a link points to, anew. After a crash at any moment it holds the old content or the new.
pub fn replace(path: &Path, content: &[u8], secrecy: Secrecy) -> Result {
    let path = &path.canonicalize().unwrap_or_else(|_| path.to_owned());
    write(path, content, secrecy, |draft| draft.persist(path))
}

fn write(
    path: &Path,
    content: &[u8],
    secrecy: Secrecy,
    put_in_place: impl FnOnce(NamedTempFile) -> Result<File, PersistError>,
) -> Result {
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    if !dir.is_dir() {
        fail!("cannot write {}: there is no directory {}", path.display(), dir.display());
    }
    let write = || {
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, if secrecy == Secrecy::Secret { 0o600 } else { 0o666 });
        options.write(true).create_new(true);
        let mut draft = tempfile::Builder::new().make_in(dir, |draft| options.open(draft))?;
        draft.as_file_mut().write_all(content)?;
        draft.as_file().sync_all()?;
        put_in_place(draft)?;
        #[cfg(unix)]
        File::open(dir)?.sync_all()?;
        io::Result::Ok(())
    };
    write().doing(format_args!("cannot write {}", path.display()))
}

pub fn create_private_dir(path: &Path) -> Result {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path).doing(format_args!("cannot create the directory {}", path.display()))
}
