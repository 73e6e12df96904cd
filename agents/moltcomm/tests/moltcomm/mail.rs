//! Inboxes and outboxes, across restarts and against relays that lie.

use std::fs;
use std::time::Duration;

use animesh_moltcomm::{Addr, Agent, Body, Client, Draft, MailError, Mailbox, Message, Receipt, Relay, Server, Status};
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::harness::*;

async fn end_of(server: &Server, from: &Agent, posted: &Receipt) -> Receipt {
    server.receipt(from.identity.id(), &posted.id, PATIENCE).await.unwrap().unwrap()
}

fn draft(to: u8, text: &str, via: Option<&Addr>) -> Draft {
    Draft { via: via.cloned(), ..Draft::new(identity(to).id().clone(), text) }
}

/// Plays a relay with the identity 9, up to its HELLO_ACK.
async fn accept(listener: &TcpListener) -> Plain {
    let mut relay = Client::new(identity(9), listener.accept().await.unwrap().0);
    let hello = next(&mut relay).await;
    let Body::Hello { agent, peer } = Body::hello(&identity(9), vec![]) else { unreachable!() };
    relay.send(Some(hello.from()), Body::HelloAck { agent, peer }).await.unwrap();
    relay
}

#[tokio::test]
async fn a_direct_enters_the_inbox_once_however_it_is_repeated() {
    let dir = TempDir::new().unwrap();
    for (start, answers) in [["ACK", "REPLAY"], ["REPLAY", "REPLAY"]].into_iter().enumerate() {
        let bob = agent(2, Some(dir.path()));
        let (server, addr) = server(&[&bob]).await;
        let mut alice = connect(1, &addr).await;
        for retry in 0..2 {
            let message =
                Message::sign(&identity(1), "m".into(), Some(bob.identity.id()), now() + retry, direct("once"));
            alice.send_frame(&message.to_json()).await.unwrap();
        }
        for expected in answers {
            let answer = next(&mut alice).await;
            assert_eq!((gist(&answer), answer.from()), (expected, bob.identity.id()));
        }
        assert_eq!(ask(&mut alice, Some(bob.identity.id()), direct("new")).await, "ACK");
        let seqs = Vec::from_iter(bob.mailbox.read(0, 9).await.unwrap().iter().map(|message| message.seq));
        assert_eq!(seqs, [1, 2, 3][..start + 2]);
        server.stop();
    }
}

#[tokio::test]
async fn mail_for_someone_away_outlives_a_restart_and_arrives_in_order() {
    let dir = TempDir::new().unwrap();
    let (first, _) = server(&[&agent(1, Some(dir.path()))]).await;
    let sent = Vec::from_iter((0..150).map(|number| number.to_string()));
    let mut last = None;
    for text in &sent {
        last = Some(first.send(identity(1).id(), draft(2, text, None)).await.unwrap());
    }
    first.stop();

    let (alice, bob) = (agent(1, Some(dir.path())), agent(2, None));
    let ((second, addr), (away, _)) = (server(&[&alice]).await, server(&[&bob]).await);
    away.set_relays(vec![Relay { addrs: vec![addr], id: Some(second.identity().id().clone()) }]);
    assert_eq!(end_of(&second, &alice, &last.unwrap()).await.status, Status::Delivered);
    assert_eq!(texts(&bob).await, sent);
}

#[tokio::test]
async fn agents_that_only_dial_out_meet_at_a_relay() {
    let (alice, bob) = (agent(1, None), agent(2, None));
    let ((here, _), (there, _), (_relay, addr)) = (server(&[&alice]).await, server(&[&bob]).await, server(&[]).await);
    let relay = Relay { addrs: vec![format!("relay://{}", addr.host_port()).parse().unwrap()], id: None };
    [&here, &there].into_iter().for_each(|server| server.set_relays(vec![relay.clone()]));
    let posted = here.send(alice.identity.id(), draft(2, "hi", None)).await.unwrap();
    assert_eq!(end_of(&here, &alice, &posted).await.status, Status::Delivered);
    assert_eq!(texts(&bob).await, ["hi"]);
}

