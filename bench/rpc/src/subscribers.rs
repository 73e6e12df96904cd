//! A block's way along a line of three nodes, with and without 1,000 subscribers to the middle one's heads.
//!
//! Two such lines take turns, so that a change in the machine's speed hits both. The clients read only once the block
//! has reached the end of the line, since their own work would be on other machines.

use std::net::TcpStream;
use std::time::{Duration, Instant};

use animesh::{Event, Network};
use anyhow::{Context, Result, ensure};
use bench_common::{MIB, Table, figure, memory, quantile};
use tungstenite::protocol::WebSocketConfig;
use tungstenite::{Message, WebSocket};

use crate::Running;

const SUBSCRIBERS: usize = 1000;
const BLOCKS: usize = 200;
/// The client that never reads has this many subscriptions, so that its kernel buffers fill early in the run.
const STALLED_SUBSCRIPTIONS: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(10);

struct Line([Running; 3], #[expect(dead_code, reason = "it holds the nodes' files")] tempfile::TempDir);

impl Line {
    fn start() -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let start = |name, peer| Running::start(Network::regtest(), Some(&folder.path().join(name)), peer);
        let first = start("first", None)?;
        let middle = start("middle", Some(&first))?;
        let last = start("last", Some(&middle))?;
        let line = Self([first, middle, last], folder);
        line.pass_block()?;
        Ok(line)
    }

    /// The milliseconds from the order to mine until the block is on the last node's disk.
    fn pass_block(&self) -> Result<f64> {
        let [first, _, last] = &self.0;
        let (mut events, start) = (last.node.events(), Instant::now());
        first.runtime.block_on(async {
            first.node.mine(1).await?;
            while !matches!(tokio::time::timeout(TIMEOUT, events.recv()).await??, Event::Head(_)) {}
            Ok(start.elapsed().as_secs_f64() * 1e3)
        })
    }
}

fn subscribe(url: &str, times: usize) -> Result<WebSocket<TcpStream>> {
    let host = url.trim_start_matches("http://").trim_end_matches("/rpc");
    let stream = TcpStream::connect(host)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    let config = WebSocketConfig::default().read_buffer_size(2048);
    let opened = tungstenite::client::client_with_config(format!("ws://{host}/ws"), stream, Some(config));
    let (mut socket, _) = opened.ok().context("a WebSocket was refused")?;
    for _ in 0..times {
        socket.send(Message::text(r#"{"jsonrpc": "2.0", "id": 1, "method": "subscribe", "params": ["newHeads"]}"#))?;
        ensure!(socket.read()?.to_text()?.contains("result"));
    }
    Ok(socket)
}

pub fn run() -> Result<()> {
    let (alone, subscribed) = (Line::start()?, Line::start()?);
    let (url, before) = (subscribed.0[1].url()?, memory());
    let _stalled = subscribe(url, STALLED_SUBSCRIPTIONS)?;
    let mut readers = (1..SUBSCRIBERS).map(|_| subscribe(url, 1)).collect::<Result<Vec<_>>>()?;
    let (mut times, mut memories) = ([const { Vec::new() }; 3], Vec::new());
    for block in 0..=BLOCKS {
        if block % (BLOCKS / 4) == 0 {
            memories.push(figure((memory() as f64 - before as f64) / MIB));
        }
        times[0].push(alone.pass_block()?);
        let start = Instant::now();
        times[1].push(subscribed.pass_block()?);
        let hash = subscribed.0[0].node.head().hash().to_string();
        for reader in &mut readers {
            while !reader.read()?.to_text()?.contains(&hash) {}
        }
        times[2].push(start.elapsed().as_secs_f64() * 1e3);
    }
    times.iter_mut().for_each(|times| times.sort_by(f64::total_cmp));
    let mut table = Table::new(["a block is mined and crosses two links", "median, ms", "p90, ms", "median's ratio"]);
    for (name, ms) in
        ["no subscribers", "1,000 subscribers, one not reading", "until 999 have read it"].iter().zip(&times)
    {
        let (median, p90) = (quantile(ms, 0.5), quantile(ms, 0.9));
        table.row([name.to_string(), figure(median), figure(p90), figure(median / quantile(&times[0], 0.5))]);
    }
    println!("{table}\nMiB added to six nodes and all clients, each {} blocks: {}\n", BLOCKS / 4, memories.join(", "));
    Ok(())
}
