//! The way into the pools and out of them into a block. No lock is held over a signature check or a read of the disk.

use std::sync::Arc;

use animesh_wire::{Address, ConnectionId, Hash, Share, Tx, cbor};
use parking_lot::MutexGuard;

use super::Chain;
use crate::pool::TxPool;
use crate::rules::share::share_header;
use crate::{Account, Origin, Rejection, StoreError, Template, VerifiedTx, is_from_the_future};

/// How full the pools are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PoolStats {
    /// Pending transactions.
    pub count: usize,
    /// The sum of their sizes.
    pub bytes: usize,
    /// The most that `bytes` can be.
    pub capacity: usize,
    /// Whether it is nearly full of transactions that can be mined now.
    pub is_congested: bool,
    /// Hash shares that wait for a block.
    pub shares: usize,
}

impl Chain {
    /// Checks the rules that do not depend on the ledger, and the signature, unless the pool has done so.
    pub fn verify_tx(&self, tx: Tx) -> Result<VerifiedTx, Rejection> {
        self.pooled_tx(tx.hash()).map_or_else(|| self.verifier.verify(tx), Ok)
    }

    /// Takes a transaction into the pool. A peer's signature is checked last, so that a useless one costs little.
    ///
    /// One of the user's own outlives the process only after [`Chain::keep_local`].
    pub fn admit_tx(&self, tx: Tx, origin: Origin, now_ms: u64) -> Result<(), Rejection> {
        self.verifier.check_fields(&tx)?;
        if tx.fee.0 < tx.size() {
            return Err(Rejection::FeeFloor { least: least_fee(&tx), found: tx.fee.0 });
        }
        let (from, nonce) = (tx.from, tx.nonce);
        let tx = match origin {
            Origin::Local => self.verify_tx(tx)?,
            Origin::Peer => {
                let (mut pool, account) = self.pool_with_account(from)?;
                pool.check(&tx, account, origin).inspect_err(|rule| pool.note_refusal(&tx, account, rule, now_ms))?;
                drop(pool);
                self.verifier.verify(tx)?
            }
        };
        let (mut pool, account) = self.pool_with_account(from)?;
        match origin {
            Origin::Local => pool.submit(tx, account)?,
            Origin::Peer => pool
                .insert(tx.clone(), account, origin, now_ms)
                .inspect_err(|rule| pool.note_refusal(&tx, account, rule, now_ms))?,
        }
        // It may have filled a gap, or freed funds.
        if let Some(next) = nonce.checked_add(1) {
            self.repool_sender(&mut pool, from, next, &mut Vec::new())?;
        }
        Ok(())
    }

    /// The peers' transactions that were evicted, or refused for a cause that has passed, and that could be mined if
    /// they were fetched again now. One that does not come is named again after a pause, which doubles each time.
    pub fn txs_to_refetch(&self, now_ms: u64) -> Vec<Hash> {
        self.txs.lock().take_due(now_ms)
    }

    /// Takes a hash share into the pool, or another envelope for relay. `source` is `None` for the user's own.
    pub fn admit_share(&self, share: Share, source: Option<ConnectionId>, now_ms: u64) -> Result<(), Rejection> {
        let origin = if source.is_some() { Origin::Peer } else { Origin::Local };
        if share.proof_type() != Share::HASH_TYPE {
            self.envelopes.lock().charge(&share, source, now_ms)?;
            if let Some(verifier) = self.options.verifiers.get(&share.proof_type()) {
                verifier.verify(&share).map_err(Rejection::Proof)?;
            }
            return self.envelopes.lock().insert(share, origin, now_ms);
        }
        let header = share_header(&self.network, &share)?;
        let mut pool = self.shares.lock();
        let checked = self.snapshot.read().recent.check(&self.network, share.id(), &header);
        match checked {
            Ok(()) if is_from_the_future(&header, now_ms) => Err(Rejection::Future),
            Ok(()) => pool.insert(share, header, origin),
            Err(Rejection::ShareParent) => {
                drop(pool);
                // The parent may also have become the tip just now, and then a second try succeeds.
                let is_stale = self.header(header.parent)?.is_some()
                    && self.snapshot.read().recent.check_unpaid(share.id(), &header).is_err();
                Err(if is_stale { Rejection::ShareParent } else { Rejection::UnknownParent })
            }
            Err(rule) => Err(rule),
        }
    }

    /// A pending transaction. This never reads the disk.
    pub fn pooled_tx(&self, hash: Hash) -> Option<VerifiedTx> {
        self.txs.lock().get(hash).cloned()
    }

    /// A pending share or a held envelope. This never reads the disk.
    pub fn pooled_share(&self, id: Hash) -> Option<Share> {
        let share = self.shares.lock().get(id).cloned();
        share.or_else(|| Some(self.envelopes.lock().get(id)?.0.clone()))
    }

    /// How full the pools are.
    pub fn pool_stats(&self) -> PoolStats {
        let txs = self.txs.lock();
        let shares = self.shares.lock().len();
        PoolStats {
            count: txs.len(),
            bytes: txs.bytes(),
            capacity: self.options.pool_bytes,
            is_congested: txs.is_congested(),
            shares,
        }
    }

    /// The pending transactions: the best-paying first, and none before its sender's earlier ones.
    pub fn pending_txs(&self) -> Vec<Hash> {
        self.txs.lock().hashes()
    }

    /// The pending hash shares and then the held envelopes, each oldest first.
    pub fn pending_shares(&self) -> Vec<Hash> {
        self.shares.lock().ids().chain(self.envelopes.lock().ids()).collect()
    }

    /// Drops what has waited for 30 minutes. It is cheap when there is nothing to drop.
    pub fn expire(&self, now_ms: u64) {
        self.txs.lock().expire(now_ms);
        self.envelopes.lock().expire(now_ms);
    }

    /// The next block, with the best that the pools offer.
    pub fn template(&self, coinbase: Address, now_ms: u64) -> Template {
        let (fields, txs, shares) = {
            let txs = self.txs.lock();
            let fields = self.tip().next_fields(&self.network, coinbase, now_ms);
            (fields, txs.for_block(), self.shares.lock().for_block(&fields))
        };
        Template::new(&self.network, fields, txs, shares)
    }

    /// The locked pool, and `from`'s account at the tip that the pool follows.
    pub(super) fn pool_with_account(&self, from: Address) -> Result<(MutexGuard<'_, TxPool>, Account), StoreError> {
        let mut pool = self.txs.lock();
        loop {
            if let Some(account) = pool.account(from) {
                return Ok((pool, account));
            }
            let snapshot = self.snapshot();
            let account = MutexGuard::unlocked(&mut pool, || self.store.guard(|| snapshot.tables.account(from)))?;
            if Arc::ptr_eq(&snapshot, &self.snapshot.read()) {
                return Ok((pool, account));
            }
        }
    }
}

/// The lowest fee with which `tx` meets the relay floor. The fee's own bytes count towards the size.
fn least_fee(tx: &Tx) -> u64 {
    let bytes = |fee: u64| cbor::encode(&fee).len() as u64;
    let rest = tx.size() - bytes(tx.fee.0);
    rest + bytes(rest + bytes(rest))
}
