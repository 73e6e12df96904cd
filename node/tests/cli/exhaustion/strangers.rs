//! Crowds that never become peers.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Mutex;

use animesh_handshake::{Aead, Dialer};
use animesh_wire::Hello;

use super::pipe::{Pipe, tcp, ws_header};
use super::quic::Quic;
use super::rogue::{Rogue, identity};
use super::*;

/// The seats of all stages together.
const SEATS: u64 = 1024;

#[test]
fn idle_sockets_and_trickled_bytes() {
    let scene = Scene::new("");
    for transport in [Transport::Tcp, Transport::Ws] {
        let (target, displaced) = (scene.socket(transport), metric(&scene.node, "strangers_displaced_total"));
        let check = || assert!(metric(&scene.node, "strangers") <= SEATS);
        scene.withstands_and(transport, 3000, |_| tcp(target), check);
        assert!(metric(&scene.node, "strangers_displaced_total") > displaced);

        // Each sends a byte a second of a message that would be valid, and is closed in spite of that.
        let start: &[u8] = if transport == Transport::Tcp { &[0, 0, 0x40, 0] } else { b"GET /" };
        let open = |_| {
            let mut stream = tcp(target);
            stream.write_all(start).unwrap();
            stream.set_nonblocking(true).unwrap();
            stream
        };
        let mut crowd: Vec<TcpStream> = (0..KEPT).map(open).collect();
        let mut last = Instant::now();
        thread::scope(|scope| {
            scope.spawn(|| {
                until("the last of them is closed", || {
                    if last.elapsed() >= Duration::from_secs(1) {
                        last = Instant::now();
                        let waits = |error: std::io::Error| error.kind() == std::io::ErrorKind::WouldBlock;
                        crowd
                            .retain_mut(|stream| stream.read(&mut [0]).is_err_and(waits) && stream.write(b"a").is_ok());
                    }
                    crowd.is_empty().then_some(())
                })
            });
            scene.join(transport, scene.mine(1));
        });
    }
    scene.residents_have(scene.mine(1));
    scene.ends_within("idle sockets and trickled bytes", 64);
}

#[test]
fn handshakes_that_stop_at_each_stage() {
    let (scene, us) = (Scene::new(""), identity());
    let (dialer, foreigner) = (Dialer::new(&us.1, Aead::preferred()), identity());
    let foreigner = (foreigner.0, Hello { chain_id: 5, ..foreigner.1 });
    for transport in TRANSPORTS {
        let target = scene.socket(transport);
        let member = |n: usize| {
            let mut pipe = Pipe::connect(target, transport)?;
            match n % 6 {
                0 => {}
                1 => pipe.send(&dialer.m1()[..1000])?,
                2 => pipe.send(dialer.m1())?,
                // The longest M4 that there may be, but for its last byte.
                3 => pipe.send(&[dialer.m1(), &[0, 0, 0x40, 0], &[0; 0x3fff]].concat())?,
                4 => pipe = Rogue::greet(pipe, &us)?.pipe,
                // It never takes its BYE.
                _ => pipe = Rogue::greet(pipe, &foreigner)?.pipe,
            }
            std::io::Result::Ok(pipe)
        };
        scene.withstands_and(transport, 900, member, || assert!(metric(&scene.node, "strangers") <= SEATS));
    }
    assert!(metric(&scene.node, "handshakes_total") > 1500);
    scene.ends_within("handshakes that stop", 96);
}

#[test]
fn websocket_messages_that_never_end() {
    let scene = Scene::new("");
    let (target, m1) = (scene.socket(Transport::Ws), Dialer::new(&identity().1, Aead::preferred()).m1().to_vec());
    let message = [ws_header(4 << 20), m1, vec![0; 1 << 20]].concat();
    let member = |_| {
        let Ok(Pipe::Ws(mut stream, _)) = Pipe::connect(target, Transport::Ws) else { return None };
        let _ = stream.write_all(&message);
        Some(stream)
    };
    scene.withstands(Transport::Ws, 300, member);
    scene.ends_within("unfinished WebSocket messages", 32);
}

#[test]
fn quic_attempts_that_never_prove_their_address_get_only_a_retry() {
    let scene = Scene::new("");
    let target = scene.socket(Transport::Quic);
    // Each ends its own connection, so that few are ever under way. What answers the last of them is looked at.
    let latest = Mutex::new(None);
    let member = |_| {
        let mut quic = Quic::new(target);
        quic.flush();
        quic.close();
        latest.lock().unwrap().replace(quic.socket);
    };
    let counts = || ["quic_unproved_handshakes_total", "quic_retries_total"].map(|name| metric(&scene.node, name));
    let check = || {
        let [spent, retries] = counts();
        assert!(spent < 300, "{spent} were believed before the first Retry");
        scene.join(Transport::Quic, scene.mine(1));
        until("a thousand more attempts are answered", || (counts()[1] > retries + 1000).then_some(()));
        assert_eq!(counts()[0], spent, "a key exchange was spent on an address that had proved nothing");

        let mut answer = [0; 1500];
        let length = until("an answer", || {
            let socket: std::net::UdpSocket = latest.lock().unwrap().take()?;
            socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
            socket.recv(&mut answer).ok()
        });
        assert!(answer[0] & 0xb0 == 0xb0 && length < 200, "{length} bytes that are not a Retry");
    };
    scene.withstands_and(Transport::Quic, 3000, member, check);
    scene.ends_within("unproved QUIC attempts", 32);
}
