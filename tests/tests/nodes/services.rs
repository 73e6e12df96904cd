//! A user's own service, on a bare endpoint and beside the chain.

use std::io::ErrorKind;
use std::sync::Arc;

use animesh::p2p::{Connection, ConnectionId, EndpointBuilder, Message, Service};
use animesh::{Endpoint, EndpointConfig, EndpointError, Network, NetworkId, Node, NodeId, PeerAddr};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::harness::*;

#[derive(Debug, PartialEq)]
enum Call {
    Connected(ConnectionId, NodeId),
    Message(Vec<u8>),
    Disconnected,
    Stopped,
}

struct Recorder(UnboundedSender<Call>);

impl Service for Recorder {
    fn connected(&self, connection: &Connection) {
        _ = self.0.send(Call::Connected(connection.id(), connection.remote_id()));
    }

    fn message(&self, _: &Connection, message: Message) {
        assert_ne!(message.payload(), b"panic");
        _ = self.0.send(Call::Message(message.payload().to_vec()));
    }

    fn disconnected(&self, _: &Connection) {
        _ = self.0.send(Call::Disconnected);
    }

    fn stopped(&self) {
        _ = self.0.send(Call::Stopped);
    }
}

struct Calls(UnboundedReceiver<Call>);

impl Calls {
    fn of(builder: &mut EndpointBuilder) -> Self {
        let (sender, calls) = unbounded_channel();
        builder.register("chat/1", Arc::new(Recorder(sender))).unwrap();
        Self(calls)
    }

    async fn next(&mut self) -> Call {
        within("a call of the service", self.0.recv()).await.unwrap()
    }

    async fn connection_to(&mut self, node: NodeId) -> ConnectionId {
        match self.next().await {
            Call::Connected(connection, remote) if remote == node => connection,
            other => panic!("{other:?}"),
        }
    }
}

async fn builder(network: NetworkId, peers: Vec<PeerAddr>) -> EndpointBuilder {
    let mut settings = EndpointConfig::new(network);
    (settings.listen, settings.peers) = (config().listen, peers);
    Endpoint::builder(settings).await.unwrap()
}

async fn endpoint(network: NetworkId, peers: Vec<PeerAddr>) -> (Endpoint, Calls) {
    let mut builder = builder(network, peers).await;
    let calls = Calls::of(&mut builder);
    (builder.start(), calls)
}

