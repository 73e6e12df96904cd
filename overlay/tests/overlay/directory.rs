//! Records, and nodes that cannot check their entries.

use std::sync::Arc;
use std::time::Duration;

use animesh_overlay::protocol::WISH;
use animesh_overlay::{Action, DirectoryRecord, Key, RecordError};
use animesh_wire::overlay::OverlayMessage;
use animesh_wire::{ConnectionId, Hash};
use tokio::time::sleep;

use crate::entries::*;
use crate::harness::*;
use crate::network::*;

fn signed(text: &str) -> DirectoryRecord {
    DirectoryRecord::sign(&node_key(0), GENESIS, 0, EPOCH_MS, &[], &[Arc::new(entry(text))])
}

#[test]
fn a_record_that_is_changed_or_for_another_network_is_refused() {
    let bytes = signed("alice").bytes().clone();
    assert!(DirectoryRecord::check(bytes.clone(), GENESIS, Some(check)).is_ok());
    assert_eq!(DirectoryRecord::check(bytes.clone(), Hash::ZERO, None).err(), Some(RecordError::Signature));
    for index in (0..bytes.len()).step_by(53) {
        let mut changed = bytes.to_vec();
        changed[index] ^= 1;
        assert!(DirectoryRecord::check(changed.into(), GENESIS, None).is_err(), "byte {index}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_cannot_check_entries_relays_none_and_still_routes_to_their_origin() {
    // Node 3 checks, and shows what relaying the record would have cost.
    let network = Network::with_plain(4, &[(0, 1), (1, 2), (0, 3)], &[1]);
    network.nodes[0].publish("forged");
    sleep(Duration::from_secs(10)).await;
    assert_eq!([1, 2].map(|node| network.nodes[node].stats().records), [1, 0]);
    assert!(network.nodes[2].find_any::<String>(key("forged")).await.is_empty());
    let penalties = network.wires.lock().unwrap().penalties.clone();
    assert!(!penalties.is_empty() && penalties.iter().all(|(by, of, _)| (*by, *of) == (3, ConnectionId(0))));

    let network = Network::with_plain(3, &[(0, 1), (1, 2)], &[0]);
    let _listener = network.nodes[2].listen(WISH).unwrap();
    network.nodes[2].publish("alice");
    sleep(Duration::from_secs(1)).await;
    network.nodes[0].connect(network.nodes[2].node_id(), WISH).await.unwrap();
}

#[test]
fn a_node_that_cannot_check_entries_neither_serves_them_nor_passes_on_their_finds() {
    let (mut harness, empty) = (Harness::new(2), record(1, EPOCH_MS));
    harness.router.disable_entry_lookups();
    let unchecked = DirectoryRecord::check(signed("alice").bytes().clone(), GENESIS, None).unwrap();
    for record in [&empty, &unchecked] {
        harness.receive(0, have([record.page()], EPOCH_MS));
        harness.deliver(0, record, None);
    }
    assert_eq!(harness.router.stats().records, 2);
    let count = |actions: Vec<Action>, peer| sent(&actions, peer).count();
    for (query, record, expected) in [(1, &empty, 1), (2, &unchecked, 0)] {
        assert_eq!(count(harness.receive(1, OverlayMessage::Want(vec![record.page()])), 1), expected);
        let key = Hash::of_parts(&[b"node ", &record.page().origin.0]);
        assert_eq!(count(harness.receive(1, OverlayMessage::Find { query, key, hops: 1 }), 0), expected);
    }
    // The node's answer has entries, although its empty record made the FIND worth passing on.
    let answer = DirectoryRecord::sign(&node_key(1), GENESIS, 1, EPOCH_MS, &[], &[Arc::new(entry("bob"))]);
    let answer = DirectoryRecord::check(answer.bytes().clone(), GENESIS, None).unwrap();
    let actions =
        harness.receive(0, OverlayMessage::Record { record: answer.bytes().clone(), hops: 0, query: Some(1) });
    let [Action::Check(job, _)] = actions[..] else { panic!("{actions:?}") };
    assert_eq!(count(harness.step(|router, now| router.handle_checked(job, Ok(answer), now)), 1), 0);
    assert!(harness.router.find(Key::node(node(9)), harness.now));
}
