//! The router with its clock, its workers and its circuits: what a node and its protocols use.

use std::collections::HashMap;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::{Driven, unix_ms};
use animesh_handshake::SecretKey;
use animesh_wire::agents::{Agents, PathId};
use animesh_wire::{Bye, ConnectionId, Encoded, Hash, NodeId, PeerAddr, Topic};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{sleep, timeout, timeout_at};

use crate::circuit::{self, Circuit, PathEnd, PathEvent};
use crate::limits::FIND_WAIT;
use crate::note::Own;
use crate::publisher::{Name, Publisher};
use crate::{
    Action, AgentKey, DirectoryFull, DirectoryRecord, Guest, GuestCheck, Key, Listing, Now, Protocol, Relaying, Router,
    Stats,
};

/// How often a node signs its notes again, so that two refreshes may be missed.
const NOTE_REFRESH: Duration = Duration::from_secs(10 * 60);
/// The least time between two rounds of signing, so that a burst of changes sends each page once.
const PUBLISH_PAUSE: Duration = Duration::from_millis(200);

/// What the mesh needs of the node around it. No method may call back into the mesh before it returns.
pub trait Host: Send + Sync + 'static {
    /// Queues a message for a peer.
    fn send(&self, peer: ConnectionId, message: Encoded);
    /// Ends a connection.
    fn close(&self, peer: ConnectionId, bye: Bye);
    /// Lowers a peer's score.
    fn penalize(&self, peer: ConnectionId, points: u32, reason: &str);
    /// A circuit to `node` is relayed. If a connection to it can be made, the circuit moves there.
    fn approach(&self, node: NodeId, addrs: Vec<PeerAddr>);
    /// Runs a task until the node stops.
    fn spawn(&self, task: Pin<Box<dyn Future<Output = ()> + Send>>);
    /// Runs a job that signs or verifies, off the event loop.
    fn work(&self, job: Box<dyn FnOnce() + Send>);
}

/// Who we are on the mesh.
pub struct MeshConfig {
    /// The node's key, which signs its notes and its end of each circuit.
    pub key: Arc<SecretKey>,
    /// The network's chain id.
    pub chain_id: u64,
    /// The network's first block. Notes are signed for one network.
    pub genesis: Hash,
    /// Whether to carry other nodes' circuits.
    pub relaying: Relaying,
    /// How guests' proofs are judged.
    pub guest_check: GuestCheck,
}

/// A node's place in the agents' mesh. Clones share it.
#[derive(Clone)]
pub struct Mesh(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) config: MeshConfig,
    pub(crate) host: Box<dyn Host>,
    state: Driven<State>,
    publisher: Mutex<Publisher>,
    to_publish: Notify,
    changes: watch::Sender<()>,
    /// Each node that a connection was just made to, for relayed circuits to move there.
    pub(crate) neighbours: tokio::sync::broadcast::Sender<NodeId>,
    pub(crate) circuits: circuit::Table,
}

struct State {
    router: Router,
    /// The paths that start or end here.
    ends: HashMap<PathId, circuit::Inlet>,
}

impl State {
    fn new_end(&mut self, mesh: &Mesh, path: PathId) -> PathEnd {
        let (inlet, end) = PathEnd::new(mesh.clone(), path);
        self.ends.insert(path, inlet);
        end
    }

    fn deliver(&mut self, path: PathId, event: PathEvent, now: Instant) {
        if self.ends.get(&path).is_some_and(|inlet| !inlet.deliver(event)) {
            self.ends.remove(&path);
            self.router.close(path, now);
        }
    }
}

impl Mesh {
    /// A mesh that does nothing until [`Mesh::run`] is polled.
    pub fn new(config: MeshConfig, host: impl Host) -> Self {
        let router = Router::new(config.key.node_id(), config.relaying, rand::random());
        Self(Arc::new(Shared {
            config,
            host: Box::new(host),
            state: Driven::new(State { router, ends: HashMap::new() }, |state| state.router.poll_timeout()),
            publisher: Mutex::default(),
            to_publish: Notify::new(),
            changes: watch::Sender::new(()),
            neighbours: tokio::sync::broadcast::Sender::new(16),
            circuits: circuit::Table::default(),
        }))
    }

    /// Keeps the timers and our notes going, for ever.
    pub async fn run(self) {
        tokio::join!(self.0.state.run_timer(|| self.step(Router::handle_timeout)), self.keep_publishing());
    }

    /// This node's id.
    pub fn node_id(&self) -> NodeId {
        self.0.config.key.node_id()
    }

    /// A connection with feature bit 19 is ready.
    pub fn connected(&self, peer: ConnectionId, node: NodeId) {
        self.step(|router, _| router.handle_connected(peer, node));
        _ = self.0.neighbours.send(node);
    }

