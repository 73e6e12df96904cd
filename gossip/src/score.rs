//! Peer scores and bans. A score belongs to the node's id, so that reconnecting does not shed it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use animesh_wire::{Bye, ByeCode, ConnectionId, NodeId, Topic};
use foldhash::fast::FixedState;

use crate::Map;
use crate::limits::{BAN, BAN_TIME, DELIVERY_GRACE, GREYLIST, MAX_RETAINED_SCORES, QUARANTINE};
use crate::tuning::{HALF_LIFE, MAX_REWARD, REWARD};

/// Scores decay in steps of at least this, which spares most messages the exponential.
const DECAY_STEP: Duration = Duration::from_secs(1);
/// The score of a node that disconnects is retained if it is no more than this.
const RETAINED: f64 = -1.0;

/// What follows from a peer's score.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// Above −50.
    #[default]
    Good,
    /// Out of the mesh, and asked for an object only when no better peer announces it.
    Greylisted,
    /// From −200: its announcements are ignored, its credits are throttled, and it is sent only latest values.
    Quarantined,
    /// From −500: refused for an hour.
    Banned,
}

/// A connection to close, whose node is to be refused for a while.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ban {
    /// The connection, which the scores have already forgotten.
    pub connection: ConnectionId,
    /// How long to refuse its node.
    pub duration: Duration,
    /// What to tell it.
    pub bye: Bye,
}

