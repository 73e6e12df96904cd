//! The hub's state machine: frames and the time go in, and frames go to the links' outboxes. It never waits.
//!
//! Every request that is taken gets an answer or an Error: from its agent, at its deadline, or when a link ends.

mod agents;
mod ledger;
mod meter;
mod relay;

#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::{Budget, SeenCache, TokenBucket};
use uuid::Uuid;

use self::ledger::Ledger;
use self::meter::Meter;
pub use self::meter::{Latency, Stats};
use crate::limits::{
    MAX_AGENT_SILENCE, MAX_AGENTS, MAX_BUFFERED, MAX_BUFFERED_PER_ADDRESS, MAX_DATAGRAM_LINKS, TRUNK_IDLE,
};
use crate::link::{Carrier, Drain, LocalSocket, Outbox, Plain};
use crate::registry::Form;
use crate::{Claim, Code, Fault, Frame, Header, Kind, Network, NodeId, Record};

/// How often deadlines are looked at, while there are any.
pub(crate) const TICK: Duration = Duration::from_millis(100);
/// How long an id is known to have left, so that a call to it starts no search.
const DEPARTURE_MEMORY: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct LinkId(u64);

/// Who is at the other end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Peer {
    /// Anyone.
    Guest,
    /// The node's own user, who may serve its cards.
    Owner,
    /// A local socket.
    Datagrams(SocketAddr),
    /// Another hub, which opened the link.
    Hub(NodeId),
    /// Another hub, to which we did. The owner's requests and the guests' have one each.
    Trunk { goal: Goal, is_owners: bool },
}

/// Where a link that we open leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Goal {
    Node(NodeId),
    /// To whichever node turns out to have this agent.
    Search(Uuid),
}

impl Peer {
    pub(crate) fn is_hub(self) -> bool {
        matches!(self, Self::Hub(_) | Self::Trunk { .. })
    }
}

struct Link {
    peer: Peer,
    carrier: Arc<dyn Carrier>,
    outbox: Outbox,
    agents: HashSet<Uuid>,
    ledger: Ledger,
    streams: HashMap<Uuid, End>,
    allowance: TokenBucket,
    last_used: Instant,
    /// The carrier's pulse at the last look, and the ticks for which it has stood still.
    pulse: (u64, u32),
    /// For a hub that has said that only its own user speaks here: whether each guarded agent takes its requests.
    admitted: Option<HashMap<Uuid, bool>>,
}

impl Link {
    /// Ticks are counted and not time, so that a hub that was itself held up blames nobody.
    fn has_fallen_silent(&mut self) -> bool {
        let Some(pulse) = self.carrier.pulse() else { return false };
        self.pulse = (pulse, if pulse == self.pulse.0 { self.pulse.1.saturating_add(1) } else { 0 });
        TICK * self.pulse.1 >= MAX_AGENT_SILENCE
    }
}

struct Agent {
    link: LinkId,
    /// Whether it registered as the server of a card of this node.
    has_card: bool,
    /// Whether only its contacts may reach it.
    is_guarded: bool,
    /// What the network says of its id, until the directory changes.
    claim: Option<Claim>,
    record: Record,
    last_heard: Instant,
}

/// One side of a stream.
struct End {
    other: LinkId,
    /// The StreamOpen as this side knows it.
    open: Header,
    may_send: bool,
}

/// Work that has to wait for the network.
pub(crate) enum Action {
    Open(LinkId, Goal, Drain),
    Discover { capability: String, form: Form, request: Header, asker: Outbox, _counted: Arc<()> },
}

pub(crate) struct Switch {
    network: Arc<dyn Network>,
    pub(crate) budget: Budget,
    links: foldhash::HashMap<LinkId, Link>,
    /// The links that are made when needed, and dropped when idle.
    on_demand: HashMap<Peer, LinkId>,
    trunks: usize,
    last_link: u64,
    agents: HashMap<Uuid, Agent>,
    departed: SeenCache<Uuid>,
    pub(crate) actions: Vec<Action>,
    /// Each request that waits for an answer holds a clone.
    waiting: Arc<()>,
    /// So does each discovery under way.
    discoveries: Arc<()>,
    meter: Meter,
}

impl Switch {
    pub(crate) fn new(network: Arc<dyn Network>) -> Self {
        Self {
            network,
            budget: Budget::new(MAX_BUFFERED, MAX_BUFFERED_PER_ADDRESS),
            links: Default::default(),
            on_demand: HashMap::new(),
            trunks: 0,
            last_link: 0,
            agents: HashMap::new(),
            departed: SeenCache::new(DEPARTURE_MEMORY, MAX_AGENTS),
            actions: Vec::new(),
            waiting: Arc::default(),
            discoveries: Arc::default(),
            meter: Meter::default(),
        }
    }

    pub(crate) fn add_link(&mut self, peer: Peer, carrier: Arc<dyn Carrier>, outbox: Outbox, now: Instant) -> LinkId {
        self.last_link += 1;
        let (id, (agents, ledger, streams, allowance, pulse, admitted)) = (LinkId(self.last_link), Default::default());
        let link = Link { peer, carrier, outbox, agents, ledger, streams, allowance, last_used: now, pulse, admitted };
        self.links.insert(id, link);
        if matches!(peer, Peer::Datagrams(_) | Peer::Trunk { .. }) {
            self.on_demand.insert(peer, id);
        }
        self.trunks += usize::from(matches!(peer, Peer::Trunk { .. }));
        id
    }

