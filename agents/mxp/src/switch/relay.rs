//! Requests on their way to an agent, and answers on their way back.
//!
//! A frame keeps its flags, its payload and its trace id. It keeps its message id too, unless the next session could
//! mean another request by it. A frame from another hub is never passed to a third.

use std::sync::Arc;
use std::time::{Duration, Instant};

use uuid::Uuid;

use super::pending::PendingRequest;
use super::{Action, Destination, Peer, SessionId, StreamEnd, Switch, busy};
use crate::handler::HandledCall;
use crate::limits::{
    DEFAULT_TIMEOUT, MAX_HUB_SESSIONS, MAX_REQUESTS_RECEIVED, MAX_REQUESTS_SENT, MAX_STREAMS, MAX_TIMEOUT, MAX_WAITING,
};
use crate::payload::Prefix;
use crate::session::{Flush, Outbox, Plain};
use crate::{Claim, Code, Direction, Fault, Flags, Frame, Header, Kind};

/// The payload of the Ack with id 0 by which a hub says that only its own user speaks on a session.
const OWNERS_ONLY: &[u8] = b"own";

/// A frame's next step.
struct Hop {
    from: SessionId,
    to: SessionId,
    subject: Uuid,
    timeout: Duration,
}

impl Switch {
    pub(super) fn handle_routed(&mut self, from: SessionId, frame: Frame<'_>, now: Instant) -> Result<(), Fault> {
        let (target, timeout) = match Prefix::of(frame)? {
            Prefix::Call { target, timeout } => (target, timeout),
            Prefix::Event { target } => (target, DEFAULT_TIMEOUT),
            Prefix::Open { stream, target, direction } => {
                return self.open(from, stream, target, direction, frame, now);
            }
            Prefix::Piece { stream } => return self.pass_piece(from, stream, frame, now),
        };
        let to = self.route(from, target, now)?;
        let Some(handler) = self.session(to)?.handler.clone().filter(|_| frame.header.kind == Kind::CALL) else {
            return self.pass(Hop { from, to, subject: target, timeout }, frame, now).map(drop);
        };
        let (requester, header) = (self.session(from)?.outbox.clone(), frame.header);
        requester.acknowledge(header);
        self.metrics.log(header, format_args!("for {target}"), now);
        self.handled.push(HandledCall { handler, requester, target, header, payload: frame.payload.to_vec() });
        Ok(())
    }

    /// The session that leads to an agent.
    fn route(&mut self, from: SessionId, id: Uuid, now: Instant) -> Result<SessionId, Fault> {
        let gone = |how| Err(Fault::new(Code::AGENT_GONE, format_args!("the agent {id} {how}")));
        let (claim, here) = match self.agents.get_mut(&id) {
            Some(agent) => (*agent.claim.get_or_insert_with(|| self.network.claim(id)), Some(&*agent)),
            None => (self.network.claim(id), None),
        };
        let is_for_contacts = here.is_some_and(|agent| agent.is_for_contacts);
        let destination = match (claim, here.map(|agent| (agent.session, agent.has_card))) {
            (Claim::CardHere, Some((to, true))) | (Claim::Nobody, Some((to, false))) => {
                if is_for_contacts && !self.is_admitted(from, id) {
                    let rule = "only from the users of its own node, and of the nodes that host its contacts";
                    return Err(Fault::new(Code::FORBIDDEN, format_args!("the agent {id} takes requests {rule}")));
                }
                // Nothing else tells of a datagram's loss, and the send costs a system call anyway.
                let session = self.session(to)?;
                if !matches!(session.peer, Peer::Datagrams(_)) || !session.transport.is_closed() {
                    return Ok(to);
                }
                self.handle_ended(to, None, now);
                return gone("has closed its socket");
            }
            (Claim::CardHere, _) => return gone("is not being served"),
            (Claim::Guests, _) | (Claim::GuestAt(_), Some(_)) => return Err(Claim::ambiguity(id)),
            (Claim::CardAt(node) | Claim::GuestAt(node), _) => Destination::Node(node),
            (Claim::Nobody, Some(_)) => return gone("was removed from its node"),
            (Claim::Nobody, None) if self.departed.get_mut(&id, now).is_some() => return gone("has left"),
            (Claim::Nobody, None) => Destination::Search(id),
        };
        let requester = self.session(from)?.peer;
        if requester.is_hub() {
            return gone("is not at the node that was listed for it");
        }
        let peer = Peer::Outbound { destination, is_owners: requester == Peer::Owner };
        if let Some(&session) = self.on_demand.get(&peer) {
            return Ok(session);
        }
        // Searches for ids that nobody has must not use up the sessions to the nodes that are known.
        if self.outbound
            >= if matches!(destination, Destination::Search(_)) { MAX_HUB_SESSIONS / 2 } else { MAX_HUB_SESSIONS }
        {
            return Err(busy("sessions to other nodes"));
        }
        let (outbox, drain) = Outbox::queued(&self.budget, None);
        if requester == Peer::Owner {
            outbox.send(Header::unsolicited(Kind::ACK), &[OWNERS_ONLY])?;
        }
        let session = self.add_session(peer, Arc::new(Plain), outbox, now);
        self.actions.push(Action::Open(session, destination, drain));
        Ok(session)
    }

