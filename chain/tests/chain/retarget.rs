//! The difficulty follows the hash rate, and lying about time does not pay.

use animesh_chain::{HeaderInfo, MAX_FUTURE_MS, Network, Work};
use animesh_wire::{Header, HeaderFields, Height};
use rand::prelude::*;

use crate::RECIPIENT;

/// The difficulty after a block at `height` and `theta_micro` that took `took_ms`.
fn next(network: &Network, height: u64, theta_micro: u64, took_ms: u64) -> u64 {
    let header = Header::new(HeaderFields { height: Height(height), theta_micro, ..*network.genesis() });
    HeaderInfo { header, total_work: Work(0), parent_timestamp: header.timestamp - took_ms }.next_theta(network)
}

#[test]
fn each_step_is_the_formula() {
    let devnet = Network::devnet();
    for (height, theta, took_ms, expected) in [
        (0, 8_000_000, 0, 8_000_000),
        (1, 8_000_000, 99_000, 8_000_000),
        (2, 8_000_000, 2_000, 8_000_000),
        (2, 8_000_000, 0, 8_062_500),
        (9, 8_000_000, 1_999, 8_000_031),
        (9, 8_000_000, 2_001, 7_999_968),
        (9, 8_000_000, 16_000, 7_562_500),
        (9, 8_000_000, 86_400_000, 7_562_500),
        (9, 3_100_000, 16_000, 3_000_000),
        (9, 59_999_999, 0, 60_000_000),
    ] {
        assert_eq!(next(&devnet, height, theta, took_ms), expected, "{height} {theta} {took_ms}");
    }
    assert_eq!(next(&Network::regtest(), 9, 3_000_000, 0), 3_000_000);
}

/// How many blocks a lone miner finds in four hours of devnet, at the hash rate that fits the first difficulty.
/// `stamp` picks a timestamp from the height, the parent's and the real time; the rules then bound it.
fn blocks_found(mut stamp: impl FnMut(u64, u64, u64) -> u64) -> u64 {
    let network = Network::devnet();
    let mut tip = HeaderInfo::genesis(&network);
    let (mut now, end) = (tip.header.timestamp as f64, tip.header.timestamp as f64 + 4.0 * 3_600_000.0);
    while now < end {
        let mut fields = tip.next_fields(&network, RECIPIENT, 0);
        now += 2_000.0 * ((fields.theta_micro as f64 - 8e6) / 1e6).exp();
        let (earliest, latest) = (fields.timestamp, now as u64 + MAX_FUTURE_MS);
        fields.timestamp = stamp(fields.height.0, earliest, now as u64).clamp(earliest, latest);
        tip = HeaderInfo { header: Header::new(fields), total_work: Work(0), parent_timestamp: earliest };
    }
    tip.height().0
}

/// The steps of the difficulty add up to the time that the stamps claim, and they can claim only 60 s more than has
/// passed. So a miner gains at most those 30 blocks, once. Holding time back only makes its own work harder.
#[test]
fn a_miner_who_bends_timestamps_gains_a_minute_of_blocks_once() {
    let honest = blocks_found(|_, _, now| now);
    assert_eq!(honest, 7_200);
    let mut rng = SmallRng::seed_from_u64(1);
    let bent = [
        blocks_found(|height, parent, now| if height < 10 { now } else { parent + 16_000 }),
        blocks_found(|_, _, _| u64::MAX),
        blocks_found(|_, _, _| 0),
        blocks_found(|height, _, _| if height % 2 == 0 { 0 } else { u64::MAX }),
        blocks_found(|height, parent, _| if height % 8 == 0 { parent + 16_000 } else { 0 }),
        blocks_found(|height, parent, _| if height % 64 < 32 { 0 } else { parent + 16_000 }),
        blocks_found(|height, _, _| if height % 100 == 0 { u64::MAX } else { 0 }),
        blocks_found(|_, parent, now| rng.random_range(parent..=now + MAX_FUTURE_MS)),
    ];
    assert!(bent[0] > honest, "running ahead does gain something: {bent:?}");
    assert!(bent.iter().all(|&blocks| blocks <= honest + MAX_FUTURE_MS / 2_000 + 1), "{bent:?}");
}
