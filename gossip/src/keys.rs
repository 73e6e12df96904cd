//! The public keys of recent senders, and the guess at which of them a peer has.
//!
//! Every node gets every valid transaction. So a peer has a key if we relayed an earlier transaction of that sender
//! while the peer was connected, whichever way it got its own copy. No state is kept for each peer and key.

use std::sync::Arc;
use std::time::Instant;

use animesh_guard::Generations;
use animesh_wire::{Address, Tx};

use crate::limits::SENDER_KEYS;
use crate::peers::Peer;
use crate::tuning::KEY_SETTLING;

struct Sender {
    key: Arc<[u8]>,
    /// When we relayed one of its transactions that has reached every node by now.
    settled: Option<Instant>,
    /// When we relayed a later one.
    pending: Instant,
}

#[derive(Default)]
pub(crate) struct SenderKeys(Generations<Address, Sender, SENDER_KEYS>);

impl SenderKeys {
    /// Notes a valid transaction.
    pub fn on_relay(&mut self, tx: &Tx, now: Instant) {
        // Peers' generations do not turn when ours do, so they may have forgotten what is in our old one.
        let is_young = self.0.is_young(tx.from);
        match self.0.get_mut(tx.from).filter(|_| is_young) {
            Some(sender) if now >= sender.pending + KEY_SETTLING => {
                sender.settled = Some(std::mem::replace(&mut sender.pending, now));
            }
            Some(_) => {}
            None => self.0.insert(tx.from, Sender { key: tx.public_key().into(), settled: None, pending: now }),
        }
    }

    pub fn get(&self, sender: Address) -> Option<Arc<[u8]>> {
        self.0.peek(sender).map(|sender| sender.key.clone())
    }

    /// The test of whether a peer should have the key of `tx`.
    pub fn is_held_by(&self, tx: &Tx) -> impl Fn(&Peer) -> bool + use<> {
        let settled = self.0.peek(tx.from).and_then(|sender| sender.settled);
        move |peer| peer.has_keys_since.zip(settled).is_some_and(|(since, settled)| since <= settled)
    }
}
