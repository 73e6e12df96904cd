//! The registry. An id belongs to the session that registered it first, unless it is a card's.

use std::sync::Arc;
use std::time::Instant;

use uuid::Uuid;

use super::{Action, Agent, Peer, SessionId, Switch, busy};
use crate::limits::{
    DEGRADED_AFTER, EXPIRES_AFTER, MAX_AGENTS, MAX_AGENTS_PER_SESSION, MAX_DISCOVERIES, REGISTRY_RATE,
};
use crate::registry::Request;
use crate::{Claim, Code, Fault, Flags, Frame, Kind, Record, Registration, Status};

impl Switch {
    pub(super) fn handle_registry(&mut self, from: SessionId, frame: Frame<'_>, now: Instant) -> Result<(), Fault> {
        let (header, session) = (frame.header, self.session(from)?);
        if session.peer.is_hub() {
            return Err(Fault::new(Code::UNSUPPORTED, "the registry is not open to other nodes"));
        }
        if header.kind != Kind::HEARTBEAT {
            session.rate.take(REGISTRY_RATE, 1, now).map_err(|_| busy("registry requests"))?;
        }
        let (requester, (request, form)) = (session.outbox.clone(), Request::of(frame)?);
        let response = match request {
            Request::Discover(_) if Arc::strong_count(&self.discoveries) > MAX_DISCOVERIES => {
                return Err(busy("discoveries under way"));
            }
            Request::Discover(capability) => {
                self.metrics.log(header, format_args!("of {capability:.128?}"), now);
                requester.acknowledge(header);
                let _counted = self.discoveries.clone();
                self.actions.push(Action::Discover { capability, form, request: header, requester, _counted });
                return Ok(());
            }
            Request::Register(registration) => {
                let id = registration.id;
                self.register(from, *registration, now)?;
                self.metrics.log(header, format_args!("of {id}"), now);
                form.registered(id)
            }
            Request::Heartbeat(id) => {
                let is_known = self.on_heartbeat(from, id, now);
                if is_known && header.flags.has(Flags::FINAL) {
                    self.deregister(id, now);
                }
                self.metrics.log(header, format_args!("of {id}"), now);
                form.heartbeat_answer(id, is_known, self.network.time())
            }
        };
        requester.acknowledge(header);
        requester.send(header.answer(Kind::RESPONSE), &[&response])
    }

    fn register(&mut self, from: SessionId, registration: Registration, now: Instant) -> Result<(), Fault> {
        let (id, is_for_contacts) = (registration.id, registration.is_for_contacts());
        let taken = |by| Err(Fault::new(Code::ID_TAKEN, format_args!("the id {id} belongs to {by}")));
        let has_card = match self.network.claim(id) {
            Claim::CardHere if self.session(from)?.peer == Peer::Owner => true,
            Claim::CardHere | Claim::CardAt(_) => return taken("an agent with a card"),
            _ => false,
        };
        if let Some(holder) = self.agents.get(&id).map(|agent| agent.session).filter(|&holder| holder != from) {
            if !self.session(holder)?.transport.is_closed() {
                return taken("an agent that registered it first");
            }
            self.handle_ended(holder, None, now);
        }
        let mut record = Record::new(registration, self.network.time());
        let on_session = self.session(from)?.agents.len();
        match self.agents.get(&id) {
            Some(earlier) => record.registered_at = earlier.record.registered_at,
            None if on_session >= MAX_AGENTS_PER_SESSION => return Err(busy("agents on this session")),
            None if self.agents.len() >= MAX_AGENTS => self.evict_for(on_session + 1, now)?,
            None => {}
        }
        self.network.list(&record)?;
        self.session(from)?.agents.insert(id);
        self.agents
            .insert(id, Agent { session: from, has_card, is_for_contacts, claim: None, record, last_heartbeat: now });
        Ok(())
    }

    /// Drops an agent of the session that has most, if that is more than the new agent's session is to have.
    fn evict_for(&mut self, on_session: usize, now: Instant) -> Result<(), Fault> {
        let others =
            self.sessions.values().filter(|session| session.peer != Peer::Owner && session.agents.len() > on_session);
        let id =
            others.max_by_key(|session| session.agents.len()).and_then(|session| session.agents.iter().max().copied());
        id.map(|id| self.deregister(id, now)).ok_or_else(|| busy("agents at this node"))
    }

    fn on_heartbeat(&mut self, from: SessionId, id: Uuid, now: Instant) -> bool {
        let Some(agent) = self.agents.get_mut(&id).filter(|agent| agent.session == from) else { return false };
        (agent.last_heartbeat, agent.record.last_heartbeat) = (now, self.network.time());
        if std::mem::replace(&mut agent.record.status, Status::Online) != Status::Online {
            _ = self.network.list(&agent.record);
        }
        true
    }

    /// Takes an agent out of the registry. It may still answer the calls that it has.
    pub(super) fn deregister(&mut self, id: Uuid, now: Instant) {
        let Some(agent) = self.agents.remove(&id) else { return };
        if let Some(session) = self.sessions.get_mut(&agent.session) {
            session.agents.remove(&id);
        }
        self.departed.insert(id, (), now);
        self.network.unlist(id);
    }

    pub(super) fn expire_agents(&mut self, now: Instant) {
        let mut expired = Vec::new();
        for (&id, agent) in &mut self.agents {
            if now >= agent.last_heartbeat + EXPIRES_AFTER {
                expired.push((id, agent.session));
            } else if now >= agent.last_heartbeat + DEGRADED_AFTER && agent.record.status == Status::Online {
                agent.record.status = Status::Degraded;
                _ = self.network.list(&agent.record);
            }
        }
        for (id, holder) in expired {
            self.deregister(id, now);
            let Some(session) = self.sessions.get_mut(&holder) else { continue };
            let calls = session.pending.give_up(|waiting| waiting.subject == id && waiting.stream().is_none());
            let fault = || Fault::new(Code::AGENT_GONE, format_args!("the heartbeats of {id} have stopped"));
            self.metrics.refuse_all(calls, fault, now);
        }
    }

    pub(crate) fn handle_directory_changed(&mut self) {
        self.agents.values_mut().for_each(|agent| agent.claim = None);
        self.sessions
            .values_mut()
            .filter_map(|session| session.admitted.as_mut())
            .for_each(|admitted| admitted.clear());
    }

    pub(crate) fn records(&self, capability: &str) -> Vec<Record> {
        self.agents.values().map(|agent| &agent.record).filter(|record| record.can(capability)).cloned().collect()
    }
}
