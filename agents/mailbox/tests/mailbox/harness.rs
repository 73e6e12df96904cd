//! A server on a free port, and a client that speaks the protocol by hand.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use animesh_mailbox::{Mailbox, Options};
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{Error, Message};

/// Only a test that is about to fail waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.expect("an answer in time")
}

pub async fn until(holds: impl Fn() -> bool) {
    soon(async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    })
    .await;
}

pub fn options(change: impl FnOnce(&mut Options)) -> Options {
    let mut options = Options::default();
    change(&mut options);
    options
}

/// A WebSocket to `address`, as a proxy would open it for `client`.
pub async fn websocket(address: SocketAddr, client: Option<&str>) -> Result<WebSocketStream<TcpStream>, Error> {
    let mut request = format!("ws://{address}/v1/?query").into_client_request()?;
    if let Some(ip) = client {
        request.headers_mut().insert("x-forwarded-for", ip.parse().unwrap());
    }
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(tokio_tungstenite::client_async(request, stream).await?.0)
}

pub struct Server {
    pub address: SocketAddr,
    pub mailbox: Arc<Mailbox>,
    task: JoinHandle<()>,
}

impl Server {
    pub async fn start(path: Option<&Path>, options: Options) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, mailbox) = (listener.local_addr().unwrap(), Arc::new(Mailbox::open(path, options).unwrap()));
        let serving = mailbox.clone();
        Self { address, mailbox, task: tokio::spawn(async move { panic!("{}", serving.serve(listener).await) }) }
    }

    pub async fn plain() -> Self {
        Self::start(None, Options::default()).await
    }

    pub async fn stop(self) {
        self.task.abort();
        _ = self.task.await;
    }

    pub async fn connect(&self, from: Option<&str>) -> Client {
        let mut client = Client { socket: websocket(self.address, from).await.unwrap(), welcome: Value::Null };
        client.welcome = client.next().await["welcome"].take();
        client
    }

    pub async fn side(&self, side: &str) -> Client {
        self.connect(None).await.bound("app", side).await
    }

    pub fn moods(&self) -> Value {
        json!(self.mailbox.usage().moods)
    }
}

pub struct Client {
    pub socket: WebSocketStream<TcpStream>,
    pub welcome: Value,
}

impl Client {
    pub async fn next(&mut self) -> Value {
        let Message::Text(text) = soon(self.socket.next()).await.unwrap().unwrap() else { panic!("not a text frame") };
        let message: Value = serde_json::from_str(&text).unwrap();
        assert!(message["server_tx"].is_f64(), "{message}");
        message
    }

    /// Sends a command, and reads its `ack`.
    pub async fn tell(&mut self, mut command: Value) {
        command["id"] = "c0de".into();
        self.socket.send(Message::binary(command.to_string())).await.unwrap();
        let ack = self.next().await;
        assert_eq!([&ack["type"], &ack["id"]], ["ack", "c0de"], "{ack}");
    }

    pub async fn ask(&mut self, command: Value) -> Value {
        self.tell(command).await;
        let answer = self.next().await;
        assert!(answer["id"] == "c0de" && answer["server_rx"].is_f64(), "{answer}");
        answer
    }

    pub async fn bound(mut self, app: &str, side: &str) -> Self {
        self.tell(json!({"type": "bind", "appid": app, "side": side})).await;
        self
    }

    pub async fn claim(&mut self, nameplate: &str) -> Value {
        self.ask(json!({"type": "claim", "nameplate": nameplate})).await
    }

    /// Claims `nameplate` and opens its mailbox, whose id it gives.
    pub async fn enter(&mut self, nameplate: &str) -> Value {
        let mailbox = self.claim(nameplate).await["mailbox"].take();
        self.tell(json!({"type": "open", "mailbox": mailbox})).await;
        mailbox
    }

    /// Adds a message, and gives its echo or the error.
    pub async fn add(&mut self, body: &str) -> Value {
        self.ask(json!({"type": "add", "phase": "p", "body": body})).await
    }

    pub async fn close(&mut self, mood: &str) {
        assert_eq!(self.ask(json!({"type": "close", "mood": mood})).await["type"], "closed");
    }

    pub async fn list(&mut self) -> Value {
        self.ask(json!({"type": "list"})).await["nameplates"].take()
    }
}
