//! The messages that await their ACK, in a lane for each recipient.
//!
//! Nobody but the recipient can end a message early; others' errors only explain. No step looks at more of a lane than
//! its window and what is overdue.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::printable;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use crate::limits::{MAX_IN_HAND, MAX_LABEL, MAX_TTL, WINDOW};
use crate::mail::{Change, Parcel};
use crate::{Addr, Body, Code, Id, Identity, MailError, Mailbox, Message, Receipt, Status, unix_ms};

/// A link's number, which no other in this process has.
pub(super) type LinkId = u64;
pub(super) type LaneKey = (Id, Option<Addr>);

pub(super) struct Entry {
    pub(super) parcel: Arc<Parcel>,
    lane: Arc<Notify>,
    /// The link on which it waits for an answer.
    pub(super) sent_on: Option<LinkId>,
    pub(super) is_delivered: bool,
    pub(super) trouble: Option<String>,
}

#[derive(Default)]
struct Lane {
    /// By place in the outbox.
    parcels: BTreeMap<u64, Arc<Parcel>>,
    /// When each must end, with its place.
    ends: BTreeSet<(u64, u64)>,
    wake: Arc<Notify>,
}

/// What is on disk as pending, which `MAX_OUTBOX_BYTES` bounds.
#[derive(Default)]
struct Pending {
    entries: HashMap<String, Entry>,
    lanes: HashMap<LaneKey, Lane>,
}

#[derive(Default)]
pub(super) struct Outbox {
    pending: Mutex<Pending>,
    pub(super) posted: Notify,
    settled: watch::Sender<()>,
}

/// Another's words, short and safe to show.
pub(super) fn quoted(text: &str) -> String {
    printable(&text[..text.floor_char_boundary(MAX_LABEL)])
}

impl Outbox {
    /// Takes an ACK or an ERROR that came by `link`.
    pub(super) fn hear(&self, answer: &Message, link: LinkId) {
        let mut pending = self.pending.lock();
        let Some(entry) = answer.body().echo().and_then(|id| pending.entries.get_mut(id)) else { return };
        let is_recipient = *answer.from() == entry.parcel.to;
        let is_on_its_way = entry.sent_on == Some(link);
        match answer.body() {
            Body::Ack { .. } if is_recipient => entry.is_delivered = true,
            Body::Error { code, .. } if is_recipient && code == Code::Replay.as_str() => entry.is_delivered = true,
            Body::Error { code, detail, .. } if is_recipient || is_on_its_way => {
                let who = if is_recipient { "the recipient" } else { "a relay" };
                let detail = detail.as_deref().map_or_else(String::new, |detail| format!(" ({})", quoted(detail)));
                entry.trouble = Some(format!("{who} answered {}{detail}", quoted(code)));
            }
            _ => return,
        }
        entry.sent_on = None;
        entry.lane.notify_one();
    }

    /// What wakes the task of a lane.
    pub(super) fn waker(&self, key: &LaneKey) -> Option<Arc<Notify>> {
        self.pending.lock().lanes.get(key).map(|lane| lane.wake.clone())
    }

    pub(super) fn edit(&self, parcels: &[Arc<Parcel>], mut edit: impl FnMut(&mut Entry)) {
        let mut pending = self.pending.lock();
        for parcel in parcels {
            if let Some(entry) = pending.entries.get_mut(&parcel.id) {
                edit(entry);
            }
        }
    }

    pub(super) fn any(&self, parcels: &[Arc<Parcel>], test: impl Fn(&Entry) -> bool) -> bool {
        let pending = self.pending.lock();
        parcels.iter().filter_map(|parcel| pending.entries.get(&parcel.id)).any(test)
    }

    /// The oldest messages of a lane, and its first deadline. An empty lane is ended.
    pub(super) fn window(&self, key: &LaneKey) -> Option<(Vec<Arc<Parcel>>, u64)> {
        let mut pending = self.pending.lock();
        let Lane { parcels, ends, .. } = pending.lanes.get(key)?;
        let Some(&(deadline, _)) = ends.first() else {
            pending.lanes.remove(key);
            return None;
        };
        let mut bytes = 0;
        let fits = |parcel: &&Arc<Parcel>| {
            bytes += parcel.weight();
            bytes <= MAX_IN_HAND
        };
        Some((parcels.values().take(WINDOW).take_while(fits).cloned().collect(), deadline))
    }
}

