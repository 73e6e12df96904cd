//! Two ways in which redb would serve the commit before the last, and find nothing wrong.
//!
//! Its header has two commit slots, and a byte of flags that no checksum covers. One flag says which slot is current.
//! Another says that the current commit is known to be whole. The layout is that of redb's file format 3.

use redb::{BackendError, StorageBackend};
use xxhash_rust::xxh3::xxh3_128;

const FLAGS_AT: usize = 9;
const PRIMARY_SLOT: u8 = 1;
const TWO_PHASE: u8 = 4;
const SLOTS_AT: usize = 64;
const SLOT_BYTES: usize = 128;

/// Notes that the current commit, which has been synced, is whole. Otherwise, after a crash, redb takes damage in that
/// commit's pages for a torn write, and drops it.
///
/// A two-phase commit sets the same flag, at the price of a second sync. This one outlasts a kill at once, and a power
/// cut once the system has written it back. redb clears it with its next change to the header.
pub(crate) fn mark_commit_whole(file: &impl StorageBackend) -> Result<(), BackendError> {
    let mut flags = [0];
    file.read(FLAGS_AT as u64, &mut flags)?;
    file.write(FLAGS_AT as u64, &[flags[0] | TWO_PHASE])
}

/// If the slot that is not current holds a later commit, has redb take that one, provided that all its pages are sound.
///
/// Either the flag is damaged, or a crash came in the middle of that commit. In that case it was never acknowledged,
/// and may be kept or dropped.
pub(crate) fn prefer_latest_commit(file: &impl StorageBackend) -> Result<(), BackendError> {
    let mut header = [0; SLOTS_AT + 2 * SLOT_BYTES];
    file.read(0, &mut header)?;
    let (flags, slots) = (header[FLAGS_AT], header[SLOTS_AT..].as_chunks().0);
    let [current, other] = [flags, !flags].map(|flags| commit_number(&slots[usize::from(flags & PRIMARY_SLOT)]));
    if current.is_some() && other > current {
        // Without this flag redb compares the slots, and checks the later one's pages before it trusts them.
        file.write(FLAGS_AT as u64, &[flags & !TWO_PHASE])?;
    }
    Ok(())
}

/// `None` if the slot fails its checksum.
fn commit_number(slot: &[u8; SLOT_BYTES]) -> Option<u64> {
    let (content, sum) = slot.split_last_chunk()?;
    (xxh3_128(content) == u128::from_le_bytes(*sum)).then_some(u64::from_le_bytes(*content.last_chunk()?))
}
