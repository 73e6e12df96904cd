//! Rooms through the real program, between nodes that meet only through a relay.

use serde_json::{Value, json};

use crate::harness::{Node, User, text, until};

/// A user with one agent.
struct Member {
    user: User,
    name: &'static str,
    card: Value,
}

impl Member {
    fn new(name: &'static str, flags: &str) -> Self {
        let user = User::new();
        Self { card: user.json(&format!("agent new {name} {flags}")), user, name }
    }

    fn id(&self) -> &str {
        text(&self.card["agent_id"])
    }

    fn trust(&self, card: &Value) {
        self.user.write("card.json", card.to_string());
        self.user.ok("agent trust card.json");
    }

    /// Only Alice's has a chain.
    fn start(&self, relay: &Node) -> Node {
        let chain = if self.name == "alice" { "" } else { "--no-chain" };
        start(&self.user, &format!("{chain} --peer {}", relay.address()))
    }

    #[track_caller]
    fn room(&self, words: &str) -> Vec<Value> {
        self.user.lines(&format!("room {words} --as {}", self.name))
    }

    #[track_caller]
    fn is_refused(&self, words: &str, why: &str) {
        self.user.finish(&mut self.user.command(&format!("room {words}"))).refused(1, &[why]);
    }

    #[track_caller]
    fn becomes(&self, state: &str) {
        until(&format!("{} is {state}", self.name), || (self.room("list").first()?["state"] == state).then_some(()));
    }

    #[track_caller]
    fn reads(&self, expected: &[&str]) {
        let read = until(&format!("{} has {expected:?}", self.name), || {
            Some(self.room("read ops")).filter(|read| read.len() >= expected.len())
        });
        assert_eq!(Vec::from_iter(read.iter().map(|message| text(&message["text"]))), expected);
    }
}

/// It listens on TCP alone, so a killed one is missed at once.
fn start(user: &User, flags: &str) -> Node {
    let run = "run --json --network regtest --listen /ip4/127.0.0.1/tcp/0 --rpc-listen 127.0.0.1:0";
    user.node(&mut user.command(&format!("{run} {flags}")))
}

#[test]
fn members_come_go_are_killed_and_catch_up_with_the_owner_offline() {
    let (middle, [alice, bob, carol]) = (User::new(), ["alice", "bob", "carol"].map(|name| Member::new(name, "")));
    let relay = start(&middle, "");
    bob.trust(&alice.card);
    alice.trust(&carol.card);
    let (owner, at_bob) = (alice.start(&relay), bob.start(&relay));
    until("bob is listed", || alice.user.lines(&format!("agent find {}", bob.id())).pop());

    // Bob is no contact of Alice, so his key is fetched. Carol is added while she is offline, and must accept.
    alice.room("new ops");
    alice.room(&format!("add ops {}", bob.id()));
    bob.becomes("joined");
    let follower = bob.user.spawn(&mut bob.user.command("room read ops --follow"));
    alice.room("send ops early");
    assert_eq!(follower.line().parse::<Value>().unwrap(), json!({"seq": 1, "from": alice.id(), "text": "early"}));
    alice.room("add ops carol");
    alice.room("send ops one");
    let at_carol = carol.start(&relay);
    carol.becomes("invited");
    carol.is_refused("send ops hello", "must accept");
    carol.room("accept ops");
    carol.reads(&["one"]);
    bob.is_refused("remove ops carol", "only its owner");

    at_carol.kill();
    alice.room("send ops two");
    bob.reads(&["early", "one", "two"]);
    owner.kill();
    bob.room("send ops three");
    at_bob.kill();
    let _at_bob = bob.start(&relay);
    bob.room("send ops four");
    assert!([(); 4].map(|()| follower.line())[3].contains("four"));
    let _at_carol = carol.start(&relay);
    carol.reads(&["one", "two", "three", "four"]);
    assert_eq!(carol.room("read ops --after 3"), [json!({"seq": 4, "from": bob.id(), "text": "four"})]);

    let owner = alice.start(&relay);
    alice.room(&format!("remove ops {}", carol.id()));
    carol.becomes("removed");
    carol.is_refused("send ops hello", "was removed");
    alice.reads(&["early", "one", "two", "three", "four"]);
    alice.room("send ops five");
    bob.reads(&["early", "one", "two", "three", "four", "five"]);
    carol.reads(&["one", "two", "three", "four"]);

    owner.stop();
    assert_eq!(alice.user.mode("data/agents/alice/rooms.redb"), 0o600);
    assert!(alice.user.ok("db verify").contains("rooms.redb"));
}

