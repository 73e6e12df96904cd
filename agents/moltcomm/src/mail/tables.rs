//! The stored form of a mailbox. Numbers in keys are big-endian. A change here needs a new format version.

use animesh_store::{Access, Codec, Fault, ONLY, ReadTxn, Table, WriteTxn};
use redb::{Key, ReadableTable, Value};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::records::{OutboxMessage, Receipt};
use crate::identity::fingerprint;

pub(super) const VERSION: u32 = 2;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Counters {
    /// The inbox has exactly the messages whose `seq` is above `trimmed`, up to `last_seq`.
    #[serde(default)]
    pub(super) trimmed: u64,
    pub(super) last_seq: u64,
    pub(super) indexed: u64,
    pub(super) inbox_bytes: u64,
    pub(super) last_place: u64,
    pub(super) outbox_bytes: usize,
    #[serde(default)]
    pub(super) swept_ts: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Sent {
    pub(super) receipt: Receipt,
    /// The fingerprint of its recipient and text.
    pub(super) content: u128,
    pub(super) weight: usize,
}

pub(super) struct Json;

impl<R: Serialize + DeserializeOwned> Codec<R> for Json {
    fn encode(record: &R, out: &mut Vec<u8>) {
        serde_json::to_writer(out, record).expect("records have only text keys");
    }

    fn decode(bytes: &[u8]) -> Option<R> {
        serde_json::from_slice(bytes).ok()
    }
}

pub(super) struct Tables<A: Access> {
    /// Messages as JSON, whose length counts against the inbox's limit, by `seq`.
    pub(super) inbox: Table<A, 8, Vec<u8>>,
    /// When each `(from, id)` came, by its fingerprint, for the messages up to [`Counters::indexed`].
    pub(super) ids: Table<A, 16, u64>,
    /// In the order of sending.
    pub(super) outbox: Table<A, 8, OutboxMessage, Json>,
    /// By [`sent_key`].
    pub(super) sent: Table<A, 16, Sent, Json>,
    pub(super) counters: Table<A, 1, Counters, Json>,
}

impl<A: Access> Tables<A> {
    pub(super) fn open(access: &A) -> Result<Self, Fault> {
        Ok(Self {
            inbox: Table::open(access, "inbox")?,
            ids: Table::open(access, "ids")?,
            outbox: Table::open(access, "outbox")?,
            sent: Table::open(access, "sent")?,
            counters: Table::open(access, "counters")?,
        })
    }
}

pub(super) fn sent_key(id: &str) -> [u8; 16] {
    fingerprint([id]).to_be_bytes()
}

pub(super) fn parse<R: DeserializeOwned>(json: &[u8]) -> Result<R, Fault> {
    serde_json::from_slice(json).map_err(|_| Fault::damaged("a record is malformed"))
}

/// Writes an empty mailbox.
pub(super) fn start(access: &WriteTxn<'_>) -> Result<(), Fault> {
    access.set_version(VERSION)?;
    Tables::open(access)?.counters.put(ONLY, &Counters::default())
}

/// Copies a mailbox of format 1, which had the same records without checksums, and `sent` by the message's id.
pub(super) fn convert_v1(old: &ReadTxn, new: &WriteTxn<'_>) -> Result<(), Fault> {
    new.set_version(VERSION)?;
    let (mut tables, mut counters, mut first) = (Tables::open(new)?, Counters::default(), None);
    each_v1::<u64, &[u8]>(old, "counters", |_, json| parse(json).map(|stored| counters = stored))?;
    each_v1::<u64, &[u8]>(old, "inbox", |seq, json| {
        first.get_or_insert(seq);
        tables.inbox.put(seq.to_be_bytes(), &json.to_vec())
    })?;
    each_v1::<u128, u64>(old, "ids", |key, received_ts| tables.ids.put(key.to_be_bytes(), &received_ts))?;
    each_v1::<u64, &[u8]>(old, "outbox", |position, json| tables.outbox.put(position.to_be_bytes(), &parse(json)?))?;
    each_v1::<&str, &[u8]>(old, "sent", |id, json| tables.sent.put(sent_key(id), &parse(json)?))?;
    counters.trimmed = first.map_or(counters.last_seq, |seq| seq.saturating_sub(1));
    tables.counters.put(ONLY, &counters)
}

/// Refuses a database that has no version and is not of format 1 either.
pub(super) fn check_v1(old: &ReadTxn) -> Result<(), Fault> {
    match old.tables()?.iter().all(|name| ["counters", "inbox", "ids", "outbox", "sent"].contains(&name.as_str())) {
        true => Ok(()),
        false => Err(Fault::damaged("it is not a mail database")),
    }
}

fn each_v1<K: Key + 'static, V: Value + 'static>(
    old: &ReadTxn,
    name: &str,
    mut visit: impl FnMut(K::SelfType<'_>, V::SelfType<'_>) -> Result<(), Fault>,
) -> Result<(), Fault> {
    if old.has_table(name)? {
        for row in old.open::<K, V>(name)?.iter()? {
            let (key, value) = row?;
            visit(key.value(), value.value())?;
        }
    }
    Ok(())
}
