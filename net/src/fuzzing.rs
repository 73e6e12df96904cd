//! The session machine, for the targets in `fuzz/`.

use std::time::{Duration, Instant};

use animesh_wire::{Features, FrameHeader, Hash, Message};

use crate::session::{self, Action};

pub enum Effect {
    Send(Message),
    Ready,
    Deliver(Message),
    RoundTrip(Duration),
    Close(String),
}

pub struct Session(session::Session);

impl Session {
    pub fn new(genesis: Hash, now: Instant) -> Self {
        Self(session::Session::new(genesis, 0, now))
    }

    pub fn frame(&mut self, header: &FrameHeader, carried: &[u8], now: Instant) -> Vec<Effect> {
        let first = self.0.handle_frame(header, now);
        let second = match Message::from_frame(header, carried, Features::NONE) {
            Ok(message) => message.and_then(|message| self.0.handle_message(message, now)),
            Err(error) => self.0.handle_malformed(&error, now),
        };
        first.into_iter().chain(second).map(effect).collect()
    }

    pub fn doubt(&mut self, proved: bool, now: Instant) {
        self.0.handle_doubt(proved, now);
    }

    pub fn stall(&mut self, until: Instant) {
        self.0.handle_stall(until);
    }

    pub fn poll_timeout(&self) -> Instant {
        self.0.poll_timeout()
    }

    pub fn timeout(&mut self, now: Instant) -> Option<Effect> {
        self.0.handle_timeout(now, 0).map(effect)
    }
}

fn effect(action: Action) -> Effect {
    match action {
        Action::Send(message) => Effect::Send(message),
        Action::Ready(_) => Effect::Ready,
        Action::Deliver(message) => Effect::Deliver(message),
        Action::RoundTrip(time) => Effect::RoundTrip(time),
        Action::Close(reason) => Effect::Close(reason.to_string()),
    }
}
