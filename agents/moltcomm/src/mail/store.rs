//! The tables of one mailbox. A letter and the memory of its id are one commit, so it can enter only once.
//!
//! ```text
//! layout.json  {"version": 1}, read before the database is touched
//! mail.redb    the tables below
//! ```

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::Path;

use redb::backends::InMemoryBackend;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use serde::{Deserialize, Serialize};

use super::{Letter, MailError, Parcel, Receipt, Status};
use crate::identity::fingerprint;
use crate::limits::{
    FRAME_OVERHEAD, ID_MEMORY, MAX_INBOX_BYTES, MAX_OUTBOX_BYTES, MAX_PAGE, MAX_PAGE_BYTES, MAX_STRANGERS_BYTES,
};
use crate::{Id, millis};

const VERSION: u32 = 1;
/// Bytes of pages in memory, for each agent that has mail.
const CACHE: usize = 8 * 1024 * 1024;
/// Ids that gather in memory before they enter [`IDS`]. Random keys dirty a page each unless they are entered in bulk.
const MAX_UNINDEXED: usize = 8192;
/// Milliseconds between two sweeps of old ids and receipts, each of which reads them all.
const SWEEP_EVERY: u64 = 24 * 3600 * 1000;

/// Letters as JSON, by `seq`.
const INBOX: TableDefinition<u64, &[u8]> = TableDefinition::new("inbox");
/// When each `(from, id)` came, for the letters up to [`Counters::indexed`].
const IDS: TableDefinition<u128, u64> = TableDefinition::new("ids");
/// Parcels as JSON, in the order of sending.
const OUTBOX: TableDefinition<u64, &[u8]> = TableDefinition::new("outbox");
/// Each [`Sent`] as JSON, by message id.
const SENT: TableDefinition<&str, &[u8]> = TableDefinition::new("sent");
/// The [`Counters`] as JSON, under the key 0.
const COUNTERS: TableDefinition<u64, &[u8]> = TableDefinition::new("counters");

pub(super) type Error = Box<dyn std::error::Error>;
pub(super) type Result<T> = std::result::Result<T, Error>;

pub(crate) enum Change {
    /// A letter for the inbox, which gives it its `seq`.
    Receive(Letter),
    /// A parcel for the outbox.
    Post(Parcel),
    /// The end of the parcel at this place.
    Settle(u64, Receipt),
}

pub(crate) enum Outcome {
    Done,
    /// The same message is there already.
    Repeat,
    /// Another message was sent under that id.
    Clash,
    Full,
}

#[derive(Serialize, Deserialize)]
struct Layout {
    version: u32,
}

#[derive(Default, Serialize, Deserialize)]
struct Counters {
    last_seq: u64,
    indexed: u64,
    inbox_bytes: u64,
    last_place: u64,
    outbox_bytes: usize,
    #[serde(default)]
    swept_ts: u64,
}

#[derive(Serialize, Deserialize)]
struct Sent {
    receipt: Receipt,
    /// The fingerprint of its recipient and text.
    content: u128,
    weight: usize,
}

/// After an error, its memory may be ahead of its file, and it must be dropped.
pub(super) struct Store {
    db: Database,
    counters: Counters,
    unindexed: BTreeMap<u128, u64>,
}

