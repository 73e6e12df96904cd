//! MoltComm through the real program: two nodes that meet only through a third, plain clients, files, and `kill -9`.

use std::io::Write;

use animesh_moltcomm::{Body, Client, Identity, Message};
use serde_json::{Value, json};
use tokio::net::TcpStream;

use crate::harness::{Node, User, text, until};

const PORT: &str = "--moltcomm-listen 127.0.0.1:0";

/// Makes an agent, and gives its MoltComm id.
fn agent(user: &User, name: &str) -> String {
    text(&user.json(&format!("agent new {name}"))["moltcomm_id"]).to_owned()
}

/// A node whose only peer is `relay`. It listens on TCP alone, so a killed one is missed at once.
fn behind(user: &User, relay: &Node) -> Node {
    let run = format!("run --json --network regtest --listen /ip4/127.0.0.1/tcp/0 --rpc-listen 127.0.0.1:0 {PORT}");
    user.node(&mut user.command(&format!("{run} --peer {}", relay.address())))
}

fn relay_on(user: &User, address: &str) -> Node {
    user.node(&mut user.command(&format!("run --json --network regtest --listen {address} --rpc-listen 127.0.0.1:0")))
}

fn texts(letters: &[Value]) -> Vec<&str> {
    letters.iter().map(|letter| text(&letter["msg"])).collect()
}

#[test]
fn every_message_arrives_once_though_receiver_sender_and_relay_are_killed() {
    let [ann, ben, middle] = [(); 3].map(|()| User::new());
    let (alice, bob) = (agent(&ann, "alice"), agent(&ben, "bob"));
    let mut relay = relay_on(&middle, "/ip4/127.0.0.1/tcp/0");
    let (mut sender, mut receiver) = (behind(&ann, &relay), behind(&ben, &relay));

    let follower = ben.spawn(&mut ben.command("molt inbox bob --follow"));
    let receipt = ann.json(&format!("molt send --from alice --to {bob} hello"));
    let letter: Value = serde_json::from_str(&follower.line()).unwrap();
    let expected = json!({"seq": 1, "received_ts": letter["received_ts"], "from": alice, "id": receipt["id"], "to": bob, "msg": "hello"});
    assert_eq!((&letter, &receipt["status"]), (&expected, &json!("delivered")));

    let mut sent = vec!["hello".to_owned()];
    for victim in ["receiver", "sender", "relay"] {
        // The kill falls among commits and ACKs: these go out while the others are still being posted.
        let rpc = sender.rpc();
        for number in 0..15 {
            sent.push(format!("{victim}-{number}"));
            rpc.call("molt.send", json!({"from": "alice", "to": bob, "msg": sent.last(), "id": sent.last()})).unwrap();
        }
        match victim {
            "receiver" => {
                receiver.kill();
                sent.push("away".into());
                ann.ok(&format!("molt send --from alice --to {bob} --no-wait --id away away"));
                receiver = behind(&ben, &relay);
            }
            "sender" => {
                sender.kill();
                sender = behind(&ann, &relay);
            }
            _ => {
                relay.kill();
                relay = relay_on(&middle, "/ip4/127.0.0.1/tcp/0");
                _ = [&ann, &ben].map(|user| user.ok(&format!("peers add {}", relay.address())));
            }
        }
        for id in &sent[1..] {
            let receipt = sender.rpc().call("molt.status", json!(["alice", id, 60_000])).unwrap();
            assert_eq!(receipt["status"], "delivered", "{receipt}");
        }
    }
    let letters = ben.lines("molt inbox bob");
    assert_eq!(texts(&letters), sent);
    assert!(letters.iter().zip(1..).all(|(letter, seq)| letter["seq"] == seq));
}

type Plain = Client<TcpStream>;

async fn connect(identity: &Identity, node: &Node) -> Plain {
    Client::new(identity.clone(), TcpStream::connect(text(&node.info["services"]["moltcomm"])).await.unwrap())
}

async fn next(client: &mut Plain) -> Message {
    tokio::time::timeout(std::time::Duration::from_secs(60), client.receive()).await.unwrap().unwrap()
}

