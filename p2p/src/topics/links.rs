//! Gossip through circuits, between subscribers that are not peers.
//!
//! A link carries the frames of a connection, unsealed, since its circuit is encrypted. Gossip and the scores know it
//! as a connection that has named topics and nothing else.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use animesh_gossip::Standing;
use animesh_guard::{Now, TokenBucket};
use animesh_overlay::protocol::TOPICS;
use animesh_overlay::{Listener, Overlay, Stream};
use animesh_wire::limits::MAX_PAYLOAD;
use animesh_wire::{ConnectionId, Features, FrameHeader, Message, NodeId, Object};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, BufWriter, ReadHalf, WriteHalf};
use tracing::debug;

use crate::connections::Connections;
use crate::gossip::GossipDriver;
use crate::limits::{LINK_BYTES, LINK_FRAME_OVERHEAD, MAX_LINKS};
use crate::link::Link;
use crate::peers::Peers;
use crate::scores::ScoreDriver;
use crate::tasks::Tasks;

const FEATURES: Features = Features(Features::MESH.0 | Features::TOPICS.0 | Features::TREES.0 | Features::NO_CHAIN.0);

/// Far above the numbers of real connections.
static NEXT_ID: AtomicU64 = AtomicU64::new(1 << 62);

pub(crate) struct Links {
    pub(crate) tasks: Tasks,
    pub(crate) connections: Arc<Connections>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) scores: Arc<ScoreDriver>,
    pub(crate) gossip: Arc<GossipDriver>,
    pub(crate) overlay: Overlay,
    /// Those that are open or being opened: by node, and by whether we opened them.
    pub(crate) open: Mutex<BTreeMap<(NodeId, bool), Arc<Link>>>,
}

impl Links {
    fn admits(&self, node: NodeId) -> bool {
        self.peers.read(|manager| manager.admits(node, Now::system())).is_ok()
    }

    pub(super) fn connect(self: &Arc<Self>, node: NodeId) {
        self.spawn((node, true), None);
    }

    pub(super) async fn accept(self: Arc<Self>, mut listener: Listener) {
        while let Some(stream) = listener.accept().await {
            let (key, open) = ((stream.remote_id(), false), self.open.lock());
            let has_room = open.contains_key(&key) || open.keys().filter(|(_, is_ours)| !is_ours).count() < MAX_LINKS;
            drop(open);
            if has_room {
                self.spawn(key, Some(stream));
            }
        }
    }

    pub(super) fn close(&self, key: (NodeId, bool)) {
        if let Some(link) = self.open.lock().get(&key) {
            link.close.notify_one();
        }
    }

    fn spawn(self: &Arc<Self>, key @ (node, is_ours): (NodeId, bool), stream: Option<Stream>) {
        let (this, link) = (self.clone(), Arc::<Link>::default());
        // A node that opens a second link has lost its first.
        if let Some(earlier) = self.open.lock().insert(key, link.clone()) {
            earlier.close.notify_one();
        }
        self.tasks.spawn(async move {
            let id = ConnectionId(NEXT_ID.fetch_add(1, Relaxed));
            let run = async {
                if !this.admits(node) {
                    return Err(ErrorKind::PermissionDenied.into());
                }
                let stream =
                    if let Some(stream) = stream { stream } else { this.overlay.connect(node, TOPICS).await? };
                this.run(id, stream, is_ours, &link).await
            };
            tokio::select! {
                Err(error) = run => debug!(node = %node.short(), "the link for topics has ended: {error}"),
                () = link.close.notified() => {}
            }
            this.open.lock().retain(|_, other| !Arc::ptr_eq(other, &link));
            this.connections.remove_link(id);
            this.gossip.disconnected(id);
        });
    }

    async fn run(&self, id: ConnectionId, stream: Stream, is_ours: bool, link: &Arc<Link>) -> io::Result<()> {
        self.connections.insert_link(id, link.clone());
        self.gossip.connected(id, stream.remote_id(), FEATURES, is_ours);
        if self.scores.lock().standing(id, Instant::now()) >= Standing::Quarantined {
            return Err(ErrorKind::PermissionDenied.into());
        }
        let (reader, writer) = tokio::io::split(stream);
        tokio::try_join!(self.read(id, reader), write(link, writer)).map(drop)
    }

    async fn read(&self, id: ConnectionId, stream: ReadHalf<Stream>) -> io::Result<()> {
        let (mut stream, mut header, mut bucket) =
            (BufReader::new(stream), [0; FrameHeader::LEN], TokenBucket::default());
        loop {
            stream.read_exact(&mut header).await?;
            let (header, _) = FrameHeader::split(&header).map_err(io::Error::other)?;
            let length = header.payload_len as usize;
            if length > MAX_PAYLOAD {
                return Err(io::Error::other("a frame is too long"));
            }
            if let Some(wait) = bucket.reserve(LINK_BYTES, (length + LINK_FRAME_OVERHEAD) as u64, Instant::now()) {
                tokio::time::sleep(wait).await;
            }
            let mut payload = vec![0; length];
            stream.read_exact(&mut payload).await?;
            match Message::from_frame(&header, &payload, FEATURES) {
                Ok(Some(
                    message @ (Message::Topics(_)
                    | Message::Mesh(_)
                    | Message::Credits { .. }
                    | Message::Gossip { object: Object::Batch { .. }, .. }),
                )) => self.gossip.message(id, message),
                Ok(_) => {}
                Err(error) => {
                    self.gossip.step(|gossip, cx| gossip.handle_malformed(id, None, cx));
                    return Err(io::Error::other(error));
                }
            }
        }
    }
}

async fn write(link: &Link, stream: WriteHalf<Stream>) -> io::Result<()> {
    let mut stream = BufWriter::new(stream);
    loop {
        let mut next = Some(link.next().await);
        while let Some(message) = next {
            let (header, payload) = message.frame(0, FEATURES);
            stream.write_all(&header.to_bytes()).await?;
            stream.write_all(payload).await?;
            next = link.try_next();
        }
        stream.flush().await?;
    }
}
