//! What all topics share.

use std::collections::VecDeque;

use animesh_wire::Message;
use rand::rngs::Xoshiro256PlusPlus;

use crate::api::{Action, Stats};
use crate::estimates::Estimates;
use crate::peers::{PeerKey, Peers};
use crate::validation::Validator;

pub(crate) struct Shared {
    pub peers: Peers,
    pub validator: Validator,
    pub estimates: Estimates,
    pub rng: Xoshiro256PlusPlus,
    pub actions: VecDeque<Action>,
    pub stats: Stats,
}

impl Shared {
    pub fn send(&mut self, peer: PeerKey, message: Message) {
        self.actions.push_back(Action::Send(peer.id, message));
    }

    /// The ids reuse the allocation of `peers`.
    pub fn broadcast(&mut self, peers: Vec<PeerKey>, message: Message) {
        if !peers.is_empty() {
            self.actions.push_back(Action::Broadcast(peers.into_iter().map(|peer| peer.id).collect(), message));
        }
    }
}
