//! The switch with its clock and its tasks, and what it needs of a network of hubs.

use std::net::{SocketAddr, UdpSocket};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use uuid::Uuid;

use crate::limits::{KEEP_ALIVE, MAX_DISCOVERED, MAX_SILENCE};
use crate::link::{Drain, Outbox, read_frames};
use crate::switch::{Action, Goal, LinkId, Peer, Switch, TICK};
use crate::{Client, Code, Discovered, Fault, Frame, Kind, Record, Stats};

/// The id of a node, which has one hub.
pub type NodeId = [u8; 32];
/// Work that a [`Network`] does.
pub type Task<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// A byte stream.
pub trait Pipe: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Pipe for T {}

/// Who has an id, leaving out whoever has only registered it at this hub.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// Nobody that is known.
    Nobody,
    /// An agent with a card, at this node.
    CardHere,
    /// An agent with a card, at another.
    CardAt(NodeId),
    /// An outside agent at one other node.
    GuestAt(NodeId),
    /// Outside agents at several.
    Guests,
}

impl Claim {
    pub(crate) fn ambiguity(id: Uuid) -> Fault {
        Fault::new(Code::AMBIGUOUS, format_args!("the id {id} is ambiguous: it is claimed at more than one node"))
    }
}

/// The other hubs. As it is by default, there are none. A method that does not wait must not call the hub.
pub trait Network: Send + Sync + 'static {
    /// Who is known to have an id. Call [`Hub::directory_changed`] when that may have changed.
    fn claim(&self, _id: Uuid) -> Claim {
        Claim::Nobody
    }

    /// Looks further for an id that nobody is known to have.
    fn search(&self, _id: Uuid) -> Task<'_, Claim> {
        Box::pin(async { Claim::Nobody })
    }

    /// A byte stream to a node, which gives its end to [`Hub::serve_hub`].
    fn open(&self, _node: NodeId) -> Task<'_, std::io::Result<Box<dyn Pipe>>> {
        Box::pin(async { Err(std::io::ErrorKind::HostUnreachable.into()) })
    }

    /// An agent registers here, or its status changes. An error refuses the registration.
    fn list(&self, _record: &Record) -> Result<(), Fault> {
        Ok(())
    }

    /// It has left.
    fn unlist(&self, _id: Uuid) {}

    /// All agents with a capability, given those that are registered here.
    fn discover<'a>(&'a self, _capability: &'a str, here: Vec<Record>) -> Task<'a, Vec<Record>> {
        Box::pin(async { here })
    }

    /// The time of day, for records.
    fn time(&self) -> SystemTime {
        SystemTime::now()
    }
}

/// The network of a hub that is by itself.
pub struct Alone;

impl Network for Alone {}

/// A registry, and a switch between links. Clones share it.
#[derive(Clone)]
pub struct Hub(Arc<Shared>);

struct Shared {
    switch: Mutex<Switch>,
    network: Arc<dyn Network>,
    /// Each is counted against a bound before it is sent here.
    tasks: mpsc::UnboundedSender<Task<'static, ()>>,
    has_work: Notify,
}

impl Hub {
    /// A hub, and the future that keeps its time and runs its tasks. Spawn that; dropping it stops the hub.
    pub fn new(network: impl Network) -> (Self, impl Future<Output = ()> + Send + 'static) {
        let (network, (tasks, mut queued)) = (Arc::new(network), mpsc::unbounded_channel());
        let switch = Mutex::new(Switch::new(network.clone()));
        let hub = Self(Arc::new(Shared { switch, network, tasks, has_work: Notify::new() }));
        let clock = hub.clone().keep_time();
        (hub, async move {
            let mut running = JoinSet::new();
            running.spawn(clock);
            loop {
                tokio::select! {
                    Some(task) = queued.recv() => drop(running.spawn(task)),
                    Some(_) = running.join_next() => {}
                    else => return,
                }
            }
        })
    }

    /// Serves anyone, until the link ends.
    pub async fn serve(&self, reader: impl AsyncRead + Unpin, writer: impl AsyncWrite + Unpin) {
        self.attend(Peer::Guest, reader, writer).await;
    }

    /// Serves the node's own user, who may also register under the id of one of its cards.
    pub async fn serve_owner(&self, reader: impl AsyncRead + Unpin, writer: impl AsyncWrite + Unpin) {
        self.attend(Peer::Owner, reader, writer).await;
    }

    /// Serves another hub, which reaches the agents that are registered here and no others.
    pub async fn serve_hub(&self, pipe: impl Pipe) {
        let (reader, writer) = tokio::io::split(pipe);
        self.attend(Peer::Hub, reader, writer).await;
    }

    /// A client in this process, with the rights of the node's own user.
    pub fn client(&self) -> Client {
        let (link, drain) = self.add_link(Peer::Owner);
        let ending = Ending(self.clone(), link);
        let (client, running) = Client::beside(Outbox::direct(move |frame| ending.take(frame)), drain);
        self.spawn(running);
        client
    }

    /// The agents that have a capability, or all of them if it is empty.
    pub async fn discover(&self, capability: &str) -> Discovered {
        let here = self.0.switch.lock().records(capability);
        let mut agents = self.0.network.discover(capability, here).await;
        agents.sort_by_key(|agent| (agent.ambiguous, agent.status, agent.id));
        agents.truncate(MAX_DISCOVERED);
        Discovered { capability: capability.to_owned(), count: agents.len(), agents }
    }

