//! One agent's durable mail. Whatever a method has reported is on disk, and changes that come together share a commit.

mod folder;
mod records;
mod store;
mod tables;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use animesh_store::{Error, ErrorKind};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

pub(crate) use self::records::OutboxMessage;
pub use self::records::{InboxMessage, Receipt, Status};
use self::store::Store;
pub(crate) use self::store::{Change, Outcome};
use crate::limits::{DEFAULT_TTL, MAX_LABEL, MAX_OUTBOX_BYTES, MAX_TEXT, MAX_TTL};
use crate::{Addr, Id, unix_ms};

/// Why mail cannot be read, kept or sent.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum MailError {
    #[error("cannot use the mail in {}: {why}", path.display())]
    Disk { path: PathBuf, why: String },
    #[error("the mail in {} has format version {found} in its layout.json, which is newer than this program; upgrade it", path.display())]
    Newer { path: PathBuf, found: u32 },
    #[error("the message is too long: as a JSON string it may have {MAX_TEXT} bytes")]
    TooLong,
    #[error("a message id is 1 to {MAX_LABEL} bytes, with no control characters")]
    BadId,
    #[error("a message is retried for more than no time, and for at most 7 days")]
    BadTtl,
    #[error("this id was used before, for another message")]
    IdTaken,
    #[error("the outbox holds its limit of {MAX_OUTBOX_BYTES} bytes; wait until some of it is delivered or expires")]
    OutboxFull,
    #[error("the agent is no longer hosted here")]
    Closed,
}

impl MailError {
    fn of(dir: &Path, error: &Error) -> Self {
        let advice = match error.kind {
            ErrorKind::Newer { found, .. } if error.path.ends_with(folder::LAYOUT) => {
                return Self::Newer { path: dir.into(), found };
            }
            ErrorKind::Damaged(_) => {
                "; it is left as it is: restore the folder from a backup, or move it away to start with no mail"
            }
            _ => "",
        };
        Self::Disk { path: dir.into(), why: format!("{error}{advice}") }
    }
}

/// A message to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Draft {
    /// The recipient.
    pub to: Id,
    /// The text.
    pub msg: String,
    /// The message's id. Sending the same draft with the same id again sends nothing more.
    pub id: Option<String>,
    /// The only address to try, in place of looking the recipient up.
    pub via: Option<Addr>,
    /// How long to retry.
    pub ttl: Duration,
}

impl Draft {
    /// A message with a fresh id, which is retried for a day.
    pub fn new(to: Id, msg: impl Into<String>) -> Self {
        Self { to, msg: msg.into(), id: None, via: None, ttl: DEFAULT_TTL }
    }

    pub(crate) fn check(&self) -> Result<(), MailError> {
        let is_id = |id: &String| (1..=MAX_LABEL).contains(&id.len()) && !id.contains(char::is_control);
        match self {
            Self { id: Some(id), .. } if !is_id(id) => Err(MailError::BadId),
            Self { ttl, .. } if ttl.is_zero() || *ttl > MAX_TTL => Err(MailError::BadTtl),
            Self { msg, .. } if serde_json::json!(msg).to_string().len() > MAX_TEXT => Err(MailError::TooLong),
            _ => Ok(()),
        }
    }
}

type Reply = oneshot::Sender<Result<Outcome, MailError>>;

#[derive(Default)]
struct Batch {
    /// As many as callers have in hand, which each of them bounds.
    changes: Vec<(Change, Reply)>,
    has_writer: bool,
}

enum Slot {
    /// Not opened yet, or let go after a failure so that the next use starts from what is on disk.
    Unopened,
    Open(Box<Store>),
    Closed,
}

/// An inbox and an outbox. Clones share them.
#[derive(Clone)]
pub struct Mailbox(Arc<Shared>);

struct Shared {
    dir: Option<PathBuf>,
    store: Mutex<Slot>,
    batch: Mutex<Batch>,
    contacts: Mutex<Arc<HashSet<Id>>>,
    /// The last `seq` on disk, as far as is known; `None` once closed.
    changed: watch::Sender<Option<u64>>,
}

impl Mailbox {
    /// The mail in `dir`, which is made at first use inside a parent that must exist. With `None`, it is in memory.
    pub fn new(dir: Option<PathBuf>) -> Self {
        let (store, changed) = (Mutex::new(Slot::Unopened), watch::Sender::new(Some(0)));
        Self(Arc::new(Shared { dir, store, batch: Mutex::default(), contacts: Mutex::default(), changed }))
    }

