//! Atomic writes: a temporary file beside the target, synced and then renamed.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::read::{exists, list, metadata, not_a_file};

/// How the name of each temporary file starts.
const TEMP_PREFIX: &str = ".animesh-draft-";

/// Who may read a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Secrecy {
    /// Whoever the umask allows.
    Public,
    /// Its owner alone: mode 0600.
    Secret,
}

/// A temporary file that is to take the place of another. Dropping it deletes it.
pub struct AtomicFile {
    file: NamedTempFile,
    target: PathBuf,
}

impl AtomicFile {
    /// Starts the next content of `path`, or of the file that it links to.
    pub fn new(path: &Path, secrecy: Secrecy) -> io::Result<Self> {
        check_replaceable(path)?;
        let target = if path.is_symlink() { path.canonicalize()? } else { path.to_owned() };
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, if secrecy == Secrecy::Secret { 0o600 } else { 0o666 });
        options.read(true).write(true).create_new(true);
        let file = tempfile::Builder::new().prefix(TEMP_PREFIX).make_in(parent(&target), |it| options.open(it))?;
        Ok(Self { file, target })
    }

    /// The temporary file, to write to.
    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    /// Syncs it and puts it in place. The rename outlasts a power cut only after [`sync_parent`] of the path returned.
    pub fn rename(self) -> io::Result<PathBuf> {
        self.file().sync_all()?;
        self.file.persist(&self.target)?;
        Ok(self.target)
    }
}

/// Refuses a path at which there is anything but a file that may be replaced.
pub fn check_replaceable(path: &Path) -> io::Result<()> {
    match metadata(path)? {
        Some(found) if !found.is_file() => Err(not_a_file()),
        Some(found) if found.permissions().readonly() => {
            Err(io::Error::new(ErrorKind::PermissionDenied, "it is read-only"))
        }
        _ => Ok(()),
    }
}

/// Writes a file. After a crash at any moment, it holds either the old content or the new.
pub fn replace(path: &Path, content: &[u8], secrecy: Secrecy) -> io::Result<()> {
    let temp = AtomicFile::new(path, secrecy)?;
    temp.file().write_all(content)?;
    sync_parent(&temp.rename()?)
}

/// Writes a new file, whole or not at all. Of two processes that try at once, one gets [`ErrorKind::AlreadyExists`].
pub fn create(path: &Path, content: &[u8], secrecy: Secrecy) -> io::Result<()> {
    if exists(path)? {
        return Err(io::Error::new(ErrorKind::AlreadyExists, "it already exists"));
    }
    let temp = AtomicFile::new(path, secrecy)?;
    temp.file().write_all(content)?;
    temp.file().sync_all()?;
    temp.file.persist_noclobber(path)?;
    sync_parent(path)
}

/// Makes a folder of mode 0700, and those above it, unless it is there.
pub fn create_dir(path: &Path) -> io::Result<()> {
    let is_new = !exists(path)?;
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)?;
    if is_new {
        // The folder above may be one that we can write to and not read.
        _ = sync_parent(path);
    }
    Ok(())
}

/// Makes the name of the file at `path` outlast a power cut.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(parent(path))?.sync_all() } else { Ok(()) }
}

/// Renames a damaged file to `name`, or to `name.2` and so on if that is taken, and says which it was.
pub fn set_aside(path: &Path, name: &Path) -> io::Result<PathBuf> {
    let (mut aside, mut number) = (name.to_owned(), 1);
    while aside.symlink_metadata().is_ok() {
        number += 1;
        aside = name.with_added_extension(number.to_string());
    }
    fs::rename(path, &aside).map(|()| aside)
}

/// Deletes the temporary files that a crash left in `dir`. The caller holds the folder's lock.
pub fn remove_temp_files(dir: &Path) {
    let temps = list(dir, |name| name.starts_with(TEMP_PREFIX)).unwrap_or_default();
    temps.iter().for_each(|temp| _ = fs::remove_file(temp));
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
