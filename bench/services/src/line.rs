//! How much of a long line one stream fills.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bench_common::Table;

use crate::http::{Client, ENDLESS, Server};
use crate::mesh::{Mesh, Path};
use crate::shaper::BITS_PER_SECOND;
use crate::{Args, row};

/// Slow start takes about ten round trips, and the loss that ends it some more.
const WARM_UP: Duration = Duration::from_secs(3);

pub fn run(args: &Args) -> Result<()> {
    let cases =
        [("download", Path::Line, false), ("upload", Path::Line, true), ("download by a relay", Path::Relayed, false)];
    let runs = args.interleave(&cases, |&(_, path, upload)| stream(args, path, upload))?;
    let mut table = Table::new(["one stream, 200 Mbit/s and 100 ms", "Mbit/s", "% of the line", "% dropped"]);
    cases.iter().zip(runs).for_each(|(case, runs)| table.row(row(case.0, runs)));
    println!("{table}");
    Ok(())
}

fn stream(args: &Args, path: Path, upload: bool) -> Result<[f64; 3]> {
    let (server, mesh) = (Server::start()?, Mesh::start(args, path)?);
    let (forward, shaper) = (mesh.forward("--tcp", server.addr)?, mesh.shaper.as_ref().context("no line")?);
    let (arrived, line) =
        if upload { (server.moved.clone(), &shaper.to_far) } else { (Arc::default(), &shaper.to_near) };
    let (mut client, count) = (Client::connect(forward.addr)?, arrived.clone());
    // It ends with the nodes.
    let client = spawn(move || if upload { client.upload() } else { client.download(ENDLESS, &count) });

    sleep(WARM_UP);
    let (before, start) = (arrived.load(Relaxed), Instant::now());
    sleep(Duration::from_secs(args.size(args.seconds, 2)));
    let (after, seconds) = (arrived.load(Relaxed), start.elapsed().as_secs_f64());
    if client.is_finished() {
        bail!("the stream has ended: {:?}", client.join());
    }
    let (carried, dropped) = (line.carried.load(Relaxed), line.dropped.load(Relaxed));
    ensure!(carried >= after, "the line was bypassed: it carried {carried} bytes, and {after} arrived");
    let rate = (after - before) as f64 * 8.0 / seconds;
    Ok([rate / 1e6, 100.0 * rate / BITS_PER_SECOND, 100.0 * dropped as f64 / (carried + dropped) as f64])
}
