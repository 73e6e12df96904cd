//! How far apart nodes are and how good their links are.

use std::time::Duration;

use rand::RngExt;

use super::SimRng;

/// The share of nodes, in percent, in Europe, eastern and western North America, east Asia, south Asia and Oceania,
/// and South America.
const SHARES: [u32; 6] = [32, 22, 14, 16, 10, 6];
/// One-way milliseconds between those regions, before each link's own spread.
const DISTANCES: [[u64; 6]; 6] = [
    [20, 45, 75, 115, 130, 105],
    [45, 20, 35, 90, 115, 65],
    [75, 35, 20, 55, 85, 90],
    [115, 90, 55, 20, 50, 130],
    [130, 115, 85, 50, 20, 130],
    [105, 65, 90, 130, 130, 20],
];
/// The most that a link adds to its regions' distance, in microseconds.
const SPREAD: u64 = 20_000;

/// The one-way delay of each link.
#[derive(Clone, Copy, Debug)]
pub enum Latency {
    /// The same everywhere.
    Fixed(Duration),
    /// From 20 ms within one of six regions to 150 ms between the furthest.
    Regions,
}

/// What a whole network is like.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    /// The one-way delays.
    pub latency: Latency,
    /// Each node's upload and download rate, until its [`Place`] is changed.
    pub bits_per_second: u64,
    /// The share of packets that are lost.
    pub loss: f64,
}

impl Conditions {
    /// Six regions, 20 to 150 ms apart, on links of 50 Mbit/s.
    pub const INTERNET: Self = Self { latency: Latency::Regions, bits_per_second: 50_000_000, loss: 0.0 };
    /// One machine.
    pub const LOOPBACK: Self =
        Self { latency: Latency::Fixed(Duration::from_micros(200)), bits_per_second: 4_000_000_000, loss: 0.0 };

    pub(super) fn place(&self, rng: &mut SimRng) -> Place {
        let mut left: u32 = rng.random_range(0..100);
        let region = SHARES.iter().position(|&share| left.checked_sub(share).map(|rest| left = rest).is_none());
        Place { region: region.unwrap_or(0), upload: self.bits_per_second, download: self.bits_per_second }
    }

    pub(super) fn delay(&self, a: Place, b: Place, rng: &mut SimRng) -> Duration {
        match self.latency {
            Latency::Fixed(delay) => delay,
            Latency::Regions => a.distance(b) + Duration::from_micros(rng.random_range(0..SPREAD)),
        }
    }
}

/// Where one node is.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    /// Its region, 0 to 5.
    pub region: usize,
    /// Bits a second.
    pub upload: u64,
    /// Bits a second.
    pub download: u64,
}

impl Place {
    /// The least one-way delay to another place, with [`Latency::Regions`].
    pub fn distance(self, other: Self) -> Duration {
        Duration::from_millis(DISTANCES[self.region][other.region])
    }
}
