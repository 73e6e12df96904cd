//! The mempool and the pools of shares and envelopes, as they follow the store's tip.
//!
//! What the node's own user submitted is also on disk, until it is mined or never can be, whatever happens to the pools.

use std::collections::BTreeSet;
use std::sync::Arc;

use animesh_wire::{Address, Hash, Share, Tx};
use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};

use crate::mempool::{Envelopes, LocalTx, Mempool, SharePool};
use crate::rules::share::share_header;
use crate::store::{Fault, LocalShare, Store, Tables, WriteTxn};
use crate::{Account, ChainOptions, Network, Origin, Rejection, StoreError, VerifiedTx};

/// What the pools need in order to follow a commit.
#[derive(Default)]
pub(super) struct TipChange {
    /// `None` if any account may have changed.
    pub changed: Option<HashMap<Address, Account>>,
    /// What left the best chain: all of the user's transactions, and as many of the others as the mempool could hold.
    pub locals: Vec<(LocalTx, Account)>,
    pub txs: Vec<(VerifiedTx, Account)>,
    pub shares: Vec<Share>,
}

pub(super) struct Pools {
    /// Whoever holds this or `shares` sees the snapshot that the pool follows.
    pub txs: Mutex<Mempool>,
    pub shares: Mutex<SharePool>,
    pub envelopes: Mutex<Envelopes>,
}

impl Pools {
    /// Pools that hold what the user submitted in earlier runs.
    pub(super) fn load(store: &Store, network: &Network, options: &ChainOptions) -> Result<Self, StoreError> {
        let (mut txs, mut shares) = (Mempool::new(options), SharePool::new(options.pool_shares));
        let (mut envelopes, recent) = (Envelopes::new(options.envelopes), &store.snapshot().recent);
        store.read(|snapshot| {
            snapshot.tables.each_local_tx(|tx| {
                let account = txs.locals.account(tx.from).map_or_else(|| snapshot.tables.account(tx.from), Ok)?;
                txs.locals.insert(LocalTx::saved(&tx), account);
                Ok(())
            })
        })?;
        for LocalShare { added_ms, share } in store.read(|snapshot| snapshot.tables.local_shares())? {
            // One that is stale by now stays out of the pool, and so is swept from the disk.
            let _ = match share.proof_type() {
                Share::HASH_TYPE => share_header(network, &share).and_then(|header| {
                    recent.check(network, share.id(), &header)?;
                    shares.insert(share, header, Origin::Local)
                }),
                _ => envelopes.insert(share, Origin::Local, added_ms),
            };
        }
        let pools = Self { txs: txs.into(), shares: shares.into(), envelopes: envelopes.into() };
        pools.readmit_local_txs(store)?;
        Ok(pools)
    }

    /// The locked mempool, and `from`'s account at the tip that it follows.
    pub(super) fn with_account(
        &self,
        store: &Store,
        from: Address,
    ) -> Result<(MutexGuard<'_, Mempool>, Account), StoreError> {
        let mut pool = self.txs.lock();
        loop {
            if let Some(account) = pool.account(from) {
                return Ok((pool, account));
            }
            let snapshot = store.snapshot();
            let account = MutexGuard::unlocked(&mut pool, || store.guard(|| snapshot.tables.account(from)))?;
            if Arc::ptr_eq(&snapshot, &store.published.read()) {
                return Ok((pool, account));
            }
        }
    }

    /// Publishes the last commit and moves the pools to it, as one step for anyone who uses a pool. Returns the
    /// transactions and shares that came back from a branch that was left.
    pub(super) fn follow(
        &self,
        store: &Store,
        network: &Network,
        change: TipChange,
        now_ms: u64,
    ) -> Result<(Vec<Tx>, Vec<Share>), StoreError> {
        let (snapshot, mut returned, mut returned_shares) = (store.latest()?, Vec::new(), Vec::new());
        let (mut txs, mut shares) = (self.txs.lock(), self.shares.lock());
        let changed = match change.changed {
            Some(changed) => changed,
            None => store.guard(|| txs.senders().map(|from| Ok((from, snapshot.tables.account(from)?))).collect())?,
        };
        *store.published.write() = snapshot.clone();
        txs.follow(&changed);
        for (local, account) in change.locals {
            txs.locals.insert(local, account);
        }
        for (tx, account) in change.txs {
            match txs.insert(tx.clone(), account, Origin::Peer, now_ms) {
                Ok(()) => returned.push(tx.into_tx()),
                Err(rule) => txs.on_refusal(&tx, account, &rule, now_ms),
            }
        }
        returned.retain(|tx| txs.get(tx.hash()).is_some());
        shares.follow(&snapshot.recent);
        for share in change.shares {
            if let Ok(header) = share_header(network, &share)
                && snapshot.recent.check_unpaid(share.id(), &header).is_ok()
                && shares.insert(share.clone(), header, Origin::Peer).is_ok()
            {
                returned_shares.push(share);
            }
        }
        Ok((returned, returned_shares))
    }

