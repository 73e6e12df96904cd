//! The messages that await their ACK, in a queue for each recipient.
//!
//! Nobody but the recipient can end a message early; others' errors only explain. No step looks at more of a queue than
//! its window and what is overdue.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::printable;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use crate::limits::{MAX_IN_FLIGHT, MAX_LABEL, MAX_TTL, WINDOW};
use crate::mail::{Change, OutboxMessage};
use crate::{Addr, Body, Code, Id, Identity, MailError, Mailbox, Message, Receipt, Status, unix_ms};

/// A connection's number, which no other in this process has.
pub(super) type ConnectionId = u64;
pub(super) type QueueKey = (Id, Option<Addr>);

pub(super) struct Entry {
    pub(super) outgoing: Arc<OutboxMessage>,
    queue: Arc<Notify>,
    /// The connection on which it waits for an answer.
    pub(super) sent_on: Option<ConnectionId>,
    pub(super) is_delivered: bool,
    pub(super) last_error: Option<String>,
}

#[derive(Default)]
struct RecipientQueue {
    /// By position in the outbox.
    outbox_messages: BTreeMap<u64, Arc<OutboxMessage>>,
    /// When each must end, with its position.
    ends: BTreeSet<(u64, u64)>,
    wake: Arc<Notify>,
}

/// What is on disk as pending, which `MAX_OUTBOX_BYTES` bounds.
#[derive(Default)]
struct Unsettled {
    entries: HashMap<String, Entry>,
    queues: HashMap<QueueKey, RecipientQueue>,
}

#[derive(Default)]
pub(super) struct Outbox {
    pending: Mutex<Unsettled>,
    pub(super) posted: Notify,
    settled: watch::Sender<()>,
}

/// A peer's text, short and safe to show.
pub(super) fn quoted(text: &str) -> String {
    printable(&text[..text.floor_char_boundary(MAX_LABEL)])
}

impl Outbox {
    /// Takes an ACK or an ERROR that came by `conn`.
    pub(super) fn on_answer(&self, answer: &Message, conn: ConnectionId) {
        let mut pending = self.pending.lock();
        let Some(entry) = answer.body().echo().and_then(|id| pending.entries.get_mut(id)) else { return };
        let is_recipient = *answer.from() == entry.outgoing.to;
        let is_on_its_way = entry.sent_on == Some(conn);
        match answer.body() {
            Body::Ack { .. } if is_recipient => entry.is_delivered = true,
            Body::Error { code, .. } if is_recipient && code == Code::Replay.as_str() => entry.is_delivered = true,
            Body::Error { code, detail, .. } if is_recipient || is_on_its_way => {
                let who = if is_recipient { "the recipient" } else { "a relay" };
                let detail = detail.as_deref().map_or_else(String::new, |detail| format!(" ({})", quoted(detail)));
                entry.last_error = Some(format!("{who} answered {}{detail}", quoted(code)));
            }
            _ => return,
        }
        entry.sent_on = None;
        entry.queue.notify_one();
    }

    /// What wakes the task of a queue.
    pub(super) fn waker(&self, key: &QueueKey) -> Option<Arc<Notify>> {
        self.pending.lock().queues.get(key).map(|queue| queue.wake.clone())
    }

    pub(super) fn edit(&self, outbox_messages: &[Arc<OutboxMessage>], mut edit: impl FnMut(&mut Entry)) {
        let mut pending = self.pending.lock();
        for outgoing in outbox_messages {
            if let Some(entry) = pending.entries.get_mut(&outgoing.id) {
                edit(entry);
            }
        }
    }

    pub(super) fn any(&self, outbox_messages: &[Arc<OutboxMessage>], test: impl Fn(&Entry) -> bool) -> bool {
        let pending = self.pending.lock();
        outbox_messages.iter().filter_map(|outgoing| pending.entries.get(&outgoing.id)).any(test)
    }

    /// The oldest messages of a queue, and its first deadline. An empty queue is ended.
    pub(super) fn window(&self, key: &QueueKey) -> Option<(Vec<Arc<OutboxMessage>>, u64)> {
        let mut pending = self.pending.lock();
        let RecipientQueue { outbox_messages, ends, .. } = pending.queues.get(key)?;
        let Some(&(deadline, _)) = ends.first() else {
            pending.queues.remove(key);
            return None;
        };
        let mut bytes = 0;
        let fits = |outgoing: &&Arc<OutboxMessage>| {
            bytes += outgoing.weight();
            bytes <= MAX_IN_FLIGHT
        };
        Some((outbox_messages.values().take(WINDOW).take_while(fits).cloned().collect(), deadline))
    }
}

