//! The degrees, timers and weights that make gossip quick, each with its reason.

use std::time::Duration;

// The mesh.

/// The mesh peers that a topic aims for.
pub const MESH_DEGREE: usize = 6;
/// With fewer we graft.
pub const MESH_LOW: usize = 4;
/// Mesh peers that we dialled ourselves, so that those who dial us cannot take every place.
pub const MESH_OUTBOUND: usize = 2;
/// The time between two rounds of maintenance.
pub const HEARTBEAT: Duration = Duration::from_secs(1);
/// The peers that we ask to announce to us. With 30% of all nodes silent, all of them are once in 200 million times.
pub const FOLLOWED: usize = 16;
/// Of those, the places that are kept for peers that we dialled.
pub const FOLLOWED_OUTBOUND: usize = 8;
/// Of those, the peers that we ask to announce at once even if they are [`NEAR`]. With one, rings would form that no
/// object enters.
pub const RELIED_ON: usize = 2;

// Pushing.

/// Objects up to this size cost about as much to send as to announce.
pub const SMALL_OBJECT: usize = 1 << 10;
/// Objects from this size take long enough to send that it pays to say that one is coming, or no longer wanted.
pub const LARGE_OBJECT: usize = 32 << 10;
/// The most peers that an origin pushes to.
pub const PUSH_PEERS: usize = 24;
/// The peers that a latest value is pushed to while it is small: the mesh, and then the nearest. With twelve it can be
/// later than in an eager mesh.
pub const LATEST_PEERS: usize = 24;
/// The bytes that one node pushes of one object, if that is at least two copies: 40 ms at 50 Mbit/s.
pub const PUSH_BYTES: usize = 256 << 10;
/// The most hops after the origin's that push. Three reach about a quarter of 10,000 nodes.
pub const PUSH_HOPS: f32 = 3.0;
/// How many of the hops to an average node are left to pulling, since pushes that late would mostly be duplicates.
pub const PULL_HOPS: f32 = 2.2;
/// The same while the network is quiet.
pub const QUIET_PULL_HOPS: f32 = 1.6;
/// Below this many bytes of new objects a second, 1% of 50 Mbit/s, a few duplicates are a fair price for speed.
pub const QUIET_RATE: usize = 64 << 10;
/// Peers without the mesh feature that get a copy of each object. The others get an INV.
pub const PLAIN_FANOUT: usize = 6;
/// With this much queued for a peer, it is sent neither pushes nor announcements, and finds a quicker source.
pub const QUEUE_BUSY: usize = 64 << 10;
/// The first wait for a full queue. It doubles up to a heartbeat.
pub const QUEUE_RETRY: Duration = Duration::from_millis(4);
/// How long a transaction takes to reach every node, after which its sender's key is left out of the next ones.
pub const KEY_SETTLING: Duration = Duration::from_secs(1);

// Trees.

/// The trees that a topic aims for. With half as many, the way to the nearest root makes an object 6% slower.
pub const TREES: usize = 64;
/// The time in which a new tree reaches every node and finds its shortest paths. It carries nothing until then.
pub const TREE_SETTLING: Duration = Duration::from_secs(2);
/// For this long after a tree has appeared, a node starts another only once in [`NEW_TREE_ODDS`] objects.
pub const NEW_TREE_GAP: Duration = Duration::from_millis(250);
/// See [`NEW_TREE_GAP`].
pub const NEW_TREE_ODDS: u32 = 8;
/// What a hop takes beside its link's delay: validation, and the copies to other children.
pub const HOP_COST: Duration = Duration::from_millis(2);
/// What an object may take beyond its tree's own delay before it is announced on the other links.
pub const HOLD_SLACK: Duration = Duration::from_millis(150);
/// After a tree has failed us, the objects that must come along trees before we wait for those again.
pub const TRUSTED_AFTER: u8 = 32;
/// The pushes that make up for one object that a parent did not push.
pub const PUSHES_PER_FAULT: u8 = 8;