    pub(super) fn keep_local(&self, store: &Store, txs: &[Tx], shares: &[Share]) -> Result<(), StoreError> {
        let _writer = store.writer.lock();
        let nonces = BTreeSet::from_iter(txs.iter().map(|tx| (tx.from, tx.nonce)));
        let (senders, txs) = {
            let locals = &mut self.txs.lock().locals;
            let submitted = nonces.iter().flat_map(|&(from, nonce)| locals.with_nonce(from, nonce));
            let unsaved = Vec::from_iter(submitted.filter_map(|local| local.unsaved.clone()));
            (locals.take_unsaved_senders(), unsaved)
        };
        let shares: Vec<_> = shares.iter().filter_map(|share| self.share(share.id())).collect();
        if senders.is_empty() && txs.is_empty() && shares.is_empty() {
            return Ok(());
        }
        let pooled_shares = self.shares.lock().len() + self.envelopes.lock().len();
        store.write(|tables| {
            tables.put_local_senders(senders)?;
            tables.put_local_txs(&txs)?;
            shares.iter().try_for_each(|share| tables.put_local_share(share))?;
            // Every block sweeps too. This bounds the table where none come.
            if tables.local_share_count()? > 2 * pooled_shares as u64 {
                self.sweep_local_shares(tables)?;
            }
            Ok(((), true))
        })?;
        let snapshot = store.latest()?;
        *store.published.write() = snapshot;
        let mut pool = self.txs.lock();
        for tx in &txs {
            pool.locals.mark_saved(tx);
        }
        Ok(())
    }

    /// Puts back in the mempool each local transaction that it will take, and gives those.
    pub(super) fn readmit_local_txs(&self, store: &Store) -> Result<Vec<Tx>, StoreError> {
        let (mut pool, mut returned) = (self.txs.lock(), Vec::new());
        for from in Vec::from_iter(pool.locals.senders()) {
            readmit_sender(store, &mut pool, from, 0, &mut returned)?;
        }
        returned.retain(|tx| pool.get(tx.hash()).is_some());
        Ok(returned)
    }

    /// Forgets the shares that have left the pools, which they do only when paid, stale or expired.
    pub(super) fn sweep_local_shares(&self, tables: &mut Tables<WriteTxn<'_>>) -> Result<(), Fault> {
        tables.retain_local_shares(|id| self.share(id).is_some())
    }

    /// A pending share or a held envelope, with the time at which an envelope came.
    pub(super) fn share(&self, id: Hash) -> Option<LocalShare> {
        let share = self.shares.lock().get(id).map(|share| LocalShare { added_ms: 0, share: share.clone() });
        share.or_else(|| {
            self.envelopes.lock().get(id).map(|(share, added_ms)| LocalShare { added_ms, share: share.clone() })
        })
    }
}

/// A local transaction, from the store if need be. `None` if a block has just spent its nonce.
pub(super) fn local_tx(store: &Store, local: LocalTx) -> Result<Option<VerifiedTx>, StoreError> {
    match local.unsaved {
        Some(tx) => Ok(Some(tx)),
        None => store.read(|snapshot| snapshot.tables.local_tx(local.from, local.nonce, local.hash)),
    }
}

/// Puts the local transactions of one sender back in the mempool, from nonce `first` up to one that it refuses. It is
/// unlocked while the disk is read.
pub(super) fn readmit_sender(
    store: &Store,
    pool: &mut MutexGuard<'_, Mempool>,
    from: Address,
    mut first: u64,
    returned: &mut Vec<Tx>,
) -> Result<(), StoreError> {
    loop {
        let missing = pool.locals.latest(from, first).find(|local| pool.get(local.hash).is_none()).cloned();
        let Some(local) = missing else { return Ok(()) };
        let next = local.nonce.checked_add(1);
        let tx = MutexGuard::unlocked(pool, || local_tx(store, local))?.filter(|tx| pool.locals.is_latest(tx));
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
