//! A payment that a node drops or refuses for a passing cause reaches it again, from a relay that has no cause to repeat it.

use animesh::{Amount, ChainOptions, Hash, Node, Tx, TxFields, TxStatus, dev_key};
use animesh_wire::{Item, Kind, Message, Object};

use crate::harness::*;
use crate::plain_peer::PlainPeer;

async fn node_with(chain: ChainOptions) -> Node {
    let mut config = config();
    config.chain = chain;
    start(config).await
}

fn paying(from: usize, nonce: u64, fee: u64) -> Tx {
    dev_key(from).sign_tx(TxFields { fee: Amount(fee), ..(*transfer(from, nonce, Amount(1))).clone() })
}

fn status(node: &Node, hash: Hash) -> TxStatus {
    node.tx_status(hash).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_small_pool_evicted_is_mined_though_its_origin_has_left() {
    let miner = node_with(ChainOptions { pool_bytes: 2 * 5_600, ..ChainOptions::default() }).await;
    let (origin, relay) = (node().await, node().await);
    connect(&origin, &relay).await;
    connect(&relay, &miner).await;
    let mut hashes = Vec::new();
    for from in 0..6 {
        // Each pays more than the last, and so evicts the oldest.
        let hash = origin.submit_tx(paying(from, 0, FEE.0 + from as u64 * 1000)).await.unwrap();
        until(&miner, "the payment", |miner| status(miner, hash) == TxStatus::Pending).await;
        hashes.push(hash);
    }
    drop(origin);
    assert_eq!(status(&miner, hashes[0]), TxStatus::Unknown);

    for pair in hashes.rchunks(2) {
        let are_pooled = |miner: &Node| pair.iter().all(|&hash| status(miner, hash) == TxStatus::Pending);
        until(&miner, "the best two that are left", are_pooled).await;
        assert_eq!(miner.block(miner.mine(1).await.unwrap().hash()).unwrap().unwrap().txids().len(), 2);
    }
    assert!([&miner, &relay].iter().flat_map(|node| node.peers()).all(|peer| peer.score >= 0.0));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unfunded_payment_is_asked_for_once_it_is_funded_and_not_before() {
    let (node, poor) = (node().await, dev_key(10));
    let mut peer = PlainPeer::dial(&node, 1).await;
    let unfunded = transfer(10, 0, Amount::ANM);
    peer.gossip(Object::Tx(unfunded.clone())).await;
    // More blocks than an object is parked for, each after a check that was queued later than the payment's.
    for nonce in 0..8 {
        peer.settle().await.iter().for_each(|said| assert!(!matches!(said, Message::GetData { .. }), "{said:?}"));
        node.submit_tx(transfer(0, nonce, Amount(1))).await.unwrap();
        node.mine(1).await.unwrap();
    }
    let funding = TxFields { to: Some(poor.address()), ..(*transfer(1, 0, Amount(2 * Amount::ANM.0))).clone() };
    node.submit_tx(dev_key(1).sign_tx(funding)).await.unwrap();
    node.mine(1).await.unwrap();

    let asked = |said| if let Message::GetData { kind: Kind::TX, hashes, .. } = said { Some(hashes) } else { None };
    assert_eq!(peer.expect("a request", asked).await, [unfunded.hash()]);
    peer.send(Message::Data { kind: Kind::TX, items: vec![Item::Object(Object::Tx(unfunded.clone()))] }).await;
    until(&node, "the payment", |node| status(node, unfunded.hash()) == TxStatus::Pending).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nonces_too_far_ahead_come_as_blocks_make_room_for_them() {
    let (miner, origin) =
        (node_with(ChainOptions { pool_txs_per_sender: 2, ..ChainOptions::default() }).await, node().await);
    let mut hashes = Vec::new();
    for nonce in 0..16 {
        hashes.push(origin.submit_tx(transfer(0, nonce, Amount(1))).await.unwrap());
    }
    let relay = node().await;
    connect(&origin, &relay).await;
    until(&relay, "every payment", |relay| relay.status().pending_txs == hashes.len()).await;
    drop(origin);
    connect(&relay, &miner).await;
    for pair in hashes.chunks(2) {
        until(&miner, "the next two", |miner| pair.iter().all(|&hash| status(miner, hash) == TxStatus::Pending)).await;
        miner.mine(1).await.unwrap();
    }
}
