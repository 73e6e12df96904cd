//! The store on a real file: what a transfer and an empty block cost, and whether that or starting up grows with the chain.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use animesh_chain::testing::{Builder, NOW_MS};
use animesh_chain::{Chain, ChainOptions, FullBlock, Network, TxVerifier};
use animesh_wire::Address;
use animesh_wire::limits::MAX_BLOCK_TXS;
use anyhow::{Context, Result, ensure};
use bench_common::{Spread, Table, figure};

use crate::{cpu_each, micros};

/// Empty blocks in one commit.
const BATCH: usize = 2_000;
const IMPORT_ROUNDS: usize = 3;
const START_ROUNDS: usize = 9;

/// Regtest without its proof of work, which costs the same to check and would take long to make.
fn network() -> Network {
    Network { theta_micro: 0, theta_min: 0, ..Network::regtest() }
}

fn open(path: &Path) -> Result<Chain> {
    Ok(Chain::open(path, network(), ChainOptions::default())?)
}

fn import(chain: &Chain, blocks: Vec<FullBlock>) -> Result<()> {
    chain.import(blocks, NOW_MS)?.tip.context("the blocks were refused").map(drop)
}

fn add_block(chain: &Chain) -> Result<()> {
    import(chain, vec![chain.template(Address::ZERO, NOW_MS).mine()])
}

fn bytes_on_disk(path: &Path) -> Result<f64> {
    Ok(path.metadata()?.blocks() as f64 * 512.0)
}

/// One commit for each of `blocks` full blocks.
pub fn transfers(blocks: usize) -> Result<()> {
    let (folder, mut builder) = (tempfile::tempdir()?, Builder::new(&network()));
    let path = folder.path().join("chain.redb");
    let (chain, verifier) = (open(&path)?, TxVerifier::new(&network()));
    let (mut verifying, mut storing, mut hashes) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..blocks {
        let txs = builder.transfers(MAX_BLOCK_TXS);
        let sample = &txs[..500];
        let verify = || sample.iter().try_for_each(|tx| Ok(verifier.verify(tx.tx().clone()).map(drop)?));
        verifying.push(cpu_each(sample.len(), verify)?);
        hashes.extend(txs.iter().map(|tx| tx.hash()));
        let block = builder.block(txs, Vec::new());
        storing.push(cpu_each(MAX_BLOCK_TXS, || import(&chain, vec![block]))?);
    }
    let serve = |part: &[_]| {
        cpu_each(part.len(), || part.iter().try_for_each(|&hash| chain.tx(hash)?.context("not found").map(drop)))
    };
    let serving = hashes.chunks(MAX_BLOCK_TXS).map(serve).collect::<Result<Vec<_>>>()?;

    let mut table =
        Table::new([format!("each of {} transfers", hashes.len()), "µs of CPU".into(), "of a verification".into()]);
    for (name, times) in
        [("verifying", &verifying), ("applying and committing", &storing), ("reading by hash", &serving)]
    {
        let ratios = times.iter().zip(&verifying).map(|(time, verifying)| time / verifying);
        table.row([name.into(), Spread::of(times.iter().copied()).to_string(), Spread::of(ratios).to_string()]);
    }
    println!("{table}\nOn disk: {} bytes each.\n", figure(bytes_on_disk(&path)? / hashes.len() as f64));
    Ok(())
}

/// A chain of `short` empty blocks beside one ten times as long.
pub fn length(short: usize) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let chains = [short, 10 * short].map(|blocks| (blocks, folder.path().join(blocks.to_string())));
    let mut table = Table::new(["empty blocks".into(), short.to_string(), (10 * short).to_string(), "ratio".into()]);
    let mut compare = |name: &str, rounds, measure: &dyn Fn(usize, &Path) -> Result<f64>| -> Result<()> {
        let round = |_| Ok([measure(chains[0].0, &chains[0].1)?, measure(chains[1].0, &chains[1].1)?]);
        let rounds = (0..rounds).map(round).collect::<Result<Vec<_>>>()?;
        let column = |pick: fn(&[f64; 2]) -> f64| Spread::of(rounds.iter().map(pick)).to_string();
        table.row([name.into(), column(|r| r[0]), column(|r| r[1]), column(|[short, long]| long / short)]);
        Ok(())
    };
    compare("import, µs a block", IMPORT_ROUNDS, &|blocks, path| Ok(micros(build(blocks, path)?) / blocks as f64))?;
    compare("on disk, bytes a block", 1, &|blocks, path| Ok(bytes_on_disk(path)? / blocks as f64))?;
    for (how, killed) in [("", false), (" after kill -9", true)] {
        compare(&format!("open{how}, ms"), START_ROUNDS, &|_, path| start(path, killed, |_| Ok(())))?;
        compare(&format!("open and commit{how}, ms"), START_ROUNDS, &|_, path| start(path, killed, add_block))?;
    }
    println!("{table}\nPeak memory: {} MiB.\n", figure(bench_common::peak_memory() as f64 / f64::from(1 << 20)));
    Ok(())
}

/// Makes the store anew, and gives the time that its imports took.
fn build(blocks: usize, path: &Path) -> Result<Duration> {
    if path.exists() {
        std::fs::remove_file(path)?;
    }
    bench_common::reset_peak_memory();
    let (chain, mut builder, mut took) = (open(path)?, Builder::new(&network()), Duration::ZERO);
    for _ in 0..blocks / BATCH {
        let (batch, start) = (builder.empty(BATCH), Instant::now());
        import(&chain, batch)?;
        took += start.elapsed();
    }
    Ok(took)
}

/// The milliseconds to open the store and do `first`, after a run that ended well or was `killed`.
fn start(path: &Path, killed: bool, first: fn(&Chain) -> Result<()>) -> Result<f64> {
    if killed {
        let mut child =
            Command::new(std::env::current_exe()?).arg("--hold").arg(path).stdout(Stdio::piped()).spawn()?;
        let ready = child.stdout.take().map(BufReader::new).and_then(|out| out.lines().next());
        child.kill()?;
        child.wait()?;
        ensure!(ready.is_some(), "the process to be killed did not open the store");
    } else {
        add_block(&open(path)?)?;
    }
    let start = Instant::now();
    let chain = open(path)?;
    first(&chain)?;
    Ok(micros(start.elapsed()) / 1e3)
}

pub fn hold(path: &Path) -> Result<()> {
    let chain = open(path)?;
    add_block(&chain)?;
    println!("ready");
    loop {
        std::thread::park();
    }
}
