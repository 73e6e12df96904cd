//! The WebSocket, its subscriptions, and the OpenRPC document.

use animesh::{Amount, Node, RpcListen};
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, client_async};

use crate::harness::*;

pub struct Socket(WebSocketStream<TcpStream>);

impl Socket {
    pub async fn open(node: &Node, headers: &[(&'static str, &str)]) -> Result<Self, Error> {
        let host = node.rpc_url().unwrap().trim_start_matches("http://").trim_end_matches("/rpc");
        let mut request = format!("ws://{host}/ws").into_client_request().unwrap();
        headers.iter().for_each(|(name, value)| _ = request.headers_mut().insert(*name, value.parse().unwrap()));
        Ok(Self(client_async(request, TcpStream::connect(host).await.unwrap()).await?.0))
    }

    pub async fn next(&mut self) -> Value {
        serde_json::from_slice(&within("a message", self.0.next()).await.unwrap().unwrap().into_data()).unwrap()
    }

    /// The whole answer, which must be the next message.
    pub async fn call(&mut self, method: &str, params: Value) -> Value {
        self.0
            .send(Message::text(json!({"jsonrpc": "2.0", "id": 7, "method": method, "params": params}).to_string()))
            .await
            .unwrap();
        let answer = self.next().await;
        assert_eq!(answer["id"], 7, "{answer}");
        answer
    }

    pub async fn event(&mut self, subscription: &Value) -> Value {
        let mut event = self.next().await;
        assert_eq!((&event["method"], &event["params"]["subscription"]), (&json!("subscription"), subscription));
        event["params"]["result"].take()
    }
}

async fn with_rpc() -> (Node, Socket) {
    let mut config = config();
    config.rpc = RpcListen::At("127.0.0.1:0".parse().unwrap());
    let node = start(config).await;
    let socket = Socket::open(&node, &[]).await.unwrap();
    (node, socket)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscriber_to_heads_hears_of_each_block_and_of_a_reorganisation() {
    let ((node, mut socket), rival) = (with_rpc().await, node().await);
    let heads = socket.call("subscribe", json!(["newHeads"])).await["result"].take();
    let old = node.mine(2).await.unwrap();
    assert_eq!(socket.event(&heads).await["height"], 1);
    assert_eq!(socket.event(&heads).await, json!(old));

    let new = rival.mine(4).await.unwrap();
    connect(&node, &rival).await;
    let first = socket.event(&heads).await;
    assert_eq!(
        (&first["height"], &first["reorg"]),
        (&json!(1), &json!({"depth": 2, "forkHeight": 0, "oldHead": old.hash()}))
    );
    for height in 2..4 {
        assert_eq!(socket.event(&heads).await["height"], height);
    }
    assert_eq!(socket.event(&heads).await, json!(new));
}

#[tokio::test(flavor = "multi_thread")]
async fn transactions_shares_and_peers_are_told_until_unsubscribed() {
    let ((node, mut socket), other) = (with_rpc().await, node().await);
    let txs = socket.call("subscribe", json!({"topic": "pendingTxs"})).await["result"].take();
    let shares = socket.call("subscribe", json!(["shares"])).await["result"].take();
    let peers = socket.call("subscribe", json!(["peers"])).await["result"].take();
    let hash = node.submit_tx(transfer(0, 0, Amount::ANM)).await.unwrap();
    assert_eq!(socket.event(&txs).await, json!(hash));
    assert_eq!(socket.call("unsubscribe", json!([txs])).await["result"], true);
    assert_eq!(socket.call("unsubscribe", json!([txs])).await["result"], false);

    node.submit_tx(transfer(0, 1, Amount::ANM)).await.unwrap();
    let id = node.submit_share(share_on_genesis(payee())).await.unwrap();
    assert_eq!(socket.event(&shares).await, json!(id));
    connect(&other, &node).await;
    assert_eq!(socket.event(&peers).await, json!({"event": "connected", "nodeId": other.id()}));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_topic_needs_the_token_and_a_node_without_a_chain_has_only_its_peers_to_tell_of() {
    let (dir, mut config) = (tempfile::tempdir().unwrap(), config());
    (config.data_dir, config.no_chain) = (Some(dir.path().into()), true);
    config.rpc = RpcListen::At("127.0.0.1:0".parse().unwrap());
    let (bare, other) = (start(config).await, node().await);
    let mut open = Socket::open(&bare, &[]).await.unwrap();
    for (method, params) in [("subscribe", ["topic", "news"]), ("topic.publish", ["news", "hello"])] {
        assert_eq!(open.call(method, json!(params)).await["error"]["code"], -32001);
    }
    assert_eq!(open.call("subscribe", json!(["newHeads"])).await["error"]["message"], "this node has no chain");
    let peers = open.call("subscribe", json!(["peers"])).await["result"].take();
    connect(&other, &bare).await;
    assert_eq!(open.event(&peers).await, json!({"event": "connected", "nodeId": other.id()}));

    let token = format!("Bearer {}", std::fs::read_to_string(dir.path().join("rpc.token")).unwrap().trim());
    let mut socket = Socket::open(&bare, &[("authorization", &token)]).await.unwrap();
    assert_eq!(socket.call("subscribe", json!(["topic"])).await["error"]["code"], -32602);
    let news = socket.call("subscribe", json!(["topic", "news"])).await["result"].take();
    let seq = other.endpoint().topics().publish("news", "hello").await.unwrap().seq;
    assert_eq!(socket.event(&news).await, json!({"topic": "news", "from": other.id(), "seq": seq, "text": "hello"}));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_room_is_followed_from_a_seq_on_with_the_token() {
    let (dir, mut config) = (tempfile::tempdir().unwrap(), config());
    (config.data_dir, config.rpc) = (Some(dir.path().into()), RpcListen::At("127.0.0.1:0".parse().unwrap()));
    let node = start(config).await;
    let alice = node.agents().create("alice", &[]).await.unwrap();
    let room = alice.create_room("ops").await.unwrap();
    for text in ["one", "two"] {
        room.send(text).await.unwrap();
    }
    let params = json!({"topic": "room", "agent": "alice", "name": "ops", "after": 1});
    let mut open = Socket::open(&node, &[]).await.unwrap();
    assert_eq!(open.call("subscribe", params.clone()).await["error"]["code"], -32001);

    let token = format!("Bearer {}", std::fs::read_to_string(dir.path().join("rpc.token")).unwrap().trim());
    let mut socket = Socket::open(&node, &[("authorization", &token)]).await.unwrap();
    let ops = socket.call("subscribe", params).await["result"].take();
    assert_eq!(socket.event(&ops).await, json!({"seq": 2, "from": alice.card().agent_id(), "text": "two"}));
    room.send("three").await.unwrap();
    assert_eq!(socket.event(&ops).await["text"], "three");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_socket_has_the_same_guards_as_http() {
    let (node, mut socket) = with_rpc().await;
    assert_eq!(socket.call("miner.mine", json!([1])).await["error"]["code"], -32001);
    assert_eq!(socket.call("subscribe", json!(["gossip"])).await["error"]["code"], -32602);
    socket.0.send(Message::text("[".repeat(100_000))).await.unwrap();
    assert_eq!(socket.next().await["error"]["code"], -32700);
    for header in [("origin", "https://elsewhere.example"), ("host", "rebound.example")] {
        assert!(matches!(Socket::open(&node, &[header]).await, Err(Error::Http(answer)) if answer.status() == 403));
    }
    for _ in 0..64 {
        assert!(socket.call("subscribe", json!(["peers"])).await["result"].is_string());
    }
    assert_eq!(socket.call("subscribe", json!(["peers"])).await["error"]["code"], -32000);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_close_is_answered_and_another_websocket_version_is_refused() {
    let (node, mut socket) = with_rpc().await;
    let Err(Error::Http(answer)) = Socket::open(&node, &[("sec-websocket-version", "99")]).await else { panic!() };
    assert!(answer.status() == 426 && answer.headers()["sec-websocket-version"] == "13", "{answer:?}");
    socket.0.close(None).await.unwrap();
    assert!(socket.0.next().await.unwrap().unwrap().is_close());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_document_lists_methods_that_answer_and_says_which_need_the_token() {
    let (node, mut socket) = with_rpc().await;
    let document = socket.call("rpc.discover", json!([])).await["result"].take();
    assert_eq!(document["servers"][0]["url"], node.rpc_url().unwrap());
    let methods = document["methods"].as_array().unwrap();
    assert!(
        ["chain.getHead", "subscribe", "rpc.discover"]
            .iter()
            .all(|name| methods.iter().any(|method| method["name"] == *name))
    );
    for method in methods {
        let code = socket.call(method["name"].as_str().unwrap(), json!([])).await["error"]["code"].take();
        assert_ne!(code, -32601);
        assert_eq!(code == -32001, method["x-needs-token"] == true, "{method}");
    }
}
