//! When a member catches up with which other. A topic can lose messages, and brings none to a member that is away.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use animesh_wire::{Hash, NodeId};

/// The time between two rounds in a quiet room, and after something has happened in it.
const QUIET_ROUND: Duration = Duration::from_secs(30);
const PROMPT_ROUND: Duration = Duration::from_secs(2);
/// Members that a round calls: those that were called longest ago.
const FANOUT: usize = 3;
/// The least time between two calls to one member for holes in its messages.
const HOLE_PAUSE: Duration = Duration::from_millis(250);
/// A failed call is tried again after this time, which doubles, and then left to the rounds.
const FIRST_RETRY: Duration = Duration::from_millis(500);
const RETRIES: u32 = 6;

#[derive(Default)]
struct Peer {
    /// One that was removed is only told so.
    is_member: bool,
    due: Option<Instant>,
    called: Option<Instant>,
    is_busy: bool,
    failures: u32,
    /// The date of its directory record, which is new when its node has started again.
    listed: Option<u64>,
    /// Where it last called from, which is all that is known of an unlisted agent.
    node: Option<NodeId>,
}

impl Peer {
    fn want(&mut self, at: Instant) {
        self.due = Some(self.due.map_or(at, |due| due.min(at)));
    }
}

/// The other members of one room, by their identities.
pub(super) struct Schedule {
    peers: BTreeMap<Hash, Peer>,
    round: Instant,
}

impl Schedule {
    pub fn new(now: Instant) -> Self {
        Self { peers: BTreeMap::new(), round: now + QUIET_ROUND }
    }

    /// A new epoch has these other members. `removed` is to be told that it is not among them.
    pub fn set_members(&mut self, members: &[Hash], removed: Option<Hash>, now: Instant) {
        self.peers.retain(|identity, _| members.contains(identity) || Some(*identity) == removed);
        for &identity in members {
            self.peers.entry(identity).or_default().is_member = true;
        }
        if let Some(peer) = removed.map(|identity| self.peers.entry(identity).or_default()) {
            (peer.is_member, peer.due) = (false, Some(now));
        }
    }

    pub fn contains(&self, identity: Hash) -> bool {
        self.peers.contains_key(&identity)
    }

    /// The peers for which [`Schedule::on_listed`] could be news.
    pub fn unreached(&self) -> Vec<Hash> {
        self.peers.iter().filter(|(_, peer)| peer.failures > 0 || peer.is_busy).map(|(identity, _)| *identity).collect()
    }

    pub fn call_all(&mut self, now: Instant) {
        self.peers.values_mut().for_each(|peer| peer.want(now));
    }

    /// Others may lack something of ours, or we of theirs.
    pub fn on_activity(&mut self, now: Instant) {
        self.round = self.round.min(now + PROMPT_ROUND);
    }

    /// A message of `sender` came before its turn.
    pub fn on_hole(&mut self, sender: Hash, now: Instant) {
        self.peers.entry(sender).and_modify(|peer| peer.want(peer.called.map_or(now, |called| called + HOLE_PAUSE)));
        self.on_activity(now);
    }

    /// The directory lists a peer that we have not reached, in a record of this date.
    pub fn on_listed(&mut self, identity: Hash, issued: u64, now: Instant) {
        if let Some(peer) = self.peers.get_mut(&identity)
            && peer.listed.replace(issued) != Some(issued)
        {
            (peer.failures, peer.due) = (0, Some(now));
        }
    }

    /// A peer has called us from `node`.
    pub fn on_called(&mut self, identity: Hash, node: NodeId) {
        self.peers.entry(identity).and_modify(|peer| (peer.node, peer.failures) = (Some(node), 0));
    }

    /// A call that [`Schedule::poll`] gave has ended.
    pub fn on_done(&mut self, identity: Hash, has_succeeded: bool, now: Instant) {
        let Some(peer) = self.peers.get_mut(&identity) else { return };
        (peer.is_busy, peer.failures) = (false, if has_succeeded { 0 } else { peer.failures.saturating_add(1) });
        if (1..=RETRIES).contains(&peer.failures) {
            peer.want(now + FIRST_RETRY * (1 << (peer.failures - 1)));
        }
    }

    /// The peers to call now, each with the node that it last called from.
    pub fn poll(&mut self, now: Instant) -> Vec<(Hash, Option<NodeId>)> {
        if self.round <= now {
            self.round = now + QUIET_ROUND;
            let mut idle = Vec::from_iter(self.peers.values_mut().filter(|peer| peer.is_member && !peer.is_busy));
            idle.sort_by_key(|peer| peer.called);
            // Those that are away get one call of their own, so that they never take up the whole round.
            let (present, away): (Vec<_>, Vec<_>) = idle.into_iter().partition(|peer| peer.failures == 0);
            present.into_iter().take(FANOUT).chain(away.into_iter().take(1)).for_each(|peer| peer.want(now));
        }
        let due = self.peers.iter_mut().filter(|(_, peer)| !peer.is_busy && peer.due.is_some_and(|due| due <= now));
        due.map(|(&identity, peer)| {
            (peer.due, peer.called, peer.is_busy) = (None, Some(now), true);
            (identity, peer.node)
        })
        .collect()
    }

    /// When to poll next.
    pub fn deadline(&self) -> Instant {
        self.peers.values().filter(|peer| !peer.is_busy).filter_map(|peer| peer.due).fold(self.round, Instant::min)
    }

    /// Whether no call is due or under way, but to peers that have failed, or have not answered since `stale`.
    pub fn is_settled(&self, stale: Option<Instant>) -> bool {
        let is_awaited = |peer: &Peer| if peer.is_busy { peer.called > stale } else { peer.due.is_some() };
        !self.peers.values().any(|peer| peer.failures == 0 && is_awaited(peer))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_that_is_away_is_retried_then_left_to_the_rounds_and_called_at_once_when_it_is_listed_anew() {
        let (start, peer) = (Instant::now(), Hash([1; 32]));
        let mut schedule = Schedule::new(start);
        schedule.set_members(&[peer], None, start);
        schedule.call_all(start);
        assert!(!schedule.is_settled(None));
        let (mut now, mut calls) = (start, Vec::new());
        while now < start + 3 * QUIET_ROUND {
            now = schedule.deadline();
            assert_eq!(schedule.poll(now), [(peer, None)]);
            schedule.on_done(peer, false, now);
            calls.push((now - start).as_millis());
        }
        assert_eq!(calls, [0, 500, 1500, 3500, 7500, 15_500, 30_000, 60_000, 90_000]);
        assert!(schedule.is_settled(None));
        schedule.on_listed(peer, 7, now);
        assert_eq!(schedule.poll(now).len(), 1);
    }
}
