//! Every bound, with its reason.

use std::time::Duration;

use animesh_guard::Rate;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;
const MINUTE: u64 = 60;
const DAY: u64 = 24 * 60 * MINUTE;

/// Bytes of JSON in a frame, as the spec recommends.
pub const MAX_FRAME: usize = MIB;
/// Bytes of a DIRECT's text as a JSON string, which leaves room for the largest envelope.
pub const MAX_TEXT: usize = MAX_FRAME - 2 * KIB;
/// Bytes in a message id, a node id or an address, all of which are remembered.
pub const MAX_LABEL: usize = 256;
/// How far a message's `ts` may be from our clock.
pub const CLOCK_SLACK: Duration = Duration::from_secs(10 * MINUTE);
/// Messages other than DIRECTs that are remembered for REPLAY, each for twice [`CLOCK_SLACK`].
pub const MAX_SEEN: usize = 200_000;

/// Messages from one sender by one way in. A large one counts once more for each [`BYTES_PER_TOKEN`].
pub const SENDER_RATE: Rate = Rate::per_second(500, 1000);
/// Messages from one address beyond loopback, or from one other station, counted before any is verified.
pub const ORIGIN_RATE: Rate = Rate::per_second(5000, 10_000);
/// The pace of our own outbox to one recipient, which stays within [`SENDER_RATE`].
pub const OUTBOX_RATE: Rate = Rate::per_second(400, 600);
/// The bytes that cost about as much to check as one signature.
pub const BYTES_PER_TOKEN: usize = 32 * KIB;
/// Senders, and addresses, whose rates are tracked.
pub const MAX_LIMITED: usize = 16_384;

/// Connections that others have made to the port.
pub const MAX_CONNECTIONS: usize = 1024;
/// The share of those that one address beyond loopback may have.
pub const MAX_CONNECTIONS_PER_ADDRESS: usize = 128;
/// Connections and circuits that we keep to others.
pub const MAX_DIALLED: usize = 1024;
/// Bytes that may wait for a slow reader. Past it, those who send to it get RATE_LIMIT.
pub const MAX_QUEUE: usize = 8 * MIB;
/// Bytes that may wait for all readers. Past it, each has only [`MIN_QUEUE`].
pub const MAX_QUEUES: usize = 128 * MIB;
/// See [`MAX_QUEUES`].
pub const MIN_QUEUE: usize = 64 * KIB;
/// Bytes from one connection that wait for the disk or for a route. Past it, the connection is not read.
pub const MAX_IN_HAND: usize = 2 * MIB;
/// What a frame counts as beside its bytes, so that tiny ones cannot outgrow [`MAX_IN_HAND`].
pub const FRAME_OVERHEAD: usize = 2 * KIB;
/// How long the rest of a frame may take to come, and a reader may take no byte.
pub const STALL: Duration = Duration::from_secs(30);
/// How long a connection that nobody has registered may be silent. It is also how often the others are PINGed.
pub const IDLE: Duration = Duration::from_secs(5 * MINUTE);
/// How long a dial, a HELLO or a DIRECT may go unanswered.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the way back is kept for the answer to a relayed frame.
pub const WAY_BACK_LIFE: Duration = Duration::from_secs(2 * MINUTE);
/// Ways back that are kept.
pub const MAX_WAYS_BACK: usize = 65_536;
/// How old a client's PONG may be to list it: [`CLOCK_SLACK`], and one missed renewal.
pub const PROOF_LIFE: Duration = Duration::from_secs(21 * MINUTE);
/// Stations that are tried for one id.
pub const MAX_PLACES: usize = 4;

/// Addresses in a peer record.
pub const MAX_ADDRS: usize = 16;
/// Peer records that are kept.
pub const MAX_RECORDS: usize = 4096;
/// Records that a PEERS without `n` gets.
pub const DEFAULT_PEERS: usize = 20;
/// Records that are sent in one PEERS_RES, and checked of one.
pub const MAX_PEERS: usize = 100;
/// How long our own records hold.
pub const RECORD_LIFE: Duration = Duration::from_secs(60 * MINUTE);
/// Relays at which each hosted agent stays registered.
pub const MAX_RELAYS: usize = 8;
/// How often a hosted agent asks its relays for peers, which also shows that they are alive.
pub const RELAY_CHECK: Duration = Duration::from_secs(MINUTE);

/// Bytes of mail in one inbox. A full one answers RATE_LIMIT until it is trimmed.
pub const MAX_INBOX_BYTES: u64 = 1024 * MIB as u64;
/// Letters in one read of an inbox.
pub const MAX_PAGE: usize = 1000;
/// The bytes after which a read of an inbox takes no further letter.
pub const MAX_PAGE_BYTES: usize = 4 * MIB;
/// Bytes of one agent's messages that await their ACK, each with [`FRAME_OVERHEAD`].
pub const MAX_OUTBOX_BYTES: usize = 64 * MIB;
/// DIRECTs to one recipient that are sent before their ACKs are waited for.
pub const WINDOW: usize = 128;
/// The pause before the first retry, which doubles up to the second figure.
pub const BACKOFF: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(20)];
/// How long a message is retried, unless its sender says.
pub const DEFAULT_TTL: Duration = Duration::from_secs(DAY);
/// The longest that a sender may say.
pub const MAX_TTL: Duration = Duration::from_secs(7 * DAY);
/// How long the ids of received messages, and the fates of sent ones, are kept at least. It outlasts every retry.
pub const ID_MEMORY: Duration = Duration::from_secs(30 * DAY);
/// Bytes of `outbox.ndjson`, which is read whole whenever it changes.
pub const MAX_BRIDGE_FILE: u64 = 64 * MIB as u64;
