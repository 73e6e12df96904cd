//! What two agents say on a stream: a request, and then turns, in which each gives the other what it lacks.

use std::collections::BTreeMap;

use animesh_wire::cbor::{Decode, Encode, Field, Value, Writer};
use animesh_wire::{DecodeError, Hash};
use bytes::Bytes;

use super::epoch::{MAX_SEQ, MemberId, SignedEpoch};
use super::replica::MAX_CARDS;
use crate::calls::Caller;
use crate::card::Card;
use crate::limits::{MAX_ROOM_EPOCHS, MAX_ROOM_PAGE};

pub(super) const CALLER_DOMAIN: &[u8] = b"animesh/1 room caller";

/// The first frame of a stream.
pub(super) struct Request {
    /// The identity of the agent that is called.
    pub to: Hash,
    /// Absent in a request for that agent's card.
    pub caller: Option<Caller>,
    /// The room to catch up on. Absent in a request for the rooms to which that agent has added the caller.
    pub room: Option<Hash>,
}

impl Encode for Request {
    fn encode(&self, out: &mut Writer) {
        let (card, proof) = self.caller.as_ref().map(|caller| (&caller.card, &caller.proof)).unzip();
        out.map([("to", &self.to), ("card", &card), ("proof", &proof), ("room", &self.room)]);
    }
}

impl Decode<'_> for Request {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [to, card, proof, room] = value.fields(["to", "card", "proof", "room"])?;
        let caller = card.optional()?.map(|card| proof.get().map(|proof| Caller { card, proof })).transpose()?;
        Ok(Self { to: to.get()?, caller, room: room.optional()? })
    }
}

/// What an agent has of a room. The default is nothing.
#[derive(Clone, Default, PartialEq)]
pub(super) struct State {
    /// Its own id in the room.
    pub member: MemberId,
    /// Whether it has accepted, and has neither left nor heard that it was removed.
    pub joined: bool,
    /// Whether it has left or declined.
    pub left: bool,
    /// The latest epoch that it has.
    pub epoch: u32,
    /// The first epoch that it lacks, after the first that it has.
    pub next: u32,
    /// For each sender, the number up to which it has or needs no message. Only a member is told.
    pub have: Option<BTreeMap<MemberId, u64>>,
}

#[derive(Default)]
pub(super) struct Turn {
    pub state: State,
    pub epochs: Vec<SignedEpoch>,
    /// The cards that those epochs name, and that the other side lacks.
    pub cards: Vec<Card>,
    /// For senders whose next message was deleted here to make room, the last one that was.
    pub trimmed: BTreeMap<MemberId, u64>,
    pub messages: Vec<Bytes>,
}

impl Turn {
    pub fn has_items(&self) -> bool {
        !self.epochs.is_empty() || !self.trimmed.is_empty() || !self.messages.is_empty()
    }
}

/// A sequence number of one sender.
struct Mark(MemberId, u64);

impl Mark {
    fn list(marks: &BTreeMap<MemberId, u64>) -> Vec<Self> {
        marks.iter().map(|(&id, &seq)| Self(id, seq)).collect()
    }

    fn read(field: Field<'_>) -> Result<BTreeMap<MemberId, u64>, DecodeError> {
        Ok(field.list(MAX_CARDS)?.into_iter().map(|Self(id, seq)| (id, seq)).collect())
    }
}

impl Decode<'_> for Mark {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [id, seq] = value.fields(["id", "seq"])?;
        let mark = Self(id.get()?, seq.get()?);
        if mark.1 <= MAX_SEQ { Ok(mark) } else { Err(DecodeError::Expected("a sequence number up to 2^53")) }
    }
}

impl Encode for Mark {
    fn encode(&self, out: &mut Writer) {
        out.map([("id", &self.0), ("seq", &self.1)]);
    }
}

impl Encode for Turn {
    fn encode(&self, out: &mut Writer) {
        let State { member, joined, left, epoch, next, have } = &self.state;
        out.map([
            ("member", member),
            ("joined", joined),
            ("left", left),
            ("epoch", epoch),
            ("next", next),
            ("have", &have.as_ref().map(Mark::list)),
            ("trimmed", &Mark::list(&self.trimmed)),
            ("epochs", &self.epochs),
            ("cards", &self.cards),
            ("messages", &self.messages),
        ]);
    }
}

impl Decode<'_> for Turn {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [member, joined, left, epoch, next, have, epochs, cards, trimmed, messages] = value
            .fields(["member", "joined", "left", "epoch", "next", "have", "epochs", "cards", "trimmed", "messages"])?;
        Ok(Self {
            state: State {
                member: member.get()?,
                joined: joined.get()?,
                left: left.get()?,
                epoch: epoch.get()?,
                next: next.get()?,
                have: have.is_present().then(|| Mark::read(have)).transpose()?,
            },
            epochs: epochs.list(MAX_ROOM_EPOCHS)?,
            cards: cards.list(MAX_CARDS)?,
            trimmed: Mark::read(trimmed)?,
            messages: messages.list(MAX_ROOM_PAGE)?,
        })
    }
}