impl Store {
    pub(super) fn open(dir: Option<&Path>, now_ms: u64) -> Result<Self> {
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE);
        let db = match dir {
            None => builder.create_with_backend(InMemoryBackend::new())?,
            Some(dir) => {
                if !dir.exists() {
                    create(dir)?;
                }
                let Layout { version } = serde_json::from_slice(&fs::read(dir.join("layout.json"))?)?;
                if version > VERSION {
                    return Err(MailError::Newer { path: dir.into(), found: version }.into());
                }
                builder.open(dir.join("mail.redb"))?
            }
        };
        let mut store = Self { db, counters: Counters::default(), unindexed: BTreeMap::new() };
        let txn = store.db.begin_write()?;
        if let Some(json) = txn.open_table(COUNTERS)?.get(0)? {
            store.counters = serde_json::from_slice(json.value())?;
        }
        for row in txn.open_table(INBOX)?.range(store.counters.indexed + 1..)? {
            let letter: Letter = serde_json::from_slice(row?.1.value())?;
            store.unindexed.insert(key_of(&letter), letter.received_ts);
        }
        txn.open_table(OUTBOX)?;
        txn.open_table(SENT)?;
        store.index(&txn)?;
        store.finish(txn, now_ms).map(|()| store)
    }

    /// The `seq` of the last letter that can be read, or 0.
    pub(super) fn last_seq(&self) -> u64 {
        if self.counters.inbox_bytes == 0 { 0 } else { self.counters.last_seq }
    }

    pub(super) fn commit(&mut self, changes: Vec<Change>, contacts: &HashSet<Id>, now_ms: u64) -> Result<Vec<Outcome>> {
        let (txn, mut outcomes) = (self.db.begin_write()?, Vec::with_capacity(changes.len()));
        let (mut inbox, ids) = (txn.open_table(INBOX)?, txn.open_table(IDS)?);
        for change in changes {
            outcomes.push(match change {
                Change::Receive(letter) => {
                    let room = if contacts.contains(&letter.from) { MAX_INBOX_BYTES } else { MAX_STRANGERS_BYTES };
                    self.receive(&mut inbox, &ids, letter, room)?
                }
                Change::Post(parcel) => self.post(&txn, &parcel)?,
                Change::Settle(place, receipt) => self.settle(&txn, place, receipt)?,
            });
        }
        drop((inbox, ids));
        if self.unindexed.len() >= MAX_UNINDEXED {
            self.index(&txn)?;
        }
        if outcomes.iter().any(|outcome| matches!(outcome, Outcome::Done)) {
            self.finish(txn, now_ms)?;
        }
        Ok(outcomes)
    }

    fn receive(
        &mut self,
        inbox: &mut redb::Table<u64, &'static [u8]>,
        ids: &impl ReadableTable<u128, u64>,
        letter: Letter,
        room: u64,
    ) -> Result<Outcome> {
        let key = key_of(&letter);
        if self.unindexed.contains_key(&key) || ids.get(key)?.is_some() {
            return Ok(Outcome::Repeat);
        }
        let letter = Letter { seq: self.counters.last_seq + 1, ..letter };
        let json = serde_json::to_vec(&letter)?;
        if self.counters.inbox_bytes + json.len() as u64 > room {
            return Ok(Outcome::Full);
        }
        inbox.insert(letter.seq, &json[..])?;
        self.unindexed.insert(key, letter.received_ts);
        self.counters.last_seq = letter.seq;
        self.counters.inbox_bytes += json.len() as u64;
        Ok(Outcome::Done)
    }

    fn post(&mut self, txn: &WriteTransaction, parcel: &Parcel) -> Result<Outcome> {
        let content = fingerprint([parcel.to.as_str(), &parcel.msg]);
        if let Some(before) = sent(&txn.open_table(SENT)?, &parcel.id)? {
            return Ok(if before.content == content { Outcome::Repeat } else { Outcome::Clash });
        }
        if self.counters.outbox_bytes + parcel.weight() > MAX_OUTBOX_BYTES {
            return Ok(Outcome::Full);
        }
        self.counters.outbox_bytes += parcel.weight();
        self.counters.last_place += 1;
        let sent = Sent { receipt: parcel.receipt(Status::Pending, None), content, weight: parcel.weight() };
        txn.open_table(SENT)?.insert(parcel.id.as_str(), &serde_json::to_vec(&sent)?[..])?;
        txn.open_table(OUTBOX)?.insert(self.counters.last_place, &serde_json::to_vec(parcel)?[..])?;
        Ok(Outcome::Done)
    }

    fn settle(&mut self, txn: &WriteTransaction, place: u64, receipt: Receipt) -> Result<Outcome> {
        let mut table = txn.open_table(SENT)?;
        let was_pending = txn.open_table(OUTBOX)?.remove(place)?.is_some();
        let Some(before) = sent(&table, &receipt.id)?.filter(|_| was_pending) else { return Ok(Outcome::Repeat) };
        self.counters.outbox_bytes = self.counters.outbox_bytes.saturating_sub(before.weight);
        let after = Sent { receipt, ..before };
        table.insert(after.receipt.id.as_str(), &serde_json::to_vec(&after)?[..])?;
        Ok(Outcome::Done)
    }

    fn index(&mut self, txn: &WriteTransaction) -> Result<()> {
        let mut ids = txn.open_table(IDS)?;
        for (key, received_ts) in std::mem::take(&mut self.unindexed) {
            ids.insert(key, received_ts)?;
        }
        self.counters.indexed = self.counters.last_seq;
        Ok(())
    }

    fn finish(&mut self, txn: WriteTransaction, now_ms: u64) -> Result<()> {
        if now_ms.abs_diff(self.counters.swept_ts) >= SWEEP_EVERY {
            sweep(&txn, now_ms)?;
            self.counters.swept_ts = now_ms;
        }
        txn.open_table(COUNTERS)?.insert(0, &serde_json::to_vec(&self.counters)?[..])?;
        Ok(txn.commit()?)
    }

    pub(super) fn trim(&mut self, through: u64, now_ms: u64) -> Result<u64> {
        let (txn, mut count) = (self.db.begin_write()?, 0);
        self.index(&txn)?;
        txn.open_table(INBOX)?.retain_in(..=through, |_, json| {
            self.counters.inbox_bytes = self.counters.inbox_bytes.saturating_sub(json.len() as u64);
            count += 1;
            false
        })?;
        self.finish(txn, now_ms).map(|()| count)
    }

    pub(super) fn letters(&self, after: u64, limit: usize) -> Result<Vec<Letter>> {
        let (inbox, mut letters, mut bytes) = (self.db.begin_read()?.open_table(INBOX)?, Vec::new(), 0);
        for row in inbox.range(after.saturating_add(1)..)?.take(limit.min(MAX_PAGE)) {
            let json = row?.1;
            letters.push(serde_json::from_slice(json.value())?);
            bytes += json.value().len() + FRAME_OVERHEAD;
            if bytes >= MAX_PAGE_BYTES {
                break;
            }
        }
        Ok(letters)
    }

    pub(super) fn parcels(&self, after: u64) -> Result<Vec<(u64, Parcel)>> {
        let outbox = self.db.begin_read()?.open_table(OUTBOX)?;
        let mut parcels = Vec::new();
        for row in outbox.range(after + 1..)? {
            let (place, json) = row?;
            parcels.push((place.value(), serde_json::from_slice(json.value())?));
        }
        Ok(parcels)
    }

    pub(super) fn receipt(&self, id: &str) -> Result<Option<Receipt>> {
        Ok(sent(&self.db.begin_read()?.open_table(SENT)?, id)?.map(|sent| sent.receipt))
    }
}

