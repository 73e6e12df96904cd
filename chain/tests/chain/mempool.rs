//! What the transaction pool takes, keeps and hands to a miner.

use animesh_chain::testing::{self, FEE, key};
use animesh_chain::{Blame, Chain, ChainOptions, Network, Origin, Rejection, TxStatus, TxVerifier};
use animesh_handshake::SecretKey;
use animesh_wire::{Amount, Hash, SigAlg, Tx, TxFields};
use proptest::prelude::*;

use crate::{RECIPIENT, anm, assert_refused, mine, payload, regtest, regtest_with, tx};

const HALF_HOUR_MS: u64 = 30 * 60 * 1000;

fn admit(chain: &Chain, tx: &Tx) -> Result<(), Rejection> {
    chain.admit_tx(tx.clone(), Origin::Peer, 0)
}

fn paying(dev: usize, nonce: u64, fee: u64) -> Tx {
    tx(dev, nonce, |tx| tx.fee = Amount(fee))
}

fn hashes<const N: usize>(txs: [&Tx; N]) -> Vec<Hash> {
    txs.map(Tx::hash).into()
}

/// A pool with room for `count` transfers.
fn small_pool(count: usize) -> Chain {
    regtest_with(ChainOptions { pool_bytes: count * 5_500, ..ChainOptions::default() }).0
}

#[test]
fn each_rule_is_named() {
    let (chain, _) = regtest();
    let refused = |tx: Tx, rule, blame| {
        for origin in [Origin::Peer, Origin::Local] {
            assert_refused(chain.admit_tx(tx.clone(), origin, 0), rule, blame);
        }
    };
    let good = tx(0, 0, |_| ());
    let (fields, alg) = (TxFields::clone(&good), good.sig_alg());
    chain.verify_tx(good.clone()).unwrap();

    refused(tx(0, 0, |tx| tx.chain_id = 1), "wrong chain id", Blame::Invalid);
    refused(tx(0, 0, |tx| tx.gas -= 1), "gas too low", Blame::Invalid);
    refused(tx(0, 0, |tx| tx.payload = vec![0].into()), "gas too low: it must be at least 21016", Blame::Invalid);
    refused(tx(0, 0, payload(vec![0; 128 * 1024 + 1])), "payload too large", Blame::Invalid);
    refused(tx(0, 0, |tx| tx.value = Amount(u64::MAX)), "amount overflow", Blame::Invalid);
    refused(tx(0, 0, |tx| tx.to = None), "must have a value of 0", Blame::Invalid);
    refused(tx(0, 0, |tx| (tx.to, tx.value) = (None, Amount::ZERO)), "must have the payload", Blame::Invalid);
    // The sender's true key is cached by now, and must not vouch for any of these.
    refused(key(1).sign_tx(fields.clone()), "wrong sender", Blame::Invalid);
    refused(
        Tx::new(fields.clone(), SigAlg::DILITHIUM3, good.public_key(), good.signature()),
        "wrong sender",
        Blame::Invalid,
    );
    refused(Tx::new(fields.clone(), SigAlg(7), good.public_key(), good.signature()), "not allowed", Blame::Invalid);
    refused(Tx::new(fields.clone(), alg, good.public_key(), b""), "bad signature", Blame::Invalid);
    let altered = TxFields { value: anm(1), ..fields };
    refused(Tx::new(altered, alg, good.public_key(), good.signature()), "bad signature", Blame::Invalid);
    refused(paying(0, 0, good.size() - 1), "fee too low", Blame::Ignore);
    refused(tx(0, 0, |tx| tx.value = anm(1_000_000)), "insufficient balance", Blame::Retry);
    assert_eq!(chain.mempool_stats().count, 0);

    admit(&chain, &paying(1, 0, good.size())).unwrap();
    admit(&chain, &good).unwrap();
    refused(good.clone(), "already known", Blame::Ignore);
    mine(&chain);
    refused(good, "nonce too low", Blame::Ignore);
}

