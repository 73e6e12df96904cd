//! Whether QUIC's windows fill a long path: one lane through a relay that holds each datagram for 75 ms.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use animesh_wire::{PeerAddr, Transport};
use anyhow::{Context, Result};
use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use crate::ours::{Node, message, payload};

const ONE_WAY: Duration = Duration::from_millis(75);
/// Slow start takes about ten round trips.
const WARM_UP: Duration = Duration::from_secs(3);
const MEASURED: Duration = Duration::from_secs(3);

pub async fn megabits() -> Result<f64> {
    let a = Node::start(1, Transport::Quic, Box::new(|_| {}))?;
    let b = Node::start(2, Transport::Quic, Box::new(|_| {}))?;
    let socket = |node: &Node| node.net.listen_addrs()[0].socket().context("the node listens on a name");
    let via = relay(socket(&a)?, socket(&b)?).await?;
    let (peer, bytes) = (a.net.dial(vec![PeerAddr::new(via, Transport::Quic)]).await?, payload(128 << 10));
    tokio::spawn(async move { while peer.send_when_room(message(&bytes)).await {} });
    sleep(WARM_UP).await;
    let before = b.net.traffic().bytes_received;
    sleep(MEASURED).await;
    Ok((b.net.traffic().bytes_received - before) as f64 * 8.0 / 1e6 / MEASURED.as_secs_f64())
}

async fn relay(a: SocketAddr, b: SocketAddr) -> Result<SocketAddr> {
    let socket = Arc::new(UdpSocket::bind("127.0.0.1:0").await?);
    SockRef::from(&*socket).set_recv_buffer_size(4 << 20)?;
    let (addr, out, (hold, mut held)) = (socket.local_addr()?, socket.clone(), mpsc::unbounded_channel());
    tokio::spawn(async move {
        let mut buffer = [0; 2048];
        while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
            let _ = hold.send((Instant::now() + ONE_WAY, buffer[..length].to_vec(), if from == a { b } else { a }));
        }
    });
    tokio::spawn(async move {
        while let Some((due, datagram, to)) = held.recv().await {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            let _ = out.send_to(&datagram, to).await;
        }
    });
    Ok(addr)
}
