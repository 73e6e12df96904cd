//! An epoch: one list of a room's members, with a fresh key sealed to each, signed by the owner.

use std::collections::BTreeSet;

use animesh_guard::steers_terminal;
use animesh_wire::cbor::{self, Decode, Encode, Map, Value, Writer};
use animesh_wire::{DecodeError, Hash};
use bytes::Bytes;
use zeroize::Zeroizing;

use super::error::RoomError;
use crate::card::{AgentKey, Card};
use crate::extension;
use crate::limits::{MAX_ROOM_MEMBERS, MAX_ROOM_NAME};

const ROOM_DOMAIN: &[u8] = b"animesh/1 room id";
const EPOCH_DOMAIN: &[u8] = b"animesh/1 room epoch";
const KEY_DOMAIN: &[u8] = b"animesh/1 room key";
/// Room for every member's entry and sealed key, and for later fields.
const MAX_BODY: usize = MAX_ROOM_MEMBERS * 1300 + (16 << 10);

/// A member goes by the number of the epoch that added it. So one that is added again is a new member.
pub(super) type MemberId = u32;
/// The first epoch adds the owner.
pub(super) const OWNER: MemberId = 1;
/// Sequence numbers stay exact in JSON, and far from overflow.
pub(super) const MAX_SEQ: u64 = 1 << 53;
/// The key of an epoch's messages.
pub(super) type Key = Zeroizing<[u8; 32]>;

pub(super) fn room_id(owner: Hash, nonce: &[u8; 32]) -> Hash {
    Hash::of_parts(&[ROOM_DOMAIN, &owner.0, nonce])
}

pub(super) fn card_hash(card: &Card) -> Hash {
    Hash::of(&cbor::encode(card))
}

pub(super) fn is_name(name: &str) -> bool {
    (1..=MAX_ROOM_NAME).contains(&name.len()) && name.trim() == name && !name.contains(steers_terminal)
}

#[derive(Clone, Copy)]
pub(super) struct Member {
    pub id: MemberId,
    /// The hash of its card, which travels beside the epoch.
    pub card: Hash,
    /// The epoch since which it has had that card.
    pub card_since: u32,
    /// Its last sequence number in the epochs before this one.
    pub last: u64,
}

/// The member that an epoch removes.
#[derive(Clone)]
pub(super) struct Removal {
    pub id: MemberId,
    pub identity: Hash,
    pub last: u64,
    /// Whether it left of its own accord.
    pub has_left: bool,
}

/// What an epoch says, without its sealed keys.
#[derive(Clone)]
pub(super) struct Epoch {
    pub nonce: [u8; 32],
    pub name: String,
    pub number: u32,
    /// The owner's clock, in Unix milliseconds.
    pub issued: u64,
    /// By rising id, and so the owner first.
    pub members: Vec<Member>,
    pub removed: Option<Removal>,
}

impl Epoch {
    pub fn member(&self, id: MemberId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    /// The number at which this epoch ends a sender's messages in those before it.
    pub fn last_of(&self, id: MemberId) -> Option<u64> {
        let removed = self.removed.as_ref().filter(|removed| removed.id == id);
        self.member(id).map(|member| member.last).or(removed.map(|removed| removed.last))
    }

    /// Seals `key` to `cards`, which are the members' in their order, and signs it all.
    pub fn sign(&self, owner: &AgentKey, key: &Key, cards: &[Card]) -> Result<SignedEpoch, RoomError> {
        let room = room_id(owner.card().identity(), &self.nonce);
        let seal = |card: &Card| {
            let why = "its card has no extension here; add it again".into();
            card.extension()
                .and_then(|extension| extension.seal(&key_info(room, self.number), &**key))
                .map(Bytes::from)
                .ok_or(RoomError::NoKey { agent: card.agent_id(), why })
        };
        let body = cbor::encode(&Map([
            ("nonce", &self.nonce),
            ("name", &self.name),
            ("number", &self.number),
            ("issued", &self.issued),
            ("members", &self.members),
            ("removed", &self.removed),
            ("keys", &cards.iter().map(seal).collect::<Result<Vec<_>, _>>()?),
        ]));
        let signature = owner.sign(&signed_bytes(room, &body)).into();
        Ok(SignedEpoch { epoch: self.clone(), body: body.into(), signature })
    }

    fn is_well_formed(&self) -> bool {
        let ids = Vec::from_iter(self.members.iter().map(|member| member.id));
        is_name(&self.name)
            && self.number < u32::MAX
            && ids.first() == Some(&OWNER)
            && ids.is_sorted_by(|a, b| a < b)
            && ids.last() <= Some(&self.number)
            && self.members.iter().all(|member| member.last <= MAX_SEQ)
    }
}

/// Whether no two cards are of one agent, or would be shown as one.
pub(super) fn are_distinct(cards: &[Card]) -> bool {
    BTreeSet::from_iter(cards.iter().map(Card::identity)).len() == cards.len()
        && BTreeSet::from_iter(cards.iter().map(Card::agent_id)).len() == cards.len()
}

fn key_info(room: Hash, number: u32) -> Vec<u8> {
    [KEY_DOMAIN, &room.0, &number.to_be_bytes()].concat()
}

fn signed_bytes(room: Hash, body: &[u8]) -> Vec<u8> {
    [EPOCH_DOMAIN, &room.0, &Hash::of(body).0].concat()
}

/// An epoch as it is passed on. Decoding does not check its signature.
#[derive(Clone)]
pub(super) struct SignedEpoch {
    pub epoch: Epoch,
    body: Bytes,
    signature: Bytes,
}

impl SignedEpoch {
    pub fn size(&self) -> usize {
        self.body.len() + self.signature.len()
    }

