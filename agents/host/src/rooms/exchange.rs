//! One side of a catch-up between two agents: whose turn it is, and when they are done.

use animesh_wire::Hash;

use super::error::RoomError;
use super::store::{Context, Store};
use super::wire::{State, Turn};

pub(super) struct Exchange {
    pub room: Hash,
    /// The other agent's identity.
    pub peer: Hash,
    has_spoken: bool,
    /// Their state when we last gave them something. If it stays the same, they did not take it.
    offered_to: Option<State>,
}

impl Exchange {
    pub fn new(room: Hash, peer: Hash) -> Self {
        Self { room, peer, has_spoken: false, offered_to: None }
    }

    /// Takes their turn and gives ours, or `None` when neither has anything more. The caller begins with no turn.
    pub fn step(
        &mut self,
        store: &mut Store,
        cx: &Context<'_>,
        theirs: Option<&Turn>,
    ) -> Result<Option<Turn>, RoomError> {
        theirs.iter().try_for_each(|turn| store.apply(cx, self.room, self.peer, turn))?;
        let state = theirs.map(|turn| &turn.state).filter(|&state| Some(state) != self.offered_to.as_ref());
        let (ours, has_items) = (store.offer(self.room, self.peer, state)?, theirs.is_some_and(Turn::has_items));
        if ours.has_items() {
            self.offered_to = state.cloned();
        }
        let is_first = !std::mem::replace(&mut self.has_spoken, true);
        Ok((is_first || has_items || ours.has_items()).then_some(ours))
    }
}
