//! What goes into the topics API and what comes out.

use std::sync::Arc;

use animesh_guard::files::stored::FileError;
use animesh_wire::NodeId;
use animesh_wire::pubsub::TopicId;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::limits::{MAX_NAME, MAX_PEER_SUBSCRIPTIONS, MAX_TOPICS, PUBLISHER_RATE};

/// Bytes in one message.
pub const MAX_MESSAGE: usize = animesh_wire::limits::MAX_BATCH_BYTES;

/// A topic: any name of 1 to 256 bytes. A `&str` stands for the signed topic of that name. Clones are cheap.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Topic {
    pub(super) id: TopicId,
    name: Arc<str>,
    is_signed: bool,
}

impl Topic {
    /// A topic whose messages are signed by their publishers' nodes. The same bytes twice are two messages.
    pub fn new(name: &str) -> Self {
        Self { id: TopicId::new(name, true), name: name.into(), is_signed: true }
    }

    /// A topic for objects that carry their own proof. Messages have no sender, no order and no gaps, and the same
    /// bytes within five minutes are one message. It has nothing in common with the signed topic of that name.
    pub fn unsigned(name: &str) -> Self {
        Self { id: TopicId::new(name, false), name: name.into(), is_signed: false }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether its messages are signed.
    pub fn is_signed(&self) -> bool {
        self.is_signed
    }
}

impl From<&str> for Topic {
    fn from(name: &str) -> Self {
        Self::new(name)
    }
}

impl From<&String> for Topic {
    fn from(name: &String) -> Self {
        Self::new(name)
    }
}

impl From<&Topic> for Topic {
    fn from(topic: &Topic) -> Self {
        topic.clone()
    }
}

/// A message of a topic.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// The node that signed it. `None` on an unsigned topic.
    pub from: Option<NodeId>,
    /// Its number, which that node never uses again on this topic. 0 on an unsigned topic.
    pub seq: u64,
    /// The first number of the publisher's run. Within a run `seq` rises by one. After a restart, or minutes without a
    /// message, a new run starts at a higher number.
    pub run: u64,
    /// What was published.
    pub data: Bytes,
}

/// Messages that a subscription has not been given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// The publisher whose messages did not come in time, or were beyond its rate. `None` if the subscription was read too slowly.
    pub from: Option<NodeId>,
    /// How many. At the start of a publisher's run, some of them may be older than the subscription.
    pub missed: u64,
}

impl std::fmt::Display for Gap {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let messages = if self.missed == 1 { "message" } else { "messages" };
        match self.from {
            Some(from) => write!(f, "missed {} {messages} from node {}", self.missed, from.short()),
            None => write!(f, "missed {} {messages} by reading too slowly", self.missed),
        }
    }
}

impl std::error::Error for Gap {}

/// A validator's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Deliver and relay it.
    Accept,
    /// Drop it, and take 20 points from the peer that sent it. On a signed topic a peer loses them only for its own
    /// messages, since a relay may have no validator. On an unsigned one, every subscriber must have the same.
    Reject,
    /// Drop it, at no cost to the peer.
    Ignore,
}

/// A message that has been queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Published {
    /// Its [`Message::seq`].
    pub seq: u64,
    /// The subscribing nodes that are known, this one included. For a moment after the first use of a topic, none are.
    pub listeners: usize,
}

/// A topic that this node subscribes to, or has lately published on.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TopicStatus {
    /// Its name.
    pub name: String,
    /// Whether its messages are signed.
    pub signed: bool,
    /// Subscriptions at this node.
    pub subscriptions: usize,
    /// Subscribing nodes that this one gossips with, directly or through a circuit.
    pub peers: usize,
    /// Subscribing nodes that are known, this one included.
    pub listeners: usize,
    /// Messages that were published here.
    pub published: u64,
    /// Messages that were delivered here.
    pub delivered: u64,
    /// Messages that did not come in time.
    pub missed: u64,
}

/// Gauges, and counts of messages since the start, over all topics.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TopicStats {
    pub topics: usize,
    pub links: usize,
    pub retained_bytes: usize,
    pub published: u64,
    pub delivered: u64,
    pub missed: u64,
    pub rejected: u64,
    pub ignored: u64,
    pub rate_limited: u64,
}

/// The bounds on topics that an operator can set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TopicLimits {
    /// Topics that this node subscribes to or publishes on at one time. More than 4,096 count as that many.
    pub max_topics: usize,
    /// Those of them that one peer may share. Further ones are not carried on that connection.
    pub max_peer_subscriptions: usize,
    /// Bytes a second of one publisher on one topic, with 256 added for each message. Our own publishing waits for it,
    /// and on a signed topic another node's excess is dropped, and reported as a gap.
    pub publisher_rate: u64,
}

impl Default for TopicLimits {
    fn default() -> Self {
        Self { max_topics: MAX_TOPICS, max_peer_subscriptions: MAX_PEER_SUBSCRIPTIONS, publisher_rate: PUBLISHER_RATE }
    }
}

/// Why a topic was not subscribed to or published on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum TopicError {
    #[error("a topic's name has 1 to {MAX_NAME} bytes")]
    Name,
    #[error("the message has {0} bytes, and the limit for a topic's message is 192 KiB ({MAX_MESSAGE} bytes)")]
    TooLarge(usize),
    #[error("this node has reached its limit of {0} topics")]
    TooManyTopics(usize),
    #[error("the topic already has a validator")]
    HasValidator,
    #[error("the topic's validator rejects the message")]
    Rejected,
    #[error("cannot reserve sequence numbers: {0}")]
    Sequence(#[source] FileError),
    #[error("the node has stopped")]
    Stopped,
}
