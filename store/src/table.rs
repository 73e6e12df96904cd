//! Tables whose every value carries a checksum of itself and its key.
//!
//! redb checks its own checksums only when it checks or repairs a whole file. With these, a damaged record is an error when it is read,
//! and a lookup says "absent" only once the two records around the gap have proved sound.

use std::marker::PhantomData;
use std::ops::Bound;
use std::sync::Arc;

use redb::{
    AccessGuard, Key, ReadOnlyTable, ReadTransaction, ReadableTable, ReadableTableMetadata, TableDefinition,
    TableHandle, Value, WriteTransaction,
};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::error::Fault;

/// The key of a table that has one record.
pub const ONLY: [u8; 1] = [0];

/// The table that holds the version of everything else in the file. It keeps its shape in every version.
const FORMAT: &str = "format";

/// A transaction, as far as opening tables goes. Code that only reads works on either kind.
pub trait Access {
    /// redb's table for this kind of transaction.
    type Table<K: Key + 'static, V: Value + 'static>: ReadableTable<K, V>;

    /// Opens a table as redb has it, without the checksums that [`Table`] adds.
    fn open<K: Key + 'static, V: Value + 'static>(&self, name: &str) -> Result<Self::Table<K, V>, Fault>;

    /// Whether this table can be opened.
    fn has_table(&self, name: &str) -> Result<bool, Fault>;
}

/// A snapshot of one commit.
pub struct ReadTxn(pub(crate) ReadTransaction);

impl ReadTxn {
    /// The names of the file's tables.
    pub fn tables(&self) -> Result<Vec<String>, Fault> {
        Ok(self.0.list_tables()?.map(|table| table.name().into()).collect())
    }

    /// The version that [`WriteTxn::set_version`] stored, if any. One above `supported` is refused.
    pub fn version(&self, supported: u32) -> Result<Option<u32>, Fault> {
        if !self.has_table(FORMAT)? {
            return Ok(None);
        }
        Fault::check_version(Table::<_, 1, u32>::open(self, FORMAT)?.require(ONLY)?, supported).map(Some)
    }
}

impl Access for ReadTxn {
    type Table<K: Key + 'static, V: Value + 'static> = ReadOnlyTable<K, V>;

    fn open<K: Key + 'static, V: Value + 'static>(&self, name: &str) -> Result<Self::Table<K, V>, Fault> {
        Ok(self.0.open_table(TableDefinition::new(name))?)
    }

    fn has_table(&self, name: &str) -> Result<bool, Fault> {
        Ok(self.0.list_tables()?.any(|table| table.name() == name))
    }
}

/// The changes of one commit. Opening a table makes it, if need be.
pub struct WriteTxn<'t>(pub(crate) &'t WriteTransaction);

impl WriteTxn<'_> {
    /// Stores the version of the file's format.
    pub fn set_version(&self, version: u32) -> Result<(), Fault> {
        Table::<_, 1, u32>::open(self, FORMAT)?.put(ONLY, &version)
    }
}

impl<'t> Access for WriteTxn<'t> {
    type Table<K: Key + 'static, V: Value + 'static> = redb::Table<'t, K, V>;

    fn open<K: Key + 'static, V: Value + 'static>(&self, name: &str) -> Result<Self::Table<K, V>, Fault> {
        Ok(self.0.open_table(TableDefinition::new(name))?)
    }

    fn has_table(&self, _: &str) -> Result<bool, Fault> {
        Ok(true)
    }
}

/// The stored form of records of type `R`.
pub trait Codec<R> {
    /// Appends the record to `out`.
    fn encode(record: &R, out: &mut Vec<u8>);
    /// `None` unless `bytes` are exactly one record.
    fn decode(bytes: &[u8]) -> Option<R>;
}

/// Bytes and text as they are, and numbers big-endian.
pub struct Plain;

macro_rules! plain {
    ($($type:ty: |$record:ident| $encoded:expr, |$bytes:ident| $decoded:expr;)*) => {$(
        impl Codec<$type> for Plain {
            fn encode($record: &$type, out: &mut Vec<u8>) {
                out.extend_from_slice($encoded);
            }

            fn decode($bytes: &[u8]) -> Option<$type> {
                $decoded
            }
        }
    )*};
}
plain! {
    u32: |number| &number.to_be_bytes(), |bytes| bytes.try_into().ok().map(u32::from_be_bytes);
    u64: |number| &number.to_be_bytes(), |bytes| bytes.try_into().ok().map(u64::from_be_bytes);
    Vec<u8>: |bytes| bytes, |bytes| Some(bytes.to_vec());
    Arc<str>: |text| text.as_bytes(), |bytes| str::from_utf8(bytes).ok().map(Arc::from);
}

type Raw = &'static [u8];

/// Records of type `R` in the form that `C` gives them, under keys of `N` bytes.
pub struct Table<A: Access, const N: usize, R, C = Plain> {
    name: &'static str,
    rows: A::Table<&'static [u8; N], Raw>,
    /// Where a record is put together.
    scratch: Vec<u8>,
    record: PhantomData<(R, C)>,
}

