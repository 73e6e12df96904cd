//! The user's files: read within a bound and however an editor saved them, and never overwritten by accident.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use animesh::data_dir::Secrecy;
use zeroize::Zeroizing;

use super::failure::{Doing, Result, fail};

/// Settings and keys are far smaller. This only keeps a wrong file out of memory.
const MAX_TEXT: usize = 1024 * 1024;

/// The content of `path`, or of standard input if that is `-`. It may be a secret, so it is zeroed when dropped.
pub fn read(path: &Path, limit: usize) -> Result<Zeroizing<Vec<u8>>> {
    let mut content = Zeroizing::new(Vec::with_capacity(limit + 1));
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
    animesh_seeds::decode_text(&read(path, MAX_TEXT)?).doing(format_args!("cannot read {}", path.display()))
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
        draft.persist_noclobber(path)?;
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
