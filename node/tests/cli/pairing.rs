//! `pair` and `mailbox`.

use serde_json::Value;

use crate::harness::{Process, User, text};

fn with_agent(name: &str) -> User {
    let user = User::new();
    user.ok(&format!("agent new {name}"));
    user
}

/// Starts `animesh mailbox`, and gives its address.
fn server(user: &User, flags: &str) -> (Process, String) {
    let node = user.node(&mut user.command(&format!("mailbox --json {flags}")));
    (node.process, text(&node.info["services"]["mailbox"]).to_owned())
}

fn contacts(user: &User, flags: &str) -> Vec<Value> {
    user.lines(&format!("agent contacts {flags}")).iter().map(|row| row["name"].clone()).collect()
}

#[test]
fn a_wrong_code_stores_nothing_and_a_sloppy_one_pairs_across_a_crash() {
    let (host, alice, bob) = (User::new(), with_agent("alice"), with_agent("bob"));
    let (first, address) = server(&host, "--mailbox-listen 127.0.0.1:0 --transit-listen 127.0.0.1:0");
    host.finish(&mut host.command("mailbox --mailbox-listen 127.0.0.1:0")).refused(1, &["mailbox.redb", "in use"]);
    let offer = || alice.spawn(&mut alice.command(&format!("pair alice --mailbox ws://{address}/v1")));

    let waiting = offer();
    bob.is_refused(&format!("pair bob {}x --mailbox {address}", waiting.line()), 1, &["code was wrong"]);
    let failed = waiting.finish();
    assert!(failed.status.code() == Some(1) && failed.stderr.contains("code was wrong"), "{failed:?}");
    assert!(contacts(&alice, "").is_empty());

    let waiting = offer();
    let typed = waiting.line().to_uppercase().replace('-', " ") + "\n";
    drop(first);
    let (second, _) = server(&host, &format!("--mailbox-listen {address}"));
    bob.write("net.toml", format!("name = \"ours\"\nchain_id = 7\nmailbox = \"ws://{address}/v1\"\n"));
    bob.finish(bob.command("pair bob --network net.toml --timeout 90s").arg(typed)).ok();
    waiting.finish().ok();
    assert_eq!([contacts(&alice, ""), contacts(&bob, "")], [["bob"], ["alice"]]);
    assert_eq!(host.mode("data/mailbox.redb"), 0o600);

    bob.is_refused(&format!("pair bob 999-no-one --timeout 50ms --mailbox {address}"), 1, &["nobody came"]);
    second.stop();
}

#[test]
fn bad_calls_are_refused_before_any_connection() {
    let user = with_agent("alice");
    user.is_refused("pair alice", 1, &["--mailbox"]);
    user.is_refused("pair nobody", 1, &["nobody"]);
    user.is_refused("pair alice purple", 2, &["7-purple-sausages"]);
    user.is_refused("pair alice --mailbox ftp://localhost", 2, &["--mailbox", "ws://"]);
    user.write("data/mailbox.redb", "not a database");
    user.is_refused("mailbox --mailbox-listen 127.0.0.1:0", 1, &["mailbox.redb", "damaged"]);
}

#[test]
fn on_a_devnet_pairing_needs_no_flag() {
    let user = User::new();
    let devnet = user.node(&mut user.command("devnet --json --nodes 2 --traffic 0 --rpc-listen 127.0.0.1:0"));
    user.ok("agent new alice");
    user.ok("agent new bob --node 1");
    let waiting = user.spawn(&mut user.command("pair alice --json"));
    let offer: Value = serde_json::from_str(&waiting.line()).unwrap();
    assert_eq!(user.json(&format!("pair bob {} --node 1", text(&offer["code"])))["name"], "alice");
    waiting.finish().ok();
    assert_eq!([contacts(&user, ""), contacts(&user, "--node 1")], [["bob"], ["alice"]]);
    devnet.stop();
}
