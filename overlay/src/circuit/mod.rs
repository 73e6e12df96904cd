//! Circuits: byte streams between two nodes, encrypted from end to end, that outlive the paths they run on.
//!
//! Each path gets a handshake of its own ([`secure`]). On it the two ends name the circuit and say how much they have
//! received, and each retransmits what the other lacks ([`window`]). Each end has a [`task`].

mod listener;
mod secure;
mod slots;
mod stream;
mod task;
mod wide;
#[doc(hidden)]
pub mod window;

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Weak};
use std::time::Duration;

use animesh_guard::RateLimiter;
use animesh_wire::limits::HANDSHAKE_TIMEOUT;
use animesh_wire::overlay::Open;
use animesh_wire::{ConnectionId, NodeId};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc::{self, error::TrySendError};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, timeout};

pub use self::listener::Listener;
use self::listener::{Listeners, stopped};
use self::secure::{DialError, Dialing, Resumption, SecurePath};
use self::slots::{Evict, FairSlots, Slot};
pub use self::stream::Stream;
use self::task::{Circuit, Role};
use self::window::Frame;
use crate::driver::{Driver, IncomingPath};
use crate::limits::*;
use crate::protocol::{CUSTOM_TOPIC, built_in_name, built_in_topic, check_name, custom_name, is_users};

/// The first and the longest pause between two searches for a route that may be on its way.
const ROUTE_BACKOFF: [Duration; 2] = [Duration::from_millis(5), Duration::from_millis(500)];

/// The circuits that other nodes have opened to us, and those that we are opening.
pub(crate) struct Circuits {
    driver: Arc<Driver>,
    pub(crate) listeners: Arc<Listeners>,
    incoming: Mutex<HashMap<(NodeId, u64), mpsc::Sender<Resumption>>>,
    handshake_slots: FairSlots,
    circuit_slots: FairSlots,
    opening: Mutex<HashMap<NodeId, Weak<Semaphore>>>,
    open_rates: Mutex<RateLimiter<NodeId>>,
    /// It has a receiver for each stream of a custom protocol that is finished here and not yet acknowledged.
    pub(crate) undelivered: watch::Sender<()>,
}

impl Circuits {
    pub(crate) fn new(driver: Arc<Driver>) -> Arc<Self> {
        Arc::new(Self {
            listeners: Listeners::new(driver.clone()),
            driver,
            incoming: Mutex::default(),
            handshake_slots: FairSlots::new(MAX_PENDING_HANDSHAKES, Evict::Oldest),
            circuit_slots: FairSlots::new(MAX_INCOMING_CIRCUITS, Evict::Newest),
            opening: Mutex::default(),
            open_rates: RateLimiter::new(OWN_OPEN_RATE, MAX_PATHS).into(),
            undelivered: watch::Sender::new(()),
        })
    }

    pub(crate) async fn connect(&self, node: NodeId, name: &str) -> io::Result<Stream> {
        check_name(name)?;
        let is_local = node == self.driver.config.key.node_id();
        let result = if is_local { self.connect_local(node, name) } else { self.connect_remote(node, name).await };
        result.map_err(|error| {
            let node = node.short();
            let (kind, why) = match error {
                _ if self.listeners.is_closed() => return stopped(),
                DialError::Unsupported => {
                    (ErrorKind::Unsupported, format!("node {node} does not know the protocol {name}"))
                }
                DialError::Refused => (ErrorKind::ResourceBusy, format!("node {node} refused the circuit: it is full")),
                DialError::Handshake => (
                    ErrorKind::ResourceBusy,
                    format!("node {node} takes paths, but has no room or time for their handshakes"),
                ),
                DialError::Unreachable => (ErrorKind::HostUnreachable, format!("no path leads to node {node}")),
            };
            io::Error::new(kind, why)
        })
    }

    fn connect_local(&self, node: NodeId, name: &str) -> Result<Stream, DialError> {
        let (near, far) = Stream::pair(node, true);
        self.listeners.get(name).ok_or(DialError::Unsupported)?.try_send(far).map_err(|_| DialError::Refused)?;
        Ok(near)
    }

