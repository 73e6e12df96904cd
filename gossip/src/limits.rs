//! Every bound and timer, with its reason.

use std::time::Duration;

use animesh_guard::Rate;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

// The mesh.

/// The mesh peers that a topic aims for.
pub const MESH_DEGREE: usize = 6;
/// With fewer we graft.
pub const MESH_LOW: usize = 4;
/// We never keep more.
pub const MESH_HIGH: usize = 12;
/// Mesh peers that we dialled ourselves, so that those who dial us cannot take every place.
pub const MESH_OUTBOUND: usize = 2;
/// The time between two rounds of upkeep.
pub const HEARTBEAT: Duration = ms(1_000);
/// How long after a prune neither side grafts the other.
pub const BACKOFF: Duration = ms(60_000);
/// The peers that we ask to announce to us. With 30% of all nodes silent, all of them are once in 200 million times.
pub const FOLLOWED: usize = 16;
/// Of those, the places that are kept for peers that we dialled.
pub const FOLLOWED_OUTBOUND: usize = 8;
/// Of those, the peers that we ask to tell us at once even if they are [`NEAR`]. With one, rings would form that no
/// object enters.
pub const RELIED_ON: usize = 2;
/// Changes of subscription or mesh that a peer may make at once, after which it has one a second.
pub const CHANGES: Rate = Rate::per_second(1, 64);

// Pushing.

/// Objects up to this size cost about as much to send as to announce.
pub const SMALL_OBJECT: usize = KIB;
/// Objects from this size take long enough to send that it pays to say that one is coming, or no longer wanted.
pub const LARGE_OBJECT: usize = 32 * KIB;
/// The most peers that an origin pushes to.
pub const PUSH_PEERS: usize = 24;
/// The peers that a block is pushed to while it is small: the mesh, and then the nearest. With twelve it can be later
/// than in an eager mesh.
pub const BLOCK_PEERS: usize = 24;
/// The bytes that one node pushes of one object, if that is at least two copies: 40 ms at 50 Mbit/s.
pub const PUSH_BYTES: usize = 256 * KIB;
/// The most hops after the origin's that push. Three reach about a quarter of 10,000 nodes.
pub const PUSH_HOPS: f32 = 3.0;
/// How many of the hops to an average node are left to pulling, since pushes that late would mostly be duplicates.
pub const PULL_HOPS: f32 = 2.2;
/// The same while the network is quiet.
pub const QUIET_PULL_HOPS: f32 = 1.6;
/// Below this many bytes of new objects a second, 1% of 50 Mbit/s, a few duplicates are a fair price for speed.
pub const QUIET_RATE: usize = 64 * KIB;
/// Peers without feature bit 17 that get a copy of each object. The others get an INV.
pub const PLAIN_FANOUT: usize = 6;
/// With this much queued for a peer, it is neither pushed to nor told of more, and finds a quicker source.
pub const QUEUE_BUSY: usize = 64 * KIB;
/// With this much queued for a peer, even what it asked for waits. This plus one frame is what a stalled lane holds.
pub const QUEUE_FULL: usize = 256 * KIB;
/// The first wait for a full queue. It doubles up to a heartbeat.
pub const QUEUE_RETRY: Duration = ms(4);

// Announcing.

/// The least mean time between two batches of announcements on a mesh link.
pub const MIN_BATCH: Duration = ms(10);
/// The most, however busy we are and however far the peer.
pub const MAX_BATCH: Duration = ms(100);
/// Batches that a mesh link may send without a pause between them.
pub const MESH_BURST: u64 = 2;
/// The mean time between two batches outside the mesh.
pub const LAZY_BATCH: Duration = ms(250);
/// Batches that such a link may send without a pause between them.
pub const LAZY_BURST: u64 = 4;
/// Below this round trip a detour costs less than more frames would. Unless the peer relies on us, a mesh link then
/// announces once in each [`LAZY_BATCH`], and any other at the heartbeat.
pub const NEAR: Duration = ms(10);
/// A peer that pulls an object this long after we had it, beyond the usual delay, was failed by its quicker links.
pub const STRANDED: Duration = ms(100);
/// How long such a peer is then told at once.
pub const USEFUL_FOR: Duration = ms(5_000);
/// The ids that each topic remembers, about 6 MiB. The pool stands behind them as a second filter.
pub const LOG_ENTRIES: usize = 65_536;
/// How long it remembers them.
pub const LOG_AGE: Duration = ms(300_000);
/// The ids that a new subscriber is told of. A full pool of the default size has 25,000.
pub const MAX_PENDING: usize = 32_768;
/// How long one list of pending ids serves all who subscribe.
pub const PENDING_SHARED_FOR: Duration = ms(1_000);

