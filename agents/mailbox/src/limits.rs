//! Every bound of the two servers that an operator cannot set, with its reason.

use std::time::Duration;

use animesh_guard::Rate;

/// The longest command. Bodies are hex, so this carries a text of about 512 KiB; files go through the relay.
pub const MAX_COMMAND: usize = 1 << 20;
/// A command longer than this needs one of the [`MAX_LONG_COMMANDS`] places while it arrives.
pub const LONG_COMMAND: usize = 32 << 10;
/// How many long commands may be arriving at once, which bounds the memory that they hold.
pub const MAX_LONG_COMMANDS: usize = 256;
/// The longest app id, side, mailbox id, phase or command id. Real ones have a few dozen bytes.
pub const MAX_NAME: usize = 256;
/// The longest nameplate, as in the reference server.
pub const MAX_NAMEPLATE: usize = 40;
/// Messages in one mailbox. A transfer takes about ten, and a chat a few for each line.
pub const MAX_MESSAGES: usize = 4096;
/// The bytes of messages in one mailbox, all of which are sent again at each `open`.
pub const MAX_MAILBOX_BYTES: usize = 8 << 20;
/// The bytes of messages that one address may have stored.
pub const MAX_BYTES_PER_ADDRESS: usize = 16 << 20;
/// The bytes of messages in all, which are held in memory as well as on disk.
pub const MAX_STORED_BYTES: usize = 512 << 20;
/// Mailboxes in all, each of some hundred bytes.
pub const MAX_MAILBOXES: usize = 200_000;
/// Connections to one port.
pub const MAX_CONNECTIONS: usize = 100_000;
/// With this much waiting to be sent to a client, its commands are no longer read.
pub const PAUSE_AT_UNSENT: usize = 256 << 10;
/// With this much, it is dropped. It is more than a full mailbox, so no client can have another dropped.
pub const MAX_UNSENT: usize = 2 * MAX_MAILBOX_BYTES;
/// Commands from one address. A transfer takes about ten, and `list` counts once more for each ten nameplates.
pub const COMMAND_RATE: Rate = Rate::per_second(200, COMMAND_BURST);
/// How many commands an address may send at once.
pub const COMMAND_BURST: u64 = 2000;
/// Addresses whose rate is remembered.
pub const MAX_RATED_ADDRESSES: usize = 65_536;
/// The longest HTTP request, with room for a browser's cookies.
pub const MAX_REQUEST: usize = 16 << 10;
/// The longest line that asks for the relay.
pub const MAX_RELAY_LINE: usize = 1024;
/// Connections that wait at the relay under one token. A side opens one for each of the relay's addresses.
pub const MAX_WAITING_PER_TOKEN: usize = 16;
/// What the relay holds of each direction of a transfer.
pub const RELAY_BUFFER: usize = 256 << 10;
/// The time in which a new connection must say what it wants.
pub const GREETING_TIME: Duration = Duration::from_secs(30);
/// How often a client is pinged. One that says nothing from one ping to the next is dropped.
pub const PING_INTERVAL: Duration = Duration::from_secs(60);