fn key_of(letter: &Letter) -> u128 {
    fingerprint([letter.from.as_str(), &letter.id])
}

fn is_remembered(since_ms: u64, now_ms: u64) -> bool {
    now_ms.saturating_sub(since_ms) < millis(ID_MEMORY)
}

fn sent(table: &impl ReadableTable<&'static str, &'static [u8]>, id: &str) -> Result<Option<Sent>> {
    Ok(table.get(id)?.map(|json| serde_json::from_slice(json.value())).transpose()?)
}

/// Forgets the messages that came, or ended, long ago.
fn sweep(txn: &WriteTransaction, now_ms: u64) -> Result<()> {
    txn.open_table(IDS)?.retain(|_, received_ts| is_remembered(received_ts, now_ms))?;
    let is_old =
        |Sent { receipt, .. }| receipt.status != Status::Pending && !is_remembered(receipt.deadline_ts, now_ms);
    Ok(txn.open_table(SENT)?.retain(|_, json| !serde_json::from_slice(json).is_ok_and(is_old))?)
}

/// Makes the folder whole or not at all, for its owner's eyes alone.
fn create(dir: &Path) -> Result<()> {
    let draft = dir.with_added_extension("new");
    fs::remove_dir_all(&draft)
        .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })?;
    let (mut folder, mut private) = (fs::DirBuilder::new(), File::options());
    #[cfg(unix)]
    {
        std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
        std::os::unix::fs::OpenOptionsExt::mode(&mut private, 0o600);
    }
    folder.create(&draft)?;
    private.read(true).write(true).create_new(true);
    let mut layout = private.open(draft.join("layout.json"))?;
    layout.write_all(&serde_json::to_vec(&Layout { version: VERSION })?)?;
    layout.sync_all()?;
    private.open(draft.join("mail.redb"))?;
    drop(Database::create(draft.join("mail.redb"))?);
    sync_dir(&draft)?;
    fs::rename(&draft, dir)?;
    Ok(sync_dir(&dir.join(".."))?)
}

