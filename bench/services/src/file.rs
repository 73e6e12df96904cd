//! Whether the memory of a transfer is flat in the file's size.

use std::fs::{self, File};
use std::process::Stdio;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bench_common::Table;
use tempfile::TempDir;

use crate::mesh::{Mesh, Path};
use crate::process::{PATIENCE, Process, cpu_seconds, until};
use crate::{Args, row};

/// Bytes a second. A slower transfer is given up.
const SLOWEST: u64 = 4 << 20;

pub fn run(args: &Args) -> Result<()> {
    let [small, large] = args.size([256, 4096], [16, 64]);
    let peaks = ["peak MiB: `file send`", "its node", "the other node", "`file receive`"];
    let mut table = Table::new(["a file", "MB/s", "MB per CPU-second"].iter().chain(&peaks));
    table.row(row(format!("{small} MiB"), args.interleave(&[small], |size| transfer(args, size << 20))?.concat()));
    table.row(row(format!("{large} MiB, once"), [transfer(args, large << 20)?]));
    println!("{table}");
    Ok(())
}

fn transfer(args: &Args, bytes: u64) -> Result<[f64; 6]> {
    let (dir, mesh) = (TempDir::new()?, Mesh::start(args, Path::Loopback)?);
    let (source, inbox) = (dir.path().join("data"), dir.path().join("inbox"));
    File::create(&source)?.set_len(bytes)?;
    fs::create_dir(&inbox)?;
    let mut receive =
        Process::start(mesh.far.command("file receive far --once --dir").arg(&inbox).stderr(Stdio::piped()))?;
    // It says when it is ready.
    receive.line()?;

    let (cpu, start) = (cpu_seconds(&[&mesh.near.process, &mesh.far.process, &receive])?, Instant::now());
    let mut send =
        Process::start(mesh.near.command("file send --from near --to far").arg(&source).stderr(Stdio::piped()))?;
    let (all, mut peaks) = ([&send, &mesh.near.process, &mesh.far.process, &receive], [0.0; 4]);
    // A peak cannot be read once its process has ended.
    while send.memory().is_some() {
        ensure!(start.elapsed() < PATIENCE + Duration::from_secs(bytes / SLOWEST), "the transfer is too slow");
        peaks = std::array::from_fn(|at| all[at].peak_memory().unwrap_or(peaks[at]));
        sleep(Duration::from_millis(10));
    }
    let (seconds, cpu, megabytes) = (start.elapsed().as_secs_f64(), cpu_seconds(&all)? - cpu, bytes as f64 / 1e6);
    send.finish()?;
    until("`file receive` ends", || Ok(receive.memory().is_none()))?;
    receive.finish()?;
    ensure!(fs::metadata(inbox.join("data"))?.len() == bytes, "the file has arrived with another size");
    Ok([megabytes / seconds, megabytes / cpu, peaks[0], peaks[1], peaks[2], peaks[3]])
}
