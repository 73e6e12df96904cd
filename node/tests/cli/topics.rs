//! `topic pub`, `topic sub` and `topic list`, and the chat example.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use animesh::topics::MAX_MESSAGE;
use serde_json::{Value, json};

use crate::harness::{Finished, Node, PROGRAM, Process, User, text, until};

/// Two users whose nodes are peers. Only the first has a chain.
fn pair() -> [(User, Node); 2] {
    let (alice, bob) = (User::new(), User::new());
    let first = alice.regtest("");
    let second = bob.regtest(&format!("--no-chain --peer {}", first.address()));
    [(alice, first), (bob, second)]
}

#[track_caller]
fn wait_for_subscription(user: &User) {
    until("it has subscribed", || user.lines("topic list").iter().any(|it| it["subscriptions"] == 1).then_some(()));
}

#[track_caller]
fn subscribe(user: &User, words: &str) -> Process {
    let process = user.spawn(&mut user.command(&format!("topic sub {words}")));
    wait_for_subscription(user);
    process
}

fn publish_input(user: &User, name: &str, input: &[u8]) -> Finished {
    user.write("input", input);
    user.finish(user.command(&format!("topic pub {name}")).stdin(File::open(user.path("input")).unwrap()))
}

#[track_caller]
fn next(subscriber: &Process) -> Value {
    subscriber.line().parse().unwrap()
}

#[test]
fn texts_files_and_lines_arrive_once_and_in_order() {
    let [(alice, node), (bob, _peer)] = pair();
    let subscriber = subscribe(&bob, "news --json --count 8");
    let first = alice.finish(&mut alice.command("topic pub news hello --json"));
    assert_eq!(first.stderr, "");
    let seq = first.ok().parse::<Value>().unwrap()["seq"].as_u64().unwrap();
    alice.ok("topic pub news hello");
    let (escapes, bytes) = (vec![1; MAX_MESSAGE], vec![0xff; MAX_MESSAGE]);
    for content in [&escapes, &bytes] {
        alice.write("file", content);
        alice.ok("topic pub news --file file");
    }
    publish_input(&alice, "news", b"\xef\xbb\xbfone\r\n\n\xff\xfe\nlast").ok();

    let payloads = [
        ("text", "hello".into()),
        ("text", "hello".into()),
        ("text", String::from_utf8(escapes).unwrap()),
        ("hex", format!("0x{}", hex::encode(bytes))),
        ("text", "one".into()),
        ("text", String::new()),
        ("hex", "0xfffe".into()),
        ("text", "last".into()),
    ];
    for ((key, value), seq) in payloads.into_iter().zip(seq..) {
        assert!(next(&subscriber) == json!({"topic": "news", "from": node.id(), "seq": seq, key: value}), "{seq}");
    }
    let end = subscriber.finish();
    assert_eq!((end.stderr.clone(), end.ok()), (String::new(), String::new()));
    assert_eq!(alice.json("topic list")["published"], 8);
    assert!(node.rpc().metrics().contains("animesh_pubsub_messages_total{outcome=\"published\"} 8"));
}

#[test]
fn a_line_leaves_as_it_comes_and_a_large_file_in_batches() {
    const LINES: usize = 100_000;
    let [(alice, node), (bob, _peer)] = pair();
    let subscriber = subscribe(&bob, "log");
    let (input, mut keys) = std::io::pipe().unwrap();
    let publisher = alice.spawn(alice.command("topic pub log").stdin(input));
    keys.write_all(b"\x1b[2Jfirst\nsec").unwrap();
    assert_eq!(subscriber.line(), format!("{}  \\u{{1b}}[2Jfirst", &node.id()[2..10]));
    drop(keys);
    assert_eq!(publisher.finish().ok(), "Published 2 messages.\n");
    assert!(subscriber.line().ends_with("  sec"));

    publish_input(&alice, "log", String::from_iter((0..LINES).map(|n| format!("{n}\n"))).as_bytes()).ok();
    (0..LINES).for_each(|n| assert_eq!(subscriber.line()[10..], n.to_string()));
    assert_eq!(subscriber.log(), "");
}

