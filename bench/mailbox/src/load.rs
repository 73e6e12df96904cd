//! Clients that send what `wormhole` sends, and check each answer.

use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use futures_util::{SinkExt, StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

/// The phases of a text's transfer, with the size of each body.
const PHASES: [(&str, usize); 3] = [("pake", 81), ("version", 140), ("0", 100)];
/// Fewer than the Python server's backlog of connections.
const ARRIVING_AT_ONCE: usize = 32;

pub struct Client {
    socket: WebSocketStream<TcpStream>,
    side: String,
}

impl Client {
    async fn connect(port: u16, side: String) -> Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
        stream.set_nodelay(true)?;
        let (url, config) = (format!("ws://127.0.0.1:{port}/v1"), WebSocketConfig::default().read_buffer_size(2048));
        let (socket, _) = tokio_tungstenite::client_async_with_config(url, stream, Some(config)).await?;
        let mut client = Self { socket, side };
        client.send(json!({"type": "bind", "appid": "bench", "side": client.side})).await?;
        Ok(client)
    }

    async fn send(&mut self, mut command: Value) -> Result<()> {
        command["id"] = "c0de".into();
        Ok(self.socket.send(Message::binary(command.to_string())).await?)
    }

    async fn wait(&mut self, is_wanted: impl Fn(&Value) -> bool) -> Result<Value> {
        loop {
            let frame = self.socket.next().await.context("the server hung up")??;
            let message: Value = serde_json::from_slice(&frame.into_data()).unwrap_or_default();
            ensure!(message["type"] != "error", "{message}");
            if is_wanted(&message) {
                return Ok(message);
            }
        }
    }

    async fn ask(&mut self, command: Value, answer: &str) -> Result<Value> {
        self.send(command).await?;
        self.wait(|message| message["type"] == answer).await
    }

    async fn enter(&mut self, nameplate: &Value) -> Result<()> {
        let claimed = self.ask(json!({"type": "claim", "nameplate": nameplate}), "claimed").await?;
        self.send(json!({"type": "open", "mailbox": claimed["mailbox"]})).await
    }

    async fn add(&mut self, (phase, size): (&str, usize)) -> Result<()> {
        self.send(json!({"type": "add", "phase": phase, "body": "a5".repeat(size)})).await
    }

    async fn converse(mut self, nameplate: &Value) -> Result<()> {
        self.enter(nameplate).await?;
        let side = self.side.clone();
        for phase in PHASES {
            self.add(phase).await?;
            self.wait(|message| message["phase"] == phase.0 && message["side"] != side).await?;
            if phase == PHASES[0] {
                self.send(json!({"type": "release"})).await?;
            }
        }
        self.ask(json!({"type": "close", "mood": "happy"}), "closed").await?;
        Ok(self.socket.close(None).await?)
    }
}

/// Runs whole exchanges for `time`, and at least one on each lane. Gives their number.
pub async fn exchanges(port: u16, at_once: usize, time: Duration) -> Result<usize> {
    let end = Instant::now() + time;
    let lane = async |lane| {
        let mut done = 0;
        while done == 0 || Instant::now() < end {
            let mut a = Client::connect(port, format!("a{lane:07x}{done:08x}")).await?;
            let nameplate = &a.ask(json!({"type": "allocate"}), "allocated").await?["nameplate"];
            let b = Client::connect(port, format!("b{lane:07x}{done:08x}")).await?;
            tokio::try_join!(a.converse(nameplate), b.converse(nameplate))?;
            done += 1;
        }
        anyhow::Ok(done)
    };
    Ok(try_join_all((0..at_once).map(lane)).await?.iter().sum())
}

/// Clients that have claimed a nameplate, opened its mailbox and added their first message.
pub async fn idle_clients(port: u16, count: usize) -> Result<Vec<Client>> {
    let arrive = async |number: usize| {
        let mut client = Client::connect(port, format!("{number:016x}")).await?;
        client.enter(&number.to_string().into()).await?;
        client.add(PHASES[0]).await?;
        client.wait(|message| message["type"] == "message").await.map(|_| client)
    };
    stream::iter(1..=count).map(arrive).buffer_unordered(ARRIVING_AT_ONCE).try_collect().await
}

/// Sends through the relay while the receiver reads for `time`, and then until the sender is pushed back.
/// Gives the bytes received, and the two connections.
pub fn transfer(port: u16, time: Duration) -> Result<(usize, [std::net::TcpStream; 2])> {
    const STALL: Duration = Duration::from_millis(200);
    let side = |side: u8| {
        let mut stream = std::net::TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.write_all(format!("please relay {:064x} for side {side:016x}\n", 1).as_bytes()).map(|()| stream)
    };
    let (mut sender, mut receiver) = (side(1)?, side(2)?);
    for stream in [&mut sender, &mut receiver] {
        let mut answer = [0; 3];
        stream.read_exact(&mut answer)?;
        ensure!(&answer == b"ok\n", "the relay refused");
    }
    sender.set_write_timeout(Some(STALL))?;
    let (end, mut received, mut buffer) = (Instant::now() + time, 0, vec![0; 256 << 10]);
    let chunk = buffer.clone();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while (sender.write_all(&chunk).is_ok() || Instant::now() < end) && Instant::now() < end + 5 * STALL {}
        });
        while Instant::now() < end {
            received += receiver.read(&mut buffer)?;
        }
        anyhow::Ok(())
    })?;
    Ok((received, [sender, receiver]))
}
