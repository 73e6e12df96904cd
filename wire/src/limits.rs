//! The sizes and counts that every node must agree on. Those without a stated reason are the specification's.

use std::time::Duration;

/// Bytes in a frame's payload, before and after compression.
pub const MAX_PAYLOAD: usize = 256 << 10;
/// Bytes by which a compressed payload may be longer than its content.
pub const MAX_EXPANSION: usize = 1 << 10;
/// Bytes in a handshake message, without its length prefix.
pub const MAX_HANDSHAKE_MESSAGE: usize = 16 << 10;

/// Hashes in one INV.
pub const MAX_INV: usize = 2048;
/// Hashes in one GETDATA, and so items in one DATA.
pub const MAX_GETDATA: usize = 512;
/// Headers in one HEADERS. About 750 fit in a frame.
pub const MAX_HEADERS: usize = 1024;
/// Blocks in one BLOCKS.
pub const MAX_BLOCKS: usize = 16;
/// Routes in one UPDATE.
pub const MAX_ROUTES: usize = 256;
/// Locators that we read in one GETHEADERS. Each costs a lookup; we send at most 32.
pub const MAX_LOCATORS: usize = 512;
/// Topics in one list. Nine are assigned.
pub const MAX_TOPICS: usize = 256;
/// Characters that we keep of a peer's free text, such as its agent name or the reason in its BYE.
pub const MAX_TEXT: usize = 256;
/// How deep CBOR may nest.
///
/// Our deepest message has five levels; the bound keeps the decoder's stack small.
pub const MAX_NESTING: usize = 32;

/// Bytes in a transaction's payload.
pub const MAX_TX_PAYLOAD: usize = 128 << 10;
/// Transactions in a block.
pub const MAX_BLOCK_TXS: usize = 4096;
/// The sum of the sizes of a block's transactions.
pub const MAX_BLOCK_TX_BYTES: u64 = 24 << 20;
/// Shares in a block.
pub const MAX_BLOCK_SHARES: usize = 512;
/// Bytes in each chunk of a blob but its last.
pub const BLOB_CHUNK: usize = 128 << 10;
/// Bytes in a blob.
pub const MAX_BLOB: u64 = 32 << 20;

/// Entries in one HAVE or WANT.
pub const MAX_PAGE_REFS: usize = 512;
/// Bytes in a directory record: a page of entries, and the node's key and signature.
pub const MAX_DIRECTORY_RECORD: usize = 128 << 10;
/// Bytes in a cell: 32 KiB of a circuit's stream, and its sealing.
pub const MAX_CELL: usize = (32 << 10) + 64;
/// Cells of Wish and of custom protocols that are under way to a peer with the feature of that name. Others get 64.
pub const WIDE_CREDITS: u32 = 128;
/// Records in one PEERS.
///
/// That is twice a node's outbound slots, at 85 KiB and sixteen verifications with ML-DSA.
pub const MAX_RECORDS: usize = 16;
/// Addresses in one record: three transports on two IP families, and two to spare.
pub const MAX_RECORD_ADDRS: usize = 8;
/// Bytes in one record.
///
/// The largest honest one, SPHINCS+ with eight full-length names, has a little over 10 KiB.
pub(crate) const MAX_RECORD: usize = 12 << 10;

/// Bytes in the name of a service. A longer one cannot be registered or sent to.
pub const MAX_SERVICE_NAME: usize = 64;
/// Bytes in one message to a service, so that it fits in a frame with its name. A longer one is not sent.
pub const MAX_SERVICE_PAYLOAD: usize = 255 << 10;

/// Entries in one TOPICS.
pub const MAX_MEMBERSHIPS: usize = 2048;
/// Messages in one PUBLISH.
pub const MAX_BATCH_MESSAGES: usize = 256;
/// Bytes of the messages in one PUBLISH, and so of one message. A longer one is refused to its publisher.
pub const MAX_BATCH_BYTES: usize = 192 << 10;
/// Bytes of the key and the signature in one PUBLISH. SPHINCS+ has the most, under 8 KiB.
pub(crate) const MAX_BATCH_PROOF: usize = 12 << 10;

/// The time that the four handshake messages have.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The time from the end of the handshake to the peer's IDENTIFY.
pub const IDENTIFY_TIMEOUT: Duration = Duration::from_secs(3);
/// The mean time between two PINGs.
pub const PING_INTERVAL: Duration = Duration::from_secs(15);
/// The longest time without a PONG.
pub const PONG_TIMEOUT: Duration = Duration::from_secs(45);
/// How long a `seq` may stay missing before we take it that someone in the middle dropped a stream.
pub const SEQ_GAP_TIMEOUT: Duration = Duration::from_secs(120);
