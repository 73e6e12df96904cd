//! What a devnet shows: how to use it, then a live table in a terminal, or a line for each block in a log.

use std::collections::VecDeque;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use animesh::{Header, Node, PeerAddr, Status};
use console::style;
use indicatif::{HumanBytes, ProgressBar};
use serde_json::json;

use crate::cli::addresses::{address_for_others, is_loopback};
use crate::cli::context::{Context, program, quoted};
use crate::cli::failure::Result;
use crate::cli::output::{Table, count};
use crate::cli::run::{Listening, dashboard_url};
use crate::cli::terminal;

/// Rates are averages over this long.
const WINDOW: Duration = Duration::from_secs(4);
/// Nodes in the live table, which has to fit on a screen.
const MAX_ROWS: usize = 16;

pub struct View<'a> {
    nodes: &'a [Node],
    context: &'a Context,
    live: Option<ProgressBar>,
    samples: VecDeque<(Instant, Vec<Status>)>,
    latest_block: String,
}

impl<'a> View<'a> {
    /// Prints the funded accounts, and the commands to try.
    pub fn open(nodes: &'a [Node], traffic: u64, context: &'a Context) -> Result<Self> {
        let first = &nodes[0];
        let (mut accounts, mut table) = (Vec::new(), Table::new(&["ACCOUNT", "ADDRESS", ">ANM"]));
        for (name, key) in context.keystore()?.dev_accounts() {
            let (address, balance) = (key.address(), first.balance(key.address())?);
            accounts.push(json!({"name": name, "address": address, "balance": balance}));
            table.row(&[&name, &address, &balance]);
        }
        let address = address_for_others(first);
        let join = join_command(&address, context);

        let mut json = serde_json::to_value(Listening::of(first))?;
        json["members"] = json!(nodes.iter().map(Listening::of).collect::<Vec<_>>());
        json["accounts"] = json!(accounts);
        json["join"] = json!(join);
        let text = format!(
            "A devnet of {} runs in {}, with chain id {}. RPC: {}\nDashboard: {}\n\n{table}\n\n\
             These keys are public: never send them anything of worth.{}\n\n\
             Pay, from another terminal:\n  {}\n\n{}:\n  {join}\n",
            count(nodes.len(), "node"),
            context.root.display(),
            first.network().chain_id,
            first.rpc_url().unwrap_or("off"),
            dashboard_url(first),
            if traffic > 0 { " dev8 and dev9 keep paying each other." } else { "" },
            context.command("tx send --from dev0 --to dev1 --value 1.5 --wait"),
            match is_loopback(&address) {
                true => "Join another node (for other machines, start the devnet with --listen 0.0.0.0:30334)",
                false => "Join another node, from any machine that reaches this one",
            },
        );
        context.out.result(&json, text)?;
        let live = if context.out.json { None } else { terminal::live_text() };
        Ok(Self { nodes, context, live, samples: VecDeque::new(), latest_block: "Waiting for a block".into() })
    }

    /// Redraws the live table, if there is one.
    pub fn refresh(&mut self) {
        let Some(live) = &self.live else { return };
        self.samples.push_back((Instant::now(), self.nodes.iter().take(MAX_ROWS).map(Node::status).collect()));
        self.samples.pop_front_if(|(taken, _)| taken.elapsed() > WINDOW);
        let (Some((since, before)), Some((_, now))) = (self.samples.front(), self.samples.back()) else { return };
        let seconds = since.elapsed().as_secs_f64().max(1.0);
        let rate = |now: u64, then| {
            format!("{:>10}/s", HumanBytes((now.saturating_sub(then) as f64 / seconds) as u64).to_string())
        };

        let mut table = Table::new(&[">NODE", "ID", ">HEIGHT", "HEAD", ">PEERS", ">MEMPOOL", ">IN", ">OUT"]);
        for (number, (now, then)) in now.iter().zip(before).enumerate() {
            let (id, head) = (now.node_id.short(), now.head.hash().short());
            let (received, sent) = (rate(now.bytes_in, then.bytes_in), rate(now.bytes_out, then.bytes_out));
            table.row(&[&number, &id, &now.head.height, &head, &now.peers, &now.pending_txs, &received, &sent]);
        }
        live.set_message(format!("{table}\n\n{}. {}", self.latest_block, style("Ctrl-C stops.").dim()));
    }

    /// Every node has this block.
    pub fn block(&mut self, header: &Header) -> Result {
        self.latest_block = self.describe(header)?;
        if self.live.is_some() && std::io::stdout().is_terminal() { Ok(()) } else { self.print(header) }
    }

    /// Every node has the block that was waited for.
    pub fn finish(&mut self, header: &Header) -> Result {
        self.live = None;
        self.latest_block = self.describe(header)?;
        self.print(header)
    }

    fn describe(&self, header: &Header) -> Result<String> {
        let (txs, shares) =
            self.nodes[0].block(header.hash())?.map_or((0, 0), |block| (block.txids().len(), block.proofids().len()));
        Ok(format!(
            "Block {} ({}) is on {}, with {} and {}",
            header.height,
            header.hash().short(),
            count(self.nodes.len(), "node"),
            count(txs, "transaction"),
            count(shares, "share"),
        ))
    }

    fn print(&self, header: &Header) -> Result {
        let json = json!({"height": header.height, "hash": header.hash(), "nodes": self.nodes.len()});
        self.context.out.result(&json, format_args!("{}.", self.latest_block))
    }
}

/// It names a data directory and a free port of its own, so that it also works on this machine.
fn join_command(address: &PeerAddr, context: &Context) -> String {
    let data_dir = if is_loopback(address) { context.root.join("joined") } else { "animesh-joined".into() };
    let listen = match (is_loopback(address), address.ip().is_some_and(|ip| ip.is_ipv6())) {
        (true, false) => "127.0.0.1:0",
        (true, true) => "/ip6/::1/udp/0/quic-v1",
        (false, false) => "0.0.0.0:0",
        (false, true) => "/ip6/::/udp/0/quic-v1",
    };
    format!("{} run --network devnet --data-dir {} --listen {listen} --peer {address}", program(), quoted(&data_dir))
}