#[test]
fn bad_input_is_refused_by_the_limit_s_name_and_the_topic_goes_on() {
    let user = User::new();
    user.is_refused("topic sub news", 1, &["no node is running"]);
    let node = user.regtest("--no-chain --max-topics 2");
    user.finish(user.command("topic pub").args(["", "text"])).refused(2, &["1 to 256 bytes"]);
    user.finish(&mut user.command("topic pub news --file /dev/zero")).refused(1, &["/dev/zero", "192 KiB"]);
    user.finish(&mut user.command("topic pub news --file absent")).refused(1, &["absent"]);

    let subscriber = subscribe(&user, "news --json");
    let (rpc, long) = (node.rpc(), "x".repeat(MAX_MESSAGE + 1));
    for (method, params, words) in [
        ("topic.publish", json!(["news", long]), "192 KiB"),
        ("topic.publishMany", json!(["news", [{"text": "not sent"}, {"text": long}]]), "192 KiB"),
        ("topic.publishMany", json!(["news", []]), "at least one"),
        ("topic.publish", json!(["news"]), "`text`"),
        ("topic.publish", json!({"name": "news", "hex": "0xf"}), "`hex`"),
        ("topic.publish", json!(["", "text"]), "256 bytes"),
    ] {
        let answer = rpc.answer(method, params).unwrap();
        assert!(text(&answer["error"]["message"]).contains(words), "{answer}");
    }
    let mixed = publish_input(&user, "news", format!("before\n{long}\nafter\n").as_bytes());
    assert!(mixed.status.code() == Some(1) && mixed.stderr.contains("line 2 is too large"), "{mixed:?}");
    assert_eq!([next(&subscriber)["text"].take(), next(&subscriber)["text"].take()], ["before", "after"]);

    let unheard = user.finish(&mut user.command("topic pub news text --unsigned"));
    assert!(unheard.status.success() && unheard.stderr.contains("nobody is known to listen"), "{unheard:?}");
    let late = user.json("topic sub news --unsigned --count 1");
    assert_eq!(late, json!({"topic": "news", "from": null, "seq": 0, "text": "text"}));
    user.finish(&mut user.command("topic sub third")).refused(1, &["limit of 2 topics", "--max-topics"]);
}

#[test]
fn a_subscriber_outlasts_its_node() {
    let [(alice, node), (bob, peer)] = pair();
    let subscriber = subscribe(&bob, "news --json");
    alice.ok("topic pub news before");
    assert_eq!(next(&subscriber)["text"], "before");
    peer.kill();
    alice.ok("topic pub news meanwhile");
    std::fs::remove_file(bob.path("data/rpc.token")).unwrap();
    let _peer = bob.regtest(&format!("--peer {}", node.address()));
    assert_eq!(next(&subscriber)["text"], "meanwhile");
    alice.ok("topic pub news after");
    assert_eq!(next(&subscriber)["text"], "after");
    assert!(subscriber.log().contains("lost the node") && !subscriber.log().contains("gap"), "{}", subscriber.log());
}

#[test]
fn a_reader_that_stops_is_told_how_many_it_missed() {
    /// 131 MiB, which is more than `topic sub`, the node and the socket between them hold together.
    const MESSAGES: usize = 700;
    let user = User::new();
    let _node = user.regtest("--no-chain --publisher-rate 1GiB/s");
    let mut command = user.command("topic sub flood --json");
    let mut child = command.stdout(Stdio::piped()).stderr(File::create(user.path("log")).unwrap()).spawn().unwrap();
    wait_for_subscription(&user);
    let line = "x".repeat(MAX_MESSAGE) + "\n";
    // A second subscriber shows when the node has sent everything.
    let witness = user.spawn(&mut user.command("topic sub flood"));
    until("both have subscribed", || (user.json("topic list")["subscriptions"] == 2).then_some(()));
    publish_input(&user, "flood", (line.repeat(MESSAGES) + "end\n").as_bytes()).ok();
    while !witness.line().ends_with("end") {}

    let lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    let read = lines.take_while(|line| line.len() > MAX_MESSAGE).count();
    _ = (child.kill(), child.wait());
    let log = user.read("log");
    let gaps =
        log.lines().map(|line| line.strip_prefix("warning: a gap: missed ").expect(line).split(' ').next().unwrap());
    let missed: usize = gaps.map(|count| count.parse::<usize>().unwrap()).sum();
    assert!(missed > 0 && read + missed == MESSAGES, "{read} were read; {log}");
}

#[test]
fn two_of_the_chat_example_talk_and_it_fits_in_25_lines() {
    assert!(include_str!("../../examples/chat.rs").lines().count() <= 25);
    let program = Path::new(PROGRAM).with_file_name("examples").join("chat");
    // `cargo test` builds the examples, unless it is given a target.
    if !program.exists() {
        let build = Command::new(env!("CARGO")).args(["build", "--workspace", "--example", "chat"]).status();
        assert!(build.unwrap().success());
    }
    let user = User::new();
    let start = |peer: Option<String>| {
        let (input, keys) = std::io::pipe().unwrap();
        let chat = user.spawn(Command::new(&program).args(peer).stdin(input));
        let port = chat.line().rsplit(' ').next().unwrap().to_owned();
        (chat, keys, port)
    };
    let (alice, mut alice_keys, port) = start(None);
    let (bob, mut bob_keys, _) = start(Some(format!("127.0.0.1:{port}")));
    for (keys, words) in [(&mut bob_keys, "hello"), (&mut alice_keys, "who is there?")] {
        writeln!(keys, "{words}").unwrap();
        let [here, there] = [alice.line(), bob.line()];
        assert!(here == there && here.ends_with(&format!(": {words:?}")), "{here}, {there}");
    }
    writeln!(bob_keys, "bye").unwrap();
    drop(bob_keys);
    bob.finish().ok();
    assert!(alice.line().ends_with("\"bye\""));
}
