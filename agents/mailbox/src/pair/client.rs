//! A mailbox server's client. When its connection is lost it makes another, and goes on where it was.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use animesh_guard::printable;
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use tokio_tungstenite::tungstenite::Message;

use super::error::PairError;
use super::url::{MailboxUrl, Socket};
use crate::is_nameplate;

/// It also keeps our keys apart from any other use of a code.
pub(super) const APP_ID: &str = "animesh/pair/v1";
/// The time that a server has to accept us.
const CONNECT_TIME: Duration = Duration::from_secs(15);
/// Servers ping each minute, so after this long without a frame the connection is dead.
const SILENCE: Duration = Duration::from_secs(150);
/// The time that it has to answer `close`.
const CLOSE_TIME: Duration = Duration::from_secs(1);
/// The wait before connecting again grows by half each time, between these.
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(10);
/// Messages of the other side that are kept. Pairing takes four.
const MAX_RECEIVED: usize = 16;
/// How much of what a server says is shown.
const MAX_QUOTED_CHARS: usize = 500;

pub(super) struct Client {
    url: MailboxUrl,
    socket: Option<Socket>,
    retry: Duration,
    pub(super) side: String,
    pub(super) motd: Option<String>,
    pub(super) nameplate: Option<String>,
    has_released: bool,
    mailbox: Option<String>,
    /// Every `add` so far. They are repeated on a new connection, and the other side ignores what it has had.
    added: Vec<Value>,
    /// The other side's first message of each phase, with that side's name.
    received: HashMap<String, (String, Vec<u8>)>,
}

impl Client {
    /// Connects, claims `nameplate` or a new one, and opens its mailbox.
    pub(super) async fn open(url: &MailboxUrl, nameplate: Option<&str>) -> Result<Self, PairError> {
        let mut client = Self {
            url: url.clone(),
            socket: None,
            retry: FIRST_RETRY,
            side: hex::encode(rand::random::<[u8; 8]>()),
            motd: None,
            nameplate: nameplate.map(Into::into),
            has_released: false,
            mailbox: None,
            added: Vec::new(),
            received: HashMap::new(),
        };
        client.connect().await.map(|()| client)
    }

    pub(super) async fn add(&mut self, phase: &str, body: &[u8]) {
        let command = json!({"type": "add", "phase": phase, "body": hex::encode(body)});
        self.added.push(command.clone());
        self.send(command).await;
    }

    /// Frees the nameplate for others.
    pub(super) async fn release(&mut self) {
        if !std::mem::replace(&mut self.has_released, true) {
            self.send(json!({"type": "release", "nameplate": self.nameplate})).await;
        }
    }

    /// Waits for the other side's message of `phase`, however often the connection is lost.
    pub(super) async fn receive(&mut self, phase: &str) -> Result<(String, Vec<u8>), PairError> {
        loop {
            if let Some(message) = self.received.get(phase) {
                return Ok(message.clone());
            }
            match self.step().await {
                Err(PairError::Unreachable { .. }) => self.socket = None,
                outcome => outcome?,
            }
        }
    }

    /// Tells the server how it went. It answers only once all that was added is stored.
    pub(super) async fn close(&mut self, mood: &str) {
        _ = timeout(CLOSE_TIME, async {
            self.release().await;
            self.send(json!({"type": "close", "mailbox": self.mailbox, "mood": mood})).await;
            self.expect("closed").await?;
            self.socket.take()?.close(None).await.ok()
        })
        .await;
    }

    /// Waits until the server has stored all that was added, however often the connection is lost.
    pub(super) async fn flush(&mut self) -> Result<(), PairError> {
        loop {
            self.send(json!({"type": "ping", "ping": 0})).await;
            if self.expect("pong").await.is_some() {
                return Ok(());
            }
            self.socket = None;
            if let Err(error @ (PairError::Refused { .. } | PairError::Crowded)) = self.step().await {
                return Err(error);
            }
        }
    }

    /// Reads one message, or tries once for a new connection.
    async fn step(&mut self) -> Result<(), PairError> {
        if self.socket.is_some() {
            return self.read().await.map(drop);
        }
        sleep(self.retry.mul_f64(rand::random_range(0.5..1.5))).await;
        self.retry = self.retry.mul_f64(1.5).min(LAST_RETRY);
        self.connect().await
    }

