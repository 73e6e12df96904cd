//! What the node's own user submitted. It is on disk until it is mined or never can be, whatever happens to the pool.

use std::sync::Arc;

use animesh_wire::{Hash, Share, Tx};

use super::Chain;
use crate::rules::share::share_header;
use crate::store::{Fault, LocalShare, Tables, Writing};
use crate::{Origin, StoreError};

impl Chain {
    /// Makes admitted submissions outlive the process, in one commit. Acknowledge them to the user only after this.
    pub fn keep_local(&self, txs: &[Tx], shares: &[Share]) -> Result<(), StoreError> {
        let _writer = self.writer.lock();
        // One that has left the pool since its admission is kept too, unless another has taken its nonce.
        let is_replaced = |tx: &Tx| {
            let pool = self.txs.lock();
            pool.get(tx.hash()).is_none() && pool.has_nonce(tx.from, tx.nonce)
        };
        let txs = txs.iter().filter(|tx| !is_replaced(tx)).filter_map(|tx| self.verify_tx(tx.clone()).ok());
        let txs: Vec<_> = txs.collect();
        let shares: Vec<_> = shares.iter().filter_map(|share| self.local_share(share.id())).collect();
        if txs.is_empty() && shares.is_empty() {
            return Ok(());
        }
        let pooled_shares = self.shares.lock().len() + self.envelopes.lock().len();
        self.store.write(|tables| {
            tables.put_local_txs(&txs.iter().map(|tx| tx.tx()).collect::<Vec<_>>())?;
            for from in txs.iter().map(|tx| tx.from).collect::<std::collections::BTreeSet<_>>() {
                tables.settle_local_txs(from)?;
            }
            shares.iter().try_for_each(|share| tables.put_local_share(share))?;
            // Every block sweeps too. This bounds the table where none come.
            if tables.local_counts()?.1 > 2 * pooled_shares as u64 {
                self.sweep_local_shares(tables)?;
            }
            Ok(((), true))
        })?;
        let snapshot = Arc::new(self.store.snapshot()?);
        *self.snapshot.write() = snapshot;
        Ok(())
    }

    /// The user's submissions that still wait, to be offered again. Any that lost their place in the pool, say while
    /// a reorganisation took the sender's funds, get it back first if they can.
    pub fn local_pending(&self) -> Result<(Vec<Tx>, Vec<Share>), StoreError> {
        let mut txs = self.txs.lock().locals();
        if self.read(|snapshot| snapshot.tables.local_counts())?.0 > txs.len() as u64 {
            self.restore_local_txs()?;
            txs = self.txs.lock().locals();
        }
        Ok((txs, self.shares.lock().locals().chain(self.envelopes.lock().locals()).collect()))
    }

    pub(super) fn restore_local_txs(&self) -> Result<(), StoreError> {
        let is_missing = |from, nonce| !self.txs.lock().has_nonce(from, nonce);
        for tx in self.read(|snapshot| snapshot.tables.local_txs(is_missing))? {
            let (mut pool, account) = self.pool_with_account(tx.from)?;
            // One that does not fit now stays on disk for the next try. The user's own do not age.
            let _ = pool.insert(tx, account, Origin::Local, 0);
        }
        Ok(())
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
    pub(super) fn sweep_local_shares(&self, tables: &mut Tables<Writing<'_>>) -> Result<(), Fault> {
        tables.retain_local_shares(|id| self.pooled_share(id).is_some())
    }

    fn local_share(&self, id: Hash) -> Option<LocalShare> {
        let share = self.shares.lock().get(id).map(|share| LocalShare { added_ms: 0, share: share.clone() });
        share.or_else(|| {
            self.envelopes.lock().get(id).map(|(share, added_ms)| LocalShare { added_ms, share: share.clone() })
        })
    }
}
