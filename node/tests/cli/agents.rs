//! `animesh agent`.

use crate::harness::{User, as_people_save, text, until};

#[test]
fn cards_are_made_and_trusted_with_no_node_and_outlive_its_start() {
    let (alice, bob) = (User::new(), User::new());
    let card = alice.ok("agent new alice --capability translate");
    assert_eq!(alice.ok("agent card alice"), card);
    assert_eq!(alice.mode("data/agents/alice/agent.json"), 0o600);
    let id = text(&alice.json("agent list")["agent_id"]).to_owned();

    bob.ok("agent new bob --unlisted");
    for saved in as_people_save(&card) {
        bob.write("alice.json", saved);
        bob.ok("agent trust alice.json --for bob");
    }
    let first = alice.regtest("");
    let _second = bob.regtest(&format!("--peer {}", first.address()));
    assert_eq!(text(&bob.json("agent contacts")["agent_id"]), id);
    let found = until("the listing", || bob.lines("agent find --capability translate").pop());
    assert_eq!((text(&found["agent_id"]), text(&found["node"])), (&*id, first.id()));
    assert_eq!(bob.lines("agent find").len(), 1, "bob is unlisted");

    bob.ok("agent distrust alice");
    bob.finish(&mut bob.command("agent distrust alice")).refused(1, &["no contact", "animesh agent contacts"]);
    assert!(bob.lines("agent contacts").is_empty());
    let removed = alice.json("agent remove alice");
    assert!(alice.path(text(&removed["movedTo"])).join("agent.json").exists());
    until("the withdrawal", || bob.lines("agent find").is_empty().then_some(()));
}

#[test]
fn bad_names_and_forged_cards_are_refused() {
    let user = User::new();
    user.is_refused("agent new ../escape", 2, &["letters, digits and hyphens"]);
    let card = user.ok("agent new alice");
    user.write("forged.json", card.replace("\"alice\"", "\"admin\""));
    user.write("empty.json", "");
    user.is_refused("agent new ALICE", 1, &["already"]);
    user.is_refused("agent card nobody", 1, &["nobody"]);
    user.is_refused("agent trust forged.json", 1, &["forged.json", "changed or forged"]);
    user.is_refused("agent trust empty.json", 1, &["empty.json"]);
    user.is_refused("agent distrust nobody", 1, &["no contact"]);
}

#[test]
fn a_card_is_read_after_a_trip_through_mail_or_a_chat() {
    let (alice, bob) = (User::new(), User::new());
    let card = alice.ok("agent new alice");
    let wrapped = card.as_bytes().chunks(76).collect::<Vec<_>>().join(&b"\r\n"[..]);
    for form in [wrapped, format!("```json\n{card}```\n").into()] {
        bob.write("card", form);
        assert_eq!(bob.json("agent trust card")["agent_id"], alice.json("agent list")["agent_id"]);
    }
}

/// `fixtures/v1/agents` was written by version 0.1.0: an agent with a contact and one message. Its keys guard nothing. It is
/// never made anew: a new format gets a fixture of its own.
#[test]
fn the_first_version_s_agent_opens_with_its_contact_and_its_mail() {
    let (user, fixture) = (User::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1/agents"));
    user.finish(user.shell(r#"mkdir data && cp -R "$0" data/"#).arg(fixture).env("PATH", "/usr/bin:/bin")).ok();
    let _node = user.regtest("");
    assert_eq!(user.json("agent card bob")["moltcomm_id"], "ed25519:w03e5WcM9CnrsZByF3g4QqXHDODBgp6bSx3tl-HpNe8");
    assert_eq!(user.json("agent contacts")["agent_id"], "alice-84aec756");
    user.ok("molt send --from bob --to bob again");
    let mail: Vec<_> =
        user.lines("molt inbox bob").iter().map(|mail| format!("{} {}", mail["seq"], mail["msg"])).collect();
    assert_eq!(mail, [r#"1 "kept for good""#, r#"2 "again""#]);
}

#[tokio::test]
async fn a_node_behind_nat_names_its_external_address() {
    use animesh_moltcomm::{Body, Client, Identity};

    let user = User::new();
    user.ok("agent new bob");
    let ports = "--moltcomm-listen 127.0.0.1:0 --wish-listen 0.0.0.0:0";
    let node = user.regtest(&format!("{ports} --external-addr /ip4/203.0.113.7/tcp/1"));
    let [moltcomm, wish] = ["moltcomm", "wish"]
        .map(|service| node.info["services"][service].as_str().unwrap().parse::<std::net::SocketAddr>().unwrap());
    let mut client = Client::new(Identity::generate(), tokio::net::TcpStream::connect(moltcomm).await.unwrap());
    let hello = Body::hello(client.identity(), Vec::new());
    client.send(None, hello).await.unwrap();
    let Body::HelloAck { peer: record, .. } = client.receive().await.unwrap().body().clone() else {
        panic!("no record")
    };
    assert_eq!(record.addrs, [format!("tcp://{moltcomm}"), format!("tcp://203.0.113.7:{}", moltcomm.port())]);
    let urls = node.rpc().call("wish.serve", serde_json::json!(["bob"])).unwrap()["urls"].take();
    assert!(urls[1].as_str().unwrap().ends_with(&format!("@203.0.113.7:{}/", wish.port())), "{urls}");
}
