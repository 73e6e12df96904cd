//! `wish serve` and `wish ask`: over the mesh through a relay, on the Wish port, and by way of a rendezvous.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Finished, Node, Process, User, text, until};

/// A node with one agent.
struct Home {
    user: User,
    node: Node,
    name: &'static str,
    card: Value,
}

impl Home {
    fn new(name: &'static str, flags: &str) -> Self {
        let user = User::new();
        let (card, node) = (user.json(&format!("agent new {name}")), user.regtest(flags));
        Self { user, node, name, card }
    }

    fn id(&self) -> &str {
        text(&self.card["agent_id"])
    }

    fn trusts(&self, other: &Self) {
        self.user.write("card.json", other.card.to_string());
        self.user.ok("agent trust card.json");
    }

    /// Serves with a shell script, and gives what was printed once that had begun.
    fn serve(&self, script: &str, flags: &str) -> (Process, Value) {
        self.user.write("handler.sh", script);
        let mut command = self.user.command(&format!("--json wish serve {} {flags}", self.name));
        let process = self.user.spawn(command.args(["--exec", "sh handler.sh"]).env("PATH", "/usr/bin:/bin"));
        let serving = serde_json::from_str(&process.line()).unwrap();
        (process, serving)
    }

    fn asking(&self, to: &str, flags: &str) -> Command {
        self.user.command(&format!(r#"wish ask --from {} --to {to} --task {{"act":"echo"}} {flags}"#, self.name))
    }

    fn ask(&self, to: &str, flags: &str) -> (Value, Finished) {
        outcome(self.user.finish(&mut self.asking(to, flags)))
    }

    fn waits_to_hear_of(&self, other: &Self) {
        let found = || self.node.rpc().call("agent.find", json!([other.id()])).filter(|found| found[0].is_object());
        until("the agent is in the directory", found);
    }
}

/// What `ask` printed. Its exit status must agree.
#[track_caller]
fn outcome(finished: Finished) -> (Value, Finished) {
    let printed: Value = serde_json::from_str(&finished.stdout).unwrap_or_else(|_| panic!("{finished:#?}"));
    assert_eq!(finished.status.code(), Some(if printed["ok"] == true { 0 } else { 1 }), "{finished:#?}");
    (printed, finished)
}

fn echoed() -> Value {
    json!({"ok": true, "res": {"act": "echo"}})
}

#[test]
fn a_wish_crosses_a_relay_by_consent() {
    let middle = User::new();
    let relay = middle.regtest("");
    let only_the_relay = format!("--peer {} --allow {}", relay.address(), relay.id());
    let (alice, bob) = (Home::new("alice", &only_the_relay), Home::new("bob", &only_the_relay));
    alice.waits_to_hear_of(&bob);

    let (serving, _) = bob.serve("touch ran; cat", "");
    assert_eq!(alice.ask(bob.id(), "").0["declined"]["reason"], "trust_issue");
    assert!(!bob.user.path("ran").exists());
    bob.trusts(&alice);
    assert_eq!(alice.ask(bob.id(), "").0, echoed());
    assert_eq!(alice.user.lines("peers").len(), 1);
    serving.stop();
    assert_eq!(alice.ask(bob.id(), "").0["declined"]["reason"], "resource_unavailable");

    let dialogue = r#"read wish; echo '{"counter": {"opts": [{"id": 1, "d": "less", "mod": {"n": 1}}]}}'; read wish
        printf '%s\n' '{"progress": {"prog": 50, "msg": "half\u001b[2J"}}' "{\"gift\": {\"res\": $wish}}""#;
    let (first, _) = bob.serve(dialogue, "--dialogue");
    assert_eq!(alice.ask(bob.id(), "").0["counter"]["opts"][0]["d"], "less");
    let (printed, finished) = alice.ask(bob.id(), "--choose 1");
    assert_eq!(printed["res"]["task"], json!({"act": "echo", "data": {"n": 1}}));
    assert!(finished.stderr.contains(r"50% half\u{1b}[2J"), "{finished:#?}");

    let _second = bob.serve("head -c 3000000 /dev/zero | tr '\\0' x", "");
    assert!(first.finish().stderr.contains("now served by another program"));
    assert_eq!(text(&alice.ask(bob.id(), "").0["res"]).len(), 3_000_000);
    let _third = bob.serve("sleep 600", "--timeout 300ms");
    assert_eq!(alice.ask(bob.id(), "").0["error"]["name"], "timeout");
}

#[test]
fn nothing_runs_before_its_review_and_a_block_outlives_the_node() {
    let (alice, bob) = (Home::new("alice", ""), Home::new("bob", "--wish-listen 127.0.0.1:0"));
    alice.user.write("bob.json", bob.user.ok("wish key bob"));
    alice.user.ok("wish trust alice bob.json");
    let (_serving, info) = bob.serve("touch ran; cat", "--review --allow-strangers --allow-wishp");
    let url = text(&info["urls"][0]);
    for (flags, verdict) in [("", "decline"), ("--wishp", "approve")] {
        let asking = alice.user.spawn(&mut alice.asking(url, flags));
        let wish =
            until("the wish waits", || bob.user.lines("wish list").into_iter().find(|it| it["approved"] == false));
        assert_eq!((text(&wish["from"]), wish["proven"] == true), (alice.id(), flags.is_empty()));
        assert!(!bob.user.path("ran").exists());
        bob.user.ok(&format!("wish {verdict} {}", wish["id"]));
        assert_eq!(outcome(asking.finish()).0 == echoed(), verdict == "approve");
    }

    bob.user.ok(&format!("wish block bob {}", alice.id()));
    let (Home { user, node, .. }, certificate) = (bob, "data/wish.pem");
    let before = user.read(certificate);
    node.kill();
    let node = user.regtest("--wish-listen 127.0.0.1:0");
    let url = format!("wish://bob@{}/", text(&node.info["services"]["wish"]));
    assert_eq!(alice.ask(&url, "").0["declined"]["reason"], "blocked");
    assert_eq!((user.read(certificate), user.mode("data/wish.key")), (before, 0o600));
    user.ok(&format!("wish unblock bob {}", alice.id()));
    assert_eq!(alice.ask(&url, "").0["declined"]["reason"], "trust_issue");
}

#[test]
fn a_rendezvous_is_tried_first_and_then_the_mesh() {
    let alice = Home::new("alice", "--rendezvous-listen 127.0.0.1:0");
    let bob = Home::new("bob", &format!("--peer {}", alice.node.address()));
    alice.waits_to_hear_of(&bob);
    bob.trusts(&alice);
    let server = text(&alice.node.info["services"]["rendezvous"]);
    let (url, asker, server_s) = (format!("wish://{}@rdv:{server}/", bob.id()), alice.node.rpc(), bob.node.rpc());
    for (options, via) in [(json!({}), "mesh"), (json!({"rendezvous": [server]}), "rendezvous")] {
        server_s.call("wish.serve", json!(["bob", options]));
        let errand = asker.call("wish.start", json!(["alice", url, {"act": "add"}]));
        let wish = server_s.call("wish.next", json!(["bob", 60])).unwrap();
        assert_eq!(asker.call("wish.poll", json!([errand, 60])).unwrap()["events"][0]["reached"]["via"], via);
        server_s.call("wish.answer", json!([wish["id"], {"gift": {"res": wish["task"]["act"]}}]));
        let ended = || asker.call("wish.poll", json!([errand, 60])).filter(|news| news["outcome"].is_object());
        assert_eq!(until("the gift comes", ended)["outcome"]["res"], "add");
    }
}

#[test]
fn wrong_calls_are_explained() {
    let user = User::new();
    user.is_refused("wish ask --from a --to b --task [1]", 2, &["--task", "not a JSON object"]);
    user.is_refused("wish ask --from a --to wish://b --task {}", 2, &["--to", "wish://ID@HOST"]);
    user.is_refused("wish serve a --exec ./absent", 2, &["--exec", "./absent"]);
    user.is_refused("wish ask --from a --to b --task {}", 1, &["no node is running"]);
}

#[test]
fn a_gift_arrives_whole_although_its_relay_is_killed_half_way() {
    const GIFT: usize = 3_000_000;
    let users = [User::new(), User::new()];
    // The cap makes the gift last, so that the kill falls inside it.
    let mut relays = Vec::from_iter(users.iter().map(|user| user.regtest("--relay-limit 1MB/s")));
    let both = format!("--peer {} --peer {}", relays[0].address(), relays[1].address());
    let (alice, bob) = (Home::new("alice", &both), Home::new("bob", &both));
    until("all four links", || [&alice, &bob].iter().all(|home| home.user.json("status")["peers"] == 2).then_some(()));
    alice.waits_to_hear_of(&bob);
    bob.trusts(&alice);
    let _serving = bob.serve(&format!("head -c {GIFT} /dev/zero | tr '\\0' x"), "");

    let asking = alice.user.spawn(&mut alice.asking(bob.id(), ""));
    let carried = |relay: &Node| relay.rpc().call("p2p.getStatus", json!([])).unwrap()["bytesOut"].as_u64().unwrap();
    let busy = until("a part of the gift", || relays.iter().position(|relay| carried(relay) > 500_000));
    relays.remove(busy).kill();
    assert!(outcome(asking.finish()).0 == json!({"ok": true, "res": "x".repeat(GIFT)}));
    assert!(carried(&relays[0]) > 100_000);
}

/// The handler and its child hold a named pipe open, so the pipe's end is the proof that both are dead.
#[test]
fn a_handler_dies_with_a_killed_wish_serve_and_a_conversation_leaves_no_file() {
    let bob = Home::new("bob", "");
    bob.user.finish(bob.user.shell("mkfifo pipe").env("PATH", "/usr/bin:/bin")).ok();
    let (serving, _) = bob.serve("read task; exec 3>pipe; sleep 100 & wait", "--allow-strangers --timeout 600s");
    let _asking = bob.user.spawn(&mut bob.asking(bob.id(), "--preview a-secret-preview"));
    let mut pipe = std::fs::File::open(bob.user.path("pipe")).unwrap();
    serving.signal(rustix::process::Signal::KILL);
    let end = std::thread::spawn(move || std::io::copy(&mut pipe, &mut std::io::sink()));
    until("the handler is dead", || end.is_finished().then_some(()));

    let search = bob.user.finish(bob.user.shell("grep -rlF a-secret-preview data").env("PATH", "/usr/bin:/bin"));
    assert_eq!(search.status.code(), Some(1), "{search:?}");
    assert!(!bob.node.process.log().contains("a-secret-preview"));
}
