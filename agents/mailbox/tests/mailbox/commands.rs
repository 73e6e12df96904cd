//! Each command, in and out of order.

use std::collections::BTreeSet;

use futures_util::SinkExt;
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;

use crate::harness::{Client, Server, options, until};

#[tokio::test]
async fn two_sides_exchange_and_leave_nothing() {
    let server = Server::plain().await;
    let (mut a, mut b) = (server.side("a").await, server.side("b").await);
    let nameplate = a.ask(json!({"type": "allocate"})).await["nameplate"].as_str().unwrap().to_owned();
    assert_eq!(b.list().await, json!([{"id": nameplate}]));
    let mailbox = a.enter(&nameplate).await;
    a.add("01").await;
    assert_eq!(b.enter(&nameplate).await, mailbox);
    let queued = b.next().await;
    assert_eq!(["type", "side", "phase", "body", "id"].map(|key| &queued[key]), ["message", "a", "p", "01", "c0de"]);
    b.add("02").await;
    assert_eq!(a.next().await["body"], "02");
    for side in [&mut a, &mut b] {
        assert_eq!(side.ask(json!({"type": "release"})).await["type"], "released");
    }
    assert_eq!(a.list().await, json!([]));
    a.close("happy").await;
    b.close("happy").await;
    let usage = server.mailbox.usage();
    assert_eq!((usage.mailboxes, usage.bytes, server.moods()), (0, 0, json!({"happy": 1})));
}

#[tokio::test]
async fn the_welcome_and_the_list_follow_the_options() {
    let options = options(|it| {
        (it.motd, it.error, it.advertise_version) = (Some("\"hi\"".into()), Some("no".into()), Some("1.0".into()));
        it.allows_list = false;
    });
    let server = Server::start(None, options).await;
    let mut client = server.connect(Some("10.9.9.9, 192.0.2.7")).await.bound("app", "a").await;
    let address = json!({"ipv4": "192.0.2.7", "port": 0});
    assert_eq!(
        client.welcome,
        json!({"motd": "\"hi\"", "error": "no", "current_cli_version": "1.0", "your-address": address})
    );
    client.claim("1").await;
    assert_eq!(client.list().await, json!([]));
}

#[tokio::test]
async fn allocation_takes_the_shortest_nameplates() {
    let (server, mut given) = (Server::plain().await, BTreeSet::new());
    server.side("z").await.claim("07").await;
    for number in 1..=101 {
        let answer = server.side("a").await.ask(json!({"type": "allocate"})).await;
        let nameplate = answer["nameplate"].as_str().unwrap().to_owned();
        assert!(nameplate.len() == number.to_string().len() && given.insert(nameplate), "{answer}");
    }
    server.side("a").await.ask(json!({"type": "release", "nameplate": "7"})).await;
    assert_eq!(server.side("a").await.ask(json!({"type": "allocate"})).await["nameplate"], "7");
}

#[tokio::test]
async fn a_third_side_and_another_app_disturb_nobody() {
    let server = Server::plain().await;
    let (mut a, mut b, mut c) = (server.side("a").await, server.side("b").await, server.side("c").await);
    let mailbox = a.enter("4").await;
    b.enter("4").await;
    assert_eq!(c.claim("4").await["error"], "crowded");
    assert_eq!(c.ask(json!({"type": "open", "mailbox": mailbox})).await["error"], "crowded");
    c.ask(json!({"type": "release", "nameplate": "4"})).await;
    c.ask(json!({"type": "close", "mailbox": mailbox})).await;
    let mut other = server.connect(None).await.bound("other", "c").await;
    other.tell(json!({"type": "open", "mailbox": mailbox})).await;
    other.add("ff").await;
    other.close("scary").await;

    a.add("01").await;
    assert_eq!(b.next().await["body"], "01");
    a.close("happy").await;
    b.close("happy").await;
    assert_eq!((a.list().await, server.moods()), (json!([]), json!({"crowded": 1, "scary": 1})));
}

