//! The hub's state machine: frames and the time go in, and frames go to the links' outboxes. It never waits.
//!
//! Every request that is taken gets an answer or an Error: from its agent, at its deadline, or when a link ends.

mod agents;
mod relay;
mod streams;

use std::collections::{HashMap, HashSet};
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::{Allowance, Seen};
use serde::Serialize;
use uuid::Uuid;

use self::agents::Agent;
use self::relay::Owed;
use self::streams::End;
use crate::limits::{DEPARTURE_MEMORY, LOG_RATE, MAX_AGENTS, MAX_BUFFERED, MAX_DATAGRAM_LINKS, TRUNK_IDLE};
use crate::link::{Budget, Drain, Outbox};
use crate::registry::Form;
use crate::{Code, Fault, Frame, Header, Kind, Network, NodeId};

/// How often deadlines are looked at, while there are any.
pub(crate) const TICK: Duration = Duration::from_millis(100);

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
    Hub,
    /// Another hub, to which we did.
    Trunk(Goal),
}

/// Where a link that we open leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Goal {
    Node(NodeId),
    /// To whichever node turns out to have this agent.
    Search(Uuid),
}

impl Peer {
    fn is_hub(self) -> bool {
        matches!(self, Self::Hub | Self::Trunk(_))
    }
}

struct Link {
    peer: Peer,
    outbox: Outbox,
    agents: HashSet<Uuid>,
    /// What it has yet to answer, by the message id that it was given.
    owed: HashMap<u64, Owed>,
    streams: HashMap<Uuid, End>,
    allowance: Allowance,
    last_used: Instant,
}

/// Work that has to wait for the network.
pub(crate) enum Action {
    Open(LinkId, Goal, Drain),
    Discover { capability: String, form: Form, request: Header, asker: Outbox },
}

/// What a hub holds and has done.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Stats {
    /// Links that are open.
    pub links: usize,
    /// Agents that are registered.
    pub agents: usize,
    /// Streams that are open.
    pub streams: usize,
    /// Requests that wait for an answer.
    pub waiting: usize,
    /// Frames that have come.
    pub frames: u64,
    /// Calls among them.
    pub calls: u64,
    /// Requests that the hub itself failed.
    pub errors: u64,
}

/// Puts each frame's trace id in the log.
#[derive(Default)]
struct Log {
    allowance: Allowance,
    stats: Stats,
}

impl Log {
    fn note(&mut self, Header { kind, trace, .. }: Header, what: std::fmt::Arguments<'_>, now: Instant) {
        let is_routine = matches!(kind, Kind::STREAM_CHUNK | Kind::ACK | Kind::HEARTBEAT);
        if !is_routine && tracing::enabled!(tracing::Level::INFO) && self.allowance.take(LOG_RATE, 1, now).is_ok() {
            tracing::info!(%trace, "MXP {kind:?} {what}");
        } else {
            tracing::debug!(%trace, "MXP {kind:?} {what}");
        }
    }

    fn refuse(&mut self, asker: &Outbox, request: Header, fault: &Fault, now: Instant) {
        self.stats.errors += 1;
        self.note(request, format_args!("failed: {fault}"), now);
        asker.refuse(request, fault);
    }
}

pub(crate) struct Switch {
    network: Arc<dyn Network>,
    pub(crate) budget: Budget,
    links: HashMap<LinkId, Link>,
    /// The links that are made when needed, and dropped when idle.
    on_demand: HashMap<Peer, LinkId>,
    trunks: usize,
    last_link: u64,
    agents: HashMap<Uuid, Agent>,
    departed: Seen<Uuid>,
    pub(crate) actions: Vec<Action>,
    log: Log,
}

impl Switch {
    pub(crate) fn new(network: Arc<dyn Network>) -> Self {
        Self {
            network,
            budget: Budget::new(MAX_BUFFERED),
            links: HashMap::new(),
            on_demand: HashMap::new(),
            trunks: 0,
            last_link: 0,
            agents: HashMap::new(),
            departed: Seen::new(DEPARTURE_MEMORY, MAX_AGENTS),
            actions: Vec::new(),
            log: Log::default(),
        }
    }

    pub(crate) fn add_link(&mut self, peer: Peer, outbox: Outbox, now: Instant) -> LinkId {
        self.last_link += 1;
        let (id, (agents, owed, streams, allowance)) = (LinkId(self.last_link), Default::default());
        self.links.insert(id, Link { peer, outbox, agents, owed, streams, allowance, last_used: now });
        if matches!(peer, Peer::Datagrams(_) | Peer::Trunk(_)) {
            self.on_demand.insert(peer, id);
        }
        self.trunks += usize::from(matches!(peer, Peer::Trunk(_)));
        id
    }

