//! The list of a transfer's files, and which names may be on it.

use std::fs;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use animesh_guard::steers_terminal;
use serde::{Deserialize, Serialize};

use super::blocking::{cannot, read_array};
use crate::limits::{MAX_FILE_NAME, MAX_FILES, MAX_MANIFEST, MAX_PATH};

/// How the folder of each unfinished transfer is named.
pub(super) const PARTIAL_PREFIX: &str = ".animesh-partial";
/// Names that Windows takes for devices, with any extension. So it does `COM` or `LPT` with a digit.
const DEVICES: [&str; 6] = ["con", "prn", "aux", "nul", "conin$", "conout$"];

/// A file or a folder that is being sent, or has been.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Transfer {
    /// Its name.
    pub name: String,
    /// The files in it.
    pub files: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Those that the receiver held from an earlier try.
    pub resumed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Folder,
    File,
}

#[derive(Debug)]
pub(super) struct Entry {
    /// Names with slashes between them, of which the first is the transfer's.
    pub(super) path: String,
    pub(super) kind: Kind,
    /// Its permission bits, of which the owner always has reading and writing.
    pub(super) mode: u16,
    pub(super) size: u64,
}

impl Entry {
    /// Where it is, if the transfer's own file or folder is at `root`.
    pub(super) fn under(&self, root: &Path) -> PathBuf {
        self.path.split('/').skip(1).fold(root.to_owned(), |path, name| path.join(name))
    }
}

/// The entries of a transfer, ordered name by name, so that each follows its folder. Every name is checked.
#[derive(Debug, Default)]
pub struct Manifest {
    pub(super) entries: Vec<Entry>,
    path_bytes: usize,
    bytes: u64,
}

impl Manifest {
    /// Lists what is at `root`, as `name`. Links are not followed.
    pub(super) fn of(root: &Path, name: &str) -> io::Result<Self> {
        let (mut manifest, mut pending) = (Self::default(), vec![(root.to_owned(), name.to_owned())]);
        while let Some((place, path)) = pending.pop() {
            let metadata = place.symlink_metadata().map_err(cannot("read", &place))?;
            let (kind, size) = match metadata.file_type() {
                found if found.is_dir() => (Kind::Folder, 0),
                found if found.is_file() => (Kind::File, metadata.len()),
                found if found.is_symlink() => {
                    return Err(refused(&path, "it is a link; send its target, or pack it with tar"));
                }
                _ => return Err(refused(&path, "it is neither a file nor a folder")),
            };
            if kind == Kind::Folder {
                let list = || fs::read_dir(&place)?.take(MAX_FILES).map(|entry| Ok(entry?.file_name())).collect();
                let mut names: Vec<_> = io::Result::map_err(list(), cannot("read", &place))?;
                names.sort_unstable();
                for name in names.iter().rev() {
                    let inner = format!("{path}/{}", name.display());
                    name.to_str().ok_or_else(|| refused(&inner, "its name is not UTF-8"))?;
                    pending.push((place.join(name), inner));
                }
            }
            manifest.push(Entry { path, kind, mode: mode(&metadata), size })?;
        }
        Ok(manifest)
    }

    /// Reads a sender's list.
    pub fn read(reader: &mut impl Read) -> io::Result<Self> {
        let mut manifest = Self::default();
        for _ in 0..u32::from_be_bytes(read_array(reader)?).max(1) {
            let ([kind], mode) = (read_array(reader)?, u16::from_be_bytes(read_array(reader)?));
            let size = u64::from_be_bytes(read_array(reader)?);
            let mut path = vec![0; u16::from_be_bytes(read_array(reader)?).into()];
            reader.read_exact(&mut path)?;
            let path = String::from_utf8(path).map_err(|_| io::Error::other("a name is refused: it is not UTF-8"))?;
            let kind = [Kind::Folder, Kind::File].into_iter().nth(kind.into());
            let kind = kind.ok_or_else(|| refused(&path, "it is a link, or otherwise neither a file nor a folder"))?;
            let (least, size) = if kind == Kind::Folder { (0o700, 0) } else { (0o600, size) };
            manifest.push(Entry { path, kind, mode: mode & 0o777 | least, size })?;
        }
        Ok(manifest)
    }

    pub(super) fn write(&self, writer: &mut impl Write) -> io::Result<()> {
        writer.write_all(&(self.entries.len() as u32).to_be_bytes())?;
        self.entries.iter().try_for_each(|Entry { path, kind, mode, size }| {
            let length = (path.len() as u16).to_be_bytes();
            writer.write_all(
                &[&[*kind as u8][..], &mode.to_be_bytes(), &size.to_be_bytes(), &length, path.as_bytes()].concat(),
            )
        })
    }

