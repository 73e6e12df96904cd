//! Messages of random bytes on one topic, which every node follows.

use std::time::Duration;

use anyhow::Result;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};

use super::network::{Network, Phase, Reading, SETTLING};
use crate::member::{Member, Side};
use crate::workload;

/// The size of the message that each node publishes before the meters start.
const WARM_UP_SIZE: usize = 256;
/// Deliveries that may be outstanding when the next burst leaves, however slow the side.
const WINDOW: usize = 4000;
/// The same for larger messages, in bytes.
const WINDOW_BYTES: usize = 8 << 20;
/// A fast side may have as many outstanding as it delivers in this time. With fewer, iroh-gossip leaves a core idle while
/// it waits 80 ms to ask for what it missed.
const WINDOW_TIME: Duration = Duration::from_millis(250);
/// Bytes of deliveries after which a run ends early, since every side keeps its messages for longer than a run lasts.
const MOST_BYTES: usize = 2 << 30;
/// Messages in a steady run, however low its rate.
const FEWEST_STEADY: usize = 4;
/// The network is at rest once it has used less than a quarter of a core for this long.
const REST: Duration = Duration::from_millis(20);
/// How long it may take to come to rest.
const REST_TIMEOUT: Duration = Duration::from_secs(10);

/// One network under one load.
#[derive(Debug, Serialize, Deserialize)]
pub struct Messages {
    pub side: Side,
    pub nodes: usize,
    pub size: usize,
    pub pace: Pace,
    /// For how long messages are published.
    pub seconds: f64,
    /// Picks the graph.
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Pace {
    /// Bursts of this many, as fast as they are delivered.
    Saturated(usize),
    /// Lone messages, this many a second.
    Steady(f64),
}

impl Messages {
    pub async fn perform(self) -> Result<Phase> {
        let network = Network::start(self.side, self.nodes, self.seed).await?;
        let peers_before = our_peers(&network);
        sleep(SETTLING).await;
        let mut publishers = Publishers::new(&network);
        while publishers.count < self.nodes && publishers.wait_for(0).await {
            publishers.publish(1, WARM_UP_SIZE);
        }
        if !publishers.finish().await? {
            eprintln!("{} lost a message while warming up", self.side);
        }
        let start = at_rest().await;
        network.tally.take();

        let least_window = WINDOW.min(WINDOW_BYTES / self.size);
        while publishers.count * (self.nodes - 1) * self.size < MOST_BYTES {
            match self.pace {
                Pace::Saturated(burst) => {
                    let share = WINDOW_TIME.div_duration_f64(start.at.elapsed().max(WINDOW_TIME));
                    let window = least_window.max((network.tally.count() as f64 * share) as usize);
                    let is_flowing = publishers.wait_for(window).await;
                    if !is_flowing || publishers.count > 0 && start.at.elapsed().as_secs_f64() >= self.seconds {
                        break;
                    }
                    publishers.publish(burst, self.size);
                }
                Pace::Steady(rate) => {
                    let due = publishers.count as f64 / rate;
                    if publishers.count >= FEWEST_STEADY && due >= self.seconds {
                        break;
                    }
                    sleep_until(start.at + Duration::from_secs_f64(due)).await;
                    publishers.publish(1, self.size);
                }
            }
        }
        let count = publishers.count;
        publishers.finish().await?;
        let end = at_rest().await;
        let peers = our_peers(&network);
        if peers != peers_before {
            eprintln!("{} left its graph: its nodes had {peers_before} peers in all, and now {peers}", self.side);
        }
        network.phase(count, self.size as f64, start, end)
    }
}

/// Our subscribers can dial each other, which would give them a better graph than gossipsub's.
fn our_peers(network: &Network) -> usize {
    network
        .members
        .iter()
        .map(|member| if let Member::Endpoint(node, _) = &**member { node.peers().len() } else { 0 })
        .sum()
}

/// The meters once the copies and control messages that trail the last delivery have been dealt with.
async fn at_rest() -> Reading {
    let first = Reading::now();
    let mut before = first;
    loop {
        sleep(REST).await;
        let now = Reading::now();
        if now.cpu - before.cpu < REST / 4 || now.at - first.at > REST_TIMEOUT {
            return before;
        }
        before = now;
    }
}

/// The nodes, taking turns to publish.
struct Publishers<'a> {
    network: &'a Network,
    random: StdRng,
    turn: usize,
    /// Messages since the last [`finish`](Self::finish).
    count: usize,
    calls: JoinSet<Result<()>>,
}

impl<'a> Publishers<'a> {
    fn new(network: &'a Network) -> Self {
        Self { network, random: StdRng::seed_from_u64(0), turn: 0, count: 0, calls: JoinSet::new() }
    }

    /// Has the next node publish `burst` messages, one call straight after another.
    fn publish(&mut self, burst: usize, size: usize) {
        let Network { members, tally, .. } = self.network;
        let messages = Vec::from_iter((0..burst).map(|_| workload::message(&mut self.random, size)));
        for message in &messages {
            tally.published(workload::message_id(message), self.turn, members.len());
        }
        let member = members[self.turn].clone();
        self.calls.spawn(async move {
            for message in messages {
                member.send(message).await?;
            }
            Ok(())
        });
        self.turn = (self.turn + 1) % members.len();
        self.count += burst;
    }

    /// Waits until at most `outstanding` deliveries are, and says whether it came to that.
    async fn wait_for(&self, outstanding: usize) -> bool {
        let expected = self.count * (self.network.members.len() - 1);
        self.network.tally.reaches(expected.saturating_sub(outstanding)).await
    }

    /// Waits for every delivery, and says whether all came. A call that still has not returned is given up.
    async fn finish(&mut self) -> Result<bool> {
        let is_complete = self.wait_for(0).await;
        while let Some(call) = self.calls.try_join_next() {
            call??;
        }
        (self.count, self.calls) = (0, JoinSet::new());
        Ok(is_complete)
    }
}
