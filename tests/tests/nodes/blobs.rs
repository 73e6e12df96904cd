//! Blobs among whole nodes.

use std::time::Duration;

use animesh::{Amount, Error, Hash, Node, Tx, TxFields, dev_key};
use animesh_chain::blobs::{BlobStore, manifest_of, paid_by};
use animesh_wire::limits::BLOB_CHUNK;
use animesh_wire::{BlobChunk, Features, Item, Kind, Message, Object, Topic, Want};

use crate::harness::{FEE, config, config_in, connect, node, start, within};
use crate::plain_peer::PlainPeer;

struct Blob {
    data: Vec<u8>,
    tx: Tx,
    id: Hash,
}

/// A blob of `dev<from>`'s, paid for by that account's first transaction.
fn blob(from: usize, size: usize) -> Blob {
    let data: Vec<u8> = (0..size).map(|i| (i % 251 + from) as u8).collect();
    let (key, info) = (dev_key(from), manifest_of(&data, 7).unwrap().info);
    let payload = animesh::blob_payload(&data, 7).unwrap();
    let (chain_id, gas) = (config().network.chain_id, TxFields::least_gas(payload.len()));
    let (from, value) = (key.address(), Amount(0));
    let tx =
        key.sign_tx(TxFields { chain_id, from, to: None, nonce: 0, gas, fee: FEE, value, payload: payload.into() });
    Blob { data, tx, id: info.commitment }
}

impl Blob {
    async fn put(&self, node: &Node) {
        assert_eq!(node.put_blob(self.tx.clone(), self.data.clone()).await.unwrap(), self.id);
    }

