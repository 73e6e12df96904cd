//! Networks of the real gossip machine: what spreading costs, how long it takes, and what it survives.

use std::time::Duration;

use animesh_gossip::limits::{MAX_HOLD, MESH_HIGH};
use animesh_gossip::tuning::MESH_LOW;
use animesh_tests::gossip::{Behaviour, Outcome, Setup, Swarm, Workload};
use animesh_tests::sim::{Conditions, for_each_seed};
use animesh_wire::mesh::{Mesh, ShortId, Update};
use animesh_wire::{Message, RelayHint, Topic};

const LIMIT: Duration = Duration::from_secs(30);

/// Publishes objects, and returns once every honest node has all of them.
fn spread(swarm: &mut Swarm, workload: Workload, count: usize, per_second: f64) -> Outcome {
    swarm.load(workload, count, per_second);
    let outcome = swarm.finish(LIMIT);
    assert_eq!(outcome.missing, 0, "deliveries of {workload:?} are missing");
    outcome
}

/// The scores that honest nodes give to the peers for which `fits` holds.
fn scores(swarm: &Swarm, fits: impl Fn(Behaviour) -> bool) -> Vec<f64> {
    let (nodes, now) = (swarm.sim.nodes(), swarm.sim.now());
    let links = nodes.iter().filter(|node| node.behaviour.is_honest()).flat_map(|node| {
        node.peers.iter().filter(|link| fits(nodes[link.1].behaviour)).filter_map(|link| node.scores.score(link.0, now))
    });
    links.collect()
}

fn assert_nobody_honest_lost_score(swarm: &Swarm) {
    let lowest = scores(swarm, Behaviour::is_honest).into_iter().fold(0.0, f64::min);
    assert_eq!(lowest, 0.0);
}

#[test]
fn a_seed_replays_exactly() {
    for_each_seed(1, |seed| {
        let lossy = Setup { conditions: Conditions { loss: 0.02, ..Conditions::INTERNET }, ..Setup::of(30) };
        let [first, second, other] = [seed, seed, seed + 1]
            .map(|seed| spread(&mut Swarm::new(seed, lossy), Workload::Transfer, 10, 50.0).delays);
        assert!(first == second && first != other);
    });
}

#[test]
fn meshes_are_mutual_and_between_four_and_twelve() {
    for_each_seed(2, |seed| {
        let swarm = Swarm::new(seed, Setup::of(100));
        let meshes = swarm.sim.nodes().iter().map(|node| {
            let in_mesh = |peer| node.gossip.is_in_mesh(peer, Topic::TXS);
            node.peers.iter().filter(|link| in_mesh(link.0)).map(|link| link.1).collect()
        });
        let meshes: Vec<Vec<usize>> = meshes.collect();
        for (index, mesh) in meshes.iter().enumerate() {
            assert!((MESH_LOW..=MESH_HIGH).contains(&mesh.len()), "node {index} has {mesh:?}");
            assert!(mesh.iter().all(|&other| meshes[other].contains(&index)));
        }
    });
}

#[test]
fn a_busy_node_downloads_each_transaction_about_once() {
    for_each_seed(1, |seed| {
        for conditions in [Conditions::LOOPBACK, Conditions::INTERNET] {
            let mut swarm = Swarm::new(seed, Setup { conditions, ..Setup::of(50) });
            let transfers = spread(&mut swarm, Workload::Transfer, 150, 150.0).bytes_per_byte;
            let large = spread(&mut swarm, Workload::LargeTx, 10, 10.0).bytes_per_byte;
            assert!(transfers <= 1.3 && large <= 1.15, "{transfers} and {large} bytes a byte");
            assert_nobody_honest_lost_score(&swarm);
        }
    });
}

#[test]
fn beside_an_eager_mesh_blocks_are_no_later_and_transfers_sooner_under_load() {
    for_each_seed(1, |seed| {
        // A fifth of the usual link is loaded by a fifth of the transfers.
        let setup =
            Setup { conditions: Conditions { bits_per_second: 10_000_000, ..Conditions::INTERNET }, ..Setup::of(100) };
        let [ours, eager] = [setup, setup.eager()].map(|setup| {
            let mut swarm = Swarm::new(seed, setup);
            [(Workload::Block(50), 5, 1.0), (Workload::Transfer, 7, 2.0), (Workload::Transfer, 120, 80.0)]
                .map(|(workload, count, rate)| spread(&mut swarm, workload, count, rate).reach.as_secs_f64())
        });
        // These first transfers have no trees yet, and are pulled.
        assert!(ours[0] <= eager[0] && ours[1] <= 2.0 * eager[1] && ours[2] < eager[2], "{ours:?} beside {eager:?}");
    });
}