/// An agent for a station to host.
#[derive(Clone)]
pub struct Agent {
    /// Its key.
    pub identity: Identity,
    /// Its mail.
    pub mailbox: Mailbox,
    /// Whether PEERS tells of it, and it registers at relays.
    pub is_listed: bool,
}

pub(super) struct Hosted {
    pub(super) agent: Agent,
    pub(super) outbox: Outbox,
    pub(super) is_gone: watch::Sender<bool>,
}

impl Hosted {
    /// Puts a parcel that is on disk into its lane. A lane that is new is returned, and needs a task.
    pub(super) fn take_up(&self, place: u64, parcel: Parcel) -> Option<LaneKey> {
        let (key, parcel) = ((parcel.to.clone(), parcel.via.clone()), Arc::new(parcel));
        let Pending { entries, lanes } = &mut *self.outbox.pending.lock();
        let is_new = !lanes.contains_key(&key);
        let lane = lanes.entry(key.clone()).or_default();
        lane.parcels.insert(place, parcel.clone());
        lane.ends.insert((self.end_of(&parcel), place));
        lane.wake.notify_one();
        let entry = Entry { lane: lane.wake.clone(), parcel, sent_on: None, is_delivered: false, trouble: None };
        entries.insert(entry.parcel.id.clone(), entry);
        is_new.then_some(key)
    }

    /// Its deadline, or at once if it has another `from`, under which the recipient could not know it for a repeat.
    fn end_of(&self, parcel: &Parcel) -> u64 {
        if parcel.from == *self.agent.identity.id() { parcel.deadline_ts } else { 0 }
    }

    pub(super) async fn receipt(&self, id: &str, wait: Duration) -> Result<Option<Receipt>, MailError> {
        let (mut settled, until) = (self.outbox.settled.subscribe(), Instant::now() + wait.min(MAX_TTL));
        loop {
            let in_memory = (self.outbox.pending.lock().entries.get(id))
                .map(|entry| entry.parcel.receipt(Status::Pending, entry.trouble.clone()));
            let receipt = if in_memory.is_some() { in_memory } else { self.agent.mailbox.receipt(id.into()).await? };
            let left = until.saturating_duration_since(Instant::now());
            if left.is_zero() || receipt.as_ref().is_none_or(|receipt| receipt.status != Status::Pending) {
                return Ok(receipt);
            }
            _ = timeout(left, settled.changed()).await;
        }
    }

    /// Writes down which messages of a lane have ended, and only then lets go of them.
    pub(super) async fn settle(&self, key: &LaneKey) -> Result<(), MailError> {
        let ended: Vec<_> = {
            let (pending, now) = (self.outbox.pending.lock(), unix_ms());
            let Some(Lane { parcels, ends, .. }) = pending.lanes.get(key) else { return Ok(()) };
            let overdue = ends.range(..=(now, u64::MAX)).map(|&(_, place)| place);
            let end = |place: u64| {
                let parcel = parcels.get(&place)?;
                let receipt = match pending.entries.get(&parcel.id)? {
                    Entry { is_delivered: true, .. } => parcel.receipt(Status::Delivered, None),
                    _ if parcel.from != *self.agent.identity.id() => {
                        parcel.receipt(Status::Failed, Some("the sender's key was replaced".into()))
                    }
                    Entry { trouble, .. } if parcel.deadline_ts <= now => {
                        let trouble = trouble.as_deref().unwrap_or("no answer came");
                        parcel.receipt(Status::Failed, Some(format!("its deadline has passed: {trouble}")))
                    }
                    _ => return None,
                };
                Some((place, parcel.clone(), self.agent.mailbox.change(Change::Settle(place, receipt))))
            };
            BTreeSet::from_iter(parcels.keys().copied().take(WINDOW).chain(overdue))
                .into_iter()
                .filter_map(end)
                .collect()
        };
        for (place, parcel, committed) in ended {
            committed.await?;
            let mut pending = self.outbox.pending.lock();
            pending.entries.remove(&parcel.id);
            if let Some(lane) = pending.lanes.get_mut(key) {
                lane.parcels.remove(&place);
                lane.ends.remove(&(self.end_of(&parcel), place));
            }
            self.outbox.settled.send_replace(());
        }
        Ok(())
    }
}