#[test]
fn a_network_chooses_its_algorithms() {
    let (network, key) = (Network::regtest(), SecretKey::generate(SigAlg::DILITHIUM3).unwrap());
    let tx = testing::transfer(&network, &key, RECIPIENT, 0, Amount(1));
    TxVerifier::new(&network).verify(tx.clone()).unwrap();
    let strict = TxVerifier::new(&Network { sig_algs: vec![SigAlg::ML_DSA_65], ..network });
    assert_refused(strict.verify(tx), "does not accept dilithium3", Blame::Invalid);
}

#[test]
fn a_later_nonce_waits_for_the_gap() {
    let (chain, _) = regtest();
    let [first, second, third] = [0, 1, 2].map(|nonce| tx(0, nonce, |_| ()));
    admit(&chain, &third).unwrap();
    admit(&chain, &first).unwrap();
    assert_eq!(chain.next_nonce(first.from), Ok(1));
    assert_eq!(mine(&chain).block.txids(), [first.hash()]);
    assert_eq!(chain.tx_status(third.hash()), Ok(TxStatus::Pending));

    admit(&chain, &second).unwrap();
    assert_eq!(chain.next_nonce(first.from), Ok(3));
    assert_eq!(mine(&chain).block.txids(), hashes([&second, &third]));
    assert_eq!((chain.mempool_stats().bytes, chain.next_nonce(first.from)), (0, Ok(3)));
}

#[test]
fn the_best_fee_per_byte_goes_first_but_never_before_its_predecessor() {
    let (chain, _) = regtest();
    let (cheap, dear_behind_it, middling) = (paying(0, 0, 10_000), paying(0, 1, 90_000), paying(1, 0, 20_000));
    let large = tx(2, 0, payload(vec![0; 100_000]));
    [&large, &dear_behind_it, &cheap, &middling].iter().for_each(|tx| admit(&chain, tx).unwrap());
    assert_eq!(chain.pending_txs(), hashes([&middling, &cheap, &dear_behind_it, &large]));
    assert_eq!(chain.pending_txs(), mine(&chain).block.txids());
}

#[test]
fn a_replacement_pays_a_tenth_more() {
    let (chain, _) = regtest();
    let (old, new) = (paying(0, 0, 10_000), paying(0, 0, 11_000));
    admit(&chain, &old).unwrap();
    assert_refused(admit(&chain, &paying(0, 0, 10_999)), "a fee 10% higher, at least 0.000011 ANM", Blame::Ignore);
    admit(&chain, &new).unwrap();
    assert_eq!((chain.pending_txs(), chain.tx_status(old.hash())), (hashes([&new]), Ok(TxStatus::Unknown)));
}

#[test]
fn the_same_coins_are_pending_only_once() {
    let (chain, _) = regtest();
    let most = |dev, nonce| tx(dev, nonce, |tx| tx.value = anm(600_000));
    let (first, earlier) = (most(0, 0), most(1, 0));
    admit(&chain, &first).unwrap();
    assert_refused(admit(&chain, &most(0, 1)), "a double spend", Blame::Retry);
    // In the other order, the nonce that can be mined wins.
    admit(&chain, &most(1, 1)).unwrap();
    admit(&chain, &earlier).unwrap();
    assert_eq!(chain.pending_txs(), hashes([&first, &earlier]));
}

#[test]
fn a_sender_has_a_bounded_queue_whose_gap_can_still_fill() {
    let (chain, _) = regtest_with(ChainOptions { pool_txs_per_sender: 2, ..ChainOptions::default() });
    let txs = [0, 1, 2, 3].map(|nonce| tx(0, nonce, |_| ()));
    txs[1..3].iter().for_each(|tx| admit(&chain, tx).unwrap());
    assert_refused(admit(&chain, &txs[3]), "too many pending transactions", Blame::Retry);
    admit(&chain, &txs[0]).unwrap();
    assert_eq!(chain.pending_txs(), hashes([&txs[0], &txs[1]]));
}