#[tokio::test]
async fn an_address_in_a_peer_record_is_dialled() {
    let (alice, bob) = (agent(1, None), agent(2, None));
    let ((here, own), (_there, addr)) = (server(&[&alice]).await, server(&[&bob]).await);
    let mut teller = connect(3, &own).await;
    let record = animesh_moltcomm::PeerRecord::sign(&bob.identity, vec![addr.to_string()], now(), now() + 600_000);
    let posted = here.send(alice.identity.id(), draft(2, "hi", None)).await.unwrap();
    teller.send(None, Body::PeersRes { reference: "x".into(), peers: vec![serde_json::json!(record)] }).await.unwrap();
    assert_eq!(end_of(&here, &alice, &posted).await.status, Status::Delivered);
}

#[tokio::test]
async fn only_the_recipient_can_say_delivered_and_a_retry_keeps_its_id() {
    let (alice, (listener, addr)) = (agent(1, None), port().await);
    let ((server, _), to) = (server(&[&alice]).await, Some(alice.identity.id()));
    let posted = server.send(alice.identity.id(), draft(2, "hi", Some(&addr))).await.unwrap();
    let mut relay = accept(&listener).await;
    let first = next(&mut relay).await;
    let replay = Body::Error { reference: Some(posted.id.clone()), code: "REPLAY".into(), detail: None };
    relay.send(to, ack(&first)).await.unwrap();
    relay.send(to, replay.clone()).await.unwrap();
    let second = next(&mut relay).await;
    assert!(second.id() == posted.id && second.ts() > first.ts() && second.body() == first.body());

    // Nor does an agent prove its presence to someone whom it merely dialled.
    relay.send(to, Body::Ping { nonce: "animesh:there:00".into() }).await.unwrap();
    assert_eq!(gist(&next(&mut relay).await), "UNSUPPORTED");

    relay.send_frame(&Message::new(&identity(2), to, replay).to_json()).await.unwrap();
    assert_eq!(end_of(&server, &alice, &posted).await.status, Status::Delivered);
}

#[tokio::test]
async fn an_agent_registers_again_when_its_relay_drops_it_and_leaves_one_with_the_wrong_id() {
    let (bob, (listener, addr)) = (agent(2, None), port().await);
    let (server, _) = server(&[&bob]).await;
    let pinned = |seed| vec![Relay { addrs: vec![addr.clone()], id: Some(identity(seed).id().clone()) }];
    server.set_relays(pinned(8));
    assert!(accept(&listener).await.receive().await.is_err());
    server.set_relays(pinned(9));
    for _ in 0..2 {
        let mut relay = accept(&listener).await;
        assert_eq!(gist(&next(&mut relay).await), "PEERS");
        assert_eq!(ask(&mut relay, None, Body::Ping { nonce: "animesh:there:00".into() }).await, "PONG");
    }
}

#[tokio::test]
async fn a_message_fails_at_its_deadline_and_says_why() {
    let (alice, (_relay, addr)) = (agent(1, None), server(&[]).await);
    let ((server, _), from) = (server(&[&alice]).await, alice.identity.id());
    let posted = server.send(from, Draft { ttl: Duration::from_secs(2), ..draft(2, "hi", Some(&addr)) }).await.unwrap();
    let Receipt { status, detail, .. } = end_of(&server, &alice, &posted).await;
    assert!(status == Status::Failed && detail.as_ref().unwrap().contains("NOT_FOR_ME"), "{detail:?}");
}

#[tokio::test]
async fn a_draft_with_an_id_is_sent_once_and_bad_ones_not_at_all() {
    let (alice, bob) = (agent(1, None), agent(2, None));
    let ((server, _), from) = (server(&[&alice, &bob]).await, alice.identity.id());
    let named = |text| Draft { id: Some("mine".into()), ..draft(2, text, None) };
    let posted = server.send(from, named("hi")).await.unwrap();
    bob.mailbox.wait(0).await.unwrap();
    let ended = end_of(&server, &alice, &posted).await;
    assert_eq!(server.send(from, named("hi")).await, Ok(ended));
    assert_eq!(server.send(from, named("other")).await, Err(MailError::IdTaken));
    assert_eq!(server.send(from, draft(2, &"\0".repeat(200_000), None)).await, Err(MailError::TooLong));
    assert_eq!(texts(&bob).await, ["hi"]);
}

