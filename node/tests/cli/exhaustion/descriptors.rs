//! A node that may open few files.

use super::pipe::tcp;
use super::rogue::Rogue;
use super::*;

#[test]
fn the_soft_limit_is_raised_to_the_hard_one() {
    let user = User::new();
    let run = format!("ulimit -Sn 64; ulimit -Hn 900; echo $$ > pid; exec '{PROGRAM}' run --json --network regtest");
    let _node = user.node(&mut user.shell(&format!("{run} {}", crate::harness::LOCAL)));
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", user.read("pid").trim())).unwrap();
    let files = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    assert_eq!(Vec::from_iter(files.split_whitespace()), ["900", "900", "files"]);
}

#[test]
fn no_crowd_on_the_peer_ports_takes_the_last_descriptor() {
    let scene = Scene::new("ulimit -n 160");
    assert!(scene.node.process.log().contains("leaves room for 56 inbound peers, not 128; raise it to 304"));
    let target = scene.socket(Transport::Tcp);
    let member = |n: usize| match n % 8 {
        0 => Rogue::ready((target, Transport::Tcp)).pipe,
        _ => pipe::Pipe::Tcp(tcp(target)),
    };
    scene.withstands(Transport::Tcp, 1000, member);
    assert!(!scene.node.process.log().contains("Too many open files"));
    scene.ends_within("a crowd under a low limit on files", 32);
}

#[test]
fn with_no_descriptor_left_the_node_says_so_and_goes_on() {
    let scene = Scene::new("");
    let (rpc, pid) =
        (scene.node.rpc(), scene.user.read("pid").trim().parse().ok().and_then(rustix::process::Pid::from_raw));
    let mine = || rpc.call("miner.mine", json!([1])).unwrap()["height"].as_u64().unwrap();
    let allow =
        |files| rustix::process::prlimit(pid, Resource::Nofile, Rlimit { current: Some(files), maximum: Some(512) });
    // This call opens the connection that the later ones use.
    mine();
    allow(3).unwrap();

    let rpc_port =
        text(&scene.node.info["rpc"]).trim_start_matches("http://").trim_end_matches("/rpc").parse().unwrap();
    let _waiting = [scene.socket(Transport::Tcp), scene.socket(Transport::Ws), rpc_port].map(tcp);
    for port in ["TCP", "WebSocket"] {
        let complaint = format!("peer-to-peer {port} port cannot accept a connection: Too many open files");
        until("the log names the cause", || scene.node.process.log().contains(&complaint).then_some(()));
    }

    // An accept loop that spun would take all the CPU that it could get.
    let cpu =
        || -> u64 { scene.proc("stat").split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum() };
    let before = cpu();
    thread::sleep(Duration::from_secs(2));
    assert!(cpu() - before < 20, "{} hundredths of a second were spent on waiting", cpu() - before);
    assert_eq!(scene.node.process.log().matches("peer-to-peer TCP port cannot accept").count(), 1);

    // The store is open already, and QUIC needs no descriptor.
    let height = mine();
    scene.join(Transport::Quic, height);
    scene.residents_have(height);

    allow(512).unwrap();
    scene.join(Transport::Tcp, scene.mine(1));
    scene.ends_within("no descriptors", 32);
}
