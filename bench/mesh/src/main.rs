//! Real nodes on loopback sockets, beside rust-libp2p's gossipsub and iroh-gossip. Prints Markdown.
//!
//! Every run is a child process, so that its CPU time and memory are its own, and the sides take turns.

mod child;
mod member;
mod report;
mod runs;
mod tally;
mod workload;

use std::time::Instant;

use anyhow::Result;
use clap::{Parser, Subcommand, ValueEnum};

use crate::workload::Objects;

/// Measures gossip between real nodes, beside rust-libp2p and iroh.
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Options {
    #[command(subcommand)]
    mode: Option<Mode>,
    /// The tables to print; all of them if none is named.
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// The sizes of the networks.
    #[arg(long, value_delimiter = ',', default_value = "16,50", value_parser = clap::value_parser!(u16).range(2..))]
    nodes: Vec<u16>,
    /// What is published.
    #[arg(long, value_delimiter = ',', default_value = "shares,transfers,large")]
    objects: Vec<Objects>,
    /// Who takes part in the gossip table.
    #[arg(long, value_delimiter = ',', default_value = "animesh,gossipsub,tuned,iroh")]
    sides: Vec<Contender>,
    /// The mesh degree of the tuned gossipsub. The table `degrees` shows what each does.
    #[arg(long, default_value_t = 1)]
    degree: usize,
    /// Runs of each side, whose median is reported.
    #[arg(long, default_value_t = 5)]
    rounds: u64,
    /// How long each load lasts in the tables `gossip` and `bytes`.
    #[arg(long, default_value_t = 5.0)]
    seconds: f64,
    /// One round, and only the saturated load.
    #[arg(long)]
    quick: bool,
    /// The run that this process is, as JSON.
    #[arg(long, hide = true)]
    child: Option<String>,
}

#[derive(Subcommand)]
enum Mode {
    /// Measures named topics instead of the chain's gossip.
    Topics(report::topics::Options),
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Bytes, CPU, latency and memory of every side.
    Gossip,
    /// Wire bytes at 200 transfers a second.
    Bytes,
    /// gossipsub at mesh degrees 1 to 3.
    Degrees,
    /// Transfers over QUIC, TCP and WebSocket.
    Transports,
    /// Memory with a peer that stops reading.
    Stall,
    /// One node with 50 and with 1,000 peers.
    Hub,
    /// A node with nothing to do.
    Idle,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Contender {
    Animesh,
    Gossipsub,
    Tuned,
    Iroh,
}

fn main() -> Result<()> {
    let mut options = Options::parse();
    if let Some(run) = &options.child {
        child::be(run);
    }
    if let Some(Mode::Topics(options)) = &options.mode {
        report::topics::print(options);
        return child::all_finished();
    }
    if options.quick {
        options.rounds = 1;
    }
    let started = Instant::now();
    println!(
        "{}. A figure with a range is the median of {} runs (least–most).",
        bench_common::machine(),
        options.rounds
    );
    for part in Part::value_variants().iter().filter(|part| options.parts.is_empty() || options.parts.contains(part)) {
        match part {
            Part::Gossip => report::gossip(&options)?,
            Part::Bytes => report::bytes(&options),
            Part::Degrees => report::degrees(&options),
            Part::Transports => report::transports(&options),
            Part::Stall => report::stall(),
            Part::Hub => report::hub(),
            Part::Idle => report::idle(),
        }
        eprintln!("[{} s]", started.elapsed().as_secs());
    }
    child::all_finished()
}
