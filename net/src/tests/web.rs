//! WebSocket as the web has it: paths, proxies and TLS.

use futures_util::{SinkExt, StreamExt};
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_tungstenite::tungstenite::Message as Frame;

use super::raw_peer::{RawPeer, hello};
use super::*;
use crate::link::ws;

/// Starts a TLS reverse proxy in front of `node` that says its clients are at `client`. Returns its address and its
/// certificate.
async fn proxy(node: &Node, client: &'static str) -> (PeerAddr, Vec<u8>) {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let tls = rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let tls = tls.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let tls = TlsAcceptor::from(Arc::new(tls.with_single_cert(vec![made.cert.der().clone()], key.into()).unwrap()));
    let (front, back) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), node.addr(Transport::Ws).socket().unwrap());
    let addr = format!("/dns4/localhost/tcp/{}/wss", front.local_addr().unwrap().port()).parse().unwrap();
    let serve = async move |stream| {
        let (mut front, mut request) = (tls.accept(stream).await?, Vec::new());
        while !request.ends_with(b"\r\n\r\n") {
            request.push(front.read_u8().await?);
        }
        request.truncate(request.len() - 2);
        request.extend(format!("X-Forwarded-For: 10.9.9.9, {client}\r\n\r\n").bytes());
        let mut back = TcpStream::connect(back).await?;
        back.write_all(&request).await?;
        tokio::io::copy_bidirectional(&mut front, &mut back).await
    };
    tokio::spawn(async move {
        while let Ok((stream, _)) = front.accept().await {
            let _ = serve(stream).await;
        }
    });
    (addr, made.cert.der().to_vec())
}

#[tokio::test]
async fn wss_is_dialled_through_a_proxy_whose_certificate_is_trusted() {
    let mut b = Node::new(2);
    let (addr, certificate) = proxy(&b, "192.0.2.7").await;
    let error = Node::new(1).net.dial(vec![addr.clone()]).await.unwrap_err();
    assert!(error.to_string().contains("certificate"), "{error}");

    let a = Node::with(1, |config| config.extra_roots = vec![certificate]);
    let peer = a.net.dial(vec![addr.clone()]).await.unwrap();
    assert_eq!(b.connected().await.info().socket.ip(), IpAddr::from([192, 0, 2, 7]));
    assert!(peer.send(numbered(1, 2048, Lane::Bulk)));
    assert_eq!(b.number().await, 1);
    peer.close(normal("done"));
    assert_eq!(b.disconnected().await, CloseReason::Remote(normal("done")));

    *b.recorder.banned_ip.lock() = Some([192, 0, 2, 7].into());
    assert!(a.net.dial(vec![addr]).await.is_err());
}

#[tokio::test]
async fn any_path_is_answered() {
    let mut node = Node::new(1);
    let stream = TcpStream::connect(node.addr(Transport::Ws).socket().unwrap()).await.unwrap();
    let link = ws::connect("ws://example.test/some/path?x=1".into(), stream).await.unwrap();
    let mut raw = RawPeer::handshake(link, hello()).await;
    raw.identify().await;
    node.connected().await;
}

#[tokio::test]
async fn a_web_client_gets_its_pong_and_may_cut_its_messages_anywhere() {
    let node = Node::new(1);
    let stream = TcpStream::connect(node.addr(Transport::Ws).socket().unwrap()).await.unwrap();
    let (mut socket, _) = tokio_tungstenite::client_async("ws://example.test/", stream).await.unwrap();
    socket.send(Frame::Ping("there?".into())).await.unwrap();
    assert_eq!(soon(socket.next()).await.unwrap().unwrap(), Frame::Pong("there?".into()));

    let dialer = animesh_handshake::Dialer::new(&hello(), animesh_handshake::Aead::preferred());
    for piece in dialer.m1().chunks(333) {
        socket.send(Frame::binary(piece.to_vec())).await.unwrap();
    }
    let Frame::Binary(reply) = soon(socket.next()).await.unwrap().unwrap() else { panic!("expected M2") };
    let length = 4 + u32::from_be_bytes(*reply.first_chunk().unwrap()) as usize;
    dialer.read_m2(&reply[..length]).unwrap().verify(&reply[length..], Some(node.id)).unwrap();
}

#[tokio::test]
async fn a_close_a_malformed_frame_and_another_version_are_answered() {
    let node = Node::new(1);
    for (version, frame, start, end) in [
        (13, &b"\x88\x80mask"[..], "HTTP/1.1 101", &b"\x88\x02\x03\xe8"[..]),
        (13, b"\x82\x00", "HTTP/1.1 101", b"\x88\x02\x03\xea"),
        (99, b"", "HTTP/1.1 426", b""),
    ] {
        let mut stream = TcpStream::connect(node.addr(Transport::Ws).socket().unwrap()).await.unwrap();
        let request = format!(
            "GET / HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: {version}\r\n\
             Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        );
        stream.write_all(request.as_bytes()).await.unwrap();
        let (mut head, mut rest) = (String::new(), Vec::new());
        while !head.ends_with("\r\n\r\n") {
            head.push(soon(stream.read_u8()).await.unwrap().into());
        }
        stream.write_all(frame).await.unwrap();
        soon(stream.read_to_end(&mut rest)).await.unwrap();
        assert!(head.starts_with(start) && (version == 13 || head.contains("Sec-WebSocket-Version: 13")), "{head}");
        assert_eq!(rest, end);
    }
}
