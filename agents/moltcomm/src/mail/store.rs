//! What a mailbox does with its tables. A message and the memory of its id are one commit, so it can enter only once.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use animesh_store::{Access, Database, Error, Fault, Mode, ONLY, ReadTxn, WriteTxn};

use super::folder::{self, Folder};
use super::records::{InboxMessage, OutboxMessage, Receipt, Status};
use super::tables::{Counters, Sent, Tables, parse, sent_key};
use crate::identity::fingerprint;
use crate::limits::{
    FRAME_OVERHEAD, ID_MEMORY, MAX_INBOX_BYTES, MAX_NON_CONTACT_BYTES, MAX_OUTBOX_BYTES, MAX_PAGE, MAX_PAGE_BYTES,
};
use crate::{Id, millis};

/// Ids that gather in memory before they enter [`Tables::ids`]. Random keys dirty a page each unless they are entered
/// in bulk.
const MAX_UNINDEXED: usize = 8192;
/// Milliseconds between two sweeps of old ids and receipts, each of which reads them all.
const SWEEP_EVERY: u64 = 24 * 3600 * 1000;

pub(crate) enum Change {
    /// A message for the inbox, which gives it its `seq`.
    Receive(InboxMessage),
    /// A message for the outbox.
    Post(OutboxMessage),
    /// The end of the outbox message at this position.
    Settle(u64, Receipt),
}

pub(crate) enum Outcome {
    Done,
    /// The same message is there already.
    Repeat,
    /// Another message was sent under that id.
    Conflict,
    Full,
}

/// After an error, its memory may be ahead of its file, and it must be dropped.
pub(super) struct Store {
    db: Database,
    /// Why it can only be read, if that is so.
    denied: Option<Error>,
    state: State,
}

/// What is kept in memory too.
struct State {
    counters: Counters,
    unindexed: BTreeMap<[u8; 16], u64>,
}

impl Store {
    /// Opens the mail in `dir`, which is made or migrated if need be. Mail that we cannot write is opened for reading.
    pub(super) fn open(dir: Option<&Path>) -> Result<Self, Error> {
        let Some(dir) = dir else { return Self::new(folder::in_memory()?, None) };
        if !animesh_store::exists(dir)? {
            folder::create(dir)?;
        }
        match Folder::open(dir, Mode::ReadWrite).and_then(Folder::migrate) {
            Err(error) if error.is_denied() || error.is_out_of_space() => {
                Self::new(Folder::open(dir, Mode::ReadOnly)?.readable()?, Some(error))
            }
            db => Self::new(db?, None),
        }
    }

    /// Checks every page and record of the mail in `dir`, and changes nothing. Format 1 has checksums only on its pages.
    pub(super) fn verify(dir: &Path) -> Result<(), Error> {
        let folder = Folder::open(dir, Mode::ReadOnly)?;
        if folder.is_v1 {
            return Ok(());
        }
        folder.db.read(|access| {
            let tables = Tables::open(access)?;
            let Counters { trimmed, last_seq, .. } = tables.counters.require(ONLY)?;
            (trimmed + 1..=last_seq).try_for_each(|seq| message(&tables, seq).map(drop))?;
            tables.ids.each(|_, _| Ok(()))?;
            tables.outbox.each(|_, outgoing| tables.sent.require(sent_key(&outgoing.id)).map(drop))?;
            tables.sent.each(|_, _| Ok(()))
        })
    }

    pub(super) fn new(db: Database, denied: Option<Error>) -> Result<Self, Error> {
        let state = db.read(|access| {
            let tables = Tables::open(access)?;
            let counters = tables.counters.require(ONLY)?;
            let unindexed = (counters.indexed + 1..=counters.last_seq)
                .map(|seq| message(&tables, seq).map(|(message, _)| (key_of(&message), message.received_ts)))
                .collect::<Result<_, _>>()?;
            Ok(State { counters, unindexed })
        })?;
        Ok(Self { db, denied, state })
    }

