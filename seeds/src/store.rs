//! The address book and the bans on disk, as two JSON files that are each replaced atomically.
//!
//! A damaged book is set aside, since peers fill it again. Damaged bans, which nobody else knows, are refused and left
//! untouched, as is a file of a newer version.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use animesh_guard::files::{self, Secrecy, json};
use animesh_wire::{Hash, NodeId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Ban;
use crate::book::Entry;

const BOOK_FILE: &str = "peers.json";
const BANS_FILE: &str = "bans.json";
const VERSION: u32 = 1;
/// Bytes that are read of either file. A full book in which every node has eight full-length names is 13 MiB.
const MAX_FILE: u64 = 16 << 20;

/// Why the peers' files cannot be used.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum StoreError {
    #[error("cannot {verb} {}: {cause}", path.display())]
    Io { verb: &'static str, path: PathBuf, cause: io::Error },
    #[error("{} has format version {found}, and this program reads {VERSION}; upgrade it, or move the file away", path.display())]
    Newer { path: PathBuf, found: u64 },
}

impl StoreError {
    fn is_damage(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if matches!(cause.kind(), ErrorKind::InvalidData | ErrorKind::FileTooLarge))
    }
}

/// The address book as it is saved.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedBook {
    pub(crate) key: Hash,
    pub(crate) anchors: Vec<NodeId>,
    pub(crate) nodes: BTreeMap<NodeId, Entry>,
}

#[derive(Serialize, Deserialize)]
struct SavedBans {
    bans: Vec<Ban>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

/// What a node remembers of its peers. As a thing to save, a part that is `None` has not changed.
#[derive(Clone, Debug, Default)]
pub struct Saved {
    /// The address book and the anchors.
    pub book: Option<SavedBook>,
    /// The bans.
    pub bans: Option<Vec<Ban>>,
}

impl Saved {
    /// Reads the files in `dir`, either of which may be missing, and writes nothing. A damaged book counts as none.
    pub fn load(dir: &Path) -> Result<Self, StoreError> {
        let bans = read::<SavedBans>(&dir.join(BANS_FILE))?.map(|saved| saved.bans);
        let book = read(&dir.join(BOOK_FILE)).or_else(|error| if error.is_damage() { Ok(None) } else { Err(error) })?;
        Ok(Self { book, bans })
    }

    /// Renames the book in `dir` if it is damaged, so that the next one does not replace it.
    pub fn set_aside_damaged_book(dir: &Path) -> Result<(), StoreError> {
        let path = dir.join(BOOK_FILE);
        if read::<SavedBook>(&path).is_err_and(|error| error.is_damage()) {
            let aside = files::set_aside(&path, &path.with_added_extension("damaged"));
            let aside = aside.map_err(failed("set aside the damaged file", &path))?;
            let (path, aside) = (path.display(), aside.display());
            tracing::warn!("{path} is damaged; it is set aside as {aside}, and the node starts without it");
        }
        Ok(())
    }

    /// Writes the parts that are there into `dir`.
    pub fn store(&self, dir: &Path) -> Result<(), StoreError> {
        let bans = self.bans.clone().map_or(Ok(()), |bans| write(&dir.join(BANS_FILE), SavedBans { bans }));
        self.book.as_ref().map_or(Ok(()), |book| write(&dir.join(BOOK_FILE), book)).and(bans)
    }

    /// Takes over the parts that `later` has.
    pub fn update(&mut self, later: Self) {
        *self = Self { book: later.book.or(self.book.take()), bans: later.bans.or(self.bans.take()) };
    }
}

fn failed(verb: &'static str, path: &Path) -> impl FnOnce(io::Error) -> StoreError {
    move |cause| StoreError::Io { verb, path: path.to_owned(), cause }
}

fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, StoreError> {
    const DAMAGED: &str = "it is damaged; restore it from a backup, or move it away to start without it. If you edited it, \
                           delete its `checksum` field";
    json::read(path, MAX_FILE, VERSION).map_err(|error| match error {
        json::Error::Io(cause) => failed("read", path)(cause),
        json::Error::Damaged => failed("read", path)(io::Error::new(ErrorKind::InvalidData, DAMAGED)),
        json::Error::Newer(found) => StoreError::Newer { path: path.to_owned(), found: found.into() },
    })
}

fn write(path: &Path, content: impl Serialize) -> Result<(), StoreError> {
    let content = json::encode_checked(&Versioned { version: VERSION, content });
    // The book's key must stay secret, or its buckets could be aimed at.
    files::replace(path, &content, Secrecy::Secret).map_err(failed("write", path))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_damaged_book_is_set_aside_and_the_bans_are_kept() {
        let ban = Ban { target: "11.0.0.1".parse().unwrap(), until: Some(9), reason: "it lied".into() };
        for damage in [&b""[..], b"\0\xff\0", br#"{"version":1,"key":"0x"#, br#"{"version":1}"#, b"[]"] {
            let dir = tempfile::tempdir().unwrap();
            Saved { book: None, bans: Some(vec![ban.clone()]) }.store(dir.path()).unwrap();
            fs::write(dir.path().join(BOOK_FILE), damage).unwrap();
            let saved = Saved::load(dir.path()).unwrap();
            assert_eq!((saved.book.is_none(), saved.bans), (true, Some(vec![ban.clone()])));
            assert!(dir.path().join(BOOK_FILE).exists());
            Saved::set_aside_damaged_book(dir.path()).unwrap();
            assert_eq!(fs::read(dir.path().join("peers.json.damaged")).unwrap(), damage);
            assert!(!dir.path().join(BOOK_FILE).exists());
        }
    }

    #[test]
    fn the_first_format_is_read_and_written_back_the_same() {
        let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1");
        let json = |path: PathBuf| {
            let mut fields: serde_json::Map<_, _> = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
            fields.remove("checksum");
            fields
        };
        let dir = tempfile::tempdir().unwrap();
        let names = [BOOK_FILE, BANS_FILE];
        names.iter().for_each(|name| _ = fs::copy(fixtures.join(name), dir.path().join(name)).unwrap());
        let saved = Saved::load(dir.path()).unwrap();
        let SavedBook { key, anchors, nodes } = saved.book.clone().unwrap();
        let book = crate::book::AddressBook::new(key, nodes);
        assert_eq!((book.entries().len(), saved.bans.as_ref().unwrap().len()), (4, 3));
        assert!(book.entries()[&anchors[0]].reached.as_ref().unwrap().vouched);
        saved.store(dir.path()).unwrap();
        names.iter().for_each(|name| assert_eq!(json(dir.path().join(name)), json(fixtures.join(name))));
    }

    #[test]
    fn a_newer_file_is_refused_untouched() {
        for name in [BOOK_FILE, BANS_FILE] {
            let dir = tempfile::tempdir().unwrap();
            fs::write(dir.path().join(name), r#"{"version":2}"#).unwrap();
            let error = Saved::load(dir.path()).unwrap_err().to_string();
            assert!(error.contains(name) && error.contains("version 2"), "{error}");
            assert_eq!(fs::read_to_string(dir.path().join(name)).unwrap(), r#"{"version":2}"#);
        }
    }
}
