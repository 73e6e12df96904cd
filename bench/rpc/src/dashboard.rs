//! The CPU that the dashboard's calls take from a node with eight peers, all of which it draws, as under `devnet`.

use std::time::{Duration, Instant};

use animesh::Network;
use anyhow::Result;
use bench_common::{Spread, Table, cpu_time, thread_cpu_time};

use crate::{Running, client, post};

const PEERS: usize = 8;
/// The two cases take turns, so that neither is charged with the nodes' start.
const ROUNDS: usize = 5;
const SECONDS: usize = 2;
/// The most that the page asks in a second: the directory is asked for only when it has changed.
const CALLS: [&str; 2] = [
    r#"{"jsonrpc": "2.0", "id": 1, "method": "dashboard.getView"}"#,
    r#"{"jsonrpc": "2.0", "id": 1, "method": "agent.find"}"#,
];

pub fn run() -> Result<()> {
    let hub = Running::start(Network::regtest(), None, None)?;
    let peers = (0..PEERS).map(|_| Running::start(Network::regtest(), None, Some(&hub))).collect::<Result<Vec<_>>>()?;
    peers.iter().for_each(|peer| hub.node.show_on_dashboard(&peer.node));
    for _ in 0..12 {
        hub.runtime.block_on(hub.node.mine(1))?;
        std::thread::sleep(Duration::from_millis(30));
    }
    let (url, client) = (hub.url()?, client());
    let percent = |calls: &[&str]| -> Result<f64> {
        let nodes_cpu = || cpu_time().as_secs_f64() - thread_cpu_time().as_secs_f64();
        let (start, before) = (Instant::now(), nodes_cpu());
        for _ in 0..SECONDS {
            calls.iter().try_for_each(|call| post(&client, url, call))?;
            std::thread::sleep(Duration::from_secs(1));
        }
        Ok(100.0 * (nodes_cpu() - before) / start.elapsed().as_secs_f64())
    };
    let rounds = (0..ROUNDS).map(|_| Ok([percent(&[])?, percent(&CALLS)?])).collect::<Result<Vec<_>>>()?;
    let mut table = Table::new(["nine nodes in one process", "% of a core"]);
    for (case, name) in ["no dashboard", "one open dashboard"].into_iter().enumerate() {
        table.row([name.to_owned(), Spread::of(rounds.iter().map(|round| round[case])).to_string()]);
    }
    println!("{table}");
    Ok(())
}
