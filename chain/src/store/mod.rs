//! The database: one redb file.
//!
//! A commit is whole or absent after a crash, and durable once it returns. Opening takes the same few reads however long
//! the chain is and however the last run ended. Damage is an error when it is read, and from then on nothing is written.

mod contain;
mod error;
mod gate;
mod index;
mod read;
mod record;
mod table;
mod write;

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use redb::backends::FileBackend;
use redb::{Database, ReadableDatabase, StorageBackend, StorageError};

use self::contain::contain;
pub(crate) use self::error::Fault;
pub use self::error::StoreError;
use self::gate::Gate;
use self::read::ONLY;
pub(crate) use self::read::Tables;
pub(crate) use self::record::{LocalShare, StoredBlock};
use self::record::{Owner, State};
use self::table::Table;
pub(crate) use self::table::{Access, Reading, Writing};
use crate::rules::share::Recent;
use crate::{Account, FullBlock, HeaderInfo, Network};

/// The version of everything in the file. The table `format` keeps its shape in every version.
const FORMAT: u32 = 1;

/// The store as one commit left it. It is read without waiting for the next.
pub(crate) struct Snapshot {
    pub(crate) tables: Tables<Reading>,
    pub(crate) tip: HeaderInfo,
    pub(crate) recent: Recent,
}

pub(crate) struct Store {
    /// `None` only while it is dropped.
    db: Option<Database>,
    gate: Gate,
    path: PathBuf,
    cache_bytes: usize,
    /// The first failure. After one, the store is only read.
    fault: OnceLock<StoreError>,
}

impl Store {
    /// Opens and locks the file, which is made first if there is none.
    pub(crate) fn open(path: &Path, network: &Network, cache_bytes: usize) -> Result<Self, StoreError> {
        let io = |error| StoreError::io(path, &error);
        if !path.try_exists().map_err(io)? {
            // Made under another name, so that a crash leaves no half-made database to be taken for a damaged one.
            let draft = path.with_added_extension("new");
            let file = lock(path, File::options().create(true).truncate(false), &draft)?;
            // Another process may have been quicker, and then `file` may be its database by now.
            let made = if path.exists() {
                Err(StoreError::Locked { path: path.into() })
            } else {
                file.set_len(0).map_err(io).and_then(|()| {
                    let store = Self::on(Arc::new(FileBackend::new(file)), path, network, cache_bytes)?;
                    rename_durably(&draft, path).map(|()| store).map_err(io)
                })
            };
            return made.inspect_err(|_| drop(fs::remove_file(&draft)));
        }
        let file = lock(path, &mut File::options(), path)?;
        if file.metadata().map_err(io)?.len() == 0 {
            return Err(Fault::damaged("the file is empty").at(path));
        }
        Self::on(Arc::new(FileBackend::new(file)), path, network, cache_bytes)
    }

