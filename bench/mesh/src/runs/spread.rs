//! A network in one process, through which objects spread.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use animesh_wire::Object;
use anyhow::Result;
use bench_common::{cpu_time, loopback_bytes, memory, peak_memory, quantile, reset_peak_memory};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::RemotePeers;
use crate::member::{Member, Side};
use crate::tally::Tally;
use crate::workload::{self, Objects, SENDERS};

const DIALS: usize = 8;
/// Hundreds of handshakes at once, on the same cores, would leave every side with false round trips.
const DIALS_AT_ONCE: usize = 3;
/// From the last connection to the first object. Every side has had a heartbeat by then.
const SETTLING: Duration = Duration::from_millis(1000);

/// One network, put under each of `loads` in turn.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spread {
    pub side: Side,
    pub nodes: usize,
    pub objects: Objects,
    pub loads: Vec<Load>,
    /// Picks the graph.
    pub seed: u64,
    /// Whether the first node has one more peer, in a process that is stopped before anything is published.
    pub stalled_peer: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Load {
    pub count: usize,
    /// Objects a second. Without it, they are published as fast as they are delivered.
    pub rate: Option<f64>,
}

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

impl Spread {
    pub async fn perform(self) -> Result<Vec<Phase>> {
        let objects = workload::make(self.objects, self.loads.iter().map(|load| load.count).sum())?;
        reset_peak_memory();
        let network = Network::start(&self).await?;
        let stalled =
            if self.stalled_peer { Some(RemotePeers::join(self.side, &network.members[0], 1, 0)?) } else { None };
        sleep(SETTLING).await;

        let (warm_up, mut rest) = objects.split_at(SENDERS);
        network.carry(warm_up, None).await?;
        stalled.as_ref().map(|peer| peer.freeze()).transpose()?;
        let mut phases = Vec::new();
        for load in &self.loads {
            let objects;
            (objects, rest) = rest.split_at(load.count);
            phases.push(network.carry(objects, load.rate).await?);
        }
        Ok(phases)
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

struct Network {
    members: Vec<Arc<Member>>,
    tally: Arc<Tally>,
    window: usize,
    memory_before: u64,
}

impl Network {
    async fn start(run: &Spread) -> Result<Self> {
        let (memory_before, tally, mut members) = (memory(), Arc::new(Tally::default()), Vec::new());
        for node in 0..run.nodes {
            let tally = tally.clone();
            members.push(Arc::new(Member::start(run.side, Arc::new(move |id| tally.delivered(id, node))).await?));
        }
        // iroh builds its own graph from one contact. Given eight, it drops neighbours until some nodes are cut off.
        let (links, at_once): (Vec<_>, _) = match run.side {
            Side::Iroh => ((1..run.nodes).map(|node| (node, node / 2)).collect(), 1),
            _ => (graph(run.nodes, run.seed).into_iter().collect(), DIALS_AT_ONCE),
        };
        let mut peers = vec![0; run.nodes];
        for links in links.chunks(at_once) {
            for &(from, to) in links {
                members[from].dial(&members[to].address()).await?;
                [from, to].into_iter().for_each(|end| peers[end] += 1);
            }
            for end in links.iter().flat_map(|&(from, to)| [from, to]) {
                members[end].wait_for_peers(peers[end]).await?;
            }
        }
        // A thin mesh leaves gaps that wait for the next heartbeat, and would sit idle behind the usual window.
        let window = run.objects.window() * if matches!(run.side, Side::Gossipsub(Some(_))) { 3 } else { 1 };
        Ok(Self { members, tally, window, memory_before })
    }

    /// Publishes `objects` from each node in turn, and waits until they have arrived or no more do.
    async fn carry(&self, objects: &[Object], rate: Option<f64>) -> Result<Phase> {
        let nodes = self.members.len();
        let expected = objects.len() * (nodes - 1);
        let (started, cpu_before, bytes_before) = (Instant::now(), cpu_time(), loopback_bytes());
        let (mut publishers, mut flowing) = (JoinSet::new(), true);
        for (n, object) in objects.iter().cloned().enumerate() {
            match rate {
                Some(rate) => sleep_until(started + Duration::from_secs_f64(n as f64 / rate)).await,
                None => flowing = self.tally.reaches((n * (nodes - 1)).saturating_sub(self.window)).await,
            }
            if !flowing {
                break;
            }
            let member = self.members[n % nodes].clone();
            self.tally.published(object.id(), n % nodes, nodes);
            publishers.spawn(async move { member.publish(object).await });
        }
        publishers.join_all().await.into_iter().collect::<Result<()>>()?;
        if flowing {
            self.tally.reaches(expected).await;
        }
        let (seconds, cpu, bytes) = (started.elapsed().as_secs_f64(), cpu_time(), loopback_bytes());
        let latencies = self.tally.take();
        anyhow::ensure!(!latencies.is_empty(), "nothing was delivered");
        Ok(Phase {
            expected,
            delivered: latencies.len(),
            object_bytes: objects.iter().map(Object::size).sum::<usize>() as f64 / objects.len() as f64,
            wire_bytes: bytes - bytes_before,
            seconds,
            cpu_seconds: (cpu - cpu_before).as_secs_f64(),
            p50_ms: quantile(&latencies, 0.5),
            p99_ms: quantile(&latencies, 0.99),
            peak_memory: peak_memory().saturating_sub(self.memory_before),
        })
    }
}
