//! Requests on their way to an agent, and answers on their way back.
//!
//! A frame keeps its flags, its payload and its trace id. It keeps its message id too, unless the next link could
//! mean another request by it. A frame from another hub is never passed to a third.

use std::sync::Arc;
use std::time::{Duration, Instant};

use uuid::Uuid;

use super::ledger::Owed;
use super::{Action, End, Goal, LinkId, Peer, Switch, busy};
use crate::limits::{DEFAULT_TIMEOUT, MAX_ASKED, MAX_OWED, MAX_STREAMS, MAX_TIMEOUT, MAX_TRUNKS, MAX_WAITING};
use crate::link::{Outbox, Pace, Plain};
use crate::payload::Lead;
use crate::{Claim, Code, Direction, Fault, Flags, Frame, Header, Kind};

/// The payload of the Ack with id 0 by which a hub says that only its own user speaks on a link.
const OWNERS_ONLY: &[u8] = b"own";

/// A frame's next step.
struct Hop {
    from: LinkId,
    to: LinkId,
    subject: Uuid,
    patience: Duration,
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
    fn route(&mut self, from: LinkId, id: Uuid, now: Instant) -> Result<LinkId, Fault> {
        let gone = |how| Err(Fault::new(Code::AGENT_GONE, format_args!("the agent {id} {how}")));
        let (claim, here) = match self.agents.get_mut(&id) {
            Some(agent) => (*agent.claim.get_or_insert_with(|| self.network.claim(id)), Some(&*agent)),
            None => (self.network.claim(id), None),
        };
        let is_guarded = here.is_some_and(|agent| agent.is_guarded);
        let goal = match (claim, here.map(|agent| (agent.link, agent.has_card))) {
            (Claim::CardHere, Some((to, true))) | (Claim::Nobody, Some((to, false))) => {
                if is_guarded && !self.is_admitted(from, id) {
                    let rule = "only from the users of its own node, and of the nodes that host its contacts";
                    return Err(Fault::new(Code::FORBIDDEN, format_args!("the agent {id} takes requests {rule}")));
                }
                // Nothing else tells of a datagram's loss, and the send costs a system call anyway.
                let link = self.link(to)?;
                if !matches!(link.peer, Peer::Datagrams(_)) || !link.carrier.is_deserted() {
                    return Ok(to);
                }
                self.handle_ended(to, None, now);
                return gone("has closed its socket");
            }
            (Claim::CardHere, _) => return gone("is not being served"),
            (Claim::Guests, _) | (Claim::GuestAt(_), Some(_)) => return Err(Claim::ambiguity(id)),
            (Claim::CardAt(node) | Claim::GuestAt(node), _) => Goal::Node(node),
            (Claim::Nobody, Some(_)) => return gone("was removed from its node"),
            (Claim::Nobody, None) if self.departed.get_mut(&id, now).is_some() => return gone("has left"),
            (Claim::Nobody, None) => Goal::Search(id),
        };
        let asker = self.link(from)?.peer;
        if asker.is_hub() {
            return gone("is not at the node that was listed for it");
        }
        let trunk = Peer::Trunk { goal, is_owners: asker == Peer::Owner };
        if let Some(&link) = self.on_demand.get(&trunk) {
            return Ok(link);
        }
        // Searches for ids that nobody has must not crowd out the nodes that are known.
        if self.trunks >= if matches!(goal, Goal::Search(_)) { MAX_TRUNKS / 2 } else { MAX_TRUNKS } {
            return Err(busy("links to other nodes"));
        }
        let (outbox, drain) = Outbox::queued(&self.budget, None);
        if asker == Peer::Owner {
            outbox.send(Header::unasked(Kind::ACK), &[OWNERS_ONLY])?;
        }
        let link = self.add_link(trunk, Arc::new(Plain), outbox, now);
        self.actions.push(Action::Open(link, goal, drain));
        Ok(link)
    }

    /// Whether a link may reach the guarded agent `id`. A contact's node vouches only for its own user.
    fn is_admitted(&mut self, link: LinkId, id: Uuid) -> bool {
        match self.links.get_mut(&link).map(|link| (link.peer, &mut link.admitted)) {
            Some((Peer::Owner, _)) => true,
            Some((Peer::Hub(node), Some(admitted))) => {
                *admitted.entry(id).or_insert_with(|| self.network.hosts_contact(node, id))
            }
            _ => false,
        }
    }