    /// The `seq` of the last message that can be read, or 0.
    pub(super) fn last_seq(&self) -> u64 {
        let Counters { trimmed, last_seq, .. } = self.state.counters;
        if trimmed == last_seq { 0 } else { last_seq }
    }

    pub(super) fn commit(
        &mut self,
        changes: Vec<Change>,
        contacts: &HashSet<Id>,
        now_ms: u64,
    ) -> Result<Vec<Outcome>, Error> {
        self.write(now_ms, |state, tables| {
            let mut outcomes = Vec::with_capacity(changes.len());
            for change in changes {
                outcomes.push(match change {
                    Change::Receive(message) => {
                        let room =
                            if contacts.contains(&message.from) { MAX_INBOX_BYTES } else { MAX_NON_CONTACT_BYTES };
                        state.receive(tables, message, room)?
                    }
                    Change::Post(outgoing) => state.post(tables, &outgoing)?,
                    Change::Settle(position, receipt) => state.settle(tables, position, receipt)?,
                });
            }
            let has_changed = outcomes.iter().any(|outcome| matches!(outcome, Outcome::Done));
            if has_changed && state.unindexed.len() >= MAX_UNINDEXED {
                state.index(tables)?;
            }
            Ok((outcomes, has_changed))
        })
    }

    pub(super) fn trim(&mut self, through: u64, now_ms: u64) -> Result<u64, Error> {
        self.write(now_ms, |state, tables| {
            state.index(tables)?;
            let (counters, mut count) = (&mut state.counters, 0);
            let through = through.min(counters.last_seq).max(counters.trimmed);
            tables.inbox.retain_records(through.to_be_bytes(), |json| {
                counters.inbox_bytes = counters.inbox_bytes.saturating_sub(json.len() as u64);
                count += 1;
                false
            })?;
            if std::mem::replace(&mut counters.trimmed, through) + count != through {
                return Err(Fault::damaged("a message is missing from the inbox"));
            }
            Ok((count, true))
        })
    }

    /// Each message is asked for by its `seq`, so that one which is lost is an error.
    pub(super) fn messages(&self, after: u64, limit: usize) -> Result<Vec<InboxMessage>, Error> {
        let Counters { trimmed, last_seq, .. } = self.state.counters;
        self.read(|tables| {
            let (mut messages, mut bytes) = (Vec::new(), 0);
            for before in (after.max(trimmed)..last_seq).take(limit.min(MAX_PAGE)) {
                let (message, size) = message(tables, before + 1)?;
                messages.push(message);
                bytes += size + FRAME_OVERHEAD;
                if bytes >= MAX_PAGE_BYTES {
                    break;
                }
            }
            Ok(messages)
        })
    }

    pub(super) fn outbox_messages(&self, after: u64) -> Result<Vec<(u64, OutboxMessage)>, Error> {
        let mut outbox_messages = Vec::new();
        self.read(|tables| {
            tables.outbox.each_from((after + 1).to_be_bytes(), |position, outgoing| {
                outbox_messages.push((u64::from_be_bytes(position), outgoing));
                Ok(())
            })
        })?;
        Ok(outbox_messages)
    }

    pub(super) fn receipt(&self, id: &str) -> Result<Option<Receipt>, Error> {
        self.read(|tables| Ok(tables.sent.get(sent_key(id))?.map(|sent| sent.receipt)))
    }

    fn read<T>(&self, read: impl FnOnce(&Tables<ReadTxn>) -> Result<T, Fault>) -> Result<T, Error> {
        self.db.read(|access| read(&Tables::open(access)?))
    }

