//! The typed API, between two endpoints on loopback.

use std::path::Path;
use std::time::Duration;

use animesh_host::wish::{AskOptions, PreparedWish, ServeOptions, WishEvent};
use animesh_host::{Agent, AgentHost, Callers, HostConfig, HostError};
use animesh_moltcomm::limits::MAX_TEXT;
use animesh_moltcomm::{Draft, Identity, MailError, Status};
use animesh_mxp::{Client, Code, Incoming};
use animesh_p2p::{Endpoint, EndpointConfig};
use animesh_wire::NetworkId;
use animesh_wish::{
    Answer, Category, Conversation, Counter, ErrorCode, Fault, Gift, Notice, Observer, Outcome, Payload, Policy,
    Reason, Revision, Wish,
};
use serde_json::{Value, json};
use tokio::sync::mpsc;

/// Only a test that fails waits this long.
const TIMEOUT: Duration = Duration::from_secs(30);

async fn start(peer: Option<&Endpoint>, dir: Option<&Path>) -> (Endpoint, AgentHost) {
    try_start(peer, dir).await.unwrap()
}

async fn try_start(peer: Option<&Endpoint>, dir: Option<&Path>) -> Result<(Endpoint, AgentHost), HostError> {
    let (mut endpoint, mut config) = (EndpointConfig::new(NetworkId::named("test")), HostConfig::default());
    endpoint.listen = Some(vec!["127.0.0.1:0".parse().unwrap()]);
    endpoint.peers = peer.map(Endpoint::listen_addrs).unwrap_or_default();
    config.data_dir = dir.map(Into::into);
    AgentHost::start(endpoint, config).await
}

/// Alice and Bob, each in the other's directory. Alice trusts Bob, and Bob trusts nobody.
pub struct Pair {
    pub endpoints: [Endpoint; 2],
    pub hosts: [AgentHost; 2],
    pub alice: Agent,
    pub bob: Agent,
}

pub async fn pair() -> Pair {
    let (here, first) = start(None, None).await;
    let (there, second) = start(Some(&here), None).await;
    let (alice, bob) = (first.create("alice", &[]).await.unwrap(), second.create("bob", &["echo"]).await.unwrap());
    alice.trust(&bob.card()).await.unwrap();
    for (host, other) in [(&first, &bob), (&second, &alice)] {
        let mut changes = host.overlay.changes();
        while host.overlay.lookup(&other.card().agent_id()).is_empty() {
            soon(changes.changed()).await.unwrap();
        }
    }
    Pair { endpoints: [here, there], hosts: [first, second], alice, bob }
}

pub async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(TIMEOUT, work).await.expect("it took too long")
}

fn task(data: Value) -> Payload {
    Payload::from_iter([("act".into(), "echo".into()), ("data".into(), data)])
}

fn wish(data: Value) -> Wish {
    Wish::new(Category::TaskRequest, task(data))
}

fn answer(json: Value) -> Answer {
    serde_json::from_value(json).unwrap()
}

async fn echo(mut wish: Conversation) -> Result<(), Fault> {
    wish.answer(Answer::Gift(Gift::of(wish.request().task["data"].clone()))).await
}

fn for_anyone() -> Policy {
    Policy { strangers: true, ..Policy::default() }
}

/// The result of a wish to Bob, or the reason why he declined it.
async fn ask(alice: &Agent) -> Result<Value, Reason> {
    match alice.ask("bob", wish(json!("hi")), &mut ()).await.unwrap() {
        Outcome::Gift(gift) => Ok(gift.res),
        Outcome::Declined(decline) => Err(decline.r.unwrap()),
        other => panic!("{other:?}"),
    }
}

/// Answers one call with its own data, and gives what the caller got.
async fn call(alice: &Agent, served: &Client) -> Result<Vec<u8>, HostError> {
    let serve = async {
        let Ok(Incoming::Call(call)) = served.next().await else { panic!("no call came") };
        let data = call.message.data.clone();
        call.respond(&data);
        std::future::pending().await
    };
    tokio::select! {
        response = alice.call("bob", b"hi") => response,
        never = serve => never,
    }
}

