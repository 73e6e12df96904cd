//! Catching up and reorganising, on real sockets.

use std::path::Path;

use animesh::{Amount, Hash, Height, Network, Node, TxStatus};
use animesh_chain::testing::{Builder, NOW_MS};
use animesh_chain::{Chain, ChainOptions, FullBlock, dev_addresses};
use animesh_wire::{Kind, Message, Topic, Want};

use crate::harness::{config, config_in, connect, node, payee, reaches, start, transfer, until};
use crate::plain_peer::PlainPeer;

/// Ten blocks of `per_block` transfers and a share, each followed by `gap` empty ones.
fn history(per_block: usize, gap: usize) -> Vec<FullBlock> {
    let (mut builder, mut blocks) = (Builder::new(&Network::regtest()), Vec::new());
    for _ in 0..10 {
        let (txs, share) = (builder.transfers(per_block), builder.share());
        blocks.push(builder.block(txs, vec![share]));
        blocks.extend(builder.empty(gap));
    }
    blocks
}

/// Starts a node whose store holds `blocks`.
async fn holding(blocks: &[FullBlock], dir: &Path, options: ChainOptions) -> Node {
    let mut config = config_in(dir);
    config.chain = options.clone();
    start(config.clone()).await.shutdown().await.unwrap();
    let chain = Chain::open(dir.join("chain.redb"), Network::regtest(), options).unwrap();
    assert_eq!(chain.import(blocks.to_vec(), NOW_MS).unwrap().stored, blocks.len());
    drop(chain);
    start(config).await
}

fn bytes_in(node: &Node) -> u64 {
    node.peers().iter().map(|peer| peer.bytes_in).sum()
}

fn tx_bytes(blocks: &[FullBlock]) -> u64 {
    blocks.iter().flat_map(|block| &block.txs).map(|tx| tx.size()).sum()
}