    pub(crate) fn handle_datagram(&mut self, socket: &Arc<UdpSocket>, from: SocketAddr, bytes: &[u8], now: Instant) {
        let (peer, outbox) = (Peer::Datagrams(from), Outbox::datagrams(socket.clone(), from));
        let decoded = Frame::decode(bytes);
        self.meter.datagrams += u64::from(decoded.is_ok());
        match (decoded, self.on_demand.get(&peer)) {
            (Ok(frame), Some(&link)) => self.handle_frame(link, frame, now),
            (Ok(frame), None) if self.on_demand.len() < MAX_DATAGRAM_LINKS => {
                let link = self.add_link(peer, Arc::new(LocalSocket(from)), outbox, now);
                self.handle_frame(link, frame, now);
            }
            (Ok(frame), None) if frame.header.kind.is_answer() => {}
            (Ok(frame), None) => self.meter.refuse(&outbox, frame.header, &busy("sockets"), now),
            (Err(error), _) => {
                if let Some(request) = Header::of_complaint(bytes) {
                    self.meter.refuse(&outbox, request, &error.into(), now);
                }
            }
        }
    }

    /// Passes on an Event that came with no link, and so gets no answer.
    pub(crate) fn handle_event(&mut self, frame: Frame<'_>, now: Instant) {
        self.meter.datagrams += 1;
        let link = self.add_link(Peer::Guest, Arc::new(Plain), Outbox::direct(|_| {}), now);
        self.handle_frame(link, frame, now);
        self.handle_ended(link, None, now);
    }

    pub(crate) fn handle_frame(&mut self, from: LinkId, frame: Frame<'_>, now: Instant) {
        let kind = frame.header.kind;
        self.meter.count(frame);
        let outcome = match kind {
            _ if kind.is_answer() => return self.handle_answer(from, frame, now),
            Kind::REGISTER | Kind::DISCOVER | Kind::HEARTBEAT => self.handle_registry(from, frame, now),
            _ => self.handle_routed(from, frame, now),
        };
        if let (Err(fault), Some(link)) = (outcome, self.links.get(&from)) {
            self.meter.refuse(&link.outbox, frame.header, &fault, now);
        }
    }

    /// Nothing more will come from a link. What it has asked is still answered.
    pub(crate) fn handle_ended(&mut self, id: LinkId, why: Option<Fault>, now: Instant) {
        let Some(mut link) = self.links.remove(&id) else { return };
        self.on_demand.remove(&link.peer);
        self.trunks -= usize::from(matches!(link.peer, Peer::Trunk { .. }));
        link.agents.iter().for_each(|&agent| self.deregister(agent, now));
        let fault = match link.peer.is_hub() {
            true => why.unwrap_or_else(|| Fault::new(Code::UNREACHABLE, "the other node closed the link")),
            false => Fault::new(Code::AGENT_GONE, "the other side left before it had finished"),
        };
        link.streams.iter().for_each(|(&stream, end)| self.abort_end(end.other, stream, &fault, now));
        self.meter.refuse_all(link.ledger.give_up(|_| true), || fault.clone(), now);
    }

    pub(crate) fn handle_tick(&mut self, now: Instant) {
        self.expire_agents(now);
        let mut ended = Vec::new();
        for (&id, link) in &mut self.links {
            let late = link.ledger.give_up(|owed| owed.deadline <= now);
            self.meter.refuse_all(late, || Fault::new(Code::TIMEOUT, "no answer came in time"), now);
            if link.ledger.len() > 0 && link.has_fallen_silent() {
                let calls = link.ledger.give_up(|owed| owed.stream().is_none());
                self.meter.refuse_all(calls, || Fault::new(Code::AGENT_GONE, "the agent has fallen silent"), now);
            }
            let is_busy = link.ledger.len() > 0 || !link.streams.is_empty();
            let has_ended = match link.peer {
                _ if is_busy => link.carrier.is_deserted(),
                Peer::Datagrams(_) => link.agents.is_empty() && link.outbox.holders() == 1,
                Peer::Trunk { .. } => now >= link.last_used + TRUNK_IDLE,
                _ => false,
            };
            ended.extend(has_ended.then_some(id));
        }
        ended.into_iter().for_each(|link| self.handle_ended(link, None, now));
    }

    /// Whether there is nothing for a tick to look at.
    pub(crate) fn is_idle(&self) -> bool {
        self.agents.is_empty() && self.on_demand.is_empty()
    }

    pub(crate) fn outbox(&self, link: LinkId) -> Option<&Outbox> {
        Some(&self.links.get(&link)?.outbox)
    }

    pub(crate) fn has_agents(&self, link: LinkId) -> bool {
        self.links.get(&link).is_some_and(|link| !link.agents.is_empty())
    }

    pub(crate) fn waiting(&self) -> usize {
        Arc::strong_count(&self.waiting) - 1
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            links: self.links.len(),
            agents: self.agents.len(),
            streams: self.links.values().map(|link| link.streams.len()).sum::<usize>() / 2,
            waiting: self.waiting(),
            buffered: self.budget.held(),
            ..self.meter.stats()
        }
    }

    fn link(&mut self, id: LinkId) -> Result<&mut Link, Fault> {
        self.links.get_mut(&id).ok_or_else(|| Fault::new(Code::AGENT_GONE, "the other side has left"))
    }
}

fn busy(what: &str) -> Fault {
    Fault::new(Code::BUSY, format_args!("there are too many {what}; try again later"))
}
