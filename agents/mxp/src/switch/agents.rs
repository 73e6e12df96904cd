//! The registry. An id belongs to the link that registered it first, unless it is a card's.

use std::sync::Arc;
use std::time::Instant;

use uuid::Uuid;

use super::{Action, Agent, LinkId, Peer, Switch, busy};
use crate::limits::{DEGRADED_AFTER, EXPIRES_AFTER, MAX_AGENTS, MAX_AGENTS_PER_LINK, MAX_DISCOVERIES, REGISTRY_RATE};
use crate::registry::Request;
use crate::{Claim, Code, Fault, Flags, Frame, Kind, Record, Registration, Status};

impl Switch {
    pub(super) fn handle_registry(&mut self, from: LinkId, frame: Frame<'_>, now: Instant) -> Result<(), Fault> {
        let (header, link) = (frame.header, self.link(from)?);
        if link.peer.is_hub() {
            return Err(Fault::new(Code::UNSUPPORTED, "the registry is not open to other nodes"));
        }
        if header.kind != Kind::HEARTBEAT {
            link.allowance.take(REGISTRY_RATE, 1, now).map_err(|_| busy("registry requests"))?;
        }
        let (asker, (request, form)) = (link.outbox.clone(), Request::of(frame)?);
        let response = match request {
            Request::Discover(_) if Arc::strong_count(&self.discoveries) > MAX_DISCOVERIES => {
                return Err(busy("discoveries under way"));
            }
            Request::Discover(capability) => {
                self.meter.note(header, format_args!("of {capability:.128?}"), now);
                asker.acknowledge(header);
                let _counted = self.discoveries.clone();
                self.actions.push(Action::Discover { capability, form, request: header, asker, _counted });
                return Ok(());
            }
            Request::Register(registration) => {
                let id = registration.id;
                self.register(from, *registration, now)?;
                self.meter.note(header, format_args!("of {id}"), now);
                form.registered(id)
            }
            Request::Heartbeat(id) => {
                let is_known = self.hear(from, id, now);
                if is_known && header.flags.has(Flags::FINAL) {
                    self.deregister(id, now);
                }
                self.meter.note(header, format_args!("of {id}"), now);
                form.heard(id, is_known, self.network.time())
            }
        };
        asker.acknowledge(header);
        asker.send(header.answer(Kind::RESPONSE), &[&response])
    }

    fn register(&mut self, from: LinkId, registration: Registration, now: Instant) -> Result<(), Fault> {
        let (id, is_guarded) = (registration.id, registration.is_for_contacts());
        let taken = |by| Err(Fault::new(Code::ID_TAKEN, format_args!("the id {id} belongs to {by}")));
        let has_card = match self.network.claim(id) {
            Claim::CardHere if self.link(from)?.peer == Peer::Owner => true,
            Claim::CardHere | Claim::CardAt(_) => return taken("an agent with a card"),
            _ => false,
        };
        if let Some(holder) = self.agents.get(&id).map(|agent| agent.link).filter(|&holder| holder != from) {
            if !self.link(holder)?.carrier.is_deserted() {
                return taken("an agent that registered it first");
            }
            self.handle_ended(holder, None, now);
        }
        let mut record = Record::new(registration, self.network.time());
        let on_link = self.link(from)?.agents.len();
        match self.agents.get(&id) {
            Some(earlier) => record.registered_at = earlier.record.registered_at,
            None if on_link >= MAX_AGENTS_PER_LINK => return Err(busy("agents on this link")),
            None if self.agents.len() >= MAX_AGENTS => self.displace_for(on_link + 1, now)?,
            None => {}
        }
        self.network.list(&record)?;
        self.link(from)?.agents.insert(id);
        self.agents.insert(id, Agent { link: from, has_card, is_guarded, claim: None, record, last_heard: now });
        Ok(())
    }

    /// Drops an agent of the link that has most, if that is more than the newcomer's link is to have.
    fn displace_for(&mut self, on_link: usize, now: Instant) -> Result<(), Fault> {
        let others = self.links.values().filter(|link| link.peer != Peer::Owner && link.agents.len() > on_link);
        let id = others.max_by_key(|link| link.agents.len()).and_then(|link| link.agents.iter().max().copied());
        id.map(|id| self.deregister(id, now)).ok_or_else(|| busy("agents at this node"))
    }

    fn hear(&mut self, from: LinkId, id: Uuid, now: Instant) -> bool {
        let Some(agent) = self.agents.get_mut(&id).filter(|agent| agent.link == from) else { return false };
        (agent.last_heard, agent.record.last_heartbeat) = (now, self.network.time());
        if std::mem::replace(&mut agent.record.status, Status::Online) != Status::Online {
            _ = self.network.list(&agent.record);
        }
        true
    }

    /// Takes an agent out of the registry. It may still answer the calls that it has.
    pub(super) fn deregister(&mut self, id: Uuid, now: Instant) {
        let Some(agent) = self.agents.remove(&id) else { return };
        if let Some(link) = self.links.get_mut(&agent.link) {
            link.agents.remove(&id);
        }
        self.departed.insert(id, (), now);
        self.network.unlist(id);
    }

    pub(super) fn expire_agents(&mut self, now: Instant) {
        let mut expired = Vec::new();
        for (&id, agent) in &mut self.agents {
            if now >= agent.last_heard + EXPIRES_AFTER {
                expired.push((id, agent.link));
            } else if now >= agent.last_heard + DEGRADED_AFTER && agent.record.status == Status::Online {
                agent.record.status = Status::Degraded;
                _ = self.network.list(&agent.record);
            }
        }
        for (id, holder) in expired {
            self.deregister(id, now);
            let Some(link) = self.links.get_mut(&holder) else { continue };
            let calls = link.ledger.give_up(|owed| owed.subject == id && owed.stream().is_none());
            let fault = || Fault::new(Code::AGENT_GONE, format_args!("the heartbeats of {id} have stopped"));
            self.meter.refuse_all(calls, fault, now);
        }
    }

    pub(crate) fn handle_directory_changed(&mut self) {
        self.agents.values_mut().for_each(|agent| agent.claim = None);
        self.links.values_mut().filter_map(|link| link.admitted.as_mut()).for_each(|admitted| admitted.clear());
    }

    pub(crate) fn records(&self, capability: &str) -> Vec<Record> {
        self.agents.values().map(|agent| &agent.record).filter(|record| record.can(capability)).cloned().collect()
    }
}
