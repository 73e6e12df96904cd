//! A server's port, as plain clients use and misuse it.

use animesh_moltcomm::limits::{MAX_ADDRS, MAX_FRAME, MAX_LABEL, MAX_QUEUE};
use animesh_moltcomm::{Body, Message, PeerRecord};
use serde_json::{Value, json};

use crate::harness::*;

#[tokio::test]
async fn each_bad_frame_gets_its_code_and_the_connection_goes_on() {
    let bob = agent(2, None);
    let (_server, addr) = server(&[&bob]).await;
    let (mut client, alice, to) = (connect(1, &addr).await, identity(1), Some(bob.identity.id()));
    let signed = |to, ts, body| json!(Message::sign(&alice, "m".into(), to, ts, body));
    let with = |name: &str, value: Value| {
        let mut message = signed(to, now(), direct("hi"));
        message[name] = value;
        message
    };
    let expired = Body::Hello { agent: None, peer: PeerRecord::sign(&alice, vec![], 1, 2) };
    let mut cases = vec![
        (json!([1]), "BAD_FRAME"),
        (with("ts", json!(now() as f64 + 0.5)), "BAD_FRAME"),
        (with("v", json!("1")), "BAD_FRAME"),
        (with("body", json!({"msg": 7})), "BAD_FRAME"),
        (with("v", json!(2)), "UNSUPPORTED"),
        (with("t", json!("SHOUT")), "UNSUPPORTED"),
        (with("body", json!({"msg": "other"})), "BAD_SIG"),
        (with("from", json!(identity(3).id())), "BAD_SIG"),
        (with("pub", json!("?")), "BAD_SIG"),
        (signed(to, now() - 601_000, direct("hi")), "BAD_TS"),
        (signed(to, now() + 660_000, direct("hi")), "BAD_TS"),
        (signed(None, now(), expired), "BAD_TS"),
        (json!(Message::sign(&alice, "m".into(), Some(identity(3).id()), now(), direct("hi"))), "NOT_FOR_ME"),
    ];
    cases.extend(
        ["v", "t", "id", "from", "pub", "to", "ts", "body", "sig"].map(|name| (with(name, Value::Null), "BAD_FRAME")),
    );
    for (frame, code) in cases {
        client.send_frame(frame.to_string().as_bytes()).await.unwrap();
        let answer = json!(next(&mut client).await);
        assert_eq!((&answer["body"]["code"], &answer["body"]["ref"]), (&json!(code), &frame["id"]), "{frame}");
    }
    for bytes in [&b""[..], b"{", b"\xff\xfe", &[b'['; 100_000]] {
        client.send_frame(bytes).await.unwrap();
        assert_eq!(gist(&next(&mut client).await), "BAD_FRAME");
    }
    client.send_frame(with("t", json!("ERROR")).to_string().as_bytes()).await.unwrap();
    nothing_more(&mut client).await;

    // None of those used the id up, and unknown fields do no harm.
    client.send_frame(with("extra", json!([1])).to_string().as_bytes()).await.unwrap();
    assert_eq!(gist(&next(&mut client).await), "ACK");
    let ping = Message::new(&alice, None, Body::Ping { nonce: "n".into() }).to_json();
    for expected in ["PONG", "REPLAY"] {
        client.send_frame(&ping).await.unwrap();
        assert_eq!(gist(&next(&mut client).await), expected);
    }
    client.send_frame(&vec![b' '; MAX_FRAME + 1]).await.unwrap();
    assert_eq!(gist(&next(&mut client).await), "BAD_FRAME");
    assert!(client.receive().await.is_err());
    assert_eq!(texts(&bob).await, ["hi"]);
}

#[tokio::test]
async fn frames_pass_unchanged_repeats_too_and_answers_find_a_sender_that_never_registered() {
    let (_server, addr) = server(&[]).await;
    let (mut alice, mut bob) = (connect(1, &addr).await, registered(2, &addr).await);
    let message = Message::new(alice.identity(), Some(bob.identity().id()), direct("hi"));
    let odd = format!("{:#}\n", json!(message)).into_bytes();
    for _ in 0..2 {
        alice.send_frame(&odd).await.unwrap();
        assert_eq!(bob.receive_frame().await.unwrap(), odd);
    }
    let answer = bob.send(Some(message.from()), ack(&message)).await.unwrap();
    assert_eq!(next(&mut alice).await, answer);

    // Only answers go that way, and a registered connection speaks for nobody else.
    assert_eq!(ask(&mut bob, Some(message.from()), direct("back")).await, "NOT_FOR_ME");
    bob.send_frame(&odd).await.unwrap();
    assert_eq!(gist(&next(&mut bob).await), "BAD_SIG");
}

#[tokio::test]
async fn a_hello_takes_a_live_registration_over_only_with_the_answer_to_its_challenge() {
    let (_server, addr) = server(&[]).await;
    let (mut alice, mut old, mut new) = (connect(1, &addr).await, connect(2, &addr).await, connect(2, &addr).await);
    let bob = identity(2).id().clone();
    let (old_nonce, nonce) = (hello(&mut old).await, hello(&mut new).await);
    new.send(None, Body::Pong { nonce: old_nonce }).await.unwrap();
    nothing_more(&mut new).await;
    let first = alice.send(Some(&bob), direct("first")).await.unwrap();
    assert_eq!(next(&mut old).await, first);

    new.send(None, Body::Pong { nonce: nonce.clone() }).await.unwrap();
    nothing_more(&mut new).await;
    let second = alice.send(Some(&bob), direct("second")).await.unwrap();
    assert_eq!(next(&mut new).await, second);
    nothing_more(&mut old).await;

    // Bob would answer any PING, and his answer to this one would list him wherever it says.
    assert_eq!(ask(&mut alice, Some(&bob), Body::Ping { nonce }).await, "UNSUPPORTED");
    nothing_more(&mut new).await;
}

