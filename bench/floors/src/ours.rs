//! A `Net` with the least handler that a benchmark needs.

use std::sync::Arc;
use std::time::Duration;

use animesh_handshake::SecretKey;
use animesh_net::{Buckets, CloseReason, Handler, Net, NetConfig, Peer};
use animesh_wire::cbor::{self, ByteString, Map};
use animesh_wire::{Encoded, Hash, Head, Lane, Message, MessageId, Payload, PeerAddr, Topic, Transport};
use anyhow::Result;
use bytes::Bytes;
use tokio::sync::Semaphore;

/// What a node does with each message.
pub type OnMessage = Box<dyn Fn(&Peer) + Send + Sync>;

pub struct Node {
    pub net: Net,
    hooks: Arc<Hooks>,
}

struct Hooks {
    on_message: OnMessage,
    round_trips: Semaphore,
}

impl Handler for Hooks {
    fn head(&self) -> Head {
        Head::default()
    }

    fn connected(&self, _: Peer) {}

    fn message(&self, peer: &Peer, _: Message) {
        (self.on_message)(peer);
    }

    fn round_trip(&self, _: &Peer, _: Duration) {
        self.round_trips.add_permits(1);
    }

    fn disconnected(&self, _: &Peer, _: CloseReason) {}
}

impl Node {
    pub fn start(seed: u8, transport: Transport, on_message: OnMessage) -> Result<Self> {
        let mut config = NetConfig::new(Arc::new(SecretKey::from_seed(&[seed; 32])), 1, Hash::ZERO);
        config.listen = vec![PeerAddr::new(([127, 0, 0, 1], 0).into(), transport)];
        // The buckets are still kept, and never run dry.
        config.buckets = Buckets { bytes_per_second: 1 << 40, messages_per_second: 1 << 30, ..Buckets::default() };
        let (net, hooks) = (Net::bind(config)?, Arc::new(Hooks { on_message, round_trips: Semaphore::new(0) }));
        net.serve(hooks.clone());
        Ok(Self { net, hooks })
    }

    /// Connects, and waits until each side has had its first PING answered.
    pub async fn connect(&self, other: &Self) -> Result<Peer> {
        let peer = self.net.dial(other.net.listen_addrs().to_vec()).await?;
        for node in [self, other] {
            node.hooks.round_trips.acquire().await?.forget();
        }
        Ok(peer)
    }
}

/// The payload of a message that reaches the handler with next to no decoding: a RESUME with an unknown field.
pub fn payload(length: usize) -> Bytes {
    let padding = vec![0x5a; length - 20];
    cbor::encode(&Map([("topics", &Vec::<Topic>::new()), ("pad", &ByteString(&padding))])).into()
}

/// A new message each time, so that its checksum is worked out again.
pub fn message(payload: &Bytes) -> Encoded {
    let payload = Payload::new(payload.clone(), false);
    Encoded { id: MessageId::RESUME, lane: Lane::Topic(Topic::TXS), hint: Default::default(), payload }
}
