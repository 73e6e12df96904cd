//! The database: one file of rows of text, with all that [`animesh_store`] promises.
//!
//! Format 1 had the same rows without checksums. It is migrated, in one commit, when a server opens it.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use animesh_store::{Access, Check, Database, Error, ErrorKind, Fault, Mode, Options, ReadTxn, Table, WriteTxn};
use redb::ReadableTable;

const VERSION: u32 = 2;
/// Holds the version, in the same shape in every format, so that each program can refuse a newer one.
const META: &str = "mailbox-meta";
const ROWS: &str = "mailbox-rows";
/// Rows are read only at the start, so the cache need hold no more than the pages that commits keep changing.
const OPTIONS: Options = Options { cache_bytes: 2 << 20, check: Check::OnOpen };

type Rows<A> = Table<A, 12, Arc<str>>;

pub(super) type Key = (u64, u32);
/// Rows to write, or with `None` to delete.
pub(super) type Changes = BTreeMap<Key, Option<Arc<str>>>;

/// Why a mailbox server cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum StoreError {
    #[error("{} is in use by another mailbox server; stop that one, or give another path", .0.display())]
    Locked(PathBuf),
    #[error("{} has format version {found}, and this animesh knows only up to {VERSION}; upgrade animesh", path.display())]
    NewerVersion { path: PathBuf, found: u32 },
    #[error("{} is damaged or is no mailbox database; move it away, which ends only the exchanges under way", .0.display())]
    Damaged(PathBuf),
    #[error("cannot use {}: {source}", path.display())]
    Io { path: PathBuf, source: std::io::Error },
}

impl StoreError {
    pub(super) fn is_lack_of_room(&self) -> bool {
        matches!(self, Self::Io { source, .. } if animesh_store::is_out_of_space(source))
    }
}

fn public(Error { path, kind }: Error) -> StoreError {
    match kind {
        ErrorKind::Damaged(_) => StoreError::Damaged(path),
        ErrorKind::Locked => StoreError::Locked(path),
        ErrorKind::Newer { found, .. } => StoreError::NewerVersion { path, found },
        ErrorKind::Io(source) => StoreError::Io { path, source: io::Error::new(source.kind(), source) },
    }
}

pub(super) struct Store {
    /// `None` after a failure, since a database then takes no more writes until it is opened again.
    db: Option<Database>,
    path: PathBuf,
}

impl Store {
    /// Opens or creates the file, and shows `restore` each row in order.
    pub(super) fn open(path: &Path, restore: impl FnMut(Key, &str) -> Option<()>) -> Result<Self, StoreError> {
        let db = open_or_create(path).map_err(public)?;
        if db.read(|access| load(access, restore)).map_err(public)? < VERSION {
            db.migrate(convert_v1).map_err(public)?;
        }
        Ok(Self { db: Some(db), path: path.into() })
    }

    /// Shows `restore` each row of a file that is there, and changes nothing.
    pub(super) fn read(path: &Path, restore: impl FnMut(Key, &str) -> Option<()>) -> Result<(), StoreError> {
        let db = Database::open(path, Mode::ReadOnly, OPTIONS).map_err(public)?;
        db.read(|access| load(access, restore)).map(drop).map_err(public)
    }

    /// After a failure, the same changes may be tried again.
    pub(super) fn commit(&mut self, changes: &Changes) -> Result<(), StoreError> {
        let db =
            self.db.take().map_or_else(|| Database::open(&self.path, Mode::ReadWrite, OPTIONS), Ok).map_err(public)?;
        let change = |access: &WriteTxn<'_>| {
            let mut rows = Rows::open(access, ROWS)?;
            for (&key, row) in changes {
                match row {
                    Some(row) => rows.put(encode(key), row)?,
                    None => rows.remove(encode(key))?,
                }
            }
            Ok(((), true))
        };
        db.write(change).map_err(public)?;
        self.db = Some(db);
        Ok(())
    }
}

fn open_or_create(path: &Path) -> Result<Database, Error> {
    if !animesh_store::exists(path)?
        && let Some(dir) = path.parent().filter(|dir| !dir.as_os_str().is_empty())
    {
        animesh_guard::files::create_dir(dir).map_err(|error| Error::io(path, error))?;
    }
    Database::open_or_create(path, OPTIONS, start)
}

fn start(access: &WriteTxn<'_>) -> Result<(), Fault> {
    access.open::<&str, u32>(META)?.insert("version", VERSION)?;
    Rows::open(access, ROWS).map(drop)
}

