//! Tables whose every value carries a checksum of itself and its key.
//!
//! redb checks its own checksums only when it repairs a file. With these, a damaged record is an error when it is read,
//! and a lookup says "absent" only once the two records around the gap have proved sound.

use std::marker::PhantomData;
use std::ops::Bound;

use redb::{
    AccessGuard, Key, ReadOnlyTable, ReadTransaction, ReadableTable, ReadableTableMetadata, TableDefinition, Value,
    WriteTransaction,
};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Fault;
use super::record::Record;

/// A transaction, as far as opening tables goes. Code that only reads works on either kind.
pub(crate) trait Access {
    type Table<K: Key + 'static, V: Value + 'static>: ReadableTable<K, V>;

    fn open<K: Key + 'static, V: Value + 'static>(&self, name: &str) -> Result<Self::Table<K, V>, Fault>;
}

pub(crate) struct Reading(pub(super) ReadTransaction);

impl Access for Reading {
    type Table<K: Key + 'static, V: Value + 'static> = ReadOnlyTable<K, V>;

    fn open<K: Key + 'static, V: Value + 'static>(&self, name: &str) -> Result<Self::Table<K, V>, Fault> {
        Ok(self.0.open_table(TableDefinition::new(name))?)
    }
}

pub(crate) struct Writing<'t>(pub(super) &'t WriteTransaction);

impl<'t> Access for Writing<'t> {
    type Table<K: Key + 'static, V: Value + 'static> = redb::Table<'t, K, V>;

    fn open<K: Key + 'static, V: Value + 'static>(&self, name: &str) -> Result<Self::Table<K, V>, Fault> {
        Ok(self.0.open_table(TableDefinition::new(name))?)
    }
}

type Raw = &'static [u8];

/// Records of type `R`, under keys of `N` bytes.
pub(super) struct Table<A: Access, const N: usize, R> {
    name: &'static str,
    rows: A::Table<&'static [u8; N], Raw>,
    /// Where a record is put together.
    scratch: Vec<u8>,
    record: PhantomData<R>,
}

impl<A: Access, const N: usize, R: Record> Table<A, N, R> {
    pub(super) fn open(access: &A, name: &'static str) -> Result<Self, Fault> {
        Ok(Self { name, rows: access.open(name)?, scratch: Vec::new(), record: PhantomData })
    }

    pub(super) fn len(&self) -> Result<u64, Fault> {
        Ok(self.rows.len()?)
    }

    /// A record that other records promise.
    pub(super) fn require(&self, key: [u8; N]) -> Result<R, Fault> {
        let value = self.rows.get(&key)?.ok_or_else(|| self.damage("is missing"))?;
        self.decode(&key, value.value())
    }

    pub(super) fn get(&self, key: [u8; N]) -> Result<Option<R>, Fault> {
        let mut gap = self.rows.lower_bound(Bound::Included(&key))?;
        if let Some((after, value)) = gap.peek_next()? {
            if *after.value() == key {
                return self.decode(&key, value.value()).map(Some);
            }
            self.check_neighbour(*after.value() > key, &after, &value)?;
        }
        if let Some((before, value)) = gap.peek_prev()? {
            self.check_neighbour(*before.value() < key, &before, &value)?;
        }
        Ok(None)
    }

    /// The last record at or before `key`, which other records promise.
    pub(super) fn require_floor(&self, key: [u8; N]) -> Result<([u8; N], R), Fault> {
        let mut gap = self.rows.upper_bound(Bound::Included(&key))?;
        let (key, value) = gap.peek_prev()?.ok_or_else(|| self.damage("is missing"))?;
        Ok((*key.value(), self.decode(key.value(), value.value())?))
    }

    /// Visits the records in the order of their keys.
    pub(super) fn each(&self, mut visit: impl FnMut([u8; N], R) -> Result<(), Fault>) -> Result<(), Fault> {
        let mut count = 0;
        for row in self.rows.iter()? {
            let (key, value) = row?;
            visit(*key.value(), self.decode(key.value(), value.value())?)?;
            count += 1;
        }
        if count == self.len()? { Ok(()) } else { Err(self.damage("is missing")) }
    }

    fn check_neighbour(
        &self,
        in_order: bool,
        key: &AccessGuard<&'static [u8; N]>,
        value: &AccessGuard<Raw>,
    ) -> Result<(), Fault> {
        self.unseal(key.value(), value.value())?;
        if in_order { Ok(()) } else { Err(self.damage("is out of order")) }
    }

    fn unseal<'v>(&self, key: &[u8; N], value: &'v [u8]) -> Result<&'v [u8], Fault> {
        match value.split_last_chunk() {
            Some((bytes, sum)) if *sum == checksum(key, bytes) => Ok(bytes),
            _ => Err(self.damage("fails its checksum")),
        }
    }

    fn decode(&self, key: &[u8; N], value: &[u8]) -> Result<R, Fault> {
        let mut bytes = self.unseal(key, value)?;
        R::read(&mut bytes).filter(|_| bytes.is_empty()).ok_or_else(|| self.damage("is malformed"))
    }

    fn damage(&self, how: &str) -> Fault {
        Fault::damaged(format!("a record of the table `{}` {how}", self.name))
    }
}

impl<const N: usize, R: Record> Table<Writing<'_>, N, R> {
    pub(super) fn put(&mut self, key: [u8; N], record: &R) -> Result<(), Fault> {
        self.scratch.clear();
        record.write(&mut self.scratch);
        let sum = checksum(&key, &self.scratch);
        self.scratch.extend_from_slice(&sum);
        self.rows.insert(&key, self.scratch.as_slice())?;
        Ok(())
    }

    pub(super) fn remove(&mut self, key: [u8; N]) -> Result<(), Fault> {
        self.rows.remove(&key)?;
        Ok(())
    }

    /// Removes the records from `first` to `last` whose keys are not to be kept.
    pub(super) fn retain(
        &mut self,
        first: [u8; N],
        last: [u8; N],
        mut keep: impl FnMut([u8; N]) -> bool,
    ) -> Result<(), Fault> {
        Ok(self.rows.retain_in(&first..=&last, |key, _| keep(*key))?)
    }
}

fn checksum(key: &[u8], bytes: &[u8]) -> [u8; 8] {
    xxh3_64_with_seed(bytes, xxh3_64(key)).to_be_bytes()
}
