//! Who may be a peer at all, and which addresses a peer may have us dial.

use std::collections::BTreeSet;
use std::net::IpAddr;

use animesh_wire::NodeId;

use super::PeerConfig;
use crate::bans::Bans;
use crate::{Ban, BanTarget, Now, Reach};

#[derive(Debug)]
pub(super) struct Policy {
    pub own_id: NodeId,
    /// Where an address from a peer may lead.
    pub reach: Reach,
    pub bans: Bans,
    allow: Option<BTreeSet<NodeId>>,
}

impl Policy {
    pub fn new(config: &PeerConfig, saved: Vec<Ban>) -> Self {
        let mut bans = Bans::default();
        for ban in saved {
            // A loopback address can only have been written there by hand.
            let _ = bans.insert(ban);
        }
        Self { own_id: config.node_id, reach: Reach::of_peers(config.allow_private), bans, allow: config.allow.clone() }
    }

    pub fn allows_ip(&self, ip: IpAddr, now: Now) -> bool {
        self.bans.on(BanTarget::Ip(ip), now.unix()).is_none()
    }

    pub fn allows(&self, node: NodeId, now: Now) -> bool {
        self.allow.as_ref().is_none_or(|allowed| allowed.contains(&node))
            && self.bans.on(BanTarget::NodeId(node), now.unix()).is_none()
    }
}
