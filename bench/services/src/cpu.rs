//! Bytes per CPU-second of the processes that carry one stream.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Stdio;
use std::time::Instant;

use anyhow::Result;
use bench_common::Table;

use crate::http::{Client, Server};
use crate::mesh::{Mesh, Path};
use crate::process::{Process, command, cpu_seconds, until};
use crate::{Args, row};

pub fn run(args: &Args) -> Result<()> {
    let (server, mesh) = (Server::start()?, Mesh::start(args, Path::Loopback)?);
    let (ours, bytes) = (mesh.forward("--tcp", server.addr)?, args.size(1 << 30, 64 << 20));
    let download = |addr| Client::connect(addr)?.download(bytes, &Default::default());
    let dumbpipe = args.dumbpipe.as_ref().map(|program| dumbpipe(program, server.addr)).transpose()?;

    let mut names = vec!["bare quinn", "animesh"];
    names.extend(dumbpipe.as_ref().map(|_| "dumbpipe"));
    let runs = args.interleave(&names, |&name| match (name, &dumbpipe) {
        ("animesh", _) => measure(bytes, &[&mesh.near.process, &mesh.far.process, &ours.expose, &ours.forward], || {
            download(ours.addr)
        }),
        ("dumbpipe", Some(([near, far], addr))) => measure(bytes, &[near, far], || download(*addr)),
        _ => bare(bytes),
    })?;

    let mut table = Table::new(["one stream on loopback", "MB per CPU-second", "% of bare quinn's", "Mbit/s"]);
    for (name, side) in names.iter().zip(&runs) {
        table.row(row(name, side.iter().zip(&runs[0]).map(|(run, bare)| [run[0], 100.0 * run[0] / bare[0], run[1]])));
    }
    println!("{table}");
    if dumbpipe.is_none() {
        println!("dumbpipe was skipped, since --dumbpipe was not given.\n");
    }
    Ok(())
}

/// MB per CPU-second, and Mbit/s.
fn measure(bytes: u64, carriers: &[&Process], transfer: impl FnOnce() -> Result<()>) -> Result<[f64; 2]> {
    let (cpu, start, megabytes) = (cpu_seconds(carriers)?, Instant::now(), bytes as f64 / 1e6);
    transfer()?;
    Ok([megabytes / (cpu_seconds(carriers)? - cpu), megabytes * 8.0 / start.elapsed().as_secs_f64()])
}

/// New processes for each run, since their connection has no keep-alive.
fn bare(bytes: u64) -> Result<[f64; 2]> {
    let this = std::env::current_exe()?;
    let start = |sender: Option<String>| Process::start(command(&this).args(["--animesh=-", "--bare"]).args(sender));
    let sender = start(None)?;
    let receiver = start(Some(sender.line()?))?;
    let fetch = |bytes: u64| receiver.tell(bytes).and_then(|()| receiver.line()).map(drop);
    fetch(0)?;
    measure(bytes, &[&sender, &receiver], || fetch(bytes))
}

/// Its two processes, and where the near one listens. Each first waits five seconds for a relay.
fn dumbpipe(program: &std::path::Path, server: SocketAddr) -> Result<([Process; 2], SocketAddr)> {
    let start = |words: String| {
        Process::start(command(program).args(words.split(' ')).arg("--ipv4-addr=127.0.0.1:0").stderr(Stdio::piped()))
    };
    let far = start(format!("listen-tcp --host {server}"))?;
    let connect = loop {
        if let Some(words) = far.line()?.strip_prefix("dumbpipe ") {
            break words.to_owned();
        }
    };
    let addr = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    let near = start(format!("{connect} --addr {addr}"))?;
    until("dumbpipe listens", || Ok(TcpStream::connect(addr).is_ok()))?;
    Ok(([near, far], addr))
}
