//! Every bound that a client of the mailbox server or of the transit relay can meet.

use std::time::Duration;

use animesh_guard::Rate;

pub use crate::deprecated::limits::*;

/// Bytes of a command. A longer one is skipped and gets an `error`.
///
/// Bodies are hex, so this carries a text of about 512 KiB; files go through the relay.
pub const MAX_COMMAND: usize = 1 << 20;
/// Commas and opening brackets in a command. One with more is not parsed, and gets an `error`.
///
/// Real commands have about ten, and seven bytes of JSON can stand for an object that takes 700 to hold.
pub const MAX_COMMAND_VALUES: usize = 4096;
/// Bytes of an app id, a side, a mailbox id, a phase or a command id. A longer one gets an `error`.
///
/// Real ones have a few dozen.
pub const MAX_NAME: usize = 256;
/// Digits of a nameplate. A longer one gets an `error`.
///
/// The reference server has the same limit.
pub const MAX_NAMEPLATE: usize = 40;
/// Messages in one mailbox. One more gets an `error`.
///
/// A transfer takes about ten, and a chat a few for each line.
pub const MAX_MESSAGES: usize = 4096;
/// Bytes of messages in one mailbox. More get an `error`.
///
/// All of them are sent again at each `open`.
pub const MAX_MAILBOX_BYTES: usize = 8 << 20;
/// Connections of one side that listen to one mailbox. One more `open` gets an `error`.
///
/// A side has one, and a few dead ones after reconnects. Each gets a copy of every message.
pub const MAX_LISTENERS_PER_SIDE: usize = 16;
/// Bytes of messages that one address has stored. More get an `error`.
pub const MAX_BYTES_PER_ADDRESS: usize = 16 << 20;
/// Bytes of messages in all. More get an `error`; once half are taken, only small mailboxes may grow.
///
/// They are held in memory as well as on disk.
pub const MAX_STORED_BYTES: usize = 256 << 20;
/// Bytes up to which a mailbox is small.
///
/// A file transfer takes about 3 KiB, and a pairing about 50.
pub const SMALL_MAILBOX: usize = 128 << 10;
/// Mailboxes in all. One more gets an `error`.
pub const MAX_MAILBOXES: usize = 100_000;
/// Mailboxes and nameplates made by one address, unless `Options::mailboxes_per_address` says otherwise. One more gets an `error`.
pub const MAILBOXES_PER_ADDRESS: usize = 64;
/// How long a mailbox that nobody listens to is kept, unless `Options::prune_after` says otherwise. Then it is removed.
pub const PRUNE_AFTER: Duration = Duration::from_secs(11 * 60);
/// Changes that wait for a slow or full disk. Past it, a new mailbox or message gets an `error`.
pub const MAX_UNCOMMITTED: usize = 100_000;
/// Commands from one address, where `list` counts once more for each ten nameplates. More get an `error`.
///
/// A transfer takes about ten.
pub const COMMAND_RATE: Rate = Rate::per_second(200, 2000);
/// Commands that one `list` counts as, at most.
pub const MAX_LIST_COST: u64 = 1000;
/// Addresses whose rate is remembered. Past it, those that have used the least are forgotten.
pub const MAX_RATED_ADDRESSES: usize = 65_536;

/// Connections of one address to a port, unless `Options::connections_per_address` says otherwise. One more gets HTTP 429, or is closed.
pub const CONNECTIONS_PER_ADDRESS: usize = 128;
/// Connections to a port that have not sent their HTTP request or their line. Past it, the oldest is closed.
pub const MAX_PENDING: usize = 2048;
/// WebSockets at the mailbox server that have opened no mailbox. Past it, the oldest is closed.
pub const MAX_UNOPENED: usize = 8192;
/// WebSockets that have opened a mailbox. Past it, the oldest is closed, and its mailbox is kept.
pub const MAX_LISTENING: usize = 100_000;
/// Bytes of unfinished commands and unread replies over all clients. Past it, whoever has held some longest is dropped.
pub const MAX_BUFFERED: usize = 128 << 20;
/// Such bytes of one address. Past it, that address's longest holder is dropped.
pub const MAX_BUFFERED_PER_ADDRESS: usize = 32 << 20;
/// Such bytes that a client may hold without their being counted.
///
/// So ordinary commands touch no shared lock.
pub const UNCOUNTED_BYTES: usize = 1 << 10;
/// Bytes waiting to be sent to a client. Past it, its commands are not read until it has taken some.
pub const PAUSE_AT_UNSENT: usize = 256 << 10;
/// Bytes waiting to be sent to a client that get it dropped.
///
/// It is more than a full mailbox, so no client can have another dropped.
pub const MAX_UNSENT: usize = 16 << 20;
/// Bytes of an HTTP request. A longer one is closed.
///
/// That leaves room for a browser's cookies.
pub const MAX_REQUEST: usize = 16 << 10;
/// Headers of an HTTP request. One with more is closed.
pub const MAX_HEADERS: usize = 96;
/// For a new connection's HTTP request or relay line. Then it is closed.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// Between pings. A mailbox client that says nothing from one to the next is dropped.
pub const PING_INTERVAL: Duration = Duration::from_secs(60);

/// Bytes of the line that asks for the relay. A longer one gets `bad handshake`.
pub const MAX_RELAY_LINE: usize = 1024;
/// Connections that wait at the relay under one token. Past it, the oldest is closed.
///
/// A side opens one for each of the relay's addresses.
pub const MAX_WAITING_PER_TOKEN: usize = 16;
/// Connections that wait at the relay for their other side. Past it, the oldest is closed.
pub const MAX_WAITING: usize = 8192;
/// Pairs that are joined at the relay. Past it, the one that has been silent longest is closed.
pub const MAX_PAIRS: usize = 4096;
/// Bytes that the relay holds of a busy direction of a transfer. Past it, the sender waits.
pub const RELAY_BUFFER: usize = 256 << 10;
/// Directions that have such a buffer at once. The others go on with a small one.
pub const MAX_RELAY_BUFFERS: usize = 256;
/// Bytes that the relay reads at a time of any other direction. Past it, the sender waits.
pub const SMALL_RELAY_BUFFER: usize = 8 << 10;

const _: () = {
    assert!(MAX_COMMAND <= MAX_MAILBOX_BYTES && MAX_MAILBOX_BYTES <= MAX_BYTES_PER_ADDRESS);
    assert!(MAX_MAILBOX_BYTES < MAX_UNSENT && MAX_UNSENT + MAX_COMMAND <= MAX_BUFFERED_PER_ADDRESS);
    assert!(MAX_BUFFERED_PER_ADDRESS <= MAX_BUFFERED && 2 * MAILBOXES_PER_ADDRESS <= CONNECTIONS_PER_ADDRESS);
};
