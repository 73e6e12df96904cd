//! Any number of overlays, and links between them that a test can cut, freeze or listen in on.

use std::collections::HashSet;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use animesh_handshake::SecretKey;
use animesh_overlay::{EntryCheck, Host, Key, Overlay, OverlayConfig, Relaying};
use animesh_wire::overlay::{Open, OverlayMessage};
use animesh_wire::{Bye, ConnectionId, Encoded, Features, Hash, Message, NodeId, PeerAddr};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

pub const GENESIS: Hash = Hash([1; 32]);

/// What the test can see and change. A peer's number is its node's.
#[derive(Default)]
pub struct Wires {
    links: HashSet<(usize, usize)>,
    /// Nodes that neither send nor receive, with their links still up, as after `kill -9`.
    pub frozen: HashSet<usize>,
    /// Nodes that drop `wide` from an OPEN, as earlier releases do.
    pub narrow: HashSet<usize>,
    /// The time that a message takes on a link.
    pub delay: Duration,
    /// Each payload that was sent, with its sender.
    pub sent: Vec<(usize, Encoded)>,
    pub penalties: Vec<(usize, ConnectionId, String)>,
}

pub struct Network {
    pub nodes: Vec<Overlay>,
    pub wires: Arc<Mutex<Wires>>,
}

struct TestHost(usize, mpsc::UnboundedSender<(usize, usize, Encoded, Instant)>, Arc<Mutex<Wires>>);

impl Host for TestHost {
    fn send(&self, peer: ConnectionId, message: Encoded) {
        _ = self.1.send((self.0, peer.0 as usize, message, Instant::now()));
    }

    fn close(&self, peer: ConnectionId, bye: Bye) {
        self.penalize(peer, 0, &bye.to_string());
    }

    fn penalize(&self, peer: ConnectionId, _: u32, reason: &str) {
        self.2.lock().unwrap().penalties.push((self.0, peer, reason.into()));
    }

    fn dial_direct(&self, _: NodeId, _: Vec<PeerAddr>) {}

    fn spawn(&self, task: Pin<Box<dyn Future<Output = ()> + Send>>) {
        tokio::spawn(task);
    }

    fn work(&self, job: Box<dyn FnOnce() + Send>) {
        tokio::spawn(async { job() });
    }
}

pub fn node_key(index: usize) -> SecretKey {
    SecretKey::from_seed(&[index as u8; 32])
}

pub async fn within<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(300), future).await.expect("it happens in time")
}

impl Network {
    pub fn with(
        count: usize,
        links: &[(usize, usize)],
        relaying: Relaying,
        check_at: impl Fn(usize) -> Option<EntryCheck>,
    ) -> Self {
        let ((post, mut posted), wires) = (mpsc::unbounded_channel(), Arc::<Mutex<Wires>>::default());
        let start = |index| {
            let (key, entry_check) = (Arc::new(node_key(index)), check_at(index));
            let config = OverlayConfig { key, chain_id: 1, genesis: GENESIS, relaying, entry_check };
            let overlay = Overlay::new(config, TestHost(index, post.clone(), wires.clone()));
            tokio::spawn(overlay.clone().run());
            overlay
        };
        let network = Self { nodes: (0..count).map(start).collect(), wires: wires.clone() };
        let nodes = network.nodes.clone();
        tokio::spawn(async move {
            while let Some((from, to, encoded, sent)) = posted.recv().await {
                let due = sent + wires.lock().unwrap().delay;
                if due > Instant::now() {
                    sleep_until(due).await;
                }
                let mut seen = wires.lock().unwrap();
                if !seen.links.contains(&(from, to)) || seen.frozen.contains(&from) || seen.frozen.contains(&to) {
                    continue;
                }
                seen.sent.push((from, encoded.clone()));
                let is_narrow = seen.narrow.contains(&to);
                drop(seen);
                match Message::from_payload(encoded.id, encoded.payload.bytes(), Features::AGENTS).unwrap().unwrap() {
                    Message::Overlay(OverlayMessage::Open(open)) if is_narrow => {
                        nodes[to]
                            .message(ConnectionId(from as u64), OverlayMessage::Open(Open { wide: false, ..open }));
                    }
                    Message::Overlay(message) => nodes[to].message(ConnectionId(from as u64), message),
                    Message::Credits { topic, credits } => nodes[to].credits(ConnectionId(from as u64), topic, credits),
                    other => panic!("{other:?}"),
                }
            }
        });
        links.iter().for_each(|&(a, b)| network.link(a, b));
        network
    }

    pub fn link(&self, a: usize, b: usize) {
        self.wires.lock().unwrap().links.extend([(a, b), (b, a)]);
        for (a, b) in [(a, b), (b, a)] {
            self.nodes[a].connected(ConnectionId(b as u64), self.nodes[b].node_id());
        }
    }

    pub fn cut(&self, a: usize, b: usize) {
        for (a, b) in [(a, b), (b, a)] {
            self.wires.lock().unwrap().links.remove(&(a, b));
            self.nodes[a].disconnected(ConnectionId(b as u64));
        }
    }

    /// Waits until node `at` holds `count` listings under `key`.
    pub async fn holds<T: Clone + 'static>(&self, at: usize, key: Option<Key>, count: usize) {
        let mut changes = self.nodes[at].changes();
        while self.nodes[at].listings::<T>(key).len() != count {
            within(changes.changed()).await.unwrap();
        }
    }
}