#[test]
fn a_full_mempool_drops_gaps_then_low_fees_and_never_the_users_own() {
    let chain = small_pool(3);
    let (own, low, behind_a_gap) = (paying(0, 0, 6_000), paying(1, 0, 7_000), paying(2, u64::MAX, 900_000));
    chain.admit_tx(own.clone(), Origin::Local, 0).unwrap();
    [&low, &behind_a_gap].iter().for_each(|tx| admit(&chain, tx).unwrap());
    let (middle, high) = (paying(3, 0, 8_000), paying(4, 0, 9_000));
    admit(&chain, &middle).unwrap();
    assert_eq!(chain.pending_txs(), hashes([&middle, &low, &own]));
    assert_refused(admit(&chain, &paying(5, 0, 7_000)), "mempool full", Blame::Retry);
    admit(&chain, &high).unwrap();

    // This one outbids `middle` but needs the room of `high` too, so neither goes.
    let large = tx(6, 0, |tx| {
        payload(vec![0; 5_000])(tx);
        tx.fee = Amount(16_500);
    });
    assert_refused(admit(&chain, &large), "mempool full", Blame::Retry);
    assert_eq!(chain.pending_txs(), hashes([&high, &middle, &own]));

    (1..3).for_each(|nonce| chain.admit_tx(paying(0, nonce, 6_000), Origin::Local, 0).unwrap());
    assert_refused(chain.admit_tx(paying(7, 0, 900_000), Origin::Local, 0), "mempool full", Blame::Retry);
}

#[test]
fn the_users_transactions_behind_a_gap_keep_nothing_minable_out() {
    let chain = small_pool(3);
    let waiting = [1, 2, 3].map(|nonce| paying(0, nonce, 900_000));
    waiting.iter().for_each(|tx| chain.admit_tx(tx.clone(), Origin::Local, 0).unwrap());
    assert!(!chain.mempool_stats().is_congested);
    let (theirs, own) = (paying(1, 0, 6_000), paying(2, 0, 6_000));
    admit(&chain, &theirs).unwrap();
    chain.admit_tx(own.clone(), Origin::Local, 0).unwrap();
    assert_eq!(mine(&chain).block.txids(), hashes([&theirs, &own]));
    assert_eq!(chain.mempool_stats().count, 3);

    let first = paying(0, 0, 6_000);
    chain.admit_tx(first.clone(), Origin::Local, 0).unwrap();
    assert!(chain.mempool_stats().is_congested);
    assert_eq!(mine(&chain).block.txids(), hashes([&first, &waiting[0], &waiting[1]]));
    assert_eq!(mine(&chain).block.txids(), hashes([&waiting[2]]));
}

#[test]
fn the_fee_that_a_refusal_names_is_enough() {
    let (chain, _) = regtest();
    let Err(Rejection::FeeFloor { least, .. }) = admit(&chain, &paying(0, 0, 1)) else { panic!("it is taken") };
    assert_refused(admit(&chain, &paying(0, 0, least - 1)), &format!("is {} ANM", Amount(least)), Blame::Ignore);
    admit(&chain, &paying(0, 0, least)).unwrap();
}

#[test]
fn only_a_peers_transactions_expire() {
    let (chain, _) = regtest();
    let [theirs, later, own, adopted] = [0, 1, 2, 3].map(|dev| tx(dev, 0, |_| ()));
    admit(&chain, &theirs).unwrap();
    chain.admit_tx(later.clone(), Origin::Peer, 1).unwrap();
    chain.admit_tx(own.clone(), Origin::Local, 0).unwrap();
    admit(&chain, &adopted).unwrap();
    assert_eq!(chain.admit_tx(adopted.clone(), Origin::Local, 0), Err(Rejection::Known));

    chain.expire(HALF_HOUR_MS - 1);
    assert_eq!(chain.mempool_stats().count, 4);
    chain.expire(HALF_HOUR_MS);
    assert_eq!(chain.pending_txs(), hashes([&later, &own, &adopted]));
    chain.expire(u64::MAX);
    assert_eq!(chain.pending_txs(), hashes([&own, &adopted]));
}

