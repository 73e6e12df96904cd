//! Races, refusals, probes and restarts.

use std::time::Instant;

use animesh_handshake::HandshakeError;
use animesh_wire::{SigAlg, limits::HANDSHAKE_TIMEOUT};
use tokio::net::UdpSocket;

use super::raw_peer::RawPeer;
use super::*;
use crate::{DialError, DialFailure};

async fn failure(node: &Node, addr: PeerAddr) -> DialFailure {
    let DialError { mut attempts } = soon(node.net.dial(vec![addr.clone()])).await.unwrap_err();
    let (tried, failure) = attempts.pop().unwrap();
    assert_eq!(tried, addr);
    failure
}

#[tokio::test]
async fn blocked_udp_costs_a_moment() {
    let (a, mut b, hole) = (Node::new(1), Node::new(2), UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let (blocked, start) = (PeerAddr::new(hole.local_addr().unwrap(), Transport::Quic), Instant::now());
    let peer = a.net.dial(vec![b.addr(Transport::Tcp), blocked]).await.unwrap();
    assert_eq!(peer.transport(), Transport::Tcp);
    assert!(start.elapsed() < HANDSHAKE_TIMEOUT);
    assert!(soon(hole.recv(&mut [0; 2000])).await.is_ok(), "QUIC was tried");
    b.connected().await;
}

#[tokio::test]
async fn a_race_makes_one_connection() {
    let (a, mut b) = (Node::new(1), Node::new(2));
    let peer = a.net.dial(b.net.listen_addrs().to_vec()).await.unwrap();
    peer.send(numbered(1, 1, Lane::Control));
    assert_eq!(b.connected().await.transport(), peer.transport());
    assert_eq!(b.number().await, 1);
    assert!(b.heard_nothing());
}

#[tokio::test]
async fn a_failed_dial_says_what_each_address_answered() {
    let (a, b) = (Node::new(1), Node::new(2));
    // Bound and not listening, so it refuses, and nobody else can take the port.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let closed = PeerAddr::new(closed.local_addr().unwrap(), Transport::Tcp);
    let other = key(3).node_id();
    let error = a.net.dial(vec![closed.clone(), b.addr(Transport::Quic).pinned(other)]).await.unwrap_err();
    let wrong = DialFailure::Handshake(HandshakeError::WrongNode { expected: other, found: b.id });
    assert!(error.attempts.contains(&(b.addr(Transport::Quic).pinned(other), wrong)));
    assert!(error.to_string().contains(&format!("{closed}: connection refused")), "{error}");
    assert!(
        !error.attempts.iter().any(|(_, failure)| *failure == DialFailure::Ourselves)
            && !error.is_other_network()
            && b.heard_nothing()
    );
    assert_eq!(a.net.dial(Vec::new()).await.unwrap_err().to_string(), "there is no address to dial");
}

#[tokio::test]
async fn names_are_looked_up_and_their_addresses_filtered() {
    let (a, b) = (Node::new(1), Node::new(2));
    let named: PeerAddr = format!("/dns4/localhost/tcp/{}/ws", b.addr(Transport::Ws).port).parse().unwrap();
    let refused = a.net.dial_filtered(vec![named.clone()], |ip| !ip.is_loopback()).await.unwrap_err();
    assert_eq!(refused.attempts, [(named.clone(), DialFailure::Filtered)]);
    let peer = a.net.dial(vec![named.clone()]).await.unwrap();
    assert_eq!((&peer.info().addr, &peer.info().dialed), (&b.addr(Transport::Ws), &Some(named)));
}

#[tokio::test]
async fn a_node_knows_itself() {
    let node = Node::new(1);
    for transport in TRANSPORTS {
        assert_eq!(failure(&node, node.addr(transport)).await, DialFailure::Ourselves);
    }
    assert!(node.heard_nothing());
}

#[tokio::test]
async fn another_process_with_our_key_is_told_apart_at_both_ends() {
    let (node, mut copy) = (Node::new(1), Node::new(1));
    for transport in TRANSPORTS {
        assert_eq!(failure(&node, copy.addr(transport)).await, DialFailure::SameKey);
        assert!(matches!(copy.event().await, Event::SameKey));
    }
    assert!(node.heard_nothing() && copy.heard_nothing());
}

#[tokio::test]
async fn another_network_is_told_apart() {
    let a = Node::new(1);
    let others = [
        (Node::with(2, |config| config.chain_id = 5), ByeCode::CHAIN),
        (Node::with(2, |config| config.genesis = Hash::ZERO), ByeCode::CHAIN),
        (Node::with(2, |config| config.sig_algs = vec![SigAlg::ML_DSA_65]), ByeCode::POLICY),
    ];
    for transport in TRANSPORTS {
        for (b, code) in &others {
            let failure = failure(&a, b.addr(transport)).await;
            assert!(matches!(&failure, DialFailure::OtherNetwork(bye) if bye.code == *code), "{failure}");
            assert!(a.heard_nothing() && b.heard_nothing());
        }
    }
}

#[tokio::test]
async fn the_handler_can_refuse_a_node_or_an_address() {
    let (a, b, banned) = (Node::new(1), Node::new(2), Bye::new(ByeCode::GENERIC, "you are banned"));
    *b.recorder.banned_node.lock() = Some(a.id);
    for transport in TRANSPORTS {
        assert_eq!(failure(&a, b.addr(transport)).await, DialFailure::Refused(banned.clone()));
        assert_eq!(failure(&b, a.addr(transport)).await, DialFailure::Declined(banned.clone()));
    }
    *b.recorder.banned_ip.lock() = Some([127, 0, 0, 1].into());
    for transport in TRANSPORTS {
        assert!(matches!(failure(&a, b.addr(transport)).await, DialFailure::Unreachable(_)));
    }
    assert!(a.heard_nothing() && b.heard_nothing());
}

#[tokio::test]
async fn a_probe_proves_the_id_and_makes_no_peer() {
    let (a, b) = (Node::new(1), Node::new(2));
    for transport in TRANSPORTS {
        a.net.probe(b.addr(transport).pinned(b.id)).await.unwrap();
        assert!(a.net.probe(b.addr(transport).pinned(key(3).node_id())).await.is_err());
    }
    assert!(a.heard_nothing() && b.heard_nothing());
}

#[tokio::test]
async fn a_punch_leaves_from_the_listening_socket_and_a_probe_does_not() {
    let (node, far) = (Node::new(1), UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let (listening, target, buffer) = (node.addr(Transport::Quic).socket(), far.local_addr().unwrap(), &mut [0; 2000]);
    node.net.punch(target);
    assert_eq!(Some(soon(far.recv_from(buffer)).await.unwrap().1), listening);
    tokio::spawn(async move { node.net.probe(PeerAddr::new(target, Transport::Quic)).await });
    while let (1, _) = soon(far.peek_from(buffer)).await.unwrap() {
        far.recv(buffer).await.unwrap();
    }
    assert_ne!(Some(far.recv_from(buffer).await.unwrap().1), listening);
}

#[tokio::test]
async fn a_second_connection_displaces_only_a_silent_first() {
    let (mut node, mut honest) = (Node::new(1), Node::new(2));
    let (first, _) = honest.connect(&mut node, Transport::Tcp).await;
    honest.connect(&mut node, Transport::Quic).await;
    let (silent, _) = RawPeer::ready(&mut node, Transport::Tcp).await;
    let (_new, new) = RawPeer::ready(&mut node, Transport::Tcp).await;
    assert!(silent.bye(ByeCode::NORMAL).await.contains("silent"));
    node.disconnected().await;
    assert!(node.heard_nothing() && !new.is_closed() && !first.is_closed());
}
