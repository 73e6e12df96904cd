//! A network in one process, and what a load costs it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use bench_common::{cpu_time, loopback_bytes, memory, peak_memory, quantile};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::member::{Member, Side};
use crate::tally::Tally;

pub const DIALS: usize = 8;
/// Hundreds of handshakes at once, on the same cores, would leave every side with false round trips.
const DIALS_AT_ONCE: usize = 3;
/// From the last connection to the first object. Every side has had a heartbeat by then.
pub const SETTLING: Duration = Duration::from_millis(1000);

/// What one load cost the whole process.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Phase {
    pub expected: usize,
    pub delivered: usize,
    pub object_bytes: f64,
    pub wire_bytes: u64,
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    /// The most memory in use, over what the process held before it had nodes.
    pub peak_memory: u64,
}

/// The meters at one moment.
#[derive(Clone, Copy)]
pub struct Reading {
    pub at: Instant,
    pub cpu: Duration,
    bytes: u64,
}

impl Reading {
    pub fn now() -> Self {
        Self { at: Instant::now(), cpu: cpu_time(), bytes: loopback_bytes() }
    }
}

/// Pairs of dialer and listener. Two nodes that pick each other share one connection.
fn graph(nodes: usize, seed: u64) -> BTreeSet<(usize, usize)> {
    let (mut random, mut links) = (StdRng::seed_from_u64(seed), BTreeSet::new());
    for from in 0..nodes {
        for to in (0..nodes).filter(|&to| to != from).sample(&mut random, DIALS) {
            if !links.contains(&(to, from)) {
                links.insert((from, to));
            }
        }
    }
    links
}

pub struct Network {
    pub members: Vec<Arc<Member>>,
    pub tally: Arc<Tally>,
    memory_before: u64,
}

impl Network {
    /// Returns once all are connected. `seed` picks the graph.
    pub async fn start(side: Side, nodes: usize, seed: u64) -> Result<Self> {
        let (memory_before, tally, mut members) = (memory(), Arc::new(Tally::default()), Vec::new());
        for node in 0..nodes {
            let tally = tally.clone();
            members.push(Arc::new(Member::start(side, Arc::new(move |id| tally.delivered(id, node))).await?));
        }
        // iroh builds its own graph from one contact. Given eight, it drops neighbours until some nodes are cut off.
        let (links, at_once): (Vec<_>, _) = match side {
            Side::Iroh | Side::BareIroh => ((1..nodes).map(|node| (node, node / 2)).collect(), 1),
            _ => (graph(nodes, seed).into_iter().collect(), DIALS_AT_ONCE),
        };
        let mut peers = vec![0; nodes];
        for links in links.chunks(at_once) {
            for &(from, to) in links {
                members[from].dial(&members[to].address()).await?;
                [from, to].into_iter().for_each(|end| peers[end] += 1);
            }
            for end in links.iter().flat_map(|&(from, to)| [from, to]) {
                members[end].wait_for_peers(peers[end]).await?;
            }
        }
        Ok(Self { members, tally, memory_before })
    }

    /// Sums up a load of `count` objects of `object_bytes` on average, and clears the tally for the next.
    pub fn phase(&self, count: usize, object_bytes: f64, start: Reading, end: Reading) -> Result<Phase> {
        let latencies = self.tally.take();
        ensure!(!latencies.is_empty(), "nothing was delivered");
        Ok(Phase {
            expected: count * (self.members.len() - 1),
            delivered: latencies.len(),
            object_bytes,
            wire_bytes: end.bytes - start.bytes,
            seconds: (end.at - start.at).as_secs_f64(),
            cpu_seconds: (end.cpu - start.cpu).as_secs_f64(),
            p50_ms: quantile(&latencies, 0.5),
            p99_ms: quantile(&latencies, 0.99),
            peak_memory: peak_memory().saturating_sub(self.memory_before),
        })
    }
}