#[test]
fn admission_races_commits_and_loses_nothing() {
    let (chain, _) = regtest();
    let txs: Vec<_> = (0..300).map(|i| tx(i % 10, i as u64 / 10, |_| ())).collect();
    std::thread::scope(|scope| {
        let submitter = scope.spawn(|| {
            for tx in &txs {
                admit(&chain, tx).unwrap();
                assert_ne!(chain.tx_status(tx.hash()), Ok(TxStatus::Unknown));
            }
        });
        while !submitter.is_finished() {
            mine(&chain);
        }
    });
    mine(&chain);
    assert_eq!((chain.account(RECIPIENT).unwrap().balance, chain.mempool_stats().count), (Amount(300), 0));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn whatever_comes_the_mempool_keeps_its_bound_and_its_blocks_are_valid(
        steps in prop::collection::vec((0..3_usize, 0..5_u64, 1..5_u64, 0..400_000_u64, 0..8_u8), 1..40),
    ) {
        let chain = small_pool(6);
        for (dev, nonce, fees, value, kind) in steps {
            let tx = tx(dev, nonce, |tx| (tx.fee, tx.value) = (Amount(FEE.0 * fees), anm(value)));
            let before = chain.pending_txs();
            match chain.admit_tx(tx.clone(), if kind == 1 { Origin::Local } else { Origin::Peer }, 0) {
                Ok(()) => prop_assert!(chain.mempool_tx(tx.hash()).is_some()),
                Err(_) => prop_assert_eq!(chain.pending_txs(), before),
            }
            if kind == 0 {
                mine(&chain);
            }
            let sizes: Vec<_> = chain.pending_txs().into_iter().map(|hash| chain.mempool_tx(hash).unwrap().size()).collect();
            let stats = chain.mempool_stats();
            prop_assert_eq!((stats.count, stats.bytes as u64), (sizes.len(), sizes.iter().sum()));
            prop_assert!(stats.bytes <= stats.capacity);
        }
        mine(&chain);
    }
}

#[test]
fn what_was_evicted_or_refused_is_refetched_in_order_once_it_fits_and_ever_more_rarely_if_nobody_has_it() {
    let txs: Vec<_> = (0..6).map(|nonce| tx(0, nonce, |_| {})).collect();
    let (chain, _) = regtest_with(ChainOptions { pool_bytes: 2 * 5_600, ..ChainOptions::default() });
    let admit = |tx: &Tx| chain.admit_tx(tx.clone(), Origin::Peer, 0);
    // Nonce 5 is evicted, and the three before it are refused. Nonce 9 follows a gap.
    [5, 0, 1].into_iter().for_each(|nonce| admit(&txs[nonce]).unwrap());
    for refused in [&txs[4], &txs[2], &txs[3], &tx(0, 9, |_| {})] {
        assert_eq!(admit(refused), Err(Rejection::PoolFull));
    }
    for pair in txs[2..].chunks(2) {
        assert_eq!(chain.txs_to_refetch(0), []);
        mine(&chain);
        assert_eq!(chain.txs_to_refetch(0), [pair[0].hash(), pair[1].hash()]);
        assert_eq!(chain.txs_to_refetch(0), [], "those on their way take the room");
        pair.iter().for_each(|tx| admit(tx).unwrap());
    }
    assert_eq!(admit(&tx(0, 6, |_| {})), Err(Rejection::PoolFull));
    mine(&chain);
    let asked_at = (0..40).filter(|second| !chain.txs_to_refetch(second * 1000).is_empty());
    assert_eq!(Vec::from_iter(asked_at), [0, 2, 6, 14, 30]);
    chain.expire(30 * 60 * 1000);
    assert_eq!(chain.txs_to_refetch(30 * 60 * 1000), []);
}
