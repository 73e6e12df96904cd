//! Hash shares and their rewards, and the envelopes that are only relayed.

use std::collections::BTreeMap;
use std::sync::Arc;

use animesh_chain::testing::{Builder, NOW_MS};
use animesh_chain::{Blame, Chain, ChainOptions, ProofVerifier, Rejection, Target, solve};
use animesh_wire::{Amount, ConnectionId, Hash, Header, HeaderFields, Share, cbor};

use crate::blocks::assert_block_refused;
use crate::{anm, assert_refused, import, mine, regtest, regtest_with};

fn admit(chain: &Chain, share: &Share) -> Result<(), Rejection> {
    chain.admit_share(share.clone(), Some(ConnectionId(1)), NOW_MS)
}

fn share_with(builder: &Builder, change: impl FnOnce(&mut HeaderFields)) -> Share {
    let mut template = builder.template(vec![], vec![]);
    change(&mut template.fields);
    Share::of_header(&solve(&template.fields, template.share_target(), 0..u64::MAX).unwrap())
}

#[test]
fn a_share_pays_its_finder_and_its_miner_once() {
    let (chain, builder) = regtest();
    let mut finder = builder.miner(1);
    let share = finder.share();
    admit(&chain, &share).unwrap();
    assert_refused(admit(&chain, &share), "already known", Blame::Ignore);

    let block = mine(&chain);
    assert_eq!(block.shares, std::slice::from_ref(&share));
    assert_eq!(chain.account(finder.coinbase()).unwrap().balance, Amount(250_000_000));
    assert_eq!(chain.account(block.header().coinbase).unwrap().balance.0, anm(5).0 + 31_250_000);
    assert_eq!((chain.pending_share(share.id()), chain.share(share.id())), (None, Ok(Some(share.clone()))));
    assert_refused(admit(&chain, &share), "share already paid", Blame::Ignore);
}

#[test]
fn each_rule_holds_in_the_pool_and_in_a_block() {
    let (chain, mut builder) = regtest();
    let (too_old, _) = (builder.share(), import(&chain, builder.empty(1)));
    let (oldest, paid) = (builder.share(), builder.share());
    import(&chain, [builder.block(vec![], vec![paid.clone()])]);
    import(&chain, builder.empty(6));

    let refused = |share: Share, rule, blame| {
        assert_refused(admit(&chain, &share), rule, blame);
        assert_block_refused(&chain, builder.template(vec![], vec![share]).mine(), rule, Blame::Invalid);
    };
    let header = Header::from_cbor(oldest.body()).unwrap();
    let nonces = (0..).map(|nonce| Header::new(HeaderFields { nonce, ..*header }));
    let weak = nonces.into_iter().find(|header| !Target::of(1_000_000).is_met_by(header.hash())).unwrap();
    refused(Share::of_header(&weak), "too little proof of work", Blame::Invalid);
    refused(Share::new(0, b"junk", b"junk"), "malformed share", Blame::Invalid);
    // The same header with its `hash` key would be a second id for one nullifier.
    refused(Share::new(0, &cbor::encode(&header), oldest.nullifier()), "malformed share", Blame::Invalid);
    refused(Share::new(0, oldest.body(), &[1; 32]), "wrong nullifier", Blame::Invalid);
    refused(share_with(&builder, |header| header.theta_micro -= 1), "wrong difficulty", Blame::Invalid);
    refused(share_with(&builder, |header| header.mix_seed = Hash::ZERO), "wrong mixSeed", Blame::Invalid);
    refused(too_old, "stale share", Blame::Ignore);
    refused(paid, "share already paid", Blame::Ignore);
    refused(Share::of_header(&builder.tip().header), "share already paid", Blame::Ignore);
    assert_refused(
        admit(&chain, &share_with(&builder, |header| header.parent.0[0] = 1)),
        "unknown parent",
        Blame::Retry,
    );
    let early = share_with(&builder, |header| header.timestamp = NOW_MS + 60_001);
    assert_refused(admit(&chain, &early), "timestamp in the future", Blame::Retry);

    let any_roots = share_with(&builder, |header| header.tx_root = Hash([1; 32]));
    [&any_roots, &oldest].iter().for_each(|share| admit(&chain, share).unwrap());
    assert_eq!(mine(&chain).shares, [oldest, any_roots]);
}