/// An agent for a server to host.
#[derive(Clone)]
pub struct Agent {
    /// Its key.
    pub identity: Identity,
    /// Its mail.
    pub mailbox: Mailbox,
    /// Whether PEERS tells of it, and it registers at relays.
    pub is_listed: bool,
}

pub(super) struct HostedAgent {
    pub(super) agent: Agent,
    pub(super) outbox: Outbox,
    pub(super) is_gone: watch::Sender<bool>,
}

impl HostedAgent {
    /// Puts an outbox message that is on disk into its queue. A queue that is new is returned, and needs a task.
    pub(super) fn enqueue(&self, position: u64, outgoing: OutboxMessage) -> Option<QueueKey> {
        let (key, outgoing) = ((outgoing.to.clone(), outgoing.via.clone()), Arc::new(outgoing));
        let Unsettled { entries, queues } = &mut *self.outbox.pending.lock();
        let is_new = !queues.contains_key(&key);
        let queue = queues.entry(key.clone()).or_default();
        queue.outbox_messages.insert(position, outgoing.clone());
        queue.ends.insert((self.end_of(&outgoing), position));
        queue.wake.notify_one();
        let entry = Entry { queue: queue.wake.clone(), outgoing, sent_on: None, is_delivered: false, last_error: None };
        entries.insert(entry.outgoing.id.clone(), entry);
        is_new.then_some(key)
    }

    /// Its deadline, or at once if it has another `from`, under which the recipient could not know it for a repeat.
    fn end_of(&self, outgoing: &OutboxMessage) -> u64 {
        if outgoing.from == *self.agent.identity.id() { outgoing.deadline_ts } else { 0 }
    }

    pub(super) async fn receipt(&self, id: &str, wait: Duration) -> Result<Option<Receipt>, MailError> {
        let (mut settled, until) = (self.outbox.settled.subscribe(), Instant::now() + wait.min(MAX_TTL));
        loop {
            let in_memory = (self.outbox.pending.lock().entries.get(id))
                .map(|entry| entry.outgoing.receipt(Status::Pending, entry.last_error.clone()));
            let receipt = if in_memory.is_some() { in_memory } else { self.agent.mailbox.receipt(id.into()).await? };
            let left = until.saturating_duration_since(Instant::now());
            if left.is_zero() || receipt.as_ref().is_none_or(|receipt| receipt.status != Status::Pending) {
                return Ok(receipt);
            }
            _ = timeout(left, settled.changed()).await;
        }
    }

    /// Writes down which messages of a queue have ended, and only then lets go of them.
    pub(super) async fn settle(&self, key: &QueueKey) -> Result<(), MailError> {
        let ended: Vec<_> = {
            let (pending, now) = (self.outbox.pending.lock(), unix_ms());
            let Some(RecipientQueue { outbox_messages, ends, .. }) = pending.queues.get(key) else { return Ok(()) };
            let overdue = ends.range(..=(now, u64::MAX)).map(|&(_, position)| position);
            let end = |position: u64| {
                let outgoing = outbox_messages.get(&position)?;
                let receipt = match pending.entries.get(&outgoing.id)? {
                    Entry { is_delivered: true, .. } => outgoing.receipt(Status::Delivered, None),
                    _ if outgoing.from != *self.agent.identity.id() => {
                        outgoing.receipt(Status::Failed, Some("the sender's key was replaced".into()))
                    }
                    Entry { last_error, .. } if outgoing.deadline_ts <= now => {
                        let last_error = last_error.as_deref().unwrap_or("no answer came");
                        outgoing.receipt(Status::Failed, Some(format!("its deadline has passed: {last_error}")))
                    }
                    _ => return None,
                };
                Some((position, outgoing.clone(), self.agent.mailbox.change(Change::Settle(position, receipt))))
            };
            BTreeSet::from_iter(outbox_messages.keys().copied().take(WINDOW).chain(overdue))
                .into_iter()
                .filter_map(end)
                .collect()
        };
        for (position, outgoing, committed) in ended {
            committed.await?;
            let mut pending = self.outbox.pending.lock();
            pending.entries.remove(&outgoing.id);
            if let Some(queue) = pending.queues.get_mut(key) {
                queue.outbox_messages.remove(&position);
                queue.ends.remove(&(self.end_of(&outgoing), position));
            }
            self.outbox.settled.send_replace(());
        }
        Ok(())
    }
}
