//! One path, made private: the four handshake messages in a cell each, then a sealed record in each cell.
//!
//! A relay that changes, drops, repeats or reorders a cell makes the next record fail to open, which ends the path.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use animesh_handshake::{Aead, Dialer, Exchange, Keys, LENGTH_PREFIX, Opener, Sealer};
use animesh_wire::agents::PathId;
use animesh_wire::limits::HANDSHAKE_TIMEOUT;
use animesh_wire::{Features, Hello, NodeId, Version};
use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::refused;
use super::stream::Frame;
use crate::limits::{CELL_OVERHEAD, FIND_WAIT, MAX_PATH_QUEUE};
use crate::{Key, Mesh, Protocol};

/// Paths that are tried in one go at reaching a node.
const ATTEMPTS: usize = 4;

pub(crate) enum PathEvent {
    Opened(u8),
    Data(Bytes),
}

impl PathEvent {
    fn weight(&self) -> usize {
        CELL_OVERHEAD + if let Self::Data(data) = self { data.len() } else { 0 }
    }
}

/// Where the router puts what arrives on a path. Dropping it tells the path's end that the path is gone.
pub(crate) struct Inlet {
    events: mpsc::UnboundedSender<PathEvent>,
    /// What the channel holds, which [`MAX_PATH_QUEUE`] bounds.
    bytes: Arc<AtomicUsize>,
}

impl Inlet {
    /// False if more has come than any honest end sends.
    pub(crate) fn deliver(&self, event: PathEvent) -> bool {
        self.bytes.fetch_add(event.weight(), Ordering::Relaxed) <= MAX_PATH_QUEUE && self.events.send(event).is_ok()
    }
}

/// Our end of a path. Dropping it ends the path.
pub(crate) struct PathEnd {
    mesh: Mesh,
    path: PathId,
    events: mpsc::UnboundedReceiver<PathEvent>,
    bytes: Arc<AtomicUsize>,
}

impl PathEnd {
    pub(crate) fn new(mesh: Mesh, path: PathId) -> (Inlet, Self) {
        let ((sender, events), bytes) = (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        (Inlet { events: sender, bytes: bytes.clone() }, Self { mesh, path, events, bytes })
    }

    async fn next(&mut self) -> Option<PathEvent> {
        self.events.recv().await.inspect(|event| _ = self.bytes.fetch_sub(event.weight(), Ordering::Relaxed))
    }

    async fn cell(&mut self) -> Option<Bytes> {
        if let PathEvent::Data(data) = self.next().await? { Some(data) } else { None }
    }

    fn send(&self, data: &[u8]) {
        self.mesh.step(|router, now| router.send_on(self.path, data, now.instant));
    }

    /// A circuit's HELLO names the network by its genesis, in place of a policy. That keeps its proof from being of any
    /// use on a connection, where the policy must match.
    fn hello(&self) -> Hello {
        let config = &self.mesh.0.config;
        Hello {
            version: Version::CURRENT,
            node_id: config.key.node_id(),
            chain_id: config.chain_id,
            alg_policy_root: config.genesis,
            features: Features::NONE,
        }
    }

    async fn prove(&self, exchange: &Exchange) -> Option<()> {
        let challenge = exchange.challenge();
        self.send(&self.mesh.work(move |config| challenge.sign(&config.key)).await?);
        Some(())
    }
}

impl Drop for PathEnd {
    fn drop(&mut self) {
        self.mesh.close_path(self.path);
    }
}

pub(super) struct Tunnel {
    end: PathEnd,
    sealer: Sealer,
    opener: Opener,
    record: Vec<u8>,
    /// Whether it passes through other nodes. Only its opener knows.
    pub(super) is_relayed: bool,
}

impl Tunnel {
    fn new(end: PathEnd, keys: &Keys, is_relayed: bool) -> Self {
        Self { end, sealer: keys.sealer(0), opener: keys.opener(0), record: Vec::new(), is_relayed }
    }

    /// The opener's handshake. Returns the other end's first frame.
    async fn dial(mut end: PathEnd, node: NodeId, hops: u8, begin: &Frame) -> Option<(Self, Frame)> {
        let dialer = Dialer::new(&end.hello(), Aead::preferred());
        end.send(dialer.m1());
        let exchange = dialer.read_m2(&end.cell().await?).ok()?;
        let challenge = exchange.challenge();
        let proven = exchange.verify(&end.cell().await?, Some(node)).ok()?;
        end.send(&end.mesh.work(move |config| challenge.sign(&config.key)).await?);
        let mut tunnel = Self::new(end, &proven.keys, hops > 1);
        tunnel.send(begin);
        let first = tunnel.next().await?;
        Some((tunnel, first))
    }

    /// The other end's handshake. Returns who is there, and its first frame.
    pub(super) async fn answer(mut end: PathEnd) -> Option<(Self, NodeId, Frame)> {
        let (m2, exchange) = Exchange::answer(&end.hello(), &end.cell().await?).ok()?;
        end.send(&m2);
        end.prove(&exchange).await?;
        let proven = exchange.verify(&end.cell().await?, None).ok()?;
        if proven.hello.alg_policy_root != end.mesh.0.config.genesis {
            return None;
        }
        let mut tunnel = Self::new(end, &proven.keys, false);
        let first = tunnel.next().await?;
        Some((tunnel, proven.hello.node_id, first))
    }

    pub(super) fn send(&mut self, frame: &Frame) {
        let (head, data) = frame.parts();
        self.record.clear();
        self.sealer.seal(&[&head, data], &mut self.record);
        self.end.send(&self.record);
    }

    /// The next frame, or `None` once the path is of no more use. It may be cancelled.
    pub(super) async fn next(&mut self) -> Option<Frame> {
        let mut record = Vec::from(self.end.cell().await?);
        let length = self.opener.open(&mut record).ok()?.len();
        Frame::read(Bytes::from(record).slice(LENGTH_PREFIX..LENGTH_PREFIX + length))
    }
}

/// Finds a path to `node` and says `begin` on it. Returns it with the number of frames that `node` has received.
pub(super) async fn reach(
    mesh: &Mesh,
    node: NodeId,
    protocol: Protocol,
    begin: Frame,
    mut detour: bool,
) -> io::Result<(Tunnel, u64)> {
    let (mut has_asked, mut unfinished) = (false, 0);
    for _ in 0..ATTEMPTS {
        let mut end = mesh.open_path(node, protocol, detour);
        let Some(PathEvent::Opened(hops)) = end.next().await else {
            // The hints lead nowhere. An answer to a FIND leaves fresh ones all along its way.
            let mut changes = mesh.changes();
            if std::mem::replace(&mut has_asked, true) || !mesh.step(|router, now| router.find(Key::node(node), now)) {
                break;
            }
            _ = timeout(FIND_WAIT, changes.changed()).await;
            continue;
        };
        match timeout(HANDSHAKE_TIMEOUT, Tunnel::dial(end, node, hops, &begin)).await {
            Ok(Some((tunnel, Frame::Begin { received, .. }))) => return Ok((tunnel, received)),
            Ok(Some(_)) => return Err(refused(node)),
            Ok(None) | Err(_) => (detour, unfinished) = (true, unfinished + 1),
        }
    }
    if unfinished == ATTEMPTS {
        let why = format!("node {} takes paths, but has no room or time for their handshakes", node.short());
        return Err(io::Error::new(io::ErrorKind::TimedOut, why));
    }
    Err(io::Error::new(io::ErrorKind::HostUnreachable, format!("no path leads to node {}", node.short())))
}