fn assert_same_balances(node: &Node, other: &Node) {
    for &address in dev_addresses().iter().chain([&node.head().coinbase]) {
        assert_eq!(node.balance(address).unwrap(), other.balance(address).unwrap());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_node_syncs_from_two_peers_and_then_follows() {
    let (blocks, dir) = (history(40, 200), tempfile::tempdir().unwrap());
    let (first, second, late) =
        (holding(&blocks, dir.path(), ChainOptions::default()).await, node().await, node().await);
    connect(&second, &first).await;
    reaches(&second, &first.head()).await;

    tokio::join!(connect(&late, &first), connect(&late, &second));
    reaches(&late, &first.head()).await;
    assert_same_balances(&late, &first);

    let head = second.mine(1).await.unwrap();
    reaches(&late, &head).await;
    assert!(late.peers().iter().all(|peer| peer.score >= 0.0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restarted_node_goes_on_where_it_stopped() {
    let (blocks, dirs) = (history(60, 0), [(); 2].map(|()| tempfile::tempdir().unwrap()));
    let source = holding(&blocks, dirs[0].path(), ChainOptions::default()).await;
    let mut slow = config_in(dirs[1].path());
    slow.download_limit = Some(1_000_000);
    let late = start(slow).await;
    connect(&late, &source).await;
    until(&late, "the first blocks", |late| late.head().height >= Height(3)).await;
    late.shutdown().await.unwrap();

    let late = start(config_in(dirs[1].path())).await;
    let kept = late.head().height.0 as usize;
    assert!(kept >= 3);
    connect(&late, &source).await;
    reaches(&late, &source.head()).await;
    assert!(bytes_in(&late) < tx_bytes(&blocks[kept - 1..]), "it fetched again what it had");
    assert_same_balances(&late, &source);
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_partition_balances_and_the_pool_follow_the_chain_with_more_work() {
    let (winner, loser) = (node().await, node().await);
    let spent = winner.submit_tx(transfer(0, 0, Amount(100))).await.unwrap();
    let spent_again = loser.submit_tx(transfer(0, 0, Amount(7_000))).await.unwrap();
    let orphaned = loser.submit_tx(transfer(1, 0, Amount(20))).await.unwrap();
    let before = winner.balance(payee()).unwrap();
    let (head, lost) = (winner.mine(5).await.unwrap(), loser.mine(3).await.unwrap());
    assert_eq!(loser.balance(payee()).unwrap(), Amount(before.0 + 7_020));

    connect(&loser, &winner).await;
    reaches(&loser, &head).await;
    assert_eq!(loser.balance(payee()).unwrap(), Amount(before.0 + 100));
    assert_eq!(loser.balance(lost.coinbase).unwrap(), Amount(0));
    assert_eq!(loser.tx_status(spent).unwrap(), TxStatus::Mined { height: Height(1) });
    assert_eq!(loser.tx_status(spent_again).unwrap(), TxStatus::Unknown);
    assert_eq!(winner.block(lost.hash()).unwrap(), None);

    until(&winner, "the orphaned transaction", |node| node.tx_status(orphaned).unwrap() == TxStatus::Pending).await;
    reaches(&loser, &winner.mine(1).await.unwrap()).await;
    assert_eq!(loser.balance(payee()).unwrap(), Amount(before.0 + 120));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pruned_peer_serves_what_it_keeps_and_is_not_blamed_for_the_rest() {
    let (blocks, dirs) = (history(5, 30), [(); 2].map(|()| tempfile::tempdir().unwrap()));
    let kept = ChainOptions { keep_bodies: Some(200), ..ChainOptions::default() };
    let pruned = holding(&blocks, dirs[0].path(), kept).await;
    let behind = holding(&blocks[..150], dirs[1].path(), ChainOptions::default()).await;
    assert_eq!(pruned.block(blocks[0].hash()).unwrap(), None);

    // Neither peer alone has every body.
    let late = start(config()).await;
    connect(&late, &pruned).await;
    connect(&late, &behind).await;
    reaches(&late, &pruned.head()).await;
    assert_same_balances(&late, &pruned);
    assert!(late.peers().iter().all(|peer| peer.score >= 0.0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_has_pruned_says_what_it_has_whatever_its_settings_are_now() {
    let (blocks, dir) = (history(1, 9), tempfile::tempdir().unwrap());
    let kept = ChainOptions { keep_bodies: Some(20), ..ChainOptions::default() };
    holding(&blocks, dir.path(), kept).await.shutdown().await.unwrap();
    // Eight more blocks than were asked for stay, for the shares in them.
    for (keep_bodies, said, said_later) in [(None, 28, 29), (Some(1000), 29, 30), (Some(25), 25, 25)] {
        let mut config = config_in(dir.path());
        config.chain.keep_bodies = keep_bodies;
        let node = start(config).await;
        assert_eq!(node.status().pruned_height, Some(Height(72)));
        assert_eq!(PlainPeer::dial(&node, 1).await.peer.info().identify.keeps_bodies, Some(said));
        node.mine(1).await.unwrap();
        assert_eq!(PlainPeer::dial(&node, 2).await.peer.info().identify.keeps_bodies, Some(said_later));
        node.shutdown().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_block_overtakes_the_history_that_is_being_served() {
    let (blocks, dir) = (history(50, 1), tempfile::tempdir().unwrap());
    holding(&blocks, dir.path(), ChainOptions::default()).await.shutdown().await.unwrap();
    let mut narrow = config_in(dir.path());
    narrow.upload_limit = Some(500_000);
    let source = start(narrow).await;
    let (follower, mut syncing) = (start(config()).await, PlainPeer::dial(&source, 1).await);
    let old: Vec<Hash> = blocks[..12].iter().flat_map(|full| full.block.txids()).copied().collect();

    // The follower gets the history elsewhere, so that the narrow line carries only what this test is about.
    let elsewhere = tempfile::tempdir().unwrap();
    let archive = holding(&blocks, elsewhere.path(), ChainOptions::default()).await;
    connect(&follower, &archive).await;
    reaches(&follower, &source.head()).await;
    connect(&follower, &source).await;

    syncing.send(Message::Subscribe(vec![Topic::HEADERS])).await;
    for _ in 0..20 {
        syncing.send(Message::GetData { kind: Kind::TX, hashes: old.clone(), want: Want::ALL }).await;
    }
    syncing.expect("history", |message| matches!(message, Message::Data { .. }).then_some(())).await;
    let sent_before = source.status().bytes_out;
    let head = source.mine(1).await.unwrap();
    reaches(&follower, &head).await;
    syncing.expect("the new head", |message| (message == Message::NewHead(head)).then_some(())).await;
    let (meanwhile, waiting) = (source.status().bytes_out - sent_before, 20 * tx_bytes(&blocks[..12]));
    assert!(meanwhile < waiting / 10, "{meanwhile} of {waiting} bytes went first");
}
