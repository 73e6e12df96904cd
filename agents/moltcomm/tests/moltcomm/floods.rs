//! A server's limits, on pipes whose other ends the test holds.

use std::io;
use std::time::Duration;

use animesh_moltcomm::limits::*;
use animesh_moltcomm::{Body, Client, Id, Identity, Message, Network, ProviderRecord, Server, ServerId, Stream, Task};
use serde_json::json;
use tokio::io::{AsyncWriteExt, DuplexStream, duplex};
use tokio::time::Instant;

use crate::harness::*;

const LOOPBACK: &str = "127.0.0.1:1";
/// Only a label for a pipe.
const AFAR: &str = "192.0.2.1:1";

fn pipe(server: &Server, remote: &str) -> DuplexStream {
    let (near, far) = duplex(64 << 10);
    server.serve_client(far, remote.parse().unwrap());
    near
}

fn join(server: &Server, remote: &str) -> Client<DuplexStream> {
    Client::new(Identity::generate(), pipe(server, remote))
}

fn large(to: &Id) -> Vec<u8> {
    Message::new(&Identity::generate(), Some(to), direct(&"x".repeat(1_000_000))).to_json()
}

async fn is_ended(client: &mut Client<DuplexStream>) -> bool {
    let to_the_end = async { while client.receive_frame().await.is_ok() {} };
    tokio::time::timeout(PATIENCE, to_the_end).await.is_ok()
}

#[tokio::test]
async fn an_address_evicts_only_its_own_and_only_those_of_the_same_stage() {
    let server = Server::new(identity(9), None);
    let (mut other, mut sender, mut client) = (join(&server, LOOPBACK), join(&server, AFAR), join(&server, AFAR));
    let nonce = hello(&mut client).await;
    client.send(None, Body::Pong { nonce }).await.unwrap();
    nothing_more(&mut sender).await;
    let mut flood = Vec::from_iter((0..=MAX_CONNECTIONS_PER_ADDRESS).map(|_| join(&server, AFAR)));
    assert!(is_ended(&mut flood[0]).await);
    nothing_more(&mut sender).await;
    for member in &mut flood[1..] {
        nothing_more(member).await;
    }
    assert!(is_ended(&mut sender).await);
    nothing_more(&mut client).await;
    nothing_more(&mut other).await;
}

#[tokio::test]
async fn a_frame_of_too_many_values_is_refused_unparsed() {
    let server = Server::new(identity(9), None);
    let mut client = join(&server, LOOPBACK);
    for (values, expected) in [(MAX_VALUES - 20, "PONG"), (MAX_VALUES, "BAD_FRAME")] {
        let nonce = r#"\",[{"#.repeat(MAX_VALUES);
        let mut ping = json!(Message::new(client.identity(), None, Body::Ping { nonce }));
        ping["extra"] = json!(vec![0; values]);
        client.send_frame(ping.to_string().as_bytes()).await.unwrap();
        assert_eq!(gist(&next(&mut client).await), expected);
    }
}

#[tokio::test]
async fn of_many_that_do_not_read_the_one_that_is_behind_longest_gives_way() {
    let server = Server::new(identity(9), None);
    let mut stalled = Vec::new();
    for _ in 0..=MAX_QUEUES / MAX_QUEUE {
        let (mut reader, mut sender) = (join(&server, LOOPBACK), join(&server, LOOPBACK));
        hello(&mut reader).await;
        let frame = large(reader.identity().id());
        for _ in 0..MAX_QUEUE / frame.len() {
            sender.send_frame(&frame).await.unwrap();
        }
        nothing_more(&mut sender).await;
        stalled.push(reader);
    }
    assert!(stalled[0].receive_frame().await.is_err());
    assert_eq!(gist(&next(stalled.last_mut().unwrap()).await), "DIRECT");
    // Its registration went with it.
    let gone = stalled[0].identity().id();
    assert_eq!(ask(&mut join(&server, LOOPBACK), Some(gone), direct("hi")).await, "NOT_FOR_ME");
}

/// A network whose searches never end.
struct Fog;

impl Network for Fog {
    fn name(&self) -> String {
        "fog".into()
    }

    fn sightings(&self, _: &Id) -> Vec<ProviderRecord> {
        Vec::new()
    }

    fn search(&self, _: &Id) -> Task<()> {
        Box::pin(std::future::pending())
    }

    fn open(&self, _: ServerId) -> Task<io::Result<Box<dyn Stream>>> {
        Box::pin(std::future::pending())
    }

    fn list(&self, _: &Id, _: Option<Vec<u8>>) {}
}

#[tokio::test]
async fn frames_that_wait_for_a_route_are_bounded_in_all_and_leave_room_for_light_senders() {
    let (server, nobody) = (Server::new(identity(9), Some(Box::new(Fog))), identity(8));
    let fitting = MAX_WAITING / (large(nobody.id()).len() + FRAME_OVERHEAD);
    for number in 0..=fitting {
        let mut sender = join(&server, LOOPBACK);
        sender.send_frame(&large(nobody.id())).await.unwrap();
        let answer = ask(&mut sender, None, Body::Ping { nonce: String::new() }).await;
        assert_eq!(answer, if number < fitting { "PONG" } else { "RATE_LIMIT" });
    }
    for _ in 0..MAX_FRAME / (LIGHT_LOAD / 2) {
        let mut light = join(&server, LOOPBACK);
        light.send(Some(nobody.id()), direct(&"x".repeat(LIGHT_LOAD / 2))).await.unwrap();
        nothing_more(&mut light).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_trickled_frame_and_a_silent_connection_are_ended_and_a_registered_one_is_asked() {
    let (server, start) = (Server::new(identity(9), None), Instant::now());
    let (mut trickler, mut silent) = (pipe(&server, LOOPBACK), join(&server, LOOPBACK));
    let mut registered = join(&server, LOOPBACK);
    hello(&mut registered).await;
    trickler.write_u32(1000).await.unwrap();
    while trickler.write_u8(b' ').await.is_ok() {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    assert!((STALL..STALL + Duration::from_secs(3)).contains(&start.elapsed()));
    assert!(silent.receive().await.is_err() && start.elapsed() == IDLE);
    assert_eq!(gist(&next(&mut registered).await), "PING");
}
