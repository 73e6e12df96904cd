//! How fast to mine on a network that keeps time.
//!
//! Each block that comes early makes the next one harder. So mining on demand is bounded, and after it the steady miner
//! exceeds its hash rate, keeping blocks a little late until the difficulty is back down.

use std::time::{Duration, Instant};

use animesh_chain::Network;

/// `thetaMicro` counts millionths of a nat, and a block takes e^theta hashes.
const NAT: f64 = 1e6;
/// Hashes a second that one core of a slow machine can keep up.
const CORE_RATE: f64 = 500_000.0;
/// After this many block times a block is overdue, and the hash rate doubles with each further one.
const OVERDUE: f64 = 3.0;
/// Nats above the usual difficulty at which an overdue block starts a recovery.
const RAISED: f64 = 0.5;
/// In a recovery, the block times after which the miner speeds up. No block is then early, so the difficulty falls
/// however many miners do the same.
const RECOVERY_WAIT: f64 = 1.0;
/// The block times that it then takes to find the block, on average.
const RECOVERY_SEARCH: f64 = 0.25;
/// A block that comes within this many block times ends a recovery: it needed no miner to speed up.
const ON_TIME: f64 = 0.8;

/// The most blocks to mine on demand from the difficulty `theta_micro`: after them, one core can still keep the pace.
pub(super) fn most_at_once(network: &Network, theta_micro: u64) -> u64 {
    let Some(retarget) = network.retarget else { return u64::MAX };
    let block_time = retarget.block_time_ms as f64;
    let ceiling = (CORE_RATE * block_time / 1e3).ln().max(network.theta_micro as f64 / NAT + 1.0);
    let rise_per_block = block_time / retarget.window_ms as f64;
    (((ceiling - theta_micro as f64 / NAT) / rise_per_block) as u64).max(1)
}

/// The steady miner's hash rate.
pub(super) struct Throttle {
    block_time: Duration,
    hash_rate: f64,
    /// In nats: the network's first difficulty, or the one that `hash_rate` alone sustains.
    usual_theta: f64,
    since: Instant,
    is_recovering: bool,
}

impl Throttle {
    pub(super) fn new(network: &Network, block_time: Duration, hash_rate: u64, now: Instant) -> Self {
        let hash_rate = hash_rate as f64;
        let usual_theta = (hash_rate * block_time.as_secs_f64()).ln().max(network.theta_micro as f64 / NAT);
        Self { block_time, hash_rate, usual_theta, since: now, is_recovering: false }
    }

    /// The wait for the next block begins.
    pub(super) fn restart(&mut self, now: Instant) {
        self.is_recovering &= self.waited(now) >= ON_TIME;
        self.since = now;
    }

    /// Hashes a second, for a block of difficulty `theta_micro`.
    pub(super) fn rate(&mut self, theta_micro: u64, now: Instant) -> f64 {
        let (theta, waited) = (theta_micro as f64 / NAT, self.waited(now));
        self.is_recovering = theta > self.usual_theta + RAISED && (self.is_recovering || waited >= OVERDUE);
        let rate = self.hash_rate * (waited - OVERDUE).max(0.0).exp2();
        if self.is_recovering && waited >= RECOVERY_WAIT {
            rate.max(theta.exp() / (RECOVERY_SEARCH * self.block_time.as_secs_f64()))
        } else {
            rate
        }
    }

    /// In block times.
    fn waited(&self, now: Instant) -> f64 {
        now.saturating_duration_since(self.since).div_duration_f64(self.block_time)
    }
}

#[cfg(test)]
mod tests {
    use animesh_chain::HeaderInfo;
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// The seconds at which the `miners` of a devnet find blocks after a burst, and the difficulty in the end.
    fn blocks_after(burst: u64, miners: u64) -> (Vec<f64>, u64) {
        const TICK: Duration = Duration::from_millis(200);
        let (network, start, mut rng) = (Network::devnet(), Instant::now(), Xoshiro256PlusPlus::seed_from_u64(burst));
        let advance = |tip: &mut HeaderInfo, now_ms| {
            let fields = tip.next_fields(&network, animesh_wire::Address::ZERO, network.genesis_time_ms + now_ms);
            (tip.parent_timestamp, tip.header) = (tip.header.timestamp, fields.into());
        };
        let mut tip = HeaderInfo::genesis(&network);
        (0..=burst).for_each(|_| advance(&mut tip, 0));
        let (mut throttle, mut found) = (Throttle::new(&network, 10 * TICK, 1500 / miners, start), Vec::new());
        for time in (1..9000).map(|tick| TICK * tick) {
            let theta = tip.next_theta(&network);
            let hashes = throttle.rate(theta, start + time).min(2.0 * CORE_RATE) * TICK.as_secs_f64() * miners as f64;
            if rng.random::<f64>() > (-hashes / (theta as f64 / NAT).exp()).exp() {
                advance(&mut tip, time.as_millis() as u64);
                // A miner sees the new tip at its next tick.
                throttle.restart(start + time + TICK);
                found.push(time.as_secs_f64());
            }
        }
        (found, tip.next_theta(&network))
    }

    #[test]
    fn after_a_burst_a_devnet_keeps_its_pace_and_its_difficulty_comes_back_down() {
        let network = Network::devnet();
        let most = most_at_once(&network, network.theta_micro);
        assert!((80..100).contains(&most), "{most}");
        for (burst, miners) in [(20, 4), (80, 1), (80, 4), (most, 1), (most, 4)] {
            let (found, theta) = blocks_after(burst, miners);
            let in_a_minute = found.iter().filter(|time| (30.0..90.0).contains(*time)).count();
            assert!(found[0] < 15.0 && in_a_minute >= 20, "{burst} blocks, {miners} miners: {:?}", &found[..30]);
            assert!(theta < network.theta_micro + 700_000, "{burst} blocks, {miners} miners: {theta}");
        }
    }

    #[test]
    fn only_a_network_that_keeps_time_bounds_a_burst_and_one_block_is_always_allowed() {
        assert_eq!(most_at_once(&Network::regtest(), 3_000_000), u64::MAX);
        assert_eq!(most_at_once(&Network::devnet(), 30_000_000), 1);
    }
}
