//! What RFC 6455 asks of both servers, and the Python relay's handshake.

use std::net::SocketAddr;

use animesh_mailbox::Options;
use futures_util::{SinkExt, StreamExt};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;

use crate::harness::{Server, soon, until, websocket};
use crate::relay::{line, ok, rest, say, start};

type Socket = WebSocketStream<TcpStream>;

async fn saying(address: SocketAddr, text: &str) -> Socket {
    let mut socket = websocket(address, None).await.unwrap();
    socket.send(Message::binary(text.to_owned())).await.unwrap();
    socket
}

/// The status of the Close frame that ends what the server sends.
async fn status(mut socket: Socket) -> u16 {
    loop {
        if let Message::Close(frame) = soon(socket.next()).await.unwrap().unwrap() {
            return frame.unwrap().code.into();
        }
    }
}

#[tokio::test]
async fn another_version_is_refused_with_the_one_that_is_spoken() {
    let request = "GET /v1 HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 99\r\n\
                   Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";
    for address in [Server::plain().await.address, start(Options::default()).await.1] {
        let answer = String::from_utf8(rest(say(address, request).await).await).unwrap();
        assert!(answer.starts_with("HTTP/1.1 426") && answer.contains("\nSec-WebSocket-Version: 13\r"), "{answer}");
    }
}

#[tokio::test]
async fn a_close_and_a_malformed_frame_are_answered_at_every_stage() {
    let (server, (relay, address)) = (Server::plain().await, start(Options::default()).await);
    let (close, unmasked) = (&b"\x88\x80mask"[..], &b"\x82\x00"[..]);
    for (frame, expected) in [(close, 1000), (unmasked, 1002)] {
        let end = async |mut socket: Socket| {
            socket.get_mut().write_all(frame).await.unwrap();
            assert_eq!(status(socket).await, expected);
        };
        end(server.side("a").await.socket).await;
        end(websocket(address, None).await.unwrap()).await;
        end(saying(address, &line(1)).await).await;
        until(|| relay.usage().waiting == 0).await;
        let [mut one, other] = [saying(address, &line(1)).await, saying(address, &line(2)).await];
        assert_eq!(soon(one.next()).await.unwrap().unwrap(), Message::binary("ok\n"));
        end(one).await;
        assert_eq!(status(other).await, 1000);
    }
}

#[tokio::test]
async fn the_first_message_is_the_handshake_with_or_without_a_newline() {
    let (relay, address) = start(Options::default()).await;
    let mut bad = saying(address, "please relay nothing").await;
    assert_eq!(soon(bad.next()).await.unwrap().unwrap(), Message::binary("bad handshake\n"));

    let mut web = saying(address, line(1).trim_end()).await;
    until(|| relay.usage().waiting == 1).await;
    let spare = saying(address, line(1).trim_end()).await;
    until(|| relay.usage().waiting == 2).await;
    ok(&mut say(address, &line(2)).await).await;
    assert_eq!(soon(web.next()).await.unwrap().unwrap(), Message::binary("ok\n"));
    assert_eq!(status(spare).await, 1000);
}
