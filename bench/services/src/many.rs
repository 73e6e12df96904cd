//! What many connections of one forward add to the memory of each process.

use anyhow::{Context, Result};
use bench_common::{MIB, Table};

use crate::http::{Client, Server, stall};
use crate::mesh::{KINDS, Mesh, Path};
use crate::{Args, row};

pub fn run(args: &Args) -> Result<()> {
    let count = args.size(1000, 200);
    let runs = args.interleave(&KINDS, |kind| connections(args, kind, count))?;
    let title = format!("{count} connections, MiB more");
    let mut table =
        Table::new([&title, "forwarding node", "exposing node", "both commands", "kernel's TCP", "circuit paths"]);
    for (kind, runs) in KINDS.iter().zip(runs) {
        for (at, state) in ["idle", "all stalled"].iter().enumerate() {
            table.row(row(format!("`{kind}`, {state}"), runs.iter().map(|run| run[at])));
        }
    }
    println!("{table}");
    Ok(())
}

/// The figures with all of them idle, and then with all stalled. The nodes are new, so they have no freed memory to reuse.
fn connections(args: &Args, kind: &str, count: usize) -> Result<[[f64; 5]; 2]> {
    let (server, mesh) = (Server::start()?, Mesh::start(args, Path::Loopback)?);
    let forward = mesh.forward(kind, server.addr)?;
    let memory = || {
        Some([
            mesh.near.process.memory()?,
            mesh.far.process.memory()?,
            forward.forward.memory()? + forward.expose.memory()?,
        ])
    };
    let (before, kernel) = (memory().context("a process has ended")?, tcp_memory()?);
    let figures = || {
        let now = memory().context("a process has ended")?;
        anyhow::Ok([
            now[0] - before[0],
            now[1] - before[1],
            now[2] - before[2],
            tcp_memory()? - kernel,
            mesh.near.metric("animesh_circuit_paths")?,
        ])
    };

    let mut clients = Vec::new();
    for number in 1..=count {
        let mut client = Client::narrow(forward.addr)?;
        client.echo().with_context(|| format!("connection {number}"))?;
        clients.push(client);
    }
    let idle = figures()?;
    stall(&mut clients)?;
    mesh.rest()?;
    Ok([idle, figures()?])
}

/// The MiB in the buffers of all TCP sockets on the machine, if a page has 4 KiB.
fn tcp_memory() -> Result<f64> {
    let stats = std::fs::read_to_string("/proc/net/sockstat")?;
    let pages =
        stats.lines().find_map(|line| line.strip_prefix("TCP:")?.split_once(" mem ")).context("no TCP in sockstat")?.1;
    Ok(pages.parse::<f64>()? * 4096.0 / MIB)
}
