//! The heap that topics take when every node of a small network follows them all.

use std::time::{Duration, Instant};

use animesh::topics::Subscription;
use anyhow::{Context, Result, bail, ensure};
use malloc_info::info::{SystemType, TotalType};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::network::{DIALS, Network};
use crate::member::{Member, Side};
use crate::workload;

/// So many that each node is connected to every other, whatever the seed.
const NODES: usize = DIALS + 1;
/// The size of the message that each topic carries.
const SIZE: usize = 256;
/// How long a subscription or a message may take to reach a peer.
const TIMEOUT: Duration = Duration::from_secs(30);
/// From then until the heap is read: two of gossipsub's heartbeats, in which it grafts.
const REST: Duration = Duration::from_secs(2);
/// The heap is steady once it has changed by less than so many bytes in this time.
const STEADY: (f64, Duration) = (100_000.0, Duration::from_secs(5));

#[derive(Debug, Serialize, Deserialize)]
pub struct IdleTopics {
    pub side: Side,
    pub topics: usize,
}

impl IdleTopics {
    /// A node's bytes for each topic: before any has had a message, and after each has had one.
    pub async fn perform(self) -> Result<[f64; 2]> {
        let names = Vec::from_iter((0..self.topics).map(|n| format!("topic-{n:04}")));
        let network = Network::start(self.side, NODES, 0).await?;
        let before = steady_heap().await?;
        let per_topic = |heap: f64| (heap - before) / (NODES * self.topics) as f64;

        let mut subscriptions = Vec::new();
        for member in &network.members {
            subscriptions.push(follow(member, &names)?);
        }
        for member in &network.members {
            // Every node also follows the topic that it started with.
            wait_for_followers(member, DIALS * (self.topics + 1)).await?;
        }
        sleep(REST).await;
        let unused = per_topic(heap()?);

        carry_one_each(&network, &names, &mut subscriptions).await?;
        sleep(REST).await;
        Ok([unused, per_topic(heap()?)])
    }
}

/// The bytes that this process has from `malloc`, by glibc's own count. A counting allocator would slow every other run.
fn heap() -> Result<f64> {
    let info = malloc_info::malloc_info()?;
    let arenas =
        info.system.iter().filter(|system| system.r#type == SystemType::Current).map(|system| system.size as f64);
    let corrections = info.total.iter().map(|total| match total.r#type {
        TotalType::Mmap => total.size as f64,
        TotalType::Fast | TotalType::Rest => -(total.size as f64),
        TotalType::Other => 0.0,
    });
    Ok(arenas.chain(corrections).sum())
}

/// The heap once what the start needed has been freed, such as the sockets of dial-backs.
async fn steady_heap() -> Result<f64> {
    let (started, mut before) = (Instant::now(), heap()?);
    loop {
        sleep(STEADY.1).await;
        let now = heap()?;
        if (now - before).abs() < STEADY.0 {
            return Ok(now);
        }
        ensure!(started.elapsed() < TIMEOUT, "the heap of an idle network does not settle");
        before = now;
    }
}

/// Returns what must be kept to stay subscribed, which for gossipsub is nothing.
fn follow(member: &Member, names: &[String]) -> Result<Vec<Subscription>> {
    let mut subscriptions = Vec::new();
    for name in names {
        match member {
            Member::Endpoint(node, _) => subscriptions.push(node.topics().subscribe(name.as_str())?),
            Member::SignedGossipsub(node) => node.subscribe(name)?,
            _ => bail!("this side has only one topic"),
        }
    }
    subscriptions.shrink_to_fit();
    Ok(subscriptions)
}

/// Waits until a node knows of `expected` subscriptions among its peers.
async fn wait_for_followers(member: &Member, expected: usize) -> Result<()> {
    let started = Instant::now();
    loop {
        let known: usize = match member {
            Member::Endpoint(node, _) => node.topics().list().iter().map(|topic| topic.peers).sum(),
            Member::SignedGossipsub(node) => node.peers().await?.iter().sum(),
            _ => bail!("this side has only one topic"),
        };
        if known == expected {
            return Ok(());
        }
        ensure!(started.elapsed() < TIMEOUT, "a node knows of {known} of its peers' {expected} subscriptions");
        sleep(Duration::from_millis(50)).await;
    }
}

/// Has the nodes take turns to publish one message on each topic, and waits until it has been read everywhere.
async fn carry_one_each(network: &Network, names: &[String], subscriptions: &mut [Vec<Subscription>]) -> Result<()> {
    let mut random = StdRng::seed_from_u64(0);
    for (n, name) in names.iter().enumerate() {
        let message = workload::message(&mut random, SIZE);
        match &*network.members[n % NODES] {
            Member::Endpoint(node, _) => {
                node.topics().publish(name.as_str(), message).await?;
                for of_node in &mut *subscriptions {
                    let next = timeout(TIMEOUT, of_node[n].recv()).await;
                    next.ok().flatten().with_context(|| format!("the message of {name} did not arrive"))??;
                }
            }
            Member::SignedGossipsub(node) => {
                network.tally.published(workload::message_id(&message), n % NODES, NODES);
                node.publish(name, message)?;
                // The tally is polled, so waiting for each would take seconds.
                if (n + 1) % NODES == 0 || n + 1 == names.len() {
                    ensure!(network.tally.reaches((n + 1) * DIALS).await, "a message did not arrive");
                }
            }
            _ => bail!("this side has only one topic"),
        }
    }
    network.tally.take();
    Ok(())
}
