//! Streams of custom protocols.

use std::io::ErrorKind;
use std::time::Duration;

use animesh_handshake::{Aead, Dialer, Exchange};
use animesh_overlay::limits::*;
use animesh_overlay::protocol::{MOLTCOMM, MXP, WISH};
use animesh_overlay::{Listener, Stream};
use animesh_wire::overlay::{Cell, OverlayMessage, PathId};
use animesh_wire::{ConnectionId, Features, Hello, Message, Topic, Version};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};

use crate::circuits::{DIAMOND, MIB, busy_relay, transfer};
use crate::entries::*;
use crate::harness::open;
use crate::network::*;

const ECHO: &str = "secret-echo/1";
const LINE: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 3)];

/// A stream from the first node to the last.
async fn ends(network: &Network, name: &str, listener: &mut Listener) -> (Stream, Stream) {
    let (near, far) = (&network.nodes[0], network.nodes.last().unwrap());
    let (opened, accepted) = (near.connect(far.node_id(), name).await.unwrap(), listener.accept().await.unwrap());
    assert_eq!((opened.remote_id(), accepted.remote_id()), (far.node_id(), near.node_id()));
    (opened, accepted)
}

async fn error(network: &Network, to: usize, name: &str) -> std::io::Error {
    within(network.nodes[0].connect(network.nodes[to].node_id(), name)).await.unwrap_err()
}

/// Takes the messages that the node `from` has sent.
fn take_sent(network: &Network, from: usize) -> Vec<OverlayMessage> {
    let sent = &mut network.wires.lock().unwrap().sent;
    let read = sent.extract_if(.., |(sender, _)| *sender == from).map(|(_, encoded)| {
        Message::from_payload(encoded.id, encoded.payload.bytes(), Features::AGENTS).unwrap().unwrap()
    });
    read.filter_map(|message| if let Message::Overlay(message) = message { Some(message) } else { None }).collect()
}

#[tokio::test(start_paused = true)]
async fn a_named_stream_crosses_relays_that_never_see_its_name_and_half_closes() {
    for plain in [&[][..], &[0, 3], &[1, 2], &[0, 1, 2, 3]] {
        let network = Network::with_plain(4, LINE, plain);
        network.nodes[3].publish("an entry, on a page that plain relays do not pass on");
        let (mut listener, mut wish) = (network.nodes[3].listen(ECHO).unwrap(), network.nodes[3].listen(WISH).unwrap());
        let (mut near, mut far) = ends(&network, ECHO, &mut listener).await;
        near.write_all(b"ping").await.unwrap();
        near.shutdown().await.unwrap();
        assert_eq!(far.read_to_end(&mut Vec::new()).await.unwrap(), 4);
        transfer(far, near, MIB / 4, || {}).await;

        assert!(timeout(Duration::from_secs(1), wish.accept()).await.is_err());
        let wires = network.wires.lock().unwrap();
        assert!(!wires.sent.iter().any(|(_, sent)| sent.payload.bytes().windows(7).any(|part| part == b"secret-")));
        assert_eq!(wires.penalties, []);
    }
}

#[tokio::test(start_paused = true)]
async fn a_named_stream_resumes_after_its_relay_is_lost_although_its_listener_is_gone() {
    let network = Network::with_plain(4, DIAMOND, &[0, 1, 2, 3]);
    let (near, far) = ends(&network, ECHO, &mut network.nodes[3].listen(ECHO).unwrap()).await;
    transfer(near, far, 4 * MIB, || network.cut(0, busy_relay(&network))).await;
    assert!((1..3).all(|relay| network.nodes[relay].stats().relayed_bytes > MIB as u64 / 2));
}

