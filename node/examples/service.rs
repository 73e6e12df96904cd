//! A service of your own: each endpoint sends its name to every peer. `cargo run --example service`.

use std::sync::Arc;

use animesh::p2p::{Connection, Handle, Message, Service};
use animesh::{Endpoint, EndpointConfig, EndpointError, NetworkId};
use tokio::sync::mpsc::{Sender, channel};

struct Names {
    handle: Handle,
    own: &'static str,
    heard: Sender<String>,
}

impl Service for Names {
    fn connected(&self, connection: &Connection) {
        // This fails for a peer whose program knows no services.
        _ = self.handle.try_send(connection.id(), "names/1", self.own.as_bytes());
    }

    fn message(&self, connection: &Connection, message: Message) {
        match str::from_utf8(message.payload()) {
            Ok(name) => _ = self.heard.try_send(name.to_owned()),
            Err(_) => self.handle.report(connection.id(), 20, "its name is not UTF-8"),
        }
    }
}

async fn start(config: EndpointConfig, own: &'static str, heard: Sender<String>) -> Result<Endpoint, EndpointError> {
    let mut builder = Endpoint::builder(config).await?;
    let handle = builder.handle().clone();
    builder.register("names/1", Arc::new(Names { handle, own, heard }))?;
    Ok(builder.start())
}

#[tokio::main]
pub(crate) async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut config = EndpointConfig::new(NetworkId::named("example"));
    config.listen = Some(vec!["127.0.0.1:0".parse()?]);
    let (heard, mut names) = channel(2);
    let alice = start(config.clone(), "alice", heard.clone()).await?;
    config.peers = alice.listen_addrs();
    let _bob = start(config, "bob", heard).await?;
    for _ in 0..2 {
        println!("{} is here", names.recv().await.ok_or("the endpoints have stopped")?);
    }
    Ok(())
}