#[test]
fn a_share_may_be_a_minute_past_its_block() {
    let (chain, builder) = regtest();
    let [in_time, late] = [60_000, 60_001].map(|ahead| share_with(&builder, |header| header.timestamp += ahead));
    let block = builder.template(vec![], vec![late.clone()]).mine();
    assert_block_refused(&chain, block, "share timestamp too late", Blame::Invalid);
    [&in_time, &late].iter().for_each(|share| admit(&chain, share).unwrap());
    assert_eq!((mine(&chain).shares, mine(&chain).shares), (vec![in_time], vec![late]));
}

#[test]
fn the_pool_is_bounded_and_forgets_stale_shares() {
    let (chain, mut builder) = regtest_with(ChainOptions { pool_shares: 2, ..ChainOptions::default() });
    let [first, second, third] = std::array::from_fn(|_| builder.share());
    [&first, &second].iter().for_each(|share| admit(&chain, share).unwrap());
    assert_refused(admit(&chain, &third), "share pool full", Blame::Retry);
    chain.admit_share(third.clone(), None, NOW_MS).unwrap();

    import(&chain, builder.empty(1));
    let newer = builder.share();
    admit(&chain, &newer).unwrap();
    assert_eq!(chain.pending_shares(), [third.id(), newer.id()]);
    import(&chain, builder.empty(7));
    assert_eq!(chain.pending_shares(), [newer.id()]);
}

#[test]
fn a_block_takes_at_most_512_shares() {
    let (chain, mut builder) = regtest();
    (0..513).for_each(|_| admit(&chain, &builder.share()).unwrap());
    assert_eq!((mine(&chain).shares.len(), mine(&chain).shares.len()), (512, 1));
}

#[test]
fn other_proofs_are_relayed_once_per_nullifier_and_never_mined() {
    let only_true = |envelope: &Share| if envelope.body() == b"true" { Ok(()) } else { Err("it is false".to_owned()) };
    let verifiers = BTreeMap::from([(4, Arc::new(only_true) as Arc<dyn ProofVerifier>)]);
    let (chain, _) = regtest_with(ChainOptions { verifiers, ..ChainOptions::default() });
    let (unchecked, checked) = (Share::new(1, b"anything", b"a"), Share::new(4, b"true", b"b"));
    admit(&chain, &unchecked).unwrap();
    assert_refused(admit(&chain, &Share::new(2, b"again", b"a")), "nullifier already seen", Blame::Ignore);
    assert_refused(admit(&chain, &Share::new(5, b"", b"c")), "unknown proof type", Blame::Ignore);
    // A false proof does not use up the true one's nullifier.
    assert_refused(admit(&chain, &Share::new(4, b"false", b"b")), "it is false", Blame::Ignore);
    admit(&chain, &checked).unwrap();

    assert_eq!(mine(&chain).shares, []);
    assert_eq!(chain.pending_shares(), [unchecked.id(), checked.id()]);
    chain.expire(NOW_MS + 30 * 60 * 1000);
    assert_eq!(chain.pending_share(checked.id()), None);
    assert_refused(admit(&chain, &checked), "nullifier already seen", Blame::Ignore);
}

#[test]
fn envelopes_keep_to_the_budgets_of_each_peer_and_of_the_node() {
    let (chain, _) = regtest();
    let mut serial = 0_u32;
    let mut taken = |peer, now_ms| {
        let offer = |_: &usize| {
            serial += 1;
            let result = chain.admit_share(
                Share::new(1, &[0; 127 * 1024], &serial.to_be_bytes()),
                Some(ConnectionId(peer)),
                now_ms,
            );
            result.inspect_err(|rule| assert_eq!(*rule, Rejection::EnvelopeBudget)).is_ok()
        };
        (0..).take_while(offer).count()
    };
    assert_eq!((0..10).map(|peer| taken(peer, 0)).collect::<Vec<_>>(), [4, 4, 4, 4, 4, 4, 4, 4, 0, 0]);
    assert_eq!((taken(0, 16_000), taken(8, 16_000)), (1, 4));
    assert_eq!(chain.pending_shares().len(), 32);
}
