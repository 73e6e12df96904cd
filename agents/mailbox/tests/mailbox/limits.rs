//! Each bound of the mailbox server, and what happens past it.

use std::net::SocketAddr;

use animesh_mailbox::limits::*;
use futures_util::{FutureExt, SinkExt, StreamExt};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio_tungstenite::tungstenite::Message;

use crate::harness::{Server, soon, until};

/// A client on a pipe that holds next to nothing, so that all it leaves unread is the server's to hold.
async fn piped(server: &Server, from: [u8; 4], commands: &[String]) -> DuplexStream {
    let (mut near, far) = tokio::io::duplex(32 << 10);
    tokio::spawn(server.mailbox.serve_one(far, SocketAddr::from((from, 1))));
    let mut bytes = b"GET /v1 HTTP/1.1\r\nUpgrade: websocket\r\nSec-WebSocket-Key: a\r\n\r\n".to_vec();
    for command in commands {
        bytes.extend([&[0x81, 0xff][..], &(command.len() as u64).to_be_bytes(), &[0; 4], command.as_bytes()].concat());
    }
    _ = soon(near.write_all(&bytes)).await;
    near
}

#[tokio::test]
async fn a_command_that_would_swell_or_nest_is_refused_and_the_connection_lives() {
    let server = Server::plain().await;
    let mut client = server.side("a").await;
    let swelling = format!(r#"{{"type":"ping","ping":[{}0]}}"#, r#"{"":0},"#.repeat(140_000));
    client.socket.send(Message::text(swelling)).await.unwrap();
    assert_eq!(client.next().await["type"], "ack");
    let answer = client.next().await;
    assert_eq!(
        (&answer["error"], &answer["orig"]),
        (&json!("the command holds too many values"), &json!({"type": "ping"}))
    );
    for depth in [1000, 500_000] {
        client.socket.send(Message::text("[".repeat(depth) + &"]".repeat(depth))).await.unwrap();
        assert_eq!(client.next().await["type"], "error");
    }
    let long = "x".repeat(MAX_NAME + 1);
    assert!(client.ask(json!({"type": "open", "mailbox": long})).await["error"].to_string().contains("at most 256"));
    client.socket.send(Message::text(json!({"type": "list", "id": long}).to_string())).await.unwrap();
    client.next().await;
    assert!(client.next().await["error"].to_string().contains("'id' must be"));
    assert_eq!(client.list().await, json!([]));
}

#[tokio::test]
async fn those_who_never_read_are_dropped_once_the_budget_is_spent() {
    let server = Server::plain().await;
    let mut resident = server.side("a").await;
    resident.enter("1").await;
    // It comes back in the ack, in the error and in the error's `orig`.
    let echoed = [json!({"type": "list", "id": "x".repeat(MAX_COMMAND - 100)}).to_string()];
    let mut flood = Vec::new();
    for (from, budget, more) in [([192, 0, 2, 1], MAX_BUFFERED_PER_ADDRESS, 15), ([127, 0, 0, 1], MAX_BUFFERED, 50)] {
        for _ in 0..more {
            flood.push(piped(&server, from, &echoed).await);
        }
        until(|| server.mailbox.usage().connections <= 1 + budget / (3 * MAX_COMMAND)).await;
    }
    assert_eq!(resident.add(&"ab".repeat(400_000)).await["type"], "message");
}

#[tokio::test]
async fn commands_wait_while_their_replies_do_and_none_is_lost() {
    let server = Server::plain().await;
    for number in 0..200 {
        server.side("a").await.claim(&format!("{number:040}")).await;
    }
    let mut commands = vec![json!({"type": "bind", "appid": "app", "side": "b"}).to_string()];
    commands.extend(vec![json!({"type": "list"}).to_string(); 200]);
    commands.extend([json!({"type": "allocate"}), json!({"type": "ping", "ping": "last"})].map(|it| it.to_string()));
    let mut stream = piped(&server, [127, 0, 0, 1], &commands).await;
    let mut received = vec![0; 1000];
    soon(stream.read_exact(&mut received)).await.unwrap();
    assert_eq!(server.mailbox.usage().nameplates, 200);
    while !String::from_utf8_lossy(&received[received.len() - 100..]).contains("last") {
        assert!(soon(stream.read_buf(&mut received)).await.unwrap() > 0);
    }
    assert_eq!(String::from_utf8_lossy(&received).matches(r#""type":"nameplates""#).count(), 200);
    assert_eq!(server.mailbox.usage().nameplates, 201);
}

#[tokio::test]
async fn a_side_s_many_listeners_leave_room_for_the_other_side() {
    let (server, open) = (Server::plain().await, json!({"type": "open", "mailbox": "m"}));
    let mut listeners = Vec::new();
    for side in ["a"; MAX_LISTENERS_PER_SIDE].into_iter().chain(["b"]) {
        listeners.push(server.side(side).await);
        listeners.last_mut().unwrap().tell(open.clone()).await;
    }
    assert!(server.side("a").await.ask(open).await["error"].to_string().contains("too many connections"));
    listeners.pop().unwrap().add("01").await;
    for listener in &mut listeners {
        assert_eq!(listener.next().await["body"], "01");
    }
}

#[tokio::test]
async fn an_address_that_sends_too_fast_is_told_and_others_are_not() {
    let server = Server::plain().await;
    let mut hasty = server.connect(Some("192.0.2.1")).await;
    let (mut sink, mut stream) = (&mut hasty.socket).split();
    let flood = async { while sink.send(Message::text(r#"{"type":"ping","ping":1}"#)).await.is_ok() {} };
    let pongs = async {
        let mut pongs = 0;
        loop {
            let text = stream.next().await.unwrap().unwrap().into_text().unwrap();
            if text.contains("too many commands") {
                return pongs;
            }
            pongs += usize::from(text.contains("pong"));
        }
    };
    let pongs = soon(async {
        tokio::select! { pongs = pongs => pongs, () = flood => 0 }
    })
    .await;
    assert!(pongs >= 2000, "{pongs}");
    assert_eq!(server.connect(Some("192.0.2.2")).await.ask(json!({"type": "ping", "ping": 1})).await["pong"], 1);
}

#[tokio::test]
async fn an_endless_request_is_closed() {
    let server = Server::plain().await;
    for headers in [format!("a: {}", "b".repeat(2 * MAX_REQUEST)), "a: b\r\n".repeat(MAX_HEADERS + 1) + "\r\n"] {
        let (mut near, far) = tokio::io::duplex(1 << 20);
        near.write_all(format!("GET / HTTP/1.1\r\n{headers}").as_bytes()).await.unwrap();
        assert!(server.mailbox.serve_one(far, ([127, 0, 0, 1], 1).into()).now_or_never().is_some());
        assert_eq!(near.read(&mut [0]).await.unwrap(), 0);
    }
}

#[tokio::test]
async fn silence_is_ended_after_the_handshake_time_or_an_unanswered_ping() {
    let server = Server::plain().await;
    let ((mut mute, far), mut deaf) = (tokio::io::duplex(64), piped(&server, [127, 0, 0, 1], &[]).await);
    tokio::spawn(server.mailbox.serve_one(far, ([127, 0, 0, 1], 1).into()));
    until(|| server.mailbox.usage().connections == 1).await;
    tokio::time::pause();
    let (start, mut received) = (tokio::time::Instant::now(), Vec::new());
    mute.read_to_end(&mut received).await.unwrap();
    assert_eq!((start.elapsed().as_secs_f64() / HANDSHAKE_TIMEOUT.as_secs_f64()).round(), 1.0);
    deaf.read_to_end(&mut received).await.unwrap();
    assert!(received.ends_with(b"\x89\0"));
    assert_eq!((start.elapsed().as_secs_f64() / PING_INTERVAL.as_secs_f64()).round(), 2.0);
}
