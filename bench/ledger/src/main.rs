//! What the chain costs by itself, with no network: admitting a transfer, storing blocks, and starting up.

mod admission;
mod storage;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// A transfer from bytes into the mempool.
    Admission,
    /// Full blocks into the store, and their transactions out again.
    Transfers,
    /// Empty blocks into the store, then starting up on them.
    Length,
}

#[derive(Parser)]
#[command(about)]
struct Args {
    /// Runs only this part.
    part: Option<Part>,
    /// A tenth of the sizes, to see that it runs.
    #[arg(long)]
    quick: bool,
    /// Adds a block to this store and waits to be killed.
    #[arg(long, hide = true)]
    hold: Option<PathBuf>,
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    if let Some(path) = args.hold {
        return storage::hold(&path);
    }
    println!("{}\n", bench_common::machine());
    let (runs, scale) = (|part| args.part.is_none_or(|only| only == part), if args.quick { 1 } else { 10 });
    if runs(Part::Admission) {
        admission::run(100 * scale)?;
    }
    if runs(Part::Transfers) {
        storage::transfers(scale)?;
    }
    if runs(Part::Length) {
        storage::length(2_000 * scale)?;
    }
    Ok(())
}

/// The microseconds of CPU that `work` takes for each of `count` things.
fn cpu_each(count: usize, work: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<f64> {
    let start = bench_common::cpu_time();
    work()?;
    Ok(micros(bench_common::cpu_time() - start) / count as f64)
}

fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}
