//! Competing branches: which is followed, and which never reaches the disk.

use std::cell::Cell;
use std::rc::Rc;

use animesh_chain::{ChainOptions, FullBlock, HeaderInfo, Network, Target, solve};
use animesh_sync::limits::{MAX_BRANCHES, MAX_LOW_WORK_HEADERS, MAX_PRESYNCS};
use animesh_wire::{Height, Kind, Message};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::remote::Remote;
use crate::world::{BUSY, LONG, SECOND, World, builder, busy_block, network, remote};

/// More blocks than are held in memory while they lead to no more work.
const DEEP: usize = MAX_LOW_WORK_HEADERS + 1000;

#[test]
fn a_shorter_chain_with_more_work_wins() {
    let network = Network { theta_micro: 2_000_000, theta_min: 100_000, ..Network::devnet() };
    let chain = |count, step_ms| -> Vec<FullBlock> {
        let mut tip = HeaderInfo::genesis(&network);
        let mut next = || {
            let fields = tip.next_fields(&network, LONG[0].header().coinbase, tip.header.timestamp + step_ms);
            let header = solve(&fields, Target::of(fields.theta_micro), 0..u64::MAX)?;
            tip = tip.child(&network, header).ok()?;
            FullBlock::empty(header)
        };
        (0..count).map(|_| next().unwrap()).collect()
    };
    let (easy, hard) = (chain(60, 16_000), chain(20, 1));

    let mut world = World::with(network.clone(), ChainOptions::default(), &easy);
    world.connect(Remote::new(network.genesis(), &hard));
    world.reach(&hard);

    let mut world = World::with(network.clone(), ChainOptions::default(), &hard);
    let peer = world.connect(Remote::new(network.genesis(), &easy));
    world.run(60 * SECOND);
    assert_eq!((world.imported, world.record(peer).points), (0, 0));
}

#[test]
fn a_tie_goes_to_the_lower_hash() {
    let mut rivals = [builder().miner(1).empty(3), builder().miner(2).empty(3)];
    rivals.sort_by_key(|blocks| blocks[2].hash());
    for (ours, theirs, imported) in [(0, 1, 0), (1, 0, 3)] {
        let mut world = World::new(&rivals[ours]);
        world.connect(remote(&rivals[theirs]));
        world.run(SECOND);
        assert_eq!((world.chain.tip().hash(), world.imported), (rivals[0][2].hash(), imported));
    }
}

#[test]
fn a_long_low_work_branch_is_presynced_once_and_never_stored_until_it_gets_ahead() {
    let mut world = World::new(&LONG[..DEEP + 1]);
    let mut builder = builder().miner(9);
    let mut blocks = builder.empty(DEEP);
    let peer = world.connect(remote(&blocks));
    while world.step(60 * SECOND) {
        assert!(!world.syncer.status().syncing);
    }
    assert_eq!((world.imported, world.record(peer).headers, world.record(peer).points), (0, DEEP, 0));

    for block in builder.empty(2) {
        world.new_block(peer, &block);
        blocks.push(block);
    }
    world.reach(&blocks);
    assert!((2 * DEEP..2 * DEEP + 100).contains(&world.record(peer).headers), "{}", world.record(peer).headers);
}

#[test]
fn two_peers_bring_a_deep_reorganisation() {
    let mut world = World::new(&builder().miner(9).empty(DEEP));
    let blocks = &LONG[..DEEP + 3000];
    let peers = [world.connect(remote(blocks)), world.connect(remote(blocks).plain().link(30, 8e6))];
    assert!(world.reach(blocks) < 3 * SECOND);
    assert_eq!((world.imported, peers.map(|peer| world.record(peer).points)), (blocks.len(), [0, 0]));
}

#[test]
fn more_peers_than_can_be_presynced_at_once_bring_one_too() {
    let mut world = World::new(&builder().miner(9).empty(3000));
    let blocks = &LONG[..3500];
    for n in 0..2 * MAX_PRESYNCS as u64 {
        world.connect(remote(blocks).plain().link(20 + n, 5e6));
    }
    assert!(world.reach(blocks) < 2 * SECOND);
    assert!(world.records.values().all(|record| record.points == 0));
}

#[test]
fn the_redownload_cannot_differ_from_the_presync() {
    let mut world = World::new(&LONG[..DEEP]);
    let (shown, cheap) = (builder().miner(8).empty(DEEP + 10), builder().miner(9).empty(3000));
    let (mut second, starts) = (remote(&cheap), Rc::new(Cell::new(0)));
    let counted = starts.clone();
    world.connect(remote(&shown).plain().script(move |request, replies| {
        let from_the_start = matches!(&replies[0], Message::Headers(list) if list.first().is_some_and(|first| first.height == Height(1)));
        counted.set(counted.get() + usize::from(from_the_start));
        if counted.get() > 1 { second.answer(request) } else { replies }
    }));
    world.run(60 * SECOND);
    assert!(starts.get() > 1 && !world.syncer.status().syncing);
    assert_eq!(world.imported, 0);
}

