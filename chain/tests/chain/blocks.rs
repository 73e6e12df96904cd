//! Each rule of a block, refused by name and at no cost to the chain.

use animesh_chain::testing::{Builder, FEE, NOW_MS, key};
use animesh_chain::{Account, Blame, Chain, FullBlock, Target, TxStatus, solve};
use animesh_wire::{Amount, BlobInfo, Hash, Header, HeaderFields, Height, Share, cbor, merkle_root};

use crate::{RECIPIENT, anm, assert_refused, import, payload, regtest, tx, verified};

#[track_caller]
pub fn assert_block_refused(chain: &Chain, block: FullBlock, rule: &str, blame: Blame) {
    let (tip, hash) = (chain.tip(), block.hash());
    let imported = chain.import(vec![block], NOW_MS).unwrap();
    assert_refused(imported.refused.map_or(Ok(()), |refused| Err(refused.rule)), rule, blame);
    assert_eq!((imported.stored, chain.tip(), chain.header(hash).unwrap()), (0, tip, None));
}

fn with_header(builder: &Builder, change: impl FnOnce(&mut HeaderFields)) -> FullBlock {
    let mut template = builder.template(vec![], vec![]);
    change(&mut template.fields);
    template.mine()
}

#[test]
fn a_block_moves_coins_and_pays_its_miner() {
    let (chain, mut builder) = regtest();
    let paid = verified(tx(0, 0, |tx| tx.value = anm(3)));
    let to_itself = verified(tx(0, 1, |tx| tx.to = Some(tx.from)));
    let block = builder.block(vec![paid.clone(), to_itself], vec![]);
    assert_eq!(import(&chain, [block.clone()]).tip, Some(builder.tip()));

    let account = |address| chain.account(address).unwrap();
    assert_eq!(account(key(0).address()), Account { balance: Amount(anm(999_997).0 - 2 * FEE.0), nonce: 2 });
    assert_eq!(account(RECIPIENT).balance, anm(3));
    assert_eq!(account(builder.coinbase()).balance.0, anm(5).0 + 2 * FEE.0);
    assert_eq!(chain.tx_status(paid.hash()), Ok(TxStatus::Mined { height: Height(1), block: block.hash() }));
    assert_eq!(chain.tx(paid.hash()).unwrap().unwrap().cbor(), paid.cbor());
    assert_eq!(chain.full_block(block.hash()).unwrap().as_ref(), Some(&block));

    let again = import(&chain, [block]);
    assert_eq!((again.tip, again.stored), (None, 1));
}

#[test]
fn header_rules() {
    let (chain, mut builder) = regtest();
    import(&chain, builder.empty(1));
    let refused = |change: fn(&mut HeaderFields), rule, blame| {
        assert_block_refused(&chain, with_header(&builder, change), rule, blame);
    };
    refused(|header| header.height.0 += 1, "wrong height", Blame::Invalid);
    refused(|header| header.mix_seed = Hash::ZERO, "wrong mixSeed", Blame::Invalid);
    refused(|header| header.theta_micro -= 1, "wrong difficulty", Blame::Invalid);
    refused(|header| header.timestamp -= 2_001, "timestamp too early", Blame::Invalid);
    refused(|header| header.da_root = Hash([1; 32]), "wrong daRoot", Blame::Invalid);
    refused(|header| header.parent = Hash([1; 32]), "unknown parent", Blame::Retry);
    refused(|header| header.timestamp = NOW_MS + 60_001, "timestamp in the future", Blame::Retry);
    let weak = FullBlock::empty(Header::from_cbor(builder.clone().share().body()).unwrap()).unwrap();
    assert_block_refused(&chain, weak, "too little proof of work", Blame::Invalid);

    import(&chain, [with_header(&builder, |header| header.timestamp -= 2_000)]);
    import(&chain, [with_header(&builder, |header| header.timestamp = NOW_MS + 60_000)]);
}

#[test]
fn ledger_rules() {
    let (chain, builder) = regtest();
    let refused = |txs: Vec<_>, rule| {
        let block = builder.template(txs.into_iter().map(verified).collect(), vec![]).mine();
        assert_block_refused(&chain, block, rule, Blame::Invalid);
    };
    let (first, all) = (tx(0, 0, |_| ()), Amount(anm(1_000_000).0 - FEE.0));
    refused(vec![tx(0, 1, |_| ())], "nonce too high");
    refused(vec![first.clone(), tx(0, 0, |tx| tx.value.0 += 1)], "nonce too low");
    refused(vec![first.clone(), first], "repeated id");
    refused(vec![tx(0, 0, |tx| tx.value.0 = all.0 + 1)], "insufficient balance");
    refused(vec![tx(0, 0, |tx| tx.value = all), tx(0, 1, |_| ())], "insufficient balance");
    assert_eq!(chain.account(RECIPIENT), Ok(Account::default()));

    // The relay floor is the pool's policy, and no rule of a block.
    let free = tx(1, 0, |tx| tx.fee = Amount::ZERO);
    import(&chain, [builder.template(vec![verified(tx(0, 0, |tx| tx.value = all)), verified(free)], vec![]).mine()]);
    assert_eq!(chain.account(key(0).address()), Ok(Account { balance: Amount::ZERO, nonce: 1 }));
}