    /// Checks all of the mail in `dir`, and changes nothing. For `animesh db verify`.
    #[doc(hidden)]
    pub fn verify(dir: &Path) -> Result<(), MailError> {
        Store::verify(dir).map_err(|error| MailError::of(dir, &error))
    }

    /// Sets the senders who may still write when the inbox has passed
    /// [`MAX_NON_CONTACT_BYTES`](crate::limits::MAX_NON_CONTACT_BYTES). At first there are none.
    pub fn set_contacts(&self, contacts: impl IntoIterator<Item = Id>) {
        *self.0.contacts.lock() = Arc::new(contacts.into_iter().collect());
    }

    /// Up to `limit` messages whose `seq` is above `after`, in order. Only an empty answer means that there are no
    /// more.
    pub async fn read(&self, after: u64, limit: usize) -> Result<Vec<InboxMessage>, MailError> {
        self.with(move |store| store.messages(after, limit)).await
    }

    /// Waits until a message whose `seq` is above `after` is on disk.
    pub async fn wait(&self, after: u64) -> Result<(), MailError> {
        self.with(|_| Ok(())).await?;
        let mut changed = self.0.changed.subscribe();
        let last = changed.wait_for(|last| last.is_none_or(|last| last > after)).await.ok().and_then(|last| *last);
        last.map(drop).ok_or(MailError::Closed)
    }

    /// Deletes the messages up to and including `through`, and says how many. A repeat of one is still known as such.
    pub async fn trim(&self, through: u64) -> Result<u64, MailError> {
        self.with(move |store| store.trim(through, unix_ms())).await
    }

    pub(crate) async fn receipt(&self, id: String) -> Result<Option<Receipt>, MailError> {
        self.with(move |store| store.receipt(&id)).await
    }

    /// The outbox after the position `after`, in the order of sending. An agent that never had mail gets no file for this.
    pub(crate) async fn outbox_messages(&self, after: u64) -> Result<Vec<(u64, OutboxMessage)>, MailError> {
        if self.0.dir.as_ref().is_some_and(|dir| matches!(animesh_store::exists(dir), Ok(false))) {
            return Ok(Vec::new());
        }
        self.with(move |store| store.outbox_messages(after)).await
    }

    /// Queues a change at once, so that changes are made in the order of these calls. The future ends with its commit.
    pub(crate) fn change(&self, change: Change) -> impl Future<Output = Result<Outcome, MailError>> + Send + use<> {
        let (reply, outcome) = oneshot::channel();
        let mut batch = self.0.batch.lock();
        batch.changes.push((change, reply));
        if !std::mem::replace(&mut batch.has_writer, true) {
            let shared = self.0.clone();
            tokio::task::spawn_blocking(move || shared.write());
        }
        async { outcome.await.unwrap_or(Err(MailError::Closed)) }
    }

    /// Lets go of the file, after any commit that is under way.
    pub(crate) fn close(&self) {
        *self.0.store.lock() = Slot::Closed;
        self.0.changed.send_replace(None);
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    async fn with<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Store) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, MailError> {
        let shared = self.0.clone();
        tokio::task::spawn_blocking(move || shared.with(job)).await.unwrap_or(Err(MailError::Closed))
    }
}

impl Shared {
    fn with<T>(&self, job: impl FnOnce(&mut Store) -> Result<T, Error>) -> Result<T, MailError> {
        let mut slot = self.store.lock();
        let failed = |error| MailError::of(self.dir.as_deref().unwrap_or(Path::new("")), &error);
        if let Slot::Unopened = *slot {
            *slot = Slot::Open(Store::open(self.dir.as_deref()).map_err(failed)?.into());
        }
        let Slot::Open(store) = &mut *slot else { return Err(MailError::Closed) };
        let result = job(store).map_err(failed);
        match result {
            Ok(_) => _ = self.changed.send_if_modified(|last| last.replace(store.last_seq()) != *last),
            Err(_) => *slot = Slot::Unopened,
        }
        result
    }

    /// Commits whatever has gathered during the commit before, until nothing has.
    fn write(&self) {
        loop {
            let (changes, replies): (Vec<_>, Vec<_>) = {
                let mut batch = self.batch.lock();
                batch.has_writer = !batch.changes.is_empty();
                if !batch.has_writer {
                    return;
                }
                std::mem::take(&mut batch.changes).into_iter().unzip()
            };
            let contacts = self.contacts.lock().clone();
            match self.with(|store| store.commit(changes, &contacts, unix_ms())) {
                Ok(outcomes) => replies.into_iter().zip(outcomes).for_each(|(reply, one)| _ = reply.send(Ok(one))),
                Err(error) => replies.into_iter().for_each(|reply| _ = reply.send(Err(error.clone()))),
            }
        }
    }
}