    /// A connection has ended.
    pub fn disconnected(&self, peer: ConnectionId) {
        self.step(|router, now| router.handle_disconnected(peer, now));
    }

    /// A connection's round trip was measured.
    pub fn round_trip(&self, peer: ConnectionId, rtt: Duration) {
        self.step(|router, _| router.handle_rtt(peer, rtt));
    }

    /// A peer has granted credits on one of the agents' topics.
    pub fn credits(&self, peer: ConnectionId, topic: Topic, credits: u32) {
        self.step(|router, now| router.handle_credits(peer, topic, credits, now));
    }

    /// A message has arrived.
    pub fn message(&self, peer: ConnectionId, message: Agents) {
        self.step(|router, now| router.handle_message(peer, message, now));
    }

    /// Where this node can be dialled, for its notes.
    pub fn set_addrs(&self, addrs: Vec<PeerAddr>) {
        self.edit_pages(|pages| pages.set_addrs(addrs));
    }

    /// Where this node can be dialled, the best address first.
    pub fn addrs(&self) -> Vec<PeerAddr> {
        self.0.publisher.lock().addrs().to_vec()
    }

    /// Lists a hosted agent, in place of any earlier card of the same identity.
    pub fn list(&self, agent: Arc<AgentKey>) -> Result<(), DirectoryFull> {
        self.edit_pages(|pages| pages.put(Name::Hosted(agent.card().identity()), Own::Hosted(agent)))
    }

    /// Takes the hosted agent with this identity out of the directory.
    pub fn unlist(&self, identity: Hash) {
        self.edit_pages(|pages| pages.remove(&Name::Hosted(identity)));
    }

    /// Lists a guest, in place of any of the same protocol and id. Its proof must pass the [`GuestCheck`] whenever a
    /// page is signed, or it is left off that page.
    pub fn list_guest(&self, guest: Guest) -> Result<(), DirectoryFull> {
        if !guest.is_well_formed() {
            return Err(DirectoryFull);
        }
        self.edit_pages(|pages| pages.put(Name::Guest(guest.protocol, guest.id.clone()), Own::Guest(Arc::new(guest))))
    }

    /// Takes a guest out of the directory.
    pub fn unlist_guest(&self, protocol: Protocol, id: &str) {
        self.edit_pages(|pages| pages.remove(&Name::Guest(protocol, id.to_owned())));
    }

    /// What the directory holds under `key`, or all of it, with this node's own; the latest word first.
    pub fn listings(&self, key: Option<Key>) -> Vec<Listing> {
        self.0.state.read(|state| state.router.listings(key))
    }

    /// Whether a search may miss agents: the directory has no room for all notes, or is still fetching some.
    pub fn is_partial(&self) -> bool {
        self.step(|router, now| router.is_partial(now) || router.is_fetching())
    }

