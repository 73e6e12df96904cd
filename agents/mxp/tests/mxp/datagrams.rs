//! What the SDK sends: one bare frame a datagram, on the port that also speaks QUIC.

use animesh_mxp::*;
use serde_json::{Value, json};
use tokio::net::UdpSocket;

use crate::harness::{Site, frame, next_call, soon};
use crate::vectors::{bytes, vectors};

struct Sdk(UdpSocket);

impl Sdk {
    async fn new(site: &Site) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        socket.connect(site.address).await.unwrap();
        Self(socket)
    }

    async fn send(&self, kind: Kind, flags: Flags, id: u64, parts: &[&[u8]]) {
        self.0.send(&frame(kind, flags, id, parts)).await.unwrap();
    }

    async fn receive(&self) -> (Header, Vec<u8>) {
        let mut buffer = Vec::with_capacity(1 << 16);
        soon(self.0.recv_buf(&mut buffer)).await.unwrap();
        Frame::decode(&buffer).map(|frame| (frame.header, frame.payload.into())).unwrap()
    }

    async fn ask(&self, kind: Kind, flags: Flags, payload: &[u8]) -> Vec<u8> {
        self.send(kind, flags, 42, &[payload]).await;
        let (header, payload) = self.receive().await;
        assert_eq!((header.id, header.trace), (42, TraceId(!42)));
        payload
    }

    async fn json(&self, kind: Kind, flags: Flags, request: Value) -> Value {
        serde_json::from_slice(&self.ask(kind, flags, request.to_string().as_bytes()).await).unwrap()
    }

    async fn register(&self, id: Uuid) -> Value {
        let request = json!({"id": id, "name": "sdk", "capabilities": ["review"], "address": "127.0.0.1:50051",
            "metadata": {"version": "1.2.3"}});
        self.json(Kind::REGISTER, Flags::NONE, request).await
    }
}

#[tokio::test]
async fn the_registry_speaks_the_sdk_s_json() {
    let (site, id) = (Site::new(), random_id());
    let (sdk, other) = (Sdk::new(&site).await, Sdk::new(&site).await);
    let beat = async |sdk: &Sdk, flags| sdk.json(Kind::HEARTBEAT, flags, json!({"agent_id": id})).await;
    let discover = async || other.json(Kind::DISCOVER, Flags::NONE, json!({"capability": "review"})).await;
    assert_eq!(beat(&sdk, Flags::NONE).await["needs_register"], true);
    assert_eq!(sdk.register(id).await, json!({"success": true, "agent_id": id, "message": "registered"}));
    assert_eq!(other.register(id).await["code"], "ID_TAKEN");
    assert_eq!(beat(&other, Flags::FINAL).await["success"], false);

    let heard = beat(&sdk, Flags::NONE).await;
    let mut found = discover().await;
    for time in
        [&heard["timestamp"], &found["agents"][0]["last_heartbeat"].take(), &found["agents"][0]["registered_at"].take()]
    {
        time.as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    }
    let agent = json!({"id": id, "name": "sdk", "version": "1.2.3", "capabilities": ["review"],
        "address": "127.0.0.1:50051", "status": "Online", "last_heartbeat": null, "registered_at": null});
    assert_eq!(found, json!({"capability": "review", "count": 1, "agents": [agent]}));

    assert_eq!(beat(&sdk, Flags::FINAL).await["success"], true);
    assert_eq!(discover().await["count"], 0);
    assert_eq!(sdk.json(Kind::REGISTER, Flags::NONE, json!({"id": "seven"})).await["code"], "BAD_PAYLOAD");
}

#[tokio::test]
async fn the_registry_speaks_binary() {
    let site = Site::new();
    // An id may start as JSON does.
    let (sdk, id) = (Sdk::new(&site).await, [b'{'; 16]);
    let registration = [&id[..], b"\x03\0bob\x01\0\x04\0echo\x7f\0\0\x01\x28\x23"].concat();
    assert_eq!(sdk.ask(Kind::REGISTER, Flags::NONE, &registration).await, id);
    assert_eq!(sdk.ask(Kind::HEARTBEAT, Flags::NONE, &id).await, [&id[..], &[0]].concat());
    assert_eq!(sdk.ask(Kind::DISCOVER, Flags::NONE, b"\x04\0echo").await, [&[1, 0], &registration[..], &[0]].concat());
    assert_eq!(site.hub.discover("echo").await.agents[0].address.to_string(), "127.0.0.1:9000");
}