// Pulling.

/// Ids from one peer that wait to be asked for: its whole list of pending ones.
pub const PEER_OFFERS: usize = MAX_PENDING;
/// The same from all peers on one topic, about 40 MiB at worst. Past it each has only [`FAIR_OFFERS`].
pub const NODE_OFFERS: usize = 131_072;
/// What a peer may always offer, so that a flood from others does not shut it out.
pub const FAIR_OFFERS: usize = 256;
/// The bytes that we ask one peer for at a time, going by the size of recent objects.
pub const PULL_BYTES: usize = MIB;
/// What a request may take beyond two round trips and the delay that is usual now, before another peer is asked.
pub const PATIENCE: Duration = ms(120);
/// While the network is quiet, a later announcer is asked as well if its copy would come this much sooner.
pub const SHORTCUT: Duration = ms(30);
/// The longest that one announcer can keep us from asking another.
pub const MAX_PATIENCE: Duration = ms(3_000);
/// How long the offer of a peer that has just failed us waits for a better one.
pub const SUSPECT_WAIT: Duration = ms(250);
/// A request that is unanswered for this long, by a peer that delivers nothing else, is a broken promise.
pub const PROMISE: Duration = ms(8_000);
/// Refused requests that are remembered for each peer, to see whether a block excuses them.
pub const MAX_DENIED: usize = 256;
/// Refusals that need no block to excuse them, after which there is one a second: pools do evict and replace.
pub const EXCUSES: Rate = Rate::per_second(1, 64);
/// Requests from one peer that wait for its credits or its queue. It never has reason to exceed its own window.
pub const MAX_REQUESTS: usize = 2 * MAX_WINDOW as usize;

// Checking.

/// With this many bytes being checked we ask for nothing more.
pub const CHECKING_BUSY: usize = 4 * MIB;
/// With this many, an object that is pushed counts only as an announcement.
pub const CHECKING_FULL: usize = 32 * MIB;
/// What an object counts for beyond its own bytes, so that tiny ones are bounded in number too.
pub const OBJECT_OVERHEAD: usize = 512;
/// The bytes of objects that wait for a block. The oldest make room.
pub const PARKED_BYTES: usize = 2 * MIB;
/// The blocks after which such an object is given up.
pub const PARKED_BLOCKS: u8 = 3;
/// The time after which it is given up.
pub const PARKED_AGE: Duration = ms(60_000);

// Credits.

/// The widest window: 5 MiB of transfers, enough for 250 Mbit/s at 150 ms.
pub const MAX_WINDOW: u32 = 1024;
/// A window is never wider than this many messages a second need at the link's round trip.
pub const WINDOW_RATE: f64 = 10_000.0;
/// The window under pressure, refilled once a heartbeat.
pub const TRICKLE: u32 = 8;
/// The `blocks` window of a peer with feature bit 17: eight blocks, where the specification starts with two.
pub const BLOCK_WINDOW: u32 = 32;
/// How long credits wait for a frame to ride on. A burst that ignores its window runs out within this time.
pub const CREDIT_DELAY: Duration = ms(1);
/// Messages without credit that end a connection.
pub const MAX_OVERSPENT: u8 = 16;

// Scores.

/// The time in which a score halves.
pub const HALF_LIFE: Duration = ms(600_000);
/// See [`Standing::Greylisted`](crate::Standing).
pub const GREYLIST: f64 = -50.0;
/// See [`Standing::Quarantined`](crate::Standing).
pub const QUARANTINE: f64 = -200.0;
/// See [`Standing::Banned`](crate::Standing).
pub const BAN: f64 = -500.0;
/// How long a ban lasts.
pub const BAN_TIME: Duration = ms(3_600_000);
/// What the first copy of a valid object earns.
pub const REWARD: f64 = 0.1;
/// The most that a topic earns, so that good conduct cannot pay for much bad.
pub const MAX_REWARD: f64 = 10.0;
/// The cost of an invalid object or a message that does not decode.
pub const INVALID: f64 = 20.0;
/// The cost of a message without credit, a graft during backoff, or a flood of ids or changes.
pub const EXCESS: f64 = 10.0;
/// The cost of an announced object that never came.
pub const BROKEN_PROMISE: f64 = 1.0;
/// The cost of an announced object that was refused with no excuse.
pub const DENIED: f64 = 0.25;
/// Peers that have left whose bad scores are kept. The mildest make room.
pub const MAX_GRUDGES: usize = 8_192;
