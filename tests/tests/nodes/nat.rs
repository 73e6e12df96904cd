//! Dial backs and introductions among whole nodes. `tests/nat/run` has real NAT between them.

use std::time::Duration;

use animesh::{Node, PeerAddr, Reachability, Transport};
use animesh_wire::nat::Nat;
use animesh_wire::{Features, Message};

use crate::harness::{config, connect, node, start, within};
use crate::plain_peer::PlainPeer;

async fn verdict(node: &Node) -> Reachability {
    within("a dial back", async {
        while node.status().nat.reachability == Reachability::Unknown {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await;
    node.status().nat.reachability
}

async fn ask(peer: &mut PlainPeer, question: Nat) -> Nat {
    peer.send(Message::Nat(question)).await;
    peer.expect("an answer", |message| match message {
        Message::Nat(answer @ (Nat::Dialed { .. } | Nat::Introduced { .. })) => Some(answer),
        _ => None,
    })
    .await
}

#[tokio::test]
async fn a_dial_back_confirms_a_listener_and_leaves_no_connection() {
    let (a, b) = (node().await, node().await);
    connect(&a, &b).await;
    for node in [&a, &b] {
        assert_eq!(verdict(node).await, Reachability::Dialable);
        assert_eq!(node.status().nat.addrs, [node.listen_addrs()[0].clone().pinned(None)]);
        assert_eq!(node.peers().len(), 1);
    }
}

#[tokio::test]
async fn an_external_address_that_leads_to_another_node_is_advertised_and_found_wanting() {
    let (mut wrong, other) = (config(), node().await);
    let external: Vec<PeerAddr> = vec![other.listen_addrs()[0].clone().pinned(None)];
    wrong.external_addrs = external.clone();
    let wrong = start(wrong).await;
    connect(&wrong, &other).await;
    assert_eq!(verdict(&wrong).await, Reachability::Undialable);
    assert_eq!(wrong.status().nat.addrs, external);
}

#[tokio::test]
async fn a_node_introduces_its_peers_and_refuses_to_dial_a_system_port() {
    let (common, target) = (node().await, node().await);
    connect(&target, &common).await;
    let mut asker = PlainPeer::dial_with(&common, 1, Features::DISCOVERY).await;
    let found = Nat::Introduced { node: target.id(), addr: target.listen_addrs()[0].socket() };
    assert_eq!(ask(&mut asker, Nat::Introduce(target.id())).await, found);
    // Port 0 is below 1024, and nothing can listen there.
    let request = Nat::DialBack { nonce: 5, transport: Transport::Tcp, port: 0 };
    assert_eq!(ask(&mut asker, request).await, Nat::Dialed { nonce: 5, reached: None });
}
