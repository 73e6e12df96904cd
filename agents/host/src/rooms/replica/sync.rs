//! Catching up: what to tell another agent, what to give it, and what to take from it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use animesh_store::{Access, Fault};
use animesh_wire::{Hash, cbor};

use super::{CheckedEpoch, Replica};
use crate::card::{AgentKey, Card};
use crate::limits::{MAX_ROOM_PAGE, MAX_ROOM_PAGE_BYTES};
use crate::rooms::Membership;
use crate::rooms::envelope::epoch_of;
use crate::rooms::epoch::{MemberId, OWNER, SignedEpoch};
use crate::rooms::tables::{Stored, Tables, Writing, epoch_key, message_key};
use crate::rooms::wire::{State, Turn};

impl Replica {
    /// What the agent with the identity `peer` is told.
    pub fn state(&self, peer: Hash) -> State {
        let is_told = self.is_joined() && self.member(peer).is_some();
        let held = self.epochs.keys().zip(self.first().number..).take_while(|(held, number)| *held == number);
        State {
            member: self.head.me,
            joined: self.is_joined(),
            left: false,
            epoch: self.latest().number.max(self.head.removed_by),
            next: self.first().number + held.count() as u32,
            have: is_told.then(|| self.head.senders.iter().map(|(&id, sender)| (id, sender.have)).collect()),
        }
    }

    /// Puts on `turn` a page of what `peer` lacks and may have. Epochs go before messages.
    pub fn offer(
        &self,
        tables: &Tables<impl Access>,
        peer: Hash,
        theirs: &State,
        turn: &mut Turn,
    ) -> Result<(), Fault> {
        if !self.is_joined() {
            return Ok(());
        }
        let Some(member) = self.member(peer) else {
            let mut later = self.epochs.values().map(|(_, epoch)| epoch).filter(|epoch| epoch.number > theirs.epoch);
            let removal =
                later.find(|it| it.removed.as_ref().is_some_and(|it| (it.id, it.identity) == (theirs.member, peer)));
            if let Some(epoch) = removal.filter(|_| !theirs.left) {
                turn.epochs.push(tables.epochs.require(epoch_key(self.id, epoch.number))?.1);
            }
            return Ok(());
        };
        if member.id > theirs.member && self.epochs.contains_key(&member.id) {
            return self.offer_epochs(tables, [member.id], 0, turn);
        }
        if member.id != theirs.member || !theirs.joined {
            return Ok(());
        }
        // A member is given nothing from before its time, whatever it asks for.
        if (member.id..theirs.epoch).contains(&theirs.next) && self.epochs.contains_key(&theirs.next) {
            return self.offer_epochs(tables, [theirs.next], theirs.next - 1, turn);
        }
        if theirs.epoch < self.latest().number {
            let later = self.epochs.range(member.id.max(theirs.epoch + 1)..).map(|(&number, _)| number);
            return self.offer_epochs(tables, later, theirs.epoch, turn);
        }
        match &theirs.have {
            Some(have) if theirs.epoch == self.latest().number => self.offer_messages(tables, theirs, have, turn),
            _ => Ok(()),
        }
    }

    /// The other side has the cards of the epoch `known`.
    fn offer_epochs(
        &self,
        tables: &Tables<impl Access>,
        numbers: impl IntoIterator<Item = u32>,
        mut known: u32,
        turn: &mut Turn,
    ) -> Result<(), Fault> {
        let mut bytes = 0;
        for number in numbers {
            let (_, signed) = tables.epochs.require(epoch_key(self.id, number))?;
            for member in signed.epoch.members.iter().filter(|member| member.card_since > known) {
                bytes += cbor::encode(&self.cards[&member.card]).len();
                turn.cards.push(self.cards[&member.card].clone());
            }
            (bytes, known) = (bytes + signed.size(), number);
            turn.epochs.push(signed);
            if bytes >= MAX_ROOM_PAGE_BYTES {
                break;
            }
        }
        Ok(())
    }

    /// Messages go in the order in which they came here, so that an answer follows its question.
    fn offer_messages(
        &self,
        tables: &Tables<impl Access>,
        theirs: &State,
        have: &BTreeMap<MemberId, u64>,
        turn: &mut Turn,
    ) -> Result<(), Fault> {
        // They can check an earlier epoch's messages only if they have the epoch after it too.
        let is_useful = |epoch: u32| epoch >= theirs.member && (epoch == theirs.epoch || epoch + 1 != theirs.next);
        let next = |id: MemberId, seq: u64| -> Result<Option<Stored>, Fault> {
            if seq > self.head.senders[&id].have {
                return Ok(None);
            }
            let is_offered = |epoch| self.admits(epoch, id, seq) && is_useful(epoch);
            Ok(tables
                .messages
                .get(message_key(self.id, id, seq))?
                .filter(|it| epoch_of(&it.envelope).is_some_and(is_offered)))
        };
        let mut queue = BinaryHeap::new();
        for (&id, sender) in &self.head.senders {
            let Some(mut seq) = have.get(&id).copied() else { continue };
            let trimmed = sender.trimmed.min(sender.have);
            if seq < trimmed && [id, OWNER].contains(&self.head.me) {
                turn.trimmed.insert(id, trimmed);
                seq = trimmed;
            }
            queue.extend(next(id, seq + 1)?.map(|stored| Reverse((stored.position, id, seq + 1))));
        }
        let mut bytes = 0;
        while let Some(Reverse((_, id, seq))) = queue.pop()
            && turn.messages.len() < MAX_ROOM_PAGE
            && bytes < MAX_ROOM_PAGE_BYTES
        {
            let envelope = tables.messages.require(message_key(self.id, id, seq))?.envelope;
            bytes += envelope.len();
            turn.messages.push(envelope);
            queue.extend(next(id, seq + 1)?.map(|stored| Reverse((stored.position, id, seq + 1))));
        }
        Ok(())
    }

    /// Whether `signed` is the owner's word that the agent is no longer a member.
    pub fn is_removal(&self, signed: &SignedEpoch) -> bool {
        self.head.membership != Membership::Removed
            && signed.epoch.number > self.latest().number
            && signed.epoch.member(self.head.me).is_none()
            && signed.is_by(self.owner(), self.id)
    }

    /// Takes what is sound and new of a turn of `peer`. `cards` are the turn's, by their hashes.
    pub fn apply(
        &mut self,
        tables: &mut Writing<'_>,
        agent: &AgentKey,
        peer: Hash,
        (turn, cards): (&Turn, &BTreeMap<Hash, &Card>),
        now_ms: u64,
    ) -> Result<(), Fault> {
        if !self.is_joined() {
            return Ok(());
        }
        let before = self.latest().number;
        for signed in &turn.epochs {
            let number = signed.epoch.number;
            // A new name could displace another room.
            if number < self.first().number || self.epochs.contains_key(&number) || signed.epoch.name != self.name() {
                continue;
            }
            let card = |hash: &Hash| self.cards.get(hash).or(cards.get(hash).copied());
            let Some(checked) = CheckedEpoch::check(signed, self.id, (self.head.me, agent), card) else { break };
            self.insert(tables, checked)?;
        }
        if self.latest().number > before {
            self.resend(tables, agent)?;
        }
        let Some(peer) = self.member(peer).map(|member| member.id) else { return Ok(()) };
        // No other member can make us pass over a sender's messages.
        for (id, &seq) in turn.trimmed.iter().filter(|&(&id, _)| [id, OWNER].contains(&peer) && id != self.head.me) {
            self.head.senders.entry(*id).and_modify(|sender| sender.skip_to(seq));
        }
        self.receive(tables, &turn.messages, now_ms)
    }
}