impl<A: Access, const N: usize, R, C: Codec<R>> Table<A, N, R, C> {
    /// The table `name`.
    pub fn open(access: &A, name: &'static str) -> Result<Self, Fault> {
        Ok(Self { name, rows: access.open(name)?, scratch: Vec::new(), record: PhantomData })
    }

    /// How many records it has.
    #[allow(clippy::len_without_is_empty, reason = "nobody asks")]
    pub fn len(&self) -> Result<u64, Fault> {
        Ok(self.rows.len()?)
    }

    /// A record that other records promise.
    pub fn require(&self, key: [u8; N]) -> Result<R, Fault> {
        let value = self.rows.get(&key)?.ok_or_else(|| self.damage("is missing"))?;
        self.decode(&key, value.value())
    }

    /// The record under `key`. Absence is proved by the records on both sides of it.
    pub fn get(&self, key: [u8; N]) -> Result<Option<R>, Fault> {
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
    pub fn require_floor(&self, key: [u8; N]) -> Result<([u8; N], R), Fault> {
        let mut gap = self.rows.upper_bound(Bound::Included(&key))?;
        let (key, value) = gap.peek_prev()?.ok_or_else(|| self.damage("is missing"))?;
        Ok((*key.value(), self.decode(key.value(), value.value())?))
    }

    /// Visits the records in the order of their keys.
    pub fn each(&self, mut visit: impl FnMut([u8; N], R) -> Result<(), Fault>) -> Result<(), Fault> {
        let mut count = 0;
        self.each_from([0; N], |key, record| {
            count += 1;
            visit(key, record)
        })?;
        if count == self.len()? { Ok(()) } else { Err(self.damage("is missing")) }
    }

    /// Visits the records from `first` on. Keys must rise, so damaged pages cannot lead it round in a circle.
    pub fn each_from(
        &self,
        first: [u8; N],
        mut visit: impl FnMut([u8; N], R) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let mut last = None;
        for row in self.rows.range(&first..)? {
            let (key, value) = row?;
            let key = *key.value();
            let record = self.decode(&key, value.value())?;
            if last.replace(key) >= Some(key) {
                return Err(self.damage("is out of order"));
            }
            visit(key, record)?;
        }
        Ok(())
    }

    fn check_neighbour(
        &self,
        in_order: bool,
        key: &AccessGuard<&'static [u8; N]>,
        value: &AccessGuard<Raw>,
    ) -> Result<(), Fault> {
        unseal(self.name, key.value(), value.value())?;
        if in_order { Ok(()) } else { Err(self.damage("is out of order")) }
    }

    fn decode(&self, key: &[u8; N], value: &[u8]) -> Result<R, Fault> {
        decode::<R, C>(self.name, key, value)
    }

    fn damage(&self, how: &str) -> Fault {
        damage(self.name, how)
    }
}

impl<const N: usize, R, C: Codec<R>> Table<WriteTxn<'_>, N, R, C> {
    /// Stores `record`, in place of any other under `key`.
    pub fn put(&mut self, key: [u8; N], record: &R) -> Result<(), Fault> {
        self.scratch.clear();
        C::encode(record, &mut self.scratch);
        let sum = checksum(&key, &self.scratch);
        self.scratch.extend_from_slice(&sum);
        self.rows.insert(&key, self.scratch.as_slice())?;
        Ok(())
    }

    /// Removes the record under `key`, if there is one.
    pub fn remove(&mut self, key: [u8; N]) -> Result<(), Fault> {
        self.rows.remove(&key)?;
        Ok(())
    }

    /// Removes the records from `first` to `last` whose keys are not to be kept.
    pub fn retain(
        &mut self,
        first: [u8; N],
        last: [u8; N],
        mut keep: impl FnMut([u8; N]) -> bool,
    ) -> Result<(), Fault> {
        Ok(self.rows.retain_in(&first..=&last, |key, _| keep(*key))?)
    }

    /// Reads the records up to `last`, and removes those that are not to be kept.
    pub fn retain_records(&mut self, last: [u8; N], mut keep: impl FnMut(R) -> bool) -> Result<(), Fault> {
        let mut outcome = Ok(());
        self.rows.retain_in(..=&last, |key, value| {
            decode::<R, C>(self.name, key, value).map(&mut keep).unwrap_or_else(|fault| {
                outcome = Err(fault);
                true
            })
        })?;
        outcome
    }
}

fn checksum(key: &[u8], bytes: &[u8]) -> [u8; 8] {
    xxh3_64_with_seed(bytes, xxh3_64(key)).to_be_bytes()
}

fn unseal<'v>(table: &str, key: &[u8], value: &'v [u8]) -> Result<&'v [u8], Fault> {
    match value.split_last_chunk() {
        Some((bytes, sum)) if *sum == checksum(key, bytes) => Ok(bytes),
        _ => Err(damage(table, "fails its checksum")),
    }
}

fn decode<R, C: Codec<R>>(table: &str, key: &[u8], value: &[u8]) -> Result<R, Fault> {
    C::decode(unseal(table, key, value)?).ok_or_else(|| damage(table, "is malformed"))
}

fn damage(table: &str, how: &str) -> Fault {
    Fault::damaged(format!("a record of the table `{table}` {how}"))
}