#[test]
fn along_trees_a_transfer_is_as_quick_as_in_an_eager_mesh_and_takes_fewer_bytes_than_it_has() {
    for_each_seed(1, |seed| {
        let setup = Setup::of(120);
        let [ours, eager] = [setup, setup.eager()].map(|setup| {
            let mut swarm = Swarm::new(seed, setup);
            swarm.warm_up();
            let outcomes = [Workload::Transfer, Workload::FirstTransfer].map(|it| spread(&mut swarm, it, 50, 50.0));
            assert_nobody_honest_lost_score(&swarm);
            outcomes
        });
        let (time, bytes) = (ours[0].reach.div_duration_f64(eager[0].reach), ours.map(|it| it.bytes_per_byte));
        assert!(time <= 1.05 && bytes[0] <= 0.85 && bytes[1] <= 1.2, "{time} of the time, {bytes:?} bytes a byte");
    });
}

#[test]
fn hostile_roots_delay_an_object_by_one_timeout_at_most_and_are_soon_routed_around() {
    for_each_seed(1, |seed| {
        let behaviour = |index| if index % 10 < 3 { Behaviour::HostileRoot } else { Behaviour::Honest };
        let mut swarm = Swarm::new(seed, Setup { behaviour, ..Setup::of(50) });
        swarm.start_hostile_trees();
        let first = spread(&mut swarm, Workload::Transfer, 100, 10.0);
        let later = spread(&mut swarm, Workload::Transfer, 20, 10.0);
        let times = [first.quantile(1.0), later.reach];
        assert!(times[0] < MAX_HOLD + Duration::from_secs(1) && times[1] < Duration::from_millis(400), "{times:?}");
        assert_nobody_honest_lost_score(&swarm);
    });
}

#[test]
fn the_tree_of_a_root_that_has_left_is_forgotten_everywhere() {
    for_each_seed(2, |seed| {
        let mut swarm = Swarm::new(seed, Setup::of(60));
        let trees = |swarm: &Swarm| Vec::from_iter(swarm.sim.nodes()[1..].iter().map(|node| node.gossip.usage().trees));
        swarm.publish_at(0, Workload::Transfer);
        swarm.sim.run_for(Duration::from_secs(3));
        assert_eq!(trees(&swarm), [1; 59]);
        swarm.sim.stop(0);
        swarm.sim.run_for(Duration::from_secs(10));
        assert_eq!(trees(&swarm), [0; 59]);
    });
}

#[test]
fn released_and_new_nodes_get_everything_from_each_other() {
    for_each_seed(1, |seed| {
        let behaviour = |index| [Behaviour::Honest, Behaviour::Released, Behaviour::Honest][index % 3];
        let mut swarm = Swarm::new(seed, Setup { behaviour, ..Setup::of(30) });
        for workload in [Workload::Transfer, Workload::Share, Workload::FirstTransfer] {
            spread(&mut swarm, workload, 60, 15.0);
        }
        for _ in 0..3 {
            swarm.put_blob(1 << 20);
            assert_eq!(swarm.finish(LIMIT).missing, 0);
        }
        assert_nobody_honest_lost_score(&swarm);
    });
}

#[test]
fn a_blob_takes_under_three_copies_time_and_peers_that_announce_chunks_falsely_add_a_timeout() {
    for_each_seed(1, |seed| {
        let lying = |index| if index % 10 < 3 { Behaviour::Withholding } else { Behaviour::Honest };
        let [honest, delayed] = [Setup::of(40), Setup { behaviour: lying, ..Setup::of(40) }].map(|setup| {
            let mut swarm = Swarm::new(seed, setup);
            swarm.put_blob(12 << 20);
            let outcome = swarm.finish(LIMIT);
            assert_eq!(outcome.missing, 0);
            assert_nobody_honest_lost_score(&swarm);
            outcome.reach.as_secs_f64()
        });
        // One copy takes two seconds on the line.
        assert!(honest < 6.0 && delayed < honest + 2.0, "{honest} s, and {delayed} s among liars");
    });
}

#[test]
fn with_three_in_ten_withholding_every_honest_node_gets_everything() {
    for_each_seed(2, |seed| {
        let behaviour = |index| match index % 10 {
            0 => Behaviour::Silent,
            1 | 2 => Behaviour::Withholding,
            _ => Behaviour::Honest,
        };
        let mut swarm = Swarm::new(seed, Setup { behaviour, ..Setup::of(80) });
        for workload in [Workload::Transfer, Workload::Share, Workload::LargeTx, Workload::Block(10)] {
            spread(&mut swarm, workload, 6, 1.0);
        }
        assert_nobody_honest_lost_score(&swarm);
        let withholders = scores(&swarm, |behaviour| behaviour == Behaviour::Withholding);
        assert!(withholders.iter().sum::<f64>() < 0.0 && withholders.iter().all(|&score| score <= 0.0));
    });
}

