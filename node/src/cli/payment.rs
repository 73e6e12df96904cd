//! Signing transactions with the right chain id, nonce, gas and fee.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use animesh::{Address, Amount, SecretKey, SigAlg, Tx, TxFields};
use bytes::Bytes;
use serde_json::json;

use super::client::Client;
use super::failure::{Doing, Result, fail};
use super::output::span;

/// More than a transaction's keys, numbers and addresses ever take.
const FIXED_PART: usize = 256;
/// How long a payment waits for its turn.
const LONGEST_WAIT: Duration = Duration::from_secs(120);

/// An account that is about to send.
pub struct Payer {
    key: SecretKey,
    chain_id: u64,
    /// The nonce of its next transaction.
    pub nonce: u64,
}

impl Payer {
    pub fn new(key: SecretKey, chain_id: u64, nonce: u64) -> Self {
        Self { key, chain_id, nonce }
    }

    /// Learns the chain id and the next nonce from `node`.
    pub fn ask(node: &Client, key: SecretKey) -> Result<Self> {
        let nonce = next_nonce(node, key.address())?;
        Ok(Self::new(key, node.call("chain.getChainId", json!([]))?, nonce))
    }

    pub fn address(&self) -> Address {
        self.key.address()
    }

    /// A little more than the size of a transaction with this much payload. The fee is signed, so it has to be chosen
    /// before there is a signature to measure.
    pub fn size_with(&self, payload: usize) -> usize {
        let signature = if self.key.alg() == SigAlg::SPHINCS { 7_856 } else { 3_309 };
        FIXED_PART + payload + self.key.public_key().len() + signature
    }

    /// Signs the next transaction. Without a `fee`, it pays the relay floor of one base unit a byte.
    pub fn sign(&mut self, to: Option<Address>, value: Amount, payload: Bytes, fee: Option<Amount>) -> Tx {
        let fields = TxFields {
            chain_id: self.chain_id,
            from: self.address(),
            to,
            nonce: self.nonce,
            gas: TxFields::least_gas(payload.len()),
            fee: fee.unwrap_or(Amount(self.size_with(payload.len()) as u64)),
            value,
            payload,
        };
        self.nonce = self.nonce.saturating_add(1);
        self.key.sign_tx(fields)
    }
}

/// The right to send from one account through one node: a lock on a file, held until this is dropped or the process dies.
///
/// A refusal would not tell two senders of one nonce that they had met. The node takes the higher fee in place of the
/// lower, and takes two equal payments for one.
pub struct Turn {
    path: PathBuf,
    _lock: File,
}

impl Turn {
    pub fn wait(node: &Client, address: Address) -> Result<Self> {
        let path = node.dir().join(format!("{address}.lock"));
        let doing = format!("cannot lock {}", path.display());
        let (taken, turn) = mpsc::channel();
        thread::Builder::new().spawn(move || _ = taken.send(Self::take(path))).doing(&doing)?;
        let Ok(turn) = turn.recv_timeout(LONGEST_WAIT) else {
            let waited = span(LONGEST_WAIT);
            fail!("nothing was sent: for {waited}, other commands have been sending from {address}; is one suspended?")
        };
        turn.doing(doing)
    }

    fn take(path: PathBuf) -> io::Result<Self> {
        loop {
            // Reading is enough for a lock, on a file that another user may have made.
            let file = File::open(&path).or_else(|_| File::options().append(true).create(true).open(&path))?;
            file.lock()?;
            // Whoever had the turn has removed the file, and a newcomer may hold another of the same name.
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

impl Drop for Turn {
    fn drop(&mut self) {
        if cfg!(unix) {
            _ = std::fs::remove_file(&self.path);
        }
    }
}

/// The nonce that follows those of the account's mined and pending transactions.
pub fn next_nonce(node: &Client, address: Address) -> Result<u64> {
    node.call("state.getNextNonce", json!([address]))
}

#[test]
fn the_default_fee_is_just_over_the_floor() {
    for alg in SigAlg::ALL {
        let mut payer = Payer::new(SecretKey::generate(alg).unwrap(), u64::MAX, u64::MAX);
        let tx = payer.sign(Some(Address::ZERO), Amount(u64::MAX), vec![0; 70_000].into(), None);
        assert!((tx.size()..tx.size() + 100).contains(&tx.fee.0), "{alg}: {} for {} bytes", tx.fee.0, tx.size());
    }
}
