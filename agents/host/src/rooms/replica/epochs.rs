//! What a room's epochs say, making new ones, and taking them in.

use std::collections::{BTreeMap, BTreeSet};

use animesh_store::{Access, Fault};
use animesh_wire::Hash;

use super::{MAX_CARDS, Replica};
use crate::card::{AgentKey, Card, ExtendedCard, random_seed};
use crate::limits::{MAX_ROOM_BYTES, MAX_ROOM_EPOCHS, MAX_ROOM_MEMBERS};
use crate::rooms::Membership;
use crate::rooms::envelope::epoch_of;
use crate::rooms::epoch::{Epoch, Key, Member, MemberId, OWNER, Removal, SignedEpoch, are_distinct, card_hash};
use crate::rooms::error::RoomError;
use crate::rooms::tables::{Head, Sender, Tables, Writing, card_key, epoch_key, log_key, message_key};

/// What the owner does to the members.
pub(in crate::rooms) enum Change {
    /// Adds an agent, or gives a member its newer card.
    Add(Card),
    /// Gives a member its newer card, if that has the same name.
    Renew(Card),
    Remove(MemberId),
    /// Removes a member that has left.
    Depart(MemberId),
}

/// An epoch that its room's owner has signed, with its key and its members' cards.
pub(in crate::rooms) struct CheckedEpoch {
    signed: SignedEpoch,
    key: Key,
    cards: Vec<Card>,
}

impl CheckedEpoch {
    /// The epoch that starts a room.
    pub fn first(owner: &AgentKey, name: &str, nonce: [u8; 32], now_ms: u64) -> Result<Self, RoomError> {
        let members = vec![Member { id: OWNER, card: card_hash(owner.card()), card_since: OWNER, last: 0 }];
        let epoch = Epoch { nonce, name: name.into(), number: OWNER, issued: now_ms, members, removed: None };
        Self::sign(owner, &epoch, vec![owner.card().clone()])
    }

    fn sign(owner: &AgentKey, epoch: &Epoch, cards: Vec<Card>) -> Result<Self, RoomError> {
        let key = random_seed();
        Ok(Self { signed: epoch.sign(owner, &key, &cards)?, key, cards })
    }

    /// Checks an epoch of `room` in which `agent` is to be the member `me`.
    pub fn check<'c>(
        signed: &SignedEpoch,
        room: Hash,
        (me, agent): (MemberId, &AgentKey),
        card: impl Fn(&Hash) -> Option<&'c Card>,
    ) -> Option<Self> {
        card(&signed.epoch.member(me)?.card).filter(|card| card.identity() == agent.card().identity())?;
        let cards =
            signed.epoch.members.iter().map(|member| card(&member.card).cloned()).collect::<Option<Vec<_>>>()?;
        if !signed.is_by(&cards[0], room) || !are_distinct(&cards) {
            return None;
        }
        Some(Self { key: signed.unseal(room, me, agent)?, signed: signed.clone(), cards })
    }

    pub fn number(&self) -> u32 {
        self.signed.epoch.number
    }

    pub fn name(&self) -> &str {
        &self.signed.epoch.name
    }

    pub fn owner(&self) -> &Card {
        &self.cards[0]
    }
}

impl Replica {
    /// A room that has no epoch yet.
    pub fn new(id: Hash, head: Head) -> Self {
        let (epochs, cards, departed) = Default::default();
        Self { id, head, epochs, cards, departed, max_bytes: MAX_ROOM_BYTES }
    }

    pub fn is_whole(&self) -> bool {
        let mut members = self.epochs.values().flat_map(|(_, epoch)| &epoch.members);
        !self.epochs.is_empty() && members.all(|member| self.cards.contains_key(&member.card))
    }

    pub fn save(&self, tables: &mut Writing<'_>) -> Result<(), Fault> {
        tables.rooms.put(self.id.0, &self.head)
    }

    pub fn latest(&self) -> &Epoch {
        &self.epochs.values().next_back().expect("a room has an epoch").1
    }

    pub fn latest_key(&self) -> &Key {
        &self.epochs[&self.latest().number].0
    }