#[test]
fn a_fork_below_the_operators_limit_is_not_downloaded() {
    let options = ChainOptions { max_reorg_depth: Some(10), ..ChainOptions::default() };
    let mut world = World::with(network(), options, &builder().miner(9).empty(15));
    let peer = world.connect(remote(&BUSY));
    world.run(60 * SECOND);
    let record = world.record(peer);
    assert!(world.imported == 0 && record.points == 0 && record.requests.len() < 8 && !world.syncer.status().syncing);
}

#[test]
fn a_withheld_best_branch_does_not_block_the_next_best() {
    let mut builder = builder().miner(9);
    let mut withheld = vec![busy_block(&mut builder, 1)];
    withheld.extend(builder.empty(100));

    let mut world = World::new(&[]);
    let liar = world.connect(remote(&withheld).link(1, 1e9).headers_only());
    let honest = world.connect(remote(&BUSY));
    assert!(world.reach(&BUSY) < 3 * SECOND / 2);
    world.run(6 * SECOND);
    while world.step(200 * SECOND) {
        assert!(!world.syncer.status().syncing);
    }
    assert!(world.record(liar).points > 0 && world.record(honest).points == 0);

    // The branch was valid all along, and is taken once somebody has it.
    world.connect(remote(&withheld));
    assert!(world.reach(&withheld) < SECOND);
}

#[test]
fn a_withheld_block_on_the_honest_chain_does_not_hide_the_honest_tip() {
    let mut honest = builder();
    let mut blocks = honest.empty(50);
    let mut forked = honest.clone().miner(9);
    let withheld = [blocks.clone(), vec![busy_block(&mut forked, 1)], forked.empty(30)].concat();
    blocks.extend(honest.empty(3));

    let mut world = World::new(&[]);
    world.connect(remote(&withheld).link(1, 1e9).without(Kind::TX, withheld[50].block.txids()[0]));
    world.run(SECOND / 10);
    let peer = world.connect(remote(&blocks));
    assert!(world.reach(&blocks) < SECOND);
    for _ in 0..20 {
        world.run(2 * SECOND);
        let next = honest.empty(1);
        world.new_block(peer, &next[0]);
        assert!(world.reach(&next) < SECOND);
    }
}

/// The branches have equal work, so their hashes set the order in which they are tried. Each round has other hashes.
#[test]
fn many_withheld_branches_only_delay_the_honest_one() {
    for round in 0..30 {
        let mut world = World::new(&[]);
        for n in 0..2 * MAX_BRANCHES as u8 {
            let mut builder = builder().miner(10 + 7 * round + n);
            let share = builder.share();
            let blocks = [vec![builder.block(Vec::new(), vec![share])], builder.empty(40)].concat();
            world.connect(remote(&blocks).link(1, 1e9).headers_only());
        }
        let honest = world.connect(remote(&LONG[..20]));
        let time = world.reach(&LONG[..20]);
        assert!(time < 20 * SECOND && world.record(honest).points == 0, "round {round}: {time:?}");
    }
}

/// Random trees, and peers on random links that come and go, half of which drop replies.
#[test]
fn the_best_chain_that_an_honest_peer_has_is_always_reached() {
    let seeds = std::env::var("ANIMESH_SEEDS").map_or(25, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut chains = vec![(builder(), Vec::new())];
        for miner in 1..8 {
            let (builder, mut blocks) = chains[rng.random_range(0..chains.len())].clone();
            let mut builder = builder.miner(miner);
            for _ in 0..rng.random_range(1..4) {
                let share = builder.share();
                blocks.push(builder.block(Vec::new(), vec![share]));
                blocks.extend(builder.empty(rng.random_range(0..20)));
            }
            chains.push((builder, blocks));
        }
        let mut world = World::new(&chains[rng.random_range(0..chains.len())].1);
        let (mut best, mut honest) = (world.chain.tip(), Vec::new());
        for (builder, blocks) in &chains {
            let peer = remote(blocks).link(rng.random_range(1..400), rng.random_range(1e4..1e7));
            let peer = if rng.random() { peer.plain() } else { peer };
            if rng.random() {
                honest.push(world.connect(peer));
                best = if builder.tip().is_better_than(&best) { builder.tip() } else { best };
            } else {
                let mut luck = StdRng::seed_from_u64(rng.random());
                let flaky =
                    world.connect(peer.script(move |_, replies| if luck.random_bool(0.7) { replies } else { vec![] }));
                world.run(rng.random_range(0..2000) * SECOND / 1000);
                if rng.random() {
                    world.disconnect(flaky);
                }
            }
        }
        world.run(30 * SECOND);
        assert!(!best.is_better_than(&world.chain.tip()), "seed {seed}");
        assert!(honest.iter().all(|&peer| world.record(peer).points == 0), "seed {seed}");
    }
}
