//! Retrying, until the recipient signs for a message or its deadline passes.
//!
//! Each recipient has a lane with a task of its own, so one that is away delays no other. A lane sends its oldest
//! messages first, a window at a time. Nobody but the recipient can end a message early; others' errors only explain.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use animesh_guard::{Allowance, printable};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::dial::Scope;
use super::link::Link;
use super::{Hosted, Place, Sighting, Station, backoff};
use crate::identity::uuid;
use crate::limits::{
    ANSWER_TIMEOUT, BACKOFF, BYTES_PER_TOKEN, MAX_IN_HAND, MAX_LABEL, MAX_PLACES, OUTBOX_RATE, WINDOW,
};
use crate::mail::{Change, Outcome, Parcel};
use crate::{Addr, Body, Code, Draft, Id, Letter, MailError, Message, Receipt, Relay, Status, millis, unix_ms};

type LaneKey = (Id, Option<Addr>);

struct Entry {
    parcel: Arc<Parcel>,
    lane: Arc<Notify>,
    /// The link on which it waits for an answer.
    sent_on: Option<Weak<Link>>,
    is_delivered: bool,
    trouble: Option<String>,
}

#[derive(Default)]
struct Lane {
    /// By place in the outbox.
    parcels: BTreeMap<u64, Arc<Parcel>>,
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
    posted: Notify,
    settled: watch::Sender<()>,
}

/// One way that may lead to a recipient.
enum Way {
    Hosted(Arc<Hosted>),
    Client(Arc<Link>),
    Station(Place),
    Address(Addr, Scope),
    Relay(Relay),
}

/// Another's words, short and safe to show.
pub(super) fn quoted(text: &str) -> String {
    printable(&text[..text.floor_char_boundary(MAX_LABEL)])
}

