//! One UDP port: QUIC from anywhere, and bare frames from loopback.
//!
//! Each bidirectional QUIC stream that a client opens is a session, and a QUIC datagram holds one Event. An address
//! gets nothing but a Retry, which is smaller than its request, until it has shown that it can receive.

mod connection;
mod dial;
mod socket;
mod tls;
mod transport;

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::{RateLimiter, address_block};
use quinn::{Endpoint, EndpointConfig, Runtime, TokioRuntime};
use quinn_proto::RandomConnectionIdGenerator;
use tokio::task::JoinSet;

use self::connection::PortLimits;
pub use self::dial::{ConnectError, Trust};
use self::socket::SharedSocket;
pub use self::tls::{Certificate, Fingerprint};
use self::transport::{enlarge_buffers, transport};
use crate::Hub;
use crate::limits::{HANDSHAKE_RATE, MAX_QUIC_STATES, MAX_SESSIONS_PER_CONNECTION, NARROW_WINDOW};

/// How long a connection is quiet before the port sends a keep-alive.
const PORT_KEEP_ALIVE: Duration = Duration::from_secs(1);
/// Bytes that QUIC keeps of what follows a first packet that is not yet answered: a ClientHello's other half.
const EARLY_BYTES: u64 = 8 << 10;

/// A hub's port. Dropping it closes its connections.
pub struct Port {
    limits: Arc<PortLimits>,
    endpoint: Endpoint,
}

impl Port {
    /// Takes over a bound socket.
    pub fn new(hub: Hub, socket: UdpSocket, certificate: &Certificate) -> io::Result<Self> {
        let mut server = certificate.server_config()?;
        server.transport_config(transport(MAX_SESSIONS_PER_CONNECTION, NARROW_WINDOW, PORT_KEEP_ALIVE));
        server.max_incoming(MAX_QUIC_STATES).incoming_buffer_size(EARLY_BYTES);
        // Every QUIC packet then has the bit set that a frame's first byte has clear.
        let mut config = EndpointConfig::default();
        config.grease_quic_bit(false);
        // quinn's own ids have 24 random bits, and it does not check a Retry's against those in use. On a full port,
        // one client in some thousands would be taken for another and never get in.
        config.cid_generator(|| Box::<RandomConnectionIdGenerator>::default());
        enlarge_buffers(&socket);
        let bare = Arc::new(socket.try_clone()?);
        let socket = Arc::new(SharedSocket { quic: TokioRuntime.wrap_udp_socket(socket)?, bare, hub: hub.clone() });
        let endpoint = Endpoint::new_with_abstract_socket(config, Some(server), socket, Arc::new(TokioRuntime))?;
        Ok(Self { limits: PortLimits::new(hub), endpoint })
    }

    /// Serves everyone who connects, for ever.
    pub async fn run(self) {
        let (mut connections, mut handshakes) = (JoinSet::new(), RateLimiter::new(HANDSHAKE_RATE, MAX_QUIC_STATES));
        while let Some(incoming) = self.endpoint.accept().await {
            while connections.try_join_next().is_some() {}
            let block = address_block(incoming.remote_address().ip());
            if !incoming.remote_address_validated() {
                _ = incoming.retry();
            } else if self.endpoint.open_connections() >= MAX_QUIC_STATES
                || block.is_some_and(|block| handshakes.take(block, 1, Instant::now()).is_err())
            {
                incoming.ignore();
            } else {
                connections.spawn(self.limits.admit(incoming));
            }
            tokio::task::consume_budget().await;
        }
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.endpoint.close(0_u32.into(), b"shutting down");
    }
}

#[tokio::test]
async fn a_caller_that_is_evicted_is_told_that_the_port_is_busy() {
    let (socket, certificate) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Certificate::generate());
    let ((hub, running), url) = (Hub::new(crate::Standalone), socket.local_addr().unwrap().into());
    let port = Port::new(hub, socket, &certificate).unwrap();
    let callers = port.limits.callers.clone();
    tokio::spawn(running);
    tokio::spawn(port.run());
    let client = crate::Client::connect(&url, &Trust::Pinned(certificate.fingerprint())).await.unwrap();
    client.discover("").await.unwrap();
    callers.clear();
    assert_eq!(client.next().await.err().map(|fault| fault.code), Some(crate::Code::BUSY));
}
