//! Signing and checking address records: the slow steps, which the manager hands to its driver.

use animesh_handshake::{KeyError, PublicKey, SecretKey};
use animesh_wire::discovery::{Claim, Record};
use animesh_wire::{ConnectionId, Hash, PeerAddr};

use crate::netgroup::NetGroup;

/// What a node without a chain writes before each address in its record. Version 0.1.0 cannot read such an address, so
/// it neither dials that node nor passes the record on.
pub(crate) const NO_CHAIN: &str = "/no-chain";

/// Whether the record's node keeps no chain.
pub(crate) fn lacks_chain(record: &Record) -> bool {
    record.claim().addrs.first().is_some_and(|addr| addr.starts_with(NO_CHAIN))
}

/// Those of a record's addresses that we can read, without node ids.
pub(crate) fn addrs_of(record: &Record) -> Vec<PeerAddr> {
    if !lacks_chain(record) {
        return record.addrs().to_vec();
    }
    let addrs = record.claim().addrs.iter().filter_map(|text| text.strip_prefix(NO_CHAIN)?.parse::<PeerAddr>().ok());
    addrs.map(|addr| addr.pinned(None)).collect()
}

/// Signs our own record. With SPHINCS+ this takes about a second.
pub fn sign_record(claim: Claim, key: &SecretKey, genesis: Hash) -> Record {
    let signature = key.sign(&claim.signing_bytes(genesis));
    Record::new(claim, key.alg(), key.public_key().to_vec().into(), signature.into())
}

/// The peer that sent a record.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RecordSource {
    pub peer: ConnectionId,
    pub group: NetGroup,
    /// Whether it is on this machine, so that its loopback is ours.
    pub is_loopback: bool,
    /// Whether the record is its own.
    pub first_hand: bool,
}

/// Records whose signatures are still to be checked.
#[derive(Debug)]
pub struct Unchecked {
    pub(crate) source: RecordSource,
    pub(crate) records: Vec<Record>,
}

/// The outcome, for [`crate::PeerManager::handle_checked`].
#[derive(Debug)]
pub struct Checked {
    pub(crate) source: RecordSource,
    pub(crate) count: usize,
    /// `None` if one was forged.
    pub(crate) records: Option<Vec<Record>>,
}

impl Unchecked {
    /// Verifies the signatures, up to the first false one. A record of an unknown algorithm is dropped without penalty.
    pub fn check(mut self, genesis: Hash) -> Checked {
        let count = self.records.len();
        let mut forged = false;
        self.records.retain(|record| {
            if forged {
                return false;
            }
            match PublicKey::parse(record.sig_alg(), record.public_key()) {
                Ok(key) => forged = !key.verify(&record.claim().signing_bytes(genesis), record.signature()),
                Err(KeyError::UnknownAlgorithm(_)) => return false,
                Err(_) => forged = true,
            }
            true
        });
        Checked { source: self.source, count, records: (!forged).then_some(self.records) }
    }

    /// Takes every signature to be true. For simulations, whose nodes have no keys.
    pub fn assume_genuine(self) -> Checked {
        Checked { source: self.source, count: self.records.len(), records: Some(self.records) }
    }
}
