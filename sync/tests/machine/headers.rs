//! Long chains of headers, from honest peers and from liars.

use animesh_chain::testing::NOW_MS;
use animesh_chain::{ChainOptions, FullBlock, HeaderInfo, Network, Target, solve};
use animesh_sync::limits::LOOKAHEAD;
use animesh_wire::{Header, HeaderFields, Height, Kind, Message};

use crate::remote::Remote;
use crate::world::{LONG, SECOND, World, builder, network, remote};

fn medium() -> &'static [FullBlock] {
    &LONG[..6000]
}

/// Checks that two of `bad`, which connect first, cost an honest peer's sync less than half its time again.
#[track_caller]
fn does_not_hold_up(bad: impl Fn() -> Remote) -> World {
    let honest = || remote(medium()).link(40, 5e6);
    let mut alone = World::new(&[]);
    alone.connect(honest());
    let alone = alone.reach(medium());

    let mut world = World::new(&[]);
    world.connect(bad());
    world.connect(bad());
    let good = world.connect(honest());
    let time = world.reach(medium());
    assert!(time < alone * 3 / 2, "{time:?} against {alone:?} alone");
    world.run(SECOND);
    assert!(!world.syncer.status().syncing);
    world.run(60 * SECOND);
    assert_eq!((world.record(good).points, world.imported), (0, medium().len()));
    world
}

fn first_peer(world: &World) -> &crate::world::Record {
    world.records.values().next().unwrap()
}

#[test]
fn empty_blocks_come_as_headers_alone_with_requests_that_overlap() {
    let mut world = World::new(&[]);
    let peer = world.connect(remote(&LONG).link(100, 50e6));
    let time = world.reach(&LONG);
    assert!(LONG.len() as f64 / time.as_secs_f64() > 20_000.0, "{time:?}");
    assert_eq!((world.record(peer).headers, world.record(peer).asked(Kind::BLOCK).len()), (LONG.len(), 0));
}

#[test]
fn a_peer_without_our_additions_gets_only_real_locators() {
    let mut world = World::new(&[]);
    let peer = world.connect(remote(medium()).plain());
    world.reach(medium());
    assert_eq!(world.record(peer).headers, medium().len());
    for request in &world.record(peer).requests {
        let Message::GetHeaders { locators, .. } = request else { panic!("{request:?}") };
        assert!(locators.iter().all(|&hash| world.chain.header(hash).unwrap().is_some()));
    }
}

#[test]
fn a_peer_that_skips_the_height_locator_is_asked_plainly_and_not_blamed() {
    let mut world = World::new(&[]);
    let mut odd = remote(medium());
    odd.reads_heights = false;
    let peer = world.connect(odd);
    world.reach(medium());
    assert!(world.record(peer).headers < medium().len() * 3 / 2 && world.record(peer).points == 0);
}

#[test]
fn only_an_empty_reply_means_no_more() {
    let mut world = World::new(&[]);
    world.connect(remote(&LONG[..50]).claiming(0).script(|_, replies| {
        let [Message::Headers(headers)] = &replies[..] else { return replies };
        vec![Message::Headers(headers.iter().take(7).copied().collect())]
    }));
    assert!(world.reach(&LONG[..50]) < SECOND);
}

#[test]
fn many_honest_peers_send_each_header_about_once() {
    let mut world = World::new(&[]);
    for n in 0..8 {
        world.connect(remote(&LONG).link(30 + 5 * n, 5e6));
    }
    world.reach(&LONG);
    let headers: usize = world.records.values().map(|record| record.headers).sum();
    assert!(headers < LONG.len() * 3 / 2, "{headers}");
}

#[test]
fn a_slow_disk_stops_the_headers_and_blames_nobody() {
    let mut world = World::new(&[]);
    world.commit_time = 20 * SECOND;
    let peer = world.connect(remote(&LONG));
    world.run(19 * SECOND);
    assert!((LOOKAHEAD / 2..=LOOKAHEAD).contains(&world.record(peer).headers) && world.syncer.status().syncing);
    world.reach(&LONG);
    assert_eq!((world.record(peer).points, world.record(peer).headers), (0, LONG.len()));
}

#[test]
fn progress_names_the_target_and_the_rate_from_first_to_last() {
    let mut world = World::new(&[]);
    world.connect(remote(medium()).plain().link(200, 5e6));
    world.connect(remote(&[]).claiming(u64::MAX).script(|_, _| vec![]));
    assert!(!world.syncer.status().syncing);
    world.until(|world| world.syncer.status().syncing);
    while world.chain.tip().height() < Height(6000) {
        let status = world.syncer.status();
        assert!(status.syncing && status.target == Height(6000), "{status:?}");
        if status.height > Height(3000) {
            assert!((2500.0..4500.0).contains(&status.blocks_per_second), "{status:?}");
        }
        world.step(300 * SECOND);
    }
    let status = world.syncer.status();
    assert_eq!((status.syncing, status.target, status.blocks_per_second), (false, Height(6000), 0.0));
}

