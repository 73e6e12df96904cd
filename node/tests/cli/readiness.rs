//! `/readyz`, `doctor` and `tx send` agree on whether the node follows its network.

use serde_json::json;

use crate::harness::{LOCAL, Node, User, text, until};

/// The status and the body of `/readyz`.
fn readyz(node: &Node) -> (u16, String) {
    let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().into();
    let mut answer = agent.get(text(&node.info["rpc"]).replace("/rpc", "/readyz")).call().unwrap();
    (answer.status().as_u16(), answer.body_mut().read_to_string().unwrap())
}

#[track_caller]
pub fn becomes_ready(user: &User, node: &Node) {
    until("it is ready", || (readyz(node).0 == 200).then_some(()));
    user.ok("doctor");
}

#[track_caller]
pub fn becomes_unready(user: &User, node: &Node, why: &str) {
    until(&format!("/readyz says {why:?}"), || Some(readyz(node)).filter(|said| said.0 == 503 && said.1.contains(why)));
    let doctor = user.finish(&mut user.command("doctor"));
    assert!(doctor.status.code() == Some(1) && doctor.stdout.contains(why), "{doctor:#?}");
}

#[test]
fn a_node_that_is_locked_out_is_not_ready_and_signs_nothing() {
    let (hub, user, sibling) = (User::new(), User::new(), User::new());
    let hub_node = hub.regtest(&format!("--allow {}", "7".repeat(64)));
    becomes_ready(&hub, &hub_node);
    let node = user.regtest(&format!("--peer {}", hub_node.address()));
    becomes_unready(&user, &node, "no peers");
    let _sibling = sibling.regtest(&format!("--peer {}", node.address()));
    becomes_unready(&user, &node, "none of the nodes to join");
    sibling.ok("mine");
    until("it has the sibling's block", || (user.json("status")["height"] == 1).then_some(()));
    becomes_unready(&user, &node, "allow list");

    user.write("blob", "a blob");
    let sends = ["tx send --from dev0 --to dev1 --value 1", "blob put blob", "load --count 1"];
    for send in sends.map(|send| user.spawn(&mut user.command(send))) {
        send.finish().refused(1, &["nothing was sent", "--nonce"]);
    }
    user.ok("tx send --from dev0 --to dev1 --value 1 --nonce 0");
    user.ok("blob put blob --nonce 1");
    user.ok(&format!("peers remove {}", hub_node.id()));
    becomes_ready(&user, &node);
}

#[test]
fn a_payment_waits_for_the_sync_and_a_lost_peer_is_only_warned_of() {
    let (hub, user) = (User::new(), User::new());
    let hub_node = hub.regtest("");
    hub.ok("mine 1500");
    hub.ok("tx send --from dev0 --to dev1 --value 1");
    hub.ok("mine");
    let node = user.regtest(&format!("--peer {}", hub_node.address()));
    assert_eq!(user.json("tx send --from dev0 --to dev1 --value 1")["nonce"], 1);
    becomes_ready(&user, &node);

    hub_node.stop();
    becomes_unready(&user, &node, "no peers");
    let sent = user.finish(&mut user.command("tx send --from dev0 --to dev1 --value 1"));
    assert!(sent.status.success() && sent.stderr.contains("cut off from its network"), "{sent:?}");
}

#[test]
fn a_node_that_cannot_take_its_peers_chain_says_why() {
    let (hub, forked, late) = (User::new(), User::new(), User::new());
    let hub_node = hub.regtest("--prune 16");
    hub.ok("tx send --from dev0 --to dev1 --value 1");
    hub.ok("mine 100");

    let node = forked.regtest("--max-reorg-depth 2");
    forked.ok("mine 5");
    node.rpc().call("p2p.addPeer", json!([hub_node.address()]));
    becomes_unready(&forked, &node, "the depth limit");
    assert!(forked.ok("status").contains("--max-reorg-depth"));
    let node = late.regtest(&format!("--peer {}", hub_node.address()));
    becomes_unready(&late, &node, "does not prune");
    becomes_ready(&hub, &hub_node);
}

#[test]
fn seeds_that_name_only_the_node_itself_leave_it_ready_and_empty_ones_do_not() {
    let user = User::new();
    let first = user.regtest("");
    user.write("own.txt", first.address());
    user.write("none.txt", "# nobody yet");
    first.stop();
    let node = user.regtest("--seeds own.txt");
    becomes_ready(&user, &node);
    node.stop();
    let node = user.regtest("--seeds none.txt");
    becomes_unready(&user, &node, "none.txt");
    node.stop();
    let doctor = user.finish(&mut user.command(&format!("doctor --seeds none.txt {LOCAL}")));
    assert_eq!(doctor.status.code(), Some(1), "{doctor:#?}");
}

#[test]
fn a_guest_that_brings_no_block_does_not_make_a_restarted_node_ready() {
    let (user, guest) = (User::new(), User::new());
    let node = user.regtest("");
    user.ok("mine 3");
    node.stop();
    user.write("none.txt", "# nobody yet");
    let node = user.regtest("--seeds none.txt");
    let _guest_node = guest.regtest(&format!("--peer {}", node.address()));
    until("the guest has the chain", || (guest.json("status")["height"] == 3).then_some(()));
    becomes_unready(&user, &node, "none of the nodes to join");
    guest.ok("mine");
    becomes_ready(&user, &node);
}

#[test]
fn a_peer_that_is_stuck_too_does_not_hide_the_named_peer_s_chain() {
    let (hub, user, sibling) = (User::new(), User::new(), User::new());
    let (hub_node, sibling_node) = (hub.regtest(""), sibling.regtest("--max-reorg-depth 2"));
    hub.ok("tx send --from dev0 --to dev1 --value 1");
    hub.ok("mine 20");
    sibling.ok("mine 5");
    user.write("seeds.txt", sibling_node.address());
    let node = user.regtest("--max-reorg-depth 2 --seeds seeds.txt");
    becomes_ready(&user, &node);
    node.rpc().call("p2p.addPeer", json!([hub_node.address()]));
    becomes_unready(&user, &node, "the depth limit");
}

#[test]
fn a_node_that_misses_the_peers_of_its_last_run_warns_before_it_pays() {
    let (hub, user) = (User::new(), User::new());
    let hub_node = hub.regtest("");
    user.write("seeds.txt", hub_node.address());
    let node = user.regtest("--seeds seeds.txt");
    becomes_ready(&user, &node);
    let own = node.address().to_owned();
    node.stop();
    hub_node.stop();
    // On regtest, only a node with seeds dials from its address book. These name itself.
    user.write("seeds.txt", own);
    let node = user.regtest("--seeds seeds.txt");
    becomes_ready(&user, &node);
    let sent = user.finish(&mut user.command("tx send --from dev0 --to dev1 --value 1"));
    assert!(sent.status.success() && sent.stderr.contains("former peers"), "{sent:?}");
}