    /// What [`Network::claim`] says may have changed.
    pub fn directory_changed(&self) {
        self.0.switch.lock().handle_directory_changed();
    }

    /// What it holds and has done.
    pub fn stats(&self) -> Stats {
        self.0.switch.lock().stats()
    }

    pub(crate) fn take_datagram(&self, socket: &Arc<UdpSocket>, from: SocketAddr, bytes: &[u8]) {
        self.step(|switch, now| switch.handle_datagram(socket, from, bytes, now));
    }

    /// Passes on an Event that came with no link, and so gets no answer.
    pub(crate) fn take_event(&self, frame: Frame<'_>) {
        self.step(|switch, now| {
            let link = switch.add_link(Peer::Guest, Outbox::queued(&switch.budget).0, now);
            switch.handle_frame(link, frame, now);
            switch.handle_ended(link, None, now);
        });
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        _ = self.0.tasks.send(Box::pin(task));
    }

    fn step<T>(&self, event: impl FnOnce(&mut Switch, Instant) -> T) -> T {
        let mut switch = self.0.switch.lock();
        let was_idle = switch.is_idle();
        let result = event(&mut switch, Instant::now());
        if was_idle && !switch.is_idle() {
            self.0.has_work.notify_one();
        }
        let actions = std::mem::take(&mut switch.actions);
        drop(switch);
        actions.into_iter().for_each(|action| self.spawn(self.clone().carry_out(action)));
        result
    }

    async fn keep_time(self) {
        loop {
            tokio::time::sleep(TICK).await;
            let is_at_rest = self.step(|switch, now| {
                switch.handle_tick(now);
                switch.is_idle() && switch.stats().waiting == 0
            });
            if is_at_rest {
                self.0.has_work.notified().await;
            }
        }
    }

    /// Boxed, since an action's task takes steps that ask for more.
    fn carry_out(self, action: Action) -> Task<'static, ()> {
        Box::pin(async move {
            match action {
                Action::Open(link, goal, drain) => match self.reach(goal).await {
                    Ok(pipe) => {
                        let (reader, writer) = tokio::io::split(pipe);
                        self.pump(link, true, drain, reader, writer).await;
                    }
                    Err(fault) => self.step(|switch, now| switch.handle_ended(link, Some(fault), now)),
                },
                Action::Discover { capability, form, request, asker } => {
                    let mut agents = self.discover(&capability).await.agents;
                    let answer = request.answer(Kind::RESPONSE);
                    while let Err(fault) = asker.send(answer, &[&form.discovered(&capability, &agents)]) {
                        if fault.code != Code::TOO_LARGE || agents.is_empty() {
                            return asker.refuse(request, &fault);
                        }
                        agents.truncate(agents.len() * 3 / 4);
                    }
                }
            }
        })
    }

    async fn reach(&self, goal: Goal) -> Result<Box<dyn Pipe>, Fault> {
        let node = match goal {
            Goal::Node(node) => node,
            Goal::Search(id) => match self.0.network.search(id).await {
                Claim::CardAt(node) | Claim::GuestAt(node) => node,
                Claim::Guests => return Err(Claim::ambiguity(id)),
                _ => return Err(Fault::new(Code::NOT_FOUND, format_args!("no agent has the id {id}"))),
            },
        };
        self.0.network.open(node).await.map_err(|why| Fault::new(Code::UNREACHABLE, why))
    }

    fn add_link(&self, peer: Peer) -> (LinkId, Drain) {
        self.step(|switch, now| {
            let (outbox, drain) = Outbox::queued(&switch.budget);
            (switch.add_link(peer, outbox, now), drain)
        })
    }

    async fn attend(&self, peer: Peer, reader: impl AsyncRead + Unpin, writer: impl AsyncWrite + Unpin) {
        let (link, drain) = self.add_link(peer);
        self.pump(link, peer == Peer::Hub, drain, reader, writer).await;
    }

    async fn pump(
        &self,
        link: LinkId,
        is_hub: bool,
        drain: Drain,
        reader: impl AsyncRead + Unpin,
        writer: impl AsyncWrite + Unpin,
    ) {
        let (ending, budget) = (Ending(self.clone(), link), self.0.switch.lock().budget.clone());
        let reading = read_frames(reader, &budget, is_hub.then_some(MAX_SILENCE), |frames| {
            self.step(|switch, now| frames.for_each(|frame| switch.handle_frame(link, frame, now)));
        });
        let mut writing = pin!(drain.write_to(writer, is_hub.then_some(KEEP_ALIVE)));
        let broken = tokio::select! {
            biased;
            read = reading => read.err(),
            _ = &mut writing => return,
        };
        let is_lost = broken.as_ref().is_some_and(|broken| broken.blamed.is_none());
        self.step(|switch, now| {
            if let Some((broken, outbox)) = broken.as_ref().zip(switch.outbox(link)) {
                broken.blamed.iter().for_each(|&request| outbox.refuse(request, &broken.fault));
            }
            switch.handle_ended(link, broken.map(|broken| broken.fault), now);
        });
        drop(ending);
        if !is_lost {
            _ = writing.await;
        }
    }
}

/// Ends a link when whatever reads it is dropped.
struct Ending(Hub, LinkId);

impl Ending {
    fn take(&self, frame: Frame<'_>) {
        self.0.step(|switch, now| switch.handle_frame(self.1, frame, now));
    }
}

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.step(|switch, now| switch.handle_ended(self.1, None, now));
    }
}
