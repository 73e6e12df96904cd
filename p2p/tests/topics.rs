//! Named topics between whole endpoints.

use std::sync::Arc;
use std::time::Duration;

use animesh_handshake::SecretKey;
use animesh_p2p::topics::{Gap, MAX_MESSAGE, Message, Subscription, Topic, TopicError, Verdict};
use animesh_p2p::{Endpoint, EndpointConfig};
use animesh_wire::pubsub::{TopicId, TopicRole};
use animesh_wire::{Batch, BatchEntry, NetworkId, Position, Proof};
use bytes::Bytes;

/// Only a test that fails waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// An endpoint that dials `peers` and nobody else.
async fn endpoint_with(peers: &[&Endpoint], change: impl FnOnce(&mut EndpointConfig)) -> Endpoint {
    let mut config = EndpointConfig::new(NetworkId::named("test"));
    config.listen = Some(vec!["127.0.0.1:0".parse().unwrap()]);
    config.peers = peers.iter().flat_map(|peer| peer.listen_addrs()).collect();
    config.discover = false;
    change(&mut config);
    Endpoint::start(config).await.unwrap()
}

async fn endpoint(peers: &[&Endpoint]) -> Endpoint {
    endpoint_with(peers, |_| {}).await
}

async fn event(subscription: &mut Subscription) -> Result<Message, Gap> {
    tokio::time::timeout(PATIENCE, subscription.recv()).await.expect("an event comes").expect("the endpoint runs")
}

async fn text(subscription: &mut Subscription) -> String {
    String::from_utf8(event(subscription).await.unwrap().data.into()).unwrap()
}

