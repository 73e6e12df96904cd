//! The handle that a node and its protocols use.

use std::any::Any;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use animesh_guard::{BoxFuture, Now, unix_ms};
use animesh_wire::mesh::ShortId;
use animesh_wire::overlay::OverlayMessage;
use animesh_wire::{ConnectionId, NodeId, PeerAddr, Topic};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::circuit::{Circuits, Listener, Stream};
use crate::driver::{Driver, Host, OverlayConfig};
use crate::limits::FIND_WAIT;
use crate::publisher::{DirectoryFull, EntryId};
use crate::record::{Key, Listing, LocalEntry};
use crate::router::{Router, Stats};

/// A node's part in the overlay. Clones share it.
#[derive(Clone)]
pub struct Overlay {
    driver: Arc<Driver>,
    circuits: Arc<Circuits>,
}

/// Ends the listeners when it is dropped.
struct Running(Overlay);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.circuits.listeners.close();
    }
}

impl Overlay {
    /// An overlay that does nothing until [`Overlay::run`] is polled.
    pub fn new(config: OverlayConfig, host: impl Host) -> Self {
        let driver = Driver::new(config, host);
        Self { circuits: Circuits::new(driver.clone()), driver }
    }

    /// Keeps the timers and our records going. Dropping the future stops the overlay, and ends its listeners.
    pub fn run(self) -> impl Future<Output = ()> {
        let running = Running(self);
        async move { running.0.driver.run().await }
    }

    /// This node's id.
    pub fn node_id(&self) -> NodeId {
        self.driver.config.key.node_id()
    }

    /// A connection with the overlay feature is ready.
    pub fn connected(&self, peer: ConnectionId, node: NodeId) {
        self.driver.step(|router, _| router.handle_connected(peer, node));
        _ = self.driver.new_peers.send(node);
    }

    /// A connection has ended.
    pub fn disconnected(&self, peer: ConnectionId) {
        self.driver.step(|router, now| router.handle_disconnected(peer, now));
    }

    /// A connection's round trip was measured.
    pub fn round_trip(&self, peer: ConnectionId, rtt: Duration) {
        self.driver.step(|router, _| router.handle_rtt(peer, rtt));
    }

    /// A peer has granted credits on one of the overlay's topics.
    pub fn credits(&self, peer: ConnectionId, topic: Topic, credits: u32) {
        self.driver.step(|router, now| router.handle_credits(peer, topic, credits, now));
    }

    /// A message has arrived.
    pub fn message(&self, peer: ConnectionId, message: OverlayMessage) {
        for path in self.driver.message(peer, message) {
            self.circuits.accept(path);
        }
    }

    /// Sets where this node can be dialled, for its records.
    pub fn set_addrs(&self, addrs: Vec<PeerAddr>) {
        self.driver.edit_pages(|pages| pages.set_addrs(addrs));
    }

    /// Where this node can be dialled, the best address first.
    pub fn addrs(&self) -> Vec<PeerAddr> {
        self.driver.publisher.lock().addrs.clone()
    }

    /// Publishes an entry, in place of any with the same id.
    pub fn list(&self, id: EntryId, entry: LocalEntry) -> Result<(), DirectoryFull> {
        self.driver.edit_pages(|pages| pages.insert(id, entry))
    }

    /// Withdraws an entry.
    pub fn unlist(&self, id: &EntryId) {
        self.driver.edit_pages(|pages| pages.remove(id));
    }

    /// Publishes the named topics that this node subscribes to, in place of the last list.
    pub fn list_topics(&self, topics: Vec<ShortId>) {
        self.driver.edit_pages(|pages| pages.set_topics(topics));
    }

    /// Gives the router an event, or looks at it.
    pub fn step<T>(&self, event: impl FnOnce(&mut Router, Now) -> T) -> T {
        self.driver.step(event)
    }

    /// The entries under `key`, or all that the directory holds, with this node's own; the latest first.
    pub fn listings<T: Any + Clone>(&self, key: Option<Key>) -> Vec<Listing<T>> {
        self.driver.read(|router| router.directory().listings(key))
    }

    /// Whether a search may miss entries: the directory has no room for all records, or is still fetching some.
    pub fn is_partial(&self) -> bool {
        self.driver.read(|router| router.directory().is_partial(unix_ms()) || router.is_fetching())
    }

    /// Signals each change to the directory.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.driver.changes.subscribe()
    }

    /// The entries under `key`. If the directory has none, the network is asked, which takes up to [`FIND_WAIT`].
    pub async fn find_any<T: Any + Clone>(&self, key: Key) -> Vec<Listing<T>> {
        let mut changes = self.changes();
        let held = self.listings(Some(key));
        if !held.is_empty() || !self.driver.step(|router, now| router.find(key, now)) {
            return held;
        }
        let answered = async { while changes.changed().await.is_ok() && self.listings::<T>(Some(key)).is_empty() {} };
        _ = timeout(FIND_WAIT, answered).await;
        self.listings(Some(key))
    }

    /// The entries under `key`. Only a directory that has overflowed asks the network, and waits for all answers.
    /// Those are bounded too, so see [`Overlay::is_partial`].
    pub async fn find_all<T: Any + Clone>(&self, key: Key) -> Vec<Listing<T>> {
        if self.driver.step(|router, now| router.directory().is_partial(now.unix_ms) && router.find(key, now)) {
            sleep(FIND_WAIT).await;
        }
        self.listings(Some(key))
    }

    /// Opens a stream to the listener on the protocol `name` at `node`, which may be this node.
    ///
    /// The error's kind is `Unsupported` if the node does not listen on that name, `ResourceBusy` if it is overloaded,
    /// `HostUnreachable` if no path leads to it, and `InvalidInput` for an invalid name. A custom protocol waits up to
    /// [`ROUTE_WAIT`](crate::limits::ROUTE_WAIT) for a path; a built-in one does not.
    pub fn connect<'a>(&'a self, node: NodeId, name: &'a str) -> BoxFuture<'a, io::Result<Stream>> {
        Box::pin(self.circuits.connect(node, name))
    }

    /// Accepts the streams that others open for the protocol `name`. The error's kind is `AddrInUse` if the name has a
    /// listener. While a custom protocol has one, the node publishes a record so that relays can route to it.
    pub fn listen(&self, name: &str) -> io::Result<Listener> {
        self.circuits.listeners.add(name)
    }

    /// Waits until the other ends have all that was written to the custom streams that were shut down or dropped here.
    pub async fn delivered(&self) {
        self.circuits.undelivered.closed().await;
    }

    /// The gauges and counters.
    pub fn stats(&self) -> Stats {
        self.driver.read(Router::stats)
    }
}
