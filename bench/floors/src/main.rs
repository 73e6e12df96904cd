//! What the session layer costs, beside its floor: bare quinn plus the cryptography that the wire format demands.
//!
//! Both ends run in this process, and every figure is for the two together. The sides take turns, and a ratio is the
//! median of the ratios of neighbouring runs.

mod bare;
mod connect;
mod link;
mod long_path;
mod ours;

use animesh_wire::Transport;
use anyhow::Result;
use bench_common::{Spread, Table, machine};
use clap::{Parser, ValueEnum};

use crate::link::Load;

#[derive(Parser)]
#[command(about)]
struct Args {
    /// The benchmarks to run. All, if none is named.
    #[arg(value_enum)]
    only: Vec<Benchmark>,
    /// Runs of each side.
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// One run of each side.
    #[arg(long)]
    quick: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Benchmark {
    /// CPU per byte of a sealed link.
    Link,
    /// CPU and memory per connection.
    Connect,
    /// Throughput over a round trip of 150 ms.
    LongPath,
}

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<()> {
    // On a worker, as a node's own code is. The main thread would add a wake-up across threads to every step.
    tokio::spawn(run(Args::parse())).await?
}

async fn run(args: Args) -> Result<()> {
    let rounds = if args.quick { 1 } else { args.rounds };
    let wanted = |benchmark| args.only.is_empty() || args.only.contains(&benchmark);
    println!("{}\n", machine());
    // First, while the allocator has no freed memory to hand out again.
    if wanted(Benchmark::Connect) {
        let (floor, ours) = connect::memory().await?;
        println!("Memory for one end of an idle connection: {ours:.1} KiB, and {floor:.1} KiB with bare quinn.\n");
        let mut table = Table::new(["CPU per connection, µs", "floor", "animesh", "ratio"]);
        for at_once in [connect::SIDE.into(), 1] {
            let mut runs = Vec::new();
            for _ in 0..rounds {
                runs.push((connect::floor(at_once).await?, connect::ours(at_once).await?));
            }
            table.row(row(&format!("{at_once} at a time"), &runs));
        }
        println!("{table}");
    }
    if wanted(Benchmark::Link) {
        let mut table = Table::new(["CPU per byte, ns", "floor", "animesh", "ratio", "over TCP", "over WebSocket"]);
        for load in Load::ALL {
            let (mut runs, mut tcp, mut ws) = (Vec::new(), Vec::new(), Vec::new());
            for _ in 0..rounds {
                runs.push((link::floor(load).await?, link::ours(load, Transport::Quic).await?));
                tcp.push(link::ours(load, Transport::Tcp).await?);
                ws.push(link::ours(load, Transport::Ws).await?);
            }
            table.row(row(load.name, &runs).into_iter().chain([tcp, ws].map(|runs| Spread::of(runs).to_string())));
        }
        println!("{table}");
    }
    if wanted(Benchmark::LongPath) {
        println!("One lane over a round trip of 150 ms: {:.0} Mbit/s.", long_path::megabits().await?);
    }
    Ok(())
}

fn row(name: &str, runs: &[(f64, f64)]) -> [String; 4] {
    let column = |pick: fn(&(f64, f64)) -> f64| Spread::of(runs.iter().map(pick)).to_string();
    [name.to_owned(), column(|run| run.0), column(|run| run.1), column(|run| run.1 / run.0)]
}
