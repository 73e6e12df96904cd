//! The wormhole mailbox server and transit relay, beside the Python ones. Each server is a process of its own, and the
//! same clients drive both.

mod load;
mod server;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::server::{Kind, Server};

#[derive(Parser)]
struct Args {
    /// The `twist` of a Python that has both servers; tests/outside/wormhole/run installs it
    #[arg(long, default_value = "../target/outside/wormhole/venv/bin/twist")]
    twist: PathBuf,
    /// Seconds for each measurement of CPU time
    #[arg(long, default_value = "3")]
    seconds: f64,
    /// Exchanges under way at once; repeat it for more rows
    #[arg(long, default_values = ["1", "32"])]
    at_once: Vec<usize>,
    /// Leave the exchanges out
    #[arg(long)]
    no_exchanges: bool,
    /// Clients that wait, for the measurement of memory
    #[arg(long, default_value = "10000")]
    waiting: usize,
    /// Be our server, of this kind, on this port
    #[arg(long, hide = true, num_args = 2)]
    serve: Vec<String>,
}

#[tokio::main]
async fn main() -> Result<()> {
    let args = Args::parse();
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files })?;
    if let [kind, port] = &args.serve[..] {
        return server::be_ours(kind, port.parse()?).await;
    }
    let (time, twist) = (Duration::from_secs_f64(args.seconds), args.twist.canonicalize()?);
    let sides = [None, Some(twist.as_path())];
    let row = |what: &str, figures: Vec<f64>| {
        println!("| {what} | {:.2} | {:.2} | 1/{:.1} |", figures[0], figures[1], figures[1] / figures[0]);
    };
    println!("{}\n\n| | animesh | Python | ratio |\n|---|---|---|---|", bench_common::machine());

    for &at_once in args.at_once.iter().filter(|_| !args.no_exchanges) {
        let mut figures = Vec::new();
        for twist in sides {
            let server = Server::start(Kind::Mailbox, twist, ".").await?;
            load::exchanges(server.port, 1, Duration::ZERO).await?;
            let before = server.cpu_seconds()?;
            let done = load::exchanges(server.port, at_once, time).await?;
            figures.push((server.cpu_seconds()? - before) * 1e3 / done as f64);
        }
        row(&format!("CPU ms per exchange, {at_once} at once"), figures);
    }

    let (mut figures, mut growths) = (Vec::new(), Vec::new());
    for twist in sides {
        let server = Server::start(Kind::Relay, twist, ".").await?;
        let (before, port, memory) = (server.cpu_seconds()?, server.port, server.memory()?);
        let (bytes, _stalled) = tokio::task::spawn_blocking(move || load::transfer(port, time)).await??;
        figures.push((server.cpu_seconds()? - before) * 1e12 / bytes as f64);
        growths.push((server.memory()? - memory) / 1e6);
    }
    row("relay CPU ms per GB", figures);
    row("relay's growth in MB, with the receiver stopped", growths);

    let mut figures = Vec::new();
    for twist in sides {
        // Its database is in shared memory, which spares the Python server minutes and is not part of either's size.
        let server = Server::start(Kind::Mailbox, twist, "/dev/shm").await?;
        let _idle = load::idle_clients(server.port, args.waiting).await?;
        figures.push(server.memory()? / 1e6);
        eprintln!("{} waiting clients take {:.1} MB", args.waiting, server.memory()? / 1e6);
    }
    row(&format!("MB with {} waiting clients", args.waiting), figures);
    Ok(())
}
