//! What the machine says of each peer's chain, by which the node judges whether it is ready.

use animesh_sync::PeerSync;
use animesh_wire::{Height, Message};

use crate::world::{BUSY, SECOND, World, remote};

fn states(world: &World) -> Vec<PeerSync> {
    world.syncer.peer_syncs(world.now().instant).into_iter().map(|(_, state)| state).collect()
}

#[test]
fn a_peer_that_is_one_block_ahead_is_pending_until_that_is_imported() {
    let mut world = World::new(&[]);
    world.connect(remote(&BUSY[..1]));
    world.until(|world| states(world) != [PeerSync::Pending]);
    assert!(world.has(&BUSY[0]) && world.syncer.was_caught_up());
    assert_eq!(states(&world), [PeerSync::CaughtUp]);
}

#[test]
fn a_claimed_height_counts_for_nothing() {
    let mut world = World::new(&BUSY[..1]);
    world.connect(remote(&BUSY[..1]).claiming(1_000_000));
    world.run(SECOND);
    assert_eq!(states(&world), [PeerSync::CaughtUp]);
    assert!(!world.syncer.status().syncing);
}

#[test]
fn a_silent_peer_a_withheld_block_and_a_slow_clock_are_told_apart() {
    let mut world = World::new(&[]);
    world.connect(remote(&[]).claiming(1_000_000).script(|_, _| Vec::new()));
    world.connect(remote(&BUSY[..2]).headers_only());
    world.run(20 * SECOND);
    assert_eq!(states(&world), [PeerSync::Pending, PeerSync::Withheld(Height(2))]);
    assert!(!world.syncer.was_caught_up());

    let mut world = World::new(&[]);
    world.start_ms = BUSY[0].header().timestamp - 100_000;
    world.connect(remote(&BUSY[..1]));
    world.run(SECOND);
    assert_eq!(states(&world), [PeerSync::AheadOfClock]);
    world.run(60 * SECOND);
    assert_eq!(states(&world), [PeerSync::CaughtUp]);
}

#[test]
fn a_clock_that_is_put_right_stops_counting_with_the_next_block() {
    let mut world = World::new(&[]);
    let right_ms = std::mem::replace(&mut world.start_ms, BUSY[0].header().timestamp - 3_600_000);
    let peer = world.connect(remote(&BUSY[..1]));
    world.run(SECOND);
    world.start_ms = right_ms;
    world.new_block(peer, &BUSY[1]);
    world.run(SECOND);
    assert_eq!(states(&world), [PeerSync::CaughtUp]);
}

#[test]
fn only_what_was_asked_for_is_a_delivery() {
    let mut world = World::new(&[]);
    let peer = world.connect(remote(&BUSY[..1]));
    world.until(|world| world.has(&BUSY[0]));
    assert!(world.records[&peer].deliveries > 0);
    world.run(SECOND);
    let before = world.records[&peer].deliveries;
    world.receive(peer, Message::Headers(vec![*BUSY[0].header(); 40]));
    world.receive(peer, Message::Blocks(vec![BUSY[0].block.clone()]));
    assert_eq!(world.records[&peer].deliveries, before);
}
