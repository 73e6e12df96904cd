//! Circuits: byte streams between two nodes, sealed from end to end, that outlive the paths they run on.
//!
//! Each path gets a handshake of its own ([`tunnel`]). On it the two ends name the circuit and say how much they have
//! received, and each sends again what the other lacks ([`stream`]). A task per end does the waiting ([`pump`]).

#[doc(hidden)]
pub mod fuzzing;
mod places;
mod pump;
mod stream;
mod tunnel;

use std::collections::HashMap;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use animesh_guard::RateLimiter;
use animesh_wire::limits::HANDSHAKE_TIMEOUT;
use animesh_wire::{ConnectionId, NodeId, Topic};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::sync::Semaphore;
use tokio::sync::mpsc::{self, error::TrySendError};

use self::places::{Loser, Place, Places};
use self::pump::{Pump, Role};
use self::stream::Frame;
use self::tunnel::Tunnel;
pub(crate) use self::tunnel::{Inlet, PathEnd, PathEvent};
use crate::limits::{
    MAX_CIRCUITS_PER_NODE, MAX_GREETINGS, MAX_INCOMING_CIRCUITS, MAX_OPENING_PER_NODE, MAX_PATHS, OWN_OPEN_RATE,
};
use crate::{Mesh, Protocol};

/// Bytes between a circuit's user and its task, in each direction: two cells.
const BUFFER: usize = 64 * 1024;

/// A byte stream to another node, whose id the handshake has proved.
///
/// Reading ends cleanly only when the other side has finished writing. If the circuit is lost for good, reading fails.
/// What was written is still delivered after this is dropped, for as long as the other side goes on reading.
#[derive(Debug)]
pub struct Circuit {
    node: NodeId,
    pipe: DuplexStream,
    /// Set before the pipe is closed, if that is the stream's true end.
    is_whole: Arc<AtomicBool>,
}

impl Circuit {
    /// The node at the other end.
    pub fn node(&self) -> NodeId {
        self.node
    }

    fn new(node: NodeId) -> (Self, DuplexStream, Arc<AtomicBool>) {
        let ((pipe, far), is_whole) = (tokio::io::duplex(BUFFER), Arc::new(AtomicBool::new(false)));
        (Self { node, pipe, is_whole: is_whole.clone() }, far, is_whole)
    }
}

impl AsyncRead for Circuit {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        ready!(Pin::new(&mut self.pipe).poll_read(cx, buf))?;
        if room > 0 && buf.remaining() == room && !self.is_whole.load(Ordering::Acquire) {
            let lost = format!("the circuit to node {} was lost", self.node.short());
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::ConnectionReset, lost)));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Circuit {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.pipe).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.pipe).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.pipe).poll_shutdown(cx)
    }
}

/// A new path for a circuit that another node opened, with the number of frames that node has received.
type Resumption = (Tunnel, u64);

/// The circuits that other nodes have opened to us, and those that we are opening.
pub(crate) struct Table {
    listeners: Mutex<HashMap<Protocol, mpsc::Sender<Circuit>>>,
    incoming: Mutex<HashMap<(NodeId, u64), mpsc::Sender<Resumption>>>,
    greetings: Places,
    circuits: Places,
    opening: Mutex<HashMap<NodeId, Weak<Semaphore>>>,
    opened: Mutex<RateLimiter<NodeId>>,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            listeners: Mutex::default(),
            incoming: Mutex::default(),
            greetings: Places::new(MAX_GREETINGS, Loser::Oldest),
            circuits: Places::new(MAX_INCOMING_CIRCUITS, Loser::Newest),
            opening: Mutex::default(),
            opened: RateLimiter::new(OWN_OPEN_RATE, MAX_PATHS).into(),
        }
    }
}

impl Table {
    pub(crate) fn listen(&self, protocol: Protocol) -> mpsc::Receiver<Circuit> {
        let (sender, receiver) = mpsc::channel(MAX_INCOMING_CIRCUITS);
        self.listeners.lock().insert(protocol, sender);
        receiver
    }

    fn hand_over(&self, protocol: Protocol, circuit: Circuit) -> bool {
        self.listeners.lock().get(&protocol).is_some_and(|listener| listener.try_send(circuit).is_ok())
    }