    pub(super) fn first(&self) -> &Epoch {
        &self.epochs.values().next().expect("a room has an epoch").1
    }

    pub fn name(&self) -> &str {
        &self.latest().name
    }

    /// The members of the latest epoch, the owner first.
    pub fn members(&self) -> impl Iterator<Item = (&Member, &Card)> {
        self.latest().members.iter().map(|member| (member, &self.cards[&member.card]))
    }

    pub fn member(&self, identity: Hash) -> Option<&Member> {
        self.members().find(|(_, card)| card.identity() == identity).map(|(member, _)| member)
    }

    pub fn owner(&self) -> &Card {
        &self.cards[&self.latest().members[0].card]
    }

    pub fn is_owner(&self) -> bool {
        self.head.me == OWNER
    }

    pub fn is_joined(&self) -> bool {
        self.head.membership == Membership::Joined
    }

    pub fn check_joined(&self) -> Result<(), RoomError> {
        match self.head.membership {
            Membership::Joined => Ok(()),
            Membership::Invited => Err(RoomError::NotAccepted(self.name().into())),
            Membership::Removed => Err(RoomError::Removed(self.name().into())),
        }
    }

    pub fn check_owner(&self) -> Result<(), RoomError> {
        if self.is_owner() { Ok(()) } else { Err(RoomError::NotOwner(self.name().into())) }
    }

    /// Whether the agent has messages in the latest epoch.
    pub fn has_spoken(&self) -> bool {
        self.head.senders.get(&self.head.me).map(|me| me.have) > self.latest().last_of(self.head.me)
    }

    /// Reads every message that the head promises.
    pub fn verify(&self, tables: &Tables<impl Access>) -> Result<(), Fault> {
        let mut positions = self.head.trimmed + 1..=self.head.last;
        positions.try_for_each(|position| tables.log.require(log_key(self.id, position)).map(drop))
    }

    /// The epoch that makes `change`, or `None` if that changes nothing.
    pub fn next_epoch(&self, owner: &AgentKey, change: Change, now_ms: u64) -> Result<Option<CheckedEpoch>, RoomError> {
        self.check_owner()?;
        let number = self.latest().number + 1;
        let last = |member: &Member| member.last.max(self.head.senders.get(&member.id).map_or(0, |sender| sender.have));
        let mut members = Vec::from_iter(
            self.members().map(|(member, card)| (Member { last: last(member), ..*member }, card.clone())),
        );
        let (mut removed, has_left) = (None, matches!(change, Change::Depart(_)));
        let is_member =
            |card: &Card| self.members().any(|(_, it)| (it.identity(), it.name()) == (card.identity(), card.name()));
        match change {
            Change::Renew(card) if !is_member(&card) => return Ok(None),
            Change::Add(card) | Change::Renew(card) => {
                let (place, hash) =
                    (members.iter().position(|(_, known)| known.identity() == card.identity()), card_hash(&card));
                if members.iter().any(|(_, it)| it.agent_id() == card.agent_id() && it.identity() != card.identity()) {
                    return Err(RoomError::IdTaken(card.agent_id()));
                }
                match place.map(|place| &mut members[place]) {
                    Some((_, known)) if known.issued() >= card.issued() => return Ok(None),
                    Some((member, known)) => {
                        (member.card, member.card_since, *known) = (hash, number, card.or_extension_of(known))
                    }
                    None if self.latest().members.len() >= MAX_ROOM_MEMBERS => return Err(RoomError::TooManyMembers),
                    None => members.push((Member { id: number, card: hash, card_since: number, last: 0 }, card)),
                }
            }
            Change::Remove(OWNER) | Change::Depart(OWNER) => return Err(RoomError::Owner(self.name().into())),
            Change::Remove(id) | Change::Depart(id) => {
                let Some(place) = members.iter().position(|(member, _)| member.id == id) else { return Ok(None) };
                let (member, card) = members.remove(place);
                removed = Some(Removal { id, identity: card.identity(), last: member.last, has_left });
            }
        }
        let ((members, cards), Epoch { nonce, name, .. }) = (members.into_iter().unzip(), self.latest());
        let epoch = Epoch { nonce: *nonce, name: name.clone(), number, issued: now_ms, members, removed };
        CheckedEpoch::sign(owner, &epoch, cards).map(Some)
    }

