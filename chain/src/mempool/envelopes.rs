//! Proofs of types 1 to 4, which are only passed on: once per nullifier, and within a byte budget per peer and per node.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use animesh_wire::{ConnectionId, Hash, Share};
use foldhash::{HashMap, HashSet};

use super::Origin;
use crate::limits::{LIFETIME_MS, MAX_NULLIFIERS, MAX_SPENDERS};
use crate::{EnvelopeBudget, Rejection};

const TYPES: RangeInclusive<u64> = 1..=4;
/// The least that an envelope is charged, which is about what keeping it costs besides its bytes.
const LEAST_CHARGE: usize = 256;

/// A budget in use, as the time at which it is whole again.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Spent {
    until_us: u128,
}

impl Spent {
    fn add(self, bytes: usize, burst: usize, rate: usize, now_ms: u64) -> Result<Self, Rejection> {
        let (now_us, time_us) = (u128::from(now_ms) * 1000, |bytes| bytes as u128 * 1_000_000 / rate.max(1) as u128);
        // More than a whole burst is owed only if the clock was set back.
        let owed_us = self.until_us.saturating_sub(now_us);
        let owed_us = if owed_us > 2 * time_us(burst) { 0 } else { owed_us } + time_us(bytes);
        if owed_us > time_us(burst) { Err(Rejection::EnvelopeBudget) } else { Ok(Self { until_us: now_us + owed_us }) }
    }
}

struct Entry {
    envelope: Share,
    origin: Origin,
    added_ms: u64,
}

#[derive(Default)]
pub(crate) struct Envelopes {
    budget: EnvelopeBudget,
    node_spent: Spent,
    peers_spent: HashMap<ConnectionId, Spent>,
    by_id: HashMap<Hash, Entry>,
    /// Oldest first.
    order: VecDeque<Hash>,
    bytes: usize,
    nullifiers: HashSet<Hash>,
    nullifier_order: VecDeque<Hash>,
}

impl Envelopes {
    pub(crate) fn new(budget: EnvelopeBudget) -> Self {
        Self { budget, ..Self::default() }
    }

    pub(crate) fn len(&self) -> usize {
        self.by_id.len()
    }

    /// The envelope, and when it came.
    pub(crate) fn get(&self, id: Hash) -> Option<(&Share, u64)> {
        self.by_id.get(&id).map(|entry| (&entry.envelope, entry.added_ms))
    }

    /// Takes a new envelope's bytes from the budgets, or from neither. This comes before any work on its proof.
    pub(crate) fn charge(
        &mut self,
        envelope: &Share,
        source: Option<ConnectionId>,
        now_ms: u64,
    ) -> Result<(), Rejection> {
        self.check_new(envelope)?;
        let (bytes, EnvelopeBudget { peer_burst, peer_rate, node_burst, node_rate }) = (charge(envelope), self.budget);
        let node_spent = self.node_spent.add(bytes, node_burst, node_rate, now_ms)?;
        if let Some(peer) = source {
            let spent = self.peers_spent.get(&peer).copied().unwrap_or_default();
            self.peers_spent.insert(peer, spent.add(bytes, peer_burst, peer_rate, now_ms)?);
            if self.peers_spent.len() > MAX_SPENDERS
                && let Some((_, least)) = self.peers_spent.iter().map(|(&peer, &spent)| (spent, peer)).min()
            {
                self.peers_spent.remove(&least);
            }
        }
        self.node_spent = node_spent;
        Ok(())
    }

    pub(crate) fn insert(&mut self, envelope: Share, origin: Origin, now_ms: u64) -> Result<(), Rejection> {
        let nullifier = self.check_new(&envelope)?;
        if self.nullifier_order.len() == MAX_NULLIFIERS
            && let Some(oldest) = self.nullifier_order.pop_front()
        {
            self.nullifiers.remove(&oldest);
        }
        self.nullifiers.insert(nullifier);
        self.nullifier_order.push_back(nullifier);

        self.bytes += charge(&envelope);
        self.order.push_back(envelope.id());
        self.by_id.insert(envelope.id(), Entry { envelope, origin, added_ms: now_ms });
        while self.bytes > self.budget.node_burst {
            // The oldest of a peer's goes first, unless the user's own take half the room.
            let of_a_peer = |id| self.by_id[id].origin == Origin::Peer;
            self.remove(self.order.iter().take(self.order.len().div_ceil(2)).position(of_a_peer).unwrap_or(0));
        }
        Ok(())
    }

    pub(crate) fn expire(&mut self, now_ms: u64) {
        while self.order.front().is_some_and(|id| self.by_id[id].added_ms.saturating_add(LIFETIME_MS) <= now_ms) {
            self.remove(0);
        }
        self.peers_spent.retain(|_, spent| spent.until_us > u128::from(now_ms) * 1000);
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = Hash> {
        self.order.iter().copied()
    }

    pub(crate) fn locals(&self) -> impl Iterator<Item = Share> {
        let entries = self.order.iter().map(|id| &self.by_id[id]);
        entries.filter(|entry| entry.origin == Origin::Local).map(|entry| entry.envelope.clone())
    }

    /// The hash of the nullifier, which may be long, if neither it nor the envelope was seen.
    fn check_new(&self, envelope: &Share) -> Result<Hash, Rejection> {
        if !TYPES.contains(&envelope.proof_type()) {
            return Err(Rejection::ProofType(envelope.proof_type()));
        }
        if self.by_id.contains_key(&envelope.id()) {
            return Err(Rejection::Known);
        }
        let nullifier = Hash::of(envelope.nullifier());
        if self.nullifiers.contains(&nullifier) { Err(Rejection::NullifierSeen) } else { Ok(nullifier) }
    }

    fn remove(&mut self, position: usize) {
        if let Some(entry) = self.order.remove(position).and_then(|id| self.by_id.remove(&id)) {
            self.bytes -= charge(&entry.envelope);
        }
    }
}

fn charge(envelope: &Share) -> usize {
    envelope.cbor().len().max(LEAST_CHARGE)
}
