//! The new kinds of traffic, between two bare endpoints whose only peer is a released node. `streams.py` runs it.
//!
//! Arguments: the pinned address of that relay, and the id of a released node behind it. It prints a line for each
//! check that holds, and then stays connected until standard input ends, so that the relay's scores can be read.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh::p2p::{Connection, ConnectionId, Service};
use animesh::{Endpoint, EndpointConfig, Network, NodeId, PeerAddr};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::watch;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const PROTOCOL: &str = "my-proto/1";
/// Several times a circuit's window, so that the relay has to return credits.
const STREAM_BYTES: usize = 4 << 20;
/// Below every timeout that could end an open in its place.
const AT_ONCE: Duration = Duration::from_secs(3);

struct Connected(watch::Sender<Option<ConnectionId>>);

impl Service for Connected {
    fn connected(&self, connection: &Connection) {
        self.0.send_replace(Some(connection.id()));
    }
}

/// An endpoint, and its connection to the relay.
async fn start(relay: &PeerAddr) -> Result<(Endpoint, ConnectionId)> {
    let mut config = EndpointConfig::new(Network::regtest().id());
    (config.listen, config.peers, config.discover) = (Some(Vec::new()), vec![relay.clone()], false);
    let mut builder = Endpoint::builder(config).await?;
    let (sender, mut connected) = watch::channel(None);
    builder.register(PROTOCOL, Arc::new(Connected(sender)))?;
    let endpoint = builder.start();
    let connection = connected.wait_for(Option::is_some).await?.ok_or("no connection")?;
    Ok((endpoint, connection))
}

async fn echo(client: &Endpoint, server: &Endpoint) -> Result<()> {
    let mut listener = server.listen(PROTOCOL)?;
    let sent: Vec<u8> = (0..STREAM_BYTES).map(|index| (index % 251) as u8).collect();
    let serve = async {
        let mut stream = listener.accept().await.ok_or(ErrorKind::NotConnected)?;
        assert_eq!(stream.remote_id(), client.id());
        let mut received = Vec::new();
        stream.read_to_end(&mut received).await?;
        stream.write_all(&received).await?;
        stream.shutdown().await.map(|()| stream)
    };
    let call = async {
        let (mut stream, mut echoed) = (client.connect(server.id(), PROTOCOL).await?, Vec::new());
        stream.write_all(&sent).await?;
        stream.shutdown().await?;
        stream.read_to_end(&mut echoed).await.map(|_| echoed)
    };
    assert!(tokio::try_join!(serve, call)?.1 == sent, "the echo differs");
    Ok(())
}

async fn assert_refused(client: &Endpoint, node: NodeId) {
    let started = Instant::now();
    let error = client.connect(node, "unknown/1").await.expect_err("an unknown name was accepted");
    assert_eq!(error.kind(), ErrorKind::Unsupported, "{error}");
    assert!(started.elapsed() < AT_ONCE, "the refusal took {:?}", started.elapsed());
}

#[tokio::main]
async fn main() -> Result<()> {
    let [_, relay, far] = &std::env::args().collect::<Vec<_>>()[..] else { Err("usage: RELAY-ADDRESS FAR-ID")? };
    let (relay, far): (PeerAddr, NodeId) = (relay.parse()?, far.parse()?);
    let relay_id = relay.node_id.ok_or("the relay's address is not pinned")?;
    let ((alice, to_relay), (bob, _)) = (start(&relay).await?, start(&relay).await?);

    echo(&alice, &bob).await?;
    echo(&bob, &alice).await?;
    println!("a named stream, opened from each end, echoes {} MiB across a released relay", STREAM_BYTES >> 20);

    let _routable = bob.listen(PROTOCOL)?;
    for node in [bob.id(), relay_id, far] {
        assert_refused(&alice, node).await;
    }
    println!("an unknown name is refused at once: by a current endpoint, a released peer, and a released node beyond");

    let sent = alice.handle().send(to_relay, PROTOCOL, b"hello").await;
    assert_eq!(sent.map_err(|error| error.kind()), Err(ErrorKind::Unsupported));
    println!("a service's message is not sent to a released peer");

    for peers in [alice.peers(), bob.peers()] {
        assert!(matches!(&peers[..], [peer] if peer.node_id == relay_id && peer.score >= 0.0), "{peers:?}");
    }
    println!("done");
    tokio::task::spawn_blocking(|| std::io::read_to_string(std::io::stdin())).await??;
    Ok(())
}