#[tokio::test]
async fn callers_with_one_message_id_are_kept_apart() {
    let site = Site::new();
    let ((agent, id), callers) = (site.agent().await, [Sdk::new(&site).await, Sdk::new(&site).await]);
    let mut calls = Vec::new();
    for (caller, byte) in callers.iter().zip(0..) {
        caller.send(Kind::CALL, Flags::REQUIRES_ACK, 1, &[id.as_bytes(), &[0; 4], &[byte; 60_000]]).await;
        calls.push(next_call(&agent).await);
    }
    for (call, (caller, byte)) in calls.into_iter().zip(callers.iter().zip(0..)) {
        let first = call.message.data[0];
        call.respond(&[first]);
        let answers =
            [caller.receive().await, caller.receive().await].map(|(header, data)| (header.kind, header.id, data));
        assert_eq!(answers, [(Kind::ACK, 1, vec![]), (Kind::RESPONSE, 1, vec![byte])]);
    }
}

#[tokio::test]
async fn an_sdk_agent_is_called_and_streamed_to_until_its_socket_is_closed() {
    let (site, id) = (Site::new(), random_id());
    let (sdk, caller, opener) = (Sdk::new(&site).await, site.client().await, Sdk::new(&site).await);
    sdk.register(id).await;
    let answering = async {
        let (header, payload) = sdk.receive().await;
        assert_eq!(payload, [&id.as_bytes()[..], &[30, 0, 0, 0], b"ping"].concat());
        sdk.send(Kind::RESPONSE, Flags::NONE, header.id, &[b"pong"]).await;
    };
    assert_eq!(tokio::join!(caller.call(id, b"ping"), answering).0.unwrap(), b"pong");
    assert_eq!(caller.call(id, &[0; 70_000]).await.unwrap_err().code, Code::TOO_LARGE);

    let open = [&id.as_bytes()[..], &[1]].concat();
    for (kind, data) in [(Kind::STREAM_OPEN, &open[..]), (Kind::STREAM_CHUNK, b"a"), (Kind::STREAM_CLOSE, b"b")] {
        opener.send(kind, Flags::NONE, 5, &[&[9; 16], data]).await;
        let (header, payload) = sdk.receive().await;
        assert_eq!((header.kind, &payload[16..]), (kind, data));
    }
    drop(sdk);
    assert_eq!(caller.call(id, b"").await.unwrap_err().code, Code::AGENT_GONE);
}

#[tokio::test]
async fn nothing_invalid_is_acted_on() {
    let site = Site::new();
    let (sdk, vectors) = (Sdk::new(&site).await, vectors());
    for case in vectors["invalid"].as_array().unwrap().iter().filter(|case| case["name"] != "custom type") {
        sdk.0.send(&bytes(&case["hex"])).await.unwrap();
    }
    sdk.send(Kind::DISCOVER, Flags::NONE, 1, &[b"\0\0"]).await;
    let mut errors = 0;
    while sdk.receive().await.0.kind == Kind::ERROR {
        errors += 1;
    }
    // Those without a whole header and the magic get no answer.
    assert_eq!((errors, site.hub.stats().frames), (15, 1));

    // These are frames, with payloads that fit no layout.
    for case in vectors["valid"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|case| !matches!(case["type"].as_u64(), Some(17 | 240 | 241)))
    {
        sdk.0.send(&bytes(&case["hex"])).await.unwrap();
        assert_eq!(sdk.receive().await.0.kind, Kind::ERROR, "{}", case["name"]);
    }
}

#[tokio::test]
async fn an_answer_that_leaves_agents_out_is_marked_as_partial() {
    let site = Site::new();
    let (sdk, sessions) = (Sdk::new(&site).await, [(); 5].map(|()| site.hub.client()));
    for number in 0..=limits::MAX_DISCOVERED {
        let capability = if number == 0 { "rare" } else { "common" };
        let agent = Registration::new(random_id(), &"n".repeat(limits::MAX_LABEL), &[capability]);
        sessions[number % sessions.len()].register(agent).await.unwrap();
    }
    let client = site.client().await;
    for (capability, is_partial) in [("", true), ("common", false)] {
        let Search { found, partial, .. } = client.search(capability).await.unwrap();
        assert_eq!((found.count, found.agents.len(), partial), (limits::MAX_DISCOVERED, found.count, is_partial));
    }
    for (capability, partial) in [("common", json!(true)), ("rare", Value::Null)] {
        assert_eq!(sdk.json(Kind::DISCOVER, Flags::NONE, json!({"capability": capability})).await["partial"], partial);
    }
    let binary = sdk.ask(Kind::DISCOVER, Flags::NONE, b"\x06\0common").await;
    let (count, record) = (usize::from(u16::from_le_bytes([binary[0], binary[1]])), 35 + limits::MAX_LABEL);
    assert_eq!(binary[2 + count * record..], [1]);
}
