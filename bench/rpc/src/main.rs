//! What the RPC costs a node. Name `batches`, `subscribers` or `dashboard`, or nothing for all three: about a minute.

mod batches;
mod dashboard;
mod subscribers;

use std::path::Path;
use std::time::{Duration, Instant};

use animesh::{Config, Network, Node, RpcListen};
use anyhow::{Context, Result, ensure};
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::runtime::Runtime;

/// One measurement, which prints its table.
type Run = fn() -> Result<()>;

const RUNS: [(&str, Run); 3] =
    [("batches", batches::run), ("subscribers", subscribers::run), ("dashboard", dashboard::run)];

fn main() -> Result<()> {
    let chosen: Vec<_> = std::env::args().skip(1).collect();
    let is_known = |name: &String| RUNS.iter().any(|(known, _)| known == name);
    ensure!(chosen.iter().all(is_known), "name batches, subscribers or dashboard, or nothing");
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files)?;
    println!("{}\n", bench_common::machine());
    RUNS.iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|c| c == name)).try_for_each(|(_, run)| run())
}

/// A node on a runtime of its own, as it would have in a process of its own.
struct Running {
    node: Node,
    runtime: Runtime,
}

impl Running {
    fn start(network: Network, data_dir: Option<&Path>, peer: Option<&Self>) -> Result<Self> {
        let mut config = Config::new(network);
        config.data_dir = data_dir.map(Path::to_owned);
        config.listen = Some(vec!["127.0.0.1:0".parse()?]);
        config.rpc = RpcListen::At("127.0.0.1:0".parse()?);
        config.peers.extend(peer.into_iter().flat_map(|peer| peer.node.listen_addrs()));
        let runtime = Runtime::new()?;
        let node = runtime.block_on(Node::start(config))?;
        let start = Instant::now();
        while peer.is_some() && node.peers().is_empty() {
            ensure!(start.elapsed() < Duration::from_secs(10), "two nodes did not connect");
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(Self { node, runtime })
    }

    fn url(&self) -> Result<&str> {
        self.node.rpc_url().context("the RPC is off")
    }
}

/// Sends a request, and fails if any call in it does.
fn post(client: &ureq::Agent, url: &str, body: &str) -> Result<()> {
    let answer = client.post(url).send(body)?.body_mut().read_to_string()?;
    ensure!(!answer.contains("\"error\""), "a call failed: {answer:.300}");
    Ok(())
}

fn client() -> ureq::Agent {
    ureq::Agent::config_builder().proxy(None).build().into()
}
