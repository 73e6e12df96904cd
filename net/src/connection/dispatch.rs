//! Decodes opened frames, runs them through the session, and does what it says.

use std::net::SocketAddr;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use animesh_guard::unix_ms;
use animesh_handshake::RECORD_OVERHEAD;
use animesh_wire::{Bye, ByeCode, DecodeError, Features, FrameHeader, Identify, Kind, Message, Object, Topic};

use crate::local::LocalNode;
use crate::peer::Shared;
use crate::session::{Action, Session};
use crate::{CloseReason, Handler, Liveness, Peer};

/// What interrupts a connection's routine.
pub(super) enum Event {
    Ready(Box<Identify>),
    Closed(CloseReason),
}

/// Where opened frames go.
pub(super) struct Dispatch {
    pub(super) local: Arc<LocalNode>,
    pub(super) handler: Arc<dyn Handler>,
    pub(super) shared: Arc<Shared>,
    pub(super) features: Features,
    pub(super) session: Session,
    /// There from READY until the handler has been told of the end.
    pub(super) peer: Option<Peer>,
    /// Whether a PING has been answered since this was last taken.
    pub(super) was_answered: bool,
    /// The transactions that have arrived since this was last taken.
    pub(super) txs: u64,
}

impl Dispatch {
    pub(super) fn frame(&mut self, frame: &[u8], now: Instant) -> ControlFlow<Event> {
        self.shared.meter.received.fetch_add((frame.len() + RECORD_OVERHEAD) as u64, Relaxed);
        self.local.meter.received.fetch_add((frame.len() + RECORD_OVERHEAD) as u64, Relaxed);
        let (header, carried) = match FrameHeader::split(frame) {
            Ok(parts) => parts,
            Err(error) => return self.malformed(error, None, now),
        };
        let action = self.session.handle_frame(&header, now);
        self.act(action)?;
        match Message::from_frame(&header, carried, self.features) {
            Ok(None) => Continue(()),
            Ok(Some(message)) => {
                self.handler.measured(&message, frame.len());
                match &message {
                    Message::Ping(ping) => {
                        self.shared.timing.lock().ping_lead_ms = ping.ts.checked_signed_diff(unix_ms())
                    }
                    Message::Gossip { object: Object::Tx(_), .. } | Message::Keyless { .. } => self.txs += 1,
                    Message::Data { kind: Kind::TX, items } => self.txs += items.len() as u64,
                    _ => {}
                }
                let action = self.session.handle_message(message, now);
                self.act(action)
            }
            Err(error) => self.malformed(error, Message::charged_topic_of(&header, carried, self.features), now),
        }
    }

    fn malformed(&mut self, error: DecodeError, charged: Option<Topic>, now: Instant) -> ControlFlow<Event> {
        let action = self.session.handle_malformed(&error, now);
        // Our own BYE names the fault, so it takes precedence over any that the handler answers with.
        let flow = self.act(action);
        if let Break(Event::Closed(CloseReason::Local(bye))) = &flow {
            self.shared.outbox.close(Some(bye.clone()));
        }
        if let Some(peer) = &self.peer {
            self.handler.malformed(peer, error, charged);
        }
        flow
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) -> ControlFlow<Event> {
        if now < self.session.poll_timeout() {
            return Continue(());
        }
        let action = self.session.handle_timeout(now, unix_ms());
        self.act(action)
    }

    /// Takes up what other tasks have asked of this connection.
    pub(super) fn check_requests(&mut self, now: Instant) -> ControlFlow<Event> {
        if let Some(proved) = self.shared.take_probe() {
            self.session.probe_liveness(proved, now);
            self.handle_timeout(now)?;
        }
        self.check_closed()
    }

    /// Follows a peer whose packets now come from `remote`, if only its port has changed.
    pub(super) fn follow(&self, remote: SocketAddr) {
        let Some(peer) = &self.peer else { return };
        let known = peer.socket();
        if remote.ip().to_canonical() == known.ip() && remote.port() != known.port() {
            let socket = SocketAddr::new(known.ip(), remote.port());
            *self.shared.moved_to.lock() = Some(socket);
            self.handler.moved(peer, socket);
        }
    }

    pub(super) fn report(&self, liveness: Liveness, now: Instant) {
        let Some(peer) = &self.peer else { return };
        let mut timing = self.shared.timing.lock();
        timing.is_silent = liveness != Liveness::Alive;
        if !timing.is_silent {
            timing.recovered_at = Some(now);
        }
        drop(timing);
        self.handler.liveness(peer, liveness);
    }

    pub(super) fn check_closed(&self) -> ControlFlow<Event> {
        self.shared.outbox.bye().map_or(Continue(()), |bye| Break(Event::Closed(CloseReason::Local(bye))))
    }

    fn act(&mut self, action: Option<Action>) -> ControlFlow<Event> {
        match (action, &self.peer) {
            (Some(Action::Deliver(message)), Some(peer)) => self.handler.message(peer, message),
            (Some(Action::RoundTrip(rtt)), Some(peer)) => {
                self.shared.timing.lock().rtt = Some(rtt);
                self.was_answered = true;
                self.handler.round_trip(peer, rtt);
            }
            (Some(Action::Send(message)), _) if !self.shared.outbox.push_session(&message) => {
                self.shared.outbox.close(Some(Bye::new(ByeCode::RATE_LIMIT, "PINGs or ACK_REQs outrun their answers")));
                return self.check_closed();
            }
            (Some(Action::Ready(identify)), _) => return Break(Event::Ready(identify)),
            (Some(Action::Close(reason)), _) => return Break(Event::Closed(reason)),
            _ => {}
        }
        Continue(())
    }
}

impl Drop for Dispatch {
    /// Frees those who wait for room, should the task be dropped with its runtime.
    fn drop(&mut self) {
        self.shared.outbox.close(None);
        if let Some(peer) = &self.peer {
            self.local.unregister(peer);
        }
    }
}
