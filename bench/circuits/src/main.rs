//! What relaying costs, and whether circuits that fill every link delay a block. All nodes are in this process.

use std::time::{Duration, Instant};

use animesh::{Config, Event, Network, Node};
use animesh_mesh::{Circuit, Protocol};
use anyhow::{Context, Result, ensure};
use bench_common::{Spread, Table, cpu_time, machine, quantile};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

const MIB: u64 = 1 << 20;
const ROUNDS: usize = 5;
const BLOCKS: usize = 100;

/// Nodes that each know only their neighbours in the line. Each has a listed agent, and so can be found.
async fn line(length: usize) -> Result<Vec<Node>> {
    let mut nodes: Vec<Node> = Vec::new();
    for _ in 0..length {
        let mut config = Config::new(Network::regtest());
        config.listen = Some(vec!["127.0.0.1:0".parse()?]);
        config.peers = nodes.last().map(Node::listen_addrs).unwrap_or_default();
        nodes.push(Node::start(config).await?);
        nodes[nodes.len() - 1].roster().create("agent", Vec::new(), true)?;
    }
    for node in &nodes {
        let mut changes = node.mesh().changes();
        while node.mesh().listings(None).len() < length {
            changes.changed().await?;
        }
    }
    Ok(nodes)
}

async fn circuit(from: &Node, to: &Node) -> Result<(Circuit, Circuit)> {
    let mut incoming = to.mesh().listen(Protocol::Wish);
    Ok((from.mesh().open(to.id(), Protocol::Wish).await?, incoming.recv().await.context("no circuit came")?))
}

async fn stream((mut writer, reader): (Circuit, Circuit), bytes: u64) -> Result<()> {
    let write = async {
        let chunk = vec![7; MIB as usize];
        for _ in 0..bytes / MIB {
            writer.write_all(&chunk).await?;
        }
        writer.shutdown().await
    };
    let (mut reader, mut sink) = (tokio::io::BufReader::with_capacity(64 << 10, reader.take(bytes)), tokio::io::sink());
    let ((), arrived) = tokio::try_join!(write, tokio::io::copy_buf(&mut reader, &mut sink))?;
    ensure!(arrived == bytes, "the stream was cut short");
    Ok(())
}

/// Milliseconds of CPU for each link that a gift crosses, and the most KiB that waited at a relay.
async fn gift(nodes: &[Node], bytes: u64) -> Result<(f64, f64)> {
    let (start, mut most) = (cpu_time(), 0);
    let sending = stream(circuit(&nodes[0], &nodes[nodes.len() - 1]).await?, bytes);
    let watch = async {
        loop {
            tokio::time::sleep(Duration::from_millis(5)).await;
            most =
                nodes[1..nodes.len() - 1].iter().map(|relay| relay.mesh().stats().queued_bytes).fold(most, usize::max);
        }
    };
    tokio::select! {
        sent = sending => sent?,
        () = watch => {}
    }
    Ok(((cpu_time() - start).as_secs_f64() * 1e3 / (nodes.len() - 1) as f64, most as f64 / 1024.0))
}

/// The p99, in milliseconds, of the time from the first node's having a block to the last one's.
async fn block_latency(nodes: &[Node]) -> Result<f64> {
    let (mut events, mut times) = (nodes[nodes.len() - 1].events(), Vec::new());
    for _ in 0..BLOCKS {
        let head = nodes[0].mine(1).await?;
        let start = Instant::now();
        while events.recv().await? != Event::Head(head.into()) {}
        times.push(start.elapsed().as_secs_f64() * 1e3);
        tokio::time::sleep(Duration::from_millis(3)).await;
    }
    times.sort_by(f64::total_cmp);
    Ok(quantile(&times, 0.99))
}

#[tokio::main]
async fn main() -> Result<()> {
    let (pair, four) = (line(2).await?, line(4).await?);
    let mut runs = Vec::new();
    for _ in 0..ROUNDS {
        let (direct, relayed, idle) =
            (gift(&pair, 20 * MIB).await?, gift(&four, 20 * MIB).await?, block_latency(&four).await?);
        let mut load = JoinSet::new();
        for (from, to) in [(0, 3), (3, 0)] {
            load.spawn(stream(circuit(&four[from], &four[to]).await?, u64::MAX / 2));
        }
        runs.push([direct.0, relayed.0, idle, block_latency(&four).await?, relayed.1]);
        load.shutdown().await;
    }
    let long = gift(&four, 200 * MIB).await?;

    let spread = |of: &dyn Fn(&[f64; 5]) -> f64| Spread::of(runs.iter().map(of)).to_string();
    let mut table = Table::new(["", "beside", "measured", "ratio"]);
    for (name, base) in [
        ("CPU for 20 MiB, ms a link: direct, and through two relays", 0),
        ("block p99 over three links, ms: idle, and full", 2),
    ] {
        table.row([
            name.into(),
            spread(&|run| run[base]),
            spread(&|run| run[base + 1]),
            spread(&|run| run[base + 1] / run[base]),
        ]);
    }
    println!("{}\n\n{table}", machine());
    println!("Most KiB waiting at a relay: {} for 20 MiB, {:.0} for 200 MiB.", spread(&|run| run[4]), long.1);
    Ok(())
}
