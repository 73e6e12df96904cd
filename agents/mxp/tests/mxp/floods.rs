//! A hub's limits on bytes, and what its port does for those who have proved nothing or have vanished.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use animesh_guard::tls::{self, Signature};
use animesh_mxp::limits::*;
use animesh_mxp::*;
use quinn::crypto::rustls::QuicClientConfig;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex, split};
use tokio::net::UdpSocket;

use crate::harness::{Site, frame, next_call, soon, with};

fn pipe(hub: &Hub) -> DuplexStream {
    let (hub, (near, far)) = (hub.clone(), duplex(1 << 20));
    let (reader, writer) = split(far);
    tokio::spawn(async move { hub.serve(reader, writer).await });
    near
}

/// A header that claims the largest payload.
fn largest_header() -> Vec<u8> {
    [&frame(Kind::CALL, Flags::NONE, 7, &[])[..24], &(MAX_PAYLOAD as u64).to_le_bytes()].concat()
}

async fn final_error(mut session: DuplexStream) -> Fault {
    let mut bytes = Vec::new();
    soon(session.read_to_end(&mut bytes)).await.unwrap();
    serde_json::from_slice(Frame::decode(&bytes).unwrap().payload).unwrap()
}

async fn a_large_call_passes(hub: &Hub) {
    let ((reader, writer), agent, id) = (split(pipe(hub)), hub.client(), random_id());
    agent.register(Registration::new(id, "agent", &["echo"])).await.unwrap();
    let (caller, data) = (Client::new(reader, writer), vec![7; 2 << 20]);
    let answer = tokio::join!(caller.call(id, &data), async { next_call(&agent).await.respond(&data) }).0;
    assert!(answer.unwrap() == data);
}

fn dial(address: SocketAddr) -> quinn::Connecting {
    let mut crypto = tls::client(rustls::crypto::aws_lc_rs::default_provider().into(), Signature::Ignored);
    crypto.alpn_protocols = vec![b"mxp/1".into()];
    let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(crypto).unwrap()));
    quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap().connect_with(config, address, "localhost").unwrap()
}

#[tokio::test]
async fn frames_that_are_never_finished_give_way_to_one_that_is() {
    let (Site { hub, .. }, payload, mut flood) = (Site::new(), vec![0; MAX_PAYLOAD], Vec::new());
    for _ in 0..MAX_BUFFERED / MAX_PAYLOAD + 2 {
        let mut session = pipe(&hub);
        session.write_all(&largest_header()).await.unwrap();
        session.write_all(&payload).await.unwrap();
        assert!(hub.stats().buffered <= MAX_BUFFERED);
        flood.push(session);
    }
    a_large_call_passes(&hub).await;
    assert_eq!(final_error(flood.remove(0)).await.code, Code::BUSY);
}

#[tokio::test]
async fn agents_that_do_not_read_are_sent_a_bounded_amount_and_the_first_gives_way() {
    let (Site { hub, .. }, mut flood) = (Site::new(), Vec::new());
    let (sender, data) = (hub.client(), vec![0; MAX_CALL_DATA]);
    let send = async |id| sender.send(Kind::EVENT, id, &data, with(Flags::REQUIRES_ACK)).await.map_err(|why| why.code);
    for _ in 0..=MAX_BUFFERED / MAX_QUEUE + 1 {
        let (mut deaf, id) = (pipe(&hub), random_id());
        let registration = serde_json::to_vec(&Registration::new(id, "deaf", &["echo"])).unwrap();
        deaf.write_all(&frame(Kind::REGISTER, Flags::NONE, 1, &[&registration])).await.unwrap();
        deaf.read_u8().await.unwrap();
        assert_eq!([send(id).await, send(id).await, send(id).await], [Ok(()), Ok(()), Err(Code::BUSY)]);
        assert!(hub.stats().buffered <= MAX_BUFFERED);
        flood.push((deaf, id));
    }
    a_large_call_passes(&hub).await;
    assert_eq!(send(flood[0].1).await, Err(Code::AGENT_GONE));
}

