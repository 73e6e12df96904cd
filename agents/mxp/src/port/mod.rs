//! One UDP port: QUIC from anywhere, and bare frames from loopback.
//!
//! Each bidirectional QUIC stream that a client opens is a link, and a QUIC datagram holds one Event.

mod dial;
mod socket;
mod tls;

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;

use quinn::{AckFrequencyConfig, Endpoint, EndpointConfig, Runtime, TokioRuntime, TransportConfig};
use tokio::task::JoinSet;

pub use self::dial::{ConnectError, Trust};
use self::socket::SharedSocket;
pub use self::tls::{Certificate, Fingerprint};
use crate::limits::{
    KEEP_ALIVE, MAX_CONNECTIONS, MAX_CONNECTIONS_PER_ADDRESS, MAX_LINKS_PER_CONNECTION, MAX_SILENCE, SMALL_BUFFER,
};
use crate::{Frame, Hub, Kind};

/// What QUIC buffers for one connection in each direction: two streams' windows.
const QUIC_BUFFER: u32 = 2 << 20;

/// A hub's port. Dropping it closes its connections.
pub struct Port {
    hub: Hub,
    endpoint: Endpoint,
}

impl Port {
    /// Takes over a bound socket.
    pub fn new(hub: Hub, socket: UdpSocket, certificate: &Certificate) -> io::Result<Self> {
        let mut server = certificate.server_config()?;
        server.transport_config(transport(MAX_LINKS_PER_CONNECTION)).max_incoming(MAX_CONNECTIONS);
        // Every QUIC packet then has the bit set that a frame's first byte has clear.
        let mut config = EndpointConfig::default();
        config.grease_quic_bit(false);
        enlarge_buffers(&socket);
        let bare = Arc::new(socket.try_clone()?);
        let socket = Arc::new(SharedSocket { quic: TokioRuntime.wrap_udp_socket(socket)?, bare, hub: hub.clone() });
        let endpoint = Endpoint::new_with_abstract_socket(config, Some(server), socket, Arc::new(TokioRuntime))?;
        Ok(Self { hub, endpoint })
    }

    /// Serves everyone who connects, for ever.
    pub async fn run(self) {
        let (mut connections, mut origins) = (JoinSet::new(), HashMap::new());
        while let Some(incoming) = self.endpoint.accept().await {
            while let Some(ended) = connections.try_join_next_with_id() {
                origins.remove(&ended.map_or_else(|error| error.id(), |(id, _)| id));
            }
            let from = origin(incoming.remote_address());
            let alike = origins.values().filter(|&&other| from.is_some() && other == from).count();
            if from.is_some() && !incoming.remote_address_validated() {
                // An address is proved before it is counted, so that nobody can use up another's share.
                _ = incoming.retry();
            } else if connections.len() >= MAX_CONNECTIONS || alike >= MAX_CONNECTIONS_PER_ADDRESS {
                incoming.refuse();
            } else {
                origins.insert(connections.spawn(serve(self.hub.clone(), incoming)).id(), from);
            }
        }
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.endpoint.close(0_u32.into(), b"shutting down");
    }
}

async fn serve(hub: Hub, incoming: quinn::Incoming) -> Result<(), quinn::ConnectionError> {
    let (connection, mut links) = (incoming.await?, JoinSet::new());
    loop {
        tokio::select! {
            stream = connection.accept_bi() => {
                let ((writer, reader), hub) = (stream?, hub.clone());
                links.spawn(async move { hub.serve(reader, writer).await });
            }
            datagram = connection.read_datagram() => match Frame::decode(&datagram?) {
                Ok(frame) if frame.header.kind == Kind::EVENT => hub.take_event(frame),
                _ => {}
            },
            Some(_) = links.join_next() => {}
        }
    }
}

/// What is limited as one address. Loopback is not.
fn origin(address: SocketAddr) -> Option<IpAddr> {
    match address.ip().to_canonical() {
        ip if ip.is_loopback() => None,
        IpAddr::V6(ip) => Some(Ipv6Addr::from_bits(ip.to_bits() & (u128::MAX << 64)).into()),
        ip => Some(ip),
    }
}

fn transport(links: u32) -> Arc<TransportConfig> {
    let (mut transport, mut acks) = (TransportConfig::default(), AckFrequencyConfig::default());
    acks.ack_eliciting_threshold(8_u32.into());
    transport.ack_frequency_config(Some(acks));
    transport.max_concurrent_bidi_streams(links.into()).max_concurrent_uni_streams(0_u32.into());
    transport
        .receive_window(QUIC_BUFFER.into())
        .stream_receive_window(QUIC_BUFFER.into())
        .send_window(QUIC_BUFFER.into());
    transport.datagram_receive_buffer_size(Some(SMALL_BUFFER));
    transport.keep_alive_interval(Some(KEEP_ALIVE)).max_idle_timeout(MAX_SILENCE.try_into().ok());
    Arc::new(transport)
}

/// The system may grant less, which only costs speed.
fn enlarge_buffers(socket: &UdpSocket) {
    let socket = socket2::SockRef::from(socket);
    _ = socket.set_recv_buffer_size(2 * QUIC_BUFFER as usize);
    _ = socket.set_send_buffer_size(2 * QUIC_BUFFER as usize);
}
