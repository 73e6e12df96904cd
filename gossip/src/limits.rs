//! The bounds that a peer can meet, each with its reason.

use std::time::Duration;

use animesh_guard::Rate;

// The mesh.

/// Mesh peers of one topic. A further GRAFT is answered with PRUNE.
pub const MESH_HIGH: usize = 12;
/// How long after a prune neither side grafts the other. A GRAFT in that time costs score.
pub const BACKOFF: Duration = Duration::from_secs(60);
/// Changes of subscription or mesh by one peer. Each further one costs score.
pub const CONTROL_RATE: Rate = Rate::per_second(1, 64);

// Pushing.

/// Bytes queued for a peer on one topic, past which even what it asked for waits.
///
/// This plus one frame is what a stalled lane holds.
pub const QUEUE_FULL: usize = 256 << 10;
/// Senders whose public keys are kept, so that peers may leave them out. Up to twice as many are, in 16 MiB.
///
/// The transaction of any other is asked for again, whole.
pub const SENDER_KEYS: usize = 4096;

// Trees.

/// Broadcast trees of one topic that we join. A new one evicts the least used of those whose parent has the most.
///
/// A tree takes 100 bytes, and 8 for each peer.
pub const MAX_TREES: usize = 128;
/// The least time between two choices of parents on peers' word, and so between two rounds of routes that we send.
pub const REROUTE_INTERVAL: Duration = Duration::from_millis(50);
/// The longest that an announcement waits for a tree to deliver, whatever distances peers claim.
pub const MAX_HOLD: Duration = Duration::from_secs(1);
/// Objects of one topic that we pulled and still expect our parents to push. Further ones are not held against them.
pub const MAX_WATCHED: usize = 256;
/// Objects that a parent may fail to push while it pushes others. Then it is replaced, as a silent one is at once.
pub const MAX_PARENT_FAULTS: u8 = 4;
/// How long a parent that was replaced is the parent in no tree. It doubles each time.
pub const PARENT_BACKOFF: Duration = Duration::from_secs(120);
/// The longest such time.
pub const MAX_PARENT_BACKOFF: Duration = Duration::from_secs(3600);

// Announcing.

/// Ids that each topic remembers; the oldest is forgotten.
///
/// They take about 7 MiB. The host stands behind them as a second filter.
pub const LOG_ENTRIES: usize = 65_536;
/// How long a topic remembers an id.
pub const LOG_AGE: Duration = Duration::from_secs(300);
/// Pending ids that are announced to a new subscriber, in the host's order.
///
/// A full mempool of the default size has 25,000.
pub const MAX_PENDING: usize = 32_768;

// Pulling.

/// Ids from one peer that wait to be asked for. More are dropped, and cost score.
///
/// That is its whole list of pending ones.
pub const MAX_PEER_ANNOUNCEMENTS: usize = MAX_PENDING;
/// Ids from all peers that wait on one topic. Past it each peer has only [`MIN_PEER_ANNOUNCEMENTS`].
///
/// They take about 40 MiB at worst. In both bounds, all named topics count as one.
pub const MAX_TOPIC_ANNOUNCEMENTS: usize = 131_072;
/// Ids that a peer may always have waiting, so that a flood from others does not shut it out.
pub const MIN_PEER_ANNOUNCEMENTS: usize = 256;
/// The longest that one announcer can keep us from asking another.
pub const MAX_REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a peer that is heard from, and delivers nothing else, may leave a request unanswered. Then it costs score.
pub const PROMISE_TIMEOUT: Duration = Duration::from_secs(8);
/// How long after a peer's last delivery, of any kind, it loses no score for being late or refusing a request.
///
/// On a slow link, a request can wait long behind others. The largest frame takes this long at 70 kbit/s.
pub const DELIVERY_GRACE: Duration = Duration::from_secs(30);
/// How long we wait for an object from a peer that is delivering others. Then the request is dropped, at no cost.
pub const SLOW_PROMISE_TIMEOUT: Duration = Duration::from_secs(120);
/// Broken promises that count against a peer in one heartbeat, so that a link that comes back slowly can catch up.
pub const MAX_BROKEN_PROMISES: usize = 16;
/// Refused requests that are remembered for each peer, to see whether the object is settled soon after.
pub const MAX_NOT_FOUND: usize = 256;
/// Refusals of what a peer announced, and nothing has settled. Each further one costs score.
///
/// Mempools do evict and replace.
pub const NOT_FOUND_RATE: Rate = Rate::per_second(1, 64);
/// Requests from one peer that wait for its credits or its queue. More are dropped, and cost score.
///
/// It never has reason to exceed its own window.
pub const MAX_REQUESTS: usize = 2 * MAX_WINDOW as usize;

// Validation.

/// Bytes of objects being validated, past which we ask for no more.
pub const VALIDATION_BUSY: usize = 4 << 20;
/// Bytes of objects being validated, past which one that is pushed counts only as an announcement.
pub const VALIDATION_FULL: usize = 32 << 20;
/// The bytes of objects that wait to be validated again, after the next block. The oldest make room.
pub const PARKED_BYTES: usize = 2 << 20;
/// How often such an object is validated again before it is dropped.
pub const MAX_RETRIES: u8 = 3;
/// The time after which such an object is dropped.
pub const PARKED_AGE: Duration = Duration::from_secs(60);

// Named topics.

/// How long a named topic retains a batch, for peers that ask for it or join the topic.
pub const RETAINED_FOR: Duration = Duration::from_secs(60);
/// Bytes of batches that one named topic retains. The oldest make room.
///
/// A subscriber that falls further behind its peers than this misses messages.
pub const RETAINED_TOPIC_BYTES: usize = 32 << 20;
/// The same of all named topics. The topic that holds the most makes room.
pub const RETAINED_BYTES: usize = 128 << 20;
/// Bytes of one named topic's batches being validated, past which we ask for no more of that topic.
///
/// Each named topic has these bounds to itself, so that a flood on one holds up no other.
pub const TOPIC_VALIDATION_BUSY: usize = 1 << 20;
/// The same bytes, past which a batch that is pushed counts only as an announcement.
pub const TOPIC_VALIDATION_FULL: usize = 8 << 20;
/// Such bytes of all named topics, past which each may have only one batch.
pub const NAMED_VALIDATION_FULL: usize = 64 << 20;

// Credits.

/// Credits that one peer holds on one topic, at most.
///
/// That is 5 MiB of transfers, enough for 250 Mbit/s at 150 ms.
pub const MAX_WINDOW: u32 = 1024;
/// Credits a second for a peer in quarantine, or while the mempool is full.
pub const THROTTLED_RATE: u32 = 8;
/// Messages without credit that end a connection, with BYE 440. One is forgiven each second.
pub const MAX_OVERSPENT: u8 = 16;

// Scores.

/// The score at which a peer leaves the mesh.
pub const GREYLIST: f64 = -50.0;
/// The score at which a peer is sent nothing but latest values, such as blocks.
pub const QUARANTINE: f64 = -200.0;
/// The score at which a peer is banned.
pub const BAN: f64 = -500.0;
/// How long a ban lasts.
pub const BAN_TIME: Duration = Duration::from_millis(3_600_000);
/// Disconnected peers whose bad scores are kept. The mildest make room.
pub const MAX_RETAINED_SCORES: usize = 8_192;
