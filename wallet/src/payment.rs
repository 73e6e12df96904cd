//! Signing transactions with the right chain id, nonce, gas and fee.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;
use std::{io, thread};

use animesh_handshake::SecretKey;
use animesh_wire::{Address, Amount, SigAlg, Tx, TxFields};
use bytes::Bytes;

use crate::error::{Error, Result};

/// More than a transaction's keys, numbers and addresses ever take.
const FIXED_PART: usize = 256;
/// How long a payment waits for its [`SenderLock`].
const LONGEST_WAIT: Duration = Duration::from_secs(120);

/// An account that is about to send.
pub struct Payer {
    key: SecretKey,
    chain_id: u64,
    /// The nonce of its next transaction.
    pub nonce: u64,
}

impl Payer {
    /// The account of `key`, whose next transaction has this `nonce`.
    pub fn new(key: SecretKey, chain_id: u64, nonce: u64) -> Self {
        Self { key, chain_id, nonce }
    }

    /// The account that pays.
    pub fn address(&self) -> Address {
        self.key.address()
    }

    /// A little more than the size of a transaction with this much payload. The fee is signed, so it has to be chosen
    /// before there is a signature to measure.
    pub fn size_with(&self, payload: usize) -> usize {
        let signature = if self.key.alg() == SigAlg::SPHINCS { 7_856 } else { 3_309 };
        FIXED_PART + payload + self.key.public_key().len() + signature
    }

    /// A fee that meets the relay floor of one base unit a byte.
    pub fn least_fee(&self, payload: usize) -> Amount {
        Amount(self.size_with(payload) as u64)
    }

    /// Signs the next transaction. Without a `fee`, it pays the least.
    pub fn sign(&mut self, to: Option<Address>, value: Amount, payload: Bytes, fee: Option<Amount>) -> Tx {
        let fields = TxFields {
            chain_id: self.chain_id,
            from: self.address(),
            to,
            nonce: self.nonce,
            gas: TxFields::least_gas(payload.len()),
            fee: fee.unwrap_or(self.least_fee(payload.len())),
            value,
            payload,
        };
        self.nonce = self.nonce.saturating_add(1);
        self.key.sign_tx(fields)
    }
}

/// The right to send from one account through one node: a lock on a file, held until this is dropped or the process dies.
///
/// Two senders of one nonce would see no error: the node takes the higher fee in place of the
/// lower, and takes two equal payments for one.
pub struct SenderLock {
    path: PathBuf,
    _lock: File,
}

impl SenderLock {
    /// Waits for the lock of `address` in the node's data directory, `dir`.
    pub fn acquire(dir: &Path, address: Address) -> Result<Self> {
        let (path, (sender, receiver)) = (dir.join(format!("{address}.lock")), mpsc::channel());
        let owned = path.clone();
        thread::Builder::new().spawn(move || _ = sender.send(Self::take(owned))).map_err(Error::file("lock", &path))?;
        let lock = receiver.recv_timeout(LONGEST_WAIT).map_err(|_| Error::SenderBusy { address, waited: LONGEST_WAIT });
        lock?.map_err(Error::file("lock", &path))
    }

    fn take(path: PathBuf) -> io::Result<Self> {
        loop {
            // Reading is enough for a lock, on a file that another user may have made.
            let file = File::open(&path).or_else(|_| File::options().append(true).create(true).open(&path))?;
            file.lock()?;
            // The last holder has removed the file, and a third process may hold another of the same name.
            #[cfg(unix)]
            {
                use std::os::unix::fs::MetadataExt;
                if path.metadata().ok().map(|there| there.ino()) != Some(file.metadata()?.ino()) {
                    continue;
                }
            }
            return Ok(Self { path, _lock: file });
        }
    }
}

impl Drop for SenderLock {
    fn drop(&mut self) {
        if cfg!(unix) {
            _ = std::fs::remove_file(&self.path);
        }
    }
}

#[test]
fn the_default_fee_is_just_over_the_floor() {
    for alg in SigAlg::ALL {
        let mut payer = Payer::new(SecretKey::generate(alg).unwrap(), u64::MAX, u64::MAX);
        let tx = payer.sign(Some(Address::ZERO), Amount(u64::MAX), vec![0; 70_000].into(), None);
        assert!((tx.size()..tx.size() + 100).contains(&tx.fee.0), "{alg}: {} for {} bytes", tx.fee.0, tx.size());
    }
}
