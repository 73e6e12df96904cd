//! A QUIC client without a driver, so that a test decides which packets leave and whether any are answered.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use animesh_guard::tls::{self, Signature};
use quinn_proto::congestion::NewRenoConfig;
use quinn_proto::crypto::rustls::QuicClientConfig;
use quinn_proto::{
    ClientConfig, Connection, ConnectionHandle, DatagramEvent, Dir, Endpoint, ReadError, Side, StreamId,
    TransportConfig, WriteError,
};

use super::pipe::PATIENCE;

static CONFIG: LazyLock<ClientConfig> = LazyLock::new(|| {
    let mut crypto = tls::client(rustls::crypto::aws_lc_rs::default_provider().into(), Signature::Ignored);
    crypto.alpn_protocols = vec![b"animica/1".to_vec()];
    // With a window this large quinn neither waits for ACKs nor paces.
    let (mut congestion, mut transport) = (NewRenoConfig::default(), TransportConfig::default());
    congestion.initial_window(1 << 40).loss_reduction_factor(1.0);
    transport.congestion_controller_factory(Arc::new(congestion)).initial_rtt(Duration::from_millis(100));
    transport.max_idle_timeout(None);
    let mut config = ClientConfig::new(Arc::new(QuicClientConfig::try_from(crypto).unwrap()));
    config.transport_config(Arc::new(transport));
    config
});

pub struct Quic {
    pub socket: UdpSocket,
    endpoint: Endpoint,
    handle: ConnectionHandle,
    connection: Connection,
}

impl Quic {
    /// Nothing has been sent yet.
    pub fn new(target: SocketAddr) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(target).unwrap();
        let mut endpoint = Endpoint::new(Arc::default(), None, false, None);
        let (handle, connection) = endpoint.connect(Instant::now(), CONFIG.clone(), target, "animica").unwrap();
        Self { socket, endpoint, handle, connection }
    }

    /// Completes QUIC's own handshake.
    pub fn connect(target: SocketAddr) -> io::Result<Self> {
        let mut quic = Self::new(target);
        quic.until(|connection| (!connection.is_handshaking()).then(|| connection.streams().open(Dir::Bi))?)?;
        Ok(quic)
    }

    pub fn control(&self) -> StreamId {
        StreamId::new(Side::Client, Dir::Bi, 0)
    }

    /// The packets that are ready, which count as sent.
    pub fn packets(&mut self) -> Vec<Vec<u8>> {
        let next = || {
            let mut packet = Vec::new();
            self.connection.poll_transmit(Instant::now(), 1, &mut packet).map(|_| packet)
        };
        std::iter::from_fn(next).collect()
    }

    pub fn flush(&mut self) {
        self.packets().iter().for_each(|packet| _ = self.socket.send(packet));
    }

    pub fn close(&mut self) {
        self.connection.close(Instant::now(), 0u32.into(), Default::default());
        self.flush();
    }

    /// Waits a little for packets, and takes all that have come.
    pub fn listen(&mut self) {
        let mut packet = [0; 1500];
        self.socket.set_nonblocking(false).unwrap();
        self.socket.set_read_timeout(Some(Duration::from_millis(10))).unwrap();
        while let Ok((length, from)) = self.socket.recv_from(&mut packet) {
            let event =
                self.endpoint.handle(Instant::now(), from, None, None, packet[..length].into(), &mut Vec::new());
            if let Some(DatagramEvent::ConnectionEvent(_, event)) = event {
                self.connection.handle_event(event);
            }
            self.socket.set_nonblocking(true).unwrap();
        }
        self.connection.handle_timeout(Instant::now());
        while let Some(event) = self.connection.poll_endpoint_events() {
            self.endpoint.handle_event(self.handle, event).into_iter().for_each(|it| self.connection.handle_event(it));
        }
    }

    /// Behaves as QUIC should until `probe` has an answer.
    fn until<T>(&mut self, mut probe: impl FnMut(&mut Connection) -> Option<T>) -> io::Result<T> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let answer = probe(&mut self.connection);
            self.flush();
            match answer {
                Some(answer) => return Ok(answer),
                None if self.connection.is_closed() => return Err(io::ErrorKind::ConnectionAborted.into()),
                None if Instant::now() > deadline => return Err(io::ErrorKind::TimedOut.into()),
                None => self.listen(),
            }
        }
    }

    pub fn open(&mut self) -> io::Result<StreamId> {
        self.until(|connection| connection.streams().open(Dir::Uni))
    }

    /// Queues as much of `bytes` as flow control allows now, and returns how much that is.
    pub fn queue(&mut self, stream: StreamId, bytes: &[u8]) -> usize {
        self.connection.send_stream(stream).write(bytes).unwrap_or(0)
    }

    pub fn write(&mut self, stream: StreamId, mut bytes: &[u8]) -> io::Result<()> {
        let write = |connection: &mut Connection| match connection.send_stream(stream).write(bytes) {
            Ok(written) => {
                bytes = &bytes[written..];
                bytes.is_empty().then_some(Ok(()))
            }
            Err(WriteError::Blocked) => None,
            Err(error) => Some(Err(io::Error::other(error))),
        };
        self.until(write)?
    }

    /// Reads stream 0.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let control = self.control();
        self.until(|connection| {
            let mut stream = connection.recv_stream(control);
            let Ok(mut chunks) = stream.read(true) else { return Some(0) };
            let chunk = chunks.next(buffer.len());
            let _ = chunks.finalize();
            match chunk {
                Ok(Some(chunk)) => {
                    buffer[..chunk.bytes.len()].copy_from_slice(&chunk.bytes);
                    Some(chunk.bytes.len())
                }
                Err(ReadError::Blocked) => None,
                _ => Some(0),
            }
        })
    }
}
