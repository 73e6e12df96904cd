//! The chain's database: one file, with all that [`animesh_store`] promises.
//!
//! Opening takes the same few reads however long the chain is and however the last run ended, so damage is found when
//! it is read.

mod error;
mod index;
mod local;
mod read;
mod record;
mod write;

use std::path::Path;
use std::sync::Arc;

pub(crate) use animesh_store::{Access, Fault, ReadTxn, WriteTxn};
use animesh_store::{Database, ONLY};
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

pub use self::error::StoreError;
pub(crate) use self::read::Tables;
pub(crate) use self::record::{LocalShare, StoredBlock};
use self::record::{Owner, State, Table};
use crate::rules::share::Recent;
use crate::{Account, FullBlock, HeaderInfo, Network};

/// The version of everything in the file.
const FORMAT: u32 = 1;

/// The store as one commit left it. It is read without waiting for the next.
pub(crate) struct Snapshot {
    pub(crate) tables: Tables<ReadTxn>,
    pub(crate) tip: HeaderInfo,
    pub(crate) recent: Recent,
}

impl Snapshot {
    fn of(db: &Database) -> Result<Arc<Self>, StoreError> {
        Ok(db.read(|access| {
            let tables = Tables::open(access)?;
            let tip = tables.numbered(tables.state.tip)?.info;
            Ok(Arc::new(Self { recent: tables.recent(tip.height())?, tip, tables }))
        })?)
    }
}

pub(crate) struct Store {
    /// Held from the start of a commit until its snapshot is published.
    pub(crate) writer: Mutex<()>,
    /// What readers see.
    pub(crate) published: RwLock<Arc<Snapshot>>,
    db: Database,
}

impl Store {
    /// Refuses a database of a newer format, or of another network.
    pub(crate) fn new(db: Database, network: &Network) -> Result<Self, StoreError> {
        let Owner { genesis, name } = db.read(|access| {
            access.version(FORMAT)?.ok_or_else(|| Fault::damaged("it has no format version"))?;
            Table::open(access, "owner")?.require(ONLY)
        })?;
        if genesis != network.genesis().hash() {
            return Err(StoreError::other_network(db.path(), &String::from_utf8_lossy(&name), genesis, network));
        }
        Ok(Self { writer: Mutex::new(()), published: RwLock::new(Snapshot::of(&db)?), db })
    }

    pub(crate) fn path(&self) -> &Path {
        self.db.path()
    }

    /// The first failure. After one, the store is only read.
    pub(crate) fn fault(&self) -> Option<StoreError> {
        self.db.fault().map(Into::into)
    }

    /// Runs anything that touches the tables. A failure of the database is named, and ends all writing.
    pub(crate) fn guard<T>(&self, work: impl FnOnce() -> Result<T, Fault>) -> Result<T, StoreError> {
        Ok(self.db.guard(work)?)
    }

    pub(crate) fn snapshot(&self) -> Arc<Snapshot> {
        self.published.read().clone()
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(&Snapshot) -> Result<T, Fault>) -> Result<T, StoreError> {
        let snapshot = self.snapshot();
        self.guard(|| read(&snapshot))
    }

    /// The state after the last commit, to be published.
    pub(crate) fn latest(&self) -> Result<Arc<Snapshot>, StoreError> {
        Snapshot::of(&self.db)
    }

    /// Commits what `change` does, if it says that there is anything to commit.
    pub(crate) fn write<T>(
        &self,
        change: impl FnOnce(&mut Tables<WriteTxn<'_>>) -> Result<(T, bool), Fault>,
    ) -> Result<T, StoreError> {
        Ok(self.db.write(|access| {
            let mut tables = Tables::open(access)?;
            let result = change(&mut tables)?;
            tables.save_state()?;
            Ok(result)
        })?)
    }

    /// Checks every page against redb's own checksums. No commit may run.
    pub(crate) fn check_pages(&self) -> Result<(), StoreError> {
        Ok(self.db.check_pages()?)
    }
}

/// Starts `network`'s chain in an empty database.
pub(crate) fn init(access: &WriteTxn<'_>, network: &Network) -> Result<(), Fault> {
    let info = HeaderInfo::genesis(network);
    let owner = Owner { genesis: info.hash(), name: Bytes::from(network.name.clone()) };
    access.set_version(FORMAT)?;
    Table::open(access, "owner")?.put(ONLY, &owner)?;
    Table::open(access, "state")?.put(ONLY, &State::default())?;
    let mut tables = Tables::open(access)?;
    let genesis = tables.put_block(info, 0, &FullBlock::empty(info.header).expect("genesis lists nothing"))?;
    tables.set_best(&genesis)?;
    for (&address, &balance) in &network.allocations {
        tables.put_account(address, Account { balance, nonce: 0 })?;
    }
    tables.save_state()
}
