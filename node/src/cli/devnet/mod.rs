//! `animesh devnet`: several full nodes in one process, which find one another through a seed list and talk over QUIC.
//!
//! Node 0 lives in the data directory itself, so that other commands reach it with no more flags, and node K in
//! `nodes/K`. Started again, each has the same key, the same chain and, if it is free, the same port.

mod traffic;
mod view;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use animesh::data_dir::{Secrecy, files, write_atomically};
use animesh::{Config, Error, Header, Height, Network, Node, PeerAddr, RpcListen, SeedSource, Transport};
use futures_util::future::select_all;

use super::addresses::{address_for_others, is_loopback};
use super::context::Context;
use super::failure::{Failure, Result, wrong_call};
use super::flags::RpcFlags;
use super::{process, values};
use view::View;

const SEED_LIST: &str = "devnet-seeds.txt";
/// Each node has a database and some threads. More than this is a job for the simulator.
const MAX_NODES: u64 = 100;
/// How often the nodes are looked at.
const TICK: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// How many nodes
    #[arg(long, value_name = "N", default_value = "4", allow_negative_numbers = true)]
    #[arg(value_parser = values::number(1..=MAX_NODES))]
    nodes: u64,

    /// Exit once every node has the same block at this height
    #[arg(long, value_name = "N", allow_negative_numbers = true, value_parser = values::number(0..=u64::MAX))]
    blocks: Option<u64>,

    /// Payments a second between dev8 and dev9
    #[arg(long, value_name = "N", default_value = "1", value_parser = values::number(0..=100))]
    traffic: u64,

    /// Where node 0 listens; the others take free ports beside it. 0.0.0.0:30334 lets other machines join
    /// [default: a free QUIC port on loopback]
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    listen: Vec<PeerAddr>,

    #[command(flatten)]
    rpc: RpcFlags,
}

pub async fn run(args: Args, context: &Context) -> Result {
    if context.node != 0 {
        wrong_call!("--node chooses one node for other commands; to say how many to start, use --nodes");
    }
    let stop = process::serve_until_stopped()?;
    let (until, rate) = (args.blocks.map(Height), args.traffic);
    let mut nodes = Vec::new();
    let work = async {
        start(args, context, &mut nodes).await?;
        let mut view = View::open(&nodes, rate, context)?;
        tokio::select! {
            outcome = watch(&nodes, until, &mut view) => outcome,
            (error, ..) = select_all(nodes.iter().map(|node| Box::pin(node.failed()))) => Err(error.into()),
            () = traffic::send(&nodes, rate) => Ok(()),
        }
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        () = stop => Ok(()),
    };
    outcome.and(process::shut_down(nodes).await)
}

/// Starts the nodes one by one. Each finds those before it in the seed list, and is then added to it.
async fn start(args: Args, context: &Context, nodes: &mut Vec<Node>) -> Result {
    let seed_list = context.root.join(SEED_LIST);
    let last_ports = ports_in(&seed_list)?;
    files::check_replaceable(&seed_list)?;
    let loopback = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let listen = if args.listen.is_empty() { vec![PeerAddr::new(loopback, Transport::Quic)] } else { args.listen };

    let mut shared = Config::new(Network::devnet());
    args.rpc.apply(&mut shared);
    shared.mine = true;
    shared.mine_until = args.blocks.map(Height);
    shared.hash_rate = shared.hash_rate.div_ceil(args.nodes);

    let mut listed = String::from("# The nodes of this devnet, in order. It is written anew at each start.\n");
    for number in 0..args.nodes {
        let mut config = shared.clone();
        config.data_dir = Some(context.dir_of(number));
        let mut listen = listen.clone();
        if number == 0 {
            config.mdns = !listen.iter().all(is_loopback);
            config.services.insert(animesh::AgentPort::Mailbox, loopback);
        } else {
            listen.iter_mut().for_each(|address| address.port = 0);
            config.seeds = vec![SeedSource::File(seed_list.clone())];
            config.rpc = RpcListen::At(loopback);
        }
        let node = start_on_last_port(config, listen, last_ports.get(number as usize).copied()).await;
        let node = node.map_err(|error| Failure::of_start(error, None))?;
        listed += &format!("{}\n", address_for_others(&node));
        nodes.iter().take(1).for_each(|first| first.show_on_dashboard(&node));
        nodes.push(node);
        write_atomically(&seed_list, listed.as_bytes(), Secrecy::Public)?;
    }
    Ok(())
}

fn ports_in(seed_list: &Path) -> Result<Vec<u16>> {
    let content = files::read(seed_list)?.unwrap_or_default();
    let text = String::from_utf8_lossy(&content);
    Ok(text.lines().filter_map(|line| line.parse().ok()).map(|address: PeerAddr| address.port).collect())
}

/// Where any port will do, the one of last time is best: nodes that joined then are still dialling it.
async fn start_on_last_port(mut config: Config, listen: Vec<PeerAddr>, last: Option<u16>) -> Result<Node, Error> {
    if let (Some(port), 0) = (last, listen[0].port) {
        let mut again = listen.clone();
        again[0].port = port;
        config.listen = Some(again);
        match Node::start(config.clone()).await {
            Err(Error::Listen(_)) => {}
            started => return started,
        }
    }
    config.listen = Some(listen);
    Node::start(config).await
}

/// Shows the nodes until they agree at the height `until`, or for ever.
async fn watch(nodes: &[Node], until: Option<Height>, view: &mut View<'_>) -> Result {
    let lowest = || nodes.iter().map(|node| node.head().height).min().unwrap_or_default();
    let mut next = lowest().next();
    let mut last_seen = None;
    loop {
        view.refresh();
        while until.is_none_or(|until| next < until)
            && let Some(header) = agreed(nodes, next)?
        {
            view.block(&header)?;
            next = next.next();
        }
        // A competing block may still have been in some node's import queue, so this is done twice.
        let seen = until.map(|until| agreed(nodes, until)).transpose()?.flatten();
        if let Some(header) = seen.filter(|_| seen == last_seen) {
            return view.finish(&header);
        }
        last_seen = seen;
        tokio::time::sleep(TICK).await;
    }
}

/// The block at `height`, if every node has the same one.
fn agreed(nodes: &[Node], height: Height) -> Result<Option<Header>> {
    let headers = nodes.iter().map(|node| node.header_at(height)).collect::<Result<Vec<_>, _>>()?;
    Ok(headers[0].filter(|first| headers.iter().all(|header| header.as_ref() == Some(first))))
}
