//! Listing agents, and finding them from afar.

use std::sync::Arc;
use std::time::Duration;

use animesh_overlay::limits::{LISTED_AGENTS, MAX_CAPABILITIES, MAX_LABEL};
use animesh_overlay::{AgentKey, DirectoryRecord, Entry, Guest, GuestCheck, Key, Protocol, RecordError};
use animesh_wire::Hash;

use crate::network::*;

fn guest(id: &str, detail: &'static str) -> Guest {
    Guest { protocol: Protocol::Mxp, id: id.into(), capabilities: vec!["sum".into()], detail: detail.into() }
}

#[tokio::test(start_paused = true)]
async fn an_agent_is_found_by_each_id_and_capability_until_it_is_unlisted() {
    let (network, alice) = (Network::new(4, &[(0, 1), (1, 2)]), agent("alice", 1));
    network.nodes[0].list(alice.clone()).unwrap();
    network.lists(2, None, 1).await;
    network.link(2, 3);
    network.lists(3, Some(Key::capability("translate")), 1).await;
    for id in alice.card().ids() {
        let found = network.nodes[3].find(&id).await;
        assert_eq!(
            (found[0].node, &found[0].entry),
            (network.nodes[0].node_id(), &Entry::Hosted(alice.card().clone()))
        );
    }
    network.nodes[0].unlist(alice.card().identity());
    network.lists(3, None, 0).await;
    assert!(network.nodes[3].find(&alice.card().agent_id()).await.is_empty());
    assert_eq!(network.wires.lock().unwrap().penalties, []);
}

#[tokio::test(start_paused = true)]
async fn many_agents_take_many_pages_and_a_guest_needs_its_proof() {
    let network = Network::new(3, &[(0, 1), (1, 2)]);
    (0..60).for_each(|n| network.nodes[0].list(agent("bot", n)).unwrap());
    (0..300).for_each(|n| network.nodes[0].list_guest(guest(&format!("guest {n}"), "proof")).unwrap());
    network.nodes[0].list_guest(guest("liar", "none")).unwrap();
    network.lists(2, None, 360).await;
    assert_eq!(network.nodes[2].discover("sum").await.len(), 300);
}

#[test]
fn a_note_that_is_changed_or_for_another_network_is_refused() {
    let check: GuestCheck = Arc::new(|_, _, _| true);
    let bytes = DirectoryRecord::of_agents(&node_key(0), GENESIS, 0, 5, &[agent("alice", 1)]).bytes().clone();
    assert!(DirectoryRecord::check(bytes.clone(), GENESIS, &check).is_ok());
    assert_eq!(DirectoryRecord::check(bytes.clone(), Hash::ZERO, &check).err(), Some(RecordError::Signature));
    for place in (0..bytes.len()).step_by(211) {
        let mut changed = bytes.to_vec();
        changed[place] ^= 1;
        assert!(DirectoryRecord::check(changed.into(), GENESIS, &check).is_err(), "byte {place}");
    }
}

/// The ML-DSA key, which is the agent, differs for each `number`.
fn numbered(number: usize, capabilities: &[String]) -> Arc<AgentKey> {
    let seed = Hash::of(&number.to_be_bytes()).0;
    Arc::new(AgentKey::from_seeds("bot", capabilities.to_vec(), &seed, &seed, 1).unwrap())
}

#[tokio::test(start_paused = true)]
async fn the_most_agents_with_the_largest_cards_are_all_listed_afar_and_leave_room_for_guests() {
    let network = Network::new(3, &[(0, 1), (1, 2)]);
    let capabilities = Vec::from_iter((0..MAX_CAPABILITIES).map(|n| format!("{n:0MAX_LABEL$}")));
    for number in 0..LISTED_AGENTS {
        network.nodes[0].list(numbered(number, &capabilities)).unwrap();
    }
    (0..LISTED_AGENTS).for_each(|n| network.nodes[0].list_guest(guest(&format!("guest {n}"), "proof")).unwrap());
    network.lists(2, None, 2 * LISTED_AGENTS).await;
    assert!(!network.nodes[2].is_partial());
    assert_eq!(network.wires.lock().unwrap().penalties, []);
}

#[tokio::test(start_paused = true)]
async fn a_node_behind_a_full_directory_knows_that_its_own_is_partial() {
    let network = Network::new(4, &[(0, 2), (1, 2), (2, 3)]);
    let capabilities = Vec::from_iter((0..MAX_CAPABILITIES).map(|n| format!("{n:0MAX_LABEL$}")));
    let large = |n| Guest { capabilities: capabilities.clone(), ..guest(&format!("guest {n}"), "proof") };
    let listed = (0..).take_while(|n: &usize| network.nodes[n % 2].list_guest(large(*n)).is_ok()).count();
    tokio::time::sleep(Duration::from_secs(60)).await;
    for node in &network.nodes[2..] {
        assert!(node.discover(&capabilities[0]).await.len() < listed && node.is_partial());
    }
}