#[tokio::test]
async fn only_a_second_side_that_is_gone_and_added_nothing_gives_way() {
    let server = Server::plain().await;
    let leave = async |client| {
        let before = server.mailbox.usage().connections;
        drop::<Client>(client);
        until(|| server.mailbox.usage().connections < before).await;
    };
    let refused = async || {
        let mut third = server.side("third").await;
        assert_eq!(third.claim("4").await["error"], "crowded");
        leave(third).await;
    };
    let (mut maker, mut wrong) = (server.side("maker").await, server.side("wrong").await);
    let mailbox = maker.enter("4").await;
    leave(maker).await;
    wrong.claim("4").await;
    refused().await;
    leave(wrong).await;

    let mut listener = server.side("listener").await;
    listener.tell(json!({"type": "open", "mailbox": mailbox})).await;
    refused().await;
    listener.close("lonely").await;

    let mut right = server.side("right").await;
    assert_eq!(right.enter("4").await, mailbox);
    right.add("01").await;
    leave(right).await;
    refused().await;
    assert_eq!(server.side("wrong").await.claim("4").await["error"], "crowded");
    let mut maker = server.side("maker").await;
    assert_eq!((maker.enter("4").await, maker.next().await["side"].take()), (mailbox, json!("right")));
}

#[tokio::test]
async fn wrong_commands_get_an_error_with_the_original() {
    let server = Server::plain().await;
    let mut client = server.connect(None).await;
    let steps = [
        (json!({"type": "list"}), "must bind first"),
        (json!({"type": "ping"}), "ping requires 'ping'"),
        (json!({"type": "bind", "side": "a"}), "bind requires 'appid'"),
        (json!({"type": "bind", "appid": "x", "side": 1}), "'side' must be a string"),
        (json!({"type": "bind", "appid": "x", "side": "a", "unknown": 1}), ""),
        (json!({"type": "bind", "appid": "x", "side": "a"}), "already bound"),
        (json!({"type": 7}), "unknown type"),
        (json!({"type": "release"}), "must follow claim"),
        (json!({"type": "close"}), "must follow open"),
        (json!({"type": "add", "phase": "p", "body": ""}), "must open mailbox"),
        (json!({"type": "claim", "nameplate": "x"}), "digits"),
        (json!({"type": "claim", "nameplate": "1".repeat(41)}), "digits"),
        (json!({"type": "open", "mailbox": "m"}), ""),
        (json!({"type": "open", "mailbox": "m"}), "only one open"),
        (json!({"type": "add", "body": "00"}), "missing 'phase'"),
        (json!({"type": "add", "phase": "p", "body": "\"}"}), "hex"),
        (json!({"type": "close", "mailbox": "n"}), "same mailbox"),
    ];
    for (mut command, why) in steps {
        if why.is_empty() {
            client.tell(command).await;
            continue;
        }
        let answer = client.ask(command.clone()).await;
        command["id"] = "c0de".into();
        assert!(answer["error"].as_str().unwrap().contains(why) && answer["orig"] == command, "{answer}");
    }
    for (text, orig) in [("{}", json!({})), ("[1]", json!([1])), ("{oops", json!("{oops")), ("", json!(""))] {
        client.socket.send(Message::text(text)).await.unwrap();
        let answer = client.next().await;
        assert_eq!((&answer["type"], &answer["orig"]), (&json!("error"), &orig));
    }
    let huge = format!(r#"{{"type":"add","phase":"p","body":"{}"}}"#, "00".repeat(3 << 20));
    client.socket.send(Message::text(huge)).await.unwrap();
    assert_eq!(client.next().await["type"], "ack");
    assert_eq!(client.next().await["orig"], json!({"type": "add", "phase": "p"}));
    assert_eq!(client.ask(json!({"type": "ping", "ping": 5})).await["pong"], 5);
    assert_eq!(client.add(&"ab".repeat(200_000)).await["type"], "message");
}

#[tokio::test]
async fn each_step_is_taken_once_on_a_connection() {
    let server = Server::plain().await;
    let mut client = server.side("a").await;
    for (command, answer) in [
        (json!({"type": "allocate"}), "allocated"),
        (json!({"type": "claim", "nameplate": "77"}), "claimed"),
        (json!({"type": "release"}), "released"),
        (json!({"type": "close", "mailbox": "m"}), "closed"),
    ] {
        assert_eq!(client.ask(command.clone()).await["type"], answer);
        assert_eq!(client.ask(command).await["type"], "error");
    }
}
