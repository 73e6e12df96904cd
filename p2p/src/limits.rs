//! Limits on what peers take of the process, and on named topics.

use std::time::Duration;

use animesh_guard::Rate;

/// Open files that are kept from peers. Of the rest, inbound peers get at most a half and pending connections a quarter.
///
/// They are for the store, the listeners, dials and the RPC.
pub(crate) const OWN_FILES: usize = 48;

// Named topics.

/// Bytes in a topic's name. A longer one is refused.
pub const MAX_NAME: usize = 256;
/// Topics that a node subscribes to or publishes on, by default. A further one is refused.
pub(crate) const MAX_TOPICS: usize = 4096;
/// Those of them that one peer may share, by default. Further ones are not carried on that connection.
pub(crate) const MAX_PEER_SUBSCRIPTIONS: usize = 4096;
/// Bytes a second of one publisher on one topic, by default. Our own publishing waits, and another node's excess is a gap.
///
/// Another node may send a minute's worth at once, since that much is retained for those who join.
pub(crate) const PUBLISHER_RATE: u64 = 8 << 20;
/// Bytes that each message counts as beside its own, in that rate and in the queues.
pub(crate) const MESSAGE_OVERHEAD: usize = 256;
/// How far a signed message's time may be from ours. Past it the message is ignored.
pub(crate) const MAX_MESSAGE_AGE: Duration = Duration::from_secs(10 * 60);
/// Bytes that wait for one subscription's reader. The oldest make room, and the reader is told of the gap.
pub(crate) const SUBSCRIPTION_BYTES: usize = 48 << 20;
/// Bytes that we have published on a topic and that no peer has taken. Past it, publishing waits.
pub(crate) const UNSENT_BYTES: usize = 4 << 20;
/// How long such bytes can make publishing wait. Then the topic is taken to have no listener.
pub(crate) const UNSENT_WAIT: Duration = Duration::from_secs(10);
/// How long a shutdown waits for peers to take what was just published.
pub(crate) const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a node stays in a topic after it last published, and remembers what it has delivered after the last subscription.
pub(crate) const TOPIC_LINGER: Duration = Duration::from_secs(120);
/// How long a publisher's messages wait for an earlier one. Then the gap is reported.
///
/// That is as long as one peer can keep gossip from asking another.
pub(crate) const GAP_WAIT: Duration = Duration::from_secs(3);
/// Bytes of one topic's messages that wait so. Past it, the gaps of the publisher that has the most are reported at once.
pub(crate) const HELD_BYTES: usize = 48 << 20;
/// Gaps of one publisher that can still be filled. A message of an older one is dropped.
pub(crate) const MAX_OPEN_GAPS: usize = 32;
/// Publishers' runs that one topic remembers. The idler half is forgotten, and what is as old as theirs is reported as a gap.
pub(crate) const MAX_RUNS: usize = 4096;
/// Messages that an unsigned topic remembers by their hashes, for up to five minutes. The oldest is forgotten.
pub(crate) const MAX_SEEN_CONTENT: usize = 65_536;
/// Circuits to other subscribers that we open, and as many that others open to us. Further ones are not opened or taken.
pub(crate) const MAX_LINKS: usize = 192;
/// Bytes that wait in each of the three lanes of such a circuit. Past it the circuit is closed.
pub(crate) const LINK_LANE: usize = 1 << 20;
/// Bytes that are read from such a circuit. Past it we read more slowly.
pub(crate) const LINK_BYTES: Rate = Rate::per_second(128 << 20, 32 << 20);
/// Bytes that each frame counts as in that rate, which so allows about as many frames as a connection does.
pub(crate) const LINK_FRAME_OVERHEAD: usize = 6 << 10;
/// How long such a circuit stays open while its ends share no topic.
pub(crate) const LINK_IDLE: Duration = Duration::from_secs(30);
/// Unreachable subscribers that are remembered, so as to try them less often. Further ones are not.
pub(crate) const MAX_UNREACHABLE: usize = 4096;
