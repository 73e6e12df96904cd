//! Every limit that someone can meet on a port, in a mailbox or at a bridge.

use std::time::Duration;

use animesh_guard::Rate;

pub use crate::deprecated::limits::*;

/// Bytes of JSON in a frame. More is `BAD_FRAME`, and ends the connection.
///
/// The spec recommends it.
pub const MAX_FRAME: usize = 1 << 20;
/// JSON values in a frame, with those of unknown fields. More is `BAD_FRAME`.
///
/// A tiny value takes up to a hundred times its bytes once it is parsed. The largest PEERS_RES has some 2,500.
pub const MAX_VALUES: usize = 16_384;
/// Bytes of a text that we send, as a JSON string. A longer one is refused to its sender.
///
/// That leaves room for the largest envelope.
pub const MAX_TEXT: usize = 1022 << 10;
/// Bytes in a message id, a node id or an address. A longer id is `BAD_FRAME`; a record with such an address is dropped.
pub const MAX_LABEL: usize = 256;
/// Time that a message's `ts` may be from our clock. More is `BAD_TS`.
pub const CLOCK_SLACK: Duration = Duration::from_secs(10 * 60);
/// Messages other than DIRECTs that are remembered for `REPLAY`, each for 20 minutes. Past it, the oldest is forgotten.
pub const MAX_SEEN: usize = 200_000;

/// Messages from one sender and one origin. More is `RATE_LIMIT`.
pub const SENDER_RATE: Rate = Rate::per_second(500, 1000);
/// Messages from one address beyond loopback, or one other node, counted before any is verified. More is `RATE_LIMIT`.
pub const ORIGIN_RATE: Rate = Rate::per_second(5000, 10_000);
/// Messages that our outbox sends to one recipient. The rest wait.
///
/// It stays within [`SENDER_RATE`].
pub const OUTBOX_RATE: Rate = Rate::per_second(400, 600);
/// Bytes of a frame that count as one more message in each of those rates.
///
/// They cost about as much to check as one signature.
pub const BYTES_PER_TOKEN: usize = 32 << 10;
/// Senders, and addresses, whose rates are tracked. Past it, the quieter half is forgotten.
pub const MAX_LIMITED: usize = 16_384;

/// Connections that have sent no signed message yet. Past it, the oldest is evicted.
pub const MAX_PENDING: usize = 1024;
/// Connections that have sent one. Another evicts the one that has been quiet the longest.
pub const MAX_SENDERS: usize = 1024;
/// Connections that have registered and answered their PING, which nobody evicts. More count as senders.
pub const MAX_CLIENTS: usize = 1024;
/// Connections of each of those three kinds from one address beyond loopback. It then evicts only its own.
pub const MAX_CONNECTIONS_PER_ADDRESS: usize = 128;
/// Connections and circuits that we keep to others, beside those to our agents' relays. Mail that needs another is retried.
pub const MAX_DIALLED: usize = 1024;

/// Bytes of unfinished frames on all connections. Past it, the connection whose frame was begun first is ended.
pub const MAX_UNFINISHED: usize = 64 << 20;
/// Bytes that wait for one slow reader. Those who send it more get `RATE_LIMIT`.
pub const MAX_QUEUE: usize = 8 << 20;
/// Bytes that wait for all readers. Past it, the connection that has been behind the longest is ended.
pub const MAX_QUEUES: usize = 64 << 20;
/// The share of either total that one address beyond loopback may hold. Past it, its own oldest connection is ended.
pub const MAX_BYTES_PER_ADDRESS: usize = 24 << 20;
/// Bytes from one connection that wait for the disk or for a route. Past it, the connection is not read.
pub const MAX_IN_FLIGHT: usize = 2 << 20;
/// Bytes from all connections that wait for the disk, and again for a route. More is `RATE_LIMIT`.
pub const MAX_WAITING: usize = 32 << 20;
/// Bytes beside those that are kept for connections with a light load. More is `RATE_LIMIT`.
pub const WAITING_RESERVE: usize = 16 << 20;
/// Bytes of a light load. So much may also wait for a reader without counting in the total.
pub const LIGHT_LOAD: usize = 16 << 10;
/// Bytes that a waiting frame or message counts as beside its own.
///
/// Tiny ones could otherwise outgrow every bound in bytes.
pub const FRAME_OVERHEAD: usize = 2 << 10;
/// Time that the rest of a frame may take to come, or a reader may take for 64 KiB. Then the connection is ended.
pub const STALL: Duration = Duration::from_secs(30);
/// Time between two looks at a connection. One that has been silent since the last is ended, or PINGed if registered.
pub const IDLE: Duration = Duration::from_secs(5 * 60);
/// Time that a dial, a HELLO or a DIRECT of ours may go unanswered. Then the next route is tried.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// Time for which the answer to a relayed frame finds a sender that has not registered. Then it is `NOT_FOR_ME`.
pub const RETURN_PATH_TTL: Duration = Duration::from_secs(2 * 60);
/// Relayed frames whose return path is kept. Past it, the oldest is forgotten.
pub const MAX_RETURN_PATHS: usize = 65_536;
/// Age of a client's PONG up to which it lists the client in the directory.
///
/// That is [`CLOCK_SLACK`], and one missed renewal.
pub const PROOF_LIFE: Duration = Duration::from_secs(21 * 60);
/// Nodes, and addresses of a record, that are tried for one id. The rest are not.
pub const MAX_ROUTES: usize = 4;