    /// Waits until `node` holds it without having been asked to.
    async fn arrives_at(&self, node: &Node) {
        within("a blob", async {
            while !node.blobs().iter().any(|held| held.info.commitment == self.id && held.complete) {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        })
        .await;
        assert!(node.get_blob(self.id).await.unwrap() == self.data);
    }

    fn announcement(&self) -> Object {
        Object::Blob(Box::new(paid_by(&self.tx).unwrap()))
    }

    fn chunk(&self, place: usize) -> BlobChunk {
        BlobChunk::new(self.data.chunks(BLOB_CHUNK).nth(place).unwrap().to_vec().into())
    }
}

async fn asked_for(peer: &mut PlainPeer, wanted: Want) -> Vec<Hash> {
    peer.expect("a GETDATA of blobs", |message| match message {
        Message::GetData { kind: Kind::BLOB, hashes, want } if want == wanted => Some(hashes),
        _ => None,
    })
    .await
}

async fn give(peer: &PlainPeer, item: Item) {
    peer.send(Message::Data { kind: Kind::BLOB, items: vec![item] }).await;
}

#[tokio::test]
async fn a_blob_spreads_along_a_line_and_to_a_node_that_joins_after_it_is_mined() {
    let ([a, b, c, late], blob) =
        ([node().await, node().await, node().await, node().await], blob(0, 5 * BLOB_CHUNK + 1));
    connect(&a, &b).await;
    connect(&b, &c).await;
    blob.put(&a).await;
    blob.arrives_at(&c).await;
    assert_eq!(c.mine(1).await.unwrap().da_root, animesh_wire::merkle_root(&[blob.id]));
    a.shutdown().await.unwrap();
    connect(&late, &c).await;
    blob.arrives_at(&late).await;
}

#[tokio::test]
async fn an_announcement_may_outrun_its_transaction_and_the_node_then_serves_and_announces() {
    let (node, blob) = (node().await, blob(0, BLOB_CHUNK + 9));
    let manifest = Item::BlobManifest(Box::new(manifest_of(&blob.data, 7).unwrap()));
    let mut holder = PlainPeer::dial_with(&node, 1, Features::BLOBS).await;
    holder.gossip(blob.announcement()).await;
    assert!(!holder.settle().await.iter().any(|said| matches!(said, Message::GetData { .. })));
    holder.gossip(Object::Tx(blob.tx.clone())).await;
    assert_eq!(asked_for(&mut holder, Want::META).await, [blob.id]);
    give(&holder, manifest.clone()).await;
    assert_eq!(asked_for(&mut holder, Want::ALL).await, [blob.chunk(0).leaf(), blob.chunk(1).leaf()]);
    for chunk in [BlobChunk::new("not asked for".into()), blob.chunk(1), blob.chunk(0)] {
        give(&holder, Item::BlobChunk(chunk)).await;
    }
    blob.arrives_at(&node).await;

    let mut asker = PlainPeer::dial_with(&node, 2, Features::BLOBS).await;
    asker.send(Message::Subscribe(vec![Topic::BLOBS])).await;
    let heard = |message| if let Message::Gossip { object, .. } = message { Some(object) } else { None };
    assert_eq!(asker.expect("the announcement", heard).await, blob.announcement());
    for (want, item) in [(Want::META, manifest), (Want::ALL, Item::BlobChunk(blob.chunk(1)))] {
        asker.send(Message::GetData { kind: Kind::BLOB, hashes: vec![item.id(), Hash::ZERO], want }).await;
        let items = |message| if let Message::Data { items, .. } = message { Some(items) } else { None };
        assert_eq!(asker.expect("DATA", items).await, [item]);
        let missing = |message| if let Message::NotFound { hashes, .. } = message { Some(hashes) } else { None };
        assert_eq!(asker.expect("NOTFOUND", missing).await, [Hash::ZERO]);
    }
}

#[tokio::test]
async fn a_download_goes_on_after_a_restart_with_only_what_it_lacks() {
    let (dir, blob) = (tempfile::tempdir().unwrap(), blob(0, 3 * BLOB_CHUNK));
    let manifest = Item::BlobManifest(Box::new(manifest_of(&blob.data, 7).unwrap()));
    let node = start(config_in(dir.path())).await;
    node.submit_tx(blob.tx.clone()).await.unwrap();
    let mut holder = PlainPeer::dial_with(&node, 1, Features::BLOBS).await;
    holder.gossip(blob.announcement()).await;
    asked_for(&mut holder, Want::META).await;
    give(&holder, manifest.clone()).await;
    asked_for(&mut holder, Want::ALL).await;
    give(&holder, Item::BlobChunk(blob.chunk(1))).await;
    within("the node to serve that chunk", async {
        let is_served = |message| match message {
            Message::Data { .. } => Some(true),
            Message::NotFound { .. } => Some(false),
            _ => None,
        };
        let request = Message::GetData { kind: Kind::BLOB, hashes: vec![blob.chunk(1).leaf()], want: Want::ALL };
        holder.send(request.clone()).await;
        while !holder.expect("an answer", is_served).await {
            holder.send(request.clone()).await;
        }
    })
    .await;
    node.shutdown().await.unwrap();

    let node = start(config_in(dir.path())).await;
    let mut holder = PlainPeer::dial_with(&node, 2, Features::BLOBS).await;
    assert_eq!(asked_for(&mut holder, Want::META).await, [blob.id]);
    give(&holder, manifest).await;
    assert_eq!(asked_for(&mut holder, Want::ALL).await, [blob.chunk(0).leaf(), blob.chunk(2).leaf()]);
    for place in [0, 2] {
        give(&holder, Item::BlobChunk(blob.chunk(place))).await;
    }
    blob.arrives_at(&node).await;
}

#[tokio::test]
async fn a_damaged_blob_is_reported_and_then_mended_from_a_peer() {
    let (dir, blob) = (tempfile::tempdir().unwrap(), blob(0, 2 * BLOB_CHUNK));
    let (owner, other) = (start(config_in(dir.path())).await, node().await);
    blob.put(&owner).await;
    connect(&owner, &other).await;
    blob.arrives_at(&other).await;
    owner.shutdown().await.unwrap();
    let file = dir.path().join(format!("blobs/{}.blob", hex::encode(blob.id.0)));
    let mut bytes = std::fs::read(&file).unwrap();
    bytes[5000] ^= 1;
    std::fs::write(&file, bytes).unwrap();

    let owner = start(config_in(dir.path())).await;
    connect(&owner, &other).await;
    assert!(owner.get_blob(blob.id).await.unwrap() == blob.data);
    other.shutdown().await.unwrap();
    std::fs::File::options().write(true).open(&file).unwrap().set_len(5000).unwrap();
    assert!(owner.get_blob(blob.id).await.unwrap_err().to_string().contains("damaged"));
    owner.mine(1).await.unwrap();
    blob.put(&owner).await;
    blob.arrives_at(&owner).await;
}

#[tokio::test]
async fn an_evicted_blob_can_be_asked_for_and_the_users_own_stays() {
    let [own, first, second] = [0, 1, 2].map(|from| blob(from, 1000));
    let mut small = config();
    small.blob_budget = Some(2 * BlobStore::charge(1000));
    let (small, big) = (start(small).await, node().await);
    own.put(&small).await;
    connect(&small, &big).await;
    for blob in [&first, &second] {
        blob.put(&big).await;
        blob.arrives_at(&small).await;
    }
    let held = || Vec::from_iter(small.blobs().iter().map(|held| held.info.commitment));
    assert_eq!(held(), [own.id, second.id]);
    assert_eq!(small.get_blob(first.id).await.unwrap(), first.data);
    assert_eq!(held(), [own.id, first.id]);
    assert!(small.get_blob(Hash::of(b"none")).await.unwrap_err().to_string().contains("no connected peer"));
}

#[tokio::test]
async fn a_put_that_is_refused_leaves_neither_blob_nor_payment() {
    let (node, [paid, other], penniless) = (node().await, [0, 1].map(|from| blob(from, 1000)), blob(0, 999));
    assert!(matches!(node.put_blob(paid.tx.clone(), other.data).await, Err(Error::BlobNotPaid)));
    let stranger = animesh::SecretKey::from_seed(&[1; 32]);
    let tx = stranger.sign_tx(TxFields { from: stranger.address(), ..TxFields::clone(&penniless.tx) });
    assert!(matches!(node.put_blob(tx, penniless.data).await, Err(Error::Rejected(_))));
    assert_eq!((node.blobs(), node.status().pending_txs), (vec![], 0));
}
