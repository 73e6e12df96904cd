//! Transactions, shares and blocks on their way through nodes.

use std::collections::HashSet;

use animesh::workers::{self, Priority};
use animesh::{Address, Amount, Block, Event, SecretKey, SigAlg, Tx, TxStatus};
use animesh_chain::testing::Builder;
use animesh_wire::cbor::{self, Map};
use animesh_wire::{ByeCode, Encoded, Hash, Item, Kind, Message, Object, Payload, Topic, Want};

use crate::harness::*;
use crate::plain_peer::PlainPeer;

fn is_pending(hash: Hash) -> impl Fn(&animesh::Node) -> bool {
    move |node| node.tx_status(hash).unwrap() == TxStatus::Pending
}

/// The ids that a message tells a subscriber of.
fn told_of(message: &Message) -> Vec<Hash> {
    match message {
        Message::Gossip { object, .. } => vec![object.id()],
        Message::Inv { hashes, .. } => hashes.clone(),
        Message::NewBlock(block) => vec![block.hash()],
        Message::NewHead(header) => vec![header.hash()],
        _ => Vec::new(),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_and_a_share_cross_a_line_of_three_and_are_mined_and_paid() {
    let (miner, small_miner) = (Address([1; 34]), Address([2; 34]));
    let mut far = config();
    far.coinbase = Some(miner);
    let (near, middle, far) = (node().await, node().await, start(far).await);
    connect(&near, &middle).await;
    connect(&middle, &far).await;

    let (mut events, before) = (far.events(), near.balance(payee()).unwrap());
    let tx = near.submit_tx(transfer(0, 0, Amount::ANM)).await.unwrap();
    let share = near.submit_share(share_on_genesis(small_miner)).await.unwrap();
    let mut awaited = vec![Event::Tx(tx), Event::Share(share)];
    while !awaited.is_empty() {
        let event = within("both objects", events.recv()).await.unwrap();
        awaited.retain(|awaited| *awaited != event);
    }

    let head = far.mine(1).await.unwrap();
    reaches(&near, &head).await;
    let block = near.block(head.hash()).unwrap().unwrap();
    assert_eq!((block.txids(), block.proofids()), (&[tx][..], &[share][..]));
    assert_eq!(near.balance(payee()).unwrap().0, before.0 + 1_000_000_000);
    assert_eq!(near.balance(small_miner).unwrap().0, 250_000_000);
    assert_eq!(near.balance(miner).unwrap().0, 5_000_000_000 + 250_000_000 / 8 + FEE.0);
    assert_eq!(near.peers().len(), 1, "the line keeps its shape");
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_of_every_algorithm_and_transport_follow_one_chain() {
    let mut hub = config();
    let listen = ["/udp/0/quic-v1", "/tcp/0", "/tcp/0/ws"].map(|end| format!("/ip4/127.0.0.1{end}").parse().unwrap());
    hub.listen = Some(listen.into());
    let hub = start(hub).await;
    let mut spokes = Vec::new();
    for (alg, address) in SigAlg::ALL.into_iter().zip(hub.listen_addrs()) {
        let mut config = config();
        (config.sig_alg, config.peers) = (Some(alg), vec![address.clone()]);
        spokes.push((start(config).await, address.transport));
    }
    let tx = spokes[1].0.submit_tx(transfer(0, 0, Amount::ANM)).await.unwrap();
    until(&spokes[2].0, "the transaction", is_pending(tx)).await;
    let head = spokes[2].0.mine(2).await.unwrap();
    for (spoke, transport) in &spokes {
        reaches(spoke, &head).await;
        assert_eq!(spoke.peers()[0].transport, *transport);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_that_connects_learns_of_what_is_pending_and_a_gap_waits() {
    let (early, late) = (node().await, node().await);
    let second = early.submit_tx(transfer(0, 1, Amount::ANM)).await.unwrap();
    connect(&late, &early).await;
    until(&late, "the pending transaction", is_pending(second)).await;
    assert!(late.block(late.mine(1).await.unwrap().hash()).unwrap().unwrap().txids().is_empty());

    let first = early.submit_tx(transfer(0, 0, Amount::ANM)).await.unwrap();
    until(&late, "its predecessor", is_pending(first)).await;
    assert_eq!(late.block(late.mine(1).await.unwrap().hash()).unwrap().unwrap().txids(), [first, second]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sender_never_exceeds_its_credit_and_loses_nothing_for_lack_of_it() {
    let node = node().await;
    let mut peer = PlainPeer::dial(&node, 1).await;
    peer.send(Message::Subscribe(vec![Topic::TXS, Topic::BLOCKS, Topic::HEADERS])).await;
    peer.settle().await;

    let mut untold = HashSet::new();
    for nonce in 0..150 {
        untold.insert(node.submit_tx(transfer(0, nonce, Amount(1))).await.unwrap());
    }
    let mut spent = std::collections::HashMap::<Topic, u32>::new();
    let mut hear_all = async |untold: &mut HashSet<Hash>| {
        peer.expect("word of every object", |message| {
            if let Some(topic) = message.charged_topic() {
                let spent = spent.entry(topic).or_default();
                *spent += topic.cost();
                assert!(*spent <= topic.initial_credits(), "{spent} credits of {topic} were spent");
            }
            told_of(&message).iter().for_each(|id| _ = untold.remove(id));
            untold.is_empty().then_some(())
        })
        .await;
    };
    hear_all(&mut untold).await;
    for _ in 0..5 {
        untold.insert(node.mine(1).await.unwrap().hash());
        hear_all(&mut untold).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_that_ignores_its_credit_gets_bye_440() {
    let node = node().await;
    let peer = PlainPeer::dial(&node, 1).await;
    let flood: Vec<_> = (0..300).map(|nonce| transfer(0, nonce, Amount(1))).collect();
    // While every worker waits, nothing is checked and so no credit comes back, however fast the machine.
    let hold = |_| {
        let (release, released) = std::sync::mpsc::channel::<()>();
        workers::spawn(Priority::Urgent, move || _ = released.recv());
        release
    };
    let _held: Vec<_> = (0..std::thread::available_parallelism().unwrap().get()).map(hold).collect();
    for tx in flood {
        peer.gossip(Object::Tx(tx)).await;
    }
    assert_eq!(peer.closed().await.bye().map(|bye| bye.code), Some(ByeCode::RATE_LIMIT));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forged_transaction_costs_its_sender_and_is_not_forwarded() {
    let node = node().await;
    let (forger, mut watcher) = (PlainPeer::dial(&node, 1).await, PlainPeer::dial(&node, 2).await);
    watcher.send(Message::Subscribe(vec![Topic::TXS])).await;
    watcher.settle().await;

    let honest = transfer(0, 0, Amount::ANM);
    let fields = animesh::TxFields { value: Amount(2), ..(*honest).clone() };
    let forged = Tx::new(fields, honest.sig_alg(), honest.public_key(), honest.signature());
    assert!(node.submit_tx(forged.clone()).await.unwrap_err().to_string().starts_with("bad signature"));
    forger.gossip(Object::Tx(forged.clone())).await;
    forger.gossip(Object::Tx(honest.clone())).await;
    let first = watcher.expect("a transaction", |message| Some(told_of(&message)).filter(|ids| !ids.is_empty())).await;
    assert_eq!(first, [honest.hash()]);

    let forger_id = SecretKey::from_seed(&[1; 32]).node_id();
    within("the penalty", async {
        while node.peers().iter().any(|peer| peer.node_id == forger_id && peer.score >= 0.0) {
            assert!(watcher.settle().await.iter().all(|message| !told_of(message).contains(&forged.hash())));
        }
    })
    .await;
    assert_eq!(node.tx_status(forged.hash()).unwrap(), TxStatus::Unknown);
}

#[tokio::test(flavor = "multi_thread")]
async fn lists_that_do_not_match_cost_the_sender_and_leave_the_true_block_acceptable() {
    let node = node().await;
    let mut builder = Builder::new(node.network());
    let txs = vec![builder.transfer(0)];
    let full = builder.block(txs, Vec::new());
    let block: Block = full.block.clone();

    let mut liar = PlainPeer::dial(&node, 1).await;
    let (wrong, none) = (vec![Hash([7; 32])], Vec::<Hash>::new());
    let payload = cbor::encode(&Map([("header", block.header()), ("txids", &wrong), ("proofids", &none)]));
    let encoded = Message::NewBlock(block.clone()).encode();
    liar.peer.send(Encoded { payload: Payload::new(payload, false), lane: animesh_wire::Lane::Control, ..encoded });
    liar.settle().await;
    assert!(node.peers()[0].score < 0.0);

    let mut honest = PlainPeer::dial(&node, 2).await;
    honest.send(Message::NewBlock(block.clone())).await;
    let asked = |message| {
        matches!(message, Message::GetData { kind: Kind::TX, want: Want { body: true, .. }, .. }).then_some(())
    };
    honest.expect("a request for the transaction", asked).await;
    honest
        .send(Message::Data { kind: Kind::TX, items: vec![Item::Object(Object::Tx(full.txs[0].tx().clone()))] })
        .await;
    reaches(&node, block.header()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_block_whose_transactions_are_pooled_needs_no_round_trip() {
    let node = node().await;
    let mut builder = Builder::new(node.network());
    let txs = builder.transfers(3);
    for tx in &txs {
        node.submit_tx(tx.tx().clone()).await.unwrap();
    }
    let block = builder.block(txs, Vec::new()).block;
    let silent = PlainPeer::dial(&node, 1).await;
    silent.send(Message::NewBlock(block.clone())).await;
    reaches(&node, block.header()).await;
}
