//! The JSON-RPC, as a script sees it.

use animesh::{Amount, Hash, Node, RpcListen};
use animesh_wire::parse_hex;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

struct Client {
    node: Node,
    token: String,
    _dir: TempDir,
}

impl Client {
    async fn start() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mut config = config_in(dir.path());
        config.rpc = RpcListen::At("127.0.0.1:0".parse().unwrap());
        let node = start(config).await;
        Self { node, token: std::fs::read_to_string(dir.path().join("rpc.token")).unwrap(), _dir: dir }
    }

    fn agent() -> ureq::Agent {
        ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into()
    }

    fn post(&self, headers: &[(&str, &str)], body: &str) -> (u16, Value) {
        let request = Self::agent().post(self.node.rpc_url().unwrap());
        let mut response =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)).send(body).unwrap();
        let body = response.body_mut().read_to_string().unwrap();
        (response.status().as_u16(), serde_json::from_str(&body).unwrap_or(Value::String(body)))
    }

    fn try_call(&self, method: &str, params: Value) -> Value {
        let call = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        self.post(&[("Authorization", &format!("Bearer {}", self.token))], &call.to_string()).1
    }

    fn call(&self, method: &str, params: Value) -> Value {
        let answer = self.try_call(method, params);
        answer.get("result").unwrap_or_else(|| panic!("{method}: {answer}")).clone()
    }

    fn refusal(&self, method: &str, params: Value) -> String {
        self.try_call(method, params)["error"]["message"].as_str().expect("an error").to_owned()
    }
}