    /// Sends a request on, and gives the header that it went with.
    ///
    /// The last hub acknowledges a call or an event itself. A stream's frames are acknowledged by whoever reads them.
    fn pass(&mut self, hop: Hop, frame: Frame<'_>, now: Instant) -> Result<Header, Fault> {
        let (request, Hop { from, to, subject, patience }) = (frame.header, hop);
        if self.waiting() >= MAX_WAITING
            && let Some(debtor) = self.links.values_mut().max_by_key(|link| link.ledger.len())
        {
            self.meter.refuse_all(debtor.ledger.give_up(|_| true), || busy("requests waiting at this node"), now);
        }
        let (asker, _counted) = (self.link(from)?.outbox.clone(), self.waiting.clone());
        let link = self.link(to)?;
        let acks_here = !request.kind.is_of_stream() && !link.peer.is_hub();
        let wants_ack = request.flags.has(Flags::REQUIRES_ACK) && !acks_here;
        let is_owed = wants_ack || request.kind == Kind::CALL;
        // The asker's outbox is held by its link, by each request that waits, and here.
        if is_owed && (asker.holders() > MAX_ASKED + 1 || link.ledger.len() >= MAX_OWED) {
            return Err(busy("requests waiting for an answer"));
        }
        // Between hubs, id 0 is the sign of life.
        let keeps_id = link.ledger.is_free(request.id) && !(request.id == 0 && link.peer.is_hub());
        let header = if keeps_id { request } else { Header { id: rand::random(), ..request } };
        link.outbox.send_at(Pace::at_once_if(is_owed && link.ledger.len() == 0), header, &[frame.payload])?;
        link.last_used = now;
        if acks_here {
            asker.acknowledge(request);
        }
        if is_owed {
            let (since, deadline) = (now, now + patience);
            link.ledger.insert(header.id, Owed { asker, request, subject, since, deadline, wants_ack, _counted });
        }
        let onward = if link.peer.is_hub() { ", sent to another node" } else { "" };
        self.meter.note(request, format_args!("for {subject}{onward}"), now);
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
        } else if id == 0 && frame.payload == OWNERS_ONLY {
            link.admitted.get_or_insert_default();
        }
        let Some(mut owed) = link.ledger.remove(id) else { return };
        let (request, is_wanted) = (owed.request, kind != Kind::ACK || owed.wants_ack);
        if is_wanted {
            self.meter.note(request.answer(kind), format_args!("from {}", owed.subject), now);
            // Held by its link and here alone, the asker waits for nothing else.
            let pace = Pace::at_once_if(owed.asker.holders() <= 2);
            if let Err(fault) = owed.asker.send_at(pace, Header { kind, flags, ..request }, &[frame.payload]) {
                self.meter.refuse(&owed.asker, request, &fault, now);
            }
        }
        if kind == Kind::ACK && request.kind == Kind::CALL {
            owed.wants_ack = false;
            link.ledger.insert(id, owed);
        } else if request.kind == Kind::CALL {
            self.meter.latency.add(now.saturating_duration_since(owed.since));
        }
    }

    /// Opens a stream. It ends when each sender has closed it, or with an Error to both sides, and never has a gap.
    fn open(
        &mut self,
        from: LinkId,
        stream: Uuid,
        target: Uuid,
        direction: Direction,
        frame: Frame<'_>,
        now: Instant,
    ) -> Result<(), Fault> {
        let to = self.route(from, target, now)?;
        if from == to {
            return Err(Fault::new(Code::BAD_STREAM, "the two ends of a stream need a link each"));
        }
        for link in [from, to] {
            let streams = &self.link(link)?.streams;
            if streams.contains_key(&stream) {
                return Err(Fault::new(Code::BAD_STREAM, format_args!("the stream id {stream} is in use")));
            }
            if streams.len() >= MAX_STREAMS {
                return Err(busy("open streams"));
            }
        }
        let open = self.pass(Hop { from, to, subject: stream, patience: MAX_TIMEOUT }, frame, now)?;
        self.link(from)?.streams.insert(stream, End { other: to, open: frame.header, may_send: true });
        self.link(to)?.streams.insert(stream, End { other: from, open, may_send: direction == Direction::BothWays });
        Ok(())
    }

    fn pass_piece(&mut self, from: LinkId, stream: Uuid, frame: Frame<'_>, now: Instant) -> Result<(), Fault> {
        let Some(end) = self.link(from)?.streams.get_mut(&stream).filter(|end| end.may_send) else {
            return Err(Fault::new(Code::BAD_STREAM, format_args!("the stream {stream} is not open for sending")));
        };
        let (to, is_last) =
            (end.other, frame.header.kind == Kind::STREAM_CLOSE || frame.header.flags.has(Flags::FINAL));
        end.may_send = !is_last;
        if let Err(fault) = self.pass(Hop { from, to, subject: stream, patience: MAX_TIMEOUT }, frame, now) {
            [from, to].into_iter().for_each(|link| self.abort_end(link, stream, &fault, now));
        } else if is_last && self.link(to)?.streams.get(&stream).is_none_or(|end| !end.may_send) {
            self.link(from)?.streams.remove(&stream);
            self.link(to)?.streams.remove(&stream);
        }
        Ok(())
    }

    /// Ends the stream that an Error names, or whose StreamOpen it answers. Says whether there is one.
    fn handle_stream_error(&mut self, from: LinkId, frame: Frame<'_>, now: Instant) -> bool {
        let Some(link) = self.links.get_mut(&from) else { return false };
        let fault = Fault::of(frame);
        let answered = || match link.ledger.get(frame.header.id) {
            Some(owed) => owed.stream(),
            None => link.streams.iter().find(|(_, end)| end.open.id == frame.header.id).map(|(&stream, _)| stream),
        };
        let Some(stream) = fault.stream.or_else(answered) else { return false };
        let unread = link.ledger.remove_stream(stream);
        let Some(end) = link.streams.remove(&stream) else {
            // A stream that is closed may still have chunks that now will never be read.
            unread.iter().for_each(|owed| owed.asker.refuse(owed.request, &fault));
            return fault.stream.is_some() || !unread.is_empty();
        };
        self.abort_end(end.other, stream, &fault, now);
        true
    }

    /// Tells one side that its stream is over.
    pub(super) fn abort_end(&mut self, link: LinkId, stream: Uuid, fault: &Fault, now: Instant) {
        let Some(link) = self.links.get_mut(&link) else { return };
        let Some(end) = link.streams.remove(&stream) else { return };
        link.ledger.remove_stream(stream);
        self.meter.refuse(&link.outbox, end.open, &fault.clone().ending(stream), now);
    }
}
