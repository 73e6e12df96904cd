//! What a node answers to requests.

use animesh::{Amount, Hash, Header, Height};
use animesh_wire::{ByeCode, Encoded, Item, Kind, Message, MessageId, Object, Want};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::harness::*;
use crate::plain_peer::PlainPeer;

const UNKNOWN: Hash = Hash([9; 32]);

/// Collects DATA, BLOCKS and NOTFOUND until `count` hashes are answered: the items by frame, and what was not found.
async fn answers(peer: &mut PlainPeer, count: usize) -> (Vec<Vec<Item>>, Vec<Hash>) {
    let (mut frames, mut missing) = (Vec::<Vec<Item>>::new(), Vec::new());
    peer.expect("every answer", |message| {
        match message {
            Message::Data { items, .. } => frames.push(items),
            Message::Blocks(blocks) => {
                frames.push(blocks.into_iter().map(|block| Item::Object(Object::Block(block))).collect())
            }
            Message::NotFound { hashes, .. } => missing.extend(hashes),
            _ => {}
        }
        (frames.iter().map(Vec::len).sum::<usize>() + missing.len() >= count).then_some(())
    })
    .await;
    (frames, missing)
}

async fn headers(peer: &mut PlainPeer, locators: &[Hash], stop: Option<Hash>, max: i32) -> Vec<Header> {
    peer.send(Message::GetHeaders { locators: locators.to_vec(), stop, max }).await;
    peer.expect("HEADERS", |message| if let Message::Headers(headers) = message { Some(headers) } else { None }).await
}

#[tokio::test(flavor = "multi_thread")]
async fn each_hash_is_answered_once_over_as_many_frames_as_it_takes() {
    let (node, mut random) = (node().await, StdRng::seed_from_u64(1));
    let mut hashes = Vec::new();
    for nonce in 0..5 {
        let mut payload = vec![0; 100_000];
        random.fill_bytes(&mut payload);
        hashes.push(node.submit_tx(transfer_with(0, nonce, Amount(1), payload)).await.unwrap());
    }
    let mut peer = PlainPeer::dial(&node, 1).await;
    // From the pool, from a new block, and from the archive.
    for blocks in [0, 1, 10] {
        node.mine(blocks).await.unwrap();
        let asked = [&hashes[..], &[UNKNOWN, hashes[0]]].concat();
        peer.send(Message::GetData { kind: Kind::TX, hashes: asked, want: Want::ALL }).await;
        let (frames, missing) = answers(&mut peer, 6).await;
        assert_eq!(frames.iter().map(Vec::len).collect::<Vec<_>>(), [2, 2, 1]);
        assert_eq!((frames.concat().iter().map(Item::id).collect(), missing), (hashes.clone(), vec![UNKNOWN]));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn bodies_are_left_out_when_they_are_not_wanted() {
    let node = node().await;
    let tx = transfer(0, 0, Amount::ANM);
    node.submit_tx(tx.clone()).await.unwrap();
    let head = node.mine(1).await.unwrap();
    let mut peer = PlainPeer::dial(&node, 1).await;
    for (kind, item) in [
        (Kind::TX, Item::TxSummary(tx.summary().into())),
        (Kind::BLOCK, Item::BlockSummary(head.into())),
        (Kind::HEADER, Item::Object(Object::Header(head.into()))),
    ] {
        peer.send(Message::GetData { kind, hashes: vec![item.id()], want: Want::META }).await;
        assert_eq!(answers(&mut peer, 1).await, (vec![vec![item]], Vec::new()));
    }
    peer.send(Message::GetData { kind: Kind(77), hashes: vec![tx.hash()], want: Want::ALL }).await;
    assert_eq!(answers(&mut peer, 1).await, (Vec::new(), vec![tx.hash()]));
}

#[tokio::test(flavor = "multi_thread")]
async fn headers_follow_the_first_known_locator_and_blocks_come_sixteen_at_a_time() {
    let node = node().await;
    let tip = node.mine(1000).await.unwrap();
    let at = |height| node.header_at(Height(height)).unwrap().unwrap();
    let mut peer = PlainPeer::dial(&node, 1).await;

    let first = headers(&mut peer, &[UNKNOWN, at(0).hash()], None, 1024).await;
    assert_eq!(first, (1..=720).map(at).collect::<Vec<_>>());
    assert_eq!(headers(&mut peer, &[at(720).hash(), at(3).hash()], None, 1024).await.last(), Some(&tip));
    assert_eq!(headers(&mut peer, &[at(5).hash()], None, 2).await, [at(6), at(7)]);
    assert_eq!(headers(&mut peer, &[at(5).hash()], Some(at(6).hash()), 100).await, [at(6)]);
    assert_eq!(headers(&mut peer, &[tip.hash()], None, 100).await, []);

    let hashes: Vec<_> = (1..=20).map(|height| at(height).hash()).chain([UNKNOWN]).collect();
    peer.send(Message::GetBlocks { hashes, max: 100 }).await;
    let (frames, missing) = answers(&mut peer, 21).await;
    assert_eq!((frames.iter().map(Vec::len).collect::<Vec<_>>(), missing), (vec![16, 4], vec![UNKNOWN]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_that_piles_up_requests_gets_bye_440() {
    let node = node().await;
    node.mine(720).await.unwrap();
    let peer = PlainPeer::dial(&node, 1).await;
    let mut locators = vec![UNKNOWN; 511];
    locators.push(node.network().genesis().hash());
    within("the BYE", async {
        while !peer.peer.is_closed() {
            peer.send(Message::GetHeaders { locators: locators.clone(), stop: None, max: 1024 }).await;
        }
    })
    .await;
    assert_eq!(peer.closed().await.bye().map(|bye| bye.code), Some(ByeCode::RATE_LIMIT));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unknown_message_costs_no_score_and_one_past_a_limit_does() {
    let node = node().await;
    let mut peer = PlainPeer::dial(&node, 1).await;
    let inv = Message::Inv { kind: Kind::TX, hashes: vec![UNKNOWN; 2049] };
    for _ in 0..20 {
        assert!(peer.peer.send_when_room(Encoded { id: MessageId(999), ..inv.encode() }).await);
    }
    peer.settle().await;
    assert_eq!(node.peers()[0].score, 0.0);
    peer.send(inv).await;
    assert_eq!(peer.settle().await.iter().filter(|said| matches!(said, Message::GetData { .. })).count(), 0);
    assert!(node.peers()[0].score < -10.0);
}