/// Addresses in a peer record. A record with more is dropped.
pub const MAX_ADDRS: usize = 16;
/// Peer records that are kept. Past it, the oldest eighth is dropped, our clients' last.
pub const MAX_RECORDS: usize = 4096;
/// Records that a PEERS without `n` gets.
pub const DEFAULT_PEERS: usize = 20;
/// Records that are sent in one PEERS_RES, and read of one. The rest are left out.
pub const MAX_PEERS: usize = 100;
/// Time for which our own records hold.
pub const RECORD_LIFE: Duration = Duration::from_secs(60 * 60);
/// Relays at which each hosted agent stays registered. The rest are not used.
pub const MAX_RELAYS: usize = 8;

/// Bytes of mail in one inbox. A full one answers `RATE_LIMIT` until it is trimmed.
pub const MAX_INBOX_BYTES: u64 = 1 << 30;
/// Bytes of mail up to which an inbox takes messages from non-contacts. Past it, all but its contacts get `RATE_LIMIT`.
///
/// Keys cost nothing, so a share for each non-contact would bound nothing.
pub const MAX_NON_CONTACT_BYTES: u64 = 512 << 20;
/// Messages in one read of an inbox. The rest come with the next.
pub const MAX_PAGE: usize = 1000;
/// Bytes after which a read of an inbox takes no further message.
pub const MAX_PAGE_BYTES: usize = 4 << 20;
/// Bytes of one agent's messages that await their ACK. Another is refused to its sender.
pub const MAX_OUTBOX_BYTES: usize = 64 << 20;
/// DIRECTs to one recipient that are sent ahead of their ACKs. The rest wait.
pub const WINDOW: usize = 128;
/// Time for which a message is retried, unless its sender says. Then it has failed.
pub const DEFAULT_TTL: Duration = Duration::from_secs(24 * 3600);
/// The longest time that a sender may say. More is refused.
pub const MAX_TTL: Duration = Duration::from_secs(7 * 24 * 3600);
/// Time for which the ids of received messages, and the receipts of sent ones, are kept at least.
///
/// It outlasts every retry.
pub const ID_MEMORY: Duration = Duration::from_secs(30 * 24 * 3600);
/// Bytes of a bridge's `outbox.ndjson`. With more, the bridge stops and says so.
///
/// The file is read whole whenever it changes.
pub const MAX_BRIDGE_FILE: u64 = 64 << 20;

const _: () = {
    assert!(MAX_TEXT < MAX_FRAME && MAX_FRAME + FRAME_OVERHEAD <= MAX_IN_FLIGHT && MAX_FRAME <= MAX_PAGE_BYTES);
    assert!(MAX_IN_FLIGHT <= MAX_QUEUE && MAX_QUEUE <= MAX_BYTES_PER_ADDRESS && MAX_IN_FLIGHT <= MAX_WAITING);
    assert!(MAX_BYTES_PER_ADDRESS <= MAX_QUEUES && MAX_BYTES_PER_ADDRESS <= MAX_UNFINISHED);
    assert!(MAX_PEERS * (MAX_ADDRS + 8) < MAX_VALUES && MAX_PEERS * (MAX_ADDRS + 4) * MAX_LABEL < MAX_FRAME);
    assert!(MAX_ROUTES + MAX_RELAYS <= MAX_ADDRS && MAX_CLIENTS <= MAX_RECORDS);
    assert!(MAX_NON_CONTACT_BYTES < MAX_INBOX_BYTES);
    assert!(CLOCK_SLACK.as_secs() + 2 * IDLE.as_secs() <= PROOF_LIFE.as_secs());
    assert!(DEFAULT_TTL.as_secs() <= MAX_TTL.as_secs() && MAX_TTL.as_secs() < ID_MEMORY.as_secs());
};
