//! What a block does to accounts. Coins only move, but for the rewards, and no sum wraps.
//!
//! Transactions apply in order. Fees and rewards are paid after the last, so no block can spend its own.

use std::collections::BTreeMap;

use animesh_wire::{Address, Amount};

use super::tx::cost;
use crate::{FullBlock, Network, Rejection, VerifiedTx};

/// The miner of a block gets this part of a share's reward again, for including it.
const INCLUSION_DIVISOR: u64 = 8;

/// What the ledger knows of an address. One that it has never seen has the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Account {
    /// What it holds.
    pub balance: Amount,
    /// How many of its transactions are mined, which is the nonce of its next.
    pub nonce: u64,
}

/// The accounts that one block touches.
pub(crate) type Accounts = BTreeMap<Address, Account>;

/// Reads each account that `block` touches, once. Before the block, these are its undo record.
pub(crate) fn touched<E>(
    block: &FullBlock,
    payees: &[Address],
    mut read: impl FnMut(Address) -> Result<Account, E>,
) -> Result<Accounts, E> {
    let parties = block.txs.iter().flat_map(|tx| [Some(tx.from), tx.to]).flatten();
    let mut accounts = Accounts::new();
    for address in parties.chain(payees.iter().copied()).chain([block.header().coinbase]) {
        if let std::collections::btree_map::Entry::Vacant(slot) = accounts.entry(address) {
            slot.insert(read(address)?);
        }
    }
    Ok(accounts)
}

/// The [`touched`] accounts as they are after `block`, whose shares pay `payees`.
pub(crate) fn execute(
    network: &Network,
    block: &FullBlock,
    payees: &[Address],
    mut accounts: Accounts,
) -> Result<Accounts, Rejection> {
    for tx in &block.txs {
        transfer(&mut accounts, tx).map_err(|rule| rule.in_tx(tx.hash()))?;
    }
    for &payee in payees {
        credit(&mut accounts, payee, network.share_reward)?;
    }
    let bonuses = payees.iter().map(|_| inclusion_bonus(network));
    let mut parts = block.txs.iter().map(|tx| tx.fee).chain(bonuses);
    let earned = parts.try_fold(network.block_reward, Amount::checked_add).ok_or(Rejection::Overflow)?;
    credit(&mut accounts, block.header().coinbase, earned)?;
    Ok(accounts)
}

/// The base units that exist after `blocks` blocks that include `shares` shares.
pub(crate) fn supply(network: &Network, blocks: u64, shares: u64) -> u128 {
    let units = |amount: Amount| u128::from(amount.0);
    let per_share = units(network.share_reward) + units(inclusion_bonus(network));
    let mined =
        (u128::from(blocks) * units(network.block_reward)).saturating_add(per_share.saturating_mul(shares.into()));
    mined.saturating_add(network.allocations.values().copied().map(units).sum())
}

fn inclusion_bonus(network: &Network) -> Amount {
    Amount(network.share_reward.0 / INCLUSION_DIVISOR)
}

fn transfer(accounts: &mut Accounts, tx: &VerifiedTx) -> Result<(), Rejection> {
    let sender = accounts.entry(tx.from).or_default();
    let (next, found, needed) = (sender.nonce, tx.nonce, cost(tx));
    if found < next {
        return Err(Rejection::NonceSpent { next, found });
    }
    if found > next {
        return Err(Rejection::NonceGap { next, found });
    }
    sender.balance =
        sender.balance.checked_sub(needed).ok_or(Rejection::Balance { needed, balance: sender.balance })?;
    sender.nonce = next.checked_add(1).ok_or(Rejection::Overflow)?;
    tx.to.map_or(Ok(()), |to| credit(accounts, to, tx.value))
}

fn credit(accounts: &mut Accounts, address: Address, amount: Amount) -> Result<(), Rejection> {
    let account = accounts.entry(address).or_default();
    account.balance = account.balance.checked_add(amount).ok_or(Rejection::Overflow)?;
    Ok(())
}