#[tokio::test]
async fn peers_gives_the_records_of_clients_and_listed_agents() {
    let (listed, hidden) = (agent(3, None), animesh_moltcomm::Agent { is_listed: false, ..agent(4, None) });
    let (server, addr) = server(&[&listed, &hidden]).await;
    let (mut alice, _bob) = (connect(1, &addr).await, registered(2, &addr).await);
    let everyone = [identity(2), identity(3), server.identity().clone()].map(|identity| identity.id().clone());
    for (n, count) in [(None, 3), (Some(2), 2), (Some(0), 0), (Some(u64::MAX), 3)] {
        alice.send(None, Body::Peers { n }).await.unwrap();
        let records = next(&mut alice).await.records(now());
        assert_eq!(Vec::from_iter(records.iter().map(|record| record.peer_id.clone())), everyone[..count]);
        assert!(records.iter().skip(1).all(|record| record.addrs == [addr.to_string()]));
    }
}

#[tokio::test]
async fn a_sender_that_floods_is_limited_and_no_other() {
    let (_server, addr) = server(&[]).await;
    let (mut flooder, mut other) = (connect(1, &addr).await, connect(2, &addr).await);
    let mut answered = 0;
    while ask(&mut flooder, None, Body::Peers { n: Some(100) }).await == "PEERS_RES" {
        answered += 1;
        assert!(answered < 5000, "it was never limited");
    }
    assert!(answered >= 1000 / 26);
    assert_eq!(ask(&mut other, None, Body::Peers { n: Some(100) }).await, "PEERS_RES");
}

#[tokio::test]
async fn a_client_that_does_not_read_holds_nobody_up() {
    let (server, addr) = server(&[]).await;
    let ((near, far), mut alice) = (tokio::io::duplex(4096), connect(1, &addr).await);
    server.serve_client(far, "127.0.0.1:1".parse().unwrap());
    let mut stalled = animesh_moltcomm::Client::new(identity(2), near);
    stalled.hello().await.unwrap();
    let large = Message::new(alice.identity(), Some(identity(2).id()), direct(&"x".repeat(1_000_000))).to_json();
    for _ in 0..=MAX_QUEUE / large.len() {
        alice.send_frame(&large).await.unwrap();
    }
    assert_eq!(gist(&next(&mut alice).await), "RATE_LIMIT");
    nothing_more(&mut alice).await;
}

#[tokio::test]
async fn each_answer_is_addressed_to_its_asker_and_names_what_it_answers() {
    let bob = agent(2, None);
    let (server, addr) = server(&[&bob]).await;
    let mut alice = connect(1, &addr).await;
    let cases = [(Some(bob.identity.id()), direct("hi"), "ACK"), (None, Body::Peers { n: None }, "PEERS_RES")];
    for (to, body, kind) in cases {
        let request = alice.send(to, body).await.unwrap();
        let answer = json!(next(&mut alice).await);
        let (found, expected) = ([&answer["t"], &answer["to"], &answer["body"]["ref"]], identity(1));
        assert_eq!(json!(found), json!([kind, expected.id(), request.id()]));
    }
    assert_eq!(ask(&mut alice, None, Body::Ack { reference: "m".into() }).await, "BAD_FRAME");
    assert_eq!(ask(&mut alice, Some(server.identity().id()), direct("hi")).await, "NOT_FOR_ME");
    for (length, expected) in [(MAX_LABEL, "ACK"), (MAX_LABEL + 1, "BAD_FRAME")] {
        let message = Message::sign(&identity(1), "m".repeat(length), Some(bob.identity.id()), now(), direct("hi"));
        alice.send_frame(&message.to_json()).await.unwrap();
        assert_eq!(gist(&next(&mut alice).await), expected);
    }
}

#[tokio::test]
async fn a_hello_needs_its_senders_own_true_record_and_gets_the_servers() {
    let (server, addr) = server(&[]).await;
    let mut alice = connect(1, &addr).await;
    let record = |seed| PeerRecord::sign(&identity(seed), vec![], now(), now() + 60_000);
    for peer in [record(2), PeerRecord { addrs: vec![addr.to_string()], ..record(1) }] {
        assert_eq!(ask(&mut alice, None, Body::Hello { agent: None, peer }).await, "BAD_SIG");
    }
    alice.send(None, Body::Hello { agent: None, peer: record(1) }).await.unwrap();
    let answer = next(&mut alice).await;
    let [theirs] = &answer.records(now())[..] else { panic!("{answer:?}") };
    assert_eq!((gist(&answer), &theirs.peer_id), ("HELLO_ACK", server.identity().id()));
}

#[tokio::test]
async fn peers_gives_twenty_unless_asked_and_never_more_than_a_hundred() {
    let (_server, addr) = server(&[]).await;
    let mut alice = connect(1, &addr).await;
    let record =
        |seed, addrs| json!(PeerRecord::sign(&identity(seed), vec![addr.to_string(); addrs], now(), now() + 600_000));
    let peers = Vec::from_iter((10..130).map(|seed| record(seed, if seed == 129 { MAX_ADDRS + 1 } else { MAX_ADDRS })));
    for half in peers.chunks(60) {
        alice.send(None, Body::PeersRes { reference: "x".into(), peers: half.into() }).await.unwrap();
    }
    for (n, count) in [(None, 20), (Some(1000), 100)] {
        alice.send(None, Body::Peers { n }).await.unwrap();
        let Body::PeersRes { peers: given, .. } = next(&mut alice).await.body().clone() else { panic!("no PEERS_RES") };
        assert_eq!((given.len(), &given[0]), (count, &peers[118]));
    }
}
