//! The Wish port and the rendezvous server.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use animesh_guard::tls::{Signature, client};
use animesh_wish::limits::{MAX_PENDING, MAX_WELCOMED, MAX_WISH};
use rustls::{ClientConnection, StreamOwned};
use serde_json::{Value, json};

use super::{Scene, still_open};
use crate::harness::{LOCAL, Node, User, text, until};

/// A node whose agent bob serves anyone, and is registered at the node's own rendezvous server.
struct Bob {
    scene: Scene,
    /// The node of alice, who asks.
    alice: (Node, User),
    /// By the port, and by the rendezvous.
    urls: Value,
    /// A wish that was open before the crowd came: its errand, and its number at the desk.
    resident: (Value, Value),
}

impl Bob {
    fn new(prelude: &str) -> Option<Self> {
        let (user, other) = (User::new(), User::new());
        other.ok("agent new alice");
        user.ok("agent new bob");
        let ports = "--wish-listen 127.0.0.1:0 --rendezvous-listen 127.0.0.1:0";
        let scene = Scene::new(user, prelude, &format!("run --json --network regtest {LOCAL} {ports}"))?;
        let servers = [scene.address("rendezvous")];
        let options =
            json!({"strangers": true, "wishp": true, "rendezvous": servers, "lease": 600, "decideWithin": 600});
        let urls = scene.node.rpc().call("wish.serve", json!(["bob", options])).unwrap()["urls"].take();
        let alice = (other.regtest(""), other);
        alice.0.rpc().call("wish.trust", json!(["alice", scene.node.rpc().call("wish.getKey", json!(["bob"]))]));
        let mut bob = Self { scene, alice, urls, resident: Default::default() };
        bob.resident = bob.is_asked(0, "direct");
        Some(bob)
    }

    fn is_asked(&self, url: usize, via: &str) -> (Value, Value) {
        let (asker, rpc) = (self.alice.0.rpc(), self.scene.node.rpc());
        let errand = asker.call("wish.start", json!(["alice", self.urls[url], {}])).unwrap();
        assert_eq!(asker.call("wish.poll", json!([errand, 60])).unwrap()["events"][0]["reached"]["via"], via);
        (errand, rpc.call("wish.next", json!(["bob", 60])).unwrap()["id"].take())
    }

    /// New wishes arrive both ways, and they and the resident get their gifts.
    fn still_serves(&self) {
        let (asker, rpc) = (self.alice.0.rpc(), self.scene.node.rpc());
        for (errand, wish) in [self.is_asked(0, "direct"), self.is_asked(1, "rendezvous"), self.resident.clone()] {
            rpc.call("wish.answer", json!([wish, {"gift": {"res": "yours"}}]));
            let ended = || asker.call("wish.poll", json!([errand, 60])).filter(|news| news["outcome"].is_object());
            assert_eq!(until("the gift comes", ended)["outcome"]["res"], "yours");
        }
        assert!(!self.scene.node.process.log().contains("cannot register"));
    }

    fn over_tls(&self, port: &str, bytes: &[u8]) -> StreamOwned<ClientConnection, TcpStream> {
        let config = Arc::new(client(rustls::crypto::aws_lc_rs::default_provider().into(), Signature::Ignored));
        let connection = ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
        let mut stream = StreamOwned::new(connection, self.scene.say(port, &[]));
        _ = stream.write_all(bytes).and_then(|()| stream.flush());
        stream
    }

    /// A KNOCK in the dialect of wishp, from a stranger of this number.
    fn knock(&self, number: usize) -> Vec<u8> {
        let short = |text: &str| [&[0xa0 + text.len() as u8], text.as_bytes()].concat();
        let id = text(&self.urls[0]).split(['/', '@']).nth(2).unwrap();
        let time = ((animesh_guard::unix_ms() / 1000) as u32).to_be_bytes();
        let payload = b"\x82\xa1c\x01\xa7eph_key\xc4\x20";
        let body = [&b"\x02\x96\x01\x01\xce"[..], &time, &short(&format!("s{number}")), &short(id), payload, &[9; 32]]
            .concat();
        [&(body.len() as u32).to_be_bytes()[..], &body].concat()
    }
}

#[test]
fn half_open_handshakes_push_out_only_one_another() {
    let Some(bob) = Bob::new("") else { return };
    // Three full records of a ClientHello that claims 65,000 bytes.
    let record = |start: [u8; 4]| [&[22, 3, 1, 0x40, 0][..], &start, &[0; (16 << 10) - 4]].concat();
    let hello = [record([1, 0, 0xfd, 0xe8]), record([0; 4]), record([0; 4])].concat();
    let crowds =
        ["wish", "rendezvous"].map(|port| bob.scene.crowd(port, 3000, |n| hello[..[0, 1, hello.len()][n % 3]].into()));
    bob.still_serves();
    until("the oldest are closed", || crowds.iter().all(|crowd| still_open(crowd) <= MAX_PENDING).then_some(()));
    bob.scene.ends_within("6,000 half-open handshakes", 128);
}

#[test]
fn nearly_whole_knocks_and_wishes_keep_nobody_out() {
    let Some(bob) = Bob::new("") else { return };
    let knock = [&b"\x92\x02\xc5\xff\xff"[..], &[0; 65_000]].concat();
    let _knocking = Vec::from_iter((0..1200).map(|_| bob.over_tls("wish", &knock)));
    let wish = [&(MAX_WISH as u32).to_be_bytes()[..], &[2; MAX_WISH - 1]].concat();
    let wishing = Vec::from_iter((0..600).map(|number| {
        let mut stream = bob.over_tls("wish", &bob.knock(number));
        let mut welcome = [0; 1024];
        let length = stream.read(&mut welcome).unwrap();
        assert!(welcome[..length].ends_with(b"\xa2st\x01"), "{}", welcome[..length].escape_ascii());
        stream.write_all(&wish).and_then(|()| stream.flush()).unwrap();
        stream.sock
    }));
    bob.still_serves();
    until("the oldest are closed", || (still_open(&wishing) <= MAX_WELCOMED).then_some(()));
    bob.scene.ends_within("1,200 nearly whole KNOCKs and 600 WISHes", 224);
}

#[test]
fn with_no_descriptor_left_the_silent_give_way() {
    let Some(bob) = Bob::new("ulimit -n 256") else { return };
    let _silent = ["wish", "rendezvous"].map(|port| bob.scene.crowd(port, 500, |_| Vec::new()));
    // These are accepted after the crowds.
    for port in ["wish", "rendezvous"] {
        assert!(!bob.over_tls(port, b"\x92").conn.is_handshaking());
    }
    assert!(bob.scene.node.process.log().contains("ulimit -n"));
    bob.still_serves();
    bob.scene.ends_within("1,000 sockets with 256 descriptors", 32);
}
