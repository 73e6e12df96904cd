//! `animesh devnet`.

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Process, User, text, until};

const DEVNET: &str = "devnet --rpc-listen 127.0.0.1:0";

/// The first command that is printed with `words` in it.
fn printed_command(devnet: &Process, words: &str) -> String {
    std::iter::repeat_with(|| devnet.line()).find(|line| line.starts_with("  ") && line.contains(words)).unwrap()
}

#[test]
fn four_nodes_agree_and_go_on_with_the_same_chain() {
    let user = User::new();
    let first = user.lines(&format!("{DEVNET} --blocks 3"));
    let third = user.json("db verify");
    assert_eq!(first.last(), Some(&json!({"height": 3, "hash": third["hash"], "nodes": 4})));
    let of_the_last = user.json("db verify --node 3");
    for field in ["height", "hash", "blocks", "txs", "shares"] {
        assert_eq!(of_the_last[field], third[field], "{field}");
    }
    assert_eq!(first[0]["accounts"].as_array().unwrap().len(), 10);

    let again = user.lines(&format!("{DEVNET} --blocks 3"));
    assert_eq!(again.last(), first.last());
    assert_eq!(again[0]["nodeId"], first[0]["nodeId"]);

    assert!(user.ok(&format!("{DEVNET} --blocks 4 --nodes 2")).lines().last().unwrap().starts_with("Block 4 "));
    assert_eq!(user.lines(&format!("{DEVNET} --blocks 3")).last(), first.last());
}

#[test]
fn the_commands_that_it_prints_work_as_they_are() {
    let user = User::new();
    let devnet = user.spawn(&mut user.command(&format!("{DEVNET} --nodes 2")));
    let (pay, join) = (printed_command(&devnet, " tx send "), printed_command(&devnet, " run "));
    let joined = user.node(&mut user.shell(&format!("exec {join} --json --rpc-listen 127.0.0.1:0")));

    assert!(user.finish(&mut user.shell(&pay)).ok().contains("mined in block"));
    for node in ["--node 1", "--data-dir data/joined"] {
        until("the payment shows", || (user.balance(&format!("dev1 {node}")) == "1000001.5 ANM").then_some(()));
    }
    until("its own traffic is mined", || (user.balance("dev9") != "1000000 ANM").then_some(()));
    let second = user.json("status --node 1");
    assert_ne!(second["nodeId"], user.json("status")["nodeId"]);
    let knows_the_second = || user.ok("peers --json --data-dir data/joined").contains(text(&second["nodeId"]));
    until("the new node finds the one that it was not told of", || knows_the_second().then_some(()));
    user.finish(&mut user.command("status --node 2")).refused(1, &["no node 2"]);

    joined.stop();
    devnet.signal(Signal::INT);
    devnet.finish().ok();
}

#[test]
fn more_blocks_than_it_would_get_over_are_refused_at_once() {
    let user = User::new();
    let _node = user.node(&mut user.command(&format!("run --json --network devnet {}", crate::harness::LOCAL)));
    user.finish(&mut user.command("mine 200")).refused(1, &["200 blocks", "regtest"]);
    assert_eq!(user.json("mine 20")["height"], 20);
}
