//! `animesh peers`: the running node's connections, and the operator's say over them.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use animesh::{NodeId, PeerAddr, PeerStatus};
use animesh_guard::unix_ms;
use animesh_rpc::Client;
use animesh_rpc::api::*;
use animesh_seeds::{Ban, BanTarget};
use indicatif::HumanBytes;
use serde_json::json;

use super::context::Context;
use super::failure::{Result, fail, wrong_call};
use super::hints::with_hint;
use super::output::{Table, printable, span};
use super::short_id::{SHORTEST_PREFIX, id_prefix};
use super::values;

/// How long `add` looks on, so that it can say whether the dial worked.
const DIAL_WATCH: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show each peer with its transport, round trip, score and traffic (the default)
    List,
    /// Connect to a node, and again whenever the connection is lost, until this node stops
    Add {
        /// A multiaddr, or HOST:PORT for QUIC
        #[arg(value_parser = values::dialable)]
        addr: PeerAddr,
    },
    /// Disconnect from a node, and stop dialling it
    Remove {
        /// Its id or the start of it, or the address that it was added by
        peer: String,
    },
    /// Keep a node or an IP address out, also after a restart
    Ban {
        /// A node id or the start of a peer's, or an IP address
        peer: String,
        /// For how long [default: until it is unbanned]
        #[arg(long = "for", value_name = "TIME", value_parser = values::duration)]
        time: Option<Duration>,
    },
    /// Lift a ban
    Unban {
        /// A node id or the start of a banned one, or an IP address
        peer: String,
    },
    /// Show the bans
    Bans,
}

pub fn run(args: Args, context: &Context) -> Result {
    let (node, out) = (&context.client()?, context.out);
    match args.command.unwrap_or(Command::List) {
        Command::List => list(node, context),
        Command::Bans => list_bans(node, context),
        Command::Add { addr } => add(node, addr, context),
        Command::Remove { peer } => {
            let peer = match peer.parse::<PeerAddr>() {
                Ok(address) => address.to_string(),
                Err(_) => id_among(&peer, || known_ids(node))?.to_string(),
            };
            if !node.call(RemovePeer { peer: peer.clone() })? {
                fail!("the node is neither connected to {peer} nor dialling it");
            }
            out.result(&json!({"removed": peer}), format_args!("Removed {peer}."))
        }
        Command::Ban { peer, time } => {
            let target = ban_target(&peer, || known_ids(node))?.to_string();
            let seconds = time.map(|time| time.as_secs().max(1));
            node.call(BanPeer { target: target.clone(), seconds })?;
            let term = time.map_or_else(|| "until it is unbanned".to_owned(), |time| format!("for {}", span(time)));
            out.result(&json!({"banned": target, "seconds": seconds}), format_args!("Banned {target} {term}."))
        }
        Command::Unban { peer } => {
            let id = |ban: &Ban| if let BanTarget::NodeId(id) = ban.target { Some(id) } else { None };
            let target = ban_target(&peer, || Ok(node.call(GetBans {})?.iter().filter_map(id).collect()))?.to_string();
            if !node.call(UnbanPeer { target: target.clone() })? {
                fail!("{target} is not banned; `peers bans` shows who is");
            }
            out.result(&json!({"unbanned": target}), format_args!("Lifted the ban on {target}."))
        }
    }
}

/// The peers, and the nodes in the address book: the log also names those that have left.
fn known_ids(node: &Client) -> Result<Vec<NodeId>> {
    let (book, peers) = (node.call(GetAddressBook {})?, node.call(ListPeers {})?);
    Ok(peers.iter().map(|peer| peer.node_id).chain(book.iter().filter_map(|seed| seed.addr.node_id)).collect())
}

fn ban_target(text: &str, known: impl FnOnce() -> Result<Vec<NodeId>>) -> Result<BanTarget> {
    text.parse().or_else(|_| id_among(text, known).map(BanTarget::NodeId))
}

/// The node id that `text` is, or the only `known` one that starts with it.
fn id_among(text: &str, known: impl FnOnce() -> Result<Vec<NodeId>>) -> Result<NodeId> {
    if let Ok(id) = text.parse() {
        return Ok(id);
    }
    let Some(digits) = id_prefix(text) else {
        wrong_call!(
            "{text:?} is neither an address nor a node id, of which at least {SHORTEST_PREFIX} hex digits are needed"
        );
    };
    let matches: BTreeSet<_> = known()?.into_iter().filter(|id| hex::encode(id).starts_with(&digits)).collect();
    match Vec::from_iter(matches)[..] {
        [id] => Ok(id),
        [] => fail!("no node id that is listed starts with {digits}; give all 64 hex digits"),
        _ => fail!("{digits} is ambiguous: several node ids start with it; give more digits, which --json shows"),
    }
}

fn add(node: &Client, addr: PeerAddr, context: &Context) -> Result {
    node.call(AddPeer { addr: addr.clone() })?;
    let is_it = |peer: &PeerStatus| match addr.node_id {
        Some(id) => peer.node_id == id,
        None => peer.addr.port == addr.port && addr.ip().is_none_or(|ip| peer.addr.ip() == Some(ip)),
    };
    let deadline = Instant::now() + DIAL_WATCH;
    let id = loop {
        match node.call(ListPeers {})?.into_iter().find(is_it) {
            None if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(20)),
            peer => break peer.map(|peer| peer.node_id),
        }
    };
    let sentence = match (id, node.call(GetStatus {})?.why_no_peers) {
        (Some(id), _) => format!("Connected to {id}."),
        (None, Some(why)) => format!("Not connected yet; the node keeps trying.\n{}", lines(&why)),
        (None, None) => "Not connected yet; the node keeps trying.".to_owned(),
    };
    context.out.result(&json!({"added": addr, "connected": id.is_some(), "nodeId": id}), sentence)
}

fn list(node: &Client, context: &Context) -> Result {
    let peers = node.call(ListPeers {})?;
    let mut table =
        Table::new(&["NODE", "ADDRESS", "TRANSPORT", "DIRECTION", ">RTT", ">SCORE", ">IN", ">OUT", "AGENT"]);
    for peer in &peers {
        let round_trip = peer.rtt_ms.and_then(|ms| Duration::try_from_secs_f64(ms / 1e3).ok());
        table.row(&[
            &peer.node_id.short(),
            &peer.addr.socket().map_or_else(|| peer.addr.clone().pinned(None).to_string(), |socket| socket.to_string()),
            &peer.transport,
            &if peer.inbound { "in" } else { "out" },
            &round_trip.map(span).unwrap_or_default(),
            &(peer.score.round() as i64),
            &HumanBytes(peer.bytes_in),
            &HumanBytes(peer.bytes_out),
            &peer.agent,
        ]);
    }
    let why = if peers.is_empty() { node.call(GetStatus {})?.why_no_peers } else { None };
    context.out.list(&peers, table, format_args!("No peers: {}", lines(&why.unwrap_or_default())))
}

fn list_bans(node: &Client, context: &Context) -> Result {
    let bans = node.call(GetBans {})?;
    let mut table = Table::new(&["BANNED", "FOR", "REASON"]);
    for ban in &bans {
        let left = ban.until.map(|until| span(Duration::from_secs(until.saturating_sub(unix_ms() / 1000))));
        table.row(&[&ban.target, &left.as_deref().unwrap_or("good"), &ban.reason]);
    }
    context.out.list(&bans, table, "Nobody is banned.")
}

fn lines(text: &str) -> String {
    text.lines().map(|line| printable(&with_hint(line))).collect::<Vec<_>>().join("\n")
}
