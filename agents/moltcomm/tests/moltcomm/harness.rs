//! Stations on loopback, and plain clients of them.

use std::path::Path;
use std::time::Duration;

pub use animesh_guard::unix_ms as now;
use animesh_moltcomm::{Addr, Agent, Body, Client, Id, Identity, Mailbox, Message, Server, Stream};
use tokio::net::{TcpListener, TcpStream};

/// Only a test that has already failed waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub type Plain = Client<TcpStream>;

pub fn identity(seed: u8) -> Identity {
    Identity::from_seed(&[seed; 32])
}

pub fn agent(seed: u8, dir: Option<&Path>) -> Agent {
    Agent { identity: identity(seed), mailbox: Mailbox::new(dir.map(|dir| dir.join("mail"))), is_listed: true }
}

pub async fn port() -> (TcpListener, Addr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let addr = format!("tcp://{}", listener.local_addr().unwrap()).parse().unwrap();
    (listener, addr)
}

pub async fn server(agents: &[&Agent]) -> (Server, Addr) {
    let (server, (listener, addr)) = (Server::new(Identity::generate(), None), port().await);
    server.host(agents.iter().copied().cloned().collect());
    server.listen(listener);
    (server, addr)
}

pub async fn connect(seed: u8, addr: &Addr) -> Plain {
    Client::new(identity(seed), TcpStream::connect(addr.host_port()).await.unwrap())
}

pub async fn next(client: &mut Client<impl Stream>) -> Message {
    tokio::time::timeout(PATIENCE, client.receive()).await.expect("no message came").unwrap()
}

/// Says HELLO, and gives the nonce of the challenge that follows.
pub async fn hello(client: &mut Client<impl Stream>) -> String {
    client.hello().await.unwrap();
    let Body::Ping { nonce } = next(client).await.body().clone() else { panic!("no challenge") };
    nonce
}

/// A round trip, which also shows that nothing else was waiting for this client.
pub async fn nothing_more(client: &mut Client<impl Stream>) {
    client.send(None, Body::Ping { nonce: "sync".into() }).await.unwrap();
    assert_eq!(*next(client).await.body(), Body::Pong { nonce: "sync".into() });
}

pub async fn registered(seed: u8, addr: &Addr) -> Plain {
    let mut client = connect(seed, addr).await;
    let nonce = hello(&mut client).await;
    client.send(None, Body::Pong { nonce }).await.unwrap();
    nothing_more(&mut client).await;
    client
}

pub fn direct(text: &str) -> Body {
    Body::Direct { msg: text.into() }
}

pub fn ack(message: &Message) -> Body {
    Body::Ack { reference: message.id().into() }
}

/// The code of an ERROR, or the type of anything else.
pub fn gist(message: &Message) -> &str {
    if let Body::Error { code, .. } = message.body() { code } else { message.body().kind() }
}

pub async fn ask(client: &mut Client<impl Stream>, to: Option<&Id>, body: Body) -> String {
    client.send(to, body).await.unwrap();
    gist(&next(client).await).to_owned()
}

pub async fn texts(agent: &Agent) -> Vec<String> {
    agent.mailbox.read(0, 1000).await.unwrap().into_iter().map(|message| message.msg).collect()
}