fn raw(tx: &animesh::Tx) -> Value {
    json!([format!("0x{}", hex::encode(tx.cbor()))])
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_is_followed_from_submission_to_its_block() {
    let rpc = Client::start().await;
    let tx = transfer(0, 0, Amount::ANM);
    let hash = json!(tx.hash());
    assert_eq!(rpc.call("chain.getChainId", json!([])), 31337);
    assert_eq!(rpc.call("tx.getStatus", json!([hash])), json!({"status": "unknown"}));
    assert_eq!(rpc.call("tx.getTransactionByHash", json!([hash])), Value::Null);

    assert_eq!(rpc.call("tx.sendRawTransaction", raw(&tx)), hash);
    assert_eq!(rpc.call("tx.getStatus", json!({"hash": hash})), json!({"status": "pending"}));
    assert_eq!(rpc.call("mempool.getPending", json!([])), json!([hash]));
    let stats = rpc.call("mempool.getStats", json!([]));
    assert_eq!((&stats["count"], &stats["bytes"]), (&json!(1), &json!(tx.size())));

    let head = rpc.call("miner.mine", json!([1]));
    assert_eq!(rpc.call("chain.getHead", json!([])), head);
    let block = json!({"header": head, "txids": [hash], "proofids": []});
    assert_eq!(rpc.call("chain.getBlockByNumber", json!([1])), block);
    assert_eq!(rpc.call("chain.getBlockByHash", json!([head["hash"]])), block);
    assert_eq!(rpc.call("chain.getBlockByNumber", json!([2])), Value::Null);
    assert_eq!(rpc.call("tx.getStatus", json!([hash])), json!({"status": "mined", "height": 1}));
    assert_eq!(rpc.call("tx.getTransactionByHash", json!([hash]))["value"], "0x3b9aca00");
    assert_eq!(rpc.call("state.getNonce", json!([tx.from])), 1);
    assert_eq!(rpc.call("state.getBalance", json!([payee()])), format!("{:#x}", 1_000_001_000_000_000_u64));
    let sync = rpc.call("sync.getStatus", json!([]));
    assert_eq!((&sync["syncing"], &sync["height"], &sync["target"]), (&json!(false), &json!(1), &json!(1)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_names_the_rule_or_the_parameter() {
    let rpc = Client::start().await;
    rpc.call("tx.sendRawTransaction", raw(&transfer(0, 0, Amount::ANM)));
    for (method, params, words) in [
        ("tx.sendRawTransaction", raw(&transfer(0, 0, Amount(2))), "double spend"),
        ("tx.sendRawTransaction", raw(&transfer(1, 0, Amount(u64::MAX / 2))), "insufficient balance"),
        ("tx.sendRawTransaction", raw(&transfer_with(1, 0, Amount(1), vec![0; 128 * 1024 + 1])), "over the limit"),
        ("tx.sendRawTransaction", json!(["0xzz"]), "not a hex digit"),
        ("tx.sendRawTransaction", json!(["0xa0"]), "not a transaction"),
        ("tx.getStatus", json!([]), "`hash` is missing"),
        ("tx.getStatus", json!({"hsah": 1}), "unknown parameter"),
        ("state.getBalance", json!(["anim1qqqq"]), "checksum"),
        ("chain.getHead", json!([1]), "too many parameters"),
        ("chain.gethead", json!([]), "the nearest is chain.getHead"),
        ("p2p.addPeer", json!(["/ip4/1.2.3/udp/1/quic-v1"]), "no IPv4 address"),
    ] {
        let refusal = rpc.refusal(method, params);
        assert!(refusal.contains(words), "{method}: {refusal}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn batches_notifications_and_broken_calls_follow_json_rpc() {
    let rpc = Client::start().await;
    let code = |body| rpc.post(&[], body).1["error"]["code"].clone();
    assert_eq!(code("{"), -32700);
    assert_eq!(code("[]"), -32600);
    assert_eq!(code("7"), -32600);
    assert_eq!(code(r#"{"jsonrpc": "2.0", "id": 1, "method": "nope"}"#), -32601);
    assert_eq!(rpc.post(&[], r#"{"jsonrpc": "2.0", "method": "chain.getHead"}"#).0, 204);

    let send = |id, nonce| json!({"jsonrpc": "2.0", "id": id, "method": "tx.sendRawTransaction", "params": raw(&transfer(0, nonce, Amount(1)))});
    let batch = json!([send("a", 0), send("b", 1), {"jsonrpc": "2.0", "method": "chain.getHead"}, 5,
        {"jsonrpc": "2.0", "id": 9, "method": "mempool.getStats"}]);
    let answers = rpc.post(&[], &batch.to_string()).1;
    let ids: Vec<_> = answers.as_array().unwrap().iter().map(|answer| answer["id"].clone()).collect();
    assert_eq!(json!(ids), json!(["a", "b", null, 9]));
    assert_eq!(answers[3]["result"]["count"], 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn administration_needs_the_token_and_other_sites_are_refused() {
    let rpc = Client::start().await;
    let call = |method| json!({"jsonrpc": "2.0", "id": 1, "method": method}).to_string();
    for method in ["miner.mine", "miner.getWork", "p2p.addPeer", "p2p.removePeer", "p2p.banPeer", "p2p.unbanPeer"] {
        assert_eq!(rpc.post(&[("Authorization", "Bearer wrong")], &call(method)).0, 401, "{method}");
    }
    assert_eq!(rpc.node.head().height.0, 0);
    assert_eq!(rpc.post(&[], &call("chain.getHead")).0, 200);
    assert_eq!(rpc.post(&[("Origin", "https://elsewhere.example")], &call("chain.getHead")).0, 403);
    assert_eq!(rpc.post(&[("Host", "elsewhere.example")], &call("chain.getHead")).0, 403);
    for path in ["/healthz", "/readyz"] {
        assert_eq!(
            Client::agent().get(rpc.node.rpc_url().unwrap().replace("/rpc", path)).call().unwrap().status(),
            200
        );
    }
}

fn hex_field(work: &Value, key: &str) -> Vec<u8> {
    parse_hex(work[key].as_str().unwrap()).unwrap()
}

/// `[workId, nonce]` for each nonce whose hash is `good`, found as an outside miner would.
fn solutions(work: &Value, good: impl Fn(&[u8]) -> bool) -> impl Iterator<Item = Value> {
    let [prefix, suffix] = ["prefix", "suffix"].map(|key| hex_field(work, key));
    (work["nonce"].as_u64().unwrap()..)
        .filter(move |nonce| good(&Hash::of_parts(&[&prefix, &nonce.to_be_bytes(), &suffix]).0))
        .map(|nonce| json!([work["workId"], nonce]))
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outside_miner_works_from_get_work_alone() {
    let rpc = Client::start().await;
    let coinbase = animesh::Address([3; 34]);
    let tx = rpc.call("tx.sendRawTransaction", raw(&transfer(0, 0, Amount::ANM)));
    let work = rpc.call("miner.getWork", json!([coinbase]));
    let [target, share_target] = ["target", "shareTarget"].map(|key| hex_field(&work, key));
    let find = |good: &dyn Fn(&[u8]) -> bool| solutions(&work, good).next().unwrap();

    let miss = find(&|hash| hash > &share_target[..]);
    assert!(rpc.refusal("miner.submitWork", miss.clone()).contains("work"));
    assert!(rpc.refusal("miner.submitShare", miss).contains("work"));
    assert!(rpc.refusal("miner.submitWork", json!([Hash::ZERO, 1])).contains("unknown work"));

    let share = rpc.call("miner.submitShare", find(&|hash| hash > &target[..] && hash <= &share_target[..]));
    assert_eq!(rpc.call("miner.submitWork", find(&|hash| hash <= &target[..]))["head"], true);
    assert_eq!(rpc.call("chain.getBlockByNumber", json!([1]))["txids"], json!([tx]));
    rpc.call("miner.mine", json!([]));
    assert_eq!(rpc.call("chain.getBlockByNumber", json!(["latest"]))["proofids"], json!([share]));
    assert_eq!(rpc.node.balance(coinbase).unwrap().0, 5_250_000_000 + FEE.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_share_is_laid_out_and_a_nonce_is_bounded_as_the_manual_says() {
    let rpc = Client::start().await;
    let work = rpc.call("miner.getWork", json!([]));
    let [prefix, suffix, share_target] = ["prefix", "suffix", "shareTarget"].map(|key| hex_field(&work, key));
    let body = |nonce: u64| [&prefix[..], &nonce.to_be_bytes(), &suffix].concat();
    let is_share = |nonce: &u64| Hash::of(&body(*nonce)).0[..] <= share_target[..];

    let lowest = body((1 << 32..).find(is_share).unwrap());
    let length = u16::try_from(lowest.len()).unwrap().to_be_bytes();
    let envelope = [&[0xa3, 1, 0, 2, 0x59][..], &length, &lowest, &[3, 0x58, 0x20], &Hash::of(&lowest).0].concat();
    assert_eq!(rpc.call("miner.submitShare", json!([animesh_wire::to_hex(&envelope)])), json!(Hash::of(&envelope)));
    rpc.call("miner.submitShare", json!([work["workId"], (0..=u64::MAX).rev().find(is_share)]));

    let fields: animesh::HeaderFields = serde_json::from_value(work["header"].clone()).unwrap();
    let misses =
        |&nonce: &u64| animesh::Header::new(animesh::HeaderFields { nonce, ..fields }).hash().0[..] > share_target[..];
    let too_low = (0..).filter(is_share).find(misses);
    assert!(rpc.refusal("miner.submitShare", json!([work["workId"], too_low])).contains("from 2^32"));
}

#[tokio::test(flavor = "multi_thread")]
async fn work_is_kept_while_its_shares_can_be_paid_and_then_let_go() {
    let rpc = Client::start().await;
    let work = rpc.call("miner.getWork", json!([]));
    let share_target = hex_field(&work, "shareTarget");
    let mut shares = solutions(&work, |hash| hash <= &share_target[..]);

    rpc.call("miner.mine", json!([7]));
    rpc.call("miner.submitShare", shares.next().unwrap());
    rpc.call("miner.mine", json!([1]));
    assert!(rpc.refusal("miner.submitShare", shares.next().unwrap()).contains("stale share"));
    rpc.call("miner.mine", json!([1]));
    assert!(rpc.refusal("miner.submitShare", shares.next().unwrap()).contains("unknown work: it is too old"));
}

#[tokio::test(flavor = "multi_thread")]
async fn peers_are_added_listed_banned_and_removed() {
    let (rpc, other) = (Client::start().await, node().await);
    let peers = async |count| until(&rpc.node, "the peer to come or go", |node| node.peers().len() == count).await;
    rpc.call("p2p.addPeer", json!([other.listen_addrs()[0]]));
    peers(1).await;
    assert_eq!(rpc.call("p2p.listPeers", json!([]))[0]["nodeId"], json!(other.id()));
    assert_eq!(rpc.call("p2p.getStatus", json!([]))["peers"], 1);

    rpc.call("p2p.banPeer", json!([other.id()]));
    peers(0).await;
    assert_eq!(rpc.call("p2p.getBans", json!([]))[0]["nodeId"], json!(other.id()));
    assert_eq!(rpc.call("p2p.unbanPeer", json!([other.id()])), true);
    assert_eq!(rpc.call("p2p.getBans", json!([])), json!([]));

    rpc.call("p2p.addPeer", json!([other.listen_addrs()[0]]));
    peers(1).await;
    assert_eq!(rpc.call("p2p.removePeer", json!([other.id()])), true);
    peers(0).await;
    assert!(rpc.refusal("p2p.banPeer", json!(["127.0.0.1"])).contains("loopback"));
}

#[tokio::test(flavor = "multi_thread")]
async fn each_path_takes_only_its_methods() {
    let rpc = Client::start().await;
    let url = |path| rpc.node.rpc_url().unwrap().replace("/rpc", path);
    let head = Client::agent().head(url("/healthz")).call().unwrap();
    assert_eq!((head.status().as_u16(), head.headers()["content-length"].to_str().unwrap()), (200, "3"));
    let get = Client::agent().get(url("/rpc")).call().unwrap();
    assert_eq!((get.status().as_u16(), get.headers()["allow"].to_str().unwrap()), (405, "POST"));
    assert_eq!(Client::agent().post(url("/metrics")).send("").unwrap().status(), 405);
    assert_eq!(Client::agent().post(url("/nowhere")).send("").unwrap().status(), 404);
    assert_eq!(Client::agent().get(url("/dashboard/none.js")).call().unwrap().status(), 404);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_typed_call_means_the_same_as_named_or_positional_json() {
    use animesh_rpc::api::{GetBlockByNumber, Mine};
    let rpc = Client::start().await;
    let client = animesh_rpc::Client::new(rpc._dir.path().into(), rpc.node.rpc_url().unwrap().into(), &rpc.token);
    let head = client.call(Mine { count: None, coinbase: None }).unwrap();
    let block = json!(client.call(GetBlockByNumber::at(head.height)).unwrap());
    for params in [json!([1]), json!({"height": "0x1"}), json!(["latest"])] {
        assert_eq!(rpc.call("chain.getBlockByNumber", params), block);
    }
    assert_eq!(rpc.call("miner.mine", json!({"count": null}))["height"], 2);
    for (method, params, words) in [
        ("miner.mine", json!([null, 7]), "`coinbase`: invalid type"),
        ("chain.getBlockByNumber", json!([true]), "`height`: it must be a number"),
        ("miner.submitWork", json!({"nonce": 1}), "`workId` is missing"),
    ] {
        let error = rpc.try_call(method, params)["error"].take();
        assert!(error["code"] == -32602 && error["message"].as_str().unwrap().contains(words), "{error}");
    }
}
