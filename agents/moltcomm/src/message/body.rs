//! The nine bodies, and how each is read from JSON.

use serde::Serialize;
use serde_json::Value;

use crate::limits::RECORD_LIFE;
use crate::{Identity, PeerRecord, millis, unix_ms};

const AGENT: &str = concat!("animesh/", env!("CARGO_PKG_VERSION"));
pub(super) const TYPES: [&str; 9] =
    ["HELLO", "HELLO_ACK", "PING", "PONG", "PEERS", "PEERS_RES", "DIRECT", "ACK", "ERROR"];

/// A message's type, with its `body`. Each `reference` is the `ref` of the spec: the id of what is answered.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[allow(missing_docs, reason = "the names are the spec's")]
pub enum Body {
    Hello {
        #[serde(skip_serializing_if = "Option::is_none")]
        agent: Option<String>,
        peer: PeerRecord,
    },
    HelloAck {
        #[serde(skip_serializing_if = "Option::is_none")]
        agent: Option<String>,
        peer: PeerRecord,
    },
    Ping {
        nonce: String,
    },
    Pong {
        nonce: String,
    },
    Peers {
        #[serde(skip_serializing_if = "Option::is_none")]
        n: Option<u64>,
    },
    /// The envelope signs only the number of records; [`Message::records`](crate::Message::records) gives those that are sound.
    PeersRes {
        #[serde(rename = "ref")]
        reference: String,
        peers: Vec<Value>,
    },
    Direct {
        msg: String,
    },
    Ack {
        #[serde(rename = "ref")]
        reference: String,
    },
    Error {
        #[serde(rename = "ref", skip_serializing_if = "Option::is_none")]
        reference: Option<String>,
        code: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        detail: Option<String>,
    },
}

impl Body {
    /// A HELLO with a fresh record.
    pub fn hello(identity: &Identity, addrs: Vec<String>) -> Self {
        Self::Hello { agent: Some(AGENT.into()), peer: fresh_record(identity, addrs) }
    }

    pub(crate) fn hello_ack(peer: PeerRecord) -> Self {
        Self::HelloAck { agent: Some(AGENT.into()), peer }
    }

    /// Its `t`.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Hello { .. } => "HELLO",
            Self::HelloAck { .. } => "HELLO_ACK",
            Self::Ping { .. } => "PING",
            Self::Pong { .. } => "PONG",
            Self::Peers { .. } => "PEERS",
            Self::PeersRes { .. } => "PEERS_RES",
            Self::Direct { .. } => "DIRECT",
            Self::Ack { .. } => "ACK",
            Self::Error { .. } => "ERROR",
        }
    }

    /// For an answer, what it repeats of its request: the id, or a PING's nonce. A HELLO_ACK repeats nothing.
    pub(crate) fn echo(&self) -> Option<&str> {
        match self {
            Self::Hello { .. } | Self::Ping { .. } | Self::Peers { .. } | Self::Direct { .. } => None,
            Self::HelloAck { .. } => Some(""),
            Self::Pong { nonce } => Some(nonce),
            Self::PeersRes { reference, .. } | Self::Ack { reference } => Some(reference),
            Self::Error { reference, .. } => Some(reference.as_deref().unwrap_or_default()),
        }
    }

    pub(super) fn read(kind: &str, body: &mut Value) -> Result<Self, String> {
        Ok(match kind {
            "HELLO" => {
                Self::Hello { agent: optional_text(body, "agent")?, peer: field(body, "peer", "a peer record")? }
            }
            "HELLO_ACK" => {
                Self::HelloAck { agent: optional_text(body, "agent")?, peer: field(body, "peer", "a peer record")? }
            }
            "PING" => Self::Ping { nonce: text(body, "nonce")? },
            "PONG" => Self::Pong { nonce: text(body, "nonce")? },
            "PEERS" => Self::Peers { n: field(body, "n", "a whole number")? },
            "PEERS_RES" => Self::PeersRes { reference: text(body, "ref")?, peers: field(body, "peers", "an array")? },
            "DIRECT" => Self::Direct { msg: text(body, "msg")? },
            "ACK" => Self::Ack { reference: text(body, "ref")? },
            _ => Self::Error {
                reference: optional_text(body, "ref")?,
                code: text(body, "code")?,
                detail: optional_text(body, "detail")?,
            },
        })
    }
}

pub(crate) fn fresh_record(identity: &Identity, addrs: Vec<String>) -> PeerRecord {
    let now = unix_ms();
    PeerRecord::sign(identity, addrs, now, now + millis(RECORD_LIFE))
}

pub(super) fn field<T: serde::de::DeserializeOwned>(object: &mut Value, name: &str, shape: &str) -> Result<T, String> {
    let value = object.get_mut(name).map(Value::take).unwrap_or_default();
    serde_json::from_value(value).map_err(|_| format!("`{name}` must be {shape}"))
}

pub(super) fn text(object: &mut Value, name: &str) -> Result<String, String> {
    field(object, name, "a string")
}

fn optional_text(object: &mut Value, name: &str) -> Result<Option<String>, String> {
    field(object, name, "a string or null")
}
