//! `run --no-chain`, alone and beside full nodes.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::harness::{LOCAL, User, text, until};
use crate::readiness::{becomes_ready, becomes_unready};

#[test]
fn it_keeps_its_id_and_leaves_a_stored_chain_untouched() {
    let user = User::new();
    let first = user.regtest("--no-chain");
    let id = first.id().to_owned();
    first.stop();
    assert!(!user.path("data/chain.redb").exists() && !user.path("data/blobs").exists());

    let full = user.regtest("");
    user.write("blob", "a blob");
    user.ok("blob put blob");
    user.ok("mine 3");
    full.stop();
    let chain = || {
        let files = user.files().into_iter();
        BTreeMap::from_iter(
            files.filter(|(path, _)| ["chain", "blobs"].iter().any(|it| path.to_str().unwrap().contains(it))),
        )
    };
    let before = chain();
    assert!(before.len() >= 3, "{before:?}");

    user.write("node.toml", "no-chain = true");
    let run = format!("run --json {LOCAL}");
    for command in [user.command(&run).env("ANIMESH_NO_CHAIN", "1"), user.command(&run).arg("--config=node.toml")] {
        let node = user.node(command);
        let status = user.json("status");
        assert_eq!((node.id(), &status["hasChain"], &status["hash"]), (&*id, &json!(false), &status["genesis"]));
        node.stop();
    }
    assert_eq!(chain(), before);
    let _full = user.regtest("");
    assert_eq!(user.height(), 3);
}

#[test]
fn what_needs_a_chain_says_that_there_is_none() {
    let user = User::new();
    for flag in ["--mine", "--coinbase dev0", "--hash-rate 9", "--prune 9", "--pool-size 1MiB", "--blob-budget 0"] {
        user.is_refused(&format!("run --no-chain {LOCAL} {flag}"), 2, &[flag.split(' ').next().unwrap(), "--no-chain"]);
    }
    let node = user.regtest("--no-chain --mine=false");
    let hash = format!("0x{}", "1".repeat(64));
    user.write("file", "some bytes");
    for command in [
        "mine",
        "block 0",
        "wallet balance",
        "wallet balance dev0",
        "tx send --from dev0 --to dev1 --value 1",
        "tx send --from dev0 --to dev1 --value 1 --nonce 0",
        &format!("tx get {hash}"),
        "blob put file",
        &format!("blob get {hash} -o out"),
        "blob list",
        "load --count 1",
    ] {
        user.finish(&mut user.command(command)).refused(1, &["has no chain", "--no-chain"]);
    }
    assert!(user.ok("wallet list").contains("dev0"));

    let (rpc, address) = (node.rpc(), animesh::dev_key(0).address());
    let document = rpc.call("rpc.discover", json!([])).unwrap();
    let groups = ["chain.", "state.", "sync.", "tx.", "mempool.", "miner.", "blob."];
    let of_chain = |method: &&Value| groups.iter().any(|group| text(&method["name"]).starts_with(group));
    for method in document["methods"].as_array().unwrap().iter().filter(of_chain) {
        let params = method["params"].as_array().unwrap().iter().filter(|param| param["required"] == true);
        let params = params.map(|param| match text(&param["name"]) {
            "height" | "nonce" => json!(0),
            "address" => json!(address),
            _ => json!(hash),
        });
        let answer = rpc.answer(text(&method["name"]), params.collect()).unwrap();
        assert_eq!(answer["error"]["message"], "this node has no chain", "{}", method["name"]);
    }

    let (status, metrics) = (user.ok("status"), rpc.metrics());
    assert!(status.contains("has no chain") && !status.contains("Height"), "{status}");
    assert!(user.ok("doctor").contains("has no chain"));
    assert!(metrics.contains("animesh_has_chain 0") && metrics.contains("animesh_ready 1"), "{metrics}");
    assert!(!metrics.contains("animesh_chain_height"));
    assert_eq!(rpc.call("dashboard.getView", json!([])).unwrap()["pool"], Value::Null);
}

#[test]
fn full_nodes_meet_through_it_and_new_nodes_find_it() {
    let [hub, miner, late, other] = [(); 4].map(|()| User::new());
    let hub_node = hub.regtest("--no-chain");
    let miner_node = miner.regtest(&format!("--peer {}", hub_node.address()));
    becomes_unready(&miner, &miner_node, "no peers that keep a chain");
    miner.ok("mine 3");

    let late_node = late.regtest(&format!("--seeds {} --max-outbound 1", hub_node.address()));
    until("it has synced", || (late.height() == 3).then_some(()));
    becomes_ready(&late, &late_node);
    becomes_ready(&miner, &miner_node);

    let other_node = other.regtest(&format!("--no-chain --seeds {}", miner_node.address()));
    until("it has found the hub", || other.ok("--json peers").contains(hub_node.id()).then_some(()));
    becomes_ready(&other, &other_node);
    let seeds = miner.ok("seeds export --list");
    assert!(seeds.contains(&late_node.id()[2..]) && !seeds.contains(&hub_node.id()[2..]), "{seeds}");

    other.ok("agent new alice");
    let bob = miner.json("agent new bob");
    other.ok(&format!("molt send --from alice --to {} hello", text(&bob["moltcomm_id"])));
    miner.ok("tx send --from dev0 --to dev1 --value 1");
    miner.ok("mine");
    until("the block has spread", || (late.height() == 4).then_some(()));
    for user in [&hub, &miner, &late, &other] {
        assert!(user.lines("peers").iter().all(|peer| peer["score"].as_f64().unwrap() >= 0.0));
    }
}

#[test]
fn it_is_ready_while_it_has_the_peer_that_it_was_given() {
    let (hub, user) = (User::new(), User::new());
    let hub_node = hub.regtest("");
    let node = user.regtest(&format!("--no-chain --peer {}", hub_node.address()));
    becomes_ready(&user, &node);
    until("the full node has told it apart", || (hub.json("status")["peersWithoutChain"] == 1).then_some(()));
    assert!(hub.ok("status").contains("no peer to compare with"));
    hub_node.stop();
    becomes_unready(&user, &node, "no peers");
}