    fn push(&mut self, entry: Entry) -> io::Result<()> {
        let path = &entry.path;
        check_path(path).map_err(|why| refused(path, why))?;
        let is_in_place = match (self.entries.last(), path.rsplit_once('/')) {
            (None, None) => true,
            (Some(last), Some((folder, _))) => {
                last.path.split('/').lt(path.split('/')) && self.get(folder).is_some_and(|it| it.kind == Kind::Folder)
            }
            _ => false,
        };
        if !is_in_place {
            return Err(refused(path, "it is listed twice, out of order or outside the folder"));
        }
        self.path_bytes += path.len();
        if self.entries.len() >= MAX_FILES || self.path_bytes > MAX_MANIFEST {
            let why =
                format!("a transfer has up to {MAX_FILES} files and {MAX_MANIFEST} bytes of paths; send it in parts");
            return Err(io::Error::other(why));
        }
        self.bytes = self.bytes.checked_add(entry.size).ok_or_else(|| refused(path, "it is too large"))?;
        self.entries.push(entry);
        Ok(())
    }

    pub(super) fn get(&self, path: &str) -> Option<&Entry> {
        let found = self.entries.binary_search_by(|entry| entry.path.split('/').cmp(path.split('/')));
        found.ok().map(|index| &self.entries[index])
    }

    pub(super) fn name(&self) -> &str {
        &self.entries[0].path
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.kind != Kind::Folder)
    }

    /// Where its entries would be, if its own file or folder were at `root`.
    pub fn paths<'a>(&'a self, root: &'a Path) -> impl Iterator<Item = PathBuf> {
        self.entries.iter().map(|entry| entry.under(root))
    }

    pub(super) fn summary(&self, resumed: u64) -> Transfer {
        Transfer { name: self.name().into(), files: self.files().count() as u64, bytes: self.bytes, resumed }
    }
}

fn refused(path: &str, why: &str) -> io::Error {
    io::Error::other(format!("{:?} is refused: {why}", &path[..path.floor_char_boundary(MAX_FILE_NAME)]))
}

/// The rules are the same on every system, but for what only Windows cannot store.
fn check_path(path: &str) -> Result<(), &'static str> {
    if path.starts_with(['/', '\\']) || matches!(path.as_bytes(), [b'a'..=b'z' | b'A'..=b'Z', b':', ..]) {
        return Err("it is an absolute path");
    }
    if path.to_lowercase().starts_with(PARTIAL_PREFIX) {
        return Err("its name is reserved for unfinished transfers");
    }
    path.split('/').try_for_each(|name| {
        let stem = name.split(['.', ':']).next().unwrap_or_default().trim_end().to_ascii_lowercase();
        let is_port = matches!(stem.as_bytes(), [b'c', b'o', b'm', b'1'..=b'9'] | [b'l', b'p', b't', b'1'..=b'9']);
        Err(match name {
            "" | "." | ".." => "it has `..`, `.` or an empty name in it",
            _ if name.len() > MAX_FILE_NAME || path.len() > MAX_PATH => "its name or its path is too long",
            _ if name.contains(|c: char| c == '\\' || c.is_control() || steers_terminal(c)) => {
                "its name has a backslash or a control character"
            }
            _ if is_port || DEVICES.contains(&&*stem) => "its name is reserved for a device on Windows",
            _ if cfg!(windows)
                && (name.contains([':', '<', '>', '"', '|', '?', '*']) || name.ends_with(['.', ' '])) =>
            {
                "Windows does not allow its name"
            }
            _ => return Ok(()),
        })
    })
}

#[cfg(unix)]
fn mode(metadata: &fs::Metadata) -> u16 {
    (std::os::unix::fs::MetadataExt::mode(metadata) & 0o777) as u16
}

#[cfg(not(unix))]
fn mode(metadata: &fs::Metadata) -> u16 {
    if metadata.is_dir() { 0o777 } else { 0o666 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(entries: &[(u8, &str)]) -> String {
        let mut bytes = (entries.len() as u32).to_be_bytes().to_vec();
        for (kind, path) in entries {
            bytes.extend([&[*kind][..], &[0; 10], &(path.len() as u16).to_be_bytes(), path.as_bytes()].concat());
        }
        Manifest::read(&mut &bytes[..]).err().map(|why| why.to_string()).unwrap_or_default()
    }

    #[test]
    fn a_sender_s_names_are_checked() {
        assert_eq!(refusal(&[(0, "a"), (0, "a/b"), (1, "a/b/..c"), (1, "a/b.c"), (1, "a/console")]), "");
        let long = "x".repeat(256);
        let names = [
            ("..", "`..`"),
            ("", "empty"),
            ("/etc/passwd", "absolute"),
            ("C:x", "absolute"),
            ("a\\..\\b", "backslash"),
            ("a\0", "control"),
            ("NUL.txt", "reserved"),
            ("com1", "reserved"),
            (".Animesh-Partial-1", "reserved"),
            ("a/b", "outside"),
            (&long, "too long"),
        ];
        for (path, why) in names {
            assert!(refusal(&[(1, path)]).contains(why), "{path}");
        }
        for (last, why) in [
            ((1, "a/../b"), "`..`"),
            ((1, "b"), "outside"),
            ((1, "a/f"), "twice"),
            ((1, "a/f/g"), "outside"),
            ((2, "a/l"), "link"),
        ] {
            assert!(refusal(&[(0, "a"), (1, "a/f"), last]).contains(why), "{last:?}");
        }
    }
}
