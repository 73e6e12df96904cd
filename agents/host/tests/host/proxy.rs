//! HTTP through a forward, with the test as both the client and the server, byte for byte.

use std::time::Duration;

use animesh_host::services::{Access, Exposure, Forward, Server, ServiceKind};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::agents::{Pair, pair, soon};
use crate::services::ANY_PORT;

struct Proxy {
    pair: Pair,
    server: TcpListener,
    forward: Forward,
    _exposure: Exposure,
}

impl Proxy {
    async fn new(path: &str, timeout: Duration) -> Self {
        let (pair, server) = (pair().await, TcpListener::bind(ANY_PORT).await.unwrap());
        let url = Server::http(&format!("http://{}{path}", server.local_addr().unwrap())).unwrap();
        let _exposure = pair.alice.expose("web", url.response_timeout(timeout), Access::Contacts).await.unwrap();
        let to = pair.alice.card().agent_id();
        let forward = pair.bob.forward(&to, "web", ANY_PORT.parse().unwrap(), &["web.example"]).await.unwrap();
        Self { pair, server, forward, _exposure }
    }

    /// A client that has sent `request`.
    async fn client(&self, request: &str) -> TcpStream {
        let mut client = TcpStream::connect(self.forward.local_addr()).await.unwrap();
        send(&mut client, request).await;
        client
    }

    /// The server's next connection, and the head of its request.
    async fn accept(&self) -> (TcpStream, String) {
        let (mut socket, _) = soon(self.server.accept()).await.unwrap();
        let head = head(&mut socket).await;
        (socket, head)
    }
}

async fn send(socket: &mut (impl AsyncWrite + Unpin), text: &str) {
    socket.write_all(text.replace('\n', "\r\n").as_bytes()).await.unwrap();
}

async fn read_through(socket: &mut (impl AsyncRead + Unpin), end: &str) -> String {
    let mut text = String::new();
    while !text.ends_with(end) {
        text.extend(Some(char::from(soon(socket.read_u8()).await.unwrap())).filter(|&c| c != '\r'));
    }
    text
}

async fn head(socket: &mut (impl AsyncRead + Unpin)) -> String {
    read_through(socket, "\n\n").await
}

async fn fails(socket: &mut (impl AsyncRead + Unpin), status: u16, why: &str) {
    let text = head(socket).await + &read_through(socket, "\n").await;
    assert!(text.starts_with(&format!("HTTP/1.1 {status} ")) && text.contains(why), "{text}");
}

const LONG: Duration = Duration::from_secs(600);

#[tokio::test]
async fn the_server_hears_only_of_the_proven_caller_and_bodies_stream_on_one_connection() {
    let proxy = Proxy::new("/api", LONG).await;
    let (at, bob) = (proxy.server.local_addr().unwrap(), proxy.pair.bob.card());
    let forged = "animesh_caller: x\nANIMESH-CALLER-KEY: x\nAnimesh.Caller: x\nX-Forwarded-For: x\nX_Real_IP: x\n\
        Connection: Animesh-Caller, Hop, Upgrade\nHop: x\nUpgrade: h2c\nHTTP2-Settings: x\n";
    let request = "GET /events?a=/../b HTTP/1.1\nHost: web.example\nOrigin: http://web.example\nX-Kept: 1\n";
    let mut client = proxy.client(&format!("{request}{forged}Transfer-Encoding: chunked\n\n2\nup\n")).await;
    let (mut server, seen) = proxy.accept().await;
    let mut seen = Vec::from_iter(seen.trim().lines().map(str::to_ascii_lowercase));
    seen.sort();
    let mut expected = [
        format!("animesh-caller-key: {}", bob.identity()),
        format!("animesh-caller: {}", bob.agent_id()),
        format!("host: {at}"),
        format!("origin: http://{at}"),
        "get /api/events?a=/../b http/1.1".into(),
        "transfer-encoding: chunked".into(),
        "x-kept: 1".into(),
    ];
    expected.sort();
    assert_eq!(seen, expected);

    // Each piece arrives before the next is sent.
    read_through(&mut server, "up\n").await;
    send(&mut server, "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n5\nevent\n").await;
    read_through(&mut client, "event\n").await;
    send(&mut client, "0\n\n").await;
    read_through(&mut server, "0\n\n").await;
    send(&mut server, "0\n\n").await;
    read_through(&mut client, "0\n\n").await;

    send(&mut client, "GET http://localhost:1/api/old HTTP/1.1\nHost: localhost:1\n\n").await;
    assert!(head(&mut server).await.starts_with("GET /api/old HTTP/1.1\n"));
    send(&mut server, &format!("HTTP/1.0 307 Moved\nLocation: http://{at}/api/new\nContent-Length: 0\n\n")).await;
    drop(server);
    assert!(head(&mut client).await.contains("Location: http://localhost:1/api/new\n"));

    // The client's connection outlasts the server's, and its leaving closes that.
    send(&mut client, "GET / HTTP/1.1\nHost: localhost\n\n").await;
    let (mut server, seen) = proxy.accept().await;
    assert!(seen.starts_with("GET /api HTTP/1.1\n"));
    drop(client);
    assert!(soon(server.read_u8()).await.is_err());
}

