//! A UDP socket with quinn on it, and all of quinn's settings.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use animesh_wire::Hash;
use animesh_wire::limits::PONG_TIMEOUT;
use aws_lc_rs::hmac;
use quinn::congestion::CubicConfig;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::crypto::{CryptoError, HmacKey};
use quinn::{
    AckFrequencyConfig, AsyncUdpSocket, ClientConfig, Endpoint, EndpointConfig, Incoming, Runtime, ServerConfig,
    TransportConfig,
};
use quinn_proto::HashedConnectionIdGenerator;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::time::{sleep, timeout};

use super::drain::{DrainRuntime, QuicLimits};
use super::rebinding::Servers;
use super::{MIN_SEND_WINDOW, QuicLink, stream_window};
use crate::NetConfig;
use crate::limits::{MAX_INCOMING, MAX_INCOMING_BYTES, PENDING_STREAMS, PENDING_WINDOW};
use crate::link::{StreamError, tls};

/// The bytes of buffer that a UDP socket asks for in each direction. The usual 208 KiB overflows while a block is being verified.
pub const UDP_BUFFER: usize = 4 << 20;
/// Later than the session's own timeout, so that a BYE is tried first.
const IDLE_TIMEOUT: Duration = PONG_TIMEOUT.saturating_add(Duration::from_secs(15));
/// The silence after which a dialer sends a QUIC PING. A peer that has restarted answers it with a stateless reset.
pub(crate) const KEEP_ALIVE: Duration = Duration::from_secs(2);
/// The same for a listener. It is longer, so that while the dialer's arrive, it sends none.
const LISTENER_KEEP_ALIVE: Duration = Duration::from_millis(2_500);
/// A lost first packet is sent again after three times this. quinn's own guess would wait a second.
const INITIAL_RTT: Duration = Duration::from_millis(100);
/// Packets that a peer may leave unacknowledged, for up to 25 ms. Two transfers fit, so their ACK usually rides on
/// other traffic; a first flight of ten does not, so slow start never waits.
const UNACKNOWLEDGED_PACKETS: u32 = 8;
/// The bytes of that first flight, as RFC 9002 allows. quinn's own 12,000 are only eight packets once the MTU has grown.
const INITIAL_WINDOW: u64 = 14_720;
const _: () = assert!(INITIAL_WINDOW / 1452 > UNACKNOWLEDGED_PACKETS as u64 + 1);
/// After a restart, every former peer needs one stateless reset, and they all ask at once.
const MIN_RESET_INTERVAL: Duration = Duration::from_millis(1);
/// Datagrams in one punch, in case some are lost.
const PUNCHES: usize = 3;
/// The time for each step of giving up the port.
const RELEASE_STEP: Duration = Duration::from_millis(100);

static CLIENT_CRYPTO: LazyLock<Arc<QuicClientConfig>> =
    LazyLock::new(|| Arc::new(tls::quic_client().try_into().expect("AES-128-GCM is among the suites")));

/// How much of [`UDP_BUFFER`] the system grants, in the direction that gets less.
pub fn udp_buffer() -> io::Result<usize> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    enlarge(&socket);
    // Linux reports twice what it grants, the other half being for its own bookkeeping.
    let share = if cfg!(target_os = "linux") { 2 } else { 1 };
    Ok(socket.recv_buffer_size()?.min(socket.send_buffer_size()?) / share)
}

/// Some systems refuse a size that is too large, and others cut it down.
fn enlarge(socket: &Socket) {
    let _ = (socket.set_recv_buffer_size(UDP_BUFFER), socket.set_send_buffer_size(UDP_BUFFER));
}

pub(crate) struct QuicSocket {
    pub(crate) endpoint: Endpoint,
    pub(crate) addr: SocketAddr,
    client: ClientConfig,
    limits: QuicLimits,
    servers: Servers,
    /// The same socket, for datagrams that are not QUIC.
    raw: UdpSocket,
    /// Dead once quinn has let go of the socket.
    held: Weak<dyn AsyncUdpSocket>,
}

impl QuicSocket {
    /// Runs QUIC on a bound socket. It takes connections only if it is to `listen`.
    pub(crate) fn new(raw: UdpSocket, listen: bool, config: &NetConfig, limits: &QuicLimits) -> io::Result<Self> {
        enlarge(&SockRef::from(&raw));
        let (addr, servers) = (raw.local_addr()?, Servers::default());
        let socket = DrainRuntime.wrap_udp_socket(raw.try_clone()?)?;
        let held = Arc::downgrade(&socket);
        let socket = Arc::new(servers.on(socket));
        let server = listen.then(|| server(transport(config, LISTENER_KEEP_ALIVE)));
        let endpoint =
            Endpoint::new_with_abstract_socket(endpoint(config, addr), server, socket, Arc::new(DrainRuntime))?;
        let mut client = ClientConfig::new(CLIENT_CRYPTO.clone());
        client.transport_config(transport(config, KEEP_ALIVE)).token_store(Arc::new(quinn::NoneTokenStore));
        Ok(Self { endpoint, addr, client, limits: limits.clone(), servers, raw, held })
    }

