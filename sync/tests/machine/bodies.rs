//! Blocks with contents, from several peers at once.

use std::collections::BTreeSet;
use std::time::Duration;

use animesh_chain::testing::NOW_MS;
use animesh_chain::{FullBlock, Origin, Target, solve};
use animesh_sync::limits::WINDOW_BYTES;
use animesh_sync::tuning::MAX_QUOTA;
use animesh_wire::{Block, Hash, HeaderFields, Item, Kind, Message, Object, Share, Tx, TxFields, merkle_root};

use crate::remote::Remote;
use crate::world::{BUSY, SECOND, World, builder, busy_block, network, remote};

const TXS: usize = 600;

fn honest() -> Remote {
    remote(&BUSY).link(20, 2e6)
}

fn time_alone() -> Duration {
    let mut world = World::new(&[]);
    world.connect(honest());
    world.reach(&BUSY)
}

/// Checks that two of `bad`, which connect first, cost an honest peer's sync less than half its time again.
#[track_caller]
fn does_not_hold_up(bad: impl Fn() -> Remote) -> World {
    let mut world = World::new(&[]);
    world.connect(bad());
    world.connect(bad());
    let good = world.connect(honest());
    let (time, alone) = (world.reach(&BUSY), time_alone());
    assert!(time < alone * 3 / 2, "{time:?} against {alone:?} alone");
    world.run(60 * SECOND);
    assert_eq!((world.record(good).points, world.verified), (0, TXS));
    world
}

/// Changes the items of each DATA.
fn editing(edit: impl Fn(Vec<Item>) -> Vec<Item> + 'static) -> Remote {
    remote(&BUSY).link(2, 1e8).script(move |_, replies| {
        let edit = |reply| match reply {
            Message::Data { kind, items } => Message::Data { kind, items: edit(items) },
            other => other,
        };
        replies.into_iter().map(edit).collect()
    })
}

fn forged(tx: &Tx) -> Tx {
    Tx::new(TxFields { nonce: tx.nonce + 1, ..TxFields::clone(tx) }, tx.sig_alg(), tx.public_key(), tx.signature())
}

/// A valid header on genesis over any lists, and a peer that serves `objects` for them.
fn block_over(txids: Vec<Hash>, proofids: Vec<Hash>, objects: Vec<Object>) -> (FullBlock, Remote) {
    let fields = builder().tip().next_fields(&network(), BUSY[0].header().coinbase, 0);
    let fields = HeaderFields { tx_root: merkle_root(&txids), proofs_root: merkle_root(&proofids), ..fields };
    let header = solve(&fields, Target::of(fields.theta_micro), 0..1000).unwrap();
    let full = FullBlock { block: Block::new(header, txids, proofids).unwrap(), txs: Vec::new(), shares: Vec::new() };
    let peer = remote(std::slice::from_ref(&full)).script(move |request, replies| match request {
        Message::GetData { kind, hashes, .. } => {
            let asked = objects.iter().filter(|object| hashes.contains(&object.id()));
            vec![Message::Data { kind: *kind, items: asked.cloned().map(Item::Object).collect() }]
        }
        _ => replies,
    });
    (full, peer)
}

#[test]
fn three_peers_share_the_work_by_their_speed() {
    let mut world = World::new(&[]);
    let peers = [2e6, 2e6, 0.5e6].map(|rate| world.connect(remote(&BUSY).link(20, rate)));
    let (time, alone) = (world.reach(&BUSY), time_alone());
    assert!(time < alone * 6 / 10, "{time:?} against {alone:?} alone");
    let [a, b, slow] = peers.map(|peer| world.record(peer).asked(Kind::TX).len());
    assert!(slow > 0 && slow * 2 < a.min(b) && a + b + slow < TXS * 11 / 10, "{a} {b} {slow}");
    assert!(world.verified == TXS && world.passed_on.is_empty());
    assert!(world.records.values().all(|record| record.points == 0));
}

#[test]
fn a_peer_without_our_additions_is_a_good_source() {
    let mut world = World::new(&[]);
    world.connect(honest().plain());
    assert!(world.reach(&BUSY) < time_alone() * 11 / 10);
}

