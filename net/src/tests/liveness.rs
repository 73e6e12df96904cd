//! QUIC connections through a crash, an outage, and a NAT that changes its port.

use tokio::net::UdpSocket;
use tokio::sync::watch;

use super::*;
use crate::DialFailure;

const SILENT: Liveness = Liveness::Silent { moved_to: None };

/// A NAT in front of a listener. It has two outside ports, and forwards at most one.
struct Nat {
    ports: [SocketAddr; 2],
    forwarded: watch::Sender<Option<usize>>,
}

impl Nat {
    async fn before(node: &Node) -> Self {
        let bind = async || UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let (outside, inside, listener) = ([bind().await, bind().await], bind().await, node.addr(Transport::Quic));
        let (ports, (forwarded, port)) =
            (outside.each_ref().map(|it| it.local_addr().unwrap()), watch::channel(Some(0)));
        tokio::spawn(async move {
            let ([mut first, mut second, mut reply], mut client) = ([[0; 2000]; 3], None);
            loop {
                let (at, datagram, from) = tokio::select! {
                    Ok((length, from)) = outside[0].recv_from(&mut first) => (Some(0), &first[..length], from),
                    Ok((length, from)) = outside[1].recv_from(&mut second) => (Some(1), &second[..length], from),
                    Ok((length, from)) = inside.recv_from(&mut reply) => (None, &reply[..length], from),
                };
                let Some(open) = *port.borrow() else { continue };
                if at == Some(open) {
                    client = Some(from);
                    let _ = inside.send_to(datagram, listener.socket().unwrap()).await;
                } else if let (None, Some(client)) = (at, client) {
                    let _ = outside[open].send_to(datagram, client).await;
                }
            }
        });
        Self { ports, forwarded }
    }

    fn addr(&self, port: usize) -> PeerAddr {
        PeerAddr::new(self.ports[port], Transport::Quic)
    }
}

/// A dialer, a listener, the NAT between them, and the dialer's handle.
async fn connected() -> (Node, Node, Nat, Peer) {
    let (mut a, mut b) = (Node::new(1), Node::new(2));
    let nat = Nat::before(&b).await;
    let peer = a.net.dial(vec![nat.addr(0)]).await.unwrap();
    tokio::join!(a.connected(), b.connected());
    a.round_trip().await;
    (a, b, nat, peer)
}

impl Node {
    async fn reports(&mut self, liveness: Liveness) {
        while soon(self.liveness.recv()).await != Some(liveness) {}
    }
}

#[tokio::test]
async fn an_idle_connection_to_a_node_that_has_restarted_is_reset_before_its_next_ping() {
    let (mut a, b, nat, old) = connected().await;
    // With the way cut, the BYE is lost, as if the process had been killed.
    nat.forwarded.send_replace(None);
    b.net.shutdown(normal("unheard")).await;
    let sent = old.traffic().bytes_sent;
    let _b = Node::with(2, |config| config.listen = b.net.listen_addrs().to_vec());
    nat.forwarded.send_replace(Some(0));

    assert_eq!(a.disconnected().await, CloseReason::Lost("the peer has restarted".into()));
    assert!(old.is_closed() && old.traffic().bytes_sent == sent);
}

#[tokio::test]
async fn both_ends_notice_a_listeners_new_port_and_the_dialer_learns_it() {
    let (mut a, mut b, nat, old) = connected().await;
    nat.forwarded.send_replace(Some(1));
    tokio::join!(a.reports(Liveness::Silent { moved_to: Some(nat.ports[1]) }), b.reports(SILENT));
    assert!(!old.is_closed());
    a.net.dial(vec![nat.addr(1).pinned(b.id)]).await.unwrap();
}

#[tokio::test]
async fn a_connection_outlasts_an_outage_and_the_dial_that_was_to_replace_it() {
    let (mut a, mut b, nat, old) = connected().await;
    nat.forwarded.send_replace(None);
    a.reports(SILENT).await;
    assert!(old.send(numbered(7, 1, Lane::Control)));
    nat.forwarded.send_replace(Some(0));
    let failed = a.net.dial(vec![nat.addr(0)]).await.unwrap_err();
    assert_eq!(failed.attempts, [(nat.addr(0), DialFailure::Recovered)]);
    a.reports(Liveness::Alive).await;
    assert_eq!(b.number().await, 7);
    assert!(a.heard_nothing() && b.heard_nothing());
}
