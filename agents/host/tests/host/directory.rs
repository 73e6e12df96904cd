//! Listing agents, and finding them from afar.

use std::sync::Arc;
use std::time::Duration;

use animesh_host::card::AgentKey;
use animesh_host::directory::{AgentDirectory, Entry, ExternalAgent, check_entry, hosted_entry};
use animesh_host::limits::{LISTED_AGENTS, MAX_CAPABILITIES, MAX_LABEL};
use animesh_overlay::{DirectoryRecord, Key, RecordError, Relaying};
use animesh_wire::{Hash, Topic};

use crate::network::*;

pub fn agent(name: &str, seed: u8) -> Arc<AgentKey> {
    Arc::new(AgentKey::from_seeds(name, vec!["translate".into()], &[seed; 32], &[seed; 32], 1).unwrap())
}

fn external(id: &str) -> ExternalAgent {
    ExternalAgent { topic: Topic::MXP, id: id.into(), capabilities: vec!["sum".into()], detail: "proof".into() }
}

fn start(count: usize, links: &[(usize, usize)]) -> (Network, Vec<AgentDirectory>) {
    let network = Network::with(count, links, Relaying::Freely, |_| Some(check_entry));
    let nodes = network.nodes.iter().cloned().map(AgentDirectory).collect();
    (network, nodes)
}

#[tokio::test(start_paused = true)]
async fn an_agent_is_found_by_each_id_and_capability_until_it_is_unlisted() {
    let ((network, nodes), alice) = (start(4, &[(0, 1), (1, 2)]), agent("alice", 1));
    nodes[0].list_hosted(alice.clone()).unwrap();
    network.holds::<Entry>(2, None, 1).await;
    network.link(2, 3);
    network.holds::<Entry>(3, Some(Key::new("capability", b"translate")), 1).await;
    for id in alice.card().ids() {
        let found = nodes[3].find(&id).await;
        assert_eq!((found[0].node, &found[0].entry), (nodes[0].node_id(), &Entry::Hosted(alice.card().clone())));
    }
    nodes[0].unlist_hosted(alice.card().identity());
    network.holds::<Entry>(3, None, 0).await;
    assert!(nodes[3].find(&alice.card().agent_id()).await.is_empty());
    assert_eq!(network.wires.lock().unwrap().penalties, []);
}

#[tokio::test(start_paused = true)]
async fn many_agents_take_many_pages_and_an_external_agent_needs_its_proof() {
    let (network, nodes) = start(3, &[(0, 1), (1, 2)]);
    (0..60).for_each(|n| nodes[0].list_hosted(agent("bot", n)).unwrap());
    (0..300).for_each(|n| nodes[0].list_external(external(&format!("other {n}"))).unwrap());
    nodes[0]
        .list_external(ExternalAgent { topic: Topic::MOLTCOMM, capabilities: Vec::new(), ..external("liar") })
        .unwrap();
    network.holds::<Entry>(2, None, 360).await;
    assert_eq!(nodes[2].discover("sum").await.len(), 300);
}

#[test]
fn a_record_that_is_changed_or_for_another_network_is_refused() {
    let bytes = DirectoryRecord::sign(&node_key(0), GENESIS, 0, 5, &[], &[hosted_entry(agent("alice", 1)).into()])
        .bytes()
        .clone();
    assert!(DirectoryRecord::check(bytes.clone(), GENESIS, Some(check_entry)).is_ok());
    assert_eq!(
        DirectoryRecord::check(bytes.clone(), Hash::ZERO, Some(check_entry)).err(),
        Some(RecordError::Signature)
    );
    for place in (0..bytes.len()).step_by(211) {
        let mut changed = bytes.to_vec();
        changed[place] ^= 1;
        assert!(DirectoryRecord::check(changed.into(), GENESIS, Some(check_entry)).is_err(), "byte {place}");
    }
}

#[test]
fn an_agents_proof_for_another_node_or_time_voids_the_record() {
    for (node, issued, is_valid) in [(0, 5, true), (1, 5, false), (0, 4, false)] {
        let mut entry = hosted_entry(agent("alice", 1));
        let encoded = (entry.sign)(node_key(node).node_id(), issued);
        entry.sign = Box::new(move |_, _| encoded.clone());
        let record = DirectoryRecord::sign(&node_key(0), GENESIS, 0, 5, &[], &[entry.into()]);
        let error = DirectoryRecord::check(record.bytes().clone(), GENESIS, Some(check_entry)).err();
        assert_eq!(error, (!is_valid).then_some(RecordError::Unproven));
    }
}

/// The ML-DSA key, which is the agent, differs for each `number`.
fn numbered(number: usize, capabilities: &[String]) -> Arc<AgentKey> {
    let seed = Hash::of(&number.to_be_bytes()).0;
    Arc::new(AgentKey::from_seeds("bot", capabilities.to_vec(), &seed, &seed, 1).unwrap())
}

#[tokio::test(start_paused = true)]
async fn the_most_agents_with_the_largest_cards_are_all_listed_afar_and_leave_room_for_external_ones() {
    let (network, nodes) = start(3, &[(0, 1), (1, 2)]);
    let capabilities = Vec::from_iter((0..MAX_CAPABILITIES).map(|n| format!("{n:0MAX_LABEL$}")));
    for number in 0..LISTED_AGENTS {
        nodes[0].list_hosted(numbered(number, &capabilities)).unwrap();
    }
    (0..LISTED_AGENTS).for_each(|n| nodes[0].list_external(external(&format!("other {n}"))).unwrap());
    network.holds::<Entry>(2, None, 2 * LISTED_AGENTS).await;
    assert!(!nodes[2].is_partial());
    assert_eq!(network.wires.lock().unwrap().penalties, []);
}

#[tokio::test(start_paused = true)]
async fn a_node_behind_a_full_directory_knows_that_its_own_is_partial() {
    let (_network, nodes) = start(4, &[(0, 2), (1, 2), (2, 3)]);
    let capabilities = Vec::from_iter((0..MAX_CAPABILITIES).map(|n| format!("{n:0MAX_LABEL$}")));
    let large = |n| ExternalAgent { capabilities: capabilities.clone(), ..external(&format!("other {n}")) };
    let listed = (0..).take_while(|n: &usize| nodes[n % 2].list_external(large(*n)).is_ok()).count();
    tokio::time::sleep(Duration::from_secs(60)).await;
    for node in &nodes[2..] {
        assert!(node.discover(&capabilities[0]).await.len() < listed && node.is_partial());
    }
}
