//! What a source is held to, and what it gives.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use animesh_wire::PeerAddr;

use super::{Problem, SeedsKey};
use crate::limits::{MAX_SEEDS_PER_SOURCE, SOURCE_TIMEOUT};

/// One address from a seed source.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Seed {
    /// The address, pinned to a node id if the source gives one.
    pub addr: PeerAddr,
    /// The autonomous system that it is in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asn: Option<u32>,
    /// How likely it is to be dialled early, against the others.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weight: Option<u32>,
    /// That of its SRV record. A source's seeds with a lower one are dialled first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub priority: Option<u16>,
}

impl From<PeerAddr> for Seed {
    fn from(addr: PeerAddr) -> Self {
        Self { addr, asn: None, weight: None, priority: None }
    }
}

/// What a source is held to.
#[derive(Clone, Debug)]
pub struct FetchOptions {
    /// The chain that a document must be for; any, if `None`.
    pub chain_id: Option<u64>,
    /// The keys of which one must have signed a document.
    pub keys: Vec<SeedsKey>,
    /// The name server to ask instead of the system's.
    pub name_server: Option<SocketAddr>,
    /// How long one request may take.
    pub timeout: Duration,
}

impl Default for FetchOptions {
    fn default() -> Self {
        Self { chain_id: None, keys: Vec::new(), name_server: None, timeout: SOURCE_TIMEOUT }
    }
}

pub(super) fn deduplicated(mut seeds: Vec<Seed>) -> Result<Vec<Seed>, Problem> {
    let mut seen = BTreeSet::new();
    seeds.retain(|seed| seen.insert(seed.addr.clone()));
    if seeds.len() > MAX_SEEDS_PER_SOURCE { Err(Problem::TooMany(seeds.len())) } else { Ok(seeds) }
}
