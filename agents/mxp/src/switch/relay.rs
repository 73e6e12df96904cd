//! Requests on their way to an agent, and answers on their way back.
//!
//! A frame keeps its flags, its payload and its trace id. It keeps its message id too, unless the next link already
//! owes an answer to that one. A frame from another hub is never passed to a third.

use std::time::{Duration, Instant};

use uuid::Uuid;

use super::{Action, Goal, LinkId, Peer, Switch, busy};
use crate::limits::{DEFAULT_TIMEOUT, MAX_ASKED, MAX_OWED, MAX_TRUNKS};
use crate::link::Outbox;
use crate::payload::Lead;
use crate::{Claim, Code, Fault, Flags, Frame, Header, Kind};

/// An answer that is waited for.
pub(super) struct Owed {
    pub(super) asker: Outbox,
    /// As the asker sent it.
    pub(super) request: Header,
    /// The agent or the stream.
    pub(super) subject: Uuid,
    pub(super) deadline: Instant,
    wants_ack: bool,
}

/// A frame's next step.
pub(super) struct Hop {
    pub(super) from: LinkId,
    pub(super) to: LinkId,
    pub(super) subject: Uuid,
    pub(super) patience: Duration,
}

impl Switch {
    pub(super) fn handle_routed(&mut self, from: LinkId, frame: Frame<'_>, now: Instant) -> Result<(), Fault> {
        let (target, patience) = match Lead::of(frame)? {
            Lead::Call { target, timeout } => (target, timeout),
            Lead::Event { target } => (target, DEFAULT_TIMEOUT),
            Lead::Open { stream, target, direction } => return self.open(from, stream, target, direction, frame, now),
            Lead::Piece { stream } => return self.pass_piece(from, stream, frame, now),
        };
        let to = self.route(from, target, now)?;
        self.pass(Hop { from, to, subject: target, patience }, frame, now).map(drop)
    }

    /// The link that leads to an agent.
    pub(super) fn route(&mut self, from: LinkId, id: Uuid, now: Instant) -> Result<LinkId, Fault> {
        let gone = |how| Err(Fault::new(Code::AGENT_GONE, format_args!("the agent {id} {how}")));
        let (claim, here) = match self.agents.get_mut(&id) {
            Some(agent) => (*agent.claim.get_or_insert_with(|| self.network.claim(id)), Some(&*agent)),
            None => (self.network.claim(id), None),
        };
        let goal = match (claim, here.map(|agent| (agent.link, agent.has_card))) {
            (Claim::CardHere, Some((link, true))) | (Claim::Nobody, Some((link, false))) => {
                if !self.link(link)?.outbox.is_deserted() {
                    return Ok(link);
                }
                self.handle_ended(link, None, now);
                return gone("has closed its socket");
            }
            (Claim::CardHere, _) => return gone("is not being served"),
            (Claim::Guests, _) | (Claim::GuestAt(_), Some(_)) => return Err(Claim::ambiguity(id)),
            (Claim::CardAt(node) | Claim::GuestAt(node), _) => Goal::Node(node),
            (Claim::Nobody, Some(_)) => return gone("was removed from its node"),
            (Claim::Nobody, None) if self.departed.get_mut(&id, now).is_some() => return gone("has left"),
            (Claim::Nobody, None) => Goal::Search(id),
        };
        if self.link(from)?.peer.is_hub() {
            return gone("is not at the node that was listed for it");
        }
        if let Some(&link) = self.on_demand.get(&Peer::Trunk(goal)) {
            return Ok(link);
        }
        // Searches for ids that nobody has must not crowd out the nodes that are known.
        if self.trunks >= if matches!(goal, Goal::Search(_)) { MAX_TRUNKS / 2 } else { MAX_TRUNKS } {
            return Err(busy("links to other nodes"));
        }
        let (outbox, drain) = Outbox::queued(&self.budget);
        let link = self.add_link(Peer::Trunk(goal), outbox, now);
        self.actions.push(Action::Open(link, goal, drain));
        Ok(link)
    }

    /// Sends a request on, and gives the header that it went with.
    ///
    /// The last hub acknowledges a call or an event itself. A stream's frames are acknowledged by whoever reads them.
    pub(super) fn pass(&mut self, hop: Hop, frame: Frame<'_>, now: Instant) -> Result<Header, Fault> {
        let (request, Hop { from, to, subject, patience }) = (frame.header, hop);
        let asker = self.link(from)?.outbox.clone();
        let link = self.link(to)?;
        let is_of_stream = matches!(request.kind, Kind::STREAM_OPEN | Kind::STREAM_CHUNK | Kind::STREAM_CLOSE);
        let acks_here = !is_of_stream && !link.peer.is_hub();
        let wants_ack = request.flags.has(Flags::REQUIRES_ACK) && !acks_here;
        let is_owed = wants_ack || request.kind == Kind::CALL;
        if is_owed && (asker.holders() > MAX_ASKED || link.owed.len() >= MAX_OWED) {
            return Err(busy("requests waiting for an answer"));
        }
        let mut header = request;
        // Between hubs, id 0 is the sign of life.
        while link.owed.contains_key(&header.id) || (header.id == 0 && link.peer.is_hub()) {
            header.id = rand::random();
        }
        link.outbox.send(header, &[frame.payload])?;
        link.last_used = now;
        if acks_here {
            asker.acknowledge(request);
        }
        if is_owed {
            link.owed.insert(header.id, Owed { asker, request, subject, deadline: now + patience, wants_ack });
        }
        let onward = if link.peer.is_hub() { ", sent to another node" } else { "" };
        self.log.note(request, format_args!("for {subject}{onward}"), now);
        Ok(header)
    }

    pub(super) fn handle_answer(&mut self, from: LinkId, frame: Frame<'_>, now: Instant) {
        let Header { kind, id, flags, .. } = frame.header;
        if kind == Kind::ERROR && self.handle_stream_error(from, frame, now) {
            return;
        }
        let Some(link) = self.links.get_mut(&from) else { return };
        if kind != Kind::ACK {
            link.outbox.acknowledge(frame.header);
        }
        let Some(mut owed) = link.owed.remove(&id) else { return };
        let (request, is_wanted) = (owed.request, kind != Kind::ACK || owed.wants_ack);
        if is_wanted {
            self.log.note(request.answer(kind), format_args!("from {}", owed.subject), now);
            if let Err(fault) = owed.asker.send(Header { kind, flags, ..request }, &[frame.payload]) {
                self.log.refuse(&owed.asker, request, &fault, now);
            }
        }
        if kind == Kind::ACK && request.kind == Kind::CALL {
            owed.wants_ack = false;
            link.owed.insert(id, owed);
        }
    }
}