#[test]
fn a_great_height_and_silence() {
    let world = does_not_hold_up(|| remote(&[]).claiming(1 << 40).script(|_, _| vec![]));
    assert!(first_peer(&world).points > 0 && first_peer(&world).requests.len() < 15);
}

#[test]
fn a_great_height_and_empty_replies() {
    let world = does_not_hold_up(|| remote(&[]).claiming(u64::MAX));
    assert!(first_peer(&world).requests.len() < 5);
}

#[test]
fn unconnected_headers() {
    let stray: Vec<Header> = builder().miner(9).empty(20)[10..].iter().map(|block| *block.header()).collect();
    let world = does_not_hold_up(|| {
        let stray = stray.clone();
        remote(&[]).claiming(1 << 40).script(move |_, _| vec![Message::Headers(stray.clone())])
    });
    assert!(first_peer(&world).points >= 50 && first_peer(&world).requests.len() < 15);
}

#[test]
fn the_same_headers_for_ever() {
    let world = does_not_hold_up(|| {
        let headers: Vec<Header> = LONG[..100].iter().map(|block| *block.header()).collect();
        remote(&[]).claiming(1 << 40).script(move |_, _| vec![Message::Headers(headers.clone())])
    });
    assert!(first_peer(&world).requests.len() < 25);
}

#[test]
fn a_quick_peer_that_drips_one_header_at_a_time() {
    does_not_hold_up(|| {
        remote(medium()).link(2, 1e9).script(|_, replies| {
            let [Message::Headers(headers)] = &replies[..] else { return replies };
            vec![Message::Headers(headers.iter().take(1).copied().collect())]
        })
    });
}

#[test]
fn a_quick_peer_that_leads_and_then_stalls() {
    does_not_hold_up(|| {
        let mut answers = 3;
        remote(medium()).link(2, 1e9).script(move |_, replies| {
            answers -= 1;
            if answers >= 0 { replies } else { vec![] }
        })
    });
}

#[test]
fn slow_peers() {
    let world = does_not_hold_up(|| remote(medium()).link(300, 100e3));
    assert_eq!(first_peer(&world).points, 0);
}

#[test]
fn headers_without_their_work_are_punished() {
    let network = network();
    let fields = HeaderInfo::genesis(&network).next_fields(&network, LONG[0].header().coinbase, 0);
    let lazy = (0..).map(|nonce| Header::new(HeaderFields { nonce, ..fields }));
    let lazy =
        lazy.filter(|header| !Target::of(fields.theta_micro).is_met_by(header.hash())).take(1).collect::<Vec<_>>();
    let world = does_not_hold_up(|| {
        let lazy = lazy.clone();
        remote(&[]).claiming(9).script(move |_, _| vec![Message::Headers(lazy.clone())])
    });
    assert!(first_peer(&world).reasons[0].contains("proof of work") && first_peer(&world).points >= 50);
}

#[test]
fn a_branch_that_misses_a_checkpoint_is_refused_without_blame() {
    let mut pinned: Network = network();
    pinned.checkpoints.insert(Height(5), LONG[4].hash());
    let mut world = World::with(pinned, ChainOptions::default(), &[]);
    let other = world.connect(remote(&builder().miner(9).empty(100)).link(1, 1e9));
    world.connect(remote(&LONG[..10]));
    world.reach(&LONG[..10]);
    assert_eq!((world.record(other).points, world.imported), (0, 10), "the checkpoint is our own setting");
}

#[test]
fn a_header_from_the_future_waits_unpunished() {
    let (network, mut builder) = (network(), builder());
    let mut blocks = builder.empty(5);
    let fields = builder.tip().next_fields(&network, LONG[0].header().coinbase, NOW_MS + 160_000);
    blocks.extend(solve(&fields, Target::of(fields.theta_micro), 0..1000).and_then(FullBlock::empty));

    let mut world = World::new(&[]);
    let peer = world.connect(remote(&blocks));
    world.reach(&blocks[..5]);
    world.run(SECOND);
    assert!(!world.syncer.status().syncing);
    world.reach(&blocks);
    assert!((100 * SECOND..101 * SECOND).contains(&world.elapsed), "{:?}", world.elapsed);
    assert!(world.record(peer).points == 0 && world.record(peer).requests.len() < 20);
}
