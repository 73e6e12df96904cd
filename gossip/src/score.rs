//! What each node has earned. A score belongs to the node's id, so that reconnecting does not shed it.

use std::time::{Duration, Instant};

use animesh_wire::{NodeId, Topic};
use foldhash::fast::FixedState;

use crate::limits::{BAN, GREYLIST, MAX_GRUDGES, QUARANTINE};
use crate::link::ByTopic;
use crate::tuning::{HALF_LIFE, MAX_REWARD, REWARD};
use crate::{Map, Standing};

/// Scores decay in steps of at least this, which spares most messages the exponential.
const DECAY_STEP: Duration = Duration::from_secs(1);
/// A peer that leaves with more than this is forgotten.
const FORGIVEN: f64 = -1.0;

impl Standing {
    pub(crate) fn of(score: f64) -> Self {
        match score {
            ..=BAN => Self::Banned,
            ..=QUARANTINE => Self::Quarantined,
            ..=GREYLIST => Self::Greylisted,
            _ => Self::Good,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Score {
    pub topics: ByTopic<f64>,
    /// What belongs to no topic.
    conduct: f64,
    as_of: Instant,
    connections: u32,
}

impl Score {
    pub fn total(&self) -> f64 {
        self.topics.0.iter().sum::<f64>() + self.conduct
    }

    fn decay(&mut self, now: Instant) {
        let age = now.saturating_duration_since(self.as_of);
        if age >= DECAY_STEP {
            let left = (-age.div_duration_f64(HALF_LIFE)).exp2();
            self.topics.0.iter_mut().chain([&mut self.conduct]).for_each(|part| *part *= left);
            self.as_of = now;
        }
    }
}

pub(crate) struct Scores {
    nodes: Map<NodeId, Score>,
    /// How many of them are not connected.
    grudges: usize,
}

impl Scores {
    pub fn new(hasher: FixedState) -> Self {
        Self { nodes: Map::with_hasher(hasher), grudges: 0 }
    }

    pub fn connect(&mut self, node: NodeId, now: Instant) -> Standing {
        let score = self.nodes.entry(node).or_insert_with(|| {
            self.grudges += 1;
            Score { topics: ByTopic::default(), conduct: 0.0, as_of: now, connections: 0 }
        });
        self.grudges -= usize::from(score.connections == 0);
        score.connections += 1;
        score.decay(now);
        Standing::of(score.total())
    }

    pub fn disconnect(&mut self, node: NodeId, now: Instant) {
        let Some(score) = self.nodes.get_mut(&node) else { return };
        score.connections -= 1;
        if score.connections > 0 {
            return;
        }
        if score.total() > FORGIVEN {
            self.nodes.remove(&node);
            return;
        }
        self.grudges += 1;
        if self.grudges > MAX_GRUDGES {
            self.forgive_the_mildest(now);
        }
    }

    /// Forgets a quarter at once, so that the sort is rare.
    fn forgive_the_mildest(&mut self, now: Instant) {
        self.nodes.values_mut().for_each(|score| score.decay(now));
        let gone = self.nodes.iter().filter(|(_, score)| score.connections == 0);
        let mut gone: Vec<_> = gone.map(|(node, score)| (score.total(), *node)).collect();
        gone.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        for (_, node) in &gone[..gone.len() / 4] {
            self.nodes.remove(node);
            self.grudges -= 1;
        }
    }

    pub fn get(&self, node: NodeId, now: Instant) -> Option<Score> {
        let mut score = self.nodes.get(&node)?.clone();
        score.decay(now);
        Some(score)
    }

    pub fn total(&self, node: NodeId, now: Instant) -> f64 {
        self.get(node, now).map_or(0.0, |score| score.total())
    }

    pub fn reward(&mut self, node: NodeId, topic: Topic, now: Instant) {
        if let Some(score) = self.nodes.get_mut(&node) {
            score.decay(now);
            score.topics[topic] = MAX_REWARD.min(score.topics[topic] + REWARD);
        }
    }

    /// Takes points from a node, which may have left while its object was being checked.
    pub fn punish(&mut self, node: NodeId, topic: Option<Topic>, points: f64, now: Instant) -> Standing {
        self.connect(node, now);
        let standing = self.nodes.get_mut(&node).map_or(Standing::Good, |score| {
            *topic.map_or(&mut score.conduct, |topic| &mut score.topics[topic]) -= points;
            Standing::of(score.total())
        });
        self.disconnect(node, now);
        standing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(n: usize) -> NodeId {
        NodeId(std::array::from_fn(|i| n.to_le_bytes()[i % 4]))
    }

    #[test]
    fn a_score_halves_in_ten_minutes() {
        let (mut scores, now) = (Scores::new(FixedState::default()), Instant::now());
        assert_eq!(scores.punish(node(0), Some(Topic::TXS), 200.0, now), Standing::Quarantined);
        assert_eq!(scores.total(node(0), now + Duration::from_secs(600)), -100.0);
    }

    #[test]
    fn many_mild_offenders_do_not_push_out_a_bad_one() {
        let (mut scores, now) = (Scores::new(FixedState::default()), Instant::now());
        scores.punish(node(0), None, 300.0, now);
        for n in 1..3 * MAX_GRUDGES {
            scores.punish(node(n), None, 20.0, now);
            assert!(scores.nodes.len() <= MAX_GRUDGES);
        }
        assert_eq!(scores.connect(node(0), now), Standing::Quarantined);
    }
}
