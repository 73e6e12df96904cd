//! Whether connections whose readers have stalled slow another of the same forward.

use std::time::Instant;

use anyhow::Result;
use bench_common::Table;

use crate::http::{Client, Server, latency, stall};
use crate::mesh::{KINDS, Mesh, Path};
use crate::{Args, row};

const STALLED: [usize; 3] = [0, 1, 100];

pub fn run(args: &Args) -> Result<()> {
    let (server, mesh, bytes) = (Server::start()?, Mesh::start(args, Path::Loopback)?, args.size(128 << 20, 16 << 20));
    let mut table =
        Table::new(["beside stalled connections", "Mbit/s", "% of that with none", "request, median ms", "p99 ms"]);
    for kind in KINDS {
        let forward = mesh.forward(kind, server.addr)?;
        // So that the first case does not pay for growing the windows.
        Client::connect(forward.addr)?.download(bytes / 4, &Default::default())?;
        let runs = args.interleave(&STALLED, |&count| {
            let mut stalled = (0..count).map(|_| Client::narrow(forward.addr)).collect::<Result<Vec<_>>>()?;
            stall(&mut stalled)?;
            mesh.rest()?;
            let mut client = Client::connect(forward.addr)?;
            let ([median, p99], start) = (latency(args.size(1000, 100), || client.echo())?, Instant::now());
            client.download(bytes, &Default::default())?;
            Ok([bytes as f64 * 8.0 / 1e6 / start.elapsed().as_secs_f64(), median, p99])
        })?;
        for (count, case) in STALLED.iter().zip(&runs) {
            let figures =
                case.iter().zip(&runs[0]).map(|(run, none)| [run[0], 100.0 * run[0] / none[0], run[1], run[2]]);
            table.row(row(format!("`{kind}`, {count}"), figures));
        }
    }
    println!("{table}");
    Ok(())
}
