//! The RPC's port under clients that are idle, slow, deaf or greedy. An honest one gets in all the while.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use animesh::{Amount, Node, RpcListen};
use serde_json::{Value, json};
use tokio::task::block_in_place;
use tokio_tungstenite::tungstenite::{self, Message, WebSocket};

use crate::harness::*;

const MIB: usize = 1 << 20;
const HEAD: &str = r#"{"jsonrpc": "2.0", "id": 1, "method": "chain.getHead"}"#;

struct Port(Node);

impl Port {
    async fn open() -> Self {
        let mut config = config();
        config.rpc = RpcListen::At("127.0.0.1:0".parse().unwrap());
        Self(start(config).await)
    }

    fn connect(&self) -> TcpStream {
        let host = self.0.rpc_url().unwrap().trim_start_matches("http://").trim_end_matches("/rpc");
        let stream = TcpStream::connect(host).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).and(stream.set_write_timeout(Some(PATIENCE))).unwrap();
        stream
    }

    /// Sends a request with these further headers. The server may close before it has taken all.
    fn send(&self, headers: &str, body: &[u8]) -> TcpStream {
        let (mut stream, head) =
            (self.connect(), format!("POST /rpc HTTP/1.1\r\nConnection: close\r\n{headers}\r\n\r\n"));
        _ = stream.write_all(&[head.as_bytes(), body].concat());
        stream
    }

    fn post(&self, body: &str) -> TcpStream {
        self.send(&format!("Content-Length: {}", body.len()), body.as_bytes())
    }

    fn call(&self, body: &str) -> Value {
        let answer = String::from_utf8(rest(&self.post(body))).unwrap();
        serde_json::from_str(answer.split_once("\r\n\r\n").expect("an answer").1).unwrap()
    }

    fn socket(&self) -> WebSocket<TcpStream> {
        tungstenite::client("ws://localhost/ws", self.connect()).unwrap().0
    }

    /// A small call, one of a mebibyte, and one by WebSocket.
    fn serves_the_honest(&self) {
        for body in [HEAD.to_owned(), HEAD.to_owned() + &" ".repeat(MIB)] {
            assert_eq!(self.call(&body)["result"], json!(self.0.head()));
        }
        assert_eq!(ask(&mut self.socket(), HEAD)["result"], json!(self.0.head()));
    }

    /// A batch of `calls` that each get a quarter of a mebibyte.
    async fn greedy_batch(&self, calls: usize) -> String {
        let hash = self.0.submit_tx(transfer_with(0, 0, Amount(1), vec![0; 120 << 10])).await.unwrap();
        json!(vec![json!({"jsonrpc": "2.0", "id": 1, "method": "tx.getTransactionByHash", "params": [hash]}); calls])
            .to_string()
    }
}

fn ask(socket: &mut WebSocket<TcpStream>, call: &str) -> Value {
    socket.send(Message::text(call)).unwrap();
    serde_json::from_slice(&socket.read().unwrap().into_data()).unwrap()
}

/// All that comes until the server closes.
fn rest(mut stream: &TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    let ended = stream.read_to_end(&mut bytes).map_err(|error| error.kind());
    assert!(matches!(ended, Ok(_) | Err(ErrorKind::ConnectionReset)), "{ended:?}");
    bytes
}