    pub(crate) fn handle_datagram(&mut self, socket: &Arc<UdpSocket>, from: SocketAddr, bytes: &[u8], now: Instant) {
        let (peer, outbox) = (Peer::Datagrams(from), Outbox::datagrams(socket.clone(), from));
        match (Frame::decode(bytes), self.on_demand.get(&peer)) {
            (Ok(frame), Some(&link)) => self.handle_frame(link, frame, now),
            (Ok(frame), None) if self.on_demand.len() < MAX_DATAGRAM_LINKS => {
                let link = self.add_link(peer, outbox, now);
                self.handle_frame(link, frame, now);
            }
            (Ok(frame), None) if frame.header.kind.is_answer() => {}
            (Ok(frame), None) => self.log.refuse(&outbox, frame.header, &busy("sockets"), now),
            (Err(error), _) => {
                if let Some(request) = Header::of_complaint(bytes) {
                    self.log.refuse(&outbox, request, &error.into(), now);
                }
            }
        }
    }

    pub(crate) fn handle_frame(&mut self, from: LinkId, frame: Frame<'_>, now: Instant) {
        let kind = frame.header.kind;
        self.log.stats.frames += 1;
        self.log.stats.calls += u64::from(kind == Kind::CALL);
        let outcome = match kind {
            _ if kind.is_answer() => return self.handle_answer(from, frame, now),
            Kind::REGISTER | Kind::DISCOVER | Kind::HEARTBEAT => self.handle_registry(from, frame, now),
            _ => self.handle_routed(from, frame, now),
        };
        if let (Err(fault), Some(link)) = (outcome, self.links.get(&from)) {
            self.log.refuse(&link.outbox, frame.header, &fault, now);
        }
    }

    /// Nothing more will come from a link. What it has asked is still answered.
    pub(crate) fn handle_ended(&mut self, id: LinkId, why: Option<Fault>, now: Instant) {
        let Some(link) = self.links.remove(&id) else { return };
        self.on_demand.remove(&link.peer);
        self.trunks -= usize::from(matches!(link.peer, Peer::Trunk(_)));
        link.agents.iter().for_each(|&agent| self.deregister(agent, now));
        let fault = match link.peer.is_hub() {
            true => why.unwrap_or_else(|| Fault::new(Code::UNREACHABLE, "the other node closed the link")),
            false => Fault::new(Code::AGENT_GONE, "the other side left before it had finished"),
        };
        link.streams.iter().for_each(|(&stream, end)| self.abort_end(end.other, stream, &fault, now));
        link.owed.values().for_each(|owed| self.log.refuse(&owed.asker, owed.request, &fault, now));
    }

    pub(crate) fn handle_tick(&mut self, now: Instant) {
        self.expire_agents(now);
        let mut ended = Vec::new();
        for (&id, link) in &mut self.links {
            for (_, owed) in link.owed.extract_if(|_, owed| owed.deadline <= now) {
                self.log.refuse(&owed.asker, owed.request, &Fault::new(Code::TIMEOUT, "no answer came in time"), now);
            }
            let is_busy = !link.owed.is_empty() || !link.streams.is_empty();
            let has_ended = match link.peer {
                Peer::Datagrams(_) if is_busy => link.outbox.is_deserted(),
                Peer::Datagrams(_) => link.agents.is_empty() && link.outbox.holders() == 1,
                Peer::Trunk(_) => !is_busy && now >= link.last_used + TRUNK_IDLE,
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

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            links: self.links.len(),
            agents: self.agents.len(),
            streams: self.links.values().map(|link| link.streams.len()).sum::<usize>() / 2,
            waiting: self.links.values().map(|link| link.owed.len()).sum(),
            ..self.log.stats
        }
    }

    fn link(&mut self, id: LinkId) -> Result<&mut Link, Fault> {
        self.links.get_mut(&id).ok_or_else(|| Fault::new(Code::AGENT_GONE, "the other side has left"))
    }
}

fn busy(what: &str) -> Fault {
    Fault::new(Code::BUSY, format_args!("there are too many {what}; try again later"))
}

#[test]
fn an_agent_that_misses_heartbeats_is_degraded_and_then_dropped() {
    use crate::limits::{DEGRADED_AFTER, EXPIRES_AFTER, HEARTBEAT};
    use crate::{Alone, Flags, Status, TraceId};

    let (mut switch, start, id) = (Switch::new(Arc::new(Alone)), Instant::now(), [7; 16]);
    let (outbox, _drain) = Outbox::queued(&switch.budget);
    let link = switch.add_link(Peer::Guest, outbox, start);
    let frame =
        |kind, payload| Frame { header: Header { kind, flags: Flags::NONE, id: 1, trace: TraceId(1) }, payload };
    let registration = [&id[..], b"\x01\0a\0\0\0\0\0\0\0\0"].concat();
    switch.handle_frame(link, frame(Kind::REGISTER, &registration), start);
    switch.handle_frame(link, frame(Kind::HEARTBEAT, &id), start + HEARTBEAT);
    let statuses = [DEGRADED_AFTER - TICK, DEGRADED_AFTER, EXPIRES_AFTER - TICK, EXPIRES_AFTER].map(|silence| {
        switch.handle_tick(start + HEARTBEAT + silence);
        switch.records("").first().map(|record| record.status)
    });
    assert_eq!(statuses, [Some(Status::Online), Some(Status::Degraded), Some(Status::Degraded), None]);
}
