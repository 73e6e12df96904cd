//! `peers`, `seeds` and `doctor`.

use std::net::{TcpListener, UdpSocket};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::harness::{LOCAL, PROGRAM, User, text, until};

#[test]
fn a_peer_is_added_banned_unbanned_and_removed() {
    let (user, other) = (User::new(), User::new());
    let (node, peer) = (user.regtest(""), other.regtest(""));
    let (add, short) = (format!("peers add {}", peer.address()), &peer.id()[2..10]);
    let has_peers = |count| until("the peers have changed", || (user.lines("peers").len() == count).then_some(()));
    other.ok("mine 30");
    user.ok(&add);
    until("it has synced", || (user.height() == 30).then_some(()));
    let listed = user.json("peers");
    assert_eq!((text(&listed["nodeId"]), text(&listed["transport"])), (peer.id(), "quic"));
    assert!(user.ok("peers").lines().nth(1).unwrap().starts_with(short));

    assert_eq!(user.json(&format!("peers ban {short} --for 1h"))["banned"], peer.id());
    has_peers(0);
    node.kill();
    let _node = user.regtest("");
    assert_eq!(user.json("peers bans")["nodeId"], peer.id());
    user.ok(&format!("peers unban {short}"));
    user.ok(&add);
    has_peers(1);
    user.ok(&format!("peers remove {}", peer.id()));
    has_peers(0);

    for (command, status, words) in [
        (format!("peers remove {}", peer.id()), 1, "neither connected"),
        (format!("peers unban {}", peer.id()), 1, "not banned"),
        ("peers ban 127.0.0.1".into(), 1, "loopback"),
        ("peers ban everyone".into(), 2, "node id"),
    ] {
        user.finish(&mut user.command(&command)).refused(status, &[words]);
    }
}

const COPIED_KEY: &str = "same node id";

#[test]
fn two_nodes_with_copies_of_one_key_are_named_by_all_three() {
    let [hub_user, user, copier] = [(); 3].map(|()| User::new());
    let hub = hub_user.regtest("");
    let flags = format!("--peer {}", hub.address());
    let first = user.regtest(&flags);
    let the_peer = || hub_user.lines("peers").pop().map(|peer| peer["addr"].clone());
    let addr = until("the first has connected", the_peer);
    copier.regtest("").stop();
    std::fs::copy(user.path("data/node.key"), copier.path("data/node.key")).unwrap();
    let second = copier.regtest(&flags);
    for node in [&hub, &first, &second] {
        until("it warns", || node.process.log().contains(COPIED_KEY).then_some(()));
    }
    assert_eq!(the_peer(), Some(addr));
}

#[test]
fn idle_peers_return_to_a_hub_that_was_killed_and_nobody_takes_a_restart_for_a_copy() {
    let hub_user = User::new();
    let mut hub = hub_user.regtest("--listen /ip4/127.0.0.1/tcp/0 --listen /ip4/127.0.0.1/tcp/0/ws");
    let addrs = hub.info["listen"].as_array().unwrap().iter().map(|addr| text(addr).split("/p2p").next().unwrap());
    let addrs: Vec<_> = addrs.map(str::to_owned).collect();
    let users = [(); 3].map(|()| User::new());
    let join = |n: usize| users[n].regtest(&format!("--peer {}", addrs[n]));
    let mut nodes = Vec::from_iter((0..3).map(join));
    let all_have = |height| until("all have the block", || users.iter().all(|it| it.height() == height).then_some(()));
    hub_user.ok("mine 1");
    all_have(1);

    hub.kill();
    let again = format!("run --json --network regtest --rpc-listen 127.0.0.1:0 --listen {}", addrs.join(","));
    hub = hub_user.node(&mut hub_user.command(&again));
    hub_user.ok("mine 1");
    all_have(2);

    nodes.remove(0).kill();
    nodes.push(join(0));
    hub_user.ok("mine 1");
    all_have(3);
    let hub_has_dropped = || hub.rpc().call("p2p.getStatus", json!([])).filter(|status| status["peers"] == 3);
    until("the dead connection has gone", hub_has_dropped);
    assert!(nodes.iter().chain([&hub]).all(|node| !node.process.log().contains(COPIED_KEY)));
}

#[test]
fn the_token_buckets_for_each_peer_can_be_set() {
    let (user, other) = (User::new(), User::new());
    let source = other.regtest("");
    other.ok("mine 1");
    user.write("slow.toml", "peer-message-rate = 2\npeer-message-burst = 0\npeer-byte-burst = \"1MiB\"\n");
    let start = Instant::now();
    let _node = user
        .regtest(&format!("--config slow.toml --peer-byte-rate 1MB/s --peer-tx-rate 9 --peer {}", source.address()));
    until("it has synced", || (user.height() == 1).then_some(()));
    assert!(start.elapsed() >= Duration::from_secs(1), "IDENTIFY and HEADERS take half a second each");
    user.is_refused("run --peer-message-rate 0", 2, &["--peer-message-rate", "1 or more"]);
}