fn status(stream: &TcpStream) -> String {
    String::from_utf8_lossy(&rest(stream)).split(' ').nth(1).unwrap_or("none").to_owned()
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_too_large_is_refused_at_once() {
    let port = Port::open().await;
    let greedy = port.greedy_batch(1000).await;
    block_in_place(|| {
        assert_eq!(status(&port.send("Content-Length: 999999999999", b"")), "413");
        let chunks = format!("{MIB:x}\r\n{}\r\n", " ".repeat(MIB)).repeat(5) + "1\r\n \r\n";
        assert_eq!(status(&port.send("Transfer-Encoding: chunked", chunks.as_bytes())), "413");
        assert_eq!(status(&port.send("Transfer-Encoding: chunked", b"zz\r\n")), "400");
        assert_eq!(status(&port.send(&format!("Cookie: {}", "x".repeat(130 << 10)), b"")), "431");
        for (body, code, words) in [
            (format!("[{}]", [HEAD; 1001].join(",")), -32600, "1 to 1000 calls"),
            (format!(r#"{{"params": [{}0]}}"#, r#"{"":0},"#.repeat(500_000)), -32600, "32768 values"),
            ("[".repeat(128) + &"]".repeat(128), -32700, "recursion"),
            (HEAD.replace("chain.getHead", &"x".repeat(MIB)), -32601, "nearest"),
        ] {
            let error = &port.call(&body)["error"];
            assert!(error["code"] == code && error["message"].to_string().contains(words), "{error}");
            assert!(error.to_string().len() < 1100);
        }
        let answers = port.call(&greedy);
        assert!(answers[0]["result"].is_object() && answers[999]["error"]["code"] == -32000);
        assert!(answers.to_string().len() < 17 * MIB);

        let mut socket = port.socket();
        socket
            .get_mut()
            .write_all(&[&[0x81, 0xff][..], &(5 * MIB as u64 + 1).to_be_bytes(), &[0; 4]].concat())
            .unwrap();
        assert!(matches!(socket.read(), Ok(Message::Close(Some(frame))) if u16::from(frame.code) == 1009));
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn idle_sockets_give_way_and_a_subscriber_keeps_its_place() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let files = getrlimit(Resource::Nofile);
    if files.maximum.is_some_and(|most| most < 8192) {
        return eprintln!("SKIPPED: this test needs 8,192 open files");
    }
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let port = Port::open().await;
    let (mut subscriber, _crowd) = block_in_place(|| {
        let (mut subscriber, mut idle) = (port.socket(), port.socket());
        ask(&mut subscriber, r#"{"jsonrpc": "2.0", "id": 1, "method": "subscribe", "params": ["newHeads"]}"#);
        let crowd = Vec::from_iter((0..2100).map(|n| match n % 3 {
            0 => port.connect(),
            1 => port.send("Content-Length: 100", b"{"),
            _ => port.socket().into_inner(),
        }));
        port.serves_the_honest();
        assert!(matches!(idle.read(), Ok(Message::Close(Some(frame))) if u16::from(frame.code) == 1013));
        (subscriber, crowd)
    });
    let head = port.0.mine(1).await.unwrap();
    assert!(block_in_place(|| subscriber.read()).unwrap().to_text().unwrap().contains(&head.hash().to_string()));
}

#[tokio::test(flavor = "multi_thread")]
async fn unfinished_bodies_and_messages_give_way_and_claims_reserve_nothing() {
    let port = Port::open().await;
    block_in_place(|| {
        let (length, most) = (format!("Content-Length: {}", 5 * MIB), vec![b' '; 5 * MIB - 1]);
        let _claims = Vec::from_iter((0..100).map(|_| port.send(&length, b"[")));
        port.serves_the_honest();

        // Of 128 MiB, these would take 200.
        let (first_body, mut first_message) = (port.send(&length, &most), port.socket());
        let frame = [&[0x81, 0xff][..], &(5 * MIB as u64).to_be_bytes(), &[0; 4], &most].concat();
        first_message.get_mut().write_all(&frame).unwrap();
        let _crowd = Vec::from_iter((0..38).map(|_| port.send(&length, &most)));
        assert_eq!(status(&first_body), "none");
        assert!(matches!(first_message.read(), Ok(Message::Close(Some(frame))) if u16::from(frame.code) == 1013));
        port.serves_the_honest();
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn answers_that_are_never_read_give_way() {
    let port = Port::open().await;
    // The answer repeats the id, which makes a large one cheaply.
    let call = json!({"jsonrpc": "2.0", "id": "x".repeat(4 * MIB), "method": "chain.getChainId"}).to_string();
    let greedy = port.greedy_batch(70).await;
    block_in_place(|| {
        let (first, mut second) = (port.post(&greedy), port.socket());
        second.send(Message::text(greedy)).unwrap();
        [&first, second.get_ref()].iter().for_each(|stream| assert_eq!(stream.peek(&mut [0]).unwrap(), 1));
        let _crowd = Vec::from_iter((0..20).map(|_| {
            let mut socket = port.socket();
            socket.send(Message::text(&call)).unwrap();
            _ = socket.get_ref().peek(&mut [0]);
            socket
        }));
        assert!(rest(&first).len() < 16 * MIB && rest(second.get_ref()).len() < 16 * MIB);
        port.serves_the_honest();
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_takes_no_pongs_is_not_read() {
    let port = Port::open().await;
    block_in_place(|| {
        let (mut stream, pings) =
            (port.socket().into_inner(), [&[0x89, 0xfd][..], &[0; 4 + 125]].concat().repeat(8000));
        stream.set_write_timeout(Some(std::time::Duration::from_secs(1))).unwrap();
        // Only the kernel's buffers, of a few MiB each way, take what is sent.
        assert!((0..64).any(|_| stream.write_all(&pings).is_err()));
        port.serves_the_honest();
    });
}