    /// Opens what `file` holds, or starts `network`'s chain in it if it is empty.
    pub(crate) fn on(
        file: Arc<dyn StorageBackend>,
        path: &Path,
        network: &Network,
        cache_bytes: usize,
    ) -> Result<Self, StoreError> {
        let gate = Gate::new(file);
        let (is_new, db) =
            contain(|| Ok((gate.len().map_err(StorageError::from)? == 0, database(&gate, cache_bytes)?)))
                .map_err(|fault| fault.at(path))?;
        let store = Self { db: Some(db), gate, path: path.into(), cache_bytes, fault: OnceLock::new() };
        store.guard(|| if is_new { store.start(network) } else { store.check_owner(network) })?;
        Ok(store)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn fault(&self) -> Option<StoreError> {
        self.fault.get().cloned()
    }

    /// Runs anything that touches the tables. A failure of the database is named, and ends all writing.
    pub(crate) fn guard<T>(&self, work: impl FnOnce() -> Result<T, Fault>) -> Result<T, StoreError> {
        contain(work).map_err(|fault| match fault {
            Fault::Named(error) => error,
            fault => {
                self.gate.shut();
                // What fails later is only an echo of the first cause.
                self.fault.get_or_init(|| fault.at(&self.path)).clone()
            }
        })
    }

    pub(crate) fn snapshot(&self) -> Result<Snapshot, StoreError> {
        self.guard(|| {
            let tables = Tables::open(&Reading(self.db().begin_read()?))?;
            let tip = tables.numbered(tables.state.tip)?.info;
            Ok(Snapshot { recent: tables.recent(tip.height())?, tip, tables })
        })
    }

    /// Commits what `change` does, if it says that there is anything to commit.
    pub(crate) fn write<T>(
        &self,
        change: impl FnOnce(&mut Tables<Writing<'_>>) -> Result<(T, bool), Fault>,
    ) -> Result<T, StoreError> {
        self.fault().map_or(Ok(()), Err)?;
        self.guard(|| {
            self.transact(|access| {
                let mut tables = Tables::open(access)?;
                let result = change(&mut tables)?;
                tables.save_state()?;
                Ok(result)
            })
        })
    }

    /// Has redb check every page against its own checksums, through a gate that never opens. No commit may run.
    pub(crate) fn check_pages(&self) -> Result<(), StoreError> {
        self.guard(|| match database(&self.gate.beside(), self.cache_bytes)?.check_integrity()? {
            true => Ok(()),
            false => Err(Fault::damaged("its pages fail their checksums")),
        })
    }

    fn db(&self) -> &Database {
        self.db.as_ref().expect("the database lives as long as the store")
    }

    fn transact<T>(&self, change: impl FnOnce(&Writing<'_>) -> Result<(T, bool), Fault>) -> Result<T, Fault> {
        self.gate.open().map_err(StorageError::from)?;
        let mut transaction = self.db().begin_write()?;
        // Saves the map of free pages with each commit, so that opening after a crash need not walk the file.
        transaction.set_quick_repair(true);
        let (result, changed) = change(&Writing(&transaction))?;
        if changed {
            transaction.commit()?;
        } else {
            transaction.abort()?;
        }
        Ok(result)
    }

    fn start(&self, network: &Network) -> Result<(), Fault> {
        let info = HeaderInfo::genesis(network);
        let owner = Owner { genesis: info.hash(), name: Bytes::from(network.name.clone()) };
        self.transact(|access| {
            Table::open(access, "format")?.put(ONLY, &FORMAT)?;
            Table::open(access, "owner")?.put(ONLY, &owner)?;
            Table::open(access, "state")?.put(ONLY, &State::default())?;
            let mut tables = Tables::open(access)?;
            let genesis = tables.put_block(info, 0, &FullBlock::empty(info.header).expect("genesis lists nothing"))?;
            tables.set_best(&genesis)?;
            for (&address, &balance) in &network.allocations {
                tables.put_account(address, Account { balance, nonce: 0 })?;
            }
            tables.save_state()?;
            Ok(((), true))
        })
    }

    fn check_owner(&self, network: &Network) -> Result<(), Fault> {
        let (access, path) = (Reading(self.db().begin_read()?), self.path.clone());
        let found: u32 = Table::open(&access, "format")?.require(ONLY)?;
        if found > FORMAT {
            return Err(StoreError::Newer { path, found, supported: FORMAT }.into());
        }
        let Owner { genesis, name } = Table::open(&access, "owner")?.require(ONLY)?;
        if genesis != network.genesis().hash() {
            return Err(StoreError::other_network(&path, &String::from_utf8_lossy(&name), genesis, network).into());
        }
        Ok(())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        // Closing reads and writes pages too. Nothing depends on it, so its failure is not news.
        let db = self.db.take();
        let _ = contain(|| {
            drop(db);
            Ok(())
        });
    }
}

fn database(gate: &Gate, cache_bytes: usize) -> Result<Database, Fault> {
    Ok(Database::builder().set_cache_size(cache_bytes).create_with_backend(gate.clone())?)
}

/// Opens `file` for the database at `path`, and holds it against other processes until it is closed.
fn lock(path: &Path, options: &mut fs::OpenOptions, file: &Path) -> Result<File, StoreError> {
    let file = options.read(true).write(true).open(file).map_err(|error| StoreError::io(path, &error))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(StoreError::Locked { path: path.into() }),
        Err(TryLockError::Error(error)) => Err(StoreError::io(path, &error)),
    }
}

/// Gives a synced file its name, in a way that outlasts a power cut.
pub(crate) fn rename_durably(from: &Path, to: &Path) -> std::io::Result<()> {
    fs::rename(from, to)?;
    if cfg!(unix) {
        let folder = to.parent().filter(|folder| !folder.as_os_str().is_empty());
        File::open(folder.unwrap_or(Path::new(".")))?.sync_all()?;
    }
    Ok(())
}
