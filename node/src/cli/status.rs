//! `animesh status`: the running node at a glance.

use std::time::Duration;

use animesh::{Reachability, Status, SyncStatus};
use animesh_rpc::api::GetStatus;
use indicatif::HumanBytes;
use serde_json::json;

use super::block::age;
use super::context::Context;
use super::failure::Result;
use super::hints::with_hint;
use super::output::{Table, count, span};

pub const NO_CHAIN: &str = "none: this node has no chain (--no-chain)";

pub fn run(context: &Context) -> Result {
    let node = context.client()?;
    let status = node.call(GetStatus {})?;
    let Status { head, peers, inbound, .. } = status;
    let mut json = json!(status);
    json["height"] = json!(head.height);
    json["hash"] = json!(head.hash());
    json["rpc"] = json!(node.url());

    let mut table = Table::labelled();
    table.field("Network", format_args!("{} (chain id {})", status.network, status.chain_id));
    if status.has_chain {
        table.field("Height", format_args!("{} ({})", head.height, age(&head))).field("Head", head.hash());
        table.fields("Pruned", status.pruned_height.map(|height| format!("it has only headers up to height {height}")));
        table.field("Sync", sync(&status)).field("Mempool", count(status.pending_txs, "transaction"));
    } else {
        // With no peers, the lines below say why.
        let why = status.why_not_ready.as_ref().map(|why| if peers == 0 { "it has no peers" } else { why });
        table
            .field("Chain", NO_CHAIN)
            .field("Ready", why.map_or("yes".into(), |why| format!("no: {}", with_hint(why))));
    }
    let no_chain = match status.peers_without_chain {
        0 => String::new(),
        some => format!("; {some} without a chain"),
    };
    table.field("Peers", format_args!("{peers} ({} out, {inbound} in{no_chain})", peers.saturating_sub(inbound)));
    table.fields("", status.why_no_peers.iter().flat_map(|why| why.lines().map(with_hint)));
    table.field("Traffic", format_args!("{} in, {} out", HumanBytes(status.bytes_in), HumanBytes(status.bytes_out)));
    table.field("Node", status.node_id).fields("Listening", &status.listen).field("RPC", node.url());
    table.field("Dialable", dialable(&status)).fields("Advertised", &status.nat.addrs);
    table.fields("Router", &status.nat.port_mapping);
    table.field(
        "Running",
        format_args!("{}, for {}", status.agent, span(Duration::from_secs(status.uptime_secs.max(1)))),
    );
    context.out.result(&json, table)
}

fn dialable(status: &Status) -> &'static str {
    match status.nat.reachability {
        Reachability::Dialable => "yes: a peer has dialled back",
        Reachability::Undialable => "no, but it is a full peer; --port-mapping or --external-addr may let others in",
        Reachability::Unknown => "not known: no peer has tried",
    }
}

fn sync(status: &Status) -> String {
    let SyncStatus { syncing, height, target, blocks_per_second: rate, .. } = status.sync;
    if let Some(better) = status.sync.out_of_reach {
        return format!("behind: no peer serves the blocks up to {better}; add one that is faster, or does not prune");
    }
    match Duration::try_from_secs_f64(target.0.saturating_sub(height.0) as f64 / rate) {
        _ if !syncing && status.peers == 0 && status.why_not_ready.is_some() => "not ready: it has no peers".to_owned(),
        _ if !syncing && status.peers == status.peers_without_chain && status.why_not_ready.is_none() => {
            "no peer to compare with".to_owned()
        }
        _ if !syncing => {
            status.why_not_ready.as_ref().map_or("up to date".into(), |why| format!("not ready: {}", with_hint(why)))
        }
        Ok(left) => format!("{height} of {target} blocks, {rate:.0} a second, {} left", span(left)),
        Err(_) => format!("{height} of {target} blocks"),
    }
}
