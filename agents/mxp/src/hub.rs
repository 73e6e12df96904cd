//! The switch with its clock and its tasks.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::io::AsyncRead;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use uuid::Uuid;

use crate::handler::Handler;
use crate::limits::{MAX_DISCOVERED, MAX_SILENCE};
use crate::session::{Drain, Flush, KEEP_ALIVE, Outbox, Plain, Transport, read_frames};
use crate::switch::{Action, Destination, Peer, SessionId, Switch, TICK};
use crate::{Claim, Client, Code, Discovered, Fault, Frame, Kind, Network, NodeId, Pipe, Search, Stats, Task, Writer};

/// A registry, and a switch between sessions. Clones share it.
#[derive(Clone)]
pub struct Hub(Arc<Shared>);

struct Shared {
    switch: Mutex<Switch>,
    network: Arc<dyn Network>,
    /// Each is counted against a bound before it is sent here.
    tasks: mpsc::UnboundedSender<Task<'static, ()>>,
    has_work: Notify,
    /// Each QUIC connection holds a clone.
    connections: Arc<()>,
}

impl Hub {
    /// A hub, and the future that keeps its time and runs its tasks. Spawn that; dropping it stops the hub.
    pub fn new(network: impl Network) -> (Self, impl Future<Output = ()> + Send + 'static) {
        let (network, (tasks, mut queued)) = (Arc::new(network), mpsc::unbounded_channel());
        let switch = Mutex::new(Switch::new(network.clone()));
        let hub =
            Self(Arc::new(Shared { switch, network, tasks, has_work: Notify::new(), connections: Arc::default() }));
        let clock = hub.clone().run_timers();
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

    /// Serves anyone, until the session ends.
    pub async fn serve(&self, reader: impl AsyncRead + Unpin, writer: impl Writer) {
        self.serve_on(Arc::new(Plain), reader, writer).await;
    }

    /// Serves the node's own user, who may also register under the id of one of its cards.
    pub async fn serve_owner(&self, reader: impl AsyncRead + Unpin, writer: impl Writer) {
        self.serve_peer(Peer::Owner, Arc::new(Plain), reader, writer).await;
    }

    /// Serves the hub of `node`, which reaches the agents that are registered here and no others.
    pub async fn serve_hub(&self, node: NodeId, pipe: impl Pipe + 'static) {
        let (reader, writer) = tokio::io::split(pipe);
        self.serve_peer(Peer::Hub(node), Arc::new(Plain), reader, writer).await;
    }

    /// A client in this process, with the rights of the node's own user.
    pub fn client(&self) -> Client {
        self.client_with(None)
    }

    /// The same, but `handler` answers the calls to its agents. It is given the agent and the call's data.
    ///
    /// It runs on the task that read the call, which is quicker than [`Client::next`] but holds up that caller's whole
    /// session. So it must not block or take long. Events and streams still come from [`Client::next`].
    pub fn client_answering(
        &self,
        handler: impl Fn(Uuid, &[u8]) -> Result<Vec<u8>, Fault> + Send + Sync + 'static,
    ) -> Client {
        self.client_with(Some(Arc::new(handler)))
    }

    fn client_with(&self, handler: Option<Handler>) -> Client {
        let (session, drain) = self.add_session(Peer::Owner, Arc::new(Plain));
        self.0.switch.lock().set_handler(session, handler.clone());
        // The handler may own a client, which must not be dropped while the switch is locked. So it outlives the guard.
        let owned = (CloseGuard(self.clone(), session), handler);
        let take = move |frame: Frame<'_>| {
            let (guard, _handler) = &owned;
            guard.take(frame);
        };
        let (client, running) = Client::in_process(Outbox::direct(take), drain);
        self.spawn(running);
        client
    }

    /// The agents that have a capability, or all of them if it is empty.
    pub async fn discover(&self, capability: &str) -> Discovered {
        self.search(capability).await.found
    }

    /// The same, and whether any may be missing.
    pub async fn search(&self, capability: &str) -> Search {
        let (here, was_partial) = (|| self.0.switch.lock().records(capability), self.0.network.is_partial());
        let mut agents = self.0.network.discover(capability, &here).await;
        agents.sort_by_key(|agent| (agent.ambiguous, agent.status, agent.id));
        let found = Discovered { capability: capability.to_owned(), count: agents.len(), agents };
        let mut search = Search { found, partial: was_partial || self.0.network.is_partial() };
        search.truncate(MAX_DISCOVERED);
        search
    }

    /// What [`Network::claim`] says may have changed.
    pub fn directory_changed(&self) {
        self.0.switch.lock().handle_directory_changed();
    }

    /// What it holds and has done.
    pub fn stats(&self) -> Stats {
        Stats { connections: Arc::strong_count(&self.0.connections) - 1, ..self.0.switch.lock().stats() }
    }

    /// What a QUIC connection holds while it is to be counted.
    pub(crate) fn count_connection(&self) -> Arc<()> {
        self.0.connections.clone()
    }

    pub(crate) async fn serve_on(
        &self,
        transport: Arc<dyn Transport>,
        reader: impl AsyncRead + Unpin,
        writer: impl Writer,
    ) {
        self.serve_peer(Peer::Anonymous, transport, reader, writer).await;
    }

