//! The handle of one READY connection.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use animesh_handshake::Aead;
use animesh_wire::{Bye, ConnectionId, Encoded, Features, Identify, Lane, NodeId, PeerAddr, SigAlg, Transport};
use parking_lot::Mutex;

use crate::outbox::Outbox;

/// What is known of a peer once it is READY. None of it changes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerInfo {
    /// The id that it proved.
    pub node_id: NodeId,
    /// Its end of the connection, always with an IP address and without a node id.
    pub addr: PeerAddr,
    /// The IP address and port of `addr`.
    pub socket: SocketAddr,
    /// If we dialled: the address that won, as it was given.
    pub dialed: Option<PeerAddr>,
    /// Whether it dialled us.
    pub inbound: bool,
    /// The features that both sides offer, and `NO_CHAIN` if the peer does.
    pub features: Features,
    /// What it said of itself.
    pub identify: Identify,
    /// The algorithm of its key.
    pub sig_alg: SigAlg,
    /// The cipher of the records.
    pub aead: Aead,
}

/// The bytes of records, without the transport's own headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Traffic {
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

/// Counts [`Traffic`].
#[derive(Default)]
pub(crate) struct Meter {
    pub(crate) sent: AtomicU64,
    pub(crate) received: AtomicU64,
}

impl Meter {
    pub(crate) fn read(&self) -> Traffic {
        Traffic { bytes_sent: self.sent.load(Relaxed), bytes_received: self.received.load(Relaxed) }
    }
}

/// What a connection's task shares with its handles.
#[derive(Default)]
pub(crate) struct Shared {
    pub(crate) outbox: Outbox,
    pub(crate) meter: Meter,
    /// Where the peer is, if not where it was at READY.
    pub(crate) moved_to: Mutex<Option<SocketAddr>>,
    pub(crate) timing: Mutex<Timing>,
    /// Whether a new connection has claimed the peer's id, and whether one has proved it.
    probes: [AtomicBool; 2],
}

impl Shared {
    /// Asks the connection to check that it is alive.
    pub(crate) fn probe_liveness(&self, proved: bool) {
        self.probes[usize::from(proved)].store(true, SeqCst);
        self.outbox.task.wake();
    }

    pub(crate) fn take_probe(&self) -> Option<bool> {
        let [claimed, proved] = self.probes.each_ref().map(|probe| probe.swap(false, SeqCst));
        (claimed || proved).then_some(proved)
    }
}

#[derive(Default)]
pub(crate) struct Timing {
    pub(crate) rtt: Option<Duration>,
    /// The time in the peer's last PING, less ours when it arrived.
    pub(crate) ping_lead_ms: Option<i64>,
    /// Whether it was last reported as [`Liveness::Silent`](crate::Liveness::Silent).
    pub(crate) is_silent: bool,
    /// When its last such silence ended.
    pub(crate) recovered_at: Option<Instant>,
}

/// A connection. Clones are cheap, and dropping them does not close it.
#[derive(Clone)]
pub struct Peer {
    id: ConnectionId,
    info: Arc<PeerInfo>,
    pub(crate) shared: Arc<Shared>,
}

impl Peer {
    pub(crate) fn new(id: ConnectionId, info: PeerInfo, shared: Arc<Shared>) -> Self {
        Self { id, info: Arc::new(info), shared }
    }

    /// The connection's number.
    pub fn id(&self) -> ConnectionId {
        self.id
    }

    /// Who is there.
    pub fn info(&self) -> &PeerInfo {
        &self.info
    }

    /// Its end of the connection now. Only the port follows a QUIC peer, since a new IP address may be a forged one.
    pub fn socket(&self) -> SocketAddr {
        self.shared.moved_to.lock().unwrap_or(self.info.socket)
    }

    /// How it is reached.
    pub fn transport(&self) -> Transport {
        self.info.addr.transport
    }

    /// Queues a message without waiting. False, and nothing is sent, if its lane is full, the connection has ended or
    /// the payload is larger than a frame.
    pub fn send(&self, message: Encoded) -> bool {
        self.shared.outbox.push(message)
    }

    /// Queues a message once its lane is less than half full, which leaves the other half to [`Peer::send`]. False if
    /// the connection ends first or the payload is larger than a frame.
    pub async fn send_when_room(&self, message: Encoded) -> bool {
        self.shared.outbox.push_when_room(message).await
    }

    /// The bytes that wait in a lane.
    pub fn queued_bytes(&self, lane: Lane) -> usize {
        self.shared.outbox.queued_bytes(lane)
    }

    /// The round trip of the last PING. There is one a round trip after READY.
    pub fn rtt(&self) -> Option<Duration> {
        self.shared.timing.lock().rtt
    }

    /// What has crossed this connection.
    pub fn traffic(&self) -> Traffic {
        self.shared.meter.read()
    }

    /// How far the peer's clock is ahead of ours, once it has sent a PING.
    pub fn clock_offset_ms(&self) -> Option<i64> {
        let timing = self.shared.timing.lock();
        let one_way = timing.rtt.unwrap_or_default().as_millis() as i64 / 2;
        timing.ping_lead_ms.map(|lead| lead.saturating_add(one_way))
    }

    /// Ends the connection. What waits in [`Lane::Control`] is sent before the BYE; the other lanes are dropped.
    pub fn close(&self, bye: Bye) {
        self.shared.outbox.close(Some(bye));
    }

    /// Whether the connection has ended, or was told to.
    pub fn is_closed(&self) -> bool {
        self.shared.outbox.is_closed()
    }
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Peer({}, {:?}, {})", self.id.0, self.info.node_id, self.info.addr)
    }
}
