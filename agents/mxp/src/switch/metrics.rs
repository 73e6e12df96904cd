//! What a hub reports: each frame's trace id in the log, and counts.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use animesh_guard::{Rate, TokenBucket};
use serde::Serialize;

use super::pending::PendingRequest;
use crate::session::Outbox;
use crate::{Fault, Frame, Header, Kind};

/// Frames that are logged at level info. The rest are logged at debug, so that a flood cannot fill a disk.
const LOG_RATE: Rate = Rate::per_second(50, 1000);

/// What a hub holds and has done.
#[derive(Clone, Debug, Default, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Stats {
    /// QUIC connections that are open.
    pub connections: usize,
    /// Sessions that are open.
    pub links: usize,
    /// Agents that are registered.
    pub agents: usize,
    /// Streams that are open.
    pub streams: usize,
    /// Requests that wait for an answer.
    pub waiting: usize,
    /// Bytes of unfinished and unsent frames that count against [`MAX_BUFFERED`](crate::limits::MAX_BUFFERED).
    pub buffered: usize,
    /// Frames that have come.
    pub frames: u64,
    /// Calls among them.
    pub calls: u64,
    /// All of them by type, with the custom types as one.
    pub types: BTreeMap<&'static str, u64>,
    /// The bytes of their payloads.
    pub bytes: u64,
    /// Those that came as datagrams, bare or in QUIC.
    pub datagrams: u64,
    /// Requests that the hub itself failed.
    pub errors: u64,
    /// How long calls took, from this hub to their agents and back. Those that a handler answered are left out.
    pub latency: Latency,
}

/// A histogram of times.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Latency {
    /// How many there were.
    pub count: u64,
    /// Their sum, in microseconds.
    pub sum_us: u64,
    /// The longest.
    pub max_us: u64,
    /// How many were within each of [`Latency::BOUNDS_US`].
    pub within: [u64; 6],
}

impl Latency {
    /// From 0.1 ms to 10 s.
    pub const BOUNDS_US: [u64; 6] = [100, 1000, 10_000, 100_000, 1_000_000, 10_000_000];

    pub(super) fn add(&mut self, time: Duration) {
        let micros = time.as_micros() as u64;
        (self.count, self.sum_us, self.max_us) = (self.count + 1, self.sum_us + micros, self.max_us.max(micros));
        self.within.iter_mut().zip(Self::BOUNDS_US).for_each(|(count, bound)| *count += u64::from(micros <= bound));
    }
}

#[derive(Default)]
pub(super) struct Metrics {
    rate: TokenBucket,
    by_type: [u64; Kind::NAMES.len()],
    bytes: u64,
    errors: u64,
    pub(super) datagrams: u64,
    pub(super) latency: Latency,
}

impl Metrics {
    pub(super) fn count(&mut self, frame: Frame<'_>) {
        self.by_type[frame.header.kind.place()] += 1;
        self.bytes += frame.payload.len() as u64;
    }

    pub(super) fn log(&mut self, Header { kind, trace, .. }: Header, what: std::fmt::Arguments<'_>, now: Instant) {
        let is_routine = matches!(kind, Kind::STREAM_CHUNK | Kind::ACK | Kind::HEARTBEAT);
        if !is_routine && tracing::enabled!(tracing::Level::INFO) && self.rate.take(LOG_RATE, 1, now).is_ok() {
            tracing::info!(%trace, "MXP {kind:?} {what}");
        } else {
            tracing::debug!(%trace, "MXP {kind:?} {what}");
        }
    }

    pub(super) fn refuse(&mut self, requester: &Outbox, request: Header, fault: &Fault, now: Instant) {
        self.errors += 1;
        self.log(request, format_args!("failed: {fault}"), now);
        requester.refuse(request, fault);
    }

    pub(super) fn refuse_all(&mut self, all: Vec<PendingRequest>, fault: impl Fn() -> Fault, now: Instant) {
        all.iter().for_each(|waiting| self.refuse(&waiting.requester, waiting.request, &fault(), now));
    }

    /// The counts, with nothing of what is held now.
    pub(super) fn stats(&self) -> Stats {
        Stats {
            frames: self.by_type.iter().sum(),
            calls: self.by_type[Kind::CALL.place()],
            types: Kind::NAMES.into_iter().zip(self.by_type).collect(),
            bytes: self.bytes,
            datagrams: self.datagrams,
            errors: self.errors,
            latency: self.latency,
            ..Stats::default()
        }
    }
}
