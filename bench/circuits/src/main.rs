//! What relaying costs, and whether circuits that fill every link delay a block, and what hops add to a blob.
//! All nodes are in this process.

use std::time::{Duration, Instant};

use animesh::{Amount, Config, Event, Network, Node, Stream, TxFields, blob_payload, dev_key};
use anyhow::{Context, Result, ensure};
use bench_common::{Spread, Table, cpu_time, machine, memory, peak_memory, quantile, reset_peak_memory};
use rand::Rng;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

const MIB: u64 = 1 << 20;
const ROUNDS: usize = 5;
const CAP: u64 = 50_000_000 / 8;
const BLOCKS: usize = 300;

/// Nodes that each know only their neighbours in the line.
async fn line(length: usize, upload_limit: Option<u64>) -> Result<Vec<Node>> {
    let mut nodes: Vec<Node> = Vec::new();
    for _ in 0..length {
        let mut config = Config::new(Network::regtest());
        config.listen = Some(vec!["127.0.0.1:0".parse()?]);
        config.upload_limit = upload_limit;
        config.peers = nodes.last().map(Node::listen_addrs).unwrap_or_default();
        nodes.push(Node::start(config).await?);
    }
    Ok(nodes)
}

async fn circuit(from: &Node, to: &Node) -> Result<(Stream, Stream)> {
    let mut incoming = to.overlay().listen("bench/1")?;
    Ok((from.overlay().connect(to.id(), "bench/1").await?, incoming.accept().await.context("no circuit came")?))
}

async fn stream((mut writer, reader): (Stream, Stream), bytes: u64) -> Result<()> {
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

/// Milliseconds of CPU for each link that a transfer crosses, and the most KiB that waited at a relay.
async fn transfer(nodes: &[Node], bytes: u64) -> Result<(f64, f64)> {
    let (start, mut most) = (cpu_time(), 0);
    let sending = stream(circuit(&nodes[0], &nodes[nodes.len() - 1]).await?, bytes);
    let watch = async {
        loop {
            tokio::time::sleep(Duration::from_millis(5)).await;
            most = nodes[1..nodes.len() - 1]
                .iter()
                .map(|relay| relay.overlay().stats().queued_bytes)
                .fold(most, usize::max);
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

/// The blocks' p99 on idle links, and while a circuit runs flat out in each direction.
async fn idle_and_full(nodes: &[Node]) -> Result<[f64; 2]> {
    let (idle, last, mut load) = (block_latency(nodes).await?, nodes.len() - 1, JoinSet::new());
    for (from, to) in [(0, last), (last, 0)] {
        load.spawn(stream(circuit(&nodes[from], &nodes[to]).await?, u64::MAX / 2));
    }
    tokio::time::sleep(Duration::from_millis(500)).await;
    let full = block_latency(nodes).await?;
    load.shutdown().await;
    Ok([idle, full])
}

/// The seconds from putting a blob of 20 MiB at one end of a new line of capped nodes until the other end holds it.
async fn blob_time(hops: usize) -> Result<f64> {
    let (nodes, key, mut data) = (line(hops + 1, Some(CAP)).await?, dev_key(0), vec![0; 20 * MIB as usize]);
    rand::rng().fill_bytes(&mut data);
    let (chain_id, payload) = (Network::regtest().chain_id, blob_payload(&data, 0)?);
    let (gas, fee, value) = (TxFields::least_gas(payload.len()), Amount::ANM, Amount::ZERO);
    let tx = key.sign_tx(TxFields {
        chain_id,
        from: key.address(),
        to: None,
        nonce: 0,
        gas,
        fee,
        value,
        payload: payload.into(),
    });
    while nodes.iter().map(|node| node.status().peers).sum::<usize>() < 2 * hops {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let start = Instant::now();
    nodes[0].put_blob(tx, data).await?;
    while !nodes[hops].blobs().iter().any(|blob| blob.complete) {
        ensure!(start.elapsed() < Duration::from_secs(60), "the blob has not arrived");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    Ok(start.elapsed().as_secs_f64())
}

#[tokio::main]
async fn main() -> Result<()> {
    let (pair, four, capped) = (line(2, None).await?, line(4, None).await?, line(4, Some(CAP)).await?);
    let mut rows = [
        ("CPU for 20 MiB, ms a link: direct, then through two relays", Vec::new()),
        ("block p99 over three links, ms: idle, then full", Vec::new()),
        ("the same with each node's upload at 50 Mbit/s", Vec::new()),
        ("a blob of 20 MiB at 50 Mbit/s, s: one hop, then five", Vec::new()),
    ];
    for _ in 0..ROUNDS {
        rows[0].1.push([transfer(&pair, 20 * MIB).await?.0, transfer(&four, 20 * MIB).await?.0]);
        rows[2].1.push(idle_and_full(&capped).await?);
        rows[1].1.push(idle_and_full(&four).await?);
        rows[3].1.push([blob_time(1).await?, blob_time(5).await?]);
    }
    let mut table = Table::new(["", "first", "second", "ratio"]);
    for (name, runs) in rows {
        let spread = |of: fn(&[f64; 2]) -> f64| Spread::of(runs.iter().map(of)).to_string();
        table.row([name.into(), spread(|run| run[0]), spread(|run| run[1]), spread(|run| run[1] / run[0])]);
    }
    println!("{}\n\n{table}", machine());
    for size in [20, 200] {
        reset_peak_memory();
        let (before, (_, waiting)) = (memory(), transfer(&four, size * MIB).await?);
        let grown = peak_memory().saturating_sub(before) / 1024;
        println!("{size} MiB: the four nodes grow by {grown} KiB, and at most {waiting:.0} KiB wait at a relay.");
    }
    Ok(())
}
