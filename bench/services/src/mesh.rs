//! Two nodes whose agents, `near` and `far`, trust each other, and a forward from the first to the second.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::Args;
use crate::http::Client;
use crate::process::{Process, command, until};
use crate::shaper::Shaper;

const RUN: &str = "run --network regtest --no-chain --listen 127.0.0.1:0 --rpc-listen 127.0.0.1:0";
/// By default a node reads 128 MiB and 20,000 messages a second from a peer, which would cap a run.
const UNCAPPED: &str = "--peer-byte-rate 4GiB/s --peer-message-rate 1000000";

/// What lies between the two nodes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Path {
    Loopback,
    Line,
    /// The line, a third node, and then loopback.
    Relayed,
}

/// The kinds of service, as the flags of `expose` name them.
pub const KINDS: [&str; 2] = ["--tcp", "--http"];

pub struct Node {
    pub process: Process,
    addr: SocketAddr,
    rpc: SocketAddr,
    home: Home,
}

struct Home {
    program: PathBuf,
    dir: TempDir,
}

impl Home {
    fn new(args: &Args) -> Result<Self> {
        Ok(Self { program: args.animesh.clone(), dir: TempDir::new()? })
    }

    fn command(&self, words: &str) -> Command {
        let mut command = command(&self.program);
        command.arg("--data-dir").arg(self.dir.path()).args(["--json", "--log", "warn"]).args(words.split(' '));
        command
    }

    fn output(command: &mut Command) -> Result<Vec<u8>> {
        let output = command.output()?;
        ensure!(output.status.success(), "{command:?} has failed: {}", String::from_utf8_lossy(&output.stderr));
        Ok(output.stdout)
    }

    /// Makes an agent, and has `other` trust it. The result is its id.
    fn agent(&self, name: &str, other: &Self) -> Result<String> {
        let (card, file) =
            (Self::output(&mut self.command(&format!("agent new {name}")))?, other.dir.path().join("card"));
        fs::write(&file, &card)?;
        Self::output(other.command("agent trust").arg(file))?;
        Ok(serde_json::from_slice::<serde_json::Value>(&card)?["agent_id"].as_str().context("no agent_id")?.into())
    }

    fn run(self, peer: Option<SocketAddr>) -> Result<Node> {
        let peer = peer.map(|peer| format!("--peer={peer}"));
        let process = Process::start(self.command(&format!("{RUN} {UNCAPPED}")).args(peer))?;
        let line = process.json()?;
        let port = line["listen"][0].as_str().and_then(|addr| addr.split('/').nth(4)).context("no listen")?.parse()?;
        let rpc = line["rpc"].as_str().and_then(|url| url.split('/').nth(2)).context("no rpc")?.parse()?;
        Ok(Node { process, addr: (Ipv4Addr::LOCALHOST, port).into(), rpc, home: self })
    }
}

impl Node {
    /// A command that talks to this node.
    pub fn command(&self, words: &str) -> Command {
        self.home.command(words)
    }

    pub fn metric(&self, name: &str) -> Result<f64> {
        let text = String::from_utf8(Client::connect(self.rpc)?.request("GET /metrics", b"")?)?;
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("there is no metric {name}"))?.parse()?)
    }

    fn learns_of(&self, agent: &str) -> Result<()> {
        let mut find = self.command(&format!("agent find {agent}"));
        until("an agent is listed", || Ok(!find.stderr(Stdio::null()).output()?.stdout.is_empty()))
    }
}

pub struct Mesh {
    pub near: Node,
    pub far: Node,
    _relay: Option<Node>,
    pub shaper: Option<Shaper>,
}

impl Mesh {
    pub fn start(args: &Args, path: Path) -> Result<Self> {
        let (near, far) = (Home::new(args)?, Home::new(args)?);
        let (near_id, far_id) = (near.agent("near", &far)?, far.agent("far", &near)?);
        let far = far.run(None)?;
        let relay = (path == Path::Relayed).then(|| Home::new(args)?.run(Some(far.addr))).transpose()?;
        let next = relay.as_ref().unwrap_or(&far).addr;
        let shaper = (path != Path::Loopback).then(|| Shaper::start(next)).transpose()?;
        let near = near.run(Some(shaper.as_ref().map_or(next, |shaper| shaper.addr)))?;
        near.learns_of(&far_id)?;
        far.learns_of(&near_id)?;
        Ok(Self { near, far, _relay: relay, shaper })
    }

    /// Waits until next to nothing reaches the near node, as when every buffer on the way is full.
    pub fn rest(&self) -> Result<()> {
        let received = || self.near.metric("animesh_network_received_bytes_total");
        // A thousand connections take hundreds of megabytes to fill.
        for _ in 0..180 {
            let before = received()?;
            sleep(Duration::from_millis(500));
            if received()? - before < 4096.0 {
                return Ok(());
            }
        }
        bail!("bytes still flow to connections that have stalled")
    }

    /// Exposes `server` at the far node as one of [`KINDS`]. The forward has carried one request, so its circuit is open.
    pub fn forward(&self, kind: &str, server: SocketAddr) -> Result<Forward> {
        let (name, scheme) = (kind.trim_start_matches('-'), if kind == "--http" { "http://" } else { "" });
        let expose = Process::start(&mut self.far.command(&format!("expose {name} --as far {kind} {scheme}{server}")))?;
        expose.json()?;
        let forward =
            Process::start(&mut self.near.command(&format!("forward far/{name} --as near --listen 127.0.0.1:0")))?;
        let addr = forward.json()?["listen"].as_str().context("no listen")?.parse()?;
        Client::connect(addr)?.echo()?;
        Ok(Forward { addr, expose, forward })
    }
}

pub struct Forward {
    pub addr: SocketAddr,
    pub expose: Process,
    pub forward: Process,
}