    /// Whether a session may reach the guarded agent `id`. A contact's node vouches only for its own user.
    fn is_admitted(&mut self, session: SessionId, id: Uuid) -> bool {
        match self.sessions.get_mut(&session).map(|session| (session.peer, &mut session.admitted)) {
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
        let (request, Hop { from, to, subject, timeout }) = (frame.header, hop);
        if self.waiting() >= MAX_WAITING
            && let Some(slowest) = self.sessions.values_mut().max_by_key(|session| session.pending.len())
        {
            self.metrics.refuse_all(slowest.pending.give_up(|_| true), || busy("requests waiting at this node"), now);
        }
        let (requester, _counted) = (self.session(from)?.outbox.clone(), self.waiting.clone());
        let session = self.session(to)?;
        let acks_here = !request.kind.is_of_stream() && !session.peer.is_hub();
        let wants_ack = request.flags.has(Flags::REQUIRES_ACK) && !acks_here;
        let needs_answer = wants_ack || request.kind == Kind::CALL;
        // The requester's outbox is held by its session, by each request that waits, and here.
        if needs_answer
            && (requester.holders() > MAX_REQUESTS_SENT + 1 || session.pending.len() >= MAX_REQUESTS_RECEIVED)
        {
            return Err(busy("requests waiting for an answer"));
        }
        // Between hubs, id 0 is the keep-alive.
        let keeps_id = session.pending.is_free(request.id) && !(request.id == 0 && session.peer.is_hub());
        let header = if keeps_id { request } else { Header { id: rand::random(), ..request } };
        session.outbox.send_at(
            Flush::at_once_if(needs_answer && session.pending.len() == 0),
            header,
            &[frame.payload],
        )?;
        session.last_used = now;
        if acks_here {
            requester.acknowledge(request);
        }
        if needs_answer {
            let (since, deadline) = (now, now + timeout);
            session.pending.insert(
                header.id,
                PendingRequest { requester, request, subject, since, deadline, wants_ack, _counted },
            );
        }
        let onward = if session.peer.is_hub() { ", sent to another node" } else { "" };
        self.metrics.log(request, format_args!("for {subject}{onward}"), now);
        Ok(header)
    }

    pub(super) fn handle_answer(&mut self, from: SessionId, frame: Frame<'_>, now: Instant) {
        let Header { kind, id, flags, .. } = frame.header;
        if kind == Kind::ERROR && self.handle_stream_error(from, frame, now) {
            return;
        }
        let Some(session) = self.sessions.get_mut(&from) else { return };
        if kind != Kind::ACK {
            session.outbox.acknowledge(frame.header);
        } else if id == 0 && frame.payload == OWNERS_ONLY {
            session.admitted.get_or_insert_default();
        }
        let Some(mut waiting) = session.pending.remove(id) else { return };
        let (request, is_wanted) = (waiting.request, kind != Kind::ACK || waiting.wants_ack);
        if is_wanted {
            self.metrics.log(request.answer(kind), format_args!("from {}", waiting.subject), now);
            // Held by its session and here alone, the requester waits for nothing else.
            let flush = Flush::at_once_if(waiting.requester.holders() <= 2);
            if let Err(fault) = waiting.requester.send_at(flush, Header { kind, flags, ..request }, &[frame.payload]) {
                self.metrics.refuse(&waiting.requester, request, &fault, now);
            }
        }
        if kind == Kind::ACK && request.kind == Kind::CALL {
            waiting.wants_ack = false;
            session.pending.insert(id, waiting);
        } else if request.kind == Kind::CALL {
            self.metrics.latency.add(now.saturating_duration_since(waiting.since));
        }
    }

    /// Opens a stream. It ends when each sender has closed it, or with an Error to both sides, and never has a gap.
    fn open(
        &mut self,
        from: SessionId,
        stream: Uuid,
        target: Uuid,
        direction: Direction,
        frame: Frame<'_>,
        now: Instant,
    ) -> Result<(), Fault> {
        let to = self.route(from, target, now)?;
        if from == to {
            return Err(Fault::new(Code::BAD_STREAM, "the two ends of a stream need a session each"));
        }
        for session in [from, to] {
            let streams = &self.session(session)?.streams;
            if streams.contains_key(&stream) {
                return Err(Fault::new(Code::BAD_STREAM, format_args!("the stream id {stream} is in use")));
            }
            if streams.len() >= MAX_STREAMS {
                return Err(busy("open streams"));
            }
        }
        let open = self.pass(Hop { from, to, subject: stream, timeout: MAX_TIMEOUT }, frame, now)?;
        self.session(from)?.streams.insert(stream, StreamEnd { other: to, open: frame.header, may_send: true });
        self.session(to)?
            .streams
            .insert(stream, StreamEnd { other: from, open, may_send: direction == Direction::BothWays });
        Ok(())
    }

    fn pass_piece(&mut self, from: SessionId, stream: Uuid, frame: Frame<'_>, now: Instant) -> Result<(), Fault> {
        let Some(end) = self.session(from)?.streams.get_mut(&stream).filter(|end| end.may_send) else {
            return Err(Fault::new(Code::BAD_STREAM, format_args!("the stream {stream} is not open for sending")));
        };
        let (to, is_last) =
            (end.other, frame.header.kind == Kind::STREAM_CLOSE || frame.header.flags.has(Flags::FINAL));
        end.may_send = !is_last;
        if let Err(fault) = self.pass(Hop { from, to, subject: stream, timeout: MAX_TIMEOUT }, frame, now) {
            [from, to].into_iter().for_each(|session| self.abort_end(session, stream, &fault, now));
        } else if is_last && self.session(to)?.streams.get(&stream).is_none_or(|end| !end.may_send) {
            self.session(from)?.streams.remove(&stream);
            self.session(to)?.streams.remove(&stream);
        }
        Ok(())
    }

    /// Ends the stream that an Error names, or whose StreamOpen it answers. Says whether there is one.
    fn handle_stream_error(&mut self, from: SessionId, frame: Frame<'_>, now: Instant) -> bool {
        let Some(session) = self.sessions.get_mut(&from) else { return false };
        let fault = Fault::of(frame);
        let answered = || match session.pending.get(frame.header.id) {
            Some(waiting) => waiting.stream(),
            None => session.streams.iter().find(|(_, end)| end.open.id == frame.header.id).map(|(&stream, _)| stream),
        };
        let Some(stream) = fault.stream.or_else(answered) else { return false };
        let unread = session.pending.remove_stream(stream);
        let Some(end) = session.streams.remove(&stream) else {
            // A stream that is closed may still have chunks that now will never be read.
            unread.iter().for_each(|waiting| waiting.requester.refuse(waiting.request, &fault));
            return fault.stream.is_some() || !unread.is_empty();
        };
        self.abort_end(end.other, stream, &fault, now);
        true
    }

    /// Tells one side that its stream is over.
    pub(super) fn abort_end(&mut self, session: SessionId, stream: Uuid, fault: &Fault, now: Instant) {
        let Some(session) = self.sessions.get_mut(&session) else { return };
        let Some(end) = session.streams.remove(&stream) else { return };
        session.pending.remove_stream(stream);
        self.metrics.refuse(&session.outbox, end.open, &fault.clone().ending(stream), now);
    }
}
