//! Priorities, bounds, buckets and caps. Rates are checked from one side only, as a busy machine is always slower.

use std::time::Instant;

use animesh_wire::limits::MAX_PAYLOAD;
use animesh_wire::{Amount, Item, Object, Topic, TxFields};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::raw_peer::RawPeer;
use super::*;
use crate::Buckets;
use crate::limits::{BULK_LANE, MAX_PENDING_TCP};

const BLOCKS: Lane = Lane::Topic(Topic::BLOCKS);

/// Fills a lane with messages of 68 KB, numbered from 1, and returns how many it took.
fn fill(peer: &Peer, lane: Lane) -> u32 {
    (1..).take_while(|&number| peer.send(numbered(number, 2000, lane))).count() as u32
}

#[tokio::test]
async fn a_block_overtakes_a_backlog() {
    for transport in TRANSPORTS {
        let (mut a, mut b) = (Node::new(1), Node::new(2));
        let (to_b, _) = a.connect(&mut b, transport).await;
        let backlog = fill(&to_b, Lane::Bulk) + fill(&to_b, Lane::Topic(Topic::TXS));
        to_b.send(numbered(0, 100, BLOCKS));
        assert!(backlog > 40);
        assert_eq!(b.number().await, 0, "on {transport}");
    }
}

#[tokio::test]
async fn a_peer_that_stops_reading_holds_a_fixed_amount() {
    for transport in TRANSPORTS {
        let mut node = Node::new(1);
        let (_stalled, peer) = RawPeer::ready(&mut node, transport).await;
        let message = filler(100_000, Lane::Bulk);
        while tokio::time::timeout(Duration::from_millis(300), peer.send_when_room(message.clone())).await.is_ok() {
            assert!(peer.traffic().bytes_sent < 8 << 20, "{transport} takes bytes that nobody reads");
        }
        fill(&peer, Lane::Bulk);
        assert!((BULK_LANE..BULK_LANE + MAX_PAYLOAD).contains(&peer.queued_bytes(Lane::Bulk)));
        assert!(peer.send(numbered(1, 1, BLOCKS)), "other lanes have their own room");

        let waiting = tokio::spawn({
            let peer = peer.clone();
            async move { peer.send_when_room(message).await }
        });
        peer.close(normal("too slow"));
        assert!(!soon(waiting).await.unwrap());
        assert_eq!(peer.queued_bytes(Lane::Bulk), 0);
    }
}

#[tokio::test]
async fn an_empty_bucket_slows_reading_and_loses_nothing() {
    let by_count = Buckets { burst_messages: 10, messages_per_second: 200, ..Buckets::default() };
    let by_size = Buckets { burst_bytes: 34_000, bytes_per_second: 680_000, ..Buckets::default() };
    for (buckets, transport) in [(by_count, Transport::Quic), (by_size, Transport::Tcp)] {
        let (mut a, mut b) = (Node::new(1), Node::with(2, |config| config.buckets = buckets));
        let ((to_b, _), start) = (a.connect(&mut b, transport).await, Instant::now());
        assert!((0..70).all(|number| to_b.send(numbered(number, 100, Lane::Fresh))));
        for number in 0..70 {
            assert_eq!(b.number().await, number);
        }
        assert!(start.elapsed() >= Duration::from_millis(300));
    }
}

#[tokio::test]
async fn each_transaction_of_a_message_comes_out_of_their_bucket() {
    let (mut a, mut b) = (Node::new(1), Node::with(2, |config| config.buckets.txs_per_second = Some(20)));
    let ((to_b, _), start) = (a.connect(&mut b, Transport::Tcp).await, Instant::now());
    let (key, zero) = (key(1), Amount(0));
    let (from, payload) = (key.address(), Default::default());
    let tx =
        key.sign_tx(TxFields { chain_id: CHAIN_ID, from, to: None, nonce: 0, gas: 0, fee: zero, value: zero, payload });
    let data = Message::Data { kind: Kind::TX, items: vec![Item::Object(Object::Tx(tx)); 26] };
    assert!(to_b.send(data.encode()) && to_b.send(numbered(1, 1, Lane::Fresh)));
    assert_eq!((b.message().await, b.number().await), (data, 1));
    assert!(start.elapsed() >= Duration::from_millis(300));
}