/// The points that a fault costs, and the reason that a ban gives.
pub(crate) struct Penalty(pub f64, pub &'static str);

struct Score {
    /// What was earned on each topic, in the order of the topics, and on none.
    parts: Vec<(Option<Topic>, f64)>,
    as_of: Instant,
    connections: u32,
}

impl Score {
    /// The factor by which it has decayed.
    fn decay(&self, now: Instant) -> Option<f64> {
        let age = now.saturating_duration_since(self.as_of);
        (age >= DECAY_STEP).then(|| (-age.div_duration_f64(HALF_LIFE)).exp2())
    }

    fn total(&self, now: Instant) -> f64 {
        let decay = self.decay(now).unwrap_or(1.0);
        self.parts.iter().fold(0.0, |sum, (_, part)| sum + part * decay)
    }

    fn advance(&mut self, now: Instant) {
        if let Some(decay) = self.decay(now) {
            self.parts.iter_mut().for_each(|(_, part)| *part *= decay);
            self.as_of = now;
        }
    }

    fn add(&mut self, topic: Option<Topic>, points: f64, now: Instant) {
        self.advance(now);
        // Named topics share one part, or a peer could earn the most on each of thousands.
        let topic = topic.map(|topic| topic.min(Topic::FIRST_NAMED));
        match self.parts.binary_search_by_key(&topic, |(topic, _)| *topic) {
            Ok(at) => self.parts[at].1 = MAX_REWARD.min(self.parts[at].1 + points),
            Err(at) => self.parts.insert(at, (topic, points)),
        }
    }
}

/// One endpoint's peer scores, to which gossip and every other protocol report.
///
/// Tell it of each connection's start and end. After a penalty, carry out the bans of [`Self::poll_ban`]; and if the
/// peer's standing is no longer good, call [`Gossip::handle_penalty`](crate::Gossip::handle_penalty).
pub struct Scores {
    nodes: Map<NodeId, Score>,
    /// How many of them are not connected.
    retained: usize,
    /// Each connection's node, and the end of its [`DELIVERY_GRACE`].
    connections: Map<ConnectionId, (NodeId, Instant)>,
    bans: VecDeque<Ban>,
}

impl Scores {
    /// No scores. Peers must not know the `seed`: it keys the tables.
    pub fn new(seed: u64) -> Self {
        let hasher = FixedState::with_seed(seed);
        let (nodes, connections) = (Map::with_hasher(hasher.clone()), Map::with_hasher(hasher));
        Self { nodes, retained: 0, connections, bans: VecDeque::new() }
    }

    /// A connection is ready.
    pub fn handle_connected(&mut self, connection: ConnectionId, node: NodeId, now: Instant) {
        self.connections.insert(connection, (node, now));
        self.acquire(node, now).advance(now);
    }

    /// A connection has ended.
    pub fn handle_disconnected(&mut self, connection: ConnectionId, now: Instant) {
        if let Some((node, _)) = self.connections.remove(&connection) {
            self.release(node, now);
        }
    }

    /// A peer has sent what it was asked for. Its other answers may be waiting behind that, so it gets a grace period.
    pub fn handle_delivery(&mut self, connection: ConnectionId, now: Instant) {
        if let Some((_, grace)) = self.connections.get_mut(&connection) {
            *grace = now + DELIVERY_GRACE;
        }
    }

    /// Whether a peer was delivering at `time` or has since, so that a timeout or a refusal then costs nothing.
    pub(crate) fn is_in_grace(&self, connection: ConnectionId, time: Instant) -> bool {
        self.connections.get(&connection).is_some_and(|&(_, grace)| time < grace)
    }

    /// Takes `points` from a peer's score, and returns its standing.
    pub fn penalize(&mut self, connection: ConnectionId, points: f64, reason: &str, now: Instant) -> Standing {
        self.penalize_on(None, connection, points.abs(), reason, now)
    }

    /// The same for a request that was not answered in time, which costs nothing while the peer delivers other things.
    pub fn penalize_timeout(&mut self, connection: ConnectionId, points: f64, reason: &str, now: Instant) -> Standing {
        if self.is_in_grace(connection, now) {
            self.standing(connection, now)
        } else {
            self.penalize(connection, points, reason, now)
        }
    }

    pub(crate) fn penalize_on(
        &mut self,
        topic: Option<Topic>,
        connection: ConnectionId,
        points: f64,
        reason: &str,
        now: Instant,
    ) -> Standing {
        let Some(node) = self.node(connection) else { return Standing::Banned };
        self.penalize_node(topic, node, points, now);
        let standing = self.standing(connection, now);
        if standing == Standing::Banned {
            let bye = Bye::new(ByeCode::GENERIC, format!("this node is banned for an hour: {reason}"));
            self.bans.push_back(Ban { connection, duration: BAN_TIME, bye });
            self.handle_disconnected(connection, now);
        }
        standing
    }

    /// Takes points from a node, which may have disconnected while its object was being validated.
    pub(crate) fn penalize_node(&mut self, topic: Option<Topic>, node: NodeId, points: f64, now: Instant) {
        self.acquire(node, now).add(topic, -points, now);
        self.release(node, now);
    }

    pub(crate) fn reward(&mut self, node: NodeId, topic: Topic, now: Instant) {
        if let Some(score) = self.nodes.get_mut(&node) {
            score.add(Some(topic), REWARD, now);
        }
    }

    /// The next ban to carry out.
    pub fn poll_ban(&mut self) -> Option<Ban> {
        self.bans.pop_front()
    }

    /// A connected peer's score.
    pub fn score(&self, connection: ConnectionId, now: Instant) -> Option<f64> {
        self.node(connection).map(|node| self.of_node(node, now))
    }

    /// What follows from a peer's score. A connection that has ended counts as banned.
    pub fn standing(&self, connection: ConnectionId, now: Instant) -> Standing {
        match self.score(connection, now) {
            None | Some(..=BAN) => Standing::Banned,
            Some(..=QUARANTINE) => Standing::Quarantined,
            Some(..=GREYLIST) => Standing::Greylisted,
            Some(_) => Standing::Good,
        }
    }

    pub(crate) fn node(&self, connection: ConnectionId) -> Option<NodeId> {
        self.connections.get(&connection).map(|&(node, _)| node)
    }

    pub(crate) fn of_node(&self, node: NodeId, now: Instant) -> f64 {
        self.nodes.get(&node).map_or(0.0, |score| score.total(now))
    }

    fn acquire(&mut self, node: NodeId, now: Instant) -> &mut Score {
        let score = self.nodes.entry(node).or_insert_with(|| {
            self.retained += 1;
            Score { parts: Vec::new(), as_of: now, connections: 0 }
        });
        self.retained -= usize::from(score.connections == 0);
        score.connections += 1;
        score
    }

    fn release(&mut self, node: NodeId, now: Instant) {
        let Some(score) = self.nodes.get_mut(&node) else { return };
        score.connections -= 1;
        if score.connections > 0 {
            return;
        }
        if score.total(score.as_of) > RETAINED {
            self.nodes.remove(&node);
            return;
        }
        self.retained += 1;
        if self.retained > MAX_RETAINED_SCORES {
            // The mildest quarter goes at once, so that the sort is rare.
            let gone = self.nodes.iter().filter(|(_, score)| score.connections == 0);
            let mut gone: Vec<_> = gone.map(|(node, score)| (score.total(now), *node)).collect();
            gone.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
            for (_, node) in &gone[..gone.len() / 4] {
                self.nodes.remove(node);
                self.retained -= 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: ConnectionId = ConnectionId(1);

    fn node(n: usize) -> NodeId {
        NodeId(std::array::from_fn(|i| n.to_le_bytes()[i % 4]))
    }

    #[test]
    fn a_score_halves_in_ten_minutes() {
        let (mut scores, now) = (Scores::new(0), Instant::now());
        scores.handle_connected(PEER, node(0), now);
        assert_eq!(scores.penalize_on(Some(Topic(1)), PEER, 200.0, "a test", now), Standing::Quarantined);
        assert_eq!(scores.score(PEER, now + Duration::from_secs(600)), Some(-100.0));
    }

    #[test]
    fn many_mild_offenders_do_not_push_out_a_bad_one() {
        let (mut scores, now) = (Scores::new(0), Instant::now());
        scores.penalize_node(None, node(0), 300.0, now);
        for n in 1..3 * MAX_RETAINED_SCORES {
            scores.penalize_node(None, node(n), 20.0, now);
            assert!(scores.nodes.len() <= MAX_RETAINED_SCORES);
        }
        scores.handle_connected(PEER, node(0), now);
        assert_eq!(scores.standing(PEER, now), Standing::Quarantined);
    }

    #[test]
    fn a_peer_is_banned_once_with_no_gossip_involved() {
        let (mut scores, now) = (Scores::new(0), Instant::now());
        scores.handle_connected(PEER, node(0), now);
        for _ in 0..2 {
            assert_eq!(scores.penalize(PEER, 500.0, "a test", now), Standing::Banned);
        }
        assert_eq!(scores.poll_ban().map(|ban| (ban.connection, ban.duration)), Some((PEER, BAN_TIME)));
        assert_eq!(scores.poll_ban(), None);
    }
}
