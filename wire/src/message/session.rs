//! The messages that open, watch and close a session.

use std::fmt;

use crate::cbor::{Decode, Encode, Map, Value, Writer};
use crate::limits::MAX_TOPICS;
use crate::{ByeCode, DecodeError, Features, Hash, Height, NodeId, Topic};

/// A protocol version. Nodes talk if their majors are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    /// Changes when the wire's meaning does.
    pub major: u16,
    /// Changes when fields are added.
    pub minor: u16,
}

impl Version {
    /// The version that we speak.
    pub const CURRENT: Self = Self { major: 1, minor: 0 };
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.major, self.minor)
    }
}

/// What a node says of itself inside the handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// Its protocol version.
    pub version: Version,
    /// Its id, which it goes on to prove.
    pub node_id: NodeId,
    /// Its chain.
    pub chain_id: u64,
    /// The hash of the algorithms that its chain allows.
    pub alg_policy_root: Hash,
    /// What it offers.
    pub features: Features,
}

impl Encode for Hello {
    fn encode(&self, out: &mut Writer) {
        out.map([
            ("version", &Map([("major", &self.version.major), ("minor", &self.version.minor)])),
            ("nodeId", &self.node_id),
            ("chainId", &self.chain_id),
            ("algPolicyRoot", &self.alg_policy_root),
            ("features", &self.features),
        ]);
    }
}

impl Decode<'_> for Hello {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [version, node_id, chain_id, root, features] =
            value.fields(["version", "nodeId", "chainId", "algPolicyRoot", "features"])?;
        let [major, minor] = version.with(|version| version.fields(["major", "minor"]))?;
        Ok(Self {
            version: Version { major: major.get()?, minor: minor.get()? },
            node_id: node_id.get()?,
            chain_id: chain_id.get()?,
            alg_policy_root: root.get()?,
            features: features.get()?,
        })
    }
}

/// The tip of a node's best chain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    /// Its height.
    pub height: Height,
    /// Its hash.
    pub hash: Hash,
}

/// The rates at which a node reads from one peer. They are advice: a faster sender is only slowed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates {
    /// Bytes a second.
    pub bytes_per_second: Option<u64>,
    /// Messages a second.
    pub messages_per_second: Option<u64>,
}

/// The first sealed message.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identify {
    /// The program and its version.
    pub agent: String,
    /// The protocol version, as text.
    pub p2p_version: String,
    /// The node's head.
    pub head: Head,
    /// The topics that it can subscribe to.
    pub topics: Vec<Topic>,
    /// How fast it reads.
    pub rates: Rates,
    /// The hash of its first block.
    pub genesis: Option<Hash>,
    /// If it prunes: the number of most recent blocks whose bodies it keeps.
    pub keeps_bodies: Option<u64>,
    /// A number that its process drew at the start. It tells two processes with one key apart.
    pub instance: Option<u64>,
}

impl Encode for Identify {
    fn encode(&self, out: &mut Writer) {
        let rates =
            Map([("bytesPerSec", &self.rates.bytes_per_second), ("msgsPerSec", &self.rates.messages_per_second)]);
        out.map([
            ("agent", &self.agent),
            ("p2pVersion", &self.p2p_version),
            ("head", &Map([("height", &self.head.height), ("hash", &self.head.hash)])),
            ("caps", &Map([("topics", &self.topics), ("rates", &rates), ("keepsBodies", &self.keeps_bodies)])),
            ("genesis", &self.genesis),
            ("instance", &self.instance),
        ]);
    }
}

impl Decode<'_> for Identify {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [agent, version, head, caps, genesis, instance] =
            value.fields(["agent", "p2pVersion", "head", "caps", "genesis", "instance"])?;
        let [height, hash] = head.with(|head| head.fields(["height", "hash"]))?;
        let [topics, rates, keeps_bodies] = caps.with(|caps| caps.fields(["topics", "rates", "keepsBodies"]))?;
        // The specification leaves the shape of `rates` open, so none is an error.
        let rates = rates.with(|rates| rates.fields(["bytesPerSec", "msgsPerSec"])).map(|[bytes, messages]| Rates {
            bytes_per_second: bytes.get().ok(),
            messages_per_second: messages.get().ok(),
        });
        Ok(Self {
            agent: agent.printable()?,
            p2p_version: version.printable()?,
            head: Head { height: height.get()?, hash: hash.get()? },
            topics: if topics.is_present() { topics.list(MAX_TOPICS)? } else { Vec::new() },
            rates: rates.unwrap_or_default(),
            genesis: genesis.optional()?,
            keeps_bodies: keeps_bodies.optional()?,
            // The key is our own addition, so another program may use it for something else.
            instance: instance.get().ok(),
        })
    }
}

/// The content of a PING, and of the PONG that answers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ping {
    /// Ties the answer to the question.
    pub nonce: u64,
    /// The asker's Unix time in milliseconds.
    pub ts: u64,
}

impl Encode for Ping {
    fn encode(&self, out: &mut Writer) {
        out.map([("ts", &self.ts), ("nonce", &self.nonce)]);
    }
}

impl Decode<'_> for Ping {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [nonce, ts] = value.fields(["nonce", "ts"])?;
        Ok(Self { nonce: nonce.get()?, ts: ts.get()? })
    }
}

/// Why a connection ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bye {
    /// For programs.
    pub code: ByeCode,
    /// For people.
    pub reason: String,
}

impl Bye {
    /// A BYE with this code and reason.
    pub fn new(code: ByeCode, reason: impl Into<String>) -> Self {
        Self { code, reason: reason.into() }
    }
}

impl fmt::Display for Bye {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (BYE {})", self.reason, self.code.0)
    }
}

impl Encode for Bye {
    fn encode(&self, out: &mut Writer) {
        out.map([("code", &self.code), ("reason", &self.reason)]);
    }
}

impl Decode<'_> for Bye {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [code, reason] = value.fields(["code", "reason"])?;
        Ok(Self { code: code.get()?, reason: reason.printable()? })
    }
}