#[test]
fn a_block_over_24_mib_is_refused_and_a_template_stays_under() {
    let (chain, builder) = regtest();
    let txs: Vec<_> = (0..185).map(|nonce| tx(0, nonce, payload(vec![0; 128 * 1024]))).collect();
    txs.iter().for_each(|tx| chain.admit_tx(tx.clone(), animesh_chain::Origin::Peer, 0).unwrap());
    let txs = txs.into_iter().map(|tx| chain.verify_tx(tx).unwrap()).collect();
    assert_block_refused(&chain, builder.template(txs, vec![]).mine(), "block too large", Blame::Invalid);
    assert_eq!(crate::mine(&chain).txs.len(), 184);
}

#[test]
fn wrong_contents_leave_the_true_block_acceptable() {
    let (chain, mut builder) = regtest();
    let txs = builder.transfers(2);
    let block = builder.block(txs, vec![]);
    let mut swapped = block.clone();
    swapped.txs.reverse();
    assert_block_refused(&chain, swapped, "wrong contents", Blame::Retry);
    import(&chain, [block]);
}

#[test]
fn da_root_commits_to_the_blobs_in_order() {
    let (chain, builder) = regtest();
    let blob = |nonce| {
        let info = BlobInfo { commitment: Hash([nonce as u8; 32]), ns: 1, size: 5 };
        verified(tx(0, nonce, |tx| {
            (tx.to, tx.value) = (None, Amount::ZERO);
            payload(cbor::encode(&info))(tx);
        }))
    };
    let template = builder.template(vec![blob(0), verified(tx(0, 1, |_| ())), blob(2)], vec![]);
    assert_eq!(template.fields.da_root, merkle_root(&[[0; 32], [2; 32]]));
    let unpaid = solve(&HeaderFields { da_root: Hash::ZERO, ..template.fields }, Target::of(3_000_000), 0..u64::MAX);
    assert_block_refused(&chain, template.seal(unpaid.unwrap()).unwrap(), "wrong daRoot", Blame::Invalid);
    import(&chain, [template.mine()]);
}

#[test]
fn other_proofs_never_enter_a_block() {
    let (chain, builder) = regtest();
    let block = builder.template(vec![], vec![Share::new(1, b"proof", b"work")]).mine();
    assert_block_refused(&chain, block, "proof type not allowed in a block", Blame::Invalid);
}

#[test]
fn a_batch_keeps_the_blocks_before_an_invalid_one() {
    let (chain, mut builder) = regtest();
    let mut blocks = builder.empty(2);
    blocks.push(builder.block(vec![verified(tx(0, 5, |_| ()))], vec![]));
    blocks.extend(builder.empty(1));
    let imported = chain.import(blocks.clone(), NOW_MS).unwrap();
    assert_eq!((imported.stored, chain.tip().hash()), (2, blocks[1].hash()));
    assert_eq!(imported.refused.unwrap().hash, blocks[2].hash());
}

#[test]
fn locators_and_headers() {
    let (chain, mut builder) = regtest();
    assert_eq!(chain.locator(), Ok(vec![chain.genesis()]));
    let side = builder.clone().miner(1).empty(1);
    let blocks = builder.empty(100);
    import(&chain, blocks.iter().chain(&side).cloned());

    let height = |hash| chain.header(hash).unwrap().unwrap().height().0;
    let heights: Vec<_> = chain.locator().unwrap().into_iter().map(height).collect();
    assert_eq!(heights, [100, 99, 98, 97, 96, 95, 94, 93, 91, 87, 79, 63, 31, 0]);

    let after = |locators: &[Hash], stop, max| -> Vec<_> {
        chain.headers_after(locators, stop, max).unwrap().iter().map(|header| header.height.0).collect()
    };
    assert_eq!(after(&[Hash::ZERO, side[0].hash(), blocks[49].hash(), chain.genesis()], None, 2), [51, 52]);
    assert_eq!(after(&[Hash::ZERO], Some(blocks[2].hash()), 10), [1, 2, 3]);
    assert_eq!(after(&[blocks[98].hash()], None, 10), [100]);
    assert_eq!(after(&[blocks[99].hash()], None, 10), [0; 0]);
    assert_eq!(chain.header_at(Height(101)), Ok(None));
}
