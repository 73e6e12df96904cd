//! Every limit that someone can meet on the peer-to-peer ports, beyond those that `animesh-wire` has from the protocol.

use std::time::Duration;

use animesh_guard::Rate;

// Pending connections: inbound ones that are not READY.

/// TCP and WebSocket connections that have not sent M1. Past it the oldest is closed.
///
/// Each stage has permits of its own, so a connection flood evicts only those that have got as far as it has.
pub(crate) const MAX_PENDING_TCP: usize = 512;
/// QUIC connections that have not sent M1. Past it the oldest is closed.
pub(crate) const MAX_PENDING_QUIC: usize = 128;
/// Connections whose M1 waits for our signature. Past it the oldest is closed.
pub(crate) const MAX_PENDING_SIGNATURES: usize = 128;
/// Connections that have our signature and are not READY. Past it the oldest is closed.
pub(crate) const MAX_PENDING_PROOFS: usize = 256;
/// Connections at each of those stages from one IPv4 address or IPv6 /64, except loopback. Past it its oldest is closed.
pub(crate) const MAX_PENDING_PER_ADDRESS: usize = 16;
/// New connections from one such address. Past it they are closed before any key exchange.
pub(crate) const HANDSHAKES_PER_ADDRESS: Rate = Rate::per_second(20, 200);
/// Addresses whose rate is remembered. Past it the quieter half is forgotten.
pub(crate) const RATED_ADDRESSES: usize = 16_384;
/// Handshakes under way from which a QUIC dialer must first validate its address, by answering a Retry.
pub(crate) const RETRY_THRESHOLD: usize = 64;
/// QUIC attempts that have not validated their address. Past it every dialer gets a Retry, until 8 s after they slow down.
pub(crate) const UNVALIDATED_ATTEMPTS: u32 = 64;
/// The time after which one such attempt stops counting.
pub(crate) const UNVALIDATED_DECAY: Duration = Duration::from_millis(125);
/// QUIC attempts that wait to be looked at. Past it they are ignored.
pub(crate) const MAX_INCOMING: usize = 1024;
/// Bytes that follow the first packets of those attempts. Past it they are dropped, to be sent again.
pub(crate) const MAX_INCOMING_BYTES: u64 = 4 << 20;
/// TCP connections that the kernel holds until we accept them. Past it they are ignored.
pub(crate) const BACKLOG: i32 = 1024;
/// SPHINCS+ signatures for dialers other than loopback. Past it the connection is closed.
///
/// Each takes a core for about a second.
pub(crate) const SLOW_SIGNATURES: Rate = Rate::every(Duration::from_secs(4), 8);
/// Unread bytes on a QUIC connection that is not READY. Past it the sender waits.
pub(crate) const PENDING_WINDOW: u32 = 64 << 10;
/// One-way QUIC streams before READY. Past it the peer waits.
///
/// Enough for the lanes that a dialer uses before it hears of more.
pub(crate) const PENDING_STREAMS: u32 = 8;
/// Bytes in a record before READY. Past it, BYE 400.
pub(crate) const PENDING_RECORD: usize = 31 << 10;
/// Frames before READY. Past it, BYE 400.
pub(crate) const PENDING_FRAMES: u32 = 64;

// Reading from a peer.

/// Bytes in a record. Past it, BYE 400.
///
/// A frame over the payload limit is only dropped, as the protocol asks, but one far over it is not worth holding.
pub(crate) const MAX_RECORD: usize = 512 << 10;
/// Bytes, after decompression, that are read from one peer without a pause, by default.
pub(crate) const BURST_BYTES: u64 = 32 << 20;
/// Bytes a second after that, by default. Past it we read more slowly.
pub(crate) const BYTES_PER_SECOND: u64 = 128 << 20;
/// Messages that are read from one peer without a pause, by default.
pub(crate) const BURST_MESSAGES: u64 = 5_000;
/// Messages a second after that, by default. Past it we read more slowly.
pub(crate) const MESSAGES_PER_SECOND: u64 = 20_000;
/// Frames that do not decode. Past it, BYE 400.
pub(crate) const BAD_FRAMES: Rate = Rate::every(Duration::from_secs(60), 9);
/// Runs of frames that are missing by `seq`. Past it, BYE 400.
///
/// A stream that lags by its whole window of small frames leaves 40,000.
pub(crate) const MAX_GAPS: usize = 65_536;
/// One-way QUIC streams that a peer may have open. Past it the peer waits.
pub(crate) const MAX_STREAMS: u32 = 32;
/// Unread bytes on one QUIC stream. Past it the sender waits.
///
/// It fills 200 Mbit/s at 150 ms.
pub(crate) const STREAM_WINDOW: u32 = 4 << 20;
/// Unread bytes on a QUIC connection, and the same of unacknowledged ones the other way. Past it the sender waits.
pub(crate) const NARROW_WINDOW: u32 = 1 << 20;
/// QUIC connections of each direction that get wide windows once they are busy. The others keep narrow ones.
pub(crate) const WIDE_CONNECTIONS: usize = 16;
/// Unread bytes on a wide QUIC connection. Past it the sender waits.
///
/// A full stream leaves half as much again for blocks.
pub(crate) const WIDE_RECEIVE_WINDOW: u32 = 6 << 20;
/// Unacknowledged bytes that we have sent on a wide QUIC connection. Past it they wait in their lanes.
pub(crate) const WIDE_SEND_WINDOW: u64 = 4 << 20;

