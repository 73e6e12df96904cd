//! What an open forward adds to a small HTTP request, in milliseconds on loopback and in round trips on the line.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use bench_common::Table;

use crate::http::{Client, Server, latency};
use crate::mesh::{KINDS, Mesh, Path};
use crate::shaper::ROUND_TRIP;
use crate::{Args, row};

pub fn run(args: &Args) -> Result<()> {
    let (server, close, distant) =
        (Server::start()?, Mesh::start(args, Path::Loopback)?, Mesh::start(args, Path::Line)?);
    let mut table = Table::new(["a small request", "direct, ms", "median, ms more", "p99, ms more", "round trips"]);
    for kind in KINDS {
        let (close, distant) = (close.forward(kind, server.addr)?, distant.forward(kind, server.addr)?);
        let (cases, times) = ([("kept alive", true), ("new connection", false)], args.size(1000, 100));
        let runs = args.interleave(&cases, |&(_, keep)| {
            let (direct, ours) = (requests(server.addr, keep, times)?, requests(close.addr, keep, times)?);
            let round_trips = requests(distant.addr, keep, 5)?[0] / ROUND_TRIP.as_millis() as f64;
            ensure!(round_trips >= 1.0, "the line was bypassed");
            Ok([direct[0], ours[0] - direct[0], ours[1] - direct[1], round_trips])
        })?;
        cases.iter().zip(runs).for_each(|(case, runs)| table.row(row(format!("`{kind}`, {}", case.0), runs)));
    }
    println!("{table}");
    Ok(())
}

fn requests(addr: SocketAddr, keep: bool, times: usize) -> Result<[f64; 2]> {
    if !keep {
        return latency(times, || Client::connect(addr)?.echo());
    }
    let mut client = Client::connect(addr)?;
    client.echo()?;
    latency(times, || client.echo())
}
