//! Peers that take all that they may, and an honest one that must still be served.

use std::time::Duration;

use animesh_overlay::Action;
use animesh_overlay::limits::*;
use animesh_overlay::protocol::{MXP, WISH};
use animesh_wire::overlay::{MAX_PAGE_REFS, OverlayMessage, Page};
use animesh_wire::{ConnectionId, Hash, Message, Topic};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;

use crate::circuits::ends;
use crate::entries::*;
use crate::harness::*;
use crate::network::*;

#[test]
fn peers_that_fill_the_table_of_paths_leave_each_other_peer_its_reserve() {
    let (attackers, mut paths) = ((MAX_PATHS / MAX_PATHS_PER_PEER) as u64, 0..);
    let mut harness = Harness::new(attackers + 1);
    let mut opened_by = |peer| {
        let opens = |path: &u64| {
            harness.now.instant += OPEN_RATE.time_for(1);
            sent(&harness.receive(peer, open(*path, OWN)), peer)
                .any(|answer| matches!(answer, OverlayMessage::Opened { .. }))
        };
        paths.by_ref().take(2 * MAX_PATHS_PER_PEER).filter(opens).count()
    };
    (0..attackers).for_each(|peer| assert_eq!(opened_by(peer), MAX_PATHS_PER_PEER));
    assert_eq!(opened_by(attackers), RESERVED_PATHS);
    harness.wait(PATH_IDLE);
    assert_eq!(harness.router.stats().paths, 0);
}

#[test]
fn peers_that_announce_pages_without_end_do_not_hide_an_honest_one() {
    let attackers = (MAX_WANTED / MAX_WANTED_PER_PEER) as u64;
    let (mut harness, mut made_up) =
        (Harness::new(attackers + 1), (1000..).map(|n| Page { origin: node(n), number: 0 }));
    for peer in (0..attackers).flat_map(|peer| [peer; 8]) {
        harness.receive(peer, have(made_up.by_ref().take(MAX_PAGE_REFS), EPOCH_MS));
    }
    let page = record(1, EPOCH_MS).page();
    assert!(asks(&harness.receive(attackers, have([page], EPOCH_MS)), attackers, page));
}

#[test]
fn false_announcements_do_not_spend_an_origins_rate_and_true_ones_do() {
    let (mut harness, (liar, honest), other) = (Harness::new(2), (0, 1), record(2, EPOCH_MS));
    let page = record(1, EPOCH_MS).page();
    for _ in 0..200 {
        harness.grant(liar, Topic::AGENTS);
        harness.receive(liar, have([other.page()], EPOCH_MS + 1));
        harness.deliver(liar, &other, None);
    }
    let second = Page { number: 1, ..other.page() };
    assert!(asks(&harness.receive(honest, have([second], EPOCH_MS)), honest, second));

    let fetched = (EPOCH_MS..EPOCH_MS + 200).take_while(|&issued| {
        harness.grant(honest, Topic::AGENTS);
        let is_asked = asks(&harness.receive(honest, have([page], issued)), honest, page);
        harness.deliver(honest, &record(1, issued), None);
        is_asked
    });
    assert_eq!(fetched.count(), usize::from(MAX_PAGES));
    harness.grant(honest, Topic::AGENTS);
    assert!(asks(&harness.wait(ORIGIN_RATE.time_for(1)), honest, page));
}

#[test]
fn a_flood_of_finds_and_answers_does_not_hold_up_the_directory() {
    let (mut harness, honest, answer) = (Harness::new(5), 4, record(2, EPOCH_MS));
    // More FINDs than can wait for the honest peer's credit, and more answers from it than are checked.
    for query in 0..1000 {
        harness.receive(query % honest, OverlayMessage::Find { query, key: Hash::ZERO, hops: 1 });
    }
    (0..3000).for_each(|_| harness.deliver(honest, &answer, Some(0)));
    let page = record(1, EPOCH_MS).page();
    harness.receive(honest, have([page], EPOCH_MS));
    assert!(asks(&harness.grant(honest, Topic::AGENTS), honest, page));

    let mut passed_on = 0;
    for _ in 0..100 {
        passed_on += sent(&harness.grant(honest, Topic::AGENTS), honest).count();
    }
    assert!((1..=MAX_DIRECTORY_QUEUE).contains(&passed_on), "{passed_on}");
}

#[test]
fn one_page_is_not_served_over_and_over() {
    let (mut harness, own) = (Harness::new(1), record(1, EPOCH_MS));
    harness.step(|router, now| router.publish(own.clone(), now));
    let mut served = 0;
    for _ in 0..1000 {
        harness.grant(0, Topic::AGENTS);
        served += sent(&harness.receive(0, OverlayMessage::Want(vec![own.page(); 16])), 0).count();
    }
    assert_eq!(SERVE_RATE.time_for(served as u64), SERVE_RATE.time_for(4096));
}

