use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use animesh_chain::blobs::manifest_of;
use animesh_chain::testing::{Builder, fields, key, unsigned};
use animesh_chain::{Chain, FullBlock, Network, Target, dev_key, solve};
use animesh_guard::unix_ms;
use animesh_p2p::{Endpoint, EndpointConfig};
use animesh_wire::{Address, Amount, Hash, Object, Tx, TxFields};

use crate::{ChainConfig, ChainService, TxStatus, open_blob_store};

struct Node(Arc<ChainService>, Endpoint);

impl Deref for Node {
    type Target = ChainService;

    fn deref(&self) -> &ChainService {
        &self.0
    }
}

async fn start(dir: Option<&Path>, peer: Option<&Node>, mine: bool) -> Node {
    let network = Network::regtest();
    let mut config = EndpointConfig::new(network.id());
    config.listen = Some(vec!["127.0.0.1:0".parse().unwrap()]);
    config.has_chain = true;
    config.peers = peer.map(|peer| peer.1.listen_addrs()).unwrap_or_default();
    let chain = match dir {
        Some(dir) => Chain::open(dir.join("chain.redb"), network, Default::default()),
        None => Chain::in_memory(network, Default::default()),
    };
    let mut builder = Endpoint::builder(config).await.unwrap();
    let config =
        ChainConfig { is_persistent: dir.is_some(), mine, mine_until: None, hash_rate: 1500, coinbase: Address::ZERO };
    let service =
        ChainService::register(&mut builder, config, chain.unwrap(), open_blob_store(dir, None).unwrap()).await;
    Node(service.unwrap(), builder.start())
}

/// A node that holds a blob for which it knows no payment, and the first block of a branch that pays for it.
async fn node_and_paying_branch() -> (Node, Hash, Builder, FullBlock) {
    let (network, data, node) = (Network::regtest(), b"a blob", start(None, None, false).await);
    let manifest = manifest_of(data, 0).unwrap();
    node.blobs.store.put(&manifest, data).unwrap();

    let (payload, from) = (animesh_wire::cbor::encode(&manifest.info), key(0).address());
    let (gas, plain) = (TxFields::least_gas(payload.len()), fields(&network, from, from, 0, Amount(0)));
    let tx = key(0).sign_tx(TxFields { to: None, gas, payload: payload.into(), ..plain });
    let mut builder = Builder::new(&network).miner(1);
    let block = builder.block(vec![unsigned(tx)], Vec::new());
    (node, manifest.info.commitment, builder, block)
}

async fn until_paid(node: &Node, blob: Hash) {
    until(|| node.blobs.store.status(&blob).unwrap().tx.is_some()).await;
}

#[tokio::test]
async fn a_blob_is_paid_for_by_the_good_part_of_a_refused_batch() {
    let (node, blob, mut builder, paying) = node_and_paying_branch().await;
    let spent_nonce = builder.block(paying.txs.clone(), Vec::new());
    assert!(node.sync.importer.import(vec![paying, spent_nonce]).unwrap().refused.is_some());
    until_paid(&node, blob).await;
}

#[tokio::test]
async fn a_blob_is_paid_for_by_a_stored_branch_that_becomes_the_best() {
    let (node, blob, mut builder, paying) = node_and_paying_branch().await;
    node.sync.importer.import(Builder::new(&Network::regtest()).empty(2)).unwrap();
    assert!(node.sync.importer.import(vec![paying]).unwrap().tip.is_none());
    assert_eq!(node.sync.importer.import(builder.empty(2)).unwrap().reorg_depth, 2);
    until_paid(&node, blob).await;
}

fn payment(from: usize) -> Tx {
    let (key, chain_id, gas) = (dev_key(from), Network::regtest().chain_id, TxFields::least_gas(0));
    let (from, fee, value, payload) = (key.address(), Amount(10_000), Amount(1), Default::default());
    key.sign_tx(TxFields { chain_id, from, to: Some(from), nonce: 0, gas, fee, value, payload })
}

async fn until(holds: impl Fn() -> bool) {
    let wait = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(120), wait).await.expect("it happens in time");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_is_not_relayed_before_it_is_on_disk() {
    let (dir, peer) = (tempfile::tempdir().unwrap(), start(None, None, false).await);
    let node = start(Some(dir.path()), Some(&peer), false).await;
    let has = |tx: &Tx| peer.chain().mempool_tx(tx.hash()).is_some();
    let [first, held, marker] = [0, 1, 2].map(payment);
    node.journal.submit(Object::Tx(first.clone()), None).await.unwrap();
    until(|| has(&first) && !node.journal.waiting.lock().being_written).await;

    // As if a commit were taking long.
    node.journal.waiting.lock().being_written = true;
    let (submitter, object) = (node.journal.clone(), Object::Tx(held.clone()));
    let submitted = tokio::spawn(async move { submitter.submit(object, None).await });
    until(|| !node.journal.waiting.lock().entries.is_empty()).await;
    node.relay.admit(&Object::Tx(marker.clone()), None).unwrap();
    node.relay.publish(Object::Tx(marker.clone()));
    until(|| has(&marker)).await;
    assert!(!has(&held) && !submitted.is_finished());

    assert!(node.journal.commit());
    submitted.await.unwrap().unwrap();
    until(|| has(&held)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_caller_who_leaves_does_not_free_the_permit_of_its_submission() {
    let (dir, room) = (tempfile::tempdir().unwrap(), Arc::new(tokio::sync::Semaphore::new(1)));
    let node = start(Some(dir.path()), None, false).await;
    node.journal.waiting.lock().being_written = true;
    let submission = node.journal.submit(Object::Tx(payment(0)), room.clone().try_acquire_owned().ok());
    assert!(futures_util::FutureExt::now_or_never(submission).is_none());
    until(|| !node.journal.waiting.lock().entries.is_empty()).await;
    assert_eq!(room.available_permits(), 0);
    assert!(node.journal.commit());
    assert_eq!(room.available_permits(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_is_mined_once_a_clock_that_was_set_back_has_caught_up() {
    let node = start(None, None, true).await;
    let tx = payment(0);
    // A block that is dated up to a minute ahead is taken. Its child has to wait for three seconds.
    let earlier_clock = unix_ms() + 63_000;
    let fields = node.chain().template(node.miner.coinbase(), earlier_clock).fields;
    let header = solve(&fields, Target::of(fields.theta_micro), 0..u64::MAX).unwrap();
    assert!(node.chain().import(vec![FullBlock::empty(header).unwrap()], earlier_clock).unwrap().tip.is_some());

    node.journal.submit(Object::Tx(tx.clone()), None).await.unwrap();
    until(|| matches!(node.tx_status(tx.hash()), Ok(TxStatus::Mined { .. }))).await;
}
