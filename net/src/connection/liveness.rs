//! Notices within seconds that no packet arrives on a QUIC connection.
//!
//! Keep-alives and their acknowledgements pass however slowly frames do, so a slow link is not silent. Silence ends no
//! connection: it is reported, so that the node can dial again while the session's own timeout runs.

use std::time::{Duration, Instant};

use crate::Liveness;
use crate::link::PathStats;
use crate::link::quic::KEEP_ALIVE;

/// The time that a late keep-alive gets besides two round trips, and then between checks of a silent connection.
const RECHECK: Duration = Duration::from_secs(1);

pub(super) struct Monitor {
    liveness: Liveness,
    received: u64,
    /// Whether the last check found nothing new. It takes two, since this process itself may have been stopped.
    is_late: bool,
    /// When a check last found something new.
    progress_at: Instant,
    /// Routine checks fall on multiples of [`KEEP_ALIVE`] from this, so that one wake-up serves all of a node's.
    epoch: Instant,
    next_check: Instant,
}

impl Monitor {
    pub(super) fn new(path: PathStats, epoch: Instant, now: Instant) -> Self {
        let (liveness, received) = (Liveness::Alive, path.received);
        Self { liveness, received, is_late: false, progress_at: now, epoch, next_check: now + KEEP_ALIVE }
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        self.next_check
    }

    /// A silent connection is checked at every chance, so that its recovery is known at once.
    pub(super) fn wants_check(&self, now: Instant) -> bool {
        now >= self.next_check || self.liveness != Liveness::Alive
    }

    /// Returns what has changed.
    pub(super) fn check(&mut self, path: PathStats, now: Instant) -> Option<Liveness> {
        let (liveness, pause) = if std::mem::replace(&mut self.received, path.received) != path.received {
            (self.is_late, self.progress_at) = (false, now);
            let past_tick = (now - self.epoch).as_nanos() % KEEP_ALIVE.as_nanos();
            (Liveness::Alive, KEEP_ALIVE - Duration::from_nanos(past_tick as u64))
        } else if now < self.progress_at + KEEP_ALIVE {
            (Liveness::Alive, self.progress_at + KEEP_ALIVE - now)
        } else if std::mem::replace(&mut self.is_late, true) || path.moved_to.is_some() {
            (Liveness::Silent { moved_to: path.moved_to }, RECHECK)
        } else {
            (Liveness::Alive, RECHECK + 2 * path.rtt)
        };
        self.next_check = now + pause;
        (std::mem::replace(&mut self.liveness, liveness) != liveness).then_some(liveness)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const SILENT: Liveness = Liveness::Silent { moved_to: None };

    /// What is reported in a minute, and when, if so many packets have been `received` by each time. The connection
    /// starts `phase` after the epoch.
    fn reports(phase: Duration, rtt: Duration, received: impl Fn(Duration) -> u64) -> Vec<(u64, Liveness)> {
        let (start, path) = (Instant::now(), |time| PathStats { received: received(time), rtt, moved_to: None });
        let (mut monitor, mut reports) = (Monitor::new(path(Duration::ZERO), start - phase, start), Vec::new());
        while let Some(time) = Some(monitor.poll_timeout() - start).filter(|&time| time < 60 * SECOND) {
            reports.extend(monitor.check(path(time), start + time).map(|liveness| (time.as_secs(), liveness)));
        }
        reports
    }

    #[test]
    fn an_outage_is_reported_within_five_seconds_and_so_is_its_end() {
        let received = |time: Duration| if (9..30).contains(&time.as_secs()) { 9 } else { time.as_secs() };
        assert_eq!(reports(Duration::ZERO, Duration::ZERO, received), [(13, SILENT), (30, Liveness::Alive)]);
    }

    #[test]
    fn no_phase_delays_the_report_of_an_outage() {
        for phase in (0..20).map(|tenths| tenths * SECOND / 10) {
            let reports = reports(phase, Duration::ZERO, |time| time.min(9 * SECOND).as_millis() as u64);
            assert!(matches!(reports[..], [(12..14, SILENT)]), "{reports:?} at {phase:?}");
        }
    }

    #[test]
    fn keep_alives_that_take_long_round_trips_are_no_silence() {
        for rtt in [0, 300, 3_000].map(Duration::from_millis) {
            let gap = 5 * SECOND / 2 + 2 * rtt;
            for phase in (0..20).map(|tenths| tenths * SECOND / 10) {
                assert_eq!(reports(phase, rtt, |time| time.div_duration_f64(gap) as u64), [], "at {rtt:?}, {phase:?}");
            }
        }
    }

    #[test]
    fn a_process_that_was_stopped_reports_no_silence() {
        let (start, path) = (Instant::now(), PathStats { received: 1, rtt: Duration::ZERO, moved_to: None });
        assert_eq!(Monitor::new(path, start, start).check(path, start + 30 * SECOND), None);
    }
}