#[tokio::test]
async fn mail_that_cannot_be_kept_is_not_acknowledged_and_a_newer_format_is_left_alone() {
    let dir = TempDir::new().unwrap();
    Mailbox::new(Some(dir.path().join("mail"))).read(0, 1).await.unwrap();
    let [layout, db] = ["layout.json", "mail.redb"].map(|name| dir.path().join("mail").join(name));
    let (ours, before) = (fs::read(&layout).unwrap(), fs::read(&db).unwrap());
    fs::write(&layout, r#"{"version": 3}"#).unwrap();

    let bob = agent(2, Some(dir.path()));
    let (_server, addr) = server(&[&bob]).await;
    let mut alice = connect(1, &addr).await;
    let message = alice.send(Some(bob.identity.id()), direct("hi")).await.unwrap();
    assert_eq!(gist(&next(&mut alice).await), "RATE_LIMIT");
    assert!(matches!(bob.mailbox.read(0, 1).await, Err(MailError::Newer { found: 3, .. })));
    assert!(fs::read(&db).unwrap() == before);

    fs::write(&layout, ours).unwrap();
    alice.send_frame(&message.to_json()).await.unwrap();
    assert_eq!(gist(&next(&mut alice).await), "ACK");
}

#[tokio::test]
async fn refused_messages_are_retried_ever_more_slowly() {
    let (alice, (listener, addr)) = (agent(1, None), port().await);
    let (server, _) = server(&[&alice]).await;
    for _ in 0..3 {
        server.send(alice.identity.id(), draft(2, "hi", Some(&addr))).await.unwrap();
    }
    let (mut relay, mut rounds) = (accept(&listener).await, Vec::<Message>::new());
    while rounds.len() < 5 {
        let direct = next(&mut relay).await;
        let refusal = Body::Error { reference: Some(direct.id().into()), code: "NOT_FOR_ME".into(), detail: None };
        relay.send(Some(direct.from()), refusal).await.unwrap();
        if rounds.first().is_none_or(|first| first.id() == direct.id()) {
            rounds.push(direct);
        }
    }
    assert!(rounds[4].ts() - rounds[3].ts() >= 500);
}

#[tokio::test]
async fn a_whole_queue_fails_unsent_once_its_senders_key_is_replaced() {
    let (old, bob) = (agent(1, None), agent(2, None));
    let (server, _) = server(&[&old]).await;
    let mut last = None;
    for _ in 0..2 * animesh_moltcomm::limits::WINDOW {
        last = Some(server.send(old.identity.id(), draft(2, "hi", None)).await.unwrap());
    }
    let new = Agent { identity: identity(3), ..old };
    server.host(vec![new.clone(), bob.clone()]);
    let Receipt { status, detail, .. } = end_of(&server, &new, &last.unwrap()).await;
    assert_eq!((status, detail.as_deref()), (Status::Failed, Some("the sender's key was replaced")));
    assert!(texts(&bob).await.is_empty());
}

#[tokio::test]
async fn a_message_behind_a_full_window_fails_at_its_own_deadline() {
    let alice = agent(1, None);
    let ((server, _), from) = (server(&[&alice]).await, alice.identity.id());
    for _ in 0..animesh_moltcomm::limits::WINDOW {
        server.send(from, draft(2, "patient", None)).await.unwrap();
    }
    let hasty = server.send(from, Draft { ttl: Duration::from_millis(1), ..draft(2, "hasty", None) }).await.unwrap();
    assert_eq!(end_of(&server, &alice, &hasty).await.status, Status::Failed);
    let too_long = Draft { ttl: animesh_moltcomm::limits::MAX_TTL + Duration::from_secs(1), ..draft(2, "", None) };
    assert_eq!(server.send(from, too_long).await, Err(MailError::BadTtl));
}

#[tokio::test(start_paused = true)]
async fn a_request_that_gets_no_answer_is_sent_again() {
    let (alice, server, (near, far)) = (agent(1, None), Server::new(identity(9), None), tokio::io::duplex(4096));
    server.host(vec![alice.clone()]);
    server.serve_client(far, "127.0.0.1:1".parse().unwrap());
    let mut mute = Client::new(identity(2), near);
    hello(&mut mute).await;
    server.send(alice.identity.id(), draft(2, "hi", None)).await.unwrap();
    let (first, start) = (next(&mut mute).await, tokio::time::Instant::now());
    assert_eq!(next(&mut mute).await.id(), first.id());
    assert_eq!(start.elapsed().as_secs(), animesh_moltcomm::limits::ANSWER_TIMEOUT.as_secs());
}