fn code_of<T>(result: Result<T, HostError>) -> Code {
    match result.err() {
        Some(HostError::Mxp(fault)) => fault.code,
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn an_agent_is_made_once_and_opened_with_its_contacts_and_mail_after_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    let (endpoint, host) = start(None, Some(dir.path())).await;
    assert!(matches!(host.open("alice"), Err(HostError::NoSuchAgent(_))));
    assert!(matches!(host.create("../alice", &[]).await, Err(HostError::Card(_))));
    let alice = host.create("alice", &["echo"]).await.unwrap();
    assert!(matches!(host.create("ALICE", &[]).await, Err(HostError::AgentExists(_))));
    let bob = start(None, None).await;
    alice.trust(&bob.1.create("bob", &[]).await.unwrap().card()).await.unwrap();
    alice.send_mail("alice", "a reminder").await.unwrap();
    let inbox = soon(alice.read_mail(0)).await.unwrap();
    assert!(matches!(try_start(None, Some(dir.path())).await, Err(HostError::Locked(_))));
    let blocklist = host.wish.agent("alice").unwrap().agent.blocklist().clone();
    blocklist.send_modify(|list| _ = list.block("mallory-12345678", None, animesh_wish::BlockReason::ManualBlock));
    endpoint.shutdown().await.unwrap();

    let (_endpoint, host) = start(None, Some(dir.path())).await;
    assert_eq!(host.wish.agent("alice").unwrap().agent.blocklist().borrow().entries().len(), 1);
    let again = host.open("Alice").unwrap();
    assert_eq!((again.card(), soon(again.read_mail(0)).await.unwrap()), (alice.card(), inbox));
    assert_eq!(again.send_mail("bob", "hi").await.unwrap().status, Status::Pending);
}

#[tokio::test]
async fn a_handle_follows_a_rotation_and_never_acts_for_a_later_agent_of_its_name() {
    let (_endpoint, host) = start(None, None).await;
    let alice = host.create("alice", &[]).await.unwrap();
    assert_eq!(host.roster.rotate("alice").unwrap(), alice.card());
    host.roster.remove("alice").unwrap();
    let other = host.create("alice", &[]).await.unwrap();
    assert_ne!(alice.card().identity(), other.card().identity());
    assert!(matches!(alice.read_mail(0).await, Err(HostError::NoSuchAgent(_))));
    assert!(matches!(alice.trust(&other.card()).await, Err(HostError::NoSuchAgent(_))));
}

#[tokio::test]
async fn mail_is_signed_for_read_in_order_and_trimmed() {
    let Pair { alice, bob, endpoints: _running, .. } = pair().await;
    for (to, text) in [("bob".into(), "one"), (bob.card().moltcomm_id(), "two")] {
        let sent = alice.send_mail(&to, text).await.unwrap();
        assert_eq!(alice.receipt(&sent.id, TIMEOUT).await.unwrap().unwrap().status, Status::Delivered);
    }
    let inbox = bob.read_mail(0).await.unwrap();
    assert_eq!(Vec::from_iter(inbox.iter().map(|it| (it.seq, &*it.msg))), [(1, "one"), (2, "two")]);
    assert_eq!(inbox[0].from.as_str(), alice.card().moltcomm_id());
    assert_eq!(bob.trim_mail(1).await.unwrap(), 1);
    assert_eq!(bob.read_mail(0).await.unwrap(), inbox[1..]);

    let (next, _) = soon(async { tokio::join!(bob.read_mail(2), alice.send_mail("bob", "three")) }).await;
    assert_eq!(next.unwrap()[0].msg, "three");
}

#[tokio::test]
async fn mail_that_cannot_be_sent_or_delivered_says_why() {
    let Pair { alice, bob, endpoints: _running, .. } = pair().await;
    assert!(matches!(bob.send_mail("alice", "hi").await, Err(HostError::UnknownRecipient(_))));
    assert!(matches!(alice.send_mail("bob", "x".repeat(MAX_TEXT)).await, Err(HostError::Mail(MailError::TooLong))));
    assert_eq!(alice.receipt("never sent", TIMEOUT).await.unwrap(), None);
    let nobody = Identity::from_seed(&[7; 32]).id().clone();
    let sent = alice.send_draft(Draft { ttl: Duration::from_millis(1), ..Draft::new(nobody, "hi") }).await.unwrap();
    assert_eq!(alice.receipt(&sent.id, TIMEOUT).await.unwrap().unwrap().status, Status::Failed);
}

#[tokio::test]
async fn wishes_are_granted_only_to_contacts_and_only_while_they_are_served() {
    let Pair { alice, bob, endpoints: _running, .. } = pair().await;
    let serving = bob.serve_wishes(Policy::default(), echo).unwrap();
    assert_eq!(ask(&alice).await, Err(Reason::TrustIssue));
    bob.trust(&alice.card()).await.unwrap();
    assert_eq!(ask(&alice).await, Ok(json!("hi")));
    drop(serving);
    assert_eq!(ask(&alice).await, Err(Reason::ResourceUnavailable));
}

#[tokio::test]
async fn a_policy_may_give_its_handler_all_the_time_there_is() {
    let Pair { alice, bob, endpoints: _running, .. } = pair().await;
    let _serving =
        bob.serve_wishes(Policy { decision_time: Duration::MAX, task_time: Duration::MAX, ..for_anyone() }, echo);
    assert_eq!(ask(&alice).await, Ok(json!("hi")));
}

#[tokio::test]
async fn a_later_server_takes_over_and_the_earlier_one_cannot_stop_it() {
    let Pair { alice, bob, hosts: [_, host], endpoints: _running } = pair().await;
    let first = bob.serve_wishes(Policy::default(), echo).unwrap();
    let second = bob.serve_wishes(for_anyone(), echo).unwrap();
    drop(first);
    assert_eq!(ask(&alice).await, Ok(json!("hi")));

    let agent = host.wish.agent("bob").unwrap();
    host.wish.serve(&agent, ServeOptions { strangers: true, ..ServeOptions::default() }).await.unwrap();
    drop(second);
    let from_the_queue = async {
        let queued = agent.queue.next(TIMEOUT).await.unwrap();
        agent.queue.clone().answer(queued.id, Answer::Gift(Gift::of("queued"))).await.unwrap();
    };
    assert_eq!(tokio::join!(ask(&alice), from_the_queue).0, Ok(json!("queued")));
}

async fn counter_then_echo(mut wish: Conversation) -> Result<(), Fault> {
    wish.answer(answer(json!({"counter": {"opts": [{"id": 1, "mod": {"data": "less"}}]}}))).await?;
    wish.answer(answer(json!({"progress": {"prog": 50}}))).await?;
    echo(wish).await
}

#[tokio::test]
async fn an_observer_takes_a_counter_proposal_and_sees_progress() {
    struct Agreeable(Vec<Notice>);

    impl Observer for Agreeable {
        fn notice(&mut self, notice: Notice) {
            self.0.push(notice);
        }

        async fn revise(&mut self, counter: &Counter, task: &Payload) -> Option<Revision> {
            counter.choose(1, task)
        }
    }

    let Pair { alice, bob, endpoints: _running, .. } = pair().await;
    let (_serving, mut observer) = (bob.serve_wishes(for_anyone(), counter_then_echo).unwrap(), Agreeable(Vec::new()));
    let outcome = alice.ask("bob", wish(json!("much")), &mut observer).await.unwrap();
    assert!(matches!(outcome, Outcome::Gift(gift) if gift.res == "less"));
    assert!(matches!(&observer.0[..], [Notice::Welcome(_), Notice::Accept(_), Notice::Progress(it)] if it.prog == 50));
    assert!(matches!(alice.ask("bob", wish(json!("much")), &mut ()).await, Ok(Outcome::Countered(_))));
}

#[tokio::test]
async fn a_pending_wish_gives_its_events_and_then_its_outcome() {
    let Pair { bob, hosts: [host, _], endpoints: _running, .. } = pair().await;
    let (_serving, pending) = (bob.serve_wishes(for_anyone(), counter_then_echo).unwrap(), &host.wish.pending);
    let wish = PreparedWish::new(host.wish.agent("alice").unwrap(), "bob", task(json!("much")), AskOptions::default());
    let (id, mut seen) = (pending.start(wish.unwrap()).unwrap(), Vec::new());
    let outcome = loop {
        let (events, outcome) = pending.poll(id, TIMEOUT).await.unwrap();
        if events.iter().any(|event| matches!(event, WishEvent::Counter(_))) {
            assert!(pending.revise(id, Some(2), None).is_err());
            pending.revise(id, Some(1), None).unwrap();
        }
        seen.extend(events);
        if let Some(outcome) = outcome {
            break outcome;
        }
    };
    assert!(matches!(outcome, Ok(Outcome::Gift(gift)) if gift.res == "less"));
    let expected = json!([
        {"reached": {"to": bob.card().agent_id(), "via": "mesh", "trusted": true}},
        {"welcome": {}},
        {"counter": {"opts": [{"id": 1, "d": "", "mod": {"data": "less"}}]}},
        {"accept": {"est_t": 60}},
        {"progress": {"prog": 50}},
    ]);
    assert_eq!(json!(seen), expected);
}

#[tokio::test]
async fn a_wish_that_is_malformed_misaddressed_or_dropped_by_its_handler_says_why() {
    let Pair { alice, bob, endpoints: _running, .. } = pair().await;
    let _serving = bob.serve_wishes(for_anyone(), async |_: Conversation| {}).unwrap();
    let ask = async |to, data| alice.ask(to, wish(data), &mut ()).await.unwrap_err();
    assert!(matches!(ask("bob", json!("x".repeat(1 << 20))).await, HostError::InvalidWish(_)));
    assert!(matches!(ask("wish://", json!(1)).await, HostError::InvalidWish(_)));
    assert!(matches!(ask("bob", json!(1)).await, HostError::Wish(fault) if fault.code == ErrorCode::InternalError));
    assert!(matches!(ask("carol", json!(1)).await, HostError::UnknownRecipient(_)));
    let listed = bob.ask(&alice.card().agent_id(), wish(json!(1)), &mut ()).await;
    assert!(matches!(listed, Err(HostError::UnknownRecipient(why)) if why.contains("not a contact of bob")));
}

#[tokio::test]
async fn dropping_a_wish_ends_its_handler() {
    let Pair { alice, bob, endpoints: _running, .. } = pair().await;
    let (started, mut handlers) = mpsc::channel(1);
    let handler = move |wish: Conversation| {
        let (alive, is_alive) = mpsc::channel::<()>(1);
        started.try_send(is_alive).unwrap();
        async move {
            let _held = (wish, alive);
            std::future::pending::<()>().await;
        }
    };
    let (_serving, observer) = (bob.serve_wishes(for_anyone(), handler).unwrap(), &mut ());
    let mut is_alive = tokio::select! {
        outcome = alice.ask("bob", wish(json!(1)), observer) => panic!("{outcome:?}"),
        is_alive = handlers.recv() => is_alive.unwrap(),
    };
    assert_eq!(soon(is_alive.recv()).await, None);
}

#[tokio::test]
async fn a_call_is_answered_or_fails_with_the_reason() {
    let Pair { alice, bob, endpoints: _running, .. } = pair().await;
    assert!(matches!(alice.call("carol", b"hi").await, Err(HostError::UnknownRecipient(_))));
    assert_eq!(code_of(alice.call("bob", b"hi").await), Code::AGENT_GONE);

    let served = bob.serve_calls(Callers::Anyone).await.unwrap();
    assert_eq!(code_of(bob.serve_calls(Callers::Anyone).await), Code::ID_TAKEN);
    assert_eq!(call(&alice, &served).await.unwrap(), b"hi");
    let id = bob.card().mxp_id().to_string();
    let (unanswered, ()) = tokio::join!(alice.call(&id, b"hi"), async { drop(served.next().await) });
    assert_eq!(code_of(unanswered), Code::FAILED);

    drop(served);
    assert_eq!(code_of(alice.call("bob", b"hi").await), Code::AGENT_GONE);
}

#[tokio::test]
async fn calls_for_contacts_are_refused_to_others() {
    let Pair { alice, bob, endpoints: _running, .. } = pair().await;
    let served = bob.serve_calls(Callers::Contacts).await.unwrap();
    assert_eq!(code_of(call(&alice, &served).await), Code::FORBIDDEN);
    bob.trust(&alice.card()).await.unwrap();
    // The hub hears of the new contact in a task of its own.
    soon(async { while call(&alice, &served).await.is_err() {} }).await;
}

#[tokio::test]
async fn a_shutdown_waits_for_no_agent_and_ends_what_each_is_doing() {
    let Pair { alice, bob, hosts: [host, _], endpoints: [here, _there] } = pair().await;
    let (_serving, served) =
        (alice.serve_wishes(for_anyone(), echo), alice.serve_calls(Callers::Anyone).await.unwrap());
    let never_answered = bob.serve_calls(Callers::Anyone).await.unwrap();
    let stop = async {
        let call = never_answered.next().await;
        here.shutdown().await.unwrap();
        drop(call);
    };
    let (read, called, ()) = soon(async { tokio::join!(alice.read_mail(0), alice.call("bob", b"hi"), stop) }).await;
    assert!(matches!(read, Err(HostError::Mail(MailError::Closed))));
    assert!(matches!(called, Err(HostError::Stopped)));
    assert!(soon(served.next()).await.is_err());
    assert!(matches!(alice.send_mail("bob", "hi").await, Err(HostError::Mail(MailError::Closed))));
    assert!(matches!(alice.ask("bob", wish(json!(1)), &mut ()).await, Err(HostError::Stopped)));
    assert!(matches!(host.create("carol", &[]).await, Err(HostError::Stopped)));
}