#[test]
fn paths_that_are_stalled_on_purpose_do_not_stall_the_link_that_they_share() {
    const STALLED: u64 = 32;
    let (mut harness, (upstream, staller, honest)) = (Harness::new(3), (0, 1, 2));
    (0..STALLED).for_each(|path| harness.relay(path, upstream, staller));
    harness.relay(STALLED, upstream, honest);
    // As a relay does, the upstream peer serves its paths round-robin for as long as it has credit.
    let (mut credits, mut paths) = (Topic::WISH.initial_credits(), (0..=STALLED).cycle());
    for second in 0..2 * MAX_STALL.as_secs() {
        let mut actions = Vec::new();
        for path in paths.by_ref().take(credits as usize) {
            actions.extend(harness.receive(upstream, full_cell(path)));
            assert!(harness.router.stats().queued_bytes <= MAX_BACKLOG);
        }
        assert!(sent(&actions, honest).count() > 0, "nothing got through in second {second}");
        actions.extend(harness.wait(Duration::from_secs(1)));
        let granted = actions.iter().map(|action| match action {
            Action::Send(to, Message::Credits { credits, .. }) if to.0 == upstream => *credits,
            _ => 0,
        });
        credits = granted.sum();
    }
}

#[tokio::test(start_paused = true)]
async fn paths_that_never_start_a_handshake_keep_nobody_out() {
    let network = Network::new(2, &[(0, 1)]);
    let (target, silent) = (&network.nodes[1], ConnectionId(9));
    target.connected(silent, node(9));
    (0..3 * MAX_PENDING_HANDSHAKES as u64).for_each(|path| target.message(silent, open(path, target.node_id())));
    let (start, _circuit) = (tokio::time::Instant::now(), ends(&network).await);
    assert!(start.elapsed() < PROBE_TIMEOUT);
    sleep(PATH_IDLE / 2).await;
    assert_eq!(target.stats().paths, 1);
}

#[tokio::test(start_paused = true)]
async fn circuits_of_many_nodes_behind_one_peer_keep_no_other_peer_out() {
    const SYBILS: usize = MAX_INCOMING_CIRCUITS / MAX_CIRCUITS_PER_NODE;
    let (relay, honest, far) = (SYBILS, SYBILS + 1, SYBILS + 2);
    let links = Vec::from_iter((0..SYBILS).map(|node| (node, relay)).chain([(relay, far), (honest, far)]));
    let network = Network::new(far + 1, &links);
    let (mut incoming, mut held) = (network.nodes[far].listen(MXP).unwrap(), Vec::new());
    network.nodes[far].publish("far");
    let open = async |from: usize| network.nodes[from].connect(network.nodes[far].node_id(), MXP).await;
    for from in 0..SYBILS {
        network.lists(from, None, 1).await;
        for _ in 0..MAX_CIRCUITS_PER_NODE {
            held.push((open(from).await.unwrap(), incoming.accept().await.unwrap()));
        }
        assert!(open(from).await.is_err());
    }
    assert!(open(relay).await.is_err());
    open(honest).await.unwrap();
    let (near, far) = held.last_mut().unwrap();
    assert!(within(far.read_u8()).await.is_err() && within(near.read_u8()).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_dropped_circuit_waits_for_a_slow_reader_and_not_for_one_that_never_reads() {
    let network = Network::new(2, &[(0, 1)]);
    let (mut near, mut far) = ends(&network).await;
    far.write_all(&vec![0; WINDOW / 2]).await.unwrap();
    drop(far);
    for _ in 0..4 {
        sleep(LINGER / 2).await;
        near.read_exact(&mut vec![0; 64 << 10]).await.unwrap();
        assert_eq!(network.nodes[1].stats().paths, 1);
    }
    sleep(LINGER + LINGER / 2).await;
    assert_eq!(network.nodes[1].stats().paths, 0);
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_circuits_fills_the_node_s_share_and_the_rest_are_told_that_it_is_busy() {
    let network = Network::new(2, &[(0, 1)]);
    let (_incoming, far) = (network.nodes[1].listen(WISH).unwrap(), network.nodes[1].node_id());
    let open = |near: animesh_overlay::Overlay| async move { near.connect(far, WISH).await };
    let burst =
        tokio::task::JoinSet::from_iter((0..2 * MAX_PENDING_HANDSHAKES).map(|_| open(network.nodes[0].clone())));
    let (circuits, refusals): (Vec<_>, Vec<_>) = burst.join_all().await.into_iter().partition(Result::is_ok);
    assert_eq!(circuits.len(), MAX_CIRCUITS_PER_NODE);
    assert!(refusals.into_iter().all(|refusal| refusal.unwrap_err().kind() == std::io::ErrorKind::ResourceBusy));
}