    /// Whether `owner` owns `room`, and has signed this for it.
    pub fn is_by(&self, owner: &Card, room: Hash) -> bool {
        room_id(owner.identity(), &self.epoch.nonce) == room
            && owner.has_signed(&signed_bytes(room, &self.body), &self.signature)
    }

    /// The key, as it was sealed to the member `id`.
    pub fn unseal(&self, room: Hash, id: MemberId, agent: &AgentKey) -> Option<Key> {
        let [keys] = Value::parse(&self.body).ok()?.fields(["keys"]).ok()?;
        let place = self.epoch.members.iter().position(|member| member.id == id)?;
        let keys = keys.list::<Bytes>(MAX_ROOM_MEMBERS).ok()?;
        let key = extension::unseal(agent.ml_dsa_seed(), &key_info(room, self.epoch.number), keys.get(place)?)?;
        key[..].try_into().ok().map(Zeroizing::new)
    }
}

impl Encode for SignedEpoch {
    fn encode(&self, out: &mut Writer) {
        out.map([("body", &self.body), ("sig", &self.signature)]);
    }
}

impl Decode<'_> for SignedEpoch {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [body, signature] = value.fields(["body", "sig"])?;
        let (body, signature): (Bytes, Bytes) = (body.get()?, signature.get()?);
        let [nonce, name, number, issued, members, removed] =
            Value::parse(&body)?.fields(["nonce", "name", "number", "issued", "members", "removed"])?;
        let epoch = Epoch {
            nonce: nonce.get()?,
            name: name.get()?,
            number: number.get()?,
            issued: issued.get()?,
            members: members.list(MAX_ROOM_MEMBERS)?,
            removed: removed.optional()?,
        };
        match body.len() <= MAX_BODY && epoch.is_well_formed() {
            true => Ok(Self { epoch, body, signature }),
            false => Err(DecodeError::Expected("an epoch with a name, and its members in order after the owner")),
        }
    }
}

impl Encode for Member {
    fn encode(&self, out: &mut Writer) {
        out.map([("id", &self.id), ("card", &self.card), ("cardSince", &self.card_since), ("last", &self.last)]);
    }
}

impl Decode<'_> for Member {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [id, card, card_since, last] = value.fields(["id", "card", "cardSince", "last"])?;
        Ok(Self { id: id.get()?, card: card.get()?, card_since: card_since.get()?, last: last.get()? })
    }
}

impl Encode for Removal {
    fn encode(&self, out: &mut Writer) {
        out.map([("id", &self.id), ("identity", &self.identity), ("last", &self.last), ("left", &self.has_left)]);
    }
}

impl Decode<'_> for Removal {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [id, identity, last, has_left] = value.fields(["id", "identity", "last", "left"])?;
        Ok(Self { id: id.get()?, identity: identity.get()?, last: last.get()?, has_left: has_left.get()? })
    }
}
