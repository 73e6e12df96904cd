//! A connection's life from the end of the handshake: IDENTIFYING, READY, and every reason to say BYE.
//!
//! There is no I/O here. An event gives at most one [`Action`], so the machine needs no queue.

mod seq;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use animesh_guard::TokenBucket;
use animesh_wire::limits::{IDENTIFY_TIMEOUT, PING_INTERVAL, PONG_TIMEOUT, SEQ_GAP_TIMEOUT};
use animesh_wire::{Bye, ByeCode, DecodeError, Flags, FrameHeader, Hash, Hello, Identify, Message, Ping, SigAlg};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use self::seq::Gaps;
use crate::CloseReason;
use crate::limits::{BAD_FRAMES, MAX_GAPS, PENDING_FRAMES};

/// A PING comes this much before or after its time, so that connections made together do not stay in step.
const PING_JITTER: Duration = Duration::from_secs(2);
/// A liveness probe sends a PING only while fewer than this are unanswered.
const MAX_EXTRA_PINGS: usize = 2;
/// Unanswered PINGs that we remember: those, and the regular ones within [`PONG_TIMEOUT`].
const MAX_OPEN_PINGS: usize = MAX_EXTRA_PINGS + 4;
/// The least time between two PINGs, however often a connection is probed.
const MIN_PING_GAP: Duration = Duration::from_millis(100);
/// The time that a connection has to show life once its node has connected again, besides four round trips.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// The time that frames have to come through after we ourselves have held up reading.
const CATCH_UP: Duration = Duration::from_secs(10);

/// The BYE that an authenticated peer gets if it is not of our network. Both sides' values are named, in words that
/// read the same at either end.
pub(crate) fn mismatch(ours: &Hello, allowed: &[SigAlg], theirs: &Hello, alg: SigAlg) -> Option<Bye> {
    if ours.version.major != theirs.version.major {
        Some(differs(ByeCode::VERSION, "protocol version", theirs.version, ours.version))
    } else if ours.chain_id != theirs.chain_id {
        Some(differs(ByeCode::CHAIN, "chain id", theirs.chain_id, ours.chain_id))
    } else if ours.alg_policy_root != theirs.alg_policy_root {
        Some(differs(ByeCode::POLICY, "algorithm policy", theirs.alg_policy_root, ours.alg_policy_root))
    } else if !allowed.contains(&alg) {
        let allowed = allowed.iter().map(SigAlg::to_string).collect::<Vec<_>>().join(", ");
        Some(Bye::new(ByeCode::POLICY, format!("the key is {alg}, and this network allows only {allowed}")))
    } else {
        None
    }
}

fn differs<T: std::fmt::Display>(code: ByeCode, what: &str, theirs: T, ours: T) -> Bye {
    Bye::new(code, format!("{what} {theirs} does not match {ours}"))
}

/// What the session wants done.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    Send(Message),
    /// The peer has identified itself.
    Ready(Box<Identify>),
    /// The message is for the rest of the node.
    Deliver(Message),
    RoundTrip(Duration),
    Close(CloseReason),
}

fn bye(code: ByeCode, reason: impl Into<String>) -> Option<Action> {
    Some(Action::Close(CloseReason::Local(Bye::new(code, reason))))
}

pub struct Session {
    genesis: Hash,
    ready: bool,
    /// When the IDENTIFY, or once READY a PONG, is overdue.
    answer_due: Instant,
    last_ping: Instant,
    next_ping: Instant,
    /// Nonces and when they were sent, the oldest first.
    open_pings: Vec<(u64, Instant)>,
    rtt: Duration,
    /// When a connection that has been silent since it was probed is given up.
    probe_due: Option<Instant>,
    /// Nothing is overdue before this.
    grace_until: Instant,
    gaps: Gaps,
    /// Frames that have come before READY.
    early_frames: u32,
    bad_frames: TokenBucket,
    rng: Xoshiro256PlusPlus,
}