#[tokio::test(start_paused = true)]
async fn a_writer_waits_for_its_reader() {
    let network = Network::new(2, &[(0, 1)]);
    let (mut near, mut far) = ends(&network, ECHO, &mut network.nodes[1].listen(ECHO).unwrap()).await;
    let data = vec![0; 2 * WINDOW];
    let mut writing = Box::pin(near.write_all(&data));
    assert!(timeout(Duration::from_secs(30), &mut writing).await.is_err());
    let mut arrived = data.clone();
    tokio::try_join!(writing, far.read_exact(&mut arrived)).unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_unknown_name_is_refused_at_once_and_a_full_node_is_busy() {
    let (network, start) = (Network::new(2, &[(0, 1)]), Instant::now());
    let _others = [WISH, "other/1"].map(|name| network.nodes[1].listen(name).unwrap());
    for (to, name) in [(1, ECHO), (0, ECHO), (1, MXP)] {
        let error = error(&network, to, name).await;
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.to_string().ends_with(&format!("does not know the protocol {name}")), "{error}");
    }
    assert_eq!(start.elapsed(), Duration::ZERO);

    let (mut listener, mut held) = (network.nodes[1].listen(ECHO).unwrap(), Vec::new());
    for _ in 0..MAX_CIRCUITS_PER_NODE {
        held.push(ends(&network, ECHO, &mut listener).await);
    }
    assert_eq!(error(&network, 1, ECHO).await.kind(), ErrorKind::ResourceBusy);
    assert_eq!(error(&network, 1, "unknown/1").await.kind(), ErrorKind::Unsupported);
}

