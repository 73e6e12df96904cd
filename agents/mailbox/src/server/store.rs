//! The database: one redb file of rows of text. A commit is whole or absent after a crash, and durable once it returns.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

const VERSION: u32 = 1;
const META: TableDefinition<&str, u32> = TableDefinition::new("mailbox-meta");
const ROWS: TableDefinition<Key, &str> = TableDefinition::new("mailbox-rows");
/// Rows are read only at the start, so the cache need hold no more than the pages that commits keep changing.
const CACHE_BYTES: usize = 2 << 20;

pub(super) type Key = (u64, u32);
/// Rows to write, or with `None` to delete.
pub(super) type Changes = BTreeMap<Key, Option<Arc<str>>>;

/// Why a mailbox server cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum StoreError {
    #[error("{} is in use by another mailbox server; stop that one, or give another --data-dir", .0.display())]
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
        use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        matches!(self, Self::Io { source, .. } if [StorageFull, QuotaExceeded, FileTooLarge].contains(&source.kind()))
    }
}

pub(super) struct Store {
    /// `None` after a failure, since redb then refuses all work until the file is opened again.
    db: Option<Database>,
    path: PathBuf,
}

impl Store {
    /// Opens or creates the file, and shows `restore` each row in order.
    pub(super) fn open(path: &Path, mut restore: impl FnMut(Key, &str) -> Option<()>) -> Result<Self, StoreError> {
        let check = |found| match found {
            Some(VERSION) => Ok(()),
            Some(found) if found > VERSION => Err(StoreError::NewerVersion { path: path.into(), found }),
            _ => Err(StoreError::Damaged(path.into())),
        };
        if !path.exists() {
            attempt(path, || create(path))?;
        }
        // Opening for writing changes the file, so the version is looked at before. After a crash that cannot be done.
        if let Ok(found) = attempt(path, || version(&Database::builder().open_read_only(path)?)) {
            check(found)?;
        }
        let db = attempt(path, || open(path))?;
        check(attempt(path, || version(&db))?)?;
        attempt(path, || {
            for entry in db.begin_read()?.open_table(ROWS)?.iter()? {
                let (key, row) = entry?;
                restore(key.value(), row.value()).ok_or_else(|| redb::Error::Corrupted("a row".into()))?;
            }
            Ok(())
        })?;
        Ok(Self { db: Some(db), path: path.into() })
    }

    /// After a failure, the same changes may be tried again.
    pub(super) fn commit(&mut self, changes: &Changes) -> Result<(), StoreError> {
        attempt(&self.path, || {
            let db = self.db.take().map_or_else(|| open(&self.path), Ok)?;
            let writing = db.begin_write()?;
            let mut rows = writing.open_table(ROWS)?;
            for (key, row) in changes {
                match row {
                    Some(row) => rows.insert(key, &**row)?,
                    None => rows.remove(key)?,
                };
            }
            drop(rows);
            writing.commit()?;
            self.db = Some(db);
            Ok(())
        })
    }
}

fn open(path: &Path) -> Result<Database, redb::Error> {
    Ok(Database::builder().set_cache_size(CACHE_BYTES).open(path)?)
}

/// Makes the file under another name first, so that a crash leaves none that is half made.
fn create(path: &Path) -> Result<(), redb::Error> {
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let draft = path.with_added_extension("new");
    let (mut dirs, mut options) = (fs::DirBuilder::new(), File::options());
    #[cfg(unix)]
    {
        std::os::unix::fs::DirBuilderExt::mode(&mut dirs, 0o700);
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    dirs.recursive(true).create(dir)?;
    _ = fs::remove_file(&draft);
    options.write(true).create_new(true).open(&draft)?;
    let db = Database::create(&draft)?;
    let writing = db.begin_write()?;
    writing.open_table(META)?.insert("version", VERSION)?;
    writing.open_table(ROWS)?;
    writing.commit()?;
    drop(db);
    fs::rename(draft, path)?;
    #[cfg(unix)]
    File::open(dir)?.sync_all()?;
    Ok(())
}

fn version(db: &impl ReadableDatabase) -> Result<Option<u32>, redb::Error> {
    match db.begin_read()?.open_table(META) {
        Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
        meta => Ok(meta?.get("version")?.map(|version| version.value())),
    }
}

/// Runs `work` on the database at `path`. redb trusts its pages, and can panic on a damaged one.
fn attempt<T>(path: &Path, work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, StoreError> {
    use std::io::ErrorKind::{InvalidData, UnexpectedEof};
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(redb::Error::DatabaseAlreadyOpen)) => Err(StoreError::Locked(path.into())),
        Ok(Err(redb::Error::Io(source))) if ![InvalidData, UnexpectedEof].contains(&source.kind()) => {
            Err(StoreError::Io { path: path.into(), source })
        }
        _ => Err(StoreError::Damaged(path.into())),
    }
}
