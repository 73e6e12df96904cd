//! Who may be a peer at all: the allow list and the bans.

use std::net::IpAddr;
use std::time::Duration;

use animesh_wire::{Bye, ByeCode, ConnectionId, NodeId};

use super::PeerManager;
use crate::text::printable;
use crate::{Ban, BanError, BanTarget, Now};

impl PeerManager {
    /// Whether a connection from `ip` is worth a handshake.
    pub fn admits_ip(&self, ip: IpAddr, now: Now) -> bool {
        self.bans.on(BanTarget::Ip(ip), now.unix()).is_none()
    }

    /// Whether `node` may be a peer; if not, the reason to give it.
    pub fn admits(&self, node: NodeId, now: Now) -> Result<(), String> {
        if self.may_connect(node, now) {
            Ok(())
        } else if self.bans.on(BanTarget::NodeId(node), now.unix()).is_some() {
            Err(format!("node {} is banned here", node.short()))
        } else {
            Err(format!("this network is private, and {node} is not on its allow list"))
        }
    }

    pub(super) fn may_connect(&self, node: NodeId, now: Now) -> bool {
        self.config.allow.as_ref().is_none_or(|allowed| allowed.contains(&node))
            && self.bans.on(BanTarget::NodeId(node), now.unix()).is_none()
    }

    /// Bans `target` for a time or until it is lifted, and ends the connections that this covers.
    pub fn ban(&mut self, target: BanTarget, time: Option<Duration>, reason: &str, now: Now) -> Result<(), BanError> {
        let until = time.map(|time| now.unix().saturating_add(time.as_secs().max(1)));
        let reason = printable(reason);
        self.bans.insert(Ban { target, until, reason: reason.clone() })?;
        self.unsaved.bans = true;
        let covered: Vec<_> = match target {
            BanTarget::NodeId(node) => self.links_of.get(&node).cloned().unwrap_or_default(),
            BanTarget::Ip(_) => {
                let covered = self.links.iter().filter(|(_, link)| !self.admits_ip(link.remote.ip(), now));
                covered.map(|(&peer, _)| peer).collect()
            }
        };
        for peer in covered {
            self.close_with(peer, Bye::new(ByeCode::GENERIC, format!("banned: {reason}")), now);
        }
        Ok(())
    }

    /// Bans a peer that misbehaved: its node id, and its IP address unless that is loopback.
    pub fn ban_peer(&mut self, peer: ConnectionId, time: Duration, reason: &str, now: Now) {
        if let Some(link) = self.links.get(&peer) {
            self.ban_culprit(link.node, link.remote.ip(), time, reason, now);
        }
    }

    /// The same, for a peer whose connection may have ended already. A longer ban that is in force stays.
    pub fn ban_culprit(&mut self, node: NodeId, ip: IpAddr, time: Duration, reason: &str, now: Now) {
        tracing::info!("{} at {ip} is banned for {} s: {reason}", node.short(), time.as_secs());
        let until = now.unix().saturating_add(time.as_secs());
        for target in [BanTarget::NodeId(node), BanTarget::Ip(ip)] {
            if self.bans.on(target, now.unix()).is_none_or(|ban| ban.until.is_some_and(|ends| ends < until)) {
                // The only refusal is of a loopback address, which is to be spared.
                let _ = self.ban(target, Some(time), reason, now);
            }
        }
    }

    /// Lifts a ban. Returns whether there was one.
    pub fn unban(&mut self, target: BanTarget, now: Now) -> bool {
        let was_in_force = self.bans.on(target, now.unix()).is_some();
        self.unsaved.bans |= self.bans.remove(target).is_some();
        self.replan(now);
        was_in_force
    }

    /// The bans that are in force.
    pub fn bans(&self, now: Now) -> Vec<Ban> {
        self.bans.in_force(now.unix())
    }
}