    async fn connect_remote(&self, node: NodeId, name: &str) -> Result<Stream, DialError> {
        let (built_in, deadline) = (built_in_topic(name), Instant::now() + ROUTE_WAIT);
        let permits = self.opening_permits(node);
        let _permit = permits.acquire().await;
        let take_rate = || self.open_rates.lock().take(node, 1, Instant::now().into_std());
        while let Err(wait) = take_rate() {
            sleep(wait).await;
        }
        let (id, new_peers) = (rand::random(), self.driver.new_peers.subscribe());
        let (topic, is_named, is_awaited) = (built_in.unwrap_or(CUSTOM_TOPIC), built_in.is_none(), is_users(name));
        let name = if is_named { Bytes::copy_from_slice(name.as_bytes()) } else { Bytes::new() };
        let begin = Frame::Begin { id, received: 0, is_new: true, name };
        let (mut dialing, mut pause) = (Dialing { node, topic, is_named, may_find: true }, ROUTE_BACKOFF[0]);
        let path = loop {
            match dialing.dial(&self.driver, &begin, false).await {
                // A node that has just started may still be connecting, or fetching the other's record.
                Err(DialError::Unreachable) if is_named && Instant::now() < deadline && !self.listeners.is_closed() => {
                    sleep(pause).await;
                    pause = (2 * pause).min(ROUTE_BACKOFF[1]);
                }
                result => break result?,
            }
        };
        let (mut near, far) = Stream::pair(node, false);
        let undelivered = is_awaited.then(|| near.count_in(&self.undelivered));
        let circuit = Circuit::new(self.driver.clone(), id, Role::Initiator { dialing, new_peers }, far, undelivered);
        self.driver.host.spawn(Box::pin(circuit.run(path)));
        Ok(near)
    }

    fn opening_permits(&self, node: NodeId) -> Arc<Semaphore> {
        let mut opening = self.opening.lock();
        opening.retain(|_, permits| permits.strong_count() > 0);
        let permits = opening.get(&node).and_then(Weak::upgrade);
        let permits = permits.unwrap_or_else(|| Arc::new(Semaphore::new(MAX_OPENING_PER_NODE)));
        opening.insert(node, Arc::downgrade(&permits));
        permits
    }

    /// Answers the handshake on a path that another node has opened, and gives the path to its circuit.
    pub(crate) fn accept(self: &Arc<Self>, (end, Open { topic, wide, .. }, peer): IncomingPath) {
        let (Some(slot), this) = (self.handshake_slots.acquire(peer), self.clone()) else { return };
        self.driver.host.spawn(Box::pin(async move {
            let answered = timeout(2 * HANDSHAKE_TIMEOUT, slot.hold(SecurePath::answer(end))).await;
            let Ok(Some(Some((mut path, node, Frame::Begin { id, received, is_new, name })))) = answered else {
                return;
            };
            if wide {
                path.widen();
            }
            let known = this.incoming.lock().get(&(node, id)).cloned();
            if let Some(circuit) = known {
                // A path that finds others waiting is dropped, and its initiator tries again.
                if let Err(TrySendError::Closed((mut path, _))) = circuit.try_send((path, received)) {
                    path.send(&Frame::Reset);
                }
                return;
            }
            if !is_new {
                return path.send(&Frame::Reset);
            }
            let name = if path.is_named { custom_name(topic, &name) } else { built_in_name(topic) };
            let Some(listener) = name.and_then(|name| this.listeners.get(name)) else {
                return path.send(&Frame::Unsupported);
            };
            let (mut near, far) = Stream::pair(node, false);
            let undelivered = name.is_some_and(is_users).then(|| near.count_in(&this.undelivered));
            let Some((slot, paths)) = this.admit(node, id, peer) else { return path.send(&Frame::Reset) };
            if listener.try_send(near).is_err() {
                return path.send(&Frame::Reset);
            }
            // A sender that outlived the table would keep `Listener::accept` waiting.
            drop(listener);
            let circuit = Circuit::new(this.driver.clone(), id, Role::Responder { paths }, far, undelivered);
            slot.hold(circuit.run((path, received))).await;
        }));
    }

    /// Registers a new circuit that has come through `peer`, if there is room.
    fn admit(&self, node: NodeId, id: u64, peer: ConnectionId) -> Option<(Slot, mpsc::Receiver<Resumption>)> {
        let mut incoming = self.incoming.lock();
        incoming.retain(|_, circuit| !circuit.is_closed());
        if incoming.keys().filter(|(other, _)| *other == node).count() >= MAX_CIRCUITS_PER_NODE {
            return None;
        }
        let (slot, (sender, receiver)) = (self.circuit_slots.acquire(peer)?, mpsc::channel(2));
        incoming.insert((node, id), sender);
        Some((slot, receiver))
    }
}
