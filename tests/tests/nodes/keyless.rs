//! Transactions without their public keys, between real nodes.

use animesh::{Amount, Node};
use animesh_wire::{Features, Item, KeylessTx, Kind, Message, Object, RelayHint, Topic, Want};

use crate::harness::*;
use crate::plain_peer::PlainPeer;

#[tokio::test(flavor = "multi_thread")]
async fn a_node_asks_for_the_whole_of_a_transaction_only_while_it_lacks_the_key() {
    let node = node().await;
    let mut peer = PlainPeer::dial_with(&node, 1, Features::MESH | Features::KEYLESS_TXS | Features::NO_CHECKSUM).await;
    let mut subscriber = PlainPeer::dial(&node, 2).await;
    subscriber.send(Message::Subscribe(vec![Topic::TXS])).await;
    subscriber.settle().await;
    for nonce in 0..2 {
        let tx = transfer(0, nonce, Amount::ANM);
        peer.send(Message::Keyless { tx: Box::new(KeylessTx::of(&tx)), hint: RelayHint::default() }).await;
        let question = Message::GetData { kind: Kind::TX, hashes: vec![tx.hash()], want: Want::ALL };
        assert_eq!(peer.settle().await.contains(&question), nonce == 0);
        if nonce == 0 {
            peer.send(Message::Data { kind: Kind::TX, items: vec![Item::Object(Object::Tx(tx.clone()))] }).await;
        }
        subscriber
            .expect("the whole transaction", |message| (message.object_id() == Some(tx.hash())).then_some(()))
            .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_syncing_node_downloads_fewer_bytes_than_the_transactions_have() {
    let (ahead, behind, mut bytes) = (node().await, node().await, 0);
    for nonce in 0..50 {
        for tx in (0..4).map(|from| transfer(from, nonce, Amount(1))) {
            bytes += tx.size();
            ahead.submit_tx(tx).await.unwrap();
        }
    }
    let head = ahead.mine(1).await.unwrap();
    connect(&behind, &ahead).await;
    reaches(&behind, &head).await;
    let received = |node: &Node| node.peers()[0].bytes_in;
    assert!(received(&behind) < bytes * 3 / 4, "{} of {bytes}", received(&behind));
}