    pub(crate) async fn connect(&self, target: SocketAddr) -> Result<Box<QuicLink>, StreamError> {
        let start = || self.endpoint.connect_with(self.client.clone(), target, tls::SERVER_NAME);
        let (connecting, guard) = self.limits.track(target.ip(), true, start);
        let connection = connecting.map_err(|error| StreamError::Lost(error.to_string()))?.await?;
        let control = connection.open_bi().await?;
        let mut link = QuicLink::new(connection, control, guard);
        link.watch = Some(self.servers.watch(target));
        Ok(link)
    }

    /// Begins the TLS handshake with one who has dialled us. The future ends when it has opened stream 0.
    pub(crate) fn accept(
        &self,
        incoming: Incoming,
    ) -> Result<impl Future<Output = Result<Box<QuicLink>, StreamError>> + use<>, StreamError> {
        let (connecting, guard) = self.limits.track(incoming.remote_address().ip(), false, || incoming.accept());
        let connecting = connecting?;
        Ok(async move {
            let connection = connecting.await?;
            let control = connection.accept_bi().await?;
            Ok(QuicLink::new(connection, control, guard))
        })
    }

    pub(crate) fn punch(&self, target: SocketAddr) {
        for _ in 0..PUNCHES {
            let _ = self.raw.send_to(&[0], target);
        }
    }

    /// Closes every connection and frees the port.
    pub(crate) async fn release(self: Arc<Self>) {
        self.endpoint.close(0u32.into(), b"");
        let _ = timeout(RELEASE_STEP, self.endpoint.wait_idle()).await;
        // A closed connection keeps its socket for three more round trips, so we move any such to another. An
        // endpoint also keeps the socket before its present one, hence twice.
        for _ in 0..2 {
            let _ = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|other| self.endpoint.rebind(other));
        }
        let (held, ours) = (self.held.clone(), Arc::downgrade(&self));
        drop(self);
        let freed = async {
            while held.strong_count() + ours.strong_count() > 0 {
                sleep(Duration::from_millis(1)).await;
            }
        };
        let _ = timeout(RELEASE_STEP, freed).await;
    }
}

fn transport(config: &NetConfig, keep_alive: Duration) -> Arc<TransportConfig> {
    let mut acks = AckFrequencyConfig::default();
    acks.ack_eliciting_threshold(UNACKNOWLEDGED_PACKETS.into());
    let mut cubic = CubicConfig::default();
    cubic.initial_window(INITIAL_WINDOW);
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(1u32.into())
        .max_concurrent_uni_streams(PENDING_STREAMS.into())
        .stream_receive_window(stream_window(config.download_cap).into())
        .receive_window(PENDING_WINDOW.into())
        .send_window(MIN_SEND_WINDOW)
        .max_idle_timeout(IDLE_TIMEOUT.try_into().ok())
        .keep_alive_interval(Some(keep_alive))
        .initial_rtt(INITIAL_RTT)
        .ack_frequency_config(Some(acks))
        .congestion_controller_factory(Arc::new(cubic))
        .datagram_receive_buffer_size(None);
    Arc::new(transport)
}

fn server(transport: Arc<TransportConfig>) -> ServerConfig {
    let crypto = QuicServerConfig::try_from(tls::quic_server()).expect("AES-128-GCM is among the suites");
    let mut server = ServerConfig::with_crypto(Arc::new(crypto));
    server.transport_config(transport).max_incoming(MAX_INCOMING).incoming_buffer_size_total(MAX_INCOMING_BYTES);
    server.validation_token.sent(0);
    server
}

/// The keys for connection ids and stateless resets come from the node's key and the socket's address. A restarted
/// node therefore knows the packets of its former connections, and can end each with its first answer.
fn endpoint(config: &NetConfig, addr: SocketAddr) -> EndpointConfig {
    let derive = |label: &[u8]| Hash::of_parts(&[label, config.key.secret(), addr.to_string().as_bytes()]).0;
    let ids = derive(b"animesh quic connection ids");
    let ids = u64::from_be_bytes(std::array::from_fn(|i| ids[i]));
    let resets = ResetKey(hmac::Key::new(hmac::HMAC_SHA256, &derive(b"animesh quic stateless resets")));
    let mut endpoint = EndpointConfig::new(Arc::new(resets));
    endpoint.min_reset_interval(MIN_RESET_INTERVAL);
    endpoint.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(ids)));
    endpoint
}

/// quinn knows AWS-LC's key type only while no other crate in the build turns on its `ring` feature.
struct ResetKey(hmac::Key);

impl HmacKey for ResetKey {
    fn sign(&self, data: &[u8], signature: &mut [u8]) {
        signature.copy_from_slice(hmac::sign(&self.0, data).as_ref());
    }

    fn signature_len(&self) -> usize {
        self.0.algorithm().digest_algorithm().output_len()
    }

    fn verify(&self, data: &[u8], signature: &[u8]) -> Result<(), CryptoError> {
        hmac::verify(&self.0, data, signature).map_err(|_| CryptoError)
    }
}