#[test]
fn a_very_slow_peer_alone_is_enough_and_is_not_blamed() {
    let mut world = World::new(&[]);
    let peer = world.connect(remote(&BUSY[..5]).link(600, 20e3));
    assert!(world.reach(&BUSY[..5]) < 60 * SECOND);
    assert_eq!(world.record(peer).points, 0);
}

#[test]
fn what_is_in_the_mempool_is_neither_fetched_nor_verified() {
    let mut world = World::new(&[]);
    for tx in &BUSY[0].txs[..20] {
        world.chain.admit_tx(tx.tx().clone(), Origin::Peer, NOW_MS).unwrap();
    }
    let peer = world.connect(remote(&BUSY[..1]));
    world.reach(&BUSY[..1]);
    assert_eq!((&world.record(peer).asked(Kind::TX)[..], world.verified), (&BUSY[0].block.txids()[20..], 10));
}

#[test]
fn peers_that_stall() {
    let world = does_not_hold_up(|| remote(&BUSY).link(2, 1e8).headers_only());
    assert!(world.passed_on.is_empty());
}

#[test]
fn peers_that_crawl() {
    let world = does_not_hold_up(|| remote(&BUSY).link(2, 30e3));
    assert!(world.passed_on.is_empty() && world.records.values().all(|record| record.points == 0));
}

#[test]
fn peers_that_leave_out_one_transaction_of_each_reply() {
    does_not_hold_up(|| editing(|items| items.into_iter().skip(1).collect()));
}

#[test]
fn peers_that_deny_one_transaction() {
    does_not_hold_up(|| remote(&BUSY).link(2, 1e8).without(Kind::TX, BUSY[3].block.txids()[7]));
}

#[test]
fn bad_copies_of_transactions_do_not_invalidate_the_block() {
    let world = does_not_hold_up(|| {
        editing(|items| {
            let forge = |item| match item {
                Item::Object(Object::Tx(tx)) => Item::Object(Object::Tx(forged(&tx))),
                other => other,
            };
            items.into_iter().map(forge).collect()
        })
    });
    assert!(!world.passed_on.is_empty(), "what was not asked for is gossip's to judge");
}

#[test]
fn lists_that_fail_their_roots_do_not_invalidate_the_header() {
    does_not_hold_up(|| {
        let spoil = |reply| if matches!(reply, Message::Blocks(_)) { Message::Ack(0) } else { reply };
        remote(&BUSY).link(2, 1e8).script(move |_, replies| replies.into_iter().map(spoil).collect())
    });
}

#[test]
fn two_peers_that_each_lack_a_transaction_make_a_whole_block() {
    let mut world = World::new(&[]);
    for lacking in [3, 4] {
        world.connect(remote(&BUSY[..1]).without(Kind::TX, BUSY[0].block.txids()[lacking]));
    }
    assert!(world.reach(&BUSY[..1]) < SECOND);
}

#[test]
fn the_work_of_a_peer_that_leaves_goes_to_the_others() {
    let mut world = World::new(&[]);
    let leaver = world.connect(remote(&BUSY).link(2, 2e6));
    world.connect(honest());
    world.until(|world| world.verified > 100);
    world.disconnect(leaver);
    assert!(world.reach(&BUSY) < time_alone());
}

#[test]
fn a_pruned_peer_is_asked_only_for_what_it_keeps() {
    let mut world = World::new(&[]);
    let mut pruned = remote(&BUSY).link(2, 1e8);
    pruned.keeps_bodies = Some(5);
    let pruned = world.connect(pruned);
    world.run(60 * SECOND);
    assert!(world.imported == 0 && !world.syncer.status().syncing);
    assert_eq!(world.syncer.status().out_of_reach, Some(BUSY[19].header().height));
    world.connect(honest());
    world.reach(&BUSY);
    let kept: BTreeSet<Hash> = BUSY[15..].iter().flat_map(|full| full.block.txids()).copied().collect();
    let asked = world.record(pruned).asked(Kind::TX);
    assert!(!asked.is_empty() && asked.iter().all(|id| kept.contains(id)) && world.record(pruned).points == 0);
}

