//! Every bound that an asker, or a client of the rendezvous, can meet. Those without a reason are the specification's.

use std::time::Duration;

use animesh_guard::Rate;

pub use crate::deprecated::limits::*;

/// Bytes of a KNOCK, a WELCOME or a WRAP, with one tag. A longer one gets `message_too_large`.
pub const MAX_SHORT: usize = 2 << 10;
/// Bytes of a WISH. A longer one gets `message_too_large`.
pub const MAX_WISH: usize = 200 << 10;
/// Bytes of a GRANT or an ERROR. A longer one gets `message_too_large`.
///
/// None is specified for an ERROR, whose details are like a counter-proposal's.
pub const MAX_GRANT: usize = 20 << 10;
/// Bytes of a GIFT. A longer one gets `message_too_large`.
pub const MAX_GIFT: usize = 20 << 20;
/// Bytes of a THANK. A longer one gets `message_too_large`.
pub const MAX_THANK: usize = 4 << 10;
/// Bytes of a first message that are read to learn who sent it. A longer one is refused unread.
///
/// It is the longest Noise message.
pub const MAX_FIRST_MESSAGE: usize = 64 << 10;
/// Characters in a KNOCK's preview. More get `invalid_format`.
pub const MAX_PREVIEW: usize = 200;
/// Messages in a conversation, both ways. One more gets `resource_exhausted`.
pub const MAX_MESSAGES: u32 = 100;
/// Revisions of a wish. The last must be accepted or declined.
pub const MAX_REVISION: u8 = 3;
/// Levels of nesting in a message. More get `invalid_format`.
///
/// It can then be decoded on a small stack, and passed on inside other JSON.
pub const MAX_DEPTH: usize = 100;
/// Bytes of memory that a message other than a GIFT may unpack to. More get `invalid_format`.
///
/// Two bytes can stand for a map that takes 640 to hold. This admits a whole WISH of records with two short fields.
pub const MAX_UNPACKED: usize = 24 << 20;
/// Bytes of memory that a GIFT may unpack to. More get `invalid_format`.
///
/// That is eight million numbers.
pub const MAX_UNPACKED_GIFT: usize = 256 << 20;
/// Bytes of plaintext in each piece of a long message but the last. A shorter piece ends the message.
pub const MIN_PIECE: usize = 1 << 10;

/// For TCP and TLS to connect, and again for the KNOCK to arrive. Then the connection is closed.
pub const CONNECT_TIME: Duration = Duration::from_secs(10);
/// For the WELCOME. Then the asker gives up with `timeout`.
pub const WELCOME_TIME: Duration = Duration::from_secs(30);
/// For the first WISH, a GRANT, the THANK, a GIFT beyond its estimate, and the reading of ours. Then comes `timeout`.
pub const STAGE_TIME: Duration = Duration::from_secs(60);
/// Bytes of a long message that earn it another second to be sent or read.
///
/// So a slow link carries a whole GIFT, and a trickle holds nothing for long.
pub const BYTES_PER_EXTRA_SECOND: usize = 64 << 10;
/// For a person to review a wish, or to choose among counter-proposals. Then comes `timeout`.
pub const REVIEW_TIME: Duration = Duration::from_secs(600);
/// For a task whose GRANT gives no estimate. Then the asker gives up with `timeout`.
pub const TASK_TIME: Duration = Duration::from_secs(600);
/// For the other side to read our last messages. Then the connection is closed.
///
/// Closing with its bytes unread would reset the connection and lose them.
pub const LINGER: Duration = Duration::from_secs(2);
/// How far a KNOCK's time may be from ours. One that is further off gets no answer.
pub const CLOCK_SLACK: Duration = Duration::from_secs(300);

/// KNOCKs of one asker at one agent. More are declined as `rate_limited`.
pub const KNOCK_RATE: Rate = Rate::new(100, Duration::from_secs(3600));
/// Messages from one asker to one agent. More are declined as `rate_limited`, or get `resource_exhausted`.
pub const MESSAGE_RATE: Rate = Rate::new(1000, Duration::from_secs(86_400));
/// Bytes between one asker and one agent, both ways. More are declined as `rate_limited`, or get `resource_exhausted`.
pub const HOURLY_BYTES: Rate = Rate::new(100 << 20, Duration::from_secs(3600));
/// Bytes between one asker and one agent over a day, with the same refusals.
pub const DAILY_BYTES: Rate = Rate::new(1 << 30, Duration::from_secs(86_400));
/// Oversized messages in a day that get their sender blocked.
pub const SIZE_VIOLATIONS: u16 = 3;
/// Malformed messages in a day that get their sender blocked.
pub const FORMAT_VIOLATIONS: u16 = 5;
/// Refusals for a rate in an hour that get the asker blocked.
pub const RATE_VIOLATIONS: u16 = 10;
/// Conversations left without THANK in a day that get the asker blocked.
///
/// It is more than an hour's KNOCKs, so that a bad network does not get a contact blocked.
pub const UNTHANKED: u16 = 150;
/// Agents of one node that a non-contact may send the same task to in an hour. The next one blocks it.
pub const MAX_SAME_WISH: usize = 10;
/// Entries in each table of rates, violations, KNOCKs seen and registrations. Past it, the least needed are forgotten.
///
/// Each table takes up to about 20 MiB.
pub const MAX_TRACKED: usize = 65_536;
/// Entries in a blocklist. Past it, the oldest automatic entry makes room.
///
/// Keys cost nothing.
pub const MAX_BLOCKS: usize = 4096;
/// Agents whose keys are tried on a KNOCK that comes with no name. The others are not found.
///
/// Each costs a key agreement.
pub const MAX_TRIALS: usize = 64;