#[tokio::test]
async fn a_service_gets_the_messages_to_its_name_in_order_and_hears_of_the_end() {
    let (server, mut heard) = endpoint(NetworkId::named("test"), Vec::new()).await;
    let (client, mut calls) = endpoint(NetworkId::named("test"), server.listen_addrs()).await;
    let (connection, handle) = (calls.connection_to(server.id()).await, client.handle().clone());
    heard.connection_to(client.id()).await;

    let payloads = [vec![1], Vec::new(), vec![2; 255 << 10], vec![3]];
    handle.try_send(connection, "other/1", b"dropped").unwrap();
    handle.try_send(connection, "animica/1", b"dropped").unwrap();
    for payload in &payloads {
        handle.send(connection, "chat/1", payload).await.unwrap();
    }
    for payload in payloads {
        assert_eq!(heard.next().await, Call::Message(payload));
    }
    assert_eq!(
        handle.try_send(connection, "chat/1", &[0; (255 << 10) + 1]).unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
    let full = std::iter::repeat_with(|| handle.try_send(connection, "other/1", &[0; 64 << 10])).find_map(Result::err);
    assert_eq!(full.unwrap().kind(), ErrorKind::WouldBlock);
    handle.send(connection, "chat/1", b"waited").await.unwrap();
    assert_eq!(heard.next().await, Call::Message(b"waited".into()));

    // The handle that is still held does not delay this.
    client.shutdown().await.unwrap();
    assert_eq!([calls.next().await, calls.next().await], [Call::Disconnected, Call::Stopped]);
    assert_eq!(heard.next().await, Call::Disconnected);
    assert_eq!(handle.try_send(connection, "chat/1", b"late").unwrap_err().kind(), ErrorKind::NotConnected);
}

#[tokio::test]
async fn a_report_lowers_a_peers_score_and_enough_of_them_end_the_connection() {
    let (server, mut calls) = endpoint(NetworkId::named("test"), Vec::new()).await;
    let (client, _) = endpoint(NetworkId::named("test"), server.listen_addrs()).await;
    let connection = calls.connection_to(client.id()).await;
    server.handle().report(connection, 60, "it sent nonsense");
    assert!((-60.0..-50.0).contains(&server.peers()[0].score), "{:?}", server.peers());
    server.handle().report(connection, 500, "it sent more nonsense");
    assert_eq!(calls.next().await, Call::Disconnected);
}

#[tokio::test]
async fn a_name_is_registered_once_and_is_bounded() {
    let mut builder = builder(NetworkId::named("test"), Vec::new()).await;
    Calls::of(&mut builder);
    for name in ["chat/1", "animica/1", "", &"x".repeat(65)] {
        let refused = builder.register(name, Arc::new(Recorder(unbounded_channel().0)));
        assert!(matches!(refused, Err(EndpointError::ServiceName(_))), "{name}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_endpoint_without_the_chain_and_a_full_node_talk_and_neither_loses_score() {
    let mut heard = None;
    let register = |builder: &mut EndpointBuilder| {
        heard = Some(Calls::of(builder));
        Ok(())
    };
    let (node, other) = (Node::start_with(config(), register).await.unwrap(), node().await);
    node.mine(3).await.unwrap();
    let (bare, mut calls) = endpoint(Network::regtest().id(), node.listen_addrs()).await;
    let (connection, mut heard) = (calls.connection_to(node.id()).await, heard.unwrap());
    heard.connection_to(bare.id()).await;

    bare.handle().try_send(connection, "animica/1", b"not a request").unwrap();
    bare.handle().try_send(connection, "chat/1", b"hello").unwrap();
    assert_eq!(heard.next().await, Call::Message(b"hello".into()));
    connect(&other, &node).await;
    node.submit_tx(transfer(0, 0, animesh::Amount(1))).await.unwrap();
    reaches(&other, &node.mine(1).await.unwrap()).await;
    let peers = [node.peers(), bare.peers()].concat();
    assert!(
        peers.iter().any(|peer| peer.node_id == bare.id()) && peers.iter().all(|peer| peer.score >= 0.0),
        "{peers:?}"
    );
}

#[tokio::test]
async fn an_endpoint_refuses_a_key_that_its_network_does_not_allow() {
    let mut settings = EndpointConfig::new(NetworkId::named("test"));
    (settings.listen, settings.key) = (Some(Vec::new()), Some(Arc::new(animesh::dev_key(0))));
    settings.network.sig_algs = vec![animesh::SigAlg::SPHINCS];
    assert!(matches!(Endpoint::start(settings).await, Err(EndpointError::AlgorithmNotAllowed(_))));
}

#[tokio::test]
async fn a_service_that_panics_loses_the_connection_and_hears_of_that() {
    let (server, mut heard) = endpoint(NetworkId::named("test"), Vec::new()).await;
    let (client, mut calls) = endpoint(NetworkId::named("test"), server.listen_addrs()).await;
    client.handle().try_send(calls.connection_to(server.id()).await, "chat/1", b"panic").unwrap();
    heard.connection_to(client.id()).await;
    assert_eq!(heard.next().await, Call::Disconnected);
}

#[tokio::test]
async fn two_endpoints_start_on_one_machine_with_the_default_settings() {
    let start = || Endpoint::start(EndpointConfig::new(NetworkId::named("test")));
    let (first, second) = (start().await.unwrap(), start().await.unwrap());
    assert_ne!(first.listen_addrs()[0].port, second.listen_addrs()[0].port);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_endpoint_without_the_chain_does_not_make_a_node_ready() {
    let (bare, _) = endpoint(Network::regtest().id(), Vec::new()).await;
    let mut settings = config();
    settings.peers = bare.listen_addrs();
    let node = start(settings).await;
    until(&node, "a connection", |node| !node.peers().is_empty()).await;
    assert!(node.status().why_not_ready.unwrap().starts_with("no peers"));
}
