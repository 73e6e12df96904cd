//! The methods of named topics, and the events of a subscription to one.

use animesh_p2p::topics::TopicStatus;
use animesh_wire::NodeId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::method::methods;
use super::values::Hex;

methods! {
    /// Publishes a text, or the bytes in `hex`, on a topic
    Token "topic.publish" Publish {
        name: String, text: Option<String>, hex: Option<Hex>, unsigned: Option<bool>
    } -> Publication;
    /// Publishes several messages in order; they share signatures
    Token "topic.publishMany" PublishMany {
        name: String, messages: Vec<Payload>, unsigned: Option<bool>
    } -> Publication;
    /// Whether any node is known to subscribe to a topic, within `wait` milliseconds
    Token "topic.waitForListener" WaitForListener { name: String, wait: u64, unsigned: Option<bool> } -> bool;
    /// The topics that this node subscribes to, or has lately published on
    Token "topic.list" ListTopics {} -> Vec<TopicStatus>;
}

/// A message's bytes: text if they are UTF-8.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Payload {
    Text(String),
    Hex(Hex),
}

impl Payload {
    pub fn of(bytes: &[u8]) -> Self {
        str::from_utf8(bytes).map_or_else(|_| Self::Hex(Hex::encode(bytes)), |text| Self::Text(text.into()))
    }

    /// The text, or the hex digits after their `0x`.
    pub fn as_str(&self) -> &str {
        let (Self::Text(text) | Self::Hex(Hex(text))) = self;
        text
    }
}

/// What has been queued.
#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
pub struct Publication {
    /// The number of the last message; 0 on an unsigned topic.
    pub seq: u64,
    /// The subscribing nodes that are known. For a moment after the first use of a topic, none are.
    pub listeners: usize,
}

/// An event of `subscribe ["topic", name]`.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum TopicEvent {
    Gap { topic: String, gap: TopicGap },
    Message(TopicMessage),
}

#[derive(Serialize, Deserialize)]
pub struct TopicMessage {
    pub topic: String,
    /// `None` on an unsigned topic.
    pub from: Option<NodeId>,
    pub seq: u64,
    /// The first number of the publisher's run, if the subscription asked for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub run: Option<u64>,
    #[serde(flatten)]
    pub payload: Payload,
}

/// Messages that a subscription was not given.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TopicGap {
    /// Their publisher, or `None` if the subscription was read too slowly.
    pub from: Option<NodeId>,
    pub missed: u64,
}
