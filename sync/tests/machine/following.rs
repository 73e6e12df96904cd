//! At the tip: new blocks, in every form of announcement.

use animesh_chain::testing::NOW_MS;
use animesh_chain::{FullBlock, Origin};
use animesh_sync::tuning::POLL_INTERVAL;
use animesh_wire::{ConnectionId, Kind, Message, Object, RelayHint};

use crate::world::{BUSY, LONG, SECOND, World, builder, busy_block, remote};

/// A node with one peer, both at genesis, that have said all there is to say.
fn settled() -> (World, ConnectionId) {
    let mut world = World::new(&[]);
    let peer = world.connect(remote(&[]).plain());
    world.run(SECOND);
    world.records.get_mut(&peer).unwrap().requests.clear();
    (world, peer)
}

fn fill_mempool(world: &World, block: &FullBlock) {
    for tx in &block.txs {
        world.chain.admit_tx(tx.tx().clone(), Origin::Peer, NOW_MS).unwrap();
    }
    for share in &block.shares {
        world.chain.admit_share(share.clone(), None, NOW_MS).unwrap();
    }
}

#[test]
fn a_block_whose_contents_are_in_the_mempool_needs_no_round_trip() {
    let (mut world, peer) = settled();
    fill_mempool(&world, &BUSY[0]);
    world.new_block(peer, &BUSY[0]);
    assert!(!world.syncer.status().syncing);
    assert_eq!(world.reach(&BUSY[..1]), world.commit_time);
    assert!(world.record(peer).requests.is_empty() && world.verified == 0);
}

#[test]
fn every_form_of_announcement_is_followed() {
    let gossip = |object| Message::Gossip { object, hint: RelayHint::default() };
    let block = &BUSY[0];
    for announcement in [
        Message::NewHead(*block.header()),
        Message::Headers(vec![*block.header()]),
        Message::Inv { kind: Kind::BLOCK, hashes: vec![block.hash()] },
        Message::Inv { kind: Kind::HEADER, hashes: vec![block.hash()] },
        gossip(Object::Block(block.block.clone())),
        gossip(Object::Header(Box::new(*block.header()))),
    ] {
        let (mut world, peer) = settled();
        world.announce(peer, block, announcement.clone());
        assert!(world.reach(&BUSY[..1]) < SECOND / 5, "{announcement:?}");
    }
}

#[test]
fn a_gap_before_an_announced_block_is_closed() {
    let (mut world, peer) = settled();
    world.remotes.get_mut(&peer).unwrap().adopt(&BUSY[..2]);
    world.new_block(peer, &BUSY[2]);
    assert!(world.reach(&BUSY[..3]) < SECOND / 4);
    assert_eq!(world.record(peer).asked(Kind::BLOCK), [BUSY[0].hash(), BUSY[1].hash()]);
}

#[test]
fn a_lost_announcement_is_made_up_for() {
    let (mut world, peer) = settled();
    world.remotes.get_mut(&peer).unwrap().adopt(&BUSY[..1]);
    assert!(world.reach(&BUSY[..1]) <= POLL_INTERVAL);
}

#[test]
fn the_loser_of_a_race_is_kept_off_the_disk_and_wins_with_its_child_at_once() {
    let mut rivals = [builder().miner(1), builder().miner(2)].map(|mut builder| (builder.empty(2), builder));
    rivals.sort_by_key(|(blocks, _)| blocks[0].hash());
    let [(winner, _), (loser, _)] = rivals;
    let (mut world, peer) = settled();
    let other = world.connect(remote(&winner[..1]));
    world.reach(&winner[..1]);

    world.new_block(peer, &loser[0]);
    world.run(SECOND);
    assert!(!world.has(&loser[0]));
    world.new_block(peer, &loser[1]);
    assert_eq!(world.reach(&loser), world.commit_time);
    assert_eq!((world.record(peer).points, world.record(other).points), (0, 0));
}

#[test]
fn announcements_that_overtake_each_other_end_on_the_better_block() {
    let mut rivals = [1, 2].map(|miner| busy_block(&mut builder().miner(miner), 2));
    rivals.sort_by_key(FullBlock::hash);
    let (mut world, peer) = settled();
    world.new_block(peer, &rivals[0]);
    world.new_block(peer, &rivals[1]);
    assert!(world.reach(&rivals[..1]) < SECOND / 5);
}

#[test]
fn a_second_announcer_serves_what_the_first_withholds() {
    let mut world = World::new(&[]);
    let (liar, honest) = (world.connect(remote(&[]).headers_only()), world.connect(remote(&[])));
    world.run(SECOND);
    world.new_block(liar, &BUSY[0]);
    world.new_block(honest, &BUSY[0]);
    assert!(world.reach(&BUSY[..1]) < SECOND / 4);
}

#[test]
fn a_block_of_our_own_ends_the_download_that_it_outranks() {
    let (mut world, peer) = settled();
    world.new_block(peer, &BUSY[0]);
    world.chain.import(builder().miner(9).empty(2), NOW_MS).unwrap();
    world.syncer.handle_tip(animesh_sync::Locator::read(&world.chain), world.now());
    world.run(SECOND);
    assert!(world.imported == 0 && world.passed_on.is_empty() && world.record(peer).points == 0);
}

#[test]
fn a_flood_of_announcements_is_not_answered_by_a_flood() {
    let (mut world, peer) = settled();
    for block in &builder().miner(9).empty(2000)[1..] {
        world.receive(peer, Message::NewHead(*block.header()));
        world.receive(peer, Message::Inv { kind: Kind::BLOCK, hashes: vec![block.hash()] });
    }
    assert!(world.record(peer).requests.len() <= 2 && !world.syncer.status().syncing);
}

#[test]
fn a_lookup_that_an_import_has_overtaken_fetches_nothing_twice() {
    let mut world = World::new(&LONG[..10]);
    let peer = world.connect(remote(&LONG[..20]));
    let rival = Message::Headers(LONG[15..21].iter().map(|block| *block.header()).collect());
    let stale = animesh_sync::Lookup::of_message(&rival).read(&world.chain);
    world.reach(&LONG[..20]);
    world.run(SECOND);

    let requests = world.record(peer).requests.len();
    world.remotes.get_mut(&peer).unwrap().adopt(&LONG[20..21]);
    world.syncer.handle_message(peer, rival, stale, world.now());
    world.receive(peer, Message::Inv { kind: animesh_wire::Kind::BLOCK, hashes: Vec::new() });
    assert!(world.reach(&LONG[..21]) <= world.commit_time);
    assert!(world.record(peer).requests.len() <= requests + 1 && world.imported == 11);
}
