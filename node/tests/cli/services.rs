//! `expose`, `forward`, `services` and `file`, between two nodes. Alice offers, and Bob calls.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::thread;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Node, PROGRAM, Process, User, text, until};

struct Scene {
    alice: User,
    bob: User,
    nodes: [Option<Node>; 2],
    /// Both dial it. It is slow, so that a transfer can be caught midway.
    relay: (Node, User),
}

/// It listens on TCP alone, so a killed one is missed at once.
fn start(user: &User, flags: &str) -> Node {
    let run = "run --json --network regtest --no-chain --listen /ip4/127.0.0.1/tcp/0 --rpc-listen 127.0.0.1:0";
    user.node(&mut user.command(&format!("{run} {flags}")))
}

impl Scene {
    fn new() -> Self {
        let (alice, bob, middle) = (User::new(), User::new(), User::new());
        bob.write("card", alice.ok("agent new alice"));
        alice.write("card", bob.ok("agent new bob"));
        let mut scene = Self { alice, bob, nodes: [None, None], relay: (start(&middle, "--relay-limit 4MiB"), middle) };
        for side in 0..2 {
            [&scene.alice, &scene.bob][side].ok("agent trust card");
            scene.restart(side);
        }
        until("alice is listed", || scene.bob.lines("agent find").get(1).cloned());
        scene
    }

    fn restart(&mut self, side: usize) {
        self.nodes[side] = None;
        self.nodes[side] = Some(start([&self.alice, &self.bob][side], &format!("--peer {}", self.relay.0.address())));
    }

    /// Alice's `expose`, once it serves.
    fn expose(&self, words: &str, command: Option<&str>) -> Process {
        let mut expose = self.alice.command(&format!("--json expose {words} --as alice"));
        let process =
            self.alice.spawn(expose.args(command.iter().flat_map(|it| ["--exec", it])).env("PATH", "/usr/bin:/bin"));
        process.line();
        process
    }

    /// Bob's `forward`, and its address.
    fn forward(&self, service: &str) -> (Process, String) {
        let process =
            self.bob.spawn(&mut self.bob.command(&format!("--json forward alice/{service} --as bob --listen 0")));
        let line: Value = serde_json::from_str(&process.line()).unwrap();
        assert!(line.as_object().unwrap().len() == 1 && text(&line["listen"]).starts_with("127.0.0.1:"), "{line}");
        (process, text(&line["listen"]).into())
    }

    fn stdio(&self, service: &str, input: &str) -> Command {
        self.bob.write("input", input);
        let mut command = self.bob.command(&format!("forward alice/{service} --as bob --stdio"));
        command.stdin(File::open(self.bob.path("input")).unwrap());
        command
    }
}

/// The address of a server that greets each client with a line.
fn greeter() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || listener.incoming().for_each(|socket| _ = socket.unwrap().write_all(b"hello\n")));
    address
}

fn greets(address: &str) -> Option<()> {
    BufReader::new(TcpStream::connect(address).ok()?).lines().next()?.ok().map(|line| assert_eq!(line, "hello"))
}

#[test]
fn the_commands_and_a_kept_service_outlast_their_nodes() {
    let (mut scene, server) = (Scene::new(), greeter());
    let expose = scene.expose(&format!("held --tcp {server} --allow bob"), None);
    let kept = scene.alice.json(&format!("expose kept --as alice --tcp {server} --keep --public"));
    assert_eq!((&kept["kept"], &kept["kind"]), (&json!(true), &json!("tcp")));
    let forwards = ["held", "kept"].map(|name| scene.forward(name));
    for side in 0..2 {
        scene.restart(side);
        forwards.iter().for_each(|(_, address)| until("it is reached again", || greets(address)));
    }
    let bob = scene.bob.json("agent list");
    assert_eq!(scene.alice.json("services")["exposed"][0]["allow"], json!([bob["key"]]));
    assert_eq!(scene.bob.lines("services alice --as bob").len(), 2);
    let found = until("it is listed", || scene.bob.lines("agent find --capability kept").pop());
    assert_eq!(found["services"], json!([{"name": "kept", "kind": "tcp", "skills": []}]));

    // What a killed command has made goes with it.
    let [(held, held_at), (_kept, kept_at)] = forwards;
    drop(expose);
    until("it is withdrawn", || greets(&held_at).is_none().then_some(()));
    until("the forward says why", || {
        (greets(&held_at).is_none() && held.log().contains("no such service")).then_some(())
    });
    drop(held);
    until("the port is closed", || TcpStream::connect(&held_at).err());

    scene.alice.ok("expose kept --as alice --remove");
    assert_eq!(greets(&kept_at), None);
    scene.restart(0);
    assert_eq!(scene.alice.json("services"), json!({"exposed": [], "forwards": []}));
}

