//! The stored form of an agent's rooms. Numbers in keys are big-endian. A change here needs a new format version.

use std::collections::BTreeMap;

use animesh_store::{Access, Codec, Fault, Table, WriteTxn};
use animesh_wire::{Hash, cbor};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::Membership;
use super::epoch::{Key, MemberId, SignedEpoch};
use crate::card::ExtendedCard;

/// The database of an agent's rooms, in its folder.
pub const DATABASE: &str = "rooms.redb";
pub(super) const VERSION: u32 = 1;

/// What changes with every message.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Head {
    pub membership: Membership,
    /// Whether the agent has ever been in the room, and not only invited.
    pub has_joined: bool,
    /// Rooms are numbered as they are joined, and invitations as they come.
    pub order: u64,
    /// Whether the agent had another room of this name when it joined. Then the name never comes to mean this one.
    pub is_second: bool,
    pub me: MemberId,
    /// The epoch that removed the agent, or 0.
    pub removed_by: u32,
    /// The last position of an earlier log, which the agent deleted by leaving.
    pub start: u64,
    /// The log has exactly the positions above `trimmed`, up to `last`.
    pub trimmed: u64,
    pub last: u64,
    /// Those of the log's texts and the envelopes.
    pub bytes: u64,
    pub senders: BTreeMap<MemberId, Sender>,
}

impl Head {
    pub fn invited(start: u64) -> Self {
        let (has_joined, order, is_second, me, removed_by, bytes, senders) = Default::default();
        let (membership, trimmed, last) = (Membership::Invited, start, start);
        Self { membership, has_joined, order, is_second, me, removed_by, start, trimmed, last, bytes, senders }
    }
}

/// Sequence numbers of one sender.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Sender {
    /// No message up to this one is needed. It falls when an epoch voids messages.
    pub have: u64,
    /// The last one in the log. It never falls, so a message that is sent again is not shown again.
    pub logged: u64,
    /// The last one that was deleted to make room.
    pub trimmed: u64,
}

/// A message as it is read.
#[derive(Serialize, Deserialize)]
pub(super) struct Logged {
    pub sender: MemberId,
    pub seq: u64,
    pub from: String,
    /// `None` if it was written before the agent was added, or after its sender was removed.
    pub text: Option<String>,
    pub missed: u64,
    /// When it was written or received here, in Unix milliseconds, and the epoch that it was written in.
    pub time: u64,
    pub written: u32,
}

/// A message as it is passed on.
pub(super) struct Stored {
    pub position: u64,
    pub envelope: Bytes,
}

/// A room that the agent has left or declined.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Left {
    pub me: MemberId,
    pub order: u64,
    /// The log's last position, so that a reader's `seq` still rises if the agent is added again.
    pub last: u64,
}

pub(super) struct Json;

impl<R: Serialize + DeserializeOwned> Codec<R> for Json {
    fn encode(record: &R, out: &mut Vec<u8>) {
        serde_json::to_writer(out, record).expect("records have only texts and numbers as keys");
    }

    fn decode(bytes: &[u8]) -> Option<R> {
        serde_json::from_slice(bytes).ok()
    }
}

pub(super) struct Binary;

impl Codec<Stored> for Binary {
    fn encode(record: &Stored, out: &mut Vec<u8>) {
        out.extend(record.position.to_be_bytes());
        out.extend_from_slice(&record.envelope);
    }

    fn decode(bytes: &[u8]) -> Option<Stored> {
        let (position, envelope) = bytes.split_first_chunk()?;
        Some(Stored { position: u64::from_be_bytes(*position), envelope: Bytes::copy_from_slice(envelope) })
    }
}

impl Codec<(Key, SignedEpoch)> for Binary {
    fn encode((key, epoch): &(Key, SignedEpoch), out: &mut Vec<u8>) {
        out.extend_from_slice(&**key);
        out.extend_from_slice(&cbor::encode(epoch));
    }

    fn decode(bytes: &[u8]) -> Option<(Key, SignedEpoch)> {
        let (key, epoch) = bytes.split_first_chunk()?;
        Some((Zeroizing::new(*key), cbor::decode(epoch).ok()?))
    }
}

impl Codec<ExtendedCard> for Binary {
    fn encode(card: &ExtendedCard, out: &mut Vec<u8>) {
        out.extend_from_slice(&cbor::encode(card));
    }

    fn decode(bytes: &[u8]) -> Option<ExtendedCard> {
        cbor::decode(bytes).ok()
    }
}

/// Every key starts with the room's id.
pub(super) struct Tables<A: Access> {
    pub rooms: Table<A, 32, Head, Json>,
    pub left: Table<A, 32, Left, Json>,
    pub epochs: Table<A, 36, (Key, SignedEpoch), Binary>,
    pub cards: Table<A, 64, ExtendedCard, Binary>,
    pub log: Table<A, 40, Logged, Json>,
    pub messages: Table<A, 44, Stored, Binary>,
}

pub(super) type Writing<'t> = Tables<WriteTxn<'t>>;

impl<A: Access> Tables<A> {
    pub fn open(access: &A) -> Result<Self, Fault> {
        Ok(Self {
            rooms: Table::open(access, "rooms")?,
            left: Table::open(access, "left")?,
            epochs: Table::open(access, "epochs")?,
            cards: Table::open(access, "cards")?,
            log: Table::open(access, "log")?,
            messages: Table::open(access, "messages")?,
        })
    }
}

impl Writing<'_> {
    pub fn forget_epochs(&mut self, room: Hash) -> Result<(), Fault> {
        clear(&mut self.epochs, room)?;
        clear(&mut self.cards, room)
    }

    pub fn forget(&mut self, room: Hash) -> Result<(), Fault> {
        self.forget_epochs(room)?;
        clear(&mut self.log, room)?;
        clear(&mut self.messages, room)?;
        self.rooms.remove(room.0)
    }
}

fn clear<const N: usize, R, C: Codec<R>>(table: &mut Table<WriteTxn<'_>, N, R, C>, room: Hash) -> Result<(), Fault> {
    let filled = |byte| std::array::from_fn(|i| room.0.get(i).copied().unwrap_or(byte));
    table.retain(filled(0), filled(u8::MAX), |_| false)
}

/// Writes a file without rooms.
pub(super) fn start(access: &WriteTxn<'_>) -> Result<(), Fault> {
    access.set_version(VERSION)?;
    Tables::open(access).map(drop)
}

fn key<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    parts.concat().try_into().expect("the parts fill the key")
}

pub(super) fn epoch_key(room: Hash, number: u32) -> [u8; 36] {
    key(&[&room.0, &number.to_be_bytes()])
}

pub(super) fn card_key(room: Hash, card: Hash) -> [u8; 64] {
    key(&[&room.0, &card.0])
}

pub(super) fn log_key(room: Hash, position: u64) -> [u8; 40] {
    key(&[&room.0, &position.to_be_bytes()])
}

pub(super) fn message_key(room: Hash, sender: MemberId, seq: u64) -> [u8; 44] {
    key(&[&room.0, &sender.to_be_bytes(), &seq.to_be_bytes()])
}

/// The room that a key belongs to.
pub(super) fn room_of(key: &[u8]) -> Hash {
    Hash(std::array::from_fn(|i| key[i]))
}
