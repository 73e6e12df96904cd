//! Who says that it holds which blob, and which blobs are paid for. The two may become known in either order.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use animesh_chain::blobs::Payment;
use animesh_wire::{BlobInfo, ConnectionId, Hash};

use super::limits::{MAX_OFFERS, MAX_PAYMENTS};
use crate::recent::Recent;

/// One peer's offers, the oldest first.
#[derive(Default)]
struct Queues {
    paid: VecDeque<Hash>,
    unpaid: VecDeque<Hash>,
}

pub(super) struct Offers {
    by_peer: BTreeMap<ConnectionId, Queues>,
    by_blob: BTreeSet<(Hash, ConnectionId)>,
    /// By commitment and size: anyone can pay for a commitment under a false size.
    payments: Recent<(Hash, u64), Payment>,
}

impl Offers {
    pub fn new() -> Self {
        Self { by_peer: BTreeMap::new(), by_blob: BTreeSet::new(), payments: Recent::new(MAX_PAYMENTS) }
    }

    pub fn payment(&self, commitment: Hash, size: u64) -> Option<Payment> {
        self.payments.map().get(&(commitment, size)).copied()
    }

    pub fn is_paid(&self, commitment: Hash) -> bool {
        self.payments.map().range((commitment, 0)..=(commitment, u64::MAX)).next().is_some()
    }

    pub fn add_payment(&mut self, paid: Payment) {
        let BlobInfo { commitment, size, .. } = paid.blob.info;
        let was_paid = self.is_paid(commitment);
        // The first payer stays, or a flooder could take another's blob onto its own account, to be evicted with it.
        let payer = self.payment(commitment, size).unwrap_or(paid).payer;
        self.payments.insert((commitment, size), Payment { payer, ..paid });
        if !was_paid {
            self.take(commitment).into_iter().for_each(|peer| self.add(peer, commitment, true));
        }
    }

    pub fn add(&mut self, peer: ConnectionId, commitment: Hash, paid: bool) {
        if self.by_blob.insert((commitment, peer)) {
            let queues = self.by_peer.entry(peer).or_default();
            let queue = if paid { &mut queues.paid } else { &mut queues.unpaid };
            queue.push_back(commitment);
            if queue.len() > MAX_OFFERS
                && let Some(oldest) = queue.pop_front()
            {
                self.by_blob.remove(&(oldest, peer));
            }
        }
    }

    /// The oldest paid blob that `peer` offers.
    pub fn next_of(&self, peer: ConnectionId) -> Option<Hash> {
        self.by_peer.get(&peer)?.paid.front().copied()
    }

    /// Removes every offer of a blob, and returns who made them.
    pub fn take(&mut self, commitment: Hash) -> Vec<ConnectionId> {
        let offers =
            self.by_blob.extract_if((commitment, ConnectionId(0))..=(commitment, ConnectionId(u64::MAX)), |_| true);
        let peers: Vec<_> = offers.map(|(_, peer)| peer).collect();
        for peer in &peers {
            if let Some(Queues { paid, unpaid }) = self.by_peer.get_mut(peer) {
                [paid, unpaid].into_iter().for_each(|queue| queue.retain(|offer| *offer != commitment));
            }
        }
        peers
    }

    pub fn forget(&mut self, peer: ConnectionId) {
        let Queues { paid, unpaid } = self.by_peer.remove(&peer).unwrap_or_default();
        for commitment in paid.into_iter().chain(unpaid) {
            self.by_blob.remove(&(commitment, peer));
        }
    }
}