impl Session {
    pub fn new(genesis: Hash, seed: u64, now: Instant) -> Self {
        Self {
            genesis,
            ready: false,
            answer_due: now + IDENTIFY_TIMEOUT,
            last_ping: now,
            next_ping: now,
            open_pings: Vec::new(),
            rtt: Duration::ZERO,
            probe_due: None,
            grace_until: now,
            gaps: Gaps::default(),
            early_frames: 0,
            bad_frames: TokenBucket::default(),
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    /// A record has opened. This comes before its message, whether that decodes or not.
    pub fn handle_frame(&mut self, header: &FrameHeader, now: Instant) -> Option<Action> {
        self.probe_due = None;
        self.early_frames += u32::from(!self.ready);
        if self.early_frames > PENDING_FRAMES {
            return bye(ByeCode::GENERIC, format!("no IDENTIFY within {PENDING_FRAMES} frames"));
        }
        self.gaps.record(header.seq, now);
        if self.gaps.len() > MAX_GAPS {
            return bye(ByeCode::GENERIC, "too many frames are missing");
        }
        header.flags.has(Flags::ACK_REQ).then_some(Action::Send(Message::Ack(header.seq)))
    }

    pub fn handle_message(&mut self, message: Message, now: Instant) -> Option<Action> {
        match message {
            Message::Bye(bye) => Some(Action::Close(CloseReason::Remote(bye))),
            Message::Ping(ping) => Some(Action::Send(Message::Pong(ping))),
            Message::Pong(pong) => self.handle_pong(pong.nonce, now),
            Message::Identify(identify) if !self.ready => self.handle_identify(identify, now),
            Message::Identify(_) | Message::Hello(_) | Message::Ack(_) => None,
            _ if !self.ready => bye(ByeCode::GENERIC, "IDENTIFY must come first"),
            message => Some(Action::Deliver(message)),
        }
    }

    fn handle_identify(&mut self, identify: Identify, now: Instant) -> Option<Action> {
        if let Some(genesis) = identify.genesis.filter(|&genesis| genesis != self.genesis) {
            return Some(Action::Close(CloseReason::Local(differs(ByeCode::CHAIN, "genesis", genesis, self.genesis))));
        }
        self.ready = true;
        self.answer_due = now + PONG_TIMEOUT;
        Some(Action::Ready(Box::new(identify)))
    }

    fn handle_pong(&mut self, nonce: u64, now: Instant) -> Option<Action> {
        let answered = self.open_pings.iter().position(|&(open, _)| open == nonce)?;
        let (_, sent) = self.open_pings.drain(..=answered).next_back()?;
        self.answer_due = now + PONG_TIMEOUT;
        self.rtt = now.saturating_duration_since(sent);
        Some(Action::RoundTrip(self.rtt))
    }

    /// A frame did not decode.
    pub fn handle_malformed(&mut self, error: &DecodeError, now: Instant) -> Option<Action> {
        match error.fatal() {
            Some(code) => bye(code, error.to_string()),
            None if !self.ready => bye(ByeCode::GENERIC, format!("a bad frame in place of IDENTIFY: {error}")),
            None if self.bad_frames.take(BAD_FRAMES, 1, now).is_ok() => None,
            None => bye(ByeCode::GENERIC, format!("too many bad frames; the last: {error}")),
        }
    }

    /// Someone is connecting under this peer's id, so it may have restarted. A PING finds out. Only if the id was
    /// `proved` must the answer come quickly, or anyone could have a slow peer dropped.
    pub fn probe_liveness(&mut self, proved: bool, now: Instant) {
        if self.open_pings.len() < MAX_EXTRA_PINGS {
            self.next_ping = self.next_ping.min(self.last_ping + MIN_PING_GAP);
        }
        if proved {
            self.probe_due.get_or_insert(now + PROBE_TIMEOUT + 4 * self.rtt);
        }
    }

    /// A token bucket or our download cap holds up reading until `until`, which is not the peer's fault.
    pub fn handle_stall(&mut self, until: Instant) {
        self.grace_until = self.grace_until.max(until + CATCH_UP);
    }

    /// The bytes that grow with what the peer does.
    pub fn held(&self) -> usize {
        self.gaps.held()
    }

    /// The connection has ended, and what is missing no longer matters.
    pub fn forget_gaps(&mut self) {
        self.gaps = Gaps::default();
    }

    /// When [`Session::handle_timeout`] next has something to do.
    pub fn poll_timeout(&self) -> Instant {
        if !self.ready {
            return self.answer_due;
        }
        let gap_due = self.gaps.oldest().map(|(_, since)| since + SEQ_GAP_TIMEOUT);
        let overdue = gap_due.into_iter().chain(self.probe_due).fold(self.answer_due, Instant::min);
        overdue.max(self.grace_until).min(self.next_ping)
    }

    /// `unix_ms` goes into a PING.
    pub fn handle_timeout(&mut self, now: Instant, unix_ms: u64) -> Option<Action> {
        let overdue = |due: Instant| now >= due.max(self.grace_until);
        if !self.ready {
            let reason = format!("no IDENTIFY within {} s", IDENTIFY_TIMEOUT.as_secs());
            return if now >= self.answer_due { bye(ByeCode::GENERIC, reason) } else { None };
        }
        if overdue(self.answer_due) {
            return bye(ByeCode::GENERIC, format!("no PONG for {} s", PONG_TIMEOUT.as_secs()));
        }
        if self.probe_due.is_some_and(overdue) {
            return bye(ByeCode::NORMAL, "this connection is silent, and its node has made a new one");
        }
        if let Some((seq, _)) = self.gaps.oldest().filter(|&(_, since)| overdue(since + SEQ_GAP_TIMEOUT)) {
            return bye(ByeCode::GENERIC, format!("frame {seq} is missing after {} s", SEQ_GAP_TIMEOUT.as_secs()));
        }
        (now >= self.next_ping).then(|| self.ping(now, unix_ms))
    }

    fn ping(&mut self, now: Instant, ts: u64) -> Action {
        let nonce = self.rng.random();
        if self.open_pings.len() == MAX_OPEN_PINGS {
            self.open_pings.remove(0);
        }
        self.open_pings.push((nonce, now));
        self.last_ping = now;
        self.next_ping = now + self.rng.random_range(PING_INTERVAL - PING_JITTER..=PING_INTERVAL + PING_JITTER);
        Action::Send(Message::Ping(Ping { nonce, ts }))
    }
}
