//! The tables of what the node's own user submitted: unmined transactions and shares, and whose they are.

use animesh_store::{Access, WriteTxn};
use animesh_wire::{Address, Hash, Tx};

use super::Fault;
use super::read::{Tables, at};
use super::record::{KeylessTx, LocalShare};
use crate::VerifiedTx;

/// The key of the transaction that the node sends for one nonce.
fn slot(from: Address, nonce: u64) -> [u8; 42] {
    let mut key = [0; 42];
    key[..34].copy_from_slice(&from.0);
    key[34..].copy_from_slice(&at(nonce));
    key
}

/// The key of a transaction that another has replaced.
fn replaced_slot(from: Address, nonce: u64, hash: Hash) -> [u8; 74] {
    let mut key = [0; 74];
    key[..42].copy_from_slice(&slot(from, nonce));
    key[42..].copy_from_slice(&hash.0);
    key
}

impl<A: Access> Tables<A> {
    /// Visits the user's unmined transactions, each after those that it replaced.
    pub(crate) fn each_local_tx(&self, mut visit: impl FnMut(Tx) -> Result<(), Fault>) -> Result<(), Fault> {
        if let Some(replaced) = &self.local_replaced {
            replaced.each(|_, tx| visit(self.with_key(tx)?))?;
        }
        self.local_txs.each(|_, tx| visit(self.with_key(tx)?))
    }

    pub(crate) fn local_tx(&self, from: Address, nonce: u64, hash: Hash) -> Result<Option<VerifiedTx>, Fault> {
        let mut found = self.latest_local_tx(from, nonce)?.filter(|tx| tx.hash() == hash);
        if let (None, Some(replaced)) = (&found, &self.local_replaced) {
            found = replaced.get(replaced_slot(from, nonce, hash))?.map(|tx| self.with_key(tx)).transpose()?;
        }
        Ok(found.map(VerifiedTx::trusted))
    }

    fn latest_local_tx(&self, from: Address, nonce: u64) -> Result<Option<Tx>, Fault> {
        self.local_txs.get(slot(from, nonce))?.map(|tx| self.with_key(tx)).transpose()
    }

    pub(crate) fn local_share_count(&self) -> Result<u64, Fault> {
        self.local_shares.len()
    }

    /// The user's shares, oldest first.
    pub(crate) fn local_shares(&self) -> Result<Vec<LocalShare>, Fault> {
        let mut shares = Vec::new();
        self.local_shares.each(|_, share| {
            shares.push(share);
            Ok(())
        })?;
        shares.sort_by_key(|share| share.added_ms);
        Ok(shares)
    }

    pub(crate) fn local_senders(&self) -> Result<Vec<Address>, Fault> {
        let mut senders = Vec::new();
        self.local_senders.each(|address, _| {
            senders.push(Address(address));
            Ok(())
        })?;
        Ok(senders)
    }

    pub(crate) fn has_local_senders(&self) -> Result<bool, Fault> {
        Ok(self.local_senders.len()? > 0)
    }

    pub(crate) fn is_local_sender(&self, address: Address) -> Result<bool, Fault> {
        Ok(self.local_senders.get(address.0)?.is_some())
    }
}

impl Tables<WriteTxn<'_>> {
    pub(crate) fn put_local_senders(&mut self, senders: impl IntoIterator<Item = Address>) -> Result<(), Fault> {
        for from in senders {
            if !self.is_local_sender(from)? {
                self.local_senders.put(from.0, &true)?;
            }
        }
        Ok(())
    }

    /// Keeps transactions of local senders, each as the replacement of any other with its nonce.
    pub(crate) fn put_local_txs(&mut self, txs: &[VerifiedTx]) -> Result<(), Fault> {
        self.put_keys(txs.iter().map(VerifiedTx::tx))?;
        for tx in txs {
            let old = self.latest_local_tx(tx.from, tx.nonce)?.filter(|old| old.hash() != tx.hash());
            if let Some((old, replaced)) = old.zip(self.local_replaced.as_mut()) {
                replaced.put(replaced_slot(old.from, old.nonce, old.hash()), &KeylessTx::of(&old))?;
            }
            self.local_txs.put(slot(tx.from, tx.nonce), &KeylessTx::of(tx))?;
        }
        Ok(())
    }

    /// Forgets the user's transactions whose nonces `from` has spent.
    pub(crate) fn settle_local_txs(&mut self, from: Address) -> Result<(), Fault> {
        if self.local_txs.len()? > 0
            && let Some(spent) = self.account(from)?.nonce.checked_sub(1)
        {
            self.local_txs.retain(slot(from, 0), slot(from, spent), |_| false)?;
            if let Some(replaced) = &mut self.local_replaced {
                let (first, last) = (replaced_slot(from, 0, Hash::ZERO), replaced_slot(from, spent, Hash([0xff; 32])));
                replaced.retain(first, last, |_| false)?;
            }
        }
        Ok(())
    }

    pub(crate) fn put_local_share(&mut self, local: &LocalShare) -> Result<(), Fault> {
        self.local_shares.put(local.share.id().0, local)
    }

    pub(crate) fn retain_local_shares(&mut self, keep: impl Fn(Hash) -> bool) -> Result<(), Fault> {
        self.local_shares.retain([0; 32], [0xff; 32], |id| keep(Hash(id)))
    }
}
