//! The transit relay.

use std::net::SocketAddr;

use animesh_mailbox::{Options, Relay};
use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_tungstenite::tungstenite::Message;

use crate::harness::{options, soon, until, websocket};

pub async fn start(options: Options) -> (Relay, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (relay, address) = (Relay::new(&options), listener.local_addr().unwrap());
    let serving = relay.clone();
    tokio::spawn(async move { serving.serve(listener).await });
    (relay, address)
}

pub fn line(side: u8) -> String {
    format!("please relay {:064x} for side {side:016x}\n", 7)
}

pub async fn say(address: SocketAddr, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

pub async fn rest(mut stream: TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    soon(stream.read_to_end(&mut bytes)).await.unwrap();
    bytes
}

pub async fn ok(stream: &mut TcpStream) {
    let mut answer = [0; 3];
    soon(stream.read_exact(&mut answer)).await.unwrap();
    assert_eq!(&answer, b"ok\n");
}

#[tokio::test]
async fn a_side_pairs_only_with_another_and_its_spares_are_closed() {
    let (relay, address) = start(Options::default()).await;
    let mut first = say(address, &line(1)).await;
    until(|| relay.usage().waiting == 1).await;
    let spare = say(address, &line(1)).await;
    until(|| relay.usage().waiting == 2).await;
    let mut old = say(address, &format!("please relay {:064x}\n", 7)).await;
    for (stream, word) in [(&mut first, b"one"), (&mut old, b"two")] {
        ok(stream).await;
        stream.write_all(word).await.unwrap();
        stream.shutdown().await.unwrap();
    }
    assert_eq!([rest(spare).await, rest(first).await, rest(old).await], [&b""[..], b"two", b"one"]);
    until(|| relay.usage().happy == 1).await;
    assert_eq!((relay.usage().bytes, relay.usage().redundant), (6, 1));
}

#[tokio::test]
async fn bad_and_impatient_clients_are_told() {
    let (relay, address) = start(Options::default()).await;
    for bad in ["\n".into(), line(1).replace('7', "z"), line(1).replace("side ", "side 0"), "x".repeat(5000)] {
        assert_eq!(rest(say(address, &bad).await).await, b"bad handshake\n");
    }
    assert_eq!(rest(say(address, &(line(1) + "x")).await).await, b"impatient\n");
    let (mut late, gone) = (say(address, &line(1)).await, say(address, &line(1)).await);
    until(|| relay.usage().waiting == 2).await;
    late.write_all(b"x").await.unwrap();
    assert_eq!(rest(late).await, b"impatient\n");
    drop(gone);
    until(|| relay.usage().lonely == 1).await;
    let page = String::from_utf8(rest(say(address, "GET /usage HTTP/1.1\r\n\r\n").await).await).unwrap();
    assert!(page.contains(r#""waiting":0"#) && page.contains(r#""errory":6"#), "{page}");
    assert!(
        rest(say(address, "GET /usage HTTP/1.1\r\nX-Forwarded-For: 192.0.2.1\r\n\r\n").await)
            .await
            .starts_with(b"HTTP/1.1 404")
    );
}

#[tokio::test]
async fn a_websocket_pairs_with_tcp() {
    let (_, address) = start(Options::default()).await;
    let data = Vec::from_iter((0..700_001_u32).map(|n| (n % 251) as u8));
    let (mut tcp, mut web) = (say(address, &line(1)).await, websocket(address, None).await.unwrap());
    web.send(Message::Ping("?".into())).await.unwrap();
    assert_eq!(soon(web.next()).await.unwrap().unwrap(), Message::Pong("?".into()));
    web.send(Message::binary(line(2))).await.unwrap();
    assert_eq!(soon(web.next()).await.unwrap().unwrap(), Message::binary("ok\n"));
    let echo = tokio::spawn(async move {
        ok(&mut tcp).await;
        let mut bytes = vec![0; 700_001];
        tcp.read_exact(&mut bytes).await.unwrap();
        tcp.write_all(&bytes).await.unwrap();
    });
    web.send(Message::binary(data.clone())).await.unwrap();
    let mut back = Vec::new();
    while let Message::Binary(bytes) = soon(web.next()).await.unwrap().unwrap() {
        back.extend(bytes);
    }
    assert!(back == data && echo.await.is_ok());
}

#[tokio::test]
async fn a_receiver_that_does_not_read_stops_the_sender_and_loses_nothing() {
    let (_, address) = start(Options::default()).await;
    let (mut sender, mut receiver) = (say(address, &line(1)).await, say(address, &line(2)).await);
    ok(&mut sender).await;
    ok(&mut receiver).await;
    // The relay shares this thread, so a sender that is still blocked after many turns has been pushed back.
    let (chunk, mut sent, mut blocked_turns) = (vec![1; 1 << 20], 0, 0);
    while blocked_turns < 1000 {
        match sender.try_write(&chunk) {
            Ok(written) => (sent, blocked_turns) = (sent + written, 0),
            Err(_) => blocked_turns += 1,
        }
        assert!(sent < 128 << 20, "more went in than the kernel's buffers hold");
        tokio::task::yield_now().await;
    }
    drop(sender);
    assert_eq!(rest(receiver).await.len(), sent);
}

#[tokio::test]
async fn the_cap_follows_the_address_in_a_proxy_line() {
    let (relay, address) = start(options(|it| it.connections_per_address = 1)).await;
    let from = async |ip, side| say(address, &format!("PROXY TCP4 {ip} 127.0.0.1 1 2\r\n{}", line(side))).await;
    let _waiting = from("192.0.2.1", 1).await;
    until(|| relay.usage().waiting == 1).await;
    assert_eq!(rest(from("192.0.2.1", 2).await).await, b"");
    ok(&mut from("192.0.2.2", 2).await).await;
}

#[tokio::test]
async fn the_oldest_of_too_many_under_one_token_is_closed() {
    let ((relay, address), mut waiters) = (start(Options::default()).await, Vec::new());
    for count in 1..=animesh_mailbox::limits::MAX_WAITING_PER_TOKEN {
        waiters.push(say(address, &line(1)).await);
        until(|| relay.usage().waiting == count).await;
    }
    let _one_more = say(address, &line(1)).await;
    assert_eq!(rest(waiters.remove(0)).await, b"");
    ok(&mut say(address, &line(2)).await).await;
    ok(&mut waiters[0]).await;
}
