//! Two honest nodes.

use std::time::Instant;

use animesh_wire::limits::MAX_PAYLOAD;
use animesh_wire::{Features, SigAlg, Topic};

use super::*;

#[tokio::test]
async fn both_sides_learn_who_is_there() {
    for transport in TRANSPORTS {
        let mut a = Node::with(1, |config| config.features = Features::ZSTD | Features::MESH);
        let mut b = Node::new(2);
        let (to_b, to_a) = a.connect(&mut b, transport).await;

        let (of_b, of_a) = (to_b.info(), to_a.info());
        assert_eq!((of_b.node_id, of_b.inbound, &of_b.addr), (b.id, false, &b.addr(transport)));
        assert_eq!((of_a.node_id, of_a.inbound, of_a.addr.transport), (a.id, true, transport));
        assert_eq!((of_a.features, of_b.features), (Features::ZSTD, Features::ZSTD));
        assert_eq!((of_b.identify.head, of_b.identify.keeps_bodies), (HEAD, Some(100)));
        if transport == Transport::Quic {
            assert_eq!(of_a.addr, a.addr(transport), "a dial leaves from the listening socket");
        }
        a.round_trip().await;
        assert!(to_b.rtt().is_some());
        assert!(to_b.clock_offset_ms().is_some_and(|offset| offset.abs() < 10_000));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_lane_keeps_its_order_at_every_size() {
    let topics = Topic::ALL.map(Lane::Topic);
    let lanes: Vec<_> = [Lane::Control, Lane::Fresh, Lane::Bulk].into_iter().chain(topics).collect();
    const EACH: u32 = 40;
    for transport in TRANSPORTS {
        let (mut a, mut b) = (Node::new(1), Node::new(2));
        let (to_b, to_a) = a.connect(&mut b, transport).await;
        for (index, &lane) in (0..).zip(&lanes) {
            let to_b = to_b.clone();
            tokio::spawn(async move {
                for n in 0..EACH {
                    let hashes = [1, 150, 2048, 7][n as usize % 4];
                    assert!(to_b.send_when_room(numbered(index * EACH + n, hashes, lane)).await);
                }
            });
        }
        let mut next = vec![0; lanes.len()];
        for _ in 0..lanes.len() as u32 * EACH {
            let number = b.number().await;
            assert_eq!(number % EACH, next[(number / EACH) as usize], "on {transport}");
            next[(number / EACH) as usize] += 1;
        }
        assert!(to_a.traffic().bytes_received > 80 * 2048 * 32);
        assert_eq!(to_a.traffic().bytes_received, b.net.traffic().bytes_received);
    }
}

#[tokio::test]
async fn the_largest_frame_crosses_and_a_larger_one_is_refused() {
    for transport in TRANSPORTS {
        let (mut a, mut b) = (Node::new(1), Node::new(2));
        let (to_b, _) = a.connect(&mut b, transport).await;
        assert!(!to_b.send(filler(MAX_PAYLOAD + 1, Lane::Bulk)));
        assert!(!to_b.send_when_room(filler(MAX_PAYLOAD + 1, Lane::Bulk)).await);
        assert!(to_b.send(filler(MAX_PAYLOAD, Lane::Bulk)) && to_b.send(numbered(5, 1, Lane::Bulk)));
        assert_eq!(b.number().await, 5);
    }
}

#[tokio::test]
async fn compression_is_used_where_both_have_it() {
    for (features, compressed) in [(Features::ZSTD, true), (Features::SNAPPY, true), (Features::NONE, false)] {
        let (mut a, mut b) = (Node::new(1), Node::with(2, |config| config.features = features));
        let (to_b, to_a) = a.connect(&mut b, Transport::Quic).await;
        let message = numbered(3, 2000, Lane::Fresh);
        to_b.send(Encoded { payload: Payload::new(message.payload.bytes().clone(), true), ..message });
        assert_eq!(b.number().await, 3);
        assert_eq!(to_a.traffic().bytes_received < 10_000, compressed);
    }
}

#[tokio::test]
async fn a_bye_arrives_through_heavy_traffic_and_after_the_control_lane() {
    for transport in TRANSPORTS {
        let (mut a, mut b) = (Node::new(1), Node::new(2));
        let (to_b, to_a) = a.connect(&mut b, transport).await;
        for peer in [to_a.clone(), to_b.clone()] {
            tokio::spawn(async move { while peer.send_when_room(filler(100_000, Lane::Bulk)).await {} });
        }
        to_b.send(numbered(1, 1, Lane::Bulk));
        assert_eq!(b.number().await, 1);

        to_b.send(numbered(2, 1, Lane::Control));
        to_b.close(normal("enough"));
        assert!(!to_b.send(numbered(3, 1, Lane::Control)));
        assert_eq!(b.number().await, 2);
        assert_eq!(b.disconnected().await, CloseReason::Remote(normal("enough")), "on {transport}");
        assert_eq!(a.disconnected().await, CloseReason::Local(normal("enough")));
        assert!(to_a.is_closed());
    }
}

#[tokio::test]
async fn a_shutdown_says_bye_and_frees_the_ports() {
    let (mut a, mut b) = (Node::new(1), Node::new(2));
    for transport in TRANSPORTS {
        a.connect(&mut b, transport).await;
    }
    b.net.shutdown(normal("good night")).await;
    let again = Node::with(2, |config| config.listen = b.net.listen_addrs().to_vec());
    assert_eq!(again.net.listen_addrs(), b.net.listen_addrs());
    for _ in TRANSPORTS {
        assert_eq!(a.disconnected().await, CloseReason::Remote(normal("good night")));
        assert_eq!(b.disconnected().await, CloseReason::Local(normal("good night")));
    }
    assert_eq!(Arc::strong_count(&b.recorder), 1, "the handler is let go");
    assert!(b.net.dial(vec![a.addr(Transport::Tcp)]).await.is_err());
}

#[tokio::test]
async fn a_shutdown_does_not_wait_for_a_peer_that_never_answers() {
    let mut node = Node::new(1);
    let mut silent = Vec::new();
    for transport in TRANSPORTS {
        silent.push(raw_peer::RawPeer::ready(&mut node, transport).await);
    }
    let start = Instant::now();
    node.net.shutdown(normal("good night")).await;
    assert!(start.elapsed() < Duration::from_millis(1900), "it waited as long as for an ordinary BYE");
    Node::with(1, |config| config.listen = node.net.listen_addrs().to_vec());
}

#[tokio::test]
async fn dropping_the_net_closes_its_connections() {
    let (mut a, mut b) = (Node::new(1), Node::new(2));
    a.connect(&mut b, Transport::Quic).await;
    drop(b);
    assert_eq!(a.disconnected().await, CloseReason::Remote(normal("shutting down")));
}

#[tokio::test]
async fn nodes_with_keys_of_every_algorithm_connect() {
    // A SPHINCS+ signature takes a second of CPU and the handshake has five on the wall clock, which a busy machine can
    // overrun. So the runtime's clock is held: it does not move on by itself while a blocking task runs.
    tokio::time::pause();
    let (_held, released) = std::sync::mpsc::channel::<()>();
    tokio::task::spawn_blocking(move || released.recv_timeout(Duration::from_secs(300)));
    for alg in SigAlg::ALL {
        let mut a = Node::new(1);
        let mut b = Node::with(2, |config| config.key = Arc::new(SecretKey::generate(alg).unwrap()));
        assert_eq!(a.connect(&mut b, Transport::Tcp).await.0.info().sig_alg, alg);
        assert_eq!(b.connect(&mut a, Transport::Tcp).await.1.info().sig_alg, alg);
    }
}

#[tokio::test]
async fn ipv4_and_ipv6_share_a_port_number() {
    if std::net::UdpSocket::bind("[::1]:0").is_err() {
        return eprintln!("SKIPPED: this machine has no IPv6 loopback");
    }
    let v6 = TRANSPORTS.map(|transport| PeerAddr::new("[::1]:0".parse().unwrap(), transport));
    let (mut a, b) = (Node::new(1), Node::with(2, |config| config.listen_if_possible = v6.into()));
    for addr in &b.net.listen_addrs()[TRANSPORTS.len()..] {
        assert_eq!(addr.port, b.addr(addr.transport).port);
        a.net.dial(vec![addr.clone()]).await.unwrap();
        assert_eq!(&a.connected().await.info().addr, addr);
    }
}

#[tokio::test]
async fn a_port_in_use_is_named_unless_it_was_optional() {
    let a = Node::new(1);
    for transport in TRANSPORTS {
        let mut config = config(2);
        config.listen_if_possible = vec![a.addr(transport)];
        assert_eq!(Net::bind(config.clone()).unwrap().listen_addrs().len(), TRANSPORTS.len());
        config.listen = vec![a.addr(transport)];
        let error = Net::bind(config).err().unwrap().to_string();
        assert!(error.starts_with(&format!("cannot listen on {}: the port is in use", a.addr(transport))), "{error}");
    }
}
