//! Who is kept out, and until when. A loopback address never is, since a whole devnet shares it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use animesh_wire::{NodeId, PeerAddr};
use serde::{Deserialize, Serialize};

use crate::limits::MAX_BANS;
use crate::text::quote;

/// What a ban is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
pub enum BanTarget {
    /// A node, wherever it is.
    NodeId(NodeId),
    /// An IPv4 address, or the /64 around an IPv6 address.
    Ip(IpAddr),
}

impl BanTarget {
    /// One value for all the addresses that a ban covers.
    fn canonical(self) -> Self {
        let Self::Ip(ip) = self else { return self };
        Self::Ip(animesh_guard::address_block(ip).unwrap_or(ip.to_canonical()))
    }
}

impl fmt::Display for BanTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NodeId(node) => node.fmt(f),
            Self::Ip(ip) => ip.fmt(f),
        }
    }
}

impl FromStr for BanTarget {
    type Err = BanError;

    /// Reads a node id, an IP address, or a peer's address: its node id if it has one.
    fn from_str(text: &str) -> Result<Self, BanError> {
        let of_addr = |addr: PeerAddr| addr.node_id.map(Self::NodeId).or(addr.ip().map(Self::Ip));
        (text.parse().ok().map(Self::NodeId))
            .or_else(|| text.trim().trim_matches(['[', ']']).parse().ok().map(Self::Ip))
            .or_else(|| text.parse().ok().and_then(of_addr))
            .ok_or_else(|| BanError::Unreadable(quote(text)))
    }
}

/// Why something cannot be banned.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum BanError {
    #[error("{0} is neither a node id (64 hex digits) nor an IP address")]
    Unreadable(String),
    #[error("{0} is this machine's loopback address, which all its nodes share; ban a node id instead")]
    Loopback(IpAddr),
}

/// One ban.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Ban {
    /// What it is on.
    #[serde(flatten)]
    pub target: BanTarget,
    /// When it ends, in Unix seconds; `None` if only by being lifted.
    pub until: Option<u64>,
    /// Why.
    pub reason: String,
}

impl Ban {
    fn end(&self) -> u64 {
        self.until.unwrap_or(u64::MAX)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Bans {
    by_target: BTreeMap<BanTarget, Ban>,
    by_end: BTreeSet<(u64, BanTarget)>,
}

impl Bans {
    /// Adds a ban, or replaces the one on the same target.
    pub fn insert(&mut self, ban: Ban) -> Result<(), BanError> {
        let target = ban.target.canonical();
        if let BanTarget::Ip(ip) = target
            && ip.is_loopback()
        {
            return Err(BanError::Loopback(ip));
        }
        self.remove(target);
        if self.by_end.len() >= MAX_BANS
            && let Some(&(_, soonest)) = self.by_end.first()
        {
            self.remove(soonest);
        }
        self.by_end.insert((ban.end(), target));
        self.by_target.insert(target, Ban { target, ..ban });
        Ok(())
    }

    pub fn remove(&mut self, target: BanTarget) -> Option<Ban> {
        let ban = self.by_target.remove(&target.canonical())?;
        self.by_end.remove(&(ban.end(), ban.target));
        Some(ban)
    }

    /// The ban that is in force on `target`.
    pub fn on(&self, target: BanTarget, unix: u64) -> Option<&Ban> {
        self.by_target.get(&target.canonical()).filter(|ban| ban.end() > unix)
    }

    pub fn in_force(&self, unix: u64) -> Vec<Ban> {
        self.by_target.values().filter(|ban| ban.end() > unix).cloned().collect()
    }
}
