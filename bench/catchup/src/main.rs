//! How fast a new node catches up: beside the floor, as the chain grows, and among hostile peers.

mod chains;
mod measured;
mod source;

use std::sync::Arc;

use animesh_chain::Chain;
use animesh_net::Net;
use animesh_wire::{Bye, ByeCode};
use anyhow::Result;
use bench_common::{MIB, Spread, Table, machine};
use clap::{Parser, Subcommand};
use tokio::runtime::Runtime;

use crate::chains::Shape;
use crate::measured::{Cost, Task};
use crate::source::Conduct::{self, Honest, Lying, Opaque, Slow, Stalling};

/// How fast a new node catches up. With no command, every table is made.
#[derive(Parser)]
struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    /// Use chains a fifth as long.
    #[arg(long, global = true)]
    quick: bool,
    /// How often to run each case. The cases take turns.
    #[arg(long, global = true, default_value_t = 3)]
    runs: usize,
}

#[derive(Subcommand)]
enum Command {
    /// Only build the chains, which the other commands otherwise do when they first need them.
    Prepare,
    /// 100,000 transfers from three peers, beside the floor.
    Transfers,
    /// 200,000 empty blocks beside 20,000.
    Empty,
    /// Both chains with two of three peers stalling, lying or slow, beside the honest peer alone.
    Hostile {
        /// Only this chain.
        #[arg(value_parser = ["transfers", "empty"])]
        chain: Option<String>,
    },
    #[command(hide = true)]
    Child { task: String },
}

struct Bench {
    runtime: Runtime,
    runs: usize,
    transfers: usize,
    blocks: usize,
}

impl Bench {
    /// Runs a task against fresh sources. The first of `conducts` is dialled first.
    fn measure(&self, chain: &Arc<Chain>, conducts: &[Conduct]) -> Result<Cost> {
        let _inside = self.runtime.enter();
        let sources = (1..).zip(conducts).map(|(name, &conduct)| source::start(chain, conduct, name));
        let sources = sources.collect::<Result<Vec<Net>>>()?;
        let peers: Vec<String> = sources.iter().map(|net| net.listen_addrs()[0].to_string()).collect();
        let task = match conducts {
            [Opaque] => Task::Floor { peer: peers[0].clone(), transfers: self.transfers },
            _ => Task::Sync { peers, tip: chain.tip().hash() },
        };
        let cost = task.run_in_child();
        for net in sources {
            self.runtime.block_on(net.shutdown(Bye::new(ByeCode::NORMAL, "done")));
        }
        cost
    }

    /// The costs of each case, run by run.
    fn compare(&self, cases: &[(&Arc<Chain>, &[Conduct])]) -> Result<Vec<Vec<Cost>>> {
        let mut costs = vec![Vec::new(); cases.len()];
        for _ in 0..self.runs {
            for (&(chain, conducts), costs) in cases.iter().zip(&mut costs) {
                costs.push(self.measure(chain, conducts)?);
            }
        }
        Ok(costs)
    }

    fn transfers(&self) -> Result<()> {
        let shape = Shape::Transfers(self.transfers);
        let chain = shape.open()?;
        let costs = self.compare(&[(&chain, &[Opaque]), (&chain, &[Honest; 3])])?;
        let mut table = Table::new([&shape.name(), "CPU, µs a transfer", "to the floor", "seconds", "peak MiB"]);
        for (name, runs) in ["the floor", "a node with three peers"].into_iter().zip(&costs) {
            table.row([
                name.to_owned(),
                spread(runs, |cost| cost.cpu_seconds * 1e6 / self.transfers as f64),
                ratio(runs, &costs[0], |cost, floor| cost.cpu_seconds / floor.cpu_seconds),
                spread(runs, |cost| cost.seconds),
                spread(runs, |cost| cost.peak_bytes as f64 / MIB),
            ]);
        }
        println!("{table}");
        Ok(())
    }

    fn empty(&self) -> Result<()> {
        let counts = [self.blocks / 10, self.blocks];
        let (short, long) = (Shape::Empty(counts[0]).open()?, Shape::Empty(counts[1]).open()?);
        let costs = self.compare(&[(&short, &[Honest; 3]), (&long, &[Honest; 3])])?;
        let mut table = Table::new([
            "empty blocks",
            "blocks a second",
            "time a block, to the first",
            "CPU, µs a block",
            "peak MiB",
        ]);
        for (count, runs) in counts.map(|count| count as f64).into_iter().zip(&costs) {
            table.row([
                count.to_string(),
                spread(runs, |cost| count / cost.seconds),
                ratio(runs, &costs[0], |cost, first| cost.seconds / count / (first.seconds / counts[0] as f64)),
                spread(runs, |cost| cost.cpu_seconds * 1e6 / count),
                spread(runs, |cost| cost.peak_bytes as f64 / MIB),
            ]);
        }
        println!("{table}");
        Ok(())
    }

    fn hostile(&self, only: Option<&str>) -> Result<()> {
        for (name, shape) in [("transfers", Shape::Transfers(self.transfers)), ("empty", Shape::Empty(self.blocks))] {
            if only.is_some_and(|only| only != name) {
                continue;
            }
            let chain = shape.open()?;
            let [stalling, lying, slow] = [Stalling, Lying, Slow].map(|bad| [bad, bad, Honest]);
            let costs = self.compare(&[(&chain, &[Honest]), (&chain, &stalling), (&chain, &lying), (&chain, &slow)])?;
            let mut table = Table::new([&shape.name(), "seconds", "to the honest peer alone"]);
            let names = ["one honest peer", "and two that stall", "and two that lie", "and two at 2 Mbit/s"];
            for (name, runs) in names.into_iter().zip(&costs) {
                let to_alone = ratio(runs, &costs[0], |cost, alone| cost.seconds / alone.seconds);
                table.row([name.to_owned(), spread(runs, |cost| cost.seconds), to_alone]);
            }
            println!("{table}");
        }
        Ok(())
    }
}

fn spread(runs: &[Cost], of: impl Fn(&Cost) -> f64) -> String {
    Spread::of(runs.iter().map(of)).to_string()
}

fn ratio(runs: &[Cost], others: &[Cost], of: impl Fn(&Cost, &Cost) -> f64) -> String {
    Spread::of(runs.iter().zip(others).map(|(cost, other)| of(cost, other))).to_string()
}

fn main() -> Result<()> {
    let args = Args::parse();
    let scale = if args.quick { 5 } else { 1 };
    let bench =
        Bench { runtime: Runtime::new()?, runs: args.runs.max(1), transfers: 100_000 / scale, blocks: 200_000 / scale };
    if !matches!(args.command, Some(Command::Child { .. } | Command::Prepare)) {
        println!("{}\n", machine());
    }
    match args.command {
        Some(Command::Child { task }) => {
            let cost = bench.runtime.block_on(serde_json::from_str::<Task>(&task)?.run())?;
            println!("{}", serde_json::to_string(&cost)?);
            Ok(())
        }
        Some(Command::Prepare) => {
            let shapes =
                [Shape::Transfers(bench.transfers), Shape::Empty(bench.blocks / 10), Shape::Empty(bench.blocks)];
            shapes.into_iter().try_for_each(|shape| shape.open().map(drop))
        }
        Some(Command::Transfers) => bench.transfers(),
        Some(Command::Empty) => bench.empty(),
        Some(Command::Hostile { chain }) => bench.hostile(chain.as_deref()),
        None => bench.transfers().and_then(|()| bench.empty()).and_then(|()| bench.hostile(None)),
    }
}
