//! Spending, within a cap.
//!
//! What an agent has spent is kept in its folder, under a lock, so the cap holds across calls that run side by side,
//! across processes and across restarts. A payment is recorded before it is sent, and rolled back only when the node
//! has refused it and does not hold it.

use std::fs::File;
use std::path::{Path, PathBuf};

use animesh_fullnode::TxStatus;
use animesh_guard::files::json::encode_checked;
use animesh_guard::files::stored::{FileError, Secrecy, read_versioned, write_atomically};
use animesh_rpc::api::{CallResult, GetTxStatus, SendRawTransaction};
use animesh_rpc::{Client, payment};
use animesh_wallet::Payer;
use animesh_wire::{Address, Amount, Hash, Tx};
use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::error::{Doing, Result, fail};

const VERSION: u64 = 1;

/// An account that an agent may pay from, and the most that it may ever pay, fees included.
pub struct SpendLimit {
    payer: Mutex<Payer>,
    pub(crate) address: Address,
    pub(crate) cap: Amount,
    file: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Spent {
    version: u64,
    spent: Amount,
}

impl SpendLimit {
    /// The limit of the agent whose folder this is.
    pub fn open(payer: Payer, cap: Amount, folder: &Path) -> Result<Self> {
        let limit = Self { address: payer.address(), payer: Mutex::new(payer), cap, file: folder.join("spent.json") };
        limit.spent().map(|_| limit)
    }

    fn spent(&self) -> Result<Amount> {
        match read_versioned::<Spent>(&self.file) {
            Err(FileError::Damaged(path)) => {
                fail!("{} is damaged, so nothing can be paid; deleting it counts nothing as spent", path.display())
            }
            read => Ok(read?.map_or(Amount(0), |file| file.spent)),
        }
    }

    fn record(&self, spent: Amount) -> Result {
        Ok(write_atomically(&self.file, &encode_checked(&Spent { version: VERSION, spent }), Secrecy::Secret)?)
    }

    pub(crate) fn left(&self) -> Result<Amount> {
        Ok(Amount(self.cap.0.saturating_sub(self.spent()?.0)))
    }

    pub(crate) fn pay(&self, node: &Client, to: Address, value: Amount, note: Bytes) -> Result<Tx> {
        let (mut payer, path) = (self.payer.lock(), self.file.with_extension("lock"));
        let lock = File::options().append(true).create(true).open(&path).and_then(|file| file.lock().map(|()| file));
        let _lock = lock.doing(format_args!("cannot lock {}", path.display()))?;
        let sign = |payer: &mut Payer| payer.sign(Some(to), value, note.clone(), None);
        self.charge(&sign(&mut payer))?;
        Ok(payment::submit(node, &mut payer, None, sign, "payment", |tx| self.send(node, tx))?)
    }

    /// What has been spent before `tx` and after it, if the cap allows it.
    fn charge(&self, tx: &Tx) -> Result<(Amount, Amount)> {
        let before = self.spent()?;
        match [tx.value, tx.fee].iter().try_fold(before.0, |sum, more| sum.checked_add(more.0)) {
            Some(after) if after <= self.cap.0 => Ok((before, Amount(after))),
            _ => fail!(
                "nothing was paid: {} ANM and a fee of {} are more than the {} left of the cap; only your user can raise it",
                tx.value,
                tx.fee,
                Amount(self.cap.0.saturating_sub(before.0)),
            ),
        }
    }

    fn send(&self, node: &Client, tx: &Tx) -> Result<CallResult<Hash>> {
        let (before, after) = self.charge(tx)?;
        self.record(after)?;
        let answer = node.try_call(SendRawTransaction::of(tx))?;
        if answer.is_err() && node.call(GetTxStatus { hash: tx.hash() })?.status == TxStatus::Unknown {
            self.record(before)?;
        }
        Ok(answer)
    }
}