#[test]
fn a_command_runs_for_each_connection_and_knows_its_caller() {
    let scene = Scene::new();
    let upper = scene.expose("upper", Some("sh -c 'echo $ANIMESH_CALLER $ANIMESH_CALLER_KEY; tr a-z A-Z'"));
    let bob = scene.bob.json("agent list");
    let expected = format!("{} {}\n{}", text(&bob["agent_id"]), text(&bob["key"]), "TEXT\n".repeat(200_000));
    assert!(scene.bob.finish(&mut scene.stdio("upper", &"text\n".repeat(200_000))).ok() == expected);

    let _failing = scene.expose("failing", Some("false"));
    scene.bob.finish(&mut scene.stdio("failing", "")).refused(1, &["server is down", "exit status: 1"]);

    let _cut = scene.expose("cut", Some("sh -c 'echo half; exit 3'"));
    let cut = scene.bob.finish(&mut scene.stdio("cut", ""));
    assert!(cut.status.code() == Some(1) && cut.stdout == "half\n" && cut.stderr.contains("cut short"), "{cut:?}");

    // The connection ends with its command, and the command with the trust in its caller.
    let (_short, _long) =
        (scene.expose("short", Some("echo done")), scene.expose("long", Some("sh -c 'echo $$; exec sleep 1000'")));
    let (input, _open) = std::io::pipe().unwrap();
    assert_eq!(scene.bob.finish(scene.stdio("short", "").stdin(input)).ok(), "done\n");
    let caller = scene.bob.spawn(&mut scene.stdio("long", ""));
    let pid = rustix::process::Pid::from_raw(caller.line().parse().unwrap()).unwrap();
    scene.alice.ok("agent distrust bob");
    caller.finish().refused(1, &["no longer offered"]);
    until("the command is killed", || rustix::process::test_kill_process(pid).err());

    scene.alice.ok("expose upper --as alice --remove");
    upper.finish().refused(1, &["was removed"]);
}

#[test]
fn each_mistake_has_its_own_message() {
    let scene = Scene::new();
    let _taken = scene.expose("taken --tcp 127.0.0.1:1", None);
    scene.alice.ok("agent new shy --unlisted");
    for (user, command, status, why) in [
        (&scene.bob, "forward nobody/api --as bob", 1, "unknown agent"),
        (&scene.bob, "forward nobody-0123abcd/api --as bob", 1, "unknown agent"),
        (&scene.bob, "forward alice/api --as bob --stdio", 1, "no such service, or does not allow bob"),
        (&scene.bob, "forward alice/taken --as nobody", 1, "no agent named"),
        (&scene.bob, "forward alice --as bob", 2, "a slash and a service"),
        (&scene.bob, "file send card --from bob --to alice", 1, "alice is not receiving files"),
        (&scene.bob, "file send missing --from bob --to alice", 1, "cannot read missing"),
        (&scene.alice, "expose taken --as alice --tcp 2 --keep", 1, "already exposes"),
        (&scene.alice, "expose api --as shy --tcp 2", 1, "is unlisted"),
        (&scene.alice, "expose api --as alice --tcp 2 --allow nobody", 1, "no contact"),
        (&scene.alice, "expose api --as alice --exec /bin/cat --keep", 2, "never runs a command"),
        (&scene.alice, "expose api --as alice --http https://localhost", 2, "plain http://"),
        (&scene.alice, "expose a/b --as alice --tcp 2", 2, "a service's name"),
        (&scene.alice, "expose api --as alice --remove", 1, "no service named api"),
    ] {
        user.finish(&mut user.command(command)).refused(status, &[why]);
    }
}