#[tokio::test]
async fn a_compressed_frame_is_charged_at_its_full_size() {
    let buckets = Buckets { burst_bytes: 200_000, bytes_per_second: 2_000_000, ..Buckets::default() };
    let (mut a, mut b) = (Node::new(1), Node::with(2, |config| config.buckets = buckets));
    let ((to_b, _), start) = (a.connect(&mut b, Transport::Tcp).await, Instant::now());
    let zeros = Encoded { payload: Payload::new(vec![0; 200_000], true), ..filler(0, Lane::Fresh) };
    assert!((0..5).all(|_| to_b.send(zeros.clone())) && to_b.send(numbered(1, 1, Lane::Fresh)));
    assert_eq!(b.number().await, 1);
    assert!(to_b.traffic().bytes_sent < 2000 && start.elapsed() >= Duration::from_millis(390));
}

const CAP: u64 = 1_000_000;

/// What a cap may have let through since `start`: its rate, and a burst for each of the two classes in use.
fn allowance(start: Instant) -> u64 {
    (CAP as f64 * (start.elapsed().as_secs_f64() + 0.2)) as u64
}

#[tokio::test]
async fn the_upload_cap_holds_over_all_peers_and_a_block_still_goes_first() {
    let (start, mut a, mut b) = (Instant::now(), Node::with(1, |it| it.upload_cap = CAP.try_into().ok()), Node::new(2));
    let mut peers = Vec::new();
    for transport in TRANSPORTS {
        peers.push(a.connect(&mut b, transport).await.0);
    }
    let backlog: u32 = peers.iter().map(|peer| fill(peer, Lane::Bulk)).sum();
    for _ in 0..8 {
        b.number().await;
        assert!(a.net.traffic().bytes_sent <= allowance(start));
    }
    assert!(backlog > 40 && peers.iter().all(|peer| peer.traffic().bytes_sent > 60_000), "each peer has its turn");

    while b.events.try_recv().is_ok() {}
    peers[1].send(numbered(0, 100, BLOCKS));
    let mut overtaken_by = 0;
    while b.number().await != 0 {
        overtaken_by += 1;
    }
    assert!(overtaken_by <= 2 * peers.len());
}

#[tokio::test]
async fn the_download_cap_holds_over_all_peers_and_a_block_still_comes_first() {
    let (start, mut a, mut b) =
        (Instant::now(), Node::new(1), Node::with(2, |it| it.download_cap = CAP.try_into().ok()));
    let mut peers = Vec::new();
    for transport in TRANSPORTS {
        peers.push(a.connect(&mut b, transport).await.0);
    }
    assert!(peers.iter().all(|peer| fill(peer, Lane::Bulk) > 10));
    for _ in 0..8 {
        b.number().await;
        assert!(b.net.traffic().bytes_received <= allowance(start));
    }

    while b.events.try_recv().is_ok() {}
    peers[0].send(numbered(0, 100, BLOCKS));
    let mut overtaken_by = 0;
    while b.number().await != 0 {
        overtaken_by += 1;
    }
    assert!(overtaken_by <= 2 * peers.len());
}

#[tokio::test]
async fn idle_pending_connections_are_evicted_for_an_honest_node() {
    let (mut a, mut b) = (Node::new(1), Node::new(2));
    let (target, mut idle) = (b.addr(Transport::Tcp).socket().unwrap(), Vec::new());
    for _ in 0..MAX_PENDING_TCP {
        match TcpStream::connect(target).await {
            Ok(stream) => idle.push(stream),
            Err(error) => return eprintln!("SKIPPED: this needs more than 1,024 open files: {error}"),
        }
    }
    for transport in [Transport::Tcp, Transport::Quic] {
        a.connect(&mut b, transport).await;
    }
    assert_eq!(soon(idle[0].read(&mut [0])).await.unwrap(), 0, "the oldest was pushed out");
    assert!(idle[MAX_PENDING_TCP - 1].try_read(&mut [0]).is_err(), "the newest is still there");
}
