//! The hub's state machine: frames and the time go in, and frames go to the sessions' outboxes. It never waits.
//!
//! Every request that is taken gets an answer or an Error: from its agent, at its deadline, or when a session ends.

mod agents;
mod metrics;
mod pending;
mod relay;

#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::{Budget, SeenCache, TokenBucket};
use uuid::Uuid;

use self::metrics::Metrics;
pub use self::metrics::{Latency, Stats};
use self::pending::PendingRequests;
use crate::handler::{HandledCall, Handler};
use crate::limits::{
    HUB_SESSION_IDLE, MAX_AGENT_SILENCE, MAX_AGENTS, MAX_BUFFERED, MAX_BUFFERED_PER_ADDRESS, MAX_DATAGRAM_SESSIONS,
};
use crate::registry::Form;
use crate::session::{Drain, LocalSocket, Outbox, Plain, Transport};
use crate::{Claim, Code, Fault, Frame, Header, Kind, Network, NodeId, Record};

/// How often deadlines are looked at, while there are any.
pub(crate) const TICK: Duration = Duration::from_millis(100);
/// How long an id is known to have left, so that a call to it starts no search.
const DEPARTURE_MEMORY: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SessionId(u64);

/// Who is at the other end of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Peer {
    /// Anyone.
    Anonymous,
    /// The node's own user, who may serve its cards.
    Owner,
    /// A local socket.
    Datagrams(SocketAddr),
    /// Another hub, which opened the session.
    Hub(NodeId),
    /// Another hub, to which we did. The owner's requests and everyone else's have one each.
    Outbound { destination: Destination, is_owners: bool },
}

/// Where a session that we open leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Destination {
    Node(NodeId),
    /// To whichever node turns out to have this agent.
    Search(Uuid),
}

impl Peer {
    pub(crate) fn is_hub(self) -> bool {
        matches!(self, Self::Hub(_) | Self::Outbound { .. })
    }
}

struct Session {
    peer: Peer,
    transport: Arc<dyn Transport>,
    outbox: Outbox,
    /// What answers its calls, in the outbox's place.
    handler: Option<Handler>,
    agents: HashSet<Uuid>,
    pending: PendingRequests,
    streams: HashMap<Uuid, StreamEnd>,
    rate: TokenBucket,
    last_used: Instant,
    /// The transport's packet count at the last tick, and the ticks for which it has not changed.
    packets_received: (u64, u32),
    /// For a hub that has said that only its own user speaks here: whether each guarded agent takes its requests.
    admitted: Option<HashMap<Uuid, bool>>,
}

impl Session {
    /// Ticks are counted and not time, so that a hub that was itself held up blames nobody.
    fn is_silent(&mut self) -> bool {
        let Some(packets_received) = self.transport.packets_received() else { return false };
        self.packets_received = (
            packets_received,
            if packets_received == self.packets_received.0 { self.packets_received.1.saturating_add(1) } else { 0 },
        );
        TICK * self.packets_received.1 >= MAX_AGENT_SILENCE
    }
}

struct Agent {
    session: SessionId,
    /// Whether it registered as the server of a card of this node.
    has_card: bool,
    /// Whether only its contacts may reach it.
    is_for_contacts: bool,
    /// What the network says of its id, until the directory changes.
    claim: Option<Claim>,
    record: Record,
    last_heartbeat: Instant,
}

/// One side of a stream.
struct StreamEnd {
    other: SessionId,
    /// The StreamOpen as this side knows it.
    open: Header,
    may_send: bool,
}

/// Work that has to wait for the network.
pub(crate) enum Action {
    Open(SessionId, Destination, Drain),
    Discover { capability: String, form: Form, request: Header, requester: Outbox, _counted: Arc<()> },
}

