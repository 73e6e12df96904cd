//! The chain's objects, spreading through a network.

use std::time::Duration;

use animesh_wire::Object;
use anyhow::Result;
use bench_common::reset_peak_memory;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};

use super::RemotePeers;
use super::network::{Network, Phase, Reading, SETTLING};
use crate::member::Side;
use crate::workload::{self, Objects, SENDERS};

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
    /// Whether they are transfers that each have a new sender.
    pub has_new_senders: bool,
}

impl Load {
    pub fn of(count: usize, rate: Option<f64>) -> Self {
        Self { count, rate, has_new_senders: false }
    }
}

/// What every side carries before it is measured, so that meshes and trees have formed: five seconds of objects.
fn warm_up(objects: Objects) -> Load {
    if objects == Objects::Large { Load::of(5, Some(1.0)) } else { Load::of(200, Some(40.0)) }
}

impl Spread {
    pub async fn perform(self) -> Result<Vec<Phase>> {
        let loads = Vec::from_iter([warm_up(self.objects)].into_iter().chain(self.loads.iter().copied()));
        let count = |is_new| loads.iter().filter(|load| load.has_new_senders == is_new).map(|load| load.count).sum();
        let (first_transfers, objects) =
            (workload::first_transfers(count(true)), workload::make(self.objects, count(false))?);
        reset_peak_memory();
        let network = Network::start(self.side, self.nodes, self.seed).await?;
        let stalled =
            if self.stalled_peer { Some(RemotePeers::join(self.side, &network.members[0], 1, 0)?) } else { None };
        sleep(SETTLING).await;

        let (keys, rest) = objects.split_at(SENDERS);
        self.carry(&network, keys, None).await?;
        stalled.as_ref().map(|peer| peer.freeze()).transpose()?;
        let (mut phases, mut unsent) = (Vec::new(), [rest, &first_transfers]);
        for load in &loads {
            let objects = unsent[usize::from(load.has_new_senders)].split_off(..load.count).unwrap_or_default();
            phases.push(self.carry(&network, objects, load.rate).await?);
        }
        Ok(phases.split_off(1))
    }

    /// Publishes `objects` from each node in turn, and waits until they have arrived or no more do.
    async fn carry(&self, network: &Network, objects: &[Object], rate: Option<f64>) -> Result<Phase> {
        let (Network { members, tally, .. }, nodes) = (network, self.nodes);
        // A thin mesh leaves gaps that wait for the next heartbeat, and would sit idle behind the usual window.
        let window = self.objects.window() * if matches!(self.side, Side::Gossipsub(Some(_))) { 3 } else { 1 };
        let start = Reading::now();
        let (mut publishers, mut flowing) = (JoinSet::new(), true);
        for (n, object) in objects.iter().cloned().enumerate() {
            match rate {
                Some(rate) => sleep_until(start.at + Duration::from_secs_f64(n as f64 / rate)).await,
                None => flowing = tally.reaches((n * (nodes - 1)).saturating_sub(window)).await,
            }
            if !flowing {
                break;
            }
            let member = members[n % nodes].clone();
            tally.published(object.id(), n % nodes, nodes);
            publishers.spawn(async move { member.publish(object).await });
        }
        publishers.join_all().await.into_iter().collect::<Result<()>>()?;
        if flowing {
            tally.reaches(objects.len() * (nodes - 1)).await;
        }
        let end = Reading::now();
        let object_bytes = objects.iter().map(Object::size).sum::<usize>() as f64 / objects.len() as f64;
        network.phase(objects.len(), object_bytes, start, end)
    }
}