// Writing to a peer. A lane takes one more frame while it is under its size.

/// Bytes of PONGs and ACKs that wait to be sent. Past it, BYE 440.
///
/// They answer a whole burst of messages.
pub(crate) const SESSION_LANE: usize = 1 << 20;
/// Bytes of announcements, requests and credits that wait for one peer. Past it they are not queued.
pub(crate) const CONTROL_LANE: usize = 1 << 20;
/// Bytes of blocks that wait for one peer, and the same of shares. Past it they are not queued.
pub(crate) const BLOCK_LANE: usize = 512 << 10;
/// Bytes of headers that wait for one peer, and the same of blob announcements. Past it they are not queued.
pub(crate) const HEADER_LANE: usize = 128 << 10;
/// Bytes of transactions that wait for one peer, and the same of replies about new objects, of quiet named topics
/// and of busy ones. Past it they are not queued.
///
/// A third of a second at 50 Mbit/s.
pub(crate) const TX_LANE: usize = 2 << 20;
/// Bytes of each agent topic that wait for one peer. Past it they are not queued.
pub(crate) const AGENT_LANE: usize = 4224 << 10;
/// Bytes of replies from the archive that wait for one peer. Past it they are not queued.
///
/// Their senders wait for room, so it need only outlast their next read from disk.
pub(crate) const BULK_LANE: usize = 1 << 20;

// All peers together.

/// Bytes of unfinished records and unsent frames that any peer may make us hold. The rest counts against all peers.
pub(crate) const OWN_BYTES: usize = 3 << 20;
/// Such bytes beyond each peer's own, of all peers. Past it, whoever has been over for longest gets BYE 440.
pub(crate) const SHARED_BYTES: usize = 128 << 20;
/// The same from one IPv4 address or IPv6 /64, except loopback.
pub(crate) const SHARED_BYTES_PER_ADDRESS: usize = 32 << 20;
/// The time that a peer has to take our BYE, and then that a closed QUIC connection is remembered.
pub(crate) const LINGER: Duration = Duration::from_secs(2);
/// Connections that wait for their BYE to be taken, and the same of closed QUIC ones. Past it the oldest is dropped.
pub(crate) const LINGERING: usize = 32;

const _: () = {
    use animesh_wire::limits as wire;
    /// A hash in a CBOR list.
    const HASH: usize = 34;
    // The largest message of each kind fits in a frame, and a frame in a record.
    assert!(wire::MAX_INV * HASH < wire::MAX_PAYLOAD);
    assert!((wire::MAX_BLOCK_TXS + wire::MAX_BLOCK_SHARES) * HASH < wire::MAX_PAYLOAD);
    assert!(wire::MAX_DIRECTORY_RECORD < wire::MAX_PAYLOAD);
    assert!(wire::MAX_TX_PAYLOAD < wire::MAX_PAYLOAD && wire::BLOB_CHUNK < wire::MAX_PAYLOAD);
    assert!(wire::MAX_PAYLOAD + wire::MAX_EXPANSION < MAX_RECORD && MAX_RECORD <= OWN_BYTES);
    // All that a peer's credits allow fits in its lane: 16 directory records, or its cells.
    assert!(16 * wire::MAX_DIRECTORY_RECORD < AGENT_LANE && wire::WIDE_CREDITS as usize * wire::MAX_CELL < AGENT_LANE);
    assert!(OWN_BYTES <= SHARED_BYTES_PER_ADDRESS && SHARED_BYTES_PER_ADDRESS <= SHARED_BYTES);
};