pub(crate) struct Switch {
    network: Arc<dyn Network>,
    pub(crate) budget: Budget,
    sessions: foldhash::HashMap<SessionId, Session>,
    /// The sessions that are made when needed, and dropped when idle.
    on_demand: HashMap<Peer, SessionId>,
    outbound: usize,
    last_session: u64,
    agents: foldhash::HashMap<Uuid, Agent>,
    departed: SeenCache<Uuid>,
    pub(crate) actions: Vec<Action>,
    /// The calls of one step, which its session's read buffer bounds.
    pub(crate) handled: Vec<HandledCall>,
    /// Each request that waits for an answer holds a clone.
    waiting: Arc<()>,
    /// So does each discovery under way.
    discoveries: Arc<()>,
    metrics: Metrics,
}

impl Switch {
    pub(crate) fn new(network: Arc<dyn Network>) -> Self {
        Self {
            network,
            budget: Budget::new(MAX_BUFFERED, MAX_BUFFERED_PER_ADDRESS),
            sessions: Default::default(),
            on_demand: HashMap::new(),
            outbound: 0,
            last_session: 0,
            agents: Default::default(),
            departed: SeenCache::new(DEPARTURE_MEMORY, MAX_AGENTS),
            actions: Vec::new(),
            handled: Vec::new(),
            waiting: Arc::default(),
            discoveries: Arc::default(),
            metrics: Metrics::default(),
        }
    }

    pub(crate) fn add_session(
        &mut self,
        peer: Peer,
        transport: Arc<dyn Transport>,
        outbox: Outbox,
        now: Instant,
    ) -> SessionId {
        self.last_session += 1;
        let (id, (agents, pending, streams, rate, packets_received, admitted)) =
            (SessionId(self.last_session), Default::default());
        let session = Session {
            peer,
            transport,
            outbox,
            handler: None,
            agents,
            pending,
            streams,
            rate,
            last_used: now,
            packets_received,
            admitted,
        };
        self.sessions.insert(id, session);
        if matches!(peer, Peer::Datagrams(_) | Peer::Outbound { .. }) {
            self.on_demand.insert(peer, id);
        }
        self.outbound += usize::from(matches!(peer, Peer::Outbound { .. }));
        id
    }

    pub(crate) fn set_handler(&mut self, session: SessionId, handler: Option<Handler>) {
        self.sessions.entry(session).and_modify(|session| session.handler = handler);
    }

    pub(crate) fn handle_datagram(&mut self, socket: &Arc<UdpSocket>, from: SocketAddr, bytes: &[u8], now: Instant) {
        let (peer, outbox) = (Peer::Datagrams(from), Outbox::datagrams(socket.clone(), from));
        let decoded = Frame::decode(bytes);
        self.metrics.datagrams += u64::from(decoded.is_ok());
        match (decoded, self.on_demand.get(&peer)) {
            (Ok(frame), Some(&session)) => self.handle_frame(session, frame, now),
            (Ok(frame), None) if self.on_demand.len() < MAX_DATAGRAM_SESSIONS => {
                let session = self.add_session(peer, Arc::new(LocalSocket(from)), outbox, now);
                self.handle_frame(session, frame, now);
            }
            (Ok(frame), None) if frame.header.kind.is_answer() => {}
            (Ok(frame), None) => self.metrics.refuse(&outbox, frame.header, &busy("sockets"), now),
            (Err(error), _) => {
                if let Some(request) = Header::of_error(bytes) {
                    self.metrics.refuse(&outbox, request, &error.into(), now);
                }
            }
        }
    }

    /// Passes on an Event that came with no session, and so gets no answer.
    pub(crate) fn handle_event(&mut self, frame: Frame<'_>, now: Instant) {
        self.metrics.datagrams += 1;
        let session = self.add_session(Peer::Anonymous, Arc::new(Plain), Outbox::direct(|_| {}), now);
        self.handle_frame(session, frame, now);
        self.handle_ended(session, None, now);
    }

