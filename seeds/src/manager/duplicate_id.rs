//! Two running nodes with copies of one key.
//!
//! A node that is connected to both knows it for certain: one that has restarted leaves its old connection dead, and
//! here the older one still answers. The older stays, the newer gets BYE 409, and both are told why. The node that is
//! refused then backs off.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

use animesh_guard::{Rate, TokenBucket};
use animesh_wire::{Bye, ByeCode, ConnectionId};
use rand::Rng;

use super::connections::{ConnectionState, Connections, DUPLICATE};
use super::targets::Name;
use crate::backoff::{Backoff, Delays};

/// Between dials to where our key is in use.
const REDIAL: Delays = Delays { initial: Duration::from_secs(10), max: Duration::from_secs(60) };
/// How long after such a delay its length is remembered.
const REMEMBERED_FOR: Duration = Duration::from_secs(300);
/// Warnings in the log, which any peer can provoke.
const WARNINGS: Rate = Rate::every(Duration::from_secs(60), 4);

pub(super) const REFUSAL: &str =
    "another running node is connected here with the same node id, so the two have copies of one node.key";
const REMEDY: &str = "give each node a key of its own: stop the copy, delete its node.key and start it again";

/// The newer connection to the node of `older`, if it has come from another process while `older` is alive.
///
/// Of nodes that state no instance, that is known only `after_grace`, when they have had time to close a second dial.
pub(super) fn find_copy(connections: &Connections, older: ConnectionId, after_grace: bool) -> Option<ConnectionId> {
    let old = connections.all.get(&older)?;
    let &[first, newer] = connections.to(old.node) else { return None };
    let new = &connections.all[&newer];
    let is_other_process = match (old.instance, new.instance) {
        (None, None) => after_grace && old.inbound && new.inbound && new.answered_ping.is_some(),
        (old, new) => old != new,
    };
    (first == older && is_other_process && old.answered_ping >= Some(new.since)).then_some(newer)
}

#[derive(Debug, Default)]
pub(super) struct Conflicts {
    /// The nodes and addresses at which our key was found in use. The rate of dials bounds them.
    backoffs: BTreeMap<Name, Backoff>,
    warnings: TokenBucket,
}

impl Conflicts {
    /// When `name` may be dialled again.
    pub fn retry_at(&self, name: &Name) -> Option<Instant> {
        self.backoffs.get(name)?.retry_at(REDIAL)
    }

    pub fn warn(&mut self, what: impl Display, now: Instant) {
        if self.warnings.take(WARNINGS, 1, now).is_ok() {
            tracing::warn!("{what}; {REMEDY}");
        }
    }

    /// Warns of what `evidence` says of our own key.
    pub fn warn_of_copy(&mut self, evidence: impl Display, now: Instant) {
        self.warn(format_args!("another node is running with the same node id, and so with a copy of this node's key (node.key): {evidence}"), now);
    }

    /// Looks at the BYE that has ended a connection for a sign of a second node with our id.
    pub fn on_bye(&mut self, state: &ConnectionState, bye: &Bye, now: Instant, rng: &mut impl Rng) {
        // A peer that has no BYE 409 takes the other node for us after a restart, and drops us in its favour.
        let is_displaced = bye.reason == DUPLICATE && !state.inbound && !state.had_duplicate;
        let evidence = format!("peer {} is connected to it, and has closed this one's connection", state.node.short());
        if bye.code == ByeCode::DUPLICATE_ID && state.inbound {
            self.warn_of_copy(evidence, now);
        } else if bye.code == ByeCode::DUPLICATE_ID || is_displaced {
            self.back_off(Name::Node(state.node), &evidence, now, rng);
        }
    }

    /// Delays the next dial of `name`, where our key is in use.
    pub fn back_off(&mut self, name: Name, evidence: &str, now: Instant, rng: &mut impl Rng) {
        self.backoffs.retain(|_, backoff| backoff.retry_at(REDIAL).is_some_and(|end| now < end + REMEMBERED_FOR));
        let backoff = self.backoffs.entry(name).or_default();
        backoff.advance(now, rng);
        if backoff.attempts() == 1 {
            self.warn_of_copy(evidence, now);
        }
    }
}
