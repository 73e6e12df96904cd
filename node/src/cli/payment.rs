//! Signing transactions with the right chain id, nonce, gas and fee.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use animesh::{Address, Amount, SecretKey, SigAlg, Tx, TxFields};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::json;

use super::client::Client;
use super::failure::{Doing, Result, fail};
use super::output::{self, span};

/// More than a transaction's keys, numbers and addresses ever take.
const FIXED_PART: usize = 256;
/// How long a payment waits for its turn.
const LONGEST_WAIT: Duration = Duration::from_secs(120);
/// How long a payment waits for its node to catch up: enough for one that has just started to hear from a peer.
const SYNC_WAIT: Duration = Duration::from_secs(10);
const SYNC_POLL: Duration = Duration::from_millis(50);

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

    /// Learns the chain id from `node`, and the next nonce unless that is `fixed`. Tells the user what [`check_sender`] finds.
    pub fn ask(node: &Client, key: SecretKey, fixed: Option<u64>) -> Result<Self> {
        check_sender(node, key.address(), fixed)?.into_iter().for_each(output::warn);
        let nonce = fixed.map_or_else(|| next_nonce(node, key.address()), Ok)?;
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

/// Gives what the owner of `address` should know before paying. Unless the nonce is `fixed`, the node must first have
/// caught up with its network, or the nonce that it hands out may be long spent.
pub fn check_sender(node: &Client, address: Address, fixed: Option<u64>) -> Result<Vec<String>> {
    #[derive(Default, Deserialize)]
    struct Checked {
        behind: Option<String>,
        warnings: Vec<String>,
    }
    let started = Instant::now();
    loop {
        // A node of an earlier release does not have the method.
        let Checked { behind, warnings } = node.ask("tx.checkSender", json!([address]))?.unwrap_or_default();
        let Some(why) = behind.filter(|_| fixed.is_none()) else { return Ok(warnings) };
        if started.elapsed() >= SYNC_WAIT {
            fail!(
                "nothing was sent, since the node may not know the account's next nonce: {why}. Try again once it has \
                 caught up; `tx send` and `blob put` do not wait if given --nonce"
            );
        }
        thread::sleep(SYNC_POLL);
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