#[test]
fn a_node_with_no_peers_says_what_each_address_answered() {
    let (user, other) = (User::new(), User::new());
    let stranger = other.node(&mut other.command(&format!("run --json --network devnet {LOCAL}")));
    let _node = user.regtest(&format!("--peer {}", stranger.address()));
    let address = stranger.address().split("/p2p").next().unwrap();
    let says_why = |said: &String| [address, " 1337", " 31337"].iter().all(|word| said.contains(word));
    for command in ["status", "peers"] {
        until(&format!("`{command}` says why"), || Some(user.ok(command)).filter(says_why));
    }
    let doctor = user.finish(&mut user.command("doctor"));
    assert!(doctor.status.code() == Some(1) && says_why(&doctor.stdout), "{doctor:?}");
}

#[test]
fn a_seed_list_is_checked_and_a_bad_line_is_quoted() {
    let user = User::new();
    user.write("seeds.txt", "\u{feff}# ours\r\n[::1]:30334\r\n\"/IP4/127.0.0.1/TCP/30333/\",\r\n[::1]:30334\r\n");
    let expected = json!({"addrs": ["/ip6/::1/udp/30334/quic-v1", "/ip4/127.0.0.1/tcp/30333"]});
    assert_eq!(user.json("seeds check seeds.txt"), expected);
    assert_eq!(serde_json::from_str::<Value>(&user.ok("seeds check seeds.txt")).unwrap(), expected);

    user.write("seeds.txt", "127.0.0.1:1\n/ip4/127.0.0.1/sctp/1\n");
    for (command, status) in [("seeds check seeds.txt", 1), (&format!("run {LOCAL} --seeds seeds.txt"), 2)] {
        user.is_refused(command, status, &["seeds.txt", "line 2", "/ip4/127.0.0.1/sctp/1"]);
    }
    user.is_refused(&format!("run {LOCAL} --seeds absent.txt"), 2, &["absent.txt"]);
    user.is_refused("seeds sign seeds.txt", 1, &["seeds.txt", "not a seed document"]);
}

#[test]
fn an_address_book_becomes_a_signed_document_that_a_new_node_joins_by() {
    let (user, other, newcomer) = (User::new(), User::new(), User::new());
    let peer = other.regtest("");
    let _node = user.regtest(&format!("--seeds {}", peer.address()));
    let listed = || user.finish(&mut user.command("seeds export --list")).stdout;
    until("the peer is in the book", || listed().contains(peer.address()).then_some(()));
    user.ok("seeds export -o seeds.json --valid-for 1d");
    let signed = user.json("seeds sign seeds.json");
    assert_eq!((user.json("seeds sign seeds.json"), user.mode("data/seeds.key")), (signed.clone(), 0o600));

    let (document, key) = (user.read("seeds.json"), text(&signed["seedsKey"]));
    newcomer.write("seeds.json.sig", user.read("seeds.json.sig"));
    newcomer.write("seeds.json", document.replace("127.0.0.1", "127.0.0.2"));
    newcomer.is_refused(&format!("seeds check seeds.json --seeds-key {key}"), 1, &["signature does not match"]);
    newcomer.write("seeds.json", document);
    newcomer.is_refused("seeds check seeds.json --network devnet", 1, &["animica:31337", "animica:1337"]);
    let _new = newcomer.regtest(&format!("--seeds seeds.json --seeds-key {key}"));
    until("it has joined", || newcomer.ok("peers --json").contains(peer.id()).then_some(()));
}

/// Each check's verdict, and the exit status.
fn doctor(user: &User, before: &str, flags: &str) -> (Value, Option<i32>) {
    let ran =
        user.finish(&mut user.shell(&format!("{before} exec '{PROGRAM}' doctor --json --network regtest {flags}")));
    let mut verdicts = json!({});
    for finding in ran.stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        assert_eq!(finding["advice"].is_string(), ["warn", "fail"].contains(&text(&finding["status"])), "{finding}");
        if verdicts[text(&finding["check"])] != "fail" {
            verdicts[text(&finding["check"])] = finding["status"].clone();
        }
    }
    (verdicts, ran.status.code())
}

#[test]
fn the_doctor_finds_what_is_wrong_and_changes_nothing() {
    let (user, other) = (User::new(), User::new());
    let peer = other.regtest("");
    let (well, status) = doctor(&user, "", &format!("{LOCAL} --seeds {}", peer.address()));
    assert_eq!((["ports", "seeds", "peers", "clock"].map(|check| text(&well[check])), status), (["ok"; 4], Some(0)));
    assert!(
        ["reachability", "udp-buffers", "open-files", "disk"].iter().all(|check| well[check].is_string()),
        "{well}"
    );
    assert!(user.files().is_empty());

    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let (listen, port) = (taken.local_addr().unwrap(), mute.local_addr().unwrap().port());
    std::thread::spawn(move || mute.incoming().for_each(drop));
    user.write("file", "");
    let flags = format!("--listen {listen} --seeds absent --peer /ip4/127.0.0.1/tcp/{port} --data-dir file/data");
    let (ill, status) = doctor(&user, "ulimit -n 100;", &flags);
    assert_eq!((["ports", "seeds", "peers", "disk"].map(|check| text(&ill[check])), status), (["fail"; 4], Some(1)));
    assert_eq!(ill["open-files"], "warn");
}
