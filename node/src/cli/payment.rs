//! Signing transactions with the right chain id, nonce, gas and fee.

use animesh::{Address, Amount, SecretKey, SigAlg, Tx, TxFields};
use bytes::Bytes;
use serde_json::json;

use super::client::Client;
use super::failure::Result;

/// More than a transaction's keys, numbers and addresses ever take.
const FIXED_PART: usize = 256;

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