fn sync_dir(dir: &Path) -> std::io::Result<()> {
    if cfg!(unix) { File::open(dir)?.sync_all() } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::Outcome::*;
    use super::*;

    fn letter(from: &str, number: usize) -> Change {
        let (from, to) = (Id(from.into()), Id("b".into()));
        Change::Receive(Letter { seq: 0, received_ts: 0, from, id: number.to_string(), to, msg: String::new() })
    }

    fn commit(store: &mut Store, changes: impl IntoIterator<Item = Change>) -> Vec<Outcome> {
        store.commit(changes.into_iter().collect(), &[Id("c".into())].into(), store.counters.swept_ts).unwrap()
    }

    #[test]
    fn an_id_is_known_in_its_batch_in_the_index_and_after_a_trim_until_a_daily_sweep_finds_it_old() {
        let mut store = Store::open(None, 0).unwrap();
        let outcomes = commit(&mut store, (0..MAX_UNINDEXED).chain([0]).map(|number| letter("a", number)));
        assert!(matches!(outcomes[..], [Done, .., Done, Repeat]) && store.unindexed.is_empty());
        assert_eq!(store.trim(u64::MAX, millis(ID_MEMORY) - 1).unwrap(), MAX_UNINDEXED as u64);
        // A reader may trim after every letter, so a trim must not read all ids.
        store.trim(0, millis(ID_MEMORY)).unwrap();
        assert!(matches!(commit(&mut store, [letter("a", 1)])[..], [Repeat]));
        store.trim(0, millis(ID_MEMORY) + SWEEP_EVERY).unwrap();
        assert!(matches!(commit(&mut store, [letter("a", 1)])[..], [Done]));
        assert_eq!(store.letters(0, 9).unwrap()[0].seq, MAX_UNINDEXED as u64 + 1);
    }

    #[test]
    fn a_full_inbox_refuses_without_remembering() {
        let mut store = Store::open(None, 0).unwrap();
        store.counters.inbox_bytes = MAX_INBOX_BYTES - 100;
        assert!(matches!(commit(&mut store, [letter("c", 0), letter("c", 1)])[..], [Done, Full]));
        store.trim(1, 0).unwrap();
        assert!(matches!(commit(&mut store, [letter("c", 1)])[..], [Done]));
    }

    #[test]
    fn strangers_cannot_fill_the_room_that_is_kept_for_contacts() {
        let mut store = Store::open(None, 0).unwrap();
        store.counters.inbox_bytes = MAX_STRANGERS_BYTES - 100;
        let letters = [letter("a", 0), letter("a", 1), letter("z", 0), letter("c", 0), letter("a", 0)];
        assert!(matches!(commit(&mut store, letters)[..], [Done, Full, Full, Done, Repeat]));
    }

    #[test]
    fn a_full_outbox_refuses_until_a_message_ends() {
        let (mut store, [from, to]) = (Store::open(None, 0).unwrap(), ["a", "b"].map(|id| Id(id.into())));
        let first = Parcel { id: "1".into(), from, to, msg: String::new(), via: None, deadline_ts: 0 };
        let second = Parcel { id: "2".into(), ..first.clone() };
        store.counters.outbox_bytes = MAX_OUTBOX_BYTES - first.weight();
        let end = Change::Settle(1, first.receipt(Status::Failed, None));
        let changes = [Change::Post(first), Change::Post(second.clone()), end, Change::Post(second)];
        assert!(matches!(commit(&mut store, changes)[..], [Done, Full, Done, Done]));
    }
}
