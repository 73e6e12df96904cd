//! One connection's session machine, under any order of frames, probes, stalls and time.
//!
//! Nothing is delivered before IDENTIFY, and READY comes once. Every wake-up does something. A peer that falls silent
//! is dropped in time, and so is one that leaves a frame missing, but not one whose frames have all come.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use animesh_net::fuzzing::{Action, Session};
use animesh_wire::limits::{PONG_TIMEOUT, SEQ_GAP_TIMEOUT};
use animesh_wire::{Bye, ByeCode, Features, Flags, Identify, Message, Ping, Topic};

use crate::check::{arrives, is_one_line};
use crate::input::Input;
use crate::samples::{hash, noise};

struct World {
    session: Session,
    now: Instant,
    is_ready: bool,
    answers_pings: bool,
    pings: Vec<Ping>,
    /// The numbers that have arrived, unwrapped, and the 0 that comes before the first.
    seen: BTreeSet<u64>,
}

/// The session has ended, for this reason.
type Outcome = Result<(), String>;

pub fn run(input: &mut Input) {
    let now = Instant::now();
    let (session, answers_pings) = (Session::new(hash(0), 0, now), input.flag());
    let mut world = World { session, now, is_ready: false, answers_pings, pings: Vec::new(), seen: [0].into() };
    let mut story = || {
        while !input.is_empty() {
            world.step(input)?;
        }
        world.wait(SEQ_GAP_TIMEOUT + PONG_TIMEOUT + Duration::from_secs(140))
    };
    let (outcome, is_whole) = (story(), world.seen.len() as u64 == world.highest() + 1);
    match outcome {
        Ok(()) => assert!(world.is_ready && answers_pings && is_whole, "a failing peer is kept"),
        Err(reason) => {
            is_one_line(&reason);
            assert!(!is_whole || !reason.contains("missing"), "no frame is missing: {reason}");
        }
    }
}

impl World {
    fn highest(&self) -> u64 {
        self.seen.last().copied().unwrap_or(0)
    }

    fn step(&mut self, input: &mut Input) -> Outcome {
        let message = match input.below(16) {
            0 => Message::Identify(Identify {
                genesis: input.pick(&[None, Some(hash(0)), Some(hash(1))]),
                ..Identify::default()
            }),
            1 => Message::Ping(Ping { nonce: input.number(), ts: input.number() }),
            2 | 3 if !self.pings.is_empty() => Message::Pong(input.pick(&self.pings)),
            4 if input.byte() == 1 => {
                Message::Bye(Bye::new(ByeCode(input.number() as i32), String::from_utf8_lossy(input.bytes(9))))
            }
            5 => Message::Subscribe(vec![Topic::TXS]),
            6 => {
                self.session.probe_liveness(input.flag(), self.now);
                return Ok(());
            }
            7 => {
                self.session.handle_stall(self.now + input.pause());
                return Ok(());
            }
            8..=10 => return self.wait(input.pause()),
            _ => Message::Ack(0),
        };
        let seq = match input.below(16) {
            1..=3 => self.highest().saturating_sub(input.below(8) as u64),
            4 | 5 => self.highest() + input.below(8) as u64,
            6 => self.highest() + input.number() % (1 << 31),
            _ => self.highest() + 1,
        };
        self.frame(&message, seq, input.byte())
    }

    fn frame(&mut self, message: &Message, seq: u64, oddity: u8) -> Outcome {
        let encoded = message.encode();
        let (mut header, carried) = encoded.frame(seq as u32, Features::NONE);
        match oddity {
            1..=8 => header.checksum[0] ^= 1,
            9 => header.flags = Flags::COMPRESSED,
            10..=40 => header.flags = Flags::ACK_REQ,
            _ => {}
        }
        self.seen.insert(seq);
        let first = self.session.handle_frame(&header, self.now);
        let second = match Message::from_frame(&header, carried, Features::NONE) {
            Ok(message) => message.and_then(|message| self.session.handle_message(message, self.now)),
            Err(error) => self.session.handle_malformed(&error, self.now),
        };
        first.into_iter().chain(second).try_for_each(|action| self.act(action))
    }

    fn wait(&mut self, time: Duration) -> Outcome {
        let end = self.now + time;
        while self.session.poll_timeout() <= end {
            self.now = self.now.max(self.session.poll_timeout());
            let action = self.session.handle_timeout(self.now, 0).expect("the timer would spin");
            self.act(action)?;
        }
        self.now = end;
        Ok(())
    }

    fn act(&mut self, action: Action) -> Outcome {
        match action {
            Action::Send(Message::Ping(ping)) if self.answers_pings => {
                self.frame(&Message::Pong(ping), self.highest() + 1, 0)?
            }
            Action::Send(Message::Ping(ping)) => self.pings.push(ping),
            Action::Send(message) => drop(arrives(&message, Features::NONE)),
            Action::Ready(_) => assert!(!std::mem::replace(&mut self.is_ready, true), "it is ready twice"),
            Action::Deliver(message) => assert!(self.is_ready, "{message:?} is delivered before IDENTIFY"),
            Action::RoundTrip(_) => assert!(self.is_ready),
            Action::Close(reason) => return Err(reason.to_string()),
        }
        Ok(())
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    (0..).zip(noise()).map(|(answers, script)| [&[answers, 0, 0, 0, 0], &script[..]].concat()).collect()
}