// Announcing.

/// The least mean time between two batches of announcements on a mesh link.
pub const MIN_BATCH: Duration = Duration::from_millis(10);
/// The same on a named topic, whose messages are waited for, and are already batched by their publishers under load.
pub const MIN_NAMED_BATCH: Duration = Duration::from_millis(4);
/// The most, however busy we are and however far the peer.
pub const MAX_BATCH: Duration = Duration::from_millis(100);
/// Batches that a mesh link may send without a pause between them.
pub const MESH_BURST: u64 = 2;
/// The mean time between two batches outside the mesh.
pub const LAZY_BATCH: Duration = Duration::from_millis(250);
/// Batches that such a link may send without a pause between them.
pub const LAZY_BURST: u64 = 4;
/// Below this round trip a detour costs less than more frames would. Unless the peer relies on us, a mesh link then
/// announces once in each [`LAZY_BATCH`], and any other at the heartbeat.
pub const NEAR: Duration = Duration::from_millis(10);
/// How long the overdue objects of trees gather before they are announced to a near peer outside the mesh. Each frame
/// costs two wake-ups at both ends, which at a few dozen objects a second would be a third of all.
pub const NEAR_HELD_BATCH: Duration = Duration::from_secs(4);
/// A peer that pulls an object this long after we had it, beyond the usual delay, was failed by its quicker links.
pub const LATE_REQUEST: Duration = Duration::from_millis(100);
/// How long announcements then go to such a peer at once.
pub const EAGER_FOR: Duration = Duration::from_secs(5);
/// How long one list of pending ids serves all who subscribe.
pub const PENDING_CACHE_TTL: Duration = Duration::from_secs(1);

// Pulling.

/// The bytes that we ask one peer for at a time, going by the size of recent objects.
pub const PULL_BYTES: usize = 1 << 20;
/// What a request may take beyond two round trips and the delay that is usual now, before another peer is asked.
pub const REQUEST_SLACK: Duration = Duration::from_millis(120);
/// While the network is quiet, a later announcer is asked as well if its copy would come this much sooner.
pub const SHORTCUT: Duration = Duration::from_millis(30);
/// How long the announcement of a peer that has just failed us waits for a better one.
pub const SUSPECT_WAIT: Duration = Duration::from_millis(250);

// Validation.

/// What an object counts for beyond its own bytes, so that tiny ones are bounded in number too.
pub const OBJECT_OVERHEAD: usize = 512;

// Named topics.

/// Channels that are opened to one peer at a time. Each takes about five frames.
pub const OPENED_AT_ONCE: usize = 16;
/// How long after its last use a named topic still acts on peers' timers. After that the heartbeat is enough.
pub const IN_USE_FOR: Duration = Duration::from_secs(5);

// Credits.

/// A window is never wider than this many messages a second need at the link's round trip.
pub const WINDOW_RATE: f64 = 10_000.0;
/// How long credits wait for a frame to ride on. A burst that ignores its window runs out within this time.
pub const CREDIT_DELAY: Duration = Duration::from_millis(1);

// Scores.

/// The time in which a score halves.
pub const HALF_LIFE: Duration = Duration::from_secs(600);
/// What the first copy of a valid object earns.
pub const REWARD: f64 = 0.1;
/// The most that a topic earns, so that good behaviour cannot pay for much bad.
pub const MAX_REWARD: f64 = 10.0;
/// The cost of an invalid object or a message that does not decode.
pub const INVALID: f64 = 20.0;
/// The cost of a message without credit, a graft during backoff, or a flood of ids or changes.
pub const EXCESS: f64 = 10.0;
/// The cost of an announced object that never came.
pub const BROKEN_PROMISE: f64 = 1.0;
/// The cost of an announced object that was refused, beyond the allowed rate.
pub const NOT_FOUND: f64 = 0.25;
