//! The usual design, for comparison: every node forwards every new object to its whole mesh.
//!
//! It is given all that costs it nothing. The origin sends to every peer, no copy goes to a peer that has sent one,
//! blocks have their own lane, and it has no credits, control messages or limit on its queues.

use std::collections::VecDeque;

use animesh_gossip::Action;
use animesh_wire::{ConnectionId, Hash, Message, Object, RelayHint};
use foldhash::HashMap;

#[derive(Default)]
pub(super) struct Eager {
    pub mesh: Vec<ConnectionId>,
    /// The senders of each object that is being checked.
    senders: HashMap<Hash, Vec<ConnectionId>>,
    pub actions: VecDeque<Action>,
}

impl Eager {
    /// An object came that the node has not accepted yet.
    pub fn receive(&mut self, from: ConnectionId, object: Object) {
        let senders = self.senders.entry(object.id()).or_default();
        senders.push(from);
        if senders.len() == 1 {
            self.actions.push_back(Action::Validate { from, object });
        }
    }

    pub fn relay(&mut self, object: Object) {
        let senders = self.senders.remove(&object.id()).unwrap_or_default();
        self.send(self.mesh.iter().copied().filter(|peer| !senders.contains(peer)).collect(), object);
    }

    pub fn send(&mut self, peers: Vec<ConnectionId>, object: Object) {
        self.actions.push_back(Action::Broadcast(peers, Message::Gossip { object, hint: RelayHint::default() }));
    }
}