#[tokio::test(start_paused = true)]
async fn a_length_claims_no_memory_and_a_session_that_stops_in_a_frame_is_ended() {
    let ((hub, running), start) = (Hub::new(Standalone), tokio::time::Instant::now());
    let (mut session, _running) = (pipe(&hub), tokio::spawn(running));
    session.write_all(&largest_header()).await.unwrap();
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!((hub.stats().links, hub.stats().buffered), (1, 0));
    assert!(session.read_u8().await.is_err() && start.elapsed() == MAX_STALL);
}

#[tokio::test]
async fn an_address_that_has_proved_nothing_gets_a_retry_that_is_smaller_than_its_request() {
    let (site, socket, mut buffer) = (Site::new(), UdpSocket::bind("127.0.0.1:0").await.unwrap(), [0; 1500]);
    let connecting = dial(socket.local_addr().unwrap());
    let length = socket.recv(&mut buffer).await.unwrap();
    let (initial, socket) = (buffer[..length].to_vec(), UdpSocket::bind("127.0.0.1:0").await.unwrap());
    drop(connecting);
    socket.connect(site.address).await.unwrap();
    // None of these is answered: a cut Initial, a tiny packet of an unknown version, and a tiny one of no connection.
    for junk in [&initial[..600], b"\xc0\x1a\x2a\x3a\x4a\0\0", &[0x40; 20]] {
        socket.send(junk).await.unwrap();
    }
    for _ in 0..2000 {
        socket.send(&initial).await.unwrap();
        let length = soon(socket.recv(&mut buffer)).await.unwrap();
        assert!(buffer[0] & 0xf0 == 0xf0 && length < initial.len() / 4, "{:x?}", &buffer[..length]);
    }
    assert_eq!(site.hub.stats().connections, 0);
    site.agent().await;
}

#[tokio::test]
async fn a_new_connection_may_send_a_narrow_window_on_four_sessions() {
    let connection = dial(Site::new().address).await.unwrap();
    let mut sessions = Vec::new();
    for _ in 0..MAX_SESSIONS_PER_CONNECTION {
        sessions.push(connection.open_bi().await.unwrap());
    }
    assert!(tokio::time::timeout(Duration::ZERO, connection.open_bi()).await.is_err());
    assert_eq!(sessions[0].0.write(&vec![0; WIDE_WINDOW as usize]).await, Ok(NARROW_WINDOW as usize));
}

#[tokio::test]
async fn only_so_many_connections_that_carry_much_get_a_wide_window() {
    let (site, chunk, mut flood) = (Site::new(), frame(Kind::STREAM_CHUNK, Flags::NONE, 1, &[&[0; CHUNK]]), Vec::new());
    for _ in 0..=MAX_WIDE {
        let (mut writer, mut reader) = dial(site.address).await.unwrap().open_bi().await.unwrap();
        writer.write_all(&chunk).await.unwrap();
        reader.read_u8().await.unwrap();
        flood.push((writer, reader));
    }
    let much = vec![0; WIDE_WINDOW as usize];
    for (place, is_wide) in [(MAX_WIDE, false), (0, true)] {
        assert_eq!(flood[place].0.write(&much).await.unwrap() > NARROW_WINDOW as usize, is_wide);
    }
}

#[tokio::test]
async fn a_local_agent_that_is_killed_is_missed_at_once_and_its_id_is_free() {
    let site = Site::new();
    let (url, trust, id) = (Url::from(site.address), site.trust.clone(), random_id());
    // Its runtime is dropped with no word to the hub, as a killed process would be.
    let live_briefly = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let agent = runtime.block_on(Client::connect(&url, &trust)).unwrap();
        runtime.block_on(agent.register(Registration::new(id, "agent", &["echo"]))).unwrap();
    };
    for _ in 0..2 {
        tokio::task::spawn_blocking(live_briefly.clone()).await.unwrap();
    }
    // Silence, which is noticed later, has other words.
    let fault = site.hub.client().call(id, b"").await.unwrap_err();
    assert!(fault.code == Code::AGENT_GONE && fault.error.contains("left before"), "{fault}");
}