#[test]
fn an_unlisted_agent_joins_a_contacts_room_and_leaves_it() {
    let (middle, alice, bob) = (User::new(), Member::new("alice", ""), Member::new("bob", "--unlisted"));
    let relay = start(&middle, "");
    bob.trust(&alice.card);
    alice.trust(&bob.card);
    let _nodes = [alice.start(&relay), bob.start(&relay)];
    alice.room("new ops");
    alice.room("add ops bob");
    alice.room("send ops one");
    bob.becomes("joined");
    bob.reads(&["one"]);
    bob.room("send ops two");
    alice.reads(&["one", "two"]);
    alice.room("send ops three");
    bob.reads(&["one", "two", "three"]);
    alice.is_refused("leave ops", "removed the others");
    bob.room("leave ops");
    until("bob is gone", || (alice.room("list")[0]["members"] == json!([alice.id()])).then_some(()));
    bob.is_refused("read ops", "no room");
}

#[test]
fn agents_of_one_node_share_a_room_and_one_without_an_extension_gets_it_at_the_next_start() {
    let (alice, away) = (Member::new("alice", ""), Member::new("dave", ""));
    let (user, path) = (&alice.user, "data/agents/bob/agent.json");
    let card = user.json("agent new bob");
    let (mut file, mut old_card) = (user.read(path).parse::<Value>().unwrap(), away.card.clone());
    for card in [&mut file["card"], &mut old_card] {
        card.as_object_mut().unwrap().remove("extension").unwrap();
    }
    user.write(path, file.to_string());
    alice.trust(&old_card);
    let node = start(user, "");
    until("it is stored", || user.read(path).contains("extension").then_some(()));
    let extended = user.json("agent card bob");
    assert_eq!((&extended["signature"], &extended), (&card["signature"], &user.json("agent card bob")));
    assert_eq!((&extended["extension"]["fields"], user.mode(path)), (&card["extension"]["fields"], 0o600));

    user.finish(&mut user.command("room list")).refused(2, &["--as"]);
    alice.room("new ops");
    alice.is_refused("new ops --as alice", "already has");
    alice.is_refused("new a\u{1b}[2J --as alice", "control characters");
    alice.is_refused("add ops dave --as alice", "ML-KEM key");
    alice.is_refused("add ops nobody --as alice", "neither a contact");
    alice.room("add ops bob");
    until("bob is invited", || user.lines("room list --as bob").pop());
    user.ok("room decline ops --as bob");
    alice.room("add ops bob");
    until("bob is invited again", || user.lines("room list --as bob").pop());
    user.ok("room accept ops --as bob");
    alice.is_refused("decline ops --as bob", "0 invitations");
    let rpc = node.rpc();
    let texts = Vec::from_iter((0..50).map(|n| n.to_string()).chain(["x".repeat(188 << 10)]));
    texts.iter().for_each(|text| drop(rpc.call("room.send", json!(["bob", "ops", text]))));
    alice.reads(&Vec::from_iter(texts.iter().map(String::as_str)));
    let rotated = user.json("agent rotate bob");
    until("bob has it", || (user.json("room list --as bob")["epoch"] == 5).then_some(()));
    assert_eq!(user.json("room send ops hi --as bob")["from"], rotated["agent_id"]);
    user.ok("agent remove bob");
    alice.room("remove ops bob");
}
