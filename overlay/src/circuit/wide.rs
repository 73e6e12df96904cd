//! Wide windows, which fill a long and fast path.
//!
//! A relay or an end of an earlier release cuts a circuit that exceeds [`WINDOW`]. So an OPEN says `wide`, which such a
//! relay does not pass on, and an end then offers the wide window in its acknowledgements, for that path alone.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::time::Instant;

use crate::limits::{MAX_WIDE_BYTES, WIDE_WINDOW, WINDOW};

/// One circuit's part of the bytes that a node's circuits hold beyond their [`WINDOW`].
pub(super) struct WideBytes {
    total: Arc<AtomicUsize>,
    own: usize,
}

impl WideBytes {
    pub(super) fn new(total: Arc<AtomicUsize>) -> Self {
        Self { total, own: 0 }
    }

    pub(super) fn set(&mut self, bytes: usize) {
        if bytes != self.own {
            self.total.fetch_add(bytes.wrapping_sub(self.own), Ordering::Relaxed);
            self.own = bytes;
        }
    }

    /// Whether wide windows are used and offered. The other half is for what is under way.
    pub(super) fn has_room(&self) -> bool {
        self.total.load(Ordering::Relaxed) < MAX_WIDE_BYTES / 2
    }

    pub(super) fn is_full(&self) -> bool {
        self.total.load(Ordering::Relaxed) >= MAX_WIDE_BYTES
    }
}

impl Drop for WideBytes {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// How much of a wide window a sender uses: twice the path's bandwidth-delay product. More would only wait in queues,
/// ahead of whatever is sent next.
pub(super) struct SendLimit {
    bytes: usize,
    least_round_trip: Duration,
    /// The number of the frame that is being timed, when it was sent, and the bytes acknowledged since.
    sample: Option<(u64, Instant, usize)>,
}

impl SendLimit {
    pub(super) fn new() -> Self {
        Self { bytes: WINDOW, least_round_trip: Duration::MAX, sample: None }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn on_sent(&mut self, number: u64, now: Instant) {
        self.sample.get_or_insert((number, now, 0));
    }

    pub(super) fn on_ack(&mut self, consumed: u64, bytes: usize, now: Instant) {
        let Some((number, sent, acked)) = &mut self.sample else { return };
        *acked += bytes;
        if consumed > *number {
            let round_trip = (now - *sent).max(Duration::from_micros(1));
            self.least_round_trip = self.least_round_trip.min(round_trip);
            let product = *acked as f64 * self.least_round_trip.div_duration_f64(round_trip);
            (self.bytes, self.sample) = (((2.0 * product) as usize).clamp(WINDOW, WIDE_WINDOW), None);
        }
    }
}

#[test]
fn the_limit_follows_the_bandwidth_delay_product() {
    let settled = |megabits: f64, delay: f64| {
        let (mut limit, mut now) = (SendLimit::new(), Instant::now());
        for number in 0..10 {
            // Slow start sends little at first.
            let bytes = if number == 0 { 10_000 } else { limit.bytes() };
            limit.on_sent(number, now);
            now += Duration::from_secs_f64(delay.max(bytes as f64 * 8e-6 / megabits));
            limit.on_ack(number + 1, bytes, now);
        }
        limit.bytes()
    };
    assert_eq!([settled(10.0, 0.1), settled(5000.0, 0.0001), settled(200.0, 0.1)], [WINDOW, WINDOW, WIDE_WINDOW]);
    assert_eq!(settled(100.0, 0.1).div_ceil(100_000), 25);
}
