//! What the node's own user submitted. It is on disk until it is mined or never can be, whatever happens to the pool.

use std::collections::BTreeSet;
use std::sync::Arc;

use animesh_wire::{Address, Hash, Share, Tx};
use parking_lot::MutexGuard;

use super::Chain;
use crate::pool::{LocalTx, TxPool};
use crate::rules::share::share_header;
use crate::store::{Fault, LocalShare, Tables, WriteTxn};
use crate::{Delay, Origin, Rejection, StoreError, VerifiedTx};

impl Chain {
    /// Makes admitted submissions outlive the process, in one commit. Acknowledge them to the user only after this.
    pub fn keep_local(&self, txs: &[Tx], shares: &[Share]) -> Result<(), StoreError> {
        let _writer = self.writer.lock();
        let nonces = BTreeSet::from_iter(txs.iter().map(|tx| (tx.from, tx.nonce)));
        let (senders, txs) = {
            let locals = &mut self.txs.lock().locals;
            let submitted = nonces.iter().flat_map(|&(from, nonce)| locals.with_nonce(from, nonce));
            let unsaved = Vec::from_iter(submitted.filter_map(|local| local.unsaved.clone()));
            (locals.take_unsaved_senders(), unsaved)
        };
        let shares: Vec<_> = shares.iter().filter_map(|share| self.local_share(share.id())).collect();
        if senders.is_empty() && txs.is_empty() && shares.is_empty() {
            return Ok(());
        }
        let pooled_shares = self.shares.lock().len() + self.envelopes.lock().len();
        self.store.write(|tables| {
            tables.put_local_senders(senders)?;
            tables.put_local_txs(&txs)?;
            shares.iter().try_for_each(|share| tables.put_local_share(share))?;
            // Every block sweeps too. This bounds the table where none come.
            if tables.local_share_count()? > 2 * pooled_shares as u64 {
                self.sweep_local_shares(tables)?;
            }
            Ok(((), true))
        })?;
        let snapshot = Arc::new(self.store.snapshot()?);
        *self.snapshot.write() = snapshot;
        let mut pool = self.txs.lock();
        txs.iter().for_each(|tx| pool.locals.mark_saved(tx));
        Ok(())
    }

    /// The user's submissions that are in the pools, to be offered again. Any that can return there do so first.
    pub fn local_pending(&self) -> Result<(Vec<Tx>, Vec<Share>), StoreError> {
        self.repool_local_txs()?;
        let txs = self.txs.lock().pooled_locals();
        Ok((txs, self.shares.lock().locals().chain(self.envelopes.lock().locals()).collect()))
    }

    /// Why a pending transaction cannot be mined now. `None` if it can, or is not pending.
    pub fn tx_delay(&self, hash: Hash) -> Option<Delay> {
        self.txs.lock().delay(hash)
    }

    /// The pending transactions of `from` that cannot be mined now, or that have only just come back, by nonce.
    /// Their owner may take them for lost.
    pub fn delayed_txs(&self, from: Address) -> Vec<(u64, Hash, Option<Delay>)> {
        let pool = self.txs.lock();
        let has_returned = |hash| pool.locals.get(hash).is_some_and(|local| local.has_returned);
        pool.pending(from).filter(|&(_, hash, delay)| delay.is_some() || has_returned(hash)).collect()
    }

    /// A local transaction, from the store if need be. `None` if a block has just spent its nonce.
    pub(super) fn local_tx(&self, local: LocalTx) -> Result<Option<VerifiedTx>, StoreError> {
        match local.unsaved {
            Some(tx) => Ok(Some(tx)),
            None => self.read(|snapshot| snapshot.tables.local_tx(local.from, local.nonce, local.hash)),
        }
    }

    pub(super) fn load_local_txs(&self) -> Result<(), StoreError> {
        self.read(|snapshot| {
            let locals = &mut self.txs.lock().locals;
            snapshot.tables.each_local_tx(|tx| {
                let account = locals.account(tx.from).map_or_else(|| snapshot.tables.account(tx.from), Ok)?;
                locals.insert(LocalTx::saved(&tx), account);
                Ok(())
            })
        })?;
        self.repool_local_txs().map(drop)
    }

    /// Puts back in the pool each local transaction that it will take, and gives those.
    pub(super) fn repool_local_txs(&self) -> Result<Vec<Tx>, StoreError> {
        let (mut pool, mut returned) = (self.txs.lock(), Vec::new());
        for from in Vec::from_iter(pool.locals.senders()) {
            self.repool_sender(&mut pool, from, 0, &mut returned)?;
        }
        returned.retain(|tx| pool.get(tx.hash()).is_some());
        Ok(returned)
    }

    /// The same for the nonces of one sender from `first` on, up to one that the pool refuses. The pool is unlocked
    /// while the disk is read.
    pub(super) fn repool_sender(
        &self,
        pool: &mut MutexGuard<'_, TxPool>,
        from: Address,
        mut first: u64,
        returned: &mut Vec<Tx>,
    ) -> Result<(), StoreError> {
        loop {
            let missing = pool.locals.latest(from, first).find(|local| pool.get(local.hash).is_none()).cloned();
            let Some(local) = missing else { return Ok(()) };
            let next = local.nonce.checked_add(1);
            let tx = MutexGuard::unlocked(pool, || self.local_tx(local))?.filter(|tx| pool.locals.is_latest(tx));
            if let Some((tx, account)) = tx.zip(pool.account(from)) {
                match pool.insert(tx.clone(), account, Origin::Local, 0) {
                    Ok(()) => {
                        pool.locals.mark_returned(&tx);
                        returned.push(tx.into_tx());
                    }
                    Err(Rejection::Known | Rejection::Replacement { .. }) => {}
                    Err(_) => return Ok(()),
                }
            }
            let Some(next) = next else { return Ok(()) };
            first = next;
        }
    }

    pub(super) fn restore_local_shares(&self) -> Result<(), StoreError> {
        let recent = &self.snapshot().recent;
        for LocalShare { added_ms, share } in self.read(|snapshot| snapshot.tables.local_shares())? {
            // One that is stale by now stays out of the pool, and so is swept from the disk.
            let _ = match share.proof_type() {
                Share::HASH_TYPE => share_header(&self.network, &share).and_then(|header| {
                    recent.check(&self.network, share.id(), &header)?;
                    self.shares.lock().insert(share, header, Origin::Local)
                }),
                _ => self.envelopes.lock().insert(share, Origin::Local, added_ms),
            };
        }
        Ok(())
    }

    /// Forgets the shares that have left the pools, which they do only when paid, stale or expired.
    pub(super) fn sweep_local_shares(&self, tables: &mut Tables<WriteTxn<'_>>) -> Result<(), Fault> {
        tables.retain_local_shares(|id| self.pooled_share(id).is_some())
    }

    fn local_share(&self, id: Hash) -> Option<LocalShare> {
        let share = self.shares.lock().get(id).map(|share| LocalShare { added_ms: 0, share: share.clone() });
        share.or_else(|| {
            self.envelopes.lock().get(id).map(|(share, added_ms)| LocalShare { added_ms, share: share.clone() })
        })
    }
}