/// Shows `restore` each row, and gives the file's version.
fn load(access: &ReadTxn, mut restore: impl FnMut(Key, &str) -> Option<()>) -> Result<u32, Fault> {
    let found = access.open::<&str, u32>(META)?.get("version")?.map_or(0, |version| version.value());
    let mut visit = |key, row: &str| restore(key, row).ok_or_else(|| Fault::damaged("a row makes no sense"));
    match Fault::check_version(found, VERSION)? {
        1 => each_v1(access, visit)?,
        _ => Rows::open(access, ROWS)?.each(|key, row| visit(decode(key), &row))?,
    }
    Ok(found)
}

fn each_v1(access: &ReadTxn, mut visit: impl FnMut(Key, &str) -> Result<(), Fault>) -> Result<(), Fault> {
    for entry in access.open::<Key, &str>(ROWS)?.iter()? {
        let (key, row) = entry?;
        visit(key.value(), row.value())?;
    }
    Ok(())
}

fn convert_v1(old: &ReadTxn, new: &WriteTxn<'_>) -> Result<(), Fault> {
    start(new)?;
    let mut rows = Rows::open(new, ROWS)?;
    each_v1(old, |key, row| rows.put(encode(key), &row.into()))
}

/// Big-endian, so that it sorts as the pair does.
fn encode((serial, number): Key) -> [u8; 12] {
    let [_, _, _, _, key @ ..] = (u128::from(serial) << 32 | u128::from(number)).to_be_bytes();
    key
}

fn decode(key: [u8; 12]) -> Key {
    let [serial @ .., a, b, c, d] = key;
    (u64::from_be_bytes(serial), u32::from_be_bytes([a, b, c, d]))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use animesh_store::testing::{damaged_copies, killed_at_each_write};

    use super::*;

    /// Version 0.1.0's file, copied while it ran or after it had stopped. A new format gets fixtures of its own.
    fn fixture(name: &str) -> Vec<u8> {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/v1-{name}.redb.zst"));
        zstd::decode_all(fs::File::open(path).unwrap()).unwrap()
    }

    fn rows_of(path: &Path, bytes: &[u8]) -> Result<Changes, StoreError> {
        let mut rows = Changes::new();
        fs::write(path, bytes).unwrap();
        let read = Store::read(path, |key, row| rows.insert(key, Some(row.into())).is_none().then_some(()));
        assert!(fs::read(path).unwrap() == bytes);
        read.map(|()| rows)
    }

    #[test]
    fn a_kill_at_any_write_of_the_migration_loses_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("db");
        let truth = rows_of(&path, &fixture("closed")).unwrap();
        let images = killed_at_each_write(fixture("killed"), OPTIONS, |db| db.migrate(convert_v1).unwrap());
        assert!(truth.len() == 24 && images.len() > 10);
        for bytes in images {
            assert_eq!(rows_of(&path, &bytes).unwrap(), truth);
            let db = Store::open(&path, |_, _| Some(())).unwrap().db.unwrap();
            assert_eq!(db.read(|access| load(access, |_, _| Some(()))).unwrap(), VERSION);
            drop(db);
            assert_eq!(rows_of(&path, &fs::read(&path).unwrap()).unwrap(), truth);
        }
    }

    #[test]
    fn damage_anywhere_is_an_error_or_is_harmless() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("db");
        fs::write(&path, fixture("killed")).unwrap();
        // Here the last commit is a message, which redb would drop if it took damage for a crash.
        let mut store = Store::open(&path, |_, _| Some(())).unwrap();
        store.commit(&[((3, 2), Some("last".into()))].into()).unwrap();
        let migrated = fs::read(&path).unwrap();
        drop(store);
        for sound in [fixture("closed"), migrated] {
            let (truth, mut refused) = (rows_of(&path, &sound).unwrap(), 0);
            for bytes in damaged_copies(&sound) {
                match rows_of(&path, &bytes) {
                    Ok(rows) => assert_eq!(rows, truth),
                    Err(error) => {
                        assert!(matches!(error, StoreError::Damaged(named) if named == path));
                        assert!(Store::open(&path, |_, _| Some(())).is_err() && fs::read(&path).unwrap() == bytes);
                        refused += 1;
                    }
                }
            }
            assert!(refused > 200, "only {refused} hit anything");
        }
    }
}