    async fn connect(&mut self) -> Result<(), PairError> {
        let resumed = timeout(CONNECT_TIME, self.resume()).await;
        let resumed = resumed.unwrap_or_else(|_| Err(self.unreachable(io::ErrorKind::TimedOut.into())));
        // On a connection that got only half way, a pong would not mean that all was added.
        resumed.inspect_err(|_| self.socket = None)
    }

    async fn resume(&mut self) -> Result<(), PairError> {
        self.socket = Some(self.url.connect().await.map_err(|error| self.unreachable(error))?);
        let welcome = self.answer("welcome").await?["welcome"].take();
        if let Some(error) = welcome.get("error") {
            return Err(self.refused(error));
        }
        self.motd = welcome.get("motd").map(quoted);
        let client_version = ["animesh", env!("CARGO_PKG_VERSION")];
        self.send(json!({"type": "bind", "appid": APP_ID, "side": self.side, "client_version": client_version})).await;
        if self.nameplate.is_none() {
            self.send(json!({"type": "allocate"})).await;
            // It becomes part of the code that we show as our own.
            let given = self.answer("allocated").await?["nameplate"].take();
            let nameplate = given.as_str().filter(|text| is_nameplate(text));
            self.nameplate =
                Some(nameplate.ok_or_else(|| self.refused(&"its nameplate is not a number".into()))?.into());
        }
        if !self.has_released {
            self.send(json!({"type": "claim", "nameplate": self.nameplate})).await;
            self.mailbox = self.answer("claimed").await?["mailbox"].as_str().map(Into::into);
        }
        self.send(json!({"type": "open", "mailbox": self.mailbox})).await;
        for command in self.added.clone() {
            self.send(command).await;
        }
        Ok(())
    }

    /// A failure shows at the next read.
    async fn send(&mut self, mut command: Value) {
        command["id"] = hex::encode(rand::random::<[u8; 2]>()).into();
        if let Some(socket) = &mut self.socket {
            _ = socket.send(Message::binary(command.to_string())).await;
        }
    }

    async fn expect(&mut self, kind: &str) -> Option<Value> {
        self.answer(kind).await.ok()
    }

    async fn answer(&mut self, kind: &str) -> Result<Value, PairError> {
        loop {
            let message = self.read().await?;
            if message["type"] == kind {
                return Ok(message);
            }
        }
    }

    async fn read(&mut self) -> Result<Value, PairError> {
        let frame = match &mut self.socket {
            Some(socket) => timeout(SILENCE, socket.next()).await.unwrap_or_default(),
            None => None,
        };
        let message: Value = match frame {
            Some(Ok(frame)) => serde_json::from_slice(&frame.into_data()).unwrap_or_default(),
            Some(Err(error)) => return Err(self.unreachable(io::Error::other(error))),
            None => return Err(self.unreachable(io::ErrorKind::ConnectionAborted.into())),
        };
        match ["type", "side", "phase", "body"].map(|key| message[key].as_str()) {
            [Some("error"), ..] if message["error"] == "crowded" => return Err(PairError::Crowded),
            [Some("error"), ..] => return Err(self.refused(&message["error"])),
            [Some("message"), Some(side), Some(phase), Some(body)]
                if side != self.side && self.received.len() < MAX_RECEIVED =>
            {
                self.received
                    .entry(phase.into())
                    .or_insert_with(|| (side.into(), hex::decode(body).unwrap_or_default()));
            }
            _ => {}
        }
        Ok(message)
    }

    fn unreachable(&self, source: io::Error) -> PairError {
        PairError::Unreachable { url: self.url.to_string(), source }
    }

    fn refused(&self, why: &Value) -> PairError {
        PairError::Refused { url: self.url.to_string(), why: quoted(why) }
    }
}

/// A server's words, fit to be shown.
fn quoted(value: &Value) -> String {
    let text = value.as_str().map_or_else(|| value.to_string(), Into::into);
    printable(&String::from_iter(text.chars().take(MAX_QUOTED_CHARS)))
}
