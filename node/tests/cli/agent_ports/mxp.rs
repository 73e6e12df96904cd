//! Crowds at the MXP port.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::tls::{self, Signature};
use animesh_mxp::limits::{MAX_BUFFERED, MAX_CALLERS, MAX_PAYLOAD, MAX_PENDING, MAX_SESSIONS_PER_CONNECTION};
use animesh_mxp::{Client, Flags, Header, Incoming, Kind, Registration, TraceId, Trust, Uuid, random_id};
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ClientConfig, Connection, Endpoint};
use quinn_proto::DatagramEvent;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpStream, UdpSocket};

use super::{Scene, soon};
use crate::harness::text;

fn config() -> ClientConfig {
    let mut crypto = tls::client(rustls::crypto::aws_lc_rs::default_provider().into(), Signature::Ignored);
    crypto.alpn_protocols = vec![b"mxp/1".into()];
    ClientConfig::new(Arc::new(QuicClientConfig::try_from(crypto).unwrap()))
}

async fn client(scene: &Scene) -> Client {
    soon(Client::connect(&scene.port.into(), &Trust::FirstUse(scene.user.path("ports")))).await.unwrap()
}

/// An agent that answers each call with its length.
async fn resident(scene: &Scene) -> Uuid {
    let (agent, id) = (client(scene).await, random_id());
    agent.register(Registration::new(id, "resident", &["count"])).await.unwrap();
    tokio::spawn(async move {
        while let Ok(Incoming::Call(call)) = agent.next().await {
            let length = call.message.data.len();
            call.respond(length.to_string().as_bytes());
        }
    });
    id
}

async fn a_newcomer_reaches(resident: Uuid, scene: &Scene) {
    assert_eq!(client(scene).await.call(resident, &[0; 300_000]).await.unwrap(), b"300000");
}

fn heartbeat() -> Vec<u8> {
    let (header, mut frame) =
        (Header { kind: Kind::HEARTBEAT, flags: Flags::NONE, id: 1, trace: TraceId(1) }, Vec::new());
    header.encode(&[&[0; 16]], &mut frame).unwrap();
    frame
}

/// The header of the largest frame.
fn promise() -> Vec<u8> {
    [&heartbeat()[..24], &(MAX_PAYLOAD as u64).to_le_bytes()].concat()
}

/// Answers the Retry, and says no more once the port has begun its part of the handshake.
async fn half_a_handshake(port: SocketAddr, config: ClientConfig) {
    let (socket, mut packet) = (UdpSocket::bind("127.0.0.1:0").await.unwrap(), [0; 1500]);
    let mut endpoint = quinn_proto::Endpoint::new(Arc::default(), None, false, None);
    let (_, mut connection) = endpoint.connect(Instant::now(), config, port, "localhost").unwrap();
    loop {
        let mut sent = Vec::new();
        connection.handle_timeout(Instant::now());
        while connection.poll_transmit(Instant::now(), 1, &mut sent).is_some() {
            socket.send_to(&std::mem::take(&mut sent), port).await.unwrap();
        }
        let Ok(length) = tokio::time::timeout(Duration::from_millis(100), socket.recv(&mut packet)).await else {
            continue;
        };
        if packet[0] & 0xf0 != 0xf0 {
            return;
        }
        let event = endpoint.handle(Instant::now(), port, None, None, packet[..length.unwrap()].into(), &mut sent);
        if let Some(DatagramEvent::ConnectionEvent(_, event)) = event {
            connection.handle_event(event);
        }
    }
}

/// Opens every link that it may, and on the last sends `start` and the header of a frame that never comes.
async fn idler(endpoint: &Endpoint, port: SocketAddr, start: &[u8]) -> (Connection, impl Sized + use<>) {
    let (connection, mut links) = (endpoint.connect(port, "localhost").unwrap().await.unwrap(), Vec::new());
    for _ in 0..MAX_SESSIONS_PER_CONNECTION {
        links.push(connection.open_bi().await.unwrap());
    }
    let (writer, reader) = links.last_mut().unwrap();
    writer.write_all(&[start, &promise()].concat()).await.unwrap();
    if !start.is_empty() {
        reader.read_exact(&mut [0]).await.unwrap();
    }
    (connection, links)
}

#[tokio::test]
async fn half_open_handshakes_and_unused_links_displace_only_their_like() {
    let (scene, config) = (Scene::new("mxp", ""), config());
    let (resident, quiet) = (resident(&scene).await, client(&scene).await);
    quiet.call(resident, b"").await.unwrap();
    for _ in 0..4 * MAX_PENDING {
        soon(half_a_handshake(scene.port, config.clone())).await;
    }
    a_newcomer_reaches(resident, &scene).await;
    quiet.call(resident, b"").await.unwrap();
    scene.grew_by_at_most(256, "half-open MXP handshakes");

    let mut endpoint = Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
    endpoint.set_default_client_config(config);
    for (seats, start) in [(MAX_PENDING, Vec::new()), (MAX_CALLERS, heartbeat())] {
        let mut crowd = Vec::new();
        for _ in 0..=seats {
            crowd.push(soon(idler(&endpoint, scene.port, &start)).await);
        }
        soon(crowd[0].0.closed()).await;
        a_newcomer_reaches(resident, &scene).await;
    }
    assert!(quiet.has_ended());
    scene.grew_by_at_most(320, "MXP connections with unused links");
    scene.node.stop();
}

/// The crowd comes by `mxp.attach`, whose links are read as the port's are, since a debug build's QUIC is slow.
#[tokio::test]
async fn unfinished_frames_stay_within_the_budget() {
    let scene = Scene::new("mxp", "");
    let (resident, payload, mut crowd) = (resident(&scene).await, vec![0; MAX_PAYLOAD], Vec::new());
    for _ in 0..4 * MAX_BUFFERED / MAX_PAYLOAD {
        let door = scene.node.rpc().call("mxp.attach", json!([])).unwrap();
        let _stranger = TcpStream::connect(text(&door["address"])).await.unwrap();
        let mut link = TcpStream::connect(text(&door["address"])).await.unwrap();
        for part in [&animesh_wire::parse_hex(text(&door["ticket"])).unwrap(), &promise(), &payload] {
            link.write_all(part).await.unwrap();
        }
        crowd.push(link);
    }
    a_newcomer_reaches(resident, &scene).await;
    scene.grew_by_at_most(512, "64 unfinished MXP frames of 16 MiB");
    scene.node.stop();
}