#[tokio::test]
async fn each_failure_has_its_status_and_cause() {
    let proxy = Proxy::new("/api", Duration::from_millis(200)).await;
    for (request, why) in [
        ("GET / HTTP/1.1\nHost: evil.example", "foreign Host"),
        ("GET http://evil.example/ HTTP/1.1\nHost: localhost", "foreign Host"),
        ("GET / HTTP/1.1\nHost: localhost\nOrigin: http://evil.example", "foreign Origin"),
        ("GET /api/%2e%2e/admin HTTP/1.1\nHost: localhost", "outside the exposed URL"),
        ("CONNECT localhost:22 HTTP/1.1\nHost: localhost", "CONNECT"),
    ] {
        fails(&mut proxy.client(&format!("{request}\n\n")).await, 403, why).await;
    }
    let mut client = proxy.client(&format!("GET / HTTP/1.1\nBig: {}\n\n", "x".repeat(64 << 10))).await;
    assert!(head(&mut client).await.starts_with("HTTP/1.1 431 "));
    let get = "GET / HTTP/1.1\nHost: localhost\n\n";
    fails(&mut proxy.client(get).await, 504, "no response within").await;

    let proxy = Proxy::new("/api", LONG).await;
    for (answer, why) in [("SSH-2.0\n", "no HTTP response"), ("HTTP/1.1 101 OK\nUpgrade: h2c\n\n", "not asked for")] {
        let mut client = proxy.client(get).await;
        let (mut server, _) = proxy.accept().await;
        send(&mut server, answer).await;
        fails(&mut client, 502, why).await;
    }
    // A caller's own node may skip the forward's checks, and gains nothing by it.
    let service = proxy.pair.bob.service(&proxy.pair.alice.card().agent_id(), "web").await.unwrap();
    let mut raw = service.connect().await.unwrap();
    send(&mut raw, "GET /../admin HTTP/1.1\n\nCONNECT localhost:22 HTTP/1.1\n\n").await;
    fails(&mut raw, 403, "outside").await;
    fails(&mut raw, 403, "CONNECT").await;
    send(&mut raw, "GET / HTTP/1.0\n\n").await;
    raw.shutdown().await.unwrap();
    send(&mut proxy.accept().await.0, "HTTP/1.1 204 Answered after a half-close\n\n").await;
    assert!(head(&mut raw).await.contains(" 204 "));

    let mut client = proxy.client(get).await;
    let (mut server, _) = proxy.accept().await;
    proxy.pair.hosts[0].roster.distrust("bob", None).unwrap();
    fails(&mut client, 403, "this agent").await;
    assert!(soon(server.read_u8()).await.is_err());
    fails(&mut proxy.client(get).await, 403, "no such service").await;
}

#[tokio::test]
async fn a_websocket_passes_both_ways_until_its_caller_is_distrusted() {
    let proxy = Proxy::new("", LONG).await;
    let mut client =
        proxy.client("GET /ws HTTP/1.1\nHost: localhost\nConnection: Upgrade\nUpgrade: WebSocket\n\n").await;
    let (mut server, seen) = proxy.accept().await;
    assert!(seen.contains("Upgrade: websocket\n"), "{seen}");
    send(&mut server, "HTTP/1.1 101 OK\nConnection: upgrade\nUpgrade: websocket\n\nhello\n").await;
    assert!(read_through(&mut client, "hello\n").await.starts_with("HTTP/1.1 101 "));
    send(&mut client, "back\n").await;
    assert_eq!(read_through(&mut server, "\n").await, "back\n");
    proxy.pair.hosts[0].roster.distrust("bob", None).unwrap();
    assert!(soon(server.read_u8()).await.is_err() && soon(client.read_u8()).await.is_err());
}

#[tokio::test]
async fn an_agent_card_leads_to_the_forward_and_its_skills_are_shown_to_callers() {
    let proxy = Proxy::new("", LONG).await;
    let url = format!("http://localhost:{}/rpc", proxy.server.local_addr().unwrap().port());
    let card =
        json!({"supportedInterfaces": [{"url": url}], "skills": [{"id": "sum"}], "signatures": [{}]}).to_string();
    let answer = async || {
        let (mut server, seen) = proxy.accept().await;
        assert!(seen.starts_with("GET /.well-known/agent-card.json ") && !seen.contains("gzip"), "{seen}");
        send(&mut server, &format!("HTTP/1.1 200 OK\nETag: \"1\"\nContent-Length: {}\n\n{card}", card.len())).await;
    };
    let request =
        "GET /.well-known/agent-card.json HTTP/1.1\nHost: localhost:7\nAccept-Encoding: gzip\nConnection: close\n\n";
    let (mut client, mut body) = (proxy.client(request).await, Vec::new());
    answer().await;
    assert!(!head(&mut client).await.contains("ETag"));
    soon(client.read_to_end(&mut body)).await.unwrap();
    let expected = json!({"supportedInterfaces": [{"url": "http://localhost:7/rpc"}], "skills": [{"id": "sum"}]});
    assert_eq!(serde_json::from_slice::<Value>(&body).unwrap(), expected);

    let call = r#"{"id": 1, "method": "GetExtendedAgentCard"}"#;
    let request = format!("POST /rpc HTTP/1.1\nConnection: close\nContent-Length: {}\n\n{call}", call.len());
    let (mut client, mut body) = (proxy.client(&request).await, String::new());
    let ((mut server, _), result) = (proxy.accept().await, format!(r#"{{"result": {card}}}"#));
    read_through(&mut server, call).await;
    send(&mut server, &format!("HTTP/1.1 200 OK\nContent-Length: {}\n\n{result}", result.len())).await;
    soon(client.read_to_string(&mut body)).await.unwrap();
    assert!(body.contains(&format!("\"http://{}/rpc\"", proxy.forward.local_addr())), "{body}");

    let to = proxy.pair.alice.card().agent_id();
    let services = tokio::join!(proxy.pair.bob.services_of(&to), answer()).0.unwrap();
    assert_eq!((services[0].kind, &*services[0].skills[0].id), (ServiceKind::A2a, "sum"));
}