    /// Keeps the extension of a member's card, which an owner that was restored from a backup may lack.
    pub fn learn_extension(&mut self, tables: &mut Writing<'_>, from: &Card) -> Result<(), Fault> {
        for (hash, card) in self.cards.iter_mut().filter(|(_, card)| card.identity() == from.identity()) {
            *card = card.or_extension_of(from);
            tables.cards.put(card_key(self.id, *hash), &ExtendedCard(card.clone()))?;
        }
        Ok(())
    }

    /// Begins at the epoch that adds the agent. Of any earlier time in the room, only the log stays.
    pub fn start(&mut self, tables: &mut Writing<'_>, epoch: CheckedEpoch) -> Result<(), Fault> {
        tables.forget_epochs(self.id)?;
        (self.head.me, self.head.removed_by) = (epoch.number(), 0);
        (self.epochs, self.cards) = Default::default();
        let sender = |member: &Member| (member.id, Sender { have: member.last, logged: member.last, trimmed: 0 });
        self.head.senders = epoch.signed.epoch.members.iter().map(sender).collect();
        self.insert(tables, epoch)
    }

    /// Takes in an epoch that is the latest, or that fills a hole.
    pub fn insert(&mut self, tables: &mut Writing<'_>, checked: CheckedEpoch) -> Result<(), Fault> {
        let CheckedEpoch { signed, key, cards } = checked;
        let epoch = signed.epoch.clone();
        for (member, card) in epoch.members.iter().zip(cards) {
            self.head.senders.entry(member.id).or_default();
            if !self.cards.contains_key(&member.card) {
                tables.cards.put(card_key(self.id, member.card), &ExtendedCard(card.clone()))?;
                self.cards.insert(member.card, card);
            }
        }
        let is_latest = self.epochs.keys().next_back() < Some(&epoch.number);
        for (&id, sender) in &mut self.head.senders {
            let Some(last) = epoch.last_of(id).filter(|&last| last < sender.have) else { continue };
            let next = tables.messages.get(message_key(self.id, id, last + 1))?;
            if is_latest || next.and_then(|next| epoch_of(&next.envelope)).is_some_and(|of| of < epoch.number) {
                sender.have = last;
            }
        }
        // A member that has left cannot send again what the owner lacked, so those that have it keep it.
        epoch
            .removed
            .iter()
            .filter(|removed| !removed.has_left)
            .try_for_each(|removed| self.retract(tables, removed))?;
        tables.epochs.put(epoch_key(self.id, epoch.number), &(key.clone(), signed))?;
        self.epochs.insert(epoch.number, (key, epoch));
        while self.epochs.len() > MAX_ROOM_EPOCHS || self.cards.len().max(self.head.senders.len()) > MAX_CARDS {
            self.forget_first(tables)?;
        }
        Ok(())
    }

    /// Deletes the oldest epoch, and gives up on its messages.
    fn forget_first(&mut self, tables: &mut Writing<'_>) -> Result<(), Fault> {
        if let Some((number, _)) = self.epochs.pop_first() {
            tables.epochs.remove(epoch_key(self.id, number))?;
        }
        let members = self.epochs.values().flat_map(|(_, epoch)| &epoch.members);
        let (ids, cards): (BTreeSet<_>, BTreeSet<_>) = members.map(|member| (member.id, member.card)).unzip();
        for (hash, _) in self.cards.extract_if(.., |hash, _| !cards.contains(hash)) {
            tables.cards.remove(card_key(self.id, hash))?;
        }
        let floors = BTreeMap::from_iter(self.first().members.iter().map(|member| (member.id, member.last)));
        self.head.senders.retain(|id, sender| {
            sender.skip_to(floors.get(id).copied().unwrap_or(0));
            ids.contains(id)
        });
        Ok(())
    }
}

impl Sender {
    /// Does without the messages up to `seq`.
    pub(super) fn skip_to(&mut self, seq: u64) {
        (self.have, self.trimmed) = (self.have.max(seq), self.trimmed.max(seq));
    }
}