impl Outbox {
    /// Takes an ACK or an ERROR that came by `link`.
    pub(super) fn hear(&self, answer: &Message, link: &Arc<Link>) {
        let mut pending = self.pending.lock();
        let Some(entry) = answer.body().echo().and_then(|id| pending.entries.get_mut(id)) else { return };
        let is_recipient = *answer.from() == entry.parcel.to;
        let is_on_its_way = entry.sent_on.as_ref().is_some_and(|sent_on| sent_on.as_ptr() == Arc::as_ptr(link));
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

    fn edit(&self, parcels: &[Arc<Parcel>], mut edit: impl FnMut(&mut Entry)) {
        let mut pending = self.pending.lock();
        parcels.iter().for_each(|parcel| pending.entries.get_mut(&parcel.id).into_iter().for_each(&mut edit));
    }

    fn any(&self, parcels: &[Arc<Parcel>], test: impl Fn(&Entry) -> bool) -> bool {
        let pending = self.pending.lock();
        parcels.iter().filter_map(|parcel| pending.entries.get(&parcel.id)).any(test)
    }

    /// The oldest messages of a lane, and its first deadline. An empty lane is ended.
    fn window(&self, key: &LaneKey) -> Option<(Vec<Arc<Parcel>>, u64)> {
        let mut pending = self.pending.lock();
        let parcels = &pending.lanes.get(key)?.parcels;
        let Some(deadline) = parcels.values().map(|parcel| parcel.deadline_ts).min() else {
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

impl Hosted {
    pub(super) async fn receipt(&self, id: &str, wait: Duration) -> Result<Option<Receipt>, MailError> {
        let (mut settled, until) = (self.outbox.settled.subscribe(), Instant::now() + wait.min(crate::limits::MAX_TTL));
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
    async fn settle(&self, key: &LaneKey) -> Result<(), MailError> {
        let ended: Vec<_> = {
            let (pending, now) = (self.outbox.pending.lock(), unix_ms());
            let end = |(&place, parcel): (&u64, &Arc<Parcel>)| {
                let receipt = match pending.entries.get(&parcel.id)? {
                    Entry { is_delivered: true, .. } => parcel.receipt(Status::Delivered, None),
                    // Under another `from`, the recipient could not tell that it has the message already.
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
            pending.lanes.get(key).into_iter().flat_map(|lane| &lane.parcels).filter_map(end).collect()
        };
        for (place, parcel, committed) in ended {
            committed.await?;
            let mut pending = self.outbox.pending.lock();
            pending.entries.remove(&parcel.id);
            pending.lanes.get_mut(key).map(|lane| lane.parcels.remove(&place));
            self.outbox.settled.send_replace(());
        }
        Ok(())
    }
}

impl Station {
    pub(super) async fn post(&self, sender: Arc<Hosted>, draft: Draft) -> Result<Receipt, MailError> {
        draft.check()?;
        let Draft { to, msg, id, via, ttl } = draft;
        let (id, from) = (id.unwrap_or_else(|| uuid(rand::random())), sender.agent.identity.id().clone());
        let parcel = Parcel { id, from, to, msg, via, deadline_ts: unix_ms() + millis(ttl) };
        let receipt = parcel.receipt(Status::Pending, None);
        // In a task, so that the message is taken up even if the caller does not stay for the commit.
        let (committed, (tell, outcome)) = (sender.agent.mailbox.change(Change::Post(parcel)), oneshot::channel());
        let waker = sender.clone();
        self.spawn(async move {
            _ = tell.send(committed.await);
            waker.outbox.posted.notify_one();
        });
        match outcome.await.map_err(|_| MailError::Closed)?? {
            Outcome::Done => Ok(receipt),
            Outcome::Repeat => Ok(sender.receipt(&receipt.id, Duration::ZERO).await?.unwrap_or(receipt)),
            Outcome::Clash => Err(MailError::IdTaken),
            Outcome::Full => Err(MailError::OutboxFull),
        }
    }

    /// Puts what is in the outbox on disk into lanes: all of it at first, and then what is added.
    pub(super) async fn sort_outbox(self, sender: Arc<Hosted>) {
        let (mut after, mut failures) = (0, 0);
        loop {
            let parcels = match sender.agent.mailbox.parcels(after).await {
                Ok(parcels) => parcels,
                Err(error) => {
                    if failures == 0 {
                        warn!("{error}");
                    }
                    sleep(backoff(failures)).await;
                    failures += 1;
                    continue;
                }
            };
            for (place, parcel) in parcels {
                let (parcel, mut pending) = (Arc::new(parcel), sender.outbox.pending.lock());
                let key = (parcel.to.clone(), parcel.via.clone());
                let lane = pending.lanes.entry(key.clone()).or_insert_with(|| {
                    self.spawn_for(&sender, self.clone().run_lane(sender.clone(), key));
                    Lane::default()
                });
                lane.parcels.insert(place, parcel.clone());
                lane.wake.notify_one();
                let entry =
                    Entry { lane: lane.wake.clone(), parcel, sent_on: None, is_delivered: false, trouble: None };
                pending.entries.insert(entry.parcel.id.clone(), entry);
                after = place;
            }
            failures = 0;
            sender.outbox.posted.notified().await;
        }
    }

    async fn run_lane(self, sender: Arc<Hosted>, key: LaneKey) {
        let Some(wake) = sender.outbox.pending.lock().lanes.get(&key).map(|lane| lane.wake.clone()) else { return };
        let (mut failures, mut pace) = (0, Allowance::default());
        loop {
            if let Err(error) = sender.settle(&key).await {
                warn!("{error}");
                sleep(BACKOFF[1]).await;
                continue;
            }
            let Some((window, deadline)) = sender.outbox.window(&key) else { return };
            let tokens = window.iter().map(|parcel| 1 + (parcel.msg.len() / BYTES_PER_TOKEN) as u64).sum();
            while let Err(pause) = pace.take(OUTBOX_RATE, tokens, Instant::now()) {
                sleep(pause).await;
            }
            let round = async {
                self.try_ways(&sender, &key, &window, &wake).await;
                if !sender.outbox.any(&window, |entry| !entry.is_delivered) {
                    failures = 0;
                    return;
                }
                // This round's refusals must not count as a reason to end the pause.
                std::pin::pin!(wake.notified()).enable();
                _ = sender.settle(&key).await;
                // A new message or a late answer cuts the pause short, but not to nothing.
                sleep(backoff(0)).await;
                _ = timeout(backoff(failures), wake.notified()).await;
                failures += 1;
            };
            tokio::select! {
                () = round => {}
                () = self.news_of(&key.0) => {}
                () = sleep(Duration::from_millis(deadline.saturating_sub(unix_ms()))) => {}
            }
        }
    }

    /// Ends when there is a new sign of where `id` is.
    fn news_of(&self, id: &Id) -> impl Future<Output = ()> {
        let signs = || {
            let sightings = self.sightings(id);
            let is_hosted = self.hosted(id).is_some();
            let registry = self.0.registry.lock();
            let holder = registry.holder(id).map(|(link, is_proven)| (Arc::as_ptr(&link).addr(), is_proven));
            (sightings, is_hosted, holder, registry.record(id, 0).map(|known| known.record.addrs.clone()))
        };
        let (mut news, before) = (self.0.news.subscribe(), signs());
        async move { while news.changed().await.is_ok() && signs() == before {} }
    }

    fn ways(&self, (to, via): &LaneKey) -> Vec<Way> {
        if let Some(addr) = via {
            return vec![Way::Address(addr.clone(), Scope::Machine)];
        }
        if let Some(hosted) = self.hosted(to) {
            return vec![Way::Hosted(hosted)];
        }
        let mut ways = Vec::from_iter(self.client(to).map(Way::Client));
        ways.extend(self.sightings(to).into_iter().take(MAX_PLACES).map(|Sighting { place, .. }| Way::Station(place)));
        if let Some(known) = self.0.registry.lock().record(to, unix_ms()) {
            let addrs = known.record.addrs.iter().filter_map(|addr| addr.parse().ok());
            ways.extend(addrs.take(MAX_PLACES).map(|addr| Way::Address(addr, known.scope)));
        }
        ways.extend(self.0.relays.borrow().iter().cloned().map(Way::Relay));
        ways
    }

    async fn try_ways(&self, sender: &Arc<Hosted>, key: &LaneKey, window: &[Arc<Parcel>], wake: &Notify) {
        let (outbox, ways) = (&sender.outbox, self.ways(key));
        let note = |why: String| outbox.edit(window, |entry| entry.trouble = Some(why.clone()));
        if ways.is_empty() {
            note("no way to the recipient is known: it is offline or unlisted, or the id is wrong".into());
        }
        for way in ways {
            let link = match way {
                Way::Hosted(recipient) => return hand_over(outbox, window, &recipient).await,
                Way::Client(link) => Ok(link),
                Way::Station(place) => self.link_to_station(place).await,
                Way::Address(addr, scope) => self.link_to_address(sender, &addr, scope).await,
                Way::Relay(relay) => self.link_to_relay(sender, &relay).await,
            };
            match link {
                Ok(link) => attempt(sender, window, &link, wake).await,
                Err(why) => note(why),
            }
            if !outbox.any(window, |entry| !entry.is_delivered) {
                return;
            }
        }
        // What this finds is news, which starts the next round.
        if let (Some(network), (to, None)) = (&self.0.network, key) {
            network.search(to).await;
        }
    }
}

/// Sends what is undelivered with a fresh time and signature, and waits for the answers.
async fn attempt(sender: &Hosted, window: &[Arc<Parcel>], link: &Arc<Link>, wake: &Notify) {
    let (outbox, mut unsent) = (&sender.outbox, Vec::new());
    outbox.edit(window, |entry| {
        if !entry.is_delivered {
            entry.sent_on = Some(Arc::downgrade(link));
            unsent.push(entry.parcel.clone());
        }
    });
    for parcel in unsent {
        let body = Body::Direct { msg: parcel.msg.clone() };
        let direct = Message::sign(&sender.agent.identity, parcel.id.clone(), Some(&parcel.to), unix_ms(), body);
        if !link.send(&direct.to_json()) {
            break;
        }
    }
    // Each answer renews the patience, so a slow link is not sent the whole window again. New mail does not.
    let unanswered = || window.chunks(1).filter(|one| outbox.any(one, |entry| entry.sent_on.is_some())).count();
    let mut left = unanswered();
    let why = loop {
        if left == 0 {
            return;
        }
        let progress = async {
            while unanswered() == left {
                wake.notified().await;
            }
        };
        tokio::select! {
            () = progress => left = unanswered(),
            () = link.closed() => break "the connection was lost before an answer came",
            () = sleep(ANSWER_TIMEOUT) => break "no answer came",
        }
    };
    outbox.edit(window, |entry| entry.sent_on.take().into_iter().for_each(|_| entry.trouble = Some(why.into())));
}

/// Between two agents of one station there is nobody to convince, so nothing is signed.
async fn hand_over(outbox: &Outbox, window: &[Arc<Parcel>], recipient: &Hosted) {
    let commits = Vec::from_iter(window.iter().map(|parcel| {
        let Parcel { id, from, to, msg, .. } = Parcel::clone(parcel);
        recipient.agent.mailbox.change(Change::Receive(Letter { seq: 0, received_ts: unix_ms(), from, id, to, msg }))
    }));
    for (parcel, committed) in window.chunks(1).zip(commits) {
        let trouble = match committed.await {
            Ok(Outcome::Done | Outcome::Repeat) => None,
            Ok(_) => Some("the recipient's inbox is full".to_owned()),
            Err(error) => Some(error.to_string()),
        };
        outbox.edit(parcel, |entry| (entry.is_delivered, entry.trouble) = (trouble.is_none(), trouble.clone()));
    }
}
