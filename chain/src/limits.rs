//! The bounds that a peer or a user's file can meet, each with its reason. Those of blocks are in `animesh_wire`.

/// Milliseconds by which a header's timestamp may be ahead of our clock, and a share's ahead of its block's.
pub const MAX_FUTURE_MS: u64 = 60_000;

/// Bytes of pending transactions, unless `--pool-size` says otherwise. The one that pays least for its size goes.
pub(crate) const MEMPOOL_BYTES: usize = 128 << 20;
/// Pending transactions of one sender, unless `--pool-per-sender` says otherwise. A later nonce is refused.
pub(crate) const MEMPOOL_TXS_PER_SENDER: usize = 1024;
/// Local transactions that wait outside the mempool. Past it, the user can submit only what can be mined now.
///
/// Each takes some 300 bytes of memory. A reorganisation returns all of the user's, whatever their number.
pub(crate) const MAX_HELD_TXS: usize = 65_536;
/// Peers' transactions, evicted or refused for now, that are remembered in order to fetch them again. The oldest is
/// forgotten.
///
/// They take about 10 MiB. A full pool of the default size has 25,000.
pub(crate) const MAX_DEFERRED: usize = 32_768;
/// Milliseconds before such a transaction is asked for a second time. Each further pause is twice as long.
pub(crate) const REFETCH_MS: u64 = 2_000;
/// Pending hash shares. A new one takes the place of an older one, or is refused.
///
/// That is twice what the eight blocks of their life can include.
pub(crate) const POOL_SHARES: usize = 8192;
/// Milliseconds for which a peer's transaction, or anyone's envelope, is kept.
pub(crate) const LIFETIME_MS: u64 = 30 * 60 * 1000;

/// Bytes of proof envelopes that one peer may send at once. More are dropped.
///
/// That is two of the largest.
pub(crate) const ENVELOPE_PEER_BURST: usize = 512 << 10;
/// Bytes of proof envelopes that one peer may send each second in the long run.
pub(crate) const ENVELOPE_PEER_RATE: usize = 8 << 10;
/// Bytes of proof envelopes that the node takes at once from all sources, and the most that it holds.
pub(crate) const ENVELOPE_NODE_BURST: usize = 4 << 20;
/// Bytes of proof envelopes that the node takes each second in the long run.
pub(crate) const ENVELOPE_NODE_RATE: usize = 64 << 10;
/// Nullifiers that are remembered; the oldest is forgotten.
///
/// They take 4 MiB or so: at the default budget, four minutes of the smallest envelopes.
pub(crate) const MAX_NULLIFIERS: usize = 65_536;
/// Peers whose spending on envelopes is tracked. The one that owes least is forgotten.
pub(crate) const MAX_SPENDERS: usize = 4096;

/// Bytes in a network file. A larger one is refused.
///
/// That is room for a hundred thousand allocations.
pub(crate) const MAX_FILE_BYTES: u64 = 16 << 20;
/// Characters in a network's name, which goes into logs, tables and the store.
pub(crate) const MAX_NAME_CHARS: usize = 64;
/// Bytes in an export file's first record, which holds a network file. The others hold objects that fit in a frame.
pub(crate) const MAX_FIRST_RECORD: usize = 32 << 20;