#[tokio::test]
async fn plain_clients_on_different_nodes_reach_each_other_and_a_bare_hello_steals_nothing() {
    let [ann, ben, middle] = [(); 3].map(|()| User::new());
    let relay = relay_on(&middle, "/ip4/127.0.0.1/tcp/0");
    let (here, there, [xavier, yara]) =
        (behind(&ann, &relay), behind(&ben, &relay), [1, 2].map(|seed| Identity::from_seed(&[seed; 32])));
    let (mut sender, mut receiver, mut thief) =
        (connect(&xavier, &here).await, connect(&yara, &there).await, connect(&yara, &here).await);

    let hello = receiver.send(None, Body::hello(&yara, Vec::new())).await.unwrap();
    assert_eq!(next(&mut receiver).await.body().kind(), "HELLO_ACK");
    let Body::Ping { nonce } = next(&mut receiver).await.body().clone() else { panic!("no challenge") };
    assert!(nonce.contains(there.id()));
    receiver.send(None, Body::Pong { nonce }).await.unwrap();
    let is_listed = || here.rpc().call("agent.find", json!([])).unwrap().to_string().contains(yara.id().as_str());
    until("the client is listed", || is_listed().then_some(()));
    thief.send_frame(&hello.to_json()).await.unwrap();
    assert_eq!(next(&mut thief).await.body().kind(), "HELLO_ACK");

    let direct = sender.send(Some(yara.id()), Body::Direct { msg: "hi".into() }).await.unwrap();
    assert_eq!(next(&mut receiver).await, direct);
    let ack = receiver.send(Some(xavier.id()), Body::Ack { reference: direct.id().into() }).await.unwrap();
    assert_eq!(next(&mut sender).await, ack);

    // An unlisted agent gets its answer by the circuit that it opened.
    ann.ok("agent new shy --unlisted");
    let sending = ann.spawn(&mut ann.command(&format!("molt send --from shy --to {} psst", yara.id())));
    let direct = next(&mut receiver).await;
    receiver.send(Some(direct.from()), Body::Ack { reference: direct.id().into() }).await.unwrap();
    sending.finish().ok();

    drop(receiver);
    until("the client is no longer listed", || (!is_listed()).then_some(()));
}

#[test]
fn a_bridge_carries_files_both_ways_and_outlasts_a_kill() {
    let user = User::new();
    let (alice, bob) = (agent(&user, "alice"), agent(&user, "bob"));
    let node = user.regtest("");
    let line = |msg: &str| format!("{}\n", json!({"to": bob, "msg": msg, "created_ts": 1}));
    let half = line("two");
    user.write("box/outbox.ndjson", format!("{}nonsense\n{}", line("one"), &half[..20]));
    let bridge = user.spawn(&mut user.command("molt bridge alice box"));
    user.ok(&format!("molt send --from bob --to {alice} back\x1b[2J"));
    until("line 1 is delivered", || {
        std::fs::read_to_string(user.path("box/receipts.ndjson")).ok()?.contains("delivered").then_some(())
    });
    assert!(bridge.log().contains("outbox.ndjson line 2 is not sent") && !bridge.log().contains("line 3"));
    drop(bridge);

    let bridge = user.spawn(&mut user.command("molt bridge alice box"));
    until("the bridge runs", || bridge.log().contains("Ctrl-C").then_some(()));
    node.kill();
    let mut outbox = std::fs::File::options().append(true).open(user.path("box/outbox.ndjson")).unwrap();
    outbox.write_all(&half.as_bytes()[20..]).unwrap();
    let _node = user.regtest("");
    user.ok("molt send --from bob --to alice again");
    until("both ways are done", || {
        (user.lines("molt inbox bob").len() > 1 && user.read("box/inbox.ndjson").contains("again")).then_some(())
    });
    bridge.stop();
    assert_eq!(texts(&user.lines("molt inbox bob")), ["one", "two"]);
    let inbox = user.ok("molt inbox alice");
    assert!(inbox == user.read("box/inbox.ndjson") && inbox.lines().count() == 2 && !inbox.contains('\x1b'));

    let refused = |words: &str, said: &[&str]| user.finish(&mut user.command(words)).refused(1, said);
    refused("molt send --from carol --to bob hi", &["no agent named \"carol\""]);
    refused("molt send --from bob --to carol hi", &["\"carol\"", "ed25519:"]);
    let nobody = Identity::from_seed(&[1; 32]);
    refused(&format!("molt send --from bob --to {} --timeout 100ms hi", nobody.id()), &["goes on trying"]);
    refused(&format!("molt send --from bob --to {} --ttl 100ms hi", nobody.id()), &["deadline has passed"]);
}

#[test]
fn agents_with_no_mesh_between_them_meet_at_the_relay_of_a_manifest() {
    let [ann, ben, middle] = [(); 3].map(|()| User::new());
    let (_, bob, relay) = (agent(&ann, "alice"), agent(&ben, "bob"), middle.regtest(PORT));
    let addr = format!("relay://{}", text(&relay.info["services"]["moltcomm"]));
    let key = ben.json(&format!("molt manifest relays.json --signer bob --relay {addr}"))["key"].take();
    let flags = format!("--moltcomm-manifest relays.json --moltcomm-manifest-key {}", text(&key));
    let (_sender, receiver) = (ann.regtest(""), ben.regtest(&flags));
    ann.ok(&format!("molt send --from alice --to {bob} --via {addr} hi"));
    assert_eq!(texts(&ben.lines("molt inbox bob")), ["hi"]);

    receiver.stop();
    ben.write("relays.json", ben.read("relays.json") + " ");
    let changed = ben.finish(&mut ben.command(&format!("run --log off {} {flags}", crate::harness::LOCAL)));
    changed.refused(2, &["relays.json", "no pinned key"]);
}
