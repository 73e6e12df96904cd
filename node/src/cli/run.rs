//! `animesh run`: one node, until it is told to stop.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use animesh::data_dir::DataDir;
use animesh::{Address, Config, Hash, Node, NodeId, PeerAddr};
use serde::Serialize;
use tracing::info;

use super::addresses::address_for_others;
use super::context::Context;
use super::failure::{Failure, Result, wrong_call};
use super::flags::{ChainFlags, ListenFlags, MiningFlags, NetworkFlag, PeerFlags, RpcFlags, ServiceFlags, TopicFlags};
use super::output::{Table, count};
use super::process;
use super::status::NO_CHAIN;
use super::terminal::Progress;

/// How often the sync's progress is looked at.
const TICK: Duration = Duration::from_millis(250);
/// Peers and the head are looked at once a second.
const TICKS_PER_REPORT: u64 = 4;

#[derive(clap::Args)]
#[command(after_help = "Each flag is also a variable (--rpc-listen is ANIMESH_RPC_LISTEN) and a key of --config.")]
pub struct Args {
    #[command(flatten)]
    network: NetworkFlag,
    #[command(flatten)]
    listen: ListenFlags,
    #[command(flatten)]
    peers: PeerFlags,
    #[command(flatten)]
    rpc: RpcFlags,
    #[command(flatten)]
    topics: TopicFlags,
    #[command(flatten)]
    services: ServiceFlags,
    #[command(flatten)]
    mining: MiningFlags,
    #[command(flatten)]
    chain: ChainFlags,
}

impl Args {
    pub fn config(self, context: &Context) -> Result<Config> {
        let mut chain_only = self.mining.chain_only().into_iter().chain(self.chain.chain_only());
        if let Some((name, _)) = chain_only.find(|&(_, is_set)| is_set && self.chain.is_no_chain()) {
            wrong_call!("--{name} needs a chain, and with --no-chain there is no chain; leave one of them out");
        }
        let mut config = Config::new(self.network.or_remembered(context)?);
        config.data_dir = Some(context.dir());
        self.listen.apply(&mut config);
        self.peers.apply(&mut config);
        self.rpc.apply(&mut config);
        self.topics.apply(&mut config);
        self.services.apply(&mut config);
        self.mining.apply(&mut config, context)?;
        self.chain.apply(&mut config);
        super::flags::check(&config)?;
        Ok(config)
    }
}

/// What scripts read once a node is listening.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Listening {
    node_id: NodeId,
    chain_id: u64,
    alg_policy_root: Hash,
    genesis: Hash,
    listen: Vec<PeerAddr>,
    rpc: Option<String>,
    services: BTreeMap<animesh::AgentPort, SocketAddr>,
}

impl Listening {
    pub fn of(node: &Node) -> Self {
        let status = node.status();
        Self {
            node_id: status.node_id,
            chain_id: status.chain_id,
            alg_policy_root: status.alg_policy_root,
            genesis: status.genesis,
            listen: status.listen,
            rpc: node.rpc_url().map(str::to_owned),
            services: status.services,
        }
    }
}

pub async fn run(args: Args, context: &Context) -> Result {
    let stop = process::serve_until_stopped()?;
    tokio::pin!(stop);
    let config = args.config(context)?;
    let (mines, coinbase, manifest) = (config.mine, config.coinbase, config.host.moltcomm_manifest.clone());
    let node = tokio::select! {
        node = Node::start(config) => node.map_err(|error| Failure::of_start(error, manifest.as_deref()))?,
        () = &mut stop => return Ok(()),
    };
    let outcome = async {
        announce(&node, context)?;
        let own_miner = coinbase.or(DataDir::key_of(&context.dir())?.map(|key| key.address())).filter(|_| mines);
        tokio::select! {
            () = stop => Ok(()),
            error = node.failed() => Err(error.into()),
            () = log_progress(&node, own_miner) => Ok(()),
        }
    }
    .await;
    outcome.and(process::shut_down([node]).await)
}

pub fn dashboard_url(node: &Node) -> &str {
    node.rpc_url().and_then(|url| url.strip_suffix("rpc")).unwrap_or("off")
}

fn announce(node: &Node, context: &Context) -> Result {
    let (network, listening) = (node.network(), Listening::of(node));
    let mut table = Table::labelled();
    table.field("Network", format_args!("{} (chain id {})", network.name, network.chain_id));
    table.field("Data", context.dir().display()).field("Node", node.id());
    table.fields("Listening", listening.listen.iter().map(|address| address.clone().pinned(None)));
    table.field("Join it", format_args!("--peer {}", address_for_others(node)));
    table.field("RPC", node.rpc_url().unwrap_or("off")).field("Dashboard", dashboard_url(node));
    table.fields("Services", listening.services.iter().map(|(service, address)| format!("{service} on {address}")));
    match node.status().has_chain {
        true => table.field("Height", node.head().height),
        false => table.field("Chain", NO_CHAIN),
    };
    context.out.result(&listening, table)
}

/// Shows the progress of a sync, and otherwise logs what has changed: at most two lines a second, however busy it is.
async fn log_progress(node: &Node, own_miner: Option<Address>) {
    let (mut progress, mut peers, mut head) = (None, 0, node.head());
    for tick in 1_u64.. {
        tokio::time::sleep(TICK).await;
        let sync = node.sync_status();
        if sync.syncing {
            progress.get_or_insert_with(|| Progress::new("Syncing", "blocks")).set(sync.height.0, sync.target.0);
        } else if progress.take().is_some() {
            head = node.head();
            info!(height = %head.height, hash = %head.hash().short(), "the sync has ended");
        }
        if !tick.is_multiple_of(TICKS_PER_REPORT) {
            continue;
        }
        let status = node.status();
        if std::mem::replace(&mut peers, status.peers) != peers {
            info!(inbound = status.inbound, "connected to {}", count(peers, "peer"));
        }
        // The miner logs its own blocks.
        if std::mem::replace(&mut head, status.head) != head && !sync.syncing && Some(head.coinbase) != own_miner {
            info!(height = %head.height, hash = %head.hash().short(), pool = status.pending_txs, "new head");
        }
    }
}