    pub(crate) fn handle_frame(&mut self, from: SessionId, frame: Frame<'_>, now: Instant) {
        let kind = frame.header.kind;
        self.metrics.count(frame);
        let outcome = match kind {
            _ if kind.is_answer() => return self.handle_answer(from, frame, now),
            Kind::REGISTER | Kind::DISCOVER | Kind::HEARTBEAT => self.handle_registry(from, frame, now),
            _ => self.handle_routed(from, frame, now),
        };
        if let (Err(fault), Some(session)) = (outcome, self.sessions.get(&from)) {
            self.metrics.refuse(&session.outbox, frame.header, &fault, now);
        }
    }

    /// Nothing more will come from a session. What it has asked is still answered.
    pub(crate) fn handle_ended(&mut self, id: SessionId, why: Option<Fault>, now: Instant) {
        let Some(mut session) = self.sessions.remove(&id) else { return };
        self.on_demand.remove(&session.peer);
        self.outbound -= usize::from(matches!(session.peer, Peer::Outbound { .. }));
        session.agents.iter().for_each(|&agent| self.deregister(agent, now));
        let fault = match session.peer.is_hub() {
            true => why.unwrap_or_else(|| Fault::new(Code::UNREACHABLE, "the other node closed the session")),
            false => Fault::new(Code::AGENT_GONE, "the other side left before it had finished"),
        };
        session.streams.iter().for_each(|(&stream, end)| self.abort_end(end.other, stream, &fault, now));
        self.metrics.refuse_all(session.pending.give_up(|_| true), || fault.clone(), now);
    }

    pub(crate) fn handle_tick(&mut self, now: Instant) {
        self.expire_agents(now);
        let mut ended = Vec::new();
        for (&id, session) in &mut self.sessions {
            let late = session.pending.give_up(|waiting| waiting.deadline <= now);
            self.metrics.refuse_all(late, || Fault::new(Code::TIMEOUT, "no answer came in time"), now);
            if session.pending.len() > 0 && session.is_silent() {
                let calls = session.pending.give_up(|waiting| waiting.stream().is_none());
                self.metrics.refuse_all(calls, || Fault::new(Code::AGENT_GONE, "the agent has fallen silent"), now);
            }
            let is_busy = session.pending.len() > 0 || !session.streams.is_empty();
            let has_ended = match session.peer {
                _ if is_busy => session.transport.is_closed(),
                Peer::Datagrams(_) => session.agents.is_empty() && session.outbox.holders() == 1,
                Peer::Outbound { .. } => now >= session.last_used + HUB_SESSION_IDLE,
                _ => false,
            };
            ended.extend(has_ended.then_some(id));
        }
        ended.into_iter().for_each(|session| self.handle_ended(session, None, now));
    }

    /// Whether there is nothing for a tick to look at.
    pub(crate) fn is_idle(&self) -> bool {
        self.agents.is_empty() && self.on_demand.is_empty()
    }

    pub(crate) fn outbox(&self, session: SessionId) -> Option<&Outbox> {
        Some(&self.sessions.get(&session)?.outbox)
    }

    pub(crate) fn has_agents(&self, session: SessionId) -> bool {
        self.sessions.get(&session).is_some_and(|session| !session.agents.is_empty())
    }

    pub(crate) fn waiting(&self) -> usize {
        Arc::strong_count(&self.waiting) - 1
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            links: self.sessions.len(),
            agents: self.agents.len(),
            streams: self.sessions.values().map(|session| session.streams.len()).sum::<usize>() / 2,
            waiting: self.waiting(),
            buffered: self.budget.held(),
            ..self.metrics.stats()
        }
    }

    fn session(&mut self, id: SessionId) -> Result<&mut Session, Fault> {
        self.sessions.get_mut(&id).ok_or_else(|| Fault::new(Code::AGENT_GONE, "the other side has left"))
    }
}

fn busy(what: &str) -> Fault {
    Fault::new(Code::BUSY, format_args!("there are too many {what}; try again later"))
}
