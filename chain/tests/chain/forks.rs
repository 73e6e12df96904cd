//! Fork choice, and all that follows a reorganisation.

use animesh_chain::testing::{Builder, NOW_MS, key};
use animesh_chain::{Account, Blame, Chain, ChainOptions, FullBlock, Network, Origin, Rejection, TxStatus};
use animesh_wire::{Amount, Height};

use crate::{RECIPIENT, assert_refused, import, is_on_best_chain, mine, regtest, regtest_with, tx, verified};

pub fn refusal(chain: &Chain, blocks: Vec<FullBlock>) -> Result<(), Rejection> {
    chain.import(blocks, NOW_MS).unwrap().refused.map_or(Ok(()), |refused| Err(refused.rule))
}

#[test]
fn a_tie_goes_to_the_lower_hash_in_either_order() {
    let mut blocks: Vec<_> = (0..2).flat_map(|n| Builder::new(&Network::regtest()).miner(n).empty(1)).collect();
    for _ in 0..2 {
        let (chain, _) = regtest();
        import(&chain, blocks.clone());
        assert_eq!(Some(chain.tip().hash()), blocks.iter().map(FullBlock::hash).min());
        blocks.reverse();
    }
}

#[test]
fn work_counts_and_not_height() {
    let network = Network { theta_micro: 4_000_000, ..Network::devnet() };
    let paced = |step_ms, count| {
        let mut builder = Builder::new(&network);
        let next = |_| {
            let mut template = builder.template(vec![], vec![]);
            template.fields.timestamp = builder.now_ms() + step_ms;
            builder.mine(&template)
        };
        (0..count).map(next).collect::<Vec<_>>()
    };
    let chain = Chain::in_memory(network.clone(), ChainOptions::default()).unwrap();
    import(&chain, paced(16_000, 12));
    assert_eq!(import(&chain, paced(0, 8)).reorg_depth, 12);
    assert_eq!((chain.tip().height(), chain.header_at(Height(9))), (Height(8), Ok(None)));
    chain.verify(|_| ()).unwrap();
}

#[test]
fn balances_rewards_indexes_and_pools_follow_there_and_back() {
    let (chain, builder) = regtest();
    let (mut old, mut new, mut finder) = (builder.clone(), builder.clone().miner(1), builder.miner(2));
    let [lost, shared, outspent, rival] =
        [(0, 1), (1, 2), (2, 4), (2, 8)].map(|(dev, value)| verified(tx(dev, 0, |tx| tx.value.0 = value)));
    let (share, follower) = (finder.share(), tx(0, 1, |_| ()));
    let first = old.block(vec![lost.clone(), shared.clone(), outspent.clone()], vec![share.clone()]);
    import(&chain, [first.clone()]);
    chain.admit_tx(follower.clone(), Origin::Peer, 0).unwrap();

    let branch = [new.block(vec![], vec![]), new.block(vec![shared.clone(), rival], vec![])];
    let imported = import(&chain, branch.clone());
    assert_eq!((imported.tip, imported.reorg_depth), (Some(new.tip()), 1));
    assert_eq!((imported.returned, imported.returned_shares), (vec![lost.tx().clone()], vec![share]));
    assert_eq!(chain.pending_txs(), [lost.hash(), follower.hash()]);
    assert_eq!(chain.account(RECIPIENT).unwrap().balance, Amount(2 + 8));
    assert_eq!([old.coinbase(), finder.coinbase()].map(|miner| chain.account(miner).unwrap()), [Account::default(); 2]);
    assert_eq!(chain.tx_status(shared.hash()), Ok(TxStatus::Mined { height: Height(2), block: branch[1].hash() }));
    assert_eq!(chain.tx_status(outspent.hash()), Ok(TxStatus::Unknown));
    assert_eq!((is_on_best_chain(&chain, &first), chain.block(first.hash())), (false, Ok(Some(first.block.clone()))));
    chain.verify(|_| ()).unwrap();

    assert_eq!(import(&chain, old.empty(2)).reorg_depth, 2);
    assert_eq!(chain.account(RECIPIENT).unwrap().balance, Amount(1 + 2 + 4));
    assert_eq!(chain.tx_status(shared.hash()), Ok(TxStatus::Mined { height: Height(1), block: first.hash() }));
    let next = mine(&chain);
    assert_eq!((next.block.txids(), next.shares.len()), (&[follower.hash()][..], 0));
    chain.verify(|_| ()).unwrap();
}

