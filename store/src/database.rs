//! An open database, and its transactions.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::{fs, io};

use parking_lot::Mutex;
use redb::backends::InMemoryBackend;
use redb::{ReadableDatabase, StorageBackend};

use crate::backend::DeferredBackend;
use crate::error::{Error, Fault};
use crate::file::{self, Mode};
use crate::header;
use crate::panics::catch_panics;
use crate::table::{ReadTxn, WriteTxn};

/// When damage is looked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    /// As each record is read. Opening takes a few reads however large the file is, also after a crash, since each
    /// commit saves the map of free pages.
    OnRead,
    /// Also in every page when the file is opened, which reads all of it. A commit takes one sync, not two.
    OnOpen,
}

/// How a database is run. None of it is stored.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Bytes of pages kept in memory.
    pub cache_bytes: usize,
    /// When damage is looked for.
    pub check: Check,
}

/// One redb file. After a failure it takes no more writes; open the file again to go on from its last commit.
pub struct Database {
    /// `None` only while it is dropped.
    db: Option<redb::Database>,
    backend: DeferredBackend,
    path: PathBuf,
    mode: Mode,
    options: Options,
    /// Held from the start of a commit until it is marked as whole.
    writer: Mutex<()>,
    /// The first failure.
    fault: OnceLock<Error>,
}

impl Database {
    /// Opens and locks a file that must be there.
    pub fn open(path: &Path, mode: Mode, options: Options) -> Result<Self, Error> {
        Self::new(Arc::new(file::open(path, mode)?), path, mode, options)
    }

    /// Opens the file for writing. If there is none it is made, with what `init` writes as its first commit.
    pub fn open_or_create(
        path: &Path,
        options: Options,
        init: impl FnOnce(&WriteTxn<'_>) -> Result<(), Fault>,
    ) -> Result<Self, Error> {
        if file::exists(path)? {
            return Self::open(path, Mode::ReadWrite, options);
        }
        // Made under another name, so that a crash leaves no half-made database to be taken for a damaged one.
        let draft = path.with_added_extension("animesh-draft");
        Self::on_backend(file::create(&draft, path)?, path, options, init)
            .and_then(|db| file::rename_durably(&draft, path).map(|()| db).map_err(|error| Error::io(path, error)))
            .inspect_err(|_| drop(fs::remove_file(&draft)))
    }

    /// A database that is gone when it is dropped, with what `init` writes.
    pub fn in_memory(options: Options, init: impl FnOnce(&WriteTxn<'_>) -> Result<(), Fault>) -> Result<Self, Error> {
        Self::on_backend(InMemoryBackend::new(), Path::new("(memory)"), options, init)
    }

    /// Opens what any storage holds, under the name `path`. If it is empty, `init` writes its first commit.
    pub fn on_backend(
        file: impl StorageBackend,
        path: &Path,
        options: Options,
        init: impl FnOnce(&WriteTxn<'_>) -> Result<(), Fault>,
    ) -> Result<Self, Error> {
        let is_new = file.len().map_err(|error| Fault::from(error).at(path))? == 0;
        let db = Self::new(Arc::new(file), path, Mode::ReadWrite, options)?;
        if is_new {
            db.write(|access| Ok((init(access)?, true)))?;
        }
        Ok(db)
    }

    fn new(file: Arc<dyn StorageBackend>, path: &Path, mode: Mode, options: Options) -> Result<Self, Error> {
        let backend = DeferredBackend::new(file);
        let db = catch_panics(|| open_redb(&backend, options)).map_err(|fault| fault.at(path))?;
        Ok(Self {
            db: Some(db),
            backend,
            path: path.into(),
            mode,
            options,
            writer: Mutex::new(()),
            fault: OnceLock::new(),
        })
    }

    /// The file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The failure that ended all writing, if there was one.
    pub fn fault(&self) -> Option<Error> {
        self.fault.get().cloned()
    }

    /// Runs anything that touches the tables. A failure or a panic in it becomes an error, and ends all writing.
    pub fn guard<T>(&self, work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Error> {
        catch_panics(work).map_err(|fault| {
            self.backend.freeze();
            // What fails later is a consequence of the first failure.
            self.fault.get_or_init(|| fault.at(&self.path)).clone()
        })
    }

    /// Reads the last commit, without waiting for the next. Tables that outlive `read` are used within [`Self::guard`].
    pub fn read<T>(&self, read: impl FnOnce(&ReadTxn) -> Result<T, Fault>) -> Result<T, Error> {
        self.guard(|| read(&ReadTxn(self.db().begin_read()?)))
    }

    /// Commits what `change` does, if it says that there is anything to commit.
    pub fn write<T>(&self, change: impl FnOnce(&WriteTxn<'_>) -> Result<(T, bool), Fault>) -> Result<T, Error> {
        self.fault().map_or(Ok(()), Err)?;
        if self.mode == Mode::ReadOnly {
            let refusal = io::Error::new(io::ErrorKind::PermissionDenied, "it is open only for reading");
            return Err(Error::io(&self.path, refusal));
        }
        self.guard(|| {
            let _writer = self.writer.lock();
            self.backend.flush()?;
            let mut transaction = self.db().begin_write()?;
            // This saves the map of free pages, and makes it a two-phase commit.
            let is_two_phase = self.options.check == Check::OnRead;
            transaction.set_quick_repair(is_two_phase);
            let (result, changed) = change(&WriteTxn(&transaction))?;
            if changed {
                transaction.commit()?;
            } else {
                transaction.abort()?;
            }
            if !is_two_phase {
                header::mark_commit_whole(&self.backend)?;
            }
            Ok(result)
        })
    }

    /// Replaces every table by what `convert` makes of the old ones, in one commit: a crash leaves the old or the new.
    pub fn migrate(&self, convert: impl FnOnce(&ReadTxn, &WriteTxn<'_>) -> Result<(), Fault>) -> Result<(), Error> {
        self.write(|new| {
            let old = ReadTxn(self.db().begin_read()?);
            for table in old.0.list_tables()? {
                new.0.delete_table(table)?;
            }
            Ok((convert(&old, new)?, true))
        })
    }

    /// Has redb check every page against its own checksums, through a backend that is never flushed. No commit may run.
    pub fn check_pages(&self) -> Result<(), Error> {
        self.guard(|| match open_redb(&self.backend.fork(), self.options)?.check_integrity()? {
            true => Ok(()),
            false => Err(Fault::damaged("its pages fail their checksums")),
        })
    }

    fn db(&self) -> &redb::Database {
        self.db.as_ref().expect("it is there until the drop")
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // Closing reads and writes pages too. Nothing depends on it, so its failure is ignored.
        let db = self.db.take();
        let _ = catch_panics(|| {
            drop(db);
            Ok(())
        });
    }
}

fn open_redb(backend: &DeferredBackend, options: Options) -> Result<redb::Database, Fault> {
    let checks_pages = options.check == Check::OnOpen && backend.len()? > 0;
    if checks_pages {
        header::prefer_latest_commit(backend)?;
    }
    let mut builder = redb::Database::builder();
    builder.set_cache_size(options.cache_bytes).set_check_integrity_on_open(checks_pages);
    Ok(builder.create_with_backend(backend.clone())?)
}