    pub(crate) fn take_datagram(&self, socket: &Arc<UdpSocket>, from: SocketAddr, bytes: &[u8]) {
        self.step(|switch, now| switch.handle_datagram(socket, from, bytes, now));
    }

    /// Passes on an Event that came with no session, and so gets no answer.
    pub(crate) fn take_event(&self, frame: Frame<'_>) {
        self.step(|switch, now| switch.handle_event(frame, now));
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
        let (actions, calls) = (std::mem::take(&mut switch.actions), std::mem::take(&mut switch.handled));
        drop(switch);
        let flush = Flush::at_once_if(calls.len() == 1);
        calls.into_iter().for_each(|call| call.answer(flush));
        actions.into_iter().for_each(|action| self.spawn(self.clone().execute(action)));
        result
    }

    async fn run_timers(self) {
        loop {
            tokio::time::sleep(TICK).await;
            let is_at_rest = self.step(|switch, now| {
                switch.handle_tick(now);
                switch.is_idle() && switch.waiting() == 0
            });
            if is_at_rest {
                self.0.has_work.notified().await;
            }
        }
    }

    /// Boxed, since an action's task takes steps that ask for more.
    fn execute(self, action: Action) -> Task<'static, ()> {
        Box::pin(async move {
            match action {
                Action::Open(session, destination, drain) => {
                    match drain.hold(self.reach(destination)).await.flatten() {
                        Ok(pipe) => {
                            let (reader, writer) = tokio::io::split(pipe);
                            self.pump(session, true, &Plain, drain, reader, writer).await;
                        }
                        Err(fault) => self.step(|switch, now| switch.handle_ended(session, Some(fault), now)),
                    }
                }
                Action::Discover { capability, form, request, requester, _counted } => {
                    let mut search = self.search(&capability).await;
                    let answer = request.answer(Kind::RESPONSE);
                    while let Err(fault) = requester.send(answer, &[&form.discovered(&search)]) {
                        if fault.code != Code::TOO_LARGE || search.found.count == 0 {
                            return requester.refuse(request, &fault);
                        }
                        search.truncate(search.found.count * 3 / 4);
                    }
                }
            }
        })
    }

    async fn reach(&self, destination: Destination) -> Result<Box<dyn Pipe>, Fault> {
        let node = match destination {
            Destination::Node(node) => node,
            Destination::Search(id) => match self.0.network.search(id).await {
                Claim::CardAt(node) | Claim::GuestAt(node) => node,
                Claim::Guests => return Err(Claim::ambiguity(id)),
                _ => return Err(Fault::new(Code::NOT_FOUND, format_args!("no agent has the id {id}"))),
            },
        };
        self.0.network.open(node).await.map_err(|why| match why.kind() {
            ErrorKind::ResourceBusy => Fault::new(Code::BUSY, why),
            _ => Fault::new(Code::UNREACHABLE, why),
        })
    }

    fn add_session(&self, peer: Peer, transport: Arc<dyn Transport>) -> (SessionId, Drain) {
        self.step(|switch, now| {
            let (outbox, drain) = Outbox::queued(&switch.budget, transport.address());
            (switch.add_session(peer, transport, outbox, now), drain)
        })
    }

    async fn serve_peer(
        &self,
        peer: Peer,
        transport: Arc<dyn Transport>,
        reader: impl AsyncRead + Unpin,
        writer: impl Writer,
    ) {
        let (session, drain) = self.add_session(peer, transport.clone());
        self.pump(session, peer.is_hub(), &*transport, drain, reader, writer).await;
    }

    async fn pump(
        &self,
        session: SessionId,
        is_hub: bool,
        transport: &dyn Transport,
        drain: Drain,
        reader: impl AsyncRead + Unpin,
        writer: impl Writer,
    ) {
        let (guard, budget) = (CloseGuard(self.clone(), session), self.0.switch.lock().budget.clone());
        let reading = read_frames(reader, &budget, transport, is_hub.then_some(MAX_SILENCE), |frames| {
            // The first is checked before the hub is locked, since it alone can be a large one.
            let Some(first) = frames.next() else { return };
            transport.on_frame(self.step(|switch, now| {
                [first].into_iter().chain(frames).for_each(|frame| switch.handle_frame(session, frame, now));
                switch.has_agents(session)
            }));
        });
        let mut writing = pin!(drain.write_to(writer, transport, is_hub.then_some(KEEP_ALIVE)));
        let broken = tokio::select! {
            biased;
            read = reading => read.err(),
            _ = &mut writing => return,
        };
        let is_lost = broken.as_ref().is_some_and(|broken| broken.blamed.is_none());
        self.step(|switch, now| {
            if let Some((broken, outbox)) = broken.as_ref().zip(switch.outbox(session)) {
                broken.blamed.iter().for_each(|&request| outbox.refuse(request, &broken.fault));
            }
            switch.handle_ended(session, broken.map(|broken| broken.fault), now);
        });
        drop(guard);
        if !is_lost {
            _ = writing.await;
        }
    }
}

/// Ends a session when whatever reads it is dropped.
struct CloseGuard(Hub, SessionId);

impl CloseGuard {
    fn take(&self, frame: Frame<'_>) {
        self.0.step(|switch, now| switch.handle_frame(self.1, frame, now));
    }
}

impl Drop for CloseGuard {
    fn drop(&mut self) {
        self.0.step(|switch, now| switch.handle_ended(self.1, None, now));
    }
}
