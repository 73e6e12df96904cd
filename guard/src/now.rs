//! The two clocks. A driver reads them, and a machine is given what they said.

use std::ops::Add;
use std::time::{Duration, Instant, SystemTime};

/// The wall clock as the time since 1970, or 0 if it is set earlier.
pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The same in milliseconds.
pub fn unix_ms() -> u64 {
    unix_time().as_millis() as u64
}

/// One moment on both clocks. Timers run on the first. Headers, records and bans are dated by the second, which can be
/// wrong or jump, and is the only one that goes on while the machine sleeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Now {
    /// The monotonic clock.
    pub instant: Instant,
    /// Unix time in milliseconds.
    pub unix_ms: u64,
}

impl Now {
    /// Reads the system's clocks.
    pub fn system() -> Self {
        Self { instant: Instant::now(), unix_ms: unix_ms() }
    }

    /// Unix time in seconds.
    pub fn unix(self) -> u64 {
        self.unix_ms / 1000
    }
}

impl Add<Duration> for Now {
    type Output = Self;

    fn add(self, time: Duration) -> Self {
        Self { instant: self.instant + time, unix_ms: self.unix_ms + time.as_millis() as u64 }
    }
}
