//! Whole connections on real loopback sockets.

mod dialing;
mod exchange;
mod faults;
mod limits;
mod liveness;
mod raw_peer;
mod web;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use animesh_handshake::SecretKey;
use animesh_wire::{
    Bye, ByeCode, DecodeError, Encoded, Hash, Head, Height, Kind, Lane, Message, MessageId, NodeId, Payload, PeerAddr,
    Transport,
};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::{CloseReason, Handler, Liveness, Net, NetConfig, Peer};

const TRANSPORTS: [Transport; 3] = [Transport::Quic, Transport::Tcp, Transport::Ws];
const CHAIN_ID: u64 = 1337;
const GENESIS: Hash = Hash([7; 32]);
const HEAD: Head = Head { height: Height(42), hash: Hash([9; 32]) };

/// Fails the test, where it would otherwise hang.
async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(20), work).await.expect("this should have happened by now")
}

#[derive(Debug)]
enum Event {
    Connected(Peer),
    Message(Box<Message>),
    Malformed(DecodeError),
    Moved(SocketAddr),
    SameKey,
    Disconnected(CloseReason),
}

struct Recorder {
    events: mpsc::UnboundedSender<Event>,
    liveness: mpsc::UnboundedSender<Liveness>,
    round_trips: tokio::sync::Semaphore,
    banned_ip: Mutex<Option<IpAddr>>,
    banned_node: Mutex<Option<NodeId>>,
}

impl Handler for Recorder {
    fn head(&self) -> Head {
        HEAD
    }

    fn keeps_bodies(&self) -> Option<u64> {
        Some(100)
    }

    fn admits_ip(&self, ip: IpAddr) -> bool {
        *self.banned_ip.lock() != Some(ip)
    }

    fn admits(&self, node: NodeId) -> Result<(), String> {
        if *self.banned_node.lock() == Some(node) { Err("you are banned".into()) } else { Ok(()) }
    }

    fn connected(&self, peer: Peer) {
        let _ = self.events.send(Event::Connected(peer));
    }

    fn message(&self, _: &Peer, message: Message) {
        let _ = self.events.send(Event::Message(message.into()));
    }

    fn malformed(&self, _: &Peer, error: DecodeError, _: Option<animesh_wire::Topic>) {
        let _ = self.events.send(Event::Malformed(error));
    }

    fn round_trip(&self, _: &Peer, _: Duration) {
        self.round_trips.add_permits(1);
    }

    fn moved(&self, _: &Peer, socket: SocketAddr) {
        let _ = self.events.send(Event::Moved(socket));
    }

    fn liveness(&self, _: &Peer, liveness: Liveness) {
        let _ = self.liveness.send(liveness);
    }

    fn same_key(&self, _: SocketAddr) {
        let _ = self.events.send(Event::SameKey);
    }

    fn disconnected(&self, _: &Peer, reason: CloseReason) {
        let _ = self.events.send(Event::Disconnected(reason));
    }
}

fn key(seed: u8) -> Arc<SecretKey> {
    Arc::new(SecretKey::from_seed(&[seed; 32]))
}

/// A node that listens on every transport.
fn config(seed: u8) -> NetConfig {
    let mut config = NetConfig::new(key(seed), CHAIN_ID, GENESIS);
    config.listen = TRANSPORTS.map(|transport| PeerAddr::new(([127, 0, 0, 1], 0).into(), transport)).into();
    config
}

fn normal(reason: &str) -> Bye {
    Bye::new(ByeCode::NORMAL, reason)
}

/// An INV of `hashes` hashes that all start with `number`, on any lane.
fn numbered(number: u32, hashes: usize, lane: Lane) -> Encoded {
    let hash = Hash(std::array::from_fn(|i| number.to_be_bytes()[i % 4]));
    Encoded { lane, ..Message::Inv { kind: Kind::TX, hashes: vec![hash; hashes] }.encode() }
}

/// A message that nobody knows, which is read and ignored.
fn filler(bytes: usize, lane: Lane) -> Encoded {
    Encoded { id: MessageId(999), lane, hint: Default::default(), payload: Payload::new(vec![0; bytes], false) }
}

struct Node {
    net: Net,
    id: NodeId,
    recorder: Arc<Recorder>,
    /// Apart from the other events, since a busy machine can cause these at any time.
    liveness: mpsc::UnboundedReceiver<Liveness>,
    events: mpsc::UnboundedReceiver<Event>,
}

impl Node {
    fn new(seed: u8) -> Self {
        Self::start(config(seed))
    }

    fn with(seed: u8, change: impl FnOnce(&mut NetConfig)) -> Self {
        let mut config = config(seed);
        change(&mut config);
        Self::start(config)
    }

    fn start(config: NetConfig) -> Self {
        let (id, (sender, events)) = (config.key.node_id(), mpsc::unbounded_channel());
        let (reports, liveness) = mpsc::unbounded_channel();
        let recorder = Arc::new(Recorder {
            events: sender,
            liveness: reports,
            round_trips: tokio::sync::Semaphore::new(0),
            banned_ip: Mutex::default(),
            banned_node: Mutex::default(),
        });
        let net = Net::bind(config).unwrap();
        net.serve(recorder.clone());
        Self { net, id, recorder, liveness, events }
    }

    fn addr(&self, transport: Transport) -> PeerAddr {
        self.net.listen_addrs().iter().find(|addr| addr.transport == transport).unwrap().clone()
    }

    /// Dials `other`, and returns our handle and then theirs.
    async fn connect(&mut self, other: &mut Self, transport: Transport) -> (Peer, Peer) {
        let dialed = soon(self.net.dial(vec![other.addr(transport).pinned(other.id)])).await.unwrap();
        assert_eq!(self.connected().await.id(), dialed.id());
        (dialed, other.connected().await)
    }

    async fn event(&mut self) -> Event {
        soon(self.events.recv()).await.unwrap()
    }

    async fn connected(&mut self) -> Peer {
        match self.event().await {
            Event::Connected(peer) => peer,
            other => panic!("expected a connection, got {other:?}"),
        }
    }

    async fn message(&mut self) -> Message {
        match self.event().await {
            Event::Message(message) => *message,
            other => panic!("expected a message, got {other:?}"),
        }
    }

    /// The number of the next message, which [`numbered`] made.
    async fn number(&mut self) -> u32 {
        match self.message().await {
            Message::Inv { hashes, .. } => u32::from_be_bytes(*hashes[0].0.first_chunk().unwrap()),
            other => panic!("expected an INV, got {other:?}"),
        }
    }

    async fn disconnected(&mut self) -> CloseReason {
        match self.event().await {
            Event::Disconnected(reason) => reason,
            other => panic!("expected the end, got {other:?}"),
        }
    }

    async fn round_trip(&self) {
        soon(self.recorder.round_trips.acquire()).await.unwrap().forget();
    }

    fn heard_nothing(&self) -> bool {
        self.events.is_empty()
    }
}
