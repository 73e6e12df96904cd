//! `animesh run`: what it says when it starts, and how it ends.

use std::process::Stdio;
use std::time::{Duration, Instant};

use animesh::{Network, PeerAddr};
use rustix::process::Signal;
use serde_json::json;

use crate::harness::{LOCAL, User, text, until};

#[test]
fn it_prints_one_line_once_it_listens() {
    let user = User::new();
    let node = user.regtest("--listen /ip4/127.0.0.1/tcp/0 --listen /ip4/127.0.0.1/tcp/0/ws");
    let keys: Vec<_> = node.info.as_object().unwrap().keys().collect();
    assert_eq!(keys, ["algPolicyRoot", "chainId", "genesis", "listen", "nodeId", "rpc", "services"]);
    assert_eq!(node.info["chainId"], 31337);
    assert_eq!(node.info["genesis"], json!(Network::regtest().genesis().hash()));
    let listen: Vec<PeerAddr> = serde_json::from_value(node.info["listen"].clone()).unwrap();
    assert_eq!(listen.iter().map(|addr| addr.transport.to_string()).collect::<Vec<_>>(), ["quic", "tcp", "ws"]);
    assert!(listen.iter().all(|addr| addr.port != 0 && addr.node_id == node.id().parse().ok()));
    assert_eq!(node.rpc().call("chain.getChainId", json!([])), Some(json!(31337)));
    assert_eq!((user.mode("data/node.key"), user.mode("data/rpc.token")), (0o600, 0o600));

    node.process.signal(Signal::TERM);
    assert_eq!(node.process.finish().ok(), "");
}

#[test]
fn a_signal_says_goodbye_and_exits_within_two_seconds() {
    let (user, other) = (User::new(), User::new());
    let peer = other.regtest("");
    for signal in [Signal::INT, Signal::TERM] {
        let node = user.regtest(&format!("--peer {}", peer.address()));
        until("they are connected", || other.lines("peers").pop());
        let asked = Instant::now();
        node.process.signal(signal);
        node.process.finish().ok();
        assert!(asked.elapsed() < Duration::from_secs(2), "it took {:?}", asked.elapsed());
        // Without a BYE, the peer would notice only when its pings had gone unanswered for far longer.
        until("the peer knows", || other.lines("peers").is_empty().then_some(()));
        assert!(asked.elapsed() < Duration::from_secs(10));
        user.is_refused("status", 1, &["no node is running in data"]);
    }
}

#[test]
fn a_sync_is_plain_lines_in_a_log_and_can_be_interrupted() {
    let (user, other) = (User::new(), User::new());
    let source = other.regtest("");
    other.ok("mine 3000");
    let slow = user.regtest(&format!("--peer {} --download-limit 100kB/s", source.address()));
    let log = until("it logs its progress", || Some(slow.process.log()).filter(|log| log.contains(" of 3000 blocks")));
    assert!(!log.contains(['\r', '\x1b']), "{log:?}");
    slow.stop();

    let node = user.regtest(&format!("--peer {}", source.address()));
    until("it has caught up", || (user.height() == 3000).then_some(()));
    other.ok("mine");
    let news = ["connected to 1 peer", "height=3001"];
    until("it logs the news", || news.iter().all(|words| node.process.log().contains(words)).then_some(()));
}

#[test]
fn a_directory_remembers_its_network_key_and_chain() {
    let user = User::new();
    let node = user.regtest("--sig-alg dilithium3");
    let (id, head) = (node.info["nodeId"].clone(), user.json("mine 3"));
    node.stop();
    let node = user.node(&mut user.command(&format!("run --json {LOCAL}")));
    assert_eq!((&node.info["nodeId"], &node.info["chainId"]), (&id, &json!(31337)));
    assert_eq!(user.json("block latest")["header"], head);
}

#[test]
fn a_payment_with_no_peer_survives_kill_9_and_is_relayed_later() {
    let (user, miner) = (User::new(), User::new());
    let node = user.regtest("");
    let sent = user.json("tx send --from dev0 --to dev1 --value 1.5");
    node.kill();
    user.is_refused("status", 1, &["no node is running"]);

    let _node = user.regtest("");
    let status = || user.json(&format!("tx get {}", text(&sent["hash"])))["status"].clone();
    assert_eq!(status(), "pending");
    let peer = miner.regtest("--mine");
    user.ok(&format!("peers add {}", peer.address()));
    until("the peer has mined it", || (status() == "mined").then_some(()));
    assert_eq!(miner.balance("dev1"), "1000001.5 ANM");
}

#[test]
fn a_closed_pipe_is_no_error() {
    let user = User::new();
    let closed = || Stdio::from(std::io::pipe().unwrap().1);
    let status = |words: &str| user.command(words).stdout(closed()).stderr(closed()).status().unwrap().code();
    for words in ["--help", "wallet list", "wallet export dev0", "completions zsh"] {
        assert_eq!(status(words), Some(0), "{words}");
    }
    assert_eq!((status("status"), status("nonsense")), (Some(1), Some(2)));
    assert_eq!(status("devnet --nodes 1 --blocks 0 --log debug --rpc-listen 127.0.0.1:0"), Some(0));
}

#[test]
fn the_default_data_directory_is_the_platform_s() {
    let user = User::new();
    user.finish(user.command("wallet new alice").env_remove("ANIMESH_DATA_DIR")).ok();
    let base = if cfg!(target_os = "macos") { "Library/Application Support" } else { ".local/share" };
    assert!(user.path(&format!("{base}/animesh/wallet/alice.json")).exists());
}
