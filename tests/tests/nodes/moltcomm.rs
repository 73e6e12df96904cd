//! An agent's mail as a subscription.

use animesh::RpcListen;
use serde_json::json;

use crate::harness::*;
use crate::subscriptions::Socket;

#[tokio::test(flavor = "multi_thread")]
async fn a_subscription_to_mail_needs_the_token_and_resumes_from_a_seq() {
    let dir = tempfile::tempdir().unwrap();
    let mut config = config_in(dir.path());
    config.rpc = RpcListen::At("127.0.0.1:0".parse().unwrap());
    let node = start(config).await;
    let token = format!("Bearer {}", std::fs::read_to_string(dir.path().join("rpc.token")).unwrap().trim());
    let open = async || Socket::open(&node, &[("authorization", &token)]).await.unwrap();
    let (mut owner, mut reader, mut stranger) = (open().await, open().await, Socket::open(&node, &[]).await.unwrap());
    owner.call("agent.new", json!(["ann"])).await;
    let mut send = async |text| {
        let sent = owner.call("molt.send", json!(["ann", "ann", text, 60_000])).await;
        assert_eq!(sent["result"]["status"], "delivered", "{sent}");
    };
    send("read").await;
    send("missed").await;

    assert_eq!(stranger.call("subscribe", json!(["mail", "ann"])).await["error"]["code"], -32001);
    assert_eq!(reader.call("subscribe", json!(["mail", "ann", "1"])).await["error"]["code"], -32602);
    assert!(stranger.call("subscribe", json!(["shares", {}])).await["result"].is_string());
    let mail = reader.call("subscribe", json!(["mail", "ann", 1])).await["result"].take();
    send("new").await;
    for (seq, text) in [(2, "missed"), (3, "new")] {
        let letter = reader.event(&mail).await;
        assert_eq!((&letter["seq"], &letter["msg"]), (&json!(seq), &json!(text)));
    }
}
