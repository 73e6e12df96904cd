//! The mailbox server and the transit relay.

use std::io::{Read, Write};
use std::net::TcpStream;

use animesh_mailbox::limits::{MAX_BUFFERED, MAX_COMMAND, MAX_PENDING, MAX_REQUEST};
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::{Value, json};

use super::{Scene, still_open};
use crate::harness::{User, until};

const UPGRADE: &[u8] = b"GET /v1 HTTP/1.1\r\nUpgrade: websocket\r\nSec-WebSocket-Key: a\r\n\r\n";

fn servers(user: User, prelude: &str) -> Option<Scene> {
    Scene::new(user, prelude, "mailbox --json --mailbox-listen 127.0.0.1:0 --transit-listen 127.0.0.1:0")
}

/// A text frame that claims `length` bytes.
fn frame(length: usize, text: &[u8]) -> Vec<u8> {
    [&[0x81, 0xff][..], &(length as u64).to_be_bytes(), &[0; 4], text].concat()
}

fn command(command: Value) -> Vec<u8> {
    frame(command.to_string().len(), command.to_string().as_bytes())
}

fn opening(mailbox: &str, side: &str) -> Vec<u8> {
    let commands = [json!({"type": "bind", "appid": "app", "side": side}), json!({"type": "open", "mailbox": mailbox})];
    [UPGRADE.into(), commands.map(command).concat()].concat()
}

/// Reads until `words` have come.
#[track_caller]
fn hears(stream: &mut TcpStream, words: &str) {
    let (mut heard, mut buffer) = (String::new(), [0; 1 << 16]);
    while !heard.contains(words) {
        let length = stream.read(&mut buffer).unwrap();
        assert!(length > 0, "closed before {words:?}, after {heard:.500}");
        heard += &String::from_utf8_lossy(&buffer[..length]);
    }
}

fn relay_line(token: usize, side: usize) -> Vec<u8> {
    format!("please relay {token:064x} for side {side:016x}\n").into()
}

/// One who listens to a mailbox, one who waits at the relay, and a pair that is joined there.
struct Residents {
    listener: TcpStream,
    waiter: TcpStream,
    pair: [TcpStream; 2],
}

impl Residents {
    fn arrive(scene: &Scene) -> Self {
        let ping = command(json!({"type": "ping", "ping": 1}));
        let mut listener = scene.say("mailbox", &[opening("home", "a"), ping].concat());
        hears(&mut listener, "pong");
        let waiter = scene.say("transit", &relay_line(usize::MAX, 1));
        let mut pair = [1, 2].map(|side| scene.say("transit", &relay_line(usize::MAX - 1, side)));
        pair.iter_mut().for_each(|side| hears(side, "ok\n"));
        Self { listener, waiter, pair }
    }

    /// Newcomers get in, and reach the residents on the connections that those have always had.
    fn are_reached(mut self, scene: &Scene) {
        let add = command(json!({"type": "add", "phase": "p", "body": "00".repeat(50_000) + "c0ffee"}));
        let _sender = scene.say("mailbox", &[opening("home", "b"), add].concat());
        hears(&mut self.listener, "c0ffee");
        hears(&mut scene.say("transit", &relay_line(usize::MAX, 2)), "ok\n");
        hears(&mut self.waiter, "ok\n");
        self.pair[0].write_all(b"still here").unwrap();
        hears(&mut self.pair[1], "still here");
    }
}

#[test]
fn silent_sockets_and_endless_requests_push_out_only_one_another() {
    let Some(scene) = servers(User::new(), "") else { return };
    let residents = Residents::arrive(&scene);
    let endless = [&b"GET /v1 HTTP/1.1\r\nCookie: "[..], &[b'x'; MAX_REQUEST - 100]].concat();
    let crowds =
        ["mailbox", "transit"].map(|port| scene.crowd(port, 3000, |n| endless[..[0, 1, endless.len()][n % 3]].into()));
    residents.are_reached(&scene);
    until("the oldest are closed", || crowds.iter().all(|crowd| still_open(crowd) <= MAX_PENDING).then_some(()));
    scene.ends_within("6,000 unfinished greetings", 96);
}

#[test]
fn nearly_whole_commands_share_one_budget() {
    let Some(scene) = servers(User::new(), "") else { return };
    let residents = Residents::arrive(&scene);
    let start = |claimed| [UPGRADE, &frame(claimed, &vec![b' '; MAX_COMMAND - 1])].concat();
    let starts = [start(MAX_COMMAND), start(1 << 40)];
    let crowd = scene.crowd("mailbox", 400, |n| starts[n % 2].clone());
    until("the oldest are closed", || (still_open(&crowd) <= MAX_BUFFERED / MAX_COMMAND).then_some(()));
    residents.are_reached(&scene);
    scene.ends_within("400 commands of nearly 1 MiB", 224);
}

#[test]
fn idle_websockets_waiters_and_pairs_are_cheap() {
    let Some(scene) = servers(User::new(), "") else { return };
    let residents = Residents::arrive(&scene);
    let mut idle = scene.crowd("mailbox", 1500, |_| UPGRADE.into());
    idle.iter_mut().for_each(|client| hears(client, "welcome"));
    let _waiters = scene.crowd("transit", 1500, |n| relay_line(n, 1));
    let mut pairs = scene.crowd("transit", 2000, |n| relay_line(10_000 + n / 2, n));
    pairs.iter_mut().for_each(|side| hears(side, "ok\n"));
    residents.are_reached(&scene);
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", scene.pid())).unwrap().count();
    assert!(descriptors < 5100, "{descriptors}");
    scene.ends_within("1,500 idle WebSockets, 1,500 waiters and 1,000 pairs", 64);
}

#[test]
fn with_no_descriptor_left_the_idle_give_way() {
    let Some(scene) = servers(User::new(), "ulimit -n 256") else { return };
    let residents = Residents::arrive(&scene);
    let _silent = scene.crowd("transit", 300, |_| Vec::new());
    let _idle = scene.crowd("mailbox", 600, |_| UPGRADE.into());
    residents.are_reached(&scene);
    assert!(scene.node.process.log().contains("ulimit -n"));
    scene.ends_within("900 sockets with 256 descriptors", 32);
}

/// A limit on the size of files stands in for the disk.
#[test]
fn on_a_full_disk_answers_wait_until_there_is_room_and_nothing_is_lost() {
    let Some(scene) = servers(User::new(), "ulimit -S -f 1000000") else { return };
    let allow = |bytes| prlimit(Pid::from_raw(scene.pid()), Resource::Fsize, Rlimit { current: bytes, maximum: None });
    let mut client = Residents::arrive(&scene).listener;
    allow(Some(std::fs::metadata(scene.user.path("data/mailbox.redb")).unwrap().len())).unwrap();
    for last in ["01", "02", "03", "c0ffee"] {
        client.write_all(&command(json!({"type": "add", "phase": "p", "body": "00".repeat(400_000) + last}))).unwrap();
        if last == "01" {
            until("the log names the cause", || scene.node.process.log().contains("make room").then_some(()));
            client.set_nonblocking(true).unwrap();
            assert!(client.peek(&mut [0]).is_err(), "an answer came before its commit");
            client.set_nonblocking(false).and(allow(None).map_err(Into::into)).unwrap();
        }
        hears(&mut client, &format!("{last}\""));
    }
    let Scene { node, user, _alone: alone, .. } = scene;
    drop((node, alone));
    let scene = servers(user, "").unwrap();
    let mut other = scene.say("mailbox", &opening("home", "b"));
    hears(&mut other, "0001\"");
    hears(&mut other, "c0ffee");
}
