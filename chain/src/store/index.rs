//! From a hash to the numbers of the records that may have it, with few pages rewritten for each commit.
//!
//! Hashes are random keys, so in a large tree each new one would rewrite a page of its own. Entries are therefore small
//! (eight bytes of the hash, and the number), and gather in a small tree that is merged into the large one now and
//! then. An entry is only a hint: the caller compares the whole hash with the record's.

use animesh_store::{Access, WriteTxn};
use animesh_wire::Hash;
use redb::{ReadableTable, ReadableTableMetadata};

use super::Fault;

/// Entries in the small tree: about a hundred pages, the most that a commit without a merge rewrites.
const MERGE_AT: u64 = 16_384;

pub(super) struct Index<A: Access> {
    young: A::Table<u128, ()>,
    old: A::Table<u128, ()>,
}

/// Takes the hash's end, since proof of work makes its start zero.
fn entry(hash: Hash, number: u64) -> u128 {
    let [.., end] = hash.0.as_chunks().0 else { unreachable!("a hash has four words") };
    u128::from(u64::from_be_bytes(*end)) << 64 | u128::from(number)
}

impl<A: Access> Index<A> {
    pub(super) fn open(access: &A, name: &str) -> Result<Self, Fault> {
        Ok(Self { young: access.open(&format!("{name}.young"))?, old: access.open(&format!("{name}.old"))? })
    }

    /// The first thing that `test` makes of a number that may have `hash`.
    pub(super) fn find<T>(
        &self,
        hash: Hash,
        mut test: impl FnMut(u64) -> Result<Option<T>, Fault>,
    ) -> Result<Option<T>, Fault> {
        for tree in [&self.young, &self.old] {
            for row in tree.range(entry(hash, 0)..=entry(hash, u64::MAX))? {
                if let Some(found) = test(row?.0.value() as u64)? {
                    return Ok(Some(found));
                }
            }
        }
        Ok(None)
    }
}

impl Index<WriteTxn<'_>> {
    pub(super) fn insert(&mut self, hash: Hash, number: u64) -> Result<(), Fault> {
        if self.young.len()? >= MERGE_AT {
            for row in self.young.iter()? {
                self.old.insert(row?.0.value(), ())?;
            }
            self.young.retain(|_, ()| false)?;
        }
        self.young.insert(entry(hash, number), ())?;
        Ok(())
    }

    pub(super) fn remove(&mut self, hash: Hash, number: u64) -> Result<(), Fault> {
        if self.young.remove(entry(hash, number))?.is_none() {
            self.old.remove(entry(hash, number))?;
        }
        Ok(())
    }
}
