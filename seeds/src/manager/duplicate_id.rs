//! Two running nodes with copies of one key.
//!
//! A node that is connected to both knows it for certain: one that has restarted leaves its old connection dead, and
//! here the older one still answers. The older stays, the newer gets BYE 409, and both are told why. The node that is
//! refused then pauses between its dials.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use animesh_guard::{Rate, TokenBucket};
use animesh_wire::discovery::Discovery;
use animesh_wire::{Bye, ByeCode, ConnectionId, NodeId, PeerAddr};

use super::connections::DUPLICATE;
use super::targets::Name;
use super::{Action, PeerManager};
use crate::Now;
use crate::time::{Backoff, Pauses};

/// Between dials to where our key is in use.
const REDIAL: Pauses = Pauses { first: Duration::from_secs(10), longest: Duration::from_secs(60) };
/// How long after such a pause its length is remembered.
const REMEMBERED_FOR: Duration = Duration::from_secs(300);
/// Warnings in the log, which any peer can provoke.
const WARNINGS: Rate = Rate::every(Duration::from_secs(60), 4);

const REFUSAL: &str =
    "another running node is connected here with the same node id, so the two have copies of one node.key";
const REMEDY: &str = "give each node a key of its own: stop the copy, delete its node.key and start it again";

#[derive(Debug, Default)]
pub(super) struct Conflicts {
    /// The nodes and addresses at which our key was found in use. The rate of dials bounds them.
    backoffs: BTreeMap<Name, Backoff>,
    warnings: TokenBucket,
}

impl Conflicts {
    /// When `name` may be dialled again.
    pub fn pause_ends(&self, name: &Name) -> Option<Instant> {
        self.backoffs.get(name)?.ends(REDIAL)
    }

    fn warn(&mut self, what: impl Display, now: Now) {
        if self.warnings.take(WARNINGS, 1, now.instant).is_ok() {
            tracing::warn!("{what}; {REMEDY}");
        }
    }

    /// Warns of what `evidence` says of our own key.
    fn warn_of_copy(&mut self, evidence: impl Display, now: Now) {
        self.warn(format_args!("another node is running with the same node id, and so with a copy of this node's key (node.key): {evidence}"), now);
    }
}

impl PeerManager {
    /// A process at `remote` has dialled us, and proved that it has our key.
    pub fn handle_same_key(&mut self, remote: SocketAddr, now: Now) {
        self.conflicts.warn_of_copy(format_args!("it has dialled this one from {remote}"), now);
    }

    /// The dial of `name` has found a process with our key at `addr`.
    pub(super) fn found_same_key(&mut self, addr: PeerAddr, name: Option<Name>, now: Now) {
        if let Some(name) = name {
            self.pause_for_conflict(name, &format!("it answers at {}", addr.pinned(None)), now);
        }
    }

    /// The peer says that it has refused a second node with our id.
    pub(super) fn told_of_duplicate(&mut self, node: NodeId, now: Now) {
        self.conflicts.warn_of_copy(format_args!("peer {} says that it has refused it", node.short()), now);
    }

    /// Looks at the BYE that has ended a connection for a sign of a second node with our id.
    pub(super) fn check_bye_for_duplicate(&mut self, peer: ConnectionId, bye: &Bye, now: Now) {
        let Some(link) = self.links.get(&peer) else { return };
        // A peer that has no BYE 409 takes the other node for us after a restart, and drops us in its favour.
        let is_displaced = bye.reason == DUPLICATE && !link.inbound && !link.had_twin;
        let evidence = format!("peer {} is connected to it, and has closed this one's connection", link.node.short());
        if bye.code == ByeCode::DUPLICATE_ID && link.inbound {
            self.conflicts.warn_of_copy(evidence, now);
        } else if bye.code == ByeCode::DUPLICATE_ID || is_displaced {
            self.pause_for_conflict(Name::Node(link.node), &evidence, now);
        }
    }

    /// Refuses the later connection to the node of `older`, if that has come from another process while `older` lives.
    /// Returns whether it did.
    ///
    /// Of nodes that state no instance, that is known only once they have `had_time` to close a second dial.
    pub(super) fn refuse_duplicate(&mut self, older: ConnectionId, had_time: bool, now: Now) -> bool {
        let Some(old) = self.links.get(&older) else { return false };
        let Some(&[first, newer]) = self.links_of.get(&old.node).map(Vec::as_slice) else { return false };
        let Some(new) = self.links.get(&newer).filter(|_| first == older) else { return false };
        let is_other_process = match (old.instance, new.instance) {
            (None, None) => had_time && old.inbound && new.inbound && new.answered_ping.is_some(),
            (old, new) => old != new,
        };
        if !is_other_process || old.answered_ping < Some(new.since) {
            return false;
        }
        if !old.is_contested {
            let (node, kept, refused) = (old.node.short(), old.remote, new.remote);
            self.conflicts.warn(
                format_args!("the nodes at {kept} and {refused} have the same node id {node}, and so copies of one key (node.key); the second is refused"),
                now,
            );
            if old.conversation.is_some() {
                self.actions.push_back(Action::Send(older, Discovery::DuplicateId));
            }
            self.links.entry(older).and_modify(|old| old.is_contested = true);
        }
        self.close_with(newer, Bye::new(ByeCode::DUPLICATE_ID, REFUSAL), now);
        true
    }

    fn pause_for_conflict(&mut self, name: Name, evidence: &str, now: Now) {
        let backoffs = &mut self.conflicts.backoffs;
        backoffs.retain(|_, backoff| backoff.ends(REDIAL).is_some_and(|end| now.instant < end + REMEMBERED_FOR));
        let backoff = backoffs.entry(name).or_default();
        backoff.set_back(now.instant, &mut self.rng);
        if backoff.setbacks() == 1 {
            self.conflicts.warn_of_copy(evidence, now);
        }
    }
}