/// Connections to the Wish or the rendezvous port that are not yet admitted or registered. Past it, the oldest is evicted.
///
/// Each may hold a TLS handshake or a first message, of up to 160 KiB with its buffers.
pub const MAX_PENDING: usize = 1024;
/// Non-contacts that have had their WELCOME and whose WISH has not arrived. Past it, the oldest is declined as `overloaded`.
///
/// Each may hold a WISH, of up to 512 KiB with its buffers.
pub const MAX_WELCOMED: usize = 256;
/// Connections from one address among the pending, the welcomed or the registered. Past it, its oldest is evicted.
pub const MAX_CONNECTIONS_PER_ADDRESS: usize = 64;
/// Evicted connections to the Wish port, which have [`LINGER`] to be declined as `overloaded`. Past it, the oldest is closed.
///
/// Each may hold as much as a pending connection.
pub const MAX_EVICTED: usize = 1024;
/// Those from one address. Past it, its oldest is closed.
pub const MAX_EVICTED_PER_ADDRESS: usize = 512;
/// The time after which an asker who is declined as `busy` or `overloaded` is told to retry.
pub const RETRY_AFTER: Duration = Duration::from_secs(10);
/// Bytes of memory for the large open wishes of contacts, and as many for non-contacts. More are declined as `overloaded`.
pub const MAX_HELD: usize = 128 << 20;
/// Bytes of memory up to which a wish is not large, and so is never declined for lack of room.
pub const SMALL_WISH: usize = 64 << 10;

/// Bytes of a rendezvous message. A longer one gets `invalid_request`, and the connection is closed.
///
/// It is several times the longest that makes sense.
pub const MAX_RENDEZVOUS_MESSAGE: usize = 2 << 10;
/// Requests to a rendezvous server for one agent from one address. More get `rate_limited`.
pub const RENDEZVOUS_RATE: Rate = Rate::new(10, Duration::from_secs(60));
/// Requests to a rendezvous server from one address, whatever names it gives. More get `rate_limited`.
pub const RENDEZVOUS_ADDRESS_RATE: Rate = Rate::new(600, Duration::from_secs(60));
/// Refusals on one connection to a rendezvous server. Then it is closed.
///
/// Requests that cannot be read count against no rate, and must not be free.
pub const MAX_REFUSALS: usize = 100;
/// Connections that hold registrations at a rendezvous server. Past it, the one renewed longest ago is closed.
pub const MAX_REGISTERED: usize = 4096;
/// Registrations on one connection. More get `rate_limited`.
///
/// So those that are online never fill the server's table.
pub const MAX_REGISTRATIONS_PER_CONNECTION: usize = 8;
/// The life of a registration. A longer `ttl` is cut to it.
pub const MAX_TTL: Duration = Duration::from_secs(3600);
/// For a rendezvous server's answer, and for a request from a client that is not registered. Then it is closed.
pub const RENDEZVOUS_TIME: Duration = Duration::from_secs(30);
/// For a hole to be punched. Then the asker gives up, or takes the mesh.
pub const PUNCH_TIME: Duration = Duration::from_secs(60);
/// Holes that one registration punches at once. Past it, the oldest attempt is given up.
pub const MAX_PUNCHES: usize = 64;
/// Holes that it punches towards one address. Past it, that address's oldest attempt is given up.
pub const MAX_PUNCHES_PER_ADDRESS: usize = 16;

const _: () = {
    assert!(MAX_SHORT <= MAX_FIRST_MESSAGE && 4 * MAX_PREVIEW < MAX_SHORT);
    assert!(MAX_UNPACKED + MAX_WISH <= MAX_HELD && SMALL_WISH <= MAX_HELD);
    assert!(MAX_REGISTERED * MAX_REGISTRATIONS_PER_CONNECTION <= MAX_TRACKED);
    assert!(MAX_CONNECTIONS_PER_ADDRESS <= MAX_WELCOMED && MAX_EVICTED_PER_ADDRESS <= MAX_EVICTED);
    assert!(MAX_PUNCHES_PER_ADDRESS <= MAX_PUNCHES);
};
