//! Where a transfer is kept until it is whole.
//!
//! ```text
//! DIR/.animesh-partial-1-HASH/lock     held by whoever receives it
//! DIR/.animesh-partial-1-HASH/content  the file or the folder, as far as it has come
//! ```
//!
//! The 1 is the version of this layout, and the hash is of the sender and the name. Nothing else is stored, since the
//! files' lengths say how far they have come and their hashes whether that is right.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use animesh_guard::files::{self, stored};

use super::blocking::cannot_store;
use super::manifest::{Entry, Kind, Manifest, PARTIAL_PREFIX};

/// How long an earlier try has to let go of the folder.
const LOCK_WAIT: Duration = Duration::from_secs(10);

pub(super) struct Staging {
    dir: PathBuf,
    content: PathBuf,
    destination: PathBuf,
    lock: File,
}

fn exists(name: &str) -> io::Error {
    io::Error::other(format!("the receiver already has {name:?}, and nothing is overwritten"))
}

impl Staging {
    pub(super) fn path(dir: &Path, sender: [u8; 32], name: &str) -> PathBuf {
        dir.join(format!("{PARTIAL_PREFIX}-1-{}", &blake3::keyed_hash(&sender, name.as_bytes()).to_hex()[..32]))
    }

    pub(super) fn open(dir: PathBuf, destination: PathBuf, name: &str) -> io::Result<Self> {
        let start = Instant::now();
        loop {
            if destination.symlink_metadata().is_ok() {
                return Err(exists(name));
            }
            if dir.is_symlink() {
                return Err(cannot_store(name)(io::Error::other("the folder of its unfinished transfer is a link")));
            }
            files::create_dir(&dir).map_err(cannot_store(name))?;
            // Each try waits a little.
            match stored::lock_dir(&dir) {
                Ok(Some(lock)) => return Ok(Self { content: dir.join("content"), dir, destination, lock }),
                Ok(None) if start.elapsed() < LOCK_WAIT => {}
                Ok(None) => return Err(io::Error::other(format!("{name:?} is already being received"))),
                Err(stored::FileError::Io { source, .. }) => return Err(cannot_store(name)(source)),
                Err(other) => return Err(io::Error::other(other)),
            }
        }
    }

    /// Deletes what is not the start of something in `manifest`, makes the folders, and gives the length of each file.
    pub(super) fn prepare(&self, manifest: &Manifest) -> io::Result<Vec<u64>> {
        let found = match self.content.symlink_metadata() {
            Ok(_) => Manifest::of(&self.content, manifest.name())?,
            Err(_) => Manifest::default(),
        };
        let is_start = |held: &Entry| {
            let is_folder = held.kind == Kind::Folder;
            let fits = |it: &Entry| (it.kind == Kind::Folder) == is_folder && held.size <= it.size;
            manifest.get(&held.path).is_some_and(fits) && (is_folder || held.size > 0)
        };
        found.entries.iter().rev().filter(|held| !is_start(held)).try_for_each(|held| self.discard(held))?;
        let kept = |entry: &Entry| found.get(&entry.path).filter(|held| is_start(held));
        for entry in &manifest.entries {
            make_ready(&entry.under(&self.content), entry, kept(entry)).map_err(cannot_store(&entry.path))?;
        }
        Ok(manifest.files().map(|entry| kept(entry).map_or(0, |held| held.size)).collect())
    }

    /// Opens a file of which `held` bytes are there. Two names that the file system takes for one are an error.
    pub(super) fn file(&self, entry: &Entry, held: u64) -> io::Result<File> {
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, entry.mode.into());
        options.read(true).append(true).create_new(held == 0);
        options.open(entry.under(&self.content)).map_err(cannot_store(&entry.path))
    }

    pub(super) fn discard(&self, entry: &Entry) -> io::Result<()> {
        let remove = if entry.kind == Kind::Folder { fs::remove_dir } else { fs::remove_file };
        remove(entry.under(&self.content)).map_err(cannot_store(&entry.path))
    }

    /// Syncs the content, and gives it its name.
    pub(super) fn commit(self, manifest: &Manifest) -> io::Result<()> {
        let name = manifest.name();
        self.sync(manifest).map_err(cannot_store(name))?;
        rename_new(&self.content, &self.destination).and_then(|()| files::sync_parent(&self.destination)).map_err(
            |why| if why.kind() == ErrorKind::AlreadyExists { exists(name) } else { cannot_store(name)(why) },
        )?;
        drop(self.lock);
        _ = fs::remove_dir_all(&self.dir);
        Ok(())
    }

    fn sync(&self, manifest: &Manifest) -> io::Result<()> {
        /// From here on, one sync of the whole file system is faster.
        #[cfg(target_os = "linux")]
        const MANY: usize = 100;
        #[cfg(target_os = "linux")]
        if manifest.entries.len() > MANY {
            return Ok(rustix::fs::syncfs(&self.lock)?);
        }
        for entry in manifest.entries.iter().filter(|entry| cfg!(unix) || entry.kind != Kind::Folder) {
            File::options()
                .read(true)
                .write(entry.kind != Kind::Folder)
                .open(entry.under(&self.content))?
                .sync_all()?;
        }
        Ok(())
    }
}

/// Makes a folder that is not `held`, or brings the permissions of what is up to date. The umask still counts: nobody
/// gains a right but that of executing what they can read.
#[cfg(unix)]
fn make_ready(path: &Path, entry: &Entry, held: Option<&Entry>) -> io::Result<()> {
    use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
    match held.map(|held| (held.mode, entry.mode & (held.mode | (held.mode & 0o444) >> 2))) {
        Some((old, new)) if old != new => fs::set_permissions(path, fs::Permissions::from_mode(new.into())),
        None if entry.kind == Kind::Folder => fs::DirBuilder::new().mode(entry.mode.into()).create(path),
        _ => Ok(()),
    }
}

#[cfg(not(unix))]
fn make_ready(path: &Path, entry: &Entry, held: Option<&Entry>) -> io::Result<()> {
    if held.is_none() && entry.kind == Kind::Folder { fs::create_dir(path) } else { Ok(()) }
}

/// Renames, unless something has the new name.
fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    #[cfg(any(target_os = "linux", target_os = "macos"))]
    {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        use rustix::io::Errno;
        match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
            // Some file systems, such as NFS, lack it.
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {}
            renamed => return Ok(renamed?),
        }
    }
    if to.symlink_metadata().is_ok() { Err(ErrorKind::AlreadyExists.into()) } else { fs::rename(from, to) }
}
