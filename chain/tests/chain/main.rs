//! The chain, through its public interface.

mod archive;
mod blocks;
mod crashes;
mod damage;
mod disk;
mod forks;
mod mempool;
mod networks;
mod payments;
mod retarget;
mod shares;
mod store;
mod trees;
mod vectors;

use std::fmt::Debug;

use animesh_chain::testing::{self, Builder, NOW_MS, key};
use animesh_chain::{Blame, Chain, ChainOptions, FullBlock, Imported, Network, Rejection, TxVerifier, VerifiedTx};
use animesh_wire::{Address, Amount, Tx, TxFields};

/// An address that nothing else uses.
const RECIPIENT: Address = Address([7; 34]);

fn anm(whole: u64) -> Amount {
    Amount(whole * Amount::ANM.0)
}

fn regtest() -> (Chain, Builder) {
    regtest_with(ChainOptions::default())
}

fn regtest_with(options: ChainOptions) -> (Chain, Builder) {
    (Chain::in_memory(Network::regtest(), options).unwrap(), Builder::new(&Network::regtest()))
}

/// A regtest transfer of one base unit from `dev<dev>` to [`RECIPIENT`], with whatever `change` makes of it.
fn tx(dev: usize, nonce: u64, change: impl FnOnce(&mut TxFields)) -> Tx {
    let mut fields = testing::fields(&Network::regtest(), key(dev).address(), RECIPIENT, nonce, Amount(1));
    change(&mut fields);
    key(dev).sign_tx(fields)
}

fn payload(bytes: impl Into<Vec<u8>>) -> impl FnOnce(&mut TxFields) {
    |fields| {
        fields.payload = bytes.into().into();
        fields.gas = TxFields::least_gas(fields.payload.len());
        fields.fee.0 += fields.payload.len() as u64;
    }
}

fn verified(tx: Tx) -> VerifiedTx {
    TxVerifier::new(&Network::regtest()).verify(tx).unwrap()
}

/// Imports blocks that must all be taken.
#[track_caller]
fn import(chain: &Chain, blocks: impl IntoIterator<Item = FullBlock>) -> Imported {
    let imported = chain.import(blocks.into_iter().collect(), NOW_MS).unwrap();
    assert_eq!(imported.refused, None);
    imported
}

/// Mines what the pools hold.
#[track_caller]
fn mine(chain: &Chain) -> FullBlock {
    let block = chain.template(Address([9; 34]), chain.tip().header.timestamp + 2_000).mine();
    import(chain, [block.clone()]);
    block
}

#[track_caller]
fn assert_refused<T: Debug>(result: Result<T, Rejection>, rule: &str, blame: Blame) {
    let rejection = result.unwrap_err();
    assert!(rejection.to_string().contains(rule), "expected {rule:?}, found: {rejection}");
    assert_eq!(rejection.blame(), blame, "{rejection}");
}

#[track_caller]
fn assert_says<T: Debug, E: ToString>(result: Result<T, E>, words: &str) {
    let message = result.err().map(|error| error.to_string()).expect("an error");
    assert!(message.contains(words), "expected {words:?}, found: {message}");
}

/// The seeds of a sweep: `0..count`, or as many as `ANIMESH_SWEEP` says.
fn seeds(count: u64) -> std::ops::Range<u64> {
    0..std::env::var("ANIMESH_SWEEP").map_or(count, |text| text.parse().expect("ANIMESH_SWEEP is a number"))
}

fn is_on_best_chain(chain: &Chain, block: &FullBlock) -> bool {
    chain.header_at(block.header().height).unwrap().is_some_and(|info| info.hash() == block.hash())
}