    /// Commits what `change` does, with the counters, if it says that there is anything to commit.
    fn write<T>(
        &mut self,
        now_ms: u64,
        change: impl FnOnce(&mut State, &mut Tables<WriteTxn<'_>>) -> Result<(T, bool), Fault>,
    ) -> Result<T, Error> {
        self.denied.clone().map_or(Ok(()), Err)?;
        self.db.write(|access| {
            let mut tables = Tables::open(access)?;
            let (result, has_changed) = change(&mut self.state, &mut tables)?;
            if has_changed {
                let counters = &mut self.state.counters;
                if now_ms.abs_diff(counters.swept_ts) >= SWEEP_EVERY {
                    sweep(&mut tables, now_ms)?;
                    counters.swept_ts = now_ms;
                }
                tables.counters.put(ONLY, counters)?;
            }
            Ok((result, has_changed))
        })
    }
}

impl State {
    fn receive(
        &mut self,
        tables: &mut Tables<WriteTxn<'_>>,
        message: InboxMessage,
        room: u64,
    ) -> Result<Outcome, Fault> {
        let key = key_of(&message);
        if self.unindexed.contains_key(&key) || tables.ids.get(key)?.is_some() {
            return Ok(Outcome::Repeat);
        }
        let message = InboxMessage { seq: self.counters.last_seq + 1, ..message };
        let json = serde_json::to_vec(&message).expect("a message has only text keys");
        if self.counters.inbox_bytes + json.len() as u64 > room {
            return Ok(Outcome::Full);
        }
        tables.inbox.put(message.seq.to_be_bytes(), &json)?;
        self.unindexed.insert(key, message.received_ts);
        self.counters.last_seq = message.seq;
        self.counters.inbox_bytes += json.len() as u64;
        Ok(Outcome::Done)
    }

    fn post(&mut self, tables: &mut Tables<WriteTxn<'_>>, outgoing: &OutboxMessage) -> Result<Outcome, Fault> {
        let (key, content) = (sent_key(&outgoing.id), fingerprint([outgoing.to.as_str(), &outgoing.msg]));
        if let Some(before) = tables.sent.get(key)? {
            return Ok(if before.content == content { Outcome::Repeat } else { Outcome::Conflict });
        }
        if self.counters.outbox_bytes + outgoing.weight() > MAX_OUTBOX_BYTES {
            return Ok(Outcome::Full);
        }
        self.counters.outbox_bytes += outgoing.weight();
        self.counters.last_place += 1;
        let sent = Sent { receipt: outgoing.receipt(Status::Pending, None), content, weight: outgoing.weight() };
        tables.sent.put(key, &sent)?;
        tables.outbox.put(self.counters.last_place.to_be_bytes(), outgoing)?;
        Ok(Outcome::Done)
    }

    fn settle(&mut self, tables: &mut Tables<WriteTxn<'_>>, position: u64, receipt: Receipt) -> Result<Outcome, Fault> {
        let key = sent_key(&receipt.id);
        let Some(before) = tables.sent.get(key)?.filter(|sent| sent.receipt.status == Status::Pending) else {
            return Ok(Outcome::Repeat);
        };
        tables.outbox.remove(position.to_be_bytes())?;
        self.counters.outbox_bytes = self.counters.outbox_bytes.saturating_sub(before.weight);
        tables.sent.put(key, &Sent { receipt, ..before })?;
        Ok(Outcome::Done)
    }

    fn index(&mut self, tables: &mut Tables<WriteTxn<'_>>) -> Result<(), Fault> {
        for (key, received_ts) in std::mem::take(&mut self.unindexed) {
            tables.ids.put(key, &received_ts)?;
        }
        self.counters.indexed = self.counters.last_seq;
        Ok(())
    }
}

/// A message that the counters promise, and the length of its JSON.
fn message(tables: &Tables<impl Access>, seq: u64) -> Result<(InboxMessage, usize), Fault> {
    let json = tables.inbox.require(seq.to_be_bytes())?;
    Ok((parse(&json)?, json.len()))
}

fn key_of(message: &InboxMessage) -> [u8; 16] {
    fingerprint([message.from.as_str(), &message.id]).to_be_bytes()
}

fn is_remembered(since_ms: u64, now_ms: u64) -> bool {
    now_ms.saturating_sub(since_ms) < millis(ID_MEMORY)
}

/// Forgets the messages that came, or ended, long ago.
fn sweep(tables: &mut Tables<WriteTxn<'_>>, now_ms: u64) -> Result<(), Fault> {
    tables.ids.retain_records([0xff; 16], |received_ts| is_remembered(received_ts, now_ms))?;
    tables.sent.retain_records([0xff; 16], |Sent { receipt, .. }| {
        receipt.status == Status::Pending || is_remembered(receipt.deadline_ts, now_ms)
    })
}

#[cfg(test)]
mod tests {
    use super::Outcome::*;
    use super::*;

