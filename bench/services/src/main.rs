//! What `expose`, `forward` and `file` cost. Every node and command is a process of the real program, and this one
//! holds the servers, the clients and the simulated line.

#[path = "../../floors/src/bare.rs"]
#[expect(dead_code, reason = "`connect` is for two ends in one process")]
mod bare;
mod cpu;
mod file;
mod http;
mod line;
mod many;
mod mesh;
mod process;
mod quic;
mod request;
mod shaper;
mod stall;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use bench_common::{Spread, machine};
use clap::{Parser, ValueEnum};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

#[derive(Parser)]
#[command(about)]
struct Args {
    /// The benchmarks to run. All, if none is named.
    #[arg(value_enum)]
    only: Vec<Benchmark>,
    /// The program to measure.
    #[arg(long, value_name = "PATH")]
    animesh: PathBuf,
    /// A dumbpipe that was built without relays and address lookup, as bench/README.md describes.
    #[arg(long, value_name = "PATH")]
    dumbpipe: Option<PathBuf>,
    /// Runs of each case.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// For how long `line` measures each run, after its warm-up.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..))]
    seconds: u64,
    /// One round, with small sizes.
    #[arg(long)]
    quick: bool,
    /// Be one end of the bare stream: the sender, or with an address the receiver.
    #[arg(long, hide = true)]
    bare: Option<Option<SocketAddr>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Benchmark {
    /// Bytes per CPU-second of one stream, beside bare quinn and dumbpipe.
    Cpu,
    /// One stream on a line of 200 Mbit/s with a round trip of 100 ms.
    Line,
    /// What a forward adds to a small HTTP request.
    Request,
    /// One connection beside others whose readers have stalled.
    Stall,
    /// Memory for 1,000 connections.
    Many,
    /// Memory and speed of a small and a large file.
    File,
}

impl Args {
    fn size<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    /// Runs the cases in turn, round after round. The result has each case's runs.
    fn interleave<C, R>(&self, cases: &[C], mut run: impl FnMut(&C) -> Result<R>) -> Result<Vec<Vec<R>>> {
        let mut runs: Vec<Vec<R>> = cases.iter().map(|_| Vec::new()).collect();
        for _ in 0..self.size(self.rounds, 1) {
            for (case, runs) in cases.iter().zip(&mut runs) {
                runs.push(run(case)?);
            }
        }
        Ok(runs)
    }
}

/// A table's row: the name, and then the spread of each figure over the runs.
fn row<const N: usize>(name: impl ToString, runs: impl IntoIterator<Item = [f64; N]>) -> Vec<String> {
    let runs: Vec<_> = runs.into_iter().collect();
    let spreads = (0..N).map(|figure| Spread::of(runs.iter().map(|run| run[figure])).to_string());
    [name.to_string()].into_iter().chain(spreads).collect()
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(sender) = args.bare {
        return quic::be_one_end(sender);
    }
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files })?;

    println!("{}\n", machine());
    let mut failed = Vec::new();
    for benchmark in Benchmark::value_variants().iter().filter(|&it| args.only.is_empty() || args.only.contains(it)) {
        let run = match benchmark {
            Benchmark::Cpu => cpu::run,
            Benchmark::Line => line::run,
            Benchmark::Request => request::run,
            Benchmark::Stall => stall::run,
            Benchmark::Many => many::run,
            Benchmark::File => file::run,
        };
        if let Err(error) = run(&args) {
            eprintln!("{benchmark:?}: {error:#}");
            failed.push(benchmark);
        }
    }
    ensure!(failed.is_empty(), "these failed: {failed:?}");
    Ok(())
}