    /// The permits to open a circuit to `node`.
    fn opening(&self, node: NodeId) -> Arc<Semaphore> {
        let mut opening = self.opening.lock();
        opening.retain(|_, permits| permits.strong_count() > 0);
        let permits = opening.get(&node).and_then(Weak::upgrade);
        let permits = permits.unwrap_or_else(|| Arc::new(Semaphore::new(MAX_OPENING_PER_NODE)));
        opening.insert(node, Arc::downgrade(&permits));
        permits
    }

    /// Makes room for a new circuit that has come through `peer`, if there is any.
    fn admit(&self, node: NodeId, id: u64, peer: ConnectionId) -> Option<(Place, mpsc::Receiver<Resumption>)> {
        let mut incoming = self.incoming.lock();
        incoming.retain(|_, circuit| !circuit.is_closed());
        if incoming.keys().filter(|(other, _)| *other == node).count() >= MAX_CIRCUITS_PER_NODE {
            return None;
        }
        let (place, (sender, receiver)) = (self.circuits.enter(peer)?, mpsc::channel(2));
        incoming.insert((node, id), sender);
        Some((place, receiver))
    }
}

fn refused(node: NodeId) -> io::Error {
    let why = format!("node {} refused the circuit: it is full, or does not serve that protocol", node.short());
    io::Error::new(io::ErrorKind::ResourceBusy, why)
}

pub(crate) async fn open(mesh: &Mesh, node: NodeId, protocol: Protocol) -> io::Result<Circuit> {
    let (circuit, far, is_whole) = Circuit::new(node);
    if node == mesh.node_id() {
        is_whole.store(true, Ordering::Release);
        let other = Circuit { node, pipe: far, is_whole };
        return if mesh.0.circuits.hand_over(protocol, other) { Ok(circuit) } else { Err(refused(node)) };
    }
    let permits = mesh.0.circuits.opening(node);
    let _permit = permits.acquire().await;
    let count = || mesh.0.circuits.opened.lock().take(node, 1, tokio::time::Instant::now().into_std());
    while let Err(wait) = count() {
        tokio::time::sleep(wait).await;
    }
    let (id, neighbours) = (rand::random(), mesh.0.neighbours.subscribe());
    let reached = tunnel::reach(mesh, node, protocol, Frame::Begin { id, received: 0, is_new: true }, false).await;
    let (tunnel, received) = reached.map_err(|error| match error.kind() {
        io::ErrorKind::TimedOut => io::Error::new(io::ErrorKind::ResourceBusy, error),
        _ => error,
    })?;
    let pump = Pump::new(mesh.clone(), node, Role::Opener { id, protocol, neighbours }, far, is_whole);
    mesh.0.host.spawn(Box::pin(pump.run(tunnel, received)));
    Ok(circuit)
}

/// Greets a path that another node has opened to us through `peer`, and gives it to its circuit.
pub(crate) fn accept(mesh: &Mesh, end: PathEnd, topic: Topic, peer: ConnectionId) {
    let (Some(turn), Some(protocol)) = (mesh.0.circuits.greetings.enter(peer), Protocol::of(topic)) else { return };
    let (host, mesh) = (&mesh.0.host, mesh.clone());
    host.spawn(Box::pin(async move {
        let greeted = tokio::time::timeout(2 * HANDSHAKE_TIMEOUT, turn.hold(Tunnel::answer(end))).await;
        let Some((mut tunnel, node, Frame::Begin { id, received, is_new })) = greeted.ok().flatten().flatten() else {
            return;
        };
        let table = &mesh.0.circuits;
        let known = table.incoming.lock().get(&(node, id)).cloned();
        if let Some(circuit) = known {
            // A path that finds others waiting is dropped, and its opener tries again.
            if let Err(TrySendError::Closed((mut tunnel, _))) = circuit.try_send((tunnel, received)) {
                tunnel.send(&Frame::Reset);
            }
            return;
        }
        let (circuit, far, is_whole) = Circuit::new(node);
        match is_new.then(|| table.admit(node, id, peer)).flatten().filter(|_| table.hand_over(protocol, circuit)) {
            Some((place, paths)) => {
                let pump = Pump::new(mesh.clone(), node, Role::Acceptor { id, paths }, far, is_whole);
                place.hold(pump.run(tunnel, received)).await;
            }
            None => tunnel.send(&Frame::Reset),
        }
    }));
}
