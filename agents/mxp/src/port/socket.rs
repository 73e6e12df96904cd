//! The socket that QUIC shares with bare frames. Those are neither encrypted nor proved, so only loopback may send them.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};

use crate::Hub;
use crate::limits::MAX_DATAGRAM;

/// The least that QUIC reads at a time, for each segment.
const QUIC_SEGMENT: usize = 1200;

pub(super) struct SharedSocket {
    pub(super) quic: Arc<dyn AsyncUdpSocket>,
    pub(super) bare: Arc<UdpSocket>,
    pub(super) hub: Hub,
}

#[derive(Debug, PartialEq)]
enum Verdict {
    Quic,
    Bare,
    Dropped,
}

fn judge(datagram: &[u8], from: IpAddr, to: Option<IpAddr>) -> Verdict {
    const QUIC_BIT: u8 = 0x40;
    // Linux lets in an IPv6 packet whose forged source is `::ffff:127.0.0.1`, but none that is addressed to loopback.
    let is_local = || [Some(from), to].iter().flatten().all(|ip| ip.to_canonical().is_loopback());
    // The magic in the wrong order is a common slip, which QUIC would answer with a baffling reset.
    match datagram.first() {
        Some(first) if first & QUIC_BIT != 0 && !datagram.starts_with(b"MXP1") => Verdict::Quic,
        Some(_) if is_local() => Verdict::Bare,
        _ => Verdict::Dropped,
    }
}

impl AsyncUdpSocket for SharedSocket {
    fn poll_recv(
        &self,
        cx: &mut Context,
        bufs: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(self.quic.poll_recv(cx, bufs, metas))?;
        for (buffer, meta) in bufs.iter().zip(metas).take(count) {
            let received = &buffer[..meta.len];
            match judge(received, meta.addr.ip(), meta.dst_ip) {
                Verdict::Quic => continue,
                Verdict::Dropped => {}
                Verdict::Bare => {
                    received
                        .chunks(meta.stride.max(1))
                        .for_each(|one| self.hub.take_datagram(&self.bare, meta.addr, one));
                }
            }
            meta.len = 0;
        }
        Poll::Ready(Ok(count))
    }

    /// QUIC sizes its buffers by this, and the largest bare frame must fit in one.
    fn max_receive_segments(&self) -> usize {
        self.quic.max_receive_segments().max(MAX_DATAGRAM.div_ceil(QUIC_SEGMENT))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.quic.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        self.quic.try_send(transmit)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.quic.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.quic.max_transmit_segments()
    }

    fn may_fragment(&self) -> bool {
        self.quic.may_fragment()
    }
}

impl std::fmt::Debug for SharedSocket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.quic.fmt(f)
    }
}

#[test]
fn bare_frames_are_taken_from_loopback_only() {
    let verdict = |datagram: &[u8], from: &str, to: &str| judge(datagram, from.parse().unwrap(), to.parse().ok());
    for ip in ["127.0.0.1", "::1", "::ffff:127.0.0.1"] {
        assert_eq!(verdict(&crate::frame::MAGIC, ip, ip), Verdict::Bare);
        assert_eq!(verdict(&crate::frame::MAGIC, ip, "2001:db8::1"), Verdict::Dropped);
    }
    assert_eq!(verdict(&crate::frame::MAGIC, "192.0.2.1", "unknown"), Verdict::Dropped);
    assert_eq!(verdict(&[0xc0], "192.0.2.1", "192.0.2.2"), Verdict::Quic);
}
