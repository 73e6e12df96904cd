//! A peer that a test steers by hand. It has no extension bits, as an implementation of the bare protocol would not.

use std::sync::Arc;

use animesh::{Hash, Node, SecretKey};
use animesh_net::{CloseReason, Handler, Net, NetConfig, Peer};
use animesh_wire::{Encoded, Features, Head, Kind, Lane, Message, Object, RelayHint, Want};
use tokio::sync::mpsc;

use crate::harness::within;

type Heard = Result<Message, CloseReason>;

pub struct PlainPeer {
    pub peer: Peer,
    heard: mpsc::UnboundedReceiver<Heard>,
    _net: Net,
}

struct Listener(Head, mpsc::UnboundedSender<Heard>);

impl Handler for Listener {
    fn head(&self) -> Head {
        self.0
    }

    fn connected(&self, _: Peer) {}

    fn message(&self, _: &Peer, message: Message) {
        _ = self.1.send(Ok(message));
    }

    fn disconnected(&self, _: &Peer, reason: CloseReason) {
        _ = self.1.send(Err(reason));
    }
}

impl PlainPeer {
    /// Connects to `node` under the identity that `name` seeds, claiming to have the same head.
    pub async fn dial(node: &Node, name: u8) -> Self {
        Self::dial_with(node, name, Features::NONE).await
    }

    /// The same, with some extension bits after all.
    pub async fn dial_with(node: &Node, name: u8, features: Features) -> Self {
        let (network, head) = (node.network(), node.head());
        let key = Arc::new(SecretKey::from_seed(&[name; 32]));
        let mut config = NetConfig::new(key, network.chain_id, network.genesis().hash());
        config.features = config.features | features;
        let net = Net::bind(config).unwrap();
        let (tell, heard) = mpsc::unbounded_channel();
        net.serve(Arc::new(Listener(Head { height: head.height, hash: head.hash() }, tell)));
        Self { peer: net.dial(node.listen_addrs()).await.unwrap(), heard, _net: net }
    }

    /// Sends on stream 0, so that the node reads everything in order.
    pub async fn send(&self, message: Message) {
        self.peer.send_when_room(Encoded { lane: Lane::Control, ..message.encode() }).await;
    }

    pub async fn gossip(&self, object: Object) {
        self.send(Message::Gossip { object, hint: RelayHint::default() }).await;
    }

    /// The next message that `pick` makes something of.
    pub async fn expect<T>(&mut self, what: &str, mut pick: impl FnMut(Message) -> Option<T>) -> T {
        within(what, async {
            loop {
                let heard = self.heard.recv().await.unwrap();
                if let Some(picked) = pick(heard.unwrap_or_else(|reason| panic!("while waiting for {what}: {reason}")))
                {
                    return picked;
                }
            }
        })
        .await
    }

    /// Returns once the node has read all that was sent so far, with what it said meanwhile.
    pub async fn settle(&mut self) -> Vec<Message> {
        let (marker, mut said) = (vec![Hash([0xee; 32])], Vec::new());
        self.send(Message::GetData { kind: Kind::HEADER, hashes: marker.clone(), want: Want::ALL }).await;
        self.expect("NOTFOUND", |message| match message {
            Message::NotFound { hashes, .. } if hashes == marker => Some(()),
            message => {
                said.push(message);
                None
            }
        })
        .await;
        said
    }

    pub async fn closed(mut self) -> CloseReason {
        within("the end of the connection", async {
            loop {
                if let Err(reason) = self.heard.recv().await.unwrap() {
                    return reason;
                }
            }
        })
        .await
    }
}