#[test]
fn a_branch_that_fails_half_way_leaves_the_old_one_in_place() {
    let (chain, mut old) = regtest();
    let mut new = old.clone().miner(1);
    let txs = old.transfers(3);
    import(&chain, [old.block(txs, vec![])].into_iter().chain(old.empty(5)));
    let before = chain.account(key(0).address());

    let mut branch = vec![new.block(vec![verified(tx(0, 0, |_| ()))], vec![])];
    let mut repaired = new.clone();
    branch.push(new.block(vec![verified(tx(0, 0, |tx| tx.value.0 = 2))], vec![]));
    let mut cousin = new.clone().miner(2);
    branch.extend(new.empty(3).into_iter().chain(cousin.empty(1)));
    import(&chain, branch.clone());

    let imported = chain.import(new.empty(2), NOW_MS).unwrap();
    assert_eq!((imported.tip, imported.reorg_depth, imported.returned.len()), (None, 0, 0));
    assert_eq!(imported.refused.map(|refused| refused.hash), Some(branch[1].hash()));
    assert_eq!((chain.tip(), chain.account(key(0).address())), (old.tip(), before));
    assert_eq!((chain.account(RECIPIENT), chain.header(branch[1].hash())), (Ok(Account::default()), Ok(None)));
    chain.verify(|_| ()).unwrap();

    assert_refused(refusal(&chain, branch), "invalid branch", Blame::Invalid);
    assert_refused(refusal(&chain, cousin.empty(9)), "invalid branch", Blame::Invalid);
    import(&chain, repaired.empty(6));
    assert_eq!(chain.tip(), repaired.tip());
}

/// Deep enough to merge the block index, with more miners than a batch keeps accounts in memory.
#[test]
fn a_very_deep_reorganisation() {
    let network = Network { theta_micro: 0, theta_min: 0, ..Network::regtest() };
    let chain = Chain::in_memory(network.clone(), ChainOptions::default()).unwrap();
    let (mut old, mut new) = (Builder::new(&network), Builder::new(&network).miner(1));
    let paid = old.transfer(0);
    let mut blocks = vec![old.block(vec![paid.clone()], vec![])];
    blocks.extend((0..16_500_u32).map(|n| {
        let mut template = old.template(vec![], vec![]);
        template.fields.coinbase.0[..4].copy_from_slice(&n.to_be_bytes());
        old.mine(&template)
    }));
    import(&chain, blocks.clone());
    chain.admit_tx(old.transfer(0).into_tx(), Origin::Peer, 0).unwrap();

    let imported = import(&chain, new.empty(16_502));
    assert_eq!((imported.reorg_depth, imported.returned), (16_501, vec![paid.into_tx()]));
    assert_eq!(chain.account(blocks[9].header().coinbase), Ok(Account::default()));
    assert_eq!(chain.header(blocks[9].hash()).unwrap().unwrap().height(), Height(10));
    assert_eq!(mine(&chain).txs.len(), 2);
    chain.verify(|_| ()).unwrap();
}

#[test]
fn an_operator_can_limit_the_depth() {
    let (chain, mut builder) = regtest_with(ChainOptions { max_reorg_depth: Some(3), ..ChainOptions::default() });
    import(&chain, builder.empty(1));
    let mut too_deep = builder.clone().miner(1);
    import(&chain, builder.empty(1));
    import(&chain, too_deep.empty(1));
    let mut allowed = builder.clone().miner(2);
    import(&chain, builder.empty(3));

    assert_eq!(chain.final_height(), Height(2));
    assert_refused(
        refusal(&chain, too_deep.empty(9)),
        "below height 2, which the depth limit makes final",
        Blame::Ignore,
    );
    assert_eq!(import(&chain, allowed.empty(4)).reorg_depth, 3);
}

#[test]
fn a_checkpoint_pins_its_block_and_all_before() {
    let mut builder = Builder::new(&Network::regtest());
    let (other, blocks) = (builder.clone().miner(1).empty(9), builder.empty(3));
    let network = Network { checkpoints: [(Height(3), blocks[2].hash())].into(), ..Network::regtest() };
    let open = || Chain::in_memory(network.clone(), ChainOptions::default()).unwrap();
    assert_refused(refusal(&open(), other.clone()), "checkpoint missed", Blame::Ignore);

    let chain = open();
    import(&chain, blocks);
    assert_refused(refusal(&chain, other), "a checkpoint makes final", Blame::Ignore);
}