#[test]
fn an_invalid_block_costs_its_sender_and_is_never_fetched_again() {
    let (tx, other) = (BUSY[0].txs[0].tx().clone(), BUSY[5].txs[0].tx().clone());
    let (forged, envelope) = (forged(&tx), Share::new(1, b"body", b"nullifier"));
    let cases = [
        (vec![forged.hash()], vec![], Object::Tx(forged), "signature"),
        (vec![other.hash()], vec![], Object::Tx(other), "nonce"),
        (vec![tx.hash(), tx.hash()], vec![], Object::Tx(tx), "second time"),
        (vec![], vec![envelope.id()], Object::Share(envelope), "not a hash share"),
    ];
    for (txids, proofids, object, rule) in cases {
        let offer = || block_over(txids.clone(), proofids.clone(), vec![object.clone()]);
        let mut world = World::new(&[]);
        let first = world.connect(offer().1);
        world.run(SECOND);
        let second = world.connect(offer().1);
        world.run(SECOND);
        assert!(world.record(first).reasons[0].contains(rule), "{:?}", world.record(first).reasons);
        assert!(world.record(second).points > 0 && world.record(second).asked(Kind::BLOCK).is_empty());
        assert!(!world.has(&offer().0));
        world.connect(remote(&BUSY[..1]));
        assert!(world.reach(&BUSY[..1]) < SECOND);
    }
}

#[test]
fn the_valid_blocks_before_an_invalid_one_are_kept() {
    let mut builder = builder();
    let mut blocks: Vec<FullBlock> = (0..3).map(|_| busy_block(&mut builder, 2)).collect();
    let spent = blocks[0].txs[0].clone();
    blocks.push(builder.block(vec![spent], Vec::new()));
    blocks.extend(builder.empty(5));

    let mut world = World::new(&[]);
    let (liar, honest) = (world.connect(remote(&blocks).link(2, 1e8)), world.connect(remote(&blocks[..3])));
    assert!(world.reach(&blocks[..3]) < SECOND);
    world.run(SECOND);
    assert!(world.record(liar).points > 0 && world.record(honest).points == 0 && !world.syncer.status().syncing);
}

#[test]
fn behind_a_slow_disk_the_window_stays_within_its_bytes() {
    let (network, mut builder, key) = (network(), builder(), animesh_chain::dev_key(0));
    let model = builder.transfer(0);
    let verifier = animesh_chain::TxVerifier::new(&network);
    let large = |nonce| {
        let (payload, gas) = (vec![0; 128 * 1024].into(), TxFields::least_gas(128 * 1024));
        let fields = TxFields { nonce, payload, gas, ..TxFields::clone(&model) };
        let signature = key.sign(&fields.signing_bytes());
        verifier.verify(Tx::new(fields, model.sig_alg(), model.public_key(), &signature)).unwrap()
    };
    let blocks: Vec<FullBlock> =
        (0..8).map(|n| builder.block((n * 100..n * 100 + 100).map(large).collect(), vec![])).collect();

    let mut world = World::new(&[]);
    world.trusted = blocks.iter().flat_map(|full| &full.txs).map(|tx| (tx.hash(), tx.clone())).collect();
    world.commit_time = 100 * SECOND;
    let peer = world.connect(remote(&blocks).link(20, 1e8));
    world.run(90 * SECOND);
    let asked = world.record(peer).asked(Kind::TX).len() * blocks[0].txs[0].size() as usize;
    assert!((WINDOW_BYTES - MAX_QUOTA..WINDOW_BYTES + MAX_QUOTA).contains(&asked), "{asked}");
    assert!(world.record(peer).points == 0 && world.syncer.status().syncing);
}

#[test]
fn a_job_that_fails_is_done_again_and_nobody_is_blamed() {
    for failures in [(1, 0), (0, 1)] {
        let mut world = World::new(&[]);
        world.failures = failures;
        let peer = world.connect(remote(&BUSY[..3]));
        world.reach(&BUSY[..3]);
        assert_eq!((world.failures, world.record(peer).points), ((0, 0), 0));
    }
}
