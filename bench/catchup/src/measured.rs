//! What is measured, each in a process of its own so that CPU time and memory are its alone.

use std::hint::black_box;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh::{Config, Node};
use animesh_chain::testing::Builder;
use animesh_chain::{Network, TxVerifier};
use animesh_net::{CloseReason, Handler, Net, Peer};
use animesh_wire::{Hash, Head, Message, PeerAddr};
use anyhow::{Context, Result, ensure};
use bench_common::{cpu_time, peak_memory};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::{chains, source};

/// Far longer than any run that works.
const TIMEOUT: Duration = Duration::from_secs(600);
/// The floor verifies this many transfers in turn.
const DISTINCT_TRANSFERS: usize = 1000;

#[derive(Serialize, Deserialize)]
pub enum Task {
    /// A whole node with an empty data directory, until `tip` is committed.
    Sync { peers: Vec<String>, tip: Hash },
    /// Receiving what `peer` pours, and hashing and verifying as many transfers.
    Floor { peer: String, transfers: usize },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Cost {
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub peak_bytes: u64,
}

struct Meter(Instant, Duration);

impl Meter {
    fn start() -> Self {
        Self(Instant::now(), cpu_time())
    }

    fn stop(self) -> Cost {
        let (seconds, cpu_seconds) = (self.0.elapsed().as_secs_f64(), (cpu_time() - self.1).as_secs_f64());
        Cost { seconds, cpu_seconds, peak_bytes: peak_memory() }
    }
}

impl Task {
    pub fn run_in_child(&self) -> Result<Cost> {
        let mut command = Command::new(std::env::current_exe()?);
        let output = command.args(["child", &serde_json::to_string(self)?]).stderr(Stdio::inherit()).output()?;
        ensure!(output.status.success(), "the measured process failed");
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    pub async fn run(self) -> Result<Cost> {
        let run = async {
            match self {
                Self::Sync { peers, tip } => sync(&peers, tip).await,
                Self::Floor { peer, transfers } => floor(peer.parse()?, transfers).await,
            }
        };
        tokio::time::timeout(TIMEOUT, run).await.context("the run did not end")?
    }
}

async fn sync(peers: &[String], tip: Hash) -> Result<Cost> {
    let dir = tempfile::tempdir_in(chains::scratch()?)?;
    let mut config = Config::new(Network::regtest());
    config.data_dir = Some(dir.path().into());
    config.listen = Some(vec!["/ip4/127.0.0.1/udp/0/quic-v1".parse()?]);
    let node = Node::start(config).await?;
    let (mut events, meter) = (node.events(), Meter::start());
    for peer in peers {
        node.add_peer(peer.parse()?);
    }
    while node.head().hash() != tip {
        _ = events.recv().await;
    }
    let cost = meter.stop();
    node.shutdown().await?;
    Ok(cost)
}

struct Sink(Notify);

impl Handler for Sink {
    fn head(&self) -> Head {
        Head::default()
    }

    fn connected(&self, _: Peer) {}

    fn message(&self, _: &Peer, _: Message) {
        self.0.notify_one();
    }

    fn disconnected(&self, _: &Peer, _: CloseReason) {}
}

async fn floor(peer: PeerAddr, transfers: usize) -> Result<Cost> {
    let network = Network::regtest();
    let (txs, verifier) = (Builder::new(&network).transfers(DISTINCT_TRANSFERS), TxVerifier::new(&network));
    let net = Net::bind(source::net_config(network.chain_id, network.genesis().hash(), 0))?;
    let sink = Arc::new(Sink(Notify::new()));
    net.serve(sink.clone());

    let meter = Meter::start();
    let _peer = net.dial(vec![peer]).await?;
    sink.0.notified().await;
    for tx in txs.iter().cycle().take(transfers) {
        black_box(Hash::of(&tx.cbor()));
        verifier.verify(tx.tx().clone())?;
    }
    Ok(meter.stop())
}