    /// Tells of each change to the directory.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.0.changes.subscribe()
    }

    /// The listings of the agent with this id. If the directory has none, the network is asked, which takes up to two
    /// seconds. A Wish id is short enough to be forged, and an MXP guest's is only claimed, so there may be several.
    pub async fn find(&self, id: &str) -> Vec<Listing> {
        let (key, mut changes) = (Key::id(id), self.changes());
        let held = self.listings(Some(key));
        if !held.is_empty() || !self.step(|router, now| router.find(key, now)) {
            return held;
        }
        _ = timeout(FIND_WAIT, async {
            while changes.changed().await.is_ok() && self.listings(Some(key)).is_empty() {}
        })
        .await;
        self.listings(Some(key))
    }

    /// The agents with a capability. Only a directory that has overflowed asks the network, and waits for its answers.
    /// Those are bounded too, so see [`Mesh::is_partial`].
    pub async fn discover(&self, capability: &str) -> Vec<Listing> {
        let key = Key::capability(capability);
        if self.step(|router, now| router.is_partial(now) && router.find(key, now)) {
            sleep(FIND_WAIT).await;
        }
        self.listings(Some(key))
    }

    /// Opens a circuit to a node, which may be this one. If that node is overloaded, the error is `ResourceBusy`.
    pub async fn open(&self, node: NodeId, protocol: Protocol) -> io::Result<Circuit> {
        circuit::open(self, node, protocol).await
    }

    /// The circuits that others open to us for `protocol`. Without a listener, they are refused.
    pub fn listen(&self, protocol: Protocol) -> mpsc::Receiver<Circuit> {
        self.0.circuits.listen(protocol)
    }

    /// What the router holds and has done.
    pub fn stats(&self) -> Stats {
        self.0.state.read(|state| state.router.stats())
    }

    fn edit_pages<T>(&self, edit: impl FnOnce(&mut Publisher) -> T) -> T {
        let result = edit(&mut self.0.publisher.lock());
        self.0.to_publish.notify_one();
        result
    }

    /// Runs `job` off the event loop. `None` if the node has stopped. If nobody waits when its turn comes, it is skipped.
    pub(crate) async fn work<T: Send + 'static>(
        &self,
        job: impl FnOnce(&MeshConfig) -> T + Send + 'static,
    ) -> Option<T> {
        let (mesh, (done, result)) = (self.clone(), tokio::sync::oneshot::channel());
        self.0.host.work(Box::new(move || _ = (!done.is_closed()).then(|| done.send(job(&mesh.0.config)))));
        result.await.ok()
    }

    async fn keep_publishing(&self) {
        let mut refresh = tokio::time::Instant::now() + NOTE_REFRESH;
        loop {
            if timeout_at(refresh, self.0.to_publish.notified()).await.is_err() {
                self.0.publisher.lock().refresh();
                refresh = tokio::time::Instant::now() + NOTE_REFRESH;
            }
            let drafts = Vec::from_iter(std::iter::from_fn(|| self.0.publisher.lock().next_draft(unix_ms())));
            for mut draft in drafts {
                let sign = move |config: &MeshConfig| {
                    let (node, issued) = (config.key.node_id(), draft.issued);
                    draft
                        .entries
                        .retain(|own| !matches!(own, Own::Guest(guest) if !(config.guest_check)(guest, node, issued)));
                    DirectoryRecord::sign(
                        &config.key,
                        config.genesis,
                        draft.number,
                        draft.issued,
                        &draft.addrs,
                        &draft.entries,
                    )
                };
                if let Some(note) = self.work(sign).await {
                    self.step(|router, now| router.publish(note, now));
                }
            }
            sleep(PUBLISH_PAUSE).await;
        }
    }

    /// Starts a path, with its end in place before anything can be said of it.
    pub(crate) fn open_path(&self, to: NodeId, protocol: Protocol, detour: bool) -> PathEnd {
        self.step_with_ends(|state, now| {
            let path = state.router.open(to, protocol, detour, now.instant);
            state.new_end(self, path)
        })
    }

    pub(crate) fn close_path(&self, path: PathId) {
        self.step_with_ends(|state, now| {
            state.ends.remove(&path);
            state.router.close(path, now.instant);
        });
    }

    pub(crate) fn step<T>(&self, event: impl FnOnce(&mut Router, Now) -> T) -> T {
        self.step_with_ends(|state, now| event(&mut state.router, now))
    }

    /// Gives the router an event, and does what it asks.
    fn step_with_ends<T>(&self, event: impl FnOnce(&mut State, Now) -> T) -> T {
        let (mut after, mut incoming) = (Vec::new(), Vec::new());
        let result = self.0.state.step(|state, instant| {
            let result = event(state, Now { instant, unix_ms: unix_ms() });
            // Sends and deliveries keep their order under the lock. The rest may call back, so it waits.
            while let Some(action) = state.router.poll_action() {
                match action {
                    Action::Send(peer, message) => self.0.host.send(peer, message.encode()),
                    Action::Opened(path, hops) => state.deliver(path, PathEvent::Opened(hops), instant),
                    Action::Data(path, data) => state.deliver(path, PathEvent::Data(data), instant),
                    Action::Closed(path) => _ = state.ends.remove(&path),
                    Action::Incoming(path, topic) => {
                        if let Some(peer) = state.router.way_in(path) {
                            incoming.push((state.new_end(self, path), topic, peer));
                        }
                    }
                    other => after.push(other),
                }
            }
            result
        });
        incoming.into_iter().for_each(|(end, topic, peer)| circuit::accept(self, end, topic, peer));
        after.into_iter().for_each(|action| self.carry_out(action));
        result
    }

    fn carry_out(&self, action: Action) {
        match action {
            Action::Close(peer, bye) => self.0.host.close(peer, bye),
            Action::Penalize(peer, points, reason) => self.0.host.penalize(peer, points, &reason),
            Action::Supersede { page, issued } => self.edit_pages(|pages| pages.supersede(page, issued)),
            Action::Changed => self.0.changes.send_replace(()),
            Action::Check { job, note } => {
                let mesh = self.clone();
                self.0.host.work(Box::new(move || {
                    let result = DirectoryRecord::check(note, mesh.0.config.genesis, &mesh.0.config.guest_check);
                    mesh.step(|router, now| router.handle_checked(job, result, now));
                }));
            }
            _ => {}
        }
    }
}