    fn message(from: &str, number: usize) -> Change {
        let (from, to) = (Id(from.into()), Id("b".into()));
        Change::Receive(InboxMessage { seq: 0, received_ts: 0, from, id: number.to_string(), to, msg: String::new() })
    }

    fn commit(store: &mut Store, changes: impl IntoIterator<Item = Change>) -> Vec<Outcome> {
        store.commit(changes.into_iter().collect(), &[Id("c".into())].into(), store.state.counters.swept_ts).unwrap()
    }

    #[test]
    fn an_id_is_known_in_its_batch_in_the_index_and_after_a_trim_until_a_daily_sweep_finds_it_old() {
        let mut store = Store::open(None).unwrap();
        let outcomes = commit(&mut store, (0..MAX_UNINDEXED).chain([0]).map(|number| message("a", number)));
        assert!(matches!(outcomes[..], [Done, .., Done, Repeat]) && store.state.unindexed.is_empty());
        assert_eq!(store.trim(u64::MAX, millis(ID_MEMORY) - 1).unwrap(), MAX_UNINDEXED as u64);
        // A reader may trim after every message, so a trim must not read all ids.
        store.trim(0, millis(ID_MEMORY)).unwrap();
        assert!(matches!(commit(&mut store, [message("a", 1)])[..], [Repeat]));
        store.trim(0, millis(ID_MEMORY) + SWEEP_EVERY).unwrap();
        assert!(matches!(commit(&mut store, [message("a", 1)])[..], [Done]));
        assert_eq!(store.messages(0, 9).unwrap()[0].seq, MAX_UNINDEXED as u64 + 1);
    }

    #[test]
    fn a_full_inbox_refuses_without_remembering() {
        let mut store = Store::open(None).unwrap();
        store.state.counters.inbox_bytes = MAX_INBOX_BYTES - 100;
        assert!(matches!(commit(&mut store, [message("c", 0), message("c", 1)])[..], [Done, Full]));
        store.trim(1, 0).unwrap();
        assert!(matches!(commit(&mut store, [message("c", 1)])[..], [Done]));
    }

    #[test]
    fn non_contacts_cannot_fill_the_room_that_is_kept_for_contacts() {
        let mut store = Store::open(None).unwrap();
        store.state.counters.inbox_bytes = MAX_NON_CONTACT_BYTES - 100;
        let messages = [message("a", 0), message("a", 1), message("z", 0), message("c", 0), message("a", 0)];
        assert!(matches!(commit(&mut store, messages)[..], [Done, Full, Full, Done, Repeat]));
    }

    #[test]
    fn a_full_outbox_refuses_until_a_message_ends() {
        let (mut store, [from, to]) = (Store::open(None).unwrap(), ["a", "b"].map(|id| Id(id.into())));
        let first = OutboxMessage { id: "1".into(), from, to, msg: String::new(), via: None, deadline_ts: 0 };
        let second = OutboxMessage { id: "2".into(), ..first.clone() };
        store.state.counters.outbox_bytes = MAX_OUTBOX_BYTES - first.weight();
        let end = Change::Settle(1, first.receipt(Status::Failed, None));
        let changes = [Change::Post(first), Change::Post(second.clone()), end, Change::Post(second)];
        assert!(matches!(commit(&mut store, changes)[..], [Done, Full, Done, Done]));
    }
}
