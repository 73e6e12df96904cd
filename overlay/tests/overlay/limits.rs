//! What a peer meets past each rate and bound.

use std::time::Duration;

use animesh_overlay::limits::*;
use animesh_overlay::{Action, Key};
use animesh_wire::overlay::{MAX_CELL, Open, OverlayMessage};
use animesh_wire::{ByeCode, ConnectionId, Hash, Topic};

use crate::harness::*;

#[test]
fn opens_past_the_rate_or_the_reach_are_refused() {
    let mut harness = Harness::new(3);
    let mut is_refused =
        |peer, open| sent(&harness.receive(peer, open), peer).any(|it| matches!(it, OverlayMessage::Refused { .. }));
    assert_eq!((0..2000).filter(|&path| !is_refused(0, open(path, OWN))).count(), 1000);
    for (path, hops) in [(5000, MAX_HOPS - 1), (5001, MAX_HOPS)] {
        let OverlayMessage::Open(open) = open(path, node(2)) else { unreachable!() };
        assert_eq!(is_refused(1, OverlayMessage::Open(Open { hops, ..open })), hops == MAX_HOPS);
    }
}

#[test]
fn a_search_that_nobody_answers_is_refused_and_forgotten() {
    let mut harness = Harness::new(2);
    harness.receive(0, open(1, node(1)));
    assert!(sent(&harness.wait(SEARCH_TIMEOUT), 0).any(|answer| matches!(answer, OverlayMessage::Refused { .. })));
    assert_eq!((harness.router.stats().paths, harness.router.poll_timeout()), (0, None));
}

#[test]
fn finds_past_the_rate_or_the_reach_go_no_further() {
    let mut harness = Harness::new(2);
    let mut is_passed_on = |query, hops| {
        harness.grant(1, Topic::AGENTS);
        sent(&harness.receive(0, OverlayMessage::Find { query, key: Hash::ZERO, hops }), 1).count() > 0
    };
    assert!(!is_passed_on(0, MAX_HOPS) && is_passed_on(1, MAX_HOPS - 1) && !is_passed_on(1, 1));
    assert_eq!((2..1000).filter(|&query| is_passed_on(query, 1)).count(), 98);
    assert_eq!((0..100).filter(|_| harness.router.find(Key::node(node(9)), harness.now)).count(), 20);
}

#[test]
fn records_that_are_not_asked_for_or_are_misdated_cost_no_check() {
    let (mut harness, record) = (Harness::new(1), record(1, EPOCH_MS));
    for query in [None, Some(7)] {
        let actions = harness.receive(0, OverlayMessage::Record { record: record.bytes().clone(), hops: 1, query });
        assert!(!actions.iter().any(|action| matches!(action, Action::Check(..))));
    }
    let (life, slack) = (RECORD_TTL.as_millis() as u64, CLOCK_SLACK.as_millis() as u64);
    for (issued, holds) in [(EPOCH_MS - life, false), (EPOCH_MS + slack + 1, false), (EPOCH_MS + slack, true)] {
        assert_eq!(asks(&harness.receive(0, have([record.page()], issued)), 0, record.page()), holds);
    }
}

#[test]
fn a_path_ends_when_too_much_waits_or_nothing_moves() {
    let most = Topic::WISH.initial_credits() as usize + MAX_PATH_QUEUE / (MAX_CELL + CELL_OVERHEAD);
    for (cells, wait, paths) in [(most, Duration::ZERO, 1), (most + 1, Duration::ZERO, 0), (most, MAX_STALL, 0)] {
        let mut harness = Harness::new(2);
        harness.relay(1, 0, 1);
        (0..cells).for_each(|_| _ = harness.receive(0, full_cell(1)));
        harness.wait(wait);
        let stats = harness.router.stats();
        assert_eq!((stats.paths, stats.queued_bytes > 0), (paths, paths > 0));
    }
}

#[test]
fn a_full_relay_ends_paths_that_are_stuck_and_not_one_that_flows() {
    const SOURCES: u64 = 16;
    let (mut harness, (staller, honest)) = (Harness::new(SOURCES + 2), (SOURCES, SOURCES + 1));
    (0..8 * SOURCES).for_each(|path| harness.relay(path, path % SOURCES, staller));
    harness.relay(1000, 0, honest);
    let mut highest = 0;
    for _ in 0..5 {
        for path in (0..8 * SOURCES).flat_map(|path| [path; 6]) {
            harness.receive(path % SOURCES, full_cell(path));
            highest = highest.max(harness.router.stats().queued_bytes);
            if highest + 2 * MAX_CELL > MAX_RELAY_QUEUE && path % 32 == 31 {
                assert_eq!(sent(&harness.receive(honest, full_cell(1000)), 0).count(), 1);
                harness.grant(0, Topic::WISH);
            }
        }
        harness.wait(Duration::from_secs(1));
    }
    assert!((MAX_RELAY_QUEUE - 2 * MAX_CELL..=MAX_RELAY_QUEUE).contains(&highest), "{highest}");
}

#[test]
fn cells_without_credit_are_penalised_and_then_end_the_connection() {
    let mut harness = Harness::new(2);
    (0..8).for_each(|path| harness.relay(path, 0, 1));
    let mut penalties = 0;
    for path in (0..8).cycle().take(1000) {
        harness.router.handle_message(ConnectionId(0), full_cell(path), harness.now);
        while let Some(action) = harness.router.poll_action() {
            match action {
                Action::Penalize(..) => penalties += 1,
                Action::Close(_, bye) => {
                    return assert_eq!((bye.code, penalties), (ByeCode::RATE_LIMIT, MAX_OVERSPENT));
                }
                _ => {}
            }
        }
    }
    panic!("the connection was never ended");
}