#[tokio::test(start_paused = true)]
async fn names_are_checked_and_have_one_listener_each() {
    let network = Network::new(1, &[]);
    let node = &network.nodes[0];
    for name in ["", "a b", "a\n", "é", &"a".repeat(MAX_PROTOCOL_NAME + 1)] {
        assert_eq!(node.listen(name).unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(error(&network, 0, name).await.kind(), ErrorKind::InvalidInput);
    }
    let first = node.listen(ECHO).unwrap();
    assert_eq!(node.listen(ECHO).unwrap_err().kind(), ErrorKind::AddrInUse);
    drop(first);
    assert_eq!(error(&network, 0, ECHO).await.kind(), ErrorKind::Unsupported);
    let (near, far) = ends(&network, ECHO, &mut node.listen(ECHO).unwrap()).await;
    transfer(near, far, 1000, || {}).await;

    let _all = Vec::from_iter((0..MAX_LISTENERS).map(|n| node.listen(&format!("{n:0MAX_PROTOCOL_NAME$}")).unwrap()));
    assert_eq!(node.listen(ECHO).unwrap_err().kind(), ErrorKind::QuotaExceeded);
}

#[tokio::test(start_paused = true)]
async fn a_stopped_overlay_ends_its_listeners() {
    let network = Network::new(2, &[]);
    let mut listener = network.nodes[0].listen(ECHO).unwrap();
    drop(network.nodes[0].clone().run());
    assert!(within(listener.accept()).await.is_none());
    assert_eq!(network.nodes[0].listen("other/1").unwrap_err().kind(), ErrorKind::NotConnected);
    assert_eq!(error(&network, 1, ECHO).await.kind(), ErrorKind::NotConnected);
}

#[tokio::test(start_paused = true)]
async fn a_custom_protocol_waits_for_a_path_and_a_built_in_one_does_not() {
    let (network, start) = (Network::new(3, &[]), Instant::now());
    let mut listener = network.nodes[2].listen(ECHO).unwrap();
    assert_eq!((error(&network, 2, WISH).await.kind(), start.elapsed()), (ErrorKind::HostUnreachable, Duration::ZERO));
    assert_eq!(error(&network, 2, ECHO).await.kind(), ErrorKind::HostUnreachable);
    assert_eq!(start.elapsed().as_secs(), ROUTE_WAIT.as_secs());

    let link_late = async {
        for (a, b) in [(0, 1), (1, 2)] {
            sleep(ROUTE_WAIT / 3).await;
            network.link(a, b);
        }
    };
    tokio::join!(ends(&network, ECHO, &mut listener), link_late);
    let finds = take_sent(&network, 0).into_iter().filter(|sent| matches!(sent, OverlayMessage::Find { .. }));
    assert_eq!(finds.count(), 1);
}

#[tokio::test(start_paused = true)]
async fn only_a_custom_listener_makes_a_node_publish_and_only_while_it_lasts() {
    let network = Network::new(2, &[(0, 1)]);
    let publishes = async || {
        sleep(RECORD_TTL / 2).await;
        take_sent(&network, 1).iter().any(|sent| matches!(sent, OverlayMessage::Record { .. }))
    };
    let _built_in = [WISH, MOLTCOMM, MXP].map(|name| network.nodes[1].listen(name).unwrap());
    network.nodes[1].set_addrs(vec!["/ip4/192.0.2.1/tcp/1".parse().unwrap()]);
    assert!(!publishes().await);
    let listener = network.nodes[1].listen(ECHO).unwrap();
    assert!(publishes().await && publishes().await);
    drop(listener);
    assert!(!publishes().await);
}

/// Node 1 played by the test, byte by byte, as a node without the named streams feature.
struct OldNode {
    network: Network,
    hello: Hello,
}

impl OldNode {
    fn new() -> Self {
        let network = Network::new(2, &[(0, 1)]);
        // What node 0 sends is recorded, and the real node 1 ignores a peer that it takes to have left.
        network.nodes[1].disconnected(ConnectionId(0));
        let (version, node_id) = (Version::CURRENT, node_key(1).node_id());
        Self {
            network,
            hello: Hello { version, node_id, chain_id: 1, alg_policy_root: GENESIS, features: Features::NONE },
        }
    }

    async fn exchange(&self, messages: impl IntoIterator<Item = OverlayMessage>) -> Vec<OverlayMessage> {
        for message in messages {
            self.network.nodes[0].message(ConnectionId(1), message);
        }
        sleep(Duration::from_millis(1)).await;
        take_sent(&self.network, 0)
    }

    async fn cells(&self, path: PathId, topic: Topic, cells: &[&[u8]]) -> Vec<Vec<u8>> {
        data(self.exchange(cells.iter().map(|cell| OverlayMessage::Cell(Cell::new(path, topic, cell)))).await)
    }
}

fn data(messages: Vec<OverlayMessage>) -> Vec<Vec<u8>> {
    let data = |message| if let OverlayMessage::Cell(cell) = message { Some(cell.data().to_vec()) } else { None };
    messages.into_iter().filter_map(data).collect()
}

#[tokio::test(start_paused = true)]
async fn a_node_without_the_feature_is_sent_no_named_stream_and_built_in_ones_in_its_own_format() {
    for (name, topic) in [(ECHO, Topic::WISH), (WISH, Topic::WISH), (MOLTCOMM, Topic::MOLTCOMM), (MXP, Topic::MXP)] {
        let old = OldNode::new();
        let near = old.network.nodes[0].clone();
        let connecting = tokio::spawn(async move { near.connect(node_key(1).node_id(), name).await });
        let [OverlayMessage::Open(open)] = old.exchange([]).await[..] else { panic!("no OPEN") };
        assert_eq!(open.topic, topic);
        let m1 = data(old.exchange([OverlayMessage::Opened { path: open.path, hops: 1 }]).await).remove(0);
        let (m2, exchange) = Exchange::answer(&old.hello, &m1).unwrap();
        let mut replies = old.cells(open.path, topic, &[&m2, &exchange.challenge().sign(&node_key(1))]).await;
        if name == ECHO {
            assert_eq!(replies, [b""], "the path is closed before the handshake ends");
            assert_eq!(connecting.await.unwrap().unwrap_err().kind(), ErrorKind::Unsupported);
        } else {
            let proven = exchange.verify(&replies[0], None).unwrap();
            assert_eq!(proven.hello.features, Features::NONE);
            let begin = proven.keys.opener(0).open(&mut replies[1]).unwrap().to_vec();
            assert_eq!((&begin[..2], begin.len()), (&[0, 1][..], 18));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn without_the_feature_the_topic_names_the_protocol_and_no_feature_is_offered_back() {
    let (old, path) = (OldNode::new(), PathId(1));
    let own = &old.network.nodes[0];
    let (mut wish, _echo) = (own.listen(WISH).unwrap(), own.listen(ECHO).unwrap());
    old.exchange([open(path.0, own.node_id())]).await;
    let dialer = Dialer::new(&old.hello, Aead::preferred());
    let replies = old.cells(path, Topic::WISH, &[dialer.m1()]).await;
    let exchange = dialer.read_m2(&replies[0]).unwrap();
    let m4 = exchange.challenge().sign(&node_key(1));
    let (proven, mut begin) = (exchange.verify(&replies[1], None).unwrap(), Vec::new());
    assert_eq!(proven.hello.features, Features::NONE);
    proven.keys.sealer(0).seal(&[&[0, 1], &[0; 16], ECHO.as_bytes()], &mut begin);
    old.cells(path, Topic::WISH, &[&m4, &begin]).await;
    assert_eq!(within(wish.accept()).await.unwrap().remote_id(), old.hello.node_id);
}
