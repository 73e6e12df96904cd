//! Every bound of a conversation and of the rendezvous, with its reason. Those without one are the specification's.

use std::time::Duration;

use animesh_guard::Rate;

const KIB: usize = 1024;
const MINUTE: Duration = Duration::from_secs(60);
pub(crate) const HOUR: Duration = Duration::from_secs(3600);
pub(crate) const DAY: Duration = Duration::from_secs(86_400);

/// Bytes of a KNOCK, a WELCOME or a WRAP, sealed.
pub const MAX_SHORT: usize = 2 * KIB;
/// Bytes of a WISH.
pub const MAX_WISH: usize = 200 * KIB;
/// Bytes of a GRANT, and of an ERROR, for which none is specified.
pub const MAX_GRANT: usize = 20 * KIB;
/// Bytes of a GIFT.
pub const MAX_GIFT: usize = 20 * KIB * KIB;
/// Bytes of a THANK.
pub const MAX_THANK: usize = 4 * KIB;
/// Characters in a KNOCK's preview.
pub const MAX_PREVIEW: usize = 200;
/// Messages in a conversation.
pub const MAX_MESSAGES: u32 = 100;
/// Revisions of a wish.
pub const MAX_REVISION: u8 = 3;
/// Levels of nesting in a message, so that it can be decoded on a small stack and passed on inside other JSON.
pub const MAX_DEPTH: usize = 100;
/// Values in a message, where a map counts as 16. One byte can stand for a value that takes 64 bytes to hold.
pub const MAX_VALUES: u64 = 8 << 20;
/// The least plaintext in a piece of a long message, but for the last. A shorter one is a truncated message.
pub const MIN_PIECE: usize = KIB;

/// For TCP and TLS to connect, and then for the KNOCK to arrive.
pub const CONNECT_TIME: Duration = Duration::from_secs(10);
/// For the WELCOME.
pub const WELCOME_TIME: Duration = Duration::from_secs(30);
/// For the first WISH, for a GRANT, for the THANK, and for a GIFT beyond its estimate.
pub const STAGE_TIME: Duration = MINUTE;
/// For a person to review a wish, or to choose among counter-proposals.
pub const REVIEW_TIME: Duration = Duration::from_secs(600);
/// For a task with no estimate.
pub const TASK_TIME: Duration = Duration::from_secs(600);
/// For the other side to read our last words. Closing with its bytes unread would reset the connection and lose them.
pub const LINGER: Duration = Duration::from_secs(2);
/// How far a KNOCK's time may be from ours.
pub const CLOCK_SLACK: Duration = Duration::from_secs(300);

/// KNOCKs of one asker at one agent.
pub const KNOCK_RATE: Rate = Rate::new(100, HOUR);
/// Messages from one asker to one agent.
pub const MESSAGE_RATE: Rate = Rate::new(1000, DAY);
/// Bytes between one asker and one agent, both ways.
pub const BYTE_RATES: [Rate; 2] = [Rate::new(100 << 20, HOUR), Rate::new(1 << 30, DAY)];
/// Askers whose rates and violations are tracked, and KNOCKs that are remembered: a few MiB each when full.
pub const MAX_TRACKED: usize = 65_536;
/// Entries in a blocklist. Keys cost nothing, so past this the oldest automatic entry makes room.
pub const MAX_BLOCKS: usize = 4096;
/// Agents whose keys are tried on a KNOCK that comes with no name. Each costs a key agreement.
pub const MAX_TRIALS: usize = 64;
/// Connections to a port, each of which may hold a WISH.
pub const MAX_CONNECTIONS: usize = 4096;
/// Those from one address, or one IPv6 /64, other than loopback.
pub const MAX_CONNECTIONS_PER_ADDRESS: usize = 64;

/// Bytes that a command may write: a gift, with room for JSON to be longer than MessagePack.
pub const MAX_OUTPUT: usize = 2 * MAX_GIFT;
/// Lines that a command may write in a dialogue: one a second for three hours.
pub const MAX_LINES: usize = 10_000;
/// Bytes of a command's standard error that are logged.
pub const MAX_LOGGED: usize = 16 * KIB;

/// Bytes of a rendezvous message, several times the longest that makes sense.
pub const MAX_RENDEZVOUS_MESSAGE: usize = 2 * KIB;
/// Requests to a rendezvous server for one agent from one address.
pub const RENDEZVOUS_RATE: Rate = Rate::new(10, MINUTE);
/// Requests from one address other than loopback, whatever names it gives.
pub const RENDEZVOUS_ADDRESS_RATE: Rate = Rate::new(600, MINUTE);
/// Registrations on one connection, so that those that are online never fill the server's table.
pub const MAX_REGISTRATIONS_PER_CONNECTION: usize = 8;
/// The life of a registration.
pub const MAX_TTL: Duration = HOUR;
/// For a rendezvous server's answer, and for a request from a client that is not registered.
pub const RENDEZVOUS_TIME: Duration = Duration::from_secs(30);
/// For a hole to be punched.
pub const PUNCH_TIME: Duration = MINUTE;
/// Holes that one registration punches at once.
pub const MAX_PUNCHES: usize = 16;
