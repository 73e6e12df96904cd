//! The rules that a transaction meets by itself, whatever the ledger says.
//!
//! A [`VerifiedTx`] has met them all, so its signature is never checked again, in the mempool or in a block.

use std::sync::Arc;

use animesh_guard::Generations;
use animesh_handshake::PublicKey;
use animesh_wire::limits::MAX_TX_PAYLOAD;
use animesh_wire::{Address, Amount, BlobInfo, SigAlg, Tx, TxFields, cbor};
use parking_lot::Mutex;

use crate::{Network, Rejection};

/// Senders in each of the key cache's two generations. A key takes about 4 KiB, so the cache stays under 4 MiB.
const KEYS_PER_GENERATION: usize = 512;

/// A transaction whose fields are in order and whose signature is its sender's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VerifiedTx(Tx);

impl VerifiedTx {
    /// Only for what was verified before it was stored, or what we have just signed.
    pub(crate) fn trusted(tx: Tx) -> Self {
        Self(tx)
    }

    /// The transaction.
    pub fn tx(&self) -> &Tx {
        &self.0
    }

    /// The transaction, without the knowledge that it is sound.
    pub fn into_tx(self) -> Tx {
        self.0
    }

    /// The blob that it pays for.
    pub fn blob(&self) -> Option<BlobInfo> {
        blob_of(self)
    }
}

impl std::ops::Deref for VerifiedTx {
    type Target = Tx;

    fn deref(&self) -> &Tx {
        &self.0
    }
}

/// The blob that `tx` pays for, if it is a blob transaction.
pub fn blob_of(tx: &Tx) -> Option<BlobInfo> {
    tx.to.is_none().then(|| cbor::decode(&tx.payload).ok())?
}

/// What `tx` takes from its sender. The sum does not overflow in one that has passed the rules.
pub(crate) fn cost(tx: &Tx) -> Amount {
    Amount(tx.value.0.saturating_add(tx.fee.0))
}

/// Checks transactions for one network, from any number of threads.
pub struct TxVerifier {
    chain_id: u64,
    sig_algs: Vec<SigAlg>,
    keys: Mutex<Generations<Address, Arc<SenderKey>, KEYS_PER_GENERATION>>,
}

impl TxVerifier {
    /// A verifier with no keys cached.
    pub fn new(network: &Network) -> Self {
        Self { chain_id: network.chain_id, sig_algs: network.sig_algs.clone(), keys: Mutex::default() }
    }

    /// Checks the fields, then the signature.
    pub fn verify(&self, tx: Tx) -> Result<VerifiedTx, Rejection> {
        self.check_fields(&tx)?;
        let cached = self.keys.lock().get_mut(tx.from).cloned();
        // Comparing the key with one that is known to have this address saves hashing its 2 KiB again.
        let cached = cached.filter(|key| key.alg == tx.sig_alg() && *key.bytes == *tx.public_key());
        let (key, is_new) = match cached {
            Some(key) => (key, false),
            None => (Arc::new(SenderKey::of(&tx)?), true),
        };
        if !key.parsed.verify(&tx.signing_bytes(), tx.signature()) {
            return Err(Rejection::Signature);
        }
        if is_new {
            self.keys.lock().insert(tx.from, key);
        }
        Ok(VerifiedTx(tx))
    }

    /// Verifies `txs` on every core. The error names the first that fails.
    pub(crate) fn verify_all(&self, txs: &[Tx]) -> Result<Vec<VerifiedTx>, Rejection> {
        /// Fewer signatures than this do not pay for a thread.
        const LEAST_PER_THREAD: usize = 16;
        let verify = |txs: &[Tx]| -> Result<Vec<_>, _> {
            txs.iter().map(|tx| self.verify(tx.clone()).map_err(|rule| rule.in_tx(tx.hash()))).collect()
        };
        if txs.len() <= LEAST_PER_THREAD {
            return verify(txs);
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        std::thread::scope(|scope| {
            let parts = txs.chunks(txs.len().div_ceil(cores).max(LEAST_PER_THREAD));
            let workers: Vec<_> = parts.map(|part| scope.spawn(move || verify(part))).collect();
            let parts = workers.into_iter().map(|worker| worker.join().expect("verification does not panic"));
            Ok(parts.collect::<Result<Vec<_>, _>>()?.concat())
        })
    }

    /// The rules that cost next to nothing to check.
    pub(crate) fn check_fields(&self, tx: &Tx) -> Result<(), Rejection> {
        let least_gas = TxFields::least_gas(tx.payload.len());
        if tx.chain_id != self.chain_id {
            Err(Rejection::ChainId { expected: self.chain_id, found: tx.chain_id })
        } else if !self.sig_algs.contains(&tx.sig_alg()) {
            Err(Rejection::Algorithm(tx.sig_alg()))
        } else if tx.payload.len() > MAX_TX_PAYLOAD {
            Err(Rejection::PayloadSize(tx.payload.len()))
        } else if tx.gas < least_gas {
            Err(Rejection::Gas { least: least_gas, found: tx.gas })
        } else if tx.value.checked_add(tx.fee).is_none() {
            Err(Rejection::Overflow)
        } else if tx.to.is_none() && tx.value != Amount::ZERO {
            Err(Rejection::BlobTx("a value of 0"))
        } else if tx.to.is_none() && blob_of(tx).is_none() {
            Err(Rejection::BlobTx("the payload {commitment, ns, size}, for at most 32 MiB"))
        } else {
            Ok(())
        }
    }
}

struct SenderKey {
    alg: SigAlg,
    bytes: Box<[u8]>,
    parsed: PublicKey,
}

impl SenderKey {
    fn of(tx: &Tx) -> Result<Self, Rejection> {
        let (alg, bytes) = (tx.sig_alg(), tx.public_key());
        if Address::of_key(alg, bytes) != tx.from {
            return Err(Rejection::Sender);
        }
        let parsed = PublicKey::parse(alg, bytes).map_err(|_| Rejection::Signature)?;
        Ok(Self { alg, bytes: bytes.into(), parsed })
    }
}