#[test]
fn a_file_resumes_after_a_full_disk_and_after_each_side_is_killed() {
    const SIZE: usize = 32 << 20;
    let mut scene = Scene::new();
    let data = Vec::from_iter((0..SIZE / 4).flat_map(|n| (n as u32).to_be_bytes()));
    scene.bob.write("big", &data);
    let (send, receive) = ("--json file send big --from bob --to alice", "--json file receive alice --dir in --once");
    let listening = |scene: &Scene, command: &mut Command| {
        let process = scene.alice.spawn(command);
        until("it is receiving", || process.log().contains("Receiving files").then_some(()));
        process
    };
    let dir = scene.alice.path("in");
    let held = || Some(fs::read_dir(&dir).ok()?.next()?.ok()?.path().join("content").metadata().ok()?.len());
    let grows = || {
        let before = held();
        until("more has come", || (held() > before).then_some(()));
    };

    // A limit on the size of files fails a write as a full disk does.
    let limited = listening(&scene, &mut scene.alice.shell(&format!("ulimit -f 2048; exec {PROGRAM} {receive}")));
    let failed = scene.bob.finish(&mut scene.bob.command(send));
    assert!(
        failed.status.code() == Some(1) && failed.stderr.contains("cannot store \"big\": File too large"),
        "{failed:?}"
    );
    assert!(limited.finish().stderr.contains("File too large"));

    let receiver = listening(&scene, &mut scene.alice.command(receive));
    let sender = scene.bob.spawn(&mut scene.bob.command(send));
    grows();
    drop(sender);
    until("it has noticed", || receiver.log().contains("was interrupted").then_some(()));
    let sender = scene.bob.spawn(&mut scene.bob.command(send));
    grows();
    sender.signal(Signal::STOP);
    drop(receiver);
    scene.restart(1);
    assert!(!dir.join("big").exists());
    let receiver = listening(&scene, &mut scene.alice.command(receive));
    sender.signal(Signal::CONT);

    let sent: Value = serde_json::from_str(&sender.finish().ok()).unwrap();
    assert!(sent["resumed"].as_u64() > Some(1 << 20) && sent["bytes"] == SIZE, "{sent}");
    assert_eq!(serde_json::from_str::<Value>(&receiver.finish().ok()).unwrap()["path"], "in/big");
    assert!(fs::read(dir.join("big")).unwrap() == data && fs::read_dir(&dir).unwrap().count() == 1);
}

#[test]
fn the_rpc_does_it_all_without_an_attachment() {
    let scene = Scene::new();
    let [alice, bob] = scene.nodes.each_ref().map(|node| node.as_ref().unwrap().rpc());
    let web = scene.relay.0.info["rpc"].as_str().unwrap().replace("/rpc", "/healthz");
    alice.call("service.expose", json!({"as": "alice", "name": "web", "http": web})).unwrap();
    let fetched = bob.call("service.fetch", json!(["bob", "alice", "web"])).unwrap();
    assert_eq!((&fetched["status"], &fetched["text"]), (&json!(200), &json!("ok\n")));
    alice.call("service.expose", json!({"as": "alice", "name": "hi", "tcp": greeter()})).unwrap();
    let listen = bob.call("service.forward", json!(["bob", "alice", "hi"])).unwrap()["listen"].take();
    assert_eq!(greets(text(&listen)), Some(()));
    assert_eq!(bob.call("service.closeForward", json!([listen])).unwrap()["total"], 1);
    until("the port is closed", || TcpStream::connect(text(&listen)).err());

    thread::scope(|scope| {
        let receiving = scope.spawn(|| alice.call("file.receive", json!(["alice", scene.alice.path("in")])).unwrap());
        let sent = bob.call("file.send", json!(["bob", "alice", scene.bob.path("card")])).unwrap();
        assert_eq!(receiving.join().unwrap()["bytes"], sent["bytes"]);
    });
    assert_eq!(scene.alice.read("in/card"), scene.bob.read("card"));
}

#[test]
fn kept_services_of_format_version_1_open() {
    let user = User::new();
    user.ok("agent new alice");
    user.write("data/agents/alice/services.json", include_str!("../fixtures/services-v1.json"));
    let _node = start(&user, "");
    let exposed = user.json("services")["exposed"].take();
    let fields = |n: usize| ["name", "target", "public", "allow"].map(|field| exposed[n][field].clone());
    assert_eq!(json!(fields(0)), json!(["ssh", "localhost:22", false, [format!("0x{}", "ab".repeat(32))]]));
    assert_eq!(json!(fields(1)), json!(["web", "http://127.0.0.1:1/api", false, null]));
}