#[test]
fn with_a_tenth_replaced_again_and_again_old_and_new_nodes_get_everything() {
    for_each_seed(2, |seed| {
        let mut swarm = Swarm::new(seed, Setup::of(60));
        for _ in 0..6 {
            swarm.load(Workload::Transfer, 3, 3.0);
            swarm.load(Workload::Share, 1, 10.0);
            swarm.churn(6);
        }
        assert_eq!(swarm.finish(LIMIT).missing, 0);
        assert_nobody_honest_lost_score(&swarm);
    });
}

#[test]
fn nodes_without_the_mesh_feature_are_served_in_full_over_lossy_links() {
    for_each_seed(2, |seed| {
        let behaviour = |index| if index % 2 == 0 { Behaviour::Plain } else { Behaviour::Honest };
        let conditions = Conditions { loss: 0.03, ..Conditions::INTERNET };
        let mut swarm = Swarm::new(seed, Setup { behaviour, conditions, ..Setup::of(30) });
        spread(&mut swarm, Workload::Transfer, 100, 400.0);
        spread(&mut swarm, Workload::Block(10), 3, 1.0);
        assert_nobody_honest_lost_score(&swarm);
    });
}

#[test]
fn both_sides_of_a_partition_catch_up_whether_or_not_their_connections_outlive_it() {
    for_each_seed(1, |seed| {
        for seconds in [3, 50] {
            let mut swarm = Swarm::new(seed, Setup::of(30));
            swarm.sim.partition(|index| index < 12);
            (0..30).for_each(|origin| swarm.publish_at(origin, Workload::Transfer));
            swarm.sim.run_for(Duration::from_secs(seconds));
            assert_eq!(swarm.outcome(0..30).missing, 2 * 12 * 18);
            swarm.sim.heal();
            swarm.redial();
            assert_eq!(swarm.finish(LIMIT).missing, 0);
        }
    });
}

#[test]
fn a_slow_link_falls_behind_without_holding_up_the_others_or_a_block() {
    for_each_seed(1, |seed| {
        let mut swarm = Swarm::new(seed, Setup::of(30));
        (swarm.sim.place(0).upload, swarm.sim.place(0).download) = (2_000_000, 2_000_000);
        (0..150).for_each(|number| swarm.publish_at(1 + number % 29, Workload::Transfer));
        swarm.sim.run_for(Duration::from_millis(800));
        swarm.publish_at(1, Workload::Block(10));
        assert_eq!(swarm.finish(LIMIT).missing, 0);
        let slowest =
            |index: usize| (0..150).filter_map(|number| swarm.sim.nodes()[index].delay(number)).max().unwrap();
        assert!(slowest(0) > Duration::from_secs(3) && (1..30).all(|index| slowest(index) < Duration::from_secs(2)));
        assert!(swarm.sim.nodes()[0].delay(150).unwrap() < Duration::from_secs(1));
        assert_nobody_honest_lost_score(&swarm);
    });
}

#[test]
fn flooders_are_banned_and_delay_nobody_for_long() {
    let floods: [fn(u64) -> Message; 3] = [
        |n| {
            let have = (0..512).map(|id| ShortId(n << 16 | id)).collect();
            Message::Mesh(Mesh::Update(Box::new(Update { have, ..Update::new(Topic::TXS) })))
        },
        |_| Message::Mesh(Mesh::Graft(Topic::TXS)),
        |n| Message::Gossip { object: Workload::Transfer.make(u64::MAX - n), hint: RelayHint::default() },
    ];
    for_each_seed(1, |seed| {
        let behaviour = |index| if index < 3 { Behaviour::Withholding } else { Behaviour::Honest };
        let mut swarm = Swarm::new(seed, Setup { behaviour, dials: 4, ..Setup::of(24) });
        for round in 0..200 {
            for (index, flood) in floods.iter().enumerate() {
                swarm.sim.act(index, |node, io| node.peers.iter().for_each(|link| io.send(link.0, flood(round))));
            }
            if round % 10 == 0 {
                swarm.publish(Workload::Transfer);
            }
            swarm.sim.run_for(Duration::from_millis(10));
        }
        let outcome = swarm.finish(LIMIT);
        assert!(outcome.missing == 0 && outcome.quantile(1.0) < Duration::from_secs(3), "{:?}", outcome.quantile(1.0));
        assert!(scores(&swarm, |behaviour| !behaviour.is_honest()).is_empty(), "a flooder is still connected");
        assert!(swarm.sim.nodes()[3..].iter().all(|node| node.banned.iter().all(|&index| index < 3)));
    });
}
