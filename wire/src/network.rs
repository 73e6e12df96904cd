//! What tells one network from another, and the ports that a node may open beside its peers'.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::hash::Hash;
use crate::ids::SigAlg;

/// What two endpoints must agree on to connect.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NetworkId {
    /// The number in HELLO.
    pub chain_id: u64,
    /// The hash in IDENTIFY, which signed records are bound to. On a network with a chain, that of its first block.
    pub genesis: Hash,
    /// The algorithms that nodes may sign with, ascending.
    pub sig_algs: Vec<SigAlg>,
}

impl NetworkId {
    /// A network that allows every signature algorithm.
    pub fn new(chain_id: u64, genesis: Hash) -> Self {
        Self { chain_id, genesis, sig_algs: SigAlg::ALL.to_vec() }
    }

    /// The network of all endpoints that give this name. The name is no secret, and keeps nobody out.
    pub fn named(name: &str) -> Self {
        Self::new(0, Hash::of_parts(&[b"animesh/1 network ", name.as_bytes()]))
    }
}

/// A protocol with a port of its own. Each is off unless it is in `Config::services`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum AgentPort {
    /// MoltComm frames over TCP, for hosted agents and as a relay.
    MoltComm,
    /// Wish over TLS, for hosted agents.
    Wish,
    /// Wish's rendezvous server.
    Rendezvous,
    /// MXP over QUIC, and from loopback over bare UDP.
    Mxp,
    /// The magic-wormhole mailbox server.
    Mailbox,
    /// The magic-wormhole transit relay.
    Transit,
}

impl fmt::Display for AgentPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_ascii_lowercase())
    }
}