async fn until(is_done: impl Fn() -> bool) {
    let polling = async {
        while !is_done() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(PATIENCE, polling).await.expect("it happens");
}

fn topic_bytes_received(endpoint: &Endpoint) -> u64 {
    endpoint.handle().0.connections.received.read().last().unwrap().1
}

fn lowest_score(endpoint: &Endpoint) -> f64 {
    endpoint.peers().iter().map(|peer| peer.score).fold(0.0, f64::min)
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_published_before_any_connection_arrives_in_order_and_once() {
    let (publisher, subscriber) = (endpoint(&[]).await, endpoint(&[]).await);
    let (mut own, mut subscription) =
        (publisher.topics().subscribe("chat").unwrap(), subscriber.topics().subscribe("chat").unwrap());
    let first = publisher.topics().publish("chat", "same").await.unwrap().seq;
    for n in 1..2000 {
        let data = if n == 1 { "same".into() } else { n.to_string() };
        assert_eq!(publisher.topics().publish("chat", data).await.unwrap().seq, first + n);
    }
    subscriber.add_peer(publisher.listen_addrs().remove(0));
    for subscription in [&mut subscription, &mut own] {
        for n in 0..2000 {
            let message = event(subscription).await.unwrap();
            assert_eq!((message.from, message.seq), (Some(publisher.id()), first + n));
            assert_eq!(message.data, if n < 2 { "same".into() } else { n.to_string() });
        }
    }
    // Far fewer signatures than messages.
    assert!(topic_bytes_received(&subscriber) < 2000 * 1000);

    // Coming back brings the retained minute again, and none of it is delivered twice.
    drop(subscription);
    let mut subscription = subscriber.topics().subscribe("chat").unwrap();
    publisher.topics().publish("chat", "next").await.unwrap();
    assert_eq!(text(&mut subscription).await, "next");
    assert_eq!([&publisher, &subscriber].map(lowest_score), [0.0; 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn subscribers_meet_across_nodes_that_carry_none_of_their_gossip() {
    let left = endpoint(&[]).await;
    let right = endpoint(&[&left]).await;
    // Two groups, each with a member that has no peer outside the topic.
    let (a, b) = (endpoint(&[&left]).await, endpoint(&[&right]).await);
    let (behind_a, behind_b, outsider) = (endpoint(&[&a]).await, endpoint(&[&b]).await, endpoint(&[&right]).await);
    let subscribers = [&a, &b, &behind_a, &behind_b];
    let mut subscriptions = subscribers.map(|it| it.topics().subscribe("far").unwrap());
    behind_a.topics().publish("far", "from a subscriber").await.unwrap();
    for subscription in &mut subscriptions {
        assert_eq!(text(subscription).await, "from a subscriber");
    }
    outsider.topics().wait_for_listener("far").await.unwrap();
    outsider.topics().publish("far", vec![7; MAX_MESSAGE]).await.unwrap();
    for subscription in &mut subscriptions {
        assert_eq!(event(subscription).await.unwrap().data, vec![7; MAX_MESSAGE]);
    }
    assert_eq!([&left, &right].map(topic_bytes_received), [0; 2]);
    assert_eq!(outsider.topics().stats().delivered, 0);
    assert_eq!([&left, &right, &a, &b, &outsider].map(lowest_score), [0.0; 5]);
}

#[tokio::test(flavor = "multi_thread")]
async fn subscribers_that_can_dial_each_other_give_up_their_circuit() {
    let middle = endpoint(&[]).await;
    let dials_only_for_circuits = |config: &mut EndpointConfig| (config.discover, config.max_outbound) = (true, 0);
    let a = endpoint_with(&[&middle], dials_only_for_circuits).await;
    let b = endpoint_with(&[&middle], dials_only_for_circuits).await;
    let _subscriptions = [&a, &b].map(|it| it.topics().subscribe("near").unwrap());
    until(|| a.peers().iter().any(|peer| peer.node_id == b.id())).await;
    until(|| [&a, &b].iter().all(|it| it.topics().stats().links == 0 && it.topics().list()[0].peers == 1)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_accepted_messages_of_a_batch_are_relayed() {
    let middle = endpoint(&[]).await;
    let judge = |message: &Message| match &*message.data {
        b"bad" => Verdict::Reject,
        b"dull" => Verdict::Ignore,
        _ => Verdict::Accept,
    };
    let topics = [Topic::new("judged"), Topic::unsigned("judged")];
    let mut judged = topics.each_ref().map(|topic| middle.topics().subscribe_with(topic, judge).unwrap());
    assert!(matches!(middle.topics().subscribe_with("judged", judge), Err(TopicError::HasValidator)));
    assert!(matches!(middle.topics().publish("judged", "bad").await, Err(TopicError::Rejected)));
    // The far one talks to nobody else, so that nothing gets past the validator.
    let (publisher, far) =
        (endpoint(&[&middle]).await, endpoint_with(&[&middle], |it| it.allow = vec![middle.id()]).await);
    let mut behind = topics.each_ref().map(|topic| far.topics().subscribe(topic).unwrap());
    for topic in &topics {
        for data in ["one", "bad", "dull", "one", "two"] {
            publisher.topics().publish(topic, data).await.unwrap();
        }
    }
    for expected in ["one", "one", "two"] {
        assert_eq!(text(&mut judged[0]).await, expected);
    }
    assert_eq!(text(&mut behind[0]).await, "one");
    assert_eq!(event(&mut behind[0]).await.map_err(|gap| (gap.from, gap.missed)), Err((Some(publisher.id()), 2)));
    assert_eq!([text(&mut behind[0]).await, text(&mut behind[0]).await], ["one", "two"]);
    for unsigned in [&mut judged[1], &mut behind[1]] {
        let mut texts = [text(unsigned).await, text(unsigned).await];
        texts.sort();
        assert_eq!((texts, unsigned.try_recv()), (["one", "two"].map(String::from), None));
    }
    until(|| lowest_score(&middle) < -35.0).await;
    assert_eq!(lowest_score(&far), 0.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn forgeries_cost_score_and_replays_are_dropped() {
    let subscriber = endpoint(&[]).await;
    let (mut subscription, liar) = (subscriber.topics().subscribe("t").unwrap(), endpoint(&[&subscriber]).await);
    let (victim, topic, network) = (SecretKey::from_seed(&[1; 32]), TopicId::new("t", true), NetworkId::named("test"));
    let now = animesh_guard::unix_ms();
    let signed = |signer: &SecretKey, network: &NetworkId, signed_topic, time, seq, texts: &[&'static str]| {
        let entries = Vec::from_iter(texts.iter().map(|&text| BatchEntry::new(Bytes::from(text))));
        let position = Position { run: 1, seq, time, previous: 0 };
        let signature = signer.sign(&Batch::signing_bytes(network, signed_topic, position, &entries)).into();
        let proof =
            Proof { position, sig_alg: victim.alg(), public_key: victim.public_key().to_vec().into(), signature };
        Batch::new(topic, &entries, Some(&proof))
    };
    let send = |batch| {
        liar.handle().0.gossip.step(|gossip, cx| {
            gossip.set_topic_role(topic, TopicRole::Publisher, cx.now);
            gossip.publish_batch(batch, cx);
        })
    };
    let true_one = signed(&victim, &network, topic, now, 1, &["first", "second"]);
    send(true_one.clone());
    assert_eq!([text(&mut subscription).await, text(&mut subscription).await], ["first", "second"]);
    send(true_one.keeping(&[true, false]));
    send(signed(&victim, &network, topic, now - 11 * 60_000, 3, &["too old"]));
    until(|| subscriber.topics().stats().ignored == 1).await;
    assert_eq!(lowest_score(&subscriber), 0.0);

    send(signed(&SecretKey::from_seed(&[2; 32]), &network, topic, now, 3, &["another key"]));
    send(signed(&victim, &NetworkId::named("other"), topic, now, 3, &["another network"]));
    send(signed(&victim, &network, TopicId::new("u", true), now, 3, &["another topic"]));
    send(Batch::new(topic, &[BatchEntry::new(Bytes::from("no signature"))], None));
    send(signed(&victim, &network, topic, now, 3, &["third"]));
    let third = event(&mut subscription).await.unwrap();
    assert_eq!((third.from, third.data), (Some(victim.node_id()), "third".into()));
    until(|| lowest_score(&subscriber) < -75.0).await;
    assert_eq!((subscriber.topics().stats().rejected, subscription.try_recv()), (4, None));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_topic_whose_validator_is_stuck_holds_up_no_other() {
    let subscriber = endpoint(&[]).await;
    let (gate, publisher) = (Arc::new(parking_lot::RwLock::new(())), endpoint(&[&subscriber]).await);
    let (flood, calm) = (Topic::unsigned("flood"), Topic::unsigned("calm"));
    let (waiting, (open, opened)) = (gate.clone(), std::sync::mpsc::channel::<()>());
    let (closed, is_closed) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || (gate.write(), closed.send(()), opened.recv()).2);
    is_closed.await.unwrap();
    let stuck = move |_: &Message| (waiting.read(), Verdict::Accept).1;
    let (mut flooded, mut calmly) =
        (subscriber.topics().subscribe_with(&flood, stuck).unwrap(), subscriber.topics().subscribe(&calm).unwrap());
    let topics = publisher.topics();
    let flooding = tokio::spawn(async move {
        for n in 0..150_u8 {
            topics.publish(&flood, vec![n; 128 << 10]).await.unwrap();
        }
    });
    let validating = || subscriber.handle().0.gossip.read(|gossip| gossip.usage().validating_bytes);
    until(|| validating() >= 1 << 20).await;
    publisher.topics().publish(&calm, "hello").await.unwrap();
    assert_eq!(text(&mut calmly).await, "hello");
    assert!(validating() <= 9 << 20);
    drop(open);
    for _ in 0..150 {
        event(&mut flooded).await.unwrap();
    }
    flooding.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_publisher_over_the_rate_leaves_a_gap_and_others_go_on() {
    let subscriber = endpoint_with(&[], |config| config.topic_limits.publisher_rate = 1000).await;
    let mut subscription = subscriber.topics().subscribe("t").unwrap();
    let (loud, quiet) = (endpoint(&[&subscriber]).await, endpoint(&[&subscriber]).await);
    for _ in 0..8 {
        loud.topics().publish("t", vec![0; MAX_MESSAGE]).await.unwrap();
    }
    until(|| subscriber.topics().stats().rate_limited == 4).await;
    let (mut delivered, mut missed) = (0, 0);
    while delivered + missed < 8 {
        match event(&mut subscription).await {
            Ok(_) => delivered += 1,
            Err(gap) => missed += gap.missed,
        }
    }
    quiet.topics().publish("t", "hello").await.unwrap();
    assert_eq!((missed, text(&mut subscription).await), (4, "hello".into()));
}

#[tokio::test]
async fn bad_calls_name_their_limit_and_the_topic_goes_on() {
    let endpoint = endpoint_with(&[], |config| config.topic_limits.max_topics = 2).await;
    let topics = endpoint.topics();
    let (mut subscription, second) = (topics.subscribe("one").unwrap(), topics.subscribe("two").unwrap());
    assert!(matches!(topics.subscribe("three"), Err(TopicError::TooManyTopics(2))));
    drop(second);
    topics.subscribe("three").unwrap();
    for name in ["", &"x".repeat(257)] {
        assert!(matches!(topics.publish(name, "").await, Err(TopicError::Name)));
    }
    assert!(topics.publish("one", vec![0; MAX_MESSAGE + 1]).await.unwrap_err().to_string().contains("192 KiB"));
    topics.publish("one", "").await.unwrap();
    assert_eq!(text(&mut subscription).await, "");
    endpoint.shutdown().await.unwrap();
    assert!(subscription.recv().await.is_none() && matches!(topics.publish("one", "").await, Err(TopicError::Stopped)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shutdown_delivers_what_was_published_and_a_restart_reuses_no_number() {
    let (subscriber, dir) = (endpoint(&[]).await, tempfile::tempdir().unwrap());
    let (mut subscription, key) =
        (subscriber.topics().subscribe("t").unwrap(), Arc::new(SecretKey::from_seed(&[1; 32])));
    let mut last = 0;
    for _ in 0..2 {
        let keeping = |it: &mut EndpointConfig| (it.key, it.peers_dir) = (Some(key.clone()), Some(dir.path().into()));
        let publisher = endpoint_with(&[&subscriber], keeping).await;
        publisher.topics().wait_for_listener("t").await.unwrap();
        publisher.topics().publish("t", "bye").await.unwrap();
        publisher.shutdown().await.unwrap();
        let seq = event(&mut subscription).await.unwrap().seq;
        assert!(std::mem::replace(&mut last, seq) < seq);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn thousands_of_active_topics_reach_a_peer_that_connects_late() {
    let (a, b) = (endpoint(&[]).await, endpoint(&[]).await);
    let topics = Vec::from_iter((0..3000).map(|n| Topic::unsigned(&n.to_string())));
    let mut subscriptions = Vec::from_iter(topics.iter().map(|topic| b.topics().subscribe(topic).unwrap()));
    for topic in &topics {
        a.topics().publish(topic, topic.name().to_owned()).await.unwrap();
    }
    b.add_peer(a.listen_addrs().remove(0));
    for (topic, subscription) in topics.iter().zip(&mut subscriptions) {
        assert_eq!(text(subscription).await, topic.name());
    }
    assert_eq!(a.handle().0.connections.ended.load(std::sync::atomic::Ordering::Relaxed), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn many_busy_topics_share_a_link_without_overflowing_it() {
    let middle = endpoint(&[]).await;
    let (a, b) = (endpoint(&[&middle]).await, endpoint(&[&middle]).await);
    let topics = Vec::from_iter((0..16).map(|n| Topic::unsigned(&n.to_string())));
    for (topic, n) in topics.iter().flat_map(|topic| (0..8).map(move |n| (topic, n))) {
        a.topics().publish(topic, vec![n; 128 << 10]).await.unwrap();
    }
    for mut subscription in Vec::from_iter(topics.iter().map(|topic| b.topics().subscribe(topic).unwrap())) {
        for _ in 0..8 {
            event(&mut subscription).await.unwrap();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_without_a_validator_is_not_blamed_for_a_signed_message() {
    let relay = endpoint(&[]).await;
    let (_relaying, publisher) = (relay.topics().subscribe("t").unwrap(), endpoint(&[&relay]).await);
    let judge = endpoint_with(&[&relay], |it| it.allow = vec![relay.id()]).await;
    let verdict = |message: &Message| if message.data == "bad" { Verdict::Reject } else { Verdict::Accept };
    let mut judged = judge.topics().subscribe_with("t", verdict).unwrap();
    for data in ["bad", "good"] {
        publisher.topics().publish("t", data).await.unwrap();
    }
    assert_eq!((text(&mut judged).await, judge.topics().stats().rejected), ("good".into(), 1));
    assert_eq!(lowest_score(&judge), 0.0);
}
